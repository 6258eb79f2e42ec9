"""Each construct of the language, against plain execution or a formula."""

import collections
import copy
import dataclasses
import enum
import functools
import heapq
import math
import operator
import statistics
import typing

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import soga
import soga.testing
from soga import bernoulli, gauss, observe
from soga.testing import assert_agrees
from tests.support import assert_near, exactly, only, program


@dataclasses.dataclass
class State:
    place: int
    speed: int = 1

    def step(self):
        self.place += self.speed

    @property
    def ahead(self):
        return 1 if self.place > 1 else 0

    @functools.cached_property
    def luck(self):
        return soga.randint(1, self.place)


class Cautious(State):
    def __init__(self, place):
        super().__init__(place if place > 1 else 0)


@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


@dataclasses.dataclass(frozen=True)
class Frozen:
    a: int
    b: int


class Point(typing.NamedTuple):
    x: int
    y: int


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


@soga.model
def noisy(truth, error=0.1):
    return truth != bernoulli(error)


def guarded(value):
    try:
        return 6 // value if value > 0 else -1
    except KeyError:
        return 0


def flips(n):
    for _ in range(n):
        yield bernoulli(0.5)


HELPERS = {
    item.__name__: item
    for item in (
        *(collections, copy, dataclasses, functools, heapq, operator, statistics),
        *(State, Cautious, Frozen, Point, Colour, noisy, guarded, flips, fibonacci),
    )
} | {"pd": pd}

DISCRETE = {
    "break": """
        n = 0
        for _ in range(3):
            n += 1
            if bernoulli(0.5):
                break
        return n""",
    "early return": "for i in range(4):\n    if bernoulli(0.3):\n        return i\nreturn -1",
    "nested break": """
        n = 0
        for i in range(2):
            for j in range(3):
                if bernoulli(0.4):
                    break
                if bernoulli(0.5):
                    continue
                n += i + j
            else:
                n += 10
        return n""",
    "while": "n = 0\nwhile bernoulli(0.3):\n    n += 1\nreturn n",
    "while true": "n = 0\nwhile True:\n    n += 1\n    if bernoulli(0.6):\n        return n",
    "while observed": "n = 0\nwhile bernoulli(0.5):\n    n += 1\nobserve(n > 12)\nreturn n",
    "count": "for n in itertools.count():\n    if bernoulli(0.7):\n        break\nreturn n",
    "random range": "return sum(bernoulli(0.5) for _ in range(randint(0, 3)))",
    "range ends": "t = 0\nfor i in range(randint(0, 2), randint(1, 5), 2):\n    t += i\nreturn t",
    "poisson range": "t = 0\nfor _ in range(poisson(1.5)):\n    t += 2\nreturn t",
    "recursion": "def g():\n    return 0 if bernoulli(0.6) else 1 + g()\nreturn g()",
    "factorial": "def f(n):\n    return 1 if n < 2 else n * f(n - 1)\nreturn f(randint(0, 5))",
    "defaults": """
        def f(a, *r, b=2, **k):
            return a + sum(r) + b * k['c']
        return f(1, randint(0, 2), c=bernoulli(0.5))""",
    "nonlocal": """
        n = 0
        def bump():
            nonlocal n
            n += 1
        if bernoulli(0.3):
            bump()
        return n""",
    "lambda choice": "f = (lambda v: v + 1) if bernoulli(0.3) else abs\nreturn f(randint(-2, 0))",
    "other model": "t = bernoulli(0.3)\nobserve(noisy(t) and noisy(t, error=0.3))\nreturn t",
    "partial": "return functools.partial(noisy, error=0.2)(bernoulli(0.5))",
    "reduce": "return functools.reduce(max, [randint(0, 2) for _ in range(3)])",
    "map": "return sum(map(lambda v: v * bernoulli(0.5), [1, 2, randint(0, 1)]))",
    "generator": "return sum(flips(3))",
    "generator loop": "t = 0\nfor f in flips(3):\n    t += 2 if f else 1\nreturn t",
    "helper with try": "return guarded(randint(-1, 3))",
    "walrus": "return d if (d := randint(1, 6)) > 3 else 0",
    "assert": "d = randint(1, 6)\nassert d > 0\nreturn d",
    "unreachable raise": "d = randint(1, 3)\nif d * d == 5:\n    raise ValueError\nreturn d",
    "match": """
        match randint(0, 4), bernoulli(0.5):
            case 0, _:
                r = 'none'
            case 1 | 2, 1:
                r = 'few'
            case n, b if n > 3:
                r = 'many'
            case _:
                r = 'other'
        return r""",
    "match strings": """
        w = ['sun', 'rain'][bernoulli(0.3)]
        match w:
            case 'rain':
                return 1
            case _:
                return 0""",
    "strings": """
        w = 'rain' if bernoulli(0.3) else 'dry'
        observe(bernoulli({'rain': 0.9, 'dry': 0.2}[w]))
        return w""",
    "string methods": """
        w = 'ab' if bernoulli(0.3) else 'cde'
        return w.upper() + '!', len(w), 'a' in w""",
    "f-string": "return f'{randint(1, 3)}-{bernoulli(0.5)}'",
    "str": "return str(randint(8, 11))[0]",
    "enum": "c = Colour.RED if bernoulli(0.3) else Colour.BLUE\nreturn c.value, c is Colour.RED",
    "none": "v = None if bernoulli(0.3) else randint(1, 2)\nreturn 0 if v is None else v + 1",
    "table": """
        t = [[[0.1, 0.9], [0.5, 0.5]], [[1, 0], [0.3, 0.7]]]
        a, b = bernoulli(0.4), bernoulli(0.8)
        observe(categorical(t[a][b]) == 1)
        return a, b""",
    "array table": """
        t = np.array([[0.1, 0.9], [0.6, 0.4]])
        s = 0
        for _ in range(4):
            s = categorical(t[s])
        return s, t[s, bernoulli(0.5)]""",
    "tuple keys": """
        t = {(0, 0): 0.1, (0, 1): 0.2, (1, 0): 0.7, (1, 1): 0.9}
        return bernoulli(t[bernoulli(0.5), bernoulli(0.2)])""",
    "dict get": "return {1: 5}.get(randint(0, 2), -1)",
    "write at index": "xs = [0, 0, 0]\nfor _ in range(2):\n    xs[randint(0, 2)] += 1\nreturn xs",
    "write array": """
        xs = np.zeros(3)
        xs[randint(0, 2)] = randint(1, 2)
        xs[1:] += xs[0]
        return xs""",
    "write dict": "c = {'a': 0, 'b': 0}\nc['a' if bernoulli(0.3) else 'b'] += 1\nreturn c",
    "swap": "xs = [1, 2, 3]\ni = randint(0, 2)\nxs[0], xs[i] = xs[i], xs[0]\nreturn xs",
    "append": """
        xs = []
        for i in range(3):
            if bernoulli(0.5):
                xs.append(i)
        return len(xs), sum(xs), 1 in xs, max(xs, default=-1), xs[-1] if xs else 9""",
    "monty hall": """
        car, pick = randint(0, 2), 0
        doors = [d for d in range(3) if d != car and d != pick]
        opened = doors[randint(0, len(doors) - 1)]
        observe(opened == 2)
        return car""",
    "urn": "urn = [0, 0, 1]\nfirst = urn.pop(randint(0, 2))\nreturn first, urn[randint(0, 1)]",
    "birthday": "days = [randint(0, 3) for _ in range(3)]\nreturn len(set(days)) < 3",
    "set": "s = set()\nfor _ in range(3):\n    s.add(randint(0, 2))\nreturn len(s)",
    "new keys": "c = {}\nfor _ in range(3):\n    c[randint(0, 2)] = 1\nreturn len(c), 0 in c",
    "queue": """
        queue = []
        for i in range(3):
            if bernoulli(0.6):
                queue.append(i)
            if queue and bernoulli(0.5):
                queue.pop(0)
        return len(queue), sum(sorted(queue)[:1])""",
    "alias": "a, b = [0], [0]\nc = a if bernoulli(0.3) else [1]\nc[0] += 5\nreturn a, c",
    "count method": "xs = [randint(0, 2) for _ in range(3)]\nreturn xs.count(1)",
    "index method": "xs = [randint(0, 2) for _ in range(3)]\nreturn xs.index(max(xs))",
    "counter": "return max(collections.Counter([randint(0, 2) for _ in range(3)]).values())",
    "many outcomes in a set": "return len(set(randint(1, 7, size=4)))",
    "most common": "return collections.Counter(randint(0, 2, size=4)).most_common(1)[0]",
    "text of a list": "x = [randint(0, 1), randint(1, 2)]\nreturn str(x), f'{x[::-1]}'",
    "numeric arrays only": """
        x = randint(0, 2, size=4)
        return np.bincount(x).max(), np.linalg.det(x.reshape(2, 2)), np.percentile(x, 30)""",
    "unusual ufuncs": """
        x = randint(1, 3, size=2)
        return np.modf(x[0] / 2)[0], np.ldexp(x[0], 2), np.vecdot(x, [1, 2]), x ^ np.arange(2)""",
    "stacked scalars": """
        x, y = randint(0, 2), randint(1, 2)
        return np.stack([x, y]), np.hstack([x, 1]), np.select([x > 1], [5], 2), np.isscalar(x)""",
    "norms": """
        x = randint(-1, 1, size=(2, 2))
        sizes = *np.linalg.norm(x, axis=1), np.linalg.norm(x[0], 1), np.linalg.norm(x[0], np.inf)
        return list(sizes), math.dist(x[0], [1, 2]), math.hypot(*x[1], 1), np.isclose(x[0], 1)""",
    "spreads": """
        xs = [randint(0, 2) for _ in range(3)]
        return statistics.stdev(xs), statistics.pvariance(xs), np.round([x / 3 for x in xs], 1)""",
    "cache": """
        @functools.cache
        def roll(player):
            die = randint(1, 3)
            observe(die > 1)
            return die + player
        first = roll(1) if bernoulli(0.5) else 0
        return first + roll(randint(0, 1))""",
    "full cache": """
        roll = functools.lru_cache(maxsize=1)(lambda player: randint(0, 2))
        return roll(0) - roll(0), roll(1) - roll(0)""",
    "cached property": "s = State(2)\na = s.luck if bernoulli(0.5) else 0\nreturn a + s.luck",
    "cached helper": "return fibonacci(randint(0, 30))",
    "deep copy": """
        x = randint(0, 2, size=2)
        y, z = copy.deepcopy([x, x[0] > 0]), copy.copy(x)
        z[0] = 7
        return y[0] - x, y[1] == (x[0] > 0), x""",
    "pairs of indices": "x = randint(0, 2, size=3)\nreturn np.eye(3)[x[:-1], x[1:]], np.r_[x, 1]",
    "endless generator": "return next(i for i in itertools.count() if bernoulli(0.7))",
    "lazy library code": """
        x = randint(0, 1, size=3)
        return len(list(itertools.groupby(x))), sum(itertools.takewhile(bool, x))""",
    "reversed range": "return sum(i * j for i, j in enumerate(reversed(range(randint(1, 4)))))",
    "joined text": """
        x = [randint(0, 1) for _ in range(2)]
        return "-".join(str(v) for v in x), "".join(map(str, x))""",
    "super": "return Cautious(randint(0, 3)).place",
    "pandas defaults": """
        x, frame = randint(1, 3), pd.DataFrame({"u": [1.0, 2, 4], "v": [0.0, 1, 0]})
        spreads = (frame.u * x)[1:].std(), np.std(frame.u * x), (frame.u * x).values.var()
        return list(spreads), (frame * x).sum().max(), frame.u.isin([x]).sum()""",
    "deque": """
        q = collections.deque([1, 2], maxlen=2)
        if bernoulli(0.5):
            q.append(5)
        return sum(q)""",
    "heap": """
        h = []
        for _ in range(3):
            heapq.heappush(h, randint(0, 2))
        return heapq.heappop(h)""",
    "slice": "return sum([1, 2, 4, 8][: randint(0, 4)])",
    "star": "a, *rest = [randint(0, 1) for _ in range(3)]\nreturn a, [*rest, 1]",
    "zip": "return sum(i * a * b for i, (a, b) in enumerate(zip([1, 2], bernoulli(0.5, size=2))))",
    "dataclass": "s = State(0, randint(1, 2))\nif bernoulli(0.5):\n    s.step()\nreturn s, s.ahead",
    "dataclass arms": "s = State(1) if bernoulli(0.3) else State(randint(2, 3), 5)\nreturn s",
    "frozen": """
        f = Frozen(1, randint(0, 1))
        if bernoulli(0.3):
            f = dataclasses.replace(f, a=5)
        return f""",
    "named tuple": "p = Point(0, 1) if bernoulli(0.3) else Point(randint(1, 2), 0)\nreturn p",
    "sorted": "return sorted([randint(0, 2) for _ in range(3)], reverse=True)",
    "sort by key": """
        xs = [(randint(0, 2), i) for i in range(3)]
        xs.sort(key=operator.itemgetter(0))
        return xs[0][1], max(xs)[1]""",
    "argmax": "return np.argmax([randint(0, 2) for _ in range(3)])",
    "argsort": "return np.argsort([randint(0, 2) + i / 4 for i in range(3)])",
    "integers": """
        d = randint(-4, 4)
        return d % 3, d // 3, int(d / 3), round(d / 2), d & 1, d**3, 2**d, divmod(d, 2)[1]""",
    "library": """
        d = randint(1, 5)
        return math.comb(5, d), math.gcd(d, 4), math.log(d), stats.binom.pmf(d, 5, 0.5)""",
    "statistics": """
        xs = [randint(0, 2) for _ in range(3)]
        return statistics.median(xs), np.mean(xs), np.var(xs)""",
    "fractions": "return 0.1 * randint(0, 3) + 0.25 * bernoulli(0.5)",
    "masks": """
        x = randint(0, 2, size=3)
        return ((x > 0) & (x < 2)).sum(), np.where(x == 2, x, -1), (x > 0).all()""",
    "matrix": """
        x = bernoulli([[0.1, 0.5], [0.9, 0.5]])
        return x.sum(axis=0), x.T @ [1, 2], x[::-1, 0], np.dot(x, x)""",
    "stacking": """
        x = bernoulli(0.3, size=2)
        return np.concatenate([x, [1]]), np.diff(np.stack([x, 1 - x]))""",
    "observe array": """
        p = [0.2, 0.7][bernoulli(0.5)]
        observe(bernoulli(p, size=3) == [1, 0, 1])
        return p""",
    "observe list": "x = [randint(0, 2) for _ in range(2)]\nobserve([v > 0 for v in x])\nreturn x",
    "binomial count": "n = randint(2, 6)\nobserve(binomial(n, 0.5) == 2)\nreturn n",
    "poisson rate": "r = randint(1, 3)\nobserve(poisson(r) > 2)\nreturn r",
    "scipy": "return draw(stats.hypergeom(10, 4, 3)), draw(stats.geom(0.5)) > 2",
    "no return": """
        a = bernoulli(0.3)
        name = 'x'
        if a:
            b = 2
            c = 1
        else:
            b = randint(0, 1)""",
}


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize("name", DISCRETE)
def test_the_tracer_agrees_with_plain_execution(name, order):
    m = program(DISCRETE[name], **HELPERS).options(order=order)
    assert soga.testing.enumerate_exact(m).exact
    assert_agrees(m, tolerance=1e-7)


def test_up_to_three_flips_take_one_and_three_quarters():
    assert program(DISCRETE["break"]).posterior()["n"].mean() == exactly(1.75)


def test_text_and_repetition_of_a_discrete_value_without_source():
    scope = {"soga": soga}
    exec("def m():\n    n = soga.randint(1, 4)\n    return [f'{n}' == '2', len([0] * n)]", scope)
    assert only(soga.model(scope["m"]).posterior()).mean() == exactly([0.25, 2.5])


def test_observing_the_draw_that_steers_a_path_without_source():
    scope = {}
    exec("from soga import *\n@model\ndef m():\n    observe(bernoulli(0.5) <= 0 or True)", scope)
    assert scope["m"].posterior().log_evidence == exactly(0)


def test_mass_that_is_still_looping_is_reported():
    post = program(DISCRETE["while"]).posterior()
    assert not post.exact
    assert [(a.line, "still looping" in a.reason) for a in post.approximations] == [(3, True)]


def test_a_table_look_up_is_not_a_tree_of_branches():
    table = np.random.default_rng(0).dirichlet(np.ones(3), (20, 20))
    m = program("return categorical(table[randint(0, 19)][randint(0, 19)])", table=table)
    assert len(m.cfg().nodes) < 10
    assert only(m.posterior()).pmf([0, 1, 2]) == exactly(table.mean(axis=(0, 1)))


def test_an_observed_array_is_one_node():
    m = program(
        "w = gauss(0, 1, size=2)\nobserve(gauss(x @ w, 1) == y)",
        x=np.ones((5000, 2)),
        y=np.ones(5000),
    )
    assert [node.kind for node in m.cfg().nodes].count("observe") == 1


def expectation(function, distribution, points=None):
    low, high = distribution.ppf([1e-14, 1 - 1e-14])
    first, second = (
        integrate.quad(
            lambda x, r=r: function(x) ** r * distribution.pdf(x),
            low,
            high,
            points=points,
            limit=200,
        )[0]
        for r in (1, 2)
    )
    return first, math.sqrt(second - first**2)


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize(
    "text",
    [
        *("np.exp(x)", "math.log(x)", "np.sqrt(x)", "math.sin(3 * x)", "np.cos(x)", "math.tanh(x)"),
        *("special.expit(x - 3)", "1 / x", "x**3", "x**-0.5", "2**x", "abs(x - 3)", "max(x, 3.1)"),
        *("min(x, 2.5)", "special.ndtr(x - 3)", "stats.norm.pdf(x, 3)"),
        *("math.floor(x)", "round(x)", "x % 1", "math.atan2(x, 2)", "special.gammaln(x)"),
    ],
)
def test_a_function_of_a_gaussian_has_the_moments_that_quadrature_gives(text, order):
    function = eval(
        f"lambda x: {text}", {"np": np, "math": math, "special": special, "stats": stats}
    )
    expected = expectation(
        function, stats.norm(3, 0.3), [1, 1.5, 2, 2.5, 2.8, 3, 3.1, 3.3, 3.5, 4, 4.5, 5]
    )
    posterior = program(f"x = gauss(3, 0.3)\nreturn {text}").options(order=order).posterior()
    assert_near(only(posterior), *expected, tolerance=1e-5 if order == 2 else 2e-3)


FAMILIES = {
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "beta(2, 5)": stats.beta(2, 5),
    "beta(0.5, 0.5)": stats.beta(0.5, 0.5),
    "laplace(1, 2)": stats.laplace(1, 2),
    "lognormal(1, 0.7)": stats.lognorm(0.7, scale=math.e),
    "exponential(4)": stats.expon(scale=0.25),
    "gamma(3, 2)": stats.gamma(3, scale=0.5),
    "gamma(0.7, scale=2)": stats.gamma(0.7, scale=2),
    "half_normal(2)": stats.halfnorm(scale=2),
    "student_t(5, 1, 2)": stats.t(5, 1, 2),
    "draw(stats.triang(0.2, 1, 3))": stats.triang(0.2, 1, 3),
}


@pytest.mark.parametrize("order", [2, 6, "auto"])
@pytest.mark.parametrize("text", FAMILIES)
def test_a_draw_has_its_exact_mean_and_variance(text, order):
    x = only(program(f"return {text}").options(order=order).posterior())
    assert (x.mean(), x.var()) == pytest.approx(FAMILIES[text].stats(), rel=1e-8)


@pytest.mark.parametrize("text", FAMILIES)
def test_a_plain_call_draws_from_the_family(text):
    np.random.seed(1)
    draws = program(f"return {text[:-1]}, size=2000)")()
    assert stats.kstest(draws, FAMILIES[text].cdf).pvalue > 0.001


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize(
    ("text", "family"), [*FAMILIES.items(), ("half_cauchy(2)", stats.halfcauchy(scale=2))]
)
def test_an_observed_draw_is_weighed_by_its_true_density(text, family, order):
    value = family.ppf(0.9)
    post = program(f"observe({text} == {value})").options(order=order).posterior()
    assert post.exact
    assert post.log_evidence == exactly(family.logpdf(value))


def test_uniform_components_are_equal_slices():
    weights, means, variances = (
        program("return uniform(0, 6, components=3)").options(order=2).posterior().mixture()
    )
    assert weights == exactly([1 / 3] * 3)
    assert sorted(means.ravel()) == exactly([1, 3, 5])
    assert variances.ravel() == exactly([1 / 3] * 3)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "gauss(r, r)",
            "gm([0.3, 0.7], [r, 0], [1, r])",
            "gm([r / 2, 1 - r / 2], [0, 3], [1, 1])",
        ),
        *("bernoulli(r / 2)", "categorical([r / 4, 0.5 - r / 4, 0.5])", "binomial(5, r / 2)"),
        *("poisson(3 * r)", "uniform(-r, 2 * r)", "beta(r, 3 - r)", "laplace(r, r)"),
        *("lognormal(r - 1, r / 4)", "exponential(r)", "gamma(r, r)", "half_normal(r)"),
        "student_t(8 + r, r, r)",
    ],
)
@pytest.mark.parametrize("use", ["x = {}", "x = r\nobserve({} == 1)", "x = r\nobserve({} < 0.9)"])
def test_every_parameter_can_be_random(text, use):
    body = f"r = uniform(1, 2)\n{use.format(text)}\nreturn r, x"
    assert_agrees(program(body.replace("(r, 3 - r) == 1", "(r, 3 - r) == 0.8")), samples=40_000)


@pytest.mark.parametrize("order", [2, "auto"])
def test_the_log_of_a_positive_draw_is_no_error(order):
    x = only(program("return math.log(exponential(1))").options(order=order).posterior())
    assert_near(x, -np.euler_gamma, math.pi / math.sqrt(6), 0.25 if order == 2 else 0.05)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return math.log(gauss(0, 1))", "argument of log must be positive"),
        ("return np.sqrt(uniform(-1, 1))", "argument of sqrt"),
        ("return gauss(0, 1) ** 0.5", "fractional power"),
        ("return 1 / bernoulli(0.5)", "divisor"),
        ("return [1, 2][randint(0, 2)]", "out of range"),
        ("return [1, 2][gauss(0, 1)]", "continuous"),
        ("return {0: 1}[randint(0, 1)]", "KeyError"),
        ("return len(range(gauss(5, 1)))", "continuous"),
        ("return undefined + gauss(0, 1)", "`undefined` is not defined"),
        ("return gauss(0, 1) + math.nan", "NaN"),
        ("return gauss(0, 1) + 'a'", "numeric"),
        ("observe(gauss(0, 1))", "needs a condition"),
        ("observe(gauss(0, 1), 2)", "argument"),
        ("assert randint(0, 5) < 5, 'too big'", "too big"),
        ("if gauss(0, 1, size=2) > 0:\n    pass", "no single truth value"),
        ("try:\n    x = gauss(0, 1)\nfinally:\n    pass", "`try` is not supported"),
        ("yield gauss(0, 1)", "`yield`"),
        ("class A:\n    pass", "`class`"),
        ("return [i for i in range(3) if bernoulli(0.5)]", "random length"),
        ("return len({randint(0, 9) for _ in range(9)})", "set or the keys"),
        ("return 1 if math.isclose(gauss(0, 1), 1, abs_tol=0.5) else 0", "no real number"),
        ("return np.linalg.det(gauss(0, 1, size=(2, 2)))", "few outcomes"),
        ("return np.modf(gauss(0, 1))", "few outcomes"),
        ("return np.sum(gauss(0, 1, size=2), where=[True, False])", "with these arguments"),
        ("return f'{gauss(0, 1):.1f} m'", "text of a value"),
        ("return gauss(0, 1e200)", "Change the units"),
        ("return gauss(0, 1e-200)", "Change the units"),
        ("prune(0)", "positive integer"),
        ("with soga.order(99):\n    pass", "from 2 to 12"),
    ],
)
@pytest.mark.parametrize("order", [2, "auto"])
def test_what_cannot_be_done_is_an_error_at_the_users_line(body, message, order):
    with pytest.raises(soga.ModelError, match=message) as caught:
        program(body).options(order=order).posterior()
    assert (caught.value.site.line, caught.value.site.source) == (2, body.splitlines()[0])
    assert caught.value.remedy


@pytest.mark.parametrize(
    "body",
    [
        "x = 0\nn = 0\nwhile x < 1:\n    x += uniform(0, 1)\n    n += 1\nreturn n, x",
        "t = n = 0\nwhile t < 2:\n    t += exponential(1)\n    n += 1\nreturn n",
        "x = 0\nwhile abs(x) < 2:\n    x += gauss(0.2, 1)\nreturn x",
        "while True:\n    x = gauss(0, 1)\n    if x > 0:\n        return x",
        "return sum(gauss(2, 1) for _ in range(poisson(3)))",
        "return sorted(gauss([0, 0.5, 1], 1))",
        "x = gm([0.5, 0.5], [0, 0], [0, 1])\nobserve(gauss(2 * x, 1, size=3) > 0)\nreturn x",
        "s = uniform(0.3, 3)\nobserve(laplace(-s, 1 + s, size=3) == [0, 1, -2])\nreturn s",
        "return np.clip(gauss(3, 0.3), 2.8, 3.3)",
        "return stats.expon.cdf(gauss(0, 1)) > 0",
        "return np.tanh(half_cauchy(uniform(1, 2))), student_t(1) > 2",
        "x = gauss(0, 2)\nobserve(bernoulli(np.exp(x) / (1 + np.exp(x))))\nreturn x",
        "x = gauss(0, 1, size=3)\nobserve(categorical(special.softmax(x)) == 0)\nreturn x",
        """
            x = gamma([1, 2, 3], 1)
            observe(categorical(x / x.sum(), size=3) == [0, 0, 2])
            return x / x.sum()""",
        "x = gauss(0, 1, size=3)\nobserve(x.max() < 1)\nreturn x.mean(), np.argmax(x)",
        "x = gauss(0, 1, size=3)\nobserve(x > -0.5)\nreturn np.where(x > 1, x, 0).sum()",
        "x = gauss(0, 1, size=3)\nreturn x[randint(0, 2)] - x[0], any(x > 1)",
        """
            x = np.zeros(3)
            for i in (1, 2):
                x[i] = x[i - 1] + gauss(0, 1)
            observe(x[2] > 1)
            return x""",
        "x = gauss(1, 1)\nreturn x**3 - 2 * x * x + x, x / uniform(1, 2)",
        "x, y = uniform(-1, 1), uniform(-1, 1)\nreturn x * x + y * y < 1",
        """
            x = gauss(0, 1, size=3)
            p = np.exp(x) / np.exp(x).sum()
            observe(categorical(p) == 0)
            return x""",
    ],
)
def test_continuous_programs_agree_with_monte_carlo(body):
    assert_agrees(program(body), samples=40_000)


@pytest.mark.parametrize("order", [2, "auto"])
def test_an_observed_exponential_of_a_gaussian_is_a_lognormal(order):
    y = np.array([0.5, 3.0, 7.0])
    body = "mu = gauss(0, 1)\nobserve(2 * np.exp(gauss(mu, 1, size=3)) == y)\nreturn mu"
    post = program(body, y=y).options(order=order).posterior()
    assert post.exact
    assert post["mu"].mean() == exactly(np.log(y / 2).sum() / 4)
    density = stats.multivariate_normal.logpdf(np.log(y / 2), cov=np.eye(3) + 1)
    assert post.log_evidence == exactly(density - np.log(y).sum())


@pytest.mark.parametrize("ending", ["return x", "observe(gauss(x, 1) == 1)"])
def test_an_overflow_is_an_error(ending):
    body = f"x = gauss(0, 1)\nfor _ in range(2000):\n    x = 2 * x + gauss(0, 1)\n{ending}"
    with pytest.raises(soga.ModelError, match="overflowed"):
        program(body).posterior()


def test_a_function_of_a_value_that_only_a_leak_moves_is_that_of_its_bound():
    x = only(program("return math.cos(min(gamma(2, 2), 0))").options(order=2).posterior())
    assert (x.mean(), x.std()) == exactly((1, 0))


def test_marginals_serve_as_the_next_prior_with_their_dependence():
    @soga.model
    def update(a, b, y):
        observe(gauss(a + b, 1) == y)
        return a, b

    @soga.model
    def start(ys):
        a, b = gauss(0, 1), gauss(0, 2) + bernoulli(0.5)
        for y in ys:
            update(a, b, y)
        return a, b

    first, both = start.posterior([1]), start.posterior([1, 3])
    second = update.posterior(first["a"], first["b"], 3)
    assert second.exact
    assert second.mean() == exactly(both.mean())
    assert second.cov() == exactly(both.cov())
    assert first.log_evidence + second.log_evidence == exactly(both.log_evidence)

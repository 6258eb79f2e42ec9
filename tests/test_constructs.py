"""Discrete programs, one for each construct of Python, against plain execution."""

import collections
import copy
import dataclasses
import enum
import functools
import heapq
import operator
import statistics
import typing

import pandas as pd
import pytest

import soga
import soga.testing
from soga import bernoulli
from soga.testing import assert_agrees
from tests.support import program


@dataclasses.dataclass
class State:
    place: int
    speed: int = 1

    def step(self):
        self.place += self.speed

    def __iadd__(self, distance):
        self.place += distance
        return self

    @property
    def ahead(self):
        return 1 if self.place > 1 else 0

    @property
    def tested(self):
        soga.observe(bernoulli(0.5))
        return soga.randint(1, self.place)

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
    "assign through a mask": "x = randint(-1, 1, size=3)\nx[x < 0] = 5\nx.sort()\nreturn x",
    "assign at many places": "z = np.zeros(3)\nz[randint(0, 2, size=2)] += 1\nreturn z",
    "assign to a row": "z = np.zeros((2, 2))\nz[randint(0, 1)] += 1\nreturn z",
    "array held before it is random": """
        z = np.zeros(2)
        both = z, z
        np.copyto(z, randint(0, 1, size=2))
        return np.concatenate(both)""",
    "changes by library code": """
        xs, z, d = [1], np.zeros(2), {"k": 1}
        if bernoulli(0.3):
            list.append(xs, 2)
            list(map(xs.append, [4, 8]))
            np.add.at(z, [0, 0], 1)
            np.add(z, 1, z)
            dict.update(d, k=2)
        return sum(xs), z, d['k']""",
    "order of keys": """
        d = {"a": 1, "b": 2}
        if bernoulli(0.3):
            d["a"] = d.pop("a")
        return next(iter(d.values()))""",
    "deque of random length": """
        q = collections.deque(maxlen=2)
        for i in range(3):
            if bernoulli(0.5):
                q.append(i)
        return len(q)""",
    "in-place operator": "s = t = State(1)\nif bernoulli(0.5):\n    s += 2\nreturn t.place",
    "attribute on some paths": """
        s = State(0)
        if bernoulli(0.3):
            s.extra = 1
        return hasattr(s, 'extra')""",
    "property by name": "return getattr(State(3), 'tested') if bernoulli(0.5) else 0",
    "identity": "xs = [0]\nys = xs if bernoulli(0.3) else [0]\nreturn ys is xs",
    "generator used twice": "g = (bernoulli(0.5) for _ in range(2))\nreturn sum(g) + sum(g)",
    "iterator left at random": """
        items = iter([1, 2, 4])
        for item in items:
            if bernoulli(0.5):
                break
        return sum(items)""",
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

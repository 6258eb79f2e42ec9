"""Every rule for a library function, against that function, on generated calls.

An argument `R(first, second)` is one of two plain values, by the toss of a coin. The posterior
must then be what the real function gives for the one and for the other.
"""

import bisect
import dis
import math
import random
import statistics
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import special

import soga
from soga import bernoulli
from soga.tracer.libraries import arranging, numpy_rules, reductions, scipy_rules, standard
from soga.tracer.values.arrays import Rows
from tests.support import TRACED, only, program

CALLS = 8
"""Generated for each function."""
HEADS = 0.25


class R(NamedTuple):
    tails: Any
    heads: Any


def realised(value, coin, mix):
    """An argument for the side of a coin: chosen whole, or with `mix` item by item."""
    if type(value) is not R:
        return value.copy() if isinstance(value, np.ndarray) else value
    if not mix:
        return [realised(side, coin, mix) for side in value][coin]
    tails, heads = (np.asarray(side, float) for side in value)
    mixed = coin * (heads - tails) + tails
    mixed = mixed == 1 if np.asarray(value.tails).dtype == bool else mixed
    return list(mixed) if type(value.tails) is list else mixed


def called(function, args, kwargs, coin, mix=False):
    """The results of a call, and then its arrays as the call left them."""
    args = [realised(value, coin, mix) for value in args]
    kwargs = {name: realised(value, coin, mix) for name, value in kwargs.items()}
    value = function(*args, **kwargs)
    results = [] if value is None else list(value) if type(value) is tuple else [value]
    for given in [*args, *kwargs.values()]:
        if isinstance(given, np.ndarray):
            results.append(given)
    return results


@soga.model
def call(function, args, kwargs, mix=True):
    coin = bernoulli(HEADS)
    results = called(function, args, kwargs, coin, mix)
    return {f"r{i}": value for i, value in enumerate(results)}


def assert_as_the_real_one(function, args, kwargs, mix):
    tails, heads = (called(function, args, kwargs, coin) for coin in (0, 1))
    post = call.posterior(function, args, kwargs, mix)
    assert len(post.names) == len(tails), (args, kwargs)
    for name, *sides in zip(post.names, tails, heads, strict=True):
        first, second = (np.asarray(side, float) for side in sides)
        moments = post[name].mean(), post[name].std()
        expected = first + HEADS * (second - first), abs(second - first) * math.sqrt(3 / 16)
        for found, wanted in zip(moments, expected, strict=True):
            assert np.shape(found) == wanted.shape, (args, kwargs)
            assert np.allclose(found, wanted, rtol=1e-9, atol=1e-6), (args, kwargs)


class Maker(random.Random):
    """Arguments. Numbers are multiples of a quarter, so that ties and halves occur exactly."""

    def shape(self, least=1):
        return tuple(self.randint(1, 3) for _ in range(self.randint(least, 3)))

    def plain(self, shape, kind=float, low=-3, high=3):
        steps = 4 if kind is float else 1
        ends = (0, 1) if kind is bool else (int(low * steps), int(high * steps))
        values = [self.randint(*ends) / steps for _ in range(math.prod(shape))]
        array = np.array(values).astype(kind).reshape(shape)
        return array if shape else array.item()

    def array(self, shape=None, kind=None, **ends):
        shape = self.shape() if shape is None else shape
        kind = kind or self.choice([float, float, int, bool])
        while True:
            value = R(self.plain(shape, kind, **ends), self.plain(shape, kind, **ends))
            if np.any(value.tails != value.heads):
                return value

    def number(self, kind=float, **ends):
        return self.array((), kind, **ends)

    def items(self, count=None, **ends):
        sides = self.array((count or self.randint(2, 4),), float, **ends)
        return R(*[side.tolist() for side in sides])

    def either(self, shape, **ends):
        return self.choice([self.array, self.plain])(shape, float, **ends)

    def axis(self, array, several=True):
        ndim = array.tails.ndim
        some = tuple(self.sample(range(ndim), self.randint(1, ndim)))
        return self.choice([None, self.randrange(-ndim, ndim), *[some] * several])

    def flag(self):
        return self.random() < 0.5

    def spelled(self, *required, **optional):
        """The first few optional arguments by position, and most of the others by keyword."""
        count = self.randint(0, len(optional))
        pairs = list(optional.items())
        keywords = {name: value for name, value in pairs[count:] if self.random() < 0.8}
        return [*required, *(value for _, value in pairs[:count])], keywords

    def with_out(self, function, call):
        """Sometimes, the same call with an array to write to."""
        args, kwargs = call
        if kwargs.get("out", 0) is None and self.flag():
            results = called(function, args, kwargs, 0)
            if np.ndim(results[0]) and results[0].dtype == float:
                kwargs["out"] = np.zeros(results[0].shape)
        return args, kwargs


def typed(m, a=None):
    a = a or m.array()
    dtype = m.choice([None, float, int])
    return m.spelled(a, axis=m.axis(a), dtype=dtype, out=None, keepdims=m.flag())


def untyped(m):
    a = m.array()
    return m.spelled(a, axis=m.axis(a), out=None, keepdims=m.flag())


def position(m):
    a = m.array()
    args, kwargs = m.spelled(a, axis=m.axis(a, several=False), out=None)
    return args, kwargs | {"keepdims": m.flag()}


def running(m):
    a = m.array()
    return m.spelled(a, axis=m.axis(a, several=False), dtype=m.choice([None, float, int]), out=None)


def spread(m):
    a = m.array((2, 3, 2))
    ddof = m.randint(0, 1)
    return m.spelled(a, axis=m.axis(a), dtype=float, out=None, ddof=ddof, keepdims=m.flag())


def of_ufunc(m):
    a = m.array(kind=float)
    return m.spelled(a, axis=m.axis(a), dtype=None, out=None, keepdims=m.flag())


def accumulated(m):
    return m.spelled(m.array(kind=float), axis=-1)


def average(m):
    a = m.array((2, 3, 2))
    axis = m.axis(a)
    shape = (2, 3, 2) if axis is None or m.flag() else tuple(np.take((2, 3, 2), np.ravel(axis)))
    weights = m.either(shape, low=0.25)
    return [a, axis, m.choice([None, weights, weights]), m.flag()], {"keepdims": m.flag()}


def norm(m):
    a = m.array((2, 3), float)
    axis = m.choice([None, 0, -1, (1, 0)])
    orders = [None, 1, 2, np.inf, 3 if axis in (0, -1) else "fro"]
    return [a, m.choice(orders), axis], {"keepdims": m.flag()}


def dot(m):
    left, right = (*m.shape(0)[:2], 2), m.choice([(2,), (2, 3), (2, 2, 2), (3, 2, 1), ()])
    pair = (
        [m.array(left, float), m.plain(right)]
        if m.flag()
        else [m.either(left), m.array(right, float)]
    )
    return pair, {"out": None}


def converted(m):
    return m.spelled(m.choice([m.array(), m.items()]), dtype=m.choice([None, float, int, bool]))


def interp(m):
    xp, ends = np.array([-2.0, -0.5, 1, 2]), {"left": m.either(()), "right": m.either(())}
    x, fp = m.choice([(m.array(kind=float), m.either((4,))), (m.plain(m.shape(0)), m.array((4,)))])
    return m.spelled(x, xp, fp, **ends, period=m.choice([None, None, 5]))


def joined(m):
    args, kwargs = m.spelled(m.array((2, 2, 3), float), axis=m.randint(-1, 1), out=None)
    return args, kwargs | {"dtype": m.choice([None, float])}


def far(m):
    """An array whose exponentials may overflow."""
    shift = m.choice([0, 900, -900])
    return R(*[side + shift for side in m.array(kind=float)])


def shares(m):
    a = far(m)
    return m.spelled(a, axis=m.axis(a))


def logsumexp(m):
    a = far(m)
    b = m.choice([None, m.either(a.tails.shape[-1:], low=0.25)])
    return m.spelled(a, axis=m.axis(a), b=b, keepdims=m.flag())


def single(**ends):
    return lambda m: ([m.number(**ends)], {})


def sequence(m):
    return [m.items()], {}


def best(m):
    return m.choice([[m.items()], [m.number(), m.either(())]]), m.choice([{}, {"key": abs}])


def each_of(names, owner, make):
    return {getattr(owner, name): make for name in names.split()}


MAKERS = {
    **each_of("exp expm1 exp2 cbrt fabs sin cos tan sinh cosh tanh atan asinh", math, single()),
    **each_of("floor ceil trunc isnan isinf isfinite erf erfc", math, single()),
    **each_of("log2 log10 log1p sqrt lgamma acosh", math, single(low=1)),
    **each_of("asin acos atanh", math, single(low=-0.75, high=0.75)),
    **each_of("atan2 hypot", math, lambda m: ([m.number(), m.either(())], {})),
    **each_of("pow log", math, lambda m: ([m.number(low=1), m.either((), low=2)], {})),
    math.dist: lambda m: ([m.items(3), m.items(3)], {}),
    math.fsum: sequence,
    math.prod: lambda m: ([m.items()], m.choice([{}, {"start": m.either(())}])),
    **each_of("mean median pvariance variance pstdev stdev", statistics, sequence),
    statistics.fmean: lambda m: m.spelled(m.items(3), weights=m.items(3, low=1)),
    **each_of("bisect_left bisect_right", bisect, lambda m: ([[-1, 0, 0, 1], m.number(int)], {})),
    **dict.fromkeys((abs, int, float, bool), single()),
    pow: lambda m: m.spelled(m.number(int), m.number(int, low=0), mod=m.choice([None, 5])),
    **dict.fromkeys((divmod, np.divmod), lambda m: ([m.number(), m.either((), low=0.25)], {})),
    round: lambda m: m.spelled(m.number(), ndigits=m.choice([None, 0, 1, -1])),
    isinstance: lambda m: ([m.choice([m.array(), m.items()]), m.choice([list, np.ndarray])], {}),
    **dict.fromkeys((len, list, tuple, all, any), sequence),
    sum: lambda m: m.spelled(m.items(), start=m.either(())),
    **dict.fromkeys((max, min), best),
    sorted: lambda m: ([m.items()], {"key": m.choice([None, abs]), "reverse": m.flag()}),
    **each_of("sum mean", np, typed),
    **each_of("all any max amax min amin", np, untyped),
    **each_of("argmax argmin", np, position),
    **each_of("cumsum cumprod", np, running),
    **each_of("var std", np, spread),
    np.average: average,
    np.median: lambda m: m.spelled(
        a := m.array(m.shape()[:2], float),
        axis=m.axis(a),
        out=None,
        overwrite_input=False,
        keepdims=m.flag(),
    ),
    np.count_nonzero: lambda m: ([a := m.array(), m.axis(a)], {"keepdims": m.flag()}),
    np.sort: lambda m: m.spelled(a := m.array(m.shape()[:2]), axis=m.axis(a, False), kind="stable"),
    np.linalg.norm: norm,
    **{f.reduce: of_ufunc for f in (np.logaddexp, np.maximum, np.minimum)},
    **{f.reduce: of_ufunc for f in (np.logical_and, np.logical_or)},
    **{f.accumulate: accumulated for f in (np.add, np.maximum, np.minimum, np.logaddexp)},
    **each_of(
        "round around",
        np,
        lambda m: m.spelled(m.array(kind=float), decimals=m.randint(-1, 1), out=None),
    ),
    **each_of(
        "isclose allclose",
        np,
        lambda m: m.spelled(m.array((2,), float), m.either((2,)), rtol=0.5, atol=1),
    ),
    np.isscalar: lambda m: ([m.choice([m.number(), m.array()])], {}),
    np.where: lambda m: (
        [m.choice([m.array, m.plain])((2, 3), bool), m.array((3,), float), m.either((2, 1))],
        {},
    ),
    np.clip: lambda m: m.spelled(
        m.array((3,), float), m.choice([None, m.either(())]), m.either((3,)), out=np.ones(3)
    ),
    np.dot: dot,
    np.diff: lambda m: m.spelled(
        m.array((3, 3)), n=m.randint(0, 2), axis=m.randint(-1, 0), prepend=m.choice([True, 0.5])
    ),
    np.interp: interp,
    np.polyval: lambda m: m.choice(
        [([m.items(), m.either(m.shape(0))], {}), ([[2, 0, 1]], {"x": m.array()})]
    ),
    np.array: lambda m: ((call := converted(m))[0], call[1] | {"ndmin": m.randint(0, 3)}),
    **each_of("asarray asanyarray", np, converted),
    np.full: lambda m: m.spelled(
        (2, 2), m.array(m.choice([(), (2,)])), dtype=m.choice([None, int, bool])
    ),
    np.full_like: lambda m: m.spelled(
        m.plain(m.shape(), m.choice([int, float])), m.number(), dtype=m.choice([None, int])
    ),
    **each_of(
        "zeros_like ones_like", np, lambda m: m.spelled(m.array(), dtype=m.choice([None, int]))
    ),
    np.shape: lambda m: ([m.choice([m.array(), m.items()])], {}),
    np.copyto: lambda m: ([m.plain((2, 2)), m.array(m.choice([(), (2,)]), float)], {}),
    np.fill_diagonal: lambda m: m.spelled(
        m.plain(m.choice([(3, 3), (5, 2)])), m.array(m.choice([(), (2,)]), float), wrap=m.flag()
    ),
    **{
        f.at: lambda m: (
            [
                m.plain((3,)),
                m.choice([m.array, m.plain])((4,), int, low=0, high=2),
                m.array((4,), float),
            ],
            {},
        )
        for f in (np.add, np.subtract, np.multiply, np.maximum, np.minimum)
    },
    **each_of("softmax log_softmax", special, shares),
    special.logsumexp: logsumexp,
    np.append: lambda m: m.spelled(m.array((2, 2)), m.either((2, 2)), axis=m.randint(0, 1)),
    np.tile: lambda m: ([m.array(m.shape(0)), m.choice([2, (2, 1)])], {}),
    np.repeat: lambda m: m.spelled(m.array((2, 2)), 2, axis=m.randint(0, 1)),
    **each_of("stack concatenate", np, joined),
}

WITHOUT_A_RULE = {
    np.prod: typed,
    np.outer: lambda m: ([m.array(kind=float), m.either((2,))], {}),
    np.diag: lambda m: m.spelled(m.array(m.choice([(3,), (3, 3)]), float), k=m.randint(-1, 1)),
    np.einsum: lambda m: (
        [m.choice(["ij,j->i", "ij,k", "ij,j"]), m.array((2, 3), float), m.either((3,))],
        {},
    ),
    np.convolve: lambda m: m.spelled(
        m.array((4,), float), m.either((2,)), mode=m.choice(["same", "valid"])
    ),
    np.tensordot: lambda m: ([m.array((2, 3), float), m.either((3, 2))], {"axes": 1}),
    np.log1p: lambda m: ([m.array(kind=float, low=0)], {}),
    special.gammaln: lambda m: ([m.array(kind=float, low=0.25)], {}),
    **each_of(
        "xlogy betaln",
        special,
        lambda m: ([m.array((2,), float, low=0.25), m.either((2,), low=0.25)], {}),
    ),
}

NOT_NUMBERS = {
    type: "return type(gauss(0, 1)) is float and type(bernoulli(0.5)) is int",
    range: "return sum(range(1, randint(2, 3))) / 2",
    filter: "return len(list(filter(None, [bernoulli(0.5), bernoulli(0.5)])))",
    print: "print(gauss(0, 1), end='')\nreturn 1",
    np.empty_like: "return np.empty_like(gauss(0, 1, size=(2, 3))).shape == (2, 3)",
}
"""Programs whose mean is 1."""


def name_of(function):
    owner = getattr(function, "__self__", None)
    home = getattr(owner, "__name__", None) or getattr(function, "__module__", None) or "ufunc"
    return f"{home}.{function.__name__}"


def test_every_rule_is_tested_here():
    rules = (
        standard.RULES | arranging.RULES | reductions.RULES | numpy_rules.RULES | scipy_rules.RULES
    )
    assert rules.keys() == MAKERS.keys() | NOT_NUMBERS.keys()


@pytest.mark.parametrize("function", MAKERS | WITHOUT_A_RULE, ids=name_of)
def test_a_function_of_random_values_gives_what_it_gives_for_each_outcome(function):
    maker = Maker(function.__name__)
    for turn in range(CALLS):
        generated = (MAKERS | WITHOUT_A_RULE)[function](maker)
        assert_as_the_real_one(function, *maker.with_out(function, generated), mix=turn % 4)


@pytest.mark.parametrize("function", NOT_NUMBERS, ids=name_of)
def test_the_rules_that_give_no_numbers_hold_in_a_program(function):
    assert only(program(NOT_NUMBERS[function]).posterior()).mean() == pytest.approx(1)


@pytest.mark.parametrize("function", [f for f in MAKERS if f is not len], ids=name_of)
def test_an_unknown_argument_is_refused(function):
    args, kwargs = MAKERS[function](Maker(0))
    with pytest.raises(soga.ModelError):
        call.posterior(function, args, kwargs | {"unknown": 1})


@pytest.mark.parametrize(
    "text",
    [
        "np.sum(x, initial=1)",
        "np.mean(x, where=[True, False])",
        "np.max(x, None, None, False, 9)",
        "np.var(x, mean=0)",
        "np.asarray(x, complex)",
        "statistics.pvariance(x, 0)",
        "bisect.bisect([0, 1], x[0], 1)",
        "len(x, unknown=1)",
    ],
)
def test_an_argument_that_a_rule_lacks_is_not_dropped(text):
    body = f"x = gauss(0, 1, size=2)\nreturn {text}"
    with pytest.raises(soga.ModelError, match="line 3"):
        program(body, statistics=statistics, bisect=bisect).options(**TRACED).posterior()


@pytest.mark.parametrize(
    "text",
    [
        "np.r_[x[0], 1.0, x]",
        "np.c_[x, [1, 2, 3]]",
        "np.stack([x, 2 * x], axis=1)",
        "np.concatenate([[x[0]], x, np.ones(2)])",
        "np.append(x[0], x)",
        "np.diff(x, prepend=0)",
        "np.convolve(x, [0.5, 0.25])",
        "np.einsum('i,ij->j', x, np.ones((3, 2)))",
        "np.outer(x, [1, 2])",
        "np.diag(x)",
        "np.tile(x, 2) + np.repeat(x, 2)",
        "np.interp([-1, 0.25, 1.5, 9], [0, 1, 2], x)",
        "np.polyval(x, np.arange(4))",
        "np.average(x, weights=[1, 2, 3])",
        "np.where([True, False, True], x, 2)",
    ],
)
def test_linear_functions_of_gaussians_are_exact(text):
    at = lambda x: eval(text, {"np": np, "x": x})  # noqa: E731
    slopes = np.array([at(unit) - at(np.zeros(3)) for unit in np.eye(3)])
    post = program(f"x = gauss(np.arange(3), 1)\nreturn {text}").posterior()
    assert post.exact
    assert np.allclose(only(post).mean(), at(np.arange(3.0)))
    assert np.allclose(only(post).var(), (slopes**2).sum(axis=0))


@pytest.mark.parametrize(
    "text",
    [
        "np.mean(np.where(t > 0.5, a + b * t, b))",
        "np.concatenate([a * t, [1.0], b * t[:9]]).mean()",
        "np.sum(np.stack([a * t, b + t], axis=1), axis=0)[1] / 1000",
        "np.tile(np.repeat(a + b * t, 2), 2).mean()",
        "np.append(effects[np.arange(len(t)) % 50], b * t).mean()",
    ],
)
def test_a_large_affine_array_is_rearranged_with_no_items_made(text, monkeypatch):
    t = np.linspace(0, 1, 20_000)
    at = lambda v: eval(text, {"np": np, "t": t, "a": v[0], "b": v[1], "effects": v[2:]})  # noqa: E731
    slopes = np.array([at(unit) - at(np.zeros(52)) for unit in np.eye(52)])
    made, compute = [], Rows.compute
    monkeypatch.setattr(Rows, "compute", lambda rows: made.append(rows.shape) or compute(rows))
    body = f"a, b, effects = gauss(1, 1), gauss(1, 1), gauss(1, 1, size=50)\nreturn {text}"
    found = only(program(body, t=t).posterior())
    assert (found.mean(), found.var()) == pytest.approx((at(np.ones(52)), (slopes**2).sum()))
    assert sum(map(math.prod, made)) < 100


@pytest.mark.parametrize(
    "text",
    [
        "np.array(k)",
        "np.array(k, float)",
        "np.asarray([k[0], 1], float)",
        "np.zeros_like(k)",
        "np.zeros_like(k * 1.0)",
        "np.concatenate([k, [1]])",
        "np.append(k, 1.0)",
        "np.tile(k, 20)",
        "np.clip(k, None, None)",
    ],
)
def test_a_new_array_has_numpys_dtype_and_its_own_items(text):
    made = eval(text.replace("None, None", "0, 3"), {"np": np, "k": np.array([1, 2])})
    made[0] = 7.5
    post = program(
        f"k = randint(0, 3, size=2)\na = {text}\na[0] = 7.5\nreturn a[0] + k[0]"
    ).posterior()
    assert only(post).mean() == pytest.approx(made[0] + 1.5)


def test_an_array_like_one_of_unknown_dtype_warns_where_that_matters():
    with pytest.warns(soga.SogaWarning, match="fraction"):
        program("a = np.zeros_like([randint(0, 3), 1])\na[0] = 1.5\nreturn a[0]").posterior()


def test_no_rule_takes_an_argument_that_it_never_reads():
    from soga.tracer.libraries import matrices, rules

    hints = {"tracer", "kind", "stable", "overwrite_input", "equal_nan"}  # None changes a value.
    for rule in (*rules.RULES.values(), *matrices._SCIPY_RULES.values()):
        code = getattr(rule, "func", rule).__code__
        taken = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        loaded = [s.argval for s in dis.get_instructions(code) if "LOAD_FAST" in s.opname]
        read = {*code.co_cellvars, *(n for v in loaded for n in ([v] if type(v) is str else v))}
        assert set(taken) - hints <= read, rule

"""Each family of distributions, once, in standard form: at location 0 and scale 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.density.formulas import looked_up, patched
from soga.graph.forms import INF, UNBOUNDED, Array, Bounds

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_LOG_2 = math.log(2)
_TINY = 1e-300

Function = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Family:
    """Functions take the family's shape parameters after their own argument, and broadcast."""

    name: str
    support: Bounds
    log_density: Function
    """Called inside the support only. For a discrete family, the log probability."""
    shapes: tuple[Bounds, ...] = ()
    """The range of each shape parameter."""
    scipy: Any = None
    """The SciPy object that the family was made from, if any."""
    valid: Function | None = None
    """Whether some shapes go together, where each one's being in its range is not enough."""

    def log_likelihood(self, value: Any, scale: Any, *shapes: Any) -> Any:
        """The log density of `scale` times a draw, anywhere."""
        low, high = self.support
        scale = np.maximum(scale, _TINY)
        x = value / scale
        log = self.log_density(x, *self.clipped(shapes)) - np.log(scale)
        return np.where((x >= low) & (x <= high) & (log == log), np.minimum(log, 700), -INF)

    def clipped(self, shapes: Any) -> list[Any]:
        """Shape parameters, moved into range from where the tail of a mixture put them."""
        return [
            np.minimum(np.maximum(shape, low), high)
            for shape, (low, high) in zip(shapes, self.shapes, strict=True)
        ]


class LogTail(NamedTuple):
    """The log probability beyond a point, and its inverse, for tails that underflow."""

    log_probability: Function
    inverse: Function


@dataclass(frozen=True, eq=False, kw_only=True)
class Continuous(Family):
    cdf: Function
    sf: Function
    ppf: Function
    isf: Function
    moments: Function
    """The mean and the variance, which may be infinite."""
    smooth: bool = False
    """Whether the density has no kink or edge."""
    lower_tail: LogTail | None = None
    upper_tail: LogTail | None = None
    base: Continuous | None = None
    """For a truncated family, the whole one. The last two shapes are then the window's ends."""
    improper: bool = False
    """Whether the density has no finite integral. Such a family has no quantiles."""

    def from_either_end(self, upper: Any, tail: Any, *shapes: Any) -> Any:
        """`isf` where `upper` holds, and elsewhere `ppf`."""
        values = patched(upper, np.nan, self.isf, tail, *shapes, share=1)
        return patched(np.logical_not(upper), values, self.ppf, tail, *shapes, share=1)

    def at_score(self, z: Any, *shapes: Any) -> Any:
        """The quantile whose normal score is `z`, accurate in both tails."""
        if self is GAUSS:
            return z
        tail, upper = np.maximum(special.ndtr(-np.abs(z)), _TINY), np.greater(z, 0)
        values = self.from_either_end(upper, tail, *self.clipped(shapes))
        low, high = self.support
        # Far tails overflow. The squares of these limits are still finite.
        values = patched(np.isnan(values), values, lambda z: np.where(z > 0, high, low), z)
        return np.clip(values, max(low, -1e100), min(high, 1e100))


@dataclass(frozen=True, eq=False, kw_only=True)
class Discrete(Family):
    """A family on the integers."""

    span: Function
    """`span(depth, *shapes)`: the first and last outcome. An endless family stops where the
    rest has a probability below `exp(-depth)`."""
    sample: Function
    """`sample(generator, size, *shapes)`."""
    endless: bool = False
    at_most: Function | None = None
    above: Function | None = None
    """The two tails at an outcome, for a family that can be truncated."""
    whole: Discrete | None = None
    """For a truncated family. Its last shapes are then `low`, and perhaps `high`."""

    def log_likelihood(self, value: Any, scale: Any, *shapes: Any) -> Any:
        log = self.log_density(value, *self.clipped(shapes))
        low, high = self.support
        valid = (value >= low) & (value <= high) & (np.floor(value) == value)
        return np.where(valid & (log == log), log, -INF)


_POSITIVE: Bounds = (1e-12, INF)
_HALF_LINE: Bounds = (0.0, INF)
_UNIT: Bounds = (0.0, 1.0)

GAUSS = Continuous(
    "gauss",
    UNBOUNDED,
    lambda x: -0.5 * x * x - LOG_SQRT_2PI,
    cdf=special.ndtr,
    sf=lambda x: special.ndtr(-x),
    ppf=special.ndtri,
    isf=lambda q: -special.ndtri(q),
    moments=lambda: (0.0, 1.0),
    smooth=True,
    lower_tail=LogTail(special.log_ndtr, special.ndtri_exp),
    upper_tail=LogTail(lambda x: special.log_ndtr(-x), lambda log: -special.ndtri_exp(log)),
)
UNIFORM = Continuous(
    "uniform",
    _UNIT,
    lambda x: 0.0 * x,
    cdf=lambda x: x,
    sf=lambda x: 1 - x,
    ppf=lambda q: q,
    isf=lambda q: 1 - q,
    moments=lambda: (0.5, 1 / 12),
)
BETA = Continuous(
    "beta",
    _UNIT,
    lambda x, a, b: special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b),
    (_POSITIVE, _POSITIVE),
    cdf=lambda x, a, b: special.betainc(a, b, x),
    sf=lambda x, a, b: special.betainc(b, a, 1 - x),
    ppf=lambda q, a, b: special.betaincinv(a, b, q),
    isf=lambda q, a, b: 1 - special.betaincinv(b, a, q),
    moments=lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
)
LAPLACE: Continuous = Continuous(
    "laplace",
    UNBOUNDED,
    lambda x: -np.abs(x) - math.log(2),
    cdf=lambda x: np.where(x < 0, 0.5 * np.exp(-np.abs(x)), 1 - 0.5 * np.exp(-np.abs(x))),
    sf=lambda x: LAPLACE.cdf(-x),
    ppf=lambda q: np.where(q < 0.5, np.log(2 * q), -np.log(2 - 2 * q)),
    isf=lambda q: -LAPLACE.ppf(q),
    moments=lambda: (0.0, 2.0),
    lower_tail=LogTail(
        lambda x: np.where(x < 0, x - _LOG_2, np.log1p(-0.5 * np.exp(-np.abs(x)))),
        lambda log: np.where(log < -_LOG_2, log + _LOG_2, -np.log(-2 * np.expm1(log))),
    ),
    upper_tail=LogTail(
        lambda x: np.where(x > 0, -x - _LOG_2, np.log1p(-0.5 * np.exp(-np.abs(x)))),
        lambda log: np.where(log < -_LOG_2, -log - _LOG_2, np.log(-2 * np.expm1(log))),
    ),
)
LOGNORMAL = Continuous(
    "lognormal",
    _HALF_LINE,
    lambda x, mu, s: GAUSS.log_density((np.log(x) - mu) / s) - np.log(x * s),
    (UNBOUNDED, _POSITIVE),
    cdf=lambda x, mu, s: special.ndtr((np.log(x) - mu) / s),
    sf=lambda x, mu, s: special.ndtr((mu - np.log(x)) / s),
    ppf=lambda q, mu, s: np.exp(mu + s * special.ndtri(q)),
    isf=lambda q, mu, s: np.exp(mu - s * special.ndtri(q)),
    moments=lambda mu, s: (np.exp(mu + s * s / 2), np.expm1(s * s) * np.exp(2 * mu + s * s)),
    lower_tail=LogTail(
        lambda x, mu, s: special.log_ndtr((np.log(x) - mu) / s),
        lambda log, mu, s: np.exp(mu + s * special.ndtri_exp(log)),
    ),
    upper_tail=LogTail(
        lambda x, mu, s: special.log_ndtr((mu - np.log(x)) / s),
        lambda log, mu, s: np.exp(mu - s * special.ndtri_exp(log)),
    ),
)
EXPONENTIAL = Continuous(
    "exponential",
    _HALF_LINE,
    lambda x: -x,
    cdf=lambda x: -np.expm1(-x),
    sf=lambda x: np.exp(-x),
    ppf=lambda q: -np.log1p(-q),
    isf=lambda q: -np.log(q),
    moments=lambda: (1.0, 1.0),
    upper_tail=LogTail(np.negative, np.negative),
)
GAMMA = Continuous(
    "gamma",
    _HALF_LINE,
    lambda x, a: special.xlogy(a - 1, x) - x - special.gammaln(a),
    (_POSITIVE,),
    cdf=lambda x, a: special.gammainc(a, x),
    sf=lambda x, a: special.gammaincc(a, x),
    ppf=lambda q, a: special.gammaincinv(a, q),
    isf=lambda q, a: special.gammainccinv(a, q),
    moments=lambda a: (a, a),
)
HALF_NORMAL = Continuous(
    "half_normal",
    _HALF_LINE,
    lambda x: GAUSS.log_density(x) + math.log(2),
    cdf=lambda x: special.erf(x / math.sqrt(2)),
    sf=lambda x: special.erfc(x / math.sqrt(2)),
    ppf=lambda q: math.sqrt(2) * special.erfinv(q),
    isf=lambda q: math.sqrt(2) * special.erfcinv(q),
    moments=lambda: (math.sqrt(2 / math.pi), 1 - 2 / math.pi),
    upper_tail=LogTail(
        lambda x: special.log_ndtr(-x) + _LOG_2, lambda log: -special.ndtri_exp(log - _LOG_2)
    ),
)
HALF_CAUCHY = Continuous(
    "half_cauchy",
    _HALF_LINE,
    lambda x: math.log(2 / math.pi) - np.log1p(x * x),
    cdf=lambda x: np.arctan(x) * 2 / math.pi,
    sf=lambda x: np.arctan2(1, x) * 2 / math.pi,
    ppf=lambda q: np.tan(q * math.pi / 2),
    isf=lambda q: 1 / np.tan(q * math.pi / 2),
    moments=lambda: (INF, INF),
)
STUDENT_T: Continuous = Continuous(
    "student_t",
    UNBOUNDED,
    lambda x, df: (
        -special.betaln(0.5, df / 2) - 0.5 * np.log(df) - (df + 1) / 2 * np.log1p(x * x / df)
    ),
    (_POSITIVE,),
    cdf=lambda x, df: special.stdtr(df, x),
    sf=lambda x, df: special.stdtr(df, -x),
    ppf=lambda q, df: np.copysign(special.stdtrit(df, q), q - 0.5),
    isf=lambda q, df: -STUDENT_T.ppf(q, df),
    moments=lambda df: (0.0 * df, np.where(df > 2, df / np.maximum(df - 2, _TINY), INF)),
    smooth=True,
)
CAUCHY: Continuous = Continuous(
    "cauchy",
    UNBOUNDED,
    lambda x: -math.log(math.pi) - np.log1p(x * x),
    cdf=lambda x: np.arctan2(1, -x) / math.pi,
    sf=lambda x: np.arctan2(1, x) / math.pi,
    ppf=lambda q: np.sign(q - 0.5) / np.tan(math.pi * np.minimum(q, 1 - q)),
    isf=lambda q: -CAUCHY.ppf(q),
    moments=lambda: (0.0, INF),
    smooth=True,
)


def _weibull_moments(k: Any) -> tuple[Any, Any]:
    first, second = special.gammaln(1 + 1 / k), special.gammaln(1 + 2 / k)
    return np.exp(first), np.exp(2 * first) * np.expm1(second - 2 * first)


WEIBULL = Continuous(
    "weibull",
    _HALF_LINE,
    lambda x, k: np.log(k) + special.xlogy(k - 1, x) - np.power(x, k),
    (_POSITIVE,),
    cdf=lambda x, k: -np.expm1(-np.power(x, k)),
    sf=lambda x, k: np.exp(-np.power(x, k)),
    ppf=lambda q, k: np.power(-np.log1p(-q), 1 / k),
    isf=lambda q, k: np.power(-np.log(q), 1 / k),
    moments=_weibull_moments,
    upper_tail=LogTail(lambda x, k: -np.power(x, k), lambda log, k: np.power(-log, 1 / k)),
)


def _improper(name: str, support: Bounds, mean: float) -> Continuous:
    def undefined(x: Any) -> Any:
        return np.full(np.shape(x), np.nan)

    return Continuous(
        name,
        support,
        np.zeros_like,
        cdf=undefined,
        sf=undefined,
        ppf=undefined,
        isf=undefined,
        moments=lambda: (mean, INF),
        improper=True,
    )


FLAT = _improper("flat", UNBOUNDED, 0.0)
HALF_FLAT = _improper("half_flat", _HALF_LINE, INF)


def log_choose(n: Any, k: Any) -> Any:
    return np.where(k <= n, -np.log1p(n) - special.betaln(n - k + 1, k + 1), -INF)


def _poisson_span(depth: float, rate: Any) -> tuple[Any, Any]:
    # Bernstein's inequality bounds both tails.
    reach = np.sqrt(2 * depth * rate)
    return np.floor(np.maximum(rate - reach, 0)), np.ceil(rate + reach + 2 * depth / 3)


BERNOULLI = Discrete(
    "bernoulli",
    _UNIT,
    lambda k, p: np.log(np.where(k == 1, p, 1 - p)),
    (_UNIT,),
    span=lambda depth, p: (0, 1),
    sample=lambda generator, size, p: generator.binomial(1, p, size),
)
BINOMIAL = Discrete(
    "binomial",
    _HALF_LINE,
    lambda k, n, p: log_choose(n, k) + special.xlogy(k, p) + special.xlog1py(n - k, -p),
    (_HALF_LINE, _UNIT),
    span=lambda depth, n, p: (0, n),
    sample=lambda generator, size, n, p: generator.binomial(np.asarray(n, int), p, size),
    at_most=lambda k, n, p: np.where(k < n, special.betainc(np.maximum(n - k, 1), k + 1, 1 - p), 1),
    above=lambda k, n, p: np.where(k < n, special.betainc(k + 1, np.maximum(n - k, 1), p), 0.0),
)
POISSON = Discrete(
    "poisson",
    _HALF_LINE,
    lambda k, rate: special.xlogy(k, rate) - rate - special.gammaln(k + 1),
    (_HALF_LINE,),
    span=_poisson_span,
    sample=lambda generator, size, rate: generator.poisson(rate, size),
    endless=True,
    at_most=lambda k, rate: special.gammaincc(k + 1, rate),
    above=lambda k, rate: special.gammainc(k + 1, rate),
)
RANDINT = Discrete(
    "randint",
    _HALF_LINE,
    lambda k, last: np.where(k <= last, -np.log1p(last), -INF),
    (_HALF_LINE,),
    span=lambda depth, last: (0, last),
    sample=lambda generator, size, last: generator.integers(0, np.asarray(last, int) + 1, size),
)
GEOMETRIC = Discrete(
    "geometric",
    (1.0, INF),
    lambda k, p: special.xlog1py(k - 1, -p) + np.log(p),
    ((_TINY, 1.0),),
    span=lambda depth, p: (1, 1 + np.ceil(depth / -np.log1p(-np.minimum(p, 1 - 1e-16)))),
    sample=lambda generator, size, p: generator.geometric(p, size),
    endless=True,
    at_most=lambda k, p: -np.expm1(k * np.log1p(-p)),
    above=lambda k, p: np.exp(k * np.log1p(-p)),
)


def _negative_binomial(name: str, bounds: Bounds, odds_of: Function) -> Discrete:
    """With shapes `(n, second)`, where `odds_of(n, second)` is `(1 - p) / p`."""

    def log_probability(k: Any, n: Any, second: Any) -> Any:
        odds = odds_of(n, second)
        ways = -np.log(k + n) - special.betaln(n, k + 1)
        return ways + special.xlogy(k, odds) - (k + n) * np.log1p(odds)

    def span(depth: float, n: Any, second: Any) -> tuple[Any, Any]:
        odds = odds_of(n, second)
        # Bernstein's inequality bounds both tails.
        mean, reach = n * odds, np.sqrt(2 * depth * n * odds * (1 + odds))
        return np.floor(np.maximum(mean - reach, 0)), np.ceil(mean + reach + depth * (1 + odds))

    def sample(generator: Any, size: Any, n: Any, second: Any) -> Any:
        return generator.poisson(generator.gamma(n, odds_of(n, second), size))

    def at_most(k: Any, n: Any, second: Any) -> Any:
        return special.betainc(n, k + 1, 1 / (1 + odds_of(n, second)))

    def above(k: Any, n: Any, second: Any) -> Any:
        odds = odds_of(n, second)
        return special.betainc(k + 1, n, odds / (1 + odds))

    return Discrete(
        name,
        _HALF_LINE,
        log_probability,
        (_POSITIVE, bounds),
        span=span,
        sample=sample,
        endless=True,
        at_most=at_most,
        above=above,
    )


NEGATIVE_BINOMIAL = _negative_binomial("negative_binomial", (_TINY, 1.0), lambda n, p: (1 - p) / p)
NEGATIVE_BINOMIAL_BY_MEAN = _negative_binomial(
    "negative_binomial by mean", _HALF_LINE, lambda n, mean: mean / n
)


class _LogWeight(Family):
    """Unlike a density near a pole, a weight is not capped."""

    def log_likelihood(self, value: Any, scale: Any, *shapes: Any) -> Any:
        return np.where(value == value, value, -INF)


LOG_WEIGHT = _LogWeight("weight", UNBOUNDED, lambda log_weight: log_weight)
"""For a likelihood that is already worked out: its "value" is its logarithm."""

# What remains of counts when their conjugate prior is integrated out. The "value" is the part of
# the log probability that depends on the data alone.
BETA_BINOMIAL = Family(
    "beta-binomial",
    UNBOUNDED,
    lambda ways, a, b, hits, misses: (
        ways + special.betaln(a + hits, b + misses) - special.betaln(a, b)
    ),
    (_POSITIVE, _POSITIVE, _HALF_LINE, _HALF_LINE),
)
GAMMA_POISSON = Family(
    "gamma-Poisson",
    UNBOUNDED,
    lambda ways, a, scale, count, exposure: (
        ways
        + special.gammaln(a + count)
        - special.gammaln(a)
        + count * np.log(scale)
        - (a + count) * np.log1p(scale * exposure)
    ),
    (_POSITIVE, (_TINY, INF), _HALF_LINE, _HALF_LINE),
)


def _pick(generator: Any, size: Any, rows: Array) -> Any:
    """An index for each row of probabilities."""
    uniform = generator.random(rows.shape[:-1] if size is None else size)
    below = np.cumsum(rows, axis=-1)[..., :-1] <= np.asarray(uniform)[..., None]
    return below.sum(axis=-1)


def tabulated(table: Array) -> Discrete:
    """The categorical family whose shape parameter is a row number in a table of probabilities."""
    rows, outcomes = table.shape
    with np.errstate(divide="ignore"):
        logs = np.log(table).ravel()

    def log_probability(k: Any, row: Any) -> Any:
        return looked_up(logs, np.floor(row) * outcomes + np.clip(k, 0, outcomes - 1))

    return Discrete(
        "categorical",
        (0.0, outcomes - 1.0),
        log_probability,
        ((0.0, rows - 1.0),),
        span=lambda depth, row: (0, outcomes - 1),
        sample=lambda generator, size, row: _pick(generator, size, table[np.asarray(row, int)]),
    )


@cache
def categorical_of(outcomes: int) -> Discrete:
    """The categorical family whose shape parameters are the probabilities themselves."""
    return Discrete(
        "categorical",
        (0.0, outcomes - 1.0),
        lambda k, *ps: np.log(sum(np.where(k == i, p, 0.0) for i, p in enumerate(ps)) / sum(ps)),
        (_UNIT,) * outcomes,
        span=lambda depth, *ps: (0, outcomes - 1),
        sample=lambda generator, size, *ps: _pick(
            generator, size, np.stack(np.broadcast_arrays(*ps), axis=-1)
        ),
    )

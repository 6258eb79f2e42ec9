"""The closed set of elementwise operations. Each is one entry here, with all that is known of it.

A function with no entry is a callback: NumPy runs it, and its derivative is a difference.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.density.machine import elementary
from soga.distributions.parameters import NON_NEGATIVE, POSITIVE, PROBABILITY, Domain
from soga.graph.forms import INF, UNBOUNDED, Bounds, Region

Function = Callable[..., Any]
Slopes = tuple[Function | None, ...]


class Inverse(NamedTuple):
    function: Function
    """From the value, and then the other operand if there is one, to the argument."""
    values: Bounds = UNBOUNDED
    """The open interval of the values that are reached."""


class Machine(Enum):
    LIBRARY = auto()
    """Machine code calls the ufunc's own loop."""


@dataclass(frozen=True, eq=False)
class Primitive:
    function: Function
    """The reference, on NumPy arrays."""
    slopes: Slopes | None = None
    """For each operand, its partial derivative from the result and all operands, or `None` for 0.
    Without any, each is `by_difference`."""
    machine: Function | Machine | None = None
    """The same function on `Lanes`. With `None` it is a callback."""
    work: float = 300
    """How many additions it is worth."""
    truths: int = 0
    """So many of its first operands are truths."""
    gives_truth: bool = False
    is_monotone: bool = False
    """In each operand. Its bounds are then its values at the ends of theirs."""
    domain: Domain | None = None
    inverse: Inverse | None = None


def by_difference(function: Function, place: int) -> Function:
    """A partial derivative that has no closed form. About ten digits of it are right."""

    def slope(_: Any, *operands: Any) -> Any:
        before, x, after = operands[:place], operands[place], operands[place + 1 :]
        step = 6e-6 * np.maximum(np.abs(x), 1e-3)
        rise = function(*before, x + step, *after) - function(*before, x - step, *after)
        return rise / (2 * step)

    return slope


PRIMITIVES: dict[Any, Primitive] = {}
"""By the NumPy or SciPy function that a model or a family calls."""


def _define(key: Any, machine: Any, work: float, *slopes: Function | None, **facts: Any) -> None:
    PRIMITIVES[key] = Primitive(facts.pop("function", key), slopes, machine, work, **facts)


def _monotone(
    key: Any, machine: Any, work: float, slope: Function | None, *inverse: Any, **facts: Any
) -> None:
    """A monotone function of one operand, with the arguments of its `Inverse` if it has one."""
    facts["inverse"] = Inverse(*inverse) if inverse else None
    _define(key, machine, work, slope, is_monotone=True, **facts)


def _log_expit(x: Any) -> Any:
    """Several times as fast as SciPy's."""
    return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))


def _normal_density(x: Any) -> Any:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def _normal_hazard(x: Any) -> Any:
    """The normal density over its cdf."""
    return math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))


def _gamma_density(a: Any, x: Any) -> Any:
    return np.exp(special.xlogy(a - 1, x) - x - special.gammaln(a))


def _beta_density(a: Any, b: Any, x: Any) -> Any:
    return np.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b))


def _student_density(df: Any, x: Any) -> Any:
    return np.exp(-special.betaln(0.5, df / 2) - (df + 1) / 2 * np.log1p(x * x / df)) / np.sqrt(df)


def _power_slope(y: Any, base: Any, exponent: Any) -> Any:
    at_zero = np.where(exponent > 1, 0.0, np.where(exponent == 1, 1.0, exponent * INF))
    return np.where(exponent == 0, 0.0, np.where(base == 0, at_zero, exponent * y / base))


def _one_if(truth: Any) -> Any:
    return np.where(truth, 1.0, 0.0)


_LIBRARY = Machine.LIBRARY
_ABOVE_ZERO, _UNIT, _SIGNED_UNIT = (0.0, INF), (0.0, 1.0), (-1.0, 1.0)
_QUARTERS = (-math.pi / 2, math.pi / 2)
_UNIT_BALL = Domain(Region(-1.0, 1.0, True, True), "between -1 and 1")
_ROOT_PI = math.sqrt(math.pi)

# fmt: off
# Arithmetic
_define(np.add, operator.add, 1, lambda y, a, b: 1.0, lambda y, a, b: 1.0, is_monotone=True)
_define(np.subtract, operator.sub, 1, lambda y, a, b: 1.0, lambda y, a, b: -1.0, is_monotone=True)
_define(np.multiply, operator.mul, 1, lambda y, a, b: b, lambda y, a, b: a)
_define(np.divide, operator.truediv, 4, lambda y, a, b: 1 / b, lambda y, a, b: -y / b)
_monotone(np.negative, operator.neg, 1, lambda y, x: -1.0)
_define(np.absolute, abs, 1, lambda y, x: np.sign(x))
_define(np.copysign, lambda a, b: a.copysign(b), 2, lambda y, a, b: np.sign(a) * np.sign(y), None)
_monotone(np.sqrt, lambda x: x.sqrt(), 7, lambda y, x: 0.5 / y, np.square, _ABOVE_ZERO,
          domain=NON_NEGATIVE)
_monotone(np.cbrt, _LIBRARY, 150, lambda y, x: 1 / (3 * y * y), lambda y: y**3)
_define(np.power, _LIBRARY, 150, _power_slope, lambda y, a, b: special.xlogy(y, a))
_define(np.hypot, _LIBRARY, 100, lambda y, a, b: a / y, lambda y, a, b: b / y)

# Steps
_monotone(np.floor, elementary.floor, 6, None)
_monotone(np.ceil, lambda x: -elementary.floor(-x), 8, None)
_monotone(np.trunc, lambda x: elementary.floor(abs(x)).copysign(x), 8, None)
_monotone(np.rint, elementary.rint, 4, None)
_monotone(np.sign, lambda x: (x > 0.0).select(1.0, (x < 0.0).select(-1.0, x)), 3, None)
_define(np.floor_divide, _LIBRARY, 100, None, None)
_define(np.remainder, _LIBRARY, 100, lambda y, a, b: 1.0, lambda y, a, b: -np.floor_divide(a, b))
_define(np.nextafter, _LIBRARY, 40, lambda y, a, b: 1.0, None)

# Choices. At a tie, the first operand is the one that counts.
_CHOSEN = lambda y, a, b: _one_if(y == a), lambda y, a, b: _one_if(y != a)
_define(np.maximum, elementary.maximum, 3, *_CHOSEN)
_define(np.minimum, elementary.minimum, 3, *_CHOSEN)
_define(np.fmax, lambda a, b: a.is_nan().select(b, a.at_least(b)), 3, *_CHOSEN)
_define(np.fmin, lambda a, b: a.is_nan().select(b, a.at_most(b)), 3, *_CHOSEN)
_define(np.where, lambda truth, a, b: truth.select(a, b), 1, None,
        lambda y, truth, a, b: _one_if(truth), lambda y, truth, a, b: _one_if(~truth), truths=1)

# Truths
_define(np.less, operator.lt, 1, gives_truth=True)
_define(np.less_equal, operator.le, 1, gives_truth=True)
_define(np.greater, operator.gt, 1, gives_truth=True)
_define(np.greater_equal, operator.ge, 1, gives_truth=True)
_define(np.equal, lambda a, b: a.equals(b), 1, gives_truth=True)
_define(np.not_equal, lambda a, b: a.differs(b), 1, gives_truth=True)
_define(np.logical_and, operator.and_, 1, truths=2, gives_truth=True)
_define(np.logical_or, operator.or_, 1, truths=2, gives_truth=True)
_define(np.logical_not, operator.invert, 1, truths=1, gives_truth=True)

# Exponentials and logarithms
_monotone(np.exp, elementary.exp, 16, lambda y, x: y, np.log, _ABOVE_ZERO)
_monotone(np.exp2, _LIBRARY, 50, lambda y, x: y * math.log(2), np.log2, _ABOVE_ZERO)
_monotone(np.expm1, elementary.expm1, 20, lambda y, x: np.exp(x), np.log1p, (-1.0, INF))
_monotone(np.log, elementary.log, 20, lambda y, x: 1 / x, np.exp, domain=POSITIVE)
_monotone(np.log2, _LIBRARY, 50, lambda y, x: 1 / (x * math.log(2)), np.exp2, domain=POSITIVE)
_monotone(np.log10, _LIBRARY, 80, lambda y, x: 1 / (x * math.log(10)), special.exp10,
          domain=POSITIVE)
_monotone(np.log1p, elementary.log1p, 26, lambda y, x: 1 / (1 + x), np.expm1,
          domain=Domain(Region(-1.0, INF), "above -1"))
_define(np.logaddexp, elementary.logaddexp, 30, lambda y, a, b: special.expit(a - b),
        lambda y, a, b: special.expit(-(a - b)), is_monotone=True)
_monotone(special.expit, elementary.expit, 21, lambda y, x: y * special.expit(-x), special.logit,
          _UNIT)
_monotone(special.log_expit, elementary.log_expit, 30, lambda y, x: special.expit(-x),
          function=_log_expit)
_monotone(special.logit, _LIBRARY, 100, lambda y, x: 1 / (x * (1 - x)), special.expit,
          domain=PROBABILITY)
_define(special.exp10, _LIBRARY, 100, lambda y, x: y * math.log(10))

# Circles and hyperbolas
_define(np.sin, _LIBRARY, 100, lambda y, x: np.cos(x))
_define(np.cos, _LIBRARY, 100, lambda y, x: -np.sin(x))
_define(np.tan, _LIBRARY, 120, lambda y, x: 1 + y * y)
_monotone(np.arcsin, _LIBRARY, 100, lambda y, x: 1 / np.sqrt(1 - x * x), np.sin, _QUARTERS,
          domain=_UNIT_BALL)
_monotone(np.arccos, _LIBRARY, 100, lambda y, x: -1 / np.sqrt(1 - x * x), np.cos, (0.0, math.pi),
          domain=_UNIT_BALL)
_monotone(np.arctan, _LIBRARY, 100, lambda y, x: 1 / (1 + x * x), np.tan, _QUARTERS)
_define(np.arctan2, _LIBRARY, 200, lambda y, a, b: b / (a * a + b * b),
        lambda y, a, b: -a / (a * a + b * b))
_monotone(np.sinh, _LIBRARY, 150, lambda y, x: np.cosh(x), np.arcsinh)
_define(np.cosh, _LIBRARY, 100, lambda y, x: np.sinh(x))
_monotone(np.tanh, elementary.tanh, 24, lambda y, x: 1 - y * y, np.arctanh, _SIGNED_UNIT)
_monotone(np.arcsinh, _LIBRARY, 150, lambda y, x: 1 / np.hypot(x, 1.0), np.sinh)
_monotone(np.arccosh, _LIBRARY, 150, lambda y, x: 1 / np.sinh(y),
          domain=Domain(Region(1.0, INF, True), "1 or more"))
_monotone(np.arctanh, _LIBRARY, 150, lambda y, x: 1 / (1 - x * x), np.tanh, domain=_UNIT_BALL)

# The normal distribution
_monotone(special.ndtr, _LIBRARY, 200, lambda y, x: _normal_density(x), special.ndtri, _UNIT)
_monotone(special.ndtri, _LIBRARY, 200, lambda y, x: 1 / _normal_density(y), special.ndtr,
          domain=PROBABILITY)
_define(special.log_ndtr, _LIBRARY, 250, lambda y, x: _normal_hazard(x))
_define(special.ndtri_exp, _LIBRARY, 300, lambda y, x: 1 / _normal_hazard(y))
_monotone(special.erf, _LIBRARY, 150, lambda y, x: 2 / _ROOT_PI * np.exp(-x * x), special.erfinv,
          _SIGNED_UNIT)
_monotone(special.erfc, _LIBRARY, 150, lambda y, x: -2 / _ROOT_PI * np.exp(-x * x))
_define(special.erfcx, _LIBRARY, 100, lambda y, x: 2 * x * y - 2 / _ROOT_PI)
_define(special.erfinv, _LIBRARY, 200, lambda y, x: _ROOT_PI / 2 * np.exp(y * y))
_define(special.erfcinv, _LIBRARY, 200, lambda y, x: -_ROOT_PI / 2 * np.exp(y * y))

# Gamma and beta functions
_define(special.gammaln, _LIBRARY, 200, lambda y, x: special.psi(x))
_define(special.gamma, _LIBRARY, 200, lambda y, x: y * special.psi(x))
_define(special.psi, _LIBRARY, 200, by_difference(special.psi, 0))
_define(special.betaln, _LIBRARY, 700, lambda y, a, b: special.psi(a) - special.psi(a + b),
        lambda y, a, b: special.psi(b) - special.psi(a + b))
_define(special.gammainc, _LIBRARY, 1000, by_difference(special.gammainc, 0),
        lambda y, a, x: _gamma_density(a, x))
_define(special.gammaincc, _LIBRARY, 1000, by_difference(special.gammaincc, 0),
        lambda y, a, x: -_gamma_density(a, x))
_define(special.gammaincinv, _LIBRARY, 6000, by_difference(special.gammaincinv, 0),
        lambda y, a, q: 1 / _gamma_density(a, y))
_define(special.gammainccinv, _LIBRARY, 6000, by_difference(special.gammainccinv, 0),
        lambda y, a, q: -1 / _gamma_density(a, y))

# These loops may warn through Python, so machine code leaves them to NumPy.
_define(special.betainc, None, 1500, by_difference(special.betainc, 0),
        by_difference(special.betainc, 1), lambda y, a, b, x: _beta_density(a, b, x))
_define(special.betaincinv, None, 10_000, by_difference(special.betaincinv, 0),
        by_difference(special.betaincinv, 1), lambda y, a, b, q: 1 / _beta_density(a, b, y))
_define(special.stdtr, None, 1500, by_difference(special.stdtr, 0),
        lambda y, df, x: _student_density(df, x))
_define(special.stdtrit, None, 6000, by_difference(special.stdtrit, 0),
        lambda y, df, q: 1 / _student_density(df, y))
# fmt: on


def _times_log(log: Function) -> Function:
    return lambda a, b: np.where((a == 0) & (b == b), 0.0, a * log(b))


def _power(base: Any, exponent: Any) -> Any:
    """A few products are far quicker than a power, and as exact for whole numbers."""
    if not isinstance(exponent, float) or exponent not in (-1, 2, 3, 4):
        return NotImplemented
    square = base * base
    return {-1: 1 / base, 2: square, 3: square * base, 4: square * square}[int(exponent)]


COMPOSITES: dict[Any, Function] = {
    np.positive: lambda x: x,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1 / x,
    np.power: _power,
    np.fabs: np.absolute,
    np.zeros_like: lambda x: 0.0,
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    np.isnan: lambda x: x != x,
    np.isinf: lambda x: np.abs(x) == INF,
    np.isfinite: lambda x: np.abs(x) < INF,
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.invert: np.logical_not,
    special.xlogy: _times_log(np.log),
    special.xlog1py: _times_log(np.log1p),
}
"""Functions that are written in the primitives. One that gives `NotImplemented` is one itself."""

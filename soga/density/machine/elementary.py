"""Elementary functions in vector code, right to a few units in the last place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from soga.density.machine.lanes import Lanes

_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a number to a whole one, and leaves that in the lowest bits."""
_LOG_2_HIGH = math.floor(math.log(2) * 2.0**32) / 2.0**32
_LOG_2_LOW = 1.9082149292705877e-10
"""The logarithm of 2 in two parts, so that whole multiples of the first are exact."""
_MANTISSA, _BIAS = 52, 1023
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LEAST_NORMAL = 2.0**-1022


def _polynomial(x: Lanes, coefficients: Sequence[Any]) -> Lanes:
    """By Estrin's scheme, whose products do not wait for each other. The lowest power is first."""
    terms = [x.code.lanes(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [
            odd.times_plus(x, even) for even, odd in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def rint(x: Lanes) -> Lanes:
    size = abs(x)
    return (size < 2.0**52).select(((size + 2.0**52) - 2.0**52).copysign(x), x)


def floor(x: Lanes) -> Lanes:
    nearest = rint(x)
    return (nearest > x).select(nearest - 1.0, nearest)


def maximum(x: Lanes, y: Lanes) -> Lanes:
    return y.is_nan().select(y, x.at_least(y))


def minimum(x: Lanes, y: Lanes) -> Lanes:
    return y.is_nan().select(y, x.at_most(y))


def _power_of_two(rounded: Lanes) -> Lanes:
    """For a whole exponent to which `_ROUNDER` was added."""
    return rounded.with_bits(("add", _BIAS), ("shl", _MANTISSA))


def _reduced(x: Lanes) -> tuple[Lanes, Lanes]:
    """`(p, k + _ROUNDER)`, with `exp(x) == (1 + p) 2**k`."""
    rounded = x.times_plus(1 / math.log(2), _ROUNDER)
    whole = rounded - _ROUNDER
    rest = whole.times_plus(-_LOG_2_LOW, whole.times_plus(-_LOG_2_HIGH, x))
    series = _polynomial(rest, [1 / math.factorial(power) for power in range(2, 14)])
    return (rest * rest).times_plus(series, rest), rounded


def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """`(p, a, b)` with `exp(x) == (1 + p) a b`. Two factors can overflow and underflow rightly."""
    excess, rounded = _reduced(x.at_least(-746.0).at_most(710.0))
    half = (rounded - _ROUNDER).times_plus(0.5, _ROUNDER)
    return excess, _power_of_two(half), _power_of_two(rounded - (half - _ROUNDER))


def exp_of_minus(size: Lanes) -> Lanes:
    """For a size that is not negative. What would be subnormal is 0."""
    excess, rounded = _reduced(-size.at_most(709.0))
    scale = _power_of_two(rounded)
    return excess.times_plus(scale, scale)


def exp(x: Lanes) -> Lanes:
    excess, first, second = _exp_parts(x)
    return excess.times_plus(first, first) * second


def expm1(x: Lanes) -> Lanes:
    excess, first, second = _exp_parts(x)
    scale = first * second
    large = excess.times_plus(first, first) * second
    return (x > 40.0).select(large, excess.times_plus(scale, scale - 1.0))


def _log_near_one(ratio: Lanes) -> Lanes:
    """`log((1 + ratio) / (1 - ratio))`, for a ratio within 0.172 of 0."""
    square = ratio * ratio
    series = _polynomial(square, [2 / power for power in range(3, 21, 2)])
    return (ratio * square).times_plus(series, ratio + ratio)


def log(x: Lanes) -> Lanes:
    is_tiny = x < _LEAST_NORMAL
    # After this shift of the bits, the mantissa stands for a number between the roots of 1/2 and 2.
    shift = "add", (_BIAS << _MANTISSA) - _ROOT_HALF_BITS
    shifted = is_tiny.select(x * 2.0**54, x).with_bits(shift)
    mantissa = shifted.with_bits(("and", (1 << _MANTISSA) - 1), ("add", _ROOT_HALF_BITS))
    exponent = shifted.with_bits(("lshr", _MANTISSA), ("or", (_BIAS + 52) << _MANTISSA))
    exponent -= is_tiny.select(2.0**52 + _BIAS + 54, 2.0**52 + _BIAS)
    result = exponent.times_plus(math.log(2), _log_near_one((mantissa - 1.0) / (mantissa + 1.0)))
    result = (x < math.inf).select(result, x)
    return (x > 0.0).select(result, x.equals(0.0).select(-math.inf, math.nan))


def log1p(x: Lanes) -> Lanes:
    whole = 1.0 + x
    lost = (x - (whole - 1.0)) / whole
    return log(whole) + lost.is_nan().select(0.0, lost)


def _softplus_of_minus(size: Lanes) -> Lanes:
    """`log1p(exp(-size))` for a size that is not negative, which needs none of `log`'s cases."""
    small = exp_of_minus(size)
    is_high = small > math.sqrt(2) - 1
    ratio = is_high.select(small - 1.0, small) / (small + is_high.select(3.0, 2.0))
    return _log_near_one(ratio) + is_high.select(math.log(2), 0.0)


def log_expit(x: Lanes) -> Lanes:
    return x.at_most(0.0) - _softplus_of_minus(abs(x))


def logaddexp(x: Lanes, y: Lanes) -> Lanes:
    return x.at_least(y) + _softplus_of_minus(x.equals(y).select(0.0, abs(x - y)))


def expit(x: Lanes) -> Lanes:
    small = exp_of_minus(abs(x))  # Beside `log_expit`, whose slope this is, LLVM reuses it.
    return (x > 0.0).select(1.0, small) / (1.0 + small)


def tanh(x: Lanes) -> Lanes:
    excess, rounded = _reduced((2.0 * abs(x)).at_most(40.0))
    scale = _power_of_two(rounded)
    grown = excess.times_plus(scale, scale - 1.0)
    return (grown / (grown + 2.0)).copysign(x)

"""A continuous family restricted to a window, and normalised again.

Probabilities are kept as logarithms of whichever tail is the smaller. Where two tails differ too
little to subtract, the density is integrated instead.
"""

from __future__ import annotations

import math
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
from scipy import special

from soga.density.formulas import everywhere, patched
from soga.distributions.families import Continuous, Function, LogTail
from soga.errors import ModelError
from soga.graph.forms import INF, ROUNDING, UNBOUNDED

_LOST = -1e11
"""Below this log mass, a density over it is the rounding error of a difference."""
_NARROW = 1e-5
"""A window with less than this share of its tail loses over five digits to subtraction, and the
density is nearly constant across it."""
_REMOTE = 1e-40
"""A mean that owes a thousandth of itself to quantiles beyond this level is taken as infinite."""
_LOG_HALF = math.log(0.5)
_LEGENDRE = [
    (side * math.sqrt((3 + 2 * ring * math.sqrt(1.2)) / 7), (18 - ring * math.sqrt(30)) / 36)
    for ring in (-1, 1)
    for side in (-1, 1)
]
"""The nodes and weights of the rule with four points."""


def log_mass(family: Continuous, low: Any, high: Any, *shapes: Any) -> Any:
    """The log probability that a draw lies between `low` and `high`: -inf if `low >= high`."""
    first, last = family.support
    low, high = _window(family, low, high)
    below, above = (tail.log_probability for tail in _tails(family))
    with np.errstate(all="ignore"):
        if everywhere(high == last):
            log = above(low, *shapes)
        elif everywhere(low == first):
            log = below(high, *shapes)
        else:
            before = below(low, *shapes)
            upper = before > _LOG_HALF
            outer: Any = np.where(upper, above(low, *shapes), below(high, *shapes))
            inner = np.where(upper, above(high, *shapes), before)
            share = -np.expm1(inner - outer)
            log = np.where(outer == -INF, -INF, outer + np.log(share))
            narrow = (share < _NARROW) & (low < high)
            log = patched(narrow, log, partial(_log_integral, family), low, high, *shapes)
        return np.where(low >= high, -INF, log)


def check_window(family: Continuous, low: Any, high: Any, *shapes: Any) -> None:
    """Refuse a fixed window, in standard units, that a draw never reaches."""
    if not np.all(log_mass(family, low, high, *shapes) > -INF):
        raise ModelError(
            f"this {family.name} draw has no probability between low and high",
            "Move `low` and `high` to where the distribution lies.",
        )


class _Truncated(Continuous):
    def from_either_end(self, upper: Any, tail: Any, *shapes: Any) -> Any:
        assert self.base is not None
        return _quantile(self.base, upper, tail, *shapes)


@lru_cache(maxsize=1024)
def truncated(family: Continuous) -> Continuous:
    """The family whose shapes are those of `family`, then `low` and `high` in its own units."""
    return _Truncated(
        f"truncated {family.name}",
        family.support,
        partial(_log_density, family),
        (*family.shapes, UNBOUNDED, UNBOUNDED),
        cdf=partial(_probability, family, False),
        sf=partial(_probability, family, True),
        ppf=partial(_quantile, family, False),
        isf=partial(_quantile, family, True),
        moments=partial(_moments, family),
        base=family,
    )


def _window(family: Continuous, low: Any, high: Any) -> tuple[Any, Any]:
    first, last = family.support
    return np.minimum(np.maximum(low, first), last), np.minimum(np.maximum(high, first), last)


def _tails(family: Continuous) -> tuple[LogTail, LogTail]:
    def from_plain(probability: Function, inverse: Function) -> LogTail:
        return LogTail(
            lambda x, *shapes: np.log(probability(x, *shapes)),
            lambda log, *shapes: inverse(np.exp(log), *shapes),
        )

    return (
        family.lower_tail or from_plain(family.cdf, family.ppf),
        family.upper_tail or from_plain(family.sf, family.isf),
    )


def _log_integral(family: Continuous, low: Any, high: Any, *shapes: Any) -> Any:
    """By Gauss-Legendre quadrature."""
    half = (high - low) / 2
    logs = [
        family.log_density(low + half * (1 + node), *shapes) + math.log(weight)
        for node, weight in _LEGENDRE
    ]
    return reduce(np.logaddexp, logs) + np.log(half)


def _log_density(family: Continuous, x: Any, *parameters: Any) -> Any:
    *shapes, low, high = parameters
    mass = log_mass(family, low, high, *shapes)
    with np.errstate(all="ignore"):
        # A datum on an end of the window stays inside, however the two were standardised.
        outside = (x < low - ROUNDING * np.abs(low)) | (x > high + ROUNDING * np.abs(high))
        return np.where(outside | (mass < _LOST), -INF, family.log_density(x, *shapes) - mass)


def _probability(family: Continuous, upper: bool, x: Any, *parameters: Any) -> Any:
    *shapes, low, high = parameters
    x = np.minimum(np.maximum(x, low), high)
    part = log_mass(family, x, high, *shapes) if upper else log_mass(family, low, x, *shapes)
    with np.errstate(all="ignore"):
        return np.minimum(np.exp(part - log_mass(family, low, high, *shapes)), 1.0)


def _near_end(family: Continuous, sign: int, end: Any, log_mass: Any, *shapes: Any) -> Any:
    """Close to an end, the distance from it is the mass between them over the density."""
    step = sign * np.exp(log_mass - family.log_density(end, *shapes))
    return end + sign * np.exp(log_mass - family.log_density(end + step / 2, *shapes))


def _quantile(family: Continuous, upper: Any, level: Any, *parameters: Any) -> Any:
    *shapes, low, high = parameters
    low, high = _window(family, low, high)
    lower_tail, upper_tail = _tails(family)
    mass = log_mass(family, low, high, *shapes)
    with np.errstate(all="ignore"):
        near, far = mass + np.log(level), mass + np.log1p(-level)
        left, right = np.where(upper, far, near), np.where(upper, near, far)
        before = lower_tail.log_probability(low, *shapes)
        after = upper_tail.log_probability(high, *shapes)
        below, above = np.logaddexp(before, left), np.logaddexp(after, right)
        lower = np.less(below, above)
        x = patched(lower, np.nan, lower_tail.inverse, below, *shapes, share=1)
        x = patched(np.logical_not(lower), x, upper_tail.inverse, above, *shapes, share=1)
        reach = np.minimum(below, above) + math.log(_NARROW)
        for end, between, other, sign in ((low, left, right, 1), (high, right, left, -1)):
            close = (between < reach) & (between <= other)
            x = patched(close, x, partial(_near_end, family, sign), end, between, *shapes)
        return np.where(mass > -INF, np.minimum(np.maximum(x, low), high), np.nan)


def _moments(family: Continuous, *parameters: Any) -> tuple[Any, Any]:
    """Integrals of the quantile function, by the tanh-sinh rule."""
    *shapes, low, high = parameters
    low, high = _window(family, low, high)
    steps = (np.arange(80) + 0.5) / 16
    levels = special.expit(-math.pi * np.sinh(steps))
    weights = np.tile(levels * (1 - levels) * np.cosh(steps), 2)
    weights /= weights.sum()
    columns = [np.asarray(parameter, float)[..., None] for parameter in parameters]
    x = np.concatenate([_quantile(family, upper, levels, *columns) for upper in (False, True)], -1)
    with np.errstate(all="ignore"):
        # SciPy's quantiles give out in the remotest tails, which light tails never feel.
        remote = np.tile(levels < _REMOTE, 2)
        offsets = x - x[..., :1]
        offsets = np.where(np.isfinite(offsets) | ~remote, offsets, 0.0)
        shift = offsets @ weights
        variance = (offsets - shift[..., None]) ** 2 @ weights
        endless = np.isinf(high - low) & ~np.isfinite(family.moments(*shapes)[1])
        pull = np.abs(offsets) * weights
        no_mean = (
            endless & (pull @ remote > 1e-3 * pull.sum(-1)) & (np.isinf(low) != np.isinf(high))
        )
        mean = np.where(no_mean, np.where(np.isinf(high), INF, -INF), x[..., 0] + shift)
        return mean, np.where(endless, INF, variance)

"""Each family as SciPy has it, so that a fault in one of ours cannot reach the oracles."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special, stats

from soga.distributions.families import Continuous, Discrete, Family
from soga.graph.forms import Array
from soga.testing.weighted import CannotJudgeError

_TAIL_DEPTH = 40.0
"""Endless counts are followed until `exp(-this)` remains."""
_MISSING_MASS = 1e-6
"""Listed outcomes must hold all the probability but this, which allows for rounding."""
_KNOTS = np.linspace(-13, 13, 2**13 + 1)
"""Normal scores at which quantiles are tabulated. A line between them is right to about 1e-6."""
_STEPS = 12
"""A discrete draw steps through this many outcomes before it asks SciPy, which is slower."""

_SCIPY: dict[str, tuple[Any, Callable[..., tuple[Any, ...]] | None]] = {
    "gauss": (stats.norm, None),
    "uniform": (stats.uniform, None),
    "beta": (stats.beta, None),
    "laplace": (stats.laplace, None),
    "lognormal": (stats.lognorm, lambda mu, sigma: (sigma, 0, np.exp(mu))),
    "exponential": (stats.expon, None),
    "gamma": (stats.gamma, None),
    "half_normal": (stats.halfnorm, None),
    "half_cauchy": (stats.halfcauchy, None),
    "student_t": (stats.t, None),
    "cauchy": (stats.cauchy, None),
    "weibull": (stats.weibull_min, None),
    "bernoulli": (stats.bernoulli, None),
    "binomial": (stats.binom, None),
    "poisson": (stats.poisson, None),
    "randint": (stats.randint, lambda last: (0, last + 1)),
    "geometric": (stats.geom, None),
    "negative_binomial": (stats.nbinom, None),
    "negative_binomial by mean": (stats.nbinom, lambda n, mean: (n, n / (n + mean))),
}
"""By name: SciPy's distribution, and its arguments where they are not just our shapes."""


@dataclass(frozen=True)
class Reference:
    """A distribution at location 0 and scale 1. Functions take shapes after their argument."""

    log_density: Callable[..., Any]
    cdf: Any = None
    sf: Any = None
    ppf: Any = None
    isf: Any = None


@lru_cache(maxsize=256)
def reference(family: Family) -> Reference:
    """SciPy's version of a family. One that SciPy does not know keeps its own functions."""
    base, source = getattr(family, "base", None), getattr(family, "scipy", None)
    if base is not None:
        return _truncated(reference(base))
    if isinstance(family, Discrete) and family.whole is not None:
        return _truncated_count(reference(family.whole), len(family.whole.shapes))
    source = source or getattr(family.log_density, "__self__", None)
    if hasattr(source, "isf"):
        return _from_scipy(source, None)
    if source is None and family.name in _SCIPY:
        return _from_scipy(*_SCIPY[family.name])
    if isinstance(family, Discrete) and family.name == "categorical":
        return _categorical(inspect.getclosurevars(family.sample).nonlocals.get("table"))
    if is_improper(family):
        return Reference(lambda x: np.where(x >= family.support[0], 0.0, -np.inf))
    return Reference(
        lambda x, *shapes: family.log_likelihood(x, 1.0, *shapes),
        *(getattr(family, name, None) for name in ("cdf", "sf", "ppf", "isf")),
    )


def is_improper(family: Family) -> bool:
    return getattr(family, "improper", False)


def _from_scipy(source: Any, arguments: Callable[..., tuple[Any, ...]] | None) -> Reference:
    def method(name: str) -> Callable[..., Any]:
        function = getattr(source, name)
        return lambda x, *shapes: function(x, *(arguments(*shapes) if arguments else shapes))

    discrete = isinstance(getattr(source, "dist", source), stats.rv_discrete)
    return Reference(*map(method, ("logpmf" if discrete else "logpdf", "cdf", "sf", "ppf", "isf")))


def _categorical(table: Array | None) -> Reference:
    """Its shapes are the probabilities, or else the number of a row of `table`."""

    def log_probability(k: Any, *shapes: Any) -> Any:
        chances = shapes if table is None else table[np.asarray(shapes[0], int)].T
        return np.log(sum((k == i) * p for i, p in enumerate(chances)) / sum(chances))

    return Reference(log_probability)


def _truncated(whole: Reference) -> Reference:
    """The last two shapes are the window. Differences are taken in the smaller tail."""

    def mass(low: Any, high: Any, *shapes: Any) -> Any:
        before = whole.cdf(low, *shapes)
        from_above = whole.sf(low, *shapes) - whole.sf(high, *shapes)
        return np.where(before > 0.5, from_above, whole.cdf(high, *shapes) - before)

    def log_density(x: Any, *parameters: Any) -> Any:
        *shapes, low, high = parameters
        inside = (x >= low - 1e-12 * np.abs(low)) & (x <= high + 1e-12 * np.abs(high))
        total = mass(low, high, *shapes)
        return np.where(
            inside & (total > 0), whole.log_density(x, *shapes) - np.log(total), -np.inf
        )

    def quantile(below: Any, above: Any, *parameters: Any) -> Any:
        *shapes, low, high = parameters
        total = mass(low, high, *shapes)
        below = whole.cdf(low, *shapes) + below * total
        above = whole.sf(high, *shapes) + above * total
        x = np.where(below < above, whole.ppf(below, *shapes), whole.isf(above, *shapes))
        return np.clip(x, low, high)

    return Reference(
        log_density,
        ppf=lambda q, *parameters: quantile(q, 1 - q, *parameters),
        isf=lambda q, *parameters: quantile(1 - q, q, *parameters),
    )


def _truncated_count(whole: Reference, own: int) -> Reference:
    """After its `own` shapes come the first outcome, and perhaps the last."""
    between = _truncated(whole)

    def log_probability(k: Any, *parameters: Any) -> Any:
        low, high = (*parameters[own:], np.inf)[:2]
        return between.log_density(k, *parameters[:own], low - 0.5, high)

    return Reference(log_probability)


def log_likelihood(family: Family, value: Any, scale: Any, *shapes: Any) -> Any:
    """The log density of `scale` times a draw, and -inf where a parameter is invalid."""
    if not isinstance(family, Continuous | Discrete):
        log = value if family.name == "weight" else family.log_likelihood(value, scale, *shapes)
    else:
        log = reference(family).log_density(value / scale, *shapes) - np.log(scale)
    return np.where(np.isnan(log), -np.inf, log)


def at_scores(family: Family, scores: Array, shapes: list[Any]) -> Array:
    """The quantiles of a continuous family that have these normal scores."""
    if family.name == "gauss" and not shapes:
        return scores
    if any(map(np.ndim, shapes)):
        return _quantiles(family, scores, shapes)
    values, slopes = _tabulated(family, tuple(map(float, shapes)))
    places = np.clip((scores - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0]), 0, len(slopes) - 1)
    knots = places.astype(int)
    return np.asarray(values[knots] + (places - knots) * slopes[knots])


@lru_cache(maxsize=256)
def _tabulated(family: Family, shapes: tuple[float, ...]) -> tuple[Array, Array]:
    values = _quantiles(family, _KNOTS, list(shapes))
    # Some of SciPy's quantile functions give out in the far tails. The last good value stands in.
    good = np.flatnonzero(np.isfinite(values))
    values = np.interp(_KNOTS, _KNOTS[good], values[good]) if len(good) else values
    return values, np.diff(values)


def _quantiles(family: Family, scores: Array, shapes: list[Any]) -> Array:
    known, values = reference(family), np.empty(len(scores))
    tails = special.ndtr(-np.abs(scores))
    for inverse, where in ((known.ppf, scores <= 0), (known.isf, scores > 0)):
        values[where] = inverse(tails[where], *_at(where, shapes))
    return values


def _at(where: Array, shapes: list[Any]) -> list[Any]:
    return [shape[where] if np.ndim(shape) else shape for shape in shapes]


@lru_cache(maxsize=1024)
def outcomes(family: Discrete, *shapes: float) -> tuple[Array, Array]:
    """The possible values of a discrete family, and their probabilities."""
    first, last = family.span(_TAIL_DEPTH, *shapes)
    values = np.arange(first, last + 1.0)
    with np.errstate(all="ignore"):
        chances = np.exp(log_likelihood(family, values, 1.0, *shapes))
    if abs(chances.sum() - 1) > _MISSING_MASS:
        raise CannotJudgeError(
            f"the outcomes of {family.name} from {first:g} to {last:g} have a probability of "
            f"{chances.sum():.9g} in all",
            "Check its density, or bound it.",
        )
    return values[chances > 0], chances[chances > 0]


def at_levels(family: Discrete, levels: Array, shapes: list[Any], wanted: Array) -> Array:
    """The quantiles of a discrete family, at those of the levels that are wanted."""
    if not any(map(np.ndim, shapes)):
        values, chances = outcomes(family, *map(float, shapes))
        return np.asarray(values[np.searchsorted(chances.cumsum()[:-1], levels)])
    first, last = (np.broadcast_to(end, len(levels)) for end in family.span(_TAIL_DEPTH, *shapes))
    known, values, left = reference(family), first + 0.0, levels.copy()
    pending, steps = np.flatnonzero(wanted), 0
    while len(pending) and (steps < _STEPS or known.ppf is None):
        left[pending] -= np.exp(known.log_density(values[pending], *_at(pending, shapes)))
        pending = pending[(left[pending] > 0) & (values[pending] < last[pending])]
        values[pending] += 1
        steps += 1
    if len(pending):
        values[pending] = np.fmin(known.ppf(levels[pending], *_at(pending, shapes)), last[pending])
    return np.asarray(values)

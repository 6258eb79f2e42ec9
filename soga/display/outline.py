"""What there is to draw of one marginal: a curve, and stems."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from soga.graph.forms import Array, Bounds
from soga.mixtures.univariate import Univariate

if TYPE_CHECKING:
    from soga.posterior.marginal import Marginal

_TAIL = 0.002
_VISIBLE = 1e-6
"""A density with less probability than this, beside point masses, gets no room of its own."""
_DECADE = 10
"""A positive value spans decades if its 97.5% point is this many times its median."""


class Outline(NamedTuple):
    x: Array
    density: Array
    points: Array
    masses: Array


def _density_quantiles(own: Univariate, shares: Array) -> Array:
    """The quantiles of all but the point masses."""
    passed = np.append(0.0, np.cumsum(own.masses))
    levels = shares * (1 - passed[-1])
    before = np.searchsorted(own.cdf(own.points) - passed[1:], levels)
    return own.ppf(np.clip(levels + passed[before], 0.0, 1.0))


def _positive_quantiles(own: Univariate, shares: Array) -> Array:
    rest = float(own.cdf(np.zeros(1))[0])
    return np.maximum(own.ppf(rest + (1 - rest) * shares), 1e-300)


def is_positive(marginal: Marginal) -> bool:
    """Whether a single value is above 0, but for a point mass at 0 and a tail too thin to draw."""
    own, zero = marginal._univariates[0], np.zeros(1)
    below, above = (own.cdf(zero) - own.pmf(zero))[0], own.sf(zero)[0]
    return marginal._result.labels is None and bool(below < _TAIL * above)


def spans_decades(marginal: Marginal) -> bool:
    """Whether a linear axis would squeeze most of a single value against 0."""
    if not is_positive(marginal):
        return False
    middle, high = _positive_quantiles(marginal._univariates[0], np.array([0.5, 0.975]))
    return bool(high > _DECADE * middle)


def span(marginal: Marginal, log: bool = False) -> Bounds:
    """An interval with nearly all of the probability. A heavy tail is cut short."""
    own, shares = marginal._univariates[0], np.array([_TAIL, 0.1, 0.9, 1 - _TAIL])
    found = [np.log10(_positive_quantiles(own, shares)) if log else own.ppf(shares)]
    if not log and own.has_density and len(own.points) and own.masses.sum() < 1 - _VISIBLE:
        found.append(_density_quantiles(own, shares))
    ends = []
    for low, lower, upper, high in found:
        reach = 2 * (upper - lower) or np.inf
        ends += [max(low, lower - reach), min(high, upper + reach)]
    low, high = min(ends), max(ends)
    margin = 0.08 * (high - low) or max(abs(low) * 1e-3, 1.0)
    low, high = float(low - margin), float(high + margin)
    return (10 ** max(low, -300), 10 ** min(high, 300)) if log else (low, high)


def outline(marginal: Marginal, ends: Bounds, size: int = 400, log: bool = False) -> Outline:
    """The density and the point masses of a single value, between two ends.

    With `log`, the density is per decade, so that areas on that axis are still probabilities.
    """
    own = marginal._univariates[0]
    shown = (own.points >= ends[0]) & (own.points <= ends[1]) & (own.masses > 0)
    x = density = np.empty(0)
    if own.has_density:
        # A narrow peak could fall between even steps, and a bound is a vertical edge.
        shares = np.concatenate([(np.arange(size // 2) + 0.5) / (size // 2), [1e-5, 1 - 1e-5]])
        edges = [*own.bounds, *np.nextafter(own.bounds, [-np.inf, np.inf])]
        even = np.geomspace(*ends, size) if log else np.linspace(*ends, size)
        x = np.unique(np.concatenate([even, _density_quantiles(own, shares), edges]))
        x = x[(x >= ends[0]) & (x <= ends[1])]
        density = own.pdf(x) * (x * np.log(10) if log else 1)
    return Outline(x, density, own.points[shown], own.masses[shown])

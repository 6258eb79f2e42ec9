"""What there is to draw of one marginal: a curve, and stems."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from soga.graph.forms import Array, Bounds

if TYPE_CHECKING:
    from soga.posterior.marginal import Marginal

_TAIL = 0.002


class Outline(NamedTuple):
    x: Array
    density: Array
    points: Array
    masses: Array


def span(marginal: Marginal) -> Bounds:
    """An interval with nearly all of the probability. A heavy tail is cut short."""
    quantiles = np.array([_TAIL, 0.1, 0.9, 1 - _TAIL])
    low, lower, upper, high = marginal._univariates[0].ppf(quantiles)
    if upper > lower:
        low, high = max(low, lower - 2 * (upper - lower)), min(high, upper + 2 * (upper - lower))
    margin = 0.08 * (high - low) or max(abs(low) * 1e-3, 1.0)
    return float(low - margin), float(high + margin)


def outline(marginal: Marginal, ends: Bounds, size: int = 400) -> Outline:
    """The density and the point masses of a single value, between two ends."""
    own = marginal._univariates[0]
    shown = (own.points >= ends[0]) & (own.points <= ends[1]) & (own.masses > 0)
    x = np.empty(0)
    if own.has_density:
        # A narrow peak could fall between even steps, and a bound is a vertical edge.
        near = own.ppf((np.arange(size // 2) + 0.5) / (size // 2))
        edges = [*own.bounds, *np.nextafter(own.bounds, [-np.inf, np.inf])]
        x = np.unique(np.concatenate([np.linspace(*ends, size), near.ravel(), edges]))
        x = x[(x >= ends[0]) & (x <= ends[1])]
    return Outline(x, own.pdf(x) if len(x) else x, own.points[shown], own.masses[shown])

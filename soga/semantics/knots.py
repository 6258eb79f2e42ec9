"""Where a component is cut into pieces, at an order above 2."""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array, Bounds
from soga.semantics.block import normalised

_REACH = 4.5
"""Knots cover this many standard deviations."""
_GROWTH = 0.35
"""Spacing grows by at most this share of the distance: abrupt changes ripple the density."""
_AT_EDGE = 0.3
_MAX_KNOTS = 400


class Knots:
    """Knots for one form: `spacing` standard deviations apart at its centre."""

    def __init__(self, centre: float, spread: float, limits: Bounds, spacing: float) -> None:
        self.centre, self.spread, self.spacing = centre, spread, spacing
        low = max(centre - _REACH * spread, limits[0])
        high = min(centre + _REACH * spread, limits[1])
        # A density that ends in an edge needs narrower pieces there.
        self._edges = np.array([end for end in (low, high) if end in limits])
        coarse = np.unique(np.linspace(low, high, 9))
        grid = np.interp(np.arange(8 * len(coarse) - 7) / 8, np.arange(len(coarse)), coarse)
        counts = np.cumsum(np.diff(grid) / self.width((grid[1:] + grid[:-1]) / 2))
        size = int(np.clip(np.ceil(counts[-1]), 3, _MAX_KNOTS))
        self.points = np.interp(np.linspace(0, counts[-1], size + 1), np.append(0, counts), grid)

    def width(self, at: Array) -> Array:
        """The spacing of knots near some points."""
        z = np.abs(at - self.centre) / self.spread
        base = self.spacing * (1 + np.minimum(z, 3) ** 2 / 9) + _GROWTH * np.maximum(z - _REACH, 0)
        cones = _AT_EDGE * self.spacing * self.spread + _GROWTH * np.abs(at[:, None] - self._edges)
        return np.asarray(np.minimum(base * self.spread, cones.min(axis=1, initial=np.inf)))


def typical(log_weights: Array, means: Array, deviations: Array) -> tuple[float, float]:
    """The centre and spread of a 1-D mixture, by quantiles, since its tails may be heavy."""
    if len(means) == 1:
        return float(means[0]), float(deviations[0])
    weights = normalised(log_weights)

    def quantile(values: Array, share: float) -> float:
        order = values.argsort()
        return float(values[order[np.searchsorted(np.cumsum(weights[order]), share)]])

    centre = quantile(means, 0.5)
    return centre, quantile(np.hypot(means - centre, deviations), 0.68)

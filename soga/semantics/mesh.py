"""Where `order="auto"` splits components, and how it refines that where the posterior is."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from soga.graph.forms import UNBOUNDED, Array, Bounds
from soga.graph.nodes import Pin
from soga.semantics.block import Block, normalised
from soga.semantics.lattice import Lattice
from soga.semantics.lineage import Lineage

_REACH = 4.5
"""Knots first cover this many standard deviations."""
_GROWTH = 0.35
"""Spacing grows by at most this share of the distance: abrupt changes ripple the density."""
_AT_EDGE = 0.3
_MAX_KNOTS = 400


def spacing_at(level: int) -> float:
    """The width of a piece at the centre of a distribution, in its standard deviations."""
    return float(0.8 * 0.55**level)


class Knots:
    """Knots for one form. Their spacing only ever shrinks, which keeps refinement from cycling."""

    def __init__(self, centre: float, spread: float, limits: Bounds, spacing: float) -> None:
        self.centre, self.spread, self.limits = centre, spread, limits
        self.low = max(centre - _REACH * spread, limits[0])
        self.high = min(centre + _REACH * spread, limits[1])
        self.spacing = spacing
        # A density that ends in an edge needs narrower pieces there.
        self._places = np.array([end for end in (self.low, self.high) if end in limits])
        self._widths = np.full(len(self._places), _AT_EDGE * spacing * spread)
        self.points = np.linspace(self.low, self.high, 9)
        self._place()

    def width(self, at: Array) -> Array:
        """The spacing of knots near some points."""
        z = np.abs(at - self.centre) / self.spread
        base = self.spacing * (1 + np.minimum(z, 3) ** 2 / 9) + _GROWTH * np.maximum(z - _REACH, 0)
        cones = self._widths + _GROWTH * np.abs(at[:, None] - self._places)
        return np.asarray(np.minimum(base * self.spread, cones.min(axis=1, initial=np.inf)))

    def _place(self) -> None:
        coarse = np.unique(np.concatenate([self.points, self._places, [self.low, self.high]]))
        coarse = coarse[(coarse >= self.low) & (coarse <= self.high)]
        grid = np.interp(np.arange(8 * len(coarse) - 7) / 8, np.arange(len(coarse)), coarse)
        counts = np.cumsum(np.diff(grid) / self.width((grid[1:] + grid[:-1]) / 2))
        size = int(np.clip(np.ceil(counts[-1]), 3, _MAX_KNOTS))
        self.points = np.interp(np.linspace(0, counts[-1], size + 1), np.append(0, counts), grid)

    def tighten(self, spacing: float) -> None:
        """Shrink all spacings in proportion."""
        self._widths = self._widths * (spacing / self.spacing)
        self.spacing = spacing
        self._place()

    def refine(self, places: Array, importance: Array) -> bool:
        """Add knots where pieces at `places` matter too much. Whether there was such a piece."""
        points, target = self.points, 0.5 * self.spacing
        position = np.interp(places, points, np.arange(len(points)))
        load = np.bincount(np.rint(position).astype(np.intp), importance, len(points))
        span, limits = self.high - self.low, self.limits
        below = importance[places < self.low].sum() > 0.01 * target and self.low > limits[0]
        above = importance[places > self.high].sum() > 0.01 * target and self.high < limits[1]
        widths = self.width(points)
        can_shrink = widths > 1e-11 * np.abs(points) + 1e-14 * self.spread
        if not (below or above or (can_shrink & (load > 1.4 * target)).any()):
            return False
        heavy = can_shrink & (load > 0.8 * target)
        narrower = widths[heavy] * np.maximum(0.7 * target / load[heavy], 0.2)
        narrower *= np.where(load[heavy] > 0.55, 0.5, 1.0)  # The posterior is narrower still.
        self._places = np.append(self._places, points[heavy])
        self._widths = np.append(self._widths, narrower)
        self.low = max(self.low - below * span / 2, limits[0])
        self.high = min(self.high + above * span / 2, limits[1])
        self._place()
        return True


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


class _Mark(NamedTuple):
    key: Hashable
    ids: Array
    places: Array
    means: Array
    variances: Array


class Mesh:
    """All that one pass hands to the next. A key names a node and what it splits."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.level = 0
        self.follows_variance = True
        """Whether pieces are refined for their share of a variance, as well as of the mass."""
        self.knots: dict[Hashable, Knots] = {}
        self.lattices: dict[Pin, Lattice] = {}
        self.unsettled: list[Hashable] = []
        self._marks: list[_Mark] = []

    def knots_for(
        self, key: Hashable, centre: float, spread: float, limits: Bounds = UNBOUNDED
    ) -> Knots:
        if key not in self.knots:
            self.knots[key] = Knots(centre, spread, limits, spacing_at(self.level))
        return self.knots[key]

    def start(self) -> None:
        self._marks, self.unsettled = [], []

    def mark(
        self,
        key: Hashable,
        block: Block,
        lineage: Lineage,
        counted: Array,
        places: Array,
        values: tuple[Array, Array],
    ) -> Block:
        """Note where some components lie among the knots, and the mean and variance they yield."""
        block, ids = lineage.marked(block)
        self._marks.append(_Mark(key, *(array[counted] for array in (ids, places, *values))))
        return block

    def refine(self, lineage: Lineage) -> None:
        """Move lattices and add knots for the next pass. `unsettled` lists those that changed."""
        if not self._marks and not self.lattices:
            return
        posterior = lineage.posterior()
        self.unsettled += [pin for pin, lattice in self.lattices.items() if not lattice.adapt()]
        for key, ids, places, means, variances in self._marks:
            weights = posterior[ids]
            if (total := weights.sum()) > 0:
                spread = weights * ((means - weights @ means / total) ** 2 + variances)
                share = 0.6 * self.follows_variance * total * spread / max(spread.sum(), 1e-300)
                if self.knots[key].refine(places, np.maximum(weights, share)):
                    self.unsettled.append(key)

    def deepen(self) -> None:
        """Go to the next level of detail."""
        self.level += 1
        for knots in self.knots.values():
            knots.tighten(spacing_at(self.level))
        for lattice in self.lattices.values():
            lattice.deepen()

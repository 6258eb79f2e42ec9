"""One value, from weighted points: a table of its quantiles against their normal scores.

Gaussians cannot follow a density over many decades, or into a singular end. This table can.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from soga.distributions.families import GAUSS
from soga.distributions.unbounding import Unbounding
from soga.graph.forms import INF, Array, Bounds
from soga.mixtures.modes import RIPPLE
from soga.mixtures.outcomes import smoothed_masses
from soga.mixtures.smoothing import smoothed
from soga.mixtures.univariate import Univariate

_EDGE = 0.01
"""In interquartile ranges from a bound, how near a level density is still tabulated."""


def _line(x: Array, xs: Array, ys: Array) -> Array:
    """Linear interpolation that goes straight on at both ends."""
    place = np.clip(np.searchsorted(xs, x) - 1, 0, len(xs) - 2)
    slope = (ys[place + 1] - ys[place]) / (xs[place + 1] - xs[place])
    return np.asarray(ys[place] + (x - xs[place]) * slope)


class Quantiles(Univariate):
    def __init__(
        self,
        values: Array,
        weights: Array,
        bounds: Bounds,
        atoms: Array | bool,
        rough: bool,
        repeats: float = 0.0,
    ) -> None:
        """`atoms` marks the point masses. `rough` points are quasi-random, and not a grid; or
        they are random, and `repeats` of them are worth an independent one."""
        atoms = np.broadcast_to(atoms, values.shape) | (values.min() == values.max())
        super().__init__(values[atoms & (weights > 0)], weights[atoms & (weights > 0)], bounds)
        self._sample = values, weights
        if rough and len(self.points) > 1:
            squares = np.bincount(
                self._rank(values[atoms], -1).clip(0, len(self.points) - 1),
                weights[atoms] ** 2,
                len(self.points),
            )
            self.masses = smoothed_masses(self.points, self.masses, max(repeats, 1.0) * squares)
        order = np.flatnonzero(~atoms & (weights > 0))
        self._mass, self.has_density = weights[order].sum(), bool(len(order))
        if self.has_density:
            order = order[values[order].argsort()]
            with np.errstate(all="ignore"):
                self._tabulate(values[order], weights[order] / self._mass, rough, repeats)

    def _tabulate(self, x: Array, weights: Array, rough: bool, repeats: float) -> None:
        below = np.cumsum(weights)
        low, middle, high = x[np.minimum(np.searchsorted(below, [0.25, 0.5, 0.75]), len(x) - 1)]
        unit = 4 * (high - low) or x[-1] - x[0] or abs(middle) * 1e-12 or 1e-300
        # A bound that is far away only costs digits.
        ends = [
            end if abs(end - middle) < 1e6 * unit else limit
            for end, limit in zip(self.bounds, (-INF, INF), strict=True)
        ]
        self._scale = Unbounding(ends[0], ends[1], middle, unit)
        t = self._scale.forward(x)
        if (finite := np.isfinite(t)).any():  # Points that rounding put on a bound join the next.
            t = np.clip(t, t[finite][0], t[finite][-1])
        starts = np.flatnonzero(np.append(True, t[1:] != t[:-1]))
        if len(starts) > 1 and finite.any():
            bounded = ends[0] > -INF, ends[1] < INF
            t, z = smoothed(t[starts], np.add.reduceat(weights, starts), rough, repeats, bounded)
        else:
            self._scale = Unbounding(-INF, INF, middle, unit)
            t, z = np.array([-0.1, 0.1]), np.array([-1.0, 1.0])
        z = np.maximum.accumulate(z)
        rising = np.append(True, (np.diff(z) > 0) & (np.diff(t) > 0))
        self._places, self._scores = t[rising], z[rising]

    def score(self, x: Array) -> Array:
        """The normal score of a value, within the density."""
        with np.errstate(all="ignore"):
            t = np.clip(self._scale.forward(x), -1e100, 1e100)
            return _line(t, self._places, self._scores)

    def at_score(self, z: Array) -> Array:
        return np.asarray(
            np.clip(self._scale.backward(_line(z, self._scores, self._places)), *self.bounds)
        )

    def _level_ends(self) -> tuple[float, float]:
        """On each side, the value beyond which a density that is level up to its bound is held."""
        ends, farthest = [], _EDGE * np.ptp(self.at_score(np.array([-0.67, 0.67])))
        for bound, side in zip(self.bounds, (1, -1), strict=True):
            reach = min(farthest, abs(float(self.at_score(np.array(-2.5 * side))) - bound))
            near, nearer = self._below(bound + side * reach * np.array([1, 0.01]), side)
            is_level = abs(np.log(near / nearer) / np.log(100) - 1) < 0.15
            ends.append(bound + side * reach if is_level else -side * INF)
        return ends[0], ends[1]

    def logpdf(self, x: Array) -> Array:
        if not self.has_density:
            return np.full(x.shape, -INF)
        (low, high), t, z = self.bounds, self._places, self._scores
        with np.errstate(all="ignore"):
            # On a bound itself, the density is the last one that the table knows.
            inner, known = np.clip(x, *self._level_ends()), self.at_score(np.array([-3.0, 3.0]))
            inner = np.where((inner == low) | (inner == high), np.clip(x, *known), inner)
            # Slopes blend from the middle of one cell to the next, but not far into a gap.
            widths = np.diff(t)
            before = t[:-1] + np.minimum(widths / 2, 2 * np.append(INF, widths[:-1]))
            after = t[1:] - np.minimum(widths / 2, 2 * np.append(widths[1:], INF))
            slopes = np.interp(
                self._scale.forward(inner),
                np.column_stack([before, np.maximum(before, after)]).ravel(),
                np.log(np.diff(z) / widths).repeat(2),
            )
            logs = GAUSS.log_density(self.score(inner)) + slopes + self._scale.log_slope(inner)
        is_outside = (x < low) | (x > high) | np.isinf(x)
        return np.where(is_outside | np.isnan(logs), -INF, logs + np.log(self._mass))

    def _below(self, x: Array, side: int = 1) -> Array:
        if not self.has_density:
            return np.zeros(x.shape)
        scores = np.where(
            x <= self.bounds[0], -INF, np.where(x >= self.bounds[1], INF, self.score(x))
        )
        return np.asarray(self._mass * special.ndtr(side * scores))

    def _quantile(self, q: Array) -> Array:
        reached = self.cdf(self.points)
        passed = np.searchsorted(reached, q * (1 - 1e-12))
        share = (q - np.append(0.0, np.cumsum(self.masses))[passed]) / self._mass
        x = self.at_score(special.ndtri(np.clip(share, 1e-300, 1 - 1e-16)))
        before, point = np.append(-INF, self.points)[passed], np.append(self.points, INF)[passed]
        on_point = q > np.append(reached - self.masses, INF)[passed]
        return np.where(on_point, point, np.clip(x, before, point))

    def moment(self, r: int) -> float:
        return float(self._sample[1] @ self._sample[0] ** r)

    def _peak(self, smooth: bool) -> float:
        places = self.at_score(np.linspace(-2.6, 2.6, 1041))
        best = int((logs := self.logpdf(places)).argmax())
        nearest = 0 if best < len(places) / 2 else len(places) - 1
        best = (
            nearest
            if logs[nearest] > logs[best] - RIPPLE
            and abs(places[nearest] - places[best]) < 0.05 * np.ptp(places)
            else best
        )
        end = self.bounds[best > 0] if best in (0, len(places) - 1) else INF
        return float(end if abs(end - places[best]) < 0.1 * np.ptp(places) else places[best])


def convolved(terms: Sequence[Univariate], shift: float, bounds: Bounds) -> Quantiles:
    """The sum of independent values, at the points of a lattice in their probabilities."""
    count = 2**16 + 1
    steps = [pow(25015, place, count) for place in range(len(terms))]  # Korobov's rule.
    total = np.full(count, shift)
    for step, term in zip(steps, terms, strict=True):
        total += term.ppf((np.arange(count) + 0.5) / count)[np.arange(count) * step % count]
    mixed = all(len(term.points) for term in terms)
    return Quantiles(total, np.full(count, 1 / count), bounds, mixed and repeated(total), True)


def repeated(values: Array) -> Array:
    """Which values occur more than once, as point masses do and draws from a density do not."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(counts[codes] > 1)

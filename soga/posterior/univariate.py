"""A one-dimensional mixture of Gaussians and point masses, perhaps known to lie within bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.graph.forms import INF, Array, Bounds

_SAME_POINT = 1e-12
"""Point masses this close, relative to their size, are one value."""
_CELLS = 2_000_000
_EDGE = 0.15
"""Where a density ends in a step, Gaussian pieces ring. This share of it is drawn straight."""


class _Edge(NamedTuple):
    """A density that runs from `outer`, at a bound, to `inner`, at `width` on this `side` of it."""

    end: float
    side: int
    width: float
    outer: float
    inner: float

    def _share(self, x: Array) -> Array:
        return np.asarray(np.clip(self.side * (x - self.end) / self.width, 0, 1))

    def holds(self, x: Array) -> Array:
        return np.asarray(self._share(x) < 1)

    def density(self, x: Array) -> Array:
        return self.outer + (self.inner - self.outer) * self._share(x)

    def mass(self, x: Array) -> Array:
        """Between the bound and `x`."""
        return (self.outer + self.density(x)) / 2 * self._share(x) * self.width


class Univariate:
    """The tails that an approximation leaks past a bound are folded back inside it."""

    def __init__(self, weights: Array, means: Array, deviations: Array, bounds: Bounds) -> None:
        self.bounds = bounds
        smooth = (deviations > 0) & (weights > 0)
        self.weights, self.means, self.deviations = (
            weights[smooth],
            means[smooth],
            deviations[smooth],
        )
        order = np.flatnonzero(deviations == 0)
        order = order[means[order].argsort()]
        points = np.clip(means[order], *bounds)
        starts = np.flatnonzero(np.diff(points, prepend=-INF) > _slack(points))
        self.points = points[starts]
        self.masses = np.add.reduceat(weights[order], starts) if len(starts) else points
        low, high = bounds
        self._edges: list[_Edge] = []
        if len(self.weights) and (low > -INF or high < INF):
            self._fold()
            found = (
                self._edge(end, side) for end, side in ((low, 1), (high, -1)) if abs(end) < INF
            )
            self._edges = [edge for edge in found if edge is not None]

    def _fold(self) -> None:
        """Add each leaking component's mirror image, and rescale what lies within the bounds."""
        total, parts = self.weights.sum(), [(self.weights, self.means, self.deviations)]
        for end, side in zip(self.bounds, (1, -1), strict=True):
            leaks = side * (self.means - end) < 8 * self.deviations
            parts.append((self.weights[leaks], 2 * end - self.means[leaks], self.deviations[leaks]))
        self.weights, self.means, self.deviations = map(np.concatenate, zip(*parts, strict=True))
        self.weights = self.weights * total / max(self._inside().sum(), 1e-300)

    def _edge(self, end: float, side: int) -> _Edge | None:
        """The straight density that joins up with the rest and has the same mass, if it fits."""
        order = np.argsort(side * self.means)
        order = order[side * (self.means[order] - end) > 0]
        shares = np.cumsum(self.weights[order]) / self.weights.sum()
        if len(order) < 6 or shares[-1] < _EDGE or shares[1] > _EDGE:
            return None
        width = side * (np.interp(_EDGE, shares, self.means[order]) - end)
        places = end + side * width * np.array([0.25, 0.5, 1.0])
        *inner, mass = self._below(places, side)
        height = float(self.pdf(places[-1:])[0])
        edge = _Edge(end, side, width, 2 * mass / width - height, height)
        fits = np.abs(edge.mass(places[:-1]) - inner) < 0.05 * mass
        return edge if fits.all() and edge.outer > height / 2 else None

    def _scores(self, x: Any) -> Array:
        return np.asarray((np.asarray(x)[..., None] - self.means) / self.deviations)

    def _inside(self) -> Array:
        low, high = (special.ndtr(self._scores(end)) for end in self.bounds)
        return np.asarray(self.weights * (high - low))

    def _summed(self, kernel: Callable[[Array], Array], weights: Array, x: Array) -> Array:
        parts = np.array_split(x.ravel(), x.size * len(weights) // _CELLS + 1)
        with np.errstate(over="ignore"):
            return np.concatenate([kernel(self._scores(part)) @ weights for part in parts]).reshape(
                x.shape
            )

    def pdf(self, x: Array) -> Array:
        heights = self.weights / self.deviations / math.sqrt(2 * math.pi)
        density = self._summed(lambda z: np.exp(-0.5 * z * z), heights, x)
        for edge in self._edges:
            density = np.where(edge.holds(x), edge.density(x), density)
        return np.where((x < self.bounds[0]) | (x > self.bounds[1]), 0.0, density)

    def _rank(self, x: Array, side: int) -> Array:
        """How many point masses lie at or below `x`, or with `side=-1`, below it."""
        return np.asarray(
            np.searchsorted(self.points, x + side * _slack(x), "right" if side > 0 else "left")
        )

    def pmf(self, x: Array) -> Array:
        first = self._rank(x, -1)
        return np.where(self._rank(x, 1) > first, np.append(self.masses, 0.0)[first], 0.0)

    def _below(self, x: Array, side: int = 1) -> Array:
        """The mass of the density below `x` or, with `side=-1`, above it."""
        start = special.ndtr(side * self._scores(self.bounds[side < 0]))
        inside = np.clip(x, *self.bounds)
        mass = self._summed(lambda z: special.ndtr(side * z) - start, self.weights, inside)
        for edge in self._edges:
            own = edge.mass(x) if edge.side == side else self._inside().sum() - edge.mass(x)
            mass = np.where(edge.holds(x), own, mass)
        return mass

    def cdf(self, x: Array) -> Array:
        points = np.append(0.0, np.cumsum(self.masses))[self._rank(x, 1)]
        return np.asarray(np.clip(self._below(x) + points, 0.0, 1.0))

    def sf(self, x: Array) -> Array:
        points = np.append(np.cumsum(self.masses[::-1])[::-1], 0.0)[self._rank(x, 1)]
        return np.asarray(np.clip(self._below(x, -1) + points, 0.0, 1.0))

    def ppf(self, q: Array) -> Array:
        """The least `x` with `cdf(x) >= q`."""
        if not len(self.weights):
            places = np.searchsorted(np.cumsum(self.masses), q * (1 - 1e-12))
            return np.asarray(self.points[np.minimum(places, len(self.points) - 1)])
        # Bracket between the components' own quantiles, then bisect.
        scores = special.ndtri(np.clip(q, 1e-300, 1 - 1e-16))[..., None]
        own = np.concatenate(
            [self.means + self.deviations * (scores + s) for s in (-1, 1)], axis=-1
        )
        ends = self.points if len(self.points) else np.array([INF, -INF])
        low = np.maximum(np.minimum(own.min(axis=-1), ends[0]), self.bounds[0])
        high = np.minimum(np.maximum(own.max(axis=-1), ends[-1]), self.bounds[1])
        if self.bounds[0] > -INF:
            low = np.full_like(low, self.bounds[0])
        if self.bounds[1] < INF:
            high = np.full_like(high, self.bounds[1])
        centre, unit = self.means[self.weights.argmax()], self.deviations[self.weights.argmax()]
        low, high = (np.arcsinh((end - centre) / unit) for end in (low, high))
        for _ in range(58):
            middle = (low + high) / 2
            x = centre + unit * np.sinh(middle)
            reached = (
                self.cdf(x) >= q
                if np.all(q <= 0.5)
                else np.where(q > 0.5, self.sf(x) <= 1 - q, self.cdf(x) >= q)
            )
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        x = np.clip(centre + unit * np.sinh(high), *self.bounds)
        if len(self.points):
            nearest = self.points[np.abs(x[..., None] - self.points).argmin(axis=-1)]
            x = np.where(np.abs(x - nearest) <= 1e-9 * unit + 2 * _slack(nearest), nearest, x)
        return np.where(q <= 0, self.bounds[0], np.where(q >= 1, self.bounds[1], x))


def _slack(x: Array) -> Array:
    return np.asarray(np.minimum(_SAME_POINT * np.abs(x), 0.25))


def folded(values: Array, bounds: Bounds) -> Array:
    """Samples, with those beyond a bound mirrored back inside."""
    low, high = bounds
    if low > -INF:
        values = np.where(values < low, 2 * low - values, values)
    if high < INF:
        values = np.where(values > high, 2 * high - values, values)
    return np.clip(values, low, high)

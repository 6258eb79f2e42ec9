"""One value: point masses and a density, perhaps known to lie within bounds."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.graph.forms import INF, Array, Bounds
from soga.mixtures import modes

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


class Univariate(ABC):
    """Point masses at `points`, and a density that has the rest of the probability."""

    has_density: bool

    def __init__(self, points: Array, masses: Array, bounds: Bounds) -> None:
        order = points.argsort()
        points = np.clip(points[order], *bounds)
        starts = np.flatnonzero(np.diff(points, prepend=-INF) > _slack(points))
        self.bounds, self.points = bounds, points[starts]
        self.masses = np.add.reduceat(masses[order], starts) if len(starts) else points

    @abstractmethod
    def logpdf(self, x: Array) -> Array:
        """The log density of all but the point masses."""

    @abstractmethod
    def _below(self, x: Array, side: int = 1) -> Array:
        """The mass of the density below `x` or, with `side=-1`, above it."""

    @abstractmethod
    def _quantile(self, q: Array) -> Array:
        """`ppf`, where there is a density."""

    @abstractmethod
    def moment(self, r: int) -> float:
        """The raw moment."""

    @abstractmethod
    def _peak(self, smooth: bool) -> float:
        """Where the density is highest."""

    def pdf(self, x: Array) -> Array:
        return np.asarray(np.exp(self.logpdf(x)))

    def mode(self, smooth: bool) -> float:
        """The heaviest point mass, or else the peak: with `smooth`, of the density's outline."""
        return float(self.points[self.masses.argmax()]) if len(self.points) else self._peak(smooth)

    def _rank(self, x: Array, side: int) -> Array:
        """How many point masses lie at or below `x`, or with `side=-1`, below it."""
        return np.asarray(
            np.searchsorted(self.points, x + side * _slack(x), "right" if side > 0 else "left")
        )

    def pmf(self, x: Array) -> Array:
        first = self._rank(x, -1)
        return np.where(self._rank(x, 1) > first, np.append(self.masses, 0.0)[first], 0.0)

    def cdf(self, x: Array) -> Array:
        points = np.append(0.0, np.cumsum(self.masses))[self._rank(x, 1)]
        return np.asarray(np.clip(self._below(x) + points, 0.0, 1.0))

    def sf(self, x: Array) -> Array:
        points = np.append(np.cumsum(self.masses[::-1])[::-1], 0.0)[self._rank(x, 1)]
        return np.asarray(np.clip(self._below(x, -1) + points, 0.0, 1.0))

    def ppf(self, q: Array) -> Array:
        """The least `x` with `cdf(x) >= q`."""
        if not self.has_density:
            places = np.searchsorted(np.cumsum(self.masses), q * (1 - 1e-12))
            return np.asarray(self.points[np.minimum(places, len(self.points) - 1)])
        return np.where(q <= 0, self.bounds[0], np.where(q >= 1, self.bounds[1], self._quantile(q)))


class Mixture1D(Univariate):
    """Gaussians. The tails that an approximation leaks past a bound are folded back inside it."""

    def __init__(self, weights: Array, means: Array, deviations: Array, bounds: Bounds) -> None:
        is_point, smooth = (deviations == 0) & (weights > 0), (deviations > 0) & (weights > 0)
        super().__init__(means[is_point], weights[is_point], bounds)
        self._unfolded = weights, means, deviations
        self.weights, self.means, self.deviations = (own[smooth] for own in self._unfolded)
        self.has_density = bool(len(self.weights))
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

    def logpdf(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            logs = np.log(self.pdf(x))
            far = (logs < -600) & (x >= self.bounds[0]) & (x <= self.bounds[1]) & self.has_density
            if far.any():
                heights = np.log(self.weights / self.deviations / math.sqrt(2 * math.pi))
                logs[far] = np.logaddexp.reduce(heights - 0.5 * self._scores(x[far]) ** 2, axis=-1)
        return np.asarray(logs)

    def moment(self, r: int) -> float:
        weights, means, deviations = self._unfolded
        lower, upper = np.zeros_like(means), np.ones_like(means)
        for power in range(r):
            lower, upper = upper, means * upper + power * deviations**2 * lower
        return float(weights @ upper)

    def _peak(self, smooth: bool) -> float:
        weights, means, deviations = (own[self._unfolded[0] > 0] for own in self._unfolded)
        shaped = means[:, None], deviations[:, None, None], np.array([self.bounds])
        return float(modes.mode(np.log(weights), *shaped, smooth)[0])

    def _below(self, x: Array, side: int = 1) -> Array:
        start = special.ndtr(side * self._scores(self.bounds[side < 0]))
        inside = np.clip(x, *self.bounds)
        mass = self._summed(lambda z: special.ndtr(side * z) - start, self.weights, inside)
        for edge in self._edges:
            own = edge.mass(x) if edge.side == side else self._inside().sum() - edge.mass(x)
            mass = np.where(edge.holds(x), own, mass)
        return mass

    def _quantile(self, q: Array) -> Array:
        if self.bounds == (-INF, INF) and not len(self.points):
            if (x := self._by_newton(np.clip(q, 1e-300, 1 - 1e-16))) is not None:
                return x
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
        return np.asarray(x)

    def _by_newton(self, q: Array) -> Array | None:
        """A mixture that is nearly one Gaussian is nearly straight in normal scores."""
        scores, mean = special.ndtri(q), self.weights @ self.means
        unit = math.sqrt(self.weights @ ((self.means - mean) ** 2 + self.deviations**2))
        x, side = mean + unit * scores, np.where(q > 0.5, -1.0, 1.0)
        with np.errstate(all="ignore"):
            for _ in range(8 * (len(self.weights) > 1)):
                own = self._scores(x)
                reached = side * special.ndtri(special.ndtr(side[..., None] * own) @ self.weights)
                slopes = np.exp(0.5 * (reached[..., None] ** 2 - own * own)) / self.deviations
                x = x + (scores - reached) / (slopes @ self.weights)
                if np.all(np.abs(scores - reached) < 1e-9):
                    return np.asarray(x)
        return np.asarray(x) if len(self.weights) == 1 else None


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

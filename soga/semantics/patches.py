"""One ball of lattice points, which moves until it fits one mode of a posterior."""

from __future__ import annotations

import math
from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np

from soga.distributions.families import LOG_SQRT_2PI
from soga.graph.forms import Array
from soga.semantics.block import normalised, norms

_POINTS = (41, 260, 700, 1800, 4500, 9000)
"""The size of the first lattice, by dimension."""
_RADIUS = (6.5, 5.8, 5.4, 5.1, 4.9, 4.8)
"""Its radius, in standard deviations."""
_MAX_POINTS = 60_000
_MAX_SCORE = 36.0
"""Beyond this normal score, a tail probability underflows."""
NEGLIGIBLE = 14.0
"""A mode that is lower than the highest by this much, in logs, does not matter."""


@cache
def ball(dimension: int, size: int) -> Array:
    """About `size` points around 0 with coordinates in `1/2 + integers`."""
    radius = (size * math.gamma(dimension / 2 + 1)) ** (1 / dimension) / math.sqrt(math.pi)
    axis = np.arange(-np.ceil(radius), np.ceil(radius)) + 0.5
    points = np.zeros((1, 0))
    for _ in range(dimension):
        points = np.column_stack([points.repeat(len(axis), axis=0), np.tile(axis, len(points))])
        points = points[norms(points) <= radius]
    return points


@cache
def _neighbours(dimension: int, size: int) -> Array:
    """`(2, d, P)`: the next point up and down each axis, or the point itself at the rim."""
    grid = ball(dimension, size)
    strides = (2 * int(np.abs(grid).max()) + 6) ** np.arange(dimension)[::-1]
    codes = np.floor(grid).astype(np.int64) @ strides
    wanted = codes + np.array([strides, -strides])[:, :, None]
    found = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
    return np.where(codes[found] == wanted, found, np.arange(len(grid)))


class Patch:
    """Points `centre + shape @ u`, for `u` on a grid in a ball. It follows the posterior."""

    def __init__(self, centre: Array, shape: Array, scout: bool = False) -> None:
        """A `scout` has fewer points until it has found its mode."""
        self.centre, self.shape = centre, shape
        self.size, self.radius = _POINTS[len(centre) - 1], _RADIUS[len(centre) - 1]
        self._scout = scout and len(centre) > 2
        self.size //= 4 if self._scout else 1
        self.log_posterior = np.empty(0)
        """The unnormalised log weight of each point, as the last pass found it."""
        self.error = np.inf
        """How far half of the points, or the edge, are from the whole, in standard deviations."""
        self._stalls = 0

    @property
    def grid(self) -> Array:
        return ball(len(self.centre), self.size)

    @property
    def step(self) -> float:
        return float(self.radius / norms(self.grid).max())

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.shape * self.step)[1])

    def points(self) -> tuple[Array, Array]:
        """Normal scores `(P, d)`, and their log weights under the prior."""
        scores = self.centre + self.grid @ self.shape.T * self.step
        return scores, self.log_volume - (0.5 * scores**2 + LOG_SQRT_2PI).sum(axis=1)

    def distances(self, scores: Array) -> Array:
        """How far points lie from the centre, in this patch's standard deviations."""
        return norms((scores - self.centre) @ np.linalg.inv(self.shape).T)

    def slopes(self, values: Array) -> Array:
        """`(P, m, d)`: the change of `values (P, m)` per step along each axis of the grid."""
        near, own = _neighbours(len(self.centre), self.size), np.arange(len(values))
        up, down = np.where(self.log_posterior[near] > -np.inf, near, own)
        change = values[up] - values[down]
        change[np.abs(change) < 1e-13 * np.abs(values)] = 0.0
        steps = np.maximum(1 * (up != own) + (down != own), 1)
        return np.asarray(np.moveaxis(change / steps[..., None], 0, 2))

    def _tops(self) -> tuple[Array, Array]:
        """The points above their neighbours, and how high a mode near each can be."""
        heights = np.maximum(self.log_posterior, -1e300)
        around = heights[_neighbours(len(self.centre), self.size)]
        tops = np.flatnonzero((around <= heights).all(axis=(0, 1)) & (heights > -1e300))
        # Between the points, a mode can rise by an eighth of its second differences.
        bends = np.minimum(2 * heights[tops] - around[:, :, tops].sum(axis=0), 1e100)
        return tops, heights[tops] + bends.sum(axis=0) / 8

    def ceiling(self) -> float:
        """The highest log density that this patch may yet find."""
        return float(self._tops()[1].max(initial=-np.inf) - self.log_volume)

    def peaks(self) -> Array:
        """The scores of the points that may each lie near a mode that matters, highest first."""
        heights, grid, (tops, ceilings) = self.log_posterior, self.grid, self._tops()
        tops = tops[ceilings > heights.max() - NEGLIGIBLE]
        tops = tops[np.argsort(-heights[tops])][:64]
        # A narrow ridge that crosses the axes looks like a row of peaks, diagonally adjacent.
        adjacent = np.abs(grid[tops, None] - grid[tops]).max(axis=2) < 1.5
        tops = tops[~np.tril(adjacent, -1).any(axis=1)]
        return np.asarray(self.centre + grid[tops] @ self.shape.T * self.step)

    def widen(self, radius: float) -> None:
        """Reach further, with as many more points as that takes."""
        growth = (radius / self.radius) ** len(self.centre)
        self.size = int(min(self.size * min(growth, 8), _MAX_POINTS))
        self.radius = radius

    def deepen(self) -> None:
        self.size = min(self.size * (2 if len(self.centre) < 3 else 3), _MAX_POINTS)
        self.radius *= 1.08

    def resolves(self) -> bool:
        """Whether the points are close enough together for the posterior that they found."""
        weights = normalised(self.log_posterior)
        covariance = _moments(self.grid, weights)[1]
        wide = np.linalg.eigvalsh(covariance)[0] > 0.45**2
        return bool(wide and self._halving_error(self.grid, weights, covariance) < 0.25)

    def adapt(self) -> bool:
        """Move towards the posterior. Whether the patch already fitted it."""
        units, log_weights = self.grid * self.step, self.log_posterior
        weights, dimension = normalised(log_weights), units.shape[1]
        mean, covariance = _moments(units, weights)
        deviations = np.sqrt(np.maximum(np.linalg.eigvalsh(covariance), 0))
        rim = norms(units) > self.radius - max(self.step, 0.5)
        at_rim = weights[rim] @ (1 + norms(units[rim] - mean) ** 2 / dimension)
        resolved = deviations[0] > 0.45 * self.step
        self.error = (
            at_rim + self._halving_error(units, weights, covariance) if resolved else np.inf
        )
        if resolved and self._scout:
            self._scout, self.size = False, 4 * self.size
        elif resolved:
            fits = deviations[0] > 0.7 and deviations[-1] < 1.3 and norms(mean) < 0.5
            if fits and at_rim < 0.02:
                if at_rim > 0.003:
                    self.radius *= 1.15
                if self.error < 0.25 or self.size >= _MAX_POINTS:
                    return True
                self.deepen()
            covariance *= 1 + 4 * min(at_rim, 0.5) * (at_rim > 0.02)
            if fits and at_rim >= 0.02:
                self.radius *= 1.25
        else:
            mean, covariance = self._search(units, log_weights)
        self.centre = np.clip(self.centre + self.shape @ mean, -_MAX_SCORE, _MAX_SCORE)
        self.shape = self.shape @ root(covariance)
        return False

    def _halving_error(self, units: Array, weights: Array, covariance: Array) -> float:
        """Half the gap between the moments on the black and the white squares of a chessboard.

        It is laid over each pair of axes. Over more at once, half of the points would be as good
        as all of them, and show nothing.
        """
        white = (units - weights @ units) @ np.linalg.inv(root(covariance)).T
        signs = 1 - 2 * (np.floor(self.grid) % 2)
        worst = 0.0
        for axes in combinations(range(units.shape[1]), min(units.shape[1], 2)):
            signed = weights * signs[:, axes].prod(axis=1)
            second = (white.T * signed) @ white - signed.sum() * np.eye(units.shape[1])
            gaps = abs(signed.sum()), np.abs(signed @ white).max(), np.abs(second).max() / 2
            worst = max(worst, *gaps)
        return float(worst)

    def is_unimodal(self, peaks: Array) -> bool:
        """Whether one Gaussian explains the best points, and these peaks too."""
        units = self.grid * self.step
        best, terms = self._best(units, self.log_posterior)
        own = (peaks - self.centre) @ np.linalg.inv(self.shape).T
        best = np.append(best, norms(units[:, None] - own).argmin(axis=0))
        return _quadratic(units[best], self.log_posterior[best])[1] < 0.03 and len(best) > terms

    def _best(self, units: Array, log_weights: Array) -> tuple[Array, int]:
        """The highest points, and how many are wanted to fit a quadratic."""
        dimension = units.shape[1]
        count = max((dimension + 1) * (dimension + 2) - 1, len(units) // 40)
        best = np.argsort(-log_weights)[:count]
        return best[log_weights[best] > -np.inf], count

    def _search(self, units: Array, log_weights: Array) -> tuple[Array, Array]:
        """A next guess while the posterior falls between the points, from the best of them."""
        dimension = units.shape[1]
        best, count = self._best(units, log_weights)
        ranks = np.log(len(best) + 0.5) - np.log(np.arange(1, len(best) + 1))
        mean, covariance = _moments(units[best], ranks / ranks.sum())
        near, heights = units[best] - mean, log_weights[best] - log_weights[best[0]]
        (slope, values, vectors), unexplained = _quadratic(near, heights)
        if len(best) == count and unexplained < 0.1:
            misfit = unexplained * np.std(heights)
            # A quadratic fits: jump to its Gaussian, widened by what the fit cannot tell.
            move = vectors @ (vectors.T @ slope / values)
            distance = float(norms(move))
            move *= min(1.0, self.radius / max(distance, 1e-300))
            variances = np.maximum((1 + misfit / 4) / values, (self.step / 60) ** 2)
            outside = max(min(distance, self.radius) - norms(near).max(), 0.0)
            return mean + move, (vectors * np.minimum(variances + outside**2 / 16, 4)) @ vectors.T
        if norms(units[best[0]]) > self.radius - 1.5 * self.step:
            return units[best[0]], covariance / 4 + np.outer(mean, mean) / 16
        covariance = covariance / 4 + np.eye(dimension) * (self.step / 8) ** 2
        if np.linalg.det(covariance) > 0.5**dimension or norms(near).max() > 0.6 * self.radius:
            self._stalls += 1  # The best points lie apart, as with several modes.
            if self._stalls % 2 == 0:
                self.deepen()
        return mean, covariance


def _quadratic(points: Array, heights: Array) -> tuple[tuple[Array, Array, Array], float]:
    """A fit's slope at 0, and the eigenvalues and vectors of its precision; and the share of the
    spread of `heights` that it leaves unexplained, which is infinite if it has no maximum."""
    dimension = points.shape[1]
    pairs = np.transpose(list(combinations_with_replacement(range(dimension), 2)))
    terms = np.column_stack(
        [np.ones(len(points)), points, points[:, pairs[0]] * points[:, pairs[1]]]
    )
    fit = np.linalg.lstsq(terms, heights, rcond=None)[0]
    curvature = np.zeros((dimension, dimension))
    curvature[tuple(pairs)] = fit[dimension + 1 :]
    values, vectors = np.linalg.eigh(-curvature - curvature.T)
    unexplained = np.std(terms @ fit - heights) / np.std(heights) if values[0] > 0 else np.inf
    return (fit[1 : dimension + 1], values, vectors), float(unexplained)


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 1e-8))) @ vectors.T)

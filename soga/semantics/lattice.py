"""Splitting a few shared parameters jointly, into point masses on a lattice.

Given those parameters the rest of a model is exact, or nearly, so the weights of the points are
the trapezoid rule for their posterior. In normal scores that is smooth and unbounded, where the
rule converges geometrically: a spacing of one standard deviation is already accurate.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from soga.distributions.families import LOG_SQRT_2PI
from soga.forms import Array
from soga.semantics.block import Block, log_sum, normalised, norms

_POINTS = (41, 260, 700, 1800, 4500, 9000)
"""The size of the first lattice, by dimension."""
_RADIUS = (6.5, 5.8, 5.4, 5.1, 4.9, 4.8)
"""Its radius, in standard deviations."""
_MAX_POINTS = 60_000
_MAX_SCORE = 36.0
"""Beyond this normal score, a tail probability underflows."""
_KERNEL = 0.6
"""The deviation, in lattice steps, that a point is widened to. It leaves a ripple of 0.2%."""


@cache
def ball(dimension: int, size: int) -> Array:
    """About `size` points around 0 with coordinates in `1/2 + integers`."""
    radius = (size / _volume(dimension)) ** (1 / dimension)
    axis = np.arange(-np.ceil(radius), np.ceil(radius)) + 0.5
    points = np.zeros((1, 0))
    for _ in range(dimension):
        points = np.column_stack([points.repeat(len(axis), axis=0), np.tile(axis, len(points))])
        points = points[norms(points) <= radius]
    return points


def _volume(dimension: int) -> float:
    return (
        1.0
        if dimension == 0
        else 2.0
        if dimension == 1
        else (2 * np.pi / dimension * _volume(dimension - 2))
    )


class Lattice:
    """Points `centre + shape @ u`, for `u` on a grid in a ball. It follows the posterior."""

    def __init__(self, dimension: int) -> None:
        self.centre, self.shape = np.zeros(dimension), np.eye(dimension)
        self.size, self.radius = _POINTS[dimension - 1], _RADIUS[dimension - 1]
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

    def points(self) -> tuple[Array, Array]:
        """Normal scores `(P, d)`, and their log weights under the prior."""
        scores = self.centre + self.grid @ self.shape.T * self.step
        log_volume = np.linalg.slogdet(self.shape * self.step)[1]
        return scores, log_volume - (0.5 * scores**2 + LOG_SQRT_2PI).sum(axis=1)

    def deepen(self) -> None:
        self.size = min(self.size * (2 if len(self.centre) < 3 else 3), _MAX_POINTS)
        self.radius *= 1.08

    def adapt(self) -> bool:
        """Move towards the posterior. Whether the lattice already fitted it."""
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
        if resolved:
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
        self.shape = self.shape @ _root(covariance)
        return False

    def _halving_error(self, units: Array, weights: Array, covariance: Array) -> float:
        """Half the gap between the moments on the black and the white points."""
        black = np.floor(self.grid).sum(axis=1) % 2 == 0
        if not 0 < weights[black].sum() < 1:
            return np.inf
        white = units @ np.linalg.inv(_root(covariance)).T
        halves = [
            _moments(white[half], weights[half] / weights[half].sum()) for half in (black, ~black)
        ]
        gaps = [np.abs(first - second).max() for first, second in zip(*halves, strict=True)]
        return float(max(gaps[0] / 2, gaps[1] / 4, abs(2 * weights[black].sum() - 1)))

    def _search(self, units: Array, log_weights: Array) -> tuple[Array, Array]:
        """A next guess while the posterior falls between the points, from the best of them."""
        dimension = units.shape[1]
        pairs = list(combinations_with_replacement(range(dimension), 2))
        count = max(2 * (len(pairs) + dimension + 1) - 1, len(units) // 40)
        best = np.argsort(-log_weights)[:count]
        best = best[log_weights[best] > -np.inf]
        ranks = np.log(len(best) + 0.5) - np.log(np.arange(1, len(best) + 1))
        mean, covariance = _moments(units[best], ranks / ranks.sum())
        near, heights = units[best] - mean, log_weights[best] - log_weights[best[0]]
        terms = np.column_stack(
            [np.ones(len(best)), near, *[near[:, i] * near[:, j] for i, j in pairs]]
        )
        fit = np.linalg.lstsq(terms, heights, rcond=None)[0]
        misfit = np.std(terms @ fit - heights)
        curvature = np.zeros((dimension, dimension))
        curvature[tuple(np.transpose(pairs))] = fit[dimension + 1 :]
        values, vectors = np.linalg.eigh(-curvature - curvature.T)
        if len(best) == count and values[0] > 0 and misfit < 0.1 * np.std(heights):
            # A quadratic fits: jump to its Gaussian, widened by what the fit cannot tell.
            move = vectors @ (vectors.T @ fit[1 : dimension + 1] / values)
            distance = norms(move)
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

    def record(self, labels: Array, log_weights: Array) -> None:
        """Keep the weight of each point, from components that are labelled by point."""
        self.log_posterior = np.full(len(self.grid), -np.inf)
        np.logaddexp.at(self.log_posterior, labels, log_weights - log_sum(log_weights))

    def widened(self, block: Block, labels: Array, columns: list[int]) -> Block:
        """The block with its points widened to Gaussians along `columns`, moments unchanged."""
        share = np.exp(block.log_weights - log_sum(block.log_weights) - self.log_posterior[labels])
        centres = np.zeros((len(self.grid), len(columns)))
        np.add.at(centres, labels, block.means[:, columns] * share[:, None])
        present = self.log_posterior > -np.inf
        slopes = _slopes(self.grid, present, centres)[labels]
        heights = np.where(present, self.log_posterior, 0.0)[:, None]
        score = np.clip(_slopes(self.grid, present, heights)[labels], -4, 4)
        # Widening diffuses the density. Moving each point uphill undoes that, to first order.
        means = block.means.copy()
        means[:, columns] += 0.5 * _KERNEL**2 * (slopes * score).sum(axis=2)
        kernel = np.zeros((*means.shape, self.grid.shape[1]))
        kernel[:, columns] = _KERNEL * slopes
        factors = np.concatenate([block.factors, kernel], axis=2)
        weights = normalised(block.log_weights)
        (old_mean, old), (new_mean, new) = (
            (weights @ m, weights @ ((m - weights @ m) ** 2 + norms(f) ** 2))
            for m, f in ((block.means, block.factors), (means, factors))
        )
        moved = kernel.any(axis=(0, 2))
        stretch = np.where(moved, np.sqrt(old / np.maximum(new, 1e-300)), 1.0)
        means = np.where(moved, old_mean + (means - new_mean) * stretch, block.means)
        return block.replaced(means, factors * stretch[:, None])


def _slopes(grid: Array, present: Array, values: Array) -> Array:
    """`(P, m, d)`: the change of `values (P, m)` per step along each axis of the grid."""
    base = 2 * int(np.abs(grid).max()) + 6
    strides = base ** np.arange(grid.shape[1])[::-1]
    codes, own = np.floor(grid).astype(np.int64) @ strides, np.arange(len(grid))
    slopes = np.empty((*values.shape, len(strides)))
    for axis, stride in enumerate(strides):
        sides = []
        for wanted in (codes + stride, codes - stride):
            found = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
            sides.append(np.where((codes[found] == wanted) & present[found], found, own))
        steps = np.maximum((sides[0] != own) * 1 + (sides[1] != own), 1)
        change = values[sides[0]] - values[sides[1]]
        change[np.abs(change) < 1e-13 * np.abs(values)] = 0.0
        slopes[:, :, axis] = change / steps[:, None]
    return slopes


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 1e-8))) @ vectors.T)

"""A costly log density, interpolated between the few points where it was evaluated."""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array
from soga.inference.importance.quadrature import proposal
from soga.mixtures.clustering import Gaussians

_SETTINGS = (
    (3.0, 0.0, 1e-7),
    (6.0, 0.0, 1e-7),
    (3.0, 1.0, 1e-3),
    (1.5, 1.0, 1e-3),
    (1.5, 0.0, 1e-7),
    (3.0, 1.0, 1e-5),
)
"""What is tried, in order: a length scale in standard deviations, the weight of the functions of
single unknowns, which follow a scale's plateau and cliff, and the variance of noise."""
_GOOD = 0.01
"""A fit that predicts each point that it leaves out this well is not worth improving."""
_CENTRES, _WIDTH = np.linspace(-3, 3, 11)[:, None, None], 0.8
_FLAT = 6.0
"""Of those functions, in standard deviations."""


def _kernel(first: Array, second: Array) -> Array:
    squares = first.T @ second
    squares -= 0.5 * np.einsum("dn,dn->n", first, first)[:, None]
    squares -= 0.5 * np.einsum("dn,dn->n", second, second)
    return np.asarray(np.exp(np.maximum(squares, -60, out=squares), out=squares))


def _inverse(lower: Array) -> Array:
    """Of a triangle, by halves. SciPy's routine wakes a pool of threads that slows NumPy's."""
    if len(lower) <= 48:
        return np.asarray(np.linalg.inv(lower))
    half, inverse = len(lower) // 2, np.zeros_like(lower)
    top, bottom = slice(half), slice(half, None)
    for own in top, bottom:
        inverse[own, own] = _inverse(lower[own, own])
    inverse[bottom, top] = -inverse[bottom, bottom] @ lower[bottom, top] @ inverse[top, top]
    return inverse


class Surrogate:
    """A Gaussian, plus a Gaussian-process fit of what that leaves. Far out, the Gaussian alone."""

    def __init__(self, base: Gaussians, points: Array, logs: Array) -> None:
        """`logs` leaves out the prior, as all densities here do."""
        dimension, self._base = len(points), base
        self._whiten = _inverse(np.linalg.cholesky(base.covariances[0]))
        heights = logs - 0.5 * np.einsum("dn,dn->n", points, points)
        depths = (heights.max() - heights) / (7 + dimension / 2)
        kept = depths < 4
        points, depths = points[:, kept], depths[kept]
        residuals = logs[kept] - proposal.log_ratio(base, points, wide=False)
        weights = proposal.normalised(heights[kept] / 2)
        self._level = weights @ residuals
        white, singles = self._whiten @ (points - base.means[0][:, None]), self._singles(points)
        least, products = np.inf, singles.T @ singles
        self._length, self._solution, self._amounts = 1.0, np.zeros(len(residuals)), None
        for length, weight, noise in _SETTINGS:
            length *= np.sqrt(1 + dimension / 4)
            # Deep in a tail the fit may be loose. It is held to what leaving each point out shows.
            matrix = np.diag((noise + 1e-3 * depths**8) * (2 / length) ** 2)
            matrix += _kernel(white / length, white / length) + weight * products
            try:
                root = _inverse(np.linalg.cholesky(matrix))
            except np.linalg.LinAlgError:
                continue
            solution = root.T @ (root @ (residuals - self._level))
            error = weights @ (solution / np.einsum("ij,ij->j", root, root)) ** 2
            if error < least:
                least, self._length, self._solution = error, length, solution
                self._amounts = weight * singles @ solution if weight else None
            if least < _GOOD**2:
                break
        self._points, self._ceiling = white / self._length, residuals.max() + 0.5

    def _singles(self, points: Array) -> Array:
        deviations = np.sqrt(np.diag(self._base.covariances[0]))
        scores = (points - self._base.means[0][:, None]) / deviations[:, None]
        offsets = np.clip(scores, -_FLAT, _FLAT) - _CENTRES
        bends = np.sqrt(offsets**2 + _WIDTH**2).reshape(-1, points.shape[1])
        return np.vstack([bends, offsets[len(_CENTRES) // 2] ** 2])

    def __call__(self, points: Array) -> Array:
        white = self._whiten @ (points - self._base.means[0][:, None]) / self._length
        step, fit = max(2**17 // len(self._solution), 1), np.empty(points.shape[1])
        for own in (slice(start, start + step) for start in range(0, len(fit), step)):
            fit[own] = self._solution @ _kernel(self._points, white[:, own])
            if self._amounts is not None:
                fit[own] += self._amounts @ self._singles(points[:, own])
        residuals = np.minimum(self._level + fit, self._ceiling)
        return np.asarray(residuals + proposal.log_ratio(self._base, points, wide=False))

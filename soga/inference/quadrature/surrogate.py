"""A costly log density, interpolated between the few points where it was evaluated."""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array
from soga.inference.quadrature import proposal
from soga.mixtures.clustering import Gaussians

_LENGTHS = (1.5, 3.0, 6.0)
"""The length scales that are tried, in standard deviations."""


def _kernel(first: Array, second: Array) -> Array:
    squares = first.T @ second
    squares -= 0.5 * np.einsum("dn,dn->n", first, first)[:, None]
    squares -= 0.5 * np.einsum("dn,dn->n", second, second)
    return np.asarray(np.exp(np.maximum(squares, -60, out=squares), out=squares))


class Surrogate:
    """A Gaussian, plus a Gaussian-process fit of what that leaves. Far out, the Gaussian alone."""

    def __init__(self, base: Gaussians, points: Array, logs: Array) -> None:
        """`logs` leaves out the prior, as all densities here do."""
        from scipy.linalg import lapack  # Slow to import, and cheap models never get here.

        dimension, self._base = len(points), base
        self._whiten = np.linalg.inv(np.linalg.cholesky(base.covariances[0]))
        heights = logs - 0.5 * np.einsum("dn,dn->n", points, points)
        depths = (heights.max() - heights) / (7 + dimension / 2)
        kept = depths < 3
        points, depths = points[:, kept], depths[kept]
        residuals = logs[kept] - proposal.log_ratio(base, points, wide=False)
        weights = proposal.normalised(heights[kept] / 2)
        self._level = weights @ residuals
        white = self._whiten @ (points - base.means[0][:, None])
        # Deep in a tail the fit may be loose. It is held to what leaving each point out shows.
        noise, least = np.diag(1e-7 + 1e-3 * depths**8), np.inf
        for length in np.array(_LENGTHS) * np.sqrt(1 + dimension / 4):
            matrix = _kernel(white / length, white / length) + noise * (2 / length) ** 2
            root = lapack.dtrtri(lapack.dpotrf(matrix, lower=True)[0], lower=True)[0]
            solution = root.T @ (root @ (residuals - self._level))
            error = weights @ (solution / np.einsum("ij,ij->j", root, root)) ** 2
            if error < least or not least < np.inf:
                least, self._length, self._solution = error, length, solution
        self._points, self._ceiling = white / self._length, residuals.max() + 1

    def __call__(self, points: Array) -> Array:
        white = self._whiten @ (points - self._base.means[0][:, None]) / self._length
        step = max(2**17 // len(self._solution), 1)
        fit = [
            self._solution @ _kernel(self._points, white[:, i : i + step])
            for i in range(0, white.shape[1], step)
        ]
        residuals = np.minimum(self._level + np.concatenate(fit), self._ceiling)
        return np.asarray(residuals + proposal.log_ratio(self._base, points, wide=False))

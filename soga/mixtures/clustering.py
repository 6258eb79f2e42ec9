"""Fitting a few Gaussians to many weighted points. Points are columns: `(d, N)`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soga.decompositions import principal_axes
from soga.graph.forms import Array

_CACHED = 2**15


class Gaussians(NamedTuple):
    weights: Array
    means: Array
    """`(K, d)`."""
    covariances: Array

    def distances(self, points: Array) -> tuple[Array, Array]:
        """Squared Mahalanobis distances `(K, N)`, and each weight over its volume, in logs."""
        roots, (count, dimension) = np.linalg.cholesky(self.covariances), self.means.shape
        inverses, centre = np.linalg.inv(roots), self.means[self.weights.argmax()]
        # All components whiten by one product, in pieces that stay in the cache.
        shifts = inverses @ (centre - self.means)[:, :, None]
        maps = np.concatenate([inverses, shifts], axis=2).reshape(-1, dimension + 1)
        offsets = np.ones((dimension + 1, points.shape[1]))
        np.subtract(points, centre[:, None], out=offsets[:-1])
        squares, step = np.empty((count, points.shape[1])), max(_CACHED // (len(maps) + 1), 128)
        for start in range(0, points.shape[1], step):
            white = maps @ offsets[:, start : start + step]
            white = white.reshape(count, dimension, white.shape[1])
            np.einsum("kdn,kdn->kn", white, white, out=squares[:, start : start + step])
        return squares, np.log(self.weights) - np.log(np.einsum("kii->ki", roots)).sum(axis=1)

    def shares(self, points: Array) -> Array:
        """`(K, N)`: how much of each point belongs to each component."""
        squares, heights = self.distances(points)
        logs = heights[:, None] - 0.5 * squares
        shares = np.exp(np.maximum(logs - logs.max(axis=0), -60))
        return np.asarray(shares / shares.sum(axis=0))


def matched(points: Array, weights: Array) -> Gaussians:
    """A component for each row of `weights (K, N)`, with the moments of the points under it."""
    totals = weights.sum(axis=1)
    means = weights @ points.T / totals[:, None]
    offsets = points - means[:, :, None]
    covariances = (offsets * weights[:, None]) @ offsets.swapaxes(1, 2) / totals[:, None, None]
    return Gaussians(totals / totals.sum(), means, covariances)


def halved(points: Array, weights: Array, labels: Array, count: int, least: float) -> Array:
    """Labels with the heaviest clusters cut across their longest axis, until there are `count`.

    A cluster with fewer than twice `least` effective points stays whole.
    """
    labels, total = labels.copy(), int(labels.max()) + 1
    masses = np.bincount(labels, weights, max(count, total))
    while total < count and masses.max() > 0:
        members = np.flatnonzero(labels == (label := int(masses.argmax())))
        own, offsets, masses[label] = weights[members], points[:, members], 0.0
        if own.sum() ** 2 < 2 * least * (own @ own):
            continue
        offsets = offsets - offsets @ own[:, None] / own.sum()
        if len(offsets) > 64:
            axis = offsets[(offsets**2 @ own).argmax()]
        else:
            axis = principal_axes((offsets * own) @ offsets.T)[:, 0] @ offsets
        upper = axis > 0
        if own[upper].any() and own[~upper].any():
            labels[members[upper]] = total
            masses[label], masses[total] = own[~upper].sum(), own[upper].sum()
            total += 1
    return labels

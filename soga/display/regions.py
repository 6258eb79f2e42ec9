"""The joint density of two results on a grid, and the heights that enclose shares of it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, signal

from soga.graph.forms import Array

SHARES = np.array([0.95, 0.8, 0.5])
CELLS = 160

_BANDWIDTHS = 0.5 * 0.75 ** np.arange(11)
"""In standard deviations."""

_SMOOTHER = 0.02
"""A wider kernel is taken if it costs less than this, in mean log density of held-out draws."""

_ISLAND = 0.01
"""An island or a hole with less than this share of the probability is taken for noise."""


def of_mixture(axes: Array, weights: Array, means: Array, factors: Array) -> Array:
    """With a little blur, so that a component that is only a line can be seen."""
    blur = np.diag((np.ptp(axes, axis=1) / CELLS) ** 2)
    covariances, density = factors @ factors.swapaxes(1, 2) + blur, np.zeros((CELLS, CELLS))
    heights = weights / np.sqrt(np.linalg.det(covariances))
    for height, mean, precision in zip(heights, means, np.linalg.inv(covariances), strict=True):
        density += height * _bell(axes[0] - mean[0], axes[1] - mean[1], precision)
    return density


def _bell(x: Array, y: Array, precision: Array) -> Array:
    ((a, b), (_, c)), y = precision, y[:, None]
    return np.asarray(np.exp(-0.5 * (a * x * x + 2 * b * x * y + c * y * y)))


def of_draws(axes: Array, draws: Array, is_possible: Array) -> tuple[Array, Array]:
    """A kernel estimate, as wide as cross-validation allows, and corrected beside bounds. And its
    levels, which are set by the draws that they enclose."""
    cells = np.rint((draws - axes[:, 0]) / (axes[:, 1] - axes[:, 0]))
    kept = ((cells >= 0) & (cells < CELLS)).all(axis=1)
    # Draws of one stored point stay in one half, or they would vouch for each other.
    halves = np.random.default_rng(0).integers(0, 2, len(draws))
    halves, cells = halves[np.unique(draws[:, 0], return_inverse=True)[1]][kept], cells[kept]
    counts = np.zeros((2, CELLS, CELLS))
    np.add.at(counts, (halves, *cells.astype(int).T[::-1]), 1.0)
    offsets, covariance = np.arange(-CELLS // 2, CELLS // 2 + 1.0), np.cov(cells.T)

    def smoothed(own: Array, bandwidth: float) -> Array:
        kernel = _bell(offsets, offsets, np.linalg.inv(bandwidth**2 * covariance + np.eye(2)))
        sums, room = (signal.fftconvolve(a, kernel, "same") for a in (own, is_possible + 0.0))
        density = is_possible * sums.clip(0) / room.clip(1e-9)
        return np.asarray(density / density.sum())

    held_out = counts[1] / counts[1].sum()
    scores = np.array(
        [(held_out * np.log(smoothed(counts[0], h) + 1e-7)).sum() for h in _BANDWIDTHS]
    )
    density = smoothed(
        counts.sum(axis=0), _BANDWIDTHS[np.argmax(scores > scores.max() - _SMOOTHER)]
    )
    levels = levels_of(density, counts.sum(axis=0))
    return _without_islands(density, levels), levels


def levels_of(density: Array, masses: Array) -> Array:
    """The heights above which lie `SHARES` of the masses."""
    order = np.argsort(-density, axis=None)
    places = np.searchsorted(np.cumsum(masses.ravel()[order]), SHARES * masses.sum())
    return np.asarray(density.ravel()[order[places]])


def _without_islands(density: Array, levels: Array) -> Array:
    """Lowered where it barely rises over a level, and raised where it barely dips under one."""
    density = density.copy()
    for level in levels:
        for side, factor in ((density > level, 0.999), (density <= level, 1.001)):
            pieces = ndimage.label(side)[0]
            masses = np.bincount(pieces.ravel(), np.maximum(density, level).ravel())
            density[side & (masses < _ISLAND * density.sum())[pieces]] = factor * level
    return density

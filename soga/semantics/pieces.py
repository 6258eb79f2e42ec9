"""Cutting Gaussians into smooth, narrow pieces, with a partition of unity.

The partition is the cubic B-splines over the knots' index. Each piece is later replaced by the
Gaussian with its moments. Plain slices would leave a ripple of 39% in the density; these leave
under 1%.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.semantics.truncation import restricted_nodes, weighted_moments

_NEGLIGIBLE = np.log(1e-9)
"""A piece is dropped if it is this small both in its component and among pieces at its place."""


class Pieces(NamedTuple):
    """`M` pieces of `C` standard normals."""

    parents: Array
    log_shares: Array
    nodes: Array
    """`(C, J)`: the points at which each parent is integrated."""
    window: Array
    """`(M, Q)`: the nodes of each piece, as indices into the flattened `nodes`."""
    weights: Array

    def moments(self, values: Array) -> tuple[Array, Array, Array]:
        """Each piece's mean, deviations and variance of `values`, given at `nodes`."""
        return weighted_moments(values.ravel()[self.window], self.weights)


def cut(knots: Array, low: Array, high: Array, log_weights: Array) -> Pieces:
    """Cut standard normals, restricted to `(low, high)`, at standardised `knots (C, K)`."""
    count = len(knots)
    edges = np.column_stack([2 * knots[:, 0] - knots[:, 1], knots, 2 * knots[:, -1] - knots[:, -2]])
    starts, widths = edges[:, :-1], np.diff(edges, axis=1)
    reach = np.column_stack([np.full(count, -np.inf), knots, np.full(count, np.inf)])
    reach = np.minimum(np.maximum(reach, low[:, None]), high[:, None])
    order, drop = (12, 24.0) if count <= 4 else (5, 10.0)
    origin, offsets, density = restricted_nodes(reach[:, :-1], reach[:, 1:], order, drop)
    nodes = origin[..., None] + offsets
    f = np.clip((nodes - starts[..., None]) / widths[..., None], 0.0, 1.0)
    g = 1 - f
    cubes = f * f * f, g * g * g
    basis = (cubes[1], 3 * cubes[0] - 6 * f * f + 4, 3 * cubes[1] - 6 * g * g + 4, cubes[0])

    # Piece `p` takes basis function `j` from interval `p - j`.
    intervals = origin.shape[1]
    parts = np.zeros((count, intervals + 3, 4, order))
    heights = np.full((count, intervals + 3, 4), -np.inf)
    height = np.where(density[..., 0] > 0, -0.5 * origin**2, -np.inf)
    for j, function in enumerate(basis):
        parts[:, j : j + intervals, j] = density * function
        heights[:, j : j + intervals, j] = height
    top = np.maximum(heights.max(axis=2), -1e300)
    scales = np.exp(heights - top[..., None])
    masses = np.einsum("cpjq,cpj->cp", parts, scales)
    log_shares = np.log(masses) + top
    log_shares -= log_shares.max(axis=1, keepdims=True)
    absolute = log_shares + log_weights[:, None]
    kept = (log_shares > _NEGLIGIBLE) | (absolute >= absolute.max(axis=0) - 2)
    kept &= log_shares > -700
    log_shares -= np.log((np.exp(log_shares) * kept).sum(axis=1, keepdims=True))
    parents, places = np.nonzero(kept)
    weights = parts[kept] * (scales[kept] / masses[kept][:, None])[..., None]
    interval = (
        np.clip(places[:, None] - np.arange(4), 0, intervals - 1) + parents[:, None] * intervals
    )
    window = interval[..., None] * order + np.arange(order)
    flat = (len(parents), 4 * order)
    return Pieces(
        parents,
        log_shares[kept],
        nodes.reshape(count, -1),
        window.reshape(flat),
        weights.reshape(flat),
    )


def calibrated(
    parents: Array, shares: Array, means: Array, variances: Array, mean: Array, deviation: Array
) -> tuple[Array, Array]:
    """Piece means and deviations, nudged so that each parent has exactly the given moments."""
    offsets = means - np.bincount(parents, shares * means)[parents]
    variance = np.bincount(parents, shares * (offsets**2 + variances))
    stretch = (deviation / np.sqrt(np.maximum(variance, 1e-300)))[parents]
    return mean[parents] + offsets * stretch, np.sqrt(variances) * stretch

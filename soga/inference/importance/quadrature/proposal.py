"""The Gaussian mixture that the nodes are mapped through, and fitting it to weighted nodes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from soga.graph.forms import Array
from soga.mixtures import clustering
from soga.mixtures.clustering import Gaussians

_WIDE_SHARE = 0.25
"""Each component has a wider twin with this share of it, which keeps the weights bounded."""
_CACHED = 2**15
_MAX_FITTED = 2048
"""A fit looks at this many nodes at most."""


def standard(dimension: int) -> Gaussians:
    return Gaussians(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])


def mixed(parts: Sequence[tuple[float, Gaussians | None]]) -> Gaussians:
    """Mixtures together, each with a share."""
    own = [(part.weights * share, *part[1:]) for share, part in parts if part is not None and share]
    weights, means, covariances = map(np.concatenate, zip(*own, strict=True))
    return Gaussians(weights / weights.sum(), means, covariances)


def padded(mixture: Gaussians, dimension: int) -> Gaussians:
    """With more dimensions, which are standard normal."""
    count, own = mixture.means.shape
    means, covariances = np.zeros((count, dimension)), np.tile(np.eye(dimension), (count, 1, 1))
    means[:, :own], covariances[:, :own, :own] = mixture.means, mixture.covariances
    return Gaussians(mixture.weights, means, covariances)


def whole(mixture: Gaussians) -> Gaussians:
    """One Gaussian with the moments of a mixture."""
    between = clustering.matched(mixture.means.T, mixture.weights[None])
    within = np.einsum("k,kij->ij", mixture.weights, mixture.covariances)
    return between._replace(covariances=between.covariances + within)


def log_ratio(mixture: Gaussians, points: Array, wide: bool = True) -> Array:
    """The log density of a mixture, with its twins, over that of the standard normal."""
    dimension, step = len(points), max(_CACHED // len(mixture.weights), 512)
    if points.shape[1] > step:
        parts = [points[:, start : start + step] for start in range(0, points.shape[1], step)]
        return np.concatenate([log_ratio(mixture, part, wide) for part in parts])
    squares, heights = mixture.distances(points)
    width = _width(dimension)
    shapes = [(1 - _WIDE_SHARE, 1.0), (_WIDE_SHARE, width)] if wide else [(1.0, 1.0)]
    logs = np.empty((len(shapes), *squares.shape))
    for own, (share, scale) in zip(logs, shapes, strict=True):
        np.multiply(squares, -0.5 / scale**2, out=own)
        own += (heights + np.log(share) - dimension * np.log(scale))[:, None]
    logs = logs.reshape(-1, points.shape[1])
    top = logs.max(axis=0)
    logs -= top
    total = top + np.log(np.exp(np.maximum(logs, -60, out=logs), out=logs).sum(axis=0))
    return np.asarray(total + 0.5 * np.einsum("dn,dn->n", points, points))


def _width(dimension: int) -> float:
    return float(1 + 1.5 / np.sqrt(dimension))


def mapped(mixture: Gaussians, normals: Array) -> tuple[Array, Array]:
    """Points and their log weights under the prior. The first row of `normals` picks components.

    Dimensions past the mixture's own stay standard normal.
    """
    count, dimension = mixture.means.shape
    points = normals[1:].copy()
    if not dimension:
        return points, np.zeros(points.shape[1])
    shares = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], mixture.weights).ravel()
    twin, chosen = np.divmod(
        np.searchsorted(special.ndtri(np.cumsum(shares[:-1])), normals[0]), count
    )
    own = points[:dimension] * np.where(twin, _width(dimension), 1.0)
    # Sorted by component, each one's points are a slice.
    order = chosen.astype(np.int16).argsort(kind="stable")
    own, ends = own.take(order, axis=1), np.bincount(chosen, minlength=count).cumsum().tolist()
    roots = np.linalg.cholesky(mixture.covariances)
    for mean, root, start, end in zip(mixture.means, roots, [0, *ends], ends, strict=False):
        own[:, start:end] = mean[:, None] + root @ own[:, start:end]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    points[:dimension] = own.take(places, axis=1)
    return points, -log_ratio(mixture, points[:dimension])


def along_line(mixture: Gaussians, count: int) -> tuple[Array, Array]:
    """In one dimension: points at even quantiles, in an order that spreads any first few."""
    shares = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], mixture.weights).ravel()
    scales = np.outer([1, _width(1)], np.sqrt(mixture.covariances.ravel())).reshape(-1, 1)
    means = np.tile(mixture.means, (2, 1))
    places = np.arange(count).reshape([2] * (count.bit_length() - 1)).T.ravel()
    levels = (places + 0.5) / count
    knots = np.sort((means + scales * np.linspace(-5, 5, 2048 // len(shares) + 20)).ravel())
    x = np.interp(levels, shares @ special.ndtr((knots - means) / scales), knots)
    for _ in range(2):
        scores = (x - means) / scales
        slopes = shares @ (np.exp(-0.5 * scores**2) / scales) / np.sqrt(2 * np.pi)
        steps = (levels - shares @ special.ndtr(scores)) / (slopes + 1e-300)
        x += np.where(np.abs(steps) < 0.1 * scales.max(), steps, 0.0)
    return x[None], -log_ratio(mixture, x[None])


def normalised(log_weights: Array) -> Array:
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -700)) * (log_weights > -np.inf)
    return np.asarray(weights / weights.sum())


def effective(weights: Array) -> float:
    """The effective number of nodes, for weights that sum to 1."""
    return float(1 / (weights @ weights))


def tempered(log_weights: Array, least: float) -> Array:
    """Weights to the highest power, up to 1, that leaves this many effective nodes."""
    weights = normalised(log_weights)
    if effective(weights) >= least:
        return weights
    low, high = -80.0, 0.0
    for _ in range(9):
        middle = (low + high) / 2
        low, high = (
            (middle, high)
            if effective(normalised(log_weights * np.exp(middle))) >= least
            else (low, middle)
        )
    return normalised(log_weights * np.exp(low))


def fitted(points: Array, weights: Array, start: Gaussians, count: int) -> Gaussians:
    """About `count` components by expectation maximisation, from the clusters of `start`."""
    dimension, size = len(points), effective(weights)
    if len(weights) > _MAX_FITTED:  # Systematic resampling, which keeps heavy nodes heavy.
        ticks = np.floor(np.cumsum(weights) * _MAX_FITTED + 0.5)
        counts = np.diff(ticks, prepend=0.0)
        points, weights = points[:, counts > 0], counts[counts > 0] / counts.sum()
    else:
        kept = weights > 1e-8
        points, weights = points[:, kept], weights[kept] / weights[kept].sum()
    shares = start.shares(points) if len(start.weights) > 1 else np.ones((1, len(weights)))
    old = start.covariances
    if count > len(start.weights) and size > 8 * (dimension + 1):
        labels, origins = shares.argmax(axis=0), shares.argmax(axis=0)
        scale = np.sqrt(np.diag(clustering.matched(points, weights[None]).covariances[0]))
        labels = clustering.halved(
            points / (scale[:, None] + 1e-300), weights, labels, count, 4.0 * (dimension + 1)
        )
        used, first = np.unique(labels, return_index=True)
        shares, old = np.equal.outer(used, labels) + 0.0, old[origins[first]]
    for turn in range(4 if len(shares) > 1 else 1):
        own = shares * weights
        alive = own.sum(axis=1) > 1e-4
        own, old = own[alive], old[alive]
        fit = clustering.matched(points, own)
        # Few nodes tell little of a covariance, and less of its shape than of its size.
        sizes = own.sum(axis=1) ** 2 / np.einsum("kn,kn->k", own, own)
        ratios = np.einsum("kii->k", np.linalg.solve(old, fit.covariances)) / dimension
        ratios = (ratios + 4 / sizes**2) / (1 + 4 / sizes**2)
        doubt = np.minimum((dimension + 1) / sizes, 1.0)[:, None, None] ** 2 * 0.99 + 1e-6
        covariances = (1 - doubt) * fit.covariances + doubt * ratios[:, None, None] * old
        fit = fit._replace(covariances=definite(covariances, fit.means))
        if turn < 3 and len(shares) > 1:
            shares = fit.shares(points)
    return fit._replace(covariances=fit.covariances * (1.15 if len(fit.weights) == 1 else 1.25))


def definite(covariances: Array, means: Array) -> Array:
    """With what rounding needs to find a root, and to tell points apart."""
    floor = 1e-13 * np.einsum("kii->ki", covariances) + (1e-14 * means) ** 2 + 1e-200
    return np.asarray(covariances + floor[:, :, None] * np.eye(means.shape[1]))

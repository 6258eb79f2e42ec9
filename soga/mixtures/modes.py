"""The mode of a mixture. Point masses beat densities here too."""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array
from soga.semantics.block import normalised, norms
from soga.semantics.merging import group_labels

_STARTS = 8
_MAX_STEPS = 300
_RANK_TOLERANCE = 1e-13
_SMOOTHING = 0.03
"""Splitting leaves ripples that would trap the search. A kernel with this share of the local
covariance flattens them, and moves a mode by about a fiftieth of a standard deviation."""


RIPPLE, _NEAR = 0.01, 0.2
"""Folding flattens a density at its bound. A peak that is only so far above it in its log, and so
near in standard deviations, is a ripple, and the mode is the bound."""


def mode(log_weights: Array, means: Array, factors: Array, bounds: Array, smooth: bool) -> Array:
    """The joint mode of `means (C, n) + factors @ normals`, within `bounds (n, 2)`."""
    if len(means) == 1:
        return np.asarray(np.clip(means[0], *bounds.T))
    deviations = norms(factors)
    is_point = deviations == 0
    most = is_point.sum(axis=1) == is_point.sum(axis=1).max()
    log_weights, means, factors = log_weights[most], means[most], factors[most]
    groups = group_labels(np.where(is_point[most], means, np.inf))
    totals = np.bincount(groups, normalised(log_weights))
    if is_point[most].all():
        return np.asarray(means[np.argmax(groups == totals.argmax())])
    found: list[tuple[tuple[int, float], Array]] = []
    for group in np.argsort(-totals)[:32]:
        own = np.flatnonzero(groups == group)
        free = ~is_point[most][own[0]]
        height, point = _peak(
            log_weights[own], means[own][:, free], factors[own][:, free], bounds[free], smooth
        )
        whole = means[own[0]].copy()
        whole[free] = point
        found.append((height, whole))
    return max(found, key=lambda pair: pair[0])[1]


def _peak(
    log_weights: Array, means: Array, factors: Array, bounds: Array, smooth: bool
) -> tuple[tuple[int, float], Array]:
    """The height and the place of the highest point of a density."""
    kept = np.argsort(-log_weights)[: max(2 * 10**7 // means.shape[1] ** 3, 8)]
    kept = kept[log_weights[kept] > log_weights[kept[0]] - 30]
    log_weights, means, factors = log_weights[kept], means[kept], factors[kept]
    weights = normalised(log_weights)
    covariances = factors @ factors.swapaxes(1, 2)
    centre = weights @ means
    # Whiten by the bulk of the mixture: heavy tails must not set the scale.
    reach = np.abs(means - centre) + norms(factors)
    scale = np.exp(weights @ np.log(reach))
    bulk = weights / (1 + ((reach / scale) ** 2).mean(axis=1) / 9) ** 2
    bulk /= bulk.sum()
    offsets = (means - bulk @ means) / scale
    total = (offsets.T * bulk) @ offsets + np.tensordot(bulk, covariances, 1) / np.outer(
        scale, scale
    )
    values, vectors = np.linalg.eigh(total)
    used = values > _RANK_TOLERANCE * values[-1]
    whiten = (vectors[:, used] / np.sqrt(values[used])).T / scale
    restore = (vectors[:, used] * np.sqrt(values[used])) * scale[:, None]
    points, covariances = (means - centre) @ whiten.T, whiten @ covariances @ whiten.T
    size = points.shape[1]
    if smooth:
        own = float(weights @ np.linalg.eigvalsh(covariances)[:, 0]) if size == 1 else np.inf
        covariances = covariances + np.eye(size) * min(_SMOOTHING, 2 * own)
    covariances = covariances + np.eye(size) * 1e-12
    # Mass that leaks past a bound is folded back, so that a mode can lie on the bound.
    for variable, side in zip(*np.nonzero(np.isfinite(bounds)), strict=True):
        normal = restore[variable] / np.linalg.norm(restore[variable])
        offset = (bounds[variable, side] - centre[variable]) / np.linalg.norm(restore[variable])
        gaps = points @ normal - offset
        leaks = np.abs(gaps) < 4 * np.sqrt(covariances @ normal @ normal)
        if len(points) < 50_000 and np.exp(log_weights[leaks] - log_weights.max()).sum() > 1e-4:
            mirror = np.eye(size) - 2 * np.outer(normal, normal)
            points = np.vstack([points, points[leaks] - 2 * gaps[leaks, None] * normal])
            covariances = np.vstack([covariances, mirror @ covariances[leaks] @ mirror])
            log_weights = np.append(log_weights, log_weights[leaks])
    precisions = np.linalg.inv(covariances)
    heights = log_weights - 0.5 * np.linalg.slogdet(covariances)[1]
    pulls = (precisions @ points[:, :, None])[..., 0]

    def log_terms(at: Array) -> Array:
        gaps = at[:, None, :] - points
        return np.asarray(
            heights - 0.5 * np.einsum("scn,cnm,scm->sc", gaps, precisions, gaps, optimize=size > 4)
        )

    starts = points[
        np.unique(np.concatenate([np.argsort(-heights)[:24], np.argsort(-log_weights)[:24]]))
    ]
    at = starts[np.argsort(-np.logaddexp.reduce(log_terms(starts), axis=1))[:_STARTS]]
    for _ in range(_MAX_STEPS):  # Mean shift: each step is uphill.
        shares = normalised(log_terms(at))
        new = np.linalg.solve(np.tensordot(shares, precisions, 1), (shares @ pulls)[..., None])[
            ..., 0
        ]
        at, moved = new, np.abs(new - at).max()
        if moved < (1e-5 if smooth else 1e-10):
            break
    log_density = np.logaddexp.reduce(log_terms(at), axis=1)
    log_volume = np.log(scale).sum() + 0.5 * np.log(2 * np.pi * values[used]).sum()
    place = np.clip(centre + restore @ at[log_density.argmax()], *bounds.T)
    for end in bounds[0][np.isfinite(bounds[0])] if smooth and len(bounds) == 1 else ():
        height = np.logaddexp.reduce(log_terms((end - centre)[None] @ whiten.T)[0])
        if abs(whiten @ (end - place))[0] < _NEAR and height > log_density.max() - RIPPLE:
            place = np.array([end])
    return (-size, float(log_density.max() - log_volume)), place

"""Matching moments for a run of observations jointly, by expectation propagation.

Each observation is a likelihood of one affine form `offset + loading . u` of standard normals
`u`. It is replaced by a Gaussian factor `exp(-precision t^2 / 2 + pull t)` in `t = loading . u`,
chosen so that, with all other factors in place, it gives the moments that the true one gives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soga.forms import Array
from soga.semantics.block import normalised, norms

Tilt = Callable[[Array, Array, Array, Array], Array]
"""`tilt(mean, deviation, component, row)` for flat arrays gives the `(5, M)` of `tilting.tilt`."""

_CONVERGED = 2e-3
"""Sweeps stop when no form's mean or deviation moves by more, in standard deviations."""
_MAX_SWEEPS = 80
_MAX_PAIRS = 300
"""The error is estimated from this many observations: the most skewed."""


class Fit(NamedTuple):
    log_evidence: Array
    mean: Array
    """`(C, k)`: the posterior of `u` is `mean + root @ normals`."""
    root: Array
    error: float
    """In standard deviations, averaged over the components by their posterior weight."""
    skewness: float
    """Of the heaviest component, along its most skewed direction."""


def _posterior(loadings: Array, precision: Array, pull: Array) -> tuple[Array, Array, Array]:
    """Mean, root of the covariance, and log integral of the prior times the Gaussian factors."""
    matrix = (loadings * precision[:, :, None]).swapaxes(1, 2) @ loadings + np.eye(
        loadings.shape[2]
    )
    lower = np.linalg.cholesky(matrix)
    root = np.linalg.inv(lower).swapaxes(1, 2)
    white = pull[:, None, :] @ loadings @ root
    log_determinant = np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
    mean = (white @ root.swapaxes(1, 2))[:, 0]
    return mean, root, 0.5 * (white[:, 0] ** 2).sum(axis=1) - log_determinant


def _safe_posterior(loadings: Array, precision: Array, pull: Array) -> tuple[Array, Array, Array]:
    """Heavy-tailed likelihoods give negative precisions, which are shrunk in place if need be."""
    for shrink in (0.5, 0.3, 0.0):
        try:
            return _posterior(loadings, precision, pull)
        except np.linalg.LinAlgError:
            negative = precision < 0
            precision[negative] *= shrink
            pull[negative] *= shrink
    ceiling = 1e13 / np.maximum(norms(loadings) ** 2, 1e-300) / loadings.shape[1]
    scale = np.minimum(1.0, ceiling / np.maximum(precision, 1e-300))
    precision *= scale
    pull *= scale
    return _posterior(loadings, precision, pull)


def propagate(offsets: Array, loadings: Array, log_weights: Array, tilt: Tilt) -> Fit:
    """Fit `offsets (C, N)` and `loadings (C, N, k)`, for components with these log weights."""
    count, size, width = loadings.shape
    precision, pull = np.zeros((2, count, size))
    mean, root = np.zeros((count, width)), np.tile(np.eye(width), (count, 1, 1))
    log_integral, log_evidence = np.zeros((2, count))
    skewness, kurtosis, changes = np.zeros((count, size)), np.zeros((count, size)), np.zeros(count)
    # Much data is taken in by growing samples, so that most of it meets a narrow Gaussian.
    strides = [s for s in (4096, 512, 64, 8) if size // s >= 16 + 4 * width for _ in range(3)]
    active, damping = np.arange(count), np.full(count, 1.0)
    previous = np.zeros((count, width))
    for sweep, stride in enumerate(strides + [1] * _MAX_SWEEPS):
        rows = np.arange(0, size, stride)
        part = (active if len(active) < count else slice(None), slice(None, None, stride))
        local, tau, nu = loadings[part], precision[part], pull[part]
        centre = (local @ mean[active, :, None])[..., 0]
        variance = norms(local @ root[active]) ** 2
        free = np.maximum(1 - tau * variance, 1e-13)
        cavity_mean, cavity_variance = (centre - nu * variance) / free, variance / free
        deviation = np.sqrt(cavity_variance)
        log_mass, shift, ratio, skewness[part], kurtosis[part] = tilt(
            (offsets[part] + cavity_mean).ravel(),
            deviation.ravel(),
            active.repeat(len(rows)),
            np.tile(rows, len(active)),
        ).reshape(5, *centre.shape)
        own = 0.5 * (np.log(free) + nu * cavity_mean + (nu - tau * cavity_mean) * centre)
        log_evidence[active] = log_integral[active] + (log_mass - own).sum(axis=1)
        usable = (cavity_variance > 0) & (log_mass > -np.inf)
        ratio = np.clip(ratio, 1e-12, 1e3)
        new_tau = np.where(usable, (1 / ratio - 1) / cavity_variance, 0.0)
        new_nu = np.where(usable, new_tau * cavity_mean + shift / (ratio * deviation), 0.0)
        step = damping[active, None]
        precision[part], pull[part] = tau + step * (new_tau - tau), nu + step * (new_nu - nu)
        tau, nu = precision[part].copy(), pull[part].copy()
        new_mean, new_root, new_integral = _safe_posterior(local, tau, nu)
        precision[part], pull[part] = tau, nu
        seen = np.linalg.solve(
            new_root, np.dstack([new_mean - mean[active], previous[active], root[active]])
        )
        move, before = seen[:, :, 0], seen[:, :, 1]
        widening = np.abs(np.log(norms(seen[:, :, 2:]))).max(axis=1)
        change = np.maximum(np.abs(move).max(axis=1), widening) / damping[active]
        swings = ((move * before).sum(axis=1) < -0.3 * (before**2).sum(axis=1)) | (
            (change > 0.9 * changes[active]) & (sweep > len(strides) + 5) & (sweep % 4 == 0)
        )
        damping[active] = np.where(
            swings & (stride == 1), np.maximum(step[:, 0] * 0.6, 0.1), step[:, 0]
        )
        previous[active] = new_mean - mean[active]
        mean[active], root[active], log_integral[active] = new_mean, new_root, new_integral
        changes[active] = change
        if stride == 1:
            behind = (log_weights + log_evidence)[active] - np.max(log_weights + log_evidence)
            active = active[change > np.where(behind < -25, 0.3, _CONVERGED)]
            if not len(active):
                break
    log_evidence = np.nan_to_num(log_evidence, nan=-np.inf, neginf=-np.inf)
    weights = np.nan_to_num(normalised(log_weights + log_evidence))
    heavy = np.argsort(-weights)[:5]
    found = [_defect(loadings[c] @ root[c], skewness[c], kurtosis[c]) for c in heavy]
    error = weights[heavy] @ [error for error, _ in found] / max(weights[heavy].sum(), 1e-300)
    error += weights @ np.where(changes > _CONVERGED, np.minimum(changes, 10), 0.0)
    return Fit(log_evidence, mean, root, float(error), found[0][1])


def _defect(loadings: Array, skewness: Array, kurtosis: Array) -> tuple[float, float]:
    """The size of the first terms that the fixed point leaves out, and the skew that it hides.

    Pairs of observations, with correlation `r`, add `c4 c3 r^3 / 6` to the mean and
    `c3 c3 r^2 / 2 + c4 c4 r^3 / 6` to the covariance, in their cumulants `c3` and `c4`.
    """
    lengths = norms(loadings)
    units = loadings / np.maximum(lengths, 1e-300)[:, None]
    skewness, kurtosis = (
        np.where(lengths > 0, np.nan_to_num(c), 0.0) for c in (skewness, kurtosis)
    )
    total = float(norms(skewness @ units))
    worst = np.argsort(-np.abs(skewness) - np.abs(kurtosis))[:_MAX_PAIRS]
    units, third, fourth = units[worst], skewness[worst], kurtosis[worst]
    r = units @ units.T - np.diag(norms(units) ** 2)
    squares = r * r
    shift = (fourth * (squares * r @ third)) @ units / 6
    pairs = squares * (np.outer(third, third) / 2 + np.outer(fourth, fourth) * r / 6)
    spread = units @ (units.T @ pairs @ units)
    return (
        float(max(np.abs(units @ shift).max(), np.abs((spread * units).sum(axis=1)).max() / 2)),
        total,
    )

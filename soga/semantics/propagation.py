"""Matching moments for a run of observations jointly, by expectation propagation.

Each observation is a likelihood of one affine form `offset + loading . u` of standard normals
`u`. It is replaced by a Gaussian factor `exp(-precision t^2 / 2 + pull t)` in `t = loading . u`,
chosen so that, with all other factors in place, it gives the moments that the true one gives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.semantics.block import normalised, norms

Tilt = Callable[[Array, Array, Array, Array], Array]
"""`tilt(mean, deviation, component, row)` for flat arrays gives the `(5, M)` of `tilting.tilt`."""

_CONVERGED = 5e-3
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
    """Of the heaviest component, along its least Gaussian direction. Kurtosis counts a third."""


def _divergence(mean: Array, variance: Array) -> Array:
    """Of a Gaussian from the standard one."""
    return np.asarray(0.5 * (mean**2 + variance - 1 - np.log(variance)))


def _posterior(loadings: Array, precision: Array, pull: Array) -> tuple[Array, Array]:
    """The mean, and a triangular root of the covariance, of the prior times the factors."""
    matrix = (loadings * precision[:, :, None]).swapaxes(1, 2) @ loadings
    root = np.linalg.inv(np.linalg.cholesky(matrix + np.eye(loadings.shape[2]))).swapaxes(1, 2)
    return (pull[:, None, :] @ loadings @ root @ root.swapaxes(1, 2))[:, 0], root


def _safe_posterior(loadings: Array, precision: Array, pull: Array) -> tuple[Array, Array]:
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


class _Fitter:
    """The factors of every component, improved all at once in each sweep."""

    def __init__(self, offsets: Array, loadings: Array, log_weights: Array, tilt: Tilt) -> None:
        self.offsets, self.loadings, self.log_weights, self.tilt = (
            offsets,
            loadings,
            log_weights,
            tilt,
        )
        count, size, width = loadings.shape
        self.factors = np.zeros((count, 2, size))
        """Precisions and pulls."""
        self.cumulants = np.zeros((count, 2, size))
        """The skewness and excess kurtosis that each factor discards."""
        self.mean, self.root = np.zeros((count, width)), np.tile(np.eye(width), (count, 1, 1))
        self.gains, self.log_evidence, self.changes = np.zeros((3, count))
        self.cautious = np.zeros(count, bool)
        """Whether negative precisions, which heavy tails ask for, left a factor with no cavity."""

    def _matched(self, active: Array, rows: slice, local: Array) -> Array:
        """The factors that match moments, given the others. It updates the evidence."""
        tau, nu = self.factors[active, :, rows].swapaxes(0, 1)
        centre = (local @ self.mean[active, :, None])[..., 0]
        variance = norms(local @ self.root[active]) ** 2
        free = 1 - tau * variance
        invalid = free < 0
        self.cautious[active] |= invalid.any(axis=1)
        free = np.where(invalid, 1.0, np.maximum(free, 1e-13))
        tau, nu = np.where(invalid, 0.0, tau), np.where(invalid, 0.0, nu)
        cavity_mean, cavity_variance = (centre - nu * variance) / free, variance / free
        deviation, places = np.sqrt(cavity_variance), np.arange(self.offsets.shape[1])[rows]
        log_mass, shift, ratio, *cumulants = self.tilt(
            (self.offsets[active, rows] + cavity_mean).ravel(),
            deviation.ravel(),
            active.repeat(len(places)),
            np.tile(places, len(active)),
        ).reshape(5, *centre.shape)
        self.cumulants[active, :, rows] = np.stack(cumulants, axis=1)
        # The evidence is `sum(log mass + KL(marginal | cavity)) - KL(posterior | prior)`. Away
        # from the fixed point a marginal can be anywhere, so it counts for no more than its match.
        moved = np.nan_to_num((centre - cavity_mean) / deviation)
        gains = np.minimum(_divergence(moved, free), _divergence(shift, ratio) + 0.5)
        root, mean = self.root[active], self.mean[active]
        scales = np.abs(np.diagonal(root, axis1=1, axis2=2))
        cost = 0.5 * (mean**2 + norms(root) ** 2 - 1 - 2 * np.log(scales)).sum(axis=1)
        self.log_evidence[active] = (log_mass + gains).sum(axis=1) - cost
        self.gains[active] = gains.sum(axis=1)
        ratio = np.clip(ratio, 1e-12, np.where(self.cautious[active, None], 1.0, 1e3))
        tau = (1 / ratio - 1) / cavity_variance
        usable = (cavity_variance > 0) & (log_mass > -1e299)
        matched = np.stack([tau, tau * cavity_mean + shift / (ratio * deviation)], axis=1)
        return np.where(usable[:, None], matched, 0.0)

    def settle(self, stride: int, converged: float) -> None:
        """Sweep over every `stride`-th observation, until the posterior moves by little.

        A full sweep is much like a step of Newton's method, and can overshoot as badly. So a step
        that loses much evidence is taken again, shorter; and steps that swing are damped.
        """
        rows, count = slice(None, None, stride), len(self.mean)
        active, previous = np.arange(count), np.zeros_like(self.mean)
        start, aim = np.zeros((2, *self.factors[:, :, rows].shape))
        damping, share, reached = np.ones(count), np.ones(count), np.full(count, -np.inf)
        for sweep in range(_MAX_SWEEPS):
            local = self.loadings[active if len(active) < count else slice(None), rows]
            matched, evidence = self._matched(active, rows, local), self.log_evidence[active]
            lost = evidence < reached[active] - 3 - 0.02 * np.abs(reached[active])
            lost &= share[active] > 1e-3
            good = active[~lost]
            start[good], aim[good] = self.factors[good, :, rows], matched[~lost]
            reached[good] = evidence[~lost] if sweep else -np.inf
            share[active] = np.where(lost, share[active] / 4, np.minimum(2 * share[active], 1))
            step = (damping * share)[active]
            factors = start[active] + step[:, None, None] * (aim[active] - start[active])
            mean, root = _safe_posterior(local, *factors.swapaxes(0, 1))
            moves = mean - self.mean[active], previous[active], self.root[active]
            seen = np.linalg.solve(root, np.dstack(moves))
            move, before = seen[:, :, 0], seen[:, :, 1]
            widening = np.abs(np.log(norms(seen[:, :, 2:]))).max(axis=1)
            change = np.maximum(np.abs(move).max(axis=1), widening) / step
            swings = (move * before).sum(axis=1) < -0.3 * (before**2).sum(axis=1)
            swings &= (share[active] == 1) & (change < 3)
            swings |= (change > 0.9 * self.changes[active]) & (sweep > 5) & (sweep % 4 == 0)
            damping[active[swings]] = np.maximum(damping[active[swings]] * 0.6, 0.1)
            self.factors[active, :, rows], previous[active] = factors, moves[0]
            self.mean[active], self.root[active], self.changes[active] = mean, root, change
            posterior = self.log_weights + self.log_evidence
            behind = np.max(posterior) - posterior[active]
            hopeless = (behind > 100) & (sweep >= 6) & ~lost
            active = active[(change > np.maximum(0.3 * (behind > 25), converged)) & ~hopeless]
            if not len(active):
                break


def propagate(offsets: Array, loadings: Array, log_weights: Array, tilt: Tilt) -> Fit:
    """Fit `offsets (C, N)` and `loadings (C, N, k)`, for components with these log weights."""
    fit, (_, size, width) = _Fitter(offsets, loadings, log_weights, tilt), loadings.shape
    # Much data is taken in by growing samples, so that most of it meets a narrow Gaussian.
    for stride in (4096, 512, 64, 8):
        if size // stride >= 16 + 4 * width:
            fit.settle(stride, 1.0)
    fit.settle(1, _CONVERGED)
    log_evidence = fit.log_evidence - fit.gains * (fit.changes > 0.5)  # Unsettled: nearer a bound.
    log_evidence = np.nan_to_num(log_evidence, nan=-np.inf, neginf=-np.inf)
    weights = np.nan_to_num(normalised(log_weights + log_evidence))
    heavy = np.argsort(-weights)[:5]
    found = [_defect(loadings[c] @ fit.root[c], *fit.cumulants[c]) for c in heavy]
    error = weights[heavy] @ [error for error, _ in found] / max(weights[heavy].sum(), 1e-300)
    error += 0.1 * weights @ fit.cautious
    error += weights @ np.where(fit.changes > _CONVERGED, np.minimum(fit.changes, 10), 0.0)
    return Fit(log_evidence, fit.mean, fit.root, float(error), found[0][1])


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
    worst = np.argsort(-np.abs(skewness) - np.abs(kurtosis))[:_MAX_PAIRS]
    units, third, fourth = units[worst], skewness[worst], kurtosis[worst]
    r = units @ units.T - np.diag(norms(units) ** 2)
    squares = r * r
    shift = (fourth * (squares * r @ third)) @ units / 6
    pairs = squares * (np.outer(third, third) / 2 + np.outer(fourth, fourth) * r / 6)
    spread = units @ (units.T @ pairs @ units)
    return (
        float(max(np.abs(units @ shift).max(), np.abs((spread * units).sum(axis=1)).max() / 2)),
        float(max(np.abs(third + squares * r @ third).max(), np.abs(fourth).max() / 3)),
    )

"""The error of weighted nodes, from the spread between their independent replicates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from soga.distributions.families import GAUSS
from soga.graph.forms import Array
from soga.inference.importance.quadrature.nodes import REPLICATES
from soga.mixtures.part import pooled

_SIGMAS = 2.5
"""An error is this many standard errors."""
_LEVELS = np.array([0.025, 0.5, 0.975])
_MAX_SORTED = 48
"""Quantiles are checked for this many results, evenly spread, since each takes a sort."""
_FEW = 300
"""With fewer effective nodes, replicates may agree by chance."""
_RIDGE = 1e-11
"""Keeps a step finite where features depend on each other."""
_PARETO_LIMIT = 0.7
"""Past this shape of the weights' tail, a spread between replicates understates the error."""


class Errors(NamedTuple):
    """For each result, in its standard deviations."""

    moments: Array
    quantiles: Array
    leverage: Array
    """The largest share of the variance that one node has."""

    @property
    def worst(self) -> Array:
        return np.asarray(np.maximum(self.moments, self.quantiles))


def _spread(terms: Array) -> Array:
    """The standard error of sums `(..., N)` that would be 0 with no error."""
    return _spread_of_sums(_by_replicate(terms).sum(axis=-1))


def _by_replicate(values: Array) -> Array:
    return values.reshape(*values.shape[:-1], REPLICATES, values.shape[-1] // REPLICATES)


def _spread_of_sums(sums: Array) -> Array:
    offsets = sums - sums.sum(axis=-1, keepdims=True) / REPLICATES
    return np.asarray(np.sqrt((offsets * offsets).sum(axis=-1) * REPLICATES / (REPLICATES - 1)))


def evidence_error(weights: Array) -> float:
    """Of the log integral."""
    return float(_SIGMAS * _spread(weights))


def pareto_shape(weights: Array) -> float:
    """Hill's estimate of the tail of the weights; 0 if none of them is large."""
    size = int(3 * np.sqrt(len(weights)))
    top = np.partition(weights, -size - 1)[-size - 1 :]
    if top.max() < 1e-3 or top[0] <= 0:
        return 0.0
    return float(np.mean(np.log(top[1:] / top[0])))


def errors(values: Array, weights: Array, sorted_rows: Array) -> Errors:
    """For `values (R, N)`, under `weights (N,)` or with their own `(R, N)`.

    Quantiles are checked in the rows `sorted_rows`. Such an error is half of one in normal scores.
    """
    if weights.ndim == 1:
        means, variances = pooled(weights, values)
    else:
        means = np.einsum("rn,rn->r", weights, values)
        variances = np.einsum("rn,rn->r", weights, (values - means[:, None]) ** 2)
    varies = variances > (1e-13 * means) ** 2
    scores = (values - means[:, None]) / np.where(varies, np.sqrt(variances), np.inf)[:, None]
    shares = weights * scores * scores
    moments = np.maximum(_spread(weights * scores), _spread(shares - weights) / 2) * varies
    quantiles, scale = np.zeros(len(values)), 2 * np.exp(GAUSS.log_density(special.ndtri(_LEVELS)))
    for row in sorted_rows[:: len(sorted_rows) // _MAX_SORTED + 1]:
        own, order = weights if weights.ndim == 1 else weights[row], values[row].argsort()
        places = order[np.minimum(np.searchsorted(np.cumsum(own[order]), _LEVELS), len(order) - 1)]
        below, parts = values[row] <= values[row, places, None], _by_replicate(own)
        masses = np.einsum("lrn,rn->lr", _by_replicate(below), parts)
        excess = masses - np.outer(masses.sum(axis=1), parts.sum(axis=1))
        quantiles[row] = (_spread_of_sums(excess) / scale).max() * varies[row]
    factor = _SIGMAS * (2 if weights.ndim == 1 and pareto_shape(weights) > _PARETO_LIMIT else 1)
    moments = np.where(np.isfinite(variances), factor * moments, np.inf)
    if weights.ndim == 1 and (size := 1 / (weights @ weights)) < _FEW:
        moments = np.maximum(moments, 1.5 / np.sqrt(size))
    return Errors(
        moments, factor * quantiles, np.nan_to_num(shares.max(axis=1, initial=0.0), nan=1.0)
    )


def calibrated(weights: Array, features: Array, targets: Array) -> Array:
    """The nearest positive weights under which `features (F, N)` have given means, if any do."""
    features, best, least = features - targets[:, None], weights, np.inf
    current = weights
    for _ in range(20):
        gaps = features @ current
        if (gap := np.abs(gaps).max(initial=0.0)) < least:
            best, least = current, gap
        if gap < 1e-14 or not np.isfinite(gap):
            break
        centred = features - gaps[:, None]
        covariance = (centred * current) @ centred.T
        covariance.flat[:: len(gaps) + 1] += _RIDGE * covariance.diagonal().max() + 1e-300
        change = -np.linalg.solve(covariance, gaps) @ centred
        current = current * np.exp(change / max(np.sqrt(current @ change**2), 1.0))
        current = current / current.sum()
    return best


def quadratic_features(values: Array, pairs: bool) -> Array:
    """The values, and their squares or all of their products."""
    first, second = np.triu_indices(len(values)) if pairs else (np.arange(len(values)),) * 2
    return np.vstack([values, values[first] * values[second]])

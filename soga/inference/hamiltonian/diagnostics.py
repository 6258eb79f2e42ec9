"""The error of each result, from its draws `(results, moves, chains)`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from soga.distributions.families import GAUSS
from soga.graph.forms import Array

_SIGMAS = 2.0
"""An error is this many standard errors."""
_LEVELS = np.array([0.025, 0.5, 0.975])
_UNITS = 2 * np.exp(GAUSS.log_density(special.ndtri(_LEVELS)))
"""The change of level that is an error of 1 in each quantile."""
_BATCHES, _RARE = 128, 0.05
_APART = 6.5
"""A chain whose mean is so many of its standard errors from the others' keeps apart."""
_SEPARATE = 8.0
"""In the deviations of one chain."""
_MAX_SORTED, _CELLS = 48, 2**18


class Errors(NamedTuple):
    """For each result, in its standard deviations."""

    means: Array
    deviations: Array
    quantiles: Array
    apart: Array
    """How far a chain keeps from the others. Its place may have all of the mass, or none."""


def _batch_means(terms: Array) -> Array:
    """`(results, batches, chains)`. A batch is long enough once the error is small."""
    count, moves, chains = terms.shape
    batches = min(max(_BATCHES // chains, 2), moves)
    whole = terms[:, moves % batches :].reshape(count, batches, -1, chains)
    return np.asarray(whole.mean(axis=2))


def _error(terms: Array) -> Array:
    """Of the mean of some terms: from their noise, and from a drift that all chains share."""
    means = _batch_means(terms)
    noise = means.std(axis=(1, 2), ddof=1) / np.sqrt(means[0].size)
    half = means.shape[1] // 2
    drift = np.abs(means[:, :half].mean(axis=(1, 2)) - means[:, -half:].mean(axis=(1, 2)))
    return np.asarray(np.maximum(_SIGMAS * noise, drift - 1.5 * _APART * noise))


def _apart(scores: Array) -> Array:
    means = _batch_means(np.clip(scores, -6, 6))
    own = means.var(axis=1, ddof=1)
    noise = np.sqrt(np.maximum(own, own.mean(axis=1, keepdims=True)) / means.shape[1])
    centres = means.mean(axis=1)
    gaps = np.abs(centres - np.median(centres, axis=1, keepdims=True))
    return np.asarray(np.where(gaps > _APART * noise, gaps, 0.0).max(axis=1))


def _scores(values: Array) -> Array:
    """In standard deviations from the mean. A result that never varies has 0 throughout."""
    means = values.mean(axis=(1, 2), keepdims=True)
    offsets = values - means
    deviations = np.sqrt((offsets * offsets).mean(axis=(1, 2), keepdims=True))
    return np.asarray(offsets / np.where(deviations <= 1e-13 * np.abs(means), np.inf, deviations))


def _parts(values: Array) -> list[slice]:
    size = max(_CELLS // values[0].size, 1)
    return [slice(start, start + size) for start in range(0, len(values), size)]


def errors(values: Array) -> Errors:
    means, deviations, quantiles, apart = np.zeros((4, len(values)))
    for part in _parts(values):
        scores = _scores(values[part])
        means[part], deviations[part] = _error(scores), _error(scores * scores) / 2
        apart[part] = _apart(scores)
    checked = np.argsort(-np.maximum(means, deviations))[: _MAX_SORTED // 4]
    checked = np.union1d(checked, np.arange(0, len(values), len(values) // _MAX_SORTED + 1))
    for row in checked:
        below = values[row] <= np.quantile(values[row], _LEVELS)[:, None, None]
        quantiles[row] = np.max(_error(below) / _UNITS)
    return Errors(
        np.nan_to_num(means, nan=np.inf).clip(1 / values[:1].size),
        np.nan_to_num(deviations, nan=np.inf),
        quantiles,
        apart,
    )


def are_apart(points: Array) -> bool:
    """Whether chains lie in separate modes, even if no result tells those apart."""
    return bool(
        (np.ptp(points.mean(axis=1), axis=1) > _SEPARATE * points.std(axis=1).max(axis=1)).any()
    )


def slowest_jump(values: Array) -> float:
    """The least mean squared jump of any result, as a share of that between independent draws."""
    least = 1.0
    for part in _parts(values):
        scores = np.tanh(_scores(values[part]) / 2)
        jumps = (np.diff(scores, axis=1) ** 2).mean(axis=(1, 2)) / scores.var(axis=1).mean(axis=1)
        least = min(least, np.nanmin(jumps / 2, initial=1.0))
    return float(least)


def is_rare(values: Array) -> bool:
    """Whether one result seldom leaves its median."""
    return bool(np.mean(values != np.median(values)) < _RARE)


def tail_index(values: Array) -> float:
    """Hill's estimate for one result. Its variance is finite only if this is above 2."""
    sizes = np.sort(np.abs(values - np.median(values)), axis=None)[-int(values.size**0.5) :]
    return float(1 / np.mean(np.log(sizes[1:] / sizes[0])))

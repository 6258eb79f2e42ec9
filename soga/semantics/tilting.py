"""The moments of a standard normal times a likelihood, for many such problems at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soga.distributions.families import LOG_SQRT_2PI
from soga.graph.forms import Array
from soga.semantics.truncation import hermite, legendre

_PRIOR_EDGES = np.array([-7.5, -4.5, -2.5, -1.0, 0.0, 1.0, 2.5, 4.5, 7.5])
_OWN_EDGES = np.array([-12.0, -6.0, -3.0, -1.2, 0.0, 1.2, 3.0, 6.0, 12.0])
_MAX_ROUNDS = 24
_CHUNK = 8192
"""Problems are solved this many at a time, so that their nodes stay in the processor's cache."""


class Likelihood(NamedTuple):
    """Functions of `which (M,)`, the indices of some of the problems."""

    log: Callable[[Array, Array], Array]
    """`log(z (M, Q), which)`."""
    landmarks: Callable[[Array], Array] | None = None
    """`(M, H)`: the values of `z` at its peaks, kinks and edges, if it has any."""
    smooth: bool = False
    """Whether it has no kink or edge, so that only crowded landmarks matter."""


def _summary(z: Array, log_weights: Array) -> Array:
    """`(5, M)`: log mass, mean, variance, skewness and excess kurtosis of weighted nodes."""
    top = np.maximum(log_weights.max(axis=1), -1e300)
    weights = np.exp(log_weights - top[:, None])
    mass = weights.sum(axis=1)
    weights /= np.maximum(mass, 1e-300)[:, None]
    mean = np.einsum("mq,mq->m", weights, z)
    offsets = z - mean[:, None]
    squares = offsets * offsets
    weights *= squares
    variance = np.maximum(weights.sum(axis=1), 1e-100)
    skewness = np.einsum("mq,mq->m", weights, offsets) / (variance * np.sqrt(variance))
    kurtosis = np.einsum("mq,mq->m", weights, squares) / variance**2 - 3
    return np.array([top + np.log(mass), mean, variance, skewness, kurtosis])


def tilt(likelihood: Likelihood, which: Array) -> Array:
    """`(5, M)`: log mass, mean, variance, skewness and excess kurtosis of each tilted normal."""
    if len(which) > _CHUNK:
        chunks = np.array_split(which, -(-len(which) // _CHUNK))
        return np.concatenate([tilt(likelihood, chunk) for chunk in chunks], axis=1)
    result, pending = np.empty((5, len(which))), np.arange(len(which))
    smooth = np.ones(len(which), bool)
    if likelihood.landmarks is not None:
        marks = np.sort(likelihood.landmarks(which), axis=1)
        smooth = ~(np.abs(marks) < 5.5).any(axis=1)
        if likelihood.smooth:
            smooth |= np.diff(marks, axis=1).min(axis=1) > 2
    # A likelihood that changes little across the normal needs only a few Gauss-Hermite nodes.
    for count, variation in ((6, 2.5), (20, 25.0)):
        nodes, weights = hermite(count)
        z = np.broadcast_to(nodes, (len(pending), count))
        log = likelihood.log(z, which[pending])
        summary = result[:, pending] = _summary(z, log + np.log(weights))
        gentle = (np.ptp(log, axis=1) < variation) & smooth[pending]
        pending = pending[~(gentle & (summary[2] > 0.4) & (np.abs(summary[1]) < 2))]
        if not len(pending):
            return result
    result[:, pending] = _zoomed(likelihood, which[pending], result[:, pending])
    return result


def _zoomed(likelihood: Likelihood, which: Array, guess: Array) -> Array:
    """Composite Gauss-Legendre, on panels that close in on wherever the mass turns out to be."""
    fixed = np.broadcast_to(_PRIOR_EDGES, (len(which), len(_PRIOR_EDGES)))
    if likelihood.landmarks is not None:
        fixed = np.column_stack(
            [fixed, np.clip(np.nan_to_num(likelihood.landmarks(which)), -1e6, 1e6)]
        )
    nodes, weights = legendre(5)
    result, pending = guess.copy(), np.arange(len(which))
    centre, spread = guess[1].copy(), np.sqrt(np.maximum(guess[2], 0.01))
    for _ in range(_MAX_ROUNDS):
        own = centre[pending, None] + spread[pending, None] * _OWN_EDGES
        edges = np.sort(np.column_stack([fixed[pending], own]), axis=1)
        widths = np.diff(edges, axis=1)[:, :, None]
        z = (edges[:, :-1, None] + widths * nodes).reshape(len(pending), -1)
        log = np.log(widths * weights).reshape(z.shape) - 0.5 * z * z - LOG_SQRT_2PI
        log += likelihood.log(z, which[pending])
        summary = result[:, pending] = _summary(z, log)
        peak = log.argmax(axis=1)
        # The mass may hide between nodes, or lie beyond the last of them.
        gap = widths[np.arange(len(pending)), peak // len(nodes), 0]
        at_end = (peak == 0) | (peak == z.shape[1] - 1)
        found = np.maximum(np.sqrt(summary[2]), gap / np.where(at_end, 2, 30))
        found = np.where(at_end, np.maximum(found, 2 * spread[pending]), found)
        moved = np.abs(summary[1] - centre[pending]) > 0.7 * found
        changed = moved | (np.abs(np.log(found / spread[pending])) > 0.5)
        centre[pending], spread[pending] = summary[1], found
        pending = pending[changed & (summary[0] > -1e299)]
        if not len(pending):
            break
    return result

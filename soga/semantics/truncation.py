"""The standard normal restricted to an interval `(low, high)`. All arguments are arrays."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import special

from soga.distributions.families import LOG_SQRT_2PI
from soga.graph.forms import Array

_FAR = 4.0
"""Beyond this many standard deviations, the closed form of a cut's variance loses digits."""


@cache
def legendre(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights for the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def restricted_nodes(
    low: Array, high: Array, count: int, drop: float
) -> tuple[Array, Array, Array]:
    """A quadrature rule: nodes `origin[..., None] + offsets`, and their weights times the density.

    It covers the part of the interval where the log density is within `drop` of its peak, at
    `origin`. Weights are relative to the density there, so that far tails lose no digits.
    """
    origin = np.minimum(np.maximum(low, 0.0), high)
    reach = 2 * drop / (np.hypot(origin, np.sqrt(2 * drop)) + np.abs(origin))
    start = np.maximum(low - origin, -reach)
    width = np.maximum(np.minimum(high - origin, reach) - start, 0.0)[..., None]
    nodes, weights = legendre(count)
    offsets = start[..., None] + width * nodes
    return origin, offsets, np.exp(-offsets * (origin[..., None] + offsets / 2)) * (width * weights)


def weighted_moments(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Mean, deviations from it, and variance along the last axis. Weights sum to 1."""
    first = values[..., :1]  # So that equal values have a variance of exactly 0.
    offsets = values - first
    mean = np.einsum("...q,...q->...", weights, offsets)
    offsets = offsets - mean[..., None]
    return first[..., 0] + mean, offsets, np.einsum("...q,...q->...", weights * offsets, offsets)


def _above(low: Array) -> tuple[Array, Array, Array]:
    low = np.maximum(low, -40.0)
    hazard = math.sqrt(2 / math.pi) / special.erfcx(low * math.sqrt(0.5))
    return special.log_ndtr(-low), hazard, np.sqrt(1 - hazard * (hazard - low))


def truncate(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Log mass, mean and standard deviation.

    The closed form cancels in far tails and on narrow intervals, so quadrature serves there.
    """
    if high.min(initial=np.inf) == np.inf and low.max(initial=0.0) <= _FAR:
        return _above(low)
    if low.max(initial=-np.inf) == -np.inf and high.min(initial=0.0) >= -_FAR:
        log_mass, mean, deviation = _above(-high)
        return log_mass, -mean, deviation
    sign = np.where(low + high < 0, -1.0, 1.0)
    near, far = np.minimum(low * sign, high * sign), np.maximum(low * sign, high * sign)
    near, far = np.maximum(near, -40.0), np.minimum(far, np.maximum(near, 0.0) * 2 + 40.0)
    mass = special.ndtr(-near) - special.ndtr(-far)
    at_near, at_far = (np.exp(-0.5 * end * end - LOG_SQRT_2PI) / mass for end in (near, far))
    log_mass, mean = np.log(mass), at_near - at_far
    variance = 1 + near * at_near - far * at_far - mean * mean
    hard = np.flatnonzero((near > _FAR) | (far - near < 0.2))
    if len(hard):
        origin, offsets, weights = restricted_nodes(near[hard], far[hard], 24, 40.0)
        mass = weights.sum(axis=1)
        centre, _, variance[hard] = weighted_moments(offsets, weights / mass[:, None])
        log_mass[hard], mean[hard] = np.log(mass) - origin**2 / 2 - LOG_SQRT_2PI, origin + centre
    return log_mass, mean * sign, np.sqrt(variance)


def standardised_moments(low: Array, high: Array, order: int) -> Array:
    """`(C, order + 1)`: the moments of `(z - mean) / deviation`, from order 0."""
    _, offsets, weights = restricted_nodes(low, high, 80 if order > 4 else 64, 45.0 + 2 * order)
    weights /= weights.sum(axis=1, keepdims=True)
    _, offsets, variance = weighted_moments(offsets, weights)
    offsets /= np.sqrt(variance)[:, None]
    moments = np.empty((len(low), order + 1))
    for power in range(order + 1):
        moments[:, power] = weights.sum(axis=1)
        weights = weights * offsets
    return moments

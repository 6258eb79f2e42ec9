"""The functions that stages run. Equal requests get the same function, so that they batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from soga.distributions.families import GAUSS, LOG_SQRT_2PI, Family
from soga.distributions.truncation import log_mass
from soga.graph.forms import INF, Array, Region, snapped

IMPOSSIBLE = -1e30
"""Stands for the logarithm of 0 in tables, where it must survive being multiplied by 0."""
DENSITY_PENALTY = 2.0**24
"""Point masses beat densities. So where paths differ in the number of densities that they use,
each density costs this log weight, which is taken out of the evidence again."""


def _effort(effort: float) -> Callable[[Any], Any]:
    """Say how many plain operations a kernel is worth, for the budget of work."""
    return lambda function: (vars(function).update(effort=effort), function)[1]


def masked(guard: Array, value: Array) -> Array:
    return np.where(guard != 0, value, 0.0)


def select(index: Array, *arms: Array) -> Array:
    result = arms[0]
    for place, arm in enumerate(arms[1:]):
        result = np.where(index > place + 0.5, arm, result)
    return result


def floor(value: Array) -> Array:
    return np.asarray(np.floor(snapped(value)))


def possible(log_weight: Array) -> Array:
    return np.asarray(np.fmax(log_weight, IMPOSSIBLE))


def total(values: Array) -> Array:
    return np.asarray(values.sum(axis=1))


@_effort(2)
def log_sum_exp(values: Array) -> Array:
    """Along the middle axis of `(M, K, N)`, whose values are finite."""
    if values.shape[1] == 2:
        first, second = values[:, 0], values[:, 1]
        smaller = np.exp(np.maximum(-np.abs(first - second), -60.0))
        return np.asarray(np.maximum(first, second) + np.log(1 + smaller))
    top = values.max(axis=1)
    terms = np.exp(np.maximum(values - top[:, None], -60.0))  # Underflow is slow.
    return np.asarray(top + np.log(terms.sum(axis=1)))


@lru_cache(maxsize=1024)
def distance_to(region: Region) -> Callable[..., Array]:
    """How far a value lies outside a region: 0 inside, and above 0 at an end that is left out.

    The second argument is a slack: a value that near an end is at that end.
    """

    def distance(value: Array, slack: Array) -> Array:
        if np.any(slack):
            for end in {region.low, region.high} - {-INF, INF}:
                value = np.where(np.abs(value - end) <= slack, end, value)
        gap = np.minimum(np.abs(value - region.low), np.abs(value - region.high))
        gap = np.fmin(np.maximum(gap, 1e-300), 1e300)
        return np.where(region.holds(np.clip(value, -1e308, 1e308)), 0.0, gap)

    return distance


def is_zero(value: Array) -> Array:
    return np.asarray(value == 0, float)


def log_is_zero(value: Array) -> Array:
    return np.where(value == 0, 0.0, IMPOSSIBLE)


@lru_cache(maxsize=1024)
def likelihood(family: Family) -> Callable[..., Array]:
    if family is GAUSS:
        return gaussian
    slow = getattr(family, "scipy", None) is not None or getattr(family, "base", None) is not None
    kernel: Callable[..., Array] = _effort(10 if slow else 2 + len(family.shapes))(
        lambda *parameters: family.log_likelihood(*parameters)
    )
    return kernel


def gaussian(value: Array, scale: Array) -> Array:
    scale = np.maximum(scale, 1e-300)
    score = value * (np.sqrt(0.5) / scale)
    score *= score
    return np.asarray(-(np.log(scale) + LOG_SQRT_2PI) - score)


def gaussian_or_point(value: Array, scale: Array) -> Array:
    """For a scale that may be 0, which leaves a point mass and earns a density's penalty back."""
    return np.where(scale == 0, log_is_zero(value) + DENSITY_PENALTY, gaussian(value, scale))


@lru_cache(maxsize=1024)
def noisy_within(region: Region) -> Callable[..., Array]:
    """The log probability that a value plus Gaussian noise of some scale lies in a region."""

    def one(value: Array, scale: Array, low: float, high: float) -> Array:
        if high == INF or low == -INF:
            return np.asarray(
                special.log_ndtr((value - low if high == INF else high - value) / scale)
            )
        return np.asarray(log_mass(GAUSS, (low - value) / scale, (high - value) / scale))

    def within(value: Array, scale: Array) -> Array:
        logs = [one(value, scale, *ends) for ends in region.intervals()]
        log = logs[0] if len(logs) == 1 else np.logaddexp(*logs)
        return (
            log if np.all(scale) else np.where(scale == 0, np.log(region.holds(value) + 0.0), log)
        )

    return _effort(5)(within)  # type: ignore[no-any-return]

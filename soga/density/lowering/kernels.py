"""The functions that nodes become, in NumPy. Each is traced into primitives.

Equal requests get the same function, so that they batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from soga.density.formulas import everywhere, patched
from soga.distributions.families import GAUSS, LOG_SQRT_2PI, Family
from soga.distributions.truncation import log_mass
from soga.graph.forms import INF, Region, snapped

IMPOSSIBLE = -1e30
"""Stands for the logarithm of 0 in tables, where it must survive being multiplied by 0."""
DENSITY_PENALTY = 2.0**24
"""Point masses beat densities. So where paths differ in the number of densities that they use,
each density costs this log weight, which is taken out of the evidence again."""


class NoDensity(Exception):
    """The graph has no density over its draws that can be evaluated point by point."""


def masked(guard: Any, value: Any) -> Any:
    return np.where(guard != 0, value, 0.0)


def select(index: Any, *arms: Any) -> Any:
    result = arms[0]
    for place, arm in enumerate(arms[1:]):
        result = np.where(index > place + 0.5, arm, result)
    return result


def floor(value: Any) -> Any:
    return np.floor(snapped(value))


def positive_power(base: Any, exponent: Any) -> Any:
    """For a base that is not negative: a little less exact than `np.power`, and far quicker."""
    at_zero = np.where(exponent > 0, 0.0, np.where(exponent == 0, 1.0, INF))
    return np.where(base == 0, at_zero, np.exp(exponent * np.log(np.where(base == 0, 1.0, base))))


def possible(log_weight: Any) -> Any:
    return np.fmax(log_weight, IMPOSSIBLE)


@lru_cache(maxsize=1024)
def distance_to(region: Region) -> Callable[..., Any]:
    """How far a value lies outside a region: 0 inside, and above 0 at an end that is left out.

    The second argument is a slack: a value that near an end is at that end.
    """

    def distance(value: Any, slack: Any) -> Any:
        if not everywhere(slack == 0):
            for end in {region.low, region.high} - {-INF, INF}:
                value = np.where(np.abs(value - end) <= slack, end, value)
        gap = np.minimum(np.abs(value - region.low), np.abs(value - region.high))
        gap = np.fmin(np.maximum(gap, 1e-300), 1e300)
        return np.where(region.holds(np.clip(value, -1e308, 1e308)), 0.0, gap)

    return distance


@lru_cache(maxsize=64)
def nearly_within(region: Region) -> Callable[..., Any]:
    """Moves a value onto an end that belongs to a region, from outside but within a doubt."""

    def moved(value: Any, doubt: Any) -> Any:
        if region.has_low:
            value = np.where(
                (value < region.low) & (value >= region.low - doubt), region.low, value
            )
        if region.has_high:
            value = np.where(
                (value > region.high) & (value <= region.high + doubt), region.high, value
            )
        return value

    return moved


def is_zero(value: Any) -> Any:
    return np.where(value == 0, 1.0, 0.0)


def log_is_zero(value: Any) -> Any:
    return np.where(value == 0, 0.0, IMPOSSIBLE)


def likelihood(family: Family) -> Callable[..., Any]:
    return gaussian if family is GAUSS else family.log_likelihood


def gaussian(value: Any, scale: Any) -> Any:
    scale = np.maximum(scale, 1e-300)
    score = value * (math.sqrt(0.5) / scale)
    return -(np.log(scale) + LOG_SQRT_2PI) - score * score


def gaussian_or_point(value: Any, scale: Any) -> Any:
    """For a scale that may be 0, which leaves a point mass and earns a density's penalty back."""
    return np.where(scale == 0, log_is_zero(value) + DENSITY_PENALTY, gaussian(value, scale))


@lru_cache(maxsize=1024)
def noisy_within(region: Region) -> Callable[..., Any]:
    """The log probability that a value plus Gaussian noise of some scale lies in a region."""

    def one(value: Any, scale: Any, low: float, high: float) -> Any:
        if high == INF or low == -INF:
            return special.log_ndtr((value - low if high == INF else high - value) / scale)
        return log_mass(GAUSS, (low - value) / scale, (high - value) / scale)

    def without_noise(value: Any) -> Any:
        return np.where(region.holds(value), 0.0, -INF)

    def within(value: Any, scale: Any) -> Any:
        logs = [one(value, scale, *ends) for ends in region.intervals()]
        log = logs[0] if len(logs) == 1 else np.logaddexp(*logs)
        return patched(scale == 0, log, without_noise, value)

    return within

"""The keywords `low=` and `high=` of a count: its family within a window, normalised again."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np

from soga.density.formulas import everywhere, patched
from soga.distributions import windows
from soga.distributions.families import BINOMIAL, Discrete
from soga.distributions.parameters import COUNT, NON_NEGATIVE, WHOLE
from soga.errors import ModelError
from soga.graph.forms import INF, UNBOUNDED
from soga.runtime import draw_shape, handler

_OPEN = 2.0**53
"""Stands for no upper end, among ends of which some are finite."""

_FEW = 1000
"""A count with so few outcomes is listed whole, and so is exact."""

_UNDERFLOW = 1e-280


def draw(
    family: Discrete, location: Any, shapes: tuple[Any, ...], low: Any, high: Any, size: Any
) -> Any:
    """`location + family(*shapes)`, given that it is from `low` to `high`."""
    run = handler.get()
    low, high = windows.ends(low, high)
    if windows.is_whole(low, high):
        return run.draw(family, location, 1.0, shapes, size)
    if family.at_most is None:
        raise ModelError(
            f"`low` and `high` cannot truncate this {family.name} draw",
            "Of counts, `poisson`, `binomial`, `geometric` and `negative_binomial` take them. Draw "
            "another whole, and `observe` that it lies in the range.",
        )
    draw_shape(size, low, high, *shapes)
    low, high = (_whole_end(name, end) - location for name, end in (("low", low), ("high", high)))
    low = np.maximum(low, family.support[0])
    run.parameter("high - low", high - low, COUNT)
    if family is BINOMIAL:
        run.parameter("n - low", shapes[0] - low, NON_NEGATIVE)
    if windows.is_fixed(low, high, *shapes) and np.any(
        _log_mass(family, low, high, *shapes) == -INF
    ):
        raise ModelError(
            f"this {family.name} draw has no probability from low to high",
            "Move `low` and `high` to where the distribution lies.",
        )
    if windows.is_fixed(high) and np.all(high > _OPEN / 2):
        return run.draw(_truncated(family, False, False), location, 1.0, (*shapes, low), size)
    is_short = windows.is_fixed(high) and bool(np.all(high <= _FEW))
    return run.draw(_truncated(family, True, is_short), location, 1.0, (*shapes, low, high), size)


def _whole_end(name: str, end: Any) -> Any:
    end = np.clip(end, -_OPEN, _OPEN) if windows.is_fixed(end) else end
    return handler.get().parameter(name, end, WHOLE)


@cache
def _truncated(family: Discrete, has_high: bool, is_short: bool) -> Discrete:
    """Its shapes are those of `family`, then `low`, and then `high` if it has one."""

    def split(parameters: tuple[Any, ...]) -> tuple[Any, ...]:
        *shapes, low, high = parameters if has_high else (*parameters, INF)
        return low, high, *shapes

    def log_probability(k: Any, *parameters: Any) -> Any:
        low, high, *shapes = split(parameters)
        log = family.log_density(k, *shapes) - _log_mass(family, low, high, *shapes)
        return np.where((k >= low) & (k <= high), log, -INF)

    def span(depth: float, *parameters: Any) -> tuple[Any, Any]:
        low, high, *shapes = split(parameters)
        if is_short:
            return family.support[0], high
        return _span(family, depth, low, high, *shapes)

    return Discrete(
        f"truncated {family.name}",
        family.support,
        log_probability,
        (*family.shapes, *[UNBOUNDED] * (1 + has_high)),
        span=span,
        sample=lambda generator, size, *own: _sample(family, generator, size, *split(own)),
        endless=family.endless and not is_short,
        whole=family,
    )


def _log_mass(family: Discrete, low: Any, high: Any, *shapes: Any) -> Any:
    """The log probability of the outcomes from `low` to `high`, from the smaller tails."""
    assert family.at_most is not None and family.above is not None
    first = family.support[0]
    with np.errstate(all="ignore"):
        if everywhere(high == INF) and everywhere(low == first + 1):
            return np.log(-np.expm1(family.log_density(first, *shapes)))
        earlier = np.maximum(low - 1, first)
        from_low = np.where(low > first, family.above(earlier, *shapes), 1.0)
        mass, is_upper = from_low, np.less(from_low, 0.5)
        if not everywhere(high == INF):
            before = np.where(low > first, family.at_most(earlier, *shapes), 0.0)
            upper = from_low - family.above(high, *shapes)
            mass = np.where(is_upper, upper, family.at_most(high, *shapes) - before)
        end, step = np.where(is_upper, low, high), np.where(is_upper, 1.0, -1.0)
        remote = partial(_log_remote_mass, family)
        return patched(mass < _UNDERFLOW, np.log(mass), remote, end, step, high - low, *shapes)


def _log_remote_mass(family: Discrete, end: Any, step: Any, width: Any, *shapes: Any) -> Any:
    """So far out in a tail, probabilities fall geometrically from the window's nearer end."""
    log = family.log_likelihood(end, 1.0, *shapes)
    fall = family.log_likelihood(end + step, 1.0, *shapes) - log
    series = np.expm1(fall * (width + 1)) / np.expm1(fall)
    return np.where(log > -INF, log + np.log(series), -INF)


def _span(family: Discrete, depth: float, low: Any, high: Any, *shapes: Any) -> tuple[Any, Any]:
    """A window in a tail is no more spread out than the whole family."""
    first, last = family.span(depth, *shapes)
    if not family.endless:
        return first, np.minimum(last, high)
    return (
        np.maximum(low, np.minimum(high, last) - (last - first)),
        np.minimum(high, np.maximum(low, first) + (last - first)),
    )


def _sample(family: Discrete, generator: Any, size: Any, low: Any, high: Any, *shapes: Any) -> Any:
    """By bisection of the distribution function."""
    first, last = _span(family, 40.0, low, high, *shapes)
    level = np.log1p(-generator.random(size)) + _log_mass(family, low, high, *shapes)
    first, last, _ = np.broadcast_arrays(np.maximum(first, low), last, level)
    while np.any(first < last):
        middle = (first + last) // 2
        is_enough = _log_mass(family, low, middle, *shapes) >= level
        first = np.where(is_enough, first, np.minimum(middle + 1, last))
        last = np.where(is_enough, middle, last)
    return first

"""The keywords `low=` and `high=` of a continuous draw."""

from __future__ import annotations

from typing import Any

import numpy as np

from soga.distributions.families import Continuous
from soga.distributions.parameters import POSITIVE, Domain
from soga.distributions.truncation import check_window, truncated
from soga.errors import ModelError
from soga.graph.forms import INF, Region
from soga.runtime import Compound, Handler, draw_shape, handler

HUGE = 1e300
"""Stands for an infinite end in arithmetic with random values, which takes finite numbers only."""

_END = Domain(Region(-INF, INF, True, True), "a number")


def is_whole(low: Any, high: Any) -> bool:
    """Whether a window leaves out nothing."""
    return isinstance(low, float) and isinstance(high, float) and low == -INF and high == INF


def is_fixed(*values: Any) -> bool:
    """Whether checked parameters are plain numbers or arrays."""
    return all(isinstance(value, int | float | np.number | np.ndarray) for value in values)


def is_infinite(end: Any) -> Any:
    return np.isinf(end) if is_fixed(end) else np.False_


def finite(end: Any) -> Any:
    return np.clip(end, -HUGE, HUGE) if is_fixed(end) else end


def ends(low: Any, high: Any) -> tuple[Any, Any]:
    """The ends of a window as parameters. `None` is no end."""
    if is_whole(low, high):
        return low, high
    run = handler.get()
    return (
        run.parameter("low", -INF if low is None else low, _END),
        run.parameter("high", INF if high is None else high, _END),
    )


def checked(low: Any, high: Any) -> tuple[Any, Any]:
    """The ends of a continuous window, if `low < high`."""
    run = handler.get()
    low, high = ends(low, high)
    draw_shape(None, low, high)
    if is_fixed(low, high):
        lows, highs = np.broadcast_arrays(low, high)
        if (wrong := lows >= highs).any():
            raise ModelError(
                f"low must be below high, but low is {lows[wrong][0]:g} "
                f"and high is {highs[wrong][0]:g}",
                "Correct them, or leave one out for no bound on that side.",
            )
    elif not _is_open(low, high):
        run.parameter("high - low", finite(high) - finite(low), POSITIVE)
    return low, high


def _is_open(low: Any, high: Any) -> bool:
    return any(is_fixed(end) and np.all(end == far) for end, far in ((low, -INF), (high, INF)))


def draw(
    family: Continuous,
    location: Any,
    scale: Any,
    shapes: tuple[Any, ...],
    low: Any,
    high: Any,
    size: Any,
    components: int | None = None,
) -> Any:
    """`location + scale * family(*shapes)`, given that it lies between `low` and `high`."""
    run = handler.get()
    if not is_whole(low, high):
        low, high = checked(low, high)
    if is_whole(low, high):
        return run.draw(family, location, scale, shapes, size, components)
    shape = draw_shape(size, location, scale, low, high, *shapes)
    if is_fixed(location, scale, low, high, *shapes):
        check_window(family, (low - location) / scale, (high - location) / scale, *shapes)
    else:
        first, last = family.support
        if first > -INF and not _is_open(0.0, high):
            edge = location + first * scale
            run.parameter("high, less the draw's least value,", finite(high) - edge, POSITIVE)
        if last < INF and not _is_open(low, 0.0):
            edge = location + last * scale
            run.parameter("the draw's greatest value, less low,", edge - finite(low), POSITIVE)
    return run.compound(TRUNCATED, shape, family, components, location, scale, low, high, *shapes)


def _compose(
    run: Handler, shape: tuple[int, ...], family: Continuous, components: Any, *parameters: Any
) -> Any:
    location, scale, low, high, *shapes = parameters
    window = (low - location) / scale, (high - location) / scale
    return run.draw(truncated(family), location, scale, (*shapes, *window), shape, components)


TRUNCATED = Compound("truncated", _compose)

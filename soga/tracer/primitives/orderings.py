"""Exchangeable draws in order, without the comparisons that a sort would make."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from soga.distributions import families
from soga.distributions.families import Continuous
from soga.graph.forms import Array
from soga.tracer.primitives.draws import Drawn, draw_one
from soga.tracer.values.arrays import RandomArray, is_data
from soga.tracer.values.symbolic import Scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


@lru_cache(maxsize=64)
def _at_hazard(family: Continuous) -> Callable[..., Any]:
    """The standard draw that leaves the probability `exp(-hazard)` above it."""

    def in_order(hazard: Any, *shapes: Any) -> Any:
        score = -special.ndtri_exp(-hazard)
        return score if family is families.GAUSS else family.at_score(score, *shapes)

    vars(in_order)["bounds"] = family.support
    return in_order


def _shared(operand: Any) -> Any:
    """The one value that an operand has for all items, or `None`."""
    if is_data(operand):
        return float(np.min(operand)) if np.ptp(operand) == 0 else None
    return operand if type(operand) is Scalar else None


def sorted_draws(tracer: Tracer, array: Any) -> RandomArray | None:
    """A vector of like draws that nothing has read, in order; `None` for any other value.

    By Rényi's representation: the gaps between their cumulative hazards are independent.
    """
    b, draws = tracer.builder, getattr(array, "recipe", None)
    if type(draws) is not Drawn or len(draws.shape) != 1 or b.literal or b.path.journal:
        return None
    if draws.in_order is not None:
        return RandomArray(draws.in_order.copy())
    family = draws.family
    if not draws.is_free or not isinstance(family, Continuous):
        return None
    location, scale, *shapes = operands = [_shared(operand) for operand in draws.operands]
    if family.improper or any(operand is None for operand in operands):
        return None
    items, hazard = np.empty(draws.shape, object), 0.0
    for place in range(len(items)):
        gap = draw_one(b, families.EXPONENTIAL, 0.0, 1 / (len(items) - place), [], None)
        hazard = tracer.settled(hazard + gap)
        items[place] = location + scale * tracer.operate(_at_hazard(family), hazard, *shapes)
    draws.instead, draws.in_order = partial(_shuffled, tracer, items.tolist()), items.copy()
    return RandomArray(items)


def _shuffled(tracer: Tracer, left: list[Any]) -> Array:
    """The draws as they were before the sort."""
    items = np.empty(len(left), object)
    for place in range(len(items) - 1):
        chosen = draw_one(tracer.builder, families.RANDINT, 0.0, 1.0, [len(left) - 1.0], None)
        items[place] = tracer.item(left, chosen)
        left = [tracer.item(left[k : k + 2], (chosen <= k) + 0) for k in range(len(left) - 1)]
    items[-1:] = left
    return items

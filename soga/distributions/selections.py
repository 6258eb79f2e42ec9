"""The draws of values from a collection. Each is made of categorical draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from soga.distributions.draws import categorical, randint
from soga.distributions.parameters import NON_NEGATIVE, POSITIVE
from soga.errors import CannotTraceError, ModelError
from soga.runtime import draw_shape, handler

_MAX_TRACED = 3000
"""Without replacement, each draw bears on every later one. So many such steps are traced."""

_FEW_KINDS = 16
"""Values of so few kinds are counted, which leaves few paths if many are alike."""


def choice(
    values: Any, weights: Any = None, *, size: int | None = None, replace: bool = True
) -> Any:
    """One of the values, or a list of `size` of them. A dict gives values and weights at once."""
    run = handler.get()
    if isinstance(values, Mapping):
        if weights is not None:
            raise ModelError("choice() got weights twice", "Give a dict, or values and weights.")
        values, weights = list(values), list(values.values())
    values = run.members(values)
    if len(shape := () if size is None else draw_shape(size)) > 1:
        raise ModelError(f"size must be one number, but is {size!r}", "Draw one list at a time.")
    if not values and shape != (0,):
        raise ModelError("there are no values to choose from", "Give at least one.")
    if weights is None and (replace or not shape):
        if not shape:
            return run.pick(values, randint(0, len(values) - 1))
        return _several(values, None, shape[0])
    weights = None if weights is None else _checked(weights, len(values))
    if not shape:
        return run.pick(values, categorical(_shares(weights)))
    return (_several if replace else _without_replacement)(values, weights, shape[0])


def permutation(values: Any) -> list[Any]:
    """A list of the values, in random order."""
    values = handler.get().members(values)
    return _without_replacement(values, None, len(values))


def _checked(weights: Any, count: int) -> list[Any]:
    run = handler.get()
    own = [run.parameter("weights", weight, NON_NEGATIVE) for weight in run.members(weights)]
    if len(own) != count or any(getattr(weight, "shape", ()) for weight in own):
        raise ModelError(
            f"there are {count} values, but {len(own)} weights", "Give one number for each value."
        )
    return own


def _shares(weights: Any, total: Any = None) -> list[Any]:
    if total is None:
        total = handler.get().parameter(
            "the sum of the weights that are left", sum(weights), POSITIVE
        )
    return [weight / total for weight in weights]


def _several(values: list[Any], weights: Any, size: int) -> list[Any]:
    pick, shares = handler.get().pick, weights and _shares(weights)
    return [
        pick(values, categorical(shares) if shares else randint(0, len(values) - 1))
        for _ in range(size)
    ]


def _counted(values: list[Any]) -> tuple[list[Any], list[int]]:
    """The values that differ, and how often each occurs. If many do, each counts as its own."""
    counts: dict[Any, list[Any]] = {}
    for place, value in enumerate(values):
        is_plain = isinstance(value, str | int | float | np.number)
        counts.setdefault((type(value), value) if is_plain else place, [value, 0])[1] += 1
        if len(counts) > _FEW_KINDS:
            return values, [1] * len(values)
    return [value for value, _ in counts.values()], [count for _, count in counts.values()]


def _check_length(steps: int) -> None:
    if steps > _MAX_TRACED and hasattr(handler.get(), "builder"):
        raise CannotTraceError(
            "these draws without replacement are too many to trace", "Draw fewer."
        )


def _by_ranks(values: list[Any], size: int) -> list[Any]:
    """Each value is drawn by its rank among those that are left."""
    run, drawn = handler.get(), []
    lasts = range(len(values) - 1, len(values) - 1 - size, -1)
    ranks = list(randint(0, lasts)) if size > _FEW_KINDS else [randint(0, last) for last in lasts]
    if not hasattr(run, "builder"):
        return list(map(values.pop, ranks))
    _check_length(size**2 // 2)
    for turn, place in enumerate(ranks):
        for earlier in reversed(ranks[:turn]):
            place = run.settled(place + (place >= earlier))
        drawn.append(run.pick(values, place))
    return drawn


def _without_replacement(values: list[Any], weights: Any, size: int) -> list[Any]:
    run, count, drawn = handler.get(), len(values), []
    if size > count:
        raise ModelError(
            f"{size} values cannot be drawn from {count} without replacement",
            "Draw fewer, or leave out `replace=False`.",
        )
    kinds, left = _counted(values) if weights is None else (values, weights)
    if weights is None and len(kinds) == count:
        return _by_ranks(values, size)
    _check_length(size * len(kinds))
    for turn in range(size):
        index = categorical(_shares(left, count - turn if weights is None else None))
        drawn.append(run.pick(kinds, index))
        if weights is None:
            left = [run.settled(own - (index == place)) for place, own in enumerate(left)]
        else:
            left = [own * (index != place) for place, own in enumerate(left)]
    return drawn

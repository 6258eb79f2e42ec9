"""Arrays of draws whose items depend on each other, and are observed by their joint density."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.graph.forms import Array
from soga.tracer.values.affine import are_scalars
from soga.tracer.values.arrays import Mapped, Recipe, is_data, objects
from soga.tracer.values.symbolic import Scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


class Joint(Recipe):
    """`draw()` gives the items. `weigh(data)` observes them without drawing them, and gives
    what fills in missing data; it gives `None` if they must be drawn after all.

    Only with `takes_random` may the data be an array of objects, of which some are random.
    `extended(items)` draws those that are NaN given the rest of their vector, and observes nothing.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        draw: Callable[[], Array],
        weigh: Callable[[Array], Callable[[], Array] | None],
        takes_random: bool = False,
        vector_axes: int = 1,
        extended: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(shape)
        self.draw, self.weigh, self.takes_random = draw, weigh, takes_random
        self.vector_axes, self.extended = vector_axes, extended

    def compute(self) -> Array:
        return self.draw().astype(object)


def observe_jointly(tracer: Tracer, comparison: Mapped) -> bool:
    """Observe `draws == data` by the joint density, if an equality has that shape."""

    def is_free(draws: Any) -> bool:
        if type(draws) is not Joint or draws.shape != comparison.shape:
            return False
        return draws.done is None and draws.instead is None and draws.path is tracer.builder.path

    draws, data = comparison.operands[:: 1 if is_free(comparison.operands[0]) else -1]
    if not is_free(draws):
        return False
    if is_data(data):
        data = np.asarray(data, float)
    elif not (draws.takes_random and are_scalars(data := objects(data)) and is_free(draws)):
        return False
    data = np.broadcast_to(data, draws.shape)
    is_split = tracer.rows is not None and data.dtype != object
    filled = (
        (partial(_one_by_one, tracer, draws) if is_split else draws.weigh)(data)
        if data.size
        else None
    )
    if filled is None:
        return False
    draws.is_observed = True
    tracer.skipped(int(np.isnan(constants(data)).sum()))
    draws.instead = lambda: filled().astype(object)
    return True


def _one_by_one(tracer: Tracer, draws: Joint, data: Array) -> Callable[[], Array] | None:
    """Observe each vector as a row of its own."""
    fillers = {}
    for index in np.ndindex(data.shape[: data.ndim - draws.vector_axes]):
        tracer.next_row()
        alone = np.full(data.shape, np.nan)
        alone[index] = data[index]
        if (filler := draws.weigh(alone)) is None:
            return None
        fillers[index] = filler

    def filled() -> Array:
        items = data.astype(object)
        for index, filler in fillers.items():
            items[index] = filler()[index] if np.isnan(data[index]).any() else items[index]
        return items

    return filled


def constants(data: Array) -> Array:
    """The numbers in some data, with 0 for each random item, or NaN if that is missing."""
    if data.dtype != object:
        return data
    numbers = [0 * item.const if type(item) is Scalar else item for item in data.flat]
    return np.array(numbers, float).reshape(data.shape)


def filling(data: Array, draw: Callable[[], Array]) -> Callable[[], Array]:
    """The data, with fresh draws where they are missing."""
    missing = np.isnan(data)
    return lambda: np.where(missing, draw(), data.astype(object)) if missing.any() else data


def whole_rows(data: Array, axes: int = 1) -> Array | None:
    """Which vectors or matrices are there, unless some are there in part."""
    missing = np.isnan(data).reshape(*data.shape[: data.ndim - axes], -1)
    return None if (missing.any(-1) != missing.all(-1)).any() else np.asarray(~missing.any(-1))

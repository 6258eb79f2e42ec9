"""Arrays of draws whose items depend on each other, and are observed by their joint density."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.graph.forms import Array
from soga.tracer.values.arrays import Mapped, RandomArray, Recipe, is_data
from soga.tracer.values.symbolic import active

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


class Joint(Recipe):
    """`draw()` gives the items. `weigh(data)` observes them without drawing them, and gives
    what fills in missing data; it gives `None` if they must be drawn after all."""

    def __init__(
        self,
        shape: tuple[int, ...],
        draw: Callable[[], Array],
        weigh: Callable[[Array], Callable[[], Array] | None],
    ) -> None:
        super().__init__(shape)
        self.draw, self.weigh = draw, weigh
        tracer = active()
        vars(tracer).setdefault("observe", partial(_observe, tracer))

    def compute(self) -> Array:
        return self.draw().astype(object)


def _observe(tracer: Tracer, condition: Any) -> None:
    recipe = condition.recipe if type(condition) is RandomArray else None
    done = not tracer.ignores_observations and observe_jointly(tracer, recipe)
    type(tracer).observe(tracer, True if done else condition)


def observe_jointly(tracer: Tracer, comparison: Any) -> bool:
    """Observe `draws == data` by the joint density, if the comparison has that shape."""
    if type(comparison) is not Mapped or comparison.function is not np.equal:
        return False
    draws, data = comparison.operands
    draws, data = (data, draws) if is_data(draws) else (draws, data)
    if type(draws) is not Joint or not is_data(data) or draws.shape != comparison.shape:
        return False
    b = tracer.builder
    if draws.done is not None or draws.instead is not None or draws.path is not b.path:
        return False
    data = np.broadcast_to(np.asarray(data, float), draws.shape)
    filled = draws.weigh(data) if data.size else None
    if filled is None:
        return False
    tracer.skipped(int(np.isnan(data).sum()))
    draws.instead = lambda: filled().astype(object)
    return True


def filling(data: Array, draw: Callable[[], Array]) -> Callable[[], Array]:
    """The data, with fresh draws where they are missing."""
    missing = np.isnan(data)
    return lambda: np.where(missing, draw(), data.astype(object)) if missing.any() else data


def whole_rows(data: Array, axes: int = 1) -> Array | None:
    """Which vectors or matrices are there, unless some are there in part."""
    missing = np.isnan(data).reshape(*data.shape[: data.ndim - axes], -1)
    return None if (missing.any(-1) != missing.all(-1)).any() else np.asarray(~missing.any(-1))

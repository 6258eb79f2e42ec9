"""Lists and arrays that get one more item in each turn."""

from __future__ import annotations

from typing import Any

import numpy as np

from soga.graph.forms import Array
from soga.tracer.python.heap import Heap, owner
from soga.tracer.rolling.data import Datum, Hidden, Peel, Unroll, datum, has_data, uniform
from soga.tracer.rolling.state import is_plain
from soga.tracer.values.arrays import RandomArray
from soga.tracer.values.symbolic import Scalar

_PADDING = 4096
"""The hidden items at the start of a growing list, so that no fixed index finds a real one."""
_HIDDEN = Hidden()


class Deepen(BaseException):
    """A turn reads further back in a growing list than was carried."""


class Tape:
    """A list that turns append to. While one is traced, only the last `depth` items are there."""

    def __init__(self, items: list[Any], before: list[Any]) -> None:
        if not before:
            raise Peel
        if type(None) in map(type, before):
            raise Unroll  # A test of a hidden item with `is` would go unnoticed.
        self.items, self.before = items, before
        self.depth = int(type(before[-1]) is Scalar)
        self.is_counted = False
        """Whether a turn relied on there being one new item for each turn before it."""

    def shorten(self, heap: Heap) -> None:
        heap.touch(self.items)
        self.items[:] = [_HIDDEN] * _PADDING + self.before[len(self.before) - self.depth :]

    def added(self) -> list[Any]:
        return self.items[_PADDING + self.depth :]

    def length(self, turns: Array) -> Any:
        self.is_counted = True
        return datum(len(self.before) + len(self.added()) + turns, native=True)

    def item(self, index: Any, turns: Array) -> Any:
        if type(index) is slice and index.stop is index.step is None:
            if type(index.start) is not int or index.start >= 0:
                raise Unroll
            return [self.item(place, turns) for place in range(index.start, 0)]
        if type(index) is not Datum and type(index) is not int:
            raise Unroll
        if type(index) is int and 0 <= index < len(self.before):
            return self.before[index]
        if index >= 0:
            index = index - self.length(turns)
            if has_data(index):
                uniform(index.values)
            if index >= 0:
                raise Unroll
        depth = -int(index) - len(self.added())
        if depth > len(self.before):
            raise Peel
        if depth > self.depth:
            self.depth = depth
            raise Deepen
        return self.items[int(index)]

    def extend(self, heap: Heap, items: list[Any]) -> None:
        """Add the items of all the turns."""
        heap.touch(self.items)
        self.items.extend(items)


def storage(value: Any) -> Any:
    """The list, or the whole array of objects, that holds a value's items. Else the value."""
    if type(value) is RandomArray and value.recipe is None and value.ndim == 1:
        items, whole = value.items, owner(value.items)
        if is_plain(value) and (items.shape, items.strides) == (whole.shape, whole.strides):
            return whole
    return value


class Filled(Tape):
    """A list or array that turns fill in order, as in `x[t] = ...`, from the place `start` on.

    Its items so far are copied to a tape, and it is hidden while a turn is traced.
    """

    def __init__(self, target: Any, start: int) -> None:
        super().__init__(list(target[:start]), list(target[:start]))
        self.target, self.is_counted = target, True

    def shorten(self, heap: Heap) -> None:
        super().shorten(heap)
        heap.touch(self.target)
        self.target[:] = [_HIDDEN] * len(self.target)

    def item(self, index: Any, turns: Array) -> Any:
        if type(index) not in (Datum, int) or index < 0:
            raise Unroll
        return super().item(index, turns)

    def store(self, heap: Heap, index: Any, value: Any, turns: Array) -> None:
        if type(index) not in (Datum, int) or index != self.length(turns):
            raise Unroll
        if type(self.target) is np.ndarray and type(value) is not Scalar:
            raise Unroll
        super().extend(heap, [value])

    def extend(self, heap: Heap, items: list[Any]) -> None:
        heap.touch(self.target)
        self.target[len(self.before) : len(self.before) + len(items)] = items

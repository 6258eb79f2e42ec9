"""Variable elimination on tables of log weights, smallest clique first."""

from __future__ import annotations

import copy
import heapq
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from soga.density.builder import Builder
from soga.density.cells import Axes, Cells, total, union
from soga.density.lowering import kernels
from soga.density.program import Reduction
from soga.graph.forms import Array

_LARGE = 20_000

_SMALL = 512
"""Up to this many cells, a table costs no more than the call that makes it."""


class Table(NamedTuple):
    cells: Cells
    tag: Any = None

    @property
    def scope(self) -> Axes:
        return self.cells.axes


class Link(NamedTuple):
    """The axis `child` is a function of `parents`: it is at `codes[parents]`.

    As a table it would be nearly all zeros. Kept as it is, a sum of counts costs a convolution.
    """

    parents: Axes
    child: int
    codes: Array
    tag: Any = None

    @property
    def scope(self) -> Axes:
        return (*self.parents, self.child)

    def table(self, builder: Builder) -> Table:
        same = self.codes[..., None] == np.arange(builder.shape(self.scope)[-1])
        return Table(Cells(np.where(same, 0.0, kernels.IMPOSSIBLE), self.scope), self.tag)

    def solved(self, axis: int, size: int) -> Array | None:
        """Where an axis is, given the others: -1 if nowhere. `None` if that is not one place."""
        if axis == self.child:
            return self.codes
        codes = np.moveaxis(self.codes, self.parents.index(axis), -1)
        places = np.full((*codes.shape[:-1], size), -1)
        np.put_along_axis(places, codes, np.arange(codes.shape[-1]), axis=-1)
        return places if np.count_nonzero(places >= 0) == codes.size else None


class Step(NamedTuple):
    """The distribution of one axis, given some that are eliminated after it."""

    axis: int
    given: Axes
    log_joint: Cells | None
    """Over the axis and `given`, not normalised."""
    places: Array | None
    """Or where the axis is, as a table over `given`."""


class _Elimination(NamedTuple):
    axis: int
    given: Axes
    items: list[Table | Link]
    substitution: tuple[Link, Array] | None


class _Graph:
    """The tables and links that hold each axis."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.items: dict[int, Table | Link] = {}
        self.holders: dict[int, set[int]] = {}
        self.depths: dict[int, int] = {}
        self._solved: dict[tuple[int, int], Array | None] = {}
        self._count = 0

    def add(self, item: Table | Link) -> None:
        self.items[self._count] = item
        for axis in item.scope:
            self.holders.setdefault(axis, set()).add(self._count)
        self._count += 1

    def take(self, axis: int) -> list[Table | Link]:
        keys = sorted(self.holders[axis])
        for key in keys:
            for other in self.items[key].scope:
                self.holders[other].discard(key)
        return [self.items.pop(key) for key in keys]

    def substitution(self, axis: int) -> tuple[Link, Array] | None:
        """The only link on an axis, and its solution for the axis, if there is such a link."""
        keys = [key for key in self.holders[axis] if type(self.items[key]) is Link]
        if len(keys) != 1:
            return None
        link = self.items[keys[0]]
        assert isinstance(link, Link)
        if (keys[0], axis) not in self._solved:
            sizes = self.builder.sizes
            small = math.prod(sizes[a] for a in link.scope if a != axis) <= 4 * link.codes.size
            self._solved[keys[0], axis] = link.solved(axis, sizes[link.child]) if small else None
        places = self._solved[keys[0], axis]
        return None if places is None else (link, places)

    def priority(self, axis: int) -> tuple[int, int]:
        """Small cliques of a chain count as equal, so that it goes in rounds: in log T stages."""
        clique = {other for key in self.holders[axis] for other in self.items[key].scope}
        cells = math.prod([self.builder.sizes[other] for other in clique])
        if cells > _SMALL and self.substitution(axis) is not None:
            cells //= self.builder.sizes[axis]
        return 0 if len(clique) <= 3 and cells <= _SMALL else cells, self.depths.get(axis, 0)

    def in_order(self, spared: Collection[int]) -> Iterator[_Elimination]:
        """Each axis with what held it. The caller adds the table over `given` that results."""
        pending = {
            a: self.priority(a) for a, keys in self.holders.items() if keys and a not in spared
        }
        heap = [(priority, axis) for axis, priority in pending.items()]
        heapq.heapify(heap)
        while heap:
            priority, axis = heapq.heappop(heap)
            if pending.get(axis) != priority:
                continue
            del pending[axis]
            substitution, items = self.substitution(axis), self.take(axis)
            given = tuple(sorted({other for item in items for other in item.scope} - {axis}))
            self.builder.shape(given if substitution else (*given, axis))
            yield _Elimination(axis, given, items, substitution)
            for other in given:
                if other in pending:
                    self.depths[other] = max(self.depths.get(other, 0), priority[1] + 1)
                    pending[other] = self.priority(other)
                    heapq.heappush(heap, (pending[other], other))

    def check_rest(self, given: Axes, spared: Collection[int]) -> None:
        """Raise now if a later table will be too large, by going on with empty tables."""
        twin = copy.copy(self)
        twin.items, twin.depths = dict(self.items), dict(self.depths)
        twin.holders = {axis: set(keys) for axis, keys in self.holders.items()}
        twin.add(Table(Cells(0.0, given)))
        for step in twin.in_order(spared):
            twin.add(Table(Cells(0.0, step.given)))


def eliminate(
    builder: Builder, tables: list[Table], links: list[Link], spared: Collection[int]
) -> tuple[list[Table], list[Step]]:
    """Sum out all axes but `spared`. Gives the tables that are left."""
    graph, steps = _Graph(builder), []
    for link in links:
        graph.add(
            link.table(builder) if link.codes.size * builder.sizes[link.child] <= _SMALL else link
        )
    for table in tables:
        graph.add(table)
    is_checked = False
    for axis, given, items, substitution in graph.in_order(spared):
        if not is_checked and math.prod(builder.shape(given)) > _LARGE:
            graph.check_rest(given, spared)
            is_checked = True
        tag = next((item.tag for item in items if item.tag is not None), None)
        if substitution is None:
            own = [item.table(builder) if isinstance(item, Link) else item for item in items]
            joint = total([table.cells for table in own])
            message = builder.reduce(Reduction.LOG_SUM_EXP, joint, axis)
            steps.append(Step(axis, given, joint, None))
        else:
            link, places = substitution
            others = tuple([other for other in link.scope if other != axis])
            places = Cells(places, others).along(given).const
            parts = [_at(i.cells, axis, places, given) for i in items if isinstance(i, Table)]
            message = total([Cells(np.where(places < 0, kernels.IMPOSSIBLE, 0.0), given), *parts])
            steps.append(Step(axis, given, None, np.maximum(places, 0)))
        graph.add(Table(message, tag))
    return [item for item in graph.items.values() if isinstance(item, Table)], steps


def _at(cells: Cells, axis: int, places: Array, axes: Axes) -> Cells:
    """A table over `axes`, with one more axis read at `places`."""
    every = union((Cells(0.0, axes), Cells(0.0, (axis,))))
    position = every.index(axis)
    index = np.expand_dims(np.maximum(places, 0), position)

    def read(array: Array) -> Array:
        if array.shape[position] > 1:
            array = np.take_along_axis(array, index, position)
        return array.squeeze(position)

    return cells.along(every).mapped(read, axes)

"""A program: steps that fill numbered slots, each of which holds one number for each point.

The code of a step does not depend on its tables, so it serves any data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from soga.density.formulas import Formula
from soga.graph.forms import Array

ZERO_SLOT, ONE_SLOT, FIRST_INPUT = 0, 1, 2
"""The first two slots hold 0 and 1. A coefficient of 0 reads the first, so that it hides an
overflow and does not turn it into NaN."""


class Matrix(NamedTuple):
    """Row `i` has the entries from `starts[i]` to `starts[i + 1]`. If it `is_dense`, all rows read
    the same slots, which are listed once."""

    starts: Array
    slots: Array
    weights: Array
    is_dense: bool = False


class Read(NamedTuple):
    """For each cell, `const + sum(w * slots[slot] for slot, w in terms) + matrix @ slots`.

    Each number is an array with an item for each cell, or one value for all.
    """

    const: Any = 0.0
    terms: tuple[tuple[Any, Any], ...] = ()
    matrix: Matrix | None = None

    @staticmethod
    def of(slots: Any) -> Read:
        return Read(0.0, ((slots, 1.0),))

    def slots(self) -> Iterator[Any]:
        yield from (slot for slot, _ in self.terms)
        if self.matrix is not None:
            yield self.matrix.slots

    def renumbered(self, number: Callable[[Any], Any]) -> Read:
        terms = tuple([(number(slot), weight) for slot, weight in self.terms])
        matrix = self.matrix and self.matrix._replace(slots=number(self.matrix.slots))
        return Read(self.const, terms, matrix)

    def cells(self, index: Any) -> Read:
        """Some cells of a read that has no matrix."""
        assert self.matrix is None

        def own(value: Any) -> Any:
            return value[index] if type(value) is np.ndarray else value

        return Read(own(self.const), tuple([(own(s), own(w)) for s, w in self.terms]))

    def entries(self, size: int) -> int:
        return size * len(self.terms) + (len(self.matrix.weights) if self.matrix else 0)


class Reduction(Enum):
    SUM = auto()
    LOG_SUM_EXP = auto()
    """Of finite values."""


@dataclass(frozen=True, eq=False)
class Map:
    """A formula of `reads`, for each of `size` cells.

    Its first outputs fill the slots from each of `stores` on, with each run of `width` cells
    reduced to one. The others are added to the slots of `adds`, each times the transpose of that.
    With several `turns` it is a scan: the cells of a turn may read what earlier turns wrote.
    """

    formula: Formula
    size: int
    reads: tuple[Read, ...]
    stores: tuple[int, ...]
    reduction: Reduction | None = None
    width: int = 1
    turns: int = 1
    adds: tuple[Read, ...] = ()

    def read(self) -> Iterator[Any]:
        """Indices of the slots whose values it needs."""
        return (slots for read in (*self.reads, *self.adds) for slots in read.slots())

    def written(self) -> Iterator[Any]:
        yield from (slice(first, first + self.size // self.width) for first in self.stores)
        yield from (slots for add in self.adds for slots in add.slots())


class VectorFunction:
    """A function from `(N, inputs)` to `(N, outputs)` that is not elementwise."""

    work: float
    """How many additions one point is worth."""

    def __call__(self, points: Array) -> Array:
        raise NotImplementedError

    def pulled_back(self, points: Array, outputs: Array, adjoints: Array) -> Array:
        """The derivatives of `(outputs * adjoints).sum(axis=1)`. These are central differences."""
        result = np.empty(points.shape)
        for place, column in enumerate(points.T):
            moved, step = np.array([points, points]), 6e-6 * np.maximum(np.abs(column), 1e-3)
            moved[:, :, place] += [step, -step]
            changes = np.where(adjoints == 0, 0.0, (self(moved[0]) - self(moved[1])) * adjoints)
            result[:, place] = changes.sum(axis=1) / (2 * step)
        return result


class Callback(VectorFunction):
    def __init__(self, function: Callable[[Array], Array], work: float) -> None:
        self.function, self.work = function, work

    def __call__(self, points: Array) -> Array:
        return self.function(points)


@dataclass(frozen=True, eq=False)
class Routine:
    """A function of each row of the slots `inputs`. It fills `count` slots for each row."""

    function: VectorFunction
    inputs: Array
    store: int
    count: int

    @property
    def outputs(self) -> Array:
        return self.store + np.arange(len(self.inputs) * self.count).reshape(-1, self.count)

    def read(self) -> Iterator[Any]:
        yield self.inputs

    def written(self) -> Iterator[Any]:
        yield slice(self.store, self.store + len(self.inputs) * self.count)


Step = Map | Routine


class Output(NamedTuple):
    read: Read
    size: int


class Program(NamedTuple):
    inputs: int
    slots: int
    steps: tuple[Step, ...]
    outputs: tuple[Output, ...]
    zeros: range = range(0)
    """The slots that start at 0, since steps add to them."""


IDENTITY = Formula.of(lambda value: [value], 1)

"""Several operations as one formula, so that what they pass on is never stored."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from soga.density.builder import Builder, Operation
from soga.density.cells import Cells
from soga.density.formulas import SPECIAL, Formula, Term
from soga.density.program import IDENTITY


class Fusion:
    """The values of some operations as terms. `operands` collects what they read from elsewhere.

    Each operation must be elementwise, and read cell for cell: by the very array that it fills.
    """

    def __init__(self, operations: Sequence[Operation], numbers: Collection[int]) -> None:
        self.operands: list[Cells] = []
        self._numbers, self._inputs = numbers, dict[Hashable, Term]()
        self._values: dict[int, Any] = {}
        for number in sorted(numbers):
            operation = operations[number]
            (self._values[id(operation.outs[0])],) = self.outputs(operation)

    def outputs(self, operation: Operation) -> list[Any]:
        assert isinstance(operation.function, Formula)
        return operation.function.inlined(*map(self.value, operation.operands))

    def value(self, cells: Cells) -> Any:
        rest = tuple([term for term in cells.terms if id(term[0]) not in self._values])
        makers = tuple([maker for maker in cells.makers if maker not in self._numbers])
        total = self._input(Cells(cells.const, cells.axes, rest, makers))
        for slots, weights in cells.terms:
            if id(slots) in self._values:
                factor = self._input(Cells(weights, cells.axes))
                term = factor * self._values[id(slots)]
                total = total + (term if np.all(weights) else np.where(factor == 0, 0.0, term))
        return total

    def _input(self, cells: Cells) -> Any:
        numbers = cells.const, *chain(*cells.terms)
        if not cells.terms and type(cells.const) is not np.ndarray and cells.const in SPECIAL:
            return np.float64(cells.const)
        key = tuple([(id(n),) if type(n) is np.ndarray else n for n in numbers])
        if key not in self._inputs:
            self._inputs[key] = Term()
            self.operands.append(cells)
        return self._inputs[key]

    def formula(self, outputs: Sequence[Any]) -> Formula:
        return Formula(list(self._inputs.values()), outputs)


def scan(
    builder: Builder,
    shape: tuple[int, ...],
    initial: Sequence[Cells],
    following: Callable[[list[Cells]], list[Cells]],
) -> list[Cells]:
    """The states before each turn and after the last. Turns are along the first axis of `shape`.

    `initial` broadcasts to the rest of it. `following` gets the states that all turns find, as
    cells with no `axes`, and gives those that they leave, by elementwise operations on that shape.
    """
    states = [builder.allocate((shape[0] + 1, *shape[1:])) for _ in initial]
    starts = [
        builder.add(Operation(IDENTITY, [first], shape[1:], [slots[0, ...]]))
        for first, slots in zip(initial, states, strict=True)
    ]
    found = [
        Cells(0.0, (), ((slots[:-1], 1.0),), (start,))
        for slots, start in zip(states, starts, strict=True)
    ]
    left, moving = following(found), set(starts)
    for number in range(starts[-1] + 1, len(builder.operations)):
        if not moving.isdisjoint(builder.operations[number].makers):
            moving.add(number)
    fusion = Fusion(builder.operations, moving.difference(starts))
    formula = fusion.formula([fusion.value(cells) for cells in left])
    outs = [slots[1:] for slots in states]
    operation = Operation(formula, fusion.operands, shape, outs, turns=shape[0], makers=set(starts))
    number = builder.add(operation)
    return [Cells(0.0, (), ((slots, 1.0),), (number,)) for slots in states]

"""A `Map` as one loop of machine code, `kernel(slots, words)`, for the points of one vector.

Its code follows from its `layout`, which holds no data. `put` writes the words that it reads.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from soga.density.formulas import Formula, Lookup, Patch
from soga.density.machine import elementary, library
from soga.density.machine.arguments import Arguments, Cursor
from soga.density.machine.lanes import Code, Index, Lanes, Memory
from soga.density.primitives import Machine
from soga.density.program import Map, Read, Reduction

_SHORT = 10
"""The most work of a primitive whose code is no longer than a call."""


def has_code(formula: Formula) -> bool:
    called = [p.function for p in formula.primitives if p.machine is Machine.LIBRARY]
    return all(library.loop_of(ufunc) for ufunc in called)


def put_formula(arguments: Arguments, formula: Formula) -> None:
    for literal in formula.literals:
        arguments.number(literal)
    for primitive, _ in formula.instructions:
        if isinstance(primitive, Lookup):
            arguments.numbers(primitive.table, max(len(primitive.table), 1))
            arguments.number(len(primitive.table) - 1)
        elif isinstance(primitive, Patch):
            put_formula(arguments, primitive.body)


def formula_code(
    cursor: Cursor, formula: Formula, is_cold: bool = False
) -> Callable[[Sequence[Lanes]], list[Lanes]]:
    """Reads a formula's words now, and gives what writes its instructions later, inside a loop.

    Cold code seldom runs. It calls NumPy's functions, which is far less to compile.
    """
    literals = [cursor.number() for _ in formula.literals]
    writers = [_writer(cursor, primitive, is_cold) for primitive, _ in formula.instructions]

    def outputs(inputs: Sequence[Lanes]) -> list[Lanes]:
        values = [*inputs, *literals]
        for write, (_, places) in zip(writers, formula.instructions, strict=True):
            values.append(write(*[values[place] for place in places]))
        return [values[place] for place in formula.outputs]

    return outputs


def _writer(cursor: Cursor, primitive: Any, is_cold: bool) -> Callable[..., Any]:
    if isinstance(primitive, Lookup):
        table, last = cursor.table(), cursor.number()
        return lambda index: table.gathered((index > 0.0).select(index.at_most(last), 0.0))
    if isinstance(primitive, Patch):
        body = formula_code(cursor, primitive.body, is_cold=True)

        def patch(where: Any, otherwise: Lanes, *operands: Lanes) -> Lanes:
            result = where.code.variable(otherwise)
            with where.code.when(where.any()):
                result.store(where.select(body(operands)[0], otherwise))
            return result.lanes()  # type: ignore[no-any-return]

        return patch
    is_long = is_cold and primitive.work > _SHORT and library.loop_of(primitive.function)
    if primitive.machine is Machine.LIBRARY or is_long:
        return lambda *operands: library.call(primitive.function, *operands)
    return primitive.machine  # type: ignore[no-any-return]


_ABSENT, _SHARED, _EACH = range(3)
"""A number of a read is its neutral value; or one for all cells; or a table."""


def _kind(value: Any, neutral: float | None = None) -> int:
    return _EACH if type(value) is np.ndarray else _ABSENT if value == neutral else _SHARED


class _ReadLayout(NamedTuple):
    const: int
    terms: tuple[tuple[int, int], ...]
    is_dense: bool | None
    """`None` without a matrix."""

    @staticmethod
    def of(read: Read) -> _ReadLayout:
        terms = tuple([(_kind(slots), _kind(weights, 1.0)) for slots, weights in read.terms])
        return _ReadLayout(_kind(read.const, 0.0), terms, read.matrix and read.matrix.is_dense)


def layout(step: Map) -> Hashable:
    reads = tuple([_ReadLayout.of(read) for read in (*step.reads, *step.adds)])
    return step.formula.outline, reads, len(step.stores), step.reduction


def put(arguments: Arguments, step: Map, slots: int) -> None:
    def number(value: Any, neutral: float) -> None:
        if type(value) is np.ndarray:
            arguments.numbers(value, step.size)
        elif value != neutral:
            arguments.number(value)

    runs = step.size // step.width
    arguments.integer(runs)
    arguments.integer(step.width)
    for first in step.stores:
        arguments.integer(first, slots - runs + 1)
    put_formula(arguments, step.formula)
    for read in (*step.reads, *step.adds):
        number(read.const, 0.0)
        for index, weights in read.terms:
            if type(index) is np.ndarray:
                arguments.indices(index, step.size, slots)
            else:
                arguments.integer(index, slots)
            number(weights, 1.0)
        if (matrix := read.matrix) is not None:
            entries = len(matrix.weights)
            widest = int(np.diff(matrix.starts).max()) if matrix.is_dense else entries
            arguments.indices(matrix.starts, step.size + 1, entries + 1)
            arguments.indices(matrix.slots, widest, slots)
            arguments.numbers(matrix.weights, entries)


class _Access:
    """The code of one `Read`. What all cells share is loaded once, before the loop."""

    def __init__(self, cursor: Cursor, slots: Memory, read: Read) -> None:
        own = _ReadLayout.of(read)

        def number(kind: int) -> Any:
            return cursor.table() if kind == _EACH else cursor.number() if kind else None

        self._slots, self._const, self._is_dense = slots, number(own.const), own.is_dense
        self._terms = [
            (cursor.table() if index == _EACH else cursor.integer(), number(weight))
            for index, weight in own.terms
        ]
        self._matrix = [cursor.table() for _ in range(3 * (own.is_dense is not None))]

    def _slot(self, index: Any, cell: Index) -> Memory:
        return self._slots.at(index.integer(cell) if type(index) is Memory else index)

    def _entries(self, cell: Index, visit: Callable[[Memory, Lanes], None]) -> None:
        starts, slots, weights = self._matrix
        start = starts.integer(cell)
        with cell.code.loop(starts.integer(cell + 1), start) as entry:
            slot = slots.integer(entry - start if self._is_dense else entry)
            visit(self._slots.at(slot), weights.number(entry))

    def value(self, cell: Index) -> Lanes:
        total = _at(self._const, cell)
        for index, weights in self._terms:
            term = self._slot(index, cell).lanes()
            term = term if weights is None else term * _at(weights, cell)
            total = term if total is None else total + term
        total = cell.code.lanes(0.0 if total is None else total)
        if not self._matrix:
            return total
        running = cell.code.variable(total)
        self._entries(
            cell, lambda slot, w: running.store(slot.lanes().times_plus(w, running.lanes()))
        )
        return running.lanes()

    def add(self, cell: Index, value: Lanes) -> None:
        for index, weights in self._terms:
            self._slot(index, cell).add(value if weights is None else value * _at(weights, cell))
        if self._matrix:
            self._entries(cell, lambda slot, w: slot.store(value.times_plus(w, slot.lanes())))


def _at(number: Any, cell: Index) -> Any:
    return number.number(cell) if type(number) is Memory else number


class _Sum:
    def __init__(self, code: Code) -> None:
        self._total = code.variable(0.0)

    def include(self, value: Lanes, position: Index) -> None:
        self._total.add(value)

    def result(self) -> Lanes:
        return self._total.lanes()


class _LogSumExp:
    """In one pass: the largest value so far, and the sum of the others over that."""

    def __init__(self, code: Code) -> None:
        self._top, self._total = code.stack(), code.variable(1.0)

    def include(self, value: Lanes, position: Index) -> None:
        with value.code.when(position < 1):
            self._top.store(value)
        with value.code.when(Index(value.code, "0") < position):
            top, total = self._top.lanes(), self._total.lanes()
            share = elementary.exp_of_minus(abs(value - top).at_most(60.0))
            self._total.store((value > top).select(total.times_plus(share, 1.0), total + share))
            self._top.store(top.at_least(value))

    def result(self) -> Lanes:
        return self._top.lanes() + elementary.log(self._total.lanes())


def write(step: Map, code: Code) -> None:
    slots, cursor = code.arguments[0], Cursor(code.arguments[1])
    runs, width = cursor.integer(), cursor.integer()
    stores = [slots.at(cursor.integer()) for _ in step.stores]
    formula = formula_code(cursor, step.formula)
    reads, adds = ([_Access(cursor, slots, r) for r in own] for own in (step.reads, step.adds))
    with code.loop(runs) as run:
        reducer = step.reduction and (_Sum if step.reduction is Reduction.SUM else _LogSumExp)(code)
        with code.loop(width) if reducer else nullcontext(run) as position:
            cell = run * width + position if reducer else run
            outputs = formula([read.value(cell) for read in reads])
            for store, value in zip(stores, outputs, strict=False):
                reducer.include(value, position) if reducer else store.store(value, cell)
            for add, value in zip(adds, outputs[len(stores) :], strict=True):
                add.add(cell, value)
        if reducer:
            stores[0].store(reducer.result(), run)

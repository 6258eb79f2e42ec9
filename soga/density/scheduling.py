"""From operations to a program: large ones are fused, and small ones that are alike are batched."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from soga.density.builder import LARGE, Builder, Operation
from soga.density.cells import Cells
from soga.density.formulas import Formula
from soga.density.fusion import Fusion
from soga.density.program import (
    FIRST_INPUT,
    ZERO_SLOT,
    Map,
    Matrix,
    Output,
    Program,
    Read,
    Routine,
    Step,
)
from soga.graph.forms import Array

Table = tuple[Cells, tuple[int, ...]]

_LATE = 5
"""Operations this near the end wait for the end, so that a recursion's likelihoods run together."""
_MAX_FUSED = 200
"""The most instructions that are fused into one formula. Longer code is slow to compile."""
_FEW_TERMS = 3
"""A longer sum is a product with a matrix."""


def program(builder: Builder, outputs: Sequence[Sequence[Cells]]) -> Program:
    """The operations that some lists of tables need. Each list is one output."""
    operations = _fused(builder.operations, [cells for own in outputs for cells in own])
    numbers, count = np.empty(builder.slots, np.intp), FIRST_INPUT + len(builder.inputs)
    numbers[[*range(FIRST_INPUT), *builder.inputs]] = np.arange(count)
    steps: list[Step] = []
    for members in _batches(operations):
        first, stores = members[0], []
        for place in range(len(first.outs)):
            stores.append(count)
            for slots in [member.outs[place] for member in members]:
                size = 1 if type(slots) is int else slots.size
                start = slots if type(slots) is int else slots.flat[0]
                numbers[start : start + size] = count if size == 1 else np.arange(size) + count
                count += size
        steps.append(_step(members, tuple(stores), numbers))
    read = []
    for own in outputs:
        tables = [(cells, builder.shape(cells.axes)) for cells in own]
        read.append(Output(_read(tables, numbers), sum([math.prod(shape) for _, shape in tables])))
    return Program(len(builder.inputs), count, tuple(steps), tuple(read))


def _fused(operations: list[Operation], roots: list[Cells]) -> dict[int, Operation]:
    """The operations that are needed, each with those that it alone reads written into it."""
    readers = Counter([maker for cells in roots for maker in cells.makers])
    for number in reversed(range(len(operations))):
        if number in readers:
            readers.update(operations[number].makers)
    kept: dict[int, Operation] = {}
    within, lengths = dict[int, list[int]](), dict[int, int]()
    for number in sorted(readers):
        operation = kept[number] = operations[number]
        if not _is_fusable(operation):
            continue
        assert isinstance(operation.function, Formula)
        within[number], lengths[number] = [], operation.function.length + len(operation.operands)
        for maker in sorted(operation.makers & within.keys()):
            more = [*within[number], *within[maker], maker]
            size = sum([lengths[n] for n in more])
            if (
                readers[maker] == 1
                and size <= _MAX_FUSED
                and _is_aligned(operations, maker, operation)
            ):
                within[number] = more
                del kept[maker]
    for number in kept:
        if within.get(number):
            fusion = Fusion(operations, set(within[number]))
            formula = fusion.formula(fusion.outputs(operations[number]))
            makers = {maker for operand in fusion.operands for maker in operand.makers}
            kept[number] = replace(
                kept[number], function=formula, operands=fusion.operands, makers=makers
            )
    return kept


def _is_fusable(operation: Operation) -> bool:
    if not isinstance(operation.function, Formula) or operation.function.has_callback:
        return False
    return operation.turns == 1 and math.prod(operation.shape) >= LARGE


def _is_aligned(operations: list[Operation], maker: int, reader: Operation) -> bool:
    """Whether each cell of an operation is read by the same cell of another, and by no other."""
    made = operations[maker]
    if made.reduction is not None or made.shape != reader.shape:
        return False
    return all(
        sum([slots is made.outs[0] for slots, _ in operand.terms]) == operand.makers.count(maker)
        for operand in reader.operands
    )


def _batches(operations: dict[int, Operation]) -> list[list[Operation]]:
    """Operations of one formula that do not wait for each other, in an order that works."""
    depths, heights = dict[int, int](), dict.fromkeys(operations, 0)
    for number, operation in operations.items():
        depths[number] = 1 + max([depths[maker] for maker in operation.makers], default=0)
    for number, operation in reversed(operations.items()):
        for maker in operation.makers:
            heights[maker] = max(heights[maker], heights[number] + 1)
    end = max(depths.values(), default=0)
    batches: dict[tuple[int, Hashable], list[Operation]] = {}
    for number, operation in operations.items():
        level = end - heights[number] if heights[number] < _LATE else depths[number]
        batches.setdefault((level, _likeness(operation)), []).append(operation)
    return [members for _, members in sorted(batches.items(), key=lambda item: item[0][0])]


def _likeness(operation: Operation) -> Hashable:
    formula = operation.function
    if not isinstance(formula, Formula) or operation.turns > 1 or len(operation.outs) > 1:
        return operation
    width = operation.shape[operation.place] if operation.reduction else 1
    return formula.identity, operation.reduction, width


def _step(members: list[Operation], stores: tuple[int, ...], numbers: Array) -> Step:
    first = members[0]
    if not isinstance(first.function, Formula):
        inputs = np.broadcast_to(first.operands[0].terms[0][0], first.shape)
        return Routine(first.function, numbers[inputs], stores[0], first.outs[0].shape[1])
    columns = zip(*map(_operands, members), strict=True)
    reads = tuple([_read(tables, numbers, first.turns > 1) for tables in columns])
    size = sum([math.prod(member.shape) for member in members])
    width = first.shape[first.place] if first.reduction else 1
    return Map(first.function, size, reads, stores, first.reduction, width, first.turns)


def _operands(operation: Operation) -> list[Table]:
    """With the axis that is reduced last."""
    shape, place = operation.shape, operation.place
    if place in (-1, len(shape) - 1):
        return [(operand, shape) for operand in operation.operands]
    order = *range(place), *range(place + 1, len(shape)), place
    turned = tuple([shape[axis] for axis in order])
    return [(own.mapped(lambda a: a.transpose(order), ()), turned) for own in operation.operands]


def _one_if_equal(values: Array) -> Any:
    """So that code does not depend on how a table came about."""
    is_equal = (
        values.size and values.flat[0] == values.flat[-1] and (values == values.flat[0]).all()
    )
    return values.flat[0].item() if is_equal else values


def _flat(value: Any, shape: tuple[int, ...]) -> Any:
    value = _one_if_equal(value) if type(value) is np.ndarray else value
    if type(value) is not np.ndarray:
        return value
    return (value if value.shape == shape else np.broadcast_to(value, shape)).ravel()


def _read(tables: Sequence[Table], numbers: Array, is_scanned: bool = False) -> Read:
    """Several tables, one after another."""
    if len(tables) != 1:
        return _from_entries(*_entries(tables), numbers)
    ((cells, shape),) = tables
    terms, size = [], math.prod(shape)
    for slots, weights in cells.terms:
        slots, weights = numbers[_flat(slots, shape)], _flat(weights, shape)
        if type(weights) is np.ndarray and not weights.all():
            slots = np.where(weights == 0, ZERO_SLOT, slots)
        if type(weights) is np.ndarray or weights:
            terms.append((slots if type(slots) is np.ndarray else int(slots), weights))
    const, is_dense = _flat(cells.const, shape), all(type(slots) is int for slots, _ in terms)
    columns = sum([type(weights) is np.ndarray for _, weights in terms])
    if is_scanned or (len(terms) <= _FEW_TERMS and not (is_dense and columns > 1)):
        return Read(const, tuple(terms))
    if not is_dense:
        return _from_entries(*_entries(tables), numbers)
    matrix = np.empty((size, len(terms)))
    for column, (_, weights) in zip(matrix.T, terms, strict=True):
        column[:] = weights
    starts, shared = np.arange(size + 1) * len(terms), np.array([slot for slot, _ in terms])
    return Read(const, (), Matrix(starts, shared, matrix.ravel(), is_dense=True))


def _entries(tables: Sequence[Table]) -> tuple[Array, Array, Array, Array]:
    """The constant of each cell; and the cell, slot and value of each coefficient, by cell."""
    const = np.empty(sum([math.prod(shape) for _, shape in tables]))
    single: list[tuple[int, int, float]] = []
    parts: list[tuple[Array, Array, Array]] = []
    start = 0
    for cells, shape in tables:
        size, count = math.prod(shape), len(cells.terms)
        if not shape:
            const[start] = cells.const
            single += [(start, slot, value) for slot, value in cells.terms]
        else:
            const[start : start + size].reshape(shape)[...] = cells.const
        if shape and count:
            slots, values = np.empty((*shape, count), np.intp), np.empty((*shape, count))
            for place, (slot, value) in enumerate(cells.terms):
                slots[..., place], values[..., place] = slot, value
            rows = np.arange(start, start + size).repeat(count)
            parts.append((rows, slots.ravel(), values.ravel()))
        start += size
    is_sorted = not (single and parts)
    if single or not parts:
        table = np.array(single, float).reshape(-1, 3)
        parts.append((table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2]))
    rows, slots, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts))  # noqa: B905
    kept = np.flatnonzero(values)
    kept = kept if is_sorted else kept[rows[kept].argsort(kind="stable")]
    return const, rows[kept], slots[kept], values[kept]


def _from_entries(const: Array, rows: Array, slots: Array, values: Array, numbers: Array) -> Read:
    size, slots = len(const), numbers[slots]
    lengths = np.bincount(rows, minlength=size)
    starts, width = np.concatenate([[0], lengths.cumsum()]), lengths.max(initial=0)
    if width > _FEW_TERMS:
        return Read(_one_if_equal(const), (), Matrix(starts, slots, values))
    if len(rows) == size and width == 1:
        return Read(_one_if_equal(const), ((_one_if_equal(slots), _one_if_equal(values)),))
    places = np.arange(len(rows)) - starts[rows], rows
    columns, weights = np.full((width, size), ZERO_SLOT), np.ones((width, size))
    columns[places], weights[places] = slots, values
    terms = zip(map(_one_if_equal, columns), map(_one_if_equal, weights), strict=True)
    return Read(_one_if_equal(const), tuple(terms))

"""The operations of a program while it is being written. Each fills fresh slots."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from soga.density.cells import Axes, Cells, distinct, union
from soga.density.formulas import SPECIAL, Formula, Term, applied, traced
from soga.density.program import FIRST_INPUT, IDENTITY, Reduction, VectorFunction
from soga.density.reference import reduced
from soga.errors import LimitError

MAX_TABLE = 2**23
"""The most cells in one table. With the temporary arrays around it, that is some 500 MB."""
LARGE = 24
"""From this many cells, an operation is worth splitting and fusing. Smaller ones are batched."""
_MAX_SLOTS = 2**24
_MAX_SHARED = 4096
_WORK_A_CELL, _WORTH_POOLING = 12, 2e4
"""An operation with so much work in all is looked through for equal cells."""
_DEAR = 500
"""A formula with more work holds special functions."""
_WORTH_A_SLOT = 4
"""A part of a formula that is cheaper than this is worked out again in each cell."""


class TooDenseError(LimitError):
    """A table over discrete unknowns would be too large."""

    def __init__(self, cause: str = "", remedy: str = "", site: Any = None) -> None:
        super().__init__(
            cause or "too many discrete values depend on each other here",
            remedy or "Link each to fewer of the others, or give them fewer outcomes.",
            site,
        )


@dataclass(slots=True, eq=False)
class Operation:
    function: Formula | VectorFunction
    operands: list[Cells]
    """Their arrays broadcast to `shape`."""
    shape: tuple[int, ...]
    outs: list[Any]
    """For each output, its slots: one number or an array."""
    reduction: Reduction | None = None
    place: int = -1
    """The axis of `shape` that is reduced."""
    turns: int = 1
    """For a scan, the length of the first axis."""
    makers: set[int] = field(default_factory=set)
    """The operations whose slots it reads."""


class Builder:
    def __init__(self) -> None:
        self.sizes: list[int] = []
        """The length of each axis."""
        self.slots = FIRST_INPUT
        self.inputs: list[int] = []
        self.operations: list[Operation] = []
        self._known: dict[Hashable, Cells] = {}

    def axis(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1

    def shape(self, axes: Axes) -> tuple[int, ...]:
        shape = tuple([self.sizes[axis] for axis in axes])
        if math.prod(shape) > MAX_TABLE or len(shape) > 30:
            raise TooDenseError
        return shape

    def allocate(self, shape: tuple[int, ...]) -> Any:
        start = self.slots
        self.slots += math.prod(shape)
        if self.slots > _MAX_SLOTS:
            raise TooDenseError
        return np.arange(start, self.slots).reshape(shape) if shape else start

    def input(self, axes: Axes = ()) -> Cells:
        """Cells that the program is given, in the order in which they were asked for."""
        start, slots = self.slots, self.allocate(self.shape(axes))
        self.inputs += range(start, self.slots)
        return Cells(0.0, axes, ((slots, 1.0),))

    def add(self, operation: Operation) -> int:
        """Gives its number, which cells that read its slots must have among their makers."""
        operation.makers.update(*[operand.makers for operand in operation.operands])
        self.operations.append(operation)
        return len(self.operations) - 1

    def call(self, function: Callable[..., Any], *operands: Cells) -> Cells:
        """An elementwise function. It is worked out at once if its operands are fixed."""
        axes = union(operands)
        shape = self.shape(axes) if axes else ()
        if not any(operand.terms for operand in operands):
            return _constant(function, operands, axes)
        formula, free = _specialised(function, operands)
        if len(free) > 1 and (kinds := _variations(formula, free, axes, math.prod(shape))):
            if (split := _split(formula, kinds)) is not None:
                parts = [self.call(part, *[free[p] for p in own]) for part, own in split.parts]
                given = [*[free[place] for place in split.places], *map(_one_if_equal, parts)]
                formula, free = _specialised(split.rest, given)
        if not formula.instructions:
            (place,) = formula.outputs
            return (free[place] if place < len(free) else Cells(formula.literals[0])).along(axes)
        operands = tuple([operand.along(axes) for operand in free])
        if math.prod(shape) * (formula.work + _WORK_A_CELL) > _WORTH_POOLING:
            if (found := distinct(operands, shape)) is not None:
                own, chosen = (self.axis(len(found[0][0])),), found[0]
                few = [o.mapped(lambda a: np.broadcast_to(a, shape)[chosen], own) for o in operands]
                return self._elementwise(formula, few, own).mapped(lambda a: a[found[1]], axes)
        return self._elementwise(formula, list(operands), axes)

    def product(self, left: Cells, right: Cells) -> Cells:
        """It is an operation only if both sides vary."""
        if left.terms and right.terms:
            return self.call(np.multiply, left, right)
        self.shape(union((left, right)))
        return left.times(right) if left.terms else right.times(left)

    def stored(self, cells: Cells) -> Cells:
        """The same values, each in a slot of its own."""
        if len(cells.terms) == 1 and not np.any(cells.const) and np.all(cells.terms[0][1] == 1):
            return cells
        return self._elementwise(IDENTITY, [cells], cells.axes)

    def reduce(self, reduction: Reduction, cells: Cells, axis: int) -> Cells:
        place, shape = cells.axes.index(axis), self.shape(cells.axes)
        if cells.terms:
            return self._elementwise(IDENTITY, [cells], cells.axes, reduction, place)
        axes, full = cells.axes[:place] + cells.axes[place + 1 :], np.full(shape, cells.const)
        value = reduced(reduction, full.reshape(math.prod(shape[:place]), shape[place], -1))
        return Cells(value.reshape(self.shape(axes)) if axes else float(value[0, 0]), axes)

    def _elementwise(
        self,
        formula: Formula,
        operands: list[Cells],
        axes: Axes,
        reduction: Reduction | None = None,
        place: int = -1,
    ) -> Cells:
        """Groups with equal data have equal tables, on axes of their own. One is worked out."""
        shape, key = self.shape(axes) if axes else (), None
        axes = axes if reduction is None else axes[:place] + axes[place + 1 :]
        if not shape:
            key = formula, *[(operand.const, operand.terms) for operand in operands]
        elif math.prod(shape) <= _MAX_SHARED:
            numbers = [n for own in operands for n in (None, own.const, *chain(*own.terms))]
            contents = [(n.shape, n.tobytes()) if type(n) is np.ndarray else n for n in numbers]
            makers = frozenset(chain(*[operand.makers for operand in operands]))
            key = formula, shape, reduction, place, makers, *contents
        if (known := self._known.get(key)) is not None:
            return Cells(0.0, axes, known.terms, known.makers)
        slots = self.allocate(self.shape(axes) if axes else ())
        maker = self.add(Operation(formula, operands, shape, [slots], reduction, place))
        result = Cells(0.0, axes, ((slots, 1.0),), (maker,))
        if key is not None:
            self._known[key] = result
        return result


def _special(operand: Cells) -> float | None:
    if operand.terms or type(operand.const) is np.ndarray or operand.const not in SPECIAL:
        return None
    return float(operand.const)


def _specialised(function: Any, operands: Sequence[Cells]) -> tuple[Formula, list[Cells]]:
    """A function's formula with the special operands written in, and the operands that are left."""
    pattern = tuple([_special(operand) for operand in operands])
    free = [operand for operand, value in zip(operands, pattern, strict=True) if value is None]
    return traced(function, pattern), free


def _one_if_equal(cells: Cells) -> Cells:
    """A check of the data that holds in every row then vanishes from its formula."""
    if cells.terms or not np.ndim(cells.const) or np.any(cells.const != cells.const.flat[0]):
        return cells
    return Cells(float(cells.const.flat[0]))


def _constant(function: Any, operands: Sequence[Cells], axes: Axes) -> Cells:
    tables = [operand.along(axes).const for operand in operands]
    value = function(*[t if type(t) is np.ndarray else np.float64(t) for t in tables])
    value = value[0] if isinstance(function, Formula) else value
    return Cells(np.asarray(value, float) if np.ndim(value) else float(value), axes)


def _variations(formula: Formula, operands: list[Cells], axes: Axes, size: int) -> tuple[int, ...]:
    """For each operand, bits for what it varies with: the point, and then each axis. There are none
    if the formula is not worth splitting."""
    is_dear = formula.work > _DEAR
    if size < LARGE:  # Rows that come one by one may share some of their operands.
        bits = [(2 << place | 1) * bool(operand.terms) for place, operand in enumerate(operands)]
        return tuple(bits) if is_dear else ()
    kinds = []
    for operand in operands:
        bits = [2 << place for place, axis in enumerate(axes) if axis in operand.axes]
        if is_dear and _has_few_values(operand):  # Then a function of them is pooled.
            bits = [2 << len(axes)]
        kinds.append(sum(bits) | bool(operand.terms))
    return tuple(kinds)


def _has_few_values(data: Cells) -> bool:
    if data.terms or np.size(data.const) < LARGE:
        return False
    return 8 * len(np.unique(sample := data.const.flat[:1024])) < len(sample)


class _Split(NamedTuple):
    parts: list[tuple[Formula, list[int]]]
    """Each with the operands that it takes."""
    rest: Formula
    places: list[int]
    """The operands that `rest` takes, before the values of the parts."""


@lru_cache(maxsize=1024)
def _split(formula: Formula, kinds: tuple[int, ...]) -> _Split | None:
    """Take out what varies with less than the whole: the log of a scale that all rows share, or a
    function of the data alone."""
    first = formula.arity + len(formula.literals)
    varies, work = [*kinds, *[0] * len(formula.literals)], [0.0] * first
    inputs = [frozenset([place] * (place < formula.arity)) for place in range(first)]
    for primitive, places in formula.instructions:
        inputs.append(frozenset[int]().union(*[inputs[place] for place in places]))
        varies.append(int(np.bitwise_or.reduce([varies[place] for place in places])))
        work.append(primitive.work + max([work[place] for place in places]))
    taken, needed, whole = [], set(formula.outputs), int(np.bitwise_or.reduce(kinds))
    for place in reversed(range(first, len(varies))):
        is_dear = work[place] >= _WORTH_A_SLOT or not varies[place] & 1
        if place in needed and varies[place] != whole and is_dear:
            taken.append(place)
        elif place in needed:
            needed.update(formula.instructions[place - first].places)
    kept = [place for place in range(formula.arity) if place in needed]
    if not taken and len(kept) == formula.arity:
        return None
    terms = [Term() for _ in kinds]
    values, parts = formula.values(*terms), []
    for place in taken:
        own = sorted(inputs[place])
        parts.append((Formula([terms[p] for p in own], [values[place]]), own))
    values, stand_ins = [*terms, *formula.literals], {place: Term() for place in taken}
    for place, (primitive, places) in enumerate(formula.instructions, first):
        is_taken = place in stand_ins
        values.append(
            stand_ins[place] if is_taken else applied(primitive, *map(values.__getitem__, places))
        )
    rest = Formula([*[terms[p] for p in kept], *stand_ins.values()], [values[formula.outputs[0]]])
    return _Split(parts, rest, kept)

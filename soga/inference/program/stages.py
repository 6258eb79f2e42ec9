"""Operations on slots. Those of one function that do not wait for each other run as one stage."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from soga.errors import LimitError
from soga.graph.forms import Array
from soga.inference.program.cells import Axes, Cells, union

MAX_TABLE = 2**23
"""The most cells in one table. With the temporary arrays around it, that is some 500 MB."""
_MAX_SLOTS = 2**24
_MAX_SHARED = 4096
_LATE = 5
"""Operations this near the end wait for the end, so that a recursion's likelihoods run together."""
_CELL_COST, _STAGE_COST = 0.012, 12.0
"""Microseconds for one cell of an operation at one point, and for one stage."""


class TooDenseError(LimitError):
    """A table over discrete unknowns would be too large."""

    def __init__(self, cause: str = "", remedy: str = "", site: Any = None) -> None:
        super().__init__(
            cause or "too many discrete values depend on each other here",
            remedy or "Link each to fewer of the others, or give them fewer outcomes.",
            site,
        )


class Reader:
    """Reads cells from the slots `(S, N)`, as `(cells, N)`, or `(cells, 1)` if they are fixed."""

    def __init__(self, tables: Sequence[tuple[Cells, tuple[int, ...]]]) -> None:
        self.few: list[tuple[int, float]] | None = None
        self.matrix: Any = None
        self.factors: Array | None = None
        self.const: Any
        self.slots: Any
        if len(tables) == 1 and not tables[0][1] and len(tables[0][0].terms) < 6:
            self.size, self.const = 1, tables[0][0].const
            self.few = [term for term in tables[0][0].terms if term[1]]
            self.has_const, self.entries = bool(self.const), len(self.few)
            return
        const, rows, slots, values = _entries(tables)
        self.size, self.const, self.entries = len(const), const[:, None], len(rows)
        self.has_const, self.slots = bool(const.any()), slots
        if len(rows) == len(const) and (rows == np.arange(len(rows))).all():
            if not len(rows):
                return
            self.factors = None if (values == 1).all() else values[:, None]
            if (slots == slots[0]).all():
                self.slots = slice(slots[0], slots[0] + 1)
            elif (np.diff(slots) == 1).all():
                self.slots = slice(slots[0], slots[-1] + 1)
        elif len(rows):
            used = np.bincount(slots) > 0
            self.slots, columns = np.flatnonzero(used), (np.cumsum(used) - 1)[slots]
            shape = len(const), len(self.slots)
            if shape[0] * shape[1] <= 2 * len(rows):
                flat = np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1])
                if flat.all():  # A zero would turn an overflow that it hides into NaN.
                    self.matrix = flat.reshape(shape)
                    return
            from scipy import sparse

            self.matrix = sparse.csr_array((values, (rows, columns)), shape)

    def __call__(self, slots: Array) -> Array:
        if not self.entries:
            return np.reshape(self.const, (self.size, 1))
        result: Any = None
        if self.few is not None:
            for slot, coefficient in self.few:
                term = slots[slot : slot + 1]
                term = term if coefficient == 1 else term * coefficient
                result = term if result is None else result + term
        else:
            result = slots[self.slots]
            if self.matrix is not None:
                result = self.matrix @ result
            elif self.factors is not None:
                result = result * self.factors
        return result + self.const if self.has_const else result  # type: ignore[no-any-return]

    def whole(self, slots: Array) -> Array:
        """The cells, in the full shape `(cells, N)`."""
        result, shape = self(slots), (self.size, slots.shape[1])
        return result if result.shape == shape else np.broadcast_to(result, shape)

    @property
    def read(self) -> Any:
        """An index of the slots that it reads."""
        return self.slots if self.few is None else [slot for slot, _ in self.few]

    @cached_property
    def _transposed(self) -> tuple[Any, Any]:
        """The slots that are read, and the matrix from cells to them; `None` for the identity."""
        from scipy import sparse

        if self.matrix is not None:
            return self.slots, self.matrix.T
        factors = np.ones(self.size) if self.factors is None else self.factors[:, 0]
        if type(self.slots) is slice and self.slots.stop - self.slots.start < self.size:
            return self.slots, factors[None]
        if type(self.slots) is slice:
            return self.slots, None if self.factors is None else sparse.diags(factors).tocsr()
        slots, rows = np.unique(self.slots, return_inverse=True)
        return slots, sparse.csr_array((factors, (rows, np.arange(self.size))))

    def add_back(self, slopes: Array, cells: Array) -> None:
        """Add to `slopes (S, N)` what follows from slopes with respect to the cells."""
        if self.few is not None:
            for slot, coefficient in self.few:
                slopes[slot] += cells[0] if coefficient == 1 else cells[0] * coefficient
        elif self.entries:
            slots, matrix = self._transposed
            slopes[slots] += cells if matrix is None else matrix @ cells


def _entries(tables: Sequence[tuple[Cells, tuple[int, ...]]]) -> tuple[Array, Array, Array, Array]:
    """The constant of each cell; and the cell, slot and value of each coefficient."""
    const = np.empty(sum(math.prod(shape) for _, shape in tables))
    single: list[tuple[int, int, float]] = []
    parts: list[tuple[Array, Array, Array]] = []
    start = 0
    for cells, shape in tables:
        if not shape:
            const[start] = cells.const
            single += [(start, slot, value) for slot, value in cells.terms]
            start += 1
            continue
        size, count = math.prod(shape), len(cells.terms)
        const[start : start + size].reshape(shape)[...] = cells.const
        if count:
            slots, values = np.empty((count, *shape), np.intp), np.empty((count, *shape))
            for place, (slot, value) in enumerate(cells.terms):
                slots[place], values[place] = slot, value
            rows = np.arange(start, start + size)
            parts.append((np.tile(rows, count), slots.ravel(), values.ravel()))
        start += size
    if single or not parts:
        table = np.array(single, float).reshape(-1, 3)
        parts.append((table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2]))
    rows, slots, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts))  # noqa: B905
    kept = values != 0
    return (
        (const, rows, slots, values)
        if kept.all()
        else (const, rows[kept], slots[kept], values[kept])
    )


class Reduction(NamedTuple):
    """A function of each run of `width` cells, which it gets as `(runs, width, N)`."""

    function: Callable[[Array], Array]
    width: int

    def __call__(self, values: Array) -> Array:
        return self.function(values.reshape(-1, self.width, values.shape[1]))


@dataclass(frozen=True, eq=False)
class Vector:
    """A function from `(M, width)` to `(M, count)`, on cells that lie operand after operand."""

    function: Callable[[Array], Array]
    width: int
    cost: float
    """Microseconds for each point."""

    def __call__(self, values: Array) -> Array:
        points = np.ascontiguousarray(values.reshape(self.width, -1).T)
        return self.function(points).T.reshape(-1, values.shape[1])


Step = tuple[Callable[..., Array], list[Reader], Any, int]
"""A function, a reader for each of its operands, the slots that it fills, and their number."""


class _Operation(NamedTuple):
    function: Callable[..., Array]
    operands: list[list[tuple[Cells, tuple[int, ...]]]]
    start: int
    size: int
    makers: set[int]
    depth: int


class Stages:
    """Operations are added while compiling. After `finish`, `run` fills the slots."""

    def __init__(self) -> None:
        self.sizes: list[int] = []
        """The length of each axis."""
        self.slots = 0
        self.cost = self.overhead = 0.0
        """Estimated microseconds for each point, and for each run."""
        self.inputs: list[int] = []
        self._operations: list[_Operation] = []
        self.steps: list[Step] = []
        self._known: dict[Hashable, Cells] = {}

    def axis(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1

    def shape(self, axes: Axes) -> tuple[int, ...]:
        shape = tuple([self.sizes[axis] for axis in axes])
        if math.prod(shape) > MAX_TABLE or len(shape) > 30:
            raise TooDenseError
        return shape

    def input(self, axes: Axes = ()) -> Cells:
        """Cells that `run` is given, in the order in which they were asked for."""
        start = self.slots
        cells = self._allocated(axes, ())
        self.inputs += range(start, self.slots)
        return cells

    def _allocated(self, axes: Axes, makers: tuple[int, ...]) -> Cells:
        start, shape = self.slots, self.shape(axes) if axes else ()
        self.slots += math.prod(shape)
        if self.slots > _MAX_SLOTS:
            raise TooDenseError
        slots = np.arange(start, self.slots).reshape(shape) if axes else start
        return Cells(0.0, axes, ((slots, 1.0),), makers)

    def _shared(self, function: Any, operands: list[Any], axes: Axes) -> Cells:
        """Groups with equal data have equal tables, on axes of their own. One is worked out."""
        if math.prod(shape := operands[0][0][1]) > _MAX_SHARED:
            return self._added(function, operands, axes)
        numbers = [n for ((c, _),) in operands for n in (None, c.const, *chain(*c.terms))]
        key = (
            function,
            shape,
            *[(n.shape, n.tobytes()) if type(n) is np.ndarray else n for n in numbers],
        )
        if key not in self._known:
            self._known[key] = self._added(function, operands, axes)
        return Cells(0.0, axes, self._known[key].terms, self._known[key].makers)

    def _added(self, function: Any, operands: list[Any], axes: Axes) -> Cells:
        makers = {maker for group in operands for cells, _ in group for maker in cells.makers}
        depth = 1 + max([self._operations[maker].depth for maker in makers], default=0)
        start = self.slots
        result = self._allocated(axes, (len(self._operations),))
        self._operations.append(
            _Operation(function, operands, start, self.slots - start, makers, depth)
        )
        return result

    def call(self, function: Callable[..., Any], *operands: Cells) -> Cells:
        """An elementwise function. It is worked out at once if its operands are fixed."""
        axes = union(operands)
        if not axes:
            if not any(operand.terms for operand in operands):
                return Cells(float(function(*[np.float64(o.const) for o in operands])))
            key = function, *[(operand.const, operand.terms) for operand in operands]
            if key not in self._known:
                self._known[key] = self._added(function, [[(o, ())] for o in operands], ())
            return self._known[key]
        shape, aligned = self.shape(axes), [operand.along(axes) for operand in operands]
        if not any(operand.terms for operand in operands):
            return Cells(np.asarray(function(*[o.const for o in aligned]), float), axes)
        return self._shared(function, [[(operand, shape)] for operand in aligned], axes)

    def reduce(self, function: Callable[[Array], Array], cells: Cells, axis: int) -> Cells:
        """A function of all cells along one axis."""
        place, shape = cells.axes.index(axis), self.shape(cells.axes)
        axes = cells.axes[:place] + cells.axes[place + 1 :]
        if not cells.terms:
            full = np.broadcast_to(cells.const, shape)
            value = function(full.reshape(math.prod(shape[:place]), shape[place], -1))
            return Cells(value.reshape(self.shape(axes)) if axes else float(value[0, 0]), axes)
        order = (*range(place), *range(place + 1, len(shape)), place)
        last = cells.mapped(lambda array: array.transpose(order), (*axes, axis))
        operand = [(last, tuple([shape[i] for i in order]))]
        return self._shared(Reduction(function, shape[place]), [operand], axes)

    def vector(
        self, function: Callable[[Array], Array], operands: list[Cells], count: int, cost: float
    ) -> list[Cells]:
        """A function from `(N, len(operands))` to `(N, count)`, for each cell."""
        axes = union(operands)
        shape, size = self.shape(axes), math.prod(self.shape(axes))
        self.cost += cost * size
        self.overhead += min(500 * cost, 2e4)
        tables = [(operand.along(axes), shape) for operand in operands]
        start, maker = self.slots, len(self._operations)
        self._added(
            Vector(function, len(operands), cost * size), [tables], (self.axis(count * size),)
        )
        slots = np.arange(start, self.slots).reshape(count, *shape)
        return [Cells(0.0, axes, ((own if axes else int(own), 1.0),), (maker,)) for own in slots]

    def reader(self, values: Sequence[Cells]) -> Reader:
        reader = Reader([(cells, self.shape(cells.axes)) for cells in values])
        self.cost += _CELL_COST / 8 * reader.entries
        return reader

    def finish(self) -> None:
        operations = self._operations
        heights = [0] * len(operations)
        for place in reversed(range(len(operations))):
            for maker in operations[place].makers:
                heights[maker] = max(heights[maker], heights[place] + 1)
        end = max([operation.depth for operation in operations], default=0)
        groups: dict[tuple[int, Any, int], list[_Operation]] = {}
        for operation, height in zip(operations, heights, strict=True):
            level = end - height if height < _LATE else operation.depth
            key = level, operation.function, len(operation.operands)
            groups.setdefault(key, []).append(operation)
        for (_, function, count), members in sorted(groups.items(), key=lambda item: item[0][0]):
            readers = [
                Reader([table for member in members for table in member.operands[place]])
                for place in range(count)
            ]
            size, first = sum([member.size for member in members]), members[0].start
            outs: Any = slice(first, first + size)
            if members[-1].start + members[-1].size != first + size:
                outs = np.array([s for m in members for s in range(m.start, m.start + m.size)])
            self.steps.append((function, readers, outs, size))
            cells = max([reader.size for reader in readers])
            entries = sum([reader.entries for reader in readers])
            self.cost += _CELL_COST * (getattr(function, "effort", 1) * cells + entries / 8)
        self.overhead += _STAGE_COST * (len(groups) + 2)
        self._operations, self._known = [], {}

    @property
    def batch(self) -> int:
        """How many points to run at once: few enough to stay in the processor's cache, unless
        the fixed cost of the stages would then show."""
        cached, fits = 2**17 // (self.slots + 1), 2**23 // (self.slots + 1)
        lasting = (4 + min(self.overhead / 1e3, 12)) * self.overhead
        return max(min(max(cached, int(lasting / (self.cost + 1e-3))), fits), 1)

    def run(self, inputs: Array, steps: list[Step] | None = None) -> Array:
        """The slots `(S, N)`, for `inputs (I, N)`; or those that some of the steps fill."""
        slots = np.empty((self.slots, inputs.shape[1]))
        slots[self.inputs] = inputs
        for function, readers, outs, _ in self.steps if steps is None else steps:
            if type(function) is np.ufunc:
                slots[outs] = function(*[reader(slots) for reader in readers])
            elif len(readers) == 1:
                slots[outs] = function(readers[0].whole(slots))
            else:
                slots[outs] = function(*[reader(slots) for reader in readers])
        return slots

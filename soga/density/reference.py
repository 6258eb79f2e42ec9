"""The NumPy back end. It is the reference, and serves where compiling would not pay or cannot be
done. Slots are the rows of an array `(slots, N)`."""

from __future__ import annotations

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np

from soga.density.program import Map, Matrix, Read, Reduction, Routine, Step
from soga.graph.forms import Array

Runner = Callable[[Array], None]


def _index(slots: Any) -> Any:
    """Slots as a slice if they are one, since that reads without copying."""
    if type(slots) is not np.ndarray:
        return slice(slots, slots + 1)
    first, count = slots[0], len(slots)
    if slots[-1] - first == count - 1 and (slots[1:] - slots[:-1] == 1).all():
        return slice(first, first + count)
    return slots


def _column(value: Any) -> Any:
    return value[:, None] if type(value) is np.ndarray else value


def _scipy_matrix(matrix: Matrix) -> tuple[Array, Any]:
    """The slots that a matrix reads, and the matrix over just those."""
    rows = len(matrix.starts) - 1
    if matrix.is_dense:
        return matrix.slots, matrix.weights.reshape(rows, -1)
    from scipy import sparse

    used = np.bincount(matrix.slots) > 0
    parts = matrix.weights, (np.cumsum(used) - 1)[matrix.slots], matrix.starts
    return np.flatnonzero(used), sparse.csr_array(parts, (rows, used.sum()))


def reader(read: Read) -> Callable[[Array], Any]:
    """Its result broadcasts to `(cells, N)`."""
    const, has_const = _column(read.const), type(read.const) is np.ndarray or read.const != 0
    terms = [
        (_index(slots), _column(weights) if np.ndim(weights) or weights != 1 else None)
        for slots, weights in read.terms
    ]
    if read.matrix is None and not terms:
        value = const if type(const) is np.ndarray else np.float64(const)
        return lambda slots: value
    columns, matrix = _scipy_matrix(read.matrix) if read.matrix else (None, None)

    if matrix is None and not has_const and len(terms) == 1 and terms[0][1] is None:
        return itemgetter(terms[0][0])

    def values(slots: Array) -> Any:
        total = None if matrix is None else matrix @ slots[columns]
        for index, weights in terms:
            term = slots[index] if weights is None else slots[index] * weights
            total = term if total is None else total + term
        return total + const if has_const else total

    return values


def _adder(read: Read, size: int) -> Callable[[Array, Array], None]:
    """The transpose of a read, for values `(size, N)`."""
    products = []
    if read.matrix is not None:
        columns, matrix = _scipy_matrix(read.matrix)
        products.append((columns, matrix.T))
    plain = []
    for slots, weights in read.terms:
        if type(slots) is not np.ndarray:
            products.append((_index(slots), np.full((1, size), weights)))
        elif len(np.unique(slots)) == size:
            plain.append((_index(slots), _column(weights)))
        else:
            columns, matrix = _scipy_matrix(
                Matrix(np.arange(size + 1), slots, np.full(size, weights))
            )
            products.append((columns, matrix.T))

    def add(slots: Array, values: Array) -> None:
        for index, matrix in products:
            slots[index] += matrix @ values
        for index, weights in plain:
            slots[index] += values * weights

    return add


def log_sum_exp(values: Array) -> Array:
    """Along the middle axis of `(M, K, N)`, whose values are finite."""
    if values.shape[1] == 2:
        first, second = values[:, 0], values[:, 1]
        smaller = np.exp(np.maximum(-np.abs(first - second), -60.0))
        return np.asarray(np.maximum(first, second) + np.log(1 + smaller))
    top = values.max(axis=1)
    terms = np.exp(np.maximum(values - top[:, None], -60.0))  # Underflow is slow.
    return np.asarray(top + np.log(terms.sum(axis=1)))


def reduced(reduction: Reduction, values: Array) -> Array:
    return np.asarray(values.sum(axis=1)) if reduction is Reduction.SUM else log_sum_exp(values)


def whole(values: Any, shape: tuple[int, ...]) -> Array:
    return values if np.shape(values) == shape else np.broadcast_to(values, shape)


def _map(step: Map) -> Runner:
    formula, readers = step.formula, [reader(read) for read in step.reads]
    stores = [slice(first, first + step.size // step.width) for first in step.stores]
    adders = [_adder(add, step.size) for add in step.adds]

    def run(slots: Array) -> None:
        outputs, shape = formula(*[read(slots) for read in readers]), (step.size, slots.shape[1])
        for store, values in zip(stores, outputs, strict=False):
            if step.reduction is not None:
                runs = whole(values, shape).reshape(-1, step.width, shape[1])
                values = reduced(step.reduction, runs)
            slots[store] = values
        for add, values in zip(adders, outputs[len(stores) :], strict=True):
            add(slots, whole(values, shape))

    return run


def _meets(read: Read, marked: Array) -> bool:
    return any(marked[slots].any() for slots in read.slots())


def _scan(step: Map) -> Runner:
    """Only what one turn passes to another is read and added turn by turn."""
    turns, period = step.turns, step.size // step.turns
    ends = [i.stop if type(i) is slice else np.max(i) + 1 for i in (*step.read(), *step.written())]
    written, read = np.zeros((2, max(ends)), bool)
    for index in step.written():
        written[index] = True
    for index in (slots for own in step.reads for slots in own.slots()):
        read[index] = True

    def by_turn(own: Read) -> list[tuple[Array, Array]]:
        def table(value: Any) -> Array:
            return np.broadcast_to(value, step.size).reshape(turns, period)

        return [(table(slots), table(weights)[..., None]) for slots, weights in own.terms]

    live = {p: by_turn(own) for p, own in enumerate(step.reads) if _meets(own, written)}
    settled = [reader(Read(own.const) if p in live else own) for p, own in enumerate(step.reads)]
    is_plain = {
        place: not np.any(own.const) and len(own.terms) == 1 and np.all(own.terms[0][1] == 1)
        for place, own in enumerate(step.reads)
    }
    at_once = {p: by_turn(add) for p, add in enumerate(step.adds) if _meets(add, read)}
    later = {p: _adder(add, step.size) for p, add in enumerate(step.adds) if p not in at_once}

    def run(slots: Array) -> None:
        shape = turns, period, slots.shape[1]
        tables = [whole(own(slots), (step.size, shape[2])).reshape(shape) for own in settled]
        stores = [slots[first : first + step.size].reshape(shape) for first in step.stores]
        kept = {place: np.empty(shape) for place in later}
        for turn in range(turns):
            operands = [table[turn] for table in tables]
            for place, terms in live.items():
                for index, weights in terms:
                    term = slots.take(index[turn], axis=0)
                    operands[place] = (
                        term if is_plain[place] else operands[place] + term * weights[turn]
                    )
            outputs = step.formula(*operands)
            for store, values in zip(stores, outputs, strict=False):
                store[turn] = values
            for place, values in enumerate(outputs[len(stores) :]):
                if place in kept:
                    kept[place][turn] = values
                for index, weights in at_once.get(place, ()):
                    np.add.at(slots, index[turn], values * weights[turn])
        for place, add in later.items():
            add(slots, kept[place].reshape(step.size, -1))

    return run


def _routine(step: Routine) -> Runner:
    (rows, width), (store,) = step.inputs.shape, step.written()

    def run(slots: Array) -> None:
        points = np.ascontiguousarray(slots[step.inputs].swapaxes(1, 2)).reshape(-1, width)
        outputs = step.function(points).reshape(rows, -1, step.count)
        slots[store] = outputs.swapaxes(1, 2).reshape(rows * step.count, -1)

    return run


def runner(step: Step) -> Runner:
    if isinstance(step, Routine):
        return _routine(step)
    return _scan(step) if step.turns > 1 else _map(step)

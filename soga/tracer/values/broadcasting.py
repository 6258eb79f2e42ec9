"""Elementwise operations, matrix products and indexing on arrays, kept affine where they are."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.parameters import Gap, is_absent, refuse_time, to_numbers
from soga.errors import ModelError
from soga.graph.forms import Array
from soga.tracer.values import affine, arithmetic, conditions
from soga.tracer.values.arrays import (
    Mapped,
    RandomArray,
    Recipe,
    Rows,
    View,
    as_rows,
    each,
    finite_rows,
    is_array,
    is_data,
    objects,
    wrapped,
)
from soga.tracer.values.methods import Selection
from soga.tracer.values.symbolic import Random, Scalar, has_random, scalar, total

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_TALL = 8
"""A product or an indexed array stays a form from this many rows: below it, items are quicker."""


def operand(tracer: Tracer, value: Any) -> Any:
    """A value as a recipe, an array that will not change, or a single value."""
    value = tracer.resolved(value)
    if type(value) is RandomArray:
        return value.operand()
    if not is_array(value):
        value = value[()] if isinstance(value, np.ndarray) and not hasattr(value, "mask") else value
        if type(value) is np.timedelta64:
            refuse_time(value)
        return value
    if has_random(value):
        return objects(value)
    try:
        return np.array(to_numbers(value))
    except ModelError:
        return objects(value).copy()


def broadcast_shape(*operands: Any) -> tuple[int, ...]:
    shapes = [getattr(value, "shape", ()) for value in operands]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ModelError(
            f"arrays of shapes {' and '.join(map(str, shapes))} do not fit together",
            "Give them the same length.",
        ) from None


def has_gaps(value: Any) -> bool:
    """Whether data that an operand was computed from are missing in some row."""
    if isinstance(value, Rows):
        return not finite_rows(value.form).all()
    if isinstance(value, Recipe):
        return any(map(has_gaps, value.operands))
    if is_data(value):
        return bool(np.isnan(value).any())
    return any(map(is_absent, objects(value).ravel().tolist()))


def is_smooth(function: Any) -> bool:
    """Whether a function takes numbers to a number with no test on the way, so that it can be
    computed again, or inside another node, with the same meaning."""
    if function in (*affine.LINEAR, np.square, np.power, np.reciprocal):
        return True
    if not isinstance(function, np.ufunc):
        return hasattr(function, "bounds")
    return function not in arithmetic.RULES and "d" * function.nin + "->d" in function.types


def elementwise(tracer: Tracer, function: Any, *values: Any) -> Any:
    """A ufunc of broadcast values, of which at least one is an array."""
    operands = tuple(operand(tracer, value) for value in values)
    shape = broadcast_shape(*operands)
    large = affine.is_large(tracer, shape)
    if large and is_smooth(function):
        # Draws that are spread over more items cannot be observed as a whole any more.
        operands = tuple(o.items() if _is_spread(o, shape) else o for o in operands)
    form = affine.combined(tracer, function, operands, shape, eager=True)
    if form is not None:
        return RandomArray(as_rows(shape, form))
    if any(isinstance(o, Recipe) for o in operands):
        return RandomArray(Mapped(shape, function, operands))
    if function is np.equal:
        return RandomArray(Mapped(shape, function, operands))  # `observe` checks the shapes.
    random = [o for o in operands if not is_data(o)]
    if large and random and is_smooth(function):
        if all(type(o) is Scalar or affine.are_scalars(o) for o in random):
            return RandomArray(Mapped(shape, function, operands))
    if not math.prod(shape):
        return np.empty(shape, bool)  # Unlike objects, this can be cast to any dtype.
    return wrapped(each(partial(tracer.operate, function), shape, *operands))


def _is_spread(value: Any, shape: tuple[int, ...]) -> bool:
    lazy = isinstance(value, Recipe) and not isinstance(value, Rows)
    return lazy and math.prod(value.shape) < math.prod(shape)


def matmul(tracer: Tracer, left: Any, right: Any) -> Any:
    """`left @ right`."""
    first, second = (_factor(tracer, value) for value in (left, right))
    if not first.shape or first.shape[-1:] != second.shape[-2:][:1]:
        raise ModelError(
            f"arrays of shapes {first.shape} and {second.shape} cannot be multiplied with @",
            "The last length of the first must be the first length of the second.",
        )
    if (rows := _product_with_data(tracer, first, second)) is not None:
        return RandomArray(rows)
    first, second = (a.toarray() if hasattr(a, "toarray") else a for a in (first, second))
    first, second = (
        a.astype(object) if is_data(a) else each(tracer.settled, a.shape, a)
        for a in (first, second)
    )
    if first.ndim == second.ndim == 1:
        return summed(tracer, (first * second).tolist())
    return wrapped(first @ second)


def _factor(tracer: Tracer, value: Any) -> Any:
    """An operand of `@`: numbers, a sparse matrix of them, items or rows."""
    if type(value) is RandomArray and isinstance(value.recipe, Rows):
        if affine.is_large(tracer, value.shape):
            return value.recipe
    if hasattr(value, "tocsr"):
        return (
            to_numbers(value.toarray()) if tracer.builder.literal else value.tocsr().astype(float)
        )
    return objects(value) if has_random(value) else to_numbers(value)


def _product_with_data(tracer: Tracer, first: Any, second: Any) -> Rows | None:
    """A product of data and a random array, as a form, if it has enough rows for that to pay."""
    on_left = is_data(first) or hasattr(first, "tocsr")
    data, random = (first, second) if on_left else (second, first)
    if not (is_data(data) or hasattr(data, "tocsr")) or max(data.ndim, len(random.shape)) > 2:
        return None
    shape = first.shape[:-1] + second.shape[1:]
    if len(random.shape) == 1:
        if data.ndim != 2 or shape[0] < _TALL:
            return None
        form = random.form if isinstance(random, Rows) else affine.stacked(tracer, random, shape[0])
        matrix = data if on_left else data.T
        return None if form is None else as_rows(shape, affine.transformed(tracer, matrix, form))
    if not affine.is_large(tracer, shape):
        return None
    from scipy import sparse

    # Flattened by rows, `A @ W` is `kron(A, I) @ w`, and `W @ A` is `kron(I, A.T) @ w`.
    matrix = sparse.csr_array((data if on_left else data.T).reshape(-1, first.shape[-1]))
    identity = sparse.identity(random.shape[on_left])
    product = sparse.kron(*((matrix, identity) if on_left else (identity, matrix)), format="csr")
    form = affine.form_of(tracer, random, random.shape)
    return None if form is None else as_rows(shape, affine.transformed(tracer, product, form))


def sum_along(tracer: Tracer, array: Any, axis: Any) -> Any:
    """The sum of a large affine array along one axis or all, with no items made. Else `None`."""
    recipe = array.recipe if type(array) is RandomArray else None
    if not isinstance(recipe, Rows) or not affine.is_large(tracer, recipe.shape):
        return None
    if not finite_rows(recipe.form).all():
        return None
    rows = affine.numbered(recipe.shape)
    if axis is None or (rows.ndim == 1 and axis in (0, -1)):
        return scalar(affine.added(recipe.form, rows.reshape(1, -1)).rows(0))
    if not isinstance(axis, int):
        return None
    rows = np.moveaxis(rows, axis, -1)
    form = affine.added(recipe.form, rows.reshape(-1, rows.shape[-1]))
    return RandomArray(as_rows(rows.shape[:-1], form))


def summed(tracer: Tracer, values: list[Any]) -> Any:
    """The sum of numeric values."""
    if not any(isinstance(value, Random) for value in values):
        return sum(values)
    if gaps := [value for value in values if isinstance(value, Gap)]:
        return gaps[0]
    return total([conditions.as_number(tracer.builder, value) for value in values])


def indexed(tracer: Tracer, array: RandomArray, index: Any) -> Any:
    """`array[index]` for an index that is not random."""
    select: Callable[[Array], Any]
    parts: tuple[Any, ...]
    if type(index) is Selection:
        select, parts = index.select, (slice(None),)
    else:
        parts = tuple(map(_positions, index)) if type(index) is tuple else (_positions(index),)
        select = operator.itemgetter(parts)
    recipe = array.recipe
    gathers = any(isinstance(part, list | np.ndarray) for part in parts)
    if gathers or (recipe and not all(isinstance(part, int | np.integer) for part in parts)):
        numbers = affine.numbered(array.shape)
        rows = select(numbers)
        tall = gathers and type(index) is not tuple and np.size(parts[0]) >= _TALL
        if tall or affine.is_large(tracer, rows.shape):
            view = View(array, select, recipe) if np.may_share_memory(rows, numbers) else None
            if isinstance(recipe, Rows) or (rows.size <= array.size and _can_push(tracer, recipe)):
                return RandomArray(_picked(tracer, recipe, array.shape, rows), view)
            if view is None and rows.size > array.size:
                if (form := affine.stacked(tracer, array.items, rows.size)) is not None:
                    return RandomArray(as_rows(rows.shape, affine.taken(tracer, form, rows)))
    item = select(array.items)
    return RandomArray(item) if isinstance(item, np.ndarray) else item


def _positions(index: Any) -> Any:
    """An index, with a column of any library as a NumPy array."""
    return np.asarray(index) if hasattr(index, "to_numpy") else index


def _can_push(tracer: Tracer, value: Any) -> bool:
    """Whether some items of a recipe can be had by taking those items of its operands."""
    lazy = type(value) is Mapped and value.done is None
    return lazy and is_smooth(value.function) and affine.is_large(tracer, value.shape)


def _picked(tracer: Tracer, value: Any, shape: tuple[int, ...], rows: Array) -> Any:
    """The items numbered `rows` of an operand that is broadcast to `shape`."""
    own = getattr(value, "shape", ())
    if not own:
        return value
    if own != shape:
        rows = np.broadcast_to(affine.numbered(own), shape).ravel()[rows]
    if isinstance(value, Rows):
        return as_rows(rows.shape, affine.taken(tracer, value.form, rows))
    if _can_push(tracer, value):
        operands = tuple(_picked(tracer, inner, own, rows) for inner in value.operands)
        return Mapped(rows.shape, value.function, operands)
    return (value.items() if isinstance(value, Recipe) else value).ravel()[rows]

"""Elementwise operations, matrix products and indexing on arrays, kept affine where they are."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.parameters import to_numbers
from soga.errors import ModelError
from soga.graph.forms import Array, Form, stack
from soga.tracer.values import conditions
from soga.tracer.values.arrays import (
    Mapped,
    RandomArray,
    Recipe,
    Rows,
    each,
    is_array,
    objects,
    wrapped,
)
from soga.tracer.values.symbolic import NUMBERS, NUMERIC, Random, Scalar, has_random, total

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_MAX_CELLS = 20_000_000
"""The most coefficients in one array-valued form. Larger arrays are worked item by item."""

_TALL = 8
"""A product or an indexed array stays a form from this many rows: below it, items are quicker."""


def operand(tracer: Tracer, value: Any) -> Any:
    """A value as a recipe, an array that will not change, or a single value."""
    value = tracer.resolved(value)
    if type(value) is RandomArray:
        return value.operand()
    if not is_array(value):
        return value[()] if isinstance(value, np.ndarray) and not hasattr(value, "mask") else value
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


def is_data(value: Any) -> bool:
    return isinstance(value, NUMBERS) or (isinstance(value, np.ndarray) and value.dtype != object)


def flat(data: Any, shape: tuple[int, ...]) -> Array:
    """Numbers, broadcast to a shape and flattened."""
    return np.broadcast_to(np.asarray(data, float), shape).reshape(-1)


def affine_form(value: Any, shape: tuple[int, ...]) -> Form | None:
    """An operand as an array-valued form with the rows of `shape`, if it is one already."""
    if is_data(value):
        return Form({}, flat(value, shape))
    if type(value) is Scalar:
        return Form(value.terms, flat(value.const, shape))
    if type(value) is Rows:
        if value.shape == shape:
            return value.form
        rows = np.arange(len(value.form.const)).reshape(value.shape)
        return value.form.rows(np.broadcast_to(rows, shape).ravel())
    return None


def stacked(tracer: Tracer, items: Array, copies: int = 1) -> Form | None:
    """Numeric items as one form, unless `copies` of it would be too large."""
    if not all(isinstance(item, NUMERIC) for item in items.flat):
        return None
    forms = [conditions.as_form(tracer.builder, tracer.settled(item)) for item in items.flat]
    variables = {variable for form in forms for variable in form.terms}
    return stack(forms) if len(variables) * max(len(forms), copies) <= _MAX_CELLS else None


def elementwise(tracer: Tracer, function: Any, *values: Any) -> Any:
    """A ufunc of broadcast values, of which at least one is an array."""
    operands = tuple(operand(tracer, value) for value in values)
    shape = broadcast_shape(*operands)
    form = _affine(function, operands, shape)
    if form is not None:
        return RandomArray(Rows(shape, form))
    if any(isinstance(o, Recipe) for o in operands):
        return RandomArray(Mapped(shape, function, operands))
    if function is np.equal:
        return RandomArray(Mapped(shape, function, operands))  # `observe` checks the shapes.
    return wrapped(each(partial(tracer.operate, function), shape, *operands))


def _affine(function: Any, operands: tuple[Any, ...], shape: tuple[int, ...]) -> Form | None:
    if function not in (np.add, np.subtract, np.negative, np.multiply, np.divide):
        return None
    if function is np.multiply and is_data(operands[0]):
        operands = operands[::-1]
    form = affine_form(operands[0], shape)
    if form is None or function is np.negative:
        return form and form.scaled(-1.0)
    if function in (np.add, np.subtract):
        other = affine_form(operands[1], shape)
        return other and form.plus(other, 1.0 if function is np.add else -1.0)
    if not is_data(operands[1]) or (function is np.divide and not np.all(operands[1])):
        return None
    factor = flat(operands[1], shape)
    return form.scaled(factor if function is np.multiply else 1 / factor)


def matmul(tracer: Tracer, left: Any, right: Any) -> Any:
    """`left @ right`."""
    first, second = (
        objects(value) if has_random(value) else to_numbers(value) for value in (left, right)
    )
    inner = second.shape[-2:][0] if second.ndim else None
    if first.ndim == 0 or first.shape[-1] != inner:
        raise ModelError(
            f"arrays of shapes {first.shape} and {second.shape} cannot be multiplied with @",
            "The last length of the first must be the first length of the second.",
        )
    data, vector = (first, second) if first.dtype != object else (second.T, first)
    if data.dtype != object and data.ndim == 2 and vector.ndim == 1 and len(data) >= _TALL:
        form = stacked(tracer, vector, len(data))
        if form is not None:
            columns = form.matrix().T @ data.T
            terms = dict(zip(form.terms, columns, strict=True))
            return RandomArray(Rows(data.shape[:1], Form(terms, data @ form.const)))
    first, second = (
        each(tracer.settled, a.shape, a) if a.dtype == object else a.astype(object)
        for a in (first, second)
    )
    if first.ndim == second.ndim == 1:
        return summed(tracer, (first * second).tolist())
    return wrapped(first @ second)


def summed(tracer: Tracer, values: list[Any]) -> Any:
    """The sum of numeric values."""
    if not any(isinstance(value, Random) for value in values):
        return sum(values)
    return total([conditions.as_number(tracer.builder, value) for value in values])


def indexed(tracer: Tracer, array: RandomArray, index: Any) -> Any:
    """`array[index]` for an index that is not random."""
    if hasattr(index, "to_numpy"):
        index = index.to_numpy()
    if isinstance(index, list | np.ndarray) and np.size(index) >= _TALL:
        rows = np.arange(array.size).reshape(array.shape)[index]
        if type(array.recipe) is Rows:
            return RandomArray(Rows(rows.shape, array.recipe.form.rows(rows.ravel())))
        form = stacked(tracer, array.items, rows.size) if rows.size > array.size else None
        if form is not None:
            return RandomArray(Rows(rows.shape, form.rows(rows.ravel())))
    item = array.items[index]
    return RandomArray(item) if isinstance(item, np.ndarray) else item

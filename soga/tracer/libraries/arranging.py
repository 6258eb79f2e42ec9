"""Rules for NumPy's functions that only move items about. A large affine array stays one form.

The function itself runs on the numbers of the items, so its arguments mean what they always mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.graph.forms import Form, stack
from soga.tracer.libraries.reductions import cast, into, items_of
from soga.tracer.libraries.standard import fixed_items
from soga.tracer.values import affine, dtypes
from soga.tracer.values.arrays import RandomArray, Rows, as_rows, is_data, wrapped
from soga.tracer.values.symbolic import Scalar, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


def typed_like(tracer: Tracer, result: Any, values: Sequence[Any]) -> Any:
    """Give an array the dtype that the values it is made from have in common, if that is known."""
    if type(result) is RandomArray:
        kinds = {dtypes.of_value(tracer, value) for value in values}
        result.kind = next((kind for kind in ("f", None, "i", "b") if kind in kinds), None)
    return result


def arranged(tracer: Tracer, arrange: Callable[..., Any], values: Sequence[Any]) -> Any:
    """`arrange(*values)`, for a function whose every item is an item of one of the values."""
    operands = [_operand(tracer, value) for value in values]
    shapes = [getattr(operand, "shape", ()) for operand in operands]
    starts = np.cumsum([0, *map(math.prod, shapes)])
    rows = arrange(
        *[affine.numbered(shape) + at for shape, at in zip(shapes, starts, strict=False)]
    )
    if affine.is_large(tracer, rows.shape) and all(map(_is_affine, operands)):
        forms: Any = [affine.existing(tracer, *pair) for pair in zip(operands, shapes, strict=True)]
        form = affine.taken(tracer, _stacked(forms), rows)
        return typed_like(tracer, RandomArray(as_rows(rows.shape, form)), values)
    items = np.concatenate([items_of(tracer, operand).ravel() for operand in operands])
    return typed_like(tracer, wrapped(items[rows.ravel()].reshape(rows.shape).copy()), values)


def _operand(tracer: Tracer, value: Any) -> Any:
    value = tracer.resolved(tracer.sequence(value))
    if type(value) is RandomArray:
        return value.operand()
    if type(value) is Scalar:
        return value
    plain = not has_random(value) and not np.ma.isMaskedArray(value)
    return (
        data
        if plain and (data := np.asarray(value)).dtype.kind in "biuf"
        else items_of(tracer, value)
    )


def _is_affine(operand: Any) -> bool:
    return isinstance(operand, Rows | Scalar) or is_data(operand)


def _stacked(forms: list[Form]) -> Form:
    """The rows of some array-valued forms, one form after another."""
    if not any(form.is_sparse for form in forms):
        return stack(forms)
    starts = np.cumsum([0, *(len(form.const) for form in forms)])
    parts = [affine.as_sparse(form).entries() for form in forms]
    shifted = [(rows + at, *rest) for (rows, *rest), at in zip(parts, starts, strict=False)]
    rows, variables, values = map(np.concatenate, zip(*shifted, strict=True))
    const = np.concatenate([form.const for form in forms])
    whole: Form = affine.as_sparse(forms[0]).from_entries(rows, variables, values, const)
    return whole


def _joined(
    function: Any,
    tracer: Tracer,
    arrays: Any,
    axis: Any = 0,
    out: Any = None,
    *,
    dtype: Any = None,
    casting: Any = "same_kind",
) -> Any:
    if dtype is not None and not np.can_cast(float, dtype, casting):
        options = {"axis": axis, "dtype": dtype, "casting": casting}
        return into(tracer, out, tracer.by_outcome(function, (arrays,), options))
    value = arranged(
        tracer, lambda *parts: function(parts, axis), fixed_items(tracer, arrays, "join its arrays")
    )
    return into(tracer, out, cast(tracer, value, dtype))


def _append(tracer: Tracer, arr: Any, values: Any, axis: Any = None) -> Any:
    return arranged(tracer, partial(np.append, axis=axis), (arr, values))


def _tile(tracer: Tracer, A: Any, reps: Any) -> Any:
    if has_random(reps):
        return tracer.by_outcome(np.tile, (A, reps), {})
    return arranged(tracer, partial(np.tile, reps=reps), [A])


def _repeat(tracer: Tracer, a: Any, repeats: Any, axis: Any = None) -> Any:
    if has_random(repeats):
        return tracer.by_outcome(np.repeat, (a, repeats, axis), {})
    return arranged(tracer, partial(np.repeat, repeats=repeats, axis=axis), [a])


RULES: dict[Any, Callable[..., Any]] = {
    np.concatenate: partial(_joined, np.concatenate),
    np.stack: partial(_joined, np.stack),
    np.append: _append,
    np.tile: _tile,
    np.repeat: _repeat,
}

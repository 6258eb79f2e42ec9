"""Rules for NumPy's other functions. Each has the signature of its function."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.parameters import to_numbers
from soga.errors import ModelError
from soga.graph.forms import Array
from soga.tracer.libraries.arranging import arranged, typed_like
from soga.tracer.libraries.reductions import cast, into, items_of
from soga.tracer.libraries.standard import (
    either,
    is_instance,
)
from soga.tracer.values import broadcasting, dtypes
from soga.tracer.values.arrays import RandomArray, each, is_array, wrapped
from soga.tracer.values.symbolic import ABSENT, NUMERIC, TRUTHS, Random, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


def _where(tracer: Tracer, condition: Any, /, *arms: Any) -> Any:
    if len(arms) != 2:
        raise ModelError(
            "np.where with one argument would give an array of random length",
            "Give it all three arguments.",
        )
    if not has_random(condition):
        return arranged(tracer, partial(np.where, condition), arms)
    arrays = [items_of(tracer, operand) for operand in (condition, *arms)]
    shape = broadcasting.broadcast_shape(*arrays)
    return wrapped(
        each(lambda holds, *pair: either(tracer, tracer.truth(holds), *pair), shape, *arrays)
    )


def _clip(
    tracer: Tracer,
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    out: Any = None,
    *,
    min: Any = None,
    max: Any = None,
) -> Any:
    given = a
    for function, bound in zip((np.maximum, np.minimum) * 2, (a_min, a_max, min, max), strict=True):
        a = a if bound is None else tracer.operate(function, a, bound)
    return into(tracer, out, as_array(tracer, a) if a is given else a)


def dot(tracer: Tracer, a: Any, b: Any, out: Any = None) -> Any:
    a, b = tracer.sequence(a), tracer.sequence(b)
    if not (is_array(a) and is_array(b)):
        value = tracer.operate(np.multiply, a, b)
    elif len(_shape(tracer, b)) <= 2:
        value = tracer.operate(np.matmul, a, b)
    else:  # Every row of `a` meets every matrix of `b`, where `@` would pair them.
        value = wrapped(np.dot(items_of(tracer, a), items_of(tracer, b)))
    return into(tracer, out, value)


def _shape(tracer: Tracer, a: Any) -> Any:
    return getattr(a, "shape", None) or items_of(tracer, a).shape


def as_array(
    tracer: Tracer, object: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0
) -> Any:
    if type(object) is RandomArray and not copy and object.ndim >= ndmin:
        return _asarray(tracer, object, dtype)
    items = np.array(items_of(tracer, object), ndmin=ndmin)
    return cast(tracer, typed_like(tracer, wrapped(items), [object]), dtype)


def _asarray(tracer: Tracer, a: Any, dtype: Any = None, *, copy: Any = None) -> Any:
    if type(a) is not RandomArray or copy:
        return as_array(tracer, a, dtype)
    a = a.to_numpy() if a.from_pandas else a
    if dtype is None or np.dtype(dtype) == dtypes.DTYPES.get(
        dtypes.inferred(tracer, a) or "", object
    ):
        return a
    return cast(tracer, a, dtype)


def _full(tracer: Tracer, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    items = np.broadcast_to(items_of(tracer, fill_value), shape)
    return cast(tracer, typed_like(tracer, wrapped(items.copy()), [fill_value]), dtype)


def _full_like(
    tracer: Tracer, a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None
) -> Any:
    a = a if type(a) is RandomArray else as_array(tracer, a)
    shape = _shape(tracer, a) if shape is None else shape
    if dtype is None and type(a) is RandomArray and dtypes.inferred(tracer, a) is None:
        # These may be integers or floats, and a random array warns where that matters.
        made = RandomArray(tracer.heap.born(np.zeros(shape, object)))
        tracer.store(made, ..., fill_value)
        return made
    return _full(tracer, shape, fill_value, a.dtype if dtype is None else dtype)


def _filled(value: int, tracer: Tracer, a: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return _full_like(tracer, a, value, dtype, shape=shape)


def _round(tracer: Tracer, a: Any, decimals: int = 0, out: Any = None) -> Any:
    a = as_array(tracer, a) if is_array(a) else a
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return into(tracer, out, np.rint(a / scale) * scale)
    return into(tracer, out, np.rint(a * scale) / scale if decimals else np.rint(a))


def _isclose(
    tracer: Tracer, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False
) -> Any:
    a, b = (as_array(tracer, value) if is_array(value) else value for value in (a, b))
    gap, margin = a - b, atol + rtol * abs(b)
    return np.logical_and(gap >= -margin, gap <= margin)


def _divmod(tracer: Tracer, a: Any, b: Any, /) -> Any:
    return tracer.operate(np.floor_divide, a, b), tracer.operate(np.remainder, a, b)


def _diff(
    tracer: Tracer, a: Any, n: int = 1, axis: int = -1, prepend: Any = ABSENT, append: Any = ABSENT
) -> Any:
    ends = {"prepend": prepend, "append": append}
    ends = {name: items_of(tracer, end) for name, end in ends.items() if end is not ABSENT}
    items = items_of(tracer, a)
    parts, direct = [items, *ends.values()], inspect.unwrap(np.diff)
    if all(isinstance(item, TRUTHS) for part in parts for item in part.flat):
        return wrapped(direct(items * 1, n, axis, **ends)) % 2 == 1  # A change of truth.
    return wrapped(direct(items, n, axis, **ends).copy())


class _Interpolation:
    """`np.interp` through fixed points, as a function of `x` alone."""

    rests = True

    def __init__(self, xp: Array, fp: Array, left: Any, right: Any, period: Any) -> None:
        self.__name__, self.arguments = "interp", (xp, fp, left, right, period)
        values = [*fp, *(end for end in (left, right) if end is not None)]
        self.bounds = float(min(values)), float(max(values))
        if not np.isfinite([*xp, *values]).all():
            raise ModelError("np.interp is given a point that is not finite", "Drop or fill it.")

    def __call__(self, x: Any) -> Any:
        return np.interp(x, *self.arguments)


def _interp(
    tracer: Tracer,
    x: Any,
    xp: Any,
    fp: Any,
    left: Any = None,
    right: Any = None,
    period: Any = None,
) -> Any:
    if has_random([xp, period]):
        return tracer.by_outcome(np.interp, (x, xp, fp, left, right, period), {})
    xp = np.array(to_numbers(xp), float)
    if not has_random([fp, left, right]):
        return tracer.operate(_Interpolation(xp, np.array(to_numbers(fp)), left, right, period), x)
    # The curve is linear in its heights: each has a weight, which is a fixed function of `x`.
    heights = items_of(tracer, fp).tolist()
    if len(heights) != len(xp):
        raise ValueError("fp and xp are not of the same length")
    heights += [heights[0] if left is None else left, heights[-1] if right is None else right]
    hats = [_Interpolation(xp, row[:-2], row[-2], row[-1], period) for row in np.eye(len(heights))]
    if has_random(x):
        return sum(
            tracer.operate(hat, x) * height for hat, height in zip(hats, heights, strict=True)
        )
    weights = np.stack([hat(to_numbers(x)) for hat in hats], axis=-1)
    return tracer.operate(np.matmul, weights, as_array(tracer, heights))


def _polyval(tracer: Tracer, p: Any, x: Any) -> Any:
    x = x if isinstance(x, Random) or not is_array(x) else as_array(tracer, x)
    value = x * 0
    for coefficient in as_array(tracer, p):
        value = value * x + coefficient
    return value


def _copyto(tracer: Tracer, dst: Any, src: Any) -> None:
    tracer.store(dst, ..., src)


def _fill_diagonal(tracer: Tracer, a: Any, val: Any, wrap: bool = False) -> None:
    values = items_of(tracer, val).ravel()
    sources = np.full(a.shape, -1)
    np.fill_diagonal(sources, np.arange(len(values)), wrap)
    tracer.store(a, np.nonzero(sources >= 0), wrapped(values[sources[sources >= 0]]))


def _at(function: Any, tracer: Tracer, a: Any, indices: Any, b: Any, /) -> None:
    parts = [items_of(tracer, part) for part in (indices if type(indices) is tuple else (indices,))]
    if len(parts) != a.ndim or not all(
        isinstance(i, NUMERIC) and not isinstance(i, TRUTHS) for part in parts for i in part.flat
    ):
        raise ModelError(
            f"with random values, `{function.__name__}.at` needs whole indices for every axis",
            "Assign to the items in a loop, as in `array[i] += value`.",
        )

    def update(value: Any, *place: Any) -> None:
        place = tuple(int(i) if isinstance(i, float) and i.is_integer() else i for i in place)
        index = place if len(place) > 1 else place[0]
        old = tracer.item(tracer.resolved(a), index)
        tracer.store(tracer.resolved(a), index, tracer.operate(function, old, value))

    each(update, broadcasting.broadcast_shape(*parts), items_of(tracer, b).copy(), *parts)


def joined_items(tracer: Tracer, joiner: Any, index: Any) -> Any:
    """`np.r_[index]` or `np.c_[index]`."""
    parts = index if type(index) is tuple else (index,)
    return wrapped(joiner[tuple(items_of(tracer, p) if has_random(p) else p for p in parts)])


RULES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.round, np.around), _round),
    np.divmod: _divmod,
    np.isclose: _isclose,
    np.allclose: lambda tracer, *args, **options: np.all(_isclose(tracer, *args, **options)),
    np.isscalar: lambda tracer, element: is_instance(tracer, element, np.ScalarType),
    np.where: _where,
    np.clip: _clip,
    np.dot: dot,
    np.diff: _diff,
    np.interp: _interp,
    np.polyval: _polyval,
    np.array: as_array,
    **dict.fromkeys((np.asarray, np.asanyarray), _asarray),
    np.full: _full,
    np.full_like: _full_like,
    np.shape: _shape,
    **dict.fromkeys((np.zeros_like, np.empty_like), partial(_filled, 0)),
    np.ones_like: partial(_filled, 1),
    np.copyto: _copyto,
    np.fill_diagonal: _fill_diagonal,
    **{f.at: partial(_at, f) for f in (np.add, np.subtract, np.multiply, np.maximum, np.minimum)},
}

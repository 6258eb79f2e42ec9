"""Rules for NumPy's functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import ModelError
from soga.graph.forms import INF
from soga.tracer.libraries.standard import (
    either,
    extreme,
    fixed_items,
    in_order,
    is_instance,
    mean_of,
    median_of,
    quantified,
    rounded,
    sum_of,
)
from soga.tracer.values import broadcasting
from soga.tracer.values.arrays import RandomArray, each, is_array, objects, wrapped

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


def along(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule on a list of items, as a NumPy function with an `axis`."""

    def run(tracer: Tracer, array: Any, axis: int | None = None, keepdims: bool = False) -> Any:
        if axis is None and tracer.is_ragged(array):
            return rule(tracer, array)
        items = objects(array)
        rows = items.reshape(1, -1) if axis is None else np.moveaxis(items, axis, -1)
        lines = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1]).tolist()
        results = objects([rule(tracer, line) for line in lines])
        if axis is None:
            return wrapped(results.reshape(results.shape[1:]).copy())
        results = results.reshape(rows.shape[:-1] + results.shape[1:])
        if results.ndim == items.ndim:
            return wrapped(np.moveaxis(results, -1, axis).copy())
        return wrapped((np.expand_dims(results, axis) if keepdims else results).copy())

    return run


def _cumsum(tracer: Tracer, items: list[Any]) -> list[Any]:
    sums = [0]
    for item in fixed_items(tracer, items, "take its running sum"):
        sums.append(tracer.settled(sums[-1] + item))
    return sums[1:]


def _position(greatest: bool, tracer: Tracer, items: list[Any]) -> Any:
    items = fixed_items(tracer, items, "find a position in it")
    return extreme(greatest, tracer, range(len(items)), key=items.__getitem__)


def variance(tracer: Tracer, array: Any, axis: int | None = None, ddof: int = 0) -> Any:
    def rule(tracer: Tracer, items: list[Any]) -> Any:
        mean = tracer.settled(mean_of(tracer, items))
        return sum_of(tracer, [(item - mean) ** 2 for item in items]) / (len(items) - ddof)

    return along(rule)(tracer, array, axis)


def _where(tracer: Tracer, *operands: Any) -> Any:
    if len(operands) != 3:
        raise ModelError(
            "np.where with one argument would give an array of random length",
            "Give it all three arguments.",
        )
    arrays = [objects(operand) for operand in operands]
    return wrapped(
        each(
            lambda condition, *arms: either(tracer, tracer.truth(condition), *arms),
            broadcasting.broadcast_shape(*arrays),
            *arrays,
        )
    )


def _clip(tracer: Tracer, value: Any, a_min: Any = None, a_max: Any = None) -> Any:
    value = value if a_min is None else tracer.operate(np.maximum, value, a_min)
    return value if a_max is None else tracer.operate(np.minimum, value, a_max)


def dot(tracer: Tracer, left: Any, right: Any) -> Any:
    return tracer.operate(
        np.matmul if is_array(left) and is_array(right) else np.multiply, left, right
    )


def as_array(tracer: Tracer, value: Any, dtype: Any = None, copy: Any = None) -> Any:
    array = wrapped(objects(tracer.sequence(value)).copy())
    return array.astype(dtype) if dtype is not None and type(array) is RandomArray else array


def _full(tracer: Tracer, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return wrapped(np.broadcast_to(objects(fill_value), shape).copy())


def _like(make: Callable[..., Any], tracer: Tracer, array: Any, dtype: Any = float) -> Any:
    return make(array.shape if type(array) is RandomArray else objects(array).shape, dtype)


def norm(tracer: Tracer, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    def rule(tracer: Tracer, items: list[Any]) -> Any:
        if ord in (None, 2):
            return np.sqrt(sum_of(tracer, [item**2 for item in items]))
        sizes = [abs(item) for item in items]
        return extreme(True, tracer, sizes) if ord == INF else sum_of(tracer, sizes)

    if ord not in (None, 1, 2, INF) or (ord and axis is None and objects(x).ndim > 1):
        return tracer.by_outcome(np.linalg.norm, (x, ord, axis, keepdims), {})
    return along(rule)(tracer, x, axis, keepdims)


def _isclose(tracer: Tracer, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = (as_array(tracer, value) if is_array(value) else value for value in (a, b))
    gap, margin = a - b, atol + rtol * abs(b)
    return (gap >= -margin) & (gap <= margin)


RULES: dict[Any, Callable[..., Any]] = {
    np.sum: along(sum_of),
    np.mean: along(mean_of),
    np.median: along(median_of),
    np.cumsum: along(_cumsum),
    np.all: along(partial(quantified, True)),
    np.any: along(partial(quantified, False)),
    np.count_nonzero: along(lambda tracer, items: sum_of(tracer, map(tracer.truth, items))),
    np.argmax: along(partial(_position, True)),
    np.argmin: along(partial(_position, False)),
    **dict.fromkeys((np.max, np.amax), along(partial(extreme, True))),
    **dict.fromkeys((np.min, np.amin), along(partial(extreme, False))),
    np.sort: lambda tracer, array, axis=-1: along(in_order)(tracer, array, axis),
    np.var: variance,
    np.std: lambda tracer, *args, **options: np.sqrt(variance(tracer, *args, **options)),
    np.linalg.norm: norm,
    **dict.fromkeys(
        (np.round, np.around), lambda tracer, a, decimals=None: rounded(tracer, a, decimals)
    ),
    np.isclose: _isclose,
    np.allclose: lambda tracer, *args, **options: np.all(_isclose(tracer, *args, **options)),
    np.isscalar: lambda tracer, value: is_instance(tracer, value, np.ScalarType),
    np.where: _where,
    np.clip: _clip,
    np.dot: dot,
    np.array: as_array,
    np.asarray: lambda tracer, a, dtype=None: a if type(a) is RandomArray else as_array(tracer, a),
    np.full: _full,
    np.shape: lambda tracer, value: getattr(value, "shape", None) or objects(value).shape,
    np.zeros_like: partial(_like, np.zeros),
    np.empty_like: partial(_like, np.zeros),
    np.ones_like: partial(_like, np.ones),
}

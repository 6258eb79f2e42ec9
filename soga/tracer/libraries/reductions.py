"""Rules for NumPy's functions that work along axes. Each has the signature of its function."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from soga.density.program import Reduction
from soga.errors import CannotTraceError, ModelError
from soga.graph.forms import INF, Array
from soga.tracer.libraries import standard
from soga.tracer.libraries.standard import (
    extreme,
    fixed_items,
    in_order,
    mean_of,
    median_of,
    quantified,
    sum_of,
    variance_of,
)
from soga.tracer.primitives.orderings import sorted_draws
from soga.tracer.values import broadcasting, conditions, contractions, operations
from soga.tracer.values.arrays import RandomArray, objects, wrapped
from soga.tracer.values.symbolic import Random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

OnItems: TypeAlias = Callable[["Tracer", list[Any]], Any]
"""A rule for the items of one line of an array."""


def items_of(tracer: Tracer, value: Any) -> Array:
    """The items of anything that NumPy would take for an array."""
    return objects(tracer.sequence(value))


def cast(tracer: Tracer, value: Any, dtype: Any) -> Any:
    """A single value or an array, converted to `dtype` unless that is `None`."""
    if dtype is None or np.dtype(dtype) == object:
        return value
    if np.dtype(dtype).kind not in "biuf":
        raise CannotTraceError(
            f"random values cannot be converted to {np.dtype(dtype)}",
            "Use `float`, `int` or `bool` as the dtype.",
        )
    if type(value) is RandomArray:
        return value.astype(dtype)
    items = items_of(tracer, value)
    converted = wrapped(np.atleast_1d(items).copy()).astype(dtype)
    return converted if items.ndim else converted[0]


def into(tracer: Tracer, out: Any, value: Any) -> Any:
    """The result of a call that has the argument `out`."""
    if out is None:
        return value
    (out,) = out if type(out) is tuple else (out,)
    tracer.store(out, ..., value)
    return tracer.resolved(out)


def _lines(items: Array, axis: Any) -> tuple[tuple[int, ...], Array, list[list[Any]]]:
    """The axes that `axis` names, the array with those last, and its items line by line."""
    axes = tuple(range(items.ndim)) if axis is None else normalize_axis_tuple(axis, items.ndim)
    kept = items.ndim - len(axes)
    moved = np.moveaxis(items, axes, range(kept, items.ndim))
    shape = math.prod(moved.shape[:kept]), math.prod(moved.shape[kept:])
    return axes, moved, moved.reshape(shape).tolist()


def reduced(tracer: Tracer, rule: OnItems, a: Any, axis: Any, keepdims: bool = False) -> Any:
    """One value for each line of an array along some axes."""
    if axis is None and not keepdims and tracer.is_ragged(tracer.sequence(a)):
        return rule(tracer, tracer.sequence(a))
    if rule in (sum_of, mean_of) and not keepdims:
        whole = broadcasting.sum_along(tracer, a, axis)
        whole = contractions.along(tracer, Reduction.SUM, a, axis) if whole is None else whole
        if whole is not None:
            return whole if rule is sum_of else whole / (a.size // getattr(whole, "size", 1))
    axes, moved, lines = _lines(items_of(tracer, a), axis)
    results = objects([rule(tracer, line) for line in lines])
    results = results.reshape(moved.shape[: moved.ndim - len(axes)])
    return wrapped((np.expand_dims(results, axes) if keepdims else results).copy())


def line_by_line(tracer: Tracer, rule: OnItems, a: Any, axis: Any) -> Any:
    """An array in which each line along some axes is replaced by one as long."""
    axes, moved, lines = _lines(items_of(tracer, a), axis)
    results = objects([rule(tracer, line) for line in lines]).reshape(moved.shape)
    last = range(moved.ndim - len(axes), moved.ndim)
    return wrapped(np.moveaxis(results, last, axes).copy())


def _typed(rule: OnItems) -> Callable[..., Any]:
    def run(
        tracer: Tracer,
        a: Any,
        axis: Any = None,
        dtype: Any = None,
        out: Any = None,
        keepdims: bool = False,
    ) -> Any:
        value = reduced(tracer, rule, cast(tracer, a, dtype), axis, keepdims)
        return into(tracer, out, cast(tracer, value, dtype))

    return run


def _untyped(rule: OnItems) -> Callable[..., Any]:
    def run(
        tracer: Tracer, a: Any, axis: Any = None, out: Any = None, keepdims: bool = False
    ) -> Any:
        return into(tracer, out, reduced(tracer, rule, a, axis, keepdims))

    return run


def _running(step: Callable[[Tracer, Any, Any], Any], start: Any) -> Callable[..., Any]:
    def rule(tracer: Tracer, items: list[Any]) -> list[Any]:
        values = [start]
        for item in items:
            values.append(
                item if values[-1] is None else tracer.settled(step(tracer, values[-1], item))
            )
        return values[1:]

    def run(tracer: Tracer, a: Any, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
        a = cast(tracer, a, dtype)
        a = items_of(tracer, a).ravel() if axis is None else a
        return into(tracer, out, cast(tracer, line_by_line(tracer, rule, a, axis), dtype))

    return run


def _down_rows(run: Callable[..., Any]) -> Callable[..., Any]:
    """A function as the method of a ufunc, whose default axis is the first."""
    return lambda tracer, array, axis=0, *args, **kwargs: run(tracer, array, axis, *args, **kwargs)


def _step(function: Any) -> Callable[[Tracer, Any, Any], Any]:
    return lambda tracer, left, right: tracer.operate(function, left, right)


def _position(greatest: bool, tracer: Tracer, items: list[Any]) -> Any:
    items = fixed_items(tracer, items, "find a position in it")
    return extreme(greatest, tracer, range(len(items)), key=items.__getitem__)


def _spread(root: bool) -> Callable[..., Any]:
    def run(
        tracer: Tracer,
        a: Any,
        axis: Any = None,
        dtype: Any = None,
        out: Any = None,
        ddof: float = 0,
        keepdims: bool = False,
    ) -> Any:
        if dtype is not None and np.dtype(dtype).kind != "f":
            raise ModelError(
                "the variance of random values needs a float dtype", "Leave `dtype` out."
            )
        value = reduced(tracer, partial(variance_of, ddof=ddof), a, axis, keepdims)
        return into(tracer, out, np.sqrt(value) if root else value)

    return run


def _median(
    tracer: Tracer,
    a: Any,
    axis: Any = None,
    out: Any = None,
    overwrite_input: bool = False,
    keepdims: bool = False,
) -> Any:
    return into(tracer, out, reduced(tracer, median_of, a, axis, keepdims))


def _sort(tracer: Tracer, a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    if axis in (None, 0, -1) and (found := sorted_draws(tracer, a)) is not None:
        return found
    return line_by_line(tracer, in_order, items_of(tracer, a).ravel() if axis is None else a, axis)


def _count(tracer: Tracer, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    def rule(tracer: Tracer, items: list[Any]) -> Any:
        pairs = [operations.presence(tracer, item) for item in items]
        both = [(there, tracer.truth(value)) for there, value in pairs]
        return sum_of(tracer, [conditions.conjunction(tracer.builder, pair) for pair in both])

    return reduced(tracer, rule, a, axis, keepdims)


def _average(
    tracer: Tracer,
    a: Any,
    axis: Any = None,
    weights: Any = None,
    returned: bool = False,
    *,
    keepdims: bool = False,
) -> Any:
    items = items_of(tracer, a)
    shares = np.ones(items.shape, object) if weights is None else items_of(tracer, weights)
    if shares.shape != items.shape:
        axes = () if axis is None else normalize_axis_tuple(axis, items.ndim)
        if axis is None or shares.shape != tuple(items.shape[i] for i in axes):
            raise ValueError(f"weights of shape {shares.shape} do not fit {items.shape} and `axis`")
        lengths = [length if i in axes else 1 for i, length in enumerate(items.shape)]
        shares = np.broadcast_to(shares.transpose(np.argsort(axes)).reshape(lengths), items.shape)
    whole = reduced(tracer, sum_of, shares, axis, keepdims)
    value = reduced(tracer, sum_of, items * shares, axis, keepdims) / whole
    return (value, whole) if returned else value


def _norm(tracer: Tracer, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    def rule(tracer: Tracer, items: list[Any]) -> Any:
        items = fixed_items(tracer, items, "take its norm")
        if ord in (None, 2, "fro"):
            return standard.hypot(tracer, *items)
        sizes = [abs(item) for item in items]
        return extreme(True, tracer, sizes) if ord == INF else sum_of(tracer, sizes)

    axes = items_of(tracer, x).ndim if axis is None else np.size(axis)
    if ord is None or (axes == 1 and ord in (1, 2, INF)) or (axes == 2 and ord == "fro"):
        return reduced(tracer, rule, x, axis, keepdims)
    return tracer.by_outcome(np.linalg.norm, (x, ord, axis, keepdims), {})


def log_sum(tracer: Tracer, items: list[Any]) -> Any:
    """The logarithm of the sum of exponentials, however large the items are."""
    items = fixed_items(tracer, items, "add it up in logarithms")
    items = [item for item in items if isinstance(item, Random) or item != -INF] or [-INF]
    while len(items) > 1:
        pairs = zip(items[::2], items[1::2], strict=False)
        items = [tracer.operate(np.logaddexp, *pair) for pair in pairs] + items[
            len(items) // 2 * 2 :
        ]
    return conditions.as_number(tracer.builder, items[0])


_GREATEST, _LEAST = partial(extreme, True), partial(extreme, False)
_ALL, _ANY = partial(quantified, True), partial(quantified, False)
_CUMSUM = _running(_step(np.add), 0)

RULES: dict[Any, Callable[..., Any]] = {
    np.sum: _typed(sum_of),
    np.mean: _typed(mean_of),
    np.average: _average,
    np.median: _median,
    np.var: _spread(root=False),
    np.std: _spread(root=True),
    np.all: _untyped(_ALL),
    np.any: _untyped(_ANY),
    **dict.fromkeys((np.max, np.amax), _untyped(_GREATEST)),
    **dict.fromkeys((np.min, np.amin), _untyped(_LEAST)),
    np.argmax: _untyped(partial(_position, True)),
    np.argmin: _untyped(partial(_position, False)),
    np.count_nonzero: _count,
    np.cumsum: _CUMSUM,
    np.cumprod: _running(_step(np.multiply), 1),
    np.sort: _sort,
    np.linalg.norm: _norm,
    np.logaddexp.reduce: _down_rows(_typed(log_sum)),
    np.maximum.reduce: _down_rows(_typed(_GREATEST)),
    np.minimum.reduce: _down_rows(_typed(_LEAST)),
    np.logical_and.reduce: _down_rows(_typed(_ALL)),
    np.logical_or.reduce: _down_rows(_typed(_ANY)),
    np.add.accumulate: _down_rows(_CUMSUM),
    **{
        function.accumulate: _down_rows(_running(_step(function), None))
        for function in (np.maximum, np.minimum, np.logaddexp)
    },
}

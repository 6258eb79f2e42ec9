"""Rules for pandas' methods, and for NumPy's functions of arrays that carry labels or an index."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.labels import ITEM_BY_ITEM
from soga.distributions.parameters import is_absent
from soga.errors import CannotTraceError
from soga.tracer.values import broadcasting
from soga.tracer.values.arrays import RandomArray, objects, wrapped
from soga.tracer.values.methods import axes_of, check_alignment, like, like_product
from soga.tracer.values.symbolic import Random, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

RULES: dict[Any, Callable[..., Any]] = {}

_RUNNING = (np.cumsum, np.cumprod)
_REDUCTIONS = (np.sum, np.mean, np.prod, np.min, np.max, np.var, np.std, np.any, np.all)
_POSITIONS = (np.argmin, np.argmax)


def intercept(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The value of a library call that is handled here, or else `NotImplemented`."""
    owner = getattr(function, "__self__", None)
    if hasattr(type(owner), "iloc"):
        rule = _METHODS.get(getattr(function, "__name__", ""))
        return NotImplemented if rule is None else rule(tracer, owner, args, kwargs)
    if type(owner).__module__.partition(".")[0] in ("polars", "pyarrow"):
        _refuse_random_columns(function, [*args, *kwargs.values()])
    if RandomArray not in map(type, args):
        return NotImplemented
    if _is_among(function, (*_REDUCTIONS, *_RUNNING, *_POSITIONS)) and axes_of(args[0]):
        return _reduced(tracer, function, args, kwargs)
    if _is_among(function, (*ITEM_BY_ITEM, np.dot)) and any(map(_is_marked, args)):
        bare = [value.to_numpy() if type(value) is RandomArray else value for value in args]
        result = tracer.call(function, bare, kwargs)
        result = like_product(result, *args[:2]) if function is np.dot else like(result, *args)
        if type(result) is RandomArray and function in (np.where, np.copy, np.dot):
            result.axes = None
        return result
    if function is np.asarray and _is_marked(args[0]):
        return tracer.call(function, (args[0].to_numpy(), *args[1:]), kwargs)
    if function is np.sum and len(args) <= 2 and kwargs.keys() <= {"axis"}:
        total = broadcasting.sum_along(tracer, args[0], (*args, kwargs.get("axis"))[1])
        return NotImplemented if total is None else total
    return NotImplemented


def _refuse_random_columns(function: Any, values: list[Any]) -> None:
    if any(isinstance(value, RandomArray | dict) and has_random(value) for value in values):
        raise CannotTraceError(
            f"`{function.__name__}` would put random values in a table that cannot hold them",
            'Keep them in an array, as in `mu = b * table["x"]`. For a draw for each group, '
            'write `a = gauss(0, 1, labels=table["group"])` and `a[table["group"]]`.',
        )


def _is_among(function: Any, functions: tuple[Any, ...]) -> bool:
    return any(function is other for other in functions)


def _is_marked(value: Any) -> bool:
    return type(value) is RandomArray and (value.labels is not None or value.axes is not None)


def _keeps_columns(function: Any) -> bool:
    """Whether a NumPy function of a frame works down its columns. pandas' releases differ."""
    with warnings.catch_warnings(action="ignore"):
        return bool(np.ndim(function(sys.modules["pandas"].DataFrame(np.eye(2)))))


def _reduced(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A reduction of what stands for pandas data, which leaves missing entries out."""
    array, options = args[0], dict(zip(["axis"], args[1:2], strict=False)) | kwargs
    skips, axis = options.pop("skipna", True), options.pop("axis", None)
    if axis is None and array.ndim == 2 and _keeps_columns(function):
        axis = 0
    if skips and broadcasting.has_gaps(array.operand()):
        if function not in _REDUCTIONS:
            raise CannotTraceError(
                f"soga cannot take the `{function.__name__}` of pandas data with missing entries",
                "Drop or fill them first.",
            )
        tracer.warn(
            "skipna",
            f"`{function.__name__}` leaves out the missing entries of pandas data, as pandas does "
            "and NumPy does not\nDrop or fill them first.",
        )
        items = array.items.reshape(-1) if axis is None else np.moveaxis(array.items, axis, -1)
        lines = items.reshape(-1, items.shape[-1]).tolist()
        kept = ([item for item in line if not is_absent(item)] for line in lines)
        results = [tracer.call(function, (line, None, *args[2:]), options) for line in kept]
        result = wrapped(objects(results).reshape(items.shape[:-1]).copy())
    else:
        result = tracer.call(function, (array.to_numpy(), axis, *args[2:]), options)
    if type(result) is RandomArray:
        axes = [a for i, a in enumerate(array.axes) if function in _RUNNING or i != (axis or 0) % 2]
        result.axes = tuple(axes) if tuple(map(len, axes)) == result.shape else None
    return result


def _map(tracer: Tracer, series: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """`series.map(draws)`, for a dict of draws, a labelled draw or a function that gives them."""
    if series.ndim != 1 or len(args) != 1 or kwargs:
        return NotImplemented
    table = args[0]
    if type(table) is RandomArray and table.labels is not None:
        return like(tracer.item(table, series), series)
    if type(table) is RandomArray and table.axes is not None and table.ndim == 1:
        table = dict(zip(table.axes[0], table, strict=True))
    elif callable(table) and hasattr(series.dtype, "categories") and not series.hasnans:
        table = {key: tracer.call(table, (key,), {}) for key in series.dtype.categories}
        if not has_random(table):
            return series.map(table)
    if not isinstance(table, Mapping) or not has_random(dict(table)):
        return NotImplemented
    codes, keys = series.factorize(use_na_sentinel=False)
    has_default = hasattr(table, "__missing__")
    values = [tracer.item(table, key) if has_default or key in table else np.nan for key in keys]
    distinct = wrapped(objects(values).copy())
    return like(tracer.item(distinct, codes), series)


def _assign(tracer: Tracer, frame: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """`frame.assign(name=draws)`, which holds their items in a column of objects."""
    if args or not any(has_random(value) or callable(value) for value in kwargs.values()):
        return NotImplemented
    frame = tracer.heap.born(frame.copy())
    for name, value in kwargs.items():
        is_function = callable(value) and type(value).__module__.partition(".")[0] != "pandas"
        value = tracer.call(value, (frame,), {}) if is_function else value
        if not has_random(value):
            frame = frame.assign(**{name: value})
            continue
        if (axes := axes_of(value)) is not None:
            check_alignment(frame.index, axes[0])
        items = objects(value)
        frame[name] = (
            np.broadcast_to(items, len(frame)).copy()
            if isinstance(value, Random) and not items.ndim
            else items.copy()
        )
    return frame


_METHODS = {"map": _map, "assign": _assign}

"""The methods of a random array, and what it carries besides its items."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from soga.distributions import labels as labelling
from soga.errors import CannotTraceError, ModelError
from soga.graph.forms import Array
from soga.tracer.values import dtypes
from soga.tracer.values.symbolic import Random, active

BY_POSITION = (
    "pandas data are read by position here, but pandas itself would match their labels, which "
    "gives another answer\nPut them in one order first, as with `.reindex` or `.loc`, or take "
    "`.to_numpy()` to say that positions are meant."
)


class Selection(NamedTuple):
    """As an index: any function that picks or arranges an array's items without reading them."""

    select: Callable[[Array], Array]


def _method(function: Any) -> Callable[..., Any]:
    """A method that is a NumPy function, with the same arguments in the same order."""
    return lambda *args, **kwargs: active().call(function, args, kwargs)


def _arranging(name: str) -> Callable[..., Any]:
    """A method that only moves items, which NumPy's own can do."""

    def method(array: ArrayMethods, *args: Any, **kwargs: Any) -> Any:
        select = Selection(lambda items: getattr(items, name)(*args, **kwargs))
        return active().item(array, select)

    return method


def _reduction(function: Any) -> Callable[..., Any]:
    """A method whose defaults differ in pandas: it works down columns, and on a sample."""

    def method(array: ArrayMethods, *args: Any, **kwargs: Any) -> Any:
        if array.axes is not None:
            names = (
                ("axis", "skipna", "ddof") if function in (np.var, np.std) else ("axis", "skipna")
            )
            if len(args) > len(names):
                raise ModelError("soga cannot follow these arguments", "Give them by keyword.")
            defaults = {"axis": 0} | ({"ddof": 1} if "ddof" in names else {})
            args, kwargs = (), defaults | dict(zip(names, args, strict=False)) | kwargs
            kwargs["axis"] = {"index": 0, "columns": 1}.get(kwargs["axis"], kwargs["axis"])
        return active().call(function, (array, *args), kwargs)

    return method


def _in_place(function: Any) -> Callable[..., Any]:
    def method(array: ArrayMethods, other: Any) -> ArrayMethods:
        array[...] = active().operate(function, array, other)
        return array

    return method


class ArrayMethods(Random):
    """What a random array has in common with NumPy's, given its `shape` and its `items`."""

    __slots__ = ("axes", "kind", "labels")

    def __init__(self, kind: str | None) -> None:
        self.kind = kind
        """The dtype. See `dtypes`."""
        self.labels: labelling.Labels | None = None
        self.axes: tuple[Any, ...] | None = None
        """Where plain Python would have a Series or a DataFrame: its index, and its columns."""

    @property
    def items(self) -> Array:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def relabelled(self, labels: labelling.Labels | None) -> Any:
        """An array that shares these items, under other labels."""
        raise NotImplementedError

    @property
    def from_pandas(self) -> bool:
        return self.axes is not None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return dtypes.DTYPES[dtypes.inferred(active(), self) or "f"]

    @property
    def T(self) -> Any:
        result = self.transpose()
        result.axes = self.axes and self.axes[::-1]
        return result

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        bare = self.relabelled(None)
        return (bare[i] for i in range(len(self)))

    def __reversed__(self) -> Any:
        return iter(self.relabelled(None)[::-1])

    def __getitem__(self, index: Any) -> Any:
        return active().item(self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        active().store(self, index, value)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.items

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ModelError(
                f"an array of {self.size} random values has no single truth value",
                "Use `.all()` or `.any()`, or `np.where` to choose item by item.",
            )
        return bool(self.items.flat[0])

    def __repr__(self) -> str:
        return f"<random array of shape {self.shape}>"

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        kind = dtypes.letter(np.dtype(dtype))
        if np.dtype(dtype).kind == "O" or (not copy and kind == self.kind):
            return self.copy() if copy else self
        if kind is None:
            raise CannotTraceError(
                f"soga cannot convert random values to {np.dtype(dtype)}",
                "Use `float`, `int` or `bool`.",
            )
        result = self != 0 if kind == "b" else np.trunc(self * 1) if kind == "i" else self * 1
        if not isinstance(result, ArrayMethods):
            return np.asarray(result, dtype)
        result.kind = kind
        return result

    def tolist(self) -> Any:
        return self.items.tolist()

    def item(self, *place: Any) -> Any:
        return self.items.item(*place)

    def fill(self, value: Any) -> None:
        self.relabelled(None)[(slice(None),) * self.ndim] = value

    def sort(self, axis: int = -1, kind: Any = None) -> None:
        self[...] = np.sort(self, axis)

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return active().call(np.clip, (self, min, max), {})

    def to_numpy(self) -> Any:
        return self.relabelled(None)

    def copy(self, order: Any = "C") -> Any:
        result = active().item(self, Selection(lambda items: active().heap.born(items.copy(order))))
        result.labels, result.axes = self.labels, self.axes
        return result

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self.copy()

    values = property(to_numpy)
    __iadd__, __isub__ = map(_in_place, (np.add, np.subtract))
    __imul__, __itruediv__ = map(_in_place, (np.multiply, np.divide))
    sum, mean, cumsum, prod = map(_reduction, (np.sum, np.mean, np.cumsum, np.prod))
    min, max, argmin, argmax = map(_reduction, (np.min, np.max, np.argmin, np.argmax))
    any, all, var, std = map(_reduction, (np.any, np.all, np.var, np.std))
    cumprod = _reduction(np.cumprod)
    dot, round, argsort = map(_method, (np.dot, np.round, np.argsort))
    repeat, take, trace = map(_method, (np.repeat, np.take, np.trace))
    reshape, ravel, flatten = map(_arranging, ("reshape", "ravel", "flatten"))
    squeeze, transpose = map(_arranging, ("squeeze", "transpose"))
    swapaxes, diagonal = map(_arranging, ("swapaxes", "diagonal"))


def axes_of(value: Any) -> tuple[Any, ...] | None:
    """The index and the columns of pandas data, or of what stands for it."""
    if isinstance(value, ArrayMethods):
        return value.axes
    return tuple(value.axes) if hasattr(type(value), "iloc") else None


def check_alignment(first: Any, second: Any) -> None:
    """Warn if pandas would pair the items along two axes other than by position."""
    if first is not second and not first.equals(second):
        active().warn("alignment", BY_POSITION)


def like(result: Any, *operands: Any) -> Any:
    """Give an elementwise result the labels and the pandas axes of its operands. Returns it."""
    if type(result) is np.ndarray:
        return labelling.with_labels(result, labelling.common(operands, result.shape))
    if not isinstance(result, ArrayMethods):
        return result
    result.labels = labelling.common(operands, result.shape)
    found = sorted(filter(None, map(axes_of, operands)), key=len, reverse=True)
    for other in found[1:]:
        for pair in zip(found[0][::-1], other[::-1], strict=False):
            check_alignment(*pair)
    if found and tuple(map(len, found[0])) == result.shape:
        result.axes = found[0]
    if result.labels and any(map(result.labels.is_shuffled_in, operands)):
        active().warn("shuffled", labelling.SHUFFLED)
    return result


def like_either(result: Any, first: Any, second: Any) -> Any:
    """As `like`, for an array that is `first` on some paths and `second` on the others."""
    if isinstance(result, ArrayMethods):
        kinds = {dtypes.of_value(active(), value) for value in (first, second)}
        result.kind = kinds.pop() if len(kinds) == 1 else None
    return like(result, first, second)


def like_product(result: Any, left: Any, right: Any) -> Any:
    """As `like`, for `left @ right`."""
    first, second = axes_of(left), axes_of(right)
    if first and second:
        check_alignment(first[-1], second[0])
    if isinstance(result, ArrayMethods):
        axes = (first or ())[:-1] + (second or ())[1:]
        result.axes = axes if len(axes) == result.ndim else None
    return result

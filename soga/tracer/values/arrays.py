"""Arrays of random values.

An array starts as a recipe, so that `gauss(X @ w, s) == y` can become one node whatever its size.
Anything else reads its items: a NumPy array of objects, on which NumPy's own code runs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from soga.distributions.parameters import to_array
from soga.errors import ModelError
from soga.graph.forms import UNBOUNDED, Array, Bounds, Form
from soga.tracer.builder import not_finite
from soga.tracer.values import arithmetic
from soga.tracer.values.symbolic import (
    NUMBERS,
    Maybe,
    Missing,
    Random,
    Scalar,
    UnjoinableError,
    active,
    has_random,
    scalar,
)

_MAX_DEPTH = 8
"""A recipe is worked out at this depth, so that a loop does not build an endless one."""


class Recipe:
    """How to compute an array's items, on the path where it was made. Never changed."""

    def __init__(self, shape: tuple[int, ...], operands: tuple[Any, ...] = ()) -> None:
        builder = active().builder
        self.shape, self.operands = shape, operands
        self.path, self.site = builder.path, builder.site
        self.depth: int = 1 + max((o.depth for o in operands if isinstance(o, Recipe)), default=0)
        self.done: Array | None = None

    def items(self) -> Array:
        if self.done is None:
            with active().builder.at(self.path, self.site):
                self.done = self.compute()
            self.depth = 0
        return self.done

    def compute(self) -> Array:
        raise NotImplementedError

    def bounds(self) -> Bounds:
        """An interval that holds every item."""
        return UNBOUNDED


class Rows(Recipe):
    """An array-valued affine form."""

    def __init__(self, shape: tuple[int, ...], form: Form) -> None:
        super().__init__(shape)
        self.form = form

    def compute(self) -> Array:
        variables, matrix = list(self.form.terms), self.form.matrix()
        if not np.isfinite(matrix).all():
            raise not_finite(matrix[~np.isfinite(matrix)][0])
        rows: list[dict[int, Any]] = [{} for _ in self.form.const]
        where = np.nonzero(matrix)
        for row, column, value in np.rec.fromarrays([*where, matrix[where]]).tolist():
            rows[row][variables[column]] = value
        items = np.empty(len(rows), object)
        items[:] = [scalar(Form(*row)) for row in zip(rows, self.form.const.tolist(), strict=True)]
        return items.reshape(self.shape)

    def bounds(self) -> Bounds:
        low = high = self.form.const
        for variable, coefficient in self.form.terms.items():
            ends = active().builder.bounds(Form({variable: 1.0}))
            with np.errstate(invalid="ignore"):
                least, most = (np.where(coefficient == 0, 0, coefficient * end) for end in ends)
            low, high = low + np.minimum(least, most), high + np.maximum(least, most)
        return float(low.min(initial=np.inf)), float(high.max(initial=-np.inf))


class Mapped(Recipe):
    """A function of each item of its broadcast operands."""

    def __init__(self, shape: tuple[int, ...], function: Any, operands: tuple[Any, ...]) -> None:
        super().__init__(shape, operands)
        self.function = function

    def compute(self) -> Array:
        return each(partial(active().operate, self.function), self.shape, *self.operands)

    def bounds(self) -> Bounds:
        return arithmetic.range_of(self.function, *map(bounds_of, self.operands))


def bounds_of(operand: Any) -> Bounds:
    if isinstance(operand, Recipe):
        return operand.bounds()
    if isinstance(operand, np.ndarray) and operand.dtype != object and operand.size:
        return float(operand.min()), float(operand.max())
    if type(operand) is Scalar or isinstance(operand, NUMBERS):
        return arithmetic.bounds_of(active().builder, operand)
    return UNBOUNDED


def _method(function: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: active().numpy(function, args, kwargs)


def _reduction(function: Any) -> Callable[..., Any]:
    """A method whose defaults differ in pandas: it works down columns, and on a sample."""

    def method(array: RandomArray, *args: Any, **kwargs: Any) -> Any:
        if array.from_pandas:
            sample = {"ddof": 1} if function in (np.var, np.std) else {}
            kwargs = ({} if args else {"axis": 0}) | sample | kwargs
        return like(active().numpy(function, (array, *args), kwargs), array)

    return method


def _in_place(function: Any) -> Callable[..., Any]:
    def method(array: RandomArray, other: Any) -> RandomArray:
        array[...] = active().operate(function, array, other)
        return array

    return method


def like(result: Any, *operands: Any) -> Any:
    """Mark a result as pandas data if one of its operands is, and give it back."""
    if type(result) is RandomArray and any(
        value.from_pandas if type(value) is RandomArray else hasattr(type(value), "iloc")
        for value in operands
    ):
        result.from_pandas = True
    return result


class RandomArray(Random):
    """An array with random items, which reads like a NumPy array."""

    __slots__ = ("_items", "from_pandas", "recipe")

    def __init__(self, source: Recipe | Array) -> None:
        self.recipe = source if isinstance(source, Recipe) else None
        self._items = None if isinstance(source, Recipe) else source
        self.from_pandas = False
        """Whether plain Python would have a Series or a DataFrame here."""

    @property
    def items(self) -> Array:
        """The items. From here on they may be changed in place, so the recipe no longer holds."""
        if self._items is None:
            assert self.recipe is not None
            self._items, self.recipe = self.recipe.items().copy(), None
        return self._items

    def operand(self) -> Recipe | Array:
        """The present value, safe from later changes."""
        return self.recipe if self.recipe and self.recipe.depth < _MAX_DEPTH else self.items.copy()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.recipe.shape if self.recipe else self.items.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def T(self) -> Any:
        return RandomArray(self.items.T)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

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

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        return self != 0 if kind == "b" else np.trunc(self * 1) if kind in "iu" else self * 1

    def reshape(self, *shape: Any) -> Any:
        return RandomArray(self.items.reshape(*shape))

    def tolist(self) -> Any:
        return self.items.tolist()

    def item(self) -> Any:
        return self.items.item()

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:
        self[...] = np.sort(self, axis)

    def to_numpy(self) -> Any:
        return RandomArray(self.recipe or self.items)

    values = property(to_numpy)

    def __copy__(self) -> Any:
        return like(RandomArray(active().heap.born(self.items.copy())), self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self.__copy__()

    __iadd__, __isub__ = map(_in_place, (np.add, np.subtract))
    __imul__, __itruediv__ = map(_in_place, (np.multiply, np.divide))
    sum, mean, cumsum, prod = map(_reduction, (np.sum, np.mean, np.cumsum, np.prod))
    min, max, argmin, argmax = map(_reduction, (np.min, np.max, np.argmin, np.argmax))
    any, all, var, std = map(_reduction, (np.any, np.all, np.var, np.std))
    dot, clip, copy, ravel = map(_method, (np.dot, np.clip, np.copy, np.ravel))
    squeeze, transpose, repeat = map(_method, (np.squeeze, np.transpose, np.repeat))
    round, cumprod, argsort = map(_method, (np.round, np.cumprod, np.argsort))
    take, trace, diagonal = map(_method, (np.take, np.trace, np.diagonal))
    flatten = _method(lambda items: items.flatten())


def is_array(value: Any) -> bool:
    """Whether NumPy would broadcast over a value."""
    return isinstance(value, RandomArray | list | tuple | range) or getattr(value, "ndim", 0) > 0


def objects(value: Any) -> Array:
    """The items of an array, a recipe or nested sequences, as a NumPy array of Python objects."""
    if isinstance(value, Recipe):
        return value.items()
    value = active().resolved(value)
    if type(value) is RandomArray:
        return value.items
    if isinstance(value, list | tuple) and (has_random(value) or active().heap.promoted):
        rows = [objects(active().sequence(item)) for item in value]
        if len({row.shape for row in rows}) > 1:
            raise ModelError("these rows have unequal lengths", "Give every row the same length.")
        return np.stack(rows) if rows else np.empty(0, object)
    if type(value) is Maybe:
        raise ragged("make an array of it")
    if isinstance(value, Random | Missing):
        single = np.empty((), object)
        single[()] = value
        return single
    return to_array(value).astype(object, copy=False)


def ragged(what: str) -> ModelError:
    return UnjoinableError(
        f"the length of this list is random, so soga cannot {what}",
        "Loop over it, index it, or use `len`, `sum`, `min`, `max`, `any`, `all` or `in`.",
    )


def wrapped(value: Any) -> Any:
    """What NumPy returned, with an object array made a random array or else a numeric one."""
    if type(value) is not np.ndarray or value.dtype != object:
        return value
    if value.ndim == 0:
        return value[()]
    items = value.ravel().tolist()
    if any(isinstance(item, Random | Missing) for item in items):
        return RandomArray(value)
    if value.base is None and all(isinstance(item, NUMBERS) for item in items):
        return np.array(items).reshape(value.shape)
    return value


def each(function: Callable[..., Any], shape: tuple[int, ...], *operands: Any) -> Array:
    """An object array of `function` applied to broadcast operands."""
    columns = [np.broadcast_to(objects(o), shape).ravel().tolist() for o in operands]
    result = np.empty(int(np.prod(shape)), object)
    for place, values in enumerate(zip(*columns, strict=True)):
        result[place] = function(*values)
    return result.reshape(shape)

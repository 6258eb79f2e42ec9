"""Arrays of random values.

An array starts as a recipe, so that `gauss(X @ w, s) == y` can become one node whatever its size.
Anything else reads its items: a NumPy array of objects, on which NumPy's own code runs.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from soga.distributions.families import Discrete
from soga.distributions.labels import Labels
from soga.distributions.parameters import Gap, to_array
from soga.errors import ModelError
from soga.graph.forms import UNBOUNDED, Array, Bounds, Form
from soga.tracer.values import arithmetic
from soga.tracer.values.gaps import missing_predictor, undefined
from soga.tracer.values.methods import ArrayMethods
from soga.tracer.values.methods import like as like
from soga.tracer.values.symbolic import (
    NUMBERS,
    Condition,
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

    is_observed = False
    """Whether these are draws that one node has observed."""
    vector_axes = 0
    """How many of the last axes hold items that depend on each other."""

    def __init__(self, shape: tuple[int, ...], operands: tuple[Any, ...] = ()) -> None:
        builder = active().builder
        self.shape, self.operands = shape, operands
        self.path, self.site = builder.path, builder.site
        self.depth: int = 1 + max((o.depth for o in operands if isinstance(o, Recipe)), default=0)
        self.done: Array | None = None
        self.made = range(0)
        """The variables that making the items added."""
        self.instead: Callable[[], Array] | None = None
        """What gives the items of draws, once one node has observed them without making them."""

    def items(self) -> Array:
        if self.done is None:
            first = len((builder := active().builder).kinds)
            with builder.at(self.path, self.site):
                compute, self.instead = self.instead or self.compute, None
                self.done = compute()
            self.depth, self.made = 0, range(first, len(builder.kinds))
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
        rows, variables, values = entries(self.form)
        if np.isinf(values).any():
            raise missing_predictor(np.unique(rows[np.isinf(values)]), self.shape)
        terms: list[dict[int, Any]] = [{} for _ in range(len(self.form.const))]
        for row, variable, value in zip(
            *(a.tolist() for a in (rows, variables, values)), strict=True
        ):
            if value:
                terms[row][variable] = value
        items = np.empty(len(terms), object)
        items[:] = [scalar(Form(*row)) for row in zip(terms, self.form.const.tolist(), strict=True)]
        for row in np.unique(rows[np.isnan(values)]).tolist():
            items[row] = undefined(missing_predictor([row], self.shape))
        return items.reshape(self.shape)

    def bounds(self) -> Bounds:
        b, form = active().builder, self.form
        if not form.terms:
            return bounds_of(form.const)
        ends = np.array([b.bounds(Form({variable: 1.0})) for variable in form.terms])
        with np.errstate(invalid="ignore"):
            if form.is_sparse:
                matrix = cast(Any, form).coefficients
                up, down = matrix.maximum(0), matrix.minimum(0)
                low, high = (
                    form.const + up @ e[:, 0] + down @ e[:, 1] for e in (ends, ends[:, ::-1])
                )
            else:
                low = high = form.const
                for coefficient, pair in zip(form.terms.values(), ends, strict=True):
                    least, most = (np.where(coefficient == 0, 0, coefficient * end) for end in pair)
                    low, high = low + np.minimum(least, most), high + np.maximum(least, most)
        return bounds_of(low)[0], bounds_of(high)[1]


class UncheckedRows(Rows):
    """Rows that no draw may scan column by column: they are sparse, or data are missing in some.
    Their numbers are checked where they are used."""


def as_rows(shape: tuple[int, ...], form: Form) -> Rows:
    """The recipe for an array-valued form."""
    checked = not form.is_sparse and finite_rows(form).all()
    return (Rows if checked else UncheckedRows)(shape, form)


def entries(form: Form) -> tuple[Array, Array, Array]:
    """The row, the variable and the value of each coefficient that an array-valued form uses."""
    if form.is_sparse:
        return cast("tuple[Array, Array, Array]", cast(Any, form).entries())
    matrix = form.matrix()
    rows, columns = np.nonzero(matrix)
    return rows, np.fromiter(form.terms, np.intp)[columns], matrix[rows, columns]


def finite_rows(form: Form) -> Array:
    """Whether each row of an array-valued form has finite numbers only."""
    with np.errstate(invalid="ignore"):
        sums = (
            cast(Any, form).coefficients.sum(axis=1) if form.is_sparse else sum(form.terms.values())
        )
        return np.asarray(np.isfinite(form.const + sums))


class Mapped(Recipe):
    """A function of each item of its broadcast operands."""

    def __init__(self, shape: tuple[int, ...], function: Any, operands: tuple[Any, ...]) -> None:
        super().__init__(shape, operands)
        self.function = function

    def compute(self) -> Array:
        return each(partial(active().operate, self.function), self.shape, *self.operands)

    def bounds(self) -> Bounds:
        function, ends = self.function, [bounds_of(operand) for operand in self.operands]
        if not active().builder.literal:
            if function in (np.maximum, np.minimum):
                low, high = function(*ends).tolist()
                return low, high
            if function in (np.absolute, np.square):
                (low, high), power = ends[0], 2 if function is np.square else 1
                return arithmetic.range_of(
                    np.power, (max(low, -high, 0), max(high, -low)), (power, power)
                )
        return arithmetic.range_of(function, *ends)


class Scaled(Recipe):
    """A SciPy sparse matrix, times a random number."""

    def __init__(self, matrix: Any, factor: Any) -> None:
        super().__init__(matrix.shape)
        self.matrix, self.factor = matrix, factor

    def compute(self) -> Array:
        return objects(self.factor * self.matrix.toarray())


def is_data(value: Any) -> bool:
    return isinstance(value, NUMBERS) or (isinstance(value, np.ndarray) and value.dtype != object)


def bounds_of(operand: Any) -> Bounds:
    """An interval that holds every item of an operand that is not missing."""
    b = active().builder
    if isinstance(operand, Recipe):
        if operand.done is None or b.literal or isinstance(operand, Rows):
            return operand.bounds()
        operand = operand.done
    if isinstance(operand, np.ndarray) and operand.size:
        if operand.dtype != object:
            low, high = (float(end.reduce(operand, axis=None)) for end in (np.fmin, np.fmax))
            return (low, high) if low <= high else UNBOUNDED
        if not b.literal:
            lows, highs = zip(*map(bounds_of, operand.ravel().tolist()), strict=True)
            return min(lows), max(highs)
    if type(operand) is Scalar or isinstance(operand, NUMBERS):
        return arithmetic.bounds_of(b, operand)
    return (0.0, 1.0) if type(operand) is Condition and not b.literal else UNBOUNDED


class View(NamedTuple):
    """An array that shares the items `select(base.items)`, as a slice does."""

    base: RandomArray
    select: Callable[[Array], Array]
    recipe: Recipe | None
    """That of `base`, when the view was made."""


class RandomArray(ArrayMethods):
    """An array with random items, which reads like a NumPy array."""

    __slots__ = ("_items", "_recipe", "_view")

    def __init__(self, source: Recipe | Array, view: View | None = None) -> None:
        family = getattr(source, "family", None)
        super().__init__(family and ("i" if isinstance(family, Discrete) else "f"))
        self._recipe = source if isinstance(source, Recipe) else None
        self._items = None if isinstance(source, Recipe) else source
        self._view = view

    @property
    def recipe(self) -> Recipe | None:
        """How to compute the items, unless they, or those that this is a view of, were read."""
        view = self._view
        return self._recipe if view is None or view.base.recipe is view.recipe else None

    @property
    def items(self) -> Array:
        """The items. From here on they may be changed in place, so the recipe no longer holds."""
        if self._items is None:
            assert self._recipe is not None
            view, recipe = self._view, self._recipe
            self._items = view.select(view.base.items) if view else recipe.items().copy()
            self._recipe = self._view = None
        return self._items

    def operand(self) -> Recipe | Array:
        """The present value, safe from later changes."""
        return self.recipe if self.recipe and self.recipe.depth < _MAX_DEPTH else self.items.copy()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._recipe.shape if self._recipe else self.items.shape

    def relabelled(self, labels: Labels | None) -> RandomArray:
        recipe = self.recipe
        view = View(self, lambda items: items, recipe)
        twin = RandomArray(recipe, view) if recipe else RandomArray(self.items)
        twin.kind, twin.labels = self.kind, labels
        return twin

    def follows(self, recipe: Recipe) -> bool:
        """Take all items from another recipe, if none was read yet. Says whether it did."""
        if self._recipe is None or self._view is not None or recipe.shape != self.shape:
            return False
        self._recipe = recipe
        return True


def is_array(value: Any) -> bool:
    """Whether NumPy would broadcast over a value."""
    if isinstance(value, RandomArray | list | tuple | range):
        return True
    if hasattr(value, "ndim"):
        return bool(value.ndim > 0)
    return hasattr(type(value), "__array__") and hasattr(type(value), "__len__")


def objects(value: Any) -> Array:
    """The items of an array, a recipe or nested sequences, as a NumPy array of Python objects."""
    if isinstance(value, Recipe):
        return value.items()
    value = active().resolved(value)
    if type(value) is RandomArray:
        return value.items
    if isinstance(value, list | tuple) and (has_random(value) or active().heap.promoted):
        if set(map(type, value)) <= {Scalar, float, int}:
            return np.fromiter(value, object, len(value))
        rows = [_single(v) if isinstance(v, Gap) else objects(active().sequence(v)) for v in value]
        if len({row.shape for row in rows}) > 1:
            raise ModelError("these rows have unequal lengths", "Give every row the same length.")
        return np.stack(rows) if rows else np.empty(0, object)
    if type(value) is Maybe:
        raise ragged("make an array of it")
    if isinstance(value, Gap):
        raise value.error
    if isinstance(value, Random | Missing):
        return _single(value)
    array = to_array(value)
    if array.dtype.kind in "mM":  # `astype` would turn nanoseconds into plain integers.
        return np.fromiter(array.flat, object, array.size).reshape(array.shape)
    return array.astype(object, copy=False)


def _single(value: Any) -> Array:
    single = np.empty((), object)
    single[()] = value
    return single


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

"""Whole arrays as functions of a few forms, so that one node computes with them at many points."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np

from soga.density.formulas import Symbolic
from soga.errors import ModelError
from soga.graph.forms import UNBOUNDED, Array, Bounds, Form
from soga.graph.nodes import NO_OUTPUT, ApplyVector, Kind, kind_of
from soga.tracer.builder import Builder, not_finite
from soga.tracer.values import conditions
from soga.tracer.values.arrays import (
    Mapped,
    RandomArray,
    Recipe,
    Rows,
    finite_rows,
    is_data,
    objects,
)
from soga.tracer.values.broadcasting import is_smooth
from soga.tracer.values.symbolic import NUMERIC, Scalar, active

Reader: TypeAlias = Callable[[Array], Array]
"""From points `(N, forms)` to the values of an array at each, `(N, *shape)`."""

_CHUNK = 2**19
"""Points are worked through in groups that need about this many numbers, to stay in the cache."""
_ITEM_WORK = 40
"""The additions that NumPy's work on one item is worth."""


def refuse_at_integer_order(b: Builder, what: str) -> None:
    if b.literal:
        raise ModelError(
            f"{what} is not supported at an integer order, which matches moments step by step",
            'Use the default, `order="auto"`.',
        )


class Contraction(Recipe):
    """A function of whole arrays, each of which it gets with the points along a first axis."""

    def __init__(
        self,
        shape: tuple[int, ...],
        function: Callable[..., Any],
        operands: tuple[Any, ...],
        name: str,
        bounds: Bounds,
    ) -> None:
        super().__init__(shape, operands)
        self.function, self._name, self._bounds = function, name, bounds

    def bounds(self) -> Bounds:
        return self._bounds

    def compute(self) -> Array:
        inputs = Inputs(active().builder)
        read = inputs.reader(self)
        error = ModelError(
            f"`{self._name}` gets values that are undefined, for likely values of the unknowns",
            "Keep the argument of each function that it reads in range.",
        )
        bounds = [self._bounds] * math.prod(self.shape)
        items = inputs.apply(lambda p: read(p).reshape(len(p), -1), self._name, 0, error, bounds)
        return items.reshape(self.shape)


class Inputs:
    """The forms that one `ApplyVector` node reads, each once."""

    def __init__(self, b: Builder) -> None:
        self.builder = b
        self.forms: list[Form] = []
        self._places: dict[Hashable, int] = {}
        self._cells = self._largest = 1

    def place(self, form: Form) -> int:
        """The column of the points that holds a scalar form."""
        place = self._places.setdefault(form.key(), len(self.forms))
        if place == len(self.forms):
            self.forms.append(form)
        return place

    def reader(self, value: Any, ndim: int = 0) -> Reader:
        """A reader of any numeric value, with axes of length 1 put first until it has `ndim`."""
        if type(value) is RandomArray:
            value = value.recipe or value.items
        if not is_data(value) and not isinstance(value, Rows | Mapped | Contraction):
            value = objects(value)
        shape = np.shape(value) if is_data(value) else value.shape
        self._cells += math.prod(shape)
        self._largest = max(self._largest, math.prod(shape))
        read = self._flat_reader(value)
        shape = (1,) * (ndim - len(shape)) + shape
        return lambda points: read(points).reshape(len(points), *shape)

    def _flat_reader(self, value: Any) -> Reader:
        if is_data(value):
            numbers = np.array(value, float)
            if np.isnan(numbers).any():
                raise not_finite(np.nan)
            return lambda points: np.broadcast_to(numbers, (len(points), *numbers.shape))
        if isinstance(value, Rows) and 0 < len(value.form.terms) < len(value.form.const):
            if finite_rows(value.form).all():
                return self._rows_reader(value.form)
        if type(value) is Contraction and value.done is None:
            whole, arrays = value.function, [self.reader(operand) for operand in value.operands]
            return lambda points: whole(*[read(points) for read in arrays])
        if type(value) is Mapped and value.done is None and _is_numeric(value.function):
            function = value.function
            operands = [self.reader(operand, len(value.shape)) for operand in value.operands]
            return lambda points: function(*[read(points) for read in operands])
        return self._item_reader(objects(value).ravel().tolist())

    def _rows_reader(self, form: Any) -> Reader:
        places = np.array([self.place(Form({variable: 1.0})) for variable in form.terms], np.intp)
        if not form.is_sparse:
            matrix = form.matrix().T
            return lambda points: points[:, places] @ matrix + form.const
        rows, lengths = form.coefficients, np.diff(form.coefficients.indptr)
        columns = np.arange(max(lengths.max(), 1))
        entries = np.minimum(rows.indptr[:-1, None] + columns, rows.nnz - 1)
        read, weights = (
            places[rows.indices[entries]],
            rows.data[entries] * (columns < lengths[:, None]),
        )
        self._largest = max(self._largest, read.size)
        return lambda points: (points[:, read] * weights).sum(axis=-1) + form.const

    def _item_reader(self, items: list[Any]) -> Reader:
        consts, factors = np.zeros((2, len(items)))
        places = np.zeros(len(items), np.intp)
        for i, item in enumerate(items):
            if not isinstance(item, NUMERIC):
                raise ModelError(f"a number is needed here, but got {item!r}", "Give numbers only.")
            form = conditions.as_form(self.builder, item)
            if not math.isfinite(form.const):
                raise not_finite(form.const)
            if len(form.terms) > 1:
                places[i], factors[i] = self.place(form), 1.0
                continue
            consts[i] = form.const
            for variable, coefficient in form.terms.items():
                places[i], factors[i] = self.place(Form({variable: 1.0})), coefficient
        if not factors.any():
            return self._flat_reader(consts)
        places[factors == 0] = places[factors != 0][0]
        return lambda points: points[:, places] * factors + consts

    @property
    def are_discrete(self) -> bool:
        return all(map(self.builder.graph.is_discrete, self.forms))

    def apply(
        self,
        function: Callable[[Array], Array],
        name: str,
        work: float,
        error: ModelError,
        bounds: list[Bounds],
        dense: bool = True,
        errors: tuple[float, float] = (0.0, 0.0),
    ) -> Array:
        """Emit the node, and give its outputs: one for each of `bounds`.

        `function` takes points to `(N, len(bounds))`. `work` is its own, without the readers'.
        With `dense`, an output has a density wherever an input has one.
        """
        b, count = self.builder, len(bounds)
        refuse_at_integer_order(b, f"`{name}` of random values")
        step = max(_CHUNK // max(self._largest, count), 1)

        def run(points: Array) -> Array:
            if isinstance(points, Symbolic):
                return function(points)
            values = np.empty((len(points), count))
            with np.errstate(all="ignore"):
                for start in range(0, len(points), step):
                    values[start : start + step] = function(points[start : start + step])
            return values

        kinds = [kind_of(form, b.kinds) for form in self.forms]
        kind = max(Kind.DISCRETE, *kinds)
        if kind is Kind.DENSITY and not dense:
            kind = Kind.MIXED
        outs = tuple([b.variable(kind, ends) for ends in bounds])
        labels = tuple(self.forms), outs, run, name, work + _ITEM_WORK * self._cells
        b.emit(ApplyVector(b.site, b.path.guard, NO_OUTPUT, *labels, error.at(b.site), errors))
        items = np.empty(count, object)
        items[:] = [Scalar({out: 1.0}) for out in outs]
        return items


def unbounded(count: int) -> list[Bounds]:
    return [UNBOUNDED] * count


def _is_numeric(function: Any) -> bool:
    return is_smooth(function) or function in (np.absolute, np.fabs, np.maximum, np.minimum)

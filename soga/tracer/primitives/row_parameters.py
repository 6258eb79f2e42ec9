"""The parameters of an array of draws, as the forms and expressions of one node."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from soga.graph.forms import (
    Argument,
    Array,
    Call,
    Expression,
    Form,
)
from soga.graph.nodes import Kind, Select, kind_of
from soga.tracer.primitives.draws import Drawn
from soga.tracer.values import affine, arithmetic
from soga.tracer.values.affine import flat, form_of, is_large
from soga.tracer.values.arrays import (
    Mapped,
    Rows,
    bounds_of,
    entries,
    finite_rows,
    is_data,
    objects,
)
from soga.tracer.values.broadcasting import has_gaps, is_smooth
from soga.tracer.values.gaps import missing_predictor
from soga.tracer.values.symbolic import Condition, Scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


def is_lazy(value: Any) -> bool:
    return type(value) is Mapped and value.done is None


class RowParameters:
    """The parameters of one node, in the rows whose outcome is there."""

    def __init__(
        self, tracer: Tracer, shape: tuple[int, ...], missing: Array, operands: tuple[Any, ...]
    ) -> None:
        self.tracer, self.shape, self.present = tracer, shape, ~missing
        self.index = self.present if missing.any() else slice(None)
        self.general = is_large(tracer, shape) or bool(
            missing.any() and any(map(has_gaps, operands[1:]))
        )
        """Whether a parameter may read several forms, and use functions with a limited domain."""
        self.forms: list[Form] = []
        self._places: dict[int, tuple[Any, int]] = {}

    def _check(self, finite: Array) -> None:
        wrong = np.flatnonzero(~finite & self.present)
        if len(wrong):
            raise missing_predictor(wrong, self.shape)

    def data(self, values: Any) -> Any:
        numbers = flat(values, self.shape)
        self._check(np.isfinite(numbers))
        return numbers[self.index] if np.ndim(values) else float(values)

    def form(self, form: Form) -> Form:
        self._check(finite_rows(form))
        return form.rows(self.index)

    def parameter(self, value: Any) -> Expression | None:
        """An operand as an expression over `forms`, which grow as needed."""
        if not self.general:
            self._places = {}
        return self._expression(value)

    def _expression(self, value: Any) -> Expression | None:
        if is_data(value):
            return cast("Expression", self.data(value))
        whole = is_large(self.tracer, self.shape) and affine.is_affine(value)
        if is_lazy(value) and not whole and self._is_total(value):
            arguments = [self._expression(operand) for operand in value.operands]
            known = tuple(argument for argument in arguments if argument is not None)
            return Call(value.function, known) if len(known) == len(arguments) else None
        if id(value) not in self._places:
            if type(value) is Scalar:
                form: Form | None = value
            elif self.general:
                form = form_of(self.tracer, value, self.shape)
            else:
                form = affine.existing(self.tracer, value, self.shape)
            if form is None or (self._places and not self.general):
                return None
            self._places[id(value)] = value, len(self.forms)
            self.forms.append(self.form(form) if form.is_array else form)
        return Argument(self._places[id(value)][1], bounds_of(value))

    def _is_total(self, recipe: Mapped) -> bool:
        """Whether a recipe is a continuous function that needs no check of its domain."""
        function, operands = recipe.function, recipe.operands
        if not is_smooth(function):
            return self.general and function in (np.maximum, np.minimum, np.absolute)
        if not self.general:
            if function is np.divide:
                return bounds_of(operands[1])[0] > 0
            if function in (*affine.LINEAR, np.square) or hasattr(function, "bounds"):
                return True
            return len(operands) == 1 and function not in (np.reciprocal, *arithmetic.DOMAINS)
        if function in (np.divide, np.reciprocal):
            return is_never_zero(self.tracer, operands[-1])
        if function is np.power:
            base, exponent = operands
            whole = is_data(exponent) and not bool(np.any(np.nan_to_num(exponent) % 1))
            finite = bounds_of(exponent)[0] >= 0 or is_never_zero(self.tracer, base)
            return finite and (whole or bounds_of(base)[0] >= 0)
        if function not in arithmetic.DOMAINS:
            return True
        region, (low, high) = arithmetic.DOMAINS[function].region, bounds_of(operands[0])
        if low == region.low and not region.has_low:
            return low == 0 and high <= region.high and is_never_zero(self.tracer, operands[0])
        return region.low <= low and high <= region.high


def has_own_causes(tracer: Tracer, form: Form) -> bool:
    """Whether many rows of a form have a discrete cause of their own, as in a mixture. Such a row
    is better observed alone, so that its cause can be summed out at once."""
    b = tracer.builder
    causes = (b.kinds[v] < Kind.DENSITY or type(b.definitions.get(v)) is Select for v in form.terms)
    return form.is_array and 2 * sum(causes) >= len(form.const)


def is_never_zero(tracer: Tracer, value: Any) -> bool:
    """Whether a scale is zero with probability zero in every row, so that it gives a density."""
    b = tracer.builder
    if is_data(value):
        return bool(np.all(value))
    if type(value) is Scalar:
        return kind_of(value, b.kinds) is Kind.DENSITY or b.bounds(value)[0] > 0
    if is_lazy(value):
        inner = (is_never_zero(tracer, operand) for operand in value.operands)
        if value.function in (np.exp, np.exp2) or bounds_of(value)[0] > 0:
            return True
        if value.function is np.add:
            return all(bounds_of(operand)[0] >= 0 for operand in value.operands) and any(inner)
        if value.function in (np.multiply, np.divide, np.sqrt, np.square, np.reciprocal):
            return all(inner)
        if value.function is np.power:
            return next(inner)
        return (
            isinstance(value.function, np.ufunc)
            and is_smooth(value.function)
            and any(
                not is_data(operand) and _has_density(tracer, operand) for operand in value.operands
            )
        )
    return _has_density(tracer, value) or bounds_of(value)[0] > 0


def _has_density(tracer: Tracer, value: Any) -> bool:
    """Whether each item is continuous, or else a number that is not zero."""
    kinds = tracer.builder.kinds
    if isinstance(value, Rows):
        rows, variables, coefficients = entries(value.form)
        dense = [v for v in value.form.terms if kinds[v] >= Kind.DENSITY]
        used, size = coefficients != 0, len(value.form.const)
        continuous = np.bincount(rows[used & np.isin(variables, dense)], minlength=size) > 0
        fixed = np.bincount(rows[used], minlength=size) == 0
        return bool((continuous | (fixed & (value.form.const != 0))).all())
    if is_lazy(value):
        return False
    items = objects(value).ravel().tolist()
    return all(
        kind_of(i, kinds) is Kind.DENSITY if type(i) is Scalar else is_data(i) and i != 0
        for i in items
    )


def variables_in(value: Any) -> set[int]:
    """The variables that an operand reads, apart from draws that are not yet made."""
    if is_lazy(value):
        return set().union(*map(variables_in, value.operands))
    if is_data(value) or (type(value) is Drawn and value.done is None):
        return set()
    items = [value.form] if isinstance(value, Rows) else objects(value).ravel().tolist()
    forms = (item.form if type(item) is Condition else item for item in items)
    return {variable for form in forms for variable in getattr(form, "terms", ())}

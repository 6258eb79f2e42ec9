"""An observed array of draws as one node, whatever its length."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from soga.distributions.families import GAUSS, Continuous, Discrete
from soga.graph.forms import (
    ABOVE_ZERO,
    AT_ZERO,
    ZERO,
    Argument,
    Array,
    Call,
    Expression,
    Form,
)
from soga.graph.nodes import NO_OUTPUT, Kind, Observe, Select, Weigh, kind_of
from soga.tracer.builder import ONE
from soga.tracer.primitives.draws import Drawn
from soga.tracer.values import affine, arithmetic, conditions
from soga.tracer.values.affine import flat, form_of, is_large
from soga.tracer.values.arrays import (
    Mapped,
    Rows,
    bounds_of,
    each,
    entries,
    finite_rows,
    is_data,
    objects,
)
from soga.tracer.values.broadcasting import has_gaps, is_smooth
from soga.tracer.values.gaps import missing_predictor
from soga.tracer.values.symbolic import Scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_FEW_LINEAR = 6
"""So many Gaussian unknowns may hide in a curved location: integrating over them costs less than
a product for each row. More are kept in view, so that inference can eliminate them..."""
_MAX_PRODUCT_ROWS = 5000
"""...up to this many rows, beyond which the products themselves cost too much."""

_SIGNS = {np.greater: 1.0, np.greater_equal: 1.0, np.less: -1.0, np.less_equal: -1.0}


def observe_draws(tracer: Tracer, comparison: Mapped) -> bool:
    """Observe a comparison of an array of draws in one node, if it has a shape that allows it."""
    if comparison.function in _SIGNS:
        return _observe_signs(tracer, comparison, 1.0)
    if comparison.function is not np.equal:
        return False
    for side, other in (comparison.operands, comparison.operands[::-1]):
        if _is_lazy(side) and side.function in _SIGNS and side.shape == comparison.shape:
            return is_data(other) and _observe_signs(tracer, side, other)
    shape, sides = comparison.shape, [comparison.operands[::-1], comparison.operands]
    found = [(*f, pair[1]) for pair in sides if (f := _solved(tracer, shape, *pair))]
    # Of two arrays of draws, the newer is the one that may have been given the other.
    for draws, value, factor, outcome in sorted(found, key=lambda f: -f[0].depth):
        # In `draws + offsets == 0` it is the offsets that hold the observed data.
        missing = _missing(outcome if getattr(outcome, "shape", ()) else value, shape)
        if missing is not None and _observe_values(tracer, draws, value, factor, missing):
            return True
    return False


def _is_lazy(value: Any) -> bool:
    return type(value) is Mapped and value.done is None


def _is_free(tracer: Tracer, value: Any, shape: tuple[int, ...]) -> bool:
    """Whether a value is an array of draws that nothing has read or observed."""
    if type(value) is not Drawn or value.shape != shape or value.path is not tracer.builder.path:
        return False
    return value.done is None and value.observed is None and value.instead is None


def _minus(shape: tuple[int, ...], left: Any, right: Any) -> Any:
    if is_data(left) and is_data(right):
        return left - right
    return (
        left if is_data(right) and not np.any(right) else Mapped(shape, np.subtract, (left, right))
    )


def _solved(tracer: Tracer, shape: tuple[int, ...], side: Any, other: Any) -> Any:
    """`side == other` as `factor * draws == value`. Gives `(draws, value, factor)`, or `None`."""
    large = is_large(tracer, shape)
    if not (large or is_data(other)):
        return None
    if _is_free(tracer, side, shape):
        return side, other, 1.0
    if not _is_lazy(side) or side.function not in (np.add, np.multiply):
        return None
    for inner, rest in (side.operands[::-1], side.operands):
        if side.function is np.add and (large or type(inner) is Drawn):
            if found := _solved(tracer, shape, inner, other):
                return found[0], _minus(shape, found[1], rest), found[2]
        elif large and _is_free(tracer, inner, shape) and isinstance(inner.family, Continuous):
            location = inner.operands[0]
            if is_data(location) and not np.any(location) and bounds_of(rest)[0] >= 0:
                return inner, other, rest
    return None


def _missing(value: Any, shape: tuple[int, ...]) -> Array | None:
    """The rows in which an outcome is missing. `None` if it is computed from data with gaps, so
    that only its items can tell."""
    if is_data(value):
        return np.asarray(np.isnan(flat(value, shape)))
    return None if has_gaps(value) else np.zeros(math.prod(shape), bool)


def _observe_values(tracer: Tracer, draws: Drawn, value: Any, factor: Any, missing: Array) -> bool:
    """Observe `factor * draws == value`."""
    b, shape, family = tracer.builder, draws.shape, draws.family
    location, scale, *shapes = draws.operands
    scaled = not is_data(factor) or np.ndim(factor) > 0 or factor != 1
    if scaled:
        unit = is_data(scale) and np.all(scale == 1)
        both = is_data(scale) and is_data(factor)
        scale = (
            factor
            if unit
            else scale * factor
            if both
            else Mapped(shape, np.multiply, (scale, factor))
        )
    if scaled and missing.any():
        return False  # The draws of the missing rows could not be told from the others.
    rows = _Rows(tracer, shape, missing, (value, *draws.operands))
    if is_data(value) and np.isinf(value).any():
        return False
    noisy = family is GAUSS and (is_data(scale) or type(scale) is Scalar)
    if not _is_never_zero(tracer, scale) and not (noisy and type(scale) is Scalar):
        if rows.general or is_data(scale):
            return False
    if family is GAUSS and not (noisy or rows.general):
        return False
    fixed = None
    if rows.general and _stays_curved(tracer, family, shape, value, location):
        residual: Any = _minus(shape, value, location)
    else:
        fixed, centre = form_of(tracer, value, shape), form_of(tracer, location, shape)
        if fixed is None or centre is None:
            return False
        # The Gaussian is symmetric, so its large form need not be negated.
        first, second = (centre, fixed) if family is GAUSS else (fixed, centre)
        form = first.plus(second, -1.0)
        if isinstance(family, Discrete) and not b.graph.is_discrete(form):
            return False
        residual = Rows(shape, form) if form.terms or noisy else form.const.reshape(shape)
    labels: tuple[Any, ...]
    if noisy and fixed is not None:
        spread = rows.data(flat(1.0 if type(scale) is Scalar else scale, shape).reshape(shape))
        forms = rows.form(residual.form), scale if type(scale) is Scalar else ONE
        labels = Observe, forms, AT_ZERO, spread
    else:
        parameters = [rows.parameter(p) for p in (residual, scale, *shapes)]
        if any(parameter is None for parameter in parameters):
            return False
        if rows.general and any(_has_own_causes(tracer, form) for form in rows.forms):
            return False
        counts = np.ones(int((~missing).sum()))
        labels = Weigh, tuple(rows.forms), family, tuple(parameters), counts
    if not _is_free(tracer, draws, shape):
        return False  # They occur on both sides.
    if not missing.all():
        b.add(*labels)
    tracer.skipped(int(missing.sum()))
    if fixed is not None and not scaled:
        draws.observed = fixed
    elif is_data(value) and not scaled:
        draws.observed = Form({}, flat(value, shape))
    elif missing.any():
        draws.instead = partial(_partly_fixed, tracer, draws, value)
    else:
        draws.instead = partial(each, partial(tracer.operate, np.divide), shape, value, factor)
    return True


def _partly_fixed(tracer: Tracer, draws: Drawn, value: Any) -> Array:
    draws.observed = form_of(tracer, value, draws.shape)
    return draws.compute()


def _stays_curved(tracer: Tracer, family: Any, shape: tuple[int, ...], *sides: Any) -> bool:
    """Whether a location that is not affine should be computed inside the node."""
    if isinstance(family, Discrete) or all(map(affine.is_affine, sides)):
        return False
    if family is not GAUSS or math.prod(shape) >= _MAX_PRODUCT_ROWS:
        return True
    return sum(_linear_unknowns(tracer, side) for side in sides) <= _FEW_LINEAR


def _linear_unknowns(tracer: Tracer, value: Any) -> int:
    """About how many unknowns on the whole line an operand is linear in, given the others."""
    if _is_lazy(value):
        operands = value.operands[: 1 if value.function is np.divide else None]
        linear = value.function in affine.LINEAR
        return sum(_linear_unknowns(tracer, operand) for operand in operands) if linear else 0
    if is_data(value):
        return 0
    if type(value) is Drawn and value.done is None:
        return math.prod(value.shape) if value.family is GAUSS else 0
    forms = [value.form] if isinstance(value, Rows) else objects(value).ravel().tolist()
    variables = {variable for form in forms for variable in getattr(form, "terms", ())}
    return sum(variable not in tracer.builder.graph.bounds for variable in variables)


def _is_never_zero(tracer: Tracer, value: Any) -> bool:
    """Whether a scale is zero with probability zero in every row, so that it gives a density."""
    b = tracer.builder
    if is_data(value):
        return bool(np.all(value))
    if type(value) is Scalar:
        return kind_of(value, b.kinds) is Kind.DENSITY or b.bounds(value)[0] > 0
    if _is_lazy(value):
        inner = (_is_never_zero(tracer, operand) for operand in value.operands)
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
    if _is_lazy(value):
        return False
    items = objects(value).ravel().tolist()
    return all(
        kind_of(i, kinds) is Kind.DENSITY if type(i) is Scalar else is_data(i) and i != 0
        for i in items
    )


def _observe_signs(tracer: Tracer, comparison: Mapped, holds: Any) -> bool:
    """Observe `(gauss(...) > bound) == holds`, or another inequality, as one node."""
    b, shape = tracer.builder, comparison.shape
    if not is_large(tracer, shape) or b.path.journal is not None:
        return False
    (draws, bound), sign = comparison.operands, _SIGNS[comparison.function]
    if not _is_free(tracer, draws, shape):
        draws, bound, sign = bound, draws, -sign
    if not _is_free(tracer, draws, shape) or draws.family is not GAUSS:
        return False
    location, scale = draws.operands
    holds = flat(holds, shape)
    if (missing := _missing(bound, shape)) is None:
        return False
    missing = missing | np.isnan(holds)
    if not np.isin(holds[~missing], (0, 1)).all() or (is_data(bound) and np.isinf(bound).any()):
        return False
    if not (is_data(scale) or type(scale) is Scalar) or not _is_never_zero(tracer, scale):
        return False
    centre, edge = form_of(tracer, location, shape), form_of(tracer, bound, shape)
    if centre is None or edge is None or not _is_free(tracer, draws, shape):
        return False
    rows = _Rows(tracer, shape, missing, ())
    form = rows.form(centre.plus(edge, -1.0).scaled(sign * (2 * holds - 1)))
    spread = rows.data(flat(1.0 if type(scale) is Scalar else scale, shape).reshape(shape))
    forms = form, scale if type(scale) is Scalar else ONE
    node = Observe(b.site, b.path.guard, NO_OUTPUT, forms, ABOVE_ZERO, spread)
    if not missing.all():
        b.emit(node)
    tracer.skipped(int(missing.sum()))

    def item_by_item() -> Array:
        """The draws are read after all, so the node's own noise cannot stand for them."""
        node.forms, node.spread = (ONE, ZERO), 1.0
        items = draws.compute()
        gaps = each(partial(tracer.operate, np.subtract), shape, items, bound).ravel()
        for gap, wanted in zip(gaps[~missing], holds[~missing].tolist(), strict=True):
            signed = conditions.as_form(b, gap * (sign * (2 * wanted - 1)))
            b.emit(Observe(node.site, node.guard, NO_OUTPUT, (signed, ZERO), ABOVE_ZERO))
        return np.asarray(items)

    draws.instead = item_by_item
    return True


class _Rows:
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
        if _is_lazy(value) and not whole and self._is_total(value):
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
            return _is_never_zero(self.tracer, operands[-1])
        if function is np.power:
            base, exponent = operands
            whole = is_data(exponent) and not bool(np.any(np.nan_to_num(exponent) % 1))
            finite = bounds_of(exponent)[0] >= 0 or _is_never_zero(self.tracer, base)
            return finite and (whole or bounds_of(base)[0] >= 0)
        if function not in arithmetic.DOMAINS:
            return True
        region, (low, high) = arithmetic.DOMAINS[function].region, bounds_of(operands[0])
        if low == region.low and not region.has_low:
            return low == 0 and high <= region.high and _is_never_zero(self.tracer, operands[0])
        return region.low <= low and high <= region.high


def _has_own_causes(tracer: Tracer, form: Form) -> bool:
    """Whether many rows of a form have a discrete cause of their own, as in a mixture. Such a row
    is better observed alone, so that its cause can be summed out at once."""
    b = tracer.builder
    causes = (b.kinds[v] < Kind.DENSITY or type(b.definitions.get(v)) is Select for v in form.terms)
    return form.is_array and 2 * sum(causes) >= len(form.const)

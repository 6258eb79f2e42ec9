"""Draws, as nodes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions import families
from soga.distributions.families import Continuous, Discrete
from soga.distributions.parameters import (
    PROBABILITY,
    Domain,
    checked_probabilities,
)
from soga.distributions.truncation import truncated
from soga.distributions.windows import HUGE, finite, is_infinite
from soga.errors import MAX_SPREAD, ModelError, out_of_range, over_limit
from soga.graph.forms import INF, UNBOUNDED, Array, Bounds, Call, Form, Region
from soga.graph.nodes import Draw, Kind, kind_of
from soga.options import check_count
from soga.runtime import Compound, Handler, draw_shape, improper, invalid_shapes
from soga.tracer.builder import Builder
from soga.tracer.primitives import fields, gaussians, sticks
from soga.tracer.primitives.weights import argument, factor
from soga.tracer.python import control
from soga.tracer.values import arithmetic, broadcasting, conditions
from soga.tracer.values.arrays import Mapped, RandomArray, Recipe, Rows, each, objects, wrapped
from soga.tracer.values.symbolic import NUMERIC, Choice, Scalar, active, has_random, scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

__all__ = ["Drawn", "argument", "categorical", "draw", "draw_one", "factor", "parameter"]


class Drawn(Recipe):
    """An array of independent draws. The operands are location, scale and shapes."""

    def __init__(
        self,
        shape: tuple[int, ...],
        family: Continuous | Discrete,
        operands: tuple[Any, ...],
        components: int | None,
        window: tuple[Any, ...] = (),
    ) -> None:
        super().__init__(shape, operands)
        self.family, self.components = family, components
        self.window = window
        """For a truncated family, `low` and `high`. The last two shapes are those, standardised."""
        self.observed: Form | None = None
        """The values that an observation fixed, with NaN where data were missing."""
        self.in_order: Array | None = None
        """The items as they were sorted, if that came before they were read."""

    @property
    def is_free(self) -> bool:
        """Whether they were made on this path, and nothing has read or observed them."""
        is_unread = self.done is None and self.observed is None and self.instead is None
        return is_unread and self.path is active().builder.path

    def compute(self) -> Array:
        tracer = active()
        limit = tracer.options.max_nodes
        if np.prod(self.shape, dtype=float) > limit:
            error = over_limit(f"an array of shape {self.shape} is too large", "max_nodes", limit)
            raise error.at(self.site)

        def one(fixed: Any, location: Any, scale: Any, *shapes: Any) -> Any:
            if fixed is not None and np.isfinite(conditions.as_form(tracer.builder, fixed).const):
                return fixed
            location, scale, *rest = (
                conditions.as_number(tracer.builder, value) for value in (location, scale, *shapes)
            )
            make = _truncated_one if self.window else draw_one
            return make(tracer.builder, self.family, location, scale, rest, self.components)

        fixed = None if self.observed is None else Rows(self.shape, self.observed)
        operands = (*self.operands[:-2], *self.window) if self.window else self.operands
        return each(one, self.shape, fixed, *operands)


def parameter(tracer: Tracer, name: str, value: Any, domain: Domain) -> Any:
    """A checked parameter: a number, a scalar, or an array of either."""
    value = tracer.sequence(tracer.resolved(value))
    if not has_random(value):
        return domain.checked(name, value)
    if type(value) is Choice:
        check = partial(parameter, tracer, name, domain=domain)
        return control.cases(tracer, value, check)
    if isinstance(value, NUMERIC):
        value = conditions.as_number(tracer.builder, value)
        if type(value) is not Scalar:
            return domain.checked(name, value)
        arithmetic.require(tracer.builder, name, value, domain)
        return value
    recipe = value.recipe if type(value) is RandomArray else None
    if recipe is not None and not domain.integer and _is_within(name, recipe, domain):
        return value
    items = objects(value)
    return RandomArray(each(partial(parameter, tracer, name, domain=domain), items.shape, items))


def _is_within(name: str, recipe: Recipe, domain: Domain) -> bool:
    if type(recipe) is Rows:
        for numbers in (*recipe.form.terms.values(), recipe.form.const):
            if not np.isfinite(numbers).all():
                raise domain.error(name, f"holds {np.extract(~np.isfinite(numbers), numbers)[0]}")
    if domain.region[:2] == UNBOUNDED:
        return True
    low, high = recipe.bounds()
    return domain.region.low <= low and high <= domain.region.high


def draw(
    tracer: Tracer,
    family: Continuous | Discrete | Compound,
    parameters: tuple[Any, ...],
    size: Any,
    components: int | None,
) -> Any:
    """A draw with the given location, scale and shapes."""
    if isinstance(family, Compound):
        return _COMPOUNDS[family.name](tracer, size, *parameters[2:])
    if components is not None:
        components = check_count("components", components)
    if isinstance(family, Continuous) and family.improper:
        if tracer.ignores_observations:
            raise improper("has no `prior()`")
        if tracer.builder.literal:
            raise improper("has no moments to match at an integer order")
    shape = draw_shape(size, *parameters)
    _require_valid(tracer, family, parameters[2:])
    if not shape:
        location, scale, *shapes = parameters
        return draw_one(tracer.builder, family, location, scale, shapes, components)
    operands = tuple(broadcasting.operand(tracer, value) for value in parameters)
    return RandomArray(Drawn(shape, family, operands, components))


def draw_one(
    b: Builder,
    family: Continuous | Discrete,
    location: Any,
    scale: Any,
    shapes: list[Any],
    components: int | None,
) -> Any:
    """One draw. A fixed scale, like the location, stays outside the node."""
    fixed = type(scale) is not Scalar
    if fixed and scale == 0:
        return location
    if fixed and not 1 / MAX_SPREAD <= scale <= MAX_SPREAD:
        raise out_of_range(f"the scale of this draw is {scale:g}")
    if fixed and family is families.GAUSS:
        return Scalar({b.variable(Kind.NOISE): float(scale)}) + location
    if family is families.BERNOULLI and type(shapes[0]) is not Scalar and shapes[0] in (0, 1):
        return int(shapes[0])
    forms: list[Form] = []
    parameters = tuple(argument(b, value, forms) for value in (1.0 if fixed else scale, *shapes))
    bounds = family.support
    if isinstance(family, Discrete):
        kind = Kind.INTEGER
        if family.scipy is not None and shapes:
            bounds = _widest_span(b, family, shapes)
        elif not family.endless:
            low, high = family.span(0, *[arithmetic.bounds_of(b, shape)[1] for shape in shapes])
            bounds = float(low), float(high)
    elif fixed or kind_of(scale, b.kinds) is Kind.DENSITY or b.bounds(scale)[0] > 0:
        kind = Kind.DENSITY
    else:
        kind = Kind.MIXED
    if not fixed:
        bounds = arithmetic.range_of(np.multiply, bounds, b.bounds(scale))
    value = scalar(b.define(Draw, kind, bounds, tuple(forms), family, parameters, components))
    return (value * scale if fixed else value) + location


def _require_valid(tracer: Tracer, family: Continuous | Discrete, shapes: tuple[Any, ...]) -> None:
    if family.valid is None:
        return
    b, error = tracer.builder, invalid_shapes(family.name)
    if not has_random(shapes):
        verdicts: list[Any] = [np.all(family.valid(*shapes))]
    else:
        verdicts = objects(tracer.operate(family.valid, *shapes)).ravel().tolist()
    for verdict in verdicts:
        if type(verdict) is Scalar:
            b.require(verdict, Region(0.5, INF), lambda _: error)
        elif not verdict:
            raise error


def _widest_span(b: Builder, family: Discrete, shapes: list[Any]) -> Bounds:
    """The outcomes of a SciPy family, whose ends move one way with each shape."""
    if family.endless:
        return family.support
    corners = np.ix_(*[np.array(arithmetic.bounds_of(b, shape), float) for shape in shapes])
    with np.errstate(all="ignore"):
        ends = getattr(family.scipy, "_get_support", lambda *_: family.support)(*corners)
    low, high = np.min(ends[0]), np.max(ends[1])
    return (float(low) if low == low else -INF), (float(high) if high == high else INF)


def _standardised(end: Any, location: Any, scale: Any) -> Any:
    return np.where(np.abs(end) < HUGE, (end - location) / scale, np.copysign(INF, end))


vars(_standardised)["bounds"] = UNBOUNDED


def _truncated(
    tracer: Tracer, shape: tuple[int, ...], base: Continuous, components: Any, *parameters: Any
) -> Any:
    """A draw between `low` and `high`. Its node standardises them, so they get no nodes."""
    if components is not None:
        components = check_count("components", components)
    location, scale, low, high, *shapes = parameters
    _require_valid(tracer, base, tuple(shapes))
    family = truncated(base)
    if not shape:
        return _truncated_one(
            tracer.builder, family, location, scale, [*shapes, low, high], components
        )
    location, scale, low, high, *shapes = (broadcasting.operand(tracer, p) for p in parameters)
    ends = [
        Mapped(
            shape,
            _standardised,
            (finite(end), 0.0, 1.0) if np.all(is_infinite(end)) else (finite(end), location, scale),
        )
        for end in (low, high)
    ]
    operands = location, scale, *shapes, *ends
    return RandomArray(Drawn(shape, family, operands, components, (low, high)))


def _truncated_one(
    b: Builder, family: Any, location: Any, scale: Any, shapes: list[Any], components: int | None
) -> Any:
    """As `draw_one`, where the last two shapes are `low` and `high` in the draw's own units."""
    *shapes, low, high = shapes
    fixed = type(scale) is not Scalar
    if fixed and not 1 / MAX_SPREAD <= scale <= MAX_SPREAD:
        raise out_of_range(f"the scale of this draw is {scale:g}")
    forms: list[Form] = []
    divisor, *parameters = (argument(b, value, forms) for value in (scale, *shapes))
    known = list(family.support)
    for side, end in enumerate((low, high)):
        offset = end if is_infinite(end) else end - location
        if type(offset) is Scalar or not (fixed or offset in (0, -INF, INF)):
            parameters.append(Call(np.divide, (argument(b, offset, forms), divisor)))
        else:
            parameters.append(standard := float(offset / scale if fixed else offset))
            known[side] = (max, min)[side](known[side], standard)
    bounds = (
        (known[0], known[1])
        if fixed
        else arithmetic.range_of(np.multiply, (known[0], known[1]), b.bounds(scale))
    )
    labels = tuple(forms), family, (1.0 if fixed else divisor, *parameters), components
    value = scalar(b.define(Draw, Kind.DENSITY, bounds, *labels))
    value = (value * scale if fixed else value) + location
    least, most = arithmetic.bounds_of(b, low)[0], arithmetic.bounds_of(b, high)[1]
    if b.bounds(value)[0] < least or b.bounds(value)[1] > most:
        b.learn(value, Region(least, most, True, True), b.path)
    return value


def categorical(tracer: Tracer, name: str, probabilities: Any, size: Any) -> Any:
    """An index into `probabilities`. Rows that a discrete value chooses become one table."""
    probabilities = tracer.resolved(probabilities)
    if type(probabilities) is Choice and not has_random(probabilities.values):
        try:
            table = checked_probabilities(name, probabilities.values)
        except ModelError:
            table = np.empty(0)  # Some row is invalid. That is an error only if it can be chosen.
        if table.ndim == 2:
            row = scalar(probabilities.index)
            return draw(tracer, families.tabulated(table), (0.0, 1.0, row), size, None)
    if type(probabilities) is Choice and not _are_alike(probabilities.values):
        run = partial(categorical, tracer, name, size=size)
        return control.cases(tracer, probabilities, run)
    if type(probabilities) is Choice:  # One draw from the chosen row, and not one for each row.
        items = objects(control.cases(tracer, probabilities, partial(_checked_row, tracer, name)))
    elif has_random(probabilities):
        items = objects(_checked_row(tracer, name, probabilities))
    else:
        return Handler.categorical(tracer, name, probabilities, size)
    shapes = [wrapped(items[..., i].copy()) for i in range(items.shape[-1])]
    return draw(tracer, families.categorical_of(len(shapes)), (0.0, 1.0, *shapes), size, None)


def _are_alike(rows: Any) -> bool:
    """Whether rows of probabilities are random, and all of one length."""
    kinds = list, tuple, np.ndarray, RandomArray
    if not all(isinstance(row, kinds) and np.ndim(objects(row)) == 1 for row in rows):
        return False
    return has_random(rows) and len(set(map(len, rows))) == 1


def _checked_row(tracer: Tracer, name: str, probabilities: Any) -> Any:
    items = objects(parameter(tracer, name, probabilities, PROBABILITY))
    if items.ndim == 0:
        raise ModelError(f"{name} must be a sequence", "Give one probability per outcome.")
    sticks.require_sum_of_one(tracer, name, items)
    return wrapped(items.copy())


_COMPOUNDS: dict[str, Callable[..., Any]] = {
    "truncated": _truncated,
    "dirichlet": sticks.dirichlet,
    "multinomial": sticks.multinomial,
    "multivariate_gauss": gaussians.multivariate_gauss,
    "field": fields.by_precision,
    "lkj": sticks.lkj,
}

"""Draws, as nodes."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions import families
from soga.distributions.families import Continuous, Discrete
from soga.distributions.parameters import (
    PROBABILITY,
    SUM_TOLERANCE,
    Domain,
    checked_probabilities,
    sum_error,
)
from soga.errors import MAX_SPREAD, ModelError, out_of_range, over_limit
from soga.graph.forms import UNBOUNDED, Argument, Array, Expression, Form, Region
from soga.graph.nodes import Apply, Draw, Kind, Product, Weigh, kind_of
from soga.options import check_count
from soga.runtime import Handler, draw_shape, improper
from soga.tracer.builder import Builder
from soga.tracer.python import control
from soga.tracer.values import arithmetic, broadcasting, conditions
from soga.tracer.values.arrays import RandomArray, Recipe, Rows, each, objects, wrapped
from soga.tracer.values.symbolic import NUMERIC, Choice, Scalar, active, has_random, scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


class Drawn(Recipe):
    """An array of independent draws. The operands are location, scale and shapes."""

    def __init__(
        self,
        shape: tuple[int, ...],
        family: Continuous | Discrete,
        operands: tuple[Any, ...],
        components: int | None,
    ) -> None:
        super().__init__(shape, operands)
        self.family, self.components = family, components
        self.observed: Form | None = None
        """The values that an observation fixed, with NaN where data were missing."""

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
            return draw_one(tracer.builder, self.family, location, scale, rest, self.components)

        fixed = None if self.observed is None else Rows(self.shape, self.observed)
        return each(one, self.shape, fixed, *self.operands)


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
    family: Continuous | Discrete,
    parameters: tuple[Any, ...],
    size: Any,
    components: int | None,
) -> Any:
    """A draw with the given location, scale and shapes."""
    if components is not None:
        components = check_count("components", components)
    if isinstance(family, Continuous) and family.improper:
        if tracer.ignores_observations:
            raise improper("has no `prior()`")
        if tracer.builder.literal:
            raise improper("has no moments to match at an integer order")
    shape = draw_shape(size, *parameters)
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
        if not family.endless:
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


def argument(b: Builder, value: Any, forms: list[Form]) -> Expression:
    """A scalar or number as an expression, adding to `forms` if need be."""
    if type(value) is not Scalar:
        return float(value)
    forms.append(value)
    return Argument(len(forms) - 1, b.bounds(value))


def categorical(tracer: Tracer, name: str, probabilities: Any, size: Any) -> Any:
    """An index into `probabilities`. Rows that a discrete value chooses become one table."""
    b = tracer.builder
    probabilities = tracer.resolved(probabilities)
    if type(probabilities) is Choice and not has_random(probabilities.values):
        try:
            table = checked_probabilities(name, probabilities.values)
        except ModelError:
            table = np.empty(0)  # Some row is invalid. That is an error only if it can be chosen.
        if table.ndim == 2:
            row = scalar(probabilities.index)
            return draw(tracer, families.tabulated(table), (0.0, 1.0, row), size, None)
    if type(probabilities) is Choice:
        run = partial(categorical, tracer, name, size=size)
        return control.cases(tracer, probabilities, run)
    if not has_random(probabilities):
        return Handler.categorical(tracer, name, probabilities, size)
    items = objects(parameter(tracer, name, probabilities, PROBABILITY))
    if items.ndim == 0:
        raise ModelError(f"{name} must be a sequence", "Give one probability per outcome.")
    near_one = Region(1 - SUM_TOLERANCE, 1 + SUM_TOLERANCE, True, True)
    for row in items.reshape(-1, items.shape[-1]):
        whole = conditions.as_form(b, broadcasting.summed(tracer, row.tolist()))
        # A sum of continuous ratios is 1 only approximately once each is moment-matched.
        computed = any(type(b.definitions.get(v)) in (Apply, Product) for v in whole.terms)
        if b.graph.is_discrete(whole) or not computed:
            b.require(whole, near_one, partial(sum_error, name))
    shapes = [wrapped(items[..., i].copy()) for i in range(items.shape[-1])]
    return draw(tracer, families.categorical_of(len(shapes)), (0.0, 1.0, *shapes), size, None)


def factor(tracer: Tracer, log_weight: Any) -> None:
    """Weigh the current path by `exp(log_weight)`."""
    b = tracer.builder
    total = broadcasting.summed(tracer, objects(tracer.sequence(log_weight)).ravel().tolist())
    forms: list[Form] = []
    value = argument(b, conditions.as_number(b, total), forms)
    b.add(Weigh, tuple(forms), families.LOG_WEIGHT, (value, 1.0))

"""Observations, as nodes: one for each condition, or one for a whole array of draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from soga.distributions.families import GAUSS, LOG_WEIGHT
from soga.errors import ModelError, ZeroEvidenceError
from soga.graph.forms import ABOVE_ZERO, AT_ZERO, ZERO, Argument, Call, Expression, Form, Region
from soga.graph.nodes import Apply, Kind, Observe, Weigh
from soga.tracer.builder import ONE, Builder
from soga.tracer.primitives.draws import Drawn
from soga.tracer.values import arithmetic, broadcasting, conditions
from soga.tracer.values.arrays import (
    Mapped,
    RandomArray,
    Recipe,
    Rows,
    bounds_of,
    is_array,
    objects,
)
from soga.tracer.values.broadcasting import affine_form, flat, is_data
from soga.tracer.values.symbolic import MISSING, Condition, Scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_INVERSES: dict[Any, tuple[Any, Any]] = {
    np.exp: (np.log, lambda y: y),
    np.log: (np.exp, lambda y: np.exp(-y)),
    np.log10: (lambda y: 10**y, lambda y: 10**-y / np.log(10)),
    np.sqrt: (np.square, lambda y: 0.5 / y),
    np.tanh: (np.arctanh, lambda y: 1 - y * y),
    special.expit: (special.logit, lambda y: y * (1 - y)),
}
"""For some functions: the inverse, and the function's slope in terms of its value."""


def observe(tracer: Tracer, value: Any) -> None:
    """Condition the current path on a truth value, or on all of an array of them."""
    b = tracer.builder
    if type(value) is not Condition:
        if is_array(value):
            return _observe_all(tracer, value)
        if value is None or isinstance(value, str) or callable(value):
            raise ModelError(
                f"observe() needs a condition, but got {value!r}",
                "Write a comparison, as in `observe(gauss(mu, 1) == 2.5)`.",
            )
        if type(value) is Scalar and not b.graph.is_discrete(value):
            raise ModelError(
                "observe() needs a condition, but got a continuous number, which is always true",
                "Compare it with the data, as in `observe(gauss(mu, 1) == 2.5)`.",
            )
        value = value if value is MISSING else tracer.truth(value)
    if value is MISSING:
        tracer.skipped(1)
    elif type(value) is not Condition:
        if not value:
            b.add(Observe, (ZERO, ZERO), ABOVE_ZERO)
    elif conditions.is_plain(value):
        if value.region.is_point:
            _observe_equality(b, value.form, value.region)
        else:
            b.add(Observe, (value.form, ZERO), value.region)
        if len(value.form.terms) == 1 or not value.region.is_point:
            b.learn(value.form, value.region, b.path)
        if value.path is b.path and value.negated is None:
            value.indicator = ONE
    elif value.parts and value.indicator is None:
        for part in value.parts:
            observe(tracer, part)
    else:
        b.add(Observe, (conditions.indicator(b, value, dense=True), ZERO), ABOVE_ZERO)
        conditions.learn(b, value, b.path)
    return None


def _observe_equality(b: Builder, form: Form, region: Region) -> None:
    """`exp(x) == y` is observed as `x == log(y)`, with the change of density that this makes."""
    while len(form.terms) == 1:
        ((variable, coefficient),) = form.terms.items()
        node = b.definitions.get(variable)
        if type(node) is not Apply or b.kinds[variable] is not Kind.DENSITY:
            break
        assert isinstance(node.expression, Call)
        if node.expression.function not in _INVERSES:
            break
        inverse, slope = _INVERSES[node.expression.function]
        value = np.float64((region.low - form.const) / coefficient)
        with np.errstate(all="ignore"):
            argument, log_slope = inverse(value), np.log(slope(value) * abs(coefficient))
        if not np.isfinite([argument, log_slope]).all():
            return b.add(Observe, (ZERO, ZERO), ABOVE_ZERO)
        b.add(Weigh, (), LOG_WEIGHT, (-float(log_slope), 1.0))
        form, region = node.forms[0].scaled(1.0, -float(argument)), AT_ZERO
    return b.add(Observe, (form, ZERO), region)


def _observe_all(tracer: Tracer, array: Any) -> None:
    recipe = array.recipe if type(array) is RandomArray else None
    if type(recipe) is Mapped and recipe.function is np.equal and recipe.done is None:
        _check_shapes(tracer, *recipe.operands)
        if tracer.vectorise and _observe_draws(tracer, recipe):
            return
    if isinstance(array, list | tuple):
        tracer.for_each(array, lambda item: observe(tracer, item))
    else:
        for item in objects(array).ravel().tolist():
            observe(tracer, item)


def _check_shapes(tracer: Tracer, left: Any, right: Any) -> None:
    shapes = [getattr(side, "shape", ()) for side in (left, right)]
    if np.prod(np.broadcast_shapes(*shapes)) > max(np.prod(shape) for shape in shapes):
        raise ModelError(
            f"values of shape {shapes[0]} are observed to equal values of shape {shapes[1]}, "
            "which would compare every pair",
            "Give both the same shape, for example with `.ravel()`.",
        )
    for one, data in ((left, right), (right, left)):
        if type(one) is Scalar and is_data(data) and tracer.builder.path.guard is None:
            if len(np.unique(data[data == data])) > 1:
                raise ZeroEvidenceError(
                    f"one random value is observed to equal {data.size} data that differ",
                    "Draw one value for each datum with `size=len(data)`.",
                )


def _observe_draws(tracer: Tracer, equality: Mapped) -> bool:
    """Observe `rest + draws == data` in one node, if the comparison has that shape."""
    b, shape = tracer.builder, equality.shape
    side, data = equality.operands if is_data(equality.operands[1]) else equality.operands[::-1]
    if not is_data(data):
        return False
    draws, rest = side, 0.0
    if type(side) is Mapped and side.function is np.add and side.done is None:
        rest, draws = side.operands if type(side.operands[1]) is Drawn else side.operands[::-1]
    if type(draws) is not Drawn or draws.shape != shape or draws.path is not b.path:
        return False
    if draws.done is not None or draws.observed is not None or np.isinf(data).any():
        return False
    location, scale, *shapes = draws.operands
    known, centre = _form(tracer, rest, shape), _form(tracer, location, shape)
    if known is None or centre is None:
        return False
    fixed = Form({}, flat(data, shape))
    if known.terms or known.const.any():
        fixed = fixed.plus(known, -1.0)
    present = ~np.isnan(flat(data, shape))
    rows = slice(None) if present.all() else present
    # The Gaussian is symmetric, so its large form need not be negated.
    first, second = (centre, fixed) if draws.family is GAUSS else (fixed, centre)
    residual = first.plus(second, -1.0).rows(rows)
    if not np.isfinite(residual.const).all() or (is_data(scale) and not np.all(scale)):
        return False
    if draws.family is GAUSS:
        if is_data(scale):
            labels = (residual, ONE), AT_ZERO, flat(scale, shape)[rows]
        elif type(scale) is Scalar:
            labels = (residual, scale), AT_ZERO, np.ones(len(residual.const))
        else:
            return False
        if present.any():
            b.add(Observe, *labels)
    else:
        forms: list[Form] = []
        value = Rows(residual.const.shape, residual) if residual.terms else residual.const
        parameters = [_expression(tracer, value, residual.const.shape, slice(None), forms)]
        parameters += [_expression(tracer, p, shape, rows, forms) for p in (scale, *shapes)]
        if any(parameter is None for parameter in parameters):
            return False
        if present.any():
            counts = np.ones(len(residual.const))
            b.add(Weigh, tuple(forms), draws.family, tuple(parameters), counts)
    tracer.skipped(int((~present).sum()))
    draws.observed = fixed
    return True


def _form(tracer: Tracer, value: Any, shape: tuple[int, ...]) -> Form | None:
    form = affine_form(value, shape)
    return form or broadcasting.stacked(tracer, np.broadcast_to(objects(value), shape))


def _expression(
    tracer: Tracer, value: Any, shape: tuple[int, ...], rows: Any, forms: list[Form]
) -> Expression | None:
    """A parameter as a function of at most one form, which is added to `forms`."""
    count = len(forms)
    sources: list[Any] = []

    def build(value: Any) -> Expression | None:
        if is_data(value):
            if not np.isfinite(value).all():
                return None
            return flat(value, shape)[rows] if np.ndim(value) else float(value)
        if type(value) is Mapped and value.done is None and _is_total(value):
            arguments = [build(operand) for operand in value.operands]
            known = tuple(argument for argument in arguments if argument is not None)
            return Call(value.function, known) if len(known) == len(arguments) else None
        if not any(value is source for source in sources):
            form = value if type(value) is Scalar else affine_form(value, shape)
            if form is None or sources or not np.isfinite(sum(form.terms.values())).all():
                return None
            sources.append(value)
            forms.append(form.rows(rows) if isinstance(value, Recipe) else form)
        return Argument(count, bounds_of(value))

    return build(value)


def _is_total(recipe: Mapped) -> bool:
    """Whether a recipe is a smooth function that needs no check of its domain."""
    if recipe.function is np.divide:
        return bounds_of(recipe.operands[1])[0] > 0
    if recipe.function in (np.add, np.subtract, np.multiply, np.negative, np.square):
        return True
    if hasattr(recipe.function, "bounds"):
        return True
    tables = (arithmetic.RULES, arithmetic.DOMAINS, conditions.REGIONS)
    return len(recipe.operands) == 1 and not any(recipe.function in table for table in tables)

"""`factor`: a log weight of the user's own, as nodes."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from soga.distributions import draws
from soga.distributions.families import LOG_WEIGHT
from soga.distributions.parameters import to_numbers
from soga.errors import ModelError
from soga.graph.forms import ABOVE_ZERO, INF, ZERO, Argument, Call, Expression, Form
from soga.graph.nodes import Observe, Weigh
from soga.tracer.builder import Builder
from soga.tracer.python import control
from soga.tracer.values import affine, arithmetic, conditions
from soga.tracer.values.arrays import (
    Mapped,
    RandomArray,
    Rows,
    bounds_of,
    finite_rows,
    is_array,
    is_data,
    objects,
)
from soga.tracer.values.symbolic import NUMERIC, Choice, Scalar, has_random, scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_TOTAL = {
    *(*affine.LINEAR, np.square, np.absolute, np.maximum, np.minimum, np.logaddexp),
    *(np.exp, np.exp2, np.expm1, np.sin, np.cos, np.arctan, np.sinh, np.cosh, np.tanh, np.arcsinh),
    *(special.expit, special.log_expit, special.ndtr, special.log_ndtr, special.gammaln),
    *(special.erf, special.erfc, special.i0, special.i0e),
}
"""The common functions that give a number for any numbers."""


def argument(b: Builder, value: Any, forms: list[Form]) -> Expression:
    """A scalar or number as an expression, adding to `forms` if need be."""
    if type(value) is not Scalar:
        return float(value)
    forms.append(value)
    return Argument(len(forms) - 1, b.bounds(value))


def factor(tracer: Tracer, log_weight: Any) -> None:
    """Weigh the current path by `exp(log_weight)`. An array is summed."""
    b, log_weight = tracer.builder, tracer.resolved(log_weight)
    if type(log_weight) is Choice:
        control.cases(tracer, log_weight, lambda value: factor(tracer, value))
    elif not has_random(log_weight):
        _check(numbers := to_numbers(log_weight, "log_weight"))
        _weigh(b, float(numbers.sum()))
    elif isinstance(log_weight, NUMERIC):
        _weigh(b, conditions.as_number(b, log_weight))
    elif type(log_weight) is not RandomArray:
        tracer.for_each(log_weight, partial(_factor_row, tracer))
    elif not _weigh_rows(tracer, log_weight.recipe):
        for item in objects(log_weight).ravel().tolist():
            _factor_row(tracer, item)


def _factor_row(tracer: Tracer, item: Any) -> None:
    if not is_array(item):
        tracer.next_row()
    factor(tracer, item)


def _check(numbers: Any) -> None:
    wrong = np.extract(~(np.asarray(numbers) < INF), numbers)
    if len(wrong):
        raise ModelError(
            f"log_weight must be a finite number or -inf, but is {wrong[0]}",
            "Only `observe` skips missing data. Drop those entries, or correct the formula.",
        )


def _weigh(b: Builder, value: Any) -> None:
    const = value.const if type(value) is Scalar else value
    _check(const)
    if const == -INF:
        b.add(Observe, (ZERO, ZERO), ABOVE_ZERO)
    else:
        forms: list[Form] = []
        expression = argument(b, value, forms)
        b.add(Weigh, tuple(forms), LOG_WEIGHT, (expression, 1.0))


def _weigh_rows(tracer: Tracer, recipe: Any) -> bool:
    """Weigh by all items of a recipe in one node, if they need not be made."""
    if not tracer.vectorise or recipe is None or recipe.done is not None:
        return False
    if isinstance(recipe, Rows) and finite_rows(recipe.form).all() and tracer.rows is None:
        rows = affine.numbered((1, len(recipe.form.const)))
        _weigh(tracer.builder, scalar(affine.added(recipe.form, rows).rows(0)))
        return True
    if type(recipe) is not Mapped or not affine.is_large(tracer, recipe.shape):
        return False
    if _observe_instead(tracer, recipe):
        return True
    forms: list[Form] = []
    expression = _expression(tracer, recipe, recipe.shape, forms)
    if not isinstance(expression, Call):
        return False
    counts = np.ones(math.prod(recipe.shape))
    tracer.builder.add(Weigh, tuple(forms), LOG_WEIGHT, (expression, 1.0), counts)
    return True


def _observe_instead(tracer: Tracer, recipe: Mapped) -> bool:
    """Observe the data in `stats.family.logpdf(data, ...)`, which checks the parameters too.

    Under a random condition the two differ: there a density loses to a point mass.
    """
    method, (data, *parameters) = getattr(recipe.function, "method", None), recipe.operands
    if method is None or method.__name__ not in ("logpdf", "logpmf"):
        return False
    if len(recipe.function.keywords) > len(parameters):
        return False  # The data were given by name, so they may not be first.
    if tracer.builder.path.guard is not None or not is_data(data) or not np.isfinite(data).all():
        return False
    values = [p if is_data(p) or isinstance(p, NUMERIC) else RandomArray(p) for p in parameters]
    count = len(values) - len(names := recipe.function.keywords)
    keywords = dict(zip(names, values[count:], strict=True))
    drawn = draws.draw(method.__self__, *values[:count], size=recipe.shape, **keywords)
    tracer.observe(drawn == data)
    return True


def _expression(
    tracer: Tracer, value: Any, shape: tuple[int, ...], forms: list[Form]
) -> Expression | None:
    """An operand over `forms`. What may be undefined gets nodes, so that inference reports it."""
    if is_data(value):
        if not np.isfinite(value).all():
            return None
        return affine.flat(value, shape) if np.ndim(value) else float(value)
    if type(value) is Scalar:
        return argument(tracer.builder, value, forms) if math.isfinite(value.const) else None
    if type(value) is Mapped and value.done is None and not affine.is_affine(value):
        if _is_total(value):
            operands = [_expression(tracer, operand, shape, forms) for operand in value.operands]
            known = tuple(operand for operand in operands if operand is not None)
            return Call(value.function, known) if len(known) == len(operands) else None
    form = affine.form_of(tracer, value, shape)
    if form is None or not finite_rows(form).all():
        return None
    forms.append(form)
    return Argument(len(forms) - 1, bounds_of(value))


def _is_total(recipe: Mapped) -> bool:
    """Whether a function is defined at almost every value of its operands."""
    function, (first, *rest) = recipe.function, recipe.operands
    if hasattr(function, "method"):
        checked = function.__name__ in ("logpdf", "logpmf") and len(function.keywords) <= len(rest)
        return checked or all(map(is_data, rest))
    if function is np.power:
        return bounds_of(first)[0] >= 0 or (is_data(rest[0]) and not np.any(rest[0] % 1))
    if function is np.divide:
        return not is_data(rest[0]) or bool(np.all(rest[0]))
    if function in arithmetic.DOMAINS:
        region, (low, high) = arithmetic.DOMAINS[function].region, bounds_of(first)
        return region.low <= low and high <= region.high
    return function in _TOTAL

"""Observations, as nodes: one for each condition, or one for a whole array of draws."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from soga.distributions.families import LOG_WEIGHT
from soga.distributions.parameters import is_absent
from soga.errors import OBSERVED_COUNT, ModelError, ZeroEvidenceError
from soga.graph.forms import ABOVE_ZERO, AT_ZERO, ZERO, Call, Form, Region
from soga.graph.nodes import Apply, Draw, Kind, Observe, Select, Test, Weigh
from soga.tracer.builder import ONE, Builder
from soga.tracer.primitives.joints import observe_jointly
from soga.tracer.primitives.likelihoods import observe_draws
from soga.tracer.values import conditions
from soga.tracer.values.arrays import Mapped, RandomArray, is_array, is_data, objects
from soga.tracer.values.symbolic import MISSING, Choice, Condition, Scalar, has_random, scalar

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
        if type(value) is Scalar and _is_count(b, value):
            tracer.warn(("count", b.site), OBSERVED_COUNT)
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
    elif value.arms and value.indicator is None:
        _observe_arms(tracer, value)
    else:
        b.add(Observe, (conditions.indicator(b, value, dense=True), ZERO), ABOVE_ZERO)
        conditions.learn(b, value, b.path)
    return None


def _is_count(b: Builder, value: Scalar) -> bool:
    """Not `n % 2`, whose bounds are loose, nor the value of an `or`."""
    kinds = [type(b.definitions.get(variable)) for variable in value.terms]
    return b.bounds(value)[1] > 1 and kinds not in ([Apply], [Test], [Select])


def note_equality(tracer: Tracer, name: str, value: Any, datum: Any) -> None:
    """A named value is observed. If a loop has observed it before, its draw belongs in the loop."""
    b = tracer.builder
    if type(value) not in (Scalar, Choice, Condition) or has_random(datum) or is_array(datum):
        return
    earlier = tracer.observed_values.get(b.site)
    tracer.observed_values[b.site] = value, datum, b.path
    if earlier is None or earlier[0] is not value or earlier[2] is not b.path or is_absent(datum):
        return
    cause = f"`{name}` is one random value, and is observed again here"
    remedy = "For a new outcome on each turn, move its draw into the loop."
    if b.path.guard is None and not is_absent(earlier[1]) and earlier[1] != datum:
        if not tracer.ignores_observations:
            raise ZeroEvidenceError(f"{cause}, with another outcome", remedy)
    tracer.warn(("again", b.site), f"{cause}, which tells nothing new\n{remedy}")


def may_be_inequality(value: Any) -> bool:
    if type(value) is RandomArray:
        return getattr(value.recipe, "function", None) is not np.equal
    return type(value) is Condition and not value.region.is_point


def _observe_arms(tracer: Tracer, choice: Condition) -> None:
    """`observe(p if c else q)` as `observe(p) if c else observe(q)`."""
    b, index = tracer.builder, scalar(choice.form)
    for place, arm in enumerate(choice.arms):
        chosen = conditions.within(b, index - place, AT_ZERO)
        if chosen is not False:
            with b.at(b.path if chosen is True else conditions.fork(b, chosen)[0], b.site):
                observe(tracer, arm)
    if choice.path is b.path:
        choice.indicator = ONE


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
    if type(recipe) is Mapped and recipe.done is None:
        if recipe.function is np.equal:
            _check_shapes(tracer, *recipe.operands)
            if observe_jointly(tracer, recipe):
                return
        if tracer.vectorise and observe_draws(tracer, recipe):
            return
    if isinstance(array, list | tuple):
        tracer.for_each(array, partial(_observe_row, tracer))
    else:
        items = objects(array).ravel().tolist()
        if _shares_one_draw(tracer, items):
            _warn_of_one_draw(tracer, 1, len(items))
        for item in items:
            _observe_row(tracer, item)


def _observe_row(tracer: Tracer, item: Any) -> None:
    if not is_array(item):
        tracer.next_row()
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
        if is_data(one) or not is_data(data):
            continue
        count, present = math.prod(getattr(one, "shape", ())), np.extract(data == data, data)
        if type(one) is Scalar and tracer.builder.path.guard is None:
            if len(np.unique(present)) > 1:
                raise ZeroEvidenceError(
                    f"one random value is observed to equal {data.size} data that differ",
                    "Draw one value for each datum with `size=len(data)`.",
                )
        if present.size > count:
            _warn_of_one_draw(tracer, count, present.size)


def _warn_of_one_draw(tracer: Tracer, count: int, data: int) -> None:
    values = "one random value is" if count == 1 else f"{count} random values are"
    tracer.warn(
        ("size", tracer.builder.site),
        f"{values} observed against {data} data, which therefore do not count as separate "
        "observations\nDraw one value for each datum with `size=len(data)`.",
    )


def _shares_one_draw(tracer: Tracer, items: list[Any]) -> bool:
    """Whether many inequalities bound one value that this very line drew, as in
    `exponential(rate) > times`."""
    items = [item for item in items if type(item) is Condition]
    if len(items) < 2:
        return False
    b, terms = tracer.builder, items[0].form.terms
    if not terms or any(item.form.terms != terms or item.region.is_point for item in items):
        return False
    node = b.definitions.get(max(terms))
    return type(node) is Draw and node.site == b.site

"""Arithmetic and mathematical functions of random numbers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np

from soga.density.primitives import PRIMITIVES
from soga.distributions.parameters import NON_NEGATIVE, Domain
from soga.errors import ModelError
from soga.graph.forms import (
    AT_ZERO,
    INF,
    UNBOUNDED,
    Argument,
    Bounds,
    Call,
    Expression,
    Form,
    Region,
    clip,
)
from soga.graph.nodes import Apply, Assign, Floor, Kind, Product, Select, kind_of
from soga.tracer.builder import Builder, Path, not_finite
from soga.tracer.values import conditions
from soga.tracer.values.symbolic import Condition, Scalar, scalar

_NOT_ZERO = Domain(AT_ZERO.complement(), "different from 0")

DOMAINS = {function: own.domain for function, own in PRIMITIVES.items() if own.domain is not None}
"""The functions that are not defined everywhere."""

_MONOTONE = {function for function, primitive in PRIMITIVES.items() if primitive.is_monotone}
_INTEGER_VALUED = {np.floor, np.ceil, np.rint, np.trunc, np.sign, np.floor_divide}


def range_of(function: Any, *bounds: Bounds) -> Bounds:
    """An interval that holds the value of a function whose arguments lie within `bounds`."""
    if hasattr(function, "bounds"):
        return cast(Bounds, function.bounds)
    if function in (np.sin, np.cos):
        return -1.0, 1.0
    if function is np.remainder:
        return min(bounds[1][0], 0.0), max(bounds[1][1], 0.0)
    if function is np.multiply:
        products = [a * b if a and b else 0.0 for a in bounds[0] for b in bounds[1]]
        return min(products), max(products)
    if not isinstance(function, np.ufunc):
        return UNBOUNDED
    return _range_at_corners(function, *[(low + 0.0, high + 0.0) for low, high in bounds])


@lru_cache(maxsize=1024)
def _range_at_corners(function: Any, *bounds: Bounds) -> Bounds:
    points = [list(ends) for ends in bounds]
    if function in (np.divide, np.floor_divide):
        low, high = bounds[1]
        if low < 0 < high:
            return UNBOUNDED
        points[1] = [low or 0.0, high or -0.0]
    elif function is np.power:
        (low, high), (least, most) = bounds
        if low < 0 and (least != most or least < 0):
            return UNBOUNDED
        points[0].append(min(max(low, 0.0), high))
    elif function not in _MONOTONE:
        return UNBOUNDED
    with np.errstate(all="ignore"):
        corners = function(*np.array(list(itertools.product(*points)), float).T).tolist()
    values = [value for value in corners if value == value]
    if not values or (len(values) < len(corners) and function is not np.divide):
        return UNBOUNDED
    return float(min(values)), float(max(values))


def bounds_of(b: Builder, value: Any) -> Bounds:
    return b.bounds(value) if type(value) is Scalar else (value, value)


def require(b: Builder, name: str, value: Scalar, domain: Domain) -> None:
    """Check that a random number lies in a domain: now if possible, and else in inference."""
    if not math.isfinite(value.const):
        raise domain.error(name, f"is {value.const}")
    if domain.integer and kind_of(value, b.kinds) is not Kind.INTEGER:
        raise ModelError(
            f"{name} must be {domain.text}, but it is random and may have a fraction",
            "Round it with `round` or `int`.",
        )
    if domain.region[:2] != UNBOUNDED:
        b.require(value, domain.region, partial(domain.error, name))


def apply(
    b: Builder,
    function: Callable[..., Any],
    *values: Any,
    whole: bool = False,
    within: Bounds = UNBOUNDED,
) -> Any:
    """A function of scalars and numbers, as a node. Its results are promised to lie `within`
    some bounds and, with `whole`, to be whole numbers."""
    forms: list[Form] = []
    arguments: list[Expression] = []
    for value in values:
        if type(value) is Scalar:
            arguments.append(Argument(len(forms), b.bounds(value)))
            forms.append(value)
        else:
            arguments.append(float(value))
        const = value.const if type(value) is Scalar else value
        if not math.isfinite(const):
            raise not_finite(const)
    kinds = [kind_of(form, b.kinds) for form in forms]
    kind = max(Kind.DISCRETE, *kinds)
    if kind is Kind.DISCRETE and (whole or function in _INTEGER_VALUED):
        kind = Kind.INTEGER
    elif kind is Kind.DENSITY and (min(kinds) < kind or getattr(function, "rests", False)):
        kind = Kind.MIXED
    low, high = range_of(function, *[bounds_of(b, value) for value in values])
    bounds = max(low, within[0]), min(high, within[1])
    call = Call(function, tuple(arguments))
    if within != UNBOUNDED:
        call = Call(clip, (call, *within))
    if not isinstance(function, np.ufunc):
        return scalar(b.define(Apply, kind, bounds, tuple(forms), call))
    return scalar(
        b.define_once((call, *[f.key() for f in forms]), Apply, kind, bounds, tuple(forms), call)
    )


def are_whole(b: Builder, *values: Any) -> bool:
    return all(kind_of(conditions.as_form(b, value), b.kinds) is Kind.INTEGER for value in values)


def multiply(b: Builder, left: Any, right: Any) -> Any:
    if type(left) is not Scalar:
        left, right = right, left
    if type(right) is not Scalar:
        if not math.isfinite(right):
            raise not_finite(right)
        return left * right if right else 0.0
    for factor in (left, right):
        if not math.isfinite(factor.const):
            raise not_finite(factor.const)
    least, most = sorted((kind_of(left, b.kinds), kind_of(right, b.kinds)))
    kind = most if least is Kind.DENSITY else min(most, Kind.MIXED)
    if left.const == right.const and left.terms == right.terms:
        low, high = b.bounds(left)
        nearest = max(low, -high, 0.0)
        bounds = nearest * nearest, max(low * low, high * high)
    else:
        bounds = range_of(np.multiply, b.bounds(left), b.bounds(right))
    return scalar(b.define(Product, kind, bounds, (left, right)))


def _check_divisor(b: Builder, divisor: Any) -> None:
    if type(divisor) is not Scalar:
        _NOT_ZERO.checked("the divisor", divisor)
    elif kind_of(divisor, b.kinds) is not Kind.DENSITY:
        require(b, "the divisor", divisor, _NOT_ZERO)


def divide(b: Builder, left: Any, right: Any) -> Any:
    _check_divisor(b, right)
    if type(right) is not Scalar:
        if right != right:
            raise not_finite(right)
        terms = {v: c / right for v, c in left.terms.items()}
        return Scalar(terms, left.const / right) if abs(right) < INF else 0.0
    if type(left) is not Scalar or (b.graph.is_discrete(left) and b.graph.is_discrete(right)):
        return apply(b, np.divide, left, right) if type(left) is Scalar or left else 0.0
    if b.graph.is_discrete(right):
        return multiply(b, left, apply(b, np.divide, 1.0, right))
    return apply(
        b, np.divide, left, right, within=(0.0, 1.0) if _is_part(b, left, right) else UNBOUNDED
    )


def _is_part(b: Builder, part: Form, whole: Form) -> bool:
    """Whether `0 <= part <= whole`, as in `a / (a + b)`."""
    sources = {v: b.definitions.get(v) for v in (*part.terms, *whole.terms)}
    sums = {v: node.forms[0] for v, node in sources.items() if type(node) is Assign}
    rests = whole.plus(part, -1.0), whole.substituted(sums).plus(part.substituted(sums), -1.0)
    return b.bounds(part)[0] >= 0 and any(b.bounds(rest)[0] >= 0 for rest in rests)


def power(b: Builder, base: Any, exponent: Any) -> Any:
    if type(exponent) is not Scalar and exponent in (0, 1, 2):
        return 1 if exponent == 0 else base if exponent == 1 else multiply(b, base, base)
    if not are_whole(b, exponent):
        name = "the base of a fractional power"
        if type(base) is Scalar:
            require(b, name, base, NON_NEGATIVE)
        else:
            NON_NEGATIVE.checked(name, base)
    whole = are_whole(b, base, exponent) and bounds_of(b, exponent)[0] >= 0
    return apply(b, np.power, base, exponent, whole=whole)


def floor(b: Builder, value: Scalar) -> Any:
    if are_whole(b, value):
        return value
    return scalar(b.define(Floor, Kind.INTEGER, range_of(np.floor, b.bounds(value)), (value,)))


def floor_divide(b: Builder, left: Any, right: Any) -> Any:
    _check_divisor(b, right)
    if all(b.graph.is_discrete(conditions.as_form(b, value)) for value in (left, right)):
        return apply(b, np.floor_divide, left, right)
    return floor(b, divide(b, left, right))


def remainder(b: Builder, left: Any, right: Any) -> Any:
    _check_divisor(b, right)
    if all(b.graph.is_discrete(conditions.as_form(b, value)) for value in (left, right)):
        return apply(b, np.remainder, left, right, whole=are_whole(b, left, right))
    rest = left - right * floor_divide(b, left, right)
    return _bounded(b, rest, range_of(np.remainder, UNBOUNDED, bounds_of(b, right)))


def _bounded(b: Builder, value: Any, bounds: Bounds) -> Any:
    if type(value) is Scalar:
        b.learn(value, Region(*bounds, True, True), b.path)
    return value


def select(b: Builder, index: Form, values: list[Any], paths: list[Path] | None = None) -> Any:
    """`values[index]` for numeric values. `paths` are those on which each is chosen."""
    arms = [conditions.as_form(b, value) for value in values]
    for arm in arms:
        if not math.isfinite(arm.const):
            raise not_finite(arm.const)
    kinds = [kind_of(arm, b.kinds) for arm in arms]
    kind = max(kinds) if min(kinds) is Kind.DENSITY else min(max(kinds), Kind.MIXED)
    if all(arm.terms == arms[0].terms for arm in arms):
        step = arms[1].const - arms[0].const
        if all(arm.const == arms[0].const for arm in arms):
            return values[0]
        if len(arms) == 2 and kind is Kind.INTEGER:
            form = arms[0].plus(index, step)
            return scalar(b.assign(form) if len(form.terms) > 1 else form)
    ends = [b.bounds(arm, paths[i] if paths else None) for i, arm in enumerate(arms)]
    bounds = min(low for low, _ in ends), max(high for _, high in ends)
    return scalar(b.define(Select, kind, bounds, (index, *arms)))


def choose(b: Builder, condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two numeric values that are already computed."""
    if type(condition) is not Condition:
        return if_true if condition else if_false
    yes, no = Path(None, b.path), Path(None, b.path)
    conditions.learn(b, condition, yes)
    conditions.learn(b, conditions.negation(condition), no)
    return select(b, conditions.indicator(b, condition), [if_false, if_true], [no, yes])


def maximum(b: Builder, left: Any, right: Any) -> Any:
    ends = zip(bounds_of(b, left), bounds_of(b, right), strict=True)
    low, high = (max(pair) for pair in ends)
    return _bounded(b, choose(b, right > left, right, left), (low, high))


def minimum(b: Builder, left: Any, right: Any) -> Any:
    return -maximum(b, -left, -right)


def _rint(b: Builder, value: Scalar) -> Any:
    if b.graph.is_discrete(value):
        return apply(b, np.rint, value)
    nearest = floor(b, value + 0.5)
    if kind_of(value, b.kinds) is Kind.DENSITY:
        return nearest
    # A point mass may lie on a half, which goes to the even side.
    return nearest - ((value + 0.5 - nearest <= 0) & (remainder(b, nearest, 2) == 1))


def _trunc(b: Builder, value: Scalar) -> Any:
    down = floor(b, value)
    if b.bounds(value)[0] >= 0 or down is value:
        return down
    if b.graph.is_discrete(value):
        return apply(b, np.trunc, value)
    return down + ((down < 0) & (value != down))


def _absolute(b: Builder, value: Scalar) -> Any:
    return choose(b, value < 0, -value, value)


RULES: dict[Any, Callable[..., Any]] = {
    np.add: lambda b, left, right: left + right,
    np.subtract: lambda b, left, right: left - right if type(left) is Scalar else right * -1 + left,
    np.negative: lambda b, value: value * -1,
    np.positive: lambda b, value: value,
    np.conjugate: lambda b, value: value,
    np.invert: lambda b, value: value * -1 - 1,
    np.multiply: multiply,
    np.square: lambda b, value: multiply(b, value, value),
    np.divide: divide,
    np.reciprocal: lambda b, value: divide(b, 1.0, value),
    np.power: power,
    np.float_power: power,
    np.floor: floor,
    np.ceil: lambda b, value: -floor(b, -value),
    np.rint: _rint,
    np.trunc: _trunc,
    np.floor_divide: floor_divide,
    np.remainder: remainder,
    np.absolute: _absolute,
    np.fabs: _absolute,
    np.sign: lambda b, value: choose(b, value > 0, 1, 0) - choose(b, value < 0, 1, 0),
    np.maximum: maximum,
    np.fmax: maximum,
    np.minimum: minimum,
    np.fmin: minimum,
    np.hypot: lambda b, left, right: calculate(b, np.sqrt, left * left + right * right),
    np.isnan: lambda b, value: False,
    np.isinf: lambda b, value: False,
    np.isfinite: lambda b, value: True,
}
"""The functions with a rule of their own. Any other becomes an `Apply` node."""


def calculate(b: Builder, function: Any, *values: Any) -> Any:
    """A NumPy or SciPy function of scalars and numbers."""
    values = tuple([v.const if type(v) is Scalar and math.isinf(v.const) else v for v in values])
    if not any(type(value) is Scalar for value in values):
        return conditions.as_number(b, function(*map(float, values)))
    if function in RULES:
        return RULES[function](b, *values)
    if function in DOMAINS:
        require(b, f"the argument of {function.__name__}", values[0], DOMAINS[function])
    return apply(b, function, *values)

"""Comparisons and logic on random values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from soga.graph.forms import ABOVE_ZERO, AT_ZERO, INF, ZERO, Form, Region
from soga.graph.nodes import Kind, Select, Test, kind_of
from soga.tracer.builder import ONE, Builder, Path
from soga.tracer.values.symbolic import MISSING, TRUTHS, Condition, Scalar, scalar

REGIONS = {
    np.equal: AT_ZERO,
    np.not_equal: AT_ZERO.complement(),
    np.greater: ABOVE_ZERO,
    np.less_equal: ABOVE_ZERO.complement(),
    np.less: Region(-INF, 0.0),
    np.greater_equal: Region(0.0, INF, True),
}
"""Where `left - right` lies when a comparison holds."""
_ANYWHERE = Region(-INF, INF)


def within(b: Builder, value: Any, region: Region) -> Any:
    """Whether a scalar or a number lies in a region: a `Condition`, or a bool if that is known."""
    const = value.const if type(value) is Scalar else value
    if const != const:
        return MISSING
    if type(value) is not Scalar or abs(const) == INF:
        return bool(region.holds(min(max(const, -1e308), 1e308)))
    if b.knows_bounds and (b.graph.is_discrete(value) or not b.literal):
        known = b.decided(value, region)
        if known is not None:
            return known
    return Condition(b.path, b.site, value, region)


def compared(b: Builder, value: Scalar, number: float, region: Region, sign: float = 1.0) -> Any:
    """Whether `sign * (value - number)` lies in a region."""
    difference = Scalar(value.terms, value.const - number)
    found = within(b, difference if sign > 0 else difference * -1, region)
    if type(found) is Condition:
        found.datum = number, sign
    return found


def from_indicator(b: Builder, indicator: Form) -> Any:
    """The truth value of a form that is worth 0 or 1."""
    if not indicator.terms:
        return bool(indicator.const)
    condition = Condition(b.path, b.site, indicator, ABOVE_ZERO)
    condition.indicator = indicator
    return condition


def negation(condition: Any) -> Any:
    if type(condition) is not Condition:
        return condition if condition is MISSING else not condition
    if condition.negated is not None:
        return condition.negated
    opposite = Condition(
        condition.path, condition.site, condition.form, condition.region.complement()
    )
    opposite.negated = condition
    return opposite


def conjunction(b: Builder, conditions: Iterable[Any], chained: bool = False) -> Any:
    """All of some truth values. Bounds on one form become one interval, as in `a < x < b`."""
    parts: list[Condition] = []
    for condition in conditions:
        if type(condition) is not Condition:
            if not condition:
                return False
        elif parts and (chained or not b.literal) and (both := _interval(b, parts[-1], condition)):
            parts[-1] = both[0]
        else:
            parts.append(condition)
    if len(parts) < 2:
        return parts[0] if parts else True
    result = Condition(b.path, b.site, ZERO, ABOVE_ZERO)
    result.parts = tuple(parts)
    return result


def disjunction(b: Builder, conditions: Iterable[Any]) -> Any:
    return negation(conjunction(b, map(negation, conditions)))


def deferred(b: Builder, index: Form, values: Sequence[Any]) -> Condition | None:
    """`values[index]`, untested, if they are truth values and one equates continuous values.
    A test would find that false, where an observation weighs by its density."""
    if not any(needs_density(b, value) for value in values):
        return None
    # Where a count `c` is false, `c and p` is 0.
    if not all(isinstance(v, TRUTHS) or (type(v) is int and v == 0) for v in values):
        return None
    result = Condition(b.path, b.site, index, _ANYWHERE)
    result.arms = tuple(values)
    return result


def _interval(b: Builder, first: Condition, second: Condition) -> list[Condition]:
    """Two conditions as one, if they bound the same form from opposite sides."""
    if not (is_plain(first) and is_plain(second)):
        return []
    (key, factor), (other_key, other_factor) = first.form.direction(), second.form.direction()
    if key != other_key:
        return []
    ratio = factor / other_factor
    lower, upper = sorted(
        (second.region.mapped(ratio, first.form.const - ratio * second.form.const), first.region),
        reverse=True,
    )
    if lower.high < INF or upper.low > -INF or lower.outside or lower.low >= upper.high:
        return []
    region = Region(lower.low, upper.high, lower.has_low, upper.has_high)
    return [Condition(b.path, b.site, first.form, region)]


def is_plain(condition: Condition) -> bool:
    """Whether a condition is `form in region`, and has not been tested."""
    origin = condition if condition.negated is None else condition.negated
    return origin.indicator is None and not origin.parts and not origin.arms


def needs_density(b: Builder, condition: Any) -> bool:
    """Whether observing a condition may differ from testing it: it equates continuous values."""
    if type(condition) is not Condition:
        return False
    origin = condition if condition.negated is None else condition.negated
    if origin.arms:
        return origin.indicator is None
    if origin.parts:
        return any(needs_density(b, part) for part in origin.parts)
    return origin.region.low == origin.region.high and not b.graph.is_discrete(origin.form)


def indicator(b: Builder, condition: Any, dense: bool = False) -> Form:
    """A form that is 1 where a truth value holds, and otherwise 0."""
    if type(condition) is not Condition:
        return ONE if condition else ZERO
    if condition.negated is not None:
        return indicator(b, condition.negated, dense).scaled(-1.0, 1.0)
    if condition.indicator is None:
        with b.at(condition.path, condition.site):
            condition.indicator = _tested(b, condition, dense)
    return condition.indicator


def _tested(b: Builder, condition: Condition, dense: bool) -> Form:
    if condition.arms:
        arms = [indicator(b, arm, dense) for arm in condition.arms]
        return b.define(Select, Kind.INTEGER, (0.0, 1.0), (condition.form, *arms))
    if condition.parts:
        result = indicator(b, condition.parts[0], dense)
        for part in condition.parts[1:]:
            forms = (result, ZERO, indicator(b, part, dense))
            result = b.define(Select, Kind.INTEGER, (0.0, 1.0), forms)
        return result
    form, region = condition.form, condition.region
    low, high = b.bounds(form)
    if high - low == 1 and kind_of(form, b.kinds) is Kind.INTEGER:
        at_low, at_high = float(region.holds(low)), float(region.holds(high))
        slope = at_high - at_low
        return form.scaled(slope, at_low - slope * low) if slope else Form({}, at_low)
    return b.define(Test, Kind.INTEGER, (0.0, 1.0), (form,), region, dense)


def as_number(b: Builder, value: Any) -> Any:
    """A numeric value as a `Scalar` or a Python number."""
    if type(value) is Condition:
        return scalar(indicator(b, value))
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if type(value) is bool else value


def as_form(b: Builder, value: Any) -> Form:
    value = as_number(b, value)
    return value if type(value) is Scalar else Form({}, float(value))


def fork(b: Builder, condition: Condition, dense: bool = False) -> tuple[Path, Path]:
    """The parts of the current path on which a condition holds, and fails."""
    yes, no = b.fork(indicator(b, condition, dense))
    learn(b, condition, yes)
    learn(b, negation(condition), no)
    return yes, no


def learn(b: Builder, condition: Condition, path: Path) -> None:
    """Record the bounds that a condition implies."""
    for part in condition.parts:
        learn(b, part, path)
    if not (condition if condition.negated is None else condition.negated).arms:
        b.learn(condition.form, condition.region, path)

"""Python's operators on random values: arithmetic, truth, `in` and attributes."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.parameters import Gap, is_missing, refuse_time, to_numbers
from soga.graph.forms import AT_ZERO
from soga.tracer.builder import not_finite
from soga.tracer.python import control
from soga.tracer.python.heap import is_record
from soga.tracer.values import (
    arithmetic,
    broadcasting,
    choices,
    conditions,
    contractions,
    dtypes,
    gaps,
)
from soga.tracer.values.arrays import RandomArray, Scaled, is_array, is_data, objects, ragged
from soga.tracer.values.methods import like, like_product
from soga.tracer.values.symbolic import (
    ABSENT,
    MISSING,
    NUMBERS,
    NUMERIC,
    PLAIN_DATA,
    TRUTHS,
    Choice,
    Condition,
    Maybe,
    Random,
    Scalar,
    has_random,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

OPERATORS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.floor_divide: operator.floordiv,
    np.remainder: operator.mod,
    np.power: operator.pow,
    np.matmul: operator.matmul,
    np.bitwise_and: operator.and_,
    np.bitwise_or: operator.or_,
    np.bitwise_xor: operator.xor,
    np.left_shift: operator.lshift,
    np.right_shift: operator.rshift,
    np.equal: operator.eq,
    np.not_equal: operator.ne,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.absolute: operator.abs,
}
"""Python's own operator for a ufunc, which also serves strings and tuples."""

_BITWISE = {np.bitwise_and: np.logical_and, np.bitwise_or: np.logical_or, np.invert: np.logical_not}
_ON_INTEGERS = {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.left_shift, np.right_shift}
_MOMENTS = ("mean", "std", "var")
"""Of an earlier result these are its own methods, and not those of an array."""

_KEEP_NAN = {
    *conditions.REGIONS,
    *(np.add, np.subtract, np.negative, np.positive, np.isnan, np.isinf, np.isfinite),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not, np.fmax, np.fmin),
}
"""Any other function of a random value and a missing one is undefined."""


@lru_cache(maxsize=512)
def _is_elementary(function: Any) -> bool:
    """Whether a function takes single numbers to one number, as all but a few ufuncs do."""
    if not isinstance(function, np.ufunc) or function in (np.invert, np.gcd, np.lcm):
        return True
    real = any(types.startswith("d" * function.nin + "->") for types in function.types)
    return real and function.nout == 1 and function.signature is None


def operate(tracer: Tracer, function: Any, *values: Any) -> Any:
    """A ufunc, or the operator for it, of any values."""
    if function not in OPERATORS and not _is_elementary(function):
        return tracer.by_outcome(function, values, {})
    if all(isinstance(value, NUMERIC) for value in values):
        return _on_numbers(tracer, function, values)
    if any(type(value) is Choice for value in values):
        return distribute(tracer, OPERATORS.get(function, function), *values)
    if function is np.matmul or any(is_array(value) for value in values):
        return _on_arrays(tracer, function, tuple(map(tracer.resolved, values)))
    if any(isinstance(value, Gap) for value in values):
        return gaps.passed_on(function in conditions.REGIONS, values)
    if any(value is MISSING for value in values):
        return MISSING if function in (np.invert, np.logical_not) else bool(MISSING)
    values = tuple(map(tracer.resolved, values))
    if not has_random(values):
        return OPERATORS.get(function, function)(*values)
    numbers = [v if isinstance(v, Random) else float(to_numbers(v, "this operand")) for v in values]
    return operate(tracer, function, *numbers)


def _on_arrays(tracer: Tracer, function: Any, values: tuple[Any, ...]) -> Any:
    if (scaled := _scaled_matrix(function, values)) is not None:
        return scaled
    if function in (np.add, np.subtract):
        values = tuple(value.toarray() if hasattr(value, "tocsr") else value for value in values)
    if function is np.matmul:
        whole = contractions.product(tracer, *values)
        result = broadcasting.matmul(tracer, *values) if whole is None else whole
        result = like_product(result, *values)
    else:
        result = broadcasting.elementwise(tracer, function, *values)
        result = like(result, *values) if isinstance(function, np.ufunc) else result
    if type(result) is RandomArray:
        result.kind = dtypes.of_result(tracer, function, values)
    return result


def _scaled_matrix(function: Any, values: tuple[Any, ...]) -> Any:
    """A matrix of numbers times or over a number, kept so that a draw can tell the two apart."""
    if function not in (np.multiply, np.divide):
        return None
    matrix, factor = values[:: -1 if function is np.multiply and is_array(values[1]) else 1]
    recipe = getattr(matrix, "recipe", None)
    if type(factor) is not Scalar and not (type(recipe) is Scaled and isinstance(factor, NUMBERS)):
        return None
    if function is np.divide:
        is_square = is_data(matrix) and matrix.ndim == 2 and len(set(matrix.shape)) == 1
        is_sparse = type(recipe) is Scaled or hasattr(matrix, "tocsr")
        return (1 / factor) * matrix if is_square or is_sparse else None
    if type(recipe) is Scaled:
        return RandomArray(Scaled(recipe.matrix, recipe.factor * factor))
    return RandomArray(Scaled(matrix.copy(), factor)) if hasattr(matrix, "tocsr") else None


def _on_numbers(tracer: Tracer, function: Any, values: tuple[Any, ...]) -> Any:
    b = tracer.builder
    if function in _BITWISE and all(isinstance(value, TRUTHS) for value in values):
        function = _BITWISE[function]
    if not any(isinstance(value, Random) for value in values):
        if function is np.equal and any(map(is_missing, values)):
            return MISSING
        return OPERATORS.get(function, function)(*values)
    for value in values:
        if type(value) is np.timedelta64:  # NumPy counts these among its integers.
            refuse_time(value, "this operand")
        elif isinstance(value, float) and value != value and function not in _KEEP_NAN:
            return gaps.undefined(not_finite(value))
    if function in conditions.REGIONS:
        left, right = values
        if function in (np.equal, np.not_equal):
            for condition, other in ((left, right), (right, left)):
                if (
                    type(condition) is Condition
                    and not isinstance(other, Random)
                    and other in (0, 1)
                ):
                    keep = bool(other) == (function is np.equal)
                    return condition if keep else conditions.negation(condition)
        left, right = conditions.as_number(b, left), conditions.as_number(b, right)
        region = conditions.REGIONS[function]
        if type(left) is Scalar and type(right) in (int, float):
            return conditions.compared(b, left, float(right), region)
        if type(right) is Scalar and type(left) in (int, float):
            return conditions.compared(b, right, float(left), region, -1.0)
        return conditions.within(b, left - right, region)
    if function in (np.logical_and, np.logical_or, np.logical_not, np.logical_xor):
        truths = [truth(tracer, value) for value in values]
        if function is np.logical_not:
            return conditions.negation(truths[0])
        if function is np.logical_xor:
            return truths[0] != truths[1]
        combine = conditions.conjunction if function is np.logical_and else conditions.disjunction
        return combine(b, truths)
    if function in _ON_INTEGERS or function in (np.gcd, np.lcm):
        # Arrays of data hold whole numbers as floats.
        whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
        return choices.tabulate(b, OPERATORS.get(function, function), *whole)
    if function not in _KEEP_NAN and any(type(v) is Scalar and v.const != v.const for v in values):
        return gaps.undefined(not_finite(np.nan))
    return arithmetic.calculate(b, function, *[conditions.as_number(b, value) for value in values])


def distribute(tracer: Tracer, function: Callable[..., Any], *values: Any) -> Any:
    """A pure function of values among which is a choice."""
    place, choice = next((i, value) for i, value in enumerate(values) if type(value) is Choice)
    if not any(has_random(v.values if type(v) is Choice else v) for v in values):
        return choices.tabulate(tracer.builder, function, *values)
    return control.cases(
        tracer,
        choice,
        lambda value: function(*values[:place], value, *values[place + 1 :]),
    )


def truth(tracer: Tracer, value: Any) -> Any:
    """`bool(value)`, which may be a `Condition`."""
    kind = type(value)
    if kind is Condition or kind is bool:
        return value
    if kind is Scalar:
        return conditions.within(tracer.builder, value, AT_ZERO.complement())
    if kind is Choice:
        return choices.pick(tracer.builder, value.index, [truth(tracer, v) for v in value.values])
    if kind is RandomArray and value.size == 1:
        return truth(tracer, value.items.flat[0])
    return length(tracer, value) > 0 if tracer.is_ragged(value) else bool(value)


def length(tracer: Tracer, value: Any) -> Any:
    if type(value) is Choice:
        return choices.pick(tracer.builder, value.index, [length(tracer, v) for v in value.values])
    if not tracer.is_ragged(value):
        return len(value)
    return tracer.settled(
        broadcasting.summed(tracer, [presence(tracer, item)[0] for item in value])
    )


def presence(tracer: Tracer, item: Any) -> tuple[Any, Any]:
    """Whether an item of a list is there, and its value."""
    if type(item) is Maybe:
        return conditions.from_indicator(tracer.builder, item.present), item.value
    return True, item


def equal(tracer: Tracer, left: Any, right: Any) -> Any:
    """`left == right`, item by item for lists and tuples."""
    if isinstance(left, list | tuple) and type(left) is type(right):
        if tracer.is_ragged(left) or tracer.is_ragged(right):
            raise ragged("compare it")
        if has_random(left) or has_random(right):
            pairs = (equal(tracer, *pair) for pair in zip(left, right, strict=False))
            return len(left) == len(right) and conditions.conjunction(tracer.builder, pairs)
    return right == left if isinstance(right, Random) else left == right


def contains(tracer: Tracer, container: Any, item: Any) -> Any:
    """`item in container`."""
    b = tracer.builder
    if type(container) is Choice:
        return control.cases(tracer, container, lambda value: contains(tracer, value, item))
    keys = isinstance(container, Mapping | set | frozenset | str | range)
    if keys or not has_random(container):
        if not has_random(item):
            return item in container
        if type(item) is not Scalar or b.graph.is_discrete(item):
            try:
                return choices.tabulate(b, container.__contains__, item)
            except choices.NotEnumerableError:
                pass
    members = objects(container).ravel() if type(container) is RandomArray else container
    found = [
        conditions.conjunction(b, (present, equal(tracer, item, member)))
        for present, member in (presence(tracer, member) for member in members)
    ]
    return conditions.disjunction(b, found)


def sequence(tracer: Tracer, value: Any) -> Any:
    """A choice among sequences as one list of choices. Anything else stays as it is."""
    if type(value) is not Choice or not all(is_array(v) for v in value.values):
        return value
    if any(tracer.is_ragged(v) for v in value.values):
        raise ragged("choose between it and another")
    b, items = tracer.builder, []
    for column in zip_longest(*value.values, fillvalue=ABSENT):
        item = choices.pick(b, value.index, column)
        present = choices.pick(b, value.index, [entry is not ABSENT for entry in column])
        if present is not True:
            item, tracer.heap.has_ragged = Maybe(conditions.as_form(b, present), item), True
        items.append(item)
    return tuple(items) if type(value.values[0]) is tuple and not tracer.is_ragged(items) else items


def attribute(tracer: Tracer, target: Any, name: str) -> Any:
    """`target.name`."""
    if type(target) is Choice:
        read = partial(attribute, tracer, name=name)
        if all(type(value) in PLAIN_DATA for value in target.values):
            return choices.tabulate(tracer.builder, read, target)
        return control.cases(tracer, target, read)
    if name in ("real", "imag") and isinstance(target, Scalar | RandomArray):
        return target if name == "real" else 0 * target
    if isinstance(target, Random) and (name in _MOMENTS or not hasattr(target, name)):
        target = tracer.priors.source(target)
    getter = getattr(type(target), name, None)
    if type(getter) is property and is_record(target):
        return tracer.call(getter.fget, (target,), {})
    if type(getter) is cached_property and is_record(target):
        return tracer.cached_attribute(target, getter)
    value = getattr(target, name)
    return tracer.defined(value, name) if type(value) is Maybe else loaded(tracer, value)


def loaded(tracer: Tracer, value: Any) -> Any:
    """An attribute or an item as read. A pandas column that holds random values is random."""
    if hasattr(type(value), "iloc") and value.ndim == 1 and value.dtype == object:
        if has_random(items := value.tolist()):
            return like(RandomArray(objects(items)), value)
    return tracer.resolved(value)


def set_attribute(tracer: Tracer, target: Any, name: str, value: Any) -> None:
    """`target.name = value`."""
    if type(target) is Choice:
        control.cases(tracer, target, lambda whole: set_attribute(tracer, whole, name, value))
    elif type(setter := getattr(type(target), name, None)) is property and setter.fset:
        tracer.call(setter.fset, (target, value), {})
    else:
        tracer.change(target)
        setattr(target, name, value)

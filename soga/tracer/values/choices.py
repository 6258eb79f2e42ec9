"""Any Python operation on discrete values, by tabulating it over their outcomes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from soga.distributions.families import Discrete
from soga.distributions.parameters import Gap
from soga.errors import CannotTraceError, LimitError, ModelError, SogaError
from soga.graph.forms import AT_ZERO, INF, Argument, Array, Call, Form, Table, evaluate
from soga.graph.nodes import Apply, Assign, Draw, Kind, Product, Select, kind_of
from soga.tracer.builder import Builder
from soga.tracer.values import arithmetic, conditions
from soga.tracer.values.arrays import RandomArray
from soga.tracer.values.symbolic import (
    ABSENT,
    NUMBERS,
    NUMERIC,
    Choice,
    Condition,
    Maybe,
    Scalar,
    UnjoinableError,
    active,
    has_random,
    scalar,
)

MAX_OUTCOMES = 100_000
"""The largest table that is filled while tracing. A numeric function needs no table."""

MAX_RANGE = 4096
"""Whole numbers in a shorter range are all listed, with no search for those that can occur."""

_MAX_GROWTH = 2048
"""In a random loop, a value with more outcomes is likely to go on growing."""

_ROWS = frozenset([list, tuple, dict, np.ndarray])


class NotEnumerableError(CannotTraceError):
    """A value is continuous, or has too many outcomes to list."""


def _unlistable(why: str) -> NotEnumerableError:
    return NotEnumerableError(
        f"a definite value is needed here, but this random value {why}",
        "Use arithmetic, comparisons and the functions of `math` or NumPy on it. "
        "To index or count with a continuous value, round it and bound it first.",
    )


def alternatives(b: Builder, value: Any) -> tuple[Form, Sequence[Any]]:
    """`(index, values)` such that a discrete value equals `values[index]`."""
    if type(value) is Choice:
        return value.index, value.values
    if type(value) is Condition:
        return conditions.indicator(b, value), (False, True)
    if isinstance(value, Gap):
        raise value.error
    if type(value) is not Scalar or not b.graph.is_discrete(value):
        raise _unlistable("is continuous" if type(value) is Scalar else "is an array")
    low, high = b.bounds(value)
    whole = kind_of(value, b.kinds) is Kind.INTEGER
    if whole and high - low < MAX_RANGE:
        return value.scaled(1.0, -round(low)), range(round(low), round(high) + 1)
    support = _support(b, value)
    if whole and np.abs(support).max() > 2**53:
        raise _unlistable("is too large to be exact")
    if len(support) == 1:
        return Form({}), (support.astype(int) if whole else support).tolist()
    nearest = partial(np.searchsorted, (support[1:] + support[:-1]) / 2)
    call = Call(nearest, (Argument(0),))
    index = b.define(Apply, Kind.INTEGER, (0.0, len(support) - 1.0), (value,), call)
    return index, (support.astype(int) if whole else support).tolist()


def _support(b: Builder, form: Form) -> Array:
    """A sorted superset of the values of a discrete form."""
    known: dict[int, Array] = {}

    def combined(function: Callable[..., Any], *sets: Array) -> Array:
        if math.prod(map(len, sets)) > MAX_OUTCOMES:
            raise _unlistable(f"has over {MAX_OUTCOMES:,} outcomes")
        with np.errstate(all="ignore"):
            values = np.unique(function(*np.ix_(*sets)))
        return np.asarray(values[np.isfinite(values)])

    def of_form(form: Form) -> Array:
        values = np.array([float(form.const)])
        for variable, coefficient in form.terms.items():
            if variable not in known:
                known[variable] = of_variable(variable)
            values = combined(np.add, values, coefficient * known[variable])
        return values

    def of_variable(variable: int) -> Array:
        node = b.definitions.get(variable)
        low, high = b.bounds(Form({variable: 1.0}))
        if type(node) is Draw and not node.forms and isinstance(node.family, Discrete):
            low, high = node.family.span(active().tail_depth, *node.parameters[1:])
        small = b.kinds[variable] is Kind.INTEGER and high - low < MAX_RANGE
        if not small and type(node) in (Assign, Select):
            assert node is not None
            return np.unique(
                np.concatenate([of_form(f) for f in node.forms[type(node) is Select :]])
            )
        if not small and type(node) is Product:
            return combined(np.multiply, *map(of_form, node.forms))
        if not small and type(node) is Apply:
            return combined(
                lambda *sets: evaluate(node.expression, sets), *map(of_form, node.forms)
            )
        if b.kinds[variable] is not Kind.INTEGER or high - low > MAX_OUTCOMES:
            raise _unlistable("has no bound" if high - low == INF else "has too many outcomes")
        return np.arange(low, high + 1.0)

    return of_form(form)


def tabulate(b: Builder, function: Callable[..., Any], *arguments: Any, deep: bool = False) -> Any:
    """`function(*arguments)`, for a pure function of discrete values or tuples of them.

    With `deep`, it sees nothing random in a list, dict or array either, but gets a copy.
    """
    axes: dict[Hashable, tuple[int, Form, int]] = {}

    def prepared(value: Any) -> Callable[[tuple[int, ...]], Any]:
        if deep and type(value) is Choice and has_random(value.values):
            raise _unlistable("is a choice among random values")
        if type(value) in (Scalar, Condition, Choice) or isinstance(value, Gap):
            index, values = alternatives(b, value)
            axis = axes.setdefault((index.key(), len(values)), (len(axes), index, len(values)))[0]
            return lambda outcome: values[outcome[axis]]
        if type(value) is tuple:
            items = [prepared(item) for item in value]
            return lambda outcome: tuple([item(outcome) for item in items])
        if type(value) is slice:
            ends = prepared((value.start, value.stop, value.step))
            return lambda outcome: slice(*ends(outcome))
        if not deep or not has_random(value):
            return lambda outcome: value
        if type(value) is RandomArray:
            flat = prepared(tuple(value.items.flat))
            return lambda outcome: np.reshape(flat(outcome), value.shape)
        if type(value) is Maybe:
            raise _unlistable("is in a list of random length")
        if isinstance(value, dict):
            pairs = prepared(tuple(value.items()))
            return lambda outcome: dict(pairs(outcome))
        members = prepared(tuple(value))
        return lambda outcome: getattr(value, "_make", list)(members(outcome))

    at = prepared(arguments)
    if math.prod(size for _, _, size in axes.values()) > MAX_OUTCOMES:
        raise _unlistable(f"has over {MAX_OUTCOMES:,} outcomes")
    index = Form({})
    for _, part, size in axes.values():
        index = index.scaled(size).plus(part)
    results = []
    errors: dict[int, SogaError] = {}
    for outcome in itertools.product(*[range(size) for _, _, size in axes.values()]):
        values = at(outcome)
        try:
            result = ABSENT if any(v is ABSENT for v in values) else function(*values)
            results.append(result[()] if type(result) is np.ndarray and not result.ndim else result)
        except LimitError:
            raise
        except Exception as error:
            errors[len(results)] = as_model_error(error)
            results.append(ABSENT)
    if errors:
        if all(result is ABSENT for result in results):
            raise next(iter(errors.values()))
        codes = [i + 1 if i in errors else 0 for i in range(len(results))]
        failed = conditions.as_form(b, lookup(b, index, np.array(codes, float)))
        # The message ends with the offending value, which is the failed outcome's number.
        b.require(failed, AT_ZERO, lambda text: errors[int(float(text.split()[-1])) - 1])
    return pick(b, index, results)


def as_model_error(error: Exception) -> SogaError:
    """An exception of the user's code as one of ours, which can name the line."""
    if isinstance(error, SogaError):
        return error
    wrapped = ModelError(
        f"the model raised {type(error).__name__}: {error}",
        "Correct this line. To debug it, call the model as a plain function.",
    )
    wrapped.__cause__ = error
    return wrapped


def lookup(b: Builder, index: Form, table: Array) -> Any:
    """`table[index]` for a table of numbers."""
    values = table.tolist()  # Most tables are short, and NumPy's reductions are slow to start.
    if not all(map(math.isfinite, values)):
        raise ModelError(
            f"a table that is read at a random index holds {table[~np.isfinite(table)][0]}",
            "Give it finite numbers only.",
        )
    low, high = float(min(values)), float(max(values))
    whole = not any(value % 1 for value in values)
    if low == high:
        return int(low) if whole else low
    step = values[1] - values[0]
    if whole and all(after - before == step for before, after in itertools.pairwise(values)):
        return scalar(index.scaled(float(step), float(values[0])))
    kind = Kind.INTEGER if whole else Kind.DISCRETE
    return scalar(b.define(Apply, kind, (low, high), (index,), Call(Table(table), (Argument(0),))))


def pick(b: Builder, index: Form, values: Sequence[Any]) -> Any:
    """`values[index]` for any values. An `ABSENT` one is never picked."""
    if not index.terms:
        return values[round(index.const)]
    if _ROWS.issuperset(map(type, values)) and len(set(map(id, values))) == len(values) > 1:
        return Choice(scalar(index), list(values))
    first = next(value for value in values if value is not ABSENT)
    filled = [first if value is ABSENT else value for value in values]
    if all(value is first for value in filled):
        return first
    if type(first) is not np.timedelta64 and all(isinstance(v, NUMERIC) for v in filled):
        if (truth := conditions.deferred(b, index, filled)) is not None:
            return truth
        if all(isinstance(value, NUMBERS) for value in filled):
            number = lookup(b, index, np.array(filled, float))
        else:
            number = arithmetic.select(b, index, filled)
        if all(isinstance(value, bool | np.bool_ | Condition) for value in filled):
            return conditions.from_indicator(b, conditions.as_form(b, number))
        return number
    return choice(b, index, filled)


def choice(b: Builder, index: Form, values: list[Any]) -> Any:
    """A choice in which each alternative appears once, and none is itself a choice."""
    distinct: list[Any] = []
    places: dict[Hashable, int] = {}

    def place(value: Any) -> int:
        key: Any = (
            (type(value), value) if isinstance(value, str | bytes | int | float) else id(value)
        )
        if key not in places:
            places[key] = len(distinct)
            distinct.append(value)
        return places[key]

    codes = [
        pick(b, value.index, [place(inner) for inner in value.values])
        if type(value) is Choice
        else place(value)
        for value in values
    ]
    if len(distinct) == 1:
        return distinct[0]
    if len(distinct) > _MAX_GROWTH and b.options.is_hasty and b.path.guard is not None:
        raise UnjoinableError("this value has too many outcomes", "Keep only what is needed of it.")
    code = pick(b, index, codes)
    return Choice(code, distinct) if type(code) is Scalar else distinct[int(code)]

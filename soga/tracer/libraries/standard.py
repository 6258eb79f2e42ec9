"""Rules for builtins, `math` and `statistics`."""

from __future__ import annotations

import bisect
import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from soga.graph.nodes import Kind, kind_of
from soga.tracer.python import control
from soga.tracer.python.iteration import Generated, RandomRange
from soga.tracer.values import arithmetic, broadcasting, choices, conditions, operations
from soga.tracer.values.arrays import RandomArray, is_array, ragged
from soga.tracer.values.symbolic import (
    ABSENT,
    NUMERIC,
    Choice,
    Condition,
    Maybe,
    Random,
    Scalar,
    has_random,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


_STAND_INS = {Condition: True, RandomArray: np.empty(0), RandomRange: range(0)}


def all_items(tracer: Tracer, iterable: Any) -> list[Any]:
    return list(tracer.iterate(iterable))


def fixed_items(tracer: Tracer, iterable: Any, what: str) -> list[Any]:
    items = all_items(tracer, iterable)
    if tracer.is_ragged(items):
        raise ragged(what)
    return items


def either(tracer: Tracer, condition: Any, if_true: Any, if_false: Any) -> Any:
    waits = any(conditions.needs_density(tracer.builder, arm) for arm in (if_true, if_false))
    if isinstance(if_true, NUMERIC) and isinstance(if_false, NUMERIC) and not waits:
        return arithmetic.choose(tracer.builder, condition, if_true, if_false)
    return control.branch(tracer, condition, lambda: if_true, lambda: if_false)


def sum_of(tracer: Tracer, iterable: Any, start: Any = 0) -> Any:
    pairs = [operations.presence(tracer, item) for item in all_items(tracer, iterable)]
    values = [start] + [v if there is True else either(tracer, there, v, 0) for there, v in pairs]
    if all(isinstance(value, NUMERIC) for value in values):
        return broadcasting.summed(tracer, values)
    return sum(values[1:], values[0])


def mean_of(tracer: Tracer, iterable: Any) -> Any:
    items = all_items(tracer, iterable)
    return sum_of(tracer, items) / operations.length(tracer, items)


def quantified(every: bool, tracer: Tracer, iterable: Any) -> Any:
    b, truths = tracer.builder, []
    for item in all_items(tracer, iterable):
        there, value = operations.presence(tracer, item)
        truth = tracer.truth(value)
        if there is not True:
            truth = conditions.conjunction(
                b, (there, conditions.negation(truth) if every else truth)
            )
            truth = conditions.negation(truth) if every else truth
        truths.append(truth)
    return (conditions.conjunction if every else conditions.disjunction)(b, truths)


def _beats(tracer: Tracer, greatest: bool, challenger: Any, holder: Any) -> Any:
    high, low = (challenger, holder) if greatest else (holder, challenger)
    return tracer.truth(tracer.natively(lambda: high > low))


def extreme(
    greatest: bool, tracer: Tracer, *args: Any, key: Any = None, default: Any = ABSENT
) -> Any:
    best: Any = ABSENT
    score, found = ABSENT, False
    for item in all_items(tracer, args[0] if len(args) == 1 else args):
        there, value = operations.presence(tracer, item)
        rank = value if key is None else tracer.call(key, (value,), {})
        if best is ABSENT:
            best, score = value, rank
        elif key is None and there is found is True and isinstance(value, NUMERIC):
            best = score = tracer.operate(np.maximum if greatest else np.minimum, best, value)
        else:
            wins = tracer.operate(np.logical_not, found) | _beats(tracer, greatest, rank, score)
            wins = tracer.truth(wins & there)
            best = either(tracer, wins, value, best)
            score = best if key is None else either(tracer, wins, rank, score)
        found = conditions.disjunction(tracer.builder, (found, there))

    def otherwise() -> Any:
        if default is ABSENT:
            raise ValueError("the extreme of an empty sequence")
        return default

    return control.going_on(control.branch(tracer, found, lambda: best, otherwise))


def in_order(tracer: Tracer, iterable: Any, *, key: Any = None, reverse: bool = False) -> Any:
    items = fixed_items(tracer, iterable, "sort it")
    ranks = items if key is None else [tracer.call(key, (item,), {}) for item in items]
    if not has_random(ranks):
        return [items[i] for i in sorted(range(len(items)), key=ranks.__getitem__, reverse=reverse)]
    for end in range(1, len(items)):
        for i in range(end, 0, -1):
            swap = _beats(tracer, reverse, ranks[i], ranks[i - 1])
            for row in [items] if key is None else [items, ranks]:
                first, second = row[i - 1 : i + 1]
                row[i - 1] = either(tracer, swap, second, first)
                row[i] = either(tracer, swap, first, second)
    return items


def _filter(tracer: Tracer, keep: Any, iterable: Any) -> list[Any]:
    kept = Generated()
    for item in fixed_items(tracer, iterable, "filter it"):
        there = tracer.truth(item if keep is None else tracer.call(keep, (item,), {}))
        if type(there) is Condition:
            tracer.heap.has_ragged = True
            kept.append(Maybe(conditions.indicator(tracer.builder, there), item))
        elif there:
            kept.append(item)
    return kept


def _round(tracer: Tracer, number: Any, ndigits: Any = None) -> Any:
    if type(number) is Choice or isinstance(ndigits, Random):
        return choices.tabulate(tracer.builder, round, number, ndigits)
    if ndigits is None:
        return np.rint(number)
    if type(number) is Scalar and tracer.builder.graph.is_discrete(number):
        return choices.tabulate(tracer.builder, round, number, ndigits)
    return np.rint(number * 10.0**ndigits) / 10.0**ndigits


def _pow(tracer: Tracer, base: Any, exp: Any, mod: Any = None) -> Any:
    if mod is None:
        return tracer.operate(np.power, base, exp)
    return tracer.by_outcome(pow, (base, exp, mod), {})


def _prod(tracer: Tracer, iterable: Any, /, *, start: Any = 1) -> Any:
    return math.prod(fixed_items(tracer, iterable, "multiply it"), start=start)


def _fmean(tracer: Tracer, data: Any, weights: Any = None) -> Any:
    if weights is None:
        return mean_of(tracer, data)
    data, weights = (fixed_items(tracer, items, "weigh it") for items in (data, weights))
    products = [item * weight for item, weight in zip(data, weights, strict=True)]
    return sum_of(tracer, products) / sum_of(tracer, weights)


def _converted(kind: type, tracer: Tracer, value: Any) -> Any:
    if type(value) is Choice:
        return operations.distribute(tracer, lambda v: tracer.call(kind, (v,), {}), value)
    value = conditions.as_number(tracer.builder, value.item() if is_array(value) else value)
    return np.trunc(value) if kind is int else value


def is_instance(tracer: Tracer, value: Any, kinds: Any) -> Any:
    if type(value) is Choice:
        return operations.distribute(tracer, partial(is_instance, tracer, kinds=kinds), value)
    return isinstance(stand_in(tracer, value), kinds)


def stand_in(tracer: Tracer, value: Any) -> Any:
    """A plain value of the type that a random one has in plain Python."""
    if type(value) is Scalar:
        return 0 if kind_of(value, tracer.builder.kinds) is Kind.INTEGER else 0.0
    return _STAND_INS.get(type(value), value)


def _type(tracer: Tracer, value: Any, /) -> Any:
    if type(value) is Choice:
        return operations.distribute(tracer, partial(_type, tracer), value)
    return type(stand_in(tracer, value))


def _print(tracer: Tracer, *values: Any, **options: Any) -> None:
    print(*[repr(value) if isinstance(value, Random) else value for value in values], **options)


def _log(tracer: Tracer, value: Any, base: Any = None) -> Any:
    return np.log(value) if base is None else np.log(value) / np.log(base)


def median_of(tracer: Tracer, items: Any) -> Any:
    items = in_order(tracer, items)
    return (items[len(items) // 2] + items[(len(items) - 1) // 2]) / 2


def _ufunc(function: Any) -> Callable[..., Any]:
    return lambda tracer, *values: tracer.operate(function, *values)


def variance_of(tracer: Tracer, iterable: Any, ddof: float = 0) -> Any:
    items = fixed_items(tracer, iterable, "take its variance")
    mean = tracer.settled(mean_of(tracer, items))
    return sum_of(tracer, [(item - mean) ** 2 for item in items]) / (len(items) - ddof)


def hypot(tracer: Tracer, *sides: Any) -> Any:
    return np.sqrt(sum_of(tracer, [side**2 for side in sides]))


def _distance(tracer: Tracer, p: Any, q: Any, /) -> Any:
    p, q = (fixed_items(tracer, point, "take it for a point") for point in (p, q))
    return hypot(tracer, *[a - b for a, b in zip(p, q, strict=True)])


_MATH_NAMES = {
    **{name: name for name in "exp expm1 exp2 log2 log10 log1p sqrt cbrt fabs".split()},
    **{name: name for name in "sin cos tan sinh cosh tanh floor ceil trunc".split()},
    **{name: name for name in "isnan isinf isfinite".split()},
    **{f"a{name}": f"arc{name}" for name in "sin cos tan sinh cosh tanh tan2".split()},
    "pow": "power",
}

RULES: dict[Any, Callable[..., Any]] = {
    **{getattr(math, ours): _ufunc(getattr(np, theirs)) for ours, theirs in _MATH_NAMES.items()},
    math.erf: _ufunc(special.erf),
    math.erfc: _ufunc(special.erfc),
    math.lgamma: _ufunc(special.gammaln),
    math.log: _log,
    math.hypot: hypot,
    math.dist: _distance,
    math.fsum: sum_of,
    math.prod: _prod,
    statistics.mean: mean_of,
    statistics.fmean: _fmean,
    statistics.median: median_of,
    statistics.pvariance: lambda tracer, items: variance_of(tracer, items),
    statistics.variance: lambda tracer, items: variance_of(tracer, items, ddof=1),
    statistics.pstdev: lambda tracer, items: np.sqrt(variance_of(tracer, items)),
    statistics.stdev: lambda tracer, items: np.sqrt(variance_of(tracer, items, ddof=1)),
    bisect.bisect_left: lambda tracer, items, x: sum_of(tracer, [item < x for item in items]),
    bisect.bisect_right: lambda tracer, items, x: sum_of(tracer, [item <= x for item in items]),
    abs: _ufunc(np.absolute),
    pow: _pow,
    divmod: lambda tracer, a, b, /: (a // b, a % b),
    round: _round,
    int: partial(_converted, int),
    float: partial(_converted, float),
    bool: operations.truth,
    isinstance: is_instance,
    type: _type,
    len: operations.length,
    list: all_items,
    tuple: lambda tracer, items: tuple(fixed_items(tracer, items, "make a tuple of it")),
    range: lambda tracer, *ends: RandomRange(tracer, *ends),
    sum: sum_of,
    all: partial(quantified, True),
    any: partial(quantified, False),
    max: partial(extreme, True),
    min: partial(extreme, False),
    sorted: in_order,
    filter: _filter,
    print: _print,
}

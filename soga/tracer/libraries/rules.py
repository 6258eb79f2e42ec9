"""Built-in, `math` and NumPy functions that need a rule when given random values.

Each rule takes the tracer, then the function's own arguments.
"""

from __future__ import annotations

import bisect
import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from soga.errors import ModelError
from soga.graph.forms import INF
from soga.graph.nodes import Kind, kind_of
from soga.tracer.python import control
from soga.tracer.python.iteration import Generated, RandomRange
from soga.tracer.values import arithmetic, broadcasting, choices, conditions, operations
from soga.tracer.values.arrays import RandomArray, each, is_array, objects, ragged, wrapped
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


def _items(tracer: Tracer, iterable: Any) -> list[Any]:
    return list(tracer.iterate(iterable))


def _fixed_items(tracer: Tracer, iterable: Any, what: str) -> list[Any]:
    items = _items(tracer, iterable)
    if tracer.is_ragged(items):
        raise ragged(what)
    return items


def _either(tracer: Tracer, condition: Any, if_true: Any, if_false: Any) -> Any:
    if isinstance(if_true, NUMERIC) and isinstance(if_false, NUMERIC):
        return arithmetic.choose(tracer.builder, condition, if_true, if_false)
    return control.branch(tracer, condition, lambda: if_true, lambda: if_false)


def _sum(tracer: Tracer, iterable: Any, start: Any = 0) -> Any:
    pairs = [operations.presence(tracer, item) for item in _items(tracer, iterable)]
    values = [start] + [v if there is True else _either(tracer, there, v, 0) for there, v in pairs]
    if all(isinstance(value, NUMERIC) for value in values):
        return broadcasting.summed(tracer, values)
    return sum(values[1:], values[0])


def _mean(tracer: Tracer, iterable: Any) -> Any:
    items = _items(tracer, iterable)
    return _sum(tracer, items) / operations.length(tracer, items)


def _quantified(every: bool, tracer: Tracer, iterable: Any) -> Any:
    b, truths = tracer.builder, []
    for item in _items(tracer, iterable):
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


def _extreme(
    greatest: bool, tracer: Tracer, *args: Any, key: Any = None, default: Any = ABSENT
) -> Any:
    best: Any = ABSENT
    score, found = ABSENT, False
    for item in _items(tracer, args[0] if len(args) == 1 else args):
        there, value = operations.presence(tracer, item)
        rank = value if key is None else tracer.call(key, (value,), {})
        if best is ABSENT:
            best, score = value, rank
        elif key is None and there is found is True and isinstance(value, NUMERIC):
            best = score = tracer.operate(np.maximum if greatest else np.minimum, best, value)
        else:
            wins = tracer.operate(np.logical_not, found) | _beats(tracer, greatest, rank, score)
            wins = tracer.truth(wins & there)
            best = _either(tracer, wins, value, best)
            score = best if key is None else _either(tracer, wins, rank, score)
        found = conditions.disjunction(tracer.builder, (found, there))

    def otherwise() -> Any:
        if default is ABSENT:
            raise ValueError("the extreme of an empty sequence")
        return default

    return control.going_on(control.branch(tracer, found, lambda: best, otherwise))


def _sorted(tracer: Tracer, iterable: Any, *, key: Any = None, reverse: bool = False) -> Any:
    items = _fixed_items(tracer, iterable, "sort it")
    ranks = items if key is None else [tracer.call(key, (item,), {}) for item in items]
    if not has_random(ranks):
        return [items[i] for i in sorted(range(len(items)), key=ranks.__getitem__, reverse=reverse)]
    for end in range(1, len(items)):
        for i in range(end, 0, -1):
            swap = _beats(tracer, reverse, ranks[i], ranks[i - 1])
            for row in [items] if key is None else [items, ranks]:
                first, second = row[i - 1 : i + 1]
                row[i - 1] = _either(tracer, swap, second, first)
                row[i] = _either(tracer, swap, first, second)
    return items


def _filter(tracer: Tracer, keep: Any, iterable: Any) -> list[Any]:
    kept = Generated()
    for item in _fixed_items(tracer, iterable, "filter it"):
        there = tracer.truth(item if keep is None else tracer.call(keep, (item,), {}))
        if type(there) is Condition:
            tracer.heap.has_ragged = True
            kept.append(Maybe(conditions.indicator(tracer.builder, there), item))
        elif there:
            kept.append(item)
    return kept


def _round(tracer: Tracer, value: Any, ndigits: Any = None) -> Any:
    value = _array(tracer, value) if is_array(value) else value
    if ndigits is None:
        return np.rint(value)
    if type(value) is Scalar and tracer.builder.graph.is_discrete(value):
        return choices.tabulate(tracer.builder, round, value, ndigits)
    return np.rint(value * 10.0**ndigits) / 10.0**ndigits


def _converted(kind: type, tracer: Tracer, value: Any) -> Any:
    if type(value) is Choice:
        return operations.distribute(tracer, lambda v: tracer.call(kind, (v,), {}), value)
    value = conditions.as_number(tracer.builder, value.item() if is_array(value) else value)
    return np.trunc(value) if kind is int else value


def _isinstance(tracer: Tracer, value: Any, kinds: Any) -> Any:
    if type(value) is Choice:
        return operations.distribute(tracer, partial(_isinstance, tracer, kinds=kinds), value)
    if type(value) is Scalar:
        value = 0 if kind_of(value, tracer.builder.kinds) is Kind.INTEGER else 0.0
    stand_in = {Condition: True, RandomArray: np.empty(0)}
    return isinstance(stand_in.get(type(value), value), kinds)


def _print(tracer: Tracer, *values: Any, **options: Any) -> None:
    print(*[repr(value) if isinstance(value, Random) else value for value in values], **options)


def _log(tracer: Tracer, value: Any, base: Any = None) -> Any:
    return np.log(value) if base is None else np.log(value) / np.log(base)


def _along(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule on a list of items, as a NumPy function with an `axis`."""

    def run(tracer: Tracer, array: Any, axis: int | None = None, keepdims: bool = False) -> Any:
        if axis is None and tracer.is_ragged(array):
            return rule(tracer, array)
        items = objects(array)
        rows = items.reshape(1, -1) if axis is None else np.moveaxis(items, axis, -1)
        lines = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1]).tolist()
        results = objects([rule(tracer, line) for line in lines])
        if axis is None:
            return wrapped(results.reshape(results.shape[1:]).copy())
        results = results.reshape(rows.shape[:-1] + results.shape[1:])
        if results.ndim == items.ndim:
            return wrapped(np.moveaxis(results, -1, axis).copy())
        return wrapped((np.expand_dims(results, axis) if keepdims else results).copy())

    return run


def _cumsum(tracer: Tracer, items: list[Any]) -> list[Any]:
    sums = [0]
    for item in _fixed_items(tracer, items, "take its running sum"):
        sums.append(tracer.settled(sums[-1] + item))
    return sums[1:]


def _position(greatest: bool, tracer: Tracer, items: list[Any]) -> Any:
    items = _fixed_items(tracer, items, "find a position in it")
    return _extreme(greatest, tracer, range(len(items)), key=items.__getitem__)


def _variance(tracer: Tracer, array: Any, axis: int | None = None, ddof: int = 0) -> Any:
    def rule(tracer: Tracer, items: list[Any]) -> Any:
        mean = tracer.settled(_mean(tracer, items))
        return _sum(tracer, [(item - mean) ** 2 for item in items]) / (len(items) - ddof)

    return _along(rule)(tracer, array, axis)


def _median(tracer: Tracer, items: Any) -> Any:
    items = _sorted(tracer, items)
    return (items[len(items) // 2] + items[(len(items) - 1) // 2]) / 2


def _softmax(tracer: Tracer, items: list[Any]) -> list[Any]:
    powers = [np.exp(item) for item in items]
    return [power / _sum(tracer, powers) for power in powers]


def _where(tracer: Tracer, *operands: Any) -> Any:
    if len(operands) != 3:
        raise ModelError(
            "np.where with one argument would give an array of random length",
            "Give it all three arguments.",
        )
    arrays = [objects(operand) for operand in operands]
    return wrapped(
        each(
            lambda condition, *arms: _either(tracer, tracer.truth(condition), *arms),
            broadcasting.broadcast_shape(*arrays),
            *arrays,
        )
    )


def _clip(tracer: Tracer, value: Any, a_min: Any = None, a_max: Any = None) -> Any:
    value = value if a_min is None else tracer.operate(np.maximum, value, a_min)
    return value if a_max is None else tracer.operate(np.minimum, value, a_max)


def _dot(tracer: Tracer, left: Any, right: Any) -> Any:
    return tracer.operate(
        np.matmul if is_array(left) and is_array(right) else np.multiply, left, right
    )


def _array(tracer: Tracer, value: Any, dtype: Any = None, copy: Any = None) -> Any:
    array = wrapped(objects(tracer.sequence(value)).copy())
    return array.astype(dtype) if dtype is not None and type(array) is RandomArray else array


def _full(tracer: Tracer, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return wrapped(np.broadcast_to(objects(fill_value), shape).copy())


def _like(make: Callable[..., Any], tracer: Tracer, array: Any, dtype: Any = float) -> Any:
    return make(array.shape if type(array) is RandomArray else objects(array).shape, dtype)


def _norm(tracer: Tracer, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    def rule(tracer: Tracer, items: list[Any]) -> Any:
        if ord in (None, 2):
            return np.sqrt(_sum(tracer, [item**2 for item in items]))
        sizes = [abs(item) for item in items]
        return _extreme(True, tracer, sizes) if ord == INF else _sum(tracer, sizes)

    if ord not in (None, 1, 2, INF) or (ord and axis is None and objects(x).ndim > 1):
        return tracer.by_outcome(np.linalg.norm, (x, ord, axis, keepdims), {})
    return _along(rule)(tracer, x, axis, keepdims)


def _isclose(tracer: Tracer, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = (_array(tracer, value) if is_array(value) else value for value in (a, b))
    gap, margin = a - b, atol + rtol * abs(b)
    return (gap >= -margin) & (gap <= margin)


def _ufunc(function: Any) -> Callable[..., Any]:
    return lambda tracer, *values: tracer.operate(function, *values)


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
    math.hypot: lambda tracer, *sides: _norm(tracer, sides),
    math.dist: lambda tracer, p, q: _norm(tracer, [a - b for a, b in zip(p, q, strict=True)]),
    math.fsum: _sum,
    math.prod: lambda tracer, items: math.prod(_fixed_items(tracer, items, "multiply it")),
    statistics.mean: _mean,
    statistics.fmean: _mean,
    statistics.median: _median,
    statistics.pvariance: lambda tracer, items: _variance(tracer, items),
    statistics.variance: lambda tracer, items: _variance(tracer, items, ddof=1),
    statistics.pstdev: lambda tracer, items: np.sqrt(_variance(tracer, items)),
    statistics.stdev: lambda tracer, items: np.sqrt(_variance(tracer, items, ddof=1)),
    bisect.bisect_left: lambda tracer, items, x: _sum(tracer, [item < x for item in items]),
    bisect.bisect_right: lambda tracer, items, x: _sum(tracer, [item <= x for item in items]),
    abs: _ufunc(np.absolute),
    pow: lambda tracer, *values: (
        tracer.by_outcome(pow, values, {}) if len(values) > 2 else tracer.operate(np.power, *values)
    ),
    **dict.fromkeys((divmod, np.divmod), lambda tracer, a, b: (a // b, a % b)),
    round: _round,
    int: partial(_converted, int),
    float: partial(_converted, float),
    bool: operations.truth,
    isinstance: _isinstance,
    len: operations.length,
    list: _items,
    tuple: lambda tracer, items: tuple(_fixed_items(tracer, items, "make a tuple of it")),
    range: lambda tracer, *ends: RandomRange(tracer, *ends),
    sum: _sum,
    all: partial(_quantified, True),
    any: partial(_quantified, False),
    max: partial(_extreme, True),
    min: partial(_extreme, False),
    sorted: _sorted,
    filter: _filter,
    print: _print,
    np.sum: _along(_sum),
    np.mean: _along(_mean),
    np.median: _along(_median),
    np.cumsum: _along(_cumsum),
    np.all: _along(partial(_quantified, True)),
    np.any: _along(partial(_quantified, False)),
    np.count_nonzero: _along(lambda tracer, items: _sum(tracer, map(tracer.truth, items))),
    np.argmax: _along(partial(_position, True)),
    np.argmin: _along(partial(_position, False)),
    **dict.fromkeys((np.max, np.amax), _along(partial(_extreme, True))),
    **dict.fromkeys((np.min, np.amin), _along(partial(_extreme, False))),
    np.sort: lambda tracer, array, axis=-1: _along(_sorted)(tracer, array, axis),
    np.var: _variance,
    np.std: lambda tracer, *args, **options: np.sqrt(_variance(tracer, *args, **options)),
    np.linalg.norm: _norm,
    np.linalg.solve: lambda tracer, matrix, vector: _dot(tracer, np.linalg.inv(matrix), vector),
    **dict.fromkeys(
        (np.round, np.around), lambda tracer, a, decimals=None: _round(tracer, a, decimals)
    ),
    np.isclose: _isclose,
    np.allclose: lambda tracer, *args, **options: np.all(_isclose(tracer, *args, **options)),
    np.isscalar: lambda tracer, value: _isinstance(tracer, value, np.ScalarType),
    special.softmax: lambda tracer, x, axis=-1: _along(_softmax)(tracer, x, axis),
    special.logsumexp: _along(lambda tracer, items: np.log(_sum(tracer, map(np.exp, items)))),
    np.where: _where,
    np.clip: _clip,
    np.dot: _dot,
    np.array: _array,
    np.asarray: lambda tracer, a, dtype=None: a if type(a) is RandomArray else _array(tracer, a),
    np.full: _full,
    np.shape: lambda tracer, value: getattr(value, "shape", None) or objects(value).shape,
    np.zeros_like: partial(_like, np.zeros),
    np.empty_like: partial(_like, np.zeros),
    np.ones_like: partial(_like, np.ones),
}

TAKE_CALLBACKS = (max, min, sorted, filter)
"""These may meet random values through `key`, even when no argument is random."""


def has_rule(function: Any) -> bool:
    return getattr(function, "__hash__", None) is not None and function in RULES


def uses_up(function: Any) -> bool:
    """Whether a function has a rule, and that reads all of any iterator that it is given."""
    return has_rule(function) and function not in (isinstance, print, bool)


def by_rule(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    try:
        return RULES[function](tracer, *args, **kwargs)
    except TypeError as error:
        if error.__traceback__ is not None and error.__traceback__.tb_next is not None:
            raise
        raise ModelError(
            f"soga cannot call `{function.__name__}` on random values with these arguments",
            "Check them, leave out the optional ones, or write the function out.",
        ) from None

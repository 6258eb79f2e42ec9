"""Calls of libraries: by a rule, or else natively, with their changes tracked."""

from __future__ import annotations

import math
import operator
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import BuiltinFunctionType
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import CannotTraceError
from soga.tracer.libraries import effects, opaque, rules, standard
from soga.tracer.python import iteration, mutation, watch
from soga.tracer.python.heap import attributes
from soga.tracer.python.iteration import Generated
from soga.tracer.replay.paths import replay
from soga.tracer.values import choices, operations
from soga.tracer.values.arrays import RandomArray, like, ragged, wrapped
from soga.tracer.values.symbolic import (
    ABSENT,
    NUMERIC,
    Choice,
    Maybe,
    NeedsReplayError,
    Scalar,
    has_random,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_MAKERS = ("copy", "deepcopy", "replace", "sorted", "split", "tolist")
"""Like classes and NumPy's functions, these return an object that has no alias yet."""
_STRUCTURAL = (zip, enumerate, reversed, dict, iter, map, id, getattr, hasattr, callable, slice)
"""These only pass their arguments around, whatever they are."""
_READ_ALL_ITEMS = (set, frozenset, Counter, str, repr, ascii, format)
_DRAINING = (list, tuple, set, frozenset, dict, Counter, deque, np.fromiter, math.fsum, math.prod)
_SINGLE = frozenset([Scalar, float, int, bool, np.float64, np.int64])
_OF_NUMBERS = frozenset(
    [f for f in standard.RULES if f.__module__ == "math"] + [abs, min, max, round, int, float]
)
"""On single numbers these, like ufuncs, need none of the care that other calls do."""
_HOLDERS = (list, tuple, dict, RandomArray)


def call(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    if not kwargs and _SINGLE.issuperset(kinds := set(map(type, args))):
        if type(function) is np.ufunc and len(args) == function.nin and function.nout == 1:
            return tracer.operate(function, *args) if Scalar in kinds else function(*args)
        if type(function) in (BuiltinFunctionType, type) and function in _OF_NUMBERS:
            return rules.by_rule(tracer, function, args, {}) if Scalar in kinds else function(*args)
    for intercept in rules.INTERCEPTORS:
        if (value := intercept(tracer, function, args, kwargs)) is not NotImplemented:
            return value
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if name == "append" and type(owner) is list:
        tracer.change(owner)
        return owner.append(*map(tracer.settled, args))
    if function is len:
        return operations.length(tracer, *args, **kwargs)
    if owner is None and hasattr(function, "__objclass__") and args:
        if isinstance(args[0], (*_HOLDERS, set, deque, np.ndarray)) and name[:2] != "__":
            random = type(args[0]) is RandomArray
            method = getattr(args[0], name) if random else function.__get__(args[0])
            return tracer.call(method, args[1:], kwargs)
    if tracer.needs_resolving:
        if (method := _current(tracer, function)) is not function:
            return tracer.call(method, args, kwargs)
        args = [_current(tracer, argument) for argument in args]
        kwargs = {key: _current(tracer, argument) for key, argument in kwargs.items()}
    effects.check(tracer, function, [*args, *kwargs.values()])
    if tracer.needs_resolving or any(isinstance(a, Iterator) for a in args):
        args = [_opened(tracer, function, argument) for argument in args]
    if function in (any, all) and args and getattr(args[0], "stopping_matters", False):
        raise CannotTraceError(
            f"`{function.__name__}` stops early, but this generator observes or changes something",
            "Write a `for` loop with `break`, or use a list comprehension.",
        )
    if isinstance(function, np.ufunc) and len(args) == function.nin + 1:
        args, kwargs = args[:-1], {**kwargs, "out": args[-1]}
    if kwargs.get("out", ABSENT) is None and not rules.has_rule(function) and _is_numpy(function):
        kwargs = {key: value for key, value in kwargs.items() if key != "out"}
    if (changed := mutation.target(function, args)) is not ABSENT:
        return mutation.call(tracer, changed, function, args, kwargs)
    if function in (getattr, hasattr) and type(attributes(args[0]).get(args[1])) is Maybe:
        raise NeedsReplayError
    if function is map and hasattr(method := args[0], "__self__") and not _is_pure(method, {}):
        args = [lambda *items: tracer.call(method, items, {}), *args[1:]]
    values = [*args, *kwargs.values()]
    has_callback = function is not isinstance and any(map(_is_callback, values))
    random_owner = isinstance(owner, list | tuple) and has_random(owner)
    if not (has_random(values) or has_callback or random_owner):
        run = partial(function, *args, **kwargs)
        if not _is_pure(function, kwargs):
            if exposed := watch.worth_watching(tracer, function, [owner, *values]):
                run = partial(watch.recorded, tracer, run, exposed, False)
        lazy = [v for v in values if isinstance(v, Iterator) and type(v) is not Generated]
        value = replay(tracer, run, lazy) if lazy else tracer.natively(run)
    elif tracer.is_ragged(owner) and name != "copy":
        raise ragged(f"call `{name}` on it")
    else:
        value = _call_with_random(tracer, function, args, kwargs, has_callback)
        if hasattr(type(value), "iloc") and has_random(value.to_numpy().ravel().tolist()):
            value = like(wrapped(value.to_numpy()), value)
    value = tracer.resolved(wrapped(value))
    if isinstance(value, NUMERIC):
        return value
    makes = isinstance(function, type) or name in _MAKERS or _is_numpy(function)
    if makes and not any(value is given for given in values):
        tracer.heap.born(value)
    return value


def _current(tracer: Tracer, value: Any) -> Any:
    """An array, or a method of one, that was taken before the array came to hold random values."""
    if type(value) is np.ndarray:
        return tracer.resolved(value)
    owner = getattr(value, "__self__", None) if callable(value) else None
    if type(owner) is np.ndarray and (random := tracer.resolved(owner)) is not owner:
        return getattr(random, value.__name__)
    return value


def _is_pure(function: Any, kwargs: dict[str, Any]) -> bool:
    """Whether a callable is known to change no argument, so that it need not be watched."""
    if isinstance(function, np.ufunc):
        return "out" not in kwargs
    if isinstance(function, type):
        return function.__module__ in ("builtins", "itertools") or _builds(function)
    if type(function) is BuiltinFunctionType:
        if function.__self__ is math or function in standard.RULES or function in _STRUCTURAL:
            return True
    return mutation.is_reading_method(function)


def _is_callback(value: Any) -> bool:
    return callable(value) and not isinstance(value, type)


def _opened(tracer: Tracer, function: Any, argument: Any) -> Any:
    """An argument with its random content in view: an iterator that will be used up, as a list."""
    if isinstance(argument, Iterator) and function is not next:
        reads_all = rules.uses_up(function) or getattr(function, "__name__", "") == "extend"
        is_drained = reads_all or function in _DRAINING or _is_join(function)
        iteration.use(tracer, argument, is_drained=is_drained)
        if isinstance(argument, Generated):
            return argument.again()
        if reads_all:
            return iteration.drained(tracer, argument)
    if type(argument) in (list, tuple) and tracer.needs_resolving:
        resolved = [tracer.resolved(item) for item in argument]
        reads = rules.has_rule(function) or _is_numpy(function)
        if reads and any(map(operator.is_not, resolved, argument)):
            return type(argument)(resolved)
    return argument


def _call_with_random(
    tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any], has_callback: bool
) -> Any:
    values = [*args, *kwargs.values()]
    if rules.has_rule(function) and (has_random(values) or function in rules.TAKE_CALLBACKS):
        return rules.by_rule(tracer, function, args, kwargs)
    if opaque.is_distribution_method(function):
        return tracer.operate(opaque.as_ufunc(function, tuple(kwargs)), *values)
    if isinstance(function, np.ufunc) or _is_numpy(function):
        run = partial(opaque.numpy, tracer, function, args, kwargs)
    else:
        run = partial(function, *args, **kwargs)
    if any(function is other for other in _STRUCTURAL):
        if any(tracer.is_ragged(tracer.sequence(value)) for value in args):
            raise ragged(f"pass it to `{function.__name__}`")
        if function in (zip, enumerate, reversed, iter, map):
            return function(*map(tracer.sequence, args), **kwargs)
    elif any(map(tracer.is_ragged, values)):
        raise ragged(f"pass it to `{getattr(function, '__name__', function)}`")
    owner = getattr(function, "__self__", None)
    reads = function in _READ_ALL_ITEMS or type(owner) is str or _is_pandas_isin(function)
    if reads and not kwargs and isinstance(args[0], _HOLDERS):
        with suppress(choices.NotEnumerableError):
            return choices.tabulate(tracer.builder, function, *args, deep=True)
    if has_callback or any(isinstance(value, Iterator) for value in values):
        return replay(tracer, run, [*values, owner] if isinstance(owner, _HOLDERS) else values)
    exposed = [] if _is_pure(function, kwargs) else [owner, *values]
    in_numpy = _is_numpy(function) or isinstance(owner, np.ufunc | np.ndarray)
    watched = partial(watch.recorded, tracer, run, exposed, in_numpy) if exposed else run
    separate = all(isinstance(v, (*NUMERIC, Choice)) or not has_random(v) for v in values)
    if not separate or isinstance(function, np.ufunc) or has_random(owner) or _builds(function):
        return tracer.natively(watched)
    before = watch.Watch(tracer, exposed, always=True)
    if before.seen and any(type(v) is Choice and has_random(v.values) for v in values):

        def again(*given: Any) -> Any:
            named = dict(zip(kwargs, given[len(args) :], strict=True))
            return tracer.call(function, given[: len(args)], named)

        return operations.distribute(tracer, again, *values)

    continuous = any(type(v) is Scalar and not tracer.builder.graph.is_discrete(v) for v in values)
    if continuous and before.seen and type(function) is BuiltinFunctionType and not in_numpy:
        return tracer.natively(watched)  # As in `heapq`: no trial at one value would show a change.

    def as_pure(pure: Any) -> Any:
        direct = watched if _is_numpy(function) else partial(pure, *args, **kwargs)
        return opaque.of_single_values(tracer, pure, args, kwargs, direct)

    with suppress(watch.Change):
        return watch.tried(before, function, as_pure)
    if in_numpy:
        raise watch.lost_store()
    return tracer.natively(watched)


def _is_join(function: Any) -> bool:
    return type(getattr(function, "__self__", None)) is str and function.__name__ == "join"


def _is_pandas_isin(function: Any) -> bool:
    """It hashes its arguments, and ignores the error that would ask for a replay."""
    return getattr(function, "__name__", "") == "isin" and hasattr(function, "__self__")


def _is_numpy(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).partition(".")[0] == "numpy"


def _builds(function: Any) -> bool:
    """Whether a callable is a class of containers, which keeps its arguments as they are."""
    return isinstance(function, type) and issubclass(function, tuple | list | dict | deque)

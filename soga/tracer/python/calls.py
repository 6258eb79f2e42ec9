"""Calls. The user's functions are inlined; libraries run natively, with their changes tracked."""

from __future__ import annotations

import operator
import random
import sysconfig
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import ModelError, is_internal
from soga.tracer.libraries import opaque, rules
from soga.tracer.python import caches, control, iteration, mutation, source, statements
from soga.tracer.python.frames import Closure, Compiled, Context, Frame, UnsupportedError
from soga.tracer.python.heap import Scope, attributes
from soga.tracer.python.iteration import Generated
from soga.tracer.replay.paths import replay
from soga.tracer.replay.sourceless import run_without_source
from soga.tracer.values import choices, operations
from soga.tracer.values.arrays import RandomArray, like, ragged, wrapped
from soga.tracer.values.symbolic import (
    ABSENT,
    NUMBERS,
    NUMERIC,
    PLAIN_DATA,
    Choice,
    Maybe,
    NeedsReplayError,
    has_random,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib")})
_MAKERS = ("copy", "deepcopy", "replace", "sorted", "split", "tolist")
"""Like classes and NumPy's functions, these return an object that has no alias yet."""
_STRUCTURAL = (zip, enumerate, reversed, dict, iter, map, id, getattr, hasattr, callable, slice)
"""These only pass their arguments around, whatever they are."""
_READ_ALL_ITEMS = (set, frozenset, Counter, str, repr, ascii, format)
_HOLDERS = (list, tuple, dict, RandomArray)


@lru_cache(maxsize=4096)
def _is_library(filename: str) -> bool:
    installed = "site-packages" in filename or "dist-packages" in filename
    return installed or filename.startswith((*_LIBRARY_FOLDERS, "<frozen"))


_compiled: dict[tuple[CodeType, str], Compiled | UnsupportedError] = {}
_CACHE_SIZE = 2048


def compiled(function: FunctionType, text: str | None = None) -> Compiled | UnsupportedError | None:
    """A function's compiled body, why it has none, or `None` if it has no source."""
    code = function.__code__
    key = code, code.co_filename
    result = _compiled.get(key)
    if result is None and (found := source.find(function, text)) is not None:
        context = Context(code.co_filename, found.lines, code.co_name, (), code.co_freevars)
        try:
            result = statements.function(found.node, context)
        except UnsupportedError as error:
            result = error
        if len(_compiled) > _CACHE_SIZE:
            _compiled.clear()
        _compiled[key] = result
    return result


def closure_of(tracer: Tracer, function: FunctionType, body: Compiled) -> Closure:
    home = Frame(tracer, Scope(), None, function.__globals__, function.__closure__ or ())
    return Closure(body, home, function.__defaults__, function.__kwdefaults__, nested=False)


def invoke(tracer: Tracer, closure: Closure, args: Any, kwargs: Any) -> tuple[Any, Frame]:
    """Interpret a function. Gives its value and its frame."""
    b, home = tracer.builder, closure.home
    scope = Scope(closure.bind(*map(tracer.settled, args), **kwargs))
    frame = Frame(tracer, scope, home if closure.nested else None, home.globals, home.cells)
    frame.returns = control.Meeting(tracer)
    saved = tracer.frame, tracer.observing, tracer.replay, b.site
    tracer.frame, tracer.observing, tracer.replay = frame, False, None
    with tracer.entering(closure.compiled):
        value = frame.returns.resume(control.attempt(tracer, lambda: closure.compiled.body(frame)))
    tracer.frame, tracer.observing, tracer.replay, b.site = saved
    b.path = frame.returns.entry
    return control.going_on(value), frame


def call(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call anything."""
    kind = type(function)
    if kind is FunctionType:
        filename = function.__code__.co_filename
        if is_internal(filename):
            return function(*args, **kwargs)
        if not _is_library(filename) or tracer.is_users(function):
            return call_users(tracer, function, args, kwargs)
    elif kind is Closure:
        return invoke(tracer, function, args, kwargs)[0]
    elif kind is Choice:
        run = partial(call, tracer, args=args, kwargs=kwargs)
        plain = all(isinstance(value, (str, *NUMBERS)) for value in (*args, *kwargs.values()))
        if plain and all(map(_only_reads, function.values)):
            return choices.tabulate(tracer.builder, run, function)
        return control.cases(tracer, function, run)
    elif kind is caches.CACHED:
        if type(function.__wrapped__) is Closure:
            return caches.call_inner(tracer, function, args, kwargs)
        function = caches.without_draws(function)
    elif kind is partial:
        return call(tracer, function.func, (*function.args, *args), function.keywords | kwargs)
    elif kind is MethodType and (
        _is_ours_or_users(function.__func__) or type(function.__func__) is caches.CACHED
    ):
        return call(tracer, function.__func__, (function.__self__, *args), kwargs)
    elif kind is not type and _is_ours_or_users(getattr(kind, "__call__", None)):  # noqa: B004
        return call(tracer, kind.__call__, (function, *args), kwargs)
    elif kind is type and _has_users_init(function):
        instance = tracer.heap.born(object.__new__(function))
        call(tracer, function.__init__, (instance, *args), kwargs)
        return instance
    return _call_library(tracer, function, args, kwargs)


def _only_reads(method: Any) -> bool:
    owner = getattr(method, "__self__", None)
    plain = type(owner) in PLAIN_DATA and not has_random(owner)
    return plain and not mutation.is_changing_method(method)


def _is_ours_or_users(function: Any) -> bool:
    if type(function) is not FunctionType:
        return False
    filename = function.__code__.co_filename
    return is_internal(filename) or not _is_library(filename)


def _has_users_init(kind: Any) -> bool:
    return kind.__new__ is object.__new__ and _is_ours_or_users(kind.__init__)


def call_users(tracer: Tracer, function: FunctionType, args: Any, kwargs: Any) -> Any:
    """Inline a function of the user's, or replay it if it cannot be interpreted."""
    code = function.__code__
    if code not in tracer.bodies:
        tracer.bodies[code] = compiled(function)
    body = tracer.bodies[code]
    if isinstance(body, Compiled):
        return invoke(tracer, closure_of(tracer, function, body), args, kwargs)[0]
    return run_without_source(tracer, function, args, kwargs)[0]


def _call_library(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    for intercept in rules.INTERCEPTORS:
        if (value := intercept(tracer, function, args, kwargs)) is not NotImplemented:
            return value
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if name == "append" and type(owner) is list:
        tracer.change(owner)
        return owner.append(*map(tracer.settled, args))
    if function is len:
        return operations.length(tracer, *args)
    if name == "rvs" or isinstance(owner, random.Random) or "numpy.random" in str(type(owner)):
        if name not in ("seed", "getstate", "get_state"):
            tracer.warn_of_sampling(name)
    if tracer.needs_resolving or any(isinstance(a, Iterator) for a in args):
        args = [_opened(tracer, function, argument) for argument in args]
    if isinstance(function, np.ufunc) and len(args) == function.nin + 1:
        args, kwargs = args[:-1], {**kwargs, "out": args[-1]}
    if (changed := mutation.target(function, args, kwargs)) is not ABSENT:
        return mutation.call(tracer, changed, function, args, kwargs)
    if function in (getattr, hasattr) and type(attributes(args[0]).get(args[1])) is Maybe:
        raise NeedsReplayError
    if function is map and mutation.is_changing_method(method := args[0]):
        args = [lambda *items: call(tracer, method, items, {}), *args[1:]]
    values = [*args, *kwargs.values()]
    has_callback = function is not isinstance and any(map(_is_callback, values))
    random_owner = isinstance(owner, list | tuple) and has_random(owner)
    if not (has_random(values) or has_callback or random_owner):
        run = partial(function, *args, **kwargs)
        lazy = [v for v in values if isinstance(v, Iterator) and type(v) is not Generated]
        value = replay(tracer, run, lazy) if lazy else tracer.natively(run)
    elif tracer.is_ragged(owner) and name != "copy":
        raise ragged(f"call `{name}` on it")
    else:
        value = _call_with_random(tracer, function, args, kwargs, has_callback)
        if hasattr(type(value), "iloc") and has_random(value.to_numpy().ravel().tolist()):
            value = like(wrapped(value.to_numpy()), value)
    value = tracer.resolved(wrapped(value))
    makes = isinstance(function, type) or name in _MAKERS or _is_numpy(function)
    if makes and not isinstance(value, NUMERIC) and not any(value is given for given in values):
        tracer.heap.born(value)
    return value


def _is_callback(value: Any) -> bool:
    return callable(value) and not isinstance(value, type)


def _opened(tracer: Tracer, function: Any, argument: Any) -> Any:
    """An argument with its random content in view: an iterator that will be used up, as a list."""
    if isinstance(argument, Iterator) and function is not next:
        iteration.use(tracer, argument)
        if isinstance(argument, Generated):
            return argument.again()
        if rules.uses_up(function) or getattr(function, "__name__", "") == "extend":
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
        if function in (any, all) and getattr(args[0], "observes", False):
            raise ModelError(
                f"`{function.__name__}` stops early, but this generator observes",
                "Write a `for` loop with `break`, or use a list comprehension.",
            )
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
        return replay(tracer, run, values)
    separate = all(isinstance(v, (*NUMERIC, Choice)) or not has_random(v) for v in values)
    if not separate or isinstance(function, np.ufunc) or has_random(owner) or _builds(function):
        return tracer.natively(run)
    return opaque.of_single_values(tracer, function, args, kwargs, run)


def _is_pandas_isin(function: Any) -> bool:
    """It hashes its arguments, and ignores the error that would ask for a replay."""
    return getattr(function, "__name__", "") == "isin" and hasattr(function, "__self__")


def _is_numpy(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).partition(".")[0] == "numpy"


def _builds(function: Any) -> bool:
    """Whether a callable is a class of containers, which keeps its arguments as they are."""
    return isinstance(function, type) and issubclass(function, tuple | list | dict | deque)

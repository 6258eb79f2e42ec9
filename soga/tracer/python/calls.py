"""Calls. The user's functions are inlined; the rest go to `library_calls`."""

from __future__ import annotations

import inspect
from functools import partial, singledispatchmethod
from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any

from soga.errors import is_internal
from soga.tracer.libraries import pointwise, standard
from soga.tracer.python import caches, control, library_calls, mistakes, mutation
from soga.tracer.python.compiler import compiled
from soga.tracer.python.frames import Closure, Compiled, Frame
from soga.tracer.python.heap import Scope
from soga.tracer.python.reach import is_library
from soga.tracer.replay.sourceless import run_without_source
from soga.tracer.values import choices
from soga.tracer.values.symbolic import (
    NUMBERS,
    PLAIN_DATA,
    Choice,
    Random,
    has_random,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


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
            if function.__name__ == "sample" and function.__module__.startswith("soga.posterior"):
                tracer.warn_of_sampling("sample")
            return function(*args, **kwargs)
        if not is_library(filename) or tracer.is_users(function):
            follow = partial(call_users, tracer, function, args, kwargs)
            return pointwise.followed_or_called(tracer, follow, function, args, kwargs)
        if args and isinstance(args[0], Random) and hasattr(function, "register"):
            return _dispatched(tracer, function, args, kwargs)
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
    return library_calls.call(tracer, function, args, kwargs)


def _dispatched(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call what `functools.singledispatch` would choose for the value that a random one takes."""
    first, *rest = args
    if type(first) is Choice:
        return control.cases(tracer, first, lambda v: call(tracer, function, (v, *rest), kwargs))
    kind = type(standard.stand_in(tracer, first))
    if hasattr(function, "dispatch"):
        return call(tracer, function.dispatch(kind), args, kwargs)
    method = getattr(function.register, "__self__", None)
    if isinstance(method, singledispatchmethod):
        bound = inspect.getclosurevars(function).nonlocals
        chosen: Any = method.dispatcher.dispatch(kind)
        return call(tracer, chosen.__get__(bound["obj"], bound["cls"]), args, kwargs)
    return library_calls.call(tracer, function, args, kwargs)


def _only_reads(method: Any) -> bool:
    owner = getattr(method, "__self__", None)
    plain = type(owner) in PLAIN_DATA and not has_random(owner)
    return plain and mutation.is_reading_method(method)


def _is_ours_or_users(function: Any) -> bool:
    if type(function) is not FunctionType:
        return False
    filename = function.__code__.co_filename
    return is_internal(filename) or not is_library(filename)


def _has_users_init(kind: Any) -> bool:
    return kind.__new__ is object.__new__ and _is_ours_or_users(kind.__init__)


def call_users(tracer: Tracer, function: FunctionType, args: Any, kwargs: Any) -> Any:
    """Inline a function of the user's, or replay it if it cannot be interpreted."""
    code = function.__code__
    if code not in tracer.bodies:
        tracer.bodies[code] = compiled(function)
        tracer.warnings.update({text: text for text in mistakes.warnings_of(function)})
    body = tracer.bodies[code]
    if isinstance(body, Compiled):
        return invoke(tracer, closure_of(tracer, function, body), args, kwargs)[0]
    return run_without_source(tracer, function, args, kwargs)[0]

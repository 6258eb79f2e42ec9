"""Functions whose source is not at hand, as from standard input, the REPL or `exec`.

They run natively and are replayed. Their globals are swapped for ones that send calls back to the
tracer, so that `math.exp`, `max` and helpers mean what they mean in a file.
"""

from __future__ import annotations

import builtins
import linecache
import random
import sys
from collections.abc import Iterator
from types import FrameType, FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import Site, is_internal
from soga.tracer.libraries import rules
from soga.tracer.python.heap import Scope
from soga.tracer.python.iteration import drained
from soga.tracer.python.reach import mentioned
from soga.tracer.replay import bytecode
from soga.tracer.replay.paths import replay
from soga.tracer.values.arrays import RandomArray
from soga.tracer.values.symbolic import active

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_NEEDS_ITS_CALLER = (locals, globals, vars, dir, eval, exec, breakpoint, next)


class _Conversion(type):
    """Stands for `int`, `float` or `bool`: the same type to `isinstance`, but traced if called."""

    original: type

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return _traced(cls.original, args, kwargs)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.original)


_CONVERSIONS: dict[type, type] = {
    kind: _Conversion(kind.__name__, (), {"original": kind, "dtype": np.dtype(kind)})
    for kind in (int, float, bool)
}


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self.module = module

    def __getattribute__(self, name: str) -> Any:
        return _routed(getattr(object.__getattribute__(self, "module"), name))


class _Function:
    def __init__(self, function: Any) -> None:
        self.original, self.tracer = function, active()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.tracer.called_back()
        return _traced(self.original, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)


def _traced(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    tracer = active()
    if rules.uses_up(function):
        # An iterator is native code too, so it must run while that is replayed.
        args = [drained(tracer, a) if isinstance(a, Iterator) else a for a in args]
    outer, tracer.replay = tracer.replay, None
    try:
        value = tracer.call(
            function, [*map(_plain, args)], {k: _plain(v) for k, v in kwargs.items()}
        )
    finally:
        tracer.replay = outer
    # Native code cannot turn a numeric array into a random one when it first stores into it.
    if function in (np.zeros, np.empty, np.ones, np.full) and type(value) is np.ndarray:
        return RandomArray(tracer.heap.born(value.astype(object)))
    return value


def _plain(value: Any) -> Any:
    if type(value) is tuple and any(type(item) is _Conversion for item in value):
        return tuple(map(_plain, value))
    return value.original if type(value) in (_Conversion, _Function) else value


def _routed(value: Any) -> Any:
    if isinstance(value, ModuleType):
        return _Module(value)
    if isinstance(value, type):
        return _CONVERSIONS.get(value, value)
    if callable(value) and not any(value is other for other in _NEEDS_ITS_CALLER):
        own = type(value) is FunctionType and is_internal(value.__code__.co_filename)
        if not own and (hasattr(value, "__name__") or not hasattr(value, "__dict__")):
            return _Function(value)
    return active().resolved(value)


class _Globals(dict[str, Any]):
    def __init__(self, real: dict[str, Any]) -> None:
        super().__init__(
            __builtins__={
                **vars(builtins),
                "__import__": lambda *args, **kwargs: _Module(__import__(*args, **kwargs)),
            }
        )
        self.real = real

    def __missing__(self, name: str) -> Any:
        for namespace in (self.real, vars(builtins)):
            if name in namespace:
                return _routed(namespace[name])
        raise KeyError(name)


def _random_states() -> Any:
    numpy: Any = np.random.get_state() if "numpy.random" in sys.modules else None
    return random.getstate(), numpy and (numpy[1].tobytes(), numpy[2:])


def run_without_source(
    tracer: Tracer, function: FunctionType, args: Any, kwargs: Any, keep_locals: bool = False
) -> tuple[Any, list[list[str]]]:
    """A function's value, and the text of what it returns as far as its bytecode tells.

    With `keep_locals`, the value comes in a pair with the function's local variables.
    """
    code, b = function.__code__, tracer.builder
    namespace = function.__globals__
    real = namespace.real if isinstance(namespace, _Globals) else namespace
    routed = FunctionType(code, _Globals(real), None, function.__defaults__, function.__closure__)
    routed.__kwdefaults__ = function.__kwdefaults__
    returns: set[int] = set()
    last: dict[str, Any] = {}

    def on_call(frame: FrameType, event: str, _: Any) -> Any:
        return on_event if isinstance(frame.f_globals, _Globals) else None

    def on_event(frame: FrameType, event: str, _: Any) -> Any:
        if event == "line":
            line = linecache.getline(frame.f_code.co_filename, frame.f_lineno).strip()
            b.site = Site(frame.f_code.co_filename, frame.f_lineno, frame.f_code.co_name, line)
            tracer.turn()
        elif event == "return" and frame.f_code is code:
            returns.add(frame.f_lasti)
            last["locals"] = dict(frame.f_locals) if keep_locals else None
        return on_event

    def run() -> Any:
        previous = sys.gettrace()
        sys.settrace(on_call)
        try:
            value = _plain(routed(*args, **kwargs))
        finally:
            sys.settrace(previous)
        return (value, Scope(last["locals"] if value is None else {})) if keep_locals else value

    shared = [real[name] for name in mentioned(code) if name in real]
    states = _random_states() if keep_locals else None
    flow, tracer.flow, start = tracer.flow, None, len(b.graph.nodes)
    try:
        with tracer.entering(code):
            changed = [*args, *kwargs.values(), *shared, *(function.__closure__ or ())]
            value = replay(tracer, run, changed)
    finally:
        tracer.flow = flow
    if flow is not None:
        flow.follow(b.graph.nodes[start:])
    if keep_locals and states != _random_states():
        tracer.warn_of_sampling("a random number generator")
    return value, [texts for at in sorted(returns) if (texts := bytecode.returned(code, at))]

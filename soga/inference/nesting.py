"""Inference inside a model. Each inner posterior is worked out once, at whatever depth."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import CellType, FunctionType
from typing import Any

import numpy as np

from soga.errors import is_internal
from soga.tracer.entry import refuse_random_inputs
from soga.tracer.python.heap import is_record, read
from soga.tracer.python.reach import mentioned, reaches
from soga.tracer.request import Request

WORK = 2000.0
"""The estimated microseconds of an inner inference."""

_MAX_KEPT = 20_000


@dataclass
class Nest:
    """What the outermost inference knows of those inside it."""

    depth: int = 0
    solved: int = 0
    known: dict[Hashable, Any] = field(default_factory=dict)
    errors: list[float | None] = field(default_factory=list)
    """Of the posteriors that the present inference has read."""


_nest: ContextVar[Nest | None] = ContextVar("soga_nest", default=None)


def current() -> Nest:
    return _nest.get() or Nest()


def _frozen(value: Any) -> Any:
    """Raises `TypeError` for a value that may change unseen."""
    if isinstance(value, list | tuple):
        return type(value), *map(_frozen, value)
    if isinstance(value, dict):
        return dict, *map(_frozen, value.items())
    if isinstance(value, set):
        return frozenset(value)
    if type(value) is np.ndarray and value.dtype != object:
        return value.dtype, value.shape, value.tobytes()
    hashing: Any = type(value).__hash__
    if hashing in (None, object.__hash__) and not (callable(value) or value is None):
        raise TypeError
    return type(value), value


def _shallow(value: Any) -> Any:
    """What changes by itself is looked at by itself."""
    if isinstance(value, tuple | list | dict | set | np.ndarray) or type(value).__hash__ is None:
        return None
    return value


def _surroundings(function: Any) -> Hashable:
    """The present contents of the globals and closures that a function may read."""
    found: list[Hashable] = []

    def note(value: Any) -> bool:
        if isinstance(value, FunctionType) and not is_internal(value.__code__.co_filename):
            own = [value.__globals__.get(name) for name in mentioned(value.__code__)]
        elif isinstance(value, np.ndarray):
            own = [hash(value.tobytes())]
        elif isinstance(value, list | dict | set | deque | CellType) or is_record(value):
            own = read(value)
            own = [*own, *own.values()] if isinstance(own, dict) else own
        else:
            own = list(value) if isinstance(value, tuple) else []
        found.append(tuple(map(_shallow, own)))
        return False

    reaches([function], note)
    return tuple(found)


def once(request: Request, infer: Callable[[], Any]) -> Any:
    """`infer()`, unless this very call was made earlier inside the same inference."""
    refuse_random_inputs(request)
    if (nest := _nest.get()) is None:
        token = _nest.set(Nest())
        try:
            return infer()
        finally:
            _nest.reset(token)
    try:
        key = (
            request.function,
            request.options,
            request.observes,
            _frozen([request.args, request.kwargs]),
            _surroundings(request.function),
        )
    except TypeError:
        key = None
    if (posterior := nest.known.get(key)) is None:
        errors, nest.errors, nest.depth = nest.errors, [], nest.depth + 1
        try:
            posterior = infer()
        finally:
            nest.errors, nest.depth, nest.solved = errors, nest.depth - 1, nest.solved + 1
        if key is not None and len(nest.known) < _MAX_KEPT:
            nest.known[key] = posterior
    if posterior.error != 0 and posterior.error not in nest.errors:
        nest.errors.append(posterior.error)
    return posterior

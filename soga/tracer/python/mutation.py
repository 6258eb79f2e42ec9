"""The methods and builtins that are known to change an object. `watch` finds any other call."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.tracer.libraries import rules
from soga.tracer.python import control, iteration
from soga.tracer.python.iteration import Generated
from soga.tracer.replay.paths import replay
from soga.tracer.values import indexing, operations
from soga.tracer.values.arrays import ragged
from soga.tracer.values.symbolic import ABSENT

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_CONTAINERS = (list, dict, set, deque)
_READING = frozenset([*dir(tuple), *dir(frozenset), *dir(Mapping)]) - {
    "__init__",
    "__setattr__",
    "__delattr__",
}
"""A container's method only reads if an immutable container has one of that name."""
_CHANGING = frozenset(name for kind in _CONTAINERS for name in dir(kind)) - _READING


def is_changing_method(function: Any) -> bool:
    """Whether a callable is a method, such as `append`, that changes a container."""
    owner = getattr(function, "__self__", None)
    return isinstance(owner, _CONTAINERS) and getattr(function, "__name__", "") in _CHANGING


def is_reading_method(function: Any) -> bool:
    """Whether a callable is a method that leaves a container or a text as it is."""
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if isinstance(owner, _CONTAINERS):
        return name in _READING and not (name == "__getitem__" and hasattr(owner, "__missing__"))
    return isinstance(owner, str | tuple | frozenset)


def target(function: Any, args: Any) -> Any:
    """The object that a call is known to change, or `ABSENT`."""
    owner = getattr(function, "__self__", None)
    if is_changing_method(function) or (type(owner) is np.ndarray and function.__name__ == "fill"):
        return owner
    return args[0] if function is next or function is setattr or function is delattr else ABSENT


def call(tracer: Tracer, owner: Any, function: Any, args: Any, kwargs: Any) -> Any:
    """Call a function that changes `owner`."""
    name = function.__name__
    if function is next:
        iteration.use(tracer, owner, wholly=False)
        if not isinstance(owner, Generated):
            return next(*args)
        if tracer.is_ragged(owner):
            there = operations.truth(tracer, owner)
            first = partial(indexing.item, tracer, owner, 0)
            value = control.branch(tracer, there, first, lambda: next(iter(()), *args[1:]))
            owner.spent = True
            return control.going_on(value)
    if tracer.is_ragged(owner) and name not in ("extend", "clear"):
        raise ragged(f"call `{name}` on it")
    bound = getattr(function, "__self__", None) is owner
    if bound and name == "sort" and isinstance(owner, list):
        return tracer.store(owner, slice(None), rules.RULES[sorted](tracer, owner, **kwargs))
    if bound and name == "extend":
        args = [list(tracer.iterate(*args))]
    if bound and name == "fill":
        return tracer.store(owner, ..., *args)
    tracer.change(owner)
    return replay(tracer, partial(function, *args, **kwargs), [owner])

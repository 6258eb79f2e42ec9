"""Library calls that change one of their arguments, which the heap must hear of first."""

from __future__ import annotations

import bisect
import heapq
import operator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import ModelError
from soga.tracer.libraries import rules
from soga.tracer.python import control, iteration
from soga.tracer.python.iteration import Generated
from soga.tracer.replay.paths import replay
from soga.tracer.values import indexing, operations
from soga.tracer.values.arrays import RandomArray, ragged
from soga.tracer.values.symbolic import ABSENT, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_IN_PLACE = "iadd isub imul itruediv ior iand ixor setitem delitem".split()
METHODS = frozenset(
    "append appendleft extend extendleft insert pop popleft popitem remove clear reverse rotate "
    "sort update setdefault subtract add discard fill put put_nowait partition move_to_end "
    "difference_update intersection_update symmetric_difference_update __setattr__".split()
    + [f"__{name}__" for name in _IN_PLACE]
)
_FUNCTIONS = (
    *(heapq.heappush, heapq.heappop, heapq.heapify, heapq.heapreplace, heapq.heappushpop),
    *(bisect.insort, bisect.insort_left, setattr, next),
    *(np.copyto, np.put, np.putmask, np.place, np.fill_diagonal, np.put_along_axis),
    *[getattr(operator, name) for name in _IN_PLACE],
)


def is_changing_method(function: Any) -> bool:
    """Whether a callable is a method, such as `append`, of a container."""
    if getattr(function, "__name__", "") not in METHODS:
        return False
    kind = type(getattr(function, "__self__", None))
    holds = hasattr(kind, "__setitem__") or hasattr(kind, "discard") or hasattr(kind, "qsize")
    return holds and (not hasattr(kind, "iloc") or function.__name__ in ("pop", "insert", "update"))


def target(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The object that a call changes, or `ABSENT`."""
    if is_changing_method(function) or kwargs.get("inplace") is True:
        return getattr(function, "__self__", ABSENT)
    name = getattr(function, "__name__", "")
    unbound = name in METHODS and hasattr(function, "__objclass__")
    at = name == "at" and isinstance(getattr(function, "__self__", None), np.ufunc)
    if (unbound and not hasattr(function, "__self__")) or at or function in _FUNCTIONS:
        return args[0]
    return kwargs["out"] if "out" in kwargs and not has_random([args, kwargs]) else ABSENT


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
    if (bound and name == "fill") or (function is np.copyto and not kwargs):
        return tracer.store(owner, ..., args[-1])
    if isinstance(owner, np.ndarray | RandomArray) and has_random([args, kwargs]):
        raise ModelError(
            f"soga cannot follow `{name}` as it changes an array with random values",
            "Assign to the items, as in `array[i] += value`.",
        )
    tracer.change(owner)
    return replay(tracer, partial(function, *args, **kwargs), [owner])

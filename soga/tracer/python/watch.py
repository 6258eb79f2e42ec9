"""Finding out what a library call changes, by comparing its arguments before and after."""

from __future__ import annotations

import array
import copy
import functools
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from soga.errors import CannotTraceError, ModelError
from soga.tracer.python import heap
from soga.tracer.python.reach import ATOMS, is_users_class
from soga.tracer.values.arrays import RandomArray

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_BUFFERS = (bytearray, array.array)
_LARGE_BYTES = 2**15
"""Comparing an array costs about as much as the call itself up to this size."""


class Change(BaseException):
    """A call that was tried as a pure function changed an argument. That has been undone."""


class _Seen(NamedTuple):
    target: Any
    contents: Any
    foreign: Any
    """The library's object that this is part of, whose state cannot be joined, or `None`."""


class Watch:
    """The contents of all that a call could change in some values."""

    def __init__(self, tracer: Tracer, values: Iterable[Any], always: bool) -> None:
        """Without `always`, libraries' own objects are watched under a random condition only."""
        self.tracer = tracer
        always = always or tracer.builder.path.guard is not None
        self.seen = [_Seen(t, _read(t), foreign) for t, foreign in _changeable(values, always)]

    def changed(self) -> list[_Seen]:
        return [seen for seen in self.seen if _differs(seen)]

    def undo(self) -> bool:
        """Put back what has changed, and say whether anything had."""
        changed = self.changed()
        for seen in changed:
            _write(seen.target, seen.contents)
        return bool(changed)

    def record(self) -> None:
        """Tell the heap of each change, as if it were still to come."""
        tracer, changed = self.tracer, self.changed()
        after = [_read(seen.target) for seen in changed]
        for seen in changed:
            _write(seen.target, seen.contents)
        for seen in changed:
            if seen.foreign is None:
                tracer.change(seen.target)
            else:
                tracer.change_everywhere(seen.foreign)
        for seen, contents in zip(changed, after, strict=True):
            _write(seen.target, contents)


def recorded(tracer: Tracer, run: Callable[[], Any], values: list[Any], fixed: bool) -> Any:
    """`run()`, with its changes to `values` known to the heap, or undone if it fails.

    With `fixed`, it may change arrays only if they hold random values already.
    """
    watch = Watch(tracer, values, always=False)
    try:
        value = run()
        if fixed and _lost_a_store(watch, value):
            raise lost_store()
    except BaseException:
        watch.undo()
        raise
    watch.record()
    return value


def lost_store() -> ModelError:
    return CannotTraceError(
        "soga cannot follow this call as it changes an array with random values",
        "Assign to the items, as in `array[i] += value`.",
    )


def _lost_a_store(watch: Watch, value: Any) -> bool:
    """NumPy's functions give `None` if they work in place, which they may have done on a copy."""
    kinds = {type(seen.target) for seen in watch.changed()}
    return np.ndarray in kinds or (value is None and RandomArray not in kinds and bool(watch.seen))


def tried(watch: Watch, function: Any, use: Callable[[Any], Any]) -> Any:
    """`use(function)`, which takes it for pure. Raises `Change` as soon as it proves not to be."""

    @functools.wraps(function, updated=())
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        finally:
            if watch.undo():
                raise Change

    try:
        return use(checked if watch.seen else function)
    finally:
        watch.seen = []  # Inference may go on calling it.


def worth_watching(tracer: Tracer, function: Any, values: list[Any]) -> list[Any]:
    """The values of a call with nothing random in it, but for arrays that need no comparing."""
    memory, kept = tracer.heap, []
    for value in values:
        if type(value) is np.ndarray and id(value) not in memory.twins:
            if memory.is_covered(value):
                continue
            if value.nbytes > _LARGE_BYTES and len(memory.snapshots) == 1:
                # Outside branches, all that is at stake is the undoing of a change to a global.
                key = getattr(function, "__name__", ""), id(value)
                if key in memory.compared:
                    continue
                memory.compared.add(key)
        elif type(value) in ATOMS:
            continue
        kept.append(value)
    return kept


def _changeable(values: Iterable[Any], with_foreign: bool) -> Iterator[tuple[Any, Any]]:
    found, pending = set(), [(value, None) for value in values]
    while pending:
        value, foreign = pending.pop()
        if type(value) in ATOMS or id(value) in found:
            continue
        found.add(id(value))
        inner: Any = ()
        if isinstance(value, list | tuple | deque | dict):
            inner = value.values() if isinstance(value, dict) else value
        elif isinstance(value, np.ndarray):
            if not value.flags.writeable:
                continue
        elif isinstance(value, set | RandomArray):
            pass
        elif type(value) is SimpleNamespace or is_users_class(type(value)):  # type: ignore[arg-type]
            inner = heap.attributes(value).values()
        elif with_foreign and foreign is None and _is_foreign(value):
            foreign = value
            inner = () if _is_whole(value) else _public(heap.attributes(value)).values()
        else:
            continue
        if not isinstance(value, tuple):
            yield value, foreign
        if not ATOMS.issuperset(map(type, inner)):
            pending.extend([(item, foreign) for item in inner])


def _is_foreign(value: Any) -> bool:
    """Whether a value is a library's object that holds data."""
    if _is_whole(value):
        return True
    holds = heap.is_record(value) or hasattr(type(value), "__setitem__")
    return holds and hasattr(value, "__dict__") and not isinstance(value, Iterator)


def _is_whole(value: Any) -> bool:
    """Whether a value is copied and compared as one."""
    return isinstance(value, _BUFFERS) or hasattr(type(value), "iloc")


def _public(attributes: dict[str, Any]) -> dict[str, Any]:
    """Libraries keep caches in private attributes, and fill them when they are only read."""
    return {name: value for name, value in attributes.items() if not name.startswith("_")}


def _read(target: Any) -> Any:
    if type(target) is RandomArray:
        return target.items.copy()
    if _is_whole(target):
        return copy.copy(target) if isinstance(target, _BUFFERS) else target.copy()
    return heap.read(target)


def _write(target: Any, contents: Any) -> None:
    if isinstance(target, _BUFFERS):
        target[:] = contents
    elif _is_whole(target):
        target.__setstate__(contents.__getstate__())
    elif isinstance(target, np.ndarray) and target.shape != contents.shape:
        raise ModelError("soga cannot follow an array that is resized", "Use `np.resize`.")
    else:
        heap.write(target.items if type(target) is RandomArray else target, contents)


def _differs(seen: _Seen) -> bool:
    target, old, foreign = seen
    if isinstance(target, np.ndarray | RandomArray):
        new: Any = target.items if type(target) is RandomArray else target
        return bool(new.tobytes() != old.tobytes())
    if isinstance(target, (set, *_BUFFERS)):
        return bool(target != old)
    if _is_whole(target):
        return not target.equals(old)
    new = heap.read(target)
    if foreign is target:
        old, new = _public(old), _public(new)
    if isinstance(new, dict):
        old, new = [*old, *old.values()], [*new, *new.values()]
    return len(old) != len(new) or any(map(operator.is_not, old, new))

"""Mutable state, with snapshots that cost nothing until an object is about to change.

Each arm of a random branch changes the real lists, dicts, arrays and objects in place. So
aliases behave as in Python, and the state is rolled back before the next arm.
"""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from types import CellType, MemberDescriptorType, SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from soga.errors import ModelError
from soga.graph.forms import Array


class Scope(dict[str, Any]):
    """The local variables of one call."""


class Snapshot:
    """The contents that changed objects had at one time."""

    __slots__ = ("saved", "time")

    def __init__(self, time: int) -> None:
        self.time = time
        self.saved: dict[int, tuple[Any, Any]] = {}


def owner(array: Array) -> Array:
    """The array of which this one is a view, or itself."""
    while True:
        base = getattr(array.base, "base", None) if hasattr(array.base, "__dict__") else array.base
        if not isinstance(base, np.ndarray):
            return array
        array = base


@lru_cache(maxsize=512)
def _slot_names(kind: type) -> list[str]:
    declared = [vars(base) for base in kind.__mro__ if "__slots__" in vars(base)]
    return [n for names in declared for n in names if type(names[n]) is MemberDescriptorType]


def attributes(target: Any) -> dict[str, Any]:
    """An object's attributes, in slots or not."""
    names = _slot_names(type(target))  # type: ignore[arg-type]
    slots = {name: getattr(target, name) for name in names if hasattr(target, name)}
    return {**getattr(target, "__dict__", {}), **slots}


def read(target: Any) -> Any:
    """A shallow copy of an object's contents."""
    if isinstance(target, dict):
        return dict(target)
    if isinstance(target, list | deque):
        return list(target)
    if isinstance(target, set | np.ndarray):
        return target.copy()
    if isinstance(target, CellType):
        with suppress(ValueError):
            return {"cell_contents": target.cell_contents}
    return attributes(target)


def is_unchanged(target: Any, contents: Any) -> bool:
    """Whether an object still has the contents that were `read` from it."""
    if isinstance(target, np.ndarray):
        return bool(target.tobytes() == contents.tobytes())
    if isinstance(target, set):
        return bool(target == contents)
    present = read(target)
    if isinstance(present, dict):
        present, contents = ([*own, *own.values()] for own in (present, contents))
    return len(present) == len(contents) and all(map(operator.is_, present, contents))


def write(target: Any, contents: Any) -> None:
    """Replace an object's contents."""
    if isinstance(target, dict):
        for key in target.keys() - contents.keys():
            del target[key]
        if type(target) is not Scope and list(target) != list(contents)[: len(target)]:
            target.clear()
        for key, value in contents.items():
            target[key] = value
    elif isinstance(target, list | deque):
        target.clear()
        target.extend(contents)
    elif isinstance(target, set):
        target.clear()
        target.update(contents)
    elif isinstance(target, np.ndarray):
        if target.flags.writeable:
            target[...] = contents
    else:
        present = attributes(target)
        base: Any = type if isinstance(target, type) else object
        for name in present.keys() - contents.keys():
            base.__delattr__(target, name)
        for name, value in contents.items():
            if name not in present or present[name] is not value:
                base.__setattr__(target, name, value)


def is_record(value: Any) -> bool:
    """Whether a value is an instance of a plain class, which keeps its state in attributes."""
    kind = type(value)
    if kind is SimpleNamespace:
        return True
    plain = kind.__new__ is object.__new__ and kind is not object  # type: ignore[comparison-overlap]
    library = kind.__module__.partition(".")[0] in ("soga", "numpy", "scipy", "pandas")
    return plain and not library and not callable(value)


def is_tracked(value: Any) -> bool:
    """Whether `read` sees all that changing an object can change."""
    if isinstance(value, list | dict | set | deque | np.ndarray):
        return True
    library = type(value).__module__.partition(".")[0]
    if library == "pandas" or isinstance(value, np.flatiter | bytearray | memoryview):
        return False
    return library not in ("array", "collections", "queue")


def reachable(root: Any) -> Iterable[Any]:
    """The mutable objects and tuples that can be reached from a value."""
    found: dict[int, Any] = {}
    pending = [root]
    while pending:
        value = pending.pop()
        if id(value) in found:
            continue
        if isinstance(value, list | tuple | deque | dict):
            inner = value.values() if isinstance(value, dict) else value
        elif isinstance(value, np.ndarray | set) or hasattr(type(value), "recipe"):
            inner = ()
        elif isinstance(value, CellType) or is_record(value):
            inner = read(value).values()
        else:
            continue
        found[id(value)] = value
        pending.extend(item for item in inner if type(item) not in (int, float, str))
    return found.values()


class Heap:
    def __init__(self) -> None:
        self.time = 0
        self.snapshots = [Snapshot(0)]
        """The first is restored when tracing ends, so that globals are left as they were."""
        self.births: dict[int, tuple[Any, int]] = {}
        self.promoted: dict[int, tuple[Array, Array]] = {}
        """Numeric arrays that came to hold random values, and the object arrays that took over."""
        self.twins: dict[int, list[Any]] = {}
        """An object, then those that it is on some paths only. See `join`."""
        self.compared: set[tuple[str, int]] = set()
        """The names of library functions, each with a large array that it was watched on."""
        self.has_ragged = False

    def snapshot(self, scope: Scope) -> Snapshot:
        """Remember the present. `scope` is saved at once, so that assigning a name is free."""
        self.time += 1
        snapshot = Snapshot(self.time)
        snapshot.saved[id(scope)] = (scope, dict(scope))
        self.snapshots.append(snapshot)
        return snapshot

    def release(self, snapshot: Snapshot) -> None:
        self.snapshots.remove(snapshot)

    def born(self, target: Any) -> Any:
        """Note that an object is new: earlier snapshots have no claim on it."""
        if len(self.snapshots) > 1:
            self.births[id(target)] = (target, self.time)
        return target

    def is_newer(self, target: Any, time: int) -> bool:
        return self.births.get(id(target), (None, -1))[1] >= time

    def is_covered(self, array: Array) -> bool:
        """Whether an array may change with no further notice."""
        root, latest = owner(array), self.snapshots[-1]
        return id(root) in latest.saved or self.is_newer(root, latest.time)

    def touch(self, target: Any) -> None:
        """Call this before changing an object."""
        if isinstance(target, np.ndarray):
            target = owner(target)
        key, contents = id(target), None
        birth = self.births[key][1] if key in self.births else -1
        for snapshot in reversed(self.snapshots):
            if key in snapshot.saved or snapshot.time <= birth:
                break
            if contents is None:
                contents = read(target)
            snapshot.saved[key] = (target, contents)

    def restore(self, snapshot: Snapshot) -> None:
        for target, contents in list(snapshot.saved.values()):
            self.touch(target)
            write(target, contents)

    def promote(self, array: Array) -> Array:
        """An object array that stands for a numeric one, and for its views, from now on."""
        root = owner(array)
        if root.dtype == object:
            return array
        if id(root) not in self.promoted:
            if not (root.flags.c_contiguous or root.flags.f_contiguous):
                raise ModelError(
                    "a random value is stored in a view of someone else's memory",
                    "Store it in a copy: `array = array.copy()`.",
                )
            objects = root.astype(object)
            self.promoted[id(root)] = (root, objects)
            if id(root) in self.births:
                self.births[id(objects)] = (objects, self.births[id(root)][1])
            for snapshot in self.snapshots[1:]:
                if id(root) in snapshot.saved:
                    contents = snapshot.saved.pop(id(root))[1]
                    snapshot.saved[id(objects)] = (objects, contents.astype(object))
        root, objects = self.promoted[id(root)]
        if array is root:
            return objects
        offset = (array.ctypes.data - root.ctypes.data) // root.itemsize
        strides = [stride // root.itemsize * objects.itemsize for stride in array.strides]
        return as_strided(objects.ravel(order="K")[offset:], array.shape, strides)

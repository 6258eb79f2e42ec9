"""Joining the values, and the mutable state, of two paths."""

from __future__ import annotations

import copy
import dataclasses
import operator
from collections import deque
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.graph.forms import ZERO, Array, Form
from soga.tracer.builder import ONE, Path
from soga.tracer.python.heap import Scope, Snapshot, attributes, read, write
from soga.tracer.values import arithmetic, choices, conditions
from soga.tracer.values.arrays import RandomArray, objects, wrapped
from soga.tracer.values.methods import like_either
from soga.tracer.values.symbolic import ABSENT, NUMERIC, Condition, Maybe, UnjoinableError

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_ARRAYS = (np.ndarray, RandomArray)


class Join:
    """Joins a waiting path into the current one. Objects born from `since` on have no aliases
    that are older than the branch."""

    def __init__(self, tracer: Tracer, waiting: Path, current: Path, since: int) -> None:
        self.tracer, self.heap, self.builder = tracer, tracer.heap, tracer.builder
        self.index = ONE if waiting.guard is None else waiting.guard
        self.paths = [current, waiting]
        self.since = since
        self.joined: dict[tuple[int, int], tuple[Any, Any, Any]] = {}

    def state(self, snapshot: Snapshot) -> None:
        """Give every changed object contents that hold on both paths."""
        # Containers go before the scopes that name them, so that a copy reads joined contents.
        saved = sorted(
            snapshot.saved.values(),
            key=lambda item: (type(item[0]) is Scope, not isinstance(item[0], np.ndarray)),
        )
        for target, waiting in saved:
            current = read(target)
            if isinstance(target, np.ndarray):
                if target.dtype != object:
                    if np.array_equal(waiting, current, equal_nan=target.dtype.kind == "f"):
                        continue
                    target = self.heap.promote(target)
                contents: Any = self._array(objects(waiting), objects(current))
            elif isinstance(target, list | deque):
                if isinstance(target, deque) and len(waiting) != len(current):
                    raise UnjoinableError("the length of a deque is random", "Use a list.")
                contents = self._items(waiting, current)
            elif isinstance(target, dict | set) and type(target) is not Scope:
                keys = set if isinstance(target, set) else list
                if keys(waiting) != keys(current):
                    raise UnjoinableError(
                        f"the keys of a {type(target).__name__} depend on a random condition",
                        "Add every key before the branch, and change only the values in it.",
                    )
                contents = current if isinstance(target, set) else self._fields(waiting, current)
            else:
                contents = self._fields(waiting, current)
            self.heap.touch(target)
            write(target, contents)

    def value(self, waiting: Any, current: Any) -> Any:
        """The value that is `waiting` on that path and `current` on this one."""
        if waiting is current:
            return current
        key = id(waiting), id(current)
        if key not in self.joined:
            self.joined[key] = (waiting, current, self._value(waiting, current))
        return self.joined[key][2]

    def _value(self, waiting: Any, current: Any) -> Any:
        b = self.builder
        if isinstance(waiting, NUMERIC) and isinstance(current, NUMERIC):
            if (truth := conditions.deferred(b, self.index, (current, waiting))) is not None:
                return truth
            if _is_finite(waiting) and _is_finite(current):
                number = arithmetic.select(b, self.index, [current, waiting], self.paths)
                if all(isinstance(v, bool | np.bool_ | Condition) for v in (waiting, current)):
                    return conditions.from_indicator(b, conditions.as_form(b, number))
                return number
            return choices.choice(b, self.index, [current, waiting])
        if any(type(value) is Maybe or value is ABSENT for value in (waiting, current)):
            return self._maybe(waiting, current)
        waiting, current = self.tracer.resolved(waiting), self.tracer.resolved(current)
        if isinstance(waiting, _ARRAYS) and isinstance(current, _ARRAYS):
            if waiting.shape == current.shape:
                items = self._array(objects(waiting), objects(current))
                joined = like_either(wrapped(self.heap.born(items)), waiting, current)
                return self._copied(joined, waiting, current)
        elif type(waiting) is type(current):
            if isinstance(waiting, tuple) and len(waiting) == len(current):
                return getattr(waiting, "_make", tuple)(map(self.value, waiting, current))
            if type(waiting) is Scope:
                return Scope(self._fields(waiting, current))
            fresh = [self.heap.is_newer(value, self.since) for value in (waiting, current)]
            if any(fresh) and (joined := self._container(waiting, current)) is not None:
                return self._copied(self.heap.born(joined), waiting, current)
        return choices.pick(b, self.index, [current, waiting])

    def _container(self, waiting: Any, current: Any) -> Any:
        if isinstance(waiting, list):
            return self._items(waiting, current)
        if type(waiting) is dict and list(waiting) == list(current):
            return self._fields(waiting, current)
        if dataclasses.is_dataclass(waiting):
            joined = copy.copy(current)
            write(joined, self._fields(attributes(waiting), attributes(current)))
            return joined
        return None

    def _copied(self, joined: Any, *originals: Any) -> Any:
        """Note that changing `joined` should, on some paths, change an older object too."""
        for original in originals:
            if not self.heap.is_newer(original, self.since):
                self.heap.twins.setdefault(id(joined), [joined]).append(original)
                self.heap.twins.setdefault(id(original), [original]).append(joined)
        return joined

    def _maybe(self, waiting: Any, current: Any) -> Any:
        presence, values = zip(_presence(current), _presence(waiting), strict=True)
        if any(value is ABSENT for value in values):
            value = values[values[0] is ABSENT]
        else:
            value = self.value(values[1], values[0])
        numbers = [conditions.from_indicator(self.builder, form) for form in presence]
        present = arithmetic.select(self.builder, self.index, numbers)
        return Maybe(conditions.as_form(self.builder, present), value)

    def _items(self, waiting: list[Any], current: list[Any]) -> list[Any]:
        self.heap.has_ragged |= len(waiting) != len(current)
        same = list(map(operator.is_, waiting, current))
        start = same.index(False) if False in same else len(same)
        pairs = zip_longest(waiting[start:], current[start:], fillvalue=ABSENT)
        return current[:start] + [self.value(*pair) for pair in pairs]

    def _fields(self, waiting: dict[Any, Any], current: dict[Any, Any]) -> dict[Any, Any]:
        return {
            name: self.value(waiting.get(name, ABSENT), current.get(name, ABSENT))
            for name in waiting | current
        }

    def _array(self, waiting: Array, current: Array) -> Array:
        joined = np.empty(current.shape, object)
        joined.flat[:] = self._items(waiting.ravel().tolist(), current.ravel().tolist())
        return joined


def _presence(value: Any) -> tuple[Form, Any]:
    if type(value) is Maybe:
        return value.present, value.value
    return ZERO if value is ABSENT else ONE, value


def _is_finite(value: Any) -> bool:
    return not isinstance(value, float) or abs(value) < np.inf

"""What one turn leaves for the next: the places that hold it, and what is known of each value."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from soga.graph.forms import INF, Array, Bounds, Form
from soga.graph.nodes import Kind, kind_of
from soga.tracer.builder import Builder
from soga.tracer.python.heap import Heap, read, write
from soga.tracer.rolling.data import Datum, Hidden, Peel, Unroll, datum
from soga.tracer.values import choices, conditions
from soga.tracer.values.arrays import RandomArray, wrapped
from soga.tracer.values.symbolic import (
    NUMBERS,
    NUMERIC,
    TRUTHS,
    Choice,
    Maybe,
    Random,
    Scalar,
)

_MAX_LEAVES = 256


def is_plain(array: RandomArray) -> bool:
    """Whether an array is no more than its items: it has no labels, and rounds nothing."""
    return array.kind in (None, "f") and array.labels is None and array.axes is None


def flattened(value: Any, leaves: list[Any], containers: list[Any]) -> Any:
    """The layout of nested containers. Their items are added to `leaves`."""
    kind = type(value)
    if kind is Hidden or len(leaves) > _MAX_LEAVES:
        raise Unroll
    if kind is Maybe:
        label, items = None, [Scalar(value.present.terms, value.present.const), value.value]
    elif kind in (np.ndarray, RandomArray):
        if value.size > _MAX_LEAVES:
            raise Unroll
        if kind is RandomArray and not is_plain(value):
            raise Unroll
        kind, label = np.ndarray, value.shape
        items = list((value.items if type(value) is RandomArray else value).flat)
    elif kind is dict:
        label, items = tuple(value), list(value.values())
    elif kind in (list, tuple) or hasattr(kind, "_make"):
        label, items = None, list(value)
    else:
        leaves.append(value)
        return None
    containers.append(value)
    return kind, label, tuple([flattened(item, leaves, containers) for item in items])


def rebuilt(layout: Any, leaves: Iterator[Any]) -> Any:
    if layout is None:
        return next(leaves)
    kind, label, inner = layout
    items = [rebuilt(part, leaves) for part in inner]
    if kind is Maybe:
        return Maybe(*items)
    if kind is np.ndarray:
        return wrapped(np.fromiter(items, object).reshape(label).copy())
    if kind is dict:
        return dict(zip(label, items, strict=True))
    return getattr(kind, "_make", kind)(items)


def is_label(value: Any) -> bool:
    return value is None or isinstance(value, str | enum.Enum)


def opened(b: Builder, value: Any) -> tuple[Form, Callable[[Any], Any]]:
    """A random value as a form, and how to make its like from a variable."""
    if type(value) is Choice:
        if not all(map(is_label, value.values)):
            raise Unroll
        return value.index, lambda index: Choice(index, value.values)
    if not isinstance(value, NUMERIC) or conditions.needs_density(b, value):
        raise Unroll
    form = conditions.as_form(b, value)
    if not math.isfinite(form.const):
        raise Unroll
    if isinstance(value, TRUTHS):
        return form, lambda indicator: conditions.from_indicator(b, indicator)
    return form, lambda number: number


class RandomLeaf:
    """A carried random value. Its kind and bounds widen until they hold in every turn."""

    def __init__(self, b: Builder, initial: Any) -> None:
        self._is_truth = isinstance(initial, TRUTHS)
        self._labels: list[Any] | None = list(initial.values) if type(initial) is Choice else None
        self.initial, self._make = opened(b, initial)
        self.kind, self.bounds = kind_of(self.initial, b.kinds), b.bounds(self.initial)

    def value(self, variable: int) -> Any:
        number = Scalar({variable: 1.0})
        return self._make(number) if self._labels is None else Choice(number, [*self._labels])

    def form(self, b: Builder, value: Any) -> Form:
        """The form of what a turn leaves here."""
        if self._labels is None:
            if isinstance(value, TRUTHS) != self._is_truth or not isinstance(value, NUMERIC):
                raise Peel
            return opened(b, value)[0]
        index, labels = (
            (value.index, value.values) if type(value) is Choice else (Form({}), [value])
        )
        if not all(map(is_label, labels)):
            raise Peel
        self._labels += [label for label in labels if label not in self._labels]
        return conditions.as_form(b, choices.pick(b, index, [*map(self._labels.index, labels)]))

    def widen(self, kind: Kind, bounds: Bounds) -> bool:
        """Admit a value. Says whether that changed anything."""
        (low, high), before = self.bounds, (self.kind, self.bounds)
        if kind != self.kind:
            self.kind = min(max(kind, self.kind), Kind.MIXED)
        if self.kind is Kind.INTEGER:
            self.bounds = min(low, bounds[0]), max(high, bounds[1])
        else:
            low = low if bounds[0] >= low else 0.0 if bounds[0] >= 0 else -INF
            high = high if bounds[1] <= high else 1.0 if bounds[1] <= 1 else INF
            self.bounds = low, high
        if self.kind is Kind.DISCRETE:
            raise Unroll  # Its outcomes could no longer be listed.
        return (self.kind, self.bounds) != before


class DataLeaf:
    """A carried number that is not random, such as a counter or the datum before.

    Its value in each turn is guessed, until running the turns confirms the guess.
    """

    def __init__(self, initial: Any, turns: int) -> None:
        if not isinstance(initial, NUMBERS):
            raise Peel
        self._type, self._initial, self._tries = type(initial), initial, 0
        self._native = not isinstance(initial, np.generic)
        self._guess: Array = np.full(turns, initial)
        self._left, self._is_set = self._guess.copy(), np.zeros(turns, bool)
        self._shown: Any = None
        if self._guess.dtype == object:
            raise Unroll

    def value(self, turns: Array) -> Any:
        self._shown = datum(self._guess[turns], self._native)
        return self._shown

    def leave(self, turns: Array, value: Any) -> None:
        if type(value.at(0) if type(value) is Datum else value) is not self._type:
            raise Peel
        self._left[turns] = value.values if type(value) is Datum else value
        self._is_set[turns] = value is not self._shown

    def improve(self) -> bool:
        """Guess again, unless the guess was right. Says whether it did."""
        guess = np.concatenate([[self._initial], self._left[:-1]])
        if np.array_equal(guess, self._guess, equal_nan=guess.dtype.kind == "f"):
            return False
        self._tries += 1
        if self._tries > 5:
            raise Unroll
        if self._tries % 2 == 0 and guess.dtype.kind == "i":  # Try a running total.
            guess = np.concatenate([[self._initial], (self._left - self._guess)[:-1]]).cumsum()
        else:  # Try the value that was last set.
            is_set = np.append(True, self._is_set[:-1])
            guess = guess[np.maximum.accumulate(np.arange(len(guess)) * is_set)]
        self._guess = guess
        return True


def is_same(old: Any, new: Any) -> bool:
    plain = type(old) is type(new) and isinstance(old, (str, *NUMBERS))
    return old is new or (plain and bool(old == new))


class Slot:
    """A name, item or attribute that turns change. A leaf that none changes is `None`."""

    def __init__(self, holder: Any, key: Any, value: Any) -> None:
        self.holder, self.key = holder, key
        self.initial: list[Any] = []
        self.containers: list[Any] = []
        self.layout = flattened(value, self.initial, self.containers)
        self.leaves: list[RandomLeaf | DataLeaf | None] = [None] * len(self.initial)

    def get(self) -> Any:
        return (self.holder if isinstance(self.holder, list | dict) else read(self.holder))[
            self.key
        ]

    def put(self, heap: Heap, value: Any) -> None:
        heap.touch(self.holder)
        if isinstance(self.holder, list | dict):
            self.holder[self.key] = value
        else:
            write(self.holder, read(self.holder) | {self.key: value})

    def notice(self, b: Builder, place: int, value: Any, turns: int) -> bool:
        """Note what a turn left in a leaf. Says whether it must now be carried in another way."""
        leaf, initial = self.leaves[place], self.initial[place]
        if type(leaf) is RandomLeaf or (leaf is None and is_same(initial, value)):
            return False
        if isinstance(initial, Random):
            self.leaves[place] = RandomLeaf(b, initial)
        elif isinstance(value, Random):
            raise Peel
        elif leaf is None:
            self.leaves[place] = DataLeaf(initial, turns)
        return self.leaves[place] is not leaf

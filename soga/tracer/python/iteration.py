"""Iterating over values whose length may be random."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NoReturn

from soga.errors import ModelError
from soga.graph.nodes import Abandon, Kind, kind_of
from soga.tracer.python import control
from soga.tracer.python.heap import Scope, is_unchanged
from soga.tracer.values import conditions
from soga.tracer.values.symbolic import (
    Choice,
    Condition,
    Maybe,
    NeedsReplayError,
    Random,
    UnjoinableError,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

MAX_FIXED_TURNS = 10_000
"""A loop that paths leave at random is unrolled in full up to this length, and cut beyond it."""


class Generated(list[Any]):
    """The items of a generator expression, which is run to its end at once."""

    stopping_matters = has_effects = spent = False
    is_stale: Callable[[], bool] = bool
    """Whether what it read has changed since."""

    def __next__(self) -> Any:
        if not self:
            raise StopIteration
        return self.pop(0)

    def again(self) -> Generated:
        items = Generated(self)
        items.stopping_matters = self.stopping_matters
        return items

    def __contains__(self, item: Any) -> bool:
        self.check(is_drained=False)
        return super().__contains__(item)

    def check(self, is_drained: bool) -> None:
        """Raise unless it made no difference to run it early."""
        if self.is_stale() or (self.has_effects and not is_drained):
            raise UnjoinableError(
                "soga runs a generator to its end at once, and for this one that matters",
                "Write a `for` loop, or a list comprehension.",
            )


@contextmanager
def generating(tracer: Tracer, items: Generated) -> Iterator[None]:
    """Around the making of the items, to see what else that does."""
    start, snapshot = len(tracer.builder.graph.nodes), tracer.heap.snapshot(Scope())
    try:
        yield
    finally:
        tracer.heap.release(snapshot)
    changed = [pair for pair in snapshot.saved.values() if pair[0] is not items]
    items.has_effects = not all(is_unchanged(*pair) for pair in changed)
    items.stopping_matters = items.has_effects or tracer.has_observed(start)


def drained(tracer: Tracer, iterator: Iterator[Any]) -> Generated:
    """All that an iterator has left."""
    with generating(tracer, items := Generated()):
        for item in iterator:
            tracer.turn()
            items.append(item)
    return items


def use(tracer: Tracer, iterator: Any, wholly: bool = True, is_drained: bool = False) -> None:
    """Call this before advancing an iterator. No snapshot can turn one back."""
    generated = isinstance(iterator, Generated)
    if iterator.spent if generated else id(iterator) in tracer.advanced:
        raise UnjoinableError(
            "this iterator was used before, and soga cannot tell what it has left",
            "Put its items in a list, and keep an index into that.",
        )
    if generated:
        iterator.check(is_drained)
        iterator.spent = wholly
    elif tracer.builder.path.guard is not None:
        tracer.advanced[id(iterator)] = iterator


def _watched(tracer: Tracer, iterator: Iterator[Any]) -> Iterator[Any]:
    for item in iterator:
        if tracer.builder.path.guard is not None:
            tracer.advanced[id(iterator)] = iterator
        yield tracer.resolved(item)


class RandomRange(Random):
    """A `range` with random ends."""

    __slots__ = ("start", "step", "stop")

    def __init__(self, tracer: Tracer, *ends: Any) -> None:
        b = tracer.builder
        self.start, self.stop, self.step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
        if any(kind_of(conditions.as_form(b, end), b.kinds) is not Kind.INTEGER for end in ends):
            raise ModelError(
                "the number of loop turns must be a whole number, but it is continuous",
                "Round it with `int`, or loop to a fixed bound and test `if i < n:` inside.",
            )
        if isinstance(self.step, Random) or not self.step:
            raise ModelError("the step of a range must be fixed, and not 0", "Use a `while` loop.")

    def __iter__(self, *_: Any) -> NoReturn:
        raise NeedsReplayError

    __len__ = __getitem__ = __reversed__ = __iter__

    def items(self, tracer: Tracer) -> Iterator[Any]:
        b = tracer.builder
        gap = conditions.as_form(b, (self.stop - self.start) * (1 / self.step))
        endless = b.bounds(gap)[1] > MAX_FIXED_TURNS
        for turn in itertools.count():
            value = self.start + turn * self.step
            inside = value < self.stop if self.step > 0 else value > self.stop
            if type(inside) is not Condition:
                if not inside:
                    return
                yield value
            elif endless and turn >= tracer.unroll:
                control.branch(tracer, inside, lambda: b.add(Abandon, ()), lambda: None)
                return
            else:
                tracer.heap.has_ragged = True
                yield Maybe(conditions.indicator(b, inside), value)


def iterate(tracer: Tracer, value: Any) -> Iterable[Any]:
    """The items of a value. Those that exist on some paths only come as `Maybe`."""
    if type(value) is RandomRange:
        return value.items(tracer)
    if type(value) is Choice:
        value = tracer.sequence(Choice(value.index, [list(option) for option in value.values]))
    if type(value) is range or (type(value) in (list, tuple) and not tracer.needs_resolving):
        return value  # type: ignore[no-any-return]
    if isinstance(value, Iterator):
        use(tracer, value)
        return _watched(tracer, iter(value))
    return map(tracer.resolved, value)


def visit(tracer: Tracer, item: Any, run: Callable[[Any], Any]) -> Any:
    """`run(item)`, on the paths where the item exists."""
    if type(item) is not Maybe:
        return run(item)
    there = conditions.from_indicator(tracer.builder, item.present)
    return control.branch(tracer, there, lambda: run(item.value), lambda: None)

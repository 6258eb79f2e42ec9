"""When to try to keep a loop: at its start, and again after a few turns have been unrolled."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import numpy as np

from soga.tracer.python.frames import Frame, Run
from soga.tracer.python.heap import owner
from soga.tracer.python.syntax import local_names
from soga.tracer.rolling import syntax
from soga.tracer.rolling.data import Peel, Unroll
from soga.tracer.rolling.keeper import Keeper
from soga.tracer.rolling.tables import Remainder
from soga.tracer.rolling.tapes import Filled, Tape, storage
from soga.tracer.values.symbolic import NUMBERS, Random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

MIN_TURNS = 48
"""A shorter loop is as quick to unroll."""
_TRIES = (0, 1, 2, 4, 8, 16, 32)
"""After how many unrolled turns an attempt is made."""
_BYTES_PER_TURN = 64
"""About what the columns of a small body take. `max_memory` bounds the turns by this."""


class Roller:
    """Keeps one `for` statement whole, where it can."""

    def __init__(
        self,
        node: ast.For,
        assign: Callable[[Frame, Any], None],
        compile_body: Callable[[list[ast.stmt]], Run],
    ) -> None:
        self._node, self._assign, self._compile = node, assign, compile_body
        self._body: Run | None = None
        self._assigned = self._carried = frozenset[str]()
        self._growing: list[str] = []
        self._stored: list[str] = []
        self._refused = WeakSet["Tracer"]()

    def items(self, frame: Frame, iterable: Any) -> Iterator[Any] | None:
        """The items of the turns that must be unrolled, or `None` if all are. The others run
        as one node, when the first of them is asked for."""
        tracer = frame.tracer
        source = iterable
        if type(iterable).__name__ in ("dict_items", "dict_values", "Series"):
            source = iter(iterable)
        elif type(iterable) in (list, tuple, range, np.ndarray):
            if getattr(iterable, "ndim", 1) == 0 or not len(iterable[MIN_TURNS - 1 : MIN_TURNS]):
                return None
            source = iter(iterable)
        elif type(iterable) not in (zip, enumerate, map):
            return None
        if tracer in self._refused or not syntax.can_keep(self._node):
            return None
        if type(source) is map and syntax.is_over_rows(self._node):
            source = iter(list(source))
            return self._items(frame, iterable, source)
        with suppress(Unroll, OverflowError):
            if MIN_TURNS <= Remainder(source).length <= tracer.options.max_memory / _BYTES_PER_TURN:
                return self._items(frame, iterable, source)
        return None

    def _items(self, frame: Frame, iterable: Any, source: Iterator[Any]) -> Iterator[Any]:
        tracer, site = frame.tracer, frame.tracer.builder.site
        items, failures = iter(tracer.iterate(source)), 0
        if self._body is None:
            self._assigned = local_names([self._node.target, *self._node.body])
            self._carried = self._assigned & syntax.read_first(self._node)
            self._growing = [n for n in syntax.appended_to(self._node) if n not in self._assigned]
            self._stored = [n for n in syntax.stored_in(self._node) if n not in self._assigned]
            self._body = self._compile(syntax.with_lookups(self._node.body))
        # A number that turns replace is likely to be random from the second turn on.
        is_ready = not any(isinstance(frame.scope.get(name), NUMBERS) for name in self._carried)
        earlier: dict[str, list[Any]] = {}
        for done in range(_TRIES[-1] + 1):
            if done in _TRIES and (done or (is_ready and not self._targets(frame))):
                tracer.builder.site = site
                try:
                    keeper = self._keeper(frame, source, earlier, is_cautious=failures > 0)
                    cases = keeper.traced()
                except Unroll:
                    break
                except Peel:
                    pass
                except Exception:  # If the model is at fault, unrolling will say where.
                    failures += 1
                    if failures > 2:
                        break
                else:
                    keeper.commit(cases)
                    yield from items  # None is left, but a strict `zip` has yet to see that.
                    return
            if done + 1 in _TRIES:
                earlier = {name: list(target) for name, target in self._targets(frame).items()}
            try:
                yield next(items)
            except StopIteration:
                return
        self._refused.add(tracer)
        tracer.builder.site = site
        tracer.check_length(iterable)
        yield from items

    def _targets(self, frame: Frame) -> dict[str, Any]:
        """The long lists and arrays whose items the body sets."""
        found = {
            name: storage(frame.tracer.resolved(frame.scope.get(name))) for name in self._stored
        }
        return {
            name: items
            for name, items in found.items()
            if (type(items) is list or (type(items) is np.ndarray and items.ndim == 1))
            and len(items) >= MIN_TURNS
        }

    def _tapes(self, frame: Frame, earlier: dict[str, list[Any]], turns: int) -> dict[int, Tape]:
        """The lists that the body appends to, and what the last turn set one item of."""
        lists = [items for items in map(frame.scope.get, self._growing) if type(items) is list]
        tapes = {id(items): Tape(items, list(items)) for items in lists}
        for name, target in self._targets(frame).items():
            pairs = enumerate(zip(earlier.get(name, ()), target, strict=False))
            places = [i for i, (old, new) in pairs if isinstance(new, Random) and old is not new]
            if not places:
                raise Peel
            if len(places) == 1 and places[0] + turns < len(target):
                tapes[id(target)] = Filled(target, places[0] + 1)
        return tapes

    def _keeper(
        self, frame: Frame, source: Iterator[Any], earlier: dict[str, list[Any]], is_cautious: bool
    ) -> Keeper:
        def turn(item: Any) -> Any:
            assert self._body is not None
            self._assign(frame, item)
            return self._body(frame)

        tracer, remainder = frame.tracer, Remainder(source)
        b, promoted = tracer.builder, tracer.heap.promoted
        if b.path.guard is not None or b.path.journal is not None or b.literal or tracer.records:
            raise Unroll
        if any(type(s) is np.ndarray and id(owner(s)) in promoted for s in remainder.sequences):
            raise Unroll
        if remainder.length < MIN_TURNS // 2:
            raise Unroll
        own = self._assigned - self._carried
        if is_cautious:
            own -= frame.scope.keys() - local_names([self._node.target])
        tapes = self._tapes(frame, earlier, remainder.length)
        return Keeper(frame, turn, remainder, own, self._assigned - own, tapes)

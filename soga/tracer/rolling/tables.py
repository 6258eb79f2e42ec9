"""Reading the items of a container for many turns at once."""

from __future__ import annotations

import itertools
import math
import operator
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from soga.graph.forms import Array
from soga.tracer.rolling.data import Unroll, datum, has_data, uniform
from soga.tracer.values.symbolic import Maybe, Random, Scalar

Table: TypeAlias = Callable[[Array], Any]
"""From the place that each turn reads to the value that it gets."""

MAX_WIDTH = 256
"""The most items in one turn's row. Wider rows are quicker as arrays, turn by turn."""

_VALUE_MODULES = ("datetime", "decimal", "pandas")
"""Their objects are not compared with `is`, so turns need not agree on one that goes unused."""
_SEQUENCES: tuple[Any, ...] = ([], (), range(0), np.empty(0), {}, {}.values(), {}.items())
_SEQUENCE_ITERATORS = frozenset(type(iter(sequence)) for sequence in _SEQUENCES)


class Tables:
    """The containers that a loop reads by turn, each converted once."""

    def __init__(self, choose: Callable[[Sequence[Scalar], Array], Any]) -> None:
        self._choose = choose
        self._known: dict[int, tuple[Any, Table]] = {}
        self.nested: list[Sequence[Any]] = []
        """Rows that were read, which could be changed in place."""

    def reads(self, target: Any) -> bool:
        """Whether changing an object may change what the tables hold."""
        return id(target) in self._known or any(id(target) in map(id, r) for r in self.nested)

    def of(self, container: Any) -> Table:
        """The table of a list, tuple, range or array."""
        if id(container) not in self._known:
            self._known[id(container)] = (container, self.new(container))
        return self._known[id(container)][1]

    def new(self, items: Any) -> Table:
        if type(items) is range:
            if max(abs(items.start), abs(items.stop)) > 2**53:
                raise Unroll
            return lambda places: datum(items.start + items.step * places, native=True)
        if type(items) is np.ndarray:
            if math.prod(items.shape[1:]) > MAX_WIDTH or (items.dtype == object and items.ndim > 1):
                raise Unroll
            if items.dtype == object or items.dtype.kind == "U":
                return self.new(items.tolist())
            return lambda places: datum(items[places], native=False)
        kinds = set(map(type, items))
        if len(kinds) > 1:
            return self._mixed(items, type)
        (kind,) = kinds
        if kind in (float, int, bool) or issubclass(kind, np.number | np.bool_):
            return self._numbers(items, kind)
        if kind is Scalar:
            return lambda places: self._choose(items, places)
        if issubclass(kind, Random | Maybe) or (kind is not str and has_data(items[0])):
            raise Unroll
        if kind in (list, tuple, dict, np.ndarray) or hasattr(kind, "_make"):
            return self._rows(items, kind)
        objects = np.fromiter(items, object, len(items))
        if kind is str or kind.__module__.partition(".")[0] in _VALUE_MODULES:
            return lambda places: datum(objects[places], native=True)
        identities = np.fromiter(map(id, items), np.uint64, len(items))
        return lambda places: (uniform(identities[places]), objects[places[0]])[1]

    def _numbers(self, items: Sequence[Any], kind: type) -> Table:
        values: Array = np.fromiter(items, kind, len(items))
        if kind is int and np.abs(values).max() > 2**53:
            raise Unroll
        native = kind in (float, int, bool)

        def table(places: Array) -> Any:
            value = datum(values[places], native)
            if type(value) is float and value != value:
                # `is np.nan` can tell one NaN from another.
                gaps = [items[place] for place in places.tolist()]
                uniform(np.array([(gap is np.nan) + 2 * (gap is math.nan) for gap in gaps]))
                return gaps[0]
            return value

        return table

    def _mixed(self, items: Sequence[Any], key: Callable[[Any], Any]) -> Table:
        """Items that differ in kind, which turns must agree on."""
        keys = list(map(key, items))
        numbers = {found: code for code, found in enumerate(dict.fromkeys(keys))}
        codes = np.fromiter(map(numbers.__getitem__, keys), np.intp, len(keys))
        tables: dict[int, tuple[Table, Array]] = {}

        def table(places: Array) -> Any:
            code = uniform(codes[places])
            if code not in tables:
                alike = list(itertools.compress(items, (codes == code).tolist()))
                tables[code] = self.new(alike), np.cumsum(codes == code) - 1
            inner, ranks = tables[code]
            return inner(ranks[places])

        return table

    def _rows(self, rows: Sequence[Any], kind: Any) -> Table:
        layout: Any = {dict: tuple, np.ndarray: operator.attrgetter("shape", "dtype")}.get(
            kind, len
        )
        if len(set(map(layout, rows))) > 1:
            return self._mixed(rows, layout)
        if len(rows[0]) > MAX_WIDTH:
            raise Unroll
        if kind is np.ndarray:
            return self.new(np.array(rows))
        keys = list(rows[0] if kind is dict else range(len(rows[0])))
        columns = [self.new(list(map(operator.itemgetter(key), rows))) for key in keys]
        if kind in (list, dict):
            self.nested.append(rows)

        def table(places: Array) -> Any:
            items = [column(places) for column in columns]
            if kind is dict:
                return dict(zip(keys, items, strict=True))
            return getattr(kind, "_make", kind)(items)

        return table


class Remainder:
    """What a built-in iterator has left, read from its pickled form without advancing it."""

    def __init__(self, iterator: Any) -> None:
        self.sequences: list[Any] = []
        self._leaves: list[tuple[Any, int | None]] = []
        self._lengths: list[int] = []
        self._table = self._opened(iterator)
        if len({id(leaf) for leaf, _ in self._leaves}) < len(self._leaves) or not self._lengths:
            raise Unroll
        self.length = min(self._lengths)

    def items(self, tables: Tables, turns: Array) -> Any:
        return self._table(tables, turns)

    def _opened(self, iterator: Any) -> Callable[[Tables, Array], Any]:
        kind = type(iterator)
        if kind is zip:
            inner = [self._opened(part) for part in iterator.__reduce__()[1]]
            return lambda tables, turns: tuple([part(tables, turns) for part in inner])
        if kind is enumerate:
            source, first = iterator.__reduce__()[1]
            items = self._opened(source)
            return lambda tables, turns: (datum(first + turns, True), items(tables, turns))
        if kind is map:
            return self._mapped(*iterator.__reduce__()[1])
        if kind not in _SEQUENCE_ITERATORS:
            raise Unroll
        _, (sequence,), *state = iterator.__reduce__()
        if type(sequence) not in (list, tuple, range, np.ndarray):
            raise Unroll
        position = state[0] if state else None
        self.sequences.append(sequence)
        self._leaves.append((iterator, position))
        self._lengths.append(len(sequence) - (position or 0))
        return lambda tables, turns: tables.of(sequence)(turns + (position or 0))

    def _mapped(self, function: Any, *sources: Any) -> Callable[[Tables, Array], Any]:
        """pandas iterates over a column by `array.item`."""
        owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
        if len(sources) == 1 and name == "item" and type(owner) is np.ndarray and owner.ndim == 1:
            places, values = self._opened(sources[0]), owner.tolist()

            def table(tables: Tables, turns: Array) -> Any:
                place = places(tables, turns)
                return tables.of(values)(place.values) if has_data(place) else values[place]

            return table
        raise Unroll

    def skip(self) -> None:
        """Advance the iterator, as running all the turns would."""
        for leaf, position in self._leaves:
            if position is None:
                deque(itertools.islice(leaf, self.length), 0)
            else:
                leaf.__setstate__(position + self.length)

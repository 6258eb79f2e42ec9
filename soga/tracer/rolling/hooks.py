"""The tracer's operations while a body is traced for many turns at once.

Each hook passes on what it knows to mean the same in every turn, and refuses the rest.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.parameters import Domain
from soga.errors import MAX_SPREAD, Site, is_internal
from soga.graph.forms import Array
from soga.graph.nodes import Kind, Node
from soga.tracer.builder import Path
from soga.tracer.python.frames import Closure, Compiled
from soga.tracer.python.heap import Scope, is_record
from soga.tracer.python.reach import is_library
from soga.tracer.rolling import libraries
from soga.tracer.rolling.data import Datum, Hidden, Unroll, datum, has_data, replaced
from soga.tracer.rolling.tables import MAX_WIDTH, Tables
from soga.tracer.rolling.tapes import Filled, Tape, storage
from soga.tracer.values import arithmetic, choices
from soga.tracer.values.arrays import RandomArray, is_array, wrapped
from soga.tracer.values.symbolic import NUMERIC, Choice, Condition, Random, Scalar, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_MAX_STEPS = 1000
"""The most calls and inner turns in one turn. Beyond that, the inner loop is the one to keep."""
_MAX_OBSERVED = 8
"""A longer array that one turn observes is better left as one node for each turn."""

_VOCABULARY = ("soga.distributions", "soga.statements", "soga.tracer")
_HOOKED = (
    *("operate", "item", "store", "call", "iterate", "truth", "parameter", "draw", "observe"),
    *("factor", "turn", "entering", "change"),
)
_REFUSED = ("prune", "order", "cached_attribute", "warn_of_sampling")


def _refuse(*_: Any) -> None:
    raise Unroll


class Hooks:
    def __init__(self, tracer: Tracer) -> None:
        self.tracer, self.builder = tracer, tracer.builder
        self.plain: Any = type(tracer)
        self.tables = Tables(self._chosen)
        self.tapes: dict[int, Tape] = {}
        self.outer_nodes: set[Node] = set()
        self.outer_variables: set[int] = set()
        """Those made for lazy values from before the loop, which are no part of the body."""
        self.begin(np.empty(0))

    def begin(self, turns: Array) -> None:
        """Get ready to trace the body for some turns."""
        self.turns, self.path = turns, Path(None, self.builder.path)
        self.columns: dict[int, Array] = {}
        self.time, self._steps = self.tracer.heap.time, 0

    @contextmanager
    def installed(self) -> Iterator[None]:
        own = vars(self.tracer)
        changes = {name: getattr(self, name) for name in _HOOKED}
        changes |= dict.fromkeys(_REFUSED, _refuse) | {"keeps_loops": False, "vectorise": False}
        before = {name: own[name] for name in changes if name in own}
        own.update(changes)
        vars(self.builder)["at"] = self._at
        try:
            yield
        finally:
            del vars(self.builder)["at"]
            for name in changes:
                del own[name]
            own.update(before)

    def _is_inside(self, path: Path | None) -> bool:
        while path is not None and path is not self.path:
            path = path.parent
        return path is not None

    @contextmanager
    def _at(self, path: Path, site: Site) -> Iterator[None]:
        b = self.builder
        nodes, variables = len(b.graph.nodes), len(b.kinds)
        try:
            with type(b).at(b, path, site):
                yield
        finally:
            if not self._is_inside(path):
                self.outer_nodes.update(b.graph.nodes[nodes:])
                self.outer_variables.update(range(variables, len(b.kinds)))

    # Data as variables

    def column(self, value: Datum) -> Scalar:
        if not value.is_number:
            hash(value)  # Splits the turns by value.
        if value.column is None:
            values = value.values.astype(float)
            kind = Kind.INTEGER if (np.rint(values) == values).all() else Kind.DISCRETE
            variable = self.builder.variable(kind, (float(values.min()), float(values.max())))
            self.columns[variable], value.column = values, Scalar({variable: 1.0})
        return value.column

    def lifted(self, value: Any) -> Any:
        """A value with its data as variables."""
        return wrapped(replaced(value, self._lifted)) if has_data(value) else value

    def _lifted(self, value: Any) -> Any:
        if type(value) is not Choice:
            return self.column(value)
        return choices.pick(self.builder, value.index, [self.lifted(v) for v in value.values])

    def _chosen(self, items: Sequence[Scalar], places: Array) -> Any:
        used, index = np.unique(places, return_inverse=True)
        if len(used) == 1:
            return items[used[0]]
        arms = [items[place] for place in used.tolist()]
        return arithmetic.select(self.builder, self.column(Datum(index, native=True)), arms)

    # Hooks

    def operate(self, function: Any, *values: Any) -> Any:
        self._check_untaped(values)
        if any(map(has_data, values)):
            if function is np.equal and Scalar in map(type, values) and any(map(is_array, values)):
                raise Unroll
            if function in (np.divide, np.floor_divide, np.remainder, np.power):
                replaced(values[function is not np.power], bool)  # Zeros are a case apart.
            values = tuple(map(self.lifted, values))
        return self.plain.operate(self.tracer, function, *values)

    def truth(self, value: Any) -> Any:
        self._check_untaped([value])
        return self.plain.truth(self.tracer, value)

    def parameter(self, name: str, value: Any, domain: Domain) -> Any:
        if type(value) is Datum and value.is_number:
            domain.checked(name, value.values)
            return Datum(value.values.astype(float), native=True)
        return self.plain.parameter(self.tracer, name, self.lifted(value), domain)

    def draw(
        self, family: Any, location: Any, scale: Any, shapes: Any, *more: Any, **named: Any
    ) -> Any:
        if type(scale) is Datum and scale:
            if not 1 / MAX_SPREAD <= scale.values.min() <= scale.values.max() <= MAX_SPREAD:
                raise Unroll
        location, scale, *rest = map(self.lifted, (location, scale, *shapes))
        return self.plain.draw(self.tracer, family, location, scale, tuple(rest), *more, **named)

    def observe(self, condition: Any) -> None:
        if type(condition) is Condition and not self._is_inside(condition.path):
            raise Unroll  # Only the first turn would learn anything from it.
        if type(condition) is RandomArray and condition.size > _MAX_OBSERVED:
            raise Unroll
        self.plain.observe(self.tracer, condition)

    def factor(self, log_weight: Any) -> None:
        self.plain.factor(self.tracer, self.lifted(log_weight))

    def turn(self, count: int = 1) -> None:
        self._steps += count
        if self._steps > _MAX_STEPS:
            raise Unroll

    def entering(self, code: Any) -> Any:
        if not isinstance(code, Compiled):
            raise Unroll  # Code without source may do anything.
        return self.plain.entering(self.tracer, code)

    def iterate(self, value: Any) -> Any:
        self._check_repeatable([value])
        return self.plain.iterate(self.tracer, value)

    def is_new(self, value: Any) -> bool:
        return self.tracer.heap.is_newer(value, self.time)

    def change(self, target: Any) -> None:
        if isinstance(self.tapes.get(id(target)), Filled):
            raise Unroll
        if type(target) is Scope or not (self.is_new(target) or _is_watched(target)):
            raise Unroll
        self.plain.change(self.tracer, target)

    def store(self, container: Any, index: Any, value: Any) -> None:
        if isinstance(tape := self.tapes.get(id(storage(container))), Filled):
            tape.store(self.tracer.heap, index, self.tracer.settled(value), self.turns)
            return
        self._check_untaped([container])
        if isinstance(container, np.ndarray | RandomArray):
            if not self.is_new(container):
                raise Unroll
            value = self.lifted(value)
        self.plain.store(self.tracer, container, index, value)

    def _check_untaped(self, values: Any) -> None:
        """Refuse a growing list, or a copy of some of its hidden items."""
        for value in values if self.tapes else ():
            if id(storage(value)) in self.tapes or (
                type(value) is list and Hidden in map(type, value)
            ):
                raise Unroll

    def _check_repeatable(self, values: Any) -> None:
        self._check_untaped(values)
        if any(isinstance(value, Iterator) and not self.is_new(value) for value in values):
            raise Unroll

    def call(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        tracer, kind = self.tracer, type(function)
        if kind is partial:
            return self.call(function.func, (*function.args, *args), function.keywords | kwargs)
        code = function.__func__ if kind is MethodType else function
        if type(code) is FunctionType:
            filename = code.__code__.co_filename
            if is_internal(filename) and not code.__module__.startswith(_VOCABULARY):
                raise Unroll
            if is_internal(filename) or not is_library(filename) or tracer.is_users(code):
                return self.plain.call(tracer, function, args, kwargs)
        if kind is Closure or kind.__module__ == "soga.model":
            return self.plain.call(tracer, function, args, kwargs)
        owner = getattr(function, "__self__", None)
        if type(owner) is list and function.__name__ == "append":
            if isinstance(self.tapes.get(id(owner)), Filled):
                raise Unroll
            return self.plain.call(tracer, function, args, kwargs)
        if function is len and (tape := self.tapes.get(id(storage(args[0])))):
            return len(tape.target) if isinstance(tape, Filled) else tape.length(self.turns)
        values = [*args, *kwargs.values()]
        self._check_repeatable([owner, *values])
        if not libraries.is_pure(function, args, kwargs):
            raise Unroll
        if any(map(has_data, values)) and function not in libraries.STRUCTURAL:
            if any(map(has_random, values)) or any(isinstance(v, Random) for v in values):
                args, kwargs = [*map(self.lifted, args)], self.lifted(kwargs)
            elif (value := libraries.of_data(function, args, kwargs)) is not NotImplemented:
                return value
        value = self.plain.call(tracer, function, args, kwargs)
        return tracer.heap.born(value) if isinstance(value, Iterator) else value

    def item(self, container: Any, index: Any) -> Any:
        if tape := self.tapes.get(id(storage(container))):
            return tape.item(index, self.turns)
        if type(index) is Datum and not has_data(container):
            return self._looked_up(container, index)
        if type(index) is slice and has_data(index):
            return self._window(container, index)
        if type(index) is tuple and has_data(index):
            return self._cell(container, index)
        if has_random(index) and type(container) is np.ndarray:
            container = self.lifted(container)
        return self.plain.item(self.tracer, container, index)

    def _looked_up(self, container: Any, index: Datum) -> Any:
        if type(container) in (list, tuple, range, np.ndarray):
            return self.tables.of(container)(_places(index, len(container)))
        if type(container).__name__ == "Series" and container.dtype.kind in "fi":
            labels = container.index
            if type(labels).__name__ == "RangeIndex" and (labels.start, labels.step) == (0, 1):
                if index.values.min() >= 0:
                    return datum(container.to_numpy()[_places(index, len(labels))], native=False)
        if type(container) is not dict and not isinstance(container, RandomArray):
            hash(index)  # Splits the turns by value.
        if type(container) is dict:
            self.tables.nested.append([container])
        keys, places = index.distinct()
        items = [self.plain.item(self.tracer, container, key) for key in keys]
        if type(items[0]) is not RandomArray:
            return self.tables.new(items)(places)
        columns = np.stack([item.items.ravel() for item in items]).T.tolist()
        row = np.fromiter([self.tables.new(column)(places) for column in columns], object)
        return self.lifted(wrapped(row.reshape(items[0].shape)))

    def _window(self, container: Any, index: slice) -> Any:
        """`y[t - k : t]`."""
        if type(container) not in (list, tuple, np.ndarray) or index.step is not None:
            raise Unroll
        width = index.stop - index.start
        if type(width) is Datum or not 0 < width <= MAX_WIDTH or index.start < 0:
            raise Unroll
        places = _places(index.start, len(container) - width + 1)[:, None] + np.arange(width)
        if type(container) is np.ndarray:
            return datum(container[places], native=False)
        return type(container)(map(self.tables.of(container), places.T))

    def _cell(self, container: Any, index: tuple[Any, ...]) -> Any:
        """`x[t, j]`."""
        fixed = [slice(None) if type(part) is Datum else part for part in index]
        plain = all(isinstance(p, int | np.integer | slice) and type(p) is not bool for p in fixed)
        if type(container) is np.ndarray and plain and not has_data(fixed):
            view = container[tuple(fixed)]
            left = [part for part in index if type(part) in (Datum, slice)]
            axes = [axis for axis, part in enumerate(left) if type(part) is Datum]
            view = np.moveaxis(view, axes, range(len(axes)))
            if view.dtype == object or math.prod(view.shape[len(axes) :]) > MAX_WIDTH:
                raise Unroll
            places = [_places(left[axis], n) for axis, n in zip(axes, view.shape, strict=False)]
            return datum(view[tuple(places)], native=False)
        arrays = isinstance(container, np.ndarray | RandomArray)
        if not arrays or not all(isinstance(part, (Datum, *NUMERIC)) for part in index):
            raise Unroll
        return reduce(self.item, index, container)


def _is_watched(target: Any) -> bool:
    """Whether the changes that a turn makes to an older object can be carried as state."""
    return type(target) in (list, dict) or is_record(target)


def _places(index: Datum, length: int) -> Array:
    places = index.values
    if places.dtype.kind not in "iu" or places.min() < -length or places.max() >= length:
        raise Unroll
    return places.astype(np.intp) % length if places.min() < 0 else places

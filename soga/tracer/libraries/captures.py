"""The arguments of a call, made again with numbers in place of the random values in them.

That includes what their functions close over, and what their objects hold.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import Enum
from functools import partial
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from soga.errors import is_internal
from soga.graph.forms import Array
from soga.graph.nodes import Kind, kind_of
from soga.tracer.python.frames import Closure, Frame
from soga.tracer.python.heap import Scope, attributes, is_record, read, write
from soga.tracer.python.reach import ATOMS, is_library, is_users_class, mentioned
from soga.tracer.values.arrays import RandomArray, ragged
from soga.tracer.values.batches import Inputs, Reader
from soga.tracer.values.symbolic import Choice, Condition, Maybe, Scalar, active, scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

Maker: TypeAlias = Callable[[list[Any], dict[int, Any]], Any]
"""Takes what each reader gives at one point, and what has been made so far for that point."""

_COPIED = 10_000
"""An array up to this size is copied for each call, since it may serve as scratch space."""


class Captures:
    """Makers of plain values, and the readers that they need."""

    def __init__(self, tracer: Tracer) -> None:
        self.inputs = Inputs(tracer.builder)
        self.readers: list[Reader] = []
        self._makers: dict[int, tuple[Any, Maker]] = {}

    def maker(self, value: Any) -> Maker:
        """A value's maker. It keeps what the value holds now, whatever the model does later."""
        if isinstance(value, int | float | str | type | None):
            return lambda numbers, made: value
        if id(value) not in self._makers:
            key, own = id(value), list[Maker]()

            def once(numbers: list[Any], made: dict[int, Any]) -> Any:
                if key not in made:
                    made[key] = own[0](numbers, made)
                return made[key]

            self._makers[key] = value, once
            own.append(self._new(active().resolved(value), key))
        return self._makers[id(value)][1]

    def _leaf(self, value: Any, convert: Callable[[Any], Any]) -> Maker:
        place = len(self.readers)
        self.readers.append(self.inputs.reader(value))
        return lambda numbers, made: convert(numbers[place])

    def _new(self, value: Any, key: int) -> Maker:
        kind: Any = type(value)
        kinds = self.inputs.builder.kinds
        if kind is Scalar:
            return self._leaf(value, round if kind_of(value, kinds) is Kind.INTEGER else float)
        if kind is Condition:
            return self._leaf(value, bool)
        if kind is RandomArray:
            return self._leaf(value, np.array)
        if kind is Choice:
            index, arms = self._leaf(scalar(value.index), round), [*map(self.maker, value.values)]
            return lambda *point: arms[index(*point)](*point)
        if kind is Maybe:
            raise ragged("pass it on")
        if kind is np.ndarray:
            kept: Array = value.copy()
            return lambda *point: kept.copy() if kept.size <= _COPIED else kept
        if kind in (list, tuple) and ATOMS.issuperset(map(type, value)):
            atoms = tuple(value)
            return lambda *point: kind(atoms)
        if kind in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
            items, build = [*map(self.maker, value)], getattr(value, "_make", kind)
            return lambda *point: build([item(*point) for item in items])
        if kind is dict:
            return self._fields(value)
        if kind is partial:
            parts = self.maker((value.func, value.args, value.keywords))
            return lambda *point: _partial(*parts(*point))
        if kind is MethodType and is_users_class(value.__self__.__class__):
            pair = self.maker((value.__func__, value.__self__))
            return lambda *point: MethodType(*pair(*point))
        if kind is Closure:
            return self._closure(value, key)
        if kind is FunctionType:
            return self._function(value, key)
        if kind is SimpleNamespace or is_users_class(kind):
            return self._record(value, key)
        return lambda *point: value

    def _fields(self, fields: dict[Any, Any]) -> Maker:
        makers = {name: self.maker(value) for name, value in fields.items()}
        return lambda *point: {name: make(*point) for name, make in makers.items()}

    def _record(self, value: Any, key: int) -> Maker:
        if not is_record(value) and (isinstance(value, Enum) or not callable(value)):
            return lambda *point: value
        fields = self._fields(attributes(value))

        def make(numbers: list[Any], made: dict[int, Any]) -> Any:
            made[key] = copy.copy(value)
            write(made[key], fields(numbers, made))
            return made[key]

        return make

    def _surroundings(self, namespace: Any, names: Iterable[str], cells: Any) -> Maker:
        """Makes empty globals and cells, and what fills them: they may lead back to their function.

        Code without source has stand-in globals, which need the tracer that made them.
        """
        namespace, contents = getattr(namespace, "real", namespace), {}
        for place, cell in enumerate(cells):
            with suppress(ValueError):
                contents[place] = cell.cell_contents
        used = self._fields({name: namespace[name] for name in names if name in namespace})
        held, module = self._fields(contents), namespace.get("__name__")

        def make(*point: Any) -> Any:
            own, fresh = {"__name__": module}, tuple(CellType() for _ in cells)

            def fill() -> None:
                own.update(used(*point))
                for place, value in held(*point).items():
                    fresh[place].cell_contents = value

            return own, fresh, fill

        return make

    def _function(self, function: FunctionType, key: int) -> Maker:
        code = function.__code__
        if is_library(code.co_filename) or is_internal(code.co_filename):
            if not active().is_users(function):
                return lambda *point: function
        surroundings = self._surroundings(
            function.__globals__, list(mentioned(code)), function.__closure__ or ()
        )
        defaults = self.maker((function.__defaults__, function.__kwdefaults__))
        given = self._fields(vars(function))

        def make(numbers: list[Any], made: dict[int, Any]) -> Any:
            namespace, cells, fill = surroundings(numbers, made)
            new = made[key] = FunctionType(code, namespace, None, None, cells)
            new.__defaults__, new.__kwdefaults__ = defaults(numbers, made)
            vars(new).update(given(numbers, made))
            fill()
            return new

        return make

    def _closure(self, closure: Closure, key: int) -> Maker:
        """A function of the interpreter's, with new frames around it."""
        compiled, nested, home = closure.compiled, closure.nested, closure.home
        names = compiled.free_names
        surroundings = self._surroundings(home.globals, sorted(names), home.cells)
        defaults = self.maker((closure.bind.__defaults__, closure.bind.__kwdefaults__))
        given = self._fields({k: v for k, v in vars(closure).items() if k not in Closure.OWN})
        scopes: list[Maker] = []
        frame: Frame | None = home
        while frame is not None:
            scopes.insert(0, self._fields({n: v for n, v in frame.scope.items() if n in names}))
            frame = frame.parent

        def make(numbers: list[Any], made: dict[int, Any]) -> Any:
            (namespace, cells, fill), frames = surroundings(numbers, made), list[Frame]()
            for _ in scopes:
                frames.append(
                    Frame(active(), Scope(), frames[-1] if frames else None, namespace, cells)
                )
            positional, keywords = defaults(numbers, made)
            made[key] = Closure(compiled, frames[-1], positional, keywords, nested)
            for own, scope in zip(frames, scopes, strict=True):
                own.scope.update(scope(numbers, made))
            vars(made[key]).update(given(numbers, made))
            fill()
            return made[key]

        return make


def watch(made: dict[int, Any]) -> Callable[[], bool]:
    """Gives a function that tells whether any container or record among these has changed."""
    mutable = [
        v
        for v in made.values()
        if type(v) in (list, dict, np.ndarray) or is_users_class(v.__class__)
    ]
    before = [(value, read(value)) for value in mutable if not isinstance(value, tuple | Enum)]

    def differ(old: Any, new: Any) -> bool:
        if isinstance(old, np.ndarray):
            return bool(old.tobytes() != new.tobytes())
        if isinstance(old, dict):
            return old.keys() != new.keys() or differ([*old.values()], [*new.values()])
        return len(old) != len(new) or any(map(operator.is_not, old, new))

    return lambda: any(differ(old, read(value)) for value, old in before)


def _partial(function: Any, args: Any, keywords: Any) -> Any:
    return partial(function, *args, **keywords)

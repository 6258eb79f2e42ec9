"""The arguments of a call, made again with numbers in place of the random values in them.

That includes what their functions close over, and what their objects hold.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from types import CellType, FunctionType, MethodType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from soga.graph.forms import Array
from soga.graph.nodes import Kind, kind_of
from soga.tracer.python.frames import Closure, Context, Frame
from soga.tracer.python.heap import Scope, attributes, is_record, write
from soga.tracer.values.arrays import RandomArray, ragged
from soga.tracer.values.batches import Inputs, Reader
from soga.tracer.values.symbolic import Choice, Condition, Maybe, Scalar, active, scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

Maker: TypeAlias = Callable[[list[Any], dict[int, Any]], Any]
"""Takes what each reader gives at one point, and what has been made so far for that point."""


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
            self._makers[key] = (
                value,
                lambda numbers, made: made[key] if key in made else own[0](numbers, made),
            )
            own.append(self._new(active().resolved(value), key))
        return self._makers[id(value)][1]

    def _leaf(self, value: Any, convert: Callable[[Any], Any]) -> Maker:
        place = len(self.readers)
        self.readers.append(self.inputs.reader(value))
        return lambda numbers, made: convert(numbers[place])

    def _new(self, value: Any, key: int) -> Maker:
        kind, kinds = type(value), self.inputs.builder.kinds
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
            return lambda *point: kept.copy()
        if kind in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
            items, build = [*map(self.maker, value)], getattr(value, "_make", kind)
            return lambda *point: build([item(*point) for item in items])
        if kind is dict:
            return self._fields(value)
        if kind is partial:
            parts = self.maker((value.func, value.args, value.keywords))
            return lambda *point: _partial(*parts(*point))
        if kind is MethodType and is_record(value.__self__):
            pair = self.maker((value.__func__, value.__self__))
            return lambda *point: MethodType(*pair(*point))
        if kind is Closure:
            return self._closure(value, key)
        if kind is FunctionType:
            return self._function(value, key)
        if is_record(value) or type(getattr(kind, "__call__", None)) is FunctionType:  # noqa: B004
            return self._record(value, key)
        return lambda *point: value

    def _fields(self, fields: dict[Any, Any]) -> Maker:
        makers = {name: self.maker(value) for name, value in fields.items()}
        return lambda *point: {name: make(*point) for name, make in makers.items()}

    def _record(self, value: Any, key: int) -> Maker:
        count, fields = len(self.readers), self._fields(attributes(value))
        if count == len(self.readers) and not is_record(value):
            return lambda *point: value

        def make(numbers: list[Any], made: dict[int, Any]) -> Any:
            made[key] = copy.copy(value)
            write(made[key], fields(numbers, made))
            return made[key]

        return make

    def _function(self, function: FunctionType, key: int) -> Maker:
        """A native function. Code without source has stand-in globals, which need a tracer."""
        namespace = getattr(function.__globals__, "real", function.__globals__)
        contents = {}
        for place, cell in enumerate(function.__closure__ or ()):
            with suppress(ValueError):
                contents[place] = cell.cell_contents
        defaults = self.maker((function.__defaults__, function.__kwdefaults__))
        held = self._fields(contents)

        def make(numbers: list[Any], made: dict[int, Any]) -> Any:
            cells = tuple(CellType() for _ in function.__code__.co_freevars)
            new = made[key] = FunctionType(function.__code__, namespace, None, None, cells)
            new.__defaults__, new.__kwdefaults__ = defaults(numbers, made)
            vars(new).update(vars(function))
            for place, value in held(numbers, made).items():
                cells[place].cell_contents = value
            return new

        return make

    def _closure(self, closure: Closure, key: int) -> Maker:
        """A function of the interpreter's, with new frames around it."""
        names = _names(closure.compiled.body) - set(closure.compiled.binder.co_varnames)
        levels, frame = [], closure.home
        while True:
            scope = {name: value for name, value in frame.scope.items() if name in names}
            levels.append((self._fields(scope), frame.globals, frame.cells))
            if frame.parent is None:
                break
            frame = frame.parent
        compiled, nested = closure.compiled, closure.nested
        defaults = self.maker((closure.bind.__defaults__, closure.bind.__kwdefaults__))

        def make(numbers: list[Any], made: dict[int, Any]) -> Any:
            frames: list[Frame] = []
            for _, namespace, cells in reversed(levels):
                frames.append(
                    Frame(active(), Scope(), frames[-1] if frames else None, namespace, cells)
                )
            positional, keywords = defaults(numbers, made)
            made[key] = Closure(compiled, frames[-1], positional, keywords, nested)
            for own, (fields, *_) in zip(frames, reversed(levels), strict=True):
                own.scope.update(fields(numbers, made))
            return made[key]

        return make


def _partial(function: Any, args: Any, keywords: Any) -> Any:
    return partial(function, *args, **keywords)


@lru_cache(maxsize=256)
def _names(body: Any) -> frozenset[str]:
    """All the text that compiled code holds, among which is each name that it reads."""
    names, seen, pending = set(), set(), [body]
    while pending:
        part = pending.pop()
        if id(part) in seen:
            continue
        seen.add(id(part))
        if type(part) is str:
            names.add(part)
        elif type(part) is FunctionType:
            for cell in part.__closure__ or ():
                with suppress(ValueError):
                    pending.append(cell.cell_contents)
        elif isinstance(part, list | tuple) and type(part) is not Context:
            pending += part
        elif type(part) is partial:
            pending += [part.func, *part.args, *part.keywords.values()]
        elif type(part).__module__.startswith("soga.") and type(part) is not Context:
            pending += attributes(part).values()
    return frozenset(names)

"""Functions as the interpreter holds them, and the frames in which they run."""

from __future__ import annotations

import ast
from collections.abc import Callable
from types import CellType, FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from soga.errors import ModelError, Site
from soga.tracer.python.heap import Scope

if TYPE_CHECKING:
    from soga.tracer.python.control import Meeting
    from soga.tracer.tracer import Tracer

Run: TypeAlias = Callable[["Frame"], Any]
"""A compiled expression, or a compiled statement, which gives `ENDED` or `None`."""


class UnsupportedError(ModelError):
    """Syntax that the interpreter does not run. A helper that has it runs natively instead."""


Assigner: TypeAlias = Callable[["Frame", Any], None]
"""The compiled left side of an assignment."""


class Grammar(NamedTuple):
    """The compilers of constructs that nest in each other, so that none imports another back."""

    expression: Callable[[ast.expr, Context], Run]
    target: Callable[[ast.expr, Context], Assigner]
    definition: Callable[[ast.FunctionDef | ast.Lambda, Context], Run]
    loop: Callable[[ast.For | ast.While, Context], Run]


class Context(NamedTuple):
    """What the compiler knows of the code around a node."""

    file: str
    lines: list[str]
    function: str
    scopes: tuple[frozenset[str], ...]
    """The local names of this function, then of each enclosing one."""
    cells: tuple[str, ...]
    grammar: Grammar
    statement: Site | None = None

    def expression(self, node: ast.expr) -> Run:
        return self.grammar.expression(node, self)

    def target(self, node: ast.expr) -> Assigner:
        return self.grammar.target(node, self)

    def site(self, node: ast.stmt | ast.expr) -> Site:
        return Site(self.file, node.lineno, self.function, self.lines[node.lineno - 1].strip())

    def unsupported(self, node: ast.stmt | ast.expr, what: str, remedy: str) -> UnsupportedError:
        return UnsupportedError(f"{what} is not supported in a model", remedy, self.site(node))


class Frame:
    __slots__ = (
        *("breaks", "cells", "continues", "globals", "parent"),
        *("returned", "returns", "scope", "tracer"),
    )
    returns: Meeting
    breaks: Meeting
    continues: Meeting
    returned: Site
    """The last `return` that ran."""

    def __init__(
        self,
        tracer: Tracer,
        scope: Scope,
        parent: Frame | None,
        namespace: dict[str, Any],
        cells: tuple[CellType, ...],
    ) -> None:
        self.tracer = tracer
        self.scope = scope
        self.parent = parent
        self.globals = namespace
        self.cells = cells

    def outer(self, depth: int) -> Frame:
        frame = self
        for _ in range(depth):
            assert frame.parent is not None
            frame = frame.parent
        return frame


class Compiled(NamedTuple):
    body: Run
    binder: Any
    """The code of a function with the same signature, which returns its arguments by name."""
    returns: list[list[str]]
    """For each `return` statement, the source text of the whole value and then of each item."""


class Closure:
    """A function that the interpreter runs. Native code can call it too."""

    def __init__(
        self, compiled: Compiled, home: Frame, defaults: Any, keyword_defaults: Any, nested: bool
    ) -> None:
        self.compiled, self.home, self.nested = compiled, home, nested
        self.bind = FunctionType(compiled.binder, {}, None, defaults)
        self.bind.__kwdefaults__ = keyword_defaults
        self.__name__ = compiled.binder.co_name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.home.tracer.called_back().call(self, args, kwargs)

"""Functions as the interpreter holds them, and the frames in which they run."""

from __future__ import annotations

import ast
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple, TypeAlias

from soga.errors import CannotTraceError, Site
from soga.tracer.tracer import Frame as Frame

Run: TypeAlias = Callable[["Frame"], Any]
"""A compiled expression, or a compiled statement, which gives `ENDED` or `None`."""


class UnsupportedError(CannotTraceError):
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


class Compiled(NamedTuple):
    body: Run
    binder: Any
    """The code of a function with the same signature, which returns its arguments by name."""
    returns: list[list[str]]
    """For each `return` statement, the source text of the whole value and then of each item."""
    free_names: frozenset[str]
    """The names that it, or a function inside it, may read from outside."""


class Closure:
    """A function that the interpreter runs. Native code can call it too."""

    OWN = ("compiled", "home", "nested", "bind")
    """Its other attributes are the user's."""

    def __init__(
        self, compiled: Compiled, home: Frame, defaults: Any, keyword_defaults: Any, nested: bool
    ) -> None:
        self.compiled, self.home, self.nested = compiled, home, nested
        self.bind = FunctionType(compiled.binder, {}, None, defaults)
        self.bind.__kwdefaults__ = keyword_defaults
        self.__name__ = compiled.binder.co_name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.home.tracer.called_back().call(self, args, kwargs)

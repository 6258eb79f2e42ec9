"""Functions as the interpreter holds them, and the frames in which they run."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Iterator
from types import CellType, FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from soga.errors import ModelError, Site
from soga.tracer.heap import Scope
from soga.tracer.values import active

if TYPE_CHECKING:
    from soga.tracer.control import Meeting
    from soga.tracer.tracer import Tracer

Run: TypeAlias = Callable[["Frame"], Any]
"""A compiled expression, or a compiled statement, which gives `ENDED` or `None`."""

_SCOPES = (ast.FunctionDef, ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class UnsupportedError(ModelError):
    """Syntax that the interpreter does not run. A helper that has it runs natively instead."""


class Context(NamedTuple):
    """What the compiler knows of the code around a node."""

    file: str
    lines: list[str]
    function: str
    scopes: tuple[frozenset[str], ...]
    """The local names of this function, then of each enclosing one."""
    cells: tuple[str, ...]
    statement: Site | None = None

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
        return active().call(self, args, kwargs)


def parameter_names(arguments: ast.arguments) -> list[str]:
    listed = [*arguments.posonlyargs, *arguments.args, *arguments.kwonlyargs]
    return [a.arg for a in [*listed, arguments.vararg, arguments.kwarg] if a is not None]


def binder(name: str, arguments: ast.arguments) -> Any:
    """Python's own argument matching for a signature, as a code object."""
    bare = copy.deepcopy(arguments)
    bare.defaults, bare.kw_defaults = [], [None] * len(bare.kwonlyargs)
    for node in ast.walk(bare):
        if isinstance(node, ast.arg):
            node.annotation = None
    pairs = ", ".join(f"{name!r}: {name}" for name in parameter_names(arguments))
    function = eval(f"lambda {ast.unparse(bare)}: {{{pairs}}}")
    return function.__code__.replace(co_name=name, co_qualname=name)


def own_nodes(statements: list[Any], stop: tuple[type, ...] = ()) -> Iterator[Any]:
    """The nodes of some statements, without the insides of nested scopes or of `stop` nodes."""
    pending = list(reversed(statements))
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, stop):
            pending.extend(node.orelse)  # type: ignore[attr-defined]
        elif not isinstance(node, _SCOPES):
            pending.extend(reversed(list(ast.iter_child_nodes(node))))


def local_names(statements: list[Any]) -> frozenset[str]:
    """The names that some statements bind in their own scope."""
    bound, declared = set(), set()
    for node in own_nodes(statements):
        match node:
            case ast.Name(name, ast.Store() | ast.Del()) | ast.FunctionDef(name):
                bound.add(name)
            case ast.MatchAs(_, str(name)) | ast.MatchStar(str(name)):
                bound.add(name)
            case ast.alias(name, alias):
                bound.add(alias or name.partition(".")[0])
            case ast.Global(names) | ast.Nonlocal(names):
                declared.update(names)
    return frozenset(bound - declared)

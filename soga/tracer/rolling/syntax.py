"""What the text of a loop says about keeping it."""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterator
from typing import Any

from soga.tracer.values.symbolic import active

_REFUSED = (
    *(ast.Break, ast.Return, ast.With, ast.Try, ast.Import, ast.ImportFrom, ast.Delete),
    *(ast.Global, ast.Nonlocal, ast.FunctionDef, ast.ClassDef, ast.MatchClass),
)


def can_keep(node: ast.For) -> bool:
    """Whether every turn runs to its end, and has no statement with an effect of its own."""
    return not any(isinstance(part, _REFUSED) for line in node.body for part in ast.walk(line))


def is_over_rows(node: ast.For) -> bool:
    """Whether the loop is over `frame.itertuples()`, whose items can all be taken at once."""
    return isinstance(node.iter, ast.Call) and getattr(node.iter.func, "attr", "") == "itertuples"


def read_first(node: ast.For) -> frozenset[str]:
    """The names that a turn seems to read before it sets them."""
    first: dict[str, bool] = {}
    for part in (node.target, *node.body):
        for name, reads in _uses(part):
            first.setdefault(name, reads)
    return frozenset(name for name, reads in first.items() if reads)


def appended_to(node: ast.For) -> list[str]:
    """The names whose `append` the body calls."""
    methods = [part for part in ast.walk(node) if isinstance(part, ast.Attribute)]
    return [m.value.id for m in methods if m.attr == "append" and isinstance(m.value, ast.Name)]


def stored_in(node: ast.For) -> list[str]:
    """The names whose items the body sets."""
    places = [
        p for p in ast.walk(node) if isinstance(p, ast.Subscript) and type(p.ctx) is ast.Store
    ]
    return [place.value.id for place in places if isinstance(place.value, ast.Name)]


def _uses(node: ast.AST) -> Iterator[tuple[str, bool]]:
    if isinstance(node, ast.Name):
        yield node.id, isinstance(node.ctx, ast.Load)
    if isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name):
        yield node.target.id, True
    children = list(ast.iter_child_nodes(node))
    for child in children[::-1] if isinstance(node, ast.Assign | ast.NamedExpr) else children:
        yield from _uses(child)


def _item(container: Any, index: Any) -> Any:
    return active().item(container, index)


class _Lookups(ast.NodeTransformer):
    def __init__(self) -> None:
        self.line: ast.AST | None = None

    def visit(self, node: ast.AST) -> Any:
        outer = self.line
        self.line = node if isinstance(node, ast.stmt | ast.Call) else outer
        self.generic_visit(node)
        self.line = outer
        if not isinstance(node, ast.Subscript) or not isinstance(node.ctx, ast.Load):
            return node
        assert outer is not None
        function: Any = _item
        return ast.copy_location(
            ast.Call(ast.Constant(function), [node.value, node.slice], []), outer
        )


def with_lookups(body: list[ast.stmt]) -> list[ast.stmt]:
    """A body in which each `a[i]` asks the tracer, since a list cannot take a column as index."""
    return [_Lookups().visit(statement) for statement in copy.deepcopy(body)]

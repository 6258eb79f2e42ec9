"""Lines that are valid Python, but can hardly mean what they say."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from types import FunctionType

from soga.errors import Site
from soga.tracer.python import source

_known: dict[object, tuple[str, ...]] = {}
_MAX_KNOWN = 256


def warnings_of(function: FunctionType, text: str | None = None) -> tuple[str, ...]:
    """A function without source has none."""
    code = function.__code__
    key = code, code.co_filename
    if key not in _known:
        if len(_known) > _MAX_KNOWN:
            _known.clear()
        found, messages = source.find(function, text), []
        for line, cause, remedy in _mistakes(found.node) if found else ():
            assert found is not None
            site = Site(code.co_filename, line, code.co_name, found.lines[line - 1].strip())
            messages.append(f"{cause}\n{site}\n{remedy}")
        _known[key] = tuple(messages)
    return _known[key]


def _mistakes(function: ast.AST) -> Iterator[tuple[int, str, str]]:
    for node in ast.walk(function):
        match node:
            case ast.Expr(ast.Compare() as comparison):
                text = ast.unparse(comparison)
                yield (
                    node.lineno,
                    "the value of this comparison is thrown away, so it has no effect",
                    f"To condition on it, write `observe({text})`.",
                )
            case ast.BoolOp(op, [ast.Compare(left, [sign], [first]), *_, ast.Constant(last)]):
                is_either = isinstance(op, ast.Or) and isinstance(sign, ast.Eq)
                is_neither = isinstance(op, ast.And) and isinstance(sign, ast.NotEq)
                if (is_either or is_neither) and last is not None and not isinstance(last, bool):
                    values, test = (
                        f"({ast.unparse(first)}, {last!r})",
                        "in" if is_either else "not in",
                    )
                    yield (
                        node.lineno,
                        f"`{last!r}` is compared with nothing: it counts as {bool(last)} by itself",
                        f"Write `{ast.unparse(left)} {test} {values}`.",
                    )

"""Finding the `ast` of a function, and making sure that it is the code that was imported."""

from __future__ import annotations

import ast
import dis
import linecache
import sys
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

from soga.tracer.python.syntax import mangle, own_nodes

_remembered: dict[str, str] = {}
"""The text of each file when a model in it was last defined. It may be edited afterwards."""

_CALL_DETAILS = {"PUSH_NULL", "NOP", "EXTENDED_ARG", "RESUME", "PRECALL"}


class Source(NamedTuple):
    node: ast.FunctionDef | ast.Lambda
    lines: list[str]


def remember(function: Any, text: str | None = None) -> str:
    """Keep the present text of the file that defines a function."""
    filename = function.__code__.co_filename
    _remembered[filename] = _read(filename, function.__globals__) if text is None else text
    return _remembered[filename]


def _read(filename: str, namespace: dict[str, Any]) -> str:
    if filename == "<string>":
        return next(
            (a for flag, a in zip(sys.orig_argv, sys.orig_argv[1:], strict=False) if flag == "-c"),
            "",
        )
    linecache.checkcache(filename)
    return "".join(linecache.getlines(filename, namespace))


def find(function: Any, text: str | None = None) -> Source | None:
    """The definition of a function, or `None` if no text that compiles to it can be found."""
    code = function.__code__
    for known in (text, _remembered.get(code.co_filename)):
        if known and (source := _find_in(known, code)):
            return source
    return _find_in(_read(code.co_filename, function.__globals__), code)


@lru_cache(maxsize=32)
def _parsed(text: str) -> tuple[dict[int, list[Any]], dict[int, list[CodeType]], list[str]]:
    """The functions of a text by their first line: as syntax, and compiled."""
    nodes: dict[int, list[Any]] = {}
    codes: dict[int, list[CodeType]] = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text)
            flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
            module = compile(tree, "", "exec", flags, dont_inherit=True)
    except (SyntaxError, ValueError):
        return nodes, codes, []
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            mangle(node)
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            first = min(n.lineno for n in [node, *getattr(node, "decorator_list", ())])
            nodes.setdefault(first, []).append(node)
    for code in _nested(module):
        codes.setdefault(code.co_firstlineno, []).append(code)
    return nodes, codes, text.split("\n")


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def _find_in(text: str, code: CodeType) -> Source | None:
    nodes, codes, lines = _parsed(text)
    line = code.co_firstlineno
    found = [n for n in nodes.get(line, ()) if getattr(n, "name", "<lambda>") == code.co_name]
    # pytest rewrites `assert`, after which the code cannot be compared with its text.
    rewritten = any("@pytest_ar" in inner.co_names for inner in (code, *_nested(code)))
    if not rewritten and not any(_same(code, other) for other in codes.get(line, ())):
        return None
    if len(found) > 1:
        found = [node for node in found if _encloses(node.body, code)]
    return Source(max(found, key=lambda node: node.col_offset), lines) if found else None


def _encloses(body: Any, code: CodeType) -> bool:
    """Whether the body of a lambda holds all instructions of `code`."""
    spans = [span for span in code.co_positions() if span[2] is not None and span[2:] != (0, 0)]
    start, end = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    inside = [start <= (a, c) and (b, d) <= end for a, b, c, d in spans]
    return any(inside) and all(inside[:-1])


def _same(first: CodeType, second: CodeType) -> bool:
    if first == second:
        return True
    return first.co_varnames == second.co_varnames and _fingerprint(first) == _fingerprint(second)


def _fingerprint(code: CodeType) -> list[Any]:
    """What code does, without details that depend on what was compiled together with it."""
    steps = []
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            steps.append(("code", str(_fingerprint(step.argval))))
        elif step.opname not in _CALL_DETAILS:
            value = "" if step.opcode in dis.hasjrel else repr(step.argval)
            steps.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), value))
    return steps


def returned_texts(node: ast.FunctionDef | ast.Lambda, lines: list[str]) -> list[list[str]]:
    """For each `return` of a function, the text of its value, and then of that value's items."""

    def text(part: ast.expr) -> str:
        if part.lineno != part.end_lineno:
            return ast.unparse(part)
        return lines[part.lineno - 1].encode()[part.col_offset : part.end_col_offset].decode()

    if isinstance(node, ast.Lambda):
        values = [node.body]
    else:
        values = [n.value for n in own_nodes(node.body) if isinstance(n, ast.Return) and n.value]
    return [[text(part) for part in (value, *getattr(value, "elts", ()))] for value in values]

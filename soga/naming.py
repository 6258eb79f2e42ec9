"""How what a model returns is split into named results. The tracer and the oracles share it."""

from __future__ import annotations

import ast
import dataclasses
from functools import lru_cache
from typing import Any

from soga.errors import Site


def named(value: Any, returns: list[list[str]]) -> dict[str, Any]:
    """The results in a returned value.

    `returns` has, for each `return` statement, the text of its value and then of each item.
    """
    if isinstance(value, dict):
        return _flattened({str(key): item for key, item in value.items()})
    if hasattr(value, "_asdict"):
        return _flattened(value._asdict())
    displays = [texts[1:] for texts in returns if len(texts) > 1]
    if isinstance(value, tuple) and (rows := [row for row in displays if len(row) == len(value)]):
        results: dict[str, Any] = {}
        for place, (texts, item) in enumerate(zip(zip(*rows, strict=True), value, strict=True)):
            name = _agreed(texts, f"result_{place}")
            results[name if name not in results else f"{name}_{place}"] = item
        return _flattened(results)
    return _flattened({_agreed([texts[0] for texts in returns], "result"): value})


def _agreed(texts: Any, otherwise: str) -> str:
    """The text that all `return` statements use, leaving out those that return a constant."""
    names = {text for text in texts if not _is_constant(text)} or set(texts)
    return str(names.pop()) if len(names) == 1 else otherwise


@lru_cache(maxsize=1024)
def _is_constant(text: str) -> bool:
    try:
        ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return False
    return True


def _flattened(results: dict[str, Any]) -> dict[str, Any]:
    """Results with each dict or dataclass replaced by its fields."""
    flat = {}
    for name, value in results.items():
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            value = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        if isinstance(value, dict):
            flat.update(_flattened({f"{name}.{key}": item for key, item in value.items()}))
        else:
            flat[name] = value
    return flat


def data_name(site: Site) -> str:
    """`y`, for a line that compares a draw with `y`, `y[i]`, `table.y` or `table["y"]`."""
    try:
        tree = ast.parse(site.source)
    except SyntaxError:
        return f"line_{site.line}"
    for comparison in ast.walk(tree):
        if isinstance(comparison, ast.Compare):
            sides = comparison.comparators[0], comparison.left
            for side in sorted(sides, key=lambda side: isinstance(side, ast.Name)):
                if name := _column_name(side):
                    return name
    return f"line_{site.line}"


def _column_name(node: ast.expr) -> str | None:
    match node:
        case ast.Attribute(value=inner, attr="values" | "iloc" | "loc" | "T"):
            return _column_name(inner)
        case ast.Call(ast.Attribute(value=inner, attr="to_numpy" | "reshape" | "ravel" | "astype")):
            return _column_name(inner)
        case ast.Name(name) | ast.Attribute(attr=name):
            return name
        case ast.Subscript(slice=ast.Constant(str(name))):
            return name
        case ast.Subscript(value=inner):
            return _column_name(inner)
    return None

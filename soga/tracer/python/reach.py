"""What a call could get hold of, for code that runs where the tracer cannot follow it."""

from __future__ import annotations

import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from soga.errors import is_internal
from soga.tracer.python.heap import attributes

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib")})
ATOMS = frozenset([int, float, bool, str, type(None), np.float64])


@lru_cache(maxsize=256)
def is_library(filename: str) -> bool:
    installed = "site-packages" in filename or "dist-packages" in filename
    return installed or filename.startswith((*_LIBRARY_FOLDERS, "<frozen"))


@lru_cache(maxsize=256)
def is_users_class(kind: type) -> bool:
    """Whether a class comes neither from a library nor from this package."""
    name = str(kind.__module__)
    if name.partition(".")[0] in sys.stdlib_module_names:
        return False
    filename = getattr(sys.modules.get(name), "__file__", None) or ""
    return name == "__main__" or not (is_library(filename) or is_internal(filename))


def reaches(roots: Iterable[Any], wanted: Callable[[Any], bool]) -> bool:
    """Whether calling or reading some values may lead to a wanted one.

    It follows containers, and the global names and attributes that the user's code mentions.
    """
    seen: dict[int, Any] = {}
    names = set[str]()
    namespaces: list[dict[str, Any]] = []
    pending = list(roots)
    while pending:
        while pending:
            value = pending.pop()
            if type(value) in ATOMS or id(value) in seen:
                continue
            if wanted(value):
                return True
            seen[id(value)] = value
            pending.extend(_inside(value, names, namespaces))
        pending = [
            item
            for namespace in namespaces
            for name, item in namespace.items()
            if (name in names or (name.endswith("__") and type(item) is FunctionType))
            if type(item) not in ATOMS and id(item) not in seen
        ]
    return False


def _inside(value: Any, names: set[str], namespaces: list[dict[str, Any]]) -> Iterator[Any]:
    """The values that one holds. Those that it holds by name are added to `namespaces`."""
    if isinstance(value, list | tuple | set | frozenset | deque | dict):
        yield from value.values() if isinstance(value, dict) else value
    elif isinstance(value, FunctionType):
        filename = value.__code__.co_filename
        yield from value.__closure__ or ()
        if not is_library(filename) and not is_internal(filename):
            own = set(mentioned(value.__code__))
            names |= own
            yield from (value.__globals__.get(name) for name in own)
            yield value.__defaults__, value.__kwdefaults__
    elif isinstance(value, CellType):
        with suppress(ValueError):
            yield value.cell_contents
    elif isinstance(value, MethodType):
        yield value.__func__, value.__self__
    elif isinstance(value, partial):
        yield value.func, value.args, value.keywords
    elif isinstance(value, property | cached_property):
        yield value.fget if isinstance(value, property) else value.func
    elif isinstance(value, ModuleType):
        if not is_library(getattr(value, "__file__", None) or "<frozen") or _is_ours(value):
            namespaces.append(dict(vars(value)))
    elif isinstance(value, type):
        namespaces.extend(dict(vars(base)) for base in value.__mro__ if is_users_class(base))
    elif is_users_class(type(value)) or type(value) is SimpleNamespace:  # type: ignore[arg-type]
        namespaces.append(attributes(value))
        yield type(value)
    elif callable(value) or isinstance(value, classmethod):
        yield getattr(value, "__wrapped__", None)


def _is_ours(module: ModuleType) -> bool:
    return is_internal(getattr(module, "__file__", None) or "")


def mentioned(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from mentioned(constant)

"""What a model can reach and change: it is put back after each run."""

from __future__ import annotations

import dis
from array import array
from collections import deque
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

from soga.errors import is_internal
from soga.tracer.python.heap import is_record, is_unchanged, reachable, read, write
from soga.tracer.python.reach import is_library, is_users_class, reaches

_ABSENT = object()
_MUTABLE = (list, dict, set, deque, bytearray, array, np.ndarray, CellType)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_table(value: Any) -> bool:
    return hasattr(type(value), "iloc")


def _contents(target: Any) -> Any:
    if isinstance(target, bytearray | array):
        return target[:]
    return target.copy() if _is_table(target) else read(target)


def _put_back(target: Any, contents: Any) -> None:
    if isinstance(target, bytearray | array):
        target[:] = contents
    elif _is_table(target):
        target._update_inplace(contents.copy())
    else:
        write(target, contents)


def _is_unchanged(target: Any, contents: Any) -> bool:
    if isinstance(target, array | bytearray):
        return bytes(target) == bytes(contents)
    return bool(target.equals(contents)) if _is_table(target) else is_unchanged(target, contents)


class State:
    """Only what has been seen to change is put back each time. `is_whole` looks at the rest."""

    def __init__(self, roots: list[Any]) -> None:
        self._quiet: list[tuple[Any, Any]] = []
        self._changing: list[tuple[Any, Any]] = []
        self._globals: list[tuple[dict[str, Any], str, Any]] = []
        self.prints = False
        reaches(roots, self._note)

    def _note(self, value: Any) -> bool:
        if isinstance(value, _MUTABLE) or _is_table(value):
            self._quiet.append((value, _contents(value)))
        elif is_record(value):  # Of a library's class, such as a queue, with all that it holds.
            inner = [value] if is_users_class(value.__class__) else reachable(value)
            self._quiet += [(own, read(own)) for own in inner if not isinstance(own, tuple)]
        elif isinstance(value, FunctionType):
            code, names = value.__code__, value.__globals__
            if not is_library(code.co_filename) and not is_internal(code.co_filename):
                for step in _instructions(code):
                    self.prints |= step.opname == "LOAD_GLOBAL" and step.argval == "print"
                    if step.opname == "STORE_GLOBAL":
                        self._globals.append((names, step.argval, names.get(step.argval, _ABSENT)))
        return False

    def restore(self) -> None:
        for target, contents in self._changing:
            _put_back(target, contents)
        for names, name, value in self._globals:
            names[name] = value
            if value is _ABSENT:
                del names[name]

    def is_whole(self) -> bool:
        """Whether `restore` has been enough. From now on, it is."""
        verdicts = [_is_unchanged(*pair) for pair in self._quiet]
        self._changing += [
            pair for pair, same in zip(self._quiet, verdicts, strict=True) if not same
        ]
        self._quiet = [pair for pair, same in zip(self._quiet, verdicts, strict=True) if same]
        self.restore()
        return all(verdicts)

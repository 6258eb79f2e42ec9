"""The words that machine code is given. Every index among them is checked here, first."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from soga.density.machine.lanes import Index, Lanes, Memory
from soga.graph.forms import Array


class Arguments:
    """A block of 64-bit words that is being filled, and the tables that it points to."""

    def __init__(self) -> None:
        self.words: list[Any] = []
        self._formats: list[str] = []
        self._tables: list[Array] = []

    def integer(self, value: Any, stop: float = np.inf) -> None:
        if not 0 <= value < stop:
            raise IndexError(f"{value} is no index below {stop}")
        self.words.append(int(value))
        self._formats.append("Q")

    def number(self, value: Any) -> None:
        self.words.append(float(value))
        self._formats.append("d")

    def numbers(self, values: Array, size: int) -> None:
        self._table(np.ascontiguousarray(values, np.float64), size)

    def indices(self, values: Array, size: int, stop: int) -> None:
        table = np.ascontiguousarray(values, np.int64)
        if size and table.view(np.uint64).max() >= stop:  # A negative one is huge as unsigned.
            raise IndexError(f"a table has an index that is not below {stop}")
        self._table(table, size)

    def _table(self, table: Array, size: int) -> None:
        if table.size != size:
            raise IndexError(f"a table has {table.size} items, where {size} are read")
        self._tables.append(table)
        self.integer(table.ctypes.data)

    def block(self) -> Array:
        """The words in memory. They are valid for as long as this object lives."""
        return np.frombuffer(struct.pack("".join(self._formats), *self.words), np.uint64)


class Cursor:
    """In machine code, reads such words in the order in which they were put."""

    def __init__(self, words: Memory) -> None:
        self._words, self._place = words, -1

    def _next(self) -> int:
        self._place += 1
        return self._place

    def integer(self) -> Index:
        return self._words.integer(self._next())

    def number(self) -> Lanes:
        return self._words.number(self._next())

    def table(self) -> Memory:
        return self._words.pointer(self._next())

    def rest(self) -> Memory:
        return self._words.at(self._place + 1, "i64")

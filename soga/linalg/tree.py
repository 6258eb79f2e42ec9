"""Sparse matrices of any pattern, such as a map's, in an order of minimum degree.

Columns at one height of the elimination tree do not depend on each other, so each height is a few
operations on arrays.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from soga.graph.forms import Array

_FLOPS_A_PAIR, _FLOPS_A_LEVEL = 10, 1e5
"""What gathering two entries, and the calls of one level, are worth in dense arithmetic."""


class _Sum(NamedTuple):
    """Adds terms up by their targets."""

    targets: Array
    matrix: Any

    @staticmethod
    def of(targets: Array) -> _Sum:
        distinct, rows = np.unique(targets, return_inverse=True)
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        return _Sum(distinct, sparse.csr_array(entries, (len(distinct), len(rows))))

    def subtract(self, values: Array, terms: Array) -> None:
        if len(terms):
            sums = self.matrix @ terms.reshape(len(terms), -1)
            values[self.targets] -= sums.reshape(-1, *values.shape[1:])


class _Level(NamedTuple):
    columns: slice
    below: slice
    """Their entries under the diagonal."""
    by_row: _Sum
    by_column: _Sum
    pairs: Array
    """`(3, P)`: two of those entries in one column, and the entry at which their rows meet."""
    by_first: _Sum
    half: Array
    by_meeting: _Sum
    """The pairs that are in order."""


class Tree:
    """Matrices and their factors are `(N, entries)`: the diagonal, and then column by column."""

    def __init__(self, length: int, columns: Array, rows: Array, heights: Array) -> None:
        self.length, self.entries = length, length + len(rows)
        self._columns = np.append(np.arange(length), columns)
        self._rows = np.append(np.arange(length), rows)
        self._keys = np.append(columns * length + rows, length * length)
        self._starts = length + np.searchsorted(columns, np.arange(length + 1))
        self._firsts = np.searchsorted(heights, np.arange(heights[-1] + 2))
        pairs = (np.diff(self._starts) ** 2.0).sum()
        self.flops = _FLOPS_A_PAIR * pairs + _FLOPS_A_LEVEL * len(self._firsts)

    @staticmethod
    def of(links: Any) -> tuple[Tree, Array]:
        """For a symmetric pattern; and the order of its unknowns."""
        length, pattern = links.shape[0], sparse.csc_array(links != 0).astype(float)
        # Off its diagonal this matrix has one sign, so no entry of its factor cancels.
        matrix = sparse.diags_array(pattern.sum(axis=0) + 1e-3) - pattern
        own = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        lower, heights = sparse.tril(own.L, -1, "csc"), np.zeros(length, np.intp)
        lower.sort_indices()
        for column in np.flatnonzero(np.diff(lower.indptr)).tolist():
            parent = lower.indices[lower.indptr[column]]
            heights[parent] = max(heights[parent], heights[column] + 1)
        order, entries = np.argsort(heights, kind="stable"), lower.tocoo()
        places = np.argsort(order)
        columns, rows = np.divmod(
            np.sort(places[entries.col] * length + places[entries.row]), length
        )
        return Tree(length, columns, rows, heights[order]), np.argsort(own.perm_c)[order]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_levels"}

    @cached_property
    def _levels(self) -> list[_Level]:
        return [self._level(first, last) for first, last in pairwise(self._firsts)]

    def _level(self, first: int, last: int) -> _Level:
        below = slice(self._starts[first], self._starts[last])
        columns, rows = self._columns[below], self._rows
        lengths = np.diff(self._starts)[columns]
        left = np.arange(below.start, below.stop).repeat(lengths)
        offsets = self._starts[columns] - np.cumsum(lengths) + lengths
        right = np.arange(len(left)) + offsets.repeat(lengths)
        meetings = self.place(*np.sort([rows[left], rows[right]], axis=0))
        pairs = np.array([left, right, meetings])
        half = pairs[:, left <= right]
        by_row, by_column = _Sum.of(rows[below]), _Sum.of(columns)
        return _Level(
            slice(first, last),
            below,
            by_row,
            by_column,
            pairs,
            _Sum.of(left),
            half,
            _Sum.of(half[2]),
        )

    def diagonal(self, values: Array) -> Array:
        return values[:, : self.length]

    def pairs(self) -> tuple[Array, Array]:
        return self._columns, self._rows

    def place(self, first: Array, second: Array) -> Array:
        keys = first * self.length + second
        places = np.searchsorted(self._keys[:-1], keys)
        below = np.where(self._keys[places] == keys, self.length + places, -1)
        return np.where(first == second, first, below)

    def factored(self, values: Array) -> tuple[Array, Array]:
        lower = values.T.copy()
        for level in self._levels:
            pivots = lower[level.columns]
            lower[level.columns] = np.sqrt(np.where(pivots > 0, pivots, np.nan))
            lower[level.below] /= lower[self._columns[level.below]]
            left, right, _ = level.half
            level.by_meeting.subtract(lower, lower.take(left, 0) * lower.take(right, 0))
        failed = np.isnan(lower[: self.length].sum(axis=0))
        lower[:, failed] = (np.arange(self.entries) < self.length)[:, None]
        return lower.T, failed

    def solved(self, factors: Array, values: Array, transposed: bool) -> Array:
        lower, result = factors.T[:, :, None], values.swapaxes(0, 1).copy()
        for level in self._levels[::-1] if transposed else self._levels:
            own = lower[level.below]
            if transposed:
                level.by_column.subtract(result, own * result[self._rows[level.below]])
            result[level.columns] /= lower[level.columns]
            if not transposed:
                level.by_row.subtract(result, own * result[self._columns[level.below]])
        return result.swapaxes(0, 1)

    def inverse(self, factors: Array) -> Array:
        """Takahashi's recursion, from the root down."""
        lower = np.ascontiguousarray(factors.T)
        unit, inverse = lower / lower[self._columns], np.zeros(lower.shape)
        inverse[: self.length] = lower[: self.length] ** -2
        for level in self._levels[::-1]:
            _, right, meetings = level.pairs
            level.by_first.subtract(inverse, unit.take(right, 0) * inverse.take(meetings, 0))
            level.by_column.subtract(inverse, unit[level.below] * inverse[level.below])
        return inverse.T

    def products(self, left: Array, right: Array) -> Array:
        return np.asarray(np.einsum("nib,nib->ni", left[:, self._columns], right[:, self._rows]))

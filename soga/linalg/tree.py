"""Sparse matrices of any pattern, such as a map's, in an order of minimum degree.

Columns at one height of the elimination tree do not depend on each other, so each height is a few
operations on arrays. The top of the tree is nearly full, and is worked as a dense matrix.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from soga.graph.forms import Array
from soga.linalg.triangles import dense_cholesky

_FULL = 0.4
"""The share of the top that is filled."""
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
        """The entries and the rising heights of the columns that are not at the top."""
        self.length, self._bottom = length, len(heights)
        top, keys = length - self._bottom, np.sort(columns * length + rows)
        first, second = np.triu_indices(top, 1)
        keys = np.append(keys, (first + self._bottom) * length + second + self._bottom)
        self.entries, self._keys = length + len(keys), np.append(keys, length * length)
        self._columns, self._rows = (
            np.append(np.arange(length), own) for own in np.divmod(keys, length)
        )
        self._starts = length + np.searchsorted(keys, np.arange(self._bottom + 1) * length)
        self._firsts = np.searchsorted(heights, np.arange(heights.max(initial=-1) + 2))
        pairs = (np.diff(self._starts) ** 2.0).sum() + top * top
        self.flops = _FLOPS_A_PAIR * pairs + _FLOPS_A_LEVEL * len(self._firsts) + top**3 / 6

    @staticmethod
    def of(links: Any) -> tuple[Tree, Array]:
        """For a symmetric pattern; and the order of its unknowns."""
        length, pattern = links.shape[0], sparse.csc_array(links != 0).astype(float)
        # Off its diagonal this matrix has one sign, so no entry of its factor cancels.
        matrix = sparse.diags_array(pattern.sum(axis=0) + 1e-3) - pattern
        own = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        lower, sizes = sparse.tril(own.L, -1, "csc"), np.arange(length, 0, -1)
        bottom = int(np.argmax(lower.nnz - lower.indptr[:-1] >= _FULL * sizes * (sizes - 1) / 2))
        lower, heights = lower[:, :bottom].sorted_indices(), np.zeros(length, np.intp)
        for column in np.flatnonzero(np.diff(lower.indptr)).tolist():
            parent = lower.indices[lower.indptr[column]]
            heights[parent] = max(heights[parent], heights[column] + 1)
        heights[bottom:] = length
        order, entries = np.argsort(heights, kind="stable"), lower.tocoo()
        places = np.argsort(order)
        tree = Tree(length, places[entries.col], places[entries.row], heights[order[:bottom]])
        return tree, np.argsort(own.perm_c)[order]

    @staticmethod
    def of_leaves(links: Any, count: int) -> Tree:
        """For a pattern whose first `count` unknowns have no links among themselves."""
        entries = sparse.triu(links[:count], 1).tocoo()
        columns, rows = entries.row.astype(np.intp), entries.col.astype(np.intp)
        return Tree(links.shape[0], columns, rows, np.zeros(count, np.intp))

    def _top_entries(self) -> tuple[Array, Array, Array]:
        """With their columns and rows within the top."""
        own = np.r_[self._bottom : self.length, self._starts[-1] : self.entries]
        return own, self._columns[own] - self._bottom, self._rows[own] - self._bottom

    def _tops(self, values: Array) -> Iterator[Array]:
        """For each column of `values (entries, N)`, the upper half of its top."""
        own, columns, rows = self._top_entries()
        for column in values.T:
            matrix = np.zeros((self.length - self._bottom,) * 2)
            matrix[columns, rows] = column[own]
            yield matrix

    def _set_tops(self, values: Array, lowers: Iterable[Array]) -> None:
        own, columns, rows = self._top_entries()
        for column, lower in zip(values.T, lowers, strict=True):
            column[own] = lower[rows, columns]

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
        self._set_tops(lower, (dense_cholesky(top[None])[0] for top in self._tops(lower)))
        failed = np.isnan(lower[: self.length].sum(axis=0))
        lower[:, failed] = (np.arange(self.entries) < self.length)[:, None]
        return lower.T, failed

    def solved(self, factors: Array, values: Array, transposed: bool) -> Array:
        lower, result = factors.T[:, :, None], values.swapaxes(0, 1).copy()
        if not result.size:
            return values
        for level in () if transposed else self._levels:
            result[level.columns] /= lower[level.columns]
            level.by_row.subtract(result, lower[level.below] * result[self._columns[level.below]])
        for own, top in zip(
            result[self._bottom :].swapaxes(0, 1), self._tops(factors.T), strict=True
        ):
            own[:] = lapack.dtrtrs(top.T, own, lower=1, trans=transposed)[0]
        for level in self._levels[::-1] if transposed else ():
            level.by_column.subtract(result, lower[level.below] * result[self._rows[level.below]])
            result[level.columns] /= lower[level.columns]
        return result.swapaxes(0, 1)

    def inverse(self, factors: Array) -> Array:
        """Takahashi's recursion, from the root down."""
        lower = np.ascontiguousarray(factors.T)
        unit, inverse = lower / lower[self._columns], np.zeros(lower.shape)
        inverse[: self.length] = lower[: self.length] ** -2
        self._set_tops(inverse, (lapack.dpotri(top.T, lower=1)[0] for top in self._tops(lower)))
        for level in self._levels[::-1]:
            _, right, meetings = level.pairs
            level.by_first.subtract(inverse, unit.take(right, 0) * inverse.take(meetings, 0))
            level.by_column.subtract(inverse, unit[level.below] * inverse[level.below])
        return inverse.T

    def products(self, left: Array, right: Array) -> Array:
        return np.asarray(np.einsum("nib,nib->ni", left[:, self._columns], right[:, self._rows]))

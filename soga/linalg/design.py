"""Rows that are linear in Gaussian unknowns, with coefficients that the outer unknowns set."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from soga.errors import LimitError
from soga.graph.forms import Array
from soga.linalg.layout import Layout

MAX_PAIRS = 6e7
"""The most pairs of entries in rows that are multiplied out: about 2 GB while that is done."""


def too_dense() -> LimitError:
    return LimitError(
        "too many Gaussian unknowns depend on each other here",
        "Let each observation read fewer of them, or use fewer.",
    )


def compact(matrix: Any) -> Any:
    """A sparse matrix in whichever form multiplies faster."""
    rows, columns = matrix.shape
    return matrix.toarray() if rows * columns <= max(3 * matrix.nnz, 256) else matrix


class Design:
    """Row `r` is `sum(matrix[r, e] * coefficients[factors[e]] * unknowns[places[e]])`.

    `coefficients (c, N)` has ones first, and `unknowns (n + 1, N)` has the constant last.
    """

    def __init__(self, matrix: Any, places: Array, factors: Array, layout: Layout) -> None:
        self.matrix, self.places, self.factors, self.layout = matrix, places, factors, layout
        self.count: int = matrix.shape[0]

    def combined(self, weights: Any) -> Design:
        """The rows `weights @ rows`."""
        return Design(
            sparse.csr_array(weights @ self.matrix), self.places, self.factors, self.layout
        )

    def rows(self, index: Array) -> Design:
        whole = len(index) == self.count
        return self if whole else Design(self.matrix[index], self.places, self.factors, self.layout)

    @cached_property
    def _quick(self) -> Any:
        return compact(self.matrix)

    def values(self, coefficients: Array, unknowns: Array) -> Array:
        """`(R, N)`."""
        return np.asarray(self._quick @ (coefficients[self.factors] * unknowns[self.places]))

    def gradient(self, coefficients: Array, weights: Array) -> Array:
        """`(n + 1, N)`: the sum of the rows, each times its `weights (R, N)`."""
        return np.asarray(self._collect @ (coefficients[self.factors] * (self._quick.T @ weights)))

    @cached_property
    def _collect(self) -> Any:
        count = len(self.places)
        entries = np.ones(count), (self.places, np.arange(count))
        return compact(sparse.csr_array(entries, (len(self.layout.places), count)))

    def dense(self, coefficients: Array) -> Array:
        """`(N, n + 1, R)`, or `(1, n + 1, R)` if the rows are the same at all points."""
        spread = self._spread
        own = spread @ coefficients[: spread.shape[1], : None if spread.shape[1] > 1 else 1]
        return np.asarray(own.T.reshape(-1, len(self.layout.places), self.count))

    @cached_property
    def _spread(self) -> Any:
        entries = self.matrix.tocoo()
        cells = self.places[entries.col] * self.count + entries.row, self.factors[entries.col]
        shape = len(self.layout.places) * self.count, cells[1].max(initial=0) + 1
        matrix = sparse.coo_array((entries.data, cells), shape)
        return matrix.toarray() if shape[1] == 1 else matrix.tocsr()


class Gram:
    """The normal equations of a design whose row `r` has the weight of class `classes[r]`.

    Rows of one class are multiplied out once, which makes them sufficient statistics.
    """

    def __init__(self, design: Design, classes: Array, count: int) -> None:
        self.design, self.classes, layout = design, classes, design.layout
        matrix = design.matrix
        lengths = np.diff(matrix.indptr)
        pairs = np.bincount(classes, lengths**2.0, count)
        terms = np.minimum(pairs, matrix.shape[1] ** 2).sum()
        cells = design.count * len(layout.places)
        self.is_dense = (
            not (layout.length or layout.long_rows) and terms > 2 * cells and cells < MAX_PAIRS
        )
        self.outside = np.zeros(count, bool)
        """The classes with a pair of unknowns that the layout has no entry for."""
        if self.is_dense:
            self.cells = cells
            self.cost = cells * (0.004 + layout.border / 8000)
            return
        if terms > MAX_PAIRS:
            raise too_dense()
        keys = classes.repeat(lengths) * matrix.shape[1] + matrix.indices
        keys, columns = _distinct(keys, count * matrix.shape[1])
        apart = sparse.csr_array((matrix.data, columns, matrix.indptr), (design.count, len(keys)))
        product = (apart.T @ apart).tocoo()
        owners, sources = np.divmod(keys, matrix.shape[1])
        places, factors = design.places[sources], design.factors[sources]
        upper = places[product.row] <= places[product.col]
        left, right, values = product.row[upper], product.col[upper], product.data[upper]
        targets = layout.index(places[left], places[right])
        self.outside[owners[left[targets < 0]]] = True
        self._scales: Array | None = None
        """If each unknown has one coefficient in all rows: the two that scale each entry."""
        own = np.zeros(len(layout.places), np.intp)
        own[places] = factors
        if factors.any() and (own[places] == factors).all():
            self._scales = np.zeros((2, layout.size), np.intp)
            self._scales[:, targets[targets >= 0]] = factors[
                np.array([left, right])[:, targets >= 0]
            ]
            factors = np.zeros_like(factors)
        top = int(factors.max(initial=0)) + 1
        kinds = (owners[left] * top + factors[left]) * top + factors[right]
        kinds, which = _distinct(kinds, count * top * top)
        self._owners, self._left, self._right = np.unravel_index(kinds, (count, top, top))
        self._plain = top == 1
        entries = values * (targets >= 0), (np.maximum(targets, 0), which)
        self._terms = sparse.csr_array(entries, (layout.size, len(kinds)))
        self._twice = np.full(layout.size, 2.0)
        everyone = np.arange(len(layout.places))
        self._twice[layout.index(everyone, everyone)] = 1.0
        self.cells = len(kinds)
        self.cost = 0.001 * (len(values) + layout.size) + 0.005 * len(kinds)

    def _products(self, coefficients: Array, values: Array) -> Array:
        if self._plain:
            return values
        return np.asarray(values * coefficients[self._left] * coefficients[self._right])

    def _scaled(self, coefficients: Array, flat: Array) -> Array:
        return flat if self._scales is None else flat * coefficients[self._scales].prod(axis=0)

    def assembled(self, coefficients: Array, weights: Array) -> Array:
        """`(layout.size, N)`, for the `weights (classes, N)`."""
        if not self.is_dense:
            flat = self._terms @ self._products(coefficients, weights[self._owners])
            return self._scaled(coefficients, flat)
        rows = self.design.dense(coefficients)
        square = (rows * weights[self.classes].T[:, None]) @ rows.swapaxes(1, 2)
        return np.asarray(square.reshape(len(square), -1).T)

    def variances(self, coefficients: Array, covariances: Array) -> Array:
        """`(R, N)`, if each row is a class of its own, from `Cholesky.covariances`."""
        if self.is_dense:
            rows, size = self.design.dense(coefficients), len(self.design.layout.places)
            return np.asarray(
                np.einsum("nir,nir->rn", covariances.T.reshape(-1, size, size) @ rows, rows)
            )
        covariances = self._scaled(coefficients, covariances * self._twice[:, None])
        terms = self._products(coefficients, self._terms.T @ covariances)
        return np.asarray(self._by_class @ terms)

    @cached_property
    def _by_class(self) -> Any:
        count = len(self._owners)
        entries = np.ones(count), (self._owners, np.arange(count))
        return sparse.csr_array(entries, (len(self.outside), count))


class Quadratic:
    """The sum of squares of all rows of a model. The long ones come last, and are kept apart."""

    def __init__(self, design: Design, classes: Array, count: int) -> None:
        short, long = np.split(np.arange(design.count), [design.count - design.layout.long_rows])
        self._gram = Gram(design.rows(short), classes[short], count)
        self._long, self._classes = design.rows(long) if len(long) else None, classes[long]
        self.layout, self.cost, self.cells = design.layout, self._gram.cost, self._gram.cells

    def assembled(self, coefficients: Array) -> Array:
        """`(layout.size, N)`. The coefficients weigh the classes too."""
        flat = self._gram.assembled(coefficients, coefficients)
        if self._long is not None:
            rows = self._long.dense(coefficients) * np.sqrt(coefficients[self._classes].T[:, None])
            flat[self._long.layout.entries :] = rows.reshape(len(rows), -1).T
        return flat


def _distinct(keys: Array, limit: int) -> tuple[Array, Array]:
    """As `np.unique` with its inverse, for keys below `limit`, without a sort if that is small."""
    if limit > 16 * len(keys) + 1024:
        return np.unique(keys, return_inverse=True)
    used = np.zeros(limit, bool)
    used[keys] = True
    return np.flatnonzero(used), (np.cumsum(used) - 1)[keys]

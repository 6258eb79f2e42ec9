"""A Gaussian vector by its precision matrix, which may be sparse and singular."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from soga.distributions.linear_algebra import COVARIANCE_TOLERANCE
from soga.errors import ModelError
from soga.graph.forms import Array

_SHIFT = 1e-14
"""Times the diagonal, what is added so that a singular matrix has a factor."""

_SMALL_PIVOT, _NULL = 1e-3, 1e-13
"""Beside the diagonal: a pivot that may stand for a null direction, and an eigenvalue that does."""


def _factored(matrix: Any) -> Any:
    """Without pivoting, so that `U` is `diag(pivots) @ L.T`."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def _root(factors: Any) -> Any:
    """Sparse rows `B`, for which `B.T @ B` is the matrix that was factored."""
    pivots = factors.U.diagonal().clip(0)
    rows = sparse.diags_array(np.sqrt(pivots)) @ sparse.csr_array(factors.L.T)
    return sparse.csr_array(rows[:, factors.perm_c])


class Field:
    """Its draws have mean 0, and no part in the null space of the precision."""

    def __init__(self, precision: Any) -> None:
        matrix = sparse.csr_array(precision, dtype=float)
        if not np.isfinite(matrix.data).all():
            raise ModelError("precision must be finite, but is not", "Correct its items.")
        self.size, diagonal = matrix.shape[0], np.abs(matrix.diagonal())
        self.unit = float(diagonal.max() or 1.0)
        """A precision that no item exceeds, given the others."""
        if abs(matrix - matrix.T).max() > COVARIANCE_TOLERANCE * self.unit:
            raise _invalid("symmetric")
        diagonal = np.where(diagonal > 0, diagonal, self.unit)
        matrix = (matrix + matrix.T) / 2
        try:
            shifted = _factored(matrix + sparse.diags_array(_SHIFT * diagonal))
        except RuntimeError:
            raise _invalid("positive semidefinite") from None
        self.rows = _root(shifted)
        self.null = _null_space(matrix, diagonal, shifted)
        """An orthonormal basis, in columns."""

        # With one item pinned for each null direction, the matrix is regular.
        pinned = linalg.qr(self.null.T, mode="r", pivoting=True)[1][: self.null.shape[1]]
        pins = np.isin(np.arange(self.size), pinned) * self.unit
        self._pinned = _factored(matrix + sparse.diags_array(pins))
        if not (pivots := self._pinned.U.diagonal()).min() > 0:
            raise _invalid("positive semidefinite")
        of_pins = 2 * np.linalg.slogdet(self.null[pinned] * np.sqrt(self.unit))[1]
        self.log_determinant = float(np.log(pivots).sum() - of_pins)
        """Of the precision, outside its null space."""

    def coloured(self, normals: Array) -> Array:
        """Draws, from columns of standard normals."""
        pinned = self._pinned.solve(_root(self._pinned).T @ normals)
        return np.asarray(pinned - self.null @ (self.null.T @ pinned))

    def covariance(self) -> Array:
        factor = self.coloured(np.eye(self.size))
        return np.asarray(factor @ factor.T)


def _null_space(matrix: Any, diagonal: Array, shifted: Any) -> Array:
    """By inverse iteration, from the items whose pivots are small."""
    pivots = shifted.U.diagonal()[shifted.perm_c] / diagonal
    (starts,), spreads = np.nonzero(pivots < _SMALL_PIVOT), np.sqrt(diagonal)[:, None]
    if pivots.min() < -_SMALL_PIVOT:
        raise _invalid("positive semidefinite")
    basis = np.equal.outer(np.arange(len(diagonal)), starts) + 0.0
    if not len(starts):
        return np.asarray(basis)
    for _ in range(3):
        basis = np.linalg.qr(spreads * shifted.solve(spreads * basis))[0]
    basis = basis / spreads
    values, vectors = np.linalg.eigh(basis.T @ (matrix @ basis))
    if values[0] < -COVARIANCE_TOLERANCE:
        raise _invalid("positive semidefinite")
    return np.asarray(np.linalg.qr(basis @ vectors[:, values < _NULL])[0])


def _invalid(needed: str) -> ModelError:
    return ModelError(
        f"precision must be {needed}, but is not",
        "For a map, give the numbers of neighbours on the diagonal, and -1 for each pair of them.",
    )

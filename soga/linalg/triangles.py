"""Many small dense matrices at once: their Cholesky factors, and the inverses of those."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from soga.graph.forms import Array

BY_COLUMNS = 16
"""Up to this size, matrices are worked a column at a time for all `N` together."""


def dense_cholesky(matrices: Array) -> Array:
    """Lower factors of `(N, m, m)`, from the upper halves. Where there is none, it holds NaN."""
    size = matrices.shape[1]
    if BY_COLUMNS < size <= len(matrices):
        with suppress(np.linalg.LinAlgError):  # It does not say which of them failed.
            return np.linalg.cholesky(matrices.swapaxes(1, 2))
    if size > BY_COLUMNS or len(matrices) < size:
        lower = np.zeros(matrices.shape)
        for matrix, factor in zip(matrices, lower, strict=True):
            own, failed = lapack.dpotrf(matrix.T, lower=1)
            factor[:] = np.nan if failed else own
        return lower
    # With the points last, each operation runs along a long row.
    rows, upper = matrices.transpose(1, 2, 0), np.zeros((size, size, len(matrices)))
    for j in range(size):
        row = rows[j, j:] - np.einsum("kin,kn->in", upper[:j, j:], upper[:j, j])
        np.divide(row, np.sqrt(row[0]), out=upper[j, j:])
    return upper.transpose(2, 1, 0)


def inverse_factors(lower: Array) -> Array:
    size = lower.shape[1]
    if size > BY_COLUMNS or 0 < len(lower) < size:
        inverse = np.zeros(lower.shape)
        for factor, own in zip(lower, inverse, strict=True):
            own[:] = lapack.dtrtri(factor, lower=1)[0]
        return inverse
    rows, inverse = lower.transpose(1, 2, 0), np.zeros((size, size, len(lower)))
    for j in range(size):
        inverse[j, :j] = -np.einsum("kn,kin->in", rows[j, :j], inverse[:j, :j])
        inverse[j, j] = 1.0
        inverse[j] /= rows[j, j]
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))

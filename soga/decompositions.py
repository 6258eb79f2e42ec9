"""Matrix decompositions that do not depend on the choices that LAPACK leaves open.

Those are the sign of each eigenvector or row of `R`, and the basis where eigenvalues tie. They
differ between processors, and an answer must not.
"""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array

_TIE = 1e-8
"""Eigenvalues that are closer than this share of the largest count as equal."""


def _generic(*shape: int) -> Array:
    """Fixed numbers with no pattern that a model's own matrices could share."""
    return np.cos(0.7 * np.arange(1.0, np.prod(shape) + 1) ** 2).reshape(shape)


def principal_axes(matrix: Array) -> Array:
    """The eigenvectors of a symmetric matrix as columns, that of the largest eigenvalue first."""
    size = len(matrix)
    tie_breaker = _TIE * np.abs(matrix).max() * np.diag(np.arange(size, 0, -1) / size)
    axes = np.linalg.eigh(matrix + tie_breaker)[1][:, ::-1]
    return np.asarray(axes * np.where(_generic(size) @ axes < 0, -1.0, 1.0))


def symmetric_root(matrices: Array) -> Array:
    """The symmetric `S` with `S @ S == matrix`, for semidefinite matrices `(..., n, n)`."""
    values, axes = np.linalg.eigh(matrices)
    return np.asarray(axes * np.sqrt(np.maximum(values, 0.0))[..., None, :] @ axes.swapaxes(-1, -2))


def covariance_root(covariances: Array) -> Array:
    """`F` with `F @ F.T == covariance`, as accurate for each variable whatever its units."""
    spreads = np.sqrt(np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 0.0))
    units = np.where(spreads > 0, spreads, 1.0)
    correlations = covariances / units[..., None] / units[..., None, :]
    return np.asarray(spreads[..., None] * symmetric_root(correlations))


def aligned(factor: Array) -> Array:
    """Of all `factor @ Q` for orthogonal `Q`, the one that is nearest to a fixed matrix."""
    left, _, right = np.linalg.svd(factor.T @ _generic(*factor.shape))
    return np.asarray(factor @ left @ right)


def upper_factor(matrices: Array) -> Array:
    """The `R` of each matrix's QR decomposition, with no negative entry on its diagonal."""
    upper = np.asarray(np.linalg.qr(matrices, mode="r"))
    upper *= np.copysign(1.0, np.diagonal(upper, axis1=-2, axis2=-1))[..., None]
    return upper

"""Lindsay's moment-matrix method: `K` Gaussians of one variance that match `2K` moments.

Taking a variance `v` out of the moments leaves those of the means. At the first `v` where their
Hankel matrix turns singular they belong to `K` points, which are its Gauss quadrature.
(B. G. Lindsay, "Moment matrices: applications in mixtures", Annals of Statistics, 1989.)
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from soga.graph.forms import Array

_PRECISION = 1e-14
"""The common variance is bracketed this tightly, as a share of the whole variance."""


@cache
def _deconvolution(order: int) -> Array:
    """`table[i, j, r]`: the share of `v**j * moments[i]` in the deconvolved moment `r`."""
    table = np.zeros((order + 1, order // 2 + 1, order + 1))
    for r in range(order + 1):
        for j in range(r // 2 + 1):
            table[r - 2 * j, j, r] = math.perm(r, 2 * j) / math.factorial(j) * (-0.5) ** j
    return table


def recurrence(moments: Array) -> tuple[list[Array], list[Array]]:
    """Chebyshev's algorithm, for `moments (2K + 1, ...)` from order 0.

    Gives the `K` diagonal entries of the Jacobi matrix, and `K` ratios of successive Hankel
    pivots. The Hankel matrix is positive definite where all ratios are positive.
    """
    current, previous = moments, np.zeros_like(moments)
    centres, ratios = [], []
    ratio = shift = np.zeros_like(moments[0])
    for _ in range(len(moments) // 2):
        centres.append(current[1] / current[0] - shift)
        shift = current[1] / current[0]
        following = current[2:] - centres[-1] * current[1:-1] - ratio * previous[2 : len(current)]
        ratio = following[0] / current[0]
        ratios.append(ratio)
        current, previous = following, current
    return centres, ratios


def _polynomial(moments: Array) -> Array:
    """`(K + 1, 2K + 1, C, 1)`: the deconvolved moments' coefficients in the variance."""
    return np.asarray(
        np.einsum("ci,ijr->jrc", moments, _deconvolution(moments.shape[1] - 1))[..., None]
    )


def _evaluated(polynomial: Array, variance: Array) -> Array:
    total = polynomial[-1]
    for coefficient in polynomial[-2::-1]:
        total = total * variance + coefficient
    return np.asarray(total)


def deconvolved(moments: Array, variance: Array) -> Array:
    """`(2K + 1, C)`: what remains of `moments (C, 2K + 1)` when a variance is taken out."""
    return _evaluated(_polynomial(moments), variance[:, None])[..., 0]


def common_variance(moments: Array) -> tuple[Array, Array]:
    """For standardised `moments (C, 2K + 1)`: that variance, and the moments without it."""
    count, polynomial = len(moments), _polynomial(moments)
    # Many cuts a round while arrays are small, since each round has a fixed cost.
    cuts = int(np.clip(1024 // count, 2, 256))
    low, width, steps = np.zeros((count, 1)), 1.0, np.arange(1, cuts) / cuts
    while width > _PRECISION:
        ratios = recurrence(_evaluated(polynomial, low + width * steps))[1]
        definite = np.all(np.array(ratios) > 0, axis=0)
        low = low + width / cuts * definite.cumprod(axis=1).sum(axis=1, keepdims=True)
        width /= cuts
    return low[:, 0], _evaluated(polynomial, low)[..., 0]


def gauss_rule(moments: Array) -> tuple[Array, Array]:
    """Weights and points `(C, K)` with the first `2K - 1` of `moments (2K + 1, C)`."""
    centres, ratios = recurrence(moments)
    size = len(centres)
    jacobi = np.zeros((moments.shape[1], size, size))
    for i in range(size):
        jacobi[:, i, i] = centres[i]
        if i:
            jacobi[:, i, i - 1] = np.sqrt(np.maximum(ratios[i - 1], 0.0))
    points, vectors = np.linalg.eigh(np.nan_to_num(jacobi, posinf=0.0, neginf=0.0))
    return vectors[:, 0] ** 2, points


def match(moments: Array) -> tuple[Array, Array, Array]:
    """Weights `(C, K)`, means `(C, K)` and deviation `(C,)` for standardised moments."""
    variance, remaining = common_variance(moments)
    return *gauss_rule(remaining), np.sqrt(variance)

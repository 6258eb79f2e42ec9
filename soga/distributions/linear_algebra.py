"""Linear algebra on stacks of matrices `(..., n, n)`. A matrix that fails gives NaN, alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from soga.decompositions import aligned
from soga.errors import ModelError
from soga.graph.forms import Array

COVARIANCE_TOLERANCE = 1e-7
"""Asymmetry or a negative eigenvalue this small beside the variances is float32's rounding."""
_RANK_TOLERANCE = 1e-14
"""Times its order and its norm, what rounding can leave of a matrix's zero eigenvalue."""
_JITTER = 1e-10
"""The share by which variances grow so that a singular covariance has a Cholesky factor. It is
always added, since a factor that is mostly rounding error is not smooth in the parameters."""
_MAX_CONDITION = 1e14
"""Beyond this, rounding leaves less than two digits of a solution."""
_TAYLOR_TERMS = 14
"""Enough for the exponential of a matrix whose norm is at most a half."""
_LAST_SQUARINGS = 8
"""These work on the exponential itself, so that what decays to nearly 0 keeps its digits."""


def each_or_nan(function: Callable[[Array], Array], matrices: Array) -> Array:
    """A function from square matrices to such matrices, which may raise `LinAlgError`."""

    def attempt(stack: Array) -> Array:
        try:
            return function(stack)
        except np.linalg.LinAlgError:
            if len(stack) == 1:
                return np.full(stack.shape, np.nan)
            return np.concatenate(
                [attempt(part) for part in np.array_split(stack, min(len(stack), 8))]
            )

    stack = matrices.reshape(-1, *matrices.shape[-2:])
    finite = np.isfinite(stack).all(axis=(1, 2))
    if finite.all():
        return attempt(stack).reshape(matrices.shape)
    results = np.full(stack.shape, np.nan)
    if finite.any():
        results[finite] = attempt(stack[finite])
    return results.reshape(matrices.shape)


def _overridable(function: Callable[..., Array]) -> Callable[..., Array]:
    """Let an operand that is no NumPy array take over, as NumPy's own functions do."""

    @wraps(function)
    def dispatch(*operands: Any) -> Any:
        for operand in operands:
            if not isinstance(operand, np.ndarray):
                return operand.__array_function__(dispatch, (), operands, {})
        return function(*operands)

    return dispatch


@_overridable
def cholesky(matrices: Array) -> Array:
    return each_or_nan(np.linalg.cholesky, matrices)


@_overridable
def unchecked_solve(matrices: Array, columns: Array) -> Array:
    try:
        return np.linalg.solve(matrices, columns)
    except np.linalg.LinAlgError:
        return np.asarray(each_or_nan(np.linalg.inv, matrices) @ columns)


def inverse(matrices: Array) -> Array:
    return solve(matrices, np.eye(matrices.shape[-1]))


def solve(matrices: Array, columns: Array) -> Array:
    """`x` such that `matrices @ x == columns`, if solving leaves any correct digit. If it does
    not, the noise could pass for a sharp mode."""
    stack = np.broadcast_shapes(matrices.shape[:-2], columns.shape[:-2])
    # A column for each matrix, in the units of its rows and in no special direction.
    pattern = np.cos(np.arange(matrices.shape[-1])[:, None] ** 2 * 0.7)
    probes = np.abs(matrices).sum(axis=-1, keepdims=True) * (pattern + np.sign(pattern))
    sides = [np.broadcast_to(side, (*stack, *side.shape[-2:])) for side in (probes, columns)]
    solved = unchecked_solve(matrices, np.concatenate(sides, axis=-1))
    is_regular = np.abs(matrices) @ np.abs(solved[..., :1]) <= _MAX_CONDITION * np.abs(probes)
    return _where_all(is_regular, solved[..., 1:])


def _where_all(truths: Array, matrices: Array) -> Array:
    """Each matrix if all of its truths hold, and else NaN."""
    failures = np.where(truths, 0.0, 1.0).sum(axis=(-2, -1), keepdims=True)
    return np.where(failures == 0, matrices, np.nan)


@_overridable
def forward_substitution(lower: Array, columns: Array) -> Array:
    """`solve` for the lower triangles of some matrices."""
    shape = np.broadcast_shapes(lower.shape[:-2], columns.shape[:-2]) + columns.shape[-2:]
    solved = np.empty(shape)
    for i in range(shape[-2]):
        known = np.einsum("...j,...jk->...k", lower[..., i, :i], solved[..., :i, :])
        solved[..., i, :] = (columns[..., i, :] - known) / lower[..., i, i, None]
    return solved


def diagonals(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _matches_its_mirror(matrices: Array) -> Any:
    spreads = np.sqrt(np.abs(diagonals(matrices)))
    allowed = COVARIANCE_TOLERANCE * spreads[..., None] * spreads[..., None, :]
    return np.abs(matrices - np.swapaxes(matrices, -1, -2)) <= allowed


def definite_factor(covariances: Array) -> Array:
    """The Cholesky factor of each matrix that is symmetric and positive definite."""
    return _where_all(_matches_its_mirror(covariances), cholesky(covariances))


def semidefinite_factor(covariances: Array) -> Any:
    """A lower triangular factor of each matrix that is symmetric and positive semidefinite."""
    identity = np.eye(covariances.shape[-1])
    factors = definite_factor(covariances * (1 + _JITTER * identity) + 1e-300 * identity)
    return np.where(diagonals(covariances) == 0, 0.0, 1.0)[..., None] * factors


def exact_factor(covariance: Array) -> Array:
    """`F`, `(n, rank)`, with `F @ F.T == covariance`. At full rank it is lower triangular."""
    if not _matches_its_mirror(covariance).all():
        i, j = np.unravel_index(np.abs(covariance - covariance.T).argmax(), covariance.shape)
        raise ModelError(
            f"cov must be symmetric, but cov[{i}, {j}] is {covariance[i, j]:g} "
            f"and cov[{j}, {i}] is {covariance[j, i]:g}",
            "Give the covariance itself. From a Cholesky factor `L`, that is `L @ L.T`.",
        )
    spreads = np.sqrt(np.abs(diagonals(covariance)))
    units = np.where(spreads > 0, spreads, spreads.max(initial=0) or 1.0)
    correlation = covariance / units / units[:, None]
    correlation = (correlation + correlation.T) / 2
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -COVARIANCE_TOLERANCE * len(values):
        raise ModelError(
            "cov must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(covariance)[0]:g}",
            "Check that no variance is negative, and that the correlations can hold together.",
        )
    kept = values > _RANK_TOLERANCE * values[-1] * np.sqrt(len(values))
    factor = cholesky(correlation) if kept.all() else np.full((1, 1), np.nan)
    if np.isnan(factor).any():
        factor = aligned(vectors[:, kept] * np.sqrt(values[kept]))
    return np.asarray(spreads[:, None] * factor)


@_overridable
def exponential(matrices: Array) -> Array:
    """By scaling and squaring a Taylor series. SciPy's takes the matrices of a stack one by one."""
    norms = np.abs(matrices).sum(axis=-1).max(axis=-1)[..., None, None]
    halvings = np.where(np.isfinite(norms), np.ceil(np.log2(np.maximum(2 * norms, 1.0))), 0)
    small, identity = matrices / 2**halvings, np.eye(matrices.shape[-1])
    # Without its leading 1, the series keeps the digits of slow rates that lie beside fast ones.
    excess = small / _TAYLOR_TERMS
    for term in range(_TAYLOR_TERMS - 1, 0, -1):
        excess = (small + small @ excess) / term
    for done in range(int(halvings.max(initial=0)) - _LAST_SQUARINGS):
        excess = np.where(halvings - done > _LAST_SQUARINGS, 2 * excess + excess @ excess, excess)
    result = identity + excess
    for left in range(_LAST_SQUARINGS, 0, -1):
        result = np.where(halvings >= left, result @ result, result)
    return np.asarray(result)

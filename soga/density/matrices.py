"""Linear algebra on tensors. A small matrix is factored in primitives, and a large one by LAPACK,
with the adjoint's closed form. Each matches its namesake in `distributions/linear_algebra.py`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from soga.density.program import VectorFunction
from soga.density.tensors import RULES, Tensor
from soga.distributions import linear_algebra
from soga.graph.forms import Array

_SMALL = 12
"""Above this order, LAPACK's speed outweighs the cost of calling it."""


def factoring_work(size: int) -> float:
    """The additions that LAPACK's factoring of one matrix is worth."""
    return 3000 + 40 * size**2 + size**3 / 3


def _transposed(matrices: Any) -> Any:
    return np.swapaxes(matrices, -1, -2)


class _ByLapack(VectorFunction):
    """A function of a square matrix and, after it, some columns."""

    def __init__(self, function: Any, adjoint: Any, size: int, columns: int) -> None:
        self._function, self._adjoint, self._shape = function, adjoint, (-1, size, size + columns)
        self.work = factoring_work(size) + size**2 * columns

    def _operands(self, points: Array) -> list[Array]:
        parts = np.split(points.reshape(self._shape), [self._shape[1]], axis=2)
        return [part for part in parts if part.size]

    def __call__(self, points: Array) -> Array:
        return np.asarray(self._function(*self._operands(points))).reshape(len(points), -1)

    def pulled_back(self, points: Array, outputs: Array, adjoints: Array) -> Array:
        rows = self._shape[1] if outputs.shape[1] >= self._shape[1] else 1
        outputs, adjoints = (own.reshape(len(points), rows, -1) for own in (outputs, adjoints))
        parts = self._adjoint(*self._operands(points), outputs, adjoints)
        result = np.concatenate(parts, axis=2).reshape(len(points), -1)
        return np.where(adjoints.any(axis=(1, 2), keepdims=True).reshape(-1, 1), result, 0.0)


def _paired(matrices: Any, columns: Any) -> tuple[Any, Any]:
    stack = np.broadcast_shapes(matrices.shape[:-2], columns.shape[:-2])
    first, second = (np.broadcast_to(own, stack + own.shape[-2:]) for own in (matrices, columns))
    return first, second


def _by_lapack(function: Any, adjoint: Any, width: int, *operands: Any) -> Any:
    """For a result with so many numbers for each matrix, which are along its last axis."""
    whole: Any = operands[0] if len(operands) == 1 else np.concatenate(_paired(*operands), -1)
    *stack, size, across = whole.shape
    routine = _ByLapack(function, adjoint, size, across - size)
    return whole.reshape(math.prod(stack), -1).through(routine, width).reshape(*stack, width)


def _cholesky_adjoint(_: Array, lower: Array, adjoint: Array) -> list[Array]:
    halved = np.tri(lower.shape[-1]) - np.eye(lower.shape[-1]) / 2
    inverse = linear_algebra.forward_substitution(lower, np.eye(lower.shape[-1]))
    whole = _transposed(inverse) @ (_transposed(lower) @ np.tril(adjoint) * halved) @ inverse
    return [(whole + _transposed(whole)) * halved]  # Only the lower triangle is read.


def _scaled_by_root(value: Any, pivot: Any) -> Any:
    return np.where(pivot > 0, value / np.sqrt(pivot), np.nan)


def _cholesky(matrices: Any) -> Any:
    """Column by column, each from those before it."""
    size = matrices.shape[-1]
    if size > _SMALL:
        flat = _by_lapack(linear_algebra.cholesky, _cholesky_adjoint, size**2, matrices)
        return flat.reshape(matrices.shape)
    lower: Any = None
    for j in range(size):
        column = matrices[..., j:, j]
        if j:
            column = column - (lower[..., j:, :] * lower[..., j : j + 1, :]).sum(-1)
        column = column.called(_scaled_by_root, (column, column[..., :1]))
        column = np.concatenate([np.zeros((*matrices.shape[:-2], j)), column], -1)[..., None]
        lower = np.concatenate([lower, column], -1) if j else column
    return lower + _nan_if_undefined(lower[..., -1:, -1:])


def _nan_if_undefined(values: Any) -> Any:
    return np.where(np.isfinite(values), 0.0, np.nan)


def _substitution_adjoint(lower: Array, _: Array, solved: Array, adjoint: Array) -> list[Array]:
    flipped = _transposed(lower)[..., ::-1, ::-1]
    columns = linear_algebra.forward_substitution(flipped, adjoint[..., ::-1, :])[..., ::-1, :]
    return [-np.tril(columns @ _transposed(solved)), columns]


def _solver(function: Any, adjoint: Any, small: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def rule(matrices: Any, columns: Any) -> Any:
        if matrices.shape[-1] <= _SMALL:
            return small(*_paired(matrices, columns))
        flat = _by_lapack(function, adjoint, math.prod(columns.shape[-2:]), matrices, columns)
        return flat.reshape(*flat.shape[:-1], *columns.shape[-2:])

    return rule


def _forward_substitution(lower: Any, columns: Any) -> Any:
    solved = columns[..., :1, :] / lower[..., :1, :1]
    for i in range(1, lower.shape[-1]):
        row = columns[..., i : i + 1, :] - lower[..., i : i + 1, :i] @ solved
        solved = np.concatenate([solved, row / lower[..., i : i + 1, i : i + 1]], -2)
    return solved


def _triangulated(matrices: Any) -> tuple[Any, Any]:
    """`R` of `Q R`, by a reflection for each row but the last, since those need no pivoting; and
    the lengths `(..., n)` that the rows were first divided by. Columns past the square follow."""
    size = matrices.shape[-2]
    lengths = np.maximum(np.abs(matrices[..., :size]).sum(-1), 1e-300)
    rest, rows = matrices / lengths[..., None], []
    for done in range(size):
        if done < size - 1:
            column = rest[..., :1]
            norm = np.sqrt((column * column).sum(-2, keepdims=True))
            first = np.eye(size - done, 1)
            normal = column + np.copysign(np.maximum(norm, 1e-150), column[..., :1, :]) * first
            along = (normal * rest).sum(-2, keepdims=True)
            rest = rest - normal * (2 * along / (normal * normal).sum(-2, keepdims=True))
        zeros = np.zeros((*matrices.shape[:-2], 1, done))
        rows.append(np.concatenate([zeros, rest[..., :1, :]], -1))
        rest = rest[..., 1:, 1:]
    return np.concatenate(rows, -2), lengths


def _solve(matrices: Any, columns: Any) -> Any:
    size = matrices.shape[-1]
    upper = _triangulated(np.concatenate([matrices, columns], -1))[0][..., ::-1, :]
    return _forward_substitution(upper[..., size - 1 :: -1], upper[..., size:])[..., ::-1, :]


def _solve_adjoint(matrices: Array, _: Array, solved: Array, adjoint: Array) -> list[Array]:
    columns = linear_algebra.unchecked_solve(_transposed(matrices), adjoint)
    return [-columns @ _transposed(solved), columns]


def _slogdet_adjoint(matrices: Array, _: Array, adjoint: Array) -> list[Array]:
    return [adjoint[..., 1:] * _transposed(linear_algebra.each_or_nan(np.linalg.inv, matrices))]


def _slogdet(matrices: Tensor) -> tuple[Any, Any]:
    size = matrices.shape[-1]
    if size > _SMALL:
        both = _by_lapack(
            lambda a: np.stack(np.linalg.slogdet(a), 1), _slogdet_adjoint, 2, matrices
        )
        return both[..., 0], both[..., 1]
    upper, lengths = _triangulated(matrices)
    pivots = linear_algebra.diagonals(upper)
    flips = np.where(pivots < 0, 1.0, 0.0).sum(-1) + (size - 1)
    return 1 - 2 * np.remainder(flips, 2), np.log(np.abs(pivots) * lengths).sum(-1)


def _det(matrices: Tensor) -> Any:
    sign, log = _slogdet(matrices)
    return sign * np.exp(log)


def _exponential_adjoint(matrices: Array, _: Array, adjoint: Array) -> list[Array]:
    """The Fréchet derivative is a corner of the exponential of a block matrix."""
    own, size = _transposed(matrices), matrices.shape[-1]
    scale = np.abs(adjoint).max(axis=(1, 2), keepdims=True) + 1e-300
    block = np.block([[own, adjoint / scale], [np.zeros_like(own), own]])
    return [linear_algebra.exponential(block)[:, :size, size:] * scale]


def _exponential(matrices: Tensor) -> Any:
    width = matrices.shape[-1] ** 2
    flat = _by_lapack(linear_algebra.exponential, _exponential_adjoint, width, matrices)
    return flat.reshape(matrices.shape)


RULES |= {
    linear_algebra.cholesky: _cholesky,
    linear_algebra.forward_substitution: _solver(
        linear_algebra.forward_substitution, _substitution_adjoint, _forward_substitution
    ),
    linear_algebra.unchecked_solve: _solver(linear_algebra.unchecked_solve, _solve_adjoint, _solve),
    linear_algebra.exponential: _exponential,
    np.linalg.slogdet: _slogdet,
    np.linalg.det: _det,
}

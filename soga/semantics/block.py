"""A Gaussian mixture over some variables, with square roots in place of covariances."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from soga.graph.forms import ROUNDING, Array, Form

DENSITIES, SEEN = range(2)
"""The columns of `Block.tags`: densities used, and observations passed in branches."""

_RESIDUE = 2e-15
"""What is left of a row, relative to its length, when its own direction is projected out."""


def norms(rows: Array) -> Array:
    lengths: Array = np.sqrt(np.einsum("...k,...k->...", rows, rows))
    return lengths


def upper_factor(matrices: Array) -> Array:
    """The `R` of each matrix's QR decomposition."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def log_sum(log_values: Array) -> float:
    top = log_values.max()
    return float(top + np.log(np.exp(log_values - top).sum()))


def normalised(log_weights: Array) -> Array:
    """Weights that sum to 1 along the last axis."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def widened(factors: Array, width: int) -> Array:
    """Factors with zero columns added, up to `width`."""
    if factors.shape[-1] == width:
        return factors
    wide = np.zeros((*factors.shape[:-1], width))
    wide[..., : factors.shape[-1]] = factors
    return wide


def triangular(factors: Array) -> Array:
    """Factors `(C, n, k)` of the same covariances, with no more columns than non-zero rows."""
    rows = np.flatnonzero(factors.any(axis=(0, 2)))
    if len(rows) >= factors.shape[2]:
        return factors
    result = np.zeros((*factors.shape[:2], len(rows)))
    if len(rows) == 1:
        result[:, rows, 0] = norms(factors[:, rows])
    elif len(rows):
        result[:, rows] = upper_factor(factors[:, rows].swapaxes(1, 2)).swapaxes(1, 2)
    return result


@dataclass(slots=True)
class Block:
    """In component `c`, the variables are `means[c] + factors[c] @ normals`. Arrays are shared
    between blocks, and never changed in place."""

    columns: dict[int, int]
    log_weights: Array
    tags: Array
    means: Array
    factors: Array
    roughness: int = 0
    """How many approximations lie behind it."""

    @staticmethod
    def of(variables: Sequence[int], log_weights: Array, means: Array, factors: Array) -> Block:
        tags = np.zeros((len(log_weights), 2), np.int64)
        return Block({v: i for i, v in enumerate(variables)}, log_weights, tags, means, factors)

    def __len__(self) -> int:
        return len(self.log_weights)

    def replaced(self, means: Array, factors: Array) -> Block:
        return Block(self.columns, self.log_weights, self.tags, means, factors, self.roughness)

    def take(self, index: Array) -> Block:
        """The components with these indices."""
        weights, tags = self.log_weights.take(index), self.tags.take(index, 0)
        means, factors = self.means.take(index, 0), self.factors.take(index, 0)
        return Block(self.columns, weights, tags, means, factors, self.roughness)

    def where(self, mask: Array) -> Block:
        """The components for which `mask` holds."""
        return self.take(mask.nonzero()[0])

    def weighed(self, log_factors: Array | float, densities: Array | int = 0) -> Block:
        """With weights multiplied, and without the components whose weight becomes 0."""
        tags = self.tags
        if not isinstance(densities, int) or densities:
            tags = tags.copy()
            tags[:, DENSITIES] += densities
        log_weights = self.log_weights + log_factors
        block = Block(self.columns, log_weights, tags, self.means, self.factors, self.roughness)
        possible = log_weights > -np.inf
        return block if np.count_nonzero(possible) == len(possible) else block.where(possible)

    def value(self, form: Form) -> Array:
        """The mean of a form in each component: `(C,)`, or `(C, N)` if it is array-valued."""
        if form.is_array:
            columns = [self.columns[variable] for variable in form.terms]
            return np.asarray(self.means[:, columns] @ form.matrix().T + form.const)
        if not form.terms:
            return np.full(len(self), float(form.const))
        if len(form.terms) == 1:
            ((variable, coefficient),) = form.terms.items()
            total = self.means[:, self.columns[variable]]
            total = total if coefficient == 1 else total * coefficient
            if form.const:
                total = total + form.const
                total[np.abs(total) < min(ROUNDING * abs(form.const), 0.5)] = 0.0
            return total
        coefficients = np.fromiter(form.terms.values(), float)
        terms = self.means.take([self.columns[variable] for variable in form.terms], axis=1)
        total = terms @ coefficients + form.const
        size = np.abs(terms) @ np.abs(coefficients)
        total[np.abs(total) < np.minimum(ROUNDING * size, 0.5)] = 0.0
        return np.asarray(total)

    def row(self, form: Form) -> Array:
        """The factor of a form in each component: `(C, k)`, or `(C, N, k)`."""
        columns = [self.columns[variable] for variable in form.terms]
        if form.is_array:
            return np.asarray(form.matrix() @ self.factors[:, columns])
        if not columns or not self.factors.shape[2]:
            return np.zeros((len(self), self.factors.shape[2]))
        coefficients = np.fromiter(form.terms.values(), float)
        if len(columns) == 1:
            return np.asarray(self.factors[:, columns[0]] * coefficients[0])
        terms = self.factors.take(columns, axis=1)
        row = coefficients @ terms
        size = norms(terms) @ np.abs(coefficients)
        row[(norms(row) <= ROUNDING * size) & (size < np.inf)] = 0.0
        return np.asarray(row)

    def varies(self, form: Form) -> bool:
        """Whether any variable of a form is more than a point in some component."""
        if not self.factors.shape[2]:
            return False
        return any(self.factors[:, self.columns[variable]].any() for variable in form.terms)

    def extended(
        self, variables: Sequence[int], means: Array, rows: Array | None, noise: Array | None = None
    ) -> Block:
        """With more variables: `means (C, m) + rows (C, m, k) @ normals + noise @ fresh ones`."""
        count, size, width = self.factors.shape
        fresh = 0 if noise is None else noise.shape[-1]
        factors = np.zeros((count, size + len(variables), width + fresh))
        factors[:, :size, :width] = self.factors
        if rows is not None:
            factors[:, size:, :width] = rows
        if noise is not None:
            factors[:, size:, width:] = noise
        columns = self.columns | {v: size + i for i, v in enumerate(variables)}
        means = np.concatenate([self.means, means], axis=1)
        return Block(columns, self.log_weights, self.tags, means, factors, self.roughness)

    def defined(
        self, variable: int, mean: Array, row: Array | None = None, noise: Array | None = None
    ) -> Block:
        """With one more variable. `noise (C,)` is its standard deviation apart from `row`."""
        return self.extended(
            (variable,),
            mean[:, None],
            None if row is None else row[:, None],
            None if noise is None or not noise.any() else noise[:, None, None],
        )

    def without(self, variables: Collection[int]) -> Block:
        """With some variables integrated out."""
        kept = [variable for variable in self.columns if variable not in variables]
        index = [self.columns[variable] for variable in kept]
        factors = self.factors.take(index, axis=1)
        if factors.shape[2] and (factors.shape[2] > len(kept) * 1.5 + 3 or not factors.any()):
            factors = triangular(factors)
        columns = {variable: i for i, variable in enumerate(kept)}
        means = self.means.take(index, axis=1)
        return Block(columns, self.log_weights, self.tags, means, factors, self.roughness)

    def lifted(self, unit: Array, shift: Array, ratio: Array) -> Block:
        """Move the standard normal `unit . normals` to mean `shift` and deviation `ratio`.

        All else is unchanged given that direction. `unit (C, k')` may have fresh columns.
        """
        factors = widened(self.factors, unit.shape[1])
        gain = np.einsum("cnk,ck->cn", factors, unit)
        along = gain[:, :, None] * unit[:, None, :]
        across = factors - along
        move = gain * shift[:, None]
        means = self.means + move
        if ratio.min() < 1e-4:
            # Rounding must not outlive a direction that has all but vanished.
            across[norms(across) <= _RESIDUE * unit.shape[1] * np.abs(gain)] = 0.0
            means[np.abs(means) < _RESIDUE * np.abs(move)] = 0.0
        return self.replaced(means, across + along * ratio[:, None, None])


EMPTY = Block.of((), np.zeros(1), np.zeros((1, 0)), np.zeros((1, 0, 0)))


def merge_dist(blocks: Sequence[Block]) -> Block:
    """The components of blocks over the same variables, together: the paper's merge."""
    blocks = [block for block in blocks if len(block)] or blocks[:1]
    if len(blocks) == 1:
        return blocks[0]
    width = max(block.factors.shape[2] for block in blocks)
    return Block(
        blocks[0].columns,
        np.concatenate([block.log_weights for block in blocks]),
        np.concatenate([block.tags for block in blocks]),
        np.concatenate([block.means for block in blocks]),
        np.concatenate([widened(block.factors, width) for block in blocks]),
        max(block.roughness for block in blocks),
    )


def product(blocks: Sequence[Block]) -> Block:
    """The joint mixture of independent blocks."""
    sizes = [len(block) for block in blocks]
    count = math.prod(sizes)
    means = np.empty((count, sum(len(block.columns) for block in blocks)))
    factors = np.zeros((*means.shape, sum(block.factors.shape[2] for block in blocks)))
    log_weights, tags = np.zeros(count), np.zeros((count, 2), np.int64)
    variables: list[int] = []
    column, stride, everyone = 0, count, np.arange(count)
    for block, size in zip(blocks, sizes, strict=True):
        stride //= size
        part = block.take(everyone // stride % size) if 1 < size < count else block
        rows = slice(len(variables), len(variables) + len(block.columns))
        means[:, rows] = part.means
        factors[:, rows, column : column + part.factors.shape[2]] = part.factors
        log_weights += part.log_weights
        tags += part.tags
        variables += block.columns
        column += part.factors.shape[2]
    columns = {variable: i for i, variable in enumerate(variables)}
    roughness = sum(block.roughness for block in blocks)
    return Block(columns, log_weights, tags, means, factors, roughness)


def direction(row: Array) -> tuple[Array, Array]:
    """`(unit, length)` of each row. A zero row has a zero unit."""
    length = norms(row)
    return row / np.where(length > 0, length, 1.0)[:, None], length

"""Banded matrices, stored by columns: for groups, whose band has no width, and for series."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from soga.graph.forms import Array
from soga.linalg.triangles import inverse_factors

_NARROW = 4
"""Up to this width, the inverse's band is one banded solve, whose own width is the square."""


class Band(NamedTuple):
    """Matrices and their factors are `(N, entries)`."""

    length: int
    width: int

    @property
    def entries(self) -> int:
        return self.length * (self.width + 1)

    @property
    def flops(self) -> float:
        return self.length * (self.width**2 + 40 * bool(self.width))

    def diagonal(self, values: Array) -> Array:
        return values[:, :: self.width + 1]

    def pairs(self) -> tuple[Array, Array]:
        first, offset = np.divmod(np.arange(self.entries), self.width + 1)
        return first, np.minimum(first + offset, self.length - 1)

    def place(self, first: Array, second: Array) -> Array:
        return np.where(second - first <= self.width, first * self.width + second, -1)

    def _columns(self, values: Array) -> Array:
        return values.reshape(len(values), self.length, self.width + 1)

    def factored(self, values: Array) -> tuple[Array, Array]:
        if not self.width:
            return np.sqrt(np.where(values > 0, values, 1.0)), ~(
                values.min(axis=1, initial=1.0) > 0
            )
        band, across = self._columns(values), self.width + 1
        factors, failed, start = band.copy(), np.zeros(len(band), bool), 0
        while start < len(band):  # End to end, the matrices are one banded matrix.
            chunk = slice(start, start + 1 + 2**16 // self.length)
            done, row = lapack.dpbtrf(band[chunk].reshape(-1, across).T, lower=1)
            factors[chunk] = done.T.reshape(-1, self.length, across)
            start = start + (row - 1) // self.length + 1 if row else chunk.stop
            if row:
                failed[start - 1], factors[start - 1] = True, np.eye(1, across)
        return factors.reshape(values.shape), failed

    def solved(self, factors: Array, values: Array, transposed: bool) -> Array:
        if not self.width or not values.size:
            return np.asarray(values / self.diagonal(factors)[:, :, None])
        band, columns = factors.reshape(-1, self.width + 1).T, values.reshape(-1, values.shape[2])
        solved = lapack.dtbtrs(band, columns, "L", "T" if transposed else "N")[0]
        return np.asarray(solved.reshape(values.shape))

    def inverse(self, factors: Array) -> Array:
        """Takahashi's recursion: `Z[i, j] = [i == j] / d[i] - sum(l[k, i] Z[k, j] for k > i)`."""
        band, width, across = self._columns(factors), self.width, self.width + 1
        if not width:
            return factors**-2
        if width > _NARROW:
            return _inverse_by_blocks(band).reshape(factors.shape)
        unit, right = band[:, :, 1:] / band[:, :, :1], np.zeros(band.shape)
        right[:, :, 0] = band[:, :, 0] ** -2
        system = np.zeros((*band.shape, width * width + 1))
        for k in range(across):
            for j in range(1, across):
                system[:, :, k, min(j, k) * across + abs(k - j) - k] += unit[:, :, j - 1]
        matrix = system.reshape(-1, width * width + 1).T
        solved = lapack.dtbtrs(matrix, right.reshape(-1, 1), "L", "T", "U")[0]
        return np.asarray(solved.reshape(factors.shape))

    def products(self, left: Array, right: Array) -> Array:
        result = np.zeros((len(left), self.length, self.width + 1))
        for k in range(min(self.width + 1, self.length)):
            ends = left[:, : self.length - k], right[:, k:]
            result[:, : self.length - k, k] = np.einsum("nib,nib->ni", *ends)
        return result.reshape(len(left), -1)


def _inverse_by_blocks(band: Array) -> Array:
    """The same recursion on blocks as wide as the band, each of which meets only the next."""
    count, length, across = band.shape
    size = across - 1
    padded = np.zeros((count, -(-length // size) * size, across))
    padded[:, :length], padded[:, length:, 0] = band, 1.0
    # Read with one number less to a row, the columns of a band lie where the matrix has them.
    skewed = np.zeros((count, size, 2 * size + 1))
    columns = skewed.reshape(count, -1)[:, : 2 * size * size].reshape(count, size, 2 * size)
    later = np.zeros((count, size, size))
    for start in reversed(range(0, padded.shape[1], size)):
        skewed[:, :, :across], skewed[:, :, across:] = padded[:, start : start + size], 0.0
        inverse = inverse_factors(columns[:, :, :size].swapaxes(1, 2)).swapaxes(1, 2)
        slopes = inverse @ columns[:, :, size:]
        between = -slopes @ later
        later = inverse @ inverse.swapaxes(1, 2) - between @ slopes.swapaxes(1, 2)
        columns[:, :, :size], columns[:, :, size:] = later, between
        padded[:, start : start + size] = skewed[:, :, :across]
    return padded[:, :length]

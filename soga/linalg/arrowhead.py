"""Symmetric matrices that are banded but for a dense border, and their Cholesky factors.

Groups and time series make the band. What they share, and any crossed grouping, is the border.
The last row and column belong to a constant 1, so that one matrix holds a whole quadratic.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from soga.graph.forms import Array

_ALL_DENSE = 24
"""Up to this many unknowns, looking for a band costs more than it saves."""
_BY_COLUMNS = 16
"""Up to this size, dense matrices are worked a column at a time for all `N` together."""
_NARROW = 4
"""Up to this width, the inverse's band is one banded solve, whose own width is the square."""
_LOST = 1e-14
"""A pivot this small beside its diagonal entry is rounding error."""


class Layout(NamedTuple):
    """A matrix is stored flat: the band by columns, the cross block, the corner's upper half."""

    places: Array
    """Where each unknown, and last the constant, lies in the order of elimination."""
    length: int
    """The number of unknowns in the band."""
    width: int
    border: int

    @property
    def size(self) -> int:
        return self.length * (self.width + self.border + 2) + (self.border + 1) ** 2

    @property
    def flops(self) -> float:
        length, width, border = self[1:]
        return length * ((width + border + 2) ** 2 + 40 * bool(width)) + border**3 / 3

    def index(self, first: Array, second: Array) -> Array:  # type: ignore[override]
        """The flat index of the entries at places `first <= second`; -1 outside the band."""
        length, width, across = self.length, self.width + 1, self.border + 1
        band = np.where(second - first < width, first * width + second - first, -1)
        return np.where(second < length, band, length * width + first * across + second - length)

    @staticmethod
    def dense(count: int) -> Layout:
        return Layout(np.arange(count + 1), 0, 0, count)

    @staticmethod
    def of(count: int, pattern: Any) -> Layout:
        """The cheapest of a few layouts for the normal equations of rows `pattern() (R, n)`."""
        best = Layout.dense(count)
        if count <= _ALL_DENSE:
            return best
        rows = pattern()
        links = sparse.csr_array(rows.T @ rows)
        degrees = np.diff(links.indptr)
        order = np.argsort(-degrees, kind="stable")
        drops = (degrees[order[:-1]] + 1) / (degrees[order[1:]] + 1)
        gaps = np.argsort(-drops)[:4]
        for border in sorted([0] * bool(drops.max() < 8) + list(gaps[drops[gaps] > 1.3] + 1)):
            if (count - border) * border**2 + border**3 / 3 < best.flops:
                best = min(best, _banded(links, order[:border]), key=lambda own: own.flops)
        if best.flops > 2000 * count:  # Crossed groupings: keep unknowns that share no row.
            taken, free = np.zeros(count, bool), np.ones(count, bool)
            for unknown in order[::-1].tolist():
                if free[unknown]:
                    taken[unknown] = True
                    free[links.indices[links.indptr[unknown] : links.indptr[unknown + 1]]] = False
            best = min(best, _banded(links, np.flatnonzero(~taken)), key=lambda own: own.flops)
        return best


def _banded(links: Any, border: Array) -> Layout:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    count = links.shape[0]
    inside = np.setdiff1d(np.arange(count), border)
    inner = links[inside][:, inside].tocoo() if len(border) else links.tocoo()
    width = int(np.abs(inner.row - inner.col).max(initial=0))
    if width > 1:
        order = reverse_cuthill_mckee(sparse.csr_matrix(inner), symmetric_mode=True)
        ranks = np.argsort(order)
        if (narrower := int(np.abs(ranks[inner.row] - ranks[inner.col]).max())) < width:
            inside, width = inside[order], narrower
    return Layout(
        np.argsort(np.concatenate([inside, border, [count]])), len(inside), width, len(border)
    )


def dense_cholesky(matrices: Array) -> Array:
    """Lower factors of `(N, m, m)`, from the upper halves. Where there is none, it holds NaN."""
    size = matrices.shape[1]
    if _BY_COLUMNS < size <= len(matrices):
        with suppress(np.linalg.LinAlgError):  # It does not say which of them failed.
            return np.linalg.cholesky(matrices.swapaxes(1, 2))
    if size > _BY_COLUMNS or len(matrices) < size:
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


def _inverse(lower: Array) -> Array:
    size = lower.shape[1]
    if size > _BY_COLUMNS or 0 < len(lower) < size:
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


class Cholesky:
    """The Gaussians with densities proportional to `exp(-[u, 1] @ matrix @ [u, 1] / 2)`."""

    def __init__(self, layout: Layout, flat: Array) -> None:
        """`flat` is `(layout.size, N)`."""
        self.layout, count = layout, flat.shape[1]
        _, length, width, border = layout
        self.failed = ~np.isfinite(flat.sum(axis=0))
        is_by_columns = not length and border < _BY_COLUMNS
        flat = flat.T if is_by_columns and not self.failed.any() else flat.T.copy()
        if self.failed.any():
            flat[self.failed] = 0.0
        band = flat[:, : length * (width + 1)].reshape(count, length, width + 1)
        rest = flat[:, length * (width + 1) :].reshape(count, length + border + 1, border + 1)
        diagonal = np.hstack([band[:, :, 0], np.einsum("nii->ni", rest[:, length:])])
        self.squares = diagonal[:, -1]
        """The quadratic at 0. Where it dwarfs `minimum`, that has lost its digits."""
        self.band = self._factored(band)
        self.cross = self._solved(rest[:, :length], "N")
        corner = (
            rest[:, length:] - self.cross.swapaxes(1, 2) @ self.cross if length else rest.copy("K")
        )
        remaining = corner[:, -1, -1].copy()
        corner[:, -1, -1] = 1e300  # The last pivot is not needed, and must not fail.
        lower = dense_cholesky(corner)
        pivots = np.hstack([self.band[:, :, 0], np.einsum("nii->ni", lower)]) ** 2
        self.minimum = remaining - (lower[:, -1, :-1] ** 2).sum(axis=1)
        self.kept = (pivots[:, :-1] / diagonal[:, :-1]).min(axis=1, initial=1.0)
        """The least share of a diagonal entry that elimination left: the digits that remain."""
        self.failed |= ~(self.kept > _LOST)
        self.log_determinant = np.log(pivots[:, :-1]).sum(axis=1)
        lower[self.failed] = np.eye(border + 1)
        self.corner, self._pull = lower[:, :-1, :-1], lower[:, -1, :-1]

    def take(self, index: Any) -> Cholesky:
        """Those of some of the `N` points."""
        other = object.__new__(Cholesky)
        vars(other).update({k: v if k == "layout" else v[index] for k, v in vars(self).items()})
        return other

    def _factored(self, band: Array) -> Array:
        count, length, across = band.shape
        if across == 1:
            self.failed |= ~(band > 0).all(axis=(1, 2))
            return np.sqrt(np.where(band > 0, band, 1.0))
        factors, start = band.copy(), 0
        while start < count:  # End to end, the matrices are one banded matrix.
            chunk = slice(start, start + 1 + 2**16 // length)
            done, row = lapack.dpbtrf(band[chunk].reshape(-1, across).T, lower=1)
            factors[chunk] = done.T.reshape(-1, length, across)
            start = start + (row - 1) // length + 1 if row else chunk.stop
            if row:
                self.failed[start - 1], factors[start - 1] = True, np.eye(1, across)
        return factors

    def _solved(self, values: Array, transposed: str) -> Array:
        """`values (N, length, k)` divided by the band's factor or, with "T", by its transpose."""
        if not self.layout.width or not values.size:
            return np.asarray(values / self.band[:, :, :1])
        band = self.band.reshape(-1, self.layout.width + 1).T
        solved = lapack.dtbtrs(band, values.reshape(-1, values.shape[2]), "L", transposed)[0]
        return np.asarray(solved.reshape(values.shape))

    @cached_property
    def _inverse_corner(self) -> Array:
        return _inverse(self.corner)

    def whitened(self, rows: Array) -> Array:
        """For `rows (N, n, F)` by place, square roots `(N, n, F)` of the forms' covariance."""
        length = self.layout.length
        band = self._solved(rows[:, :length], "N")
        rest = rows[:, length:] - self.cross[:, :, :-1].swapaxes(1, 2) @ band
        return np.concatenate([band, self._inverse_corner @ rest], axis=1)

    def unknowns(self, normals: Array) -> Array:
        """`(N, n + 1, k)` by place, the constant last, for standard normals `(N, n, k)`."""
        length = self.layout.length
        border = normals[:, length:] - self._pull[:, :, None]
        if border.shape[2] == 1 and len(border) > 4 * self.layout.border:
            for j in reversed(range(self.layout.border)):  # Cheaper than so many inverses.
                border[:, j, 0] /= self.corner[:, j, j]
                border[:, :j, 0] -= self.corner[:, j, :j] * border[:, j]
        else:
            border = self._inverse_corner.swapaxes(1, 2) @ border
        border = np.concatenate([border, np.ones((len(border), 1, border.shape[2]))], axis=1)
        band = self._solved(normals[:, :length] - self.cross @ border, "T")
        return np.concatenate([band, border], axis=1)

    def mean(self) -> Array:
        """`(n + 1, N)`, by place."""
        zeros = np.zeros((len(self.band), self.layout.length + self.layout.border, 1))
        return self.unknowns(zeros)[:, :, 0].T

    def covariances(self) -> Array:
        """The inverse's entries in the layout, `(layout.size, N)`. The constant's are 0."""
        _, length, width, border = self.layout
        count, corner = len(self.band), self._inverse_corner.swapaxes(1, 2) @ self._inverse_corner
        slopes = self._solved(self.cross[:, :, :-1], "T")
        rest = np.zeros((count, length + border + 1, border + 1))
        cross = slopes @ corner
        rest[:, :length, :-1], rest[:, length:-1, :-1] = -cross, corner
        band = self._inverse_band()
        for k in range(min(width + 1, length) if border else 0):
            band[:, : length - k, k] += np.einsum(
                "nib,nib->ni", cross[:, : length - k], slopes[:, k:]
            )
        return np.concatenate([band.reshape(count, -1), rest.reshape(count, -1)], axis=1).T

    def _inverse_band(self) -> Array:
        """Takahashi's recursion: `Z[i, j] = [i == j] / d[i] - sum(l[k, i] Z[k, j] for k > i)`."""
        count, length, across = self.band.shape
        width, inverse = across - 1, np.zeros(self.band.shape)
        inverse[:, :, 0] = self.band[:, :, 0] ** -2
        if not width:
            return inverse
        unit = self.band[:, :, 1:] / self.band[:, :, :1]
        if width <= _NARROW:
            system = np.zeros((count, length, across, width * width + 1))
            for k in range(across):
                for j in range(1, across):
                    system[:, :, k, min(j, k) * across + abs(k - j) - k] += unit[:, :, j - 1]
            matrix = system.reshape(-1, width * width + 1).T
            solved = lapack.dtbtrs(matrix, inverse.reshape(-1, 1), "L", "T", "U")[0]
            return np.asarray(solved.reshape(inverse.shape))
        window = np.zeros((count, across, across))
        for i in reversed(range(length)):
            window[:, 1:, 1:] = window[:, :-1, :-1].copy()
            inverse[:, i, 1:] = -(window[:, 1:, 1:] @ unit[:, i, :, None])[:, :, 0]
            inverse[:, i, 0] -= (inverse[:, i, 1:] * unit[:, i]).sum(axis=1)
            window[:, 0], window[:, :, 0] = inverse[:, i], inverse[:, i]
        return inverse

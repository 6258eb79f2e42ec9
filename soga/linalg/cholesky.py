"""Cholesky factors of matrices with a sparse core and a dense border."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from soga.graph.forms import Array
from soga.linalg.layout import Layout
from soga.linalg.triangles import BY_COLUMNS, dense_cholesky, inverse_factors

_LOST = 1e-14
"""A pivot this small beside its diagonal entry is rounding error."""


class Cholesky:
    """The Gaussians with densities proportional to `exp(-[u, 1] @ matrix @ [u, 1] / 2)`."""

    def __init__(self, layout: Layout, flat: Array) -> None:
        """`flat` is `(layout.entries, N)`."""
        self.layout, count = layout, flat.shape[1]
        core, length, border = layout.core, layout.length, layout.border
        self.failed = ~np.isfinite(flat.sum(axis=0))
        is_by_columns = not length and border < BY_COLUMNS
        flat = flat.T if is_by_columns and not self.failed.any() else flat.T.copy()
        if self.failed.any():
            flat[self.failed] = 0.0
        inner = flat[:, : core.entries]
        rest = flat[:, core.entries :].reshape(count, length + border + 1, border + 1)
        diagonal = np.hstack([core.diagonal(inner), np.einsum("nii->ni", rest[:, length:])])
        self.squares = diagonal[:, -1]
        """The quadratic at 0. Where it dwarfs `minimum`, that has lost its digits."""
        self.core, failed = core.factored(inner)
        self.failed |= failed
        self.cross = self._solved(rest[:, :length])
        corner = (
            rest[:, length:] - self.cross.swapaxes(1, 2) @ self.cross if length else rest.copy("K")
        )
        remaining = corner[:, -1, -1].copy()
        corner[:, -1, -1] = 1e300  # The last pivot is not needed, and must not fail.
        lower = dense_cholesky(corner)
        pivots = np.hstack([core.diagonal(self.core), np.einsum("nii->ni", lower)]) ** 2
        self.minimum = remaining - (lower[:, -1, :-1] ** 2).sum(axis=1)
        self.kept = (pivots[:, :-1] / diagonal[:, :-1]).min(axis=1, initial=1.0)
        """The least share of a diagonal entry that elimination left: the digits that remain."""
        self.failed |= ~(self.kept > _LOST)
        self.log_determinant = np.log(pivots[:, :-1]).sum(axis=1)
        lower[self.failed] = np.eye(border + 1)
        self.corner, self._pull = lower[:, :-1, :-1], lower[:, -1, :-1]

    def take(self, index: Any) -> Cholesky:
        """Those of some of the `N` points."""
        other = object.__new__(type(self))
        vars(other).update({k: v if k == "layout" else v[index] for k, v in vars(self).items()})
        return other

    def _solved(self, values: Array, transposed: bool = False) -> Array:
        return self.layout.core.solved(self.core, values, transposed)

    @cached_property
    def _inverse_corner(self) -> Array:
        return inverse_factors(self.corner)

    def whitened(self, rows: Array) -> Array:
        """For `rows (N, n, F)` by place, square roots `(N, n, F)` of the forms' covariance."""
        length = self.layout.length
        inner = self._solved(rows[:, :length])
        rest = rows[:, length:] - self.cross[:, :, :-1].swapaxes(1, 2) @ inner
        return np.concatenate([inner, self._inverse_corner @ rest], axis=1)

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
        inner = self._solved(normals[:, :length] - self.cross @ border, transposed=True)
        return np.concatenate([inner, border], axis=1)

    def mean(self) -> Array:
        """`(n + 1, N)`, by place."""
        zeros = np.zeros((len(self.core), self.layout.length + self.layout.border, 1))
        return self.unknowns(zeros)[:, :, 0].T

    def covariances(self) -> Array:
        """The inverse's entries in the layout, `(layout.size, N)`. The constant's are 0."""
        core, length, border = self.layout.core, self.layout.length, self.layout.border
        count, corner = len(self.core), self._inverse_corner.swapaxes(1, 2) @ self._inverse_corner
        slopes = self._solved(self.cross[:, :, :-1], transposed=True)
        rest = np.zeros((count, length + border + 1, border + 1))
        cross = slopes @ corner
        rest[:, :length, :-1], rest[:, length:-1, :-1] = -cross, corner
        inner = core.inverse(self.core) + (core.products(cross, slopes) if border else 0.0)
        long_rows = np.zeros((count, self.layout.size - self.layout.entries))
        return np.hstack([inner, rest.reshape(count, -1), long_rows]).T

"""Rows that read most unknowns, such as the sum of a spatial field, as an update of low rank.

Multiplied out, one such row would make the whole matrix dense.
"""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array
from soga.linalg.cholesky import Cholesky
from soga.linalg.layout import Layout

_LOST = 1e-9
"""A direction that keeps less of its precision without the pins was held by them alone."""


def factored(layout: Layout, flat: Array) -> Cholesky:
    """For `flat (layout.size, N)`."""
    return (UpdatedCholesky if layout.long_rows else Cholesky)(layout, flat)


class UpdatedCholesky(Cholesky):
    """The short rows alone may leave a direction free. So for each long row one of its unknowns is
    pinned in the factor, and the update takes that pin out again."""

    def __init__(self, layout: Layout, flat: Array) -> None:
        count, points = layout.long_rows, np.arange(flat.shape[1])
        short = flat[: layout.entries].copy()
        rows = np.nan_to_num(flat[layout.entries :].T.reshape(len(points), -1, count))
        pins = np.zeros(rows.shape)
        for column, place in enumerate(np.abs(rows[:, :-1]).sum(axis=0).argmax(axis=0)):
            diagonal = layout.index(place, place)
            pins[:, place, column] = np.sqrt(np.fmax(short[diagonal], 0.0))
            short[diagonal] *= 2
        super().__init__(layout, short)
        rows, signs = np.concatenate([rows, pins], axis=2), np.repeat([1.0, -1.0], count)
        zeros = np.zeros((len(points), rows.shape[1] - 1, 1))
        residuals = rows.swapaxes(1, 2) @ super().unknowns(zeros)
        white = np.nan_to_num(super().whitened(rows[:, :-1]))
        self._axes, triangle = np.linalg.qr(white)
        precisions, turn = np.linalg.eigh(
            np.eye(2 * count) + triangle * signs @ triangle.swapaxes(1, 2)
        )
        self.failed |= ~(precisions[:, 0] > _LOST) | ~np.isfinite(flat.sum(axis=0))
        precisions[self.failed], triangle[self.failed] = 1.0, 0.0
        self._axes, self._deviations = self._axes @ turn, precisions[:, :, None] ** -0.5
        pulls = np.linalg.solve(np.diag(signs) + triangle.swapaxes(1, 2) @ triangle, residuals)
        self._centre = -white @ pulls
        self.minimum = self.minimum + (residuals * pulls).sum(axis=(1, 2))
        self.log_determinant = self.log_determinant + np.log(precisions).sum(axis=1)

    def _narrowed(self, white: Array) -> Array:
        along = self._axes.swapaxes(1, 2) @ white
        return np.asarray(white + self._axes @ ((self._deviations - 1) * along))

    def whitened(self, rows: Array) -> Array:
        return self._narrowed(super().whitened(rows))

    def unknowns(self, normals: Array) -> Array:
        return super().unknowns(self._centre + self._narrowed(normals))

    def covariances(self) -> Array:
        result, (first, second) = super().covariances(), self.layout.pairs()
        axes = super().unknowns(self._axes) - super().unknowns(0 * self._centre)
        for axis, deviation in zip(axes.T, self._deviations[:, :, 0].T, strict=True):
            result[: len(first)] += (axis * (deviation**2 - 1))[first] * axis[second]
        return result

"""The metric: a covariance for the posterior, learnt from draws and their gradients.

For a Gaussian, the geometric mean of the draws' covariance and the inverse of the gradients' is
exact from any points at all (Seyboldt and others, arXiv 2603.18845). It is taken for the diagonal,
and then for a few directions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array

_RANK = 64
"""So many of the widest directions are looked at, and so many of the steepest."""
_PLAIN = 1.3
"""A direction whose variance is within this factor of 1 is left alone."""
_RIDGE = 1e-7


class Metric(NamedTuple):
    """`diag(units) (I + axes diag(variances - 1) axes.T) diag(units)`."""

    units: Array
    axes: Array
    variances: Array

    def _power(self, values: Array, power: float) -> Array:
        if not len(self.variances):
            return values
        return np.asarray(values + self.axes @ (self.axes.T @ values * (self.variances**power - 1)))

    def velocities(self, momenta: Array) -> Array:
        return self.units * self._power(self.units * momenta, 1)

    def momenta(self, normals: Array) -> Array:
        return self._power(normals, -0.5) / self.units

    def offsets(self, normals: Array) -> Array:
        """Draws that have this covariance."""
        return self.units * self._power(normals, 0.5)

    def pulls(self, offsets: Array) -> Array:
        """The inverse of the covariance, times some offsets."""
        return self._power(offsets / self.units, -1) / self.units

    @property
    def log_volume(self) -> float:
        return float(np.log(self.units).sum() + np.log(self.variances).sum() / 2)


def diagonal(units: Array) -> Metric:
    return Metric(units, np.zeros((len(units), 0)), np.zeros((0, 1)))


def _widest(values: Array, rank: int, generator: np.random.Generator) -> Array:
    """About the span of the leading principal axes, by subspace iteration."""
    span = values @ generator.standard_normal((values.shape[1], rank))
    for _ in range(2):
        span = values @ (values.T @ np.linalg.qr(span)[0])
    return span


def _matrix_power(matrix: Array, power: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.maximum(values, 1e-15 * values[-1]) ** power @ axes.T)


def learnt(offsets: Array, slopes: Array, old: Metric, generator: np.random.Generator) -> Metric:
    """From centred draws and centred gradients. What they do not show is kept from `old`."""
    units = ((offsets**2).sum(axis=1) / (slopes**2).sum(axis=1))[:, None] ** 0.25
    is_known = (units > 0) & (units < np.inf)
    units = np.where(is_known, units, old.units)
    offsets, slopes = np.where(is_known, [offsets / units, slopes * units], 0.0)
    (dimension, count), rank = offsets.shape, min(_RANK, offsets.shape[1] // 8)
    if not rank or not is_known.any():
        return diagonal(units)
    if dimension <= 2 * rank:
        span = np.eye(dimension)
    else:
        span = np.linalg.qr(np.hstack([_widest(v, rank, generator) for v in (offsets, slopes)]))[0]
        offsets, slopes = span.T @ offsets, span.T @ slopes
    ridge = _RIDGE * np.eye(len(offsets))
    spread, steepness = (own @ own.T / count + ridge for own in (offsets, slopes))
    half, inverse = _matrix_power(steepness, 0.5), _matrix_power(steepness, -0.5)
    variances, axes = np.linalg.eigh(inverse @ _matrix_power(half @ spread @ half, 0.5) @ inverse)
    variances = np.clip(variances, 1e-10, 1e10)
    kept = np.abs(np.log(variances)) > np.log(_PLAIN)
    return Metric(units, span @ axes[:, kept], variances[kept, None])


def work(dimension: int, count: int) -> float:
    """Estimated microseconds to learn one."""
    size = min(dimension, 2 * _RANK)
    return 300 + dimension * count * (0.03 + 4e-4 * size) + 2e-3 * size**2 * (size + dimension)

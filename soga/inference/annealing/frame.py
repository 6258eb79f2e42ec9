"""Coordinates in which a posterior is nearly a standard Gaussian, learnt from points of it.

A few unknowns, the hubs, set the scale of the others, as a group's spread does for its members.
Each other unknown is divided by a scale that depends on the hubs, and then all are whitened.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from soga.graph.forms import Array

_MAX_HUBS, _HUB = 6, 3.0
"""A hub says this many times as much about the others as the median unknown does."""
_TURNS, _SEARCH_WORK = (15, 60), 2.5e5
"""The least and most turns of the search for the scales, and the microseconds that it aims at."""
_RIDGE = 10.0
"""Holds the scales' coefficients at 0, as so many points would."""


class Scales(NamedTuple):
    hubs: Array
    centres: Array
    spreads: Array
    coefficients: Array
    """`(D, 2 H)`: of each log scale, on a line and a hyperbola in each hub. 0 for the hubs."""

    def features(self, points: Array) -> tuple[Array, Array]:
        """`(2 H, N)`; and `(2, H, N)`, the derivative of each with respect to its hub."""
        own = (points[self.hubs] - self.centres) / self.spreads
        bend = np.sqrt(1 + own * own)
        return np.vstack([own, bend - 1.35]), np.array([own**0, own / bend]) / self.spreads

    def at(self, points: Array) -> tuple[Array, Array]:
        """The scales `(D, N)`, and the features' derivatives."""
        features, turns = self.features(points)
        return np.exp(self.coefficients @ features), turns

    def pulled(self, points: Array, slopes: Array, factors: Array, turns: Array) -> Array:
        """The slopes of the log density of the divided unknowns, from those of `points`."""
        found = slopes * factors
        through = self.coefficients.T @ (slopes * points + 1)
        found[self.hubs] += (through.reshape(turns.shape) * turns).sum(axis=0)
        return np.asarray(found)


class Frame(NamedTuple):
    scales: Scales
    mean: Array
    root: Array

    def placed(self, own: Array) -> tuple[Array, Array, Array]:
        """The unknowns at the coordinates `own`, and what `Scales.at` gives there."""
        divided = self.root @ own + self.mean
        factors, turns = self.scales.at(divided)
        return divided * factors, factors, turns

    def coordinates(self, points: Array) -> Array:
        offsets = points / self.scales.at(points)[0] - self.mean
        return np.asarray(linalg.solve_triangular(self.root, offsets, lower=True))

    def log_volume(self, points: Array) -> Array:
        """Of the unknowns, for a unit of volume in the coordinates."""
        logs = self.scales.coefficients.sum(axis=0) @ self.scales.features(points)[0]
        return np.asarray(logs + np.log(np.diag(self.root)).sum())


def diagonal(spreads: Array) -> Frame:
    none = np.zeros((0, 1))
    scales = Scales(np.zeros(0, np.intp), none, none, np.zeros((len(spreads), 0)))
    return Frame(scales, np.zeros((len(spreads), 1)), np.diag(spreads))


def _centred(values: Array) -> Array:
    return np.asarray(values - values.mean(axis=1, keepdims=True))


def _standard(values: Array) -> Array:
    return np.asarray(_centred(values) / (values.std(axis=1, keepdims=True) + 1e-300))


def _covariance(values: Array) -> Array:
    """With a little more on the diagonal, since the points may be few."""
    centred = _centred(values)
    found = centred @ centred.T / centred.shape[1]
    return np.asarray(found + np.diag(np.diag(found) * 1e-6 + 1e-30))


def _pulls(values: Array) -> tuple[Array, float]:
    """Minus the slopes of the nearest Gaussian's log density, and the log of its volume."""
    covariance = _covariance(values)
    return np.linalg.inv(covariance) @ _centred(values), np.linalg.slogdet(covariance)[1] / 2


def _hubs(points: Array, slopes: Array) -> Array:
    """The unknowns that say most about the others' steepness, and about their best scale."""
    signs = np.log(np.abs(_standard(slopes)) + 0.3), np.arcsinh(points * _pulls(points)[0] - 1)
    links = np.sum([(_standard(points) @ _standard(own).T) ** 2 for own in signs], axis=0)
    scores = links.sum(axis=1) - np.diag(links)
    best = np.argsort(-scores)[:_MAX_HUBS]
    return np.sort(best[scores[best] > _HUB * np.median(scores)])


def _scales(points: Array, slopes: Array) -> Scales:
    """Those under which a Gaussian gives the points the highest likelihood."""
    hubs, count = _hubs(points, slopes), points.shape[1]
    own, shape = points[hubs], (len(points), 2 * len(hubs))
    start = Scales(hubs, own.mean(axis=1)[:, None], own.std(axis=1)[:, None], np.zeros(shape))
    if not len(hubs):
        return start
    features = start.features(points)[0]
    # The search is better conditioned in units of how sharply each scale is determined.
    sharpness = np.sqrt(2 + ((slopes * points) ** 2).mean(axis=1))
    units = 1 / np.outer(sharpness, features.std(axis=1))
    units[hubs] = 0.0

    def loss(flat: Array) -> tuple[float, Array]:
        coefficients = flat.reshape(shape) * units
        logs = np.clip(coefficients @ features, -20, 20)
        divided = points * np.exp(-logs)
        pulls, log_volume = _pulls(divided)
        value = log_volume + (logs.sum() + _RIDGE / 2 * (coefficients**2).sum()) / count
        change = (1 - pulls * divided) @ features.T + _RIDGE * coefficients
        return value, (change * units / count).ravel()

    options = {"maxfun": int(cost(*points.shape) / _turn_cost(*points.shape))}
    found = optimize.minimize(
        loss, np.zeros(units.size), jac=True, method="L-BFGS-B", options=options
    )
    return start._replace(coefficients=found.x.reshape(shape) * units)


def _power(matrix: Array, power: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.maximum(values, 1e-10 * values[-1]) ** power @ axes.T)


def learnt(points: Array, slopes: Array) -> Frame:
    """From points `(D, N)` of a posterior, and the slopes of its log density there."""
    scales = _scales(points, slopes)
    factors, turns = scales.at(points)
    divided, slopes = points / factors, scales.pulled(points, slopes, factors, turns)
    units = np.sqrt(divided.std(axis=1) / slopes.std(axis=1))[:, None]
    spread, steepness = _covariance(divided / units), _covariance(slopes * units)
    # The geometric mean of the one and the other's inverse is exact for a Gaussian, even from few
    # points. It is too narrow for long tails, which the spread makes up for.
    half, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
    covariance = (inverse @ _power(half @ spread @ half, 0.5) @ inverse + spread) / 2
    return Frame(scales, divided.mean(axis=1)[:, None], units * np.linalg.cholesky(covariance))


def _turn_cost(dimension: int, count: int) -> float:
    return dimension * (count * (0.02 + 1e-4 * dimension) + 4e-4 * dimension**2)


def cost(dimension: int, count: int) -> float:
    """Estimated microseconds to learn a frame."""
    turn = _turn_cost(dimension, count)
    return min(max(_SEARCH_WORK, _TURNS[0] * turn), _TURNS[1] * turn)

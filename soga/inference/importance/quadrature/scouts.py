"""Many small searches that know nothing of the fit, to find what its nodes would never reach.

A fit follows mass, so it can lose a second branch of a narrow observation, or a tail that holds a
variance. Scouts start far out in the prior and never compete, so each stays by its own branch.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from soga.graph.forms import Array
from soga.inference.importance.quadrature import nodes, proposal
from soga.inference.importance.quadrature.fit import Target, log_prior
from soga.mixtures.clustering import Gaussians

MAX_DIMENSION = 6
_SPREAD = 2.2
"""Scouts start from a prior that is this many times as wide, and keep to that."""
_WIDEST = 0.65
"""The widest that a scout gets, in prior standard deviations."""
_GROWTH, _MEMORY = 2.5, 0.1
"""A scout takes this multiple of the covariance of its best points, and this share of its last."""
_FLAT = 3.0
"""A scout stops once half of its points are within this of its best, in log density."""
_RARE = 0.1
_IMPOSSIBLE = -1e30
_LOOKS = 16
"""The points at which each scout reports."""
_UNCOVERED = 30.0
"""A point is out of the nodes' reach if it matters this many times as much as a usual node."""
_MATTERS = 0.003
"""The share of the mass, or of a variance, for which a scout joins the proposal."""
_MAX_SQUARE = 1e7
"""In variances. So a region with less than about 1e-10 of the mass never matters."""
_MAX_JOINING = 12


def _aims(distances: Array, constraints: int, count: int) -> Array:
    """`(rows, scouts)`: the weight of each distance. All scouts must meet the constraints. Half
    of them also head for some rare outcomes of tests, which nothing may slope towards."""
    aims = np.zeros((len(distances), count))
    aims[:constraints] = 1.0
    rare = constraints + np.flatnonzero((distances[constraints:] == 0).mean(axis=1) < _RARE)
    chance = min(0.5 + 0.5 * (len(rare) == 1), 3 / max(len(rare), 1))
    aims[rare, count // 2 :] = np.random.default_rng(0).random((len(rare), count // 2)) < chance
    units = [np.median(row[row > 0]) if row.any() else 1.0 for row in distances]
    return np.asarray(aims / np.reshape(units, (-1, 1)))


def scouted(target: Target, constraints: int) -> Gaussians:
    """Where each scout ends, and its shape there. The weights mean nothing.

    Past the first `constraints`, the target's distances are to outcomes of tests.
    """
    dimension, eye = target.dimension, np.eye(target.dimension)
    count = 32 if dimension == 1 else 128 if target.cost < 1.5 else 64
    size = nodes.power_of_two(8 * dimension, 8, 32)
    means = _SPREAD * nodes.normals(dimension, count, 7).T
    covariances = np.tile(eye * (0.5 if dimension > 1 else 0.15) ** 2, (count, 1, 1))
    active, aims = np.arange(count), None
    for turn in range(10 + 3 * dimension):
        old = covariances[active]
        steps = np.linalg.cholesky(old).reshape(-1, dimension) @ nodes.normals(
            dimension, size, turn
        )
        steps = steps.reshape(-1, dimension, size)
        points = (means[active, :, None] + steps).swapaxes(0, 1).reshape(dimension, -1)
        logs, distances = target(points)
        ranks = np.maximum(logs + log_prior(points) / _SPREAD**2, _IMPOSSIBLE)
        if len(distances):  # Until a scout is where it aims, the nearer point is the better.
            distances = np.fmin(distances, 1e100)
            aims = _aims(distances, constraints, count) if aims is None else aims
            gaps = np.einsum("rs,rsl->sl", aims[:, active], distances.reshape(len(aims), -1, size))
            gaps = np.minimum(gaps.ravel(), 1e100)
            ranks = np.where(gaps > 0, _IMPOSSIBLE * (2 + 1e20 * gaps), ranks)
        ranks = ranks.reshape(-1, size)
        order = np.sort(ranks, axis=1)
        best, least = order[:, -1:], order[:, -(size // 4), None]
        weights = np.maximum(np.exp(np.maximum(ranks - best, -50)), ranks >= least)
        weights *= (ranks != _IMPOSSIBLE) | (best == _IMPOSSIBLE)
        weights /= weights.sum(axis=1, keepdims=True)
        moves = (steps @ weights[:, :, None])[:, :, 0]
        new = (steps * weights[:, None]) @ steps.swapaxes(1, 2)
        new = _GROWTH * (new - 0.7 * moves[:, :, None] * moves[:, None]) + _MEMORY * old
        # As a product with a Gaussian, this narrows only the directions that are too wide.
        new = np.linalg.solve(eye + new / _WIDEST**2, new)
        covariances[active] = proposal.definite((new + new.swapaxes(1, 2)) / 2, means[active])
        means[active] += moves
        goes_on = (best[:, 0] - order[:, size // 2] > _FLAT) | (best[:, 0] <= _IMPOSSIBLE)
        if not len(active := active[goes_on | (turn < 1)]):
            break
    return Gaussians(np.ones(count), means, covariances)


class Reports:
    """The log weights and the results at some points of each scout."""

    def __init__(
        self, scouts: Gaussians, dimension: int, function: Callable[[Array], tuple[Array, Array]]
    ) -> None:
        """Dimensions past the scouts' own are standard normal."""
        count, own = scouts.means.shape
        points = nodes.normals(dimension, count * _LOOKS, 5).reshape(dimension, count, -1).copy()
        roots = np.linalg.cholesky(scouts.covariances)
        points[:own] = (scouts.means[:, :, None] + roots @ points[:own].swapaxes(0, 1)).swapaxes(
            0, 1
        )
        logs, results = function(points.reshape(dimension, -1))
        self._scouts, self._points = scouts, points
        self._logs = np.where(np.isfinite(results).all(axis=0), logs, -np.inf).reshape(count, -1)
        self._results = np.nan_to_num(results).clip(-1e100, 1e100).reshape(-1, count, _LOOKS)
        volumes = np.log(np.sqrt(2) * np.einsum("sii->si", roots)).sum(axis=1, keepdims=True)
        self._room = volumes - 0.5 * (points[:own] ** 2).sum(axis=0) - np.log(_LOOKS)
        """In logs, the prior mass that each point stands for."""

    def unreached(
        self, mixture: Gaussians, log_integral: float, means: Array, variances: Array
    ) -> Gaussians | None:
        """The scouts that saw a share of the mass or of a variance where `mixture` seldom goes.

        Each is given only once.
        """
        scouts, own = self._scouts, self._scouts.means.shape[1]
        squares = (self._results - means[:, None, None]) ** 2 / variances[:, None, None]
        squares = squares.max(axis=0, initial=0.0).clip(0, _MAX_SQUARE)
        needs = self._logs - log_integral + np.log1p(squares)
        shares = np.exp(np.minimum(needs + self._room, 100))
        places = np.flatnonzero(shares.sum(axis=1) > _MATTERS)
        if not len(places):
            return None
        points = self._points[: max(own, mixture.means.shape[1]), places].reshape(
            -1, len(places) * _LOOKS
        )
        cover = proposal.log_ratio(mixture, points[: mixture.means.shape[1]]).reshape(-1, _LOOKS)
        shares = shares[places] * (needs[places] - cover > np.log(_UNCOVERED))
        chosen: dict[int, float] = {}
        while (totals := shares.sum(axis=1)).max() > _MATTERS and len(chosen) < _MAX_JOINING:
            place = places[[totals.argmax()]]
            chosen[int(place[0])] = np.sqrt(min(totals.max(), 1.0))
            near = Gaussians(*(field[place] for field in scouts)).distances(points[:own])[0]
            shares[near.reshape(-1, _LOOKS) < 4 + 2 * own] = 0.0
            shares[totals.argmax()], self._room[place] = 0.0, -np.inf
        if not chosen:
            return None
        weights, kept = np.array(list(chosen.values())), list(chosen)
        return Gaussians(
            weights / weights.sum(), scouts.means[kept], 1.5 * scouts.covariances[kept]
        )

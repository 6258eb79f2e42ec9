"""Finding where observed conditions hold, when the prior all but never meets them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.importance.quadrature import nodes, proposal
from soga.inference.importance.quadrature.fit import (
    NothingFound,
    Target,
    true_density,
)
from soga.inference.importance.quadrature.nodes import power_of_two
from soga.mixtures.clustering import Gaussians

_SEARCHES = 5
"""The most searches after the first."""


def reached(
    distances: Callable[[Array], tuple[Array, Array]],
    start: Gaussians,
    count: int,
    goes_on: Callable[[], bool],
    seed: int = 1,
) -> tuple[Gaussians, bool]:
    """Move a mixture to where a distance is 0, by the cross-entropy method; and whether it did.

    `distances` gives the log density to keep to, beside the distance.
    """
    mixture, level, stalls = start, np.inf, 0
    dimension = start.means.shape[1]
    for turn in range(60):
        points, log_weights = proposal.mapped(
            mixture, nodes.normals(dimension + 1, count, 100 * seed + turn)
        )
        logs, own = distances(points)
        own = np.where((logs > -np.inf) & (own == own), own, np.inf)
        before, level = level, np.partition(own, count // 10)[count // 10]
        if level > 0 and level >= before * 0.98:  # A plateau: keep what is strictly nearer.
            stalls += 1
            level = own[own < level].max(initial=0.0 if (own == 0).any() else level)
        elite = (own <= level) & (own < np.inf)
        if not elite.any() or stalls > 6 or not goes_on():
            return mixture, False
        weights = proposal.tempered(np.where(elite, log_weights + logs, -np.inf), elite.sum() / 3)
        mixture = proposal.fitted(points, weights, mixture, 4)
        if (own == 0).mean() > 0.09:
            return mixture, True
    return mixture, False


def within_constraints(target: Target, distances: Array, budget: Budget) -> tuple[Gaussians, float]:
    """Where the constraints hold. Searches go on until two in a row find nothing new. If they
    keep finding new regions, the error, which is given too, is infinite."""
    dimension, count = target.dimension, power_of_two(1e5 / target.cost, 64, 2048)
    prior = proposal.standard(dimension)
    if not len(distances):
        return prior, 0.0
    rows = np.nan_to_num(distances)
    units = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in rows])

    def distance(points: Array) -> tuple[Array, Array]:
        return np.zeros(points.shape[1]), (1 / units) @ np.nan_to_num(target(points)[1], nan=1e300)

    found, repeats = [reached(distance, prior, count, lambda: budget.left > 0)[0]], 0
    for seed in range(2, 2 + _SEARCHES):
        if repeats == 2 or dimension > 4 or budget.left < 3 * budget.spent:
            break
        more, arrived = reached(distance, prior, count // 2, lambda: budget.left > 0, seed)
        nearest = (
            proposal.mixed([(1.0, own) for own in found]).distances(more.means.T)[0].min(axis=0)
        )
        is_new = arrived and more.weights @ (nearest > 10**2) > 0.02
        found, repeats = ([*found, more], 0) if is_new else (found, repeats + 1)
    return proposal.mixed([(1.0, own) for own in found]), np.inf if len(found) > 2 else 0.0


def possible(target: Target, mixture: Gaussians) -> tuple[Gaussians, Array, Array]:
    """A mixture and nodes of it, for observations that the prior's nodes all but never satisfy."""
    dimension, count = target.dimension, power_of_two(1e5 / target.cost, 64, 2048)
    for turn, width in enumerate((1.0, 2.0, 0.3, 4.0, 10.0, 30.0)):
        wider = mixture._replace(covariances=mixture.covariances * width**2)
        points, log_weights = proposal.mapped(wider, nodes.normals(dimension + 1, 4 * count, turn))
        if (true_density(target)(points) > -np.inf).any():
            return wider, points, log_weights
    raise NothingFound

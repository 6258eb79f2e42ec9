"""Components for what the posterior's own nodes seldom reach: rare outcomes and long tails."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.importance.quadrature import proposal
from soga.inference.importance.quadrature.constraints import reached
from soga.inference.importance.quadrature.fit import Fit
from soga.inference.importance.quadrature.nodes import power_of_two
from soga.inference.importance.quadrature.weighing import Integrand, Nodes, Values
from soga.mixtures.clustering import Gaussians
from soga.mixtures.part import pooled

_MAX_COMPONENTS = 6
_RUNAWAY = 12.0
"""A variance that comes from this many standard deviations out in the prior is infinite."""
_RARE = 5e-3
"""An outcome that is less likely than this is searched for, and not left to chance."""


def rare_events(
    integrand: Integrand, found: Nodes, values: Values, fit: Fit, budget: Budget
) -> list[Gaussians]:
    """A component for each rare outcome of a test that a search can reach."""
    distances, weights = values.distances, found.weights
    chances = (distances == 0) @ weights
    sides, tests = chances.argmin(axis=0), np.arange(distances.shape[1])
    rare = tests[chances.min(axis=0) < _RARE]
    own = found.results[integrand.watched[integrand.discrete[integrand.watched]]]
    lopsided = any(weights @ (row != row[weights.argmax()]) < _RARE for row in own[:64])
    sets: list[tuple[Callable[..., Array], Array]] = [
        (np.min, rare[[i]]) for i in range(len(rare)) if len(tests) <= 4
    ]
    if lopsided and len(tests) > 1:
        sets += [(np.sum, tests)] + [(np.min, rare)] * (len(tests) > 4 and len(rare) > 0)
    units = distances[sides, tests].clip(0, 1e150) @ weights + 1e-300
    tails = []
    for combine, members in sets:

        def distance(
            points: Array, combine: Callable[..., Array] = combine, members: Array = members
        ) -> tuple[Array, Array]:
            budget.spend(1000 + points.shape[1] * integrand.cost)
            own = integrand.function(points)
            return own.log_weights, combine(
                own.distances[sides[members], members] / units[members, None], axis=0
            )

        count = power_of_two(64 * integrand.dimension, 512, 4096)
        mixture, arrived = reached(
            distance, proposal.whole(fit.core), count, lambda: budget.left > 0
        )
        tails += [mixture] * arrived
    return tails


def tail(found: Nodes, row: Array, start: Gaussians) -> Gaussians:
    """A fit to where a result's variance comes from, shaped like the parts of `start` there."""
    dimension = start.means.shape[1]
    logs = np.log(found.weights) + 2 * np.log(np.abs(row - pooled(found.weights, row)[0]))
    weights = proposal.tempered(logs, 3.0 + 2 * dimension)
    heaviest = np.argsort(-weights)[:256]
    shares = start.shares(found.points[:dimension, heaviest]) @ weights[heaviest]
    kept = np.argsort(-shares)[: max(np.count_nonzero(shares > 0.02), 1)][:_MAX_COMPONENTS]
    start = Gaussians(shares[kept], start.means[kept], start.covariances[kept])
    return proposal.fitted(found.points[:dimension], weights, start, 3)


def falls_as_the_cube(integrand: Integrand, found: Nodes) -> bool:
    """Whether each of four decades of a tail adds about as much variance. So will all the rest."""
    rows = found.results[integrand.watched[~integrand.bounded[integrand.watched]]]
    for row, mean, variance in zip(rows, *pooled(found.weights, rows), strict=True):
        squares = (row - mean) ** 2 / variance
        shares = np.histogram(squares, 10 * 100.0 ** np.arange(5), weights=found.weights * squares)[
            0
        ]
        if shares.min() > max(0.4 * shares.max(), 1e-3):
            return True
    return False


def runs_away(integrand: Integrand, found: Nodes, centre: Array) -> bool:
    """Whether much of a variance comes from so far out in the prior that it must be infinite."""
    far = (np.abs(found.points - centre[:, None]) > _RUNAWAY).any(axis=0)
    rows = found.results[integrand.watched[~integrand.bounded[integrand.watched]]]
    if not far.any() or found.weights[far].sum() > 1e-12:
        return False
    means, variances = pooled(found.weights, rows)
    return bool(((rows[:, far] - means[:, None]) ** 2 @ found.weights[far] > 0.2 * variances).any())

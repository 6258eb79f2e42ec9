"""Components for what the posterior's own nodes seldom reach: rare outcomes and long tails."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from soga.errors import ModelError
from soga.graph.forms import Array
from soga.inference.audit import moments
from soga.inference.budget import Budget
from soga.inference.importance.quadrature import proposal
from soga.inference.importance.quadrature.constraints import reached
from soga.inference.importance.quadrature.fit import Fit, log_prior
from soga.inference.importance.quadrature.nodes import power_of_two
from soga.inference.importance.quadrature.weighing import Integrand, Nodes, Values
from soga.mixtures.clustering import Gaussians
from soga.mixtures.part import pooled

MAX_SEARCHED = 4
"""In more dimensions, a search could find one way to a rare outcome, and miss the others."""
_MAX_COMPONENTS = 6
_FAR = 25.0
"""In normal scores: no tail is followed further from the heaviest node."""
_CHEAP = 2.0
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


def without_variance(integrand: Integrand, found: Nodes) -> Array:
    """For each row, whether it is known by now to have none."""
    heavy, rows = integrand.heavy.copy(), integrand.wild[~integrand.heavy[integrand.wild]]

    def evaluate(points: Array) -> tuple[Array, Array]:
        logs, values = np.full(points.shape[1], -np.inf), np.zeros((len(rows), points.shape[1]))
        if (is_near := (np.abs(points - centre) < _FAR).all(axis=0)).any():
            with suppress(ModelError):  # So far out, underflow can leave a result undefined.
                own = integrand.function(near := points[:, is_near])
                logs[is_near] = own.log_weights + log_prior(near)
                values[:, is_near] = own.results[rows]
        return logs, values

    if len(rows) and integrand.dimension:
        centre, is_cheap = found.points[:, [found.weights.argmax()]], integrand.cost < _CHEAP
        heavy[rows] = moments.without_variance(
            evaluate, found.points, found.weights, found.results[rows], is_cheap
        )
    return heavy

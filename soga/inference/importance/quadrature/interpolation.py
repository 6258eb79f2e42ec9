"""Choosing the points of a surrogate, and checking it against the true density."""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.importance.quadrature import nodes, proposal
from soga.inference.importance.quadrature.fit import (
    Fit,
    Target,
    adapted,
)
from soga.inference.importance.quadrature.nodes import power_of_two
from soga.inference.importance.quadrature.surrogate import Surrogate
from soga.mixtures.part import pooled

_MAX_TRAINING = 1536
"""A surrogate costs the cube of its points."""


def _effect(points: Array, weights: Array, gaps: Array) -> float:
    """How far errors in a log density may move a mean or a deviation: at most their size."""
    means, variances = pooled(weights, points)
    scores = (points - means[:, None]) / np.sqrt(variances + 1e-300)[:, None]
    terms = np.vstack([scores, (scores**2 - 1) / 2]) * gaps * weights
    moved = np.abs(terms.sum(axis=1)) + 2 * np.linalg.norm(terms, axis=1)
    return float(min(np.sqrt(weights @ gaps**2), moved.max()))


def first_training(dimension: int) -> int:
    return power_of_two(4 * dimension**2 + 12 * dimension, 16, 512)


def _training_cost(count: int) -> float:
    return count**3 / 8000 + count**2 / 15


def interpolated(fit: Fit, target: Target, budget: Budget) -> Fit | None:
    """A fit to a surrogate, which must predict the true density at points that it has not seen."""
    dimension, density = target.dimension, fit.log_density
    count = first_training(dimension)
    points, logs, surrogate = np.zeros((dimension, 0)), np.zeros(0), None
    for turn in range(12):
        base = proposal.whole(fit.core)
        new, log_weights = proposal.mapped(
            proposal.mixed(
                [(1.0, base._replace(covariances=base.covariances * 1.2)), (0.25, fit.anchors)]
            ),
            nodes.normals(dimension + 1, count, 50 + turn),
        )
        true = density(new)
        weights, error = proposal.normalised(log_weights + true), np.inf
        if surrogate is not None:
            guess = surrogate(new)
            either = np.maximum(weights, proposal.normalised(log_weights + guess))
            gaps = np.clip(np.nan_to_num(guess - true), -3, 3)
            error = _effect(new, either / either.sum(), gaps - weights @ gaps)
        points, logs = np.hstack([points, new]), np.append(logs, true)
        if not (logs > -np.inf).sum() > 2 * dimension + 2:
            return None
        surrogate = Surrogate(base, points, logs)
        budget.spend(_training_cost(len(logs)))
        # That was the error of the fit before, which had far fewer points.
        fit = Fit(fit.core, fit.anchors, surrogate, 0.01 * len(logs), error / 2, True)
        fit = adapted(fit, budget, 3 + turn)
        count = count if turn == 0 else power_of_two(len(logs) / 1.5, count, 512)
        if error < budget.tolerance * (0.6 if target.cost < 500 else 1.0):
            return fit
        if (
            len(logs) + count > _MAX_TRAINING
            or _training_cost(len(logs) + count) > 1000 * target.cost
        ):
            break  # True values at all nodes would soon be the quicker.
        if error < np.inf and budget.left < count * target.cost:
            break
    return (
        fit
        if budget.left < 8192 * target.cost
        else fit._replace(log_density=density, cost=target.cost, error=0.0, interpolated=False)
    )

"""Finding where a posterior lies, and fitting a proposal to it."""

from __future__ import annotations

import numpy as np

from soga.errors import LimitError
from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.importance.quadrature import line, newton, nodes, proposal
from soga.inference.importance.quadrature.constraints import possible, within_constraints
from soga.inference.importance.quadrature.fit import (
    GOOD,
    Fit,
    NothingFound,
    Target,
    adapted,
    log_prior,
    refitted,
    true_density,
)
from soga.inference.importance.quadrature.interpolation import first_training, interpolated
from soga.inference.importance.quadrature.modes import found_modes, laplace_fit, shelves_beside
from soga.inference.importance.quadrature.nodes import power_of_two

COSTLY = 4.0
"""Microseconds a point. Above this, thousands of true evaluations would be most of the time."""
FEW_UNKNOWNS, MAX_ADAPTED = 12, 100
"""In more dimensions than the first, a proposal is hard to fit. Past the second, none is."""
_DEAR = 30.0
"""Up to this cost of a point, only a posterior with Gaussian tails is interpolated."""
_LEAST_POINTS = 30
"""For each unknown. A density that is too dear for so many is not begun."""
_SCAN = np.linspace(-3, 3, 256)
"""The normal scores at which each axis is looked along for waves."""


def fitted(target: Target, budget: Budget, proper: bool) -> Fit:
    """`proper` says that the prior is the standard normal, and no stand-in for a flat one."""
    dimension, density = target.dimension, true_density(target)
    if _LEAST_POINTS * dimension * target.cost > budget.left + budget.reserve:
        raise too_many_unknowns()
    if dimension == 1 and not target.constraints and not target.noisy:
        if (along := line.fitted(target, budget.left / 2)) is not None:
            return along
    mixture, count = (
        proposal.standard(dimension * (dimension <= MAX_ADAPTED)),
        power_of_two(
            5e3 / target.cost, 4 if target.cost > 3000 else 16 if target.cost > 300 else 32, 1024
        ),
    )
    points, log_weights = proposal.mapped(mixture, nodes.normals(dimension + 1, count, 0))
    logs, distances = target(points)
    doubt = 0.0
    is_rare = np.count_nonzero((logs > -np.inf) & ~distances.any(axis=0)) < count / 64 + 1
    if dimension == 1:
        is_wavy = target.cost < COSTLY and _is_wavy(points[0], logs, distances)
    else:
        lines = [
            0.3 + np.outer(axis, _SCAN)
            for axis in np.eye(dimension if dimension <= 4 and is_rare else 0)
        ]
        is_wavy = target.cost < COSTLY and any(_is_wavy(_SCAN, *target(line)) for line in lines)
    if is_wavy and proper:
        least = power_of_two(budget.left / 4 / (target.cost + 0.3), 1, 2**18)
        if least >= 2**14 and (density(nodes.normals(dimension, 2**14)) > -np.inf).any():
            return Fit(mixture, None, density, target.cost, least=least)
    if is_rare:
        if dimension > MAX_ADAPTED:
            raise NothingFound
        mixture, doubt = within_constraints(target, distances, budget)
        doubt = np.inf if is_wavy else doubt
        mixture, points, log_weights = possible(target, mixture)
        logs, count = density(points), points.shape[1]
    elif len(distances):
        logs = np.where(distances.any(axis=0), -np.inf, logs)
    if not (logs > -np.inf).any():
        raise NothingFound
    fit = Fit(mixture, mixture if len(mixture.weights) > 4 else None, density, target.cost, doubt)
    size = proposal.effective(proposal.normalised(log_weights + logs))
    if size > 10 * dimension + 10 and proper and target.cost < COSTLY:
        return (
            fit
            if size > GOOD * count
            else adapted(refitted(fit, points, log_weights + logs), budget)
        )
    if dimension > MAX_ADAPTED or (
        dimension > FEW_UNKNOWNS and size > count / 5 + 3 and not mixture.means.any() and proper
    ):
        if size < count / 50 + 2:
            raise NothingFound
        return fit._replace(core=proposal.standard(0))  # The prior is near enough to serve.
    least = 6 * newton.stencil(dimension).shape[1] + 2 * first_training(dimension)
    if least * target.cost > budget.left + budget.reserve:
        raise too_many_unknowns()
    spread = 0.5 * np.linalg.cholesky(proposal.whole(mixture).covariances[0])
    modes, is_complete = found_modes(target, points, logs + log_prior(points), spread, budget)
    laplace = laplace_fit(modes, proper)
    masses = np.sort(proposal.normalised(modes.log_masses()))
    fit = Fit(laplace, laplace, density, target.cost, doubt if is_complete else np.inf)
    fit = fit._replace(is_simple=is_complete and len(masses) == 1 and not is_rare)
    if target.cost > COSTLY and masses[:-1].sum() < 1e-6:
        heaviest = laplace_fit(modes.take(np.array([modes.log_masses().argmax()])), proper)
        shelves = shelves_beside(heaviest, density)
        fit = fit._replace(anchors=proposal.mixed([(1.0, laplace), (2.0, shelves)]))
        if shelves is None or target.cost > _DEAR:
            found = interpolated(fit._replace(core=heaviest, anchors=shelves), target, budget)
            if found is not None and found.interpolated:
                return found
            fit = fit if found is None else found._replace(anchors=fit.anchors)
    return adapted(fit, budget)


def _is_wavy(places: Array, logs: Array, distances: Array) -> bool:
    """Whether a density on a line, or how far a point is from possible, has many peaks."""
    rows = np.vstack([np.maximum(logs, -1e30), -distances])[:, places.argsort()]
    steps = np.diff(rows)
    turns = [np.diff(np.sign(row[np.abs(row) > 1e-6])) for row in np.nan_to_num(steps)]
    return bool(max(np.count_nonzero(own < 0) for own in turns) > 5)


def too_many_unknowns() -> LimitError:
    return LimitError(
        "too many unknowns act on each other in ways that are not linear",
        "Fix some of them, use fewer data, or allow more work with a lower `tolerance`.",
    )

"""Weighing nodes until every result is accurate: more of them, better placed, and in the tails."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.quadrature import check, nodes, proposal
from soga.inference.quadrature.constraints import reached
from soga.inference.quadrature.fit import Fit, NothingFound, refitted
from soga.inference.quadrature.nodes import REPLICATES, power_of_two
from soga.inference.quadrature.scouts import Reports
from soga.mixtures.clustering import Gaussians
from soga.mixtures.part import pooled

_MAX_NODES, _MAX_CELLS = 2**18, 2**24
"""The most nodes at the usual tolerances, and the most numbers that they may hold."""
_MAX_EVEN = 2**20
"""Even nodes on a line cost their number times that of the components."""
_ALL_WIDE, _MAX_TILTED = 8, 128
"""Up to these dimensions: all get wider twins from the start; and a tail can get a component."""
_ROUNDED = 1e-14
_TAIL_SHARE, _TAIL_COMPONENTS = 0.5, 6
_LEVERAGE = 0.004
"""A node with more of a variance than this shows a tail that the nodes do not resolve."""
_RUNAWAY = 12.0
"""A variance that still grows this many standard deviations out in the prior is infinite."""
_RARE = 5e-3
"""An outcome that is less likely than this is searched for, and not left to chance."""
_RAREST = 1e-6
"""Below this, a probability is not held to a relative error."""
_CHEAP_ROUND = 3e4
"""Microseconds. A round that costs less is worth it even if the tolerance is met already."""


class Values(NamedTuple):
    log_weights: Array
    results: Array
    """`(R, N)`."""
    distances: Array
    """`(2, T, N)`: for some tests, how far each is from failing, and from holding."""


class Integrand(NamedTuple):
    function: Callable[[Array], Values]
    dimension: int
    cost: float
    watched: Array
    """The rows of the results whose error counts."""
    discrete: Array
    """For each row, whether it has only point masses."""
    bounded: Array
    """For each row, whether it has two bounds, and so a variance."""
    has_results: bool = True
    """Without any, only the integral itself matters."""


class Nodes(NamedTuple):
    points: Array
    weights: Array
    results: Array
    log_integral: float
    errors: check.Errors
    """For the watched results, and then for the unknowns of the fit."""
    fit: Fit
    evidence_error: float
    heavy: bool = False
    """Whether a result seems to have no variance."""

    @property
    def error(self) -> float:
        return (
            np.inf if self.heavy else float(self.errors.worst.max(initial=self.evidence_error / 2))
        )


def _mixture(fit: Fit, tails: list[Gaussians]) -> Gaussians:
    return proposal.mixed(
        [(1.0, fit.mixture()), *[(2 * _TAIL_SHARE / len(tails), tail) for tail in tails]]
    )


def _weighed(
    integrand: Integrand,
    fit: Fit,
    tails: list[Gaussians],
    count: int,
    seed: int,
    watched_unknowns: int,
) -> tuple[Nodes, Values]:
    mixture = _mixture(fit, tails)
    if integrand.dimension == 1 and len(mixture.weights) * count <= _MAX_EVEN:
        points, log_weights = proposal.along_line(mixture, count)
    else:
        normals = nodes.normals(integrand.dimension + 1, count, seed)
        points, log_weights = proposal.mapped(mixture, normals)
    values = integrand.function(points)
    log_weights += values.log_weights
    log_weights[np.isnan(values.results).any(axis=0)] = -np.inf
    if not (log_weights > -np.inf).any():
        raise NothingFound
    weights = proposal.normalised(log_weights)
    # A draw that rounds onto its bound makes a logarithm infinite, at a weight that is all but 0.
    rounded = np.isinf(values.results).any(axis=0) & (weights < _ROUNDED)
    weights[rounded], log_weights[rounded] = 0.0, -np.inf
    results = np.clip(
        np.where(weights > 0, values.results, values.results[:, [weights.argmax()]]), -1e150, 1e150
    )
    rows = np.vstack(
        [results[integrand.watched], points[: watched_unknowns * integrand.has_results]]
    )
    errors = check.errors(rows, weights, np.arange(len(integrand.watched)))
    # All nodes together are more even than their stretches: by this much, even across a step.
    errors.quantiles[:] *= REPLICATES ** (-0.5 / (integrand.dimension + 1))
    log_integral = float(log_weights.max() - np.log(weights.max() * count))
    return Nodes(
        points, weights, results, log_integral, errors, fit, check.evidence_error(weights)
    ), values._replace(log_weights=log_weights)


def _rare_events(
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


def _tail(found: Nodes, row: Array, start: Gaussians) -> Gaussians:
    """A fit to where a result's variance comes from, shaped like the parts of `start` there."""
    dimension = start.means.shape[1]
    logs = np.log(found.weights) + 2 * np.log(np.abs(row - pooled(found.weights, row)[0]))
    weights = proposal.tempered(logs, 3.0 + 2 * dimension)
    heaviest = np.argsort(-weights)[:256]
    shares = start.shares(found.points[:dimension, heaviest]) @ weights[heaviest]
    kept = np.argsort(-shares)[: max(np.count_nonzero(shares > 0.02), 1)][:_TAIL_COMPONENTS]
    start = Gaussians(shares[kept], start.means[kept], start.covariances[kept])
    return proposal.fitted(found.points[:dimension], weights, start, 3)


def _runs_away(integrand: Integrand, found: Nodes, centre: Array) -> bool:
    """Whether much of a variance comes from so far out in the prior that it must be infinite."""
    far = (np.abs(found.points - centre[:, None]) > _RUNAWAY).any(axis=0)
    rows = found.results[integrand.watched[~integrand.bounded[integrand.watched]]]
    if not far.any() or found.weights[far].sum() > 1e-12:
        return False
    means, variances = pooled(found.weights, rows)
    return bool(((rows[:, far] - means[:, None]) ** 2 @ found.weights[far] > 0.2 * variances).any())


def _reports(integrand: Integrand, scouts: Gaussians | None) -> Reports | None:
    def function(points: Array) -> tuple[Array, Array]:
        values = integrand.function(points)
        return values.log_weights, values.results[integrand.watched]

    return scouts and Reports(scouts, integrand.dimension, function)


def integrated(integrand: Integrand, fit: Fit, budget: Budget) -> Nodes:
    """`fit` covers the first dimensions. The rest are standard normal, whatever is observed."""
    fitted, dimension, goal = fit.core.means.shape[1], integrand.dimension, 0.6 * budget.tolerance
    cells = dimension + len(integrand.discrete) + 1
    base = cost = integrand.cost + 0.1 * cells + 0.2
    most = power_of_two(_MAX_CELLS / cells, 512, int(_MAX_NODES * max(1, 0.02 / budget.tolerance)))
    count = power_of_two(
        max(budget.left / 4, 1e6) / cost, 512, min(most, 2048 if dimension == 1 else 4096)
    )
    count = max(count, min(fit.least, most))
    wide = fit.padded(dimension) if dimension <= _ALL_WIDE else fit
    rare: list[Gaussians] = []
    tails: dict[int, Gaussians] = {}
    plain = best = scouts = missed = None
    reports, bounded = _reports(integrand, fit.scouts), integrand.bounded[integrand.watched]
    floors = np.where(integrand.discrete[integrand.watched], _RAREST, 1e-300)
    growths = np.zeros(len(integrand.watched))
    variances, stalls, lowest = np.full(len(integrand.watched), np.inf), 0, np.inf
    for turn in range(16):
        regions = rare + ([proposal.padded(scouts, wide.core.means.shape[1])] if scouts else [])
        extra = [*regions, *tails.values()]
        found, values = _weighed(integrand, wide, extra, count, turn, fitted)
        mixture = _mixture(wide, extra)
        cost = base + len(mixture.weights) * (0.04 + 0.004 * dimension)
        budget.spend(2000 + count * cost)
        if turn == 0 and values.distances.size and dimension <= _MAX_TILTED:
            if rare := _rare_events(integrand, found, values, fit.padded(dimension), budget):
                wide = fit.padded(dimension)
                continue
        results = found.results[integrand.watched]
        before, (means, variances) = variances, pooled(found.weights, results)
        growths = np.where(
            variances > 1.5 * before, growths + 1, np.where(variances < before / 1.5, growths, 0)
        )
        growths[bounded] = 0
        plain = found if not tails else None if missed else plain
        leverage, moments = (
            found.errors.leverage[: len(results)],
            found.errors.moments[: len(results)],
        )
        unresolved = np.flatnonzero(
            (leverage > _LEVERAGE) & ((moments > goal) | (leverage > 5 * _LEVERAGE))
        )
        # Nodes that find more mass show that those before missed some, whatever their spread.
        if (
            best is None
            or found.error < best.error
            or tails
            or found.log_integral > best.log_integral + best.evidence_error + 0.02
        ):
            best = found
        centre = fit.padded(dimension).core.means[0] if tails else None
        if growths.max(initial=0) > 4 or (
            centre is not None and _runs_away(integrand, found, centre)
        ):
            return _finished(
                integrand, plain or found, not plain, regions, budget, cost, most, fitted
            )
        scales = np.maximum(variances, floors + (1e-10 * means) ** 2)
        missed = reports and reports.unreached(mixture, found.log_integral, means, scales)
        if missed:
            scouts = proposal.mixed([(2.0, scouts), (1.0, missed)])
            best = found._replace(evidence_error=np.inf)
        elif not len(unresolved) and (
            found.error < goal
            or (
                np.hypot(found.error, fit.error) < 0.85 * budget.tolerance
                and 4 * count * cost > _CHEAP_ROUND
            )
        ):
            return found
        if budget.left < count * cost:
            break
        even = proposal.effective(found.weights) / count
        if fitted and not fit.least and even < (0.25 if extra else 0.4):
            own = refitted(fit, found.points, values.log_weights)
            fit, wide = own, own.padded(wide.core.means.shape[1])
        grows = not missed
        if len(unresolved) and dimension <= _MAX_TILTED and (even > 0.05 or tails):
            wide, start = fit.padded(dimension), proposal.padded(mixture, dimension)
            for row in unresolved[np.argsort(-leverage[unresolved])][:8]:
                if row in tails or len(tails) < 16:
                    tails[row] = _tail(found, results[row], start)
            # A tail is moved while that helps. Then only more nodes can.
            stalls, lowest = (
                (stalls + 1) * (leverage.max() > lowest / 2),
                min(lowest, leverage.max()),
            )
            grows &= (leverage.max() < 0.05 and turn > 0) or (stalls > 1 and not growths.any())
        if (
            grows
            and count == most
            and turn > 3
            and found.error > 0.8 * best.error
            and not len(unresolved)
        ):
            break
        if grows:
            count = power_of_two(
                min(
                    count * (4 if even > 0.05 and found.error > 1.6 * goal else 2),
                    budget.left / cost,
                ),
                count,
                most,
            )
    assert best is not None
    if (
        tails
        and best.errors.leverage[: len(variances)][~bounded].max(initial=0.0) > 0.05
        and best.error > budget.tolerance
    ):
        if best.errors.worst[len(variances) :].max(initial=0.0) < budget.tolerance:
            return _finished(
                integrand, plain or found, not plain, regions, budget, cost, most, fitted
            )
    return best


def _finished(
    integrand: Integrand,
    found: Nodes,
    chases: bool,
    regions: list[Gaussians],
    budget: Budget,
    cost: float,
    most: int,
    fitted: int,
) -> Nodes:
    """Nodes for a result with no variance: enough for its quantiles, and none chasing its tail."""
    count, fit = len(found.weights), found.fit
    fit = fit.padded(regions[0].means.shape[1]) if regions else fit
    found = _weighed(integrand, fit, regions, count, 0, fitted)[0] if chases else found
    while (
        found.errors.quantiles.max(initial=0.0) > budget.tolerance / 2
        and (count := 4 * count) <= most
    ):
        if count * cost > max(budget.left, 1e5):
            break
        found = _weighed(integrand, fit, regions, count, 0, fitted)[0]
        budget.spend(count * cost)
    return found._replace(heavy=True)

"""The few values of the outer unknowns at which the eliminated ones are kept."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soga.density.lowering.kernels import NoDensity
from soga.graph.forms import Array
from soga.graph.nodes import Kind
from soga.inference.audit.degeneracy import undetermined
from soga.inference.audit.field import Field
from soga.inference.density import Inner
from soga.inference.importance.problem import Problem
from soga.inference.importance.quadrature import check, nodes
from soga.inference.importance.quadrature.fit import NothingFound
from soga.inference.importance.quadrature.weighing import Nodes
from soga.inference.results import Sort
from soga.inference.solution import distance
from soga.mixtures.cloud import Margin
from soga.mixtures.part import pooled

_DIGITS_KEPT = 1e-9
"""Elimination is called exact while every pivot keeps this share of its diagonal entry."""
_SUPPORT_WORK, _SUPPORT_CELLS = 1e4, 2**25
"""What is spent at first on the conditionals of the results, and the most numbers in them."""
ROUGHNESS = 0.5
"""Over the root of their number: how far quasi-random points miss a quantile."""
_LAST_WORK = 1e6
"""So much may be spent on them even if integration has left nothing."""
_MAX_PAIRED = 12
"""Matching the covariances of the unknowns costs the fourth power of their number."""


class Support(NamedTuple):
    points: Array
    weights: Array
    inner: Inner
    margins: dict[int, Margin]
    error: float


def _margins(problem: Problem, weights: Array, inner: Inner) -> tuple[dict[int, Margin], Array]:
    """Of the results that have a closed form given the outer unknowns; and `(2, R, K)`, their
    means and variances given those."""
    margins, moments = {}, [np.zeros((2, 0, len(weights)))]
    if linear := problem.plan.of(Sort.LINEAR):
        means, variances = (
            inner.gaussian.means(problem.full.designs[0]),
            inner.gaussian.variances(problem.full.designs[0]),
        )
        margins = {
            v: Margin(weights, *own) for v, *own in zip(linear, means, variances, strict=True)
        }
        moments.append(np.array([means, variances]))
    for variable in problem.plan.of(Sort.TABLED) if problem.is_joint else ():
        assert inner.network is not None
        axes, values = inner.network.variables[variable]
        chances, values = (
            np.broadcast_to(a, (len(weights), *values.shape[1:])).reshape(len(weights), -1)
            for a in (inner.network.marginal(axes), values)
        )
        means = (chances * values).sum(axis=1)
        moments.append(
            np.array([means, (chances * (values - means[:, None]) ** 2).sum(axis=1)])[:, None]
        )
        kind, masses = (
            min(problem.graph.kinds[variable], Kind.DENSITY),
            (chances * weights[:, None]).ravel(),
        )
        if kind <= Kind.DISCRETE:
            values, codes = np.unique(values, return_inverse=True)
            masses = np.bincount(codes.ravel(), masses)
        margins[variable] = Margin(
            masses[masses > 1e-300],
            values.ravel()[masses > 1e-300],
            kind=kind,
            rough=len(weights) > 1,
        )
    return margins, np.concatenate(moments, axis=1)


def _leverage(weights: Array, means: Array, variances: Array) -> float:
    """The largest share of a variance that one point has. Halves with few such agree by chance."""
    mean, variance = pooled(weights, means, variances)
    shares = weights * (variances + (means - mean[:, None]) ** 2)
    return float((shares / (variance[:, None] + 1e-9 * mean[:, None] ** 2 + 1e-9)).max(initial=0.0))


def _lumpiness(weights: Array, means: Array, variances: Array) -> float:
    """The error of a quantile where Gaussians are too narrow to fill the gaps between them."""
    between = 1 - variances @ weights / (pooled(weights, means, variances)[1] + 1e-300)
    share = between[variances @ weights > 0].max(initial=0.0)
    return float(ROUGHNESS * share**4 / np.sqrt(len(weights)))


def support_of(problem: Problem, found: Nodes | None) -> Support:
    """The first nodes, reweighed to have the moments of all. More, if two halves disagree."""
    if found is None:
        margins = _margins(problem, np.ones(1), problem.only)[0]
        return _verified(problem, Support(np.zeros((0, 1)), np.ones(1), problem.only, margins, 0.0))
    dimension, full = problem.dimension, problem.full
    points, alive = found.points[:dimension], np.flatnonzero(found.weights > 1e-13)
    means, variances = pooled(found.weights, points)
    scores = (points - means[:, None]) / np.sqrt(variances + 1e-300)[:, None]
    # The results' variances cost a few eliminations, which is little beside propagation's sweeps.
    cost = (1.5 if full.propagation else 4) * full.cost + 0.1 * len(problem.plan.results)
    most = nodes.power_of_two(
        _SUPPORT_CELLS / (full.cells + 4 * len(problem.plan.results)), 16, len(found.weights)
    )
    count = nodes.power_of_two(
        _SUPPORT_WORK / cost,
        min(nodes.power_of_two(24 * dimension + 16, 32, 512), most),
        min(most, 128 if dimension == 1 else 512),  # On a line the first nodes are evenly spread.
    )
    if problem.is_joint:  # Quantiles of what the results draw rest on these points too.
        wanted = np.clip(1e5 / cost, 1024, 8192) if problem.needs_own_conditionals else 256
        limit = nodes.power_of_two(wanted, 1, most)
        work = min(problem.budget.left / 3, 1e6)
        if problem.needs_own_conditionals and problem.error < problem.budget.tolerance:
            work = max(work, min(problem.budget.left * 1.5, 256 * cost))  # Fewer would warn.
        count = nodes.power_of_two(work / cost, count, limit)
    count = count if problem.error < np.inf else 16
    while True:
        own = alive[:count]
        pairs = dimension <= _MAX_PAIRED and len(own) >= 5 * dimension * (dimension + 3) / 2
        features = check.quadratic_features(scores[: max(len(own) // 12, 1)], pairs)
        features = (
            np.vstack([features, scores**3, scores**4])
            if len(own) >= 64 * dimension**1.5
            else features
        )
        targets, features = features @ found.weights, features[:, own]
        inner = full.inner(points[:, own])
        if (failed := inner.logs == -np.inf).all():
            raise NothingFound  # What the results added has broken the elimination.
        if failed.any():
            own, features = own[~failed], features[:, ~failed]
            inner = full.inner(points[:, own])
        start = found.weights[own]
        weights = check.calibrated(start / start.sum(), features, targets)
        margins, (given_means, given_variances) = _margins(problem, weights, inner)
        halves = []
        for half in np.array_split(np.arange(len(own)), 2)[: len(own)]:
            share = check.calibrated(start[half] / start[half].sum(), features[:, half], targets)
            mean, variance = pooled(share, given_means[:, half], given_variances[:, half])
            halves.append(np.array([mean, np.sqrt(variance)]))
        error = distance(halves[0], halves[-1])
        tabled = slice(len(problem.plan.of(Sort.LINEAR)), None)
        error = max(error, _leverage(weights, given_means[tabled], given_variances[tabled]) / 2)
        linear = slice(tabled.start)
        error = max(error, _lumpiness(weights, given_means[linear], given_variances[linear]))
        if (
            error < problem.budget.tolerance / 3
            or count >= min(most, len(alive))
            or max(problem.budget.left, _LAST_WORK) < 2 * count * cost
        ):
            return _verified(problem, Support(points[:, own], weights, inner, margins, error))
        if error < problem.budget.tolerance * 0.7 and count * cost > 1e5:
            return _verified(problem, Support(points[:, own], weights, inner, margins, error))
        count = min(count * (4 if count * cost < 1e5 else 2), most)


def _verified(problem: Problem, support: Support) -> Support:
    """With the errors of elimination counted, and the skew that propagation left out."""
    gaussian, propagated = support.inner.gaussian, support.inner.propagated
    problem.count(support.error)
    if (
        gaussian is not None
        and (kept := float(np.exp(support.weights @ np.log(gaussian.cholesky.kept)))) < _DIGITS_KEPT
    ):
        if problem.lean.model and problem.lean.model.improper and kept < 1e-12:
            raise undetermined(problem.lean.model.improper)
        if not problem.dimension and not problem.improper:
            raise NoDensity
        problem.error += 1e-15 / kept
    if propagated is None:
        return support
    from soga.inference.propagation.check import verdict

    fit, needs = propagated
    offsets = support.points - support.points @ support.weights[:, None]
    centre = [int(((offsets**2) / (offsets**2 @ support.weights)[:, None]).sum(axis=0).argmin())]
    found = verdict(
        problem.full.propagation,
        gaussian.take(centre),
        fit.factors[:, :, centre],
        needs[:, centre],
        problem.full.designs[0],
    )
    problem.count(found.error + float(support.weights @ np.minimum(fit.change, 1.0)) / 10)
    problem.count(float(support.weights @ np.fmin(fit.rounding, 100.0)))
    problem.evidence_error += found.evidence_error
    spread = offsets * np.sqrt(support.weights)
    axes = spread @ spread.T / (np.linalg.norm(spread, axis=1) + 1e-300)
    problem.field = Field(problem.full, support.points[:, centre], axes, False)
    skewed = zip(problem.plan.of(Sort.LINEAR), found.skewness.tolist(), strict=True)
    margins = {v: support.margins[v]._replace(skewness=own) for v, own in skewed}
    if problem.is_joint:  # What is worked out from draws does not get that skew.
        problem.error += 0.15 * float(np.abs(found.skewness).max(initial=0.0))
    return support._replace(margins=support.margins | margins)

"""Integrating the results, and storing them in the form that costs what they hold."""

from __future__ import annotations

import numpy as np
from scipy import special

from soga.graph.forms import Array, Form
from soga.inference import results, separate
from soga.inference.density import Inner
from soga.inference.importance.problem import Problem
from soga.inference.importance.quadrature import check, nodes, proposal
from soga.inference.importance.quadrature.fit import Fit, adapted, true_density
from soga.inference.importance.quadrature.integration import integrated
from soga.inference.importance.quadrature.weighing import Integrand, Nodes, Values
from soga.inference.importance.support import ROUGHNESS, Support, support_of
from soga.inference.results import Sort
from soga.inference.solution import Solution, distance
from soga.mixtures.cloud import Cloud, Margin
from soga.mixtures.network import NetworkPart
from soga.mixtures.part import Part, pooled

_CONFIRMING, _AGREED, _AGREED_FAR = 16, 0.1, 1.5
"""At so many typical nodes, a surrogate may miss by this on average; at the outermost, by this."""
_MAX_CALIBRATED = 8
_CHEAP = 50.0
"""Below this many microseconds, every node gets a conditional of its own."""
_SHARING, _SHARED_DRAWS = 64, 3
"""So many results are integrated together if they share so few draws of their own."""
_MAX_PLACES = 2**14
_MAX_WEIGHED = 64
"""Up to this many Gaussian unknowns, what propagation leaves out can be weighed back in."""
_TRIAL = 256
"""The nodes that show whether each is worth a sweep of propagation of its own."""


def stored(problem: Problem, exact: Solution | None) -> tuple[Part, float]:
    plan, late, dimension = problem.plan, problem.late, problem.dimension
    has_inner = bool(
        plan.of(Sort.LINEAR, Sort.TABLED) or late.linear or late.tabled or problem.roles.sites
    )
    problem.integration_error = 0.0
    cheap = problem.full.cost < _CHEAP and not problem.roles.sites
    derived, draws = len(plan.of(Sort.DERIVED)), len(late.draws) + len(late.linear)
    are_few = derived <= results.FEW_RESULTS or (derived <= _SHARING and draws <= _SHARED_DRAWS)
    if problem.is_joint and dimension and (cheap or not has_inner) and are_few:
        found = problem.noted(_jointly(problem), late)
        joint = Cloud.of(problem.graph, found.weights, found.results, late.targets)
        if plan.of(Sort.LINEAR, Sort.TABLED):
            joint.margins = support_of(problem, found).margins
        return _finished(problem, joint, exact), found.log_integral
    outer, cloud = _outer_nodes(problem) if dimension else (None, None)
    log_integral = outer.log_integral if outer else float(problem.only.logs[0])
    if cloud is not None and not has_inner and not problem.is_joint:
        return _finished(problem, cloud, exact), log_integral
    support = support_of(problem, outer)
    if problem.is_joint:
        margins = (
            support.margins | {v: cloud.margin(Form({v: 1.0}))[0] for v in cloud.variables}
            if cloud
            else support.margins
        )
        joint = _on_support(problem, support, margins, outer)
        return _finished(problem, joint, exact), log_integral
    problem.count(problem.integration_error)
    if plan.of(Sort.TABLED):
        assert support.inner.network is not None
        return NetworkPart(support.inner.network), log_integral
    if cloud is None and late.targets:
        cloud = Cloud.of(problem.graph, np.ones(1), late(support.points)[0], late.targets)
    if not plan.of(Sort.LINEAR):
        return cloud or Cloud(np.ones(1), np.zeros((0, 1)), {}), log_integral
    from soga.mixtures.conditional import ConditionalPart, Outer

    own = None
    if cloud is not None and outer is not None and late.targets:
        points = outer.points[:, outer.weights > 0]
        exact_at = problem.full.conditionals(points) if not problem.roles.sites else None
        own = Outer(cloud, late(support.points)[0], points, support.points, exact_at)
    elif cloud is not None and late.targets:
        own = Outer(cloud, cloud.values, support.points, support.points, None)
    gaussian, design = support.inner.gaussian, problem.full.designs[0]
    part = ConditionalPart(support.weights, gaussian, design, support.margins, own)
    return part, log_integral


def _confirmed(problem: Problem, integrand: Integrand) -> Nodes:
    """Nodes for an integrand that reads the fit's density. If that is a surrogate, the true one
    must agree wherever the nodes have put their weight, or it takes the surrogate's place."""
    fit, lean = problem.fit, problem.lean
    found = integrated(integrand, fit, problem.budget)
    if not fit.interpolated or fit.error == np.inf:
        return found
    levels = (np.arange(_CONFIRMING) + 0.5) / _CONFIRMING
    order = found.points[0].argsort()
    chosen = order[np.searchsorted(np.cumsum(found.weights[order]), levels)]
    extremes = found.points[: problem.dimension, found.weights > found.weights.mean() / 4]
    ends = np.hstack([extremes.argmin(axis=1), extremes.argmax(axis=1)])
    points = np.hstack([found.points[: problem.dimension, chosen], extremes[:, ends]])
    gaps = fit.log_density(points) - true_density(lean)(points)
    gaps = np.abs(np.clip(gaps - np.median(gaps), -9, 9))
    if gaps[:_CONFIRMING].mean() < _AGREED and gaps.max() < _AGREED_FAR:
        return found
    if 4096 * lean.cost > problem.budget.left:
        problem.count(float(gaps[:_CONFIRMING].mean() / 4 + gaps.max() / 100))
        return found
    true = fit._replace(log_density=true_density(lean), cost=lean.cost, interpolated=False)
    problem.fit = adapted(true, problem.budget)
    return integrated(
        integrand._replace(cost=integrand.cost + lean.cost), problem.fit, problem.budget
    )


def _outer_nodes(problem: Problem) -> tuple[Nodes, Cloud]:
    targets = problem.plan.of(Sort.OUTER)
    program = (
        results.Program(problem.graph, problem.roles, problem.plan, targets, False)
        if problem.is_joint
        else problem.late
    )

    def function(points: Array) -> Values:
        values, _, distances = program(points)
        return Values(problem.fit.log_density(points), values, distances)

    found = problem.noted(
        _confirmed(
            problem,
            problem.integrand(program, function, problem.dimension, problem.fit.cost, targets),
        ),
        program,
    )
    return found, Cloud.of(problem.graph, found.weights, found.results, targets)


def _inputs(problem: Problem, inner: Inner, at: Array | None, normals: Array) -> list[Array]:
    """Draws of the eliminated unknowns that the results' program takes."""
    inputs, used = [], 0
    if problem.late.linear:
        used = inner.gaussian.normals(problem.full.designs[1])
        inputs.append(inner.gaussian.draw(problem.full.designs[1], normals[:used], at))
    if problem.late.tabled:
        assert inner.network is not None
        rows, at = iter(normals[used:]), np.arange(normals.shape[1]) if at is None else at
        inputs.append(inner.network.draw(problem.late.tabled, at, lambda: special.ndtr(next(rows))))
    return inputs


def _needed(problem: Problem, inner: Inner) -> int:
    count = inner.gaussian.normals(problem.full.designs[1]) if problem.late.linear else 0
    return count + (
        inner.network.choices(problem.late.tabled) if inner.network and problem.late.tabled else 0
    )


def should_weigh(problem: Problem) -> bool:
    few = len(problem.full.propagation.design.layout.places) <= _MAX_WEIGHED
    # The verdict on propagation is from one value of the outer unknowns, and may miss others.
    # Nor does it speak of the tails, on which a function of the unknowns may rest.
    doubted = problem.error > problem.budget.tolerance / 2 or (
        (problem.dimension or problem.is_joint) and problem.full.cost < 60
    )
    affordable = bool(doubted) and 4096 * problem.full.cost < problem.budget.left
    return few and affordable and not (problem.plan.of(Sort.TABLED) or problem.late.tabled)


def weighed(problem: Problem, exact: Solution | None) -> tuple[Part, float] | None:
    """With propagation only as a proposal, and the true sites as weights, if that is better."""
    before = vars(problem).copy()
    problem.prepare(problem.plan, joint=True)
    late, full, dimension = problem.late, problem.full, problem.dimension
    needed = len(full.propagation.design.layout.places) - 1

    def function(points: Array) -> Values:
        outer, normals, own = np.split(points, [dimension, dimension + needed])
        parts = []
        for start in range(0, points.shape[1], full.batch):
            some = slice(start, start + full.batch)
            inner = full.inner(outer[:, some]) if dimension else only
            inputs, logs = full.drawn(inner, normals[:, some])
            parts.append((inputs, np.where(inner.distances.any(axis=0), -np.inf, logs)))
        inputs, logs = map(np.hstack, zip(*parts, strict=True))
        values, valid, distances = late(np.vstack([inputs, outer, own]))
        return Values(np.where(valid, logs, -np.inf), values, distances)

    only = full.inner(problem.fit.core.means[:1].T)
    count = dimension + needed + len(late.draws)

    def evenness(sweeps: int) -> float:
        full.propagation.rough_sweeps = sweeps
        points, logs = proposal.mapped(problem.fit.core, nodes.normals(count + 1, _TRIAL))
        return proposal.effective(proposal.normalised(logs + function(points).log_weights))

    sweeps = full.propagation.rough_sweeps = int(dimension > 0 and evenness(0) < 0.8 * evenness(1))
    cost = full.cost * (0.1 + 0.15 * bool(dimension) + 0.35 * sweeps)
    integrand = problem.integrand(late, function, count, cost, late.targets)
    found = integrated(integrand, problem.fit.padded(dimension + needed), problem.budget)
    if not found.error < max(problem.error, problem.budget.tolerance):
        vars(problem).update(before)
        return None
    problem.error, problem.integration_error, problem.evidence_error = 0.0, 0.0, 0.0
    problem.field = problem.field and problem.field._replace(is_weighed=True)
    cloud = Cloud.of(problem.graph, problem.noted(found, late).weights, found.results, late.targets)
    return _finished(problem, cloud, exact), found.log_integral


def _jointly(problem: Problem) -> Nodes:
    """The outer unknowns and all that the results draw, in one integral."""
    late, dimension = problem.late, problem.dimension
    has_inner = bool(late.linear or late.tabled)
    needed = (
        _needed(
            problem,
            problem.full.inner(
                problem.fit.core.means[:1].T
                if problem.fit.core.means.size
                else np.zeros((dimension, 1))
            ),
        )
        if has_inner
        else 0
    )

    def function(points: Array) -> Values:
        outer, normals, own = np.split(points, [dimension, dimension + needed])
        inputs, logs = [], []
        for start in range(0, points.shape[1] * has_inner, 4096):
            inner = problem.full.inner(outer[:, start : start + 4096])
            inputs.append(
                np.vstack(_inputs(problem, inner, None, normals[:, start : start + 4096]))
            )
            logs.append(np.where(inner.distances.any(axis=0), -np.inf, inner.logs))
        values, valid, distances = late(
            np.vstack([*[np.hstack(inputs)][:has_inner], outer, own])
            if has_inner
            else np.vstack([outer, own])
        )
        return Values(
            np.where(
                valid, np.hstack(logs) if has_inner else problem.fit.log_density(outer), -np.inf
            ),
            values,
            distances,
        )

    cost = 3 * problem.full.cost if has_inner else problem.fit.cost
    integrand = problem.integrand(
        late,
        function,
        dimension + needed + len(late.draws),
        cost,
        problem.plan.of(Sort.OUTER, Sort.DERIVED),
    )
    if has_inner:
        return integrated(integrand, problem.fit, problem.budget)
    return _confirmed(problem, integrand)


def _on_support(
    problem: Problem, support: Support, margins: dict[int, Margin], outer: Nodes | None
) -> Cloud:
    """What the results draw, given the outer unknowns and the conditionals at the support."""
    late, needed, picks = (
        problem.late,
        _needed(problem, support.inner),
        int(len(support.weights) > 1),
    )
    places, weights, homes = support.points, support.weights, np.arange(len(support.weights))
    if outer is not None and problem.needs_own_conditionals:
        problem.count(ROUGHNESS / np.sqrt(len(weights)))
    elif outer is not None:  # Only the joint draws of discrete results read the support.
        from soga.mixtures.conditional import nearest

        kept = np.flatnonzero(outer.weights[:_MAX_PLACES] > 0)
        places, weights = outer.points[:, kept], outer.weights[kept] / outer.weights[kept].sum()
        homes = nearest(support.points, places)
    order = homes.argsort(kind="stable")
    edges = special.ndtri(np.cumsum(weights[order][:-1]).clip(0, 1))

    def chosen(scores: Array) -> tuple[Array, Array]:
        """Values of the outer unknowns, and the conditional that goes with each."""
        own = order[np.searchsorted(edges, scores)]
        return places[:, own], homes[own]

    def function(points: Array) -> Values:
        given, at = chosen(points[0] if picks else np.zeros(points.shape[1]))
        normals, own = np.split(points[picks:], [needed])
        inputs = _inputs(problem, support.inner, at, normals)
        values, valid, distances = late(np.vstack([*inputs, given, own]))
        return Values(np.where(valid, 0.0, -np.inf), values, distances)

    derived = problem.plan.of(Sort.DERIVED)
    if len(derived) > results.FEW_RESULTS:
        gaussian = support.inner.gaussian
        moments = (
            (gaussian.means(problem.full.designs[1]), gaussian.variances(problem.full.designs[1]))
            if late.linear
            else None
        )
        own, error = separate.margins(
            late, problem.graph.kinds, derived, chosen, moments, problem.budget
        )
        margins, problem.integration_error = margins | own, max(problem.integration_error, error)
    dimension = picks + needed + len(late.draws)
    integrand = problem.integrand(
        late, function, dimension, 0.05 * needed, [v for v in derived if v not in margins]
    )
    found = problem.noted(
        integrated(integrand, Fit(proposal.standard(0), None, np.sum, 0.0), problem.budget), late
    )
    cloud = Cloud.of(problem.graph, found.weights, found.results, late.targets)
    cloud.margins = margins
    return cloud


def _finished(problem: Problem, cloud: Cloud, exact: Solution | None) -> Cloud:
    """With the exact moments, if they are known. What that changes is a check too."""
    problem.count(problem.integration_error)
    forms = [Form({variable: 1.0}) for variable in cloud.variables]
    if exact is None or cloud.margins or not 0 < len(forms) <= _MAX_CALIBRATED:
        return cloud
    means, deviations = exact.moments(forms)
    varies = deviations > 1e-12 * np.abs(means)
    correlations = np.zeros((len(forms), len(forms)))
    for part in {id(part): part for part in exact.parts.values()}.values():
        correlations += part.covariance(forms)
    correlations = correlations[np.ix_(varies, varies)] / np.outer(
        deviations[varies], deviations[varies]
    )
    scores = (cloud.values[varies] - means[varies, None]) / deviations[varies, None]
    targets = np.append(np.zeros(len(scores)), correlations[np.triu_indices(len(scores))])

    def gap() -> float:
        own_means, variances = pooled(cloud.weights, cloud.values)
        return distance(np.array([own_means, variances**0.5]), np.array([means, deviations]))

    problem.error = max(problem.error, gap())
    cloud.weights = check.calibrated(cloud.weights, check.quadratic_features(scores, True), targets)
    problem.error += gap()
    return cloud

"""The general method: eliminate, integrate what is left, check, and store the result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.errors import ModelError
from soga.graph.forms import Array, Form
from soga.graph.nodes import Draw, Graph, Kind, Node, Observe, Require, Weigh
from soga.inference import results, separate
from soga.inference.budget import Budget
from soga.inference.density import Density, Extras, Inner, densities_differ
from soga.inference.elimination.roles import Roles
from soga.inference.program.compiler import NoDensity, Settings
from soga.inference.program.stages import TooDenseError
from soga.inference.quadrature import check, nodes, proposal, search
from soga.inference.quadrature.integration import Integrand, Nodes, Values, integrated
from soga.inference.quadrature.search import Fit, NothingFound
from soga.inference.results import Sort
from soga.inference.solution import Solution, Trouble, distance
from soga.mixtures.cloud import Cloud, Margin
from soga.mixtures.network import NetworkPart
from soga.mixtures.part import Part, pooled
from soga.reasons import Note, Reason

_MAX_RESOLUTION = 8
_DIGITS_KEPT = 1e-9
"""Elimination is called exact while every pivot keeps this share of its diagonal entry."""
_SUPPORT_WORK, _SUPPORT_CELLS = 1e4, 2**25
"""What is spent at first on the conditionals of the results, and the most numbers in them."""
_MAX_CALIBRATED = 8
_MAX_WEIGHED = 64
"""Up to this many Gaussian unknowns, what propagation leaves out can be weighed back in."""


class Support(NamedTuple):
    """The few values of the outer unknowns at which the conditionals are kept."""

    points: Array
    weights: Array
    inner: Inner
    margins: dict[int, Margin]
    error: float


class Method:
    def __init__(self, graph: Graph, roles: Roles, budget: Budget, suspects: set[Require]) -> None:
        """`suspects` gets the requirements that the posterior seems to break."""
        self.graph, self.roles, self.budget, self.suspects = graph, roles, budget, suspects
        self.dimension = len(roles.outer)
        self.draws = {node.out: node for node in graph.nodes if type(node) is Draw}
        self.on_grids = any(graph.kinds[variable] > Kind.DISCRETE for variable in roles.summed)
        self.improper = [n for n in self.draws.values() if getattr(n.family, "improper", False)]
        self.error, self.checked, self.heavy = 0.0, True, False
        self.settings = Settings(roles.summed, 0, densities_differ(graph, graph.nodes))

    def solve(self, exact: Solution | None) -> Solution:
        """`exact` has the true means, covariance and evidence, if those are known."""
        graph, roles = self.graph, self.roles
        try:
            self._prepare(results.planned(graph, roles, self.on_grids))
        except TooDenseError:
            if not self.extras.nodes:
                raise
            self._prepare(results.planned(graph, roles, self.on_grids, tables=False))
        self.fit = self._fitted()
        self._count(self.fit.error)
        part, log_integral = self._stored(exact)
        if roles.sites and self._should_weigh():
            part, log_integral = self._weighed(exact) or (part, log_integral)
        self.suspects |= self.late.suspects
        log_evidence = exact.log_evidence if exact else self.lean.evidence(log_integral)
        if self.improper and self.error > self.budget.tolerance and self._runs_away():
            raise _undetermined(self.improper)
        trouble = Trouble.TOO_MANY_UNKNOWNS if self.dimension > 12 or roles.sites else Trouble.WORK
        return Solution(
            dict.fromkeys(self.plan.results, part),
            None if self.improper else log_evidence,
            self._description(),
            self._notes(),
            np.inf if self.heavy else self.error,
            self.checked,
            Trouble.NO_VARIANCE if self.heavy else trouble,
        )

    def _count(self, error: float) -> None:
        """The errors of separate steps are independent, so their squares add up."""
        self.error = float(np.hypot(self.error, error))

    def _prepare(self, plan: results.Plan, joint: bool = False) -> None:
        graph, roles, self.plan = self.graph, self.roles, plan
        tabled, linear = plan.of(Sort.TABLED), plan.of(Sort.LINEAR)
        self.is_joint = joint or bool(
            plan.of(Sort.DERIVED)
            or (tabled and (self.dimension or linear or plan.of(Sort.OUTER) or self.on_grids))
        )
        targets = list(plan.results) if self.is_joint else plan.of(Sort.OUTER)
        self.late = results.Program(graph, roles, plan, targets, checks=self.is_joint)
        if self.late.improper:
            raise _undetermined(self.late.improper)
        forms = [Form({variable: 1.0}) for variable in linear], list(self.late.linear.values())
        variables = frozenset(v for v, sort in plan.sorts.items() if sort is Sort.LINEAR)
        self.extras = Extras(
            plan.nodes,
            plan.linear_nodes,
            variables,
            forms,
            list(dict.fromkeys(tabled + self.late.tabled)),
        )
        self._compile()

    def _compile(self) -> None:
        extras, own = self.extras, (self.graph, self.roles)
        finer = self.settings._replace(
            resolution=self.settings.resolution + (self.on_grids and bool(extras.tabled))
        )
        self.full = self.lean = Density(*own, finer, self.budget, extras)
        more = len(extras.nodes) + len(extras.linear_nodes) + len(extras.linear - self.roles.linear)
        if self.dimension and (more > 20 or finer != self.settings):
            self.lean = Density(*own, self.settings, self.budget)

    # The outer unknowns

    def _fitted(self) -> Fit:
        """With grids and endless counts made finer until that changes nothing."""
        while True:
            try:
                fit = self._search()
            except NothingFound:
                if (
                    not self.lean.cuts
                    or self.on_grids
                    or self.settings.resolution >= _MAX_RESOLUTION
                ):
                    if self.improper and self.lean.model and self.lean.model.improper:
                        raise _undetermined(self.lean.model.improper) from None
                    self.lean.check_defined(nodes.normals(self.dimension, 64))
                    raise
                self.settings = self.settings._replace(resolution=self.settings.resolution + 2)
                self._compile()
                continue
            count = nodes.power_of_two(2e4 / self.lean.cost, 16, 64) if self.dimension else 1
            if not self.lean.cuts and not self.lean.compiler.functions:
                return fit
            points = proposal.mapped(
                fit.core._replace(covariances=fit.core.covariances * 0.7),
                nodes.normals(self.dimension + 1, count),
            )[0]
            self.lean.check_defined(points)
            if not self.lean.cuts or self._resolves(points):
                return fit
            self._compile()

    def _search(self) -> Fit:
        if self.dimension:
            return search.fitted(self.lean, self.budget, not self.improper)
        self._only = self.full.inner(np.zeros((0, 1)))
        if self._only.logs[0] == -np.inf or self._only.distances.any():
            raise NothingFound
        return Fit(
            proposal.standard(0),
            None,
            lambda points: np.full(points.shape[1], self._only.logs[0]),
            0.01,
        )

    def _resolves(self, points: Array) -> bool:
        """Whether the resolution is fine enough at some points. If not, it is raised."""
        logs, start = self.lean(points)[0], self.settings.resolution
        counts_only = not self.on_grids
        while True:
            finer = self.settings._replace(resolution=self.settings.resolution + 1)
            try:
                density = Density(self.graph, self.roles, finer, self.budget)
            except TooDenseError:
                density = None
            if (
                density is None
                or finer.resolution > _MAX_RESOLUTION
                or self.budget.left < density.cost * points.shape[1]
            ):
                # Counts with fixed parameters are cut so far out that only data could pull them there.
                self.error += (
                    0.0 if counts_only and not self.dimension and density is None else np.inf
                )
                return True
            better = density(points)[0]
            gaps = np.nan_to_num(better - logs, nan=0.0, posinf=9, neginf=9)
            gap = float(gaps.std() + np.abs(gaps).mean() / 4)
            if gap < (1e-7 if counts_only and not self.dimension else self.budget.tolerance / 4):
                self.error += gap * (self.settings.resolution == start)
                return self.settings.resolution == start
            self.settings, logs = finer, better

    def _runs_away(self) -> bool:
        """Whether the posterior of a flat draw is as high very far out as where the search left it."""
        core = proposal.whole(self.fit.core)
        values, axes = np.linalg.eigh(core.covariances[0])
        steps = np.hstack(
            [
                np.zeros((self.dimension, 1)),
                *[axes * np.sqrt(np.abs(values)) * far for far in (100, -100)],
            ]
        )
        points = core.means[0][:, None] + steps
        heights = self.lean(points)[0] - 0.5 * (points**2).sum(axis=0)
        return bool(
            heights[1:].max(initial=-np.inf) > heights[0] - 5
            or np.abs(core.means).max(initial=0) > 1e12
        )

    # The results

    def _integrand(
        self,
        program: results.Program,
        function: Callable[[Array], Values],
        dimension: int,
        cost: float,
        watched: list[int],
    ) -> Integrand:
        discrete = np.array([self.graph.kinds[v] <= Kind.DISCRETE for v in program.targets], bool)
        own = set(watched)
        rows = np.array([row for row, v in enumerate(program.targets) if v in own], np.intp)
        return Integrand(function, dimension, cost + program.cost, rows, discrete)

    def _outer_nodes(self) -> tuple[Nodes, Cloud]:
        targets = self.plan.of(Sort.OUTER)
        program = (
            results.Program(self.graph, self.roles, self.plan, targets, False)
            if self.is_joint
            else self.late
        )

        def function(points: Array) -> Values:
            values, _, distances = program(points)
            return Values(self.fit.log_density(points), values, distances)

        found = self._noted(
            integrated(
                self._integrand(program, function, self.dimension, self.fit.cost, targets),
                self.fit,
                self.budget,
            )
        )
        self._outer_program = program
        return found, self._cloud(found.weights, found.results, targets)

    def _noted(self, found: Nodes) -> Nodes:
        self.heavy |= found.heavy
        self._integration_error = max(
            getattr(self, "_integration_error", 0.0), found.errors.worst.max(initial=0.0)
        )
        return found

    def _cloud(self, weights: Array, values: Array, variables: list[int]) -> Cloud:
        kept = weights > 0
        cloud = Cloud(
            weights[kept],
            values[:, kept],
            {v: min(self.graph.kinds[v], Kind.DENSITY) for v in variables},
        )
        cloud.bounds = {v: self.graph.bounds[v] for v in variables if v in self.graph.bounds}
        return cloud

    def _margins(self, weights: Array, inner: Inner) -> tuple[dict[int, Margin], Array]:
        """Of the results that have a closed form given the outer unknowns; and `(2, R, K)`, their
        means and variances given those."""
        margins, moments = {}, [np.zeros((2, 0, len(weights)))]
        if linear := self.plan.of(Sort.LINEAR):
            means, variances = (
                inner.gaussian.means(self.full.designs[0]),
                inner.gaussian.variances(self.full.designs[0]),
            )
            margins = {
                v: Margin(weights, *own) for v, *own in zip(linear, means, variances, strict=True)
            }
            moments.append(np.array([means, variances]))
        for variable in self.plan.of(Sort.TABLED) if self.is_joint else ():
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
                min(self.graph.kinds[variable], Kind.DENSITY),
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

    def _support(self, found: Nodes | None) -> Support:
        """The first nodes, reweighed to have the moments of all. More, if two halves disagree."""
        if found is None:
            margins = self._margins(np.ones(1), self._only)[0]
            return self._verified(Support(np.zeros((0, 1)), np.ones(1), self._only, margins, 0.0))
        dimension, full = self.dimension, self.full
        points, alive = found.points[:dimension], np.flatnonzero(found.weights > 1e-13)
        means, variances = pooled(found.weights, points)
        scores = (points - means[:, None]) / np.sqrt(variances + 1e-300)[:, None]
        cost = 4 * full.cost + 0.1 * len(self.plan.results)
        most = nodes.power_of_two(
            _SUPPORT_CELLS / (full.cells + 4 * len(self.plan.results)), 16, len(found.weights)
        )
        count = nodes.power_of_two(
            _SUPPORT_WORK / cost,
            min(nodes.power_of_two(24 * dimension + 16, 32, 512), most),
            min(most, 512),
        )
        count = count if self.error < np.inf else 16
        while True:
            own = alive[:count]
            pairs = len(own) >= 5 * dimension * (dimension + 3) / 2
            features = check.quadratic_features(scores[: max(len(own) // 12, 1)], pairs)
            features = (
                np.vstack([features, scores**3, scores**4])
                if len(own) >= 64 * dimension**1.5
                else features
            )
            targets, features = features @ found.weights, features[:, own]
            inner = full.inner(points[:, own])
            if (failed := inner.logs == -np.inf).any() and not failed.all():
                own, features = own[~failed], features[:, ~failed]
                inner = full.inner(points[:, own])
            start = found.weights[own]
            weights = check.calibrated(start / start.sum(), features, targets)
            margins, (given_means, given_variances) = self._margins(weights, inner)
            halves = []
            for half in np.array_split(np.arange(len(own)), 2)[: len(own)]:
                share = check.calibrated(
                    start[half] / start[half].sum(), features[:, half], targets
                )
                mean, variance = pooled(share, given_means[:, half], given_variances[:, half])
                halves.append(np.array([mean, np.sqrt(variance)]))
            error = distance(halves[0], halves[-1])
            if (
                error < self.budget.tolerance / 3
                or count >= min(most, len(alive))
                or self.budget.left < 2 * count * cost
            ):
                return self._verified(Support(points[:, own], weights, inner, margins, error))
            if error < self.budget.tolerance * 0.7 and count * cost > 1e5:
                return self._verified(Support(points[:, own], weights, inner, margins, error))
            count = min(count * (4 if count * cost < 1e5 else 2), most)

    def _verified(self, support: Support) -> Support:
        """With the errors of elimination counted, and the skew that propagation left out."""
        gaussian, propagated = support.inner.gaussian, support.inner.propagated
        self._count(support.error)
        if (
            gaussian is not None
            and (kept := float(np.exp(support.weights @ np.log(gaussian.cholesky.kept))))
            < _DIGITS_KEPT
        ):
            if self.lean.model and self.lean.model.improper and kept < 1e-12:
                raise _undetermined(self.lean.model.improper)
            if not self.dimension and not self.improper:
                raise NoDensity
            self.error += 1e-15 / kept
        if propagated is None:
            return support
        from soga.inference.propagation.check import verdict

        fit, needs = propagated
        offsets = support.points - support.points @ support.weights[:, None]
        centre = [
            int(((offsets**2) / (offsets**2 @ support.weights)[:, None]).sum(axis=0).argmin())
        ]
        found = verdict(
            self.full.propagation,
            gaussian.take(centre),
            fit.factors[:, :, centre],
            needs[:, centre],
            self.full.designs[0],
        )
        self._count(found.error + float(support.weights @ np.minimum(fit.change, 1.0)) / 10)
        self.checked = found.checked
        skewed = zip(self.plan.of(Sort.LINEAR), found.skewness.tolist(), strict=True)
        margins = {v: support.margins[v]._replace(skewness=own) for v, own in skewed}
        if self.is_joint:  # What is worked out from draws does not get that skew.
            self.error += 0.15 * float(np.abs(found.skewness).max(initial=0.0))
        return support._replace(margins=support.margins | margins)

    def _inputs(self, inner: Inner, at: Array | None, normals: Array) -> list[Array]:
        """Draws of the eliminated unknowns that the results' program takes."""
        inputs, used = [], 0
        if self.late.linear:
            used = inner.gaussian.normals(self.full.designs[1])
            inputs.append(inner.gaussian.draw(self.full.designs[1], normals[:used], at))
        if self.late.tabled:
            assert inner.network is not None
            rows, at = iter(normals[used:]), np.arange(normals.shape[1]) if at is None else at
            inputs.append(
                inner.network.draw(self.late.tabled, at, lambda: special.ndtr(next(rows)))
            )
        return inputs

    def _needed(self, inner: Inner) -> int:
        count = inner.gaussian.normals(self.full.designs[1]) if self.late.linear else 0
        return count + (
            inner.network.choices(self.late.tabled) if inner.network and self.late.tabled else 0
        )

    def _stored(self, exact: Solution | None) -> tuple[Part, float]:
        plan, late, dimension = self.plan, self.late, self.dimension
        has_inner = bool(
            plan.of(Sort.LINEAR, Sort.TABLED) or late.linear or late.tabled or self.roles.sites
        )
        self._integration_error = 0.0
        cheap = (
            self.full.cost < search.COSTLY and not self.fit.interpolated and not self.roles.sites
        )
        if (
            self.is_joint
            and dimension
            and (cheap or not has_inner)
            and len(plan.of(Sort.DERIVED)) <= results.FEW_RESULTS
        ):
            found = self._noted(self._jointly())
            cloud = self._cloud(found.weights, found.results, late.targets)
            cloud.margins = (
                self._support(found).margins if plan.of(Sort.LINEAR, Sort.TABLED) else {}
            )
            return self._finished(cloud, exact), found.log_integral
        outer, cloud = self._outer_nodes() if dimension else (None, None)
        log_integral = outer.log_integral if outer else float(self._only.logs[0])
        if cloud is not None and not has_inner and not self.is_joint:
            return self._finished(cloud, exact), log_integral
        support = self._support(outer)
        if self.is_joint:
            margins = (
                support.margins | {v: cloud.margin(Form({v: 1.0}))[0] for v in cloud.variables}
                if cloud
                else support.margins
            )
            joint = self._on_support(support, margins, outer)
            return self._finished(joint, exact), log_integral
        self._count(self._integration_error)
        if plan.of(Sort.TABLED):
            assert support.inner.network is not None
            return NetworkPart(support.inner.network), log_integral
        if cloud is None and late.targets:
            cloud = self._cloud(np.ones(1), late(support.points)[0], late.targets)
        if not plan.of(Sort.LINEAR):
            return cloud or Cloud(np.ones(1), np.zeros((0, 1)), {}), log_integral
        from soga.mixtures.conditional import ConditionalPart, Outer

        own = None
        if cloud is not None and late.targets:
            points = outer.points[:, outer.weights > 0] if outer else support.points
            own = Outer(cloud, late(support.points)[0], points, support.points)
        return ConditionalPart(
            support.weights, support.inner.gaussian, self.full.designs[0], support.margins, own
        ), log_integral

    def _should_weigh(self) -> bool:
        few = len(self.full.propagation.design.layout.places) <= _MAX_WEIGHED
        # The verdict on propagation is from one value of the outer unknowns, and may miss others.
        doubted = self.error > self.budget.tolerance / 2 or (self.dimension and self.full.cost < 60)
        affordable = bool(doubted) and 4096 * self.full.cost < self.budget.left
        return (
            few
            and affordable
            and self.checked
            and not (self.plan.of(Sort.TABLED) or self.late.tabled)
        )

    def _weighed(self, exact: Solution | None) -> tuple[Part, float] | None:
        """With propagation only as a proposal, and the true sites as weights, if that is better."""
        before = vars(self).copy()
        self._prepare(self.plan, joint=True)
        late, full, dimension = self.late, self.full, self.dimension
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

        only = full.inner(self.fit.core.means[:1].T)
        count, cost = dimension + needed + len(late.draws), full.cost * (2 if dimension else 0.1)
        integrand = self._integrand(late, function, count, cost, late.targets)
        found = integrated(integrand, self.fit.padded(dimension + needed), self.budget)
        if not found.error < max(self.error, self.budget.tolerance):
            vars(self).update(before)
            return None
        self.error, self._integration_error = 0.0, 0.0
        cloud = self._cloud(self._noted(found).weights, found.results, late.targets)
        return self._finished(cloud, exact), found.log_integral

    def _jointly(self) -> Nodes:
        """The outer unknowns and all that the results draw, in one integral."""
        late, dimension = self.late, self.dimension
        has_inner = bool(late.linear or late.tabled)
        needed = (
            self._needed(
                self.full.inner(
                    self.fit.core.means[:1].T
                    if self.fit.core.means.size
                    else np.zeros((dimension, 1))
                )
            )
            if has_inner
            else 0
        )

        def function(points: Array) -> Values:
            outer, normals, own = np.split(points, [dimension, dimension + needed])
            inputs, logs = [], []
            for start in range(0, points.shape[1] * has_inner, 4096):
                inner = self.full.inner(outer[:, start : start + 4096])
                inputs.append(
                    np.vstack(self._inputs(inner, None, normals[:, start : start + 4096]))
                )
                logs.append(np.where(inner.distances.any(axis=0), -np.inf, inner.logs))
            values, valid, distances = late(
                np.vstack([*[np.hstack(inputs)][:has_inner], outer, own])
                if has_inner
                else np.vstack([outer, own])
            )
            return Values(
                np.where(
                    valid, np.hstack(logs) if has_inner else self.fit.log_density(outer), -np.inf
                ),
                values,
                distances,
            )

        cost = 3 * self.full.cost if has_inner else self.fit.cost
        integrand = self._integrand(
            late,
            function,
            dimension + needed + len(late.draws),
            cost,
            self.plan.of(Sort.OUTER, Sort.DERIVED),
        )
        return integrated(integrand, self.fit, self.budget)

    def _on_support(
        self, support: Support, margins: dict[int, Margin], outer: Nodes | None
    ) -> Cloud:
        """What the results draw, given the outer unknowns at the support."""
        late, needed, picks = self.late, self._needed(support.inner), int(len(support.weights) > 1)
        order = support.points[:1].argsort().ravel() if picks else np.zeros(1, np.intp)
        edges = special.ndtri(np.cumsum(support.weights[order][:-1]).clip(0, 1))

        def chosen(scores: Array) -> Array:
            return np.asarray(order[np.searchsorted(edges, scores)])

        def function(points: Array) -> Values:
            at = chosen(points[0]) if picks else np.zeros(points.shape[1], np.intp)
            normals, own = np.split(points[picks:], [needed])
            values, valid, distances = late(
                np.vstack([*self._inputs(support.inner, at, normals), support.points[:, at], own])
            )
            return Values(np.where(valid, 0.0, -np.inf), values, distances)

        derived = self.plan.of(Sort.DERIVED)
        if len(derived) > results.FEW_RESULTS:
            gaussian = support.inner.gaussian
            moments = (
                (gaussian.means(self.full.designs[1]), gaussian.variances(self.full.designs[1]))
                if late.linear
                else None
            )
            own, error = separate.margins(
                late, self.graph.kinds, derived, support.points, chosen, moments, self.budget
            )
            margins, self._integration_error = margins | own, max(self._integration_error, error)
        dimension = picks + needed + len(late.draws)
        integrand = self._integrand(
            late, function, dimension, 0.05 * needed, [v for v in derived if v not in margins]
        )
        found = self._noted(
            integrated(integrand, Fit(proposal.standard(0), None, np.sum, 0.0), self.budget)
        )
        cloud = self._cloud(found.weights, found.results, late.targets)
        cloud.margins = margins
        return cloud

    def _finished(self, cloud: Cloud, exact: Solution | None) -> Cloud:
        """With the exact moments, if they are known. What that changes is a check too."""
        self._count(self._integration_error)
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

        self.error = max(self.error, gap())
        cloud.weights = check.calibrated(
            cloud.weights, check.quadratic_features(scores, True), targets
        )
        self.error += gap()
        return cloud

    # What is said of it

    def _description(self) -> str:
        roles, outer = self.roles, self.dimension + len(self.late.draws)
        steps = ["expectation propagation"] * bool(roles.sites)
        steps += ["Gaussian elimination"] * bool(self.full.model and not roles.sites)
        steps += ["grids" if self.on_grids else "variable elimination"] * bool(roles.summed)
        steps += [f"quadrature over {outer} unknown{'s' * (outer > 1)}"] * bool(outer)
        return ", ".join(steps or ["direct evaluation"])

    def _notes(self) -> list[Note]:
        drawn = {*self.roles.outer, *self.late.draws}
        lines: dict[Any, None] = {}
        node: Node
        for node in self.graph.nodes if drawn or self.is_joint else ():
            reads = not drawn.isdisjoint(node.inputs()) and any(
                self.graph.kinds[v] is Kind.NOISE for v in drawn.intersection(node.inputs())
            )
            if (
                node.out in drawn
                or reads
                or (
                    type(node) not in (Observe, Weigh)
                    and self.plan.results.get(node.out) is Sort.DERIVED
                )
            ):
                lines[node.site] = None
        if (drawn or self.is_joint) and not lines:
            lines[self.graph.nodes[-1].site if self.graph.nodes else self.graph.site] = None
        notes = [
            Note(site, Reason.PROPAGATED)
            for site in (self.full.propagation.sites.lines if self.roles.sites else ())
        ]
        notes += [Note(site, Reason.INTEGRATED) for site in lines]
        return notes + [
            Note(site, Reason.INTEGRATED if grid else Reason.TAIL)
            for site, grid in self.full.cuts.items()
        ]


def _undetermined(draws: list[Any]) -> ModelError:
    return ModelError(
        "the data leave this flat prior undetermined, so there is no posterior",
        "Give it bounds or a proper prior, or observe something that pins it down.",
        draws[0].site,
    )

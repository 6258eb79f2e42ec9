"""From a graph to its solution. Discrete unknowns are summed out, and drawn afterwards."""

from __future__ import annotations

from functools import partial

import numpy as np

from soga.density.lowering.compiler import Settings
from soga.graph.forms import Array
from soga.graph.nodes import Graph, Kind, Observe, Require, Weigh, improper_draws
from soga.inference import results
from soga.inference.audit import degeneracy, moments
from soga.inference.budget import Budget
from soga.inference.density import Density, Extras, densities_differ, without_penalties
from soga.inference.exact.elimination.roles import Roles
from soga.inference.hamiltonian import evidence
from soga.inference.hamiltonian.diagnostics import are_apart
from soga.inference.hamiltonian.mirrors import Mirrors
from soga.inference.hamiltonian.run import Run
from soga.inference.hamiltonian.sampler import NoStartError, Sampler
from soga.inference.hamiltonian.target import Target
from soga.inference.importance.problem import undetermined
from soga.inference.importance.quadrature.fit import NothingFound
from soga.inference.solution import Solution, Trouble
from soga.mixtures.cloud import Cloud
from soga.mixtures.quantiles import repeated
from soga.reasons import Note, Reason

_MAX_RESOLUTION, _CUT_OFF = 8, 1e-3
"""An endless count gets more outcomes until they add less than this to the log density."""
_RUNAWAY = 1e30
_WARM_UP_WORK, _EVIDENCE_WORK = 0.2, 0.15
"""As shares: of the work that is allowed, and of that which was done."""
_LEAST_EVIDENCE_WORK = 1e5
_TAIL_POINTS = 512
_FAR_DOWN = -12.0
"""A scale that has vanished has a coordinate below this."""


class _Results:
    """The results at points of the chains, with new draws of all that the chains do not hold."""

    def __init__(
        self, graph: Graph, roles: Roles, target: Target, budget: Budget, seed: int
    ) -> None:
        self._target, self._budget = target, budget
        self._generator = np.random.default_rng([seed, 1])
        plan = results.planned(graph, roles, tables=False, eliminates=False)
        by_value = target.compiler.by_value
        self.program = results.Program(graph, roles, plan, list(plan.results), True, by_value)
        if self.program.improper:
            raise undetermined(self.program.improper)
        self.improper = improper_draws(roles.nodes)
        self.is_wild = moments.may_be_wild(graph, self.program.targets)
        if self.program.tabled:
            settings = target.compiler.settings._replace(by_value=by_value)
            extras = Extras(plan.nodes, tabled=self.program.tabled)
            self._density = Density(graph, roles, settings, budget, extras)

    def __call__(self, points: Array) -> Array:
        program, given = self.program, self._target.draws(points)
        if self.improper and np.abs(given).max() > _RUNAWAY:
            raise undetermined(self.improper)
        tabled = [self._discrete(given)] if program.tabled else []
        values = np.full((len(program.targets), points.shape[1]), np.nan)
        pending = np.arange(points.shape[1])
        for _ in range(20):  # A new draw that breaks a requirement is made again.
            fresh = self._generator.standard_normal((len(program.draws), len(pending)))
            own, valid, _ = program(np.vstack([*[v[:, pending] for v in (*tabled, given)], fresh]))
            self._budget.spend(program.overhead + program.cost * len(pending))
            valid &= ~np.isnan(own).any(axis=0)
            values[:, pending[valid]], pending = own[:, valid], pending[~valid]
            if not len(pending) or not program.draws:
                break
        if len(pending):  # Their mass is left out, as `domains` allows or refuses.
            if not len(kept := np.setdiff1d(np.arange(points.shape[1]), pending)):
                raise NothingFound
            values[:, pending] = values[:, self._generator.choice(kept, len(pending))]
        return values

    def without_variance(self, points: Array) -> Array:
        """Lines run through the chains' coordinates and the new draws alike."""
        count, heavy = len(points), np.zeros(len(self.is_wild), bool)

        def evaluate(at: Array) -> tuple[Array, Array]:
            (own, fresh), state = np.split(at, [count]), self._target(at[:count])
            given = self._target.draws(own)
            tabled = [self._discrete(given)] if self.program.tabled else []
            values, valid = self.program.unchecked(np.vstack([*tabled, given, fresh]))
            logs = state.logs - (fresh * fresh).sum(axis=0) / 2
            return np.where(valid & (state.distances == 0), logs, -np.inf), values[self.is_wild]

        if self.is_wild.any():
            points = points[:, :: points.shape[1] // _TAIL_POINTS + 1]
            fresh = self._generator.standard_normal((len(self.program.draws), points.shape[1]))
            logs, values = evaluate(points := np.vstack([points, fresh]))
            if (kept := (logs > -np.inf) & ~np.isnan(values).any(axis=0)).any():
                weights = np.full(kept.sum(), 1 / kept.sum())
                heavy[self.is_wild] = moments.without_variance(
                    evaluate, points[:, kept], weights, values[:, kept]
                )
        return heavy

    def _uniform(self, count: int) -> Array:
        return self._generator.random(count)

    def _discrete(self, given: Array) -> Array:
        batch, parts = max(2**21 // self._density.cells, 8), []
        for start in range(0, given.shape[1], batch):
            own = np.arange(min(batch, given.shape[1] - start))
            network = self._density.inner(given[:, start + own]).network
            assert network is not None
            parts.append(network.draw(self.program.tabled, own, partial(self._uniform, len(own))))
        return np.hstack(parts)


def solve(
    graph: Graph, roles: Roles, budget: Budget, suspects: set[Require], seed: int
) -> Solution:
    """For roles that eliminate no Gaussians, and sum out all discrete unknowns."""
    if for_evidence := not graph.returned():  # Some results must still show convergence.
        graph = graph.returning(graph.nodes, roles.outer[:: len(roles.outer) // 8 + 1])
        budget.tolerance *= 3
    sampler, target, own = _warmed_up(graph, roles, budget, seed)
    variables, mirrors = own.program.targets, Mirrors(target, roles.nodes, roles.outer)
    run = Run(sampler, mirrors, own, budget)
    draws = run.finished()
    if sampler.has_lone_mode:
        draws = draws._replace(errors=draws.errors + np.inf, trouble=Trouble.MODES)
    suspects |= own.program.suspects
    lines = [node.site for node in graph.nodes if type(node) in (Observe, Weigh)]
    notes = [Note(site, Reason.SAMPLED) for site in dict.fromkeys(lines or [graph.site])]
    if (rough := draws.rough.max(initial=0.0)) > budget.tolerance:
        notes.insert(0, Note(graph.site, Reason.LONG_TAIL, f"{rough:.0%}"))
    count, points = len(roles.outer), mirrors.folded(run.last.points)
    work = _WARM_UP_WORK * budget.allowed if for_evidence else _EVIDENCE_WORK * budget.spent
    log_mode, error = evidence.log_integral(sampler, points, max(work, _LEAST_EVIDENCE_WORK))
    log_modes, doubt = mirrors.log_count(points)
    steps = ["variable elimination"] * bool(roles.summed)
    steps += [f"Hamiltonian Monte Carlo over {count} unknown{'s' * (count > 1)}"]
    return Solution(
        dict.fromkeys(variables, _cloud(graph, variables, draws.values)),
        without_penalties(log_mode + log_modes, target.compiler.settings),
        ", ".join(steps),
        notes,
        float(draws.errors.max(initial=0.0)),
        trouble=draws.trouble,
        errors=dict(zip(variables, draws.errors.tolist(), strict=True)),
        evidence_error=np.inf if are_apart(points) else 2 * error + doubt,
        reaches_events=False,
        repeats=draws.repeats,
    )


def _warmed_up(
    graph: Graph, roles: Roles, budget: Budget, seed: int
) -> tuple[Sampler, Target, _Results]:
    """With endless counts cut so far out that the posterior does not reach there."""
    for resolution in range(_MAX_RESOLUTION + 1):
        settings = Settings(roles.summed, resolution, densities_differ(graph, graph.nodes))
        target = Target(graph, roles.nodes, roles.outer, settings, budget.spend)
        own = _Results(graph, roles, target, budget, seed)
        try:
            sampler = Sampler(target, np.random.default_rng(seed), budget.spend)
        except NoStartError:
            if target.compiler.cuts:
                continue
            break
        sampler.warm_up(partial(_may_warm_on, graph, sampler, target, budget))
        if not _is_cut_short(graph, roles, target, sampler.state.points, budget):
            return sampler, target, own
    raise NothingFound


def _may_warm_on(graph: Graph, sampler: Sampler, target: Target, budget: Budget) -> bool:
    if sampler.state.points.min() < _FAR_DOWN:
        degeneracy.noise_check(graph, target.compiler)(target.inputs(sampler.state.points))
    return budget.spent < _WARM_UP_WORK * budget.allowed


def _cloud(graph: Graph, variables: list[int], values: Array) -> Cloud:
    for variable, row in zip(variables, values, strict=True):
        if graph.kinds[variable] is Kind.MIXED:
            _part_repeats(row)
    count = values.shape[1] * values.shape[2]
    return Cloud.of(
        graph, np.full(count, 1 / count), values.reshape(len(variables), count), variables
    )


def _is_cut_short(
    graph: Graph, roles: Roles, target: Target, points: Array, budget: Budget
) -> bool:
    """Whether the outcomes that were left out of an endless count have weight at some points."""
    if not target.compiler.cuts:
        return False
    own, given = target.compiler.settings, target.draws(points)
    own = own._replace(by_value=target.compiler.by_value)
    finer = own._replace(resolution=own.resolution + 1)
    logs = [Density(graph, roles, settings, budget)(given)[0] for settings in (own, finer)]
    return bool(np.max(logs[1] - logs[0]) > _CUT_OFF)


def _part_repeats(values: Array) -> None:
    """In `(moves, chains)`, a refused path repeats a value, which would pass for a point mass."""
    arrivals = values[np.diff(values, axis=0, prepend=np.nan) != 0]
    is_atom = np.isin(values, arrivals[repeated(arrivals)])
    values += np.where(is_atom, 0.0, np.spacing(values) * np.arange(len(values))[:, None])

"""From a graph to its solution. Discrete unknowns are summed out, and drawn afterwards."""

from __future__ import annotations

from functools import partial

import numpy as np

from soga.density.lowering.compiler import Settings
from soga.graph.forms import UNBOUNDED, Array
from soga.graph.nodes import Draw, Graph, Kind, Observe, Require, Weigh
from soga.inference import results
from soga.inference.budget import Budget
from soga.inference.density import Density, Extras, densities_differ, without_penalties
from soga.inference.exact.elimination.roles import Roles
from soga.inference.hamiltonian import evidence
from soga.inference.hamiltonian.run import sampled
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
_GOOD_EVIDENCE = 0.1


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
        self.improper = [
            n for n in roles.nodes if type(n) is Draw and getattr(n.family, "improper", False)
        ]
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
    sampler, own, settings = _warmed_up(graph, roles, budget, seed)
    variables = own.program.targets
    ends = np.reshape([graph.bounds.get(variable, UNBOUNDED) for variable in variables], (-1, 2))
    draws = sampled(sampler, own, np.isfinite(ends).all(axis=1), budget)
    if sampler.has_lone_mode:
        draws = draws._replace(errors=draws.errors + np.inf, trouble=Trouble.MODES)
    suspects |= own.program.suspects
    lines = [node.site for node in graph.nodes if type(node) in (Observe, Weigh)]
    notes = [Note(site, Reason.SAMPLED) for site in dict.fromkeys(lines or [graph.site])]
    if (rough := draws.rough.max(initial=0.0)) > budget.tolerance:
        notes.insert(0, Note(graph.site, Reason.LONG_TAIL, f"{rough:.0%}"))
    log_evidence, count = None, len(roles.outer)
    if not own.improper:
        points = draws.last.points.reshape(count, -1)
        log_evidence, error = evidence.log_integral(sampler, points, _EVIDENCE_WORK * budget.spent)
        log_evidence = without_penalties(log_evidence, settings)
        if 2 * error > _GOOD_EVIDENCE:
            notes.insert(0, Note(graph.site, Reason.EVIDENCE, f"{2 * error:.1g}"))
    steps = ["variable elimination"] * bool(roles.summed)
    steps += [f"Hamiltonian Monte Carlo over {count} unknown{'s' * (count > 1)}"]
    return Solution(
        dict.fromkeys(variables, _cloud(graph, variables, draws.values)),
        log_evidence,
        ", ".join(steps),
        notes,
        float(draws.errors.max(initial=0.0)),
        trouble=draws.trouble,
        errors=dict(zip(variables, draws.errors.tolist(), strict=True)),
    )


def _warmed_up(
    graph: Graph, roles: Roles, budget: Budget, seed: int
) -> tuple[Sampler, _Results, Settings]:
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
        sampler.warm_up(lambda: budget.spent < _WARM_UP_WORK * budget.allowed)
        if not _is_cut_short(graph, roles, target, sampler.state.points, budget):
            return sampler, own, settings
    raise NothingFound


def _cloud(graph: Graph, variables: list[int], values: Array) -> Cloud:
    for variable, row in zip(variables, values, strict=True):
        if graph.kinds[variable] is Kind.MIXED:
            _part_repeats(row)
    count = values.shape[1] * values.shape[2]
    kinds = {variable: min(graph.kinds[variable], Kind.DENSITY) for variable in variables}
    cloud = Cloud(np.full(count, 1 / count), values.reshape(len(variables), count), kinds)
    cloud.bounds = {v: graph.bounds[v] for v in variables if v in graph.bounds}
    return cloud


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

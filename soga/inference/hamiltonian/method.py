"""From a graph to its solution. Discrete unknowns are summed out, and drawn afterwards."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from soga.density.lowering.compiler import Settings
from soga.graph.dataflow import definitions
from soga.graph.forms import Array
from soga.graph.nodes import Draw, Graph, Kind, Node, Observe, Require, Weigh
from soga.inference.audit import degeneracy
from soga.inference.audit.degeneracy import undetermined
from soga.inference.budget import Budget
from soga.inference.density import Density, densities_differ, without_penalties
from soga.inference.exact.elimination.roles import Roles
from soga.inference.hamiltonian import evidence, jumps
from soga.inference.hamiltonian.chains import State
from soga.inference.hamiltonian.diagnostics import are_apart
from soga.inference.hamiltonian.mirrors import Mirrors
from soga.inference.hamiltonian.results import Results
from soga.inference.hamiltonian.run import Draws, Run, judged
from soga.inference.hamiltonian.sampler import NoStartError, Sampler
from soga.inference.hamiltonian.target import Target
from soga.inference.importance.quadrature.fit import NothingFound
from soga.inference.memory import PROBES, Memory
from soga.inference.solution import Solution, Trouble
from soga.mixtures.cloud import Cloud
from soga.mixtures.quantiles import repeated
from soga.reasons import Note, Reason

_MAX_RESOLUTION, _CUT_OFF = 8, 1e-3
"""An endless count gets more outcomes until they add less than this to the log density."""
_WARM_UP_WORK, _EVIDENCE_WORK = 0.2, 0.15
"""As shares: of the work that is allowed, and of that which was done."""
_LEAST_EVIDENCE_WORK = 1e5
_MAX_FLAT, _FAR_OUT = 100, 1e9
_FAR_DOWN = -12.0
"""A scale that has vanished has a coordinate below this."""


class Kept(NamedTuple):
    """Draws `(D, moves, chains)` in plain coordinates, as small offsets from a centre."""

    centre: Array
    offsets: Array
    log_evidence: float
    evidence_error: float
    resolution: int


class Sampling:
    """For roles that eliminate no Gaussians, and sum out all discrete unknowns."""

    def __init__(
        self, graph: Graph, roles: Roles, budget: Budget, suspects: set[Require], seed: int
    ) -> None:
        self.is_for_evidence = not graph.returned()
        if self.is_for_evidence:  # Some results must still show convergence.
            graph = graph.returning(graph.nodes, roles.outer[:: len(roles.outer) // 8 + 1])
            budget.tolerance *= 3
        self.graph, self.budget, self.suspects, self.seed = graph, budget, suspects, seed
        self.roles = roles._replace(outer=sorted(roles.outer))

    def _compiled(self, resolution: int) -> tuple[Target, Results]:
        graph, roles = self.graph, self.roles
        settings = Settings(roles.summed, resolution, densities_differ(graph, graph.nodes))
        target = Target(graph, roles.nodes, roles.outer, settings, self.budget.spend)
        return target, Results(graph, roles, target, self.budget, self.seed)

    def _warmed_up(self) -> tuple[Sampler, Target, Results]:
        """With endless counts cut so far out that the posterior does not reach there."""
        graph, budget = self.graph, self.budget
        for resolution in range(_MAX_RESOLUTION + 1):
            target, results = self._compiled(resolution)
            try:
                sampler = Sampler(target, np.random.default_rng(self.seed), budget.spend)
            except NoStartError:
                if target.compiler.cuts:
                    continue
                break
            sampler.warm_up(partial(_may_warm_on, graph, sampler, target, budget))
            if not _is_cut_short(graph, self.roles, target, sampler.state.points, budget):
                return sampler, target, results
        raise NothingFound

    def solved(self) -> Solution:
        (sampler, target, results), budget = self._warmed_up(), self.budget
        defined = definitions(self.roles.nodes)
        draws_of = [defined.get(variable) for variable in self.roles.outer]
        _check_flat_priors(target, draws_of, sampler.state)
        kinds = [draw and (draw.site, getattr(draw, "family", None)) for draw in draws_of]
        sampler.state, sampler.gaps = jumps.found(target, kinds, sampler.state)
        mirrors = Mirrors(target, self.roles.nodes, self.roles.outer)
        run = Run(sampler, mirrors, results, target.plain, budget)
        draws = run.finished()
        if sampler.has_lone_mode:
            draws = draws._replace(errors=draws.errors + np.inf, trouble=Trouble.MODES)
        work = (
            _WARM_UP_WORK * budget.allowed
            if self.is_for_evidence
            else _EVIDENCE_WORK * budget.spent
        )
        points, settings = mirrors.folded(run.last.points), target.compiler.settings
        log_mode, error = evidence.log_integral(sampler, points, max(work, _LEAST_EVIDENCE_WORK))
        log_modes, doubt = mirrors.log_count(points)
        plain = run.points.whole()
        centre = plain[:, :1, :1]
        kept = Kept(
            centre.copy(),
            (plain - centre).astype(np.float32),
            without_penalties(log_mode + log_modes, settings),
            np.inf if are_apart(points) else 2 * error + doubt,
            settings.resolution,
        )
        probes = plain[:, -1, :PROBES].copy()
        found = self._solution(results, draws, kept)
        if draws.trouble in (Trouble.WORK, Trouble.NO_VARIANCE):
            found.memories = [Memory(probes, target.plain_logs(probes), kept, True)]
        return found

    def recalled(self, memories: Sequence[Memory]) -> Solution | None:
        """From the draws of a fit with this very density, if they meet the tolerance."""
        for memory in memories:
            if memory.is_sampled and len(memory.probes) == len(self.roles.outer):
                kept: Kept = memory.content
                target, results = self._compiled(kept.resolution)
                logs = target.plain_logs(memory.probes)
                if not memory.matches(logs, 1e-5):
                    continue
                plain = kept.centre + kept.offsets
                points = target.from_plain(plain.reshape(len(plain), -1))
                values = results(points).reshape(-1, *plain.shape[1:])
                draws = judged(
                    values, results.is_wild, results.without_variance(points), 0.0, self.budget
                )
                if draws.needed <= 1:
                    return self._solution(results, draws, kept)
        return None

    def _solution(self, results: Results, draws: Draws, kept: Kept) -> Solution:
        graph, variables, count = self.graph, results.program.targets, len(self.roles.outer)
        self.suspects |= results.program.suspects
        lines = [node.site for node in graph.nodes if type(node) in (Observe, Weigh)]
        notes = [Note(site, Reason.SAMPLED) for site in dict.fromkeys(lines or [graph.site])]
        if (rough := draws.rough.max(initial=0.0)) > self.budget.tolerance:
            notes.insert(0, Note(graph.site, Reason.LONG_TAIL, f"{rough:.0%}"))
        steps = ["variable elimination"] * bool(self.roles.summed)
        steps += [f"Hamiltonian Monte Carlo over {count} unknown{'s' * (count > 1)}"]
        return Solution(
            dict.fromkeys(variables, _cloud(graph, variables, draws.values, draws.repeats)),
            kept.log_evidence,
            ", ".join(steps),
            notes,
            float(draws.errors.max(initial=0.0)),
            trouble=draws.trouble,
            errors=dict(zip(variables, draws.errors.tolist(), strict=True)),
            evidence_error=kept.evidence_error,
            reaches_events=False,
            repeats=draws.repeats,
        )


def _may_warm_on(graph: Graph, sampler: Sampler, target: Target, budget: Budget) -> bool:
    if sampler.state.points.min() < _FAR_DOWN:
        degeneracy.noise_check(graph, target.compiler)(target.inputs(sampler.state.points))
    return budget.spent < _WARM_UP_WORK * budget.allowed


def _check_flat_priors(target: Target, draws: list[Node | None], state: State) -> None:
    """Raise if the density is as high far out along one flat prior, or along all together."""
    rows = [row for row, draw in enumerate(draws) if isinstance(draw, Draw) and draw.is_improper]
    if not 0 < len(rows) <= _MAX_FLAT:
        return
    mean = state.points.mean(axis=1, keepdims=True)
    axes = np.equal.outer(np.arange(len(draws)), rows) * mean
    far = target(state.points[:, :1] + _FAR_OUT * np.column_stack([axes, axes.sum(axis=1)]))
    if (is_endless := far.is_valid & (far.logs > state.logs[0] - 1) & (far.logs < 1e29)).any():
        raise undetermined([draws[rows[is_endless.argmax() % len(rows)]]])


def _cloud(graph: Graph, variables: list[int], values: Array, repeats: float) -> Cloud:
    for variable, row in zip(variables, values, strict=True):
        if graph.kinds[variable] is Kind.MIXED:
            _part_repeats(row)
    count = values.shape[1] * values.shape[2]
    cloud = Cloud.of(
        graph, np.full(count, 1 / count), values.reshape(len(variables), count), variables
    )
    cloud.repeats = repeats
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

"""The results at points of the chains, with new draws of all that the chains do not hold."""

from __future__ import annotations

from functools import partial

import numpy as np

from soga.graph.forms import Array
from soga.graph.nodes import Graph, improper_draws
from soga.inference import results
from soga.inference.audit import moments
from soga.inference.audit.degeneracy import undetermined
from soga.inference.budget import Budget
from soga.inference.density import Density, Extras
from soga.inference.exact.elimination.roles import Roles
from soga.inference.hamiltonian.target import Target
from soga.inference.importance.quadrature.fit import NothingFound

_RUNAWAY = 1e30
_TAIL_POINTS = 512


class Results:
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

"""One plan for one graph: its compiled programs, and the errors that its steps have counted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from soga.density.lowering.compiler import Settings
from soga.graph.forms import Array, Form
from soga.graph.nodes import Graph, Kind, Require, improper_draws
from soga.inference import results
from soga.inference.audit import moments
from soga.inference.audit.degeneracy import undetermined
from soga.inference.audit.field import Field
from soga.inference.budget import Budget
from soga.inference.density import Density, Extras, Inner, densities_differ
from soga.inference.exact.elimination.roles import Roles
from soga.inference.importance.quadrature.fit import Fit
from soga.inference.importance.quadrature.weighing import Integrand, Nodes, Values
from soga.inference.results import Sort


class Problem:
    def __init__(self, graph: Graph, roles: Roles, budget: Budget, suspects: set[Require]) -> None:
        """`suspects` gets the requirements that the posterior seems to break."""
        self.graph, self.roles, self.budget, self.suspects = graph, roles, budget, suspects
        self.dimension = len(roles.outer)
        self.improper = improper_draws(graph.nodes)
        self.error, self.integration_error, self.evidence_error = 0.0, 0.0, 0.0
        self.heavy: set[int] = set()
        """The results that have no variance."""
        self.field: Field | None = None
        """What the audit needs, if there are sites."""
        self.only: Inner
        """The eliminated unknowns, if there are no others."""
        self.fit: Fit
        self.settings = Settings(roles.summed, 0, densities_differ(graph, graph.nodes))

    def count(self, error: float) -> None:
        """The errors of separate steps are independent, so their squares add up."""
        self.error = float(np.hypot(self.error, error))

    def prepare(self, plan: results.Plan, joint: bool = False) -> None:
        graph, roles, self.plan = self.graph, self.roles, plan
        tabled, linear = plan.of(Sort.TABLED), plan.of(Sort.LINEAR)
        self.is_joint = joint or bool(
            plan.of(Sort.DERIVED) or (tabled and (self.dimension or linear or plan.of(Sort.OUTER)))
        )
        targets = list(plan.results) if self.is_joint else plan.of(Sort.OUTER)
        self.late = results.Program(graph, roles, plan, targets, checks=self.is_joint)
        if self.late.improper:
            raise undetermined(self.late.improper)
        forms = [Form({variable: 1.0}) for variable in linear], list(self.late.linear.values())
        variables = frozenset(v for v, sort in plan.sorts.items() if sort is Sort.LINEAR)
        self.extras = Extras(
            plan.nodes,
            plan.linear_nodes,
            variables,
            forms,
            list(dict.fromkeys(tabled + self.late.tabled)),
        )
        self.compile()

    def compile(self) -> None:
        extras, own = self.extras, (self.graph, self.roles)
        self.full = self.lean = Density(*own, self.settings, self.budget, extras)
        more = len(extras.nodes) + len(extras.linear_nodes) + len(extras.linear - self.roles.linear)
        if self.dimension and more > 20:
            self.lean = Density(*own, self.settings, self.budget)

    @property
    def needs_own_conditionals(self) -> bool:
        """Whether results are worked out from eliminated unknowns. Those must then be drawn at the
        very values of the outer ones that the results read, and not at a neighbour's."""
        tabled = set(self.late.tabled)
        reads = any(not tabled.isdisjoint(node.inputs()) for node in self.late.nodes)
        return bool(self.late.linear or reads)

    def integrand(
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
        wild = np.flatnonzero(moments.may_be_wild(self.graph, program.targets))
        heavy = np.array([variable in self.heavy for variable in program.targets], bool)
        cost += program.cost
        return Integrand(
            function, dimension, cost, rows, discrete, wild, heavy, bool(self.plan.results)
        )

    def noted(self, found: Nodes, program: results.Program) -> Nodes:
        self.heavy.update(program.targets[row] for row in np.flatnonzero(found.heavy))
        self.integration_error = max(self.integration_error, found.error)
        self.evidence_error = max(self.evidence_error, found.evidence_error)
        return found

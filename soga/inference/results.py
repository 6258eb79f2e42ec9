"""What the results need once the observations are dealt with. None of it can change the others."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from soga.density.lowering.compiler import Compiler, Settings
from soga.density.lowering.kernels import NoDensity
from soga.distributions.families import GAUSS
from soga.graph.dataflow import ancestors, changed, definitions
from soga.graph.forms import Array, Form
from soga.graph.nodes import (
    Abandon,
    Assign,
    Draw,
    Graph,
    Kind,
    Node,
    Product,
    Require,
    Select,
    improper_draws,
)
from soga.inference.density import UNDEFINED, USUAL_POINTS, outcome_distances, undefined
from soga.inference.exact.elimination.roles import Roles

FEW_RESULTS = 8
"""Up to this many results, each can be given nodes of its own in its tails."""
_LOOKED_INTO = 512
"""The points at which the function is looked for that left a result undefined."""
_SUSPECT = 0.002
"""A requirement that fails at more than this share of the nodes is looked into."""


class Sort(IntEnum):
    """How a variable gets its distribution."""

    OUTER = 0
    """The outer unknowns decide it."""
    TABLED = 1
    """They and the summed draws do."""
    LINEAR = 2
    """It is Gaussian, given the outer unknowns."""
    DERIVED = 3
    """It is worked out from joint draws of all those."""


class Plan(NamedTuple):
    results: dict[int, Sort]
    sorts: dict[int, Sort]
    """For all variables."""
    nodes: list[Node]
    """The nodes that no observation needs, but that the outer program must run for the results."""
    linear_nodes: list[Node]
    checks: list[Node]
    """Requirements that no observation has seen to."""

    def of(self, *sorts: Sort) -> list[int]:
        return [variable for variable, sort in self.results.items() if sort in sorts]


def _sorted(
    graph: Graph, roles: Roles, late: list[Node], gaussians: set[int] | None
) -> dict[int, Sort]:
    """`gaussians` are the unobserved Gaussian draws that may be eliminated too: by default, all."""
    sorts = dict.fromkeys(
        (*roles.outer, *(v for node in roles.nodes for v in node.outputs())), Sort.OUTER
    )
    sorts |= dict.fromkeys(roles.scoped, Sort.TABLED) | dict.fromkeys(roles.linear, Sort.LINEAR)

    def of(variable: int) -> Sort:
        fresh = Sort.LINEAR if gaussians is None or variable in gaussians else Sort.DERIVED
        return sorts.setdefault(variable, fresh)

    for node in late:
        read = {of(variable) for variable in node.inputs()}
        sort = max(read, default=Sort.OUTER)
        if type(node) is Draw:
            sort = of(node.out) if node.family is GAUSS and sort is Sort.OUTER else Sort.DERIVED
        elif sort is Sort.LINEAR:
            factors = sum(any(sorts[v] is Sort.LINEAR for v in form.terms) for form in node.forms)
            affine = type(node) in (Assign, Select) or (type(node) is Product and factors == 1)
            sort = sort if affine and Sort.TABLED not in read else Sort.DERIVED
        sorts.update(dict.fromkeys(node.outputs(), sort))
    for variable in graph.returned():
        of(variable)
    return sorts


def planned(graph: Graph, roles: Roles, tables: bool = True, eliminates: bool = True) -> Plan:
    done = {*roles.nodes, *roles.linear_nodes}
    returned = sorted(graph.returned())
    checks = [n for n in graph.nodes if type(n) in (Require, Abandon) and n not in done]
    checks = (
        [n for n in checks if not any(n in site.nodes for site in roles.sites)]
        if len(checks) < 100
        else checks
    )
    wanted = {*returned, *(variable for node in checks for variable in node.inputs())}
    late = [node for node in ancestors(graph.nodes, wanted, ()) if node not in done]
    if any(node.out in roles.summed for node in late):
        raise NoDensity  # A site sums this draw out, and keeps no table of it.
    eliminates &= bool(roles.linear) or len(returned) > FEW_RESULTS
    sorts = _sorted(graph, roles, late, None if eliminates else set())
    linear = [variable for variable in returned if sorts[variable] is Sort.LINEAR]
    if eliminates and Sort.DERIVED in sorts.values():
        needed = {v for node in ancestors(late, linear, ()) for v in (node.out, *node.inputs())}
        sorts = _sorted(graph, roles, late, needed | set(linear))
    results = {variable: sorts[variable] for variable in returned}
    for variable in returned:
        has_table = graph.kinds[variable] <= Kind.DISCRETE
        if sorts[variable] is Sort.TABLED and not (
            has_table and (tables or variable in roles.scoped)
        ):
            results[variable] = Sort.DERIVED
    linear_nodes = [node for node in late if sorts.get(node.out) is Sort.LINEAR]
    inputs = [v for node in linear_nodes for v in node.inputs() if sorts[v] is Sort.OUTER]
    nodes = ancestors(late, inputs + [v for v in returned if results[v] is Sort.TABLED], ())
    kept = roles.scoped.union(*[node.outputs() for node in nodes])
    # A table of a continuous value would hold it at the support alone.
    kept = {variable for variable in kept if graph.kinds[variable] <= Kind.DISCRETE}
    sorts |= {v: Sort.DERIVED for v, sort in sorts.items() if sort is Sort.TABLED and v not in kept}
    return Plan(results, sorts, nodes, linear_nodes, checks)


class Program:
    """Works out variables from the outer unknowns, draws of the eliminated ones, and new draws."""

    def __init__(
        self,
        graph: Graph,
        roles: Roles,
        plan: Plan,
        targets: list[int],
        checks: bool,
        by_value: Collection[int] = (),
    ) -> None:
        self.targets, sorts, self.suspects = targets, plan.sorts, set[Require]()
        stops = {v for v, sort in sorts.items() if sort in (Sort.LINEAR, Sort.TABLED)}
        roots = plan.checks if checks else []
        open_nodes = [node for node in graph.nodes if stops.isdisjoint(node.outputs())]
        nodes = (
            ancestors(open_nodes, {*targets, *(v for node in roots for v in node.inputs())}, ())
            + roots
        )
        inputs: dict[Hashable, tuple[int, Form]] = {}

        def reading(form: Form) -> Form:
            part = Form({v: c for v, c in form.terms.items() if sorts.get(v) is Sort.LINEAR})
            if not part.terms:
                return form
            key, factor = part.direction()
            if key not in inputs:
                inputs[key] = graph.variable(Kind.DENSITY), part.scaled(1 / factor)
            return Form(
                {v: c for v, c in form.terms.items() if v not in part.terms}
                | {inputs[key][0]: factor},
                form.const,
            )

        self.nodes = (
            [changed(node, forms=tuple(map(reading, node.forms))) for node in nodes]
            if stops
            else nodes
        )
        self.outputs = [reading(Form({variable: 1.0})) for variable in targets]
        self.linear = dict(inputs.values())
        """The forms over Gaussian unknowns that it takes, by the variable that stands for each."""
        read = dict.fromkeys([*targets, *(v for node in nodes for v in node.inputs())])
        self.tabled = [variable for variable in read if sorts.get(variable) is Sort.TABLED]
        compiler = self.compiler = Compiler(graph, Settings(by_value=by_value))
        for variable in (*self.linear, *self.tabled):
            compiler.input(variable)
        for variable in roles.outer:
            compiler.coordinate(variable)
        compiler.add(self.nodes)
        fresh, outputs = definitions(self.nodes), [compiler.form(form) for form in self.outputs]
        self.draws = list(compiler.coordinates)[len(roles.outer) :]
        """The draws that only the results read."""
        self.improper = improper_draws([fresh[v] for v in self.draws if v in fresh])
        self._evaluate = compiler.evaluator(
            outputs,
            compiler.constraints,
            outcome_distances(compiler),
            [cells for _, cells in compiler.requirements],
            points=USUAL_POINTS / 4,
        )
        self.cost, self.overhead = self._evaluate.cost, self._evaluate.overhead

    def unchecked(self, inputs: Array) -> tuple[Array, Array]:
        """The results, and whether each point meets the requirements. Nothing is reported."""
        results, failures, *_ = self._evaluate(inputs)
        return np.array(results), np.asarray(~failures.any(axis=0))

    def __call__(self, inputs: Array) -> tuple[Array, Array, Array]:
        """Results `(R, N)`, whether each point meets the requirements, and the tests' distances."""
        results, failures, distances, requirements = self._evaluate(inputs)
        valid = np.asarray(~failures.any(axis=0))
        if (np.isnan(results).any(axis=0) & valid).mean() > UNDEFINED:
            self._raise_undefined(inputs[:, valid][:, :_LOOKED_INTO])
        for (node, _), distance in zip(self.compiler.requirements, requirements, strict=True):
            if np.count_nonzero(distance) > _SUSPECT * inputs.shape[1]:
                self.suspects.add(node)
        return np.array(results), valid, distances.reshape(2, -1, inputs.shape[1])

    def _raise_undefined(self, inputs: Array) -> None:
        functions = self.compiler.functions
        (values,) = self.compiler.evaluator([own for _, own in functions], points=1)(inputs)
        for (node, _), row in zip(functions, values, strict=True):
            if np.isnan(row).mean() > UNDEFINED:
                raise undefined(node)

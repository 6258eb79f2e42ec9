"""Which loops become a likelihood, and the nodes that stand for one."""

from __future__ import annotations

import itertools
import math

import numpy as np

from soga.density.builder import TooDenseError
from soga.density.lowering.compiler import Compiler, Settings
from soga.density.lowering.kernels import NoDensity
from soga.distributions.families import LOG_WEIGHT, Discrete
from soga.graph.forms import UNBOUNDED, Argument, Array, Form, variables_of
from soga.graph.loops import Case, Loop, Scan, recurrence, trimmed
from soga.graph.nodes import (
    NO_OUTPUT,
    ApplyVector,
    Assign,
    Draw,
    Graph,
    Kind,
    Node,
    Observe,
    Product,
    Select,
    Weigh,
)
from soga.graph.stacking import as_rows
from soga.inference.density import densities_differ
from soga.rewrites import pipeline

_MAX_PARAMETERS, _MAX_HIDDEN_PARAMETERS = 16, 400
"""A loop that reads more unknowns is expanded, so that elimination can see how it reads them.
Under a hidden discrete state, none could be eliminated."""
_MAX_STATES = 16
"""A turn costs the square of the states."""


def with_likelihoods(graph: Graph) -> Graph | None:
    """The graph with each loop that suits as a function of its parameters. `None` if none does."""
    graph, nodes, changed = trimmed(graph).copy(), list[Node](), False
    for node in graph.nodes:
        try:
            with np.errstate(all="ignore"):
                own = _likelihood(graph, node) if type(node) is Loop else None
        except (NoDensity, TooDenseError):
            own = None
        nodes += own or [node]
        changed |= own is not None
    return graph.with_nodes(nodes) if changed else None


def _likelihood(graph: Graph, loop: Loop) -> list[Node] | None:
    given = loop.forms[len(loop.initial) :]
    outside = [variable for form in given for variable in form.terms]
    if loop.outs or not 0 < len(outside) <= _MAX_HIDDEN_PARAMETERS:
        return None
    if any(graph.kinds[variable] <= Kind.DISCRETE for variable in outside):
        return None
    if not loop.initial and any(
        as_rows(graph, case.body, case.columns, case.variables, len(case.turns)) is not None
        for case in loop.cases
        if len(case.turns) > loop.turns / 2
    ):
        return None
    cases = [_with_densities(graph, case, outside) for case in loop.cases]
    if _is_linear(loop, cases, outside):
        return None
    steps = [node for case in cases for node in recurrence(case)]
    states, forms, count = None, (*given, *loop.initial), 1
    if any(type(node) is Draw for node in steps):
        states, first = _states(graph, loop)
        forms, count = given, len(states)
    elif len(outside) > _MAX_PARAMETERS or any(type(node) is ApplyVector for node in steps):
        return None
    outs = tuple([graph.variable(Kind.DENSITY) for _ in range(count)])
    logs = [Form({variable: 1.0}) for variable in outs]
    nodes: list[Node] = [
        Scan(loop.site, None, NO_OUTPUT, forms, outs, tuple(cases), tuple(outside), states)
    ]
    trial = Compiler(graph, Settings())
    for variable in variables_of(forms):
        trial.input(variable)
    trial.add(nodes)
    if count > 1:
        nodes.append(Select(loop.site, None, graph.variable(Kind.DENSITY), (first, *logs)))
        logs = [Form({nodes[-1].out: 1.0})]
    return [*nodes, Weigh(loop.site, None, NO_OUTPUT, (logs[0],), LOG_WEIGHT, (Argument(0), 1.0))]


def _with_densities(graph: Graph, case: Case, outside: list[int]) -> Case:
    """A case whose observed draws are likelihoods. What else it draws must be discrete."""
    held = [*outside, *case.state, *case.columns, *(v for f in case.following for v in f.terms)]
    body = pipeline.for_one_turn(graph.returning(case.body, held)).nodes
    noise = {variable for variable in case.variables if graph.kinds[variable] is Kind.NOISE}
    read = {v for node in body for v in node.inputs()}.union(held)
    draws = [node for node in body if type(node) is Draw and not isinstance(node.family, Discrete)]
    if draws or noise & read or densities_differ(graph, body):
        raise NoDensity
    return case._replace(body=body)


def _is_linear(loop: Loop, cases: list[Case], outside: list[int]) -> bool:
    """Whether the unknowns enter only linearly, under Gaussian noise: elimination is then exact."""
    unknown = set(outside)
    moving = {place for place, form in enumerate(loop.initial) if form.terms}
    for _ in range(len(loop.initial) + 1):
        for case in cases:
            unknown.update(case.state[place] for place in moving)
            for node in case.body:
                reads = [not unknown.isdisjoint(form.terms) for form in node.forms]
                kind = type(node)
                if (
                    kind is Draw
                    or (kind is Product and all(reads))
                    or (kind is Select and reads[0])
                ):
                    return False
                if any(reads):
                    if kind not in (Assign, Product, Select, Observe):
                        return False
                    unknown.add(node.out)
            moving.update(
                i for i, f in enumerate(case.following) if not unknown.isdisjoint(f.terms)
            )
    return True


def _states(graph: Graph, loop: Loop) -> tuple[Array, Form]:
    """`(K, d)`: every value of a discrete state. And which of them comes first."""
    ranges, first = [], Form({})
    for place, initial in enumerate(loop.initial):
        own = [case.state[place] for case in loop.cases]
        ends = [end for variable in own for end in graph.bounds.get(variable, UNBOUNDED)]
        if (
            any(graph.kinds[v] is not Kind.INTEGER for v in own)
            or max(ends) - min(ends) >= _MAX_STATES
        ):
            raise NoDensity
        ranges.append(np.arange(math.ceil(min(ends)), math.floor(max(ends)) + 1.0))
        first = first.scaled(len(ranges[-1]), -ranges[-1][0]).plus(initial)
    if math.prod(map(len, ranges)) > _MAX_STATES:
        raise NoDensity
    return np.array(list(itertools.product(*ranges))), first

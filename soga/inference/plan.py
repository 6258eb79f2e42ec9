"""Which method a model gets. It is read from the structure, before any density is evaluated.

| what is left after exact elimination          | method                                    |
|-----------------------------------------------|-------------------------------------------|
| up to 12 unknowns, or none                    | importance sampling on fixed points       |
| up to 100, if data measure only two Gaussians | the same                                  |
| up to 12, over one effect for each group      | each effect by quadrature, under the same |
| up to 3, over Gaussians under other rows      | expectation propagation, under the same   |
| more                                          | Hamiltonian Monte Carlo                   |

What misses its tolerance goes to Hamiltonian Monte Carlo. `solver` carries a plan out.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from soga.distributions.families import Discrete
from soga.graph.dataflow import ancestors
from soga.graph.forms import INF, leaves
from soga.graph.nodes import Floor, Graph, Kind, Node, Observe, Require, Test, Weigh
from soga.inference.exact.elimination import roles
from soga.inference.exact.elimination.roles import Roles, Strategy
from soga.inference.importance.quadrature.search import FEW_UNKNOWNS, MAX_ADAPTED
from soga.rewrites import pipeline, rows

FEW_SCALES = 3
_EVENTS_PER_UNKNOWN, _MANY_EVENTS = 7, 50
"""With fewer for each Gaussian unknown, propagation misjudges the scales that they share."""
_JUMP = 3
"""A discrete unknown that is not summed out counts as so many."""


class Method(Enum):
    IMPORTANCE = auto()
    PROPAGATION = auto()
    SAMPLING = auto()


class Plan(NamedTuple):
    method: Method
    graph: Graph
    roles: Roles

    @property
    def unknowns(self) -> int:
        jumps = sum([self.graph.kinds[variable] <= Kind.DISCRETE for variable in self.roles.outer])
        return len(self.roles.outer) + _JUMP * jumps


def chosen(dense: Graph, rewrites: frozenset[str], sums: bool = True) -> Plan:
    """Without `sums`, discrete unknowns are not summed out, since their tables are too large."""
    windowed = pipeline.with_windows(dense, rewrites)
    exact = _planned(Method.IMPORTANCE, windowed, Strategy(sums=sums))
    if exact.roles.summed and exact.roles.outer:  # One kind may stand in the way of the other.
        other = _planned(Method.IMPORTANCE, windowed, Strategy(gaussians_first=True))
        exact = other if other.unknowns < exact.unknowns else exact
    if exact.unknowns <= FEW_UNKNOWNS or not sums or _stays_near_its_prior(exact):
        return exact
    if (field := _field(dense)) is not None:
        if (own := _groups(field)) is not None and own.unknowns <= FEW_UNKNOWNS:
            return own
        if field.unknowns <= FEW_SCALES and _has_events_enough(field):
            return field
    return sampling(dense, rewrites)


def sampling(dense: Graph, rewrites: frozenset[str]) -> Plan:
    windowed = pipeline.with_windows(dense, rewrites, flat=True)
    return _planned(Method.SAMPLING, pipeline.with_few_rows(windowed), Strategy(gaussians=False))


def _planned(method: Method, graph: Graph, strategy: Strategy) -> Plan:
    found = roles.assign(graph, _observed(graph), strategy)
    assert found is not None
    return Plan(method, graph, found)


def _stays_near_its_prior(own: Plan) -> bool:
    """Whether the data measure only a value or two, which eliminated Gaussians can meet."""
    if own.unknowns > MAX_ADAPTED or any(type(n) in (Observe, Weigh) for n in own.roles.nodes):
        return False
    forms = [node.forms[0] for node in own.roles.linear_nodes if type(node) is Observe]
    return sum([min(np.size(form.const), len(form.terms)) for form in forms]) <= 2


def _field(graph: Graph) -> Plan | None:
    """Gaussians that each row reads through one linear form."""
    strategy = Strategy(sites=True)
    found = roles.assign(graph, _observed(graph), strategy)
    if found is not None and found.priors:
        graph = pipeline.with_gaussian_priors(graph, found.priors)
        found = roles.assign(graph, _observed(graph), strategy)
    if found is None or found.priors or not found.sites:
        return None
    return Plan(Method.PROPAGATION, graph, found)


def _groups(field: Plan) -> Plan | None:
    """A field of independent groups, with whatever differs within a group left outer."""
    from soga.inference.propagation import groups  # It imports SciPy's sparse algebra.

    if any(type(node) in (Test, Floor) for site in field.roles.sites for node in site.nodes):
        return None  # Quadrature cannot follow a step.
    if (splitting := groups.splitting(field.roles)) is None or len(splitting) > FEW_UNKNOWNS:
        return None
    strategy = Strategy(sites=True, outer=frozenset(splitting))
    return _planned(Method.PROPAGATION, field.graph, strategy) if splitting else field


def _has_events_enough(field: Plan) -> bool:
    graph, found = field.graph, field.roles
    count = sum([_events(node) for site in found.sites for node in site.nodes])
    unknowns = [v for v in roles.sources(graph, graph.nodes) if v in found.linear]
    forms = sum([np.size(site.form.const) for site in found.sites])
    return not found.outer or count >= _EVENTS_PER_UNKNOWN * min(len(unknowns), forms)


def _events(node: Node) -> float:
    """What some rows tell, in answers of yes or no. A count is worth as many as it counts."""
    if isinstance(node, Weigh) and isinstance(node.family, Discrete):
        if node.family.support[1] == INF or node.family.name.startswith("binomial"):
            if not leaves(observed := node.parameters[0]):
                return float(np.sum(node.counts * np.clip(observed, 1, _MANY_EVENTS)))
    return data_count([node])


def row_count(nodes: list[Node]) -> int:
    return sum([rows.row_count(node) for node in nodes if type(node) in (Observe, Weigh)])


def data_count(nodes: list[Node]) -> float:
    """The rows, with equal ones counted."""
    repeats = [node.counts.sum() - len(node.counts) for node in nodes if type(node) is Weigh]
    return row_count(nodes) + min(float(sum(repeats)), 10.0 * row_count(nodes))


def is_discrete(graph: Graph) -> bool:
    variables = {v for node in graph.nodes for v in (*node.inputs(), *node.outputs())}
    return all(graph.kinds[variable] <= Kind.DISCRETE for variable in variables | graph.returned())


def _observed(graph: Graph) -> list[Node]:
    """The observations and all that they depend on, with the requirements on that."""
    if is_discrete(graph):
        return graph.nodes  # Summing out the results' own draws too keeps them exact.
    nodes = ancestors(graph.nodes, (), (Observe, Weigh))
    known = {v for node in nodes for v in (*node.inputs(), *node.outputs())}
    kept = set(nodes) | {
        n for n in graph.nodes if type(n) is Require and known.issuperset(n.inputs())
    }
    return nodes if len(kept) == len(nodes) else [node for node in graph.nodes if node in kept]

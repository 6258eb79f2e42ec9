"""Choosing the shared parameters that go on a lattice, and putting them there."""

from __future__ import annotations

from collections import Counter
from functools import lru_cache
from typing import Any, NamedTuple

from soga.distributions.families import Continuous
from soga.graph.dataflow import Partition, ancestors, definitions
from soga.graph.forms import Argument, Call, Form
from soga.graph.nodes import (
    NO_OUTPUT,
    OBSERVATIONS,
    Apply,
    Assign,
    Draw,
    Floor,
    Graph,
    Kind,
    Node,
    Observe,
    Pin,
    Product,
    Release,
    Select,
    Test,
    Weigh,
)
from soga.rewrites import rows

MAX_DIMENSION = 6
"""A lattice grows exponentially with the number of its parameters."""
_MIXTURE_ROWS = 10
"""From this many observations with a hidden discrete cause, their paths cannot all be kept."""

Roots = frozenset[int]
_TOO_MANY = frozenset(range(-MAX_DIMENSION - 1, 0))


class _Sources:
    """For each continuous variable, the draws that make it a point once they are points."""

    def __init__(self, graph: Graph, nodes: list[Node]) -> None:
        self.graph = graph
        self._roots: dict[int, Roots] = {}
        for node in nodes:
            roots = self.of(*node.forms)
            if type(node) is Draw:
                roots |= {node.out}
            elif type(node) not in (Assign, Select, Product, Apply):
                roots = _TOO_MANY
            self._roots.update(dict.fromkeys(node.outputs(), roots))

    def of(self, *forms: Form) -> Roots:
        found: set[int] = set()
        for variable in (v for form in forms for v in form.terms):
            if self.graph.kinds[variable] > Kind.DISCRETE:
                found.update(self._roots.get(variable, (variable,)))
                if len(found) > MAX_DIMENSION:
                    return _TOO_MANY
        return frozenset(found)


def _needs(node: Node, sources: _Sources) -> list[list[Roots]]:
    """What must be points for a node to be exact, or a likelihood of one Gaussian form.

    Each item lists alternatives.
    """
    if type(node) is Observe:
        return [[sources.of(node.forms[1])]]
    if type(node) in (Apply, Draw):
        return [[sources.of(*node.forms)]]
    if type(node) not in (Product, Weigh):
        return []
    forms = node.forms
    options = [sources.of(*forms[:i], *forms[i + 1 :]) for i in range(len(forms))]
    if type(node) is Weigh and isinstance(node.parameters[0], Argument):
        options = [options[node.parameters[0].position]]
    return [options] if options and all(options) else []


def plan(graph: Graph) -> list[Roots]:
    """The sets of draws to put on lattices: one for each independent part that needs one."""
    nodes = ancestors(graph.nodes, (), OBSERVATIONS)
    if all(
        type(node) is Assign
        or (type(node) is Observe and not node.forms[1].terms and node.guard is None)
        for node in nodes
    ):
        return []
    sources, related, defined = _Sources(graph, nodes), Partition(), definitions(nodes)
    needs: list[list[Roots]] = []
    sharing: Counter[int] = Counter()
    observing: Counter[int] = Counter()
    hidden: list[tuple[int, Roots]] = []
    causes: set[int] = set()
    seen: list[Roots] = []
    for node in nodes:
        related.join([*node.inputs(), *node.outputs()])
        observes = isinstance(node, Observe | Weigh)
        count = (
            (int(node.counts.sum()) if isinstance(node, Weigh) else rows.row_count(node))
            if observes
            else 1
        )
        for options in _needs(node, sources):
            if any(options):
                needs.append(options)
                sharing.update(dict.fromkeys(Roots().union(*options), count))
        if observes:
            seen.append(sources.of(*node.forms))
            observing.update(dict.fromkeys(seen[-1], count))
            discrete = [
                v
                for v in node.inputs()
                if graph.kinds[v] <= Kind.DISCRETE or type(defined.get(v)) is Select
            ]
            if discrete:
                causes.update(discrete)
                hidden.append((discrete[0], seen[-1]))
    chosen: dict[int, Roots] = {}

    def add(roots: Roots, limit: int = MAX_DIMENSION) -> bool:
        if not roots or min(roots) < 0:
            return not roots
        part = related.find(min(roots))
        if len(both := chosen.get(part, Roots()) | roots) <= limit:
            chosen[part] = both
        return len(both) <= limit

    overflowing = set()
    for options in sorted(needs, key=len):
        shared = [
            roots for roots in options if min(roots) >= 0 and all(sharing[v] > 1 for v in roots)
        ]
        if shared:
            taken = chosen.get(related.find(min(shared[0])), Roots())
            roots = min(
                shared, key=lambda roots: (len(roots - taken), -min(sharing[v] for v in roots))
            )
            if not add(roots):
                overflowing.add(related.find(min(roots)))
    if len(causes) >= _MIXTURE_ROWS:
        by_part: dict[int, Roots] = {}
        for member, roots in hidden:
            by_part[related.find(member)] = by_part.get(related.find(member), Roots()) | roots
        for roots in by_part.values():
            if all(observing[v] > 1 for v in roots):
                add(roots)
    for node in nodes:
        # Beside a lattice, another shared mixture would multiply its size.
        if type(node) is Draw and observing[node.out] > 2 and related.find(node.out) in chosen:
            if not node.inputs():
                add(sources.of(Form({node.out: 1.0})), limit=4)
    for part in overflowing:
        # With a scale for each group, say, the groups are independent given what they share.
        own = [
            roots
            for roots in seen
            if roots and min(roots) >= 0 and related.find(min(roots)) == part
        ]
        counts = Counter(variable for roots in own for variable in roots)
        hubs = Roots(v for v, count in counts.items() if count > max(len(own) / 2, MAX_DIMENSION))
        chosen[part] = hubs if len(hubs) <= 3 else Roots()
    return [roots for roots in chosen.values() if roots]


@lru_cache(maxsize=256)
def _quantile(family: Continuous) -> Any:
    def quantile(score: Any, scale: Any, *shapes: Any) -> Any:
        return scale * family.at_score(score, *shapes)

    quantile.__name__ = family.name
    return quantile


class Pinned(NamedTuple):
    graph: Graph
    pins: list[Pin]
    points: set[int]
    """The continuous variables that are now point masses in every component."""


def pinned(graph: Graph, lattices: list[Roots]) -> Pinned | None:
    """The graph with those draws made functions of lattice points, unless that would be wrong."""
    defined, kinds = definitions(graph.nodes), graph.kinds
    scores: dict[int, int] = {}
    pins = []
    for roots in lattices:
        scores |= {v: graph.variable(Kind.DENSITY) if v in defined else v for v in sorted(roots)}
        outs = (graph.variable(Kind.INTEGER), *(scores[v] for v in sorted(roots)))
        reader = next(n for n in graph.nodes if not roots.isdisjoint([*n.inputs(), n.out]))
        pins.append(Pin(reader.site, None, NO_OUTPUT, (), outs))
    points, nodes = set(scores.values()), list[Node](pins)
    blurred = set[int]()  # These are lattice points in some components, but not in all.
    for node in graph.nodes:
        if type(node) is Draw and node.out in scores:
            assert isinstance(node.family, Continuous)
            call = Call(_quantile(node.family), (Argument(len(node.forms)), *node.parameters))
            node = Apply(
                node.site, node.guard, node.out, (*node.forms, Form({scores[node.out]: 1.0})), call
            )
        dense = [[v for v in form.terms if kinds[v] > Kind.DISCRETE] for form in node.forms]
        fixed = [bool(vs) and all(v in points or v in blurred for v in vs) for vs in dense]
        if type(node) in (Assign, Select, Product, Apply) and any(fixed):
            if all(v in points for vs in dense for v in vs):
                points.add(node.out)
            elif type(node) is Select or all(
                f or not vs for f, vs in zip(fixed, dense, strict=True)
            ):
                blurred.add(node.out)
        elif isinstance(node, Observe | Test) and node.region.low == node.region.high:
            if fixed[0] and not rows.is_measurement(node):
                return None  # A point has no density.
        nodes.append(node)
    if any(kinds[v] is Kind.MIXED for v in graph.returned() & (points | blurred)):
        return None  # Its true point masses could not be told from the lattice's.
    return Pinned(graph.with_nodes(nodes), pins, points)


def released(graph: Graph, pins: list[Pin]) -> Graph:
    """With lattices widened to Gaussians after the last observation, before any test of results."""
    informing = set(ancestors(graph.nodes, (), OBSERVATIONS))
    owners = {v: frozenset([pin]) for pin in pins for v in pin.outs}
    early: list[Node] = []
    late: list[Node] = []
    after = set[int]()
    for node in graph.nodes:
        read = node.inputs()
        found = frozenset[Pin]().union(*[owners.get(v, ()) for v in read])
        owners.update({v: found for v in node.outputs() if v not in owners})
        cuts = type(node) in (Test, Floor) and not graph.is_discrete(node.forms[0])
        if node not in informing and (cuts or len(found) > 1 or not after.isdisjoint(read)):
            late.append(node)
            after.update(node.outputs())
        else:
            early.append(node)
    releases = [
        Release(pin.site, None, NO_OUTPUT, (Form({pin.outs[0]: 1.0}),), pin) for pin in pins
    ]
    return graph.with_nodes([*early, *releases, *late])

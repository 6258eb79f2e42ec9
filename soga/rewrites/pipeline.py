"""The passes, in order."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from soga.graph.dataflow import sliced
from soga.graph.nodes import Apply, Draw, Graph, Kind, Product, Prune, Select, Test, Weigh
from soga.rewrites import (
    causes,
    common_subexpressions,
    composition,
    conjugacy,
    endings,
    equalities,
    joints,
    likelihoods,
    linear,
    links,
    pinning,
    rows,
    scheduling,
    sums,
)

OPTIONAL = frozenset(
    {"linear", "inline", "reuse", "rows", "conjugacy", "chain", "schedule", "joint", "lattice"}
)
"""The passes that can be left out. The others carry meaning: true densities, and dead code."""

_FEW_OUTPUTS = 16
"""Before scheduling, only stretches that leave this few variables behind are fused."""


class Plan(NamedTuple):
    """Ways to compute one posterior. They are made on demand."""

    plain: Callable[[], Graph]
    latticed: Graph | None = None


def planned(graph: Graph, literal: bool, passes: frozenset[str] = OPTIONAL) -> Plan:
    """Prepare a traced graph. With `literal`, keep the numbers of the paper's semantics."""
    present = {type(node) for node in graph.nodes}
    if Prune in present:
        literal, passes = True, passes - {"schedule"}
    literal = literal or any(node.site.order for node in graph.nodes)
    if "linear" in passes:
        graph = linear.fused_stretches(graph, _FEW_OUTPUTS)
    graph = sliced(equalities.with_known_values(graph, literal), literal)
    if Select in present:
        graph = sliced(equalities.opened_joins(graph, literal), literal)
    if "inline" in passes:
        graph = sums.inlined(graph)
    if not literal and not present.isdisjoint((Product, Apply, Test)):
        graph = common_subexpressions.reused(graph) if "reuse" in passes else graph
        graph = sliced(equalities.observed_tests(graph))
    graph = likelihoods.fused(graph, literal)
    if not present.isdisjoint((Product, Apply)):
        graph = sliced(composition.composed(graph, literal), literal)
    if "rows" in passes:
        graph = rows.gathered(graph if literal else rows.separated(graph), literal)
    if "conjugacy" in passes and not literal and Draw in present:
        graph = sliced(conjugacy.updated(graph))
    if not present.isdisjoint((Apply, Weigh)):
        graph = links.with_links(graph)

    def finished(graph: Graph, points: set[int]) -> Graph:
        if "joint" in passes and not literal and Draw in present:
            graph = joints.priors_as_likelihoods(graph, 2 if points else 3, points)
        if "chain" in passes:
            graph = sums.chained(graph)
        if "schedule" in passes and len(graph.nodes) > 3:
            graph = scheduling.scheduled(graph, literal)
        if "joint" in passes and not literal:
            graph = joints.jointly(graph, points)
        if not literal and not present.isdisjoint((Draw, Apply, Product)):
            graph = endings.unsplit(graph)
        return linear.fused_stretches(graph, len(graph.nodes)) if "linear" in passes else graph

    latticed = None
    if "lattice" in passes and not literal and max(graph.kinds, default=0) > Kind.DISCRETE:
        lattices = pinning.plan(graph)
        if lattices and (found := pinning.pinned(graph, lattices)):
            summed = (
                causes.summed_out(found.graph, found.points) if "rows" in passes else found.graph
            )
            latticed = pinning.released(finished(summed, found.points), found.pins)
    return Plan(lambda: finished(graph, set()), latticed)

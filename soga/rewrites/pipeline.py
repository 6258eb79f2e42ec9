"""The rewrites, in order: those that keep the paper's numbers, and those of the default."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from soga.graph.dataflow import changed, sliced, sliced_but_for_tests, uses
from soga.graph.nodes import (
    Apply,
    Draw,
    Floor,
    Given,
    Graph,
    Observe,
    Product,
    Prune,
    Select,
    Test,
    Weigh,
)
from soga.rewrites import (
    common_subexpressions,
    composition,
    conjugacy,
    counts,
    equalities,
    equations,
    gaussians,
    intervals,
    likelihoods,
    linear,
    links,
    logarithms,
    rows,
    scheduling,
    sums,
    truncation,
)

OPTIONAL = frozenset(
    {
        "linear",
        "inline",
        "reciprocals",
        "reuse",
        "intervals",
        "rows",
        "conjugacy",
        "counts",
        "logs",
        "noises",
        "chain",
        "schedule",
        "windows",
        "loops",
    }
)
"""The rewrites that tests can leave out. The others carry meaning: true densities, dead code."""

_FEW_OUTPUTS = 16
"""Before scheduling, only stretches that leave this few variables behind are fused."""

Step = tuple[str, tuple[type, ...], Callable[[Graph], Graph]]
"""A rewrite's name if it is optional, the nodes without which it has nothing to do, and itself."""


def _applied(graph: Graph, steps: list[Step], chosen: frozenset[str]) -> Graph:
    present = {type(node) for node in graph.nodes}
    for name, needs, rewrite in steps:
        if (not name or name in chosen) and (not needs or not present.isdisjoint(needs)):
            graph = rewrite(graph)
    return graph


def _only_what_is_read(graph: Graph) -> Graph:
    """Earlier posteriors, each cut down to the variables that the model reads."""
    read = uses(graph)
    nodes: list[Any] = list(graph.nodes)
    for place, node in enumerate(nodes):
        if type(node) is Given:
            outs, sources = zip(
                *[p for p in zip(node.outs, node.sources, strict=True) if read[p[0]]], strict=True
            )
            nodes[place] = changed(node, outs=outs, sources=sources)
    return graph.with_nodes(nodes)


def _all_fused(graph: Graph) -> Graph:
    return linear.fused_stretches(graph, len(graph.nodes))


_FUNCTIONS: list[Step] = [
    ("", (Apply,), lambda graph: sliced(composition.composed(graph))),
    ("", (), links.with_links),
]
_PAPER: list[Step] = [
    ("", (), rows.densified),
    ("linear", (), partial(linear.fused_stretches, max_outputs=_FEW_OUTPUTS)),
    ("", (), lambda graph: sliced_but_for_tests(equalities.with_known_values(graph, onwards=True))),
    ("", (Select,), lambda graph: sliced_but_for_tests(equalities.opened_joins(graph))),
    ("", (Given,), _only_what_is_read),
    ("inline", (), sums.inlined),
    ("", (), likelihoods.fused),
    ("", (Product, Apply), lambda graph: sliced_but_for_tests(composition.composed(graph))),
    ("rows", (), rows.gathered_neighbours),
    ("", (Apply, Weigh), links.with_links),
    ("chain", (), sums.chained),
    ("schedule", (), lambda graph: scheduling.scheduled(graph) if len(graph.nodes) > 3 else graph),
    ("linear", (), _all_fused),
]
_SIMPLIFYING: list[Step] = [
    ("", (Observe,), equalities.with_known_values),
    ("", (), sliced),
    ("reciprocals", (Apply,), sums.with_reciprocals),
    ("reuse", (Product, Apply, Test), common_subexpressions.reused),
    (
        "intervals",
        (Test, Floor, Apply, Product),
        lambda graph: sliced(intervals.as_intervals(graph)),
    ),
    ("", (Test, Floor), equalities.with_known_values),
    ("", (Select,), lambda graph: sliced(equalities.opened_joins(graph))),
    ("", (Given,), _only_what_is_read),
    ("inline", (), sums.inlined),
    ("", (Test,), lambda graph: sliced(equalities.observed_tests(graph))),
    ("counts", (Draw,), counts.merged),
    ("", (Draw,), equalities.hoisted),
    ("", (Observe,), likelihoods.fused),
    ("", (Draw,), likelihoods.fused_inequalities),
    ("windows", (Observe,), truncation.windows_as_likelihoods),
    ("logs", (Draw, Weigh), gaussians.observed_lognormals),
    ("rows", (Observe, Weigh), lambda graph: rows.gathered(rows.separated(graph))),
    ("noises", (), sums.with_fewer_noises),
    ("conjugacy", (Draw,), lambda graph: sliced(conjugacy.updated(graph))),
]
_NODE_BY_NODE: list[Step] = [
    ("", (), rows.densified),
    ("linear", (), partial(linear.fused_stretches, max_outputs=_FEW_OUTPUTS)),
    *_FUNCTIONS,
    ("chain", (), sums.chained),
    (
        "schedule",
        (),
        lambda graph: scheduling.scheduled(graph, True) if len(graph.nodes) > 3 else graph,
    ),
    ("linear", (), _all_fused),
]


def for_the_paper(graph: Graph, chosen: frozenset[str] = OPTIONAL) -> Graph:
    """A traced graph, made quicker for the paper's semantics with no change to its numbers."""
    pruned = any(type(node) is Prune for node in graph.nodes)
    return _applied(graph, _PAPER, chosen - {"schedule"} if pruned else chosen)


def simplified(graph: Graph, chosen: frozenset[str] = OPTIONAL) -> Graph:
    """A traced graph, as every method of the default starts from it."""
    return _applied(graph, _SIMPLIFYING, chosen)


def node_by_node(graph: Graph, chosen: frozenset[str] = OPTIONAL) -> Graph:
    """A simplified graph, in the order that keeps a mixture small and exact for longest."""
    return _applied(graph, _NODE_BY_NODE, chosen)


def with_density(graph: Graph) -> Graph | None:
    """A simplified graph whose weight can be evaluated at any values of its draws, if any is."""
    graph = _applied(graph, [("", (Given,), gaussians.earlier_posteriors_as_draws)], OPTIONAL)
    solved = equations.solved(graph)
    steps: list[Step] = [
        ("", (Test,), likelihoods.tests_as_draws),
        ("", (Draw,), gaussians.lognormals_as_exponentials),
        ("", (), sliced),
        *_FUNCTIONS,
    ]
    return None if solved is None else _applied(solved, steps, OPTIONAL)


def for_one_turn(graph: Graph) -> Graph:
    """The body of a loop, with its observed draws as likelihoods. It returns what it is given."""
    steps: list[Step] = [
        ("", (Observe,), likelihoods.fused),
        ("", (Draw,), likelihoods.fused_inequalities),
        ("", (Test,), likelihoods.tests_as_draws),
        *_FUNCTIONS,
    ]
    return _applied(graph, steps, OPTIONAL)


def with_windows(graph: Graph, chosen: frozenset[str] = OPTIONAL, flat: bool = False) -> Graph:
    """Such a graph with its draws kept within their observed inequalities: `flat` ones too. The
    draws that are left whole, and may underflow, are made in logarithms."""
    rewrite = partial(truncation.truncated_draws, flat=flat)
    steps: list[Step] = [("windows", (Observe,), rewrite), ("", (Draw,), logarithms.in_logarithms)]
    return _applied(graph, steps, chosen)


def with_few_rows(graph: Graph) -> Graph:
    """Such a graph with each long linear regression reduced to a row for each coefficient."""
    return _applied(graph, [("", (Observe,), gaussians.reduced_measurements)], OPTIONAL)


def with_gaussian_priors(graph: Graph, draws: list[Draw]) -> Graph:
    """Such a graph with some draws made Gaussian, so that propagation can eliminate them."""
    return gaussians.priors_as_likelihoods(graph, draws)

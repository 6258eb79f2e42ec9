"""Grouping non-Gaussian observations of the same Gaussians, to be matched jointly."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from soga.distributions.families import GAUSS, Continuous
from soga.graph.dataflow import Partition, ancestors, changed, definitions, guard_key
from soga.graph.forms import ABOVE_ZERO, INF, Argument, Form, Region, variables_of
from soga.graph.nodes import (
    NO_OUTPUT,
    OBSERVATIONS,
    Assign,
    Draw,
    Graph,
    Joint,
    Kind,
    Linear,
    Node,
    Observe,
    Product,
    Weigh,
)
from soga.rewrites import rows

_MIN_SITES = 3
"""Fewer observations than this are matched one by one, with splitting."""
_MAX_VARIABLES = 320
"""A run is closed at this many variables, since its cost grows with their cube."""
_MAX_MIXTURES = 3
"""More mixtures than this cannot all stay live until the end of a run."""
_UNIT_INTERVAL = Region(0.0, 1.0)


def _continuous(graph: Graph, form: Form, points: set[int]) -> list[int]:
    return [v for v in form.terms if graph.kinds[v] > Kind.DISCRETE and v not in points]


def _is_site(graph: Graph, node: Node, points: set[int]) -> bool:
    if type(node) is Observe:
        interval = node.region.low < node.region.high and not node.region.outside
        return interval and bool(_continuous(graph, node.forms[0], points))
    return type(node) is Weigh and any(_continuous(graph, form, points) for form in node.forms)


def _is_gaussian(graph: Graph, node: Node, points: set[int]) -> bool:
    """Whether a node maps Gaussians to Gaussians exactly, given the variables `points`."""
    random = [bool(_continuous(graph, form, points)) for form in node.forms]
    if type(node) is Draw:
        return node.family is GAUSS and not any(random)
    if type(node) is Observe:
        return node.region.is_point and not random[1]
    return type(node) in (Assign, Linear) or (type(node) is Product and not all(random))


def jointly(graph: Graph, points: set[int]) -> Graph:
    """`points` are the variables that a lattice makes point masses."""
    sites = [node for node in graph.nodes if _is_site(graph, node, points)]
    if not sites:
        return graph
    related, behind = Partition(), dict[int, frozenset[int]]()
    for node in ancestors(graph.nodes, (), OBSERVATIONS):
        read = [v for v in node.inputs() if v not in points]
        related.join([*read, *(v for v in node.outputs() if v not in points)])
        if node.out not in points and node.outputs():
            found = frozenset[int]().union(*[behind.get(v, ()) for v in read])
            if not _is_gaussian(graph, node, points) and (
                not found or graph.kinds[node.out] > Kind.DISCRETE
            ):
                found |= set(node.outputs()[:1])
            behind.update(dict.fromkeys(node.outputs(), frozenset(sorted(found)[-12:])))
    groups: dict[Hashable, list[list[Any]]] = {}
    sizes: dict[Hashable, set[int]] = {}
    limit = _MAX_VARIABLES // (2 if points else 1)
    for node in sites:
        read = [v for form in node.forms for v in _continuous(graph, form, points)]
        key = related.find(read[0]), guard_key(node)
        runs, seen = groups.setdefault(key, [[]]), sizes.setdefault(key, set())
        if len(seen) > limit and len(runs[-1]) < 2 * len(seen) and not seen.issuperset(read):
            runs.append([])
            seen.clear()
        runs[-1].append(node)
        seen.update(read)
    replaced: dict[Node, list[Node]] = {}
    for run in (run for runs in groups.values() for run in runs):
        variables = variables_of(form for node in run for form in node.forms)
        # One likelihood of one scalar form is matched exactly, however many rows it has.
        alone = len(run) == 1 and not any(form.is_array for form in run[0].forms)
        count = 1 if alone else sum(map(rows.row_count, run))
        mixed = frozenset[int]().union(*[behind.get(v, ()) for v in variables])
        weight = sum(1 if graph.kinds[v] > Kind.DISCRETE else 0.4 for v in mixed)
        if count >= _MIN_SITES and (
            weight <= _MAX_MIXTURES or count > 3 * len(variables) > 3 * len(run)
        ):
            replaced.update({node: [] for node in run})
            replaced[run[-1]] = [_joint(run)]
    nodes = [new for node in graph.nodes for new in replaced.get(node, [node])]
    return graph.with_nodes(_postponed(graph, nodes, points))


def _joint(run: list[Any]) -> Joint:
    alike: dict[Hashable, list[Any]] = {}
    for node in map(_normalised, run):
        alike.setdefault((rows.likeness(node), len(node.forms)), []).append(node)
    members = tuple(rows.stacked(nodes) for nodes in alike.values())
    read = Form(dict.fromkeys(variables_of(f for node in members for f in node.forms), 1.0))
    return Joint(run[0].site, run[0].guard, NO_OUTPUT, (read,), members)


def _normalised(node: Any) -> Any:
    """An interval observation in terms of the positive numbers, or of (0, 1)."""
    if not isinstance(node, Observe):
        return node
    low, high = node.region[:2]
    factor = 1.0 if high == INF else -1.0 if low == -INF else 1 / (high - low)
    form = node.forms[0].scaled(factor, high if low == -INF else -low * factor)
    region = ABOVE_ZERO if high - low == INF else _UNIT_INTERVAL
    return changed(
        node, forms=(form, node.forms[1]), region=region, spread=node.spread * abs(factor)
    )


def _postponed(graph: Graph, nodes: list[Node], points: set[int]) -> list[Node]:
    """With approximate observations moved down past exact Gaussian nodes, a few at a time."""
    result: list[Node] = []
    waiting: list[Node] = []
    for node in nodes:
        if type(node) is Joint or _is_site(graph, node, points):
            if len(waiting) > 1:
                result.append(waiting.pop(0))
            waiting.append(node)
            continue
        reads = any(_continuous(graph, form, points) for form in node.forms)
        if reads and not _is_gaussian(graph, node, points):
            result += waiting
            waiting.clear()
        result.append(node)
    return result + waiting


@lru_cache(maxsize=256)
def _against_gaussian(family: Continuous, centre: float, spread: float) -> Continuous:
    """A family's density, divided by that of a Gaussian."""

    def log_density(x: Any, *shapes: Any) -> Any:
        return (
            family.log_density(x, *shapes)
            - GAUSS.log_density((x - centre) / spread)
            + np.log(spread)
        )

    return replace(family, log_density=log_density)


def priors_as_likelihoods(graph: Graph, least: int, spared: set[int]) -> Graph:
    """Where `least` or more non-Gaussian priors meet in many rows of data, each as a Gaussian
    times a likelihood. The product of their mixtures would be too large."""
    defined = definitions(graph.nodes)
    meetings: dict[frozenset[int], int] = {}
    for node in graph.nodes:
        if isinstance(node, Observe | Weigh):
            priors = frozenset(
                v for v in node.inputs() if v not in spared and _is_plain_prior(defined.get(v))
            )
            if len(priors) >= least and any(len(form.terms) > 1 for form in node.forms):
                meetings[priors] = meetings.get(priors, 0) + rows.row_count(node)
    scales = {
        v
        for n in graph.nodes
        if isinstance(n, Observe | Draw)
        for f in n.forms[isinstance(n, Observe) :]
        for v in f.terms
    }
    chosen = {v for priors, count in meetings.items() if count > 2 for v in priors} - scales
    if not chosen:
        return graph
    nodes: list[Node] = []
    for node in graph.nodes:
        if node.out not in chosen:
            nodes.append(node)
            continue
        assert isinstance(node, Draw) and isinstance(node.family, Continuous)
        shapes = node.parameters[1:]
        low, high = node.family.at_score(np.array([-2.0, 2.0]), *shapes)
        centre, spread = float(low + high) / 2, float(high - low) / 3
        gaussian = Form({graph.variable(Kind.NOISE): spread}, centre)
        ratio = _against_gaussian(node.family, centre, spread)
        nodes.append(Assign(node.site, None, node.out, (gaussian,)))
        nodes.append(
            Weigh(
                node.site,
                None,
                NO_OUTPUT,
                (Form({node.out: 1.0}),),
                ratio,
                (Argument(0), 1.0, *shapes),
            )
        )
    return graph.with_nodes(nodes)


def _is_plain_prior(node: Node | None) -> bool:
    if type(node) is not Draw or node.inputs() or node.components:
        return False
    return isinstance(node.family, Continuous) and node.parameters[0] == 1.0

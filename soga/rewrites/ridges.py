"""A narrow observation of a function, as an equation: the function equals the datum plus noise.

Such an observation leaves a thin, curved ridge that nodes hardly hit. With the noise as an unknown
of its own and the equation solved for one draw, every node lies on the ridge.
"""

from __future__ import annotations

import math
from typing import Any

from soga.distributions.families import GAUSS, LOG_WEIGHT, UNIFORM, Continuous
from soga.graph.dataflow import definitions
from soga.graph.forms import AT_ZERO, INF, ZERO, Argument, Form, leaves
from soga.graph.nodes import NO_OUTPUT, Draw, Graph, Kind, Node, Observe, Weigh, kind_of
from soga.rewrites import equations, rows
from soga.rewrites.equalities import is_bare

_MAX_RIDGES = 3
"""More observations than this pin the unknowns down in every direction, and leave no ridge."""


def _value(node: Node) -> Form | None:
    """What an observation with a window or with noise compares with its datum."""
    if node.guard is not None or any(form.is_array for form in node.forms):
        return None
    if type(node) is Observe:
        low, high = node.region[:2]
        is_window = is_bare(node) and 0 < high - low < INF and not node.region.outside
        return node.forms[0] if is_window or rows.is_measurement(node) else None
    if type(node) is Weigh and isinstance(node.family, Continuous) and node.counts.sum() == 1:
        value = node.parameters[0]
        return node.forms[value.position] if isinstance(value, Argument) else None
    return None


def candidates(graph: Graph) -> list[Node]:
    defined, found = definitions(graph.nodes), []
    for node in graph.nodes:
        if (form := _value(node)) is not None and kind_of(form, graph.kinds) is Kind.DENSITY:
            found += [node] * any(
                type(defined.get(v)) not in (Draw, type(None)) for v in form.terms
            )
    return found if len(found) <= _MAX_RIDGES else []


def _as_equation(graph: Graph, node: Any) -> tuple[list[Node], int]:
    """The nodes that stand for an observation, and its noise."""
    site, noise, form = node.site, graph.variable(Kind.DENSITY), _value(node)
    assert form is not None
    nodes: list[Node]
    if type(node) is Weigh:
        nodes = [Draw(site, None, noise, node.forms, node.family, node.parameters[1:])]
        used = {leaf.position for own in node.parameters[1:] for leaf in leaves(own)}
        nodes[0].forms = tuple(f if i in used else ZERO for i, f in enumerate(node.forms))
        rest = Form({noise: -1.0})
    elif (width := node.region.high - node.region.low) > 0:
        weight = Weigh(site, None, NO_OUTPUT, (), LOG_WEIGHT, (math.log(width), 1.0))
        nodes = [Draw(site, None, noise, (), UNIFORM, (1.0,)), weight]
        rest = Form({noise: -width}, -node.region.low)
    else:
        nodes = [Draw(site, None, noise, node.forms[1:], GAUSS, (Argument(0),))]
        rest = Form({noise: float(node.spread)}, -node.region.low)
    return [*nodes, Observe(site, None, NO_OUTPUT, (form.plus(rest), ZERO), AT_ZERO)], noise


def followed(graph: Graph) -> Graph | None:
    """`None` if no such equation can be solved."""
    result, fixed = None, set[int]()
    for node in candidates(graph):
        own = (result or graph).copy()
        nodes, noise = _as_equation(own, node)
        fixed.add(noise)
        own = own.with_nodes([n for old in own.nodes for n in (nodes if old is node else [old])])
        result = equations.solved(own, fixed) or result
    return result

"""Fusing a draw with the one comparison that reads it, into a likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from soga.distributions.families import BERNOULLI, GAUSS, LOG_WEIGHT, Continuous
from soga.distributions.truncation import log_mass
from soga.graph.dataflow import changed, definitions, guard_key, uses
from soga.graph.forms import INF, Argument, Call, Expression, Form, Region, affine
from soga.graph.nodes import NO_OUTPUT, Assign, Draw, Graph, Kind, Node, Observe, Test, Weigh
from soga.rewrites.equalities import is_bare, observed_value

_ONE = Form({}, 1.0)


@lru_cache(maxsize=256)
def chance_of(family: Continuous, outside: bool) -> Callable[..., Any]:
    """The log probability that `scale * family(*shapes)` lies between two values, or outside."""

    def log_chance(low: Any, high: Any, scale: Any, *shapes: Any) -> Any:
        scale, own = np.maximum(scale, 1e-300), family.clipped(shapes)
        if not outside:
            return log_mass(family, low / scale, high / scale, *own)
        return np.logaddexp(
            log_mass(family, -INF, low / scale, *own), log_mass(family, high / scale, INF, *own)
        )

    return log_chance


def fused(graph: Graph) -> Graph:
    """Equalities as densities, and Gaussian noise as part of the observation that reads it."""
    return _fused(graph, _with_draw)


def fused_inequalities(graph: Graph) -> Graph:
    """The probability of an interval, where nothing else reads the draw that must lie in it."""
    return _fused(graph, _with_chance)


def _fused(graph: Graph, rule: Callable[[Graph, Observe, Draw, bool], Node | None]) -> Graph:
    count, defined, kinds = uses(graph), definitions(graph.nodes), graph.kinds
    read: set[int] = set()
    moved: set[Node] = set()
    nodes: list[Node] = []
    for node in graph.nodes:
        new = [node]
        if isinstance(node, Observe) and is_bare(node):
            form = node.forms[0]
            dense = [v for v in form.terms if kinds[v] > Kind.DISCRETE]
            for variable in sorted(dense or form.terms, reverse=True):
                source = defined.get(variable)
                if count[variable] == 1 and kinds[variable] is Kind.NOISE:
                    new = [_with_noise(graph, node, count)]
                    break
                steers = node.guard is not None and variable in node.guard.terms
                if type(source) is not Draw or variable in read or steers:
                    continue
                solves = count[variable] > 1
                if solves and not (node.region.is_point and guard_key(source) == guard_key(node)):
                    continue
                if (one := rule(graph, node, source, solves)) is not None:
                    new = [one]
                    if solves:
                        value = _solved(form, variable, node.region.low)
                        new.append(Assign(node.site, node.guard, variable, (value,)))
                    moved.add(source)
                    break
        read.update(node.inputs())
        nodes += new
    return graph.with_nodes([node for node in nodes if node not in moved])


def _solved(form: Form, variable: int, target: float) -> Form:
    """The value of `variable` at which `form` equals `target`."""
    coefficient = form.terms[variable]
    return form.without(variable).scaled(-1 / coefficient, target / coefficient)


def _with_noise(graph: Graph, node: Observe, count: Any) -> Observe:
    terms, kinds = node.forms[0].terms, graph.kinds
    rest = {v: c for v, c in terms.items() if count[v] > 1 or kinds[v] is not Kind.NOISE}
    spread = math.hypot(*[c for v, c in terms.items() if v not in rest])
    return Observe(
        node.site,
        node.guard,
        NO_OUTPUT,
        (Form(rest, node.forms[0].const), _ONE),
        node.region,
        spread,
    )


def _over(draw: Draw, value: Form) -> tuple[tuple[Form, ...], Expression]:
    """The forms of a draw with one more, and the expression for that."""
    if not value.terms:
        return draw.forms, float(value.const)
    return (*draw.forms, value), Argument(len(draw.forms))


def _with_draw(graph: Graph, node: Observe, draw: Draw, solves: bool) -> Node | None:
    form, region, family = node.forms[0], node.region, draw.family
    coefficient, rest = form.terms[draw.out], form.without(draw.out)
    scale, *shapes = draw.parameters
    if family is GAUSS:
        if solves or not isinstance(scale, Argument):
            return None
        return changed(node, forms=(rest, draw.forms[scale.position]), spread=abs(coefficient))
    if graph.kinds[draw.out] is Kind.MIXED:
        return None
    if not isinstance(family, Continuous):
        if (found := observed_value(graph, node)) is not None:
            forms, value = _over(draw, Form({}, found[1]))
        elif region.is_point and abs(coefficient) == 1 and graph.is_discrete(rest):
            forms, value = _over(draw, _solved(form, draw.out, region.low))
        else:
            return None
        return Weigh(node.site, node.guard, NO_OUTPUT, forms, family, (value, *draw.parameters))
    if not region.is_point or (draw.components and rest.terms):
        return None
    size = abs(coefficient)
    forms, value = _over(draw, _solved(form, draw.out, region.low).scaled(size))
    if size != 1:
        scale = size * scale if isinstance(scale, float) else Call(affine, (scale, size, 0.0))
    return Weigh(node.site, node.guard, NO_OUTPUT, forms, family, (value, scale, *shapes))


def _chance(form: Form, region: Region, draw: Draw) -> tuple[tuple[Form, ...], Expression]:
    """The log probability that a draw puts a form in a region, and the forms that it reads."""
    assert isinstance(draw.family, Continuous)
    forms, start = _over(draw, _solved(form, draw.out, 0.0))
    own = region.mapped(1 / form.terms[draw.out], 0.0)
    ends = [end if abs(end) == INF else Call(affine, (start, 1.0, end)) for end in own[:2]]
    return forms, Call(chance_of(draw.family, region.outside), (*ends, *draw.parameters))


def _has_chance(graph: Graph, region: Region, draw: Draw) -> bool:
    proper = isinstance(draw.family, Continuous) and not draw.family.improper
    return proper and region.low < region.high and graph.kinds[draw.out] is Kind.DENSITY


def _with_chance(graph: Graph, node: Observe, draw: Draw, solves: bool) -> Node | None:
    if not _has_chance(graph, node.region, draw):
        return None
    forms, log_chance = _chance(node.forms[0], node.region, draw)
    return Weigh(node.site, node.guard, NO_OUTPUT, forms, LOG_WEIGHT, (log_chance, 1.0))


def tests_as_draws(graph: Graph) -> Graph:
    """A test of a draw that nothing else reads is a coin, which can be summed out."""
    count, defined, nodes = uses(graph), definitions(graph.nodes), list[Node]()
    for node in graph.nodes:
        private = [v for v in node.forms[0].terms if count[v] == 1] if type(node) is Test else []
        for variable in sorted(private, reverse=True):
            draw = defined.get(variable)
            if graph.kinds[variable] is Kind.NOISE:
                draw = Draw(node.site, None, variable, (), GAUSS, (1.0,))
            assert isinstance(node, Test)
            if type(draw) is Draw and node.region.low < node.region.high:
                if graph.kinds[variable] is Kind.NOISE or _has_chance(graph, node.region, draw):
                    forms, log_chance = _chance(node.forms[0], node.region, draw)
                    parameters = 1.0, Call(np.exp, (log_chance,))
                    node = Draw(node.site, node.guard, node.out, forms, BERNOULLI, parameters)
                    break
        nodes.append(node)
    return graph.with_nodes(nodes)

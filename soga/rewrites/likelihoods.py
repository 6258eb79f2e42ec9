"""Fusing a draw with the one comparison that reads it, into a likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from soga.distributions.families import BERNOULLI, GAUSS, Continuous
from soga.graph.dataflow import changed, definitions, guard_key, uses
from soga.graph.forms import INF, Argument, Call, Expression, Form, affine
from soga.graph.nodes import NO_OUTPUT, Assign, Draw, Graph, Kind, Node, Observe, Test, Weigh
from soga.rewrites.equalities import is_bare, observed_value

_ONE = Form({}, 1.0)


@lru_cache(maxsize=256)
def tail_of(family: Continuous, upper: bool) -> Callable[..., Any]:
    """The probability that `scale * family(*shapes)` is above, or below, a value."""

    def tail(value: Any, scale: Any, *shapes: Any) -> Any:
        x = np.clip(value / np.maximum(scale, 1e-300), *family.support)
        return (family.sf if upper else family.cdf)(x, *family.clipped(shapes))

    return tail


def fused(graph: Graph, literal: bool) -> Graph:
    """With `literal`, inequalities on a non-Gaussian draw stay truncations of its mixture."""
    count, defined, kinds = uses(graph), definitions(graph.nodes), graph.kinds
    read: set[int] = set()
    moved: set[Node] = set()
    nodes: list[Node] = []
    for node in graph.nodes:
        new = [node]
        if is_bare(node) or (type(node) is Test and not literal):
            assert isinstance(node, Observe | Test)
            form = node.forms[0]
            dense = [v for v in form.terms if kinds[v] > Kind.DISCRETE]
            for variable in sorted(dense or form.terms, reverse=True):
                source = defined.get(variable)
                if count[variable] == 1 and kinds[variable] is Kind.NOISE:
                    new = [_with_noise(graph, node, count) if isinstance(node, Observe) else node]
                    break
                steers = node.guard is not None and variable in node.guard.terms
                if type(source) is not Draw or variable in read or steers:
                    continue
                solves = count[variable] > 1
                if solves and not (node.region.is_point and guard_key(source) == guard_key(node)):
                    continue
                if (one := _with_draw(graph, node, source, literal, solves)) is not None:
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


def _with_draw(
    graph: Graph, node: Observe | Test, draw: Draw, literal: bool, solves: bool
) -> Node | None:
    form, region, family = node.forms[0], node.region, draw.family
    coefficient, rest = form.terms[draw.out], form.without(draw.out)
    scale, *shapes = draw.parameters
    if family is GAUSS:
        if solves or not isinstance(node, Observe) or not isinstance(scale, Argument):
            return None
        return changed(node, forms=(rest, draw.forms[scale.position]), spread=abs(coefficient))
    if graph.kinds[draw.out] is Kind.MIXED:
        return None

    def over(value: Form) -> tuple[tuple[Form, ...], Expression]:
        if not value.terms:
            return draw.forms, float(value.const)
        return (*draw.forms, value), Argument(len(draw.forms))

    if not isinstance(family, Continuous):
        if not isinstance(node, Observe):
            return None
        if (found := observed_value(graph, node)) is not None:
            forms, value = over(Form({}, found[1]))
        elif region.is_point and abs(coefficient) == 1 and graph.is_discrete(rest):
            forms, value = over(_solved(form, draw.out, region.low))
        else:
            return None
        return Weigh(node.site, node.guard, NO_OUTPUT, forms, family, (value, *draw.parameters))
    if region.is_point:
        if not isinstance(node, Observe) or (literal and draw.components and rest.terms):
            return None
        size = abs(coefficient)
        forms, value = over(_solved(form, draw.out, region.low).scaled(size))
        if size != 1:
            scale = size * scale if isinstance(scale, float) else Call(affine, (scale, size, 0.0))
        return Weigh(node.site, node.guard, NO_OUTPUT, forms, family, (value, scale, *shapes))
    if literal or region.outside or (region.low > -INF and region.high < INF):
        return None
    above = region.high == INF
    forms, value = over(_solved(form, draw.out, region.low if above else region.high))
    chance = Call(tail_of(family, above == (coefficient > 0)), (value, scale, *shapes))
    if isinstance(node, Test):
        return Draw(node.site, node.guard, node.out, forms, BERNOULLI, (1.0, chance))
    return Weigh(node.site, node.guard, NO_OUTPUT, forms, BERNOULLI, (1.0, 1.0, chance))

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
_MAX_TESTS = 6
"""The coins of one draw have a joint table, which doubles with each."""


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


@lru_cache(maxsize=256)
def _share_of(family: Continuous) -> Callable[..., Any]:
    """The probability of a window, for a draw that is known to lie in another."""
    log_chance = chance_of(family, False)

    def share(low: Any, high: Any, least: Any, most: Any, *parameters: Any) -> Any:
        part = log_chance(np.maximum(low, least), np.minimum(high, most), *parameters)
        return np.exp(np.minimum(part - np.maximum(log_chance(least, most, *parameters), -1e30), 0))

    return share


def _if_nonzero(condition: Any, value: Any, otherwise: Any) -> Any:
    return np.where(condition != 0, value, otherwise)


def _coin(test: Test, draw: Draw, earlier: list[Test]) -> Draw:
    """A test of a draw, given how the earlier tests of it came out. Each cut it at one point."""
    if not earlier:
        own, log_chance = _chance(test.forms[0], test.region, draw)
        return Draw(
            test.site, test.guard, test.out, own, BERNOULLI, (1.0, Call(np.exp, (log_chance,)))
        )
    forms = list(draw.forms)

    def argument(form: Form) -> Expression:
        forms.append(form)
        return Argument(len(forms) - 1)

    def window(node: Test) -> list[Expression]:
        start = argument(_solved(node.forms[0], draw.out, 0.0))
        ends = node.region.mapped(1 / node.forms[0].terms[draw.out], 0.0)[:2]
        return [end if abs(end) == INF else Call(affine, (start, 1.0, end)) for end in ends]

    least: Expression = -INF
    most: Expression = INF
    for node in earlier:
        (low, high), held = window(node), Form({node.out: 1.0})
        failed = (node.guard or _ONE).plus(held, -1.0)
        cut, above, below = (high, failed, held) if isinstance(low, float) else (low, held, failed)
        least = Call(np.maximum, (least, Call(_if_nonzero, (argument(above), cut, -INF))))
        most = Call(np.minimum, (most, Call(_if_nonzero, (argument(below), cut, INF))))
    assert isinstance(draw.family, Continuous)
    share = Call(_share_of(draw.family), (*window(test), least, most, *draw.parameters))
    return Draw(test.site, test.guard, test.out, tuple(forms), BERNOULLI, (1.0, share))


def _is_cut(region: Region) -> bool:
    return not region.outside and (region.low == -INF) != (region.high == INF)


def tests_as_draws(graph: Graph) -> Graph:
    """The tests of a draw that nothing else reads are coins, which can be summed out."""
    count, defined, tests = uses(graph), definitions(graph.nodes), dict[int, list[Test]]()
    for node in graph.nodes:
        if isinstance(node, Test) and node.region.low < node.region.high:
            for variable in node.forms[0].terms:
                tests.setdefault(variable, []).append(node)
    coins: dict[Node, Node] = {}
    for variable, own in sorted(tests.items(), key=lambda pair: (len(pair[1]), -pair[0])):
        if len(own) != count[variable] or len(own) > _MAX_TESTS or any(n in coins for n in own):
            continue
        if len(own) > 1 and not all(_is_cut(node.region) for node in own):
            continue
        draw = defined.get(variable)
        if graph.kinds[variable] is Kind.NOISE:
            draw = Draw(own[0].site, None, variable, (), GAUSS, (1.0,))
        elif type(draw) is not Draw or not _has_chance(graph, own[0].region, draw):
            continue
        coins |= {node: _coin(node, draw, own[:place]) for place, node in enumerate(own)}
    return graph.with_nodes([coins.get(node, node) for node in graph.nodes])

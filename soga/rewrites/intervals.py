"""Conditions on `abs`, `min`, `max`, `clip`, `round` and monotone functions of one form, as
intervals of that form. A window is then the same however it is spelled."""

from __future__ import annotations

import math
from collections.abc import Hashable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from soga.distributions.families import LOG_WEIGHT, RANDINT
from soga.graph.dataflow import changed, definitions, guard_key
from soga.graph.forms import (
    ABOVE_ZERO,
    AT_ZERO,
    INF,
    ROUNDING,
    ZERO,
    Argument,
    Bounds,
    Form,
    Region,
)
from soga.graph.nodes import (
    NO_OUTPUT,
    Apply,
    Assign,
    Draw,
    Floor,
    Graph,
    Kind,
    Node,
    Observe,
    Product,
    Select,
    Test,
    Weigh,
    kind_of,
)
from soga.rewrites.equalities import is_bare
from soga.rewrites.inverses import inverse_of, plain_call

_MAX_PIECES = 16
_MAX_WINDOWS = 4


class Piecewise(NamedTuple):
    """`slope * base + shift`, with `lines[i]` between `knots[i - 1]` and `knots[i]`."""

    base: Form
    knots: list[float]
    lines: list[tuple[float, float]]
    guard: Hashable = None
    """A guard that does not depend on the base. The function holds only within it."""

    def cells(self) -> list[Bounds]:
        return list(pairwise([-INF, *self.knots, INF]))

    def refined(self, knots: list[float]) -> list[tuple[float, float]]:
        return [self.lines[np.searchsorted(self.knots, low, "right")] for low in (-INF, *knots)]


def _merged(intervals: list[Bounds]) -> list[Bounds]:
    merged: list[Bounds] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1] + ROUNDING * abs(low if low > -INF else 0):
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        elif low < high:
            merged.append((low, high))
    return merged


def _whole(region: Region) -> list[Bounds]:
    """The intervals between half numbers that hold the same whole numbers as a region."""
    low, high = region[:2]
    low = low if low == -INF else (math.ceil(low) if region.has_low else math.floor(low) + 1) - 0.5
    high = (
        high
        if high == INF
        else (math.floor(high) if region.has_high else math.ceil(high) - 1) + 0.5
    )
    return _merged(Region(low, max(low, high), outside=region.outside).intervals())


def _snapped(value: float) -> float:
    return round(value) if abs(value) < INF and abs(value - round(value)) < 1e-9 else value


class _Rewriter:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.defined = graph, definitions(graph.nodes)
        self.functions: dict[int, Piecewise] = {}

    # Following functions of one form

    def _function(self, form: Form) -> Piecewise | None:
        known = [(self.functions[v], c) for v, c in form.terms.items() if v in self.functions]
        rest = Form({v: c for v, c in form.terms.items() if v not in self.functions})
        if rest.terms:
            factor = rest.direction()[1]
            base = rest.scaled(1 / factor)
            rounded = type(self.defined.get(base.variable)) is Floor  # type: ignore[arg-type]
            if not rounded and kind_of(base, self.graph.kinds) is not Kind.DENSITY:
                return None
            known.append((Piecewise(base, [], [(1.0, 0.0)]), factor))
        if not known:
            return Piecewise(ZERO, [], [(0.0, form.const)])
        if (whole := self._aligned([function for function, _ in known])) is None:
            return None
        lines = np.tensordot([c for _, c in known], np.array(whole[1]), 1) + np.array(
            [0, form.const]
        )
        return whole[0]._replace(lines=list(map(tuple, lines.tolist())))

    def _aligned(self, functions: list[Any]) -> tuple[Piecewise, list[Any]] | None:
        """The functions' base and all their knots, and each one's lines between those."""
        if not all(functions):
            return None
        bases = {f.base.key(): f.base for f in functions if f.base.terms}
        guards = {f.guard for f in functions} - {None}
        knots = sorted({knot for function in functions for knot in function.knots})
        if len(bases) != 1 or len(guards) > 1 or len(knots) > _MAX_PIECES:
            return None
        whole = Piecewise(next(iter(bases.values())), knots, [], next(iter(guards), None))
        return whole, [function.refined(knots) for function in functions]

    def _holds(self, function: Piecewise, region: Region) -> list[Bounds]:
        """Where a function lies in a region, but for single points of a continuous base."""
        found = []
        for cell, (slope, shift) in zip(function.cells(), function.lines, strict=True):
            if not slope:
                near = [end for end in region[:2] if abs(shift - end) <= ROUNDING * 10]
                found += [cell] * bool(region.holds([*near, shift][0]))
                continue
            own = region.mapped(1 / slope, -shift / slope)
            if self.graph.is_discrete(function.base):
                intervals = _whole(own._replace(low=_snapped(own.low), high=_snapped(own.high)))
            else:
                intervals = own.intervals()
            found += [(max(low, cell[0]), min(high, cell[1])) for low, high in intervals]
        return _merged([(low, high) for low, high in found if low < high])

    def follow(self, node: Node) -> None:
        kind = type(node)
        if kind is not Test and (
            kind not in (Assign, Select, Product) or self.functions.keys().isdisjoint(node.inputs())
        ):
            return
        functions = [self._function(form) for form in node.forms]
        if isinstance(node, Test):
            if functions[0] is None or node.dense or not functions[0].base.terms:
                return
            holds = self._holds(functions[0], node.region)
            knots = [end for ends in holds for end in ends if abs(end) < INF]
            starts = bool(holds) and holds[0][0] == -INF
            lines = [(0.0, float((i + starts) % 2)) for i in range(len(knots) + 1)]
            functions = [functions[0]._replace(knots=knots, lines=lines)]
        guard = None if node.guard is None else self._function(node.guard)
        if (whole := self._aligned([*functions, guard] if guard else functions)) is None:
            return
        function, lines = whole[0], []
        for cell in zip(*whole[1], strict=True):
            line = cell[0]
            if kind is Select:
                line = cell[1 + min(max(round(line[1]), 0), len(node.forms) - 2)]
            elif kind is Product:
                (a, b), (c, d) = cell[:2]
                if a and c:
                    return
                line = a * d + b * c, b * d
            if kind is Select and cell[0][0]:
                return
            lines.append((0.0, 0.0) if guard and not cell[-1][1] else line)
        if node.guard is not None and guard is None:
            if function.guard not in (None, guard_key(node)):
                return
            function = function._replace(guard=guard_key(node))
        self.functions[node.out] = function._replace(lines=lines)

    # Going back to the base

    def _source(self, form: Form, node: Node) -> Any:
        """The node that defines a form's one variable, wherever `node` acts."""
        source = self.defined.get(next(iter(form.terms))) if len(form.terms) == 1 else None
        return (
            source if source is not None and guard_key(source) in (None, guard_key(node)) else None
        )

    def _inner(
        self, form: Form, intervals: list[Bounds], node: Node
    ) -> tuple[Form, list[Bounds]] | None:
        """A form further back, and the intervals of it that put `form` in `intervals`."""
        if not self.functions.keys().isdisjoint(form.terms):
            function = self._function(form)
            if function is None or function.guard not in (None, guard_key(node)):
                return None
            regions = [Region(*ends) for ends in intervals]
            return function.base, _merged([i for r in regions for i in self._holds(function, r)])
        if (source := self._source(form, node)) is None:
            return None
        if type(source) not in (Floor, Assign, Product, Apply):
            return None
        slope = form.terms[source.out]
        own = [Region(*ends).mapped(1 / slope, -form.const / slope)[:2] for ends in intervals]
        if not source.forms or kind_of(source.forms[-1], self.graph.kinds) is not Kind.DENSITY:
            return None
        if type(source) is Floor:
            return source.forms[0], _merged([(np.floor(a) + 1, np.ceil(b)) for a, b in own])
        if type(source) is Assign and len(source.forms[0].terms) == 1:
            return source.forms[0], own
        if type(source) is Product and source.forms[0].key() == source.forms[1].key():
            roots = [(math.sqrt(max(a, 0)), math.sqrt(max(b, 0))) for a, b in own]
            return source.forms[0], _merged([*roots, *[(-b, -a) for a, b in roots]])
        call = (
            plain_call(source.expression)
            if type(source) is Apply and len(source.forms) == 1
            else None
        )
        if call is None or call.function is np.divide:
            return None
        place = next(
            i for i, argument in enumerate(call.arguments) if isinstance(argument, Argument)
        )
        others = call.arguments[:place] + call.arguments[place + 1 :]
        if (inverse := inverse_of(call, place)) is None or (
            others and not np.all(np.array(others) > 0)
        ):
            return None
        with np.errstate(all="ignore"):
            ends = np.sort(inverse.function(np.clip(own, *inverse.values).reshape(-1, 2), *others))
        return (
            None
            if np.isnan(ends).any()
            else (source.forms[0], _merged(list(map(tuple, ends.tolist()))))
        )

    def _innermost(self, node: Observe | Test) -> tuple[Form, list[Bounds]] | None:
        form, region, found = node.forms[0], node.region, None
        if not self.functions.keys().isdisjoint(form.terms):
            function = self._function(form)
            if function is None or function.guard not in (None, guard_key(node)):
                return None
            found = function.base, self._holds(function, region)
        elif type(source := self._source(form, node)) is Floor:
            function = self._function(form)
            found = None if function is None else (function.base, self._holds(function, region))
        elif source is not None and region.low < region.high:
            found = self._inner(form, region.intervals(), node)
        while found and found[1] and (inner := self._inner(*found, node)):
            found = inner
        return found

    def rewritten(self, node: Any) -> list[Node]:
        if (type(node) is not Test and not is_bare(node)) or getattr(node, "dense", False):
            return [node]
        if (found := self._innermost(node)) is None:
            return [node]
        base, intervals = found
        if not intervals:
            is_equation = type(node) is Observe and node.region.is_point
            return (
                self._roots(node)
                if is_equation
                else [changed(node, forms=(ZERO, *node.forms[1:]), region=ABOVE_ZERO)]
            )
        region = Region(*intervals[0])
        if len(intervals) == 2 and region.low == -INF and intervals[1][1] == INF:
            region = Region(intervals[0][1], intervals[1][0], True, True, True)
        elif len(intervals) > 1:
            bounded = all(high - low < INF for low, high in intervals)
            if type(node) is Test or not bounded or len(intervals) > _MAX_WINDOWS:
                return [node]
            nodes, choice = self._choice(node, len(intervals))
            low = self._picked(node, choice, [low for low, _ in intervals], nodes)
            if np.ptp(np.diff(intervals)) < 1e-9 * (region.high - region.low):
                return [
                    *nodes,
                    changed(
                        node,
                        forms=(base.plus(low, -1.0), ZERO),
                        region=Region(0.0, region.high - region.low),
                    ),
                ]
            return [node]
        if region[:2] == (-INF, INF):
            base, region = ZERO, AT_ZERO
        return [changed(node, forms=(base, *node.forms[1:]), region=region)]

    def _roots(self, node: Observe) -> list[Node]:
        """An equation that no plateau satisfies holds at single points, each with a density."""
        function = self._function(node.forms[0])
        roots: dict[float, float] = {}
        if function is not None and not self.graph.is_discrete(function.base):
            for (low, high), (slope, shift) in zip(function.cells(), function.lines, strict=True):
                if slope and low <= (root := (node.region.low - shift) / slope) <= high:
                    roots[root] = roots.get(root, 0.0) + (1 if low < root < high else 0.5) / abs(
                        slope
                    )
        if function is None or not roots:
            return [changed(node, forms=(ZERO, ZERO), region=ABOVE_ZERO)]
        nodes, choice = self._choice(node, len(roots))
        log_slopes = self._picked(node, choice, np.log(list(roots.values())).tolist(), nodes)
        place = self._picked(node, choice, list(roots), nodes)
        if log_slopes.terms or log_slopes.const:
            nodes.append(
                Weigh(
                    node.site, node.guard, NO_OUTPUT, (log_slopes,), LOG_WEIGHT, (Argument(0), 1.0)
                )
            )
        return [
            *nodes,
            changed(node, forms=(function.base.plus(place, -1.0), ZERO), region=AT_ZERO),
        ]

    def _choice(self, node: Node, count: int) -> tuple[list[Node], Form]:
        return one_of(self.graph, node, node.guard, count)

    def _picked(self, node: Node, choice: Form, values: Any, nodes: list[Node]) -> Form:
        if len(set(values)) == 1:
            return Form({}, values[0])
        out = self.graph.variable(Kind.DISCRETE, (min(values), max(values)))
        nodes.append(Select(node.site, None, out, (choice, *[Form({}, value) for value in values])))
        return Form({out: 1.0})


def one_of(graph: Graph, node: Node, guard: Form | None, count: int) -> tuple[list[Node], Form]:
    """A number below `count` whose every value has weight 1: a sum over cases."""
    if count == 1:
        return [], ZERO
    out = graph.variable(Kind.INTEGER, (0.0, count - 1.0))
    draw = Draw(node.site, guard, out, (), RANDINT, (1.0, count - 1.0))
    return [draw, Weigh(node.site, guard, NO_OUTPUT, (), LOG_WEIGHT, (math.log(count), 1.0))], Form(
        {out: 1.0}
    )


def as_intervals(graph: Graph) -> Graph:
    rewriter, nodes = _Rewriter(graph), list[Node]()
    for node in graph.nodes:
        new = rewriter.rewritten(node)
        if node.out != NO_OUTPUT:
            rewriter.follow(new[-1])
        nodes += new
    return graph.with_nodes(nodes)

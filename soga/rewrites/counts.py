"""Sums and thinnings of counts that are again counts of one family, so that none is tabulated."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from soga.distributions.families import BERNOULLI, BINOMIAL, POISSON
from soga.graph.dataflow import changed, guard_key, uses
from soga.graph.forms import INF, UNBOUNDED, Argument, Bounds, Expression, Form, accumulate
from soga.graph.nodes import Assign, Draw, Graph, Kind, Node

_ONE = Form({}, 1.0)
_FAMILIES = (POISSON, BINOMIAL, BERNOULLI)


def _shapes(draw: Draw) -> list[Form] | None:
    """A Poisson's rate, or a binomial's trials and chance, if they are forms."""
    if draw.family not in _FAMILIES or draw.components:
        return None
    shapes = [_ONE] * (draw.family is BERNOULLI)
    for parameter in draw.parameters[1:]:
        if isinstance(parameter, Argument):
            shapes.append(draw.forms[parameter.position])
        elif isinstance(parameter, float):
            shapes.append(Form({}, parameter))
        else:
            return None
    return shapes


def _product(first: Form, second: Form) -> Form | None:
    fixed, other = sorted((first, second), key=lambda form: len(form.terms))
    return None if fixed.terms else other.scaled(fixed.const) if fixed.const else fixed


def _drawn(like: Node, out: int, shapes: list[Form]) -> Draw:
    """A Poisson draw for one shape, and a binomial for two."""
    family = POISSON if len(shapes) == 1 else BINOMIAL
    forms: list[Form] = []
    parameters: list[Expression] = [1.0]
    for shape, bounds in zip(shapes, family.shapes, strict=True):
        parameters.append(Argument(len(forms), bounds) if shape.terms else float(shape.const))
        forms += [shape] * bool(shape.terms)
    return Draw(like.site, like.guard, out, tuple(forms), family, tuple(parameters))


class _Merger:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.count, self.returned = graph, uses(graph), graph.returned()
        self.nodes: dict[Node, None] = {}
        self.counts: dict[int, tuple[Draw, list[Form]]] = {}
        self.split: list[Node] = []
        self.tabled: set[int] = set()
        """The variables that are discrete, or depend on one that is."""

    def add(self, node: Node) -> None:
        self.nodes[node] = None
        is_tabled, kinds = not self.tabled.isdisjoint(node.inputs()), self.graph.kinds
        self.tabled.update(v for v in node.outputs() if is_tabled or kinds[v] <= Kind.DISCRETE)
        if type(node) is Draw and (shapes := _shapes(node)) is not None:
            self.counts[node.out] = node, shapes

    def visit(self, node: Node) -> None:
        if sum(variable in self.counts for variable in node.inputs()) > 1:
            node = changed(node, forms=tuple(self._summed(node, form) for form in node.forms))
            # A name for a merged sum becomes its draw, so that a running total merges onwards.
            own = node.forms[0].variable if type(node) is Assign else None
            if own is not None and self._is_private(own, node):
                del self.nodes[draw := self.counts.pop(own)[0]]
                node = changed(draw, out=node.out)
        self.add(self._thinned(node) if type(node) is Draw else node)

    def _is_private(self, variable: int, node: Node, readers: int = 1) -> bool:
        """Whether a variable is a count that only this node reads."""
        if variable not in self.counts or self.count[variable] != readers:
            return False
        once = sum(variable in f.terms for f in (*node.forms, node.guard) if f is not None) == 1
        return once and guard_key(self.counts[variable][0]) == guard_key(node)

    def _summed(self, node: Node, form: Form) -> Form:
        """Poisson counts add their rates, and binomials of one chance add their trials."""
        if form.is_array:
            return form
        groups: dict[Hashable, list[int]] = {}
        for variable, coefficient in form.terms.items():
            if self._is_private(variable, node):
                own, *chance = self.counts[variable][1]
                # One draw that read the discrete causes of all would need their joint table.
                causes = frozenset(self.tabled.intersection(own.terms))
                key = coefficient, causes, *[shape.key() for shape in chance]
                groups.setdefault(key, []).append(variable)
        terms = dict(form.terms)
        for group in [group for group in groups.values() if len(group) > 1]:
            size: dict[int, Any] = {}
            const, most = 0.0, 0.0
            for variable in group:
                draw, shapes = self.counts.pop(variable)
                accumulate(size, shapes[0].terms)
                const, most = const + shapes[0].const, most + self._bounds(variable)[1]
                del self.nodes[draw], terms[variable]
            out = self.graph.variable(Kind.INTEGER, (0.0, most))
            self.add(_drawn(draw, out, [Form(size, const), *shapes[1:]]))
            terms[out], self.count[out] = form.terms[group[0]], 1
        return Form(terms, form.const)

    def _bounds(self, variable: int) -> Bounds:
        return self.graph.bounds.get(variable, UNBOUNDED)

    def _thinned(self, node: Draw) -> Draw:
        """A binomial share of a count is of the count's family. What it leaves of a Poisson count
        is an independent Poisson count, so that one may be a result too."""
        shapes = _shapes(node) if node.family is BINOMIAL else None
        if shapes is None or (whole := shapes[0].variable) is None:
            return node
        is_returned = whole in self.returned
        if not self._is_private(whole, node, 1 + is_returned):
            return node
        source, (*trials, rate) = self.counts[whole]
        if (kept := _product(rate, shapes[1])) is None:
            return node
        if is_returned:
            if trials or kept.terms or node.guard is not None:
                return node
            left = self.graph.variable(Kind.INTEGER, (0.0, INF))
            self.add(_drawn(source, left, [rate.scaled(1 - shapes[1].const)]))
            self.split.append(Assign(source.site, None, whole, (Form({node.out: 1.0, left: 1.0}),)))
            self.count[node.out] += 1
        del self.nodes[source], self.counts[whole]
        return _drawn(node, node.out, [*trials, kept])


def merged(graph: Graph) -> Graph:
    """With such sums and thinnings drawn at once, where nothing else reads their parts."""
    if sum(type(node) is Draw and node.family in _FAMILIES for node in graph.nodes) < 2:
        return graph
    merger = _Merger(graph)
    for node in graph.nodes:
        merger.visit(node)
    return graph.with_nodes([*merger.nodes, *merger.split])

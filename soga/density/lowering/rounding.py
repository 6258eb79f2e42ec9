"""How far a value may miss a region, through rounding or a solver's error, and still be in it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from soga.density.builder import Builder
from soga.density.cells import Cells, total
from soga.density.lowering import kernels
from soga.graph.forms import INF, ROUNDING, UNBOUNDED, Form, Region
from soga.graph.nodes import Apply, ApplyVector, Assign, Graph, Kind, Node, Product, Select, kind_of

_MAX_TERMS = 8
"""Of a long sum, so many terms give the size of its rounding."""


class Rounding:
    def __init__(self, graph: Graph, builder: Builder, cells: Callable[[Form], Cells]) -> None:
        self._graph, self._builder, self._cells = graph, builder, cells
        self._chosen: set[int] = set()
        """The variables that may equal another, as the result of a branch or of `max` does."""
        self._solved: dict[int, Node] = {}
        """The outputs of solvers, and their multiples, each with its node."""

    def follow(self, node: Node) -> None:
        """A solver's error is followed through one sum and one product, as in the rate
        `share * -np.diff(path)`."""
        if isinstance(node, ApplyVector):
            self._solved.update(dict.fromkeys(node.outs if any(node.errors) else (), node))
            return
        if type(node) in (Assign, Product):
            sources = {type(self._solved[v]) for v in node.inputs() if v in self._solved}
            if sources and sources <= {ApplyVector, Assign} - {type(node)}:
                self._solved[node.out] = node
        if node.out in node.outputs() and self._graph.kinds[node.out] > Kind.DISCRETE:
            if type(node) in (Select, Apply) or not self._chosen.isdisjoint(node.inputs()):
                self._chosen.add(node.out)

    def distance(self, form: Form, value: Cells, region: Region) -> Cells:
        """From the value of a form to a region. It is 0 within rounding."""
        graph, call = self._graph, self._builder.call
        kind, size = Kind.DENSITY if form.is_array else kind_of(form, graph.kinds), 0.0
        if kind is Kind.DISCRETE:
            ends = [(c, graph.bounds.get(v, UNBOUNDED)) for v, c in form.terms.items()]
            size = sum([abs(c * end) for c, pair in ends for end in pair if abs(end) < INF])
        if kind in (Kind.DISCRETE, Kind.MIXED) or (region.is_point and not form.is_array):
            size += abs(form.const) + sum([abs(end) for end in region[:2] if abs(end) < INF])
        slack = Cells(min(ROUNDING * size, 0.4))
        if len(form.terms) > 1 and not form.is_array and kind > Kind.DISCRETE:
            # `max(a, b) - a` is often exactly 0, but for rounding.
            own = [Form({v: c}) for v, c in form.terms.items() if v in self._chosen]
            if sizes := [call(np.abs, self._cells(term)) for term in own[:_MAX_TERMS]]:
                slack = total([Cells(size + abs(form.const)), *sizes]).scaled(ROUNDING)
        return call(kernels.distance_to(region), value, slack)

    def beyond_doubt(self, form: Form, value: Cells, region: Region) -> Cells:
        """A solver's error must not break a requirement, as by making a rate of 0 negative."""
        if self._solved.keys().isdisjoint(form.terms):
            return value
        return self._builder.call(kernels.nearly_within(region), value, self._doubt(form))

    def _doubt(self, form: Form) -> Cells:
        """How far a form may be off, through the errors of the solvers that it reads."""
        parts = [Cells(0.0)]
        for variable in self._solved.keys() & form.terms:
            node = self._solved[variable]
            if isinstance(node, ApplyVector):
                part = self._size(Form({variable: 1.0})).scaled(*node.errors)
            elif type(node) is Product:
                sizes, doubts = map(self._size, node.forms[::-1]), map(self._doubt, node.forms)
                part = total(list(map(self._builder.product, sizes, doubts)))
            else:
                part = self._doubt(node.forms[0])
            parts.append(part.scaled(abs(form.terms[variable])))
        return total(parts)

    def _size(self, form: Form) -> Cells:
        return self._builder.call(np.abs, self._cells(form))

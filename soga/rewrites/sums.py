"""Affine statements: written into their readers, rid of needless terms, or cut into short sums."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np

from soga.graph.dataflow import changed, mixtures, substituted, uses
from soga.graph.forms import UNBOUNDED, Argument, Call, Form
from soga.graph.nodes import Apply, Assign, Graph, Kind, Node, Product, Select, Test, kind_of
from soga.rewrites.inverses import plain_call

_MAX_TERMS = 48
"""A longer form keeps its variable, so that a long chain is not copied at every link."""
_LINKS = 3
"""A sum that leads through this many products, one after another, is the state of a chain."""
_MANY_QUOTIENTS = 8
"""Fewer are left whole, since tests and equations are solved through them."""
_RECIPROCAL = Call(np.divide, (1.0, Argument(0)))


def _states(graph: Graph) -> set[int]:
    """What a recursion multiplies in each step. Elimination stays banded only if those are kept."""
    links: dict[int, int] = {}
    multiplied = set[int]()
    for node in reversed(graph.nodes):
        if (is_product := type(node) is Product) or type(node) is Assign:
            own = links.get(node.out, 0) + is_product
            links.update({v: own for v in node.inputs() if links.get(v, 0) < own})
            multiplied.update(node.inputs() if is_product else ())
    chained = {variable for variable in multiplied if links.get(variable, 0) >= _LINKS}
    for node in graph.nodes if chained else ():  # A chain's last states lead through fewer.
        if type(node) in (Product, Assign) and not chained.isdisjoint(node.inputs()):
            chained.add(node.out)
    return chained & multiplied


def with_reciprocals(graph: Graph) -> Graph:
    """Many quotients as products, in which elimination sees that the numerators are linear."""

    def divides(node: Node) -> bool:
        call = plain_call(node.expression) if type(node) is Apply else None
        if call is None or call.function is not np.divide or len(node.forms) != 2:
            return False
        is_plain = [getattr(own, "position", None) for own in call.arguments] == [0, 1]
        low, high = call.arguments[0].bounds if is_plain else (0, 0)  # type: ignore[union-attr]
        return (low, high) == UNBOUNDED and not any(form.is_array for form in node.forms)

    quotients = set(filter(divides, graph.nodes))
    if len(quotients) < _MANY_QUOTIENTS:
        return graph
    nodes: list[Node] = []
    for node in graph.nodes:
        if node in quotients:
            top, bottom = node.forms
            out = graph.variable(max(kind_of(bottom, graph.kinds), Kind.DISCRETE))
            nodes.append(Apply(node.site, node.guard, out, (bottom,), _RECIPROCAL))
            node = Product(node.site, node.guard, node.out, (top, Form({out: 1.0})))
        nodes.append(node)
    return graph.with_nodes(nodes)


def inlined(graph: Graph) -> Graph:
    """Without the continuous assignments that only name a sum for the nodes that read it."""
    count, returned, mixed = uses(graph), graph.returned(), mixtures(graph)
    carried = {v for node in graph.nodes if type(node) in (Assign, Select) for v in node.inputs()}
    values: dict[int, Form] = {}
    nodes, kept = [], returned | _states(graph)
    for node in graph.nodes:
        node = substituted(node, values)
        if type(node) is Assign and graph.kinds[node.out] > Kind.DISCRETE and node.out not in kept:
            terms = node.forms[0].terms
            # Inlining makes these live longer, which multiplies components.
            dying = sum(v in mixed and count[v] < 3 for v in terms)
            spare = count[node.out] == 1 and dying < 2 if node.out in carried else dying <= 2
            if spare and len(terms) <= _MAX_TERMS:
                values[node.out] = node.forms[0]
                continue
        nodes.append(node)
    return graph.with_nodes(nodes)


def with_fewer_noises(graph: Graph) -> Graph:
    """Gaussian noises that are only ever read in one sum become one, as the steps of a walk do."""
    while True:
        groups = _read_together(graph)
        if not groups:
            return graph
        factors = dict.fromkeys([variable for group in groups for variable in group], 0.0)
        for group in groups:
            factors[max(group)] = math.hypot(*group.values()) / abs(group[max(group)])
        nodes = [
            node
            if factors.keys().isdisjoint(node.inputs())
            else changed(node, forms=tuple([_rescaled(form, factors) for form in node.forms]))
            for node in graph.nodes
        ]
        graph = graph.with_nodes(nodes)
        if max(map(len, groups)) < _MAX_TERMS // 2:
            return graph
        graph = inlined(graph)  # Links of a long chain are now short enough to join.


def _read_together(graph: Graph) -> list[dict[int, float]]:
    """Groups of noises, each with its coefficient in the first form that reads them."""
    noises = [kind is Kind.NOISE for kind in graph.kinds]
    readers: dict[int, list[tuple[int, float]]] = {}
    spared = graph.returned()
    for place, form in enumerate([form for node in graph.nodes for form in node.forms]):
        if form.is_array or len(form.terms) < 2:
            spared.update(form.terms)
            continue
        for variable, coefficient in form.terms.items():
            if noises[variable]:
                readers.setdefault(variable, []).append((place, coefficient))
    groups: dict[Hashable, dict[int, float]] = {}
    for variable, ((place, first), *rest) in readers.items():
        if first and variable not in spared:
            key = place, *[(other, f"{coefficient / first:.14g}") for other, coefficient in rest]
            groups.setdefault(key, {})[variable] = first
    return [group for group in groups.values() if len(group) > 1]


def _rescaled(form: Form, factors: dict[int, float]) -> Form:
    if factors.keys().isdisjoint(form.terms):
        return form
    terms = {v: c * factor for v, c in form.terms.items() if (factor := factors.get(v, 1.0))}
    return Form(terms, form.const)


def chained(graph: Graph) -> Graph:
    """With long sums of mixtures added up term by term, so that each term can die at once.

    Gaussian terms that nothing else reads become one term.
    """
    if all(len(form.terms) < 3 for node in graph.nodes for form in node.forms):
        return graph
    mixed, count, returned = mixtures(graph), uses(graph), graph.returned()
    last = {v: node for node in graph.nodes for v in node.inputs() if v not in returned}
    nodes: list[Node] = []

    def shortened(node: Node, form: Form) -> Form:
        dying = sorted(v for v in form.terms if v in mixed and last.get(v) is node)
        if len(dying) < 3 or form.is_array:
            return form
        total = Form({dying[0]: form.terms[dying[0]]})
        for variable in dying[1:-1]:
            total = total.plus(Form({variable: form.terms[variable]}))
            out = graph.variable(kind_of(total, graph.kinds))
            nodes.append(Assign(node.site, node.guard, out, (total,)))
            total = Form({out: 1.0})
        summed = set(dying[:-1])
        return total.plus(
            Form({v: c for v, c in form.terms.items() if v not in summed}, form.const)
        )

    for node in graph.nodes:
        if any(len(form.terms) > 2 for form in node.forms):
            forms = [shortened(node, form) for form in node.forms]
            if type(node) in (Assign, Test):
                terms = forms[0].terms
                noise = {
                    v: c for v, c in terms.items() if graph.kinds[v] is Kind.NOISE and count[v] == 1
                }
                if len(noise) > 1:
                    rest = {v: c for v, c in terms.items() if v not in noise}
                    forms = [Form(rest | {min(noise): math.hypot(*noise.values())}, forms[0].const)]
            node = changed(node, forms=tuple(forms))
        nodes.append(node)
    return graph.with_nodes(nodes)

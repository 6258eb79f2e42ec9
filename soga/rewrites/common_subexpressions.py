"""Computing once what is written twice, so that two approximations of it cannot disagree."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from soga.graph.dataflow import guard_key, substituted, with_substituted_results
from soga.graph.forms import Form
from soga.graph.nodes import Apply, Assign, Floor, Graph, Kind, Node, Product, Select, Test, kind_of


def reused(graph: Graph) -> Graph:
    seen: dict[tuple[Hashable, object], Form] = {}
    values: dict[int, Form] = {}
    nodes: list[Node] = []
    for node in graph.nodes:
        node = substituted(node, values)
        found = _canonical(graph, node)
        if found is not None:
            key, factor, shift = found
            own = key, guard_key(node)
            earlier = seen.get(own) or seen.get((key, None))
            if earlier is None:
                seen[own] = Form({node.out: 1 / factor}, -shift / factor)
            elif node.guard is None or graph.kinds[node.out] > Kind.DISCRETE:
                values[node.out] = earlier.scaled(factor, shift)
                continue
            else:  # It may serve as a guard, so it must stay 0 outside its own.
                node = Assign(node.site, node.guard, node.out, (earlier.scaled(factor, shift),))
        nodes.append(node)
    return with_substituted_results(graph, nodes, values)


def _canonical(graph: Graph, node: Node) -> tuple[Hashable, float, float] | None:
    """`(key, factor, shift)`: the output is `factor` times the keyed value, plus `shift`."""
    if type(node) not in (Product, Test, Apply, Floor, Select, Assign):
        return None
    if all(map(graph.is_discrete, node.forms)) or not node.forms[0].terms:
        return None
    if type(node) is Product:
        parts = [(*form.direction(), form.const) for form in node.forms]
        keys = frozenset((key, const / factor) for key, factor, const in parts)
        return (Product, keys), parts[0][1] * parts[1][1], 0.0
    if type(node) is Test:
        (form,) = node.forms
        key, factor = form.direction()
        region = node.region.mapped(1 / factor, -form.const / factor)
        # Terms that each have a density may yet cancel, as in `max(a, b) - a`.
        no_ties = len(form.terms) == 1 or all(graph.kinds[v] is Kind.NOISE for v in form.terms)
        if no_ties and kind_of(form, graph.kinds) is Kind.DENSITY and region.low < region.high:
            region = region._replace(has_low=False, has_high=False)
            other = region.complement()._replace(has_low=False, has_high=False)
        else:
            other = region.complement()
        if other < region:
            return (Test, key, other, node.dense), -1.0, 1.0
        return (Test, key, region, node.dense), 1.0, 0.0
    label: Any = node.expression if type(node) is Apply else None
    return (node.__class__.__name__, label, tuple([form.key() for form in node.forms])), 1.0, 0.0

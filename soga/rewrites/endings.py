"""Many dependent results that each come from a non-Gaussian node: not split, since they cannot be.

Their pieces would multiply, and be merged again. Nothing reads them, so one component for each
already gives their means and standard deviations.
"""

from __future__ import annotations

from collections import Counter

from soga.graph.dataflow import Partition, changed, uses
from soga.graph.nodes import Apply, Draw, Graph, Kind, Node, Product

_MAX_SPLIT: dict[type, int] = {Draw: 2, Apply: 6, Product: 6}
"""How many such results are still split. A draw's shape costs the most."""
_ONE_PIECE: dict[type, dict[str, int]] = {Draw: {"components": 1}}


def unsplit(graph: Graph) -> Graph:
    forms = [form for result in graph.results.values() for form in result.forms]
    alone = graph.returned() - {v for form in forms if len(form.terms) > 1 for v in form.terms}
    if len(alone) <= min(_MAX_SPLIT.values()):
        return graph
    count, related = uses(graph), Partition()
    for node in graph.nodes:
        related.join([*node.inputs(), *node.outputs()])
    endings = [
        node
        for node in graph.nodes
        if type(node) in _MAX_SPLIT and node.out in alone and count[node.out] == 1
        if graph.kinds[node.out] is Kind.DENSITY and not all(map(graph.is_discrete, node.forms))
    ]
    sizes = Counter(related.find(node.out) for node in endings)
    replaced: dict[Node, Node] = {
        node: changed(node, site=node.site._replace(order=2), **_ONE_PIECE.get(type(node), {}))
        for node in endings
        if sizes[related.find(node.out)] > _MAX_SPLIT[type(node)]
    }
    return graph.with_nodes([replaced.get(node, node) for node in graph.nodes])

"""Earlier posteriors as priors. A stored posterior is a summary, and has no tails.

So new data are added to the earlier model itself. Where that is gone or too large, they are added
to the summary, which serves only while the new posterior stays where the summary is known.
"""

from __future__ import annotations

import math

import numpy as np

from soga.distributions.families import LOG_WEIGHT
from soga.graph.dataflow import ancestors
from soga.graph.forms import Form
from soga.graph.nodes import NO_OUTPUT, Assign, Given, Graph, Node, Observe, Weigh
from soga.graph.renumbering import shifted
from soga.inference.plan import row_count
from soga.inference.solution import Solution, Trouble
from soga.reasons import Note, Reason

_MAX_NODES, _MAX_ROWS = 50_000, 2_000_000
_KNOWN = 2.5
"""So many of its deviations from its mean, a summary is still good."""
_MAX_WATCHED = 32


def _informed(graph: Graph) -> list[Given]:
    """The approximate priors that new data bear on."""
    if not any(type(node) is Given and not node.exact for node in graph.nodes):
        return []
    read = ancestors(graph.nodes, (), (Observe, Weigh))
    return [node for node in read if type(node) is Given and not node.exact]


def with_earlier_models(graph: Graph) -> Graph:
    """With each such prior replaced by the model that gave it, over that model's evidence."""
    kept = {
        node: origin
        for node in _informed(graph)
        if (origin := node.mixture.origin) is not None
        and len(origin.graph.nodes) <= _MAX_NODES
        and row_count(origin.graph.nodes) <= _MAX_ROWS
    }
    if not kept:
        return graph
    graph, nodes = graph.copy(), list[Node]()
    for node in graph.nodes:
        if not isinstance(node, Given) or node not in kept:
            nodes.append(node)
            continue
        (earlier, log_evidence), offset = kept[node], len(graph.kinds)
        graph.kinds += earlier.kinds
        graph.bounds |= {variable + offset: ends for variable, ends in earlier.bounds.items()}
        nodes += [shifted(own, offset) for own in earlier.nodes]
        nodes.append(Weigh(node.site, None, NO_OUTPUT, (), LOG_WEIGHT, (-log_evidence, 1.0)))
        pairs = zip(node.outs, node.sources, strict=True)
        nodes += [Assign(node.site, None, out, (Form({own + offset: 1.0}),)) for out, own in pairs]
    return graph.with_nodes(nodes)


def watching(graph: Graph) -> Graph:
    """An independent part that also returns some variables of the summaries that data bear on."""
    watched = [v for node in _informed(graph) for v in node.outs[:_MAX_WATCHED]]
    return graph.returning(graph.nodes, sorted({*graph.returned(), *watched})) if watched else graph


def count_errors(graph: Graph, found: Solution) -> None:
    """Those that the summaries bring, to the solution of a graph that was `watching` them."""
    informed = _informed(graph)
    for node in graph.nodes:
        if type(node) is not Given or node.exact:
            continue
        found.notes.append(Note(node.site, Reason.PRIOR))
        found.count(node.error or 0.0, Trouble.PRIOR)
        if node in informed and node.error:
            old, new = (
                [Form({v: 1.0}) for v in own[:_MAX_WATCHED]] for own in (node.sources, node.outs)
            )
            means, variances = node.mixture.moments(old)
            moves = np.abs(found.moments(new)[0] - means) / np.sqrt(variances + 1e-300)
            if moves.max() > _KNOWN:
                found.count(math.inf, Trouble.BEYOND_PRIOR)

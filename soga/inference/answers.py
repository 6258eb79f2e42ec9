"""From a traced graph to its answer: at an integer order, by default, or with fixed lines."""

from __future__ import annotations

import math
from contextlib import suppress

from soga.errors import LimitError, ModelError, ZeroEvidenceError
from soga.graph.dataflow import changed
from soga.graph.loops import Loop, expanded
from soga.graph.nodes import Abandon, Draw, Graph, Node, Prune, improper_draws
from soga.inference import domains, node_by_node, priors
from soga.inference.budget import Advance
from soga.inference.node_by_node import Context
from soga.inference.solution import Answer, Trouble, distance
from soga.inference.solver import Solver
from soga.options import Options
from soga.reasons import Reason
from soga.rewrites import pipeline

_BY_HAND = (8, 256)
"""The order and size of the pass around the lines whose approximation the user has fixed."""


def _is_fixed_by_hand(node: Node) -> bool:
    return type(node) is Prune or bool(node.site.order or getattr(node, "components", None))


def _at_order(graph: Graph, context: Context, rewrites: frozenset[str]) -> Answer:
    graph = pipeline.for_the_paper(graph, rewrites)
    return Answer(node_by_node.at_order(graph, context), graph.results)


def _by_default(
    graph: Graph, context: Context, rewrites: frozenset[str], checks: bool = True
) -> Answer:
    graph = priors.with_earlier_models(graph)
    simple, solver = pipeline.simplified(graph, rewrites), Solver(context, rewrites)

    def check() -> None:
        if checks and solver.methods.has_integrated:
            domains.check(
                graph,
                solver.methods.suspects,
                lambda own: _by_default(own, context, rewrites, False).moments()[0, 0],
            )

    try:
        solution = solver.solve(simple)
    except ZeroEvidenceError:
        check()
        raise
    check()
    if not all(node.is_weighed for node in improper_draws(simple.nodes)):
        solution.log_evidence = None
    return Answer(solution, simple.results)


def _with_fixed_lines(graph: Graph, context: Context, rewrites: frozenset[str]) -> Answer:
    """What the user fixed by hand is measured against the model without it."""
    fixed = {node.site for node in graph.nodes if _is_fixed_by_hand(node)}
    nodes = [changed(n, site=n.site._replace(order=0)) for n in graph.nodes if type(n) is not Prune]
    nodes = [changed(node, components=None) if type(node) is Draw else node for node in nodes]
    paper = pipeline.for_the_paper(graph, rewrites)
    own = Answer(node_by_node.coarse(paper, context, *_BY_HAND), paper.results)
    found = own.solution
    if not found.notes:
        return own
    found.notes.sort(key=lambda note: note.site not in fixed)
    found.error, found.trouble, found.checked = math.inf, Trouble.FIXED_BY_HAND, False
    try:
        free = _by_default(graph.with_nodes(nodes), context, rewrites)
    except (LimitError, ModelError, ZeroEvidenceError):
        return own
    if found.notes[0].site not in fixed:
        return free
    found.error, found.checked = (
        distance(own.moments(), free.moments()) + free.solution.error,
        free.solution.checked,
    )
    return own


def without_loops(graph: Graph, options: Options, advance: Advance) -> Graph:
    return expanded(graph, max_nodes=options.max_nodes, advance=advance)


def _with_loops(graph: Graph, context: Context, rewrites: frozenset[str]) -> Answer:
    """As a chain, as likelihoods, or else turn by turn, which also finds the line of a fault."""
    options, advance = context.options, context.advance
    bodies = [n for loop in graph.nodes if type(loop) is Loop for c in loop.cases for n in c.body]
    if not any(map(_is_fixed_by_hand, graph.nodes + bodies)):
        from soga.inference import scans  # Small models never pay for these imports.
        from soga.inference.exact import chains

        found = None if options.method == "sampling" else chains.solve(graph, options, advance)
        if found is not None and (found.error <= options.tolerance or options.max_components):
            return Answer(found, graph.results)
        if (batched := scans.with_likelihoods(graph)) is not None:
            with suppress(ModelError, ZeroEvidenceError):
                return _by_default(without_loops(batched, options, advance), context, rewrites)
    return answer(without_loops(graph, options, advance), context, rewrites)


def answer(graph: Graph, context: Context, rewrites: frozenset[str]) -> Answer:
    if context.options.order != "auto":
        return _at_order(graph, context, rewrites)
    if any(type(node) is Loop for node in graph.nodes):
        return _with_loops(graph, context, rewrites)
    method = _with_fixed_lines if any(map(_is_fixed_by_hand, graph.nodes)) else _by_default
    return method(graph, context, rewrites)


def trial(graph: Graph, context: Context, rewrites: frozenset[str]) -> tuple[Answer, bool]:
    """An answer that tells how much was cut short, and whether it is the final one."""
    if context.options.order != "auto" or not any(type(node) is Abandon for node in graph.nodes):
        return answer(graph, context, rewrites), True
    # As intervals, the tests of a count would each cut a Gaussian, and double the mixture.
    simple = pipeline.node_by_node(pipeline.simplified(graph, rewrites - {"intervals"}), rewrites)
    found = node_by_node.coarse(simple, context)
    found.error = math.sqrt(max(found.abandoned.values(), default=0.0))
    exact = all(note.reason is Reason.TAIL for note in found.notes)
    return Answer(found, simple.results), exact and not any(map(_is_fixed_by_hand, graph.nodes))

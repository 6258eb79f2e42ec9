"""Whether the model itself leaves a domain. Points that do get weight 0, which must not hide it."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from soga.density.lowering.compiler import Compiler, Settings
from soga.density.lowering.kernels import NoDensity
from soga.errors import Site, SogaError, warn
from soga.graph.dataflow import ancestors, changed
from soga.graph.forms import ZERO
from soga.graph.nodes import (
    NO_OUTPUT,
    Assign,
    Graph,
    Kind,
    Node,
    Observe,
    Require,
    Test,
    kind_of,
)
from soga.inference.importance.quadrature import nodes, proposal
from soga.rewrites.gaussians import earlier_posteriors_as_draws

_HARMLESS = 1e-4
"""The mass that may lie outside a domain, so that `gauss(10, 2)` serves as a positive number."""
_TOLERATED = 0.02
"""Up to this much may, with a warning, if the value is no plain draw or sum of Gaussians."""
_IMPOSSIBLE = 1e-9
"""A discrete value, or a statement that fails, may not be likelier than this."""
_MAX_LINES, _FEW_POINTS = 3, 32
_WIDE = 16
"""In up to this many dimensions, some of the points are wider than the prior."""


def _failures(graph: Graph, requirements: list[Require]) -> dict[Require, tuple[float, float]]:
    """Those that fail somewhere under the prior: how much of it, and a value that does."""
    compiler = Compiler(graph, Settings())
    try:
        compiler.add(ancestors(graph.nodes, (), (Require,)))
    except NoDensity:
        return {}
    dimension = len(compiler.coordinates)
    evaluate = compiler.evaluator(
        [cells for _, cells in compiler.requirements],
        [compiler.form(node.forms[0]) for node in requirements],
        points=_FEW_POINTS,
    )
    most = min(2e4 / (evaluate.cost + 0.01), 2**23 / evaluate.program.slots)
    count = nodes.power_of_two(most, _FEW_POINTS, 4096)
    points, log_weights = proposal.mapped(
        proposal.standard(dimension * (dimension <= _WIDE)), nodes.normals(dimension + 1, count)
    )
    distances, values = evaluate(points)
    fails = distances != 0
    fails &= np.cumsum(fails, axis=0) == 1  # After one failure, the rest means nothing.
    shares = fails @ proposal.normalised(log_weights)
    return {
        requirements[i]: (shares[i], values[i, fails[i].argmax()])
        for i in np.flatnonzero(fails.any(axis=1))
    }


def _is_plain(graph: Graph, node: Require) -> bool:
    return node.certain or all(
        type(n) is Assign for n in ancestors(graph.nodes, node.forms[0].terms, ())
    )


def _closed(graph: Graph, node: Node) -> Node:
    """A value with a density meets the end of a range only by underflow, which is no fault."""
    if type(node) is not Require or kind_of(node.forms[0], graph.kinds) is not Kind.DENSITY:
        return node
    return changed(node, region=node.region._replace(has_low=True, has_high=True))


def check(graph: Graph, suspects: Collection[Require], solve: Callable[[Graph], float]) -> None:
    """Raise if a traced graph breaks a requirement, given the observations before it.

    `suspects` may, whatever the prior says. `solve` gives the mean of a traced graph's result.
    """
    if not any(type(node) is Require for node in graph.nodes):
        return
    graph = earlier_posteriors_as_draws(graph.with_nodes([_closed(graph, n) for n in graph.nodes]))
    requirements = [node for node in graph.nodes if type(node) is Require]
    with np.errstate(all="ignore"):
        failures = _failures(graph, requirements)
    doubted = {node.error for node in suspects}
    failures = {node: (1.0, np.nan) for node in requirements if node.error in doubted} | failures
    worst: dict[Site, Require] = {}
    for node, (share, _) in failures.items():
        matters = (
            share > _HARMLESS / 4
            or node.error in doubted
            or kind_of(node.forms[0], graph.kinds) < Kind.DENSITY
        )
        if matters and (node.site not in worst or share > 2 * failures[worst[node.site]][0]):
            worst[node.site] = node
    for node in sorted(worst.values(), key=graph.nodes.index)[:_MAX_LINES]:
        before: list[Node] = graph.nodes[: graph.nodes.index(node)]
        before = [
            Observe(n.site, n.guard, NO_OUTPUT, (*n.forms, ZERO), n.region)
            if type(n) is Require and n.site == node.site
            else n
            for n in before
        ]
        out = graph.variable(Kind.INTEGER, (0.0, 1.0))
        test = Test(node.site, node.guard, out, node.forms, node.region.complement())
        try:
            question = graph.returning(
                [n for n in before if type(n) is not Require] + [test], [out]
            )
            chance = solve(question)
        except SogaError:
            continue
        if graph.is_discrete(node.forms[0]) or (
            chance > _HARMLESS
            and kind_of(node.forms[0], graph.kinds) is Kind.MIXED
            and failures[node][1] in node.region[:2]
        ):
            if chance > _IMPOSSIBLE and failures[node][1] == failures[node][1]:
                raise node.error(f"can be {failures[node][1]:.15g}").at(node.site)
        elif chance > _HARMLESS:
            error = node.error(f"is not, with probability {chance:.2g}").at(node.site)
            if chance > _TOLERATED or _is_plain(graph, node):
                raise error
            warn(f"{error}\nThose values were left out.")

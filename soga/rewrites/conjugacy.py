"""Counts with a conjugate prior: the posterior is of the prior's family, with no splitting."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from soga.distributions import families
from soga.graph.dataflow import changed, definitions, guard_key
from soga.graph.forms import Argument, Call, Expression, affine
from soga.graph.nodes import NO_OUTPUT, Draw, Graph, Node, Weigh
from soga.graph.sticks import fractions_of


def updated(graph: Graph) -> Graph:
    defined = definitions(graph.nodes)
    replaced: dict[Node, list[Node]] = {}
    nodes = [new for node in graph.nodes for new in _by_fractions(node, defined)]
    for node in nodes:
        if type(node) is not Weigh or len(node.forms) != 1 or len(node.forms[0].terms) != 1:
            continue
        source = defined.get(next(iter(node.forms[0].terms)))
        if type(source) is not Draw or source.components or guard_key(source) != guard_key(node):
            continue
        *constants, rate = node.parameters
        if not isinstance(rate, Argument) or any(isinstance(c, Argument | Call) for c in constants):
            continue
        *earlier, prior = replaced.get(source, [source])
        if not np.any(node.forms[0].const) and (found := _beta(node, prior) or _gamma(node, prior)):
            replaced[source], replaced[node] = earlier + found, []
    return graph.with_nodes([new for node in nodes for new in replaced.get(node, [node])])


def _by_fractions(node: Node, defined: dict[int, Node]) -> list[Node]:
    """Outcomes whose probabilities are a broken stick, as successes and failures at each break."""
    if type(node) is not Weigh or node.family.name != "categorical":
        return [node]
    outcomes, _, *chances = node.parameters
    if isinstance(outcomes, Argument | Call) or node.family is not families.categorical_of(
        len(chances)
    ):
        return [node]
    shares = [node.forms[chance.position] for chance in chances if isinstance(chance, Argument)]
    fractions = fractions_of(defined, shares) if len(shares) == len(chances) else None
    if fractions is None or not _are_counts(outcomes, len(fractions) - outcomes):
        return [node]
    seen = np.broadcast_to(outcomes, node.counts.shape).astype(np.intp)
    hits = np.bincount(seen, node.counts, len(shares))
    misses = np.cumsum(hits[:0:-1])[::-1]
    nodes: list[Node] = []
    for fraction, counts in zip(fractions, np.column_stack([misses, hits[:-1]]), strict=True):
        if len(values := np.flatnonzero(counts)):
            parameters = values + 0.0, 1.0, Argument(0, (0.0, 1.0))
            labels = families.BERNOULLI, parameters, counts[values]
            nodes.append(Weigh(node.site, node.guard, NO_OUTPUT, (fraction,), *labels))
    return nodes


def _plus(expression: Expression, amount: float) -> Expression:
    return (
        expression + amount
        if isinstance(expression, float)
        else Call(affine, (expression, 1.0, amount))
    )


def _total(node: Weigh, values: Any) -> float:
    return float(np.sum(values * node.counts))


def _are_counts(*values: Any) -> bool:
    return all(np.all((value >= 0) & (value % 1 == 0)) for value in values)


def _beta(node: Weigh, prior: Any) -> list[Node]:
    if node.family not in (families.BERNOULLI, families.BINOMIAL) or node.forms[0].variable is None:
        return []
    if prior.family not in (families.BETA, families.UNIFORM) or isinstance(
        prior.parameters[0], Argument
    ):
        return []
    hits: Any = node.parameters[0]
    trials: Any = node.parameters[2] if node.family is families.BINOMIAL else 1.0
    if not _are_counts(hits, trials - hits):
        return []
    a, b = prior.parameters[1:] or (1.0, 1.0)
    ways = _total(node, families.log_choose(trials, hits))
    hits, misses = _total(node, hits), _total(node, trials - hits)
    evidence = families.BETA_BINOMIAL, (ways, 1.0, a, b, hits, misses)
    posterior = (1.0, _plus(a, hits), _plus(b, misses))
    return [
        Weigh(node.site, node.guard, NO_OUTPUT, prior.forms, *evidence),
        changed(prior, family=families.BETA, parameters=posterior),
    ]


def _shrunk(scale: Any, exposure: float) -> Any:
    return scale / (1 + scale * exposure)


def _gamma(node: Weigh, prior: Any) -> list[Node]:
    if node.family is not families.POISSON or prior.family not in (
        families.GAMMA,
        families.EXPONENTIAL,
    ):
        return []
    counts: Any = node.parameters[0]
    (exposures,) = node.forms[0].terms.values()
    scale, shape = (*prior.parameters, 1.0)[:2]
    if not _are_counts(counts) or np.any(exposures <= 0):
        return []
    ways = _total(node, special.xlogy(counts, exposures) - special.gammaln(counts + 1))
    count, exposure = _total(node, counts), _total(node, exposures)
    evidence = families.GAMMA_POISSON, (ways, 1.0, shape, scale, count, exposure)
    narrower = (
        _shrunk(scale, exposure) if isinstance(scale, float) else Call(_shrunk, (scale, exposure))
    )
    return [
        Weigh(node.site, node.guard, NO_OUTPUT, prior.forms, *evidence),
        changed(prior, family=families.GAMMA, parameters=(narrower, _plus(shape, count))),
    ]

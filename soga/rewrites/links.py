"""Likelihoods in terms of a logit or a probit. As a probability, `expit(40)` is already 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from soga.distributions.families import BERNOULLI, BINOMIAL, Family, log_choose
from soga.graph.dataflow import changed
from soga.graph.forms import UNBOUNDED, Call, affine, evaluate, leaves
from soga.graph.nodes import Graph, Node, Weigh

_PROBES = np.array([0.0, 1.0, -3.7, -1.3, 0.4, 2.2, 3.9])
"""A curve is told by its values here, since `expit` can be written in many ways."""


def _log_expit(t: Any) -> Any:
    return np.minimum(t, 0) - np.log1p(np.exp(-np.abs(t)))  # Five times as fast as SciPy's.


_LINKS = {special.logit: _log_expit, special.ndtri: special.log_ndtr}
"""The inverse of each curve, and its logarithm."""


@cache
def _linked(family: Family, log_chance: Callable[[Any], Any]) -> Family:
    def bernoulli(k: Any, t: Any) -> Any:
        return log_chance((2 * k - 1) * t)

    def binomial(k: Any, n: Any, t: Any) -> Any:
        return log_choose(n, k) + k * log_chance(t) + (n - k) * log_chance(-t)

    log_density = bernoulli if family is BERNOULLI else binomial
    return replace(family, log_density=log_density, shapes=(*family.shapes[:-1], UNBOUNDED))


def _with_link(node: Node) -> Node:
    if type(node) is not Weigh or node.family not in (BERNOULLI, BINOMIAL):
        return node
    chance = node.parameters[-1]
    arguments = leaves(chance)
    if not isinstance(chance, Call) or len({leaf.position for leaf in arguments}) != 1:
        return node
    with np.errstate(all="ignore"):
        chances = evaluate(chance, [_PROBES] * len(node.forms), (slice(None), None))
        for inverse, log_chance in _LINKS.items():
            scores = inverse(chances)
            shift, slope = scores[..., 0], scores[..., 1] - scores[..., 0]
            gaps = shift[..., None] + slope[..., None] * _PROBES - scores
            if (np.abs(gaps) < 1e-10 * np.minimum(np.abs(slope[..., None]), 1)).all():
                numbers = (value if value.ndim else float(value) for value in (slope, shift))
                score = Call(affine, (arguments[0], *numbers))
                family = _linked(node.family, log_chance)
                return changed(node, family=family, parameters=(*node.parameters[:-1], score))
    return node


def with_links(graph: Graph) -> Graph:
    return graph.with_nodes([_with_link(node) for node in graph.nodes])

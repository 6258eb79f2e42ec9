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
from soga.graph.forms import UNBOUNDED, Call, Expression, affine, clip, leaves
from soga.graph.nodes import Graph, Node, Weigh

_LINKS = {special.expit: special.log_expit, special.ndtr: special.log_ndtr}


@cache
def _linked(family: Family, log_chance: Callable[[Any], Any]) -> Family:
    def bernoulli(k: Any, t: Any) -> Any:
        return log_chance((2 * k - 1) * t)

    def binomial(k: Any, n: Any, t: Any) -> Any:
        return log_choose(n, k) + k * log_chance(t) + (n - k) * log_chance(-t)

    log_density = bernoulli if family is BERNOULLI else binomial
    return replace(family, log_density=log_density, shapes=(*family.shapes[:-1], UNBOUNDED))


def _peeled(expression: Any) -> tuple[Any, Any, Any]:
    """`(inner, factor, shift)` such that an expression is `inner * factor + shift`."""
    if not isinstance(expression, Call):
        return expression, 1.0, 0.0
    function, (first, *rest) = expression
    if function in (np.add, np.multiply) and not leaves(first):
        first, rest = rest[0], [first]
    if function is np.subtract and not isinstance(first, Call) and not leaves(first):
        function, first, rest = affine, rest[0], [-1.0, first]
    if any(isinstance(other, Call) or leaves(other) for other in rest):
        return expression, 1.0, 0.0
    moves: dict[Any, Callable[..., Any]] = {
        affine: lambda factor, shift: (factor, shift),
        np.add: lambda shift: (1.0, shift),
        np.subtract: lambda shift: (1.0, -shift),
        np.multiply: lambda factor: (factor, 0.0),
        np.negative: lambda: (-1.0, 0.0),
        clip: lambda *bounds: (1.0, 0.0),  # It only keeps an approximation within true bounds.
    }
    if function not in moves:
        return expression, 1.0, 0.0
    (factor, shift), (inner, own_factor, own_shift) = moves[function](*rest), _peeled(first)
    return inner, own_factor * factor, own_shift * factor + shift


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Call) and isinstance(second, Call):
        arguments = zip(first.arguments, second.arguments, strict=False)
        return first.function is second.function and all(_same(*pair) for pair in arguments)
    return type(first) is type(second) and bool(np.all(first == second))


def _score(chance: Expression) -> tuple[Any, Expression] | None:
    """A link, and the score that it turns into a chance, if the chance is written that way."""
    curve, factor, shift = _peeled(chance)
    if not isinstance(curve, Call):
        return None
    link, score = curve.function, curve.arguments[0]
    if link is np.divide:  # `1 / (1 + exp(-t))`, or `exp(t) / (1 + exp(t))`.
        (top, top_factor, top_shift), (power, slope, rest) = map(_peeled, curve.arguments)
        if getattr(power, "function", None) is not np.exp or not np.all(slope * rest > 0):
            return None
        link, score = special.expit, Call(affine, (power.arguments[0], 1.0, np.log(slope / rest)))
        if not isinstance(top, Call) and not leaves(top):
            factor, score = factor * top / rest, Call(affine, (score, -1.0, 0.0))
        elif _same(top, power) and not np.any(top_shift):
            factor = factor * top_factor / slope
        else:
            return None
    elif link not in _LINKS or len(curve.arguments) > 1:
        return None
    if np.all((factor == -1) & (shift == 1)):
        return link, Call(affine, (score, -1.0, 0.0))
    return (link, score) if np.all((factor == 1) & (shift == 0)) else None


def _with_link(node: Node) -> Node:
    if type(node) is not Weigh or node.family not in (BERNOULLI, BINOMIAL):
        return node
    if (found := _score(node.parameters[-1])) is None:
        return node
    family = _linked(node.family, _LINKS[found[0]])
    return changed(node, family=family, parameters=(*node.parameters[:-1], found[1]))


def with_links(graph: Graph) -> Graph:
    return graph.with_nodes([_with_link(node) for node in graph.nodes])

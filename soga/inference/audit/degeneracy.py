"""Posteriors that cannot be normalised: a datum where a density is infinite, or a perfect fit."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from soga.density.lowering.compiler import Compiler
from soga.distributions.families import LOG_WEIGHT, Continuous
from soga.errors import ModelError
from soga.graph.forms import Argument, Array, Call, Expression, Form, leaves
from soga.graph.nodes import Graph, Node, Observe, Weigh
from soga.inference.density import densities_differ
from soga.rewrites import rows

_VANISHED = 1e-11
"""Noise that is this small a share of the range of its data is rounding error."""
_SHAPES = (1e-3, 1e3)
"""What is tried for a shape that has no bounds."""


class NoPosteriorError(ModelError):
    """The density has no finite integral."""


def undetermined(draws: list[Any]) -> ModelError:
    return NoPosteriorError(
        "the data leave this flat prior undetermined, so there is no posterior",
        "Give it bounds or a proper prior, or observe something that pins it down.",
        draws[0].site,
    )


def _is_density(node: Node) -> bool:
    family = getattr(node, "family", None)
    return type(node) is Weigh and family is not LOG_WEIGHT and isinstance(family, Continuous)


def _extremes(shape: Any) -> tuple[Any, ...]:
    if not leaves(shape):
        return (shape,)
    return tuple(np.clip(_SHAPES, *shape.bounds)) if isinstance(shape, Argument) else _SHAPES


def check_data(graph: Graph) -> None:
    """Raise if a datum lies on the end of a range, where the density can be infinite."""
    for node in graph.nodes:
        if not isinstance(node, Weigh) or not _is_density(node):
            continue
        value, scale, *shapes = list[Any](node.parameters)
        if not shapes or isinstance(value, Call | Argument):
            continue
        x = np.atleast_1d(value / (np.inf if leaves(scale) else scale))
        at_end = np.isin(x, node.family.support) & ((value == 0) | (not leaves(scale)))
        for own in itertools.product(*map(_extremes, shapes)) if at_end.any() else ():
            with np.errstate(all="ignore"):
                infinite = at_end & (node.family.log_density(x, *own) == np.inf)
            # Where another path has a point mass there, that wins over any density.
            if infinite.any() and not densities_differ(graph, graph.nodes):
                raise NoPosteriorError(
                    f"a datum is at the very {'start' if x[infinite][0] == 0 else 'end'} of the "
                    f"range of `{node.family.name}`, where its density can be infinite, so there "
                    "is no posterior",
                    "If it was rounded, observe the interval that it stands for. If such values "
                    "are real, give them a branch of their own.",
                    node.site,
                )


def _numbers(expression: Expression, forms: tuple[Form, ...]) -> list[Any]:
    if isinstance(expression, Call):
        return [own for argument in expression.arguments for own in _numbers(argument, forms)]
    return [forms[expression.position].const if isinstance(expression, Argument) else expression]


def _noise(node: Any) -> tuple[Form, float] | None:
    """The random scale of an observation, and the size below which it has vanished."""
    if type(node) is Observe and rows.is_measurement(node):
        scale, numbers = node.forms[1], [(node.forms[0].const - node.region.low) / node.spread]
    elif _is_density(node) and isinstance(node.parameters[1], Argument):
        scale = node.forms[node.parameters[1].position]
        numbers = _numbers(node.parameters[0], node.forms)
    else:
        return None
    size = max([np.ptp(own) for own in numbers]) or max([np.abs(own).max() for own in numbers])
    return (scale, max(_VANISHED * size, 1e-90)) if scale.terms and not scale.is_array else None


def noise_check(graph: Graph, compiler: Compiler) -> Callable[[Array], None]:
    """A function that raises if some noise has vanished at most of the compiler's inputs."""
    found: dict[Any, Any] = {}
    for node in graph.nodes:
        if node.guard is None and (noise := _noise(node)) is not None:
            if all(v in compiler.values and not compiler.values[v].axes for v in noise[0].terms):
                key = noise[0].key()
                found[key] = min(found.get(key, (np.inf,)), (noise[1], id(node), node, noise[0]))
    if not found:
        return lambda inputs: None
    least, _, nodes, scales = zip(*found.values(), strict=True)
    evaluate = compiler.evaluator(list(map(compiler.form, scales)), points=1)

    def check(inputs: Array) -> None:
        has_vanished = np.median(evaluate(inputs)[0], axis=1) < least
        if has_vanished.any():
            raise NoPosteriorError(
                "the model fits these data exactly, so its noise shrinks to 0 without end and "
                "there is no posterior",
                "Keep the noise above the precision of the data, as in `half_normal(1) + 0.001`.",
                nodes[has_vanished.argmax()].site,
            )

    return check

"""The functions that can be undone, for solving equations and inequalities."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from soga.density.primitives import PRIMITIVES, Inverse
from soga.graph.forms import INF, UNBOUNDED, Argument, Bounds, Call, clip

_POSITIVE = 0.0, INF
_NUMERATOR, _DENOMINATOR = Inverse(np.multiply), Inverse(lambda y, top: top / y)
_BASE = Inverse(lambda y, exponent: y ** (1 / exponent), _POSITIVE)
_ODD_BASE = Inverse(lambda y, exponent: np.sign(y) * np.abs(y) ** (1 / exponent))
_EXPONENT = Inverse(lambda y, base: np.log(y) / np.log(base), _POSITIVE)


_WAVES: dict[Any, tuple[Callable[..., Any], float, Bounds]] = {
    np.tan: (np.arctan, 0.0, UNBOUNDED),
    np.sin: (np.arcsin, 0.0, (-1.0, 1.0)),
    np.cos: (lambda y: -np.arcsin(y), np.pi / 2, (-1.0, 1.0)),
}
"""For each: how far from a centre it has a value, that centre, and its values."""


def _branch(function: Any, low: float, high: float) -> Inverse | None:
    """The inverse of a periodic function, if it is monotone between two bounds."""
    undone, centre, values = _WAVES[function]
    if not high - low < np.pi + 1e-9:
        return None
    turns = round(((low + high) / 2 - centre) / np.pi)
    centre, sign = centre + turns * np.pi, 1 if function is np.tan else (-1) ** (turns % 2)
    if max(centre - low, high - centre) > np.pi / 2 + 1e-9:
        return None
    return Inverse(lambda y: centre + sign * undone(y), values)


def plain_call(expression: Any) -> Call | None:
    """An expression that is one function of forms and numbers."""
    if isinstance(expression, Call) and expression.function is clip:
        expression = expression.arguments[0]
    simple = isinstance(expression, Call) and not any(
        isinstance(a, Call) for a in expression.arguments
    )
    return expression if simple else None


def inverse_of(call: Call, place: int) -> Inverse | None:
    """The inverse in the argument at `place`, if the function is one-to-one in it."""
    own: Any = call.arguments[place]
    if len(call.arguments) == 1:
        if call.function in _WAVES:
            return _branch(call.function, *own.bounds)
        return PRIMITIVES[call.function].inverse if call.function in PRIMITIVES else None
    if call.function is np.divide:
        return _DENOMINATOR if place else _NUMERATOR
    if call.function is not np.power:
        return None
    if place or own.bounds[0] >= 0:
        return _EXPONENT if place else _BASE
    exponent: Any = call.arguments[1]
    return _ODD_BASE if not isinstance(exponent, Argument) and exponent % 2 == 1 else None

"""The functions that can be undone, for solving equations and inequalities."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.graph.forms import INF, UNBOUNDED, Argument, Bounds, Call, clip


class Inverse(NamedTuple):
    function: Callable[..., Any]
    """From the value, and then the other operand if there is one, to the argument."""
    values: Bounds = UNBOUNDED
    """The open interval of the values that are reached."""


_POSITIVE, _UNIT, _QUARTERS = (0.0, INF), (0.0, 1.0), (-np.pi / 2, np.pi / 2)
_UNARY = {
    np.exp: Inverse(np.log, _POSITIVE),
    np.exp2: Inverse(np.log2, _POSITIVE),
    np.expm1: Inverse(np.log1p, (-1.0, INF)),
    np.log: Inverse(np.exp),
    np.log2: Inverse(np.exp2),
    np.log10: Inverse(special.exp10),
    np.log1p: Inverse(np.expm1),
    np.sqrt: Inverse(np.square, _POSITIVE),
    np.cbrt: Inverse(lambda y: y**3),
    np.tanh: Inverse(np.arctanh, (-1.0, 1.0)),
    np.sinh: Inverse(np.arcsinh),
    np.arcsinh: Inverse(np.sinh),
    np.arctan: Inverse(np.tan, _QUARTERS),
    np.arcsin: Inverse(np.sin, _QUARTERS),
    np.arccos: Inverse(np.cos, (0.0, np.pi)),
    np.arctanh: Inverse(np.tanh),
    special.expit: Inverse(special.logit, _UNIT),
    special.logit: Inverse(special.expit),
    special.ndtr: Inverse(special.ndtri, _UNIT),
    special.ndtri: Inverse(special.ndtr),
    special.erf: Inverse(special.erfinv, (-1.0, 1.0)),
}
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
        function = getattr(call.function, "equals", call.function)
        return _branch(function, *own.bounds) if function in _WAVES else _UNARY.get(function)
    if call.function is np.divide:
        return _DENOMINATOR if place else _NUMERATOR
    if call.function is not np.power:
        return None
    if place or own.bounds[0] >= 0:
        return _EXPONENT if place else _BASE
    exponent: Any = call.arguments[1]
    return _ODD_BASE if not isinstance(exponent, Argument) and exponent % 2 == 1 else None

"""Rules for SciPy's functions. Each has the signature of its function."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from soga.density.program import Reduction
from soga.distributions.parameters import to_numbers
from soga.graph.forms import INF
from soga.tracer.libraries.reductions import items_of, line_by_line, log_sum, reduced
from soga.tracer.libraries.standard import (
    fixed_items,
    sum_of,
)
from soga.tracer.values import arithmetic, broadcasting, conditions, contractions
from soga.tracer.values.arrays import each
from soga.tracer.values.symbolic import Random, Scalar, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_SAFE_EXPONENT = 300.0
"""Exponentials up to this, and their squares, stay within the range of a float."""


def _powers(tracer: Tracer, items: list[Any]) -> tuple[list[Any], float] | None:
    """At an integer order, which matches the moments of each step, the exponentials of continuous
    items one by one, and what was taken off them so that they do not overflow."""
    b = tracer.builder
    forms = [conditions.as_form(b, item) for item in items] if b.literal else []
    if all(map(b.graph.is_discrete, forms)):
        return None
    peak = max(form.const for form in forms)
    shift = peak if abs(peak) > _SAFE_EXPONENT else 0.0
    return [np.exp(item - shift) for item in items], shift


def _log_total(tracer: Tracer, items: list[Any]) -> Any:
    items = fixed_items(tracer, items, "add it up in logarithms")
    if (found := _powers(tracer, items)) is None:
        return log_sum(tracer, items)
    return np.log(sum_of(tracer, found[0])) + found[1]


def _log_shares(tracer: Tracer, items: list[Any]) -> list[Any]:
    whole = _log_total(tracer, items)
    return [item - whole for item in items]


def _shares(tracer: Tracer, items: list[Any]) -> list[Any]:
    if (found := _powers(tracer, items)) is not None:
        return [power / sum_of(tracer, found[0]) for power in found[0]]
    whole, b = log_sum(tracer, items), tracer.builder

    def share(item: Any) -> Any:
        if not isinstance(item, Random) and item == -INF:
            return 0.0
        log = item - whole
        if type(log) is not Scalar:
            return math.exp(log)
        return arithmetic.apply(b, np.exp, log, within=(0.0, 1.0))

    return [share(item) for item in items]


def _logsumexp(
    tracer: Tracer,
    a: Any,
    axis: Any = None,
    b: Any = None,
    keepdims: bool = False,
    return_sign: bool = False,
) -> Any:
    if return_sign or (b is not None and not has_random(b) and np.any(to_numbers(b) < 0)):
        return tracer.by_outcome(special.logsumexp, (a, axis, b, keepdims, return_sign), {})
    if b is None and not keepdims:
        if (whole := contractions.along(tracer, Reduction.LOG_SUM_EXP, a, axis)) is not None:
            return whole
    if b is None:
        return reduced(tracer, _log_total, a, axis, keepdims)

    def weighted(item: Any, weight: Any) -> Any:
        return -INF if not isinstance(weight, Random) and weight == 0 else item + np.log(weight)

    a, b = items_of(tracer, a), items_of(tracer, b)
    terms = each(weighted, broadcasting.broadcast_shape(a, b), a, b)
    return reduced(tracer, log_sum, terms, axis, keepdims)


RULES: dict[Any, Callable[..., Any]] = {
    special.softmax: lambda tracer, x, axis=None: line_by_line(tracer, _shares, x, axis),
    special.log_softmax: lambda tracer, x, axis=None: line_by_line(tracer, _log_shares, x, axis),
    special.logsumexp: _logsumexp,
}

"""Which items of a differential equation's state never go below 0.

Those are amounts, and models take their logarithms or use them as rates. Without the proof, a
solver's small error near 0 would read as a value out of range.
"""

from __future__ import annotations

import numpy as np

from soga.graph.forms import INF, UNBOUNDED, Argument, Bounds, Call, Expression, Form, clip
from soga.graph.nodes import Apply, Assign, Node, Product, Select
from soga.tracer.builder import Builder
from soga.tracer.values.arithmetic import range_of

_MAX_WORK = 200_000
"""The most items of the state times nodes of the equation for which a proof is tried."""


def never_negative(
    b: Builder, nodes: list[Node], state: list[int], start: list[Form], slopes: list[Form]
) -> set[int]:
    """The places of the items that start at 0 or more, and at 0 do not fall while the others of
    them are at 0 or more. `nodes` compute `slopes` from `state`."""
    kept = {place for place, form in enumerate(start) if b.bounds(form)[0] >= 0}
    while kept and len(state) * len(nodes) <= _MAX_WORK:
        known = {v: (0.0, INF) if place in kept else UNBOUNDED for place, v in enumerate(state)}
        falling = {
            place
            for place in kept
            if not _bounds(b, nodes, known | {state[place]: (0.0, 0.0)}, slopes[place])[0] >= 0
        }
        if not falling:
            return kept
        kept -= falling
    return set()


def _bounds(b: Builder, nodes: list[Node], known: dict[int, Bounds], result: Form) -> Bounds:
    """Interval arithmetic through some nodes."""

    def of_form(form: Form) -> Bounds:
        outside = {v: c for v, c in form.terms.items() if v not in known}
        low, high = b.bounds(Form(outside, form.const))
        for variable in form.terms.keys() - outside.keys():
            least, most = range_of(np.multiply, known[variable], (form.terms[variable],) * 2)
            low, high = low + least, high + most
        return low, high

    for node in nodes:
        operands, (low, high) = [of_form(form) for form in node.forms], UNBOUNDED
        if type(node) is Assign:
            low, high = operands[0]
        elif type(node) is Product:
            low, high = range_of(np.multiply, *operands)
        elif type(node) is Select:
            low, high = min(arm[0] for arm in operands[1:]), max(arm[1] for arm in operands[1:])
        elif type(node) is Apply:
            low, high = _of_expression(node.expression, operands)
        for out in node.outputs():
            least, most = b.graph.bounds.get(out, UNBOUNDED)
            ends = max(low, least), min(high, most)
            known[out] = ends if node.guard is None else (min(ends[0], 0.0), max(ends[1], 0.0))
    return of_form(result)


def _of_expression(expression: Expression, operands: list[Bounds]) -> Bounds:
    if isinstance(expression, Argument):
        return operands[expression.position]
    if not isinstance(expression, Call):
        return float(np.min(expression)), float(np.max(expression))
    inner = [_of_expression(argument, operands) for argument in expression.arguments]
    if expression.function is clip or (expression.function is np.divide and inner[0] == (0, 0)):
        return inner[0]
    return range_of(expression.function, *inner)

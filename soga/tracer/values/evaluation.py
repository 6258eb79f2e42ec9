"""Running some nodes at many points: the right-hand side of an equation, or a trial of a call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from soga.density.formulas import Term, followed
from soga.distributions.families import Continuous, Discrete
from soga.graph import nodes
from soga.graph.dataflow import ancestors
from soga.graph.forms import (
    UNBOUNDED,
    Array,
    Call,
    Expression,
    Form,
    evaluate,
    snapped,
    variables_of,
)
from soga.graph.nodes import Graph, Kind, Node

Values: TypeAlias = dict[int, Any]
"""For each variable, its value at each point."""

PURE = (
    *(nodes.Assign, nodes.Product, nodes.Apply, nodes.Select),
    *(nodes.Floor, nodes.Test, nodes.ApplyVector),
)
"""The nodes that `run` takes."""


def value_of(form: Form, values: Values) -> Any:
    total = None
    for variable, coefficient in form.terms.items():
        value = values[variable]
        if total is not None and coefficient == -1:
            total = total - value
        else:
            value = value if coefficient == 1 else coefficient * value
            total = value if total is None else total + value
    if total is None:
        return form.const
    return total + form.const if form.const else total


def _evaluated(expression: Expression, operands: list[Any]) -> Any:
    """As `evaluate`, for operands that may be the terms of a formula."""
    if not isinstance(expression, Call) or not any(type(value) is Term for value in operands):
        return evaluate(expression, operands)
    return followed(expression.function, *[_evaluated(a, operands) for a in expression.arguments])


def run(node: Node, values: Values) -> None:
    """Add the outputs of a pure node to `values`."""
    operands = [value_of(form, values) for form in node.forms]
    results: Sequence[Any]
    if type(node) is nodes.Product:
        results = (operands[0] * operands[1],)
    elif type(node) is nodes.Assign:
        results = operands
    elif type(node) is nodes.Apply:
        results = (_evaluated(node.expression, operands),)
    elif type(node) is nodes.Test:
        results = (node.region.holds(operands[0]) + 0.0,)
    elif type(node) is nodes.Floor:
        results = (np.floor(snapped(operands[0])),)
    elif type(node) is nodes.ApplyVector:
        results = list(node.function(np.column_stack(np.broadcast_arrays(*operands))).T)
    else:
        index, chosen, *arms = operands
        for place, arm in enumerate(arms):
            chosen = np.where(index > place + 0.5, arm, chosen)
        results = (chosen,)
    if node.guard is not None:
        active = value_of(node.guard, values) != 0
        results = [np.where(active, result, 0.0) for result in results]
    values.update(zip(node.outputs(), results, strict=True))


def trial_points(graph: Graph, forms: list[Form], count: int) -> Array:
    """Plausible values of some forms, `(count, forms)`: from the prior, and the same every time."""
    generator, values = np.random.default_rng(0), Values()

    def scores() -> Array:
        return generator.standard_normal(count) * np.linspace(0.1, 2, count)

    def fill(variables: Any) -> None:
        for variable in variables:
            if variable not in values:
                guess = np.clip(1 + scores(), *graph.bounds.get(variable, UNBOUNDED))
                values[variable] = guess.round() if graph.kinds[variable] is Kind.INTEGER else guess

    with np.errstate(all="ignore"):
        for node in ancestors(graph.nodes, variables_of(forms), ()):
            fill(node.inputs())
            if isinstance(node, PURE):
                run(node, values)
            elif type(node) is nodes.Draw and not getattr(node.family, "improper", False):
                values[node.out] = _drawn(node, values, scores, generator)
        fill(variables_of(forms))
        return np.column_stack([np.broadcast_to(value_of(f, values), count) for f in forms])


def _drawn(node: nodes.Draw, values: Values, scores: Callable[[], Array], generator: Any) -> Any:
    operands, family = [value_of(form, values) for form in node.forms], node.family
    scale, *shapes = (evaluate(parameter, operands) for parameter in node.parameters)
    if isinstance(family, Continuous):
        return scale * family.at_score(scores(), *shapes)
    assert isinstance(family, Discrete)
    try:
        return family.sample(generator, len(scores()), *family.clipped(shapes)) + 0.0
    except ValueError:  # The shapes have overflowed.
        return np.full(len(scores()), np.nan)

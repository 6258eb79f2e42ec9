"""Composing functions of one form, so that moments are matched once, for the whole curve."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from soga.distributions.families import Discrete
from soga.graph.dataflow import changed, uses
from soga.graph.forms import (
    UNBOUNDED,
    Argument,
    Call,
    Expression,
    Form,
    affine,
    clip,
    leaves,
    rewritten,
)
from soga.graph.nodes import Apply, Draw, Graph, Node, Weigh

_MAX_LEAVES = 8
_MAX_DEPTH = 12
"""Larger expressions are left in steps: a loop would otherwise grow them without end."""


class Curve(NamedTuple):
    base: Form
    expression: Expression
    """Over one argument, the base."""
    depth: int


def _moved(expression: Expression, factor: float, shift: float) -> Expression:
    return expression if (factor, shift) == (1, 0) else Call(affine, (expression, factor, shift))


class _Composer:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.count = graph, uses(graph)
        self.curves: dict[int, Curve] = {}

    def curve_of(self, form: Form, own: Argument, private: bool) -> Curve:
        """A form as a curve: of the base that its terms share, or else of itself."""
        inner = [v for v in form.terms if v in self.curves and (not private or self.count[v] == 1)]
        itself = Curve(form, own._replace(position=0), 0)
        if not inner:
            return itself
        rest = Form({v: c for v, c in form.terms.items() if v not in inner})
        parts = [
            self.curves[v]._replace(
                expression=_moved(self.curves[v].expression, form.terms[v], 0.0)
            )
            for v in inner
        ]
        aligned = self.aligned(parts + ([Curve(rest, Argument(0), 0)] if rest.terms else []))
        if aligned is None:
            return itself
        total = aligned[0].expression
        for part in aligned[1:]:
            total = Call(np.add, (total, part.expression))
        return Curve(aligned[0].base, _moved(total, 1.0, form.const), max(p.depth for p in parts))

    def aligned(self, curves: list[Curve]) -> list[Curve] | None:
        """The curves over the first one's base, if all bases are multiples of it."""
        base = curves[0].base
        key, factor = base.direction()
        argument = leaves(curves[0].expression)[0]
        result = []
        for curve in curves:
            other_key, other_factor = curve.base.direction()
            if other_key != key:
                return None
            ratio = other_factor / factor
            inner = _moved(argument, ratio, curve.base.const - ratio * base.const)
            expression = rewritten(curve.expression, partial(_clipped, inner))
            result.append(Curve(base, expression, curve.depth))
        return result

    def composed(self, node: Node) -> Node:
        graph = self.graph
        if not node.forms or any(form.is_array for form in node.forms):
            return node
        if type(node) is Weigh or (type(node) is Draw and isinstance(node.family, Discrete)):
            return self._with_links(node)
        if type(node) is not Apply or any(map(graph.is_discrete, node.forms)):
            return node
        expression = node.expression
        arguments = {leaf.position: leaf for leaf in leaves(expression)}
        found = self.aligned(
            [self.curve_of(f, arguments[i], True) for i, f in enumerate(node.forms)]
        )
        if found is None:
            return node
        expression = rewritten(
            expression, lambda leaf: _clipped(found[leaf.position].expression, leaf)
        )
        depth = 1 + max(curve.depth for curve in found)
        if depth < _MAX_DEPTH and len(leaves(expression)) <= _MAX_LEAVES:
            self.curves[node.out] = Curve(found[0].base, expression, depth)
        return Apply(node.site, node.guard, node.out, (found[0].base,), expression)

    def _with_links(self, node: Weigh | Draw) -> Node:
        """A likelihood with functions such as `expit` written into its parameters."""
        if all(self.curves.keys().isdisjoint(form.terms) for form in node.forms):
            return node
        forms: dict[object, Form] = {}

        def linked(leaf: Argument) -> Expression:
            curve = self.curve_of(node.forms[leaf.position], leaf, private=False)
            forms.setdefault(curve.base.key(), curve.base)
            position = list(forms).index(curve.base.key())
            return rewritten(curve.expression, lambda inner: inner._replace(position=position))

        # The observed value stays a form: a density can be far too sharp in a curve's argument.
        start = isinstance(node, Weigh)
        value = [
            rewritten(p, lambda leaf: _kept(node, forms, leaf)) for p in node.parameters[:start]
        ]
        parameters = (
            *value,
            *(rewritten(parameter, linked) for parameter in node.parameters[start:]),
        )
        return changed(node, forms=tuple(forms.values()), parameters=parameters)


def _kept(node: Node, forms: dict[object, Form], leaf: Argument) -> Argument:
    form = node.forms[leaf.position]
    forms.setdefault(form.key(), form)
    return leaf._replace(position=list(forms).index(form.key()))


def _clipped(expression: Expression, leaf: Argument) -> Expression:
    """An expression in the place of `leaf`, kept within the bounds that were known for that."""
    if leaf.bounds == UNBOUNDED or (
        isinstance(expression, Argument) and expression.bounds == leaf.bounds
    ):
        return expression
    return Call(clip, (expression, *leaf.bounds))


def composed(graph: Graph) -> Graph:
    composer = _Composer(graph)
    return graph.with_nodes([composer.composed(node) for node in graph.nodes])

"""Copying nodes with some variables replaced, and with whatever becomes constant folded in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from soga.distributions.families import GAUSS
from soga.graph.dataflow import changed, substituted
from soga.graph.forms import (
    ABOVE_ZERO,
    UNBOUNDED,
    ZERO,
    Argument,
    Call,
    Expression,
    Form,
    accumulate,
    evaluate,
    leaves,
    rewritten,
)
from soga.graph.nodes import (
    NO_OUTPUT,
    Apply,
    Assign,
    Draw,
    Floor,
    Graph,
    Kind,
    Multiple,
    Node,
    Observe,
    Product,
    Select,
    Test,
    Weigh,
    kind_of,
)

PURE = (Assign, Select, Product, Floor, Apply, Test)
"""The nodes whose output is a function of their forms."""

_NOISE, _INTEGER, _MIXED, _DENSITY = Kind.NOISE, Kind.INTEGER, Kind.MIXED, Kind.DENSITY


class Folder:
    """Appends to `graph.nodes`. `values` has the form that stands for each replaced variable."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.kinds, self.nodes = graph, graph.kinds, graph.nodes
        self.values: dict[int, Form] = {}

    def form(self, form: Form) -> Form:
        values, const = self.values, form.const
        terms: dict[int, Any] = {}
        for variable, coefficient in form.terms.items():
            inner = values.get(variable)
            more = {variable: 1.0} if inner is None else inner.terms
            if inner is not None:
                const += coefficient * inner.const
            for own, factor in more.items():
                if own in terms:
                    accumulate(terms, {own: factor}, coefficient)
                else:
                    terms[own] = coefficient * factor
        return Form(terms, const)

    def noise(self) -> int:
        self.kinds.append(_NOISE)
        return len(self.kinds) - 1

    def settled(self, form: Form, like: Node) -> Form:
        """A sum as one variable, so that its terms can die."""
        if len(form.terms) < 2:
            return form
        out = self.graph.variable(kind_of(form, self.kinds))
        self.nodes.append(Assign(like.site, None, out, (form,)))
        return Form({out: 1.0})

    def keep(self, node: Node) -> None:
        """Add a node that runs once."""
        if not self.values or self.values.keys().isdisjoint(node.inputs()):
            self.nodes.append(node)
        elif type(node) in (*PURE, Draw):
            self.repeat(node)
        else:
            self.nodes.append(substituted(node, self.values))

    def repeat(self, node: Node) -> None:
        """Add a copy of a scalar node, with new variables for its outputs."""
        guard = node.guard
        if guard is not None and not (guard := self.form(guard)).terms:
            if not guard.const:
                self.values.update(dict.fromkeys(node.outputs(), ZERO))
                return
            guard = None
        kind = type(node)
        if kind is Assign:
            self._assign(node, guard, self.form(node.forms[0]), inline=False)
        elif kind is Select and not (index := self.form(node.forms[0])).terms:
            place = min(max(round(index.const), 0), len(node.forms) - 2)
            self._assign(node, guard, self.form(node.forms[1 + place]), inline=True)
        else:
            self._repeat(node, guard, tuple([self.form(form) for form in node.forms]))

    def _repeat(self, node: Node, guard: Form | None, forms: tuple[Form, ...]) -> None:
        if type(node) is Observe:
            if forms[0].terms or forms[1].terms or forms[1].const:
                self.nodes.append(
                    Observe(node.site, guard, NO_OUTPUT, forms, node.region, node.spread)
                )
            elif not node.region.holds(forms[0].const):
                self.nodes.append(Observe(node.site, guard, NO_OUTPUT, (ZERO, ZERO), ABOVE_ZERO))
        elif type(node) is Draw:
            self._draw(node, guard, forms)
        elif type(node) is Weigh:
            forms, parameters = _folded(forms, node.parameters)
            self.nodes.append(changed(node, guard=guard, forms=forms, parameters=parameters))
        elif isinstance(node, Multiple):
            outs = tuple(self._fresh(out, self.kinds[out]) for out in node.outs)
            self.nodes.append(changed(node, guard=guard, forms=forms, outs=outs))
        elif (form := affine_value(node, forms)) is not None:
            self._assign(node, guard, form, inline=True)
        else:
            fields: dict[str, object] = {}
            if type(node) is Apply:
                forms, (fields["expression"],) = _folded(forms, [node.expression])
            out = self._fresh(node.out, self._kind(node, forms))
            self.nodes.append(changed(node, guard=guard, out=out, forms=forms, **fields))

    def _fresh(self, old: int, kind: Kind) -> int:
        new, bounds = len(self.kinds), self.graph.bounds
        self.kinds.append(kind)
        if old in bounds:
            bounds[new] = bounds[old]
        self.values[old] = Form({new: 1.0})
        return new

    def _kind(self, node: Node, forms: Sequence[Form]) -> Kind:
        """Data or state in place of a variable may show that a value has no point mass."""
        kind = self.kinds[node.out]
        if kind is not _MIXED:
            return kind
        kinds = [kind_of(form, self.kinds) for form in forms[type(node) is Select :]]
        function = getattr(getattr(node, "expression", None), "function", None)
        if min(kinds, default=kind) is _DENSITY and not getattr(function, "rests", False):
            return _DENSITY
        return Kind.DISCRETE if max(kinds, default=kind) < _MIXED else kind

    def _assign(self, node: Node, guard: Form | None, form: Form, inline: bool) -> None:
        # A whole number may serve as a guard, and must then be 0 off its own path.
        masks = guard is not None and self.kinds[node.out] is _INTEGER
        if (inline or len(form.terms) < 2) and not masks:
            self.values[node.out] = form
        elif guard is not None and not form.terms:
            self.values[node.out] = guard.scaled(form.const) if form.const else ZERO
        else:
            kind = self.kinds[node.out]
            out = self._fresh(node.out, kind if kind is _DENSITY else kind_of(form, self.kinds))
            self.nodes.append(Assign(node.site, guard, out, (form,)))

    def _draw(self, node: Draw, guard: Form | None, forms: tuple[Form, ...]) -> None:
        """A fixed scale goes outside the node, as the tracer puts it."""
        forms, (scale, *shapes) = (
            _folded(forms, node.parameters) if forms else ((), node.parameters)
        )
        factor, kind, bounds = 1.0, self.kinds[node.out], self.graph.bounds.get(node.out, UNBOUNDED)
        if isinstance(scale, float) and not isinstance(node.parameters[0], float):
            factor, scale, kind, bounds = scale, 1.0, _DENSITY, node.family.support
            if node.family is GAUSS or not factor:
                self.values[node.out] = Form({self.noise(): factor} if factor else {})
                return
        out = self.graph.variable(kind, bounds)
        self.values[node.out] = Form({out: factor})
        parameters = (scale, *shapes)
        self.nodes.append(changed(node, guard=guard, out=out, forms=forms, parameters=parameters))


def affine_value(node: Node, forms: Sequence[Form]) -> Form | None:
    """The output of a pure node, if it is affine once its forms are these.

    Constants may be arrays, with an item for each turn.
    """
    if type(node) is Assign:
        return forms[0]
    if type(node) is Product:
        fixed, other = forms if len(forms[0].terms) < len(forms[1].terms) else forms[::-1]
        if fixed.terms:
            return None
        return other.scaled(fixed.const) if fixed.is_array or fixed.const else ZERO
    if type(node) is Apply and isinstance(call := node.expression, Call):
        if call.function is np.divide and len(forms) == 2 and forms[0].terms and not forms[1].terms:
            return forms[0].scaled(1 / forms[1].const) if np.all(forms[1].const) else None
    if any(form.terms for form in forms) or type(node) is Select:
        return None
    value: Any = forms[0].const
    if type(node) is Apply:
        with np.errstate(all="ignore"):
            value = evaluate(node.expression, [np.asarray(form.const, float) for form in forms])
    else:
        value = node.region.holds(value) if type(node) is Test else np.floor(value)
    if np.ndim(value):
        return Form({}, np.asarray(value, float)) if np.isfinite(value).all() else None
    return Form({}, float(value)) if math.isfinite(value) else None


def _folded(
    forms: tuple[Form, ...], expressions: Sequence[Expression]
) -> tuple[tuple[Form, ...], tuple[Expression, ...]]:
    """Expressions with their constant arguments written in, and the forms that are left."""
    if all(form.terms for form in forms):
        return forms, tuple(expressions)
    left = [place for place, form in enumerate(forms) if form.terms]

    def argument(leaf: Argument) -> Expression:
        form = forms[leaf.position]
        return (
            leaf._replace(position=left.index(leaf.position)) if form.terms else float(form.const)
        )

    folded = [rewritten(expression, argument) for expression in expressions]
    with np.errstate(all="ignore"):
        folded = [e if leaves(e) else float(evaluate(e, ())) for e in folded]
    return tuple(forms[place] for place in left), tuple(folded)

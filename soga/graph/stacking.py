"""Independent turns that only observe draws, as array-valued nodes with a row for each turn."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from soga.distributions.families import BERNOULLI, GAUSS, Discrete
from soga.graph.folding import PURE, affine_value
from soga.graph.forms import (
    AT_ZERO,
    UNBOUNDED,
    Argument,
    Array,
    Bounds,
    Call,
    Expression,
    Form,
    affine,
    rewritten,
)
from soga.graph.nodes import (
    NO_OUTPUT,
    Apply,
    Draw,
    Graph,
    Kind,
    Node,
    Observe,
    Select,
    Weigh,
)
from soga.graph.sparse import SparseForm

_ONE = Form({}, 1.0)
_DENSE_CELLS = 100_000
"""A look-up such as `effect[group]` with more coefficients than this is stored sparsely."""


class _NotRowsError(Exception):
    """The body does more than observe draws."""


class _Rows:
    def __init__(self, graph: Graph, own: Collection[int], count: int) -> None:
        self.graph, self.own, self.count = graph, set(own), count
        self.values: dict[int, Form] = {}
        self.pending: dict[int, tuple[Node, list[Form]]] = {}
        """The draws, functions and look-ups that are no affine forms."""
        self.observed = Counter[int]()

    def add(self, node: Node) -> Node | None:
        if node.guard is not None:
            raise _NotRowsError
        forms = [form.substituted(self.values) for form in node.forms]
        if type(node) is Observe and not (forms[1].terms or np.any(forms[1].const)):
            return self._observation(node, forms[0])
        if type(node) is Weigh:
            return self._weigh(node, node.family, [], node.parameters, forms)
        if type(node) in PURE and (form := affine_value(node, forms)) is not None:
            self.values[node.out] = form
        elif type(node) in (Draw, Apply) or (type(node) is Select and not forms[0].terms):
            self.pending[node.out] = node, forms
        else:
            raise _NotRowsError
        return None

    def _column(self, values: Any) -> Array:
        return np.broadcast_to(np.asarray(values, float), self.count).copy()

    def _outer(self, form: Form, always_rows: bool = False) -> Form:
        """A form over variables from outside the loop alone."""
        inner = [variable for variable in form.terms if variable in self.own]
        varies = inner or any(map(np.ndim, (form.const, *form.terms.values())))
        if not (varies or always_rows):
            return form
        terms = {v: c for v, c in form.terms.items() if v not in self.own}
        result = Form(terms, self._column(form.const))
        for variable in inner:
            node, forms = self.pending.get(variable, (None, []))
            if type(node) is not Select or any(self._outer(arm) is not arm for arm in forms[1:]):
                raise _NotRowsError
            rows = SparseForm.stack(forms[1:]).rows(self._column(forms[0].const).astype(np.intp))
            if len(rows.terms) * self.count <= _DENSE_CELLS:
                rows = Form(dict(zip(rows.terms, rows.matrix().T, strict=True)), rows.const)
            result = result.plus(rows.scaled(form.terms[variable]))
        return result

    def _expression(self, form: Form, bounds: Bounds, forms: list[Form]) -> Expression:
        """A form as a function of forms over outside variables, which are added to `forms`."""
        if not form.terms:
            return self._column(form.const) if form.is_array else float(form.const)
        node, inner = self.pending.get(next(iter(form.terms)), (None, []))
        if type(node) is Apply and len(form.terms) == 1:
            before = len(forms)
            curve = rewritten(
                node.expression, lambda a: self._expression(inner[a.position], a.bounds, forms)
            )
            if len(forms) > before + 1:
                raise _NotRowsError
            if not any(map(np.ndim, form.terms.values())) and form.variable is not None:
                return curve
            return Call(affine, (curve, form.terms[node.out], form.const))
        forms.append(self._outer(form))
        return Argument(len(forms) - 1, bounds)

    def _weigh(
        self, like: Node, family: Any, first: list[Form], parameters: Any, inner: list[Form]
    ) -> Weigh:
        forms: list[Form] = []
        values = [self._expression(form, UNBOUNDED, forms) for form in first]
        values += [
            rewritten(p, lambda a: self._expression(inner[a.position], a.bounds, forms))
            for p in parameters
        ]
        counts = np.ones(self.count)
        return Weigh(like.site, None, NO_OUTPUT, tuple(forms), family, tuple(values), counts)

    def _observation(self, node: Observe, form: Form) -> Node:
        kinds = self.graph.kinds
        noise = [v for v in form.terms if v in self.own and kinds[v] is Kind.NOISE]
        draws = [v for v in form.terms if type(self.pending.get(v, (None,))[0]) is Draw]
        self.observed.update([*noise, *draws])
        if any(self.observed[v] > 1 for v in (*noise, *draws)) or len(draws) != (not noise):
            raise _NotRowsError
        rest = Form({v: c for v, c in form.terms.items() if v not in (*noise, *draws)}, form.const)
        if draws:
            return self._observed_draw(node, draws[0], form.terms[draws[0]], rest)
        return self._gaussian(node, rest, _ONE, np.sqrt(sum(form.terms[v] ** 2 for v in noise)))

    def _gaussian(self, node: Observe, rest: Form, scale: Form, spread: Any) -> Observe:
        if node.region != AT_ZERO or not np.all(spread > 0):
            raise _NotRowsError
        forms = self._outer(rest, always_rows=True), scale
        return Observe(node.site, None, NO_OUTPUT, forms, AT_ZERO, self._column(spread))

    def _observed_draw(self, node: Observe, variable: int, coefficient: Any, rest: Form) -> Node:
        draw, inner = self.pending[variable]
        assert isinstance(draw, Draw)
        (scale, *shapes), size = draw.parameters, np.abs(coefficient)
        if draw.family is GAUSS and isinstance(scale, Argument):
            form = inner[scale.position]
            if not form.terms:
                return self._gaussian(node, rest, _ONE, size * form.const)
            if self.own.isdisjoint(form.terms):
                if self._outer(form) is form:
                    return self._gaussian(node, rest, form, size)
                (only, factor), *others = form.terms.items()
                if not others and not np.any(form.const):
                    return self._gaussian(node, rest, Form({only: 1.0}), size * factor)
        value = rest.scaled(-np.sign(coefficient))
        if draw.family is BERNOULLI and node.region != AT_ZERO and not rest.terms:
            no, yes = node.region.holds(rest.const), node.region.holds(rest.const + coefficient)
            if np.any(no == yes):
                raise _NotRowsError
            value = Form({}, self._column(yes))
        elif node.region != AT_ZERO or self.graph.kinds[variable] is Kind.MIXED or not np.all(size):
            raise _NotRowsError
        elif np.any(size != 1) or rest.terms:
            if isinstance(draw.family, Discrete):
                raise _NotRowsError
            if np.any(size != 1):
                scale = (
                    size * scale if isinstance(scale, float) else Call(affine, (scale, size, 0.0))
                )
        return self._weigh(node, draw.family, [value], [scale, *shapes], inner)


def as_rows(
    graph: Graph, body: list[Node], columns: dict[int, Array], own: Collection[int], count: int
) -> list[Node] | None:
    """A node for each observation of a body that runs `count` times, if it does nothing else.

    `own` are the variables that are new in each turn.
    """
    rows = _Rows(graph, own, count)
    rows.values.update({variable: Form({}, values) for variable, values in columns.items()})
    try:
        return [node for node in map(rows.add, body) if node is not None]
    except _NotRowsError:
        return None

"""The Gaussian part of a graph as rows of a sparse least-squares problem.

Each draw starts as a standard normal unknown. Along a chain, a state takes the place of its own
innovation, which keeps the rows short and the matrix banded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from soga.distributions.families import GAUSS, LOG_SQRT_2PI, LOG_WEIGHT
from soga.graph.forms import AT_ZERO, Argument, Array, Call, Form
from soga.graph.nodes import (
    NO_OUTPUT,
    Apply,
    Assign,
    Draw,
    Graph,
    Kind,
    Node,
    Observe,
    Product,
    Select,
    Test,
    Weigh,
    kind_of,
)
from soga.graph.sparse import SparseForm
from soga.linalg.design import MAX_PAIRS, Design, too_dense
from soga.linalg.layout import Layout
from soga.semantics.approx_trunc import condensed

Linear = dict[int, Form]
"""The coefficient of each unknown, as a form over the variables that the outer unknowns set."""

_CONSTANT = -1
_ONE = Form({}, 1.0)
_RECIPROCAL, _ROUNDING = Call(np.reciprocal, (Argument(0),)), 1e-14
_CHAIN = 3
"""A sum that this many further sums are built on, one after another, is a state of a chain."""
_LONG, _MAX_LONG_ROWS = 96, 8
_MAX_TERMS = 4
"""A state with no innovation of its own replaces an older unknown once it has more terms."""


def _add(into: Linear, more: Linear, factor: float) -> None:
    for unknown, form in more.items():
        known = into.get(unknown)
        if known is None:
            into[unknown] = form if factor == 1 else form.scaled(factor)
        elif (new := known.plus(form, factor)).terms or new.const:
            into[unknown] = new
        else:
            del into[unknown]


def _long_rows(lengths: Array, unknowns: int) -> Array:
    """Which rows to keep out of the matrix: a few that are far longer than all others."""
    is_long = lengths > max(_LONG, unknowns // 16)
    return np.asarray(is_long & (is_long.sum() <= _MAX_LONG_ROWS))


def _precision(scale: Array) -> Array:
    return np.asarray(1 / (scale * scale))


def _log_inverse(slope: Array) -> Array:
    return np.asarray(-np.log(np.abs(slope)))


class LinearModel:
    def __init__(self, graph: Graph, nodes: list[Node], linear: set[int]) -> None:
        """`nodes` are affine in the variables `linear`, or observe them through Gaussian noise."""
        self.graph, self.linear = graph, linear
        self.nodes: list[Node] = []
        """What the outer program must work out besides: coefficients, weights, normalisers."""
        self.coefficients: dict[int, int] = {_CONSTANT: 0}
        """The variables that multiply an entry or weigh a row, each with its number."""
        self.improper: list[Draw] = []
        self._values: dict[int, Linear] = {}
        self._replaced: dict[int, Linear] = {}
        self._generations: list[int] = []
        self._priors: list[int] = []
        self._rows: dict[int, list[Form]] = {}
        self._known: dict[Hashable, Form] = {}
        self._trials: dict[int, tuple[float, float]] = {}
        self._node: Node = Node(graph.site, None, NO_OUTPUT, ())
        self._log_jacobian = Form({})
        self._noises: dict[Hashable, Any] = {}
        self._heights: dict[int, int] = {}
        self._readers: dict[int, int] = {}
        for node in reversed(nodes):
            if node.out != NO_OUTPUT:
                height = self._heights.get(node.out, 0) + (type(node) is not Product)
                for variable in node.inputs():
                    self._heights[variable] = max(self._heights.get(variable, 0), height)
                    self._readers[variable] = self._readers.get(variable, 0) + 1
        for self._node in nodes:
            self._add(self._node)

    # Coefficients

    def _defined(
        self, kind: Any, forms: tuple[Form, ...], *labels: Any, guard: Form | None = None
    ) -> Form:
        key = kind, None if guard is None else guard.key(), *[form.key() for form in forms], *labels
        if key not in self._known:
            kinds = [kind_of(form, self.graph.kinds) for form in forms]
            dense = kind is not Test and guard is None and min(kinds) is Kind.DENSITY
            out = self.graph.variable(Kind.DENSITY if dense else Kind.MIXED)
            self.nodes.append(kind(self._node.site, guard, out, forms, *labels))
            self._known[key] = Form({out: 1.0})
            trials = list(map(self._trial, forms))
            if guard is None and kind in (Assign, Product):
                self._trials[out] = math.prod(v for v, _ in trials), math.prod(s for _, s in trials)
            elif guard is None and labels == (_RECIPROCAL,):
                self._trials[out] = (inverse := 1 / (trials[0][0] or 1.0)), abs(inverse)
        return self._known[key]

    def _trial(self, form: Form) -> tuple[float, float]:
        """A coefficient at arbitrary values of the outer variables, and the size of its terms."""
        value, size = form.const, abs(form.const)
        for variable, factor in form.terms.items():
            own, own_size = self._trials.get(variable) or (1 + math.sin(variable + 1) / 8,) * 2
            value, size = value + factor * own, size + abs(factor) * own_size
        return value, size

    def _cancels(self, form: Form) -> bool:
        """Whether a coefficient is 0 whatever the outer variables are, as `s / s - 1` is."""
        value, size = self._trial(form)
        return abs(value) < _ROUNDING * size

    def _times(self, value: Linear, factor: Form) -> Linear:
        if len(factor.terms) > 1 and len(value) > 2:
            factor = self._defined(Assign, (factor,))
        product = {}
        for unknown, form in value.items():
            if form.terms and factor.terms:
                product[unknown] = self._defined(Product, (form, factor))
            elif (fixed := factor if form.terms else form).const:
                product[unknown] = (form if form.terms else factor).scaled(fixed.const)
        return product

    # Values

    def _unknown(self, generation: int) -> int:
        self._generations.append(generation)
        return len(self._generations) - 1

    def _source(self, variable: int, proper: bool = True) -> Linear:
        self._values[variable] = {self._unknown(0): _ONE}
        if proper:
            self._priors.append(variable)
        else:  # The integral takes each unknown's normal prior to be normalised.
            self._log_jacobian = self._log_jacobian.scaled(1.0, LOG_SQRT_2PI)
        return self._values[variable]

    def _value(self, variable: int) -> Linear:
        value = self._values.get(variable)
        if value is None:
            return (
                self._source(variable)
                if variable in self.linear
                else {_CONSTANT: Form({variable: 1.0})}
            )
        if not self._replaced.keys().isdisjoint(value):
            value = self._values[variable] = self._resolved(value)
        return value

    def _resolved(self, value: Linear) -> Linear:
        while old := [unknown for unknown in value if unknown in self._replaced]:
            new = {unknown: form for unknown, form in value.items() if unknown not in old}
            for unknown in old:
                _add(new, self._times(self._replaced[unknown], value[unknown]), 1.0)
            value = new
        return value

    def _form(self, form: Form) -> Linear:
        value = {_CONSTANT: Form({}, form.const)} if form.const else {}
        for variable, coefficient in form.terms.items():
            _add(value, self._value(variable), coefficient)
        return value

    def _add(self, node: Node) -> None:
        if type(node) is Observe:
            return self._observe(node)
        if type(node) is Draw:
            self.improper += [node] * node.family.improper  # type: ignore[attr-defined]
            scale: Any = node.parameters[0]
            if isinstance(scale, Argument):
                scale = node.forms[scale.position]
            elif isinstance(scale, Call):
                scale = self._defined(Apply, node.forms, scale)
            value = self._source(-2 - node.out, node.family is GAUSS)
            value = self._times(value, scale if isinstance(scale, Form) else Form({}, scale))
        elif type(node) is Product:
            outer, inner = node.forms[:: 1 if self.linear.isdisjoint(node.forms[0].terms) else -1]
            value = self._times(self._form(inner), outer)
        elif type(node) is Select:
            value = {}
            for place, arm in enumerate(node.forms[1:]):
                chosen = self._defined(Test, (node.forms[0].scaled(1.0, -place),), AT_ZERO)
                _add(value, self._times(self._form(arm), chosen), 1.0)
        else:
            value = self._form(node.forms[0])
        if node.guard is not None:
            value = self._times(value, node.guard)
        elif type(node) is Assign and len(value) > 1:
            is_early = self._heights.get(node.out, 0) >= _CHAIN
            if is_early or any(self._generations[u] for u in value if u != _CONSTANT):
                value = self._centred(node, value, is_early)
        for unknown, form in value.items():
            if len(form.terms) > _MAX_TERMS:
                value = value | {unknown: self._defined(Assign, (form,))}
        self._values[node.out] = value
        return None

    def _centred(self, node: Node, value: Linear, is_early: bool) -> Linear:
        """Make a state an unknown of its own, in the place of the newest that it is built from.

        One at the end of its chain, and so not `is_early`, may only replace its own innovation.
        """
        value = {u: form for u, form in value.items() if not (form.terms and self._cancels(form))}
        own = [v for v in node.forms[0].terms if self._readers[v] == 1 and len(self._value(v)) == 1]
        candidates = [u for v in own for u in self._value(v) if u >= 0 and not self._generations[u]]
        if is_early and not candidates and len(value) > _MAX_TERMS + (_CONSTANT in value):
            candidates = [unknown for unknown in value if unknown != _CONSTANT]
        candidates = [
            u
            for u in candidates
            if u in value
            and (not value[u].terms or kind_of(value[u], self.graph.kinds) is Kind.DENSITY)
        ]
        if not candidates:
            return value
        old = min(candidates, key=lambda unknown: (self._generations[unknown], -unknown))
        new, slope = self._unknown(self._generations[old] + 1), value[old]
        rest = {new: _ONE}
        _add(rest, {unknown: form for unknown, form in value.items() if unknown != old}, -1.0)
        if slope.terms:
            inverse = self._defined(Apply, (slope,), _RECIPROCAL)
            log = self._defined(Apply, (slope,), Call(_log_inverse, (Argument(0),)))
        else:
            inverse, log = Form({}, 1 / slope.const), Form({}, -np.log(abs(slope.const)))
        self._replaced[old] = self._times(rest, inverse)
        self._log_jacobian = self._log_jacobian.plus(log)
        return {new: _ONE}

    # Rows

    def _observe(self, node: Observe) -> None:
        (form, scale), guard = node.forms, node.guard
        size = np.size(form.const)
        weight = _CONSTANT
        if scale.terms or guard is not None:
            precision = Call(_precision, (Argument(0),))
            (weight,) = self._defined(Apply, (scale,), precision, guard=guard).terms
        spread = node.spread * (1.0 if weight != _CONSTANT else scale.const)
        # What is left of each row's density is that of its noise at 0.
        mean = float(np.exp(np.mean(np.log(node.spread))) if form.is_array else node.spread)
        key = None if guard is None else guard.key(), scale.key()
        _, _, count, logs = self._noises.get(key, (0, 0, 0, 0.0))
        self._noises[key] = node, scale, count + size, logs + size * np.log(mean)
        form = form.scaled(1.0, -node.region.low) if node.region.low else form
        if form.is_array and not form.is_sparse and size > 2 * len(form.terms) + 2:
            table = condensed(form, np.broadcast_to(spread, size))
            form = Form(dict(zip(form.terms, table.T, strict=False)), table[:, -1])
        else:
            form = form.scaled(1 / spread)
        self._rows.setdefault(weight, []).append(form)

    def designs(self, *others: Sequence[Form]) -> tuple[Design, Array, list[Design]]:
        """The rows of priors and observations, and the coefficient that weighs each. And a design
        for each list of `others`. The first of those lies within the layout."""
        lists = [*self._rows.values(), *others]
        for variable in (v for forms in lists for form in forms for v in form.terms):
            if variable not in self._values and variable in self.linear:
                self._source(variable)
        size = len(self._priors)
        priors = SparseForm(
            np.array(self._priors, np.intp), sparse.eye_array(size, format="csr"), np.zeros(size)
        )
        groups = [[priors], *lists]
        columns: dict[tuple[int, int], int] = {(_CONSTANT, _CONSTANT): 0}
        entries = [self._entries(forms, columns) for forms in groups]
        matrices = [build(len(columns)) for build in entries]
        live = [u for u in range(len(self._generations)) if u not in self._replaced]
        numbers = np.full(len(self._generations) + 1, len(live))
        numbers[live] = np.arange(len(live))
        unknowns = numbers[[unknown for unknown, _ in columns]]
        factors = np.array([self._number(variable) for _, variable in columns])
        own = 1 + len(self._rows)
        weights = [0, *map(self._number, self._rows)]
        classes = np.repeat(weights, [matrix.shape[0] for matrix in matrices[:own]])
        main = sparse.vstack(matrices[:own], format="csr")
        is_long = _long_rows(np.diff(main.indptr), len(live))
        if long_rows := int(is_long.sum()):
            order = np.argsort(is_long, kind="stable")
            main, classes = main[order], classes[order]

        def pattern() -> Any:
            short = main[:-long_rows] if long_rows else main
            rows = sparse.vstack([short, *matrices[own : own + 1]], format="csr")
            rows = sparse.csr_array((np.ones(rows.nnz), unknowns[rows.indices], rows.indptr))
            if (np.minimum(np.diff(rows.indptr), len(live)) ** 2.0).max(initial=0) > MAX_PAIRS:
                raise too_dense()
            rows.resize((rows.shape[0], len(live) + 1))
            return rows[:, : len(live)]

        layout = Layout.of(len(live), pattern)._replace(long_rows=long_rows)
        if layout.size > MAX_PAIRS:
            raise too_dense()
        self._finish()
        designs = [
            Design(m, layout.places[unknowns], factors, layout) for m in (main, *matrices[own:])
        ]
        return designs[0], classes, designs[1:]

    def _number(self, variable: int) -> int:
        return self.coefficients.setdefault(variable, len(self.coefficients))

    def _entries(
        self, forms: Sequence[Form], columns: dict[tuple[int, int], int]
    ) -> Callable[[int], Any]:
        """The forms over `columns`, which grow. The matrix is made once their number is known."""
        parts, scalars = [], list[Form]()
        for form in (*forms, None):
            if form is not None and not form.is_array:
                scalars.append(form)
                continue
            parts += [SparseForm.stack(scalars)] if scalars else []
            parts, scalars = parts + ([] if form is None else [SparseForm.of(form)]), []
        tables = []
        for part in parts:
            table = [
                (place, columns.setdefault((unknown, variable), len(columns)), value)
                for place, source in enumerate(part.terms)
                for unknown, form in self._value(source).items()
                for variable, value in (*form.terms.items(), (_CONSTANT, form.const))
                if value
            ]
            tables.append(np.array([*table, (len(part.terms), 0, 1.0)]))

        def build(width: int) -> Any:
            blocks = [sparse.csr_array((0, width))] * (not parts)
            for part, table in zip(parts, tables, strict=True):
                matrix, count = part.coefficients, len(part.terms)
                cells = table[:, 0].astype(np.intp), table[:, 1].astype(np.intp)
                ends = matrix.indptr[1:]
                data = (
                    np.insert(matrix.data, ends, part.const),
                    np.insert(matrix.indices, ends, count),
                )
                starts = matrix.indptr + np.arange(len(matrix.indptr))
                rows = sparse.csr_array((*data, starts), (len(ends), count + 1))
                firsts = np.searchsorted(cells[0], np.arange(count + 2))
                spread = sparse.csr_array(
                    (table[:, 2].copy(), cells[1], firsts), (count + 1, width)
                )
                blocks.append(rows @ spread)
            return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")

        return build

    def _finish(self) -> None:
        """Weigh by the factors that the quadratic leaves out."""
        for node, scale, count, logs in self._noises.values():
            forms, counts = (scale.scaled(np.exp(logs / count)),), np.array([float(count)])
            self.nodes.append(
                Weigh(node.site, node.guard, NO_OUTPUT, forms, GAUSS, (0.0, Argument(0)), counts)
            )
        if self._log_jacobian.terms or self._log_jacobian.const:
            forms = (self._log_jacobian,)
            self.nodes.append(
                Weigh(self.graph.site, None, NO_OUTPUT, forms, LOG_WEIGHT, (Argument(0), 1.0))
            )

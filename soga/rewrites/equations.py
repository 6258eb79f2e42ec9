"""Observed equalities of continuous values, each solved for one draw at all of its roots.

That draw becomes a function of the others, and its density times the Jacobian becomes a weight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from soga.density.gradients import derivative
from soga.density.primitives import Inverse
from soga.distributions.families import GAUSS, LOG_WEIGHT, Continuous
from soga.graph.dataflow import ancestors, changed, definitions, guard_key, in_order
from soga.graph.forms import (
    AT_ZERO,
    INF,
    ROUNDING,
    ZERO,
    Argument,
    Array,
    Call,
    Form,
    Region,
    clip,
    evaluate,
)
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
from soga.rewrites.equalities import is_bare
from soga.rewrites.intervals import one_of
from soga.rewrites.inverses import inverse_of, plain_call

_ONE = Form({}, 1.0)
_MAX_STEPS = 400
"""The most steps back from one equation, over all of its branches."""
_GRID = np.linspace(-8.5, 8.5, 2**15 + 2)
"""The normal scores at which an equation in one draw is searched for changes of sign."""
_MAX_ROOTS = 256


class _UnsolvedError(Exception):
    """Some path of an equation cannot be solved, after others were."""


@lru_cache(maxsize=64)
def _undoing(inverse: Inverse) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """An inverse that is defined everywhere, and the log of its slope."""
    low, high = inverse.values

    def undone(value: Any, *other: Any) -> Any:
        return inverse.function(clip(value, low, high), *other)

    def log_slope(value: Any, *other: Any) -> Any:
        (slope,) = derivative(inverse.function, 1 + len(other))(clip(value, low, high), *other)
        return np.log(np.abs(slope))

    return undone, log_slope


def _half_log(value: Any) -> Any:
    return -0.5 * np.log(np.abs(value))


def _root(discriminant: Any, sign: Any) -> Any:
    return sign * np.sqrt(np.abs(discriminant))


class _Solver:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.defined = graph, definitions(graph.nodes)
        self.added: list[Node] = []
        self.site, self.steps = graph.site, 0

    def _sources(self, *forms: Form | None) -> set[int]:
        """The continuous draws that some forms depend on."""
        seen, pending = set[int](), [v for form in forms if form is not None for v in form.terms]
        while pending:
            if (variable := pending.pop()) not in seen:
                seen.add(variable)
                pending += self.defined[variable].inputs() if variable in self.defined else ()
        kinds = self.graph.kinds
        return {
            v
            for v in seen
            if kinds[v] > Kind.DISCRETE and type(self.defined.get(v)) in (Draw, type(None))
        }

    def _add(self, *nodes: Node) -> None:
        self.added += nodes
        self.defined.update({node.out: node for node in nodes if node.out != NO_OUTPUT})

    def _call(self, function: Any, guard: Form | None, *forms: Form) -> Form:
        if not any(form.terms for form in forms):
            with np.errstate(all="ignore"):
                return Form({}, float(function(*[np.float64(form.const) for form in forms])))
        kind = max(Kind.DISCRETE, *[kind_of(form, self.graph.kinds) for form in forms])
        out, call = (
            self.graph.variable(kind),
            Call(function, tuple(map(Argument, range(len(forms))))),
        )
        self._add(Apply(self.site, guard, out, forms, call))
        return Form({out: 1.0})

    def _weigh(self, log_weight: Form, guard: Form | None) -> None:
        if log_weight.terms or log_weight.const:
            self._add(
                Weigh(self.site, guard, NO_OUTPUT, (log_weight,), LOG_WEIGHT, (Argument(0), 1.0))
            )

    def _observe(self, form: Form, region: Region, guard: Form | None) -> None:
        self._add(Observe(self.site, guard, NO_OUTPUT, (form, ZERO), region))

    def _guessed(self, index: Form, count: int, guard: Form | None) -> Form:
        """A discrete value that is summed over and then checked, so a draw can depend on it."""
        nodes, guess = one_of(self.graph, Node(self.site, guard, NO_OUTPUT, ()), guard, count)
        self._add(*nodes)
        self._observe(guess.plus(index, -1.0), AT_ZERO, guard)
        return guess

    def equation(self, node: Observe) -> None:
        self.site, self.steps, guard = node.site, 0, node.guard
        form = node.forms[0].scaled(1.0, -node.region.low)
        if guard is not None and self._sources(guard) & self._sources(form):
            guard = self._guessed(guard, 2, None)
        if not self._solve(form, guard, self._sources(guard)):
            raise _UnsolvedError

    def _solve(self, form: Form, guard: Form | None, fixed: set[int]) -> bool:
        """Make `form == 0` hold by setting a draw not in `fixed`. False if nothing was done."""
        self.steps += 1
        if self.steps > _MAX_STEPS:
            raise _UnsolvedError
        dense = sorted([v for v in form.terms if self.graph.kinds[v] > Kind.DISCRETE], reverse=True)
        if not dense:
            self._observe(form, AT_ZERO, guard)
            return True
        for variable in dense:
            source = self.defined.get(variable)
            rest, slope = form.without(variable), form.terms[variable]
            if type(source) is Assign:
                new = form.substituted({variable: source.forms[0]})
                size = abs(form.const) + abs(slope * source.forms[0].const)
                new = Form(new.terms, new.const * (abs(new.const) > 10 * ROUNDING * size))
                return self._solve(new, guard, fixed)
            if type(source) is Select and self._sources(*source.forms[1:]) - fixed:
                return self._arms(form, source, guard, fixed)
            others = fixed | self._sources(rest)
            if self._equal(variable, rest.scaled(-1 / slope), guard, others):
                self._weigh(Form({}, -math.log(abs(slope))), guard)
                return True
        return len(self._sources(form)) == 1 and not fixed and self._search(form, guard)

    def _arms(self, form: Form, select: Select, guard: Form | None, fixed: set[int]) -> bool:
        index, *arms = select.forms
        if self._sources(index):
            index = self._guessed(index, len(arms), guard)
        for place, arm in enumerate(arms):
            out = self.graph.variable(Kind.INTEGER, (0.0, 1.0))
            self._add(Test(self.site, guard, out, (index.scaled(1.0, -place),), AT_ZERO))
            if not self._solve(form.substituted({select.out: arm}), Form({out: 1.0}), fixed):
                raise _UnsolvedError
        return True

    def _equal(self, variable: int, target: Form, guard: Form | None, fixed: set[int]) -> bool:
        source = self.defined.get(variable)
        if source is None or type(source) is Draw:
            return variable not in fixed and self._set(variable, target, guard)
        operands = range(len(source.forms))[::-1]
        if type(source) is Product:
            left, right = source.forms
            if left.terms and right.terms and left.direction()[0] == right.direction()[0]:
                return self._quadratic(left, right, target, guard, fixed)
        call = plain_call(source.expression) if type(source) is Apply else None
        if type(source) is not Product and (call is None or len(call.arguments) > 2):
            return False
        # The newest draw is the likeliest to be this observation's own noise.
        for own in sorted(operands, key=lambda i: -max(self._sources(source.forms[i]), default=-1)):
            other = [source.forms[i] for i in operands if i != own]
            inverse: Inverse | None = Inverse(np.divide)
            if call is not None:
                place = [getattr(argument, "position", None) for argument in call.arguments].index(
                    own
                )
                inverse = inverse_of(call, place)
                other = other or [
                    Form({}, a) for a in call.arguments if not isinstance(a, Argument)
                ]
            kinds = [kind_of(form, self.graph.kinds) for form in other if form.terms]
            if inverse is None or (
                kinds and kinds[0] < Kind.DENSITY and self._can_be_zero(other[0])
            ):
                continue
            blocked, start = fixed | self._sources(*other), len(self.added)
            if self._sources(source.forms[own]) <= blocked:
                continue
            undone, log_slope = (self._call(f, guard, target, *other) for f in _undoing(inverse))
            if self._solve(source.forms[own].plus(undone, -1.0), guard, blocked):
                self._weigh(log_slope, guard)
                if inverse.values != (-INF, INF):
                    self._observe(target, Region(*inverse.values), guard)
                return True
            del self.added[start:]
        return False

    def _can_be_zero(self, form: Form) -> bool:
        ends = [
            [c * end for end in self.graph.bounds.get(v, (-INF, INF))]
            for v, c in form.terms.items()
        ]
        return bool(form.const + sum(map(min, ends)) <= 0 <= form.const + sum(map(max, ends)))

    def _quadratic(
        self, left: Form, right: Form, target: Form, guard: Form | None, fixed: set[int]
    ) -> bool:
        """`left * (a * left + b) == target`."""
        if self._sources(left) <= fixed:
            return False
        a, start = right.direction()[1] / left.direction()[1], len(self.added)
        b = right.const - a * left.const
        discriminant = target.scaled(4 * a, b * b)
        nodes, choice = one_of(self.graph, Node(self.site, guard, NO_OUTPUT, ()), guard, 2)
        self._add(*nodes)
        root = self._call(_root, guard, discriminant, choice.scaled(2.0, -1.0))
        if not self._solve(left.plus(root.scaled(0.5 / a, -0.5 * b / a), -1.0), guard, fixed):
            del self.added[start:]
            return False
        self._weigh(self._call(_half_log, guard, discriminant), guard)
        self._observe(discriminant, Region(0.0, INF), guard)
        return True

    def _set(self, variable: int, target: Form, guard: Form | None) -> bool:
        draw: Any = self.defined.get(variable)
        kinds, own = self.graph.kinds, None if draw is None else draw.guard
        if kinds[variable] is Kind.MIXED:
            return False
        if draw is None or (draw.family is GAUSS and isinstance(draw.parameters[0], Argument)):
            scale = _ONE if draw is None else draw.forms[draw.parameters[0].position]
            self._add(Observe(self.site, guard, NO_OUTPUT, (target, scale), AT_ZERO))
        else:
            parameters = Argument(len(draw.forms)), *draw.parameters
            self._add(
                Weigh(self.site, guard, NO_OUTPUT, (*draw.forms, target), draw.family, parameters)
            )
        if guard is None or (draw is not None and guard_key(draw) == guard.key()):
            self._add(Assign(self.site, own, variable, (target,)))
        else:
            drawn = self.graph.variable(
                kinds[variable], self.graph.bounds.get(variable, (-INF, INF))
            )
            self._add(*([] if draw is None else [changed(draw, out=drawn)]))
            self._add(Select(self.site, own, variable, (guard, Form({drawn: 1.0}), target)))
        kinds[variable] = Kind.DENSITY
        return True

    def _search(self, form: Form, guard: Form | None) -> bool:
        """Any equation in one draw with fixed parameters, by bisection."""
        (variable,) = self._sources(form)
        draw: Any = self.defined.get(variable)
        nodes = [
            n
            for n in ancestors(in_order(list(self.defined.values())), form.terms, ())
            if n is not draw
        ]
        if (draw and draw.forms) or any(
            type(n) not in (Assign, Product, Apply, Select, Test) or n.guard is not None
            for n in nodes
        ):
            return False

        def residual(x: Array) -> Array:
            values = {variable: x}

            def of(own: Form) -> Any:
                return own.const + sum(c * values[v] for v, c in own.terms.items()) + 0 * x

            for node in nodes:
                first, *rest = arguments = [of(own) for own in node.forms]
                match node:
                    case Apply():
                        first = evaluate(node.expression, arguments)
                    case Test():
                        first = node.region.holds(first) + 0.0
                    case Select():
                        first = np.choose(first.astype(np.intp), rest, mode="clip")
                    case Product():
                        first = first * rest[0]
                values[node.out] = first
            return np.asarray(of(form))

        family: Continuous = draw.family if draw else GAUSS
        if family.improper:
            return False
        with np.errstate(all="ignore"):
            grid = (
                draw.parameters[0] * family.at_score(_GRID, *draw.parameters[1:]) if draw else _GRID
            )
            signs = np.sign(residual(grid))
            cells = np.flatnonzero(signs[:-1] * signs[1:] < 0)
            low, high = grid[cells], grid[cells + 1]
            step = 1e-3 * (high - low)
            for _ in range(60):
                same = np.sign(residual(middle := (low + high) / 2)) == signs[cells]
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            change = np.abs(residual(low + step) - residual(low - step))
            real = np.abs(residual(high) - residual(low)) < 1e-3 * change  # Else a jump or a pole.
        if not 0 < real.sum() <= _MAX_ROOTS or (signs == 0).sum() > 0:
            return False
        choices, choice = one_of(
            self.graph, Node(self.site, guard, NO_OUTPUT, ()), guard, int(real.sum())
        )
        self._add(*choices)
        picked = []
        for table in (low[real], np.log(2 * step / change)[real]):
            picked.append(Form({self.graph.variable(Kind.DISCRETE): 1.0}))
            arms = [Form({}, value) for value in table.tolist()]
            self._add(Select(self.site, None, min(picked[-1].terms), (choice, *arms)))
        self._weigh(picked[1], guard)
        return self._set(variable, picked[0], guard)


def is_equation(graph: Graph, node: Node) -> bool:
    bare = isinstance(node, Observe) and node.region.is_point and is_bare(node)
    return bare and not graph.is_discrete(node.forms[0])


def solved(graph: Graph) -> Graph | None:
    """The graph with no such equality; `None` if one cannot be solved for any draw."""
    equations = [node for node in graph.nodes if is_equation(graph, node)]
    if not equations:
        return graph
    solver = _Solver(graph := graph.copy())
    try:
        for node in equations:
            assert isinstance(node, Observe)
            solver.equation(node)
    except _UnsolvedError:
        return None
    solved = set(equations)
    nodes = [node for node in graph.nodes if node not in solved] + solver.added
    return graph.with_nodes(in_order([n for n in nodes if solver.defined.get(n.out, n) is n]))

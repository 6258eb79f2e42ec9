"""Running scalar nodes along every combination of their discrete draws, for many turns at once.

Along one branch each value is an affine form in Gaussian noise and the state. Its constant and
coefficients are numbers, or arrays with an item for each turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from soga.distributions.families import GAUSS, Continuous, Discrete
from soga.errors import Site
from soga.graph.folding import PURE, affine_value
from soga.graph.forms import ZERO, Form, evaluate, snapped
from soga.graph.nodes import Draw, Node, Observe, Require, Select, Test, Weigh

MAX_BRANCHES = 512
_MAX_ROWS = 64
"""The most rows of an array-valued observation, or arms of a look-up, that are taken singly."""
_OWN_NOISE = 2**62
"""Numbers from here on name the noise of observations, which no variable of the graph does."""
_ROUNDING = 1e-9
"""A difference of discrete values that is this small, but not 0, is left to elimination."""


class NotAChainError(Exception):
    """The graph is not of a shape that this package solves."""


class _UndecidedError(Exception):
    """The value of a draw is needed, and no observation has fixed it."""

    def __init__(self, variable: int) -> None:
        self.variable = variable


@dataclass
class Branch:
    values: dict[int, Form]
    log_weight: Any = 0.0
    equations: list[Form] = field(default_factory=list)
    """Forms that were observed to be 0."""
    densities: int = 0
    """How many densities were observed. Branches that differ in this cannot be compared."""
    undecided: dict[int, tuple[Draw, list[Any]]] = field(default_factory=dict)
    sites: tuple[Site, ...] = ()
    """The lines at which it forked."""
    results: list[Form] = field(default_factory=list)

    def fork(self, variable: int, value: float, log_weight: Any, site: Site) -> Branch:
        undecided = {v: draw for v, draw in self.undecided.items() if v != variable}
        values = self.values | {variable: Form({}, value)}
        weight, sites = self.log_weight + log_weight, (*self.sites, site)
        return Branch(values, weight, [*self.equations], self.densities, undecided, sites)

    def form(self, form: Form) -> Form:
        form = form.substituted(self.values)
        for variable in form.terms if self.undecided else ():
            if variable in self.undecided:
                raise _UndecidedError(variable)
        return form

    def constant(self, form: Form) -> Any:
        form = self.form(form)
        if form.terms:
            raise NotAChainError
        return form.const


def branches(
    nodes: Sequence[Node], values: dict[int, Form], results: Sequence[Form]
) -> list[Branch]:
    """The possible ways through some nodes, each with its value of `results`."""
    found: list[Branch] = []
    pending = [(0, Branch(dict(values)))]
    while pending:
        if len(found) + len(pending) > MAX_BRANCHES:
            raise NotAChainError
        place, branch = pending.pop()
        forks = None
        try:
            while forks is None and place < len(nodes):
                forks = _run(branch, nodes[place])
                place += 1
            if forks is None:
                branch.results = [branch.form(form) for form in results]
                found += [branch] * _is_possible(branch)
        except _UndecidedError as undecided:
            forks = _outcomes(branch, undecided.variable)
        pending += [(place, fork) for fork in reversed(forks or []) if _is_possible(fork)]
    return found


def _is_possible(branch: Branch) -> bool:
    return bool(np.any(branch.log_weight != -np.inf))


def _outcomes(branch: Branch, variable: int) -> list[Branch]:
    draw, parameters = branch.undecided[variable]
    family = draw.family
    if not isinstance(family, Discrete) or family.endless:
        raise NotAChainError
    low, high = family.span(0, *parameters[1:])
    if np.max(high) - np.min(low) >= MAX_BRANCHES:
        raise NotAChainError
    values = np.arange(np.min(low), np.max(high) + 1.0)
    varies = any(map(np.ndim, parameters))
    weights = family.log_likelihood(values[:, None] if varies else values, *parameters)
    pairs = zip(values.tolist(), weights, strict=True)
    return [branch.fork(variable, value, weight, draw.site) for value, weight in pairs]


def selected(forms: Sequence[Form]) -> Form | None:
    """`forms[1 + forms[0]]`, if the index is known."""
    index, *arms = forms
    if index.terms or (np.ndim(index.const) and len(arms) > _MAX_ROWS):
        return None
    places = np.clip(np.rint(index.const), 0, len(arms) - 1)
    if not np.ndim(places):
        return arms[int(places)]
    form = ZERO
    for place, arm in enumerate(arms):
        form = form.plus(arm, (places == place) * 1.0)
    return form


def _run(branch: Branch, node: Node) -> list[Branch] | None:
    """Run one node. If it forks the branch, gives the forks."""
    if node.guard is not None:
        guard = branch.constant(node.guard)
        if not np.any(guard):
            branch.values.update(dict.fromkeys(node.outputs(), ZERO))
            return None
        if not np.all(guard):
            raise NotAChainError
    if isinstance(node, Observe | Weigh):
        rows = len(node.counts) if isinstance(node, Weigh) else np.size(node.forms[0].const)
        if rows > _MAX_ROWS:
            raise NotAChainError
        is_array = rows > 1 or any(form.is_array for form in node.forms)
        if is_array and any(v in branch.undecided for form in node.forms for v in form.terms):
            raise _UndecidedError(next(iter(branch.undecided)))
        for row in [node.rows(i) for i in range(rows)] if is_array else [node]:
            _observe(branch, row) if isinstance(row, Observe) else _weigh(branch, row)
    elif type(node) is Draw:
        values = [branch.constant(form) for form in node.forms]
        parameters = [evaluate(parameter, values) for parameter in node.parameters]
        if node.family is GAUSS:
            branch.values[node.out] = Form(
                {node.out: parameters[0]} if np.any(parameters[0]) else {}
            )
        else:
            branch.undecided[node.out] = node, parameters
    elif type(node) is Require:
        if not np.all(node.region.holds(branch.constant(node.forms[0]))):
            raise NotAChainError
    elif type(node) in PURE:
        return _compute(branch, node)
    else:
        raise NotAChainError
    return None


def _compute(branch: Branch, node: Node) -> list[Branch] | None:
    forms = [branch.form(form) for form in node.forms]
    value = selected(forms) if type(node) is Select else affine_value(node, forms)
    if value is None:
        raise NotAChainError
    if type(node) is Test and np.ndim(value.const):
        return [
            branch.fork(node.out, v, np.log(value.const == v, dtype=float), node.site)
            for v in (0.0, 1.0)
        ]
    branch.values[node.out] = value
    return None


def _weigh(branch: Branch, node: Weigh) -> None:
    values = [branch.constant(form) for form in node.forms]
    log = node.family.log_likelihood(*[evaluate(p, values) for p in node.parameters])
    branch.log_weight = branch.log_weight + node.counts[0] * log
    branch.densities += isinstance(node.family, Continuous) * int(node.counts[0])


def _observe(branch: Branch, node: Observe) -> None:
    scale = branch.constant(node.forms[1]) * node.spread
    form = node.forms[0].substituted(branch.values)
    if node.region.is_point and not np.any(scale) and len(form.terms) == 1:
        ((variable, factor),) = form.terms.items()
        if variable in branch.undecided:
            return _fix(branch, variable, (node.region.low - form.const) / factor, factor)
    form = branch.form(node.forms[0])
    if np.any(scale):
        form = form.plus(Form({_OWN_NOISE + len(branch.equations): scale}))
    if not form.terms:
        value = np.where(np.abs(form.const) < _ROUNDING, 0.0, form.const)
        if np.any(value != form.const):
            raise NotAChainError
        branch.log_weight = branch.log_weight + np.log(node.region.holds(value), dtype=float)
    elif node.region.is_point:
        branch.equations.append(Form(form.terms, form.const - node.region.low))
        branch.densities += 1
    else:
        raise NotAChainError
    return None


def _fix(branch: Branch, variable: int, value: Any, factor: Any) -> None:
    """Observe that a draw has a value."""
    draw, parameters = branch.undecided.pop(variable)
    if not np.all(factor) or not np.all(parameters[0]):
        raise NotAChainError
    if isinstance(draw.family, Discrete):
        value = snapped(np.asarray(value))[()]
    else:
        branch.log_weight = branch.log_weight - np.log(np.abs(factor))
        branch.densities += 1
    branch.log_weight = branch.log_weight + draw.family.log_likelihood(value, *parameters)
    branch.values[variable] = Form({}, value)


def comparable(found: Sequence[Branch]) -> None:
    """Refuse branches that observe different numbers of densities."""
    if len({branch.densities for branch in found}) > 1:
        raise NotAChainError

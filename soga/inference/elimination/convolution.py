"""Independent counts with fixed parameters, of which only one total is observed.

Tables would hold every pair of a partial sum and a term. Convolutions hold neither.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from soga.distributions.families import LOG_WEIGHT, Discrete
from soga.graph.forms import ROUNDING, Array, Form, accumulate, evaluate
from soga.graph.nodes import Assign, Draw, Graph, Observe, Weigh
from soga.inference.program import kernels
from soga.inference.solution import Solution
from soga.mixtures.summands import Count, Summands, pairwise_sums
from soga.reasons import Note, Reason

_DEPTHS = (80.0, 340.0)
"""Outcomes less probable than `exp(-depth)` are left out. The second depth is for evidence in a
far tail, and is about the most at which the product of two weights does not underflow."""
_MARGIN = 45.0
"""The evidence must be `exp(_MARGIN)` times what was left out, for that to be below rounding."""
_FEW_CELLS = 5e4
"""Tables this small cost little, and the general methods keep them."""
_MAX_WIDTH = 150_000
"""The widest total. Its convolutions take a few seconds."""
_MAX_CELLS = 2**24
_MAX_STEP = 1000
"""A larger multiple of a count would leave its weights nearly all zeros."""


def solve(graph: Graph) -> Solution | None:
    """The posterior of such a graph, if it is one, and is too large for tables."""
    nodes: dict[type, list[Any]] = {Draw: [], Assign: [], Observe: [], Weigh: []}
    for node in graph.nodes:
        if type(node) not in nodes or node.guard is not None:
            return None
        nodes[type(node)].append(node)
    draws, evidence = {draw.out: draw for draw in nodes[Draw]}, nodes[Observe] + nodes[Weigh]
    if len(draws) < 2 or not all(map(_is_fixed_count, draws.values())):
        return None
    widths = np.array([np.ptp(_span(draw, _DEPTHS[0] / 2)) + 1 for draw in draws.values()])
    if widths @ np.cumsum(widths) < _FEW_CELLS:
        return None
    read = [form for node in evidence for form in node.forms if form.terms]
    returned = sorted(graph.returned())
    forms = _written_out([*read, *[Form({v: 1.0}) for v in returned]], nodes[Assign], len(draws))
    if forms is None or any(v not in draws for form in forms for v in form.terms):
        return None
    observed, results = forms[: len(read)], forms[len(read) :]
    steps = _steps(max(observed or results, key=lambda form: len(form.terms)))
    factors = [_multiple(form, steps) for form in observed]
    if not steps or any(factor is None for factor in factors):
        return None
    order = [*steps, *[v for v in draws if v not in steps]]
    numbers = {v: Form({place: 1 / steps.get(v, 1)}) for place, v in enumerate(order)}
    variables = {v: form.substituted(numbers) for v, form in zip(returned, results, strict=True)}
    if not all(_is_quick(form, len(steps)) for form in variables.values()):
        return None
    lines = {id(f): (c, own.const) for f, c, own in zip(read, factors, observed, strict=True)}
    for depth in _DEPTHS:
        floor = np.exp(-depth)
        spans = np.array([_span(draws[v], depth) for v in order])
        if np.ptp(spans, axis=1) @ np.abs([steps.get(v, 1) for v in order]) > _MAX_CELLS:
            return None
        terms = [_count(draws[v], depth, steps.get(v, 1)) for v in order]
        if np.linalg.norm([len(term.weights) for term in terms]) > _MAX_WIDTH:
            return None
        levels = pairwise_sums(terms[: len(steps)], floor)
        total = levels[-1][0]
        with np.errstate(all="ignore"):
            each: list[Any] = [_log_likelihood(node, lines, total.values) for node in evidence]
        if any(own is None for own in each):
            return None
        logs = np.sum([np.zeros(len(total.weights)), *each], axis=0)
        if not np.isfinite(peak := logs.max()):
            continue
        likelihood = Count(total.first, np.exp(logs - peak))
        if (mass := likelihood.weights @ total.weights) > np.exp(_MARGIN - depth):
            part = Summands(levels, likelihood, terms[len(steps) :], variables, floor)
            endless = dict.fromkeys(d.site for d in draws.values() if d.family.endless)
            return Solution(
                dict.fromkeys(returned, part),
                float(np.log(mass) + peak) if evidence else 0.0,
                "convolution",
                [Note(site, Reason.TAIL) for site in endless],
            )
    return None


def _is_fixed_count(draw: Draw) -> bool:
    return isinstance(draw.family, Discrete) and not draw.inputs() and draw.family.scipy is None


def _shapes(draw: Any) -> list[Any]:
    return list(
        draw.family.clipped(
            [evaluate(p, [f.const for f in draw.forms]) for p in draw.parameters[1:]]
        )
    )


def _span(draw: Any, depth: float) -> Array:
    return np.array(draw.family.span(depth, *_shapes(draw)), float)


def _count(draw: Draw, depth: float, step: int) -> Count:
    """The distribution of `step` times a draw."""
    first, last = _span(draw, depth)
    with np.errstate(all="ignore"):
        weights = np.exp(
            draw.family.log_likelihood(np.arange(first, last + 1), 1.0, *_shapes(draw))
        )
    own = Count(int(first), weights / weights.sum()).trimmed(np.exp(-depth))
    spread = np.zeros((len(own.weights) - 1) * abs(step) + 1)
    spread[::step] = own.weights
    return Count(int(min(own.values[[0, -1]] * step)), spread)


def _written_out(forms: list[Form], sums: list[Assign], draws: int) -> list[Form] | None:
    """Forms with the terms of each named sum in its place. `None` if they are many and long."""
    defined, found, allowed = (
        {node.out: node.forms[0] for node in sums},
        [],
        16 * (draws + len(sums)),
    )
    ranks = {variable: rank for rank, variable in enumerate(defined)}
    for form in forms:
        terms, const = dict(form.terms), form.const
        pending = {v for v in terms if v in defined}
        if form.is_sparse:
            return None
        while pending:
            pending.remove(variable := max(pending, key=ranks.__getitem__))
            if variable in terms:
                factor, own = terms.pop(variable), defined[variable]
                accumulate(terms, own.terms, factor)
                const = const + factor * own.const
                pending.update(v for v in own.terms if v in defined)
                if (allowed := allowed - len(own.terms)) < 0:
                    return None
        found.append(Form(terms, const))
    return found


def _steps(form: Form) -> dict[int, int]:
    """The whole coefficients of the total that a form reads, or none if there is no such total."""
    if not form.terms:
        return {}
    row = form.matrix()[np.abs(form.matrix()).sum(axis=1).argmax()]
    if not row.all():
        return {}
    ratios = row / row[np.abs(row).argmin()]
    for unit in range(1, 101):
        whole = np.rint(ratios * unit)
        if np.abs(whole).max() <= _MAX_STEP and np.allclose(whole, ratios * unit, ROUNDING, 0):
            return dict(zip(form.terms, map(int, whole), strict=True))
    return {}


def _multiple(form: Form, steps: dict[int, int]) -> Array | None:
    """For each row of a form, what multiple of the total it is, if it is one."""
    if not steps or form.terms.keys() != steps.keys():
        return None
    ratios = form.matrix() / [steps[variable] for variable in form.terms]
    return ratios[:, 0] if np.allclose(ratios, ratios[:, :1], ROUNDING, 0) else None


def _is_quick(form: Form, inside: int) -> bool:
    """Whether a result reads at most two sums, so that its table is small."""
    return len({(term < inside, c) for term, c in form.terms.items()}) <= 2


def _log_likelihood(node: Any, lines: dict[int, Any], totals: Array) -> Array | None:
    """At each total. `lines` has the slope and intercept of each form that reads it."""
    rows = len(node.counts) if type(node) is Weigh else np.size(node.forms[0].const)
    if rows * len(totals) > _MAX_CELLS:
        return None
    values, slacks = [], []
    for form in node.forms:
        slope, const = lines.get(id(form), (0.0, form.const))
        value = totals[:, None] * slope + const
        slacks.append(ROUNDING * (np.abs(value - const) + np.abs(const)))
        values.append(np.where(np.abs(value - np.rint(value)) <= slacks[-1], np.rint(value), value))
    if type(node) is Weigh:
        if node.family is LOG_WEIGHT:
            return None  # It has no bound, so it may favour totals beyond those that were kept.
        logs = node.family.log_likelihood(*[evaluate(p, values) for p in node.parameters])
        logs = logs * node.counts
    elif node.forms[1].terms:
        return None
    elif not node.forms[1].const:
        logs = np.log(kernels.distance_to(node.region)(values[0], slacks[0]) == 0.0, dtype=float)
    elif not np.all((scale := np.abs(values[1] * node.spread)) > 0):
        return None
    elif node.region.is_point:
        logs = kernels.gaussian(values[0] - node.region.low, scale)
    else:
        logs = kernels.noisy_within(node.region)(values[0], scale)
    return np.asarray(np.broadcast_to(logs, (len(totals), rows)).sum(axis=1))

"""Independent counts with fixed parameters, that meet only in one total.

Tables would hold every pair of a partial sum and a term. Convolutions hold neither.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from soga.density.lowering import kernels
from soga.distributions.families import LOG_WEIGHT, Discrete
from soga.graph.forms import ROUNDING, Array, Form, accumulate, evaluate
from soga.graph.nodes import Assign, Draw, Graph, Observe, Test, Weigh
from soga.inference.solution import Solution
from soga.mixtures.summands import Count, Summands, pairwise_sums
from soga.reasons import Note, Reason

_DEPTHS = (80.0, 340.0)
"""Outcomes less probable than `exp(-depth)` are left out. The second depth is for evidence in a
far tail, and is about the most at which the product of two weights does not underflow."""
_UNDERFLOW = 700.0
"""Counts that have an end are exact, so they first keep every outcome that a float can weigh."""
_MARGIN = 45.0
"""The evidence must be `exp(_MARGIN)` times what was left out, for that to be below rounding."""
_FEW_CELLS = 5e4
"""Tables this small cost little, and elimination keeps them."""
_MAX_WIDTH = 150_000
"""The widest total. Its convolutions take a few seconds."""
_MAX_CELLS = 2**24
_MAX_STEP = 1000
"""A larger multiple of a count would leave its weights nearly all zeros."""


class _Problem(NamedTuple):
    draws: dict[int, Any]
    """Those of the total come first."""
    steps: dict[int, int]
    """The coefficient of each draw in the total."""
    evidence: dict[int | None, list[Any]]
    """The observations of each draw alone and, under `None`, those of the total."""
    lines: dict[int, tuple[Any, Any]]
    """By a form's identity: its slope in the draw or total that it reads, and its intercept."""
    variables: dict[int, Form]
    """Results, as forms over the places of the draws, each taken times its step."""
    tests: list[Test]
    """Results that are tests of the total."""


def solve(graph: Graph) -> Solution | None:
    """The posterior of such a graph, if it is one, and is too large for tables."""
    if (problem := _problem(graph)) is None:
        return None
    endless = dict.fromkeys(draw.site for draw in problem.draws.values() if draw.family.endless)
    first, second = _DEPTHS if endless else (_UNDERFLOW, _DEPTHS[0])
    with np.errstate(all="ignore"):
        found = _solved(problem, first) or _solved(problem, second)
    if found is None:
        return None
    notes = [Note(site, Reason.TAIL) for site in endless]
    return Solution(dict.fromkeys(graph.returned(), found[0]), found[1], "convolution", notes)


def _problem(graph: Graph) -> _Problem | None:
    nodes: dict[type, list[Any]] = {Draw: [], Assign: [], Test: [], Observe: [], Weigh: []}
    for node in graph.nodes:
        if type(node) not in nodes or node.guard is not None:
            return None
        nodes[type(node)].append(node)
    draws, observations = {draw.out: draw for draw in nodes[Draw]}, nodes[Observe] + nodes[Weigh]
    if len(draws) < 2 or not all(map(_is_fixed_count, draws.values())):
        return None
    widths = np.array([np.ptp(_span(draw, _DEPTHS[0] / 2)) + 1 for draw in draws.values()])
    if widths @ np.cumsum(widths) < _FEW_CELLS or not all(map(_is_plain, observations)):
        return None
    read = [
        (node, form) for node in observations + nodes[Test] for form in node.forms if form.terms
    ]
    returned = sorted(graph.returned() - {test.out for test in nodes[Test]})
    wanted = [*[form for _, form in read], *[Form({v: 1.0}) for v in returned]]
    forms = _written_out(wanted, nodes[Assign], len(draws))
    if not forms or any(v not in draws for form in forms for v in form.terms):
        return None
    sums = [form for form in forms[: len(read)] if len(form.terms) > 1]
    if not (steps := _steps(max(sums or forms, key=lambda form: len(form.terms)))):
        return None
    lines, subjects = {}, dict[Any, int | None]()
    for (node, form), own in zip(read, forms, strict=False):
        subject = next(iter(own.terms)) if len(own.terms) == 1 and type(node) is not Test else None
        slope = _multiple(own, steps if subject is None else {subject: 1})
        if slope is None or subjects.setdefault(node, subject) != subject:
            return None
        lines[id(form)] = slope, own.const
    evidence: dict[int | None, list[Any]] = {}
    for node in observations:
        evidence.setdefault(subjects.get(node), []).append(node)
    draws = {v: draws[v] for v in steps} | draws
    places = {v: Form({place: 1 / steps.get(v, 1)}) for place, v in enumerate(draws)}
    variables = {
        v: f.substituted(places) for v, f in zip(returned, forms[len(read) :], strict=True)
    }
    if not all(_is_quick(form, len(steps)) for form in variables.values()):
        return None
    return _Problem(draws, steps, evidence, lines, variables, nodes[Test])


def _solved(problem: _Problem, depth: float) -> tuple[Summands, float] | None:
    """With the log evidence. `None` if the evidence lies too deep in a tail, or is too wide."""
    floor, terms, log_evidence, least = np.exp(-depth), [], 0.0, 1.0
    spans = {v: _span(draw, depth) for v, draw in problem.draws.items()}
    if sum(np.ptp(span) * abs(problem.steps.get(v, 1)) for v, span in spans.items()) > _MAX_CELLS:
        return None
    for variable, draw in problem.draws.items():
        first, last = spans[variable]
        weights = np.exp(
            draw.family.log_likelihood(np.arange(first, last + 1), 1.0, *_shapes(draw))
        )
        own = Count(int(first), weights / weights.sum()).trimmed(floor)
        if variable in problem.evidence:
            likelihood, peak = _likelihood(problem, variable, own)
            if not (mass := likelihood @ own.weights) > 0:
                return None
            own = Count(own.first, own.weights * likelihood / mass).trimmed(floor)
            log_evidence, least = log_evidence + float(np.log(mass)) + peak, min(least, float(mass))
        terms.append(own.times(problem.steps.get(variable, 1)))
    if np.linalg.norm([len(term.weights) for term in terms]) > _MAX_WIDTH:
        return None
    levels = pairwise_sums(terms[: len(problem.steps)], floor)
    total = levels[-1][0]
    likelihood, peak = _likelihood(problem, None, total)
    if not (mass := likelihood @ total.weights) * least > np.exp(_MARGIN - depth):
        return None
    log_evidence += float(np.log(mass)) + peak if None in problem.evidence else 0.0
    tests = {test.out: _holds(test, problem, total).ravel() + 0.0 for test in problem.tests}
    others, seen = terms[len(problem.steps) :], Count(total.first, likelihood)
    return Summands(levels, seen, others, problem.variables, tests, floor), float(log_evidence)


def _is_plain(node: Any) -> bool:
    """Whether an observation has a bounded likelihood, and no noise of a random scale. One with
    no bound might favour outcomes beyond those that are kept."""
    if type(node) is Weigh:
        return node.family is not LOG_WEIGHT
    scale = node.forms[1]
    return not scale.terms and (not scale.const or bool(np.all(node.spread)))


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


def _values(form: Form, problem: _Problem, count: Count) -> tuple[Array, Array]:
    """`(outcomes, rows)`: a form at each outcome of what it reads, and its rounding error."""
    slope, const = problem.lines.get(id(form), (0.0, form.const))
    values = count.values[:, None] * slope + const
    slack = ROUNDING * (np.abs(values - const) + np.abs(const))
    return np.where(np.abs(values - np.rint(values)) <= slack, np.rint(values), values), slack


def _holds(node: Observe | Test, problem: _Problem, count: Count) -> Array:
    return np.asarray(
        kernels.distance_to(node.region)(*_values(node.forms[0], problem, count)) == 0
    )


def _likelihood(problem: _Problem, subject: int | None, count: Count) -> tuple[Array, float]:
    """At each outcome of a draw or of the total, as a share of its peak; and the log of that.
    It is NaN if no outcome is possible, or there are too many rows."""
    total = np.zeros(len(count.weights))
    for node in problem.evidence.get(subject, ()):
        rows = len(node.counts) if type(node) is Weigh else np.size(node.forms[0].const)
        if rows * len(total) > _MAX_CELLS:
            return total + np.nan, np.nan
        values = [_values(form, problem, count)[0] for form in node.forms]
        if type(node) is Weigh:
            parameters = [evaluate(parameter, values) for parameter in node.parameters]
            logs = node.family.log_likelihood(*parameters) * node.counts
        elif not (scale := node.forms[1].const):
            logs = np.log(_holds(node, problem, count) + 0.0)
        elif node.region.is_point:
            logs = kernels.gaussian(values[0] - node.region.low, np.abs(scale * node.spread))
        else:
            logs = kernels.noisy_within(node.region)(values[0], np.abs(scale * node.spread))
        total += np.broadcast_to(logs, (len(total), rows)).sum(axis=1)
    return np.exp(total - total.max()), total.max()

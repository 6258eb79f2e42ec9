"""A switch between sub-models: each of its values is solved apart, and weighed by its evidence.

In one integral, a branch that the points have missed has no weight to complain with.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from soga.errors import ZeroEvidenceError
from soga.graph.dataflow import definitions, substituted, with_substituted_results
from soga.graph.folding import PURE, affine_value
from soga.graph.forms import AT_ZERO, UNBOUNDED, ZERO, Array, Form
from soga.graph.loops import Scan
from soga.graph.nodes import (
    NO_OUTPUT,
    Assign,
    Draw,
    Graph,
    Kind,
    Node,
    Observe,
    Select,
    Weigh,
    improper_draws,
)
from soga.inference.plan import Plan, row_count
from soga.inference.solution import Answer, Solution
from soga.mixtures.cloud import Cloud, Margin
from soga.reasons import Note, Reason

_SCOUTED = 3
"""Up to so many unknowns, scouts find every branch of one integral."""
_MAX_BRANCHES, _MAX_DRAWS = 32, 200
_DRAWS, _CELLS = 2**15, 2**23
_NEGLIGIBLE = 1e-4
_APART = ", for each branch apart"


def _outcomes(graph: Graph, variable: int) -> float:
    low, high = graph.bounds.get(variable, UNBOUNDED)
    return high - low + 1


def switch(graph: Graph, plan: Plan) -> int | None:
    """A discrete draw that most of the data read, if few do and the plan has many unknowns."""
    if len(plan.roles.outer) <= _SCOUTED or improper_draws(graph.nodes):
        return None
    draws = [n.out for n in graph.nodes if type(n) is Draw and graph.kinds[n.out] is Kind.INTEGER]
    shared = [v for v in draws[:_MAX_DRAWS] if _outcomes(graph, v) <= _MAX_BRANCHES]
    scans = {v for node in graph.nodes if type(node) is Scan for v in node.outputs()}
    behind = {variable: {variable} for variable in shared}
    reach = dict.fromkeys(shared, 0)
    for node in graph.nodes if shared else ():
        read = set[int]().union(*[behind.get(variable, ()) for variable in node.inputs()])
        if type(node) in (Observe, Weigh):
            reach.update({variable: reach[variable] + row_count([node]) for variable in read})
        elif node.out not in behind and scans.isdisjoint(node.inputs()):  # No first hidden state.
            if type(node) is not Draw or graph.kinds[node.out] > Kind.DISCRETE:
                behind.update(dict.fromkeys(node.outputs(), read))
    found = [v for v, rows in reach.items() if rows and 2 * rows >= row_count(graph.nodes)]
    is_few = math.prod([_outcomes(graph, variable) for variable in found]) <= _MAX_BRANCHES
    return found[0] if found and is_few else None


def given(graph: Graph, variable: int, value: float) -> Graph:
    """With a discrete variable observed, and all that this settles folded away."""
    known: dict[int, Form] = {}
    nodes: list[Node] = []
    for node in graph.nodes:
        node = substituted(node, known)
        if node.guard is not None and not node.guard.terms and variable not in node.outputs():
            known.update(dict.fromkeys(node.outputs(), ZERO))
            continue
        if type(node) is Select and not node.forms[0].terms:
            place = min(max(round(node.forms[0].const), 0), len(node.forms) - 2)
            node = Assign(node.site, node.guard, node.out, (node.forms[1 + place],))
        form = affine_value(node, node.forms) if type(node) in PURE else None
        if form is not None and node.guard is None and not form.terms:
            known[node.out] = form
        else:
            nodes.append(node if form is None else Assign(node.site, node.guard, node.out, (form,)))
        if variable in node.outputs():
            forms = Form({variable: 1.0}, -value), ZERO
            nodes.append(Observe(node.site, None, NO_OUTPUT, forms, AT_ZERO))
            known[variable] = Form({}, value)
    return with_substituted_results(graph, nodes, known)


def solved(graph: Graph, variable: int, solve: Callable[[Graph], Answer]) -> Solution:
    """`solve` simplifies a graph and solves it."""
    variables, answers, failure = sorted(graph.returned()), list[Answer](), None
    low, high = graph.bounds[variable]
    for value in np.arange(low, high + 1).tolist():
        try:
            answers.append(solve(given(graph.returning(graph.nodes, variables), variable, value)))
        except ZeroEvidenceError as error:
            failure = error
    if failure is not None and not answers:
        raise failure
    solutions = [answer.solution for answer in answers]
    logs = np.array([own.log_evidence for own in solutions], float)
    shares, doubts = special.softmax(logs), np.array([own.evidence_error for own in solutions])
    # A branch that failed counts even with no share, unless its evidence is known all the same.
    most = np.minimum(shares * np.exp(np.minimum(doubts, 700.0)), 1.0)
    counted = [
        s
        for s, share in zip(solutions, most, strict=True)
        if share > _NEGLIGIBLE or s.evidence_error > 1
    ]
    worst, count = max(counted, key=lambda own: own.error), _count(variables, len(answers))
    by_shares = np.sqrt((shares * (1 - shares)) @ np.where(shares > 0, doubts, 0.0) ** 2) / 2
    cloud, errors = _mixed(graph, variables, answers, shares, count), {}
    for place, own in enumerate(variables):
        pairs = [(a.solution, a.results[""].forms[place]) for a in answers if a.solution in counted]
        own_error = max(
            [found.error_of(v) for found, form in pairs for v in form.terms], default=0.0
        )
        errors[own] = max(own_error, math.hypot(by_shares, 2.7 / math.sqrt(count)))
    notes = [Note(definitions(graph.nodes)[variable].site, Reason.BRANCHES)]
    return Solution(
        dict.fromkeys(variables, cloud),
        float(special.logsumexp(logs)),
        f"{solutions[shares.argmax()].method.removesuffix(_APART)}{_APART}",
        list(dict.fromkeys([note for own in counted for note in own.notes] + notes)),
        max([worst.error, *errors.values()]),
        all(own.checked for own in counted),
        worst.trouble,
        errors=errors,
        memories=[memory for own in solutions for memory in own.memories],
        evidence_error=float(shares @ np.where(shares > 0, doubts, 0.0)),
    )


def _count(variables: list[int], branches: int) -> int:
    return int(np.clip(_CELLS // (branches * len(variables) + 1), _DRAWS // 8, _DRAWS))


def _mixed(
    graph: Graph, variables: list[int], answers: list[Answer], shares: Array, count: int
) -> Cloud:
    """Draws of each branch, moved onto its moments. Discrete results keep their probabilities."""
    generator, weights, draws = np.random.default_rng(0), [], []
    kinds = {variable: min(graph.kinds[variable], Kind.DENSITY) for variable in variables}
    chances: dict[int, list[tuple[Array, Array]]] = {
        v: [] for v in variables if kinds[v] < Kind.MIXED
    }
    for (found, results), share in zip(answers, shares.tolist(), strict=True):
        forms, size = results[""].forms, max(round(count * share**0.5), 64)
        values, (means, deviations) = found.draws(forms, size, generator), found.moments(forms)
        for variable, form, row, mean, deviation in zip(
            variables, forms, values, means, deviations, strict=True
        ):
            if variable in chances:
                points, masses = row, np.full(size, 1 / size)
                if len(form.terms) == 1:
                    own = found.parts[next(iter(form.terms))].univariate(form, UNBOUNDED)
                    points, masses = own.points, own.masses
                chances[variable].append((share * masses, points))
            elif graph.bounds.get(variable, UNBOUNDED) == UNBOUNDED and row.std() > 0:
                if kinds[variable] is Kind.DENSITY and abs(deviation / row.std() - 1) < 0.1:
                    row[:] = mean + (row - row.mean()) * deviation / row.std()
        weights.append(np.full(size, share / size))
        draws.append(values)
    cloud = Cloud.of(graph, np.concatenate(weights), np.hstack(draws), variables)
    for variable, pairs in chances.items():
        masses, points = map(np.concatenate, zip(*pairs, strict=True))
        cloud.margins[variable] = Margin(
            masses[masses > 0], points[masses > 0], kind=kinds[variable]
        )
    return cloud

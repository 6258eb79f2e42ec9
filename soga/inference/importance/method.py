"""The steps of importance sampling in order, and what is said of its result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from soga.density.builder import TooDenseError
from soga.graph.nodes import Kind, Node, Observe, Weigh
from soga.inference import results
from soga.inference.audit.degeneracy import undetermined
from soga.inference.density import without_penalties
from soga.inference.importance.fitting import (
    fitted,
    has_collapsed,
    recalled,
    remembered,
    runs_away,
    scouts_of,
)
from soga.inference.importance.problem import Problem
from soga.inference.importance.quadrature.search import FEW_UNKNOWNS
from soga.inference.importance.quadrature.tails import MAX_SEARCHED
from soga.inference.importance.storing import should_weigh, stored, weighed
from soga.inference.memory import Memory
from soga.inference.results import Sort
from soga.inference.solution import Solution, Trouble
from soga.reasons import Note, Reason


def solve(problem: Problem, exact: Solution | None, memories: Sequence[Memory] = ()) -> Solution:
    """`exact` has the true means, covariance and evidence, if those are known."""
    graph, roles = problem.graph, problem.roles
    try:
        problem.prepare(results.planned(graph, roles))
    except TooDenseError:
        if not problem.extras.nodes:
            raise
        problem.prepare(results.planned(graph, roles, tables=False))
    if (known := recalled(problem, memories)) is None:
        problem.fit = fitted(problem)
    problem.fit = known or problem.fit._replace(scouts=scouts_of(problem))
    problem.count(np.inf if has_collapsed(problem.fit) else problem.fit.error)
    part, log_integral = stored(problem, exact)
    if roles.sites and should_weigh(problem):
        part, log_integral = weighed(problem, exact) or (part, log_integral)
    problem.suspects |= problem.late.suspects
    if problem.improper and runs_away(problem):
        raise undetermined(problem.improper)
    is_hard = problem.dimension > FEW_UNKNOWNS or roles.sites
    trouble = Trouble.TOO_MANY_UNKNOWNS if is_hard else Trouble.WORK
    found = Solution(
        dict.fromkeys(problem.plan.results, part),
        exact.log_evidence if exact else without_penalties(log_integral, problem.settings),
        _description(problem),
        _notes(problem),
        problem.error,
        trouble=Trouble.MODES if problem.fit.error == np.inf and not roles.sites else trouble,
        evidence_error=0.0 if exact else problem.evidence_error + problem.fit.error,
        reaches_events=problem.dimension + len(problem.late.draws) <= MAX_SEARCHED,
        memories=remembered(problem),
    )
    if problem.heavy:
        found.count(np.inf, Trouble.NO_VARIANCE, problem.heavy)
    return found


def _description(problem: Problem) -> str:
    roles, outer = problem.roles, problem.dimension + len(problem.late.draws)
    steps = ["expectation propagation"] * bool(roles.sites)
    steps += ["Gaussian elimination"] * bool(problem.full.model and not roles.sites)
    steps += ["variable elimination"] * bool(roles.summed)
    steps += [f"quadrature over {outer} unknown{'s' * (outer > 1)}"] * bool(outer)
    return ", ".join(steps or ["direct evaluation"])


def _notes(problem: Problem) -> list[Note]:
    drawn = {*problem.roles.outer, *problem.late.draws}
    lines: dict[Any, None] = {}
    node: Node
    for node in problem.graph.nodes if drawn or problem.is_joint else ():
        reads = not drawn.isdisjoint(node.inputs()) and any(
            problem.graph.kinds[v] is Kind.NOISE for v in drawn.intersection(node.inputs())
        )
        if (
            node.out in drawn
            or reads
            or (
                type(node) not in (Observe, Weigh)
                and problem.plan.results.get(node.out) is Sort.DERIVED
            )
        ):
            lines[node.site] = None
    if (drawn or problem.is_joint) and not lines:
        lines[problem.graph.nodes[-1].site if problem.graph.nodes else problem.graph.site] = None
    notes = [
        Note(site, Reason.PROPAGATED)
        for site in (problem.full.propagation.sites.lines if problem.roles.sites else ())
    ]
    notes += [Note(site, Reason.INTEGRATED) for site in lines]
    return notes + [Note(site, Reason.TAIL) for site in problem.full.cuts]

"""Outcomes that few points have reached. A count of zero is not a probability of zero.

Each is observed in turn. The evidence of that model, over the evidence of the first, is its
probability.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from soga.errors import LimitError, ZeroEvidenceError
from soga.graph.forms import AT_ZERO, ZERO, Form
from soga.graph.nodes import NO_OUTPUT, Graph, Kind, Observe
from soga.inference.solution import Answer, Solution, Trouble
from soga.mixtures.cloud import Cloud, Margin

_RARE, _RAREST = 0.01, 1e-9
_ENOUGH = 0.1
"""The relative error that is aimed for. Twice as much warns."""
_MAX_EVENTS = 12
"""More yes-and-no results than this are states or classes, and not events that were asked after."""


def audit(graph: Graph, found: Solution, solve: Callable[[Graph], Answer]) -> None:
    """Mend the probabilities of a solution's rare events, or count how unsure they are."""
    events = [
        variable
        for variable in found.parts
        if graph.kinds[variable] is Kind.INTEGER and graph.bounds.get(variable) == (0, 1)
    ]
    for variable in events if len(events) <= _MAX_EVENTS and not found.reaches_events else ():
        cloud = found.parts[variable].cloud
        if cloud is not None and variable not in cloud.margins:
            _audit_event(graph, found, cloud, variable, solve)


def _audit_event(
    graph: Graph, found: Solution, cloud: Cloud, variable: int, solve: Callable[[Graph], Answer]
) -> None:
    values = cloud.values[cloud.variables[variable]]
    outcome = float(cloud.weights @ values < 0.5)
    weights = cloud.weights[values == outcome]
    chance = float(weights.sum())
    if chance > _RARE or found.log_evidence is None:
        return
    error = 2 * math.sqrt(found.repeats * (weights @ weights)) / chance if chance else math.inf
    if error > _ENOUGH:
        event = Observe(
            graph.site, None, NO_OUTPUT, (Form({variable: 1.0}, -outcome), ZERO), AT_ZERO
        )
        try:
            within = solve(graph.returning([*graph.nodes, event], [])).solution
        except (ZeroEvidenceError, LimitError) as failure:
            error = error if chance or isinstance(failure, LimitError) else 0.0
        else:
            assert within.log_evidence is not None
            doubt = math.hypot(within.evidence_error, found.evidence_error)
            if doubt < error or not chance:
                chance, error = (
                    min(math.exp(within.log_evidence - found.log_evidence), _RARE),
                    doubt,
                )
                masses, points = np.array([[chance, 1 - chance], [outcome, 1 - outcome]])
                cloud.margins[variable] = Margin(masses, points, kind=Kind.INTEGER)
    if error > 2 * _ENOUGH and math.log(chance or _RAREST) + min(error, 50) > math.log(_RAREST):
        found.count(error, Trouble.RARE_EVENT, [variable])

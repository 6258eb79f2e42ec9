"""Summing a datum's hidden discrete cause out of its likelihood, so that rows can be stacked.

On a lattice this turns a mixture model's loop of branches into one node.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import reduce
from typing import Any

import numpy as np

from soga.distributions.families import GAUSS, LOG_WEIGHT, Continuous, Discrete
from soga.graph.dataflow import substituted
from soga.graph.forms import (
    INF,
    UNBOUNDED,
    ZERO,
    Argument,
    Call,
    Expression,
    Form,
    evaluate,
    rewritten,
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
    Select,
    Test,
    Weigh,
)
from soga.rewrites import rows

_MAX_OUTCOMES = 8
_MAX_NODES = 32


def summed_out(graph: Graph, points: set[int]) -> Graph:
    """`points` are the variables that a lattice makes point masses."""
    nodes, returned = graph.nodes, graph.returned()
    readers: dict[int, list[int]] = {}
    for place, node in enumerate(nodes):
        for variable in node.inputs():
            readers.setdefault(variable, []).append(place)

    def effects(cause: int) -> list[Node]:
        """The nodes that depend on a variable, if they are few and no result does."""
        found, pending = set[int](), [cause]
        while pending and len(found) <= _MAX_NODES and pending[-1] not in returned:
            new = set(readers.get(pending.pop(), ())) - found
            found |= new
            pending += [variable for place in new for variable in nodes[place].outputs()]
        return [] if pending else [nodes[place] for place in sorted(found)]

    replaced: dict[Node, list[Node]] = {}
    for node in nodes:
        if type(node) is Draw and isinstance(node.family, Discrete) and node.guard is None:
            group = [node, *effects(node.out)]
            fixed = all(
                v in points or graph.kinds[v] <= Kind.DISCRETE for n in group for v in n.inputs()
            )
            if len(group) > 1 and fixed and not any(member in replaced for member in group):
                if (likelihood := _likelihood(node, node.family, group[1:])) is not None:
                    replaced.update({member: [] for member in group})
                    replaced[group[-1]] = [likelihood]
    kept = graph.with_nodes([new for node in nodes for new in replaced.get(node, [node])])
    return rows.gathered(kept, literal=False) if replaced else graph


def _likelihood(cause: Draw, family: Discrete, effects: list[Node]) -> Weigh | None:
    low, high = family.support
    if high - low >= _MAX_OUTCOMES:
        return None
    forms: dict[Hashable, Form] = {}

    def argument(form: Form, bounds: Any = UNBOUNDED) -> Expression:
        if not form.terms:
            return float(form.const)
        forms.setdefault(form.key(), form)
        return Argument(list(forms).index(form.key()), bounds)

    def term(node: Draw | Weigh, *first: float) -> Expression:
        own = (
            rewritten(p, lambda a: argument(node.forms[a.position], a.bounds))
            for p in node.parameters
        )
        return Call(node.family.log_likelihood, (*first, *own))

    totals, densities = [], set()
    for outcome in np.arange(low, high + 1).tolist():
        seen = _observations(effects, {cause.out: Form({}, outcome)})
        if seen is None:
            return None
        terms = [term(cause, outcome)]
        for node in seen:
            if isinstance(node, Weigh):
                terms.append(term(node))
            else:
                scale = node.forms[1].scaled(node.spread)
                terms.append(Call(GAUSS.log_likelihood, (argument(node.forms[0]), argument(scale))))
        totals.append(reduce(lambda a, b: Call(np.add, (a, b)), terms))
        densities.add(sum(isinstance(getattr(node, "family", GAUSS), Continuous) for node in seen))
    if len(densities) > 1:
        return None  # Point masses beat densities, which a sum would hide.
    total = reduce(lambda a, b: Call(np.logaddexp, (a, b)), totals)
    return Weigh(effects[-1].site, None, NO_OUTPUT, tuple(forms.values()), LOG_WEIGHT, (total, 1.0))


def _observations(effects: list[Node], values: dict[int, Form]) -> list[Observe | Weigh] | None:
    """What is observed when the cause has one value; `None` if that takes more than arithmetic."""
    seen: list[Observe | Weigh] = []
    for node in effects:
        node = substituted(node, values)
        known = [not form.terms for form in node.forms]
        if any(form.is_array for form in node.forms) or (
            node.guard is not None and node.guard.terms
        ):
            return None
        if node.guard is not None:
            values[node.out] = ZERO
        elif type(node) is Assign:
            values[node.out] = node.forms[0]
        elif type(node) is Select and known[0]:
            values[node.out] = node.forms[1 + round(node.forms[0].const)]
        elif type(node) is Test and all(known):
            values[node.out] = Form({}, float(node.region.holds(node.forms[0].const)))
        elif type(node) is Apply and all(known):
            values[node.out] = Form(
                {}, float(evaluate(node.expression, [f.const for f in node.forms]))
            )
        elif isinstance(node, Observe) and rows.is_measurement(node):
            seen.append(node)
        elif isinstance(node, Observe) and all(known) and not node.forms[1].const:
            log_weight = 0.0 if node.region.holds(node.forms[0].const) else -INF
            seen.append(Weigh(node.site, None, NO_OUTPUT, (), LOG_WEIGHT, (log_weight, 1.0)))
        elif isinstance(node, Weigh) and node.counts.sum() == 1:
            seen.append(node)
        else:
            return None
    return seen

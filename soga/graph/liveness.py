"""What the rest of a graph needs of each variable."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from soga.graph.nodes import Assign, Graph, Kind, Linear, Observe, Product, Select, Test


class Lifetimes(NamedTuple):
    inputs: list[Collection[int]]
    deaths: list[list[int]]
    """For each node, the variables that nothing after it reads."""


def lifetimes(graph: Graph) -> Lifetimes:
    live = graph.returned()
    inputs, deaths = [node.inputs() for node in graph.nodes], []
    for node, read in zip(reversed(graph.nodes), reversed(inputs), strict=True):
        deaths.append([v for v in (*read, *node.outputs()) if v not in live])
        live.update(read)
    return Lifetimes(inputs, deaths[::-1])


def protected(graph: Graph, returned: bool = True) -> set[int]:
    """The discrete variables whose exact values matter, so that merging must not blur them.

    They steer branches, are compared for equality, feed a function or (`returned`) are results.
    """
    kinds = graph.kinds
    found: set[int] = set()
    if returned:
        forms = [form for result in graph.results.values() for form in result.forms]
        found.update(v for form in forms if graph.is_discrete(form) for v in form.terms)
    for node in reversed(graph.nodes):
        if node.guard is not None:
            found.update(node.guard.terms)
        exact = node.forms
        if isinstance(node, Assign | Select | Product | Linear):
            if node.out not in found:
                exact = node.forms[: isinstance(node, Select)]
        elif isinstance(node, Observe | Test):
            noisy = isinstance(node, Observe) and bool(node.forms[1].terms or node.forms[1].const)
            if node.region.low < node.region.high or noisy or not graph.is_discrete(node.forms[0]):
                exact = ()
        found.update(v for form in exact for v in form.terms if kinds[v] <= Kind.DISCRETE)
    return found

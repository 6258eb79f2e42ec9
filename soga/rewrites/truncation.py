"""Observed inequalities as truncated draws: Genz's separation of variables.

The last draw that an inequality depends on is drawn within it, and the mass of that window becomes
a weight. No point is then wasted, however narrow the window, and the density has no edge.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np

from soga.distributions.families import GAUSS, LOG_WEIGHT, Continuous
from soga.distributions.truncation import log_mass, truncated
from soga.graph.dataflow import changed, definitions, guard_key, in_order, uses
from soga.graph.forms import (
    ABOVE_ZERO,
    INF,
    UNBOUNDED,
    ZERO,
    Argument,
    Call,
    Expression,
    Form,
    affine,
    evaluate,
    leaves,
)
from soga.graph.nodes import NO_OUTPUT, Assign, Draw, Graph, Kind, Node, Observe, Weigh
from soga.rewrites.equalities import is_bare

_MAX_VISITS = 500
"""The search for a dependence gives up after this many variables, and assumes that there is one."""
_MAX_TERMS = 32


@lru_cache(maxsize=256)
def _log_mass_of(family: Continuous) -> Callable[..., Any]:
    return lambda low, high, *shapes: log_mass(family, low, high, *family.clipped(shapes))


@cache
def _flat_within(family: Continuous) -> Continuous:
    """It has no quantiles, so only the sampler's coordinates can hold it."""
    return replace(family, log_density=lambda x, *_: 0.0 * x, shapes=(UNBOUNDED,) * 2, base=family)


def _where(guard: Any, value: Any, otherwise: Any) -> Any:
    return np.where(guard != 0, value, otherwise)


class _Windows:
    def __init__(self, graph: Graph, flat: bool) -> None:
        self.graph, self.defined, self._flat = graph, definitions(graph.nodes), flat
        self.limits: dict[int, list[tuple[Observe, Form, float]]] = {}
        """For each draw: its observations, each with the rest of its form and the draw's slope."""
        self.reads: dict[int, list[int]] = {}

    def _depends(self, variables: list[int], on: int) -> bool:
        seen, pending = set[int](), list(variables)
        while pending and len(seen) < _MAX_VISITS and on not in seen:
            if (variable := pending.pop()) not in seen and (variable >= on or self.reads):
                seen.add(variable)
                source = self.defined.get(variable)
                pending += [*(source.inputs() if source else ()), *self.reads.get(variable, ())]
        return on in seen or bool(pending)

    def take(self, node: Observe) -> bool:
        """Whether an observation now limits a draw."""
        form, kinds = node.forms[0], self.graph.kinds
        while len(form.terms) <= _MAX_TERMS and (
            dense := [v for v in form.terms if kinds[v] > Kind.DISCRETE]
        ):
            source = self.defined.get(variable := max(dense))
            if source is not None and guard_key(source) not in (None, guard_key(node)):
                return False
            if type(source) is Assign:
                form = form.substituted({variable: source.forms[0]})
                continue
            family = getattr(source, "family", None) if source else GAUSS
            rest = form.without(variable)
            others = [*rest.terms, *(() if node.guard is None else node.guard.terms)]
            usable = (
                isinstance(family, Continuous)
                and (self._flat or not family.improper)
                and kinds[variable] >= Kind.DENSITY
            )
            if not usable or self._depends(others, variable):
                return False
            self.limits.setdefault(variable, []).append((node, rest, form.terms[variable]))
            if others:
                self.reads.setdefault(variable, []).extend(others)
            return True
        return False

    def drawn(self, variable: int) -> list[Node]:
        first = self.limits[variable][0][0]
        draw: Any = self.defined.get(variable) or Draw(
            first.site, None, variable, (), GAUSS, (1.0,)
        )
        forms, (scale, *shapes) = list(draw.forms), draw.parameters

        def argument(form: Form) -> Expression:
            forms.extend([form] * bool(form.terms))
            return Argument(len(forms) - 1) if form.terms else float(form.const)

        ends: tuple[list[Expression], list[Expression]] = [], []
        for node, rest, slope in self.limits[variable]:
            start = argument(rest.scaled(-1 / slope))
            shared = node.guard is None or guard_key(node) == guard_key(draw)
            guard = None if shared else argument(node.guard)  # type: ignore[arg-type]
            for own, end, limit in zip(
                ends, node.region.mapped(1 / slope, 0.0), (-INF, INF), strict=False
            ):
                if end != limit:
                    value = Call(np.divide, (Call(affine, (start, 1.0, end)), scale))
                    own.append(value if guard is None else Call(_where, (guard, value, limit)))
        family = draw.family
        window = [
            reduce(lambda a, b, tighter=tighter: Call(tighter, (a, b)), own) if own else limit  # type: ignore[misc]
            for own, tighter, limit in zip(ends, (np.maximum, np.minimum), (-INF, INF), strict=True)
        ]
        if family.base is not None:
            window = [
                Call(np.maximum, (window[0], shapes[-2])),
                Call(np.minimum, (window[1], shapes[-1])),
            ]
        window = [end if leaves(end) else float(evaluate(end, ())) for end in window]
        mass = Call(_log_mass_of(family), (*window, *shapes))
        parameters = (scale, *shapes[: -2 if family.base else None], *window)
        self.graph.kinds[variable] = Kind.DENSITY
        if family.improper:  # It has no mass to divide by.
            flat = _flat_within(family)
            return [Draw(draw.site, draw.guard, variable, tuple(forms), flat, parameters)]
        return [
            Weigh(first.site, draw.guard, NO_OUTPUT, tuple(forms), LOG_WEIGHT, (mass, 1.0)),
            Draw(
                draw.site,
                draw.guard,
                variable,
                tuple(forms),
                truncated(family.base or family),
                parameters,
            ),
        ]


def _cuts(graph: Graph) -> list[Observe]:
    cuts = [node for node in graph.nodes if isinstance(node, Observe) and is_bare(node)]
    return [n for n in cuts if not n.region.outside and n.region.low < n.region.high]


def _openings(limits: list[tuple[Observe, Form, float]]) -> Iterator[Observe]:
    """That a window is not empty. Its mass says so too, but shows a search no way out."""
    edges = [
        (node, rest.scaled(-1 / slope), node.region.mapped(1 / slope, 0.0))
        for node, rest, slope in limits
        if node.guard is None
    ]
    for (node, start, lower), (_, end, upper) in itertools.permutations(edges, 2):
        if lower.low > -INF and upper.high < INF:
            width = end.plus(start, -1.0).scaled(1.0, upper.high - lower.low)
            if width.terms:
                yield changed(node, forms=(width, ZERO), region=ABOVE_ZERO)


def windows_as_likelihoods(graph: Graph) -> Graph:
    """A draw that only observed inequalities read leaves just the mass of its window."""
    readers: dict[int, list[Observe]] = {}
    for node in _cuts(graph):
        readers.setdefault(max(node.forms[0].terms, default=-1), []).append(node)
    if not (readers := {v: own for v, own in readers.items() if 1 < len(own) <= _MAX_TERMS}):
        return graph
    count, windows = uses(graph), _Windows(graph := graph.copy(), False)
    new, done, openings = list[Node](), set[Node | None](), dict[Any, Node]()
    for variable, own in readers.items():
        if count[variable] == len(own) and type(windows.defined.get(variable)) is not Assign:
            if all(map(windows.take, own)) and len(windows.limits.get(variable, ())) == len(own):
                new.append(windows.drawn(variable)[0])
                done |= {*own, windows.defined.get(variable)}
                openings |= {n.forms[0].key(): n for n in _openings(windows.limits[variable])}
    nodes = [node for node in graph.nodes if node not in done]
    return graph.with_nodes(in_order([*nodes, *openings.values(), *new]))


def truncated_draws(graph: Graph, flat: bool = False) -> Graph:
    cuts = _cuts(graph)
    if not cuts:
        return graph
    windows = _Windows(graph := graph.copy(), flat)
    # A window that moves can be empty. Its observation stays, to show a search the way out.
    done = {
        node
        for node in cuts
        if windows.take(node) and len(node.inputs()) == 1 and not windows.reads
    }
    nodes = [node for node in graph.nodes if node not in done and node.out not in windows.limits]
    return graph.with_nodes(in_order(nodes + [n for v in windows.limits for n in windows.drawn(v)]))

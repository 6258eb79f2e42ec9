"""A loop over data that is kept as one node, and the ordinary nodes that it stands for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from soga.errors import Site, over_limit
from soga.graph.dataflow import ROOTS, ancestors, substituted, with_substituted_results
from soga.graph.folding import PURE, Folder
from soga.graph.forms import Array, Form, variables_of
from soga.graph.nodes import (
    NO_OUTPUT,
    OBSERVATIONS,
    Apply,
    ApplyVector,
    Assign,
    Draw,
    Graph,
    Kind,
    Multiple,
    Node,
    Observe,
    Test,
    Weigh,
)
from soga.graph.stacking import as_rows

_FEW_TURNS = 8
"""Fewer turns than this are not worth an array."""


class Case(NamedTuple):
    """The turns of a loop that take the same way through every test on data."""

    turns: Array
    """Their numbers, in rising order."""
    body: list[Node]
    """The scalar nodes of one turn."""
    columns: dict[int, Array]
    """The variables that stand for data, each with its value in each of `turns`."""
    variables: tuple[int, ...]
    """All that is new in each turn: columns, state, noise and the outputs of `body`."""
    state: tuple[int, ...] = ()
    """The variables that hold what the turn before left."""
    following: tuple[Form, ...] = ()
    """What this turn leaves for the next."""
    collected: tuple[tuple[Form, Array], ...] = ()
    """Forms that are kept from every turn, each with the variables that take its values."""


@dataclass(slots=True, eq=False)
class Loop(Multiple):
    """Run `turns` turns, each by the one of `cases` that lists it. It has no guard.

    Variables of a body are numbered in the graph's own `kinds`. A column is of kind `INTEGER` or
    `DISCRETE`. A noise among a case's `variables` is drawn afresh in each turn. Any variable that
    is not among them comes from outside, and is the same in all turns.

    `forms` has the state before the first turn, and then each outside variable that a body reads.
    `outs` has the collected variables, and the `variables` of each case, which keep the values of
    that case's last turn. Bodies name outside variables directly, so substituting in `forms`
    does not reach them: expand a graph before rewriting it.
    """

    turns: int
    cases: tuple[Case, ...]

    @property
    def initial(self) -> tuple[Form, ...]:
        return self.forms[: len(self.cases[0].state)]


@dataclass(slots=True, eq=False)
class Scan(Multiple):
    """`outs` is the log likelihood of a loop's `cases`, whose observed draws are likelihoods.

    `forms` has the variables `outside`, and then the first state. If that state is discrete and
    random, `states (K, d)` has its values instead, and there is an output for starting from each.
    """

    cases: tuple[Case, ...]
    outside: tuple[int, ...]
    states: Array | None = None


def recurrence(case: Case) -> list[Node]:
    """The nodes of a turn that decide the next state."""
    return ancestors(case.body, variables_of(case.following), ())


def observes(node: Node) -> bool:
    """Whether a node is an observation, or a loop with one in its body."""
    if type(node) is Loop:
        return any(observes(inner) for case in node.cases for inner in case.body)
    return isinstance(node, OBSERVATIONS)


def _reads(case: Case) -> list[int]:
    """The variables that a turn reads, its own among them."""
    forms = [*case.following, *[form for form, _ in case.collected]]
    return [*variables_of(forms), *[v for node in case.body for v in node.inputs()]]


def new_loop(
    site: Site,
    initial: Sequence[Form],
    turns: int,
    cases: Sequence[Case],
    outs: Iterable[int] | None = None,
) -> Loop:
    """A loop with its `forms` worked out and, unless they are given, its `outs`."""
    own = {variable for case in cases for variable in case.variables}
    outer = dict.fromkeys(v for case in cases for v in _reads(case) if v not in own)
    if outs is None:
        outs = chain(own, *[series.tolist() for case in cases for _, series in case.collected])
    forms = (*initial, *[Form({variable: 1.0}) for variable in outer])
    return Loop(site, None, NO_OUTPUT, forms, tuple(outs), turns, tuple(cases))


def can_repeat(case: Case, graph: Graph) -> bool:
    """Whether copies of a body, with data in place of its columns, mean what tracing each does."""
    functions = {node.out for node in case.body if type(node) is Apply}
    for node in case.body:
        if type(node) not in (*PURE, Draw, Observe, Weigh, ApplyVector) or node.site.order:
            return False
        if any(form.is_array for form in node.forms) or len(getattr(node, "counts", "1")) > 1:
            return False
        if type(node) is Observe:
            terms = [variable for variable in node.forms[0].terms if variable not in case.columns]
            if len(terms) == 1 and terms[0] not in case.variables:
                return False  # The tracer would learn bounds that hold after the loop.
            if len(terms) == 1 and terms[0] in functions and node.region.is_point:
                if graph.kinds[terms[0]] > Kind.DISCRETE:
                    return False  # The tracer would invert the function at each datum.
    return True


def trimmed(graph: Graph) -> Graph:
    """Without the nodes, state and outputs that nothing needs, and with the work that is the same
    in every turn done before its loop. The `outs` of each loop are those that are read."""
    needed, kept = graph.returned(), list[Node]()
    for node in reversed(graph.nodes):
        if type(node) is Loop:
            nodes = _trimmed(node, needed)
        else:
            is_needed = isinstance(node, ROOTS) or not needed.isdisjoint(node.outputs())
            nodes = [node] * is_needed
        for part in reversed(nodes):
            kept.append(part)
            needed.update(part.inputs())
    return graph.with_nodes(kept[::-1])


def _trimmed(loop: Loop, needed: set[int]) -> list[Node]:
    live: list[int] = []
    whole = [
        case._replace(collected=tuple(c for c in case.collected if _is_read(c[1], needed)))
        for case in loop.cases
    ]
    while True:
        cases, found = [], set(live)
        for case in whole:
            state = tuple(case.state[place] for place in live)
            new = case._replace(
                body=[], state=state, following=tuple(case.following[i] for i in live)
            )
            wanted = [*_reads(new), *needed.intersection(case.variables)]
            body = ancestors(case.body, wanted, ROOTS)
            used = set(wanted).union(state, *[(*node.inputs(), *node.outputs()) for node in body])
            found.update(place for place, variable in enumerate(case.state) if variable in used)
            columns = {v: values for v, values in case.columns.items() if v in used}
            variables = tuple(variable for variable in case.variables if variable in used)
            cases.append(new._replace(body=body, columns=columns, variables=variables))
        if len(found) == len(live):
            break
        live = sorted(found)
    before: list[Node] = []
    cases = [_hoisted(case, before) for case in cases]
    if not any(case.body or case.variables or case.collected for case in cases):
        return before
    outs = needed.intersection(loop.outs).difference(node.out for node in before)
    return [*before, new_loop(loop.site, [loop.forms[i] for i in live], loop.turns, cases, outs)]


def _is_read(variables: Array, needed: set[int]) -> bool:
    return not needed.isdisjoint(variables.tolist())


def _hoisted(case: Case, before: list[Node]) -> Case:
    own, body = set(case.variables), []
    for node in case.body:
        is_pure = type(node) in PURE and not (type(node) is Test and node.dense)
        if is_pure and node.guard is None and own.isdisjoint(node.inputs()):
            before.append(node)
            own.remove(node.out)
        else:
            body.append(node)
    return case._replace(body=body, variables=tuple(v for v in case.variables if v in own))


def expanded(
    graph: Graph,
    *,
    max_nodes: int | None = None,
    advance: Callable[[int, int], None] = lambda done, total: None,
) -> Graph:
    """The graph with each loop as ordinary nodes, and its data as constants and coefficients.

    Independent turns that only observe draws become array-valued nodes.
    """
    if not any(type(node) is Loop for node in graph.nodes):
        return graph
    folder = _expanded(trimmed(graph), max_nodes, advance, None)
    return with_substituted_results(folder.graph, folder.nodes, folder.values)


def around(graph: Graph, loop: Loop) -> Graph:
    """A trimmed graph with every loop but one expanded, and the same variables in its results."""
    if not any(type(node) is Loop and node is not loop for node in graph.nodes):
        return graph
    folder = _expanded(graph, None, lambda done, total: None, loop)
    for variable in sorted(graph.returned() & folder.values.keys()):
        folder.nodes.append(Assign(loop.site, None, variable, (folder.values[variable],)))
    return folder.graph


def _expanded(
    graph: Graph,
    max_nodes: int | None,
    advance: Callable[[int, int], None],
    but: Loop | None,
) -> Folder:
    result = Graph([], list(graph.kinds), dict(graph.bounds), graph.results, graph.site)
    folder = Folder(result)
    for node in graph.nodes:
        if type(node) is not Loop:
            folder.keep(node)
            continue
        cases = [_substituted(case, folder.values) for case in node.cases]
        initial = [folder.form(form) for form in node.initial]
        if node is but:
            result.nodes.append(new_loop(node.site, initial, node.turns, cases, node.outs))
            continue
        if not initial:
            cases = [_stacked(result, node, case) for case in cases]
        size = len(result.nodes) + sum(len(case.turns) * _weight(case) for case in cases)
        if max_nodes is not None and size > max_nodes:
            advice = "Observe whole arrays at once, or use fewer data."
            error = over_limit("the unrolled model is too large", "max_nodes", max_nodes, advice)
            raise error.at(node.site)
        _unroll(folder, node, cases, initial, advance)
    return folder


def _weight(case: Case) -> int:
    """About how many nodes a turn becomes."""
    return sum(case.columns.keys().isdisjoint(n.inputs()) or n.out == NO_OUTPUT for n in case.body)


def _substituted(case: Case, values: dict[int, Form]) -> Case:
    return case._replace(
        body=[substituted(node, values) for node in case.body],
        following=tuple(form.substituted(values) for form in case.following),
        collected=tuple((form.substituted(values), outs) for form, outs in case.collected),
    )


def _part(case: Case, turns: slice) -> Case:
    columns = {variable: values[turns] for variable, values in case.columns.items()}
    return case._replace(turns=case.turns[turns], columns=columns)


def _stacked(graph: Graph, loop: Loop, case: Case) -> Case:
    """Add independent turns to a graph as arrays. Gives the turns that are left."""
    if case.collected or len(case.turns) < _FEW_TURNS:
        return case
    count = len(case.turns) - (not set(case.variables).isdisjoint(loop.outs))
    most = _part(case, slice(count))._replace(body=ancestors(case.body, (), ROOTS))
    rows = as_rows(graph, most.body, most.columns, most.variables, count)
    if rows is None:
        return case
    graph.nodes += rows
    return _part(case, slice(count, None))


def _unroll(
    folder: Folder,
    loop: Loop,
    cases: list[Case],
    state: list[Form],
    advance: Callable[[int, int], None],
) -> None:
    values, kinds, repeat = folder.values, folder.kinds, folder.repeat
    plans = []
    for case in cases:
        noise = [variable for variable in case.variables if kinds[variable] is Kind.NOISE]
        columns = [(v, iter(column.tolist())) for v, column in case.columns.items()]
        collected = [(form, iter(outs.tolist())) for form, outs in case.collected]
        plans.append((case, noise, columns, collected))
    owners = np.arange(len(cases)).repeat([len(case.turns) for case in cases])
    order = np.concatenate([case.turns for case in cases]).argsort(kind="stable")
    for done, owner in enumerate(owners[order].tolist()):
        if not done % 1024:
            advance(len(folder.nodes), 0)
        case, noise, columns, collected = plans[owner]
        values.update(zip(case.state, state, strict=True))
        for variable, column in columns:
            values[variable] = Form({}, next(column))
        for variable in noise:
            values[variable] = Form({folder.noise(): 1.0})
        for node in case.body:
            repeat(node)
        state = [folder.settled(folder.form(form), loop) for form in case.following]
        for form, outs in collected:
            values[next(outs)] = folder.form(form)

"""Fusing a stretch of linear-Gaussian statements into one observation and one assignment."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from soga.decompositions import upper_factor
from soga.graph.dataflow import mixtures
from soga.graph.forms import AT_ZERO, Array, Form
from soga.graph.nodes import NO_OUTPUT, Assign, Graph, Kind, Linear, Node, Observe

_MIN_NODES = 24
_MAX_NODES = 120
"""The cost of fusing grows with the cube of a stretch, and each stretch has a fixed cost."""
_MAX_INPUTS = 64
_MIN_PIVOT = 1e-6
"""A stretch stays unfused if an observation is this nearly implied by the ones before it."""
_MAX_GROWTH = 1e4
"""Or if it magnifies its inputs so much that their rounding would show."""
_ONE = Form({}, 1.0)


class _Fusion(NamedTuple):
    """Rows for the observations, made independent, and then for the outputs."""

    loadings: Array
    """On the inputs."""
    transfer: Array
    """On the constants of the statements."""
    spreads: Array
    """The noise of each observation."""
    noise: Array
    """A square root of the covariance of the outputs."""


def _stretches(graph: Graph) -> Iterator[range]:
    kinds, dense = graph.kinds, Kind.DENSITY
    others = [
        place
        for place, node in enumerate(graph.nodes)
        if node.guard is not None
        or not (
            (type(node) is Assign and kinds[node.out] is dense)
            or (
                type(node) is Observe
                and node.region == AT_ZERO
                and not node.forms[1].terms
                and type(node.forms[0].const) is not np.ndarray
            )
        )
    ]
    for before, after in zip([-1, *others], [*others, len(graph.nodes)], strict=True):
        for start in range(before + 1, after - _MIN_NODES + 1, _MAX_NODES):
            yield range(start, min(start + _MAX_NODES, after))


def fused_stretches(graph: Graph, max_outputs: int) -> Graph:
    nodes, kinds, noise = graph.nodes, graph.kinds, Kind.NOISE
    stretches = list(_stretches(graph)) if len(nodes) >= _MIN_NODES else []
    if not stretches:
        return graph
    reads = [[v for i in stretch for v in nodes[i].forms[0].terms] for stretch in stretches]
    inside = np.zeros(len(nodes), bool)
    readers = np.zeros(len(kinds), np.intp)  # How many stretches, other nodes and results read it.
    for stretch, read in zip(stretches, reads, strict=True):
        inside[stretch.start : stretch.stop] = True
        readers[read] += 1
    rest = [nodes[place] for place in np.flatnonzero(~inside)]
    readers[[*graph.returned(), *(v for node in rest for v in node.inputs())]] += 1
    count = readers.tolist()
    mixed = (
        mixtures(graph) if any(type(n) not in (Assign, Observe, Linear) for n in rest) else set()
    )

    known: dict[Hashable, _Fusion | None] = {}  # A loop gives the same stretch again and again.
    result, position = [], 0
    for stretch, read in zip(stretches, reads, strict=True):
        part: list[Any] = nodes[stretch.start : stretch.stop]
        column = {node.out: place for place, node in enumerate(part) if node.out != NO_OUTPUT}
        seen = dict.fromkeys(read)
        outs = [v for v in column if count[v] > (v in seen)]
        inputs = [v for v in seen if v not in column and (count[v] > 1 or kinds[v] is not noise)]
        if (
            len(outs) > max_outputs
            or len(inputs) > _MAX_INPUTS
            or len(mixed.intersection(inputs)) > 2
        ):
            continue
        column |= {v: len(part) + place for place, v in enumerate(inputs)}
        own = [v for v in seen if v not in column]
        column |= {v: len(part) + len(inputs) + place for place, v in enumerate(own)}
        forms = [node.forms[0] for node in part]
        observed = [place for place, node in enumerate(part) if node.out == NO_OUTPUT]
        outline = (
            tuple([len(form.terms) for form in forms]),
            tuple([column[v] for v in read]),
            tuple([c for form in forms for c in form.terms.values()]),
            tuple([(place, part[place].forms[1].const * part[place].spread) for place in observed]),
            tuple([column[out] for out in outs]),
            (len(inputs), len(own)),
        )
        if outline not in known:
            if len(known) > 256:
                known.clear()
            known[outline] = _fusion(*outline)
        if (fusion := known[outline]) is not None:
            constants = fusion.transfer @ [form.const for form in forms]
            result += nodes[position : stretch.start]
            result += _nodes(part, observed, inputs, outs, fusion, constants)
            position = stretch.stop
    return graph.with_nodes(result + nodes[position:])


@np.errstate(all="ignore")
def _fusion(
    lengths: tuple[int, ...],
    columns: tuple[int, ...],
    coefficients: tuple[float, ...],
    observed: tuple[tuple[int, float], ...],
    outs: tuple[int, ...],
    widths: tuple[int, int],
) -> _Fusion | None:
    """Write observations and outputs as `A inputs + T constants + N noises`, with `N` triangular.

    Columns are the statements, then the inputs, then the noises that nothing else reads.
    """
    size, count, (inputs, noises) = len(lengths), len(observed), widths
    table = np.zeros((size, size + inputs + noises + count))
    table[np.arange(size).repeat(lengths), columns] = coefficients
    for order, (place, spread) in enumerate(observed):
        table[place, size + inputs + noises + order] = spread
    wanted = [*(place for place, _ in observed), *outs]
    transfer = _substituted(table[:, :size], np.eye(size)[:, wanted], transposed=True).T
    loadings, noise = np.split(transfer @ table[:, size:], [inputs], axis=1)
    if not (np.isfinite(transfer).all() and np.isfinite(noise).all()):
        return None
    lower = upper_factor(noise.T).T if noise.size else noise
    pivots = np.diagonal(lower)[:count]
    implied = np.abs(pivots) <= _MIN_PIVOT * np.linalg.norm(noise[:count], axis=1)
    largest = np.abs(table[:, : size + inputs]).max(initial=1)
    if implied.any() or np.abs(loadings).max(initial=0) > _MAX_GROWTH * largest:
        return None
    known = np.hstack([loadings, transfer])
    known[:count] = _substituted(-np.tril(lower[:count, :count], -1) / pivots, known[:count])
    known[count:] -= lower[count:, :count] / pivots @ known[:count]
    return _Fusion(known[:, :inputs], known[:, inputs:], np.abs(pivots), lower[count:, count:])


def _nodes(
    part: list[Node],
    observed: list[int],
    inputs: list[int],
    outs: list[int],
    fusion: _Fusion,
    constants: Array,
) -> Iterator[Node]:
    def form(rows: slice) -> Form:
        columns = fusion.loadings[rows].T
        return Form(
            {inputs[i]: columns[i] for i in np.flatnonzero(columns.any(axis=1))}, constants[rows]
        )

    if observed:
        forms = form(slice(len(observed))), _ONE
        yield Observe(part[observed[0]].site, None, NO_OUTPUT, forms, AT_ZERO, fusion.spreads)
    if outs:
        values = (form(slice(len(observed), None)),)
        yield Linear(part[-1].site, None, NO_OUTPUT, values, tuple(outs), fusion.noise)


def _substituted(below: Array, values: Array, transposed: bool = False) -> Array:
    """The solution of `x = below @ x + values`, for a strictly lower triangular `below`."""
    from scipy.linalg import solve_triangular  # Slow to import, and short models never get here.

    if not values.size:
        return values
    options = {"trans": int(transposed), "unit_diagonal": True, "check_finite": False}
    return np.asarray(solve_triangular(-below, values, lower=True, **options))

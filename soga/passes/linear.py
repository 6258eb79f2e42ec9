"""Fusing a stretch of linear-Gaussian statements into one observation and one assignment."""

from __future__ import annotations

import numpy as np

from soga.cfg import NO_OUTPUT, Assign, Graph, Kind, Linear, Node, Observe
from soga.forms import AT_ZERO, Array, Form
from soga.passes.usage import mixtures

_MIN_NODES = 24
_MAX_NODES = 96
"""The cost of fusing grows with the cube of a stretch, and each stretch has a fixed cost."""
_MAX_INPUTS = 64
_MIN_PIVOT = 1e-6
"""A stretch stays unfused if an observation is this nearly implied by the ones before it."""
_MAX_GROWTH = 1e4
"""Or if it magnifies its inputs so much that their rounding would show."""


def _is_linear(node: Node, kinds: list[Kind]) -> bool:
    if node.guard is not None:
        return False
    if type(node) is Assign:
        return kinds[node.out] is Kind.DENSITY
    if type(node) is not Observe or node.region != AT_ZERO:
        return False
    return not node.forms[1].terms and type(node.forms[0].const) is not np.ndarray


def fused_stretches(graph: Graph, max_outputs: int) -> Graph:
    nodes, kinds = graph.nodes, graph.kinds
    if len(nodes) < _MIN_NODES:
        return graph
    stretches, start = [], 0
    for end, node in enumerate([*nodes, None]):
        if node is None or not _is_linear(node, kinds):
            if end - start >= _MIN_NODES:
                pieces = -(-(end - start) // _MAX_NODES)
                cuts = [start + (end - start) * i // pieces for i in range(pieces + 1)]
                stretches += zip(cuts, cuts[1:], strict=False)
            start = end + 1
    if not stretches:
        return graph
    mixed = mixtures(graph) if sum(b - a for a, b in stretches) < len(nodes) else set()
    first: dict[int, int] = {}
    last: dict[int, int] = {}
    for i, node in enumerate(nodes):
        for variable in node.inputs():
            last[variable] = i
            if variable not in first:
                first[variable] = i
    last.update(dict.fromkeys(graph.returned(), len(nodes)))
    result, position = [], 0
    for start, end in stretches:
        part = nodes[start:end]
        outs = [node.out for node in part if last.get(node.out, 0) >= end]
        fused = None
        if len(outs) <= max_outputs:
            read = {v: None for node in part for v in node.forms[0].terms}
            made = {node.out for node in part}
            own = {
                v for v in read if kinds[v] is Kind.NOISE and start <= first[v] and last[v] < end
            }
            inputs = [v for v in read if v not in made and v not in own]
            if len(inputs) <= _MAX_INPUTS and len(mixed.intersection(inputs)) <= 2:
                fused = _fused(part, inputs, sorted(own), outs)
        result += nodes[position:start] + (part if fused is None else fused)
        position = end
    return graph.with_nodes(result + nodes[position:])


def _fused(
    part: list[Node], inputs: list[int], noises: list[int], outs: list[int]
) -> list[Node] | None:
    """Write observations and outputs as `A inputs + c + N noises`, and make `N` triangular."""
    size, known = len(part), len(inputs) + 1
    observed = [i for i, node in enumerate(part) if node.out == NO_OUTPUT]
    place = {node.out: i for i, node in enumerate(part)}
    column = place | {v: size + i for i, v in enumerate([*inputs, NO_OUTPUT, *noises])}
    forms = [node.forms[0] for node in part]
    table = np.zeros((size, size + known + len(noises) + len(observed)))
    rows = np.arange(size).repeat([len(form.terms) for form in forms])
    columns = [column[v] for form in forms for v in form.terms]
    table[rows, columns] = [c for form in forms for c in form.terms.values()]
    table[:, size + known - 1] = [form.const for form in forms]
    own_noise = [part[i].forms[1].const * part[i].spread for i in observed]  # type: ignore[attr-defined]
    table[observed, size + known + len(noises) + np.arange(len(observed))] = own_noise
    wanted = observed + [place[out] for out in outs]
    solved = _substituted(table[:, :size], table[:, size:])[wanted]
    loadings, noise, count = solved[:, :known], solved[:, known:], len(observed)
    if noise.shape[1] < count or not np.isfinite(solved).all():
        return None
    lower = np.linalg.qr(noise.T, mode="r").T if noise.size else noise
    pivots, lengths = np.abs(np.diagonal(lower)[:count]), np.linalg.norm(noise[:count], axis=1)
    growth = np.abs(loadings[:, :-1]).max(initial=0) / np.abs(table[:, : size + known - 1]).max(
        initial=1
    )
    if (pivots <= _MIN_PIVOT * lengths).any() or growth > _MAX_GROWTH:
        return None
    signed = np.diagonal(lower)[:count]
    innovations = _substituted(-np.tril(lower[:count, :count], -1) / signed, loadings[:count])
    outputs = loadings[count:] - lower[count:, :count] / signed @ innovations

    def form(matrix: Array) -> Form:
        terms = {v: c for v, c in zip(inputs, matrix.T, strict=False) if c.any()}
        return Form(terms, matrix[:, -1])

    nodes: list[Node] = []
    if observed:
        forms = [form(innovations), Form({}, 1.0)]
        nodes.append(
            Observe(part[observed[0]].site, None, NO_OUTPUT, tuple(forms), AT_ZERO, pivots)
        )
    if outs:
        nodes.append(
            Linear(
                part[-1].site, None, NO_OUTPUT, (form(outputs),), tuple(outs), lower[count:, count:]
            )
        )
    return nodes


def _substituted(below: Array, values: Array) -> Array:
    """The solution of `x = below @ x + values`, for a strictly lower triangular `below`."""
    from scipy.linalg import solve_triangular  # Slow to import, and short models never get here.

    if not len(values):
        return values
    return np.asarray(
        solve_triangular(-below, values, lower=True, unit_diagonal=True, check_finite=False)
    )

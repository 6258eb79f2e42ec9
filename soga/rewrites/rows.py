"""Observations as rows of one node: gathered from loops, and parted where they are independent."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from soga.graph.dataflow import changed, guard_key
from soga.graph.forms import Argument, Array, Call, Expression, Form, stack
from soga.graph.nodes import Graph, Node, Observe, Weigh


def is_measurement(node: Node) -> bool:
    """Whether a node observes forms through Gaussian noise."""
    if type(node) is not Observe or not node.region.is_point:
        return False
    return bool(node.forms[1].terms or node.forms[1].const)


def row_count(node: Node) -> int:
    return len(node.counts) if isinstance(node, Weigh) else int(np.size(node.forms[0].const))


def outline(expression: Expression) -> Hashable:
    """Equal for expressions that differ only in their constants."""
    if isinstance(expression, Call):
        return (expression.function, *map(outline, expression.arguments))
    return expression.position if isinstance(expression, Argument) else None


def likeness(node: Observe | Weigh) -> Hashable:
    """Equal for nodes that can be stacked."""
    if isinstance(node, Observe):
        return guard_key(node), node.region, node.forms[1].key()
    return guard_key(node), node.family, *map(outline, node.parameters)


def stacked(nodes: Sequence[Any]) -> Any:
    """Alike observations as one node."""
    if len(nodes) == 1:
        return nodes[0]
    first, sizes = nodes[0], [row_count(node) for node in nodes]

    def column(values: list[Any]) -> Array:
        if len(values) == sum(sizes) and not any(isinstance(v, np.ndarray) for v in values):
            return np.array(values, float)
        return np.concatenate(
            [np.broadcast_to(v, size) for v, size in zip(values, sizes, strict=True)]
        )

    if isinstance(first, Observe):
        form = stack([node.forms[0] for node in nodes])
        return changed(
            first, forms=(form, first.forms[1]), spread=column([n.spread for n in nodes])
        )

    def joined_form(forms: Sequence[Form]) -> Form:
        if not any(form.is_array for form in forms) and len({form.key() for form in forms}) == 1:
            return forms[0]
        pairs = zip(forms, sizes, strict=True)
        return stack(
            [f if n == 1 else Form(f.terms, np.broadcast_to(f.const, n)) for f, n in pairs]
        )

    def joined(parts: Sequence[Any]) -> Expression:
        if isinstance(parts[0], Call):
            arguments = zip(*[part.arguments for part in parts], strict=True)
            return Call(parts[0].function, tuple(map(joined, arguments)))
        if isinstance(parts[0], Argument):
            lows, highs = zip(*[part.bounds for part in parts], strict=True)
            return Argument(parts[0].position, (min(lows), max(highs)))
        values = column(list(parts))
        return float(values[0]) if (values == values[0]).all() else values

    forms = tuple(map(joined_form, zip(*[node.forms for node in nodes], strict=True)))
    parameters = tuple(map(joined, zip(*[node.parameters for node in nodes], strict=True)))
    counts = np.concatenate([node.counts for node in nodes])
    return changed(first, forms=forms, parameters=parameters, counts=counts)


def _constants(expression: Expression) -> list[Array]:
    if isinstance(expression, Call):
        return [array for argument in expression.arguments for array in _constants(argument)]
    return [expression] if isinstance(expression, np.ndarray) else []


def _counted(node: Node) -> Node:
    """With equal rows counted instead of repeated, and a form that all rows share made scalar."""
    if type(node) is not Weigh or len(node.counts) == 1:
        return node
    forms = []
    for form in node.forms:
        if form.is_array and all(np.ptp(c) == 0 for c in (*form.terms.values(), form.const)):
            form = form.rows(0)
        forms.append(form)
    node = changed(node, forms=tuple(forms))
    if any(form.is_array for form in forms):
        return node
    columns = [array for parameter in node.parameters for array in _constants(parameter)]
    table = np.column_stack(columns or [np.zeros(len(node.counts))])
    order = np.lexsort(table.T)
    first = np.append(True, (table[order][1:] != table[order][:-1]).any(axis=1))
    counts = np.add.reduceat(node.counts[order], np.flatnonzero(first))
    return changed(node.rows(order[first]), counts=counts)


def gathered(graph: Graph, literal: bool) -> Graph:
    """One node for the observations that read the same variables. With `literal`, only for
    neighbouring Gaussian ones, which gives the same numbers."""
    groups: dict[Hashable, list[Node]] = {}
    previous, stretch = None, 0
    for node in graph.nodes:
        key: Hashable = node
        if isinstance(node, Observe | Weigh) and (
            is_measurement(node) or (type(node) is Weigh and not literal)
        ):
            key = likeness(node), *[frozenset(form.terms) for form in node.forms]
            if literal and any(not graph.is_discrete(form) for form in node.forms[1:]):
                key = node
        stretch += literal and key != previous
        groups.setdefault((stretch, key), []).append(node)
        previous = key
    return graph.with_nodes([_counted(stacked(group)) for group in groups.values()])


def separated(graph: Graph) -> Graph:
    """Where each row of a node reads one variable, a node for each variable."""
    nodes: list[Node] = []
    for node in graph.nodes:
        arrays = [i for i, form in enumerate(node.forms) if form.is_array]
        if not isinstance(node, Observe | Weigh) or len(arrays) != 1:
            nodes.append(node)
            continue
        form = node.forms[arrays[0]]
        if len(form.terms) < 2 or any(np.all(c) for c in form.terms.values()):
            nodes.append(node)
            continue
        reads = form.matrix() != 0
        if reads.sum(axis=1).max() > 1:
            nodes.append(node)
            continue
        owners = np.where(reads.any(axis=1), reads.argmax(axis=1), -1)
        variables = list(form.terms)
        for owner in np.unique(owners):
            terms = {variables[owner]: form.terms[variables[owner]]} if owner >= 0 else {}
            forms = [
                *node.forms[: arrays[0]],
                Form(terms, form.const),
                *node.forms[arrays[0] + 1 :],
            ]
            rows = np.flatnonzero(owners == owner)
            nodes.append(changed(node, forms=tuple(forms)).rows(rows if len(rows) > 1 else rows[0]))
    return graph.with_nodes(nodes)

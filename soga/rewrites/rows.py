"""Observations as rows of one node: gathered from loops, and parted where they are independent."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from soga.distributions import families
from soga.graph.dataflow import changed, definitions, guard_key
from soga.graph.forms import Argument, Array, Call, Expression, Form, stack
from soga.graph.nodes import Graph, Node, Observe, Weigh

_MAX_DENSE = 20_000_000
"""The most coefficients in a form that is written out in full."""
_MAX_APART = 20_000
"""More variables than this are quicker to work on together, even if they are independent."""
_MANY_ROWS, _PROBED = 200, 2000
"""Equal rows of arrays are looked for from this many, if some of the first are equal."""
_CONJUGATE = (families.BETA, families.UNIFORM, families.GAMMA, families.EXPONENTIAL)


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
        if (
            form.is_array
            and not form.is_sparse
            and all(np.ptp(c) == 0 for c in (*form.terms.values(), form.const))
        ):
            form = form.rows(0)
        forms.append(form)
    node = changed(node, forms=tuple(forms))
    columns = [array for parameter in node.parameters for array in _constants(parameter)]
    if arrays := [form for form in forms if form.is_array]:
        if len(node.counts) < _MANY_ROWS:
            return node
        columns += [column for form in arrays for column in _fingerprints(form)]
        if len(np.unique(columns[-1][:_PROBED])) > 0.95 * min(len(node.counts), _PROBED):
            return node
    table = np.column_stack(columns or [np.zeros(len(node.counts))])
    order = np.lexsort(table.T)
    first = np.append(True, (table[order][1:] != table[order][:-1]).any(axis=1))
    counts = np.add.reduceat(node.counts[order], np.flatnonzero(first))
    return changed(node.rows(order[first]), counts=counts)


def _fingerprints(form: Any) -> list[Array]:
    """Columns that two rows of a form share only if they are equal."""
    matrix = form.coefficients if form.is_sparse else form.matrix()
    weights = np.random.default_rng(0).uniform(1, 2, (matrix.shape[1], 2))
    weights /= np.maximum(np.ravel(abs(matrix).sum(axis=0)), 1e-300)[:, None]
    return [form.const, *(matrix @ weights).T]


def _gathered(graph: Graph, keys: list[Hashable]) -> Graph:
    groups: dict[Hashable, list[Node]] = {}
    for node, key in zip(graph.nodes, keys, strict=True):
        groups.setdefault(key, []).append(node)
    return graph.with_nodes([_counted(stacked(group)) for group in groups.values()])


def _key(node: Any) -> Hashable:
    if any(form.is_sparse for form in node.forms):
        return node  # type: ignore[no-any-return]
    return likeness(node), *[frozenset(form.terms) for form in node.forms]


def gathered(graph: Graph) -> Graph:
    """One node for the observations that read the same variables."""
    stackable = [type(node) is Weigh or is_measurement(node) for node in graph.nodes]
    return _gathered(
        graph, [_key(n) if s else n for n, s in zip(graph.nodes, stackable, strict=True)]
    )


def gathered_neighbours(graph: Graph) -> Graph:
    """The same for neighbouring Gaussian observations only, which keeps the paper's numbers."""
    keys: list[Hashable] = []
    previous, stretch = None, 0
    for node in graph.nodes:
        key = _key(node) if is_measurement(node) and graph.is_discrete(node.forms[1]) else node
        stretch, previous = stretch + (key != previous), key
        keys.append((stretch, key))
    return _gathered(graph, keys)


def sparse_if_array(form: Form) -> Form:
    from soga.graph.sparse import SparseForm  # Slow to import, and small models never need it.

    return SparseForm.of(form) if form.is_array else form


def densified(graph: Graph) -> Graph:
    """Without sparse forms, for a method that has one dense block: a large one row by row."""
    nodes: list[Node] = []
    for node in graph.nodes:
        if not any(form.is_sparse for form in node.forms):
            nodes.append(node)
        elif max([len(form.terms) for form in node.forms]) * row_count(node) > _MAX_DENSE:
            assert isinstance(node, Observe | Weigh)
            nodes += [node.rows(row) for row in range(row_count(node))]
        else:
            nodes.append(
                changed(node, forms=tuple(Form(f.terms.copy(), f.const) for f in node.forms))
            )
    return graph.with_nodes(nodes)


def separated(graph: Graph) -> Graph:
    """Where each row of a node reads one variable, and nothing ties those, a node for each."""
    defined, nodes = definitions(graph.nodes), list[Node]()
    for node in graph.nodes:
        arrays = [i for i, form in enumerate(node.forms) if form.is_array]
        form = node.forms[arrays[0]] if len(arrays) == 1 else None
        if form is None or len(form.terms) < 2 or not isinstance(node, Observe | Weigh):
            nodes.append(node)
            continue
        draws = [defined.get(variable) for variable in form.terms]
        alone = len(node.inputs()) == len(draws) and not any(d and d.inputs() for d in draws)
        counts = type(node) is Weigh and all(
            getattr(d, "family", None) in _CONJUGATE for d in draws
        )
        if not (alone or counts) or (not form.is_sparse and any(map(np.all, form.terms.values()))):
            nodes.append(node)
            continue
        own: Any = sparse_if_array(form)
        rows, variables, _ = own.entries()
        if len(rows) != len(form.const) or (np.diff(rows) != 1).any() or len(draws) > _MAX_APART:
            nodes.append(node)
            continue
        node = changed(node, forms=tuple(own if f is form else f for f in node.forms))
        order = np.argsort(variables, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(variables[order])) + 1):
            part = node.rows(group if len(group) > 1 else group[0])
            nodes.append(
                changed(part, forms=tuple(Form(f.terms.copy(), f.const) for f in part.forms))
            )
    return graph.with_nodes(nodes)

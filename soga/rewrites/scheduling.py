"""Ordering independent nodes so that few variables are live: variable elimination."""

from __future__ import annotations

from soga.graph.dataflow import ROOTS
from soga.graph.nodes import OBSERVATIONS, Assign, Draw, Graph, Kind, Node, Observe, Select


def scheduled(graph: Graph, equalities_first: bool = False) -> Graph:
    """Each node runs when an observation or a result needs it, or sooner if that frees a variable.

    Observations of discrete values run as soon as they can. Nodes that approximate, and the other
    observations, keep their order, unless all equalities are to go first.
    """
    nodes, kinds, returned = graph.nodes, graph.kinds, graph.returned()
    inputs = [node.inputs() for node in nodes]
    maker = {variable: i for i, node in enumerate(nodes) for variable in node.outputs()}
    readers: dict[int, list[int]] = {}
    for i, read in enumerate(inputs):
        for variable in read:
            readers.setdefault(variable, []).append(i)
    unread = {variable: len(found) + (variable in returned) for variable, found in readers.items()}
    is_source = [not read and type(node) is Draw for node, read in zip(nodes, inputs, strict=True)]
    waits = [sum(v in maker and not is_source[maker[v]] for v in read) for read in inputs]
    exact = [
        type(node) in (Assign, Select) or all(kinds[v] <= Kind.DISCRETE for v in read)
        for node, read in zip(nodes, inputs, strict=True)
    ]
    urgent = [
        isinstance(node, OBSERVATIONS) and (is_exact or (equalities_first and _is_equality(node)))
        for node, is_exact in zip(nodes, exact, strict=True)
    ]
    is_root = [
        isinstance(node, ROOTS) or not (equalities_first or is_exact)
        for node, is_exact in zip(nodes, exact, strict=True)
    ]
    # Work that only results need can wait for all observations, if it approximates.
    informs = set[int]()
    for node, read in zip(reversed(nodes), reversed(inputs), strict=True):
        if isinstance(node, ROOTS) or not informs.isdisjoint(node.outputs()):
            informs.update(read)
    few = (
        sum(
            not is_exact and node.out not in informs
            for node, is_exact in zip(nodes, exact, strict=True)
        )
        < 64
    )
    eager = [
        not root and (is_exact or not few or node.out in informs)
        for node, root, is_exact in zip(nodes, is_root, exact, strict=True)
    ]
    done, live, order = [False] * len(nodes), set[int](), []
    first = [
        i
        for i in reversed(range(len(nodes)))
        if urgent[i] and not waits[i] and not any(v in maker for v in inputs[i])
    ]
    second: list[int] = []

    def emit(i: int) -> None:
        done[i] = True
        order.append(nodes[i])
        live.update(inputs[i], nodes[i].outputs())
        for variable in inputs[i]:
            unread[variable] -= 1
            if unread[variable] == 1 and variable not in returned:
                second.extend(
                    j for j in readers[variable] if not done[j] and eager[j] and not waits[j]
                )
        for variable in nodes[i].outputs():
            for j in reversed(readers.get(variable, ())):
                waits[j] -= not is_source[i]
                if (
                    not waits[j]
                    and urgent[j]
                    and all(v in live or v not in maker or not is_source[i] for v in inputs[j])
                ):
                    first.append(j)
                elif (
                    not waits[j]
                    and eager[j]
                    and any(unread[v] == 1 and v in live for v in inputs[j])
                ):
                    second.append(j)

    everything = range(len(nodes))
    wanted = [i for i in everything if is_root[i]] + [i for i in everything if not is_root[i]]
    wanted = [i for i in wanted if not is_source[i]] + [i for i in wanted if is_source[i]]
    wanted.reverse()
    while stack := first or second or wanted:
        i = stack[-1]
        missing = (
            [] if done[i] else [maker[v] for v in inputs[i] if v in maker and not done[maker[v]]]
        )
        if missing:
            stack.extend(sorted(missing, key=lambda j: (not is_source[j], -j)))
        elif not done[stack.pop()]:
            emit(i)
    return graph.with_nodes(order)


def _is_equality(node: Node) -> bool:
    return isinstance(node, Observe) and node.region.is_point

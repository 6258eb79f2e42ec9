"""Who reads each variable, and dropping what nobody reads."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, TypeVar

from soga.graph.forms import Form
from soga.graph.nodes import (
    OBSERVATIONS,
    Assign,
    Graph,
    Kind,
    Linear,
    Node,
    Prune,
    Require,
    Test,
)

ROOTS = (*OBSERVATIONS, Require, Prune)
"""The nodes that matter even though they define nothing."""

N = TypeVar("N", bound=Node)


def uses(graph: Graph) -> Counter[int]:
    """How many nodes read each variable. Being returned counts once."""
    return Counter(chain(graph.returned(), *[node.inputs() for node in graph.nodes]))


def definitions(nodes: Iterable[Node]) -> dict[int, Node]:
    return {variable: node for node in nodes for variable in node.outputs()}


def guard_key(node: Node) -> object:
    return None if node.guard is None else node.guard.key()


def changed(node: N, **fields: object) -> N:
    """As `dataclasses.replace`, in a fifth of its time."""
    kind: Any = type(node)
    new: N = kind(*[fields[n] if n in fields else getattr(node, n) for n in kind.__match_args__])
    return new


def substituted(node: N, values: Mapping[int, Form]) -> N:
    """A node with variables replaced by forms; itself if it reads none of them."""
    if not values or values.keys().isdisjoint(node.inputs()):
        return node
    guard = None if node.guard is None else node.guard.substituted(values)
    if guard is not None and not guard.terms and guard.const:
        guard = None
    return changed(node, guard=guard, forms=tuple(form.substituted(values) for form in node.forms))


def with_substituted_results(graph: Graph, nodes: list[Node], values: Mapping[int, Form]) -> Graph:
    results = {
        name: result._replace(forms=[form.substituted(values) for form in result.forms])
        for name, result in graph.results.items()
    }
    return Graph(nodes, graph.kinds, graph.bounds, results, graph.site)


def ancestors(nodes: list[Node], variables: Iterable[int], roots: tuple[type, ...]) -> list[Node]:
    """The nodes of the classes `roots`, and all that they or `variables` depend on."""
    needed, kept = set(variables), []
    for node in reversed(nodes):
        if node.out in needed or isinstance(node, roots) or not needed.isdisjoint(node.outputs()):
            kept.append(node)
            needed.update(node.inputs())
    return kept[::-1]


def sliced(graph: Graph) -> Graph:
    """Without the nodes that cannot affect the result."""
    return graph.with_nodes(ancestors(graph.nodes, graph.returned(), ROOTS))


def sliced_but_for_tests(graph: Graph) -> Graph:
    """The same, but a test whose outcome nobody reads stays if it cuts something that is read:
    the paper's semantics matches moments there too."""
    returned, kept = graph.returned(), sliced(graph).nodes
    if len(kept) == len(graph.nodes):
        return graph
    felt = returned.union(*[node.inputs() for node in kept])
    for node in graph.nodes:
        read = (v for form in node.forms for v in form.terms if graph.kinds[v] > Kind.DISCRETE)
        if not felt.isdisjoint(read):
            felt.add(node.out)
            if type(node) is Test:
                returned.add(node.out)
    return graph.with_nodes(ancestors(graph.nodes, returned, ROOTS))


def in_order(nodes: list[Node]) -> list[Node]:
    """Each node after those that it reads, and otherwise as given."""
    defined, done = definitions(nodes), dict[Node, None]()
    pending = nodes[::-1]
    while pending:
        missing = [
            defined[v] for v in pending[-1].inputs() if v in defined and defined[v] not in done
        ]
        if missing:
            pending += missing
        else:
            done[pending.pop()] = None
    return list(done)


def independent_parts(graph: Graph) -> list[Graph]:
    """Graphs that share no variable. Each returns its variables as the one result ""."""
    related, homes = Partition(), list[int]()
    for node in graph.nodes:
        variables = [*node.inputs(), *node.outputs()]
        related.join(variables)
        homes.append(variables[0] if variables else -1)
    parts: dict[int, tuple[list[Node], list[int]]] = {}
    for node, home in zip(graph.nodes, homes, strict=True):
        parts.setdefault(related.find(home), ([], []))[0].append(node)
    for variable in sorted(graph.returned()):
        parts.setdefault(related.find(variable), ([], []))[1].append(variable)
    return [graph.returning(nodes, returned) for nodes, returned in parts.values()]


def mixtures(graph: Graph) -> set[int]:
    """The variables that may have more than one component before anything is observed."""
    found: set[int] = set()
    for node in graph.nodes:
        if type(node) not in (Assign, Linear) or not found.isdisjoint(node.inputs()):
            found.update(node.outputs())
    return found


class Partition:
    """Disjoint sets of variables."""

    def __init__(self) -> None:
        self._parents: dict[int, int] = {}

    def find(self, variable: int) -> int:
        root = variable
        while (parent := self._parents.get(root, root)) != root:
            root = parent
        while variable != root:
            self._parents[variable], variable = root, self._parents[variable]
        return root

    def join(self, variables: Iterable[int]) -> None:
        roots = [self.find(variable) for variable in variables]
        self._parents.update(dict.fromkeys(roots, min(roots, default=0)))

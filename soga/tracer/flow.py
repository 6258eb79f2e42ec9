"""The statements that tracing went through, and which led to which: the paper's own graph."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

from soga.errors import Site
from soga.graph.nodes import Node, Observe, Prune, Test, Weigh

NodeKind: TypeAlias = Literal["entry", "state", "test", "observe", "prune", "exit"]
Frontier: TypeAlias = list[tuple[int, str]]
"""The nodes that lead to the next one, each with the label of its edge."""


class Edge(NamedTuple):
    """From the node numbered `start` to the one numbered `end`."""

    start: int
    end: int
    label: str


class Flow:
    def __init__(self, entry: Site) -> None:
        self.nodes: list[tuple[NodeKind, Site]] = [("entry", entry)]
        self.edges: list[Edge] = []
        self.frontier: Frontier = [(0, "")]
        self.pending: NodeKind = "state"
        """What the statement that is running has turned out to be."""

    def add(self, kind: NodeKind, site: Site) -> int:
        number = len(self.nodes)
        self.nodes.append((kind, site))
        self.edges += [Edge(start, number, label) for start, label in self.frontier]
        self.frontier = [(number, "")]
        return number

    def meet(self, frontier: Frontier) -> None:
        """Join paths. A test with no statement in either arm, as in `a or b`, is left out."""
        self.frontier, last = frontier, len(self.nodes) - 1
        if [number for number, _ in frontier] == [last, last]:
            self.nodes.pop()
            self.frontier = []
            while self.edges and self.edges[-1].end == last:
                start, _, label = self.edges.pop()
                self.frontier.insert(0, (start, label))

    def statement(self, site: Site) -> None:
        self.add(self.pending, site)
        self.pending = "state"

    def follow(self, nodes: list[Node]) -> None:
        """For code that has no source: one line after another, as far as its nodes tell."""
        kinds: dict[type, NodeKind] = {
            Test: "test",
            Observe: "observe",
            Weigh: "observe",
            Prune: "prune",
        }
        for kind, site in dict.fromkeys((kinds.get(type(n), "state"), n.site) for n in nodes):
            self.add(kind, site)

    def finish(self, site: Site) -> None:
        """Add the exit. A `return` that every path ends with is the exit itself."""
        if self.frontier == [(len(self.nodes) - 1, "")] and self.nodes[-1] == ("state", site):
            self.nodes[-1] = ("exit", site)
        else:
            self.add("exit", site._replace(source=""))

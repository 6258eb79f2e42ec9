"""The control-flow graph that users see, as text, DOT and SVG."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from html import escape
from itertools import pairwise
from typing import NamedTuple

from soga.display import layout
from soga.display.text import shortened
from soga.tracer.flow import Edge, Flow, NodeKind

_MAX_REPEATS = 3
"""A statement that runs more often than this is drawn once, with its count."""
# Opaque boxes with dark text, and grey lines: an image cannot know the page's theme.
_FILLS = {
    "entry": "#e4e4e4",
    "state": "#dcebfa",
    "test": "#fdeec2",
    "observe": "#d5f0d9",
    "prune": "#f0dcf5",
    "exit": "#e4e4e4",
}
_INK, _LINES = "#1a1a1a", "#808080"
_LETTER, _HEIGHT, _ROW = 7.3, 38, 68


class Node(NamedTuple):
    kind: NodeKind
    line: int
    source: str
    repeats: int = 1

    def _labels(self) -> tuple[str, str]:
        times = f", {self.repeats:,} times" * (self.repeats > 1)
        place = f", line {self.line}" * (self.kind != "exit" or bool(self.source))
        return f"{self.kind}{place}{times}", shortened(self.source, 56)


class ControlFlowGraph:
    """`nodes` have a `kind`, a `line` and its `source`. `edges` have a `start`, `end` and `label`.

    Loops are unrolled and calls inlined. Drawings fold them again, unless `fold=False`.
    """

    def __init__(self, flow: Flow) -> None:
        self.nodes = [Node(kind, site.line, site.source) for kind, site in flow.nodes]
        self.edges = flow.edges

    def _shown(self, fold: bool) -> tuple[list[Node], list[Edge]]:
        counts = Counter(self.nodes)
        places: dict[Hashable, int] = {}
        nodes, numbers = list[Node](), []
        for number, node in enumerate(self.nodes):
            folded = fold and counts[node] > _MAX_REPEATS
            key = node if folded else number
            if key not in places:
                places[key] = len(nodes)
                nodes.append(node._replace(repeats=counts[node]) if folded else node)
            numbers.append(places[key])
        labels: dict[tuple[int, int], set[str]] = {}
        for start, end, label in self.edges:
            labels.setdefault((numbers[start], numbers[end]), set()).add(label)
        return nodes, [
            Edge(*ends, own.pop() if len(own) == 1 else "") for ends, own in labels.items()
        ]

    def __repr__(self) -> str:
        nodes, edges = self._shown(fold=True)
        targets: list[list[str]] = [[] for _ in nodes]
        for start, end, label in edges:
            targets[start].append(f"{end} if {label}" if label else str(end))
        return "\n".join(
            f"{number}: {': '.join(filter(None, node._labels()))}"
            + f"  -> {', '.join(own)}" * bool(own)
            for number, (node, own) in enumerate(zip(nodes, targets, strict=True))
        )

    def to_dot(self, fold: bool = True) -> str:
        """The graph in Graphviz's language."""

        def quoted(*lines: str) -> str:
            safe = (
                t.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for t in lines
            )
            return '"' + "\\n".join(safe) + '"'

        nodes, edges = self._shown(fold)
        lines = ['node [shape=box, style="rounded,filled", fontname="monospace"];']
        for number, node in enumerate(nodes):
            lines.append(
                f'{number} [label={quoted(*node._labels())}, fillcolor="{_FILLS[node.kind]}"];'
            )
        for start, end, label in edges:
            lines.append(
                f"{start} -> {end} [label={quoted(label)}{', style=dashed' * (end <= start)}];"
            )
        return "digraph {\n  " + "\n  ".join(lines) + "\n}\n"

    def to_svg(self, fold: bool = True) -> str:
        """The graph as an SVG image. It needs no system package."""
        nodes, edges = self._shown(fold)
        widths = [20 + _LETTER * max(map(len, node._labels())) for node in nodes]
        places, routes = layout.layered(widths, [edge[:2] for edge in edges])
        points = [*places, *(point for route in routes for point in route)]
        right = max(
            [x + w / 2 for (x, _), w in zip(places, widths, strict=True)] + [x for x, _ in points]
        )
        width, height = right + 44, _ROW * max(row for _, row in places) + _HEIGHT + 12
        parts = [
            _edge(edge, route, widths[edge.start])
            for edge, route in zip(edges, routes, strict=True)
        ]
        parts += map(_box, nodes, places, widths)
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" role="img" width="{width:.0f}" '
            f'height="{height}" viewBox="-6 -6 {width:.0f} {height}" '
            f'font-family="monospace" font-size="12">{"".join(parts)}</svg>'
        )

    def _repr_svg_(self) -> str:
        return self.to_svg()


def _box(node: Node, place: layout.Point, width: float) -> str:
    (title, source), x, y = node._labels(), place[0], place[1] * _ROW
    corner = 16 if node.kind in ("entry", "exit") else 5
    text = f'x="{x:.1f}" text-anchor="middle" fill="{_INK}"'
    return (
        f'<rect x="{x - width / 2:.1f}" y="{y}" width="{width:.1f}" height="{_HEIGHT}" '
        f'rx="{corner}" fill="{_FILLS[node.kind]}" stroke="{_LINES}"/>'
        f'<text {text} y="{y + (14 if source else 23)}" font-size="10">{title}</text>'
        f'<text {text} y="{y + 30}">{escape(source)}</text>'
    )


def _edge(edge: Edge, route: list[layout.Point], width: float) -> str:
    """A curve through the rows of `route`, which runs downwards. An edge back up is dashed."""
    back, (x, row) = edge.end <= edge.start, route[0]
    y = row * _ROW + _HEIGHT
    style = f'fill="none" stroke="{_LINES}" stroke-width="1.4"' + ' stroke-dasharray="4 3"' * back
    if len(route) == 1:
        side = x + width / 2
        return (
            f'<path d="M{side:.1f} {y - 9}c34 8 34 -28 6 -20" {style}/>'
            f'<path d="M{side:.1f} {y - 29}l8 -4v8z" fill="{_LINES}"/>'
        )
    path = f"M{x:.1f} {y}"
    for place, ((x0, row), (x1, _)) in enumerate(pairwise(route)):
        top, bottom = row * _ROW + _HEIGHT, (row + 1) * _ROW
        path += (
            f"V{top}" * bool(place)
            + f"C{x0:.1f} {top + 16} {x1:.1f} {top + 8} {x1:.1f} {bottom - 6}V{bottom}"
        )
    tip = f"M{x:.1f} {y}l-4 8h8z" if back else f"M{route[-1][0]:.1f} {route[-1][1] * _ROW}l-4 -8h8z"
    (x0, row), (x1, _) = route[-2:] if back else route[:2]
    left = (x1 < x0) != back
    x, y = (x1 if back else x0) + (-8 if left else 8), row * _ROW + _HEIGHT + (27 if back else 10)
    label = (
        f'<text x="{x:.1f}" y="{y}" font-size="10" fill="{_LINES}" '
        f'text-anchor="{"end" if left else "start"}">{edge.label}</text>'
    )
    return f'<path d="{path}" {style}/><path d="{tip}" fill="{_LINES}"/>' + label * bool(edge.label)

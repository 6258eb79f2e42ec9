"""Placing the boxes of a graph in rows, with lanes for the edges that pass between them."""

from __future__ import annotations

import math
from itertools import pairwise
from statistics import fmean
from typing import TypeAlias

Point: TypeAlias = tuple[float, int]
"""A horizontal position, and a row."""
_GAP = 24.0


def layered(
    widths: list[float], edges: list[tuple[int, int]]
) -> tuple[list[Point], list[list[Point]]]:
    """The centre of each box, and the points of each edge from top to bottom.

    Boxes are numbered so that an edge to a lower number is one that leads back.
    """
    rows = [0] * len(widths)
    for upper, lower in sorted((min(edge), max(edge)) for edge in edges if edge[0] != edge[1]):
        rows[lower] = max(rows[lower], rows[upper] + 1)
    boxes, widths, chains = len(widths), list(widths), []
    above: list[list[int]] = [[] for _ in rows]
    for upper, lower in map(sorted, edges):
        chain = [upper]
        for row in range(rows[upper] + 1, rows[lower]):
            chain.append(len(rows))
            rows.append(row)
            widths.append(0.0)
            above.append([])
        chains.append(chain + [lower] * (lower != upper))
        for first, second in pairwise(chains[-1]):
            above[second].append(first)

    members: list[list[int]] = [[] for _ in range(max(rows) + 1)]
    for item, row in enumerate(rows):
        members[row].append(item)
    x = _positions(members, above, widths, boxes, {})
    # An edge that leads back goes round the outside, on the side where it starts.
    sides = {
        lane: 1 if x[chain[-1]] > x[chain[0]] else -1
        for (start, end), chain in zip(edges, chains, strict=True)
        for lane in chain[1:-1]
        if end < start
    }
    x = _positions(members, above, widths, boxes, sides) if sides else x
    margin = min(centre - width / 2 for centre, width in zip(x, widths, strict=True))
    x = [centre - margin for centre in x]

    def port(box: int, towards: int) -> Point:
        """Edges leave a box spread along its side, and not all from its centre."""
        reach = widths[box] / 2 - 14
        return x[box] + min(max((x[towards] - x[box]) / 2, -reach), reach), rows[box]

    routes = []
    for (start, end), chain in zip(edges, chains, strict=True):
        route = [(x[item], rows[item]) for item in chain]
        if len(chain) > 1:
            route[0], route[-1] = port(chain[0], chain[1]), port(chain[-1], chain[-2])
        if end < start and len(chain) == 2:
            route = [
                (place + _GAP, row) for place, row in route
            ]  # Beside the edge that leads down.
        routes.append(route)
    return list(zip(x[:boxes], rows, strict=False)), routes


def _positions(
    members: list[list[int]],
    above: list[list[int]],
    widths: list[float],
    boxes: int,
    sides: dict[int, int],
) -> list[float]:
    """Each item under those above it, as far as its row has room. Boxes come before lanes."""
    x = [0.0] * len(widths)
    for items in members:
        wanted = {
            item: fmean([x[other] for other in above[item] if other not in sides] or [0.0])
            for item in items
        }
        wanted |= {item: -math.inf for item in items if item in sides}
        items = sorted(items, key=lambda item: (sides.get(item, 0), wanted[item]))
        x[items[0]] = wanted[items[0]]
        for left, item in pairwise(items):
            x[item] = max(wanted[item], x[left] + (widths[left] + widths[item]) / 2 + _GAP)
        shift = fmean(wanted[item] - x[item] for item in items if item < boxes)
        for item in items:
            x[item] += shift
        for item, right in reversed(list(pairwise(items))):
            if sides.get(item) == -1:
                x[item] = x[right] - widths[right] / 2 - _GAP
    return x

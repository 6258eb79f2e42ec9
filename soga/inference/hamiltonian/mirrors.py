"""Chains in modes that are mirror images of each other, as those of a mixture's labels are."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from soga.distributions.families import BETA
from soga.distributions.logarithms import LOGIT_BETA
from soga.graph.forms import Array
from soga.graph.nodes import Draw, Node
from soga.inference.audit.symmetries import Symmetries
from soga.inference.hamiltonian.target import Target


def _sticks(nodes: list[Node], rows: dict[int, int]) -> list[list[int]]:
    """The coordinates of each Dirichlet draw. A fraction's shapes add up to what the last left."""
    sticks: list[list[int]] = []
    left = math.nan
    for node in nodes:
        if type(node) is Draw and node.family in (BETA, LOGIT_BETA) and not node.forms:
            taken, rest = np.array(node.parameters[1:], float)
            if not math.isclose(taken + rest, left):
                sticks.append([])
            sticks[-1].append(rows[node.out])
            left = rest
    return [stick for stick in sticks if len(stick) > 1]


class Mirrors:
    """Symmetries act on plain coordinates, but on the log shares of a Dirichlet draw."""

    def __init__(self, target: Target, nodes: list[Node], unknowns: list[int]) -> None:
        self._target = target
        self._sticks = _sticks(nodes, {variable: row for row, variable in enumerate(unknowns)})
        size = target.dimension + len(self._sticks)
        self._group = Symmetries(lambda own: target.plain_logs(self._logits(own)), size)

    def _chart(self, points: Array) -> Array:
        plain = self._target.plain(points.reshape(len(points), -1))
        lasts = []
        for stick in self._sticks:
            left = np.cumsum(special.log_expit(-plain[stick]), axis=0)
            plain[stick] += left
            lasts.append(left[-1])
        return np.vstack([plain, *lasts]).reshape(-1, *points.shape[1:])

    def _logits(self, chart: Array) -> Array:
        plain, lasts = chart[: self._target.dimension].copy(), chart[self._target.dimension :]
        for stick, last in zip(self._sticks, lasts, strict=True):
            plain[stick] -= np.logaddexp.accumulate([last, *plain[stick[:0:-1]]])[::-1]
        return plain

    def _points(self, chart: Array) -> Array:
        points = self._target.from_plain(self._logits(chart.reshape(len(chart), -1)))
        return points.reshape(-1, *chart.shape[1:])

    @property
    def are_found(self) -> bool:
        return len(self._group) > 1

    def extend(self, draws: Array) -> bool:
        """Whether draws `(D, moves, chains)` show a new symmetry."""
        return self._group.extend(self._chart(draws))

    def folded(self, draws: Array) -> Array:
        """With all chains in one mode."""
        return self._points(self._group.folded(self._chart(draws))) if self.are_found else draws

    def spread(self, points: Array, generator: np.random.Generator) -> Array:
        """Each of `points (D, N)`, in a mode that is chosen at random."""
        if not self.are_found:
            return points
        return self._points(self._group.spread(self._chart(points), generator))

    def log_count(self, draws: Array) -> tuple[float, float]:
        """Of the modes, and its error."""
        return self._group.log_count(self._chart(draws)) if self.are_found else (0.0, 0.0)

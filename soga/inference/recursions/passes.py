"""The log likelihood of a whole loop, for a state that is decided and for one that is discrete."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from soga.graph.forms import Array
from soga.graph.loops import Case
from soga.graph.nodes import Graph
from soga.inference.program import kernels
from soga.inference.recursions import turns
from soga.inference.recursions.turns import Transitions, Turns

_CACHED, _FITS = 2**17, 2**23
"""Points are worked in batches of about this many numbers: more, where a call itself is costly."""


def _accumulate(states: Array, gains: Array) -> None:
    """`states[t + 1] += gains[t] * states[t]` in order, by halving: in 2 log T rounds."""
    if (pairs := len(states) // 2) > 0:
        odd = states[1::2]
        odd += gains[::2] * states[: 2 * pairs : 2]
        _accumulate(odd, gains[1 : 2 * pairs - 1 : 2] * gains[2::2])
        states[2::2] += gains[1::2] * states[1:-1:2]


class _Pass:
    """A function from `(N, inputs)` to `(N, outputs)`."""

    def __init__(
        self, cases: Sequence[Case], programs: list[Turns], cost: float, overhead: float
    ) -> None:
        self.count = sum([len(case.turns) for case in cases])
        self.cost = cost + sum([program.stages.cost for program in programs])
        """Microseconds a point."""
        cells = sum([program.stages.slots for program in programs]) + self.count
        self._batch = max(
            min(max(_CACHED // cells, int(4 * overhead / self.cost)), _FITS // cells), 1
        )

    def __call__(self, points: Array) -> Array:
        starts = range(0, len(points), self._batch)
        logs = np.hstack([self._logs(points[start : start + self._batch].T) for start in starts])
        return np.asarray(kernels.possible(logs).T)

    def _logs(self, inputs: Array) -> Array:
        raise NotImplementedError


class Recursion(_Pass):
    """It takes the outside variables and the first state, if any, and gives one log likelihood."""

    def __init__(self, graph: Graph, cases: Sequence[Case], outside: Sequence[int]) -> None:
        self._cases, self._given, self._size = cases, len(outside), len(cases[0].state)
        self._is_affine = all(map(turns.is_affine, cases))
        move = turns.affine_maps if self._is_affine else turns.step
        self._moves = [move(graph, case, outside) for case in cases] if self._size else []
        self._weights = [turns.likelihoods(graph, case, outside) for case in cases]
        count = sum([len(case.turns) for case in cases]) * self._size
        each = 2.0 * (self._size > 1) if self._is_affine else self._moves[0].stages.overhead
        cost = count * (0.005 * self._size if self._is_affine else self._moves[0].stages.cost)
        super().__init__(cases, self._weights + self._moves, cost, 250 + count * each)

    def _logs(self, inputs: Array) -> Array:
        given, first = inputs[: self._given], inputs[self._given :]
        if not self._size:
            return np.asarray(sum(program(given) for program in self._weights))
        states = (self._scanned if self._is_affine else self._stepped)(given, first)
        logs = np.zeros((1, inputs.shape[1]))
        for case, program in zip(self._cases, self._weights, strict=True):
            own = (states[case.turns] if len(self._cases) > 1 else states).swapaxes(0, 1)
            logs += program(np.vstack([given, own.reshape(-1, inputs.shape[1])]))
        return logs

    def _scanned(self, given: Array, first: Array) -> Array:
        """`(T, d, N)`: the state that each turn finds."""
        found = [program(given).transpose(2, 1, 0, 3) for program in self._moves]
        maps = found[0]
        if len(found) > 1:
            maps = np.empty((self._size + 1, self.count, *first.shape))
            for case, own in zip(self._cases, found, strict=True):
                maps[:, case.turns] = own
        states, slopes = np.concatenate([first[None], maps[0, :-1]]), maps[1:, :-1] - maps[0, :-1]
        if self._size > 1:
            for turn, slope in enumerate(slopes.swapaxes(0, 1)):
                states[turn + 1] += np.einsum("jin,jn->in", slope, states[turn])
        else:
            _accumulate(states, slopes[0])
        return states

    def _stepped(self, given: Array, first: Array) -> Array:
        states, owners = np.empty((self.count, *first.shape)), dict[int, tuple[Turns, Array]]()
        for case, program in zip(self._cases, self._moves, strict=True):
            data = np.reshape(list(case.columns.values()), (-1, len(case.turns))).T[..., None]
            owners.update(
                {t: (program, row) for t, row in zip(case.turns.tolist(), data, strict=True)}
            )
        states[0], ones = first, np.ones(first.shape[1])
        for turn in range(self.count - 1):
            program, row = owners[turn]
            states[turn + 1] = program(np.vstack([given, row * ones, states[turn]]))
        return states


class Backward(_Pass):
    """It takes the outside variables, and gives a log likelihood for each first state."""

    def __init__(
        self, graph: Graph, cases: Sequence[Case], outside: Sequence[int], states: Array
    ) -> None:
        self._cases, self._size = cases, len(states)
        self._tables = [Transitions(graph, case, outside, states) for case in cases]
        count = sum([len(case.turns) for case in cases])
        programs = [table.turns for table in self._tables]
        super().__init__(cases, programs, 0.02 * count * self._size**3, 500)
        self._batch = max(min(self._batch, 8 * _CACHED // (count * self._size**3)), 1)

    def _logs(self, inputs: Array) -> Array:
        size, points = self._size, inputs.shape[1]
        logs = np.empty((self.count, size, size, points))
        for case, table in zip(self._cases, self._tables, strict=True):
            logs[case.turns] = kernels.possible(table(inputs))
        while len(logs) > 1:  # Neighbours are joined, in log T rounds.
            pairs = len(logs) // 2
            sums = logs[: 2 * pairs : 2, :, None] + logs[1::2, None].swapaxes(2, 3)
            joined = kernels.log_sum_exp(sums.reshape(-1, size, points))
            logs = np.concatenate([joined.reshape(pairs, size, size, points), logs[2 * pairs :]])
        return np.asarray(kernels.log_sum_exp(logs[0]))

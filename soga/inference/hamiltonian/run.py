"""How long the sampler goes on: until each result is within the tolerance, or will not be."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.hamiltonian import diagnostics
from soga.inference.hamiltonian.mirrors import Mirrors
from soga.inference.hamiltonian.results import Results
from soga.inference.hamiltonian.sampler import Round, Sampler
from soga.inference.solution import Trouble

_FIRST_MOVES = 24
_LEAST_DRAWS = 1024
_MAX_CELLS, _MAX_POINT_CELLS, _LEAST_KEPT = 2**25, 2**20, 8192
_ROUND_CELLS = 2**22
_PATIENCE, _HOPELESS = 0.04, 4.0
"""After this share of the work, or thrice it in a young run, a run stops if it would need this
many times all of it."""
_DIVERGENCE = 5.0
"""The error that is counted for each unit of the share of paths that diverge."""
_STUCK = 600
"""Chains that still keep apart, or diverge, after so many moves will go on doing so."""
_NO_VARIANCE, _LONG_TAIL = 1.5, 4.0
"""Tail indices. Below the second, a standard deviation settles so slowly that it is held only to
twice the tolerance."""
_IN_TAIL = 2.7
"""The error of the 2.5% point of `n` independent draws, times the root of `n`."""

_TAIL_DRAWS, _TAIL_WORK = 8192, 2e6
"""A tail is judged from so many draws. A long one may double the work, or add so much."""


class Draws(NamedTuple):
    values: Array
    """`(results, moves, chains)`."""
    errors: Array
    rough: Array
    """Where a long tail or a rare outcome leaves it unsure, a standard deviation's error."""
    trouble: Trouble
    needed: float
    """How many times as many draws would meet the tolerance."""
    repeats: float
    """About how many draws are worth one that is independent."""


class _Record:
    """Values `(rows, moves, chains)`. Past so many cells and draws, every other move is dropped."""

    def __init__(self, cells: int, draws: int) -> None:
        self._most = cells, 2 * draws
        self.parts: list[Array] = []
        self.stride, self.moves = 1, 0

    def add(self, values: Array) -> None:
        self.parts.append(values[:, :: self.stride].copy())
        self.moves += values.shape[1]
        cells, draws = (
            sum([own[row].size for own in self.parts]) for row in (slice(None), slice(1))
        )
        if cells > self._most[0] and draws > self._most[1]:
            self.parts, self.stride = [own[:, ::2].copy() for own in self.parts], 2 * self.stride

    def whole(self) -> Array:
        self.parts = [np.concatenate(self.parts, axis=1)] if len(self.parts) > 1 else self.parts
        return self.parts[0]

    def forget(self) -> None:
        self.parts, self.moves = [], 0


class Run:
    def __init__(
        self,
        sampler: Sampler,
        mirrors: Mirrors,
        results: Results,
        plain: Callable[[Array], Array],
        budget: Budget,
    ) -> None:
        self.sampler, self.mirrors, self.results, self.budget = sampler, mirrors, results, budget
        self._record, self._age, self._plain = _Record(_MAX_CELLS, _LEAST_KEPT), 0, plain
        self.points = _Record(_MAX_POINT_CELLS, _LEAST_KEPT // 2)
        """The draws themselves, in coordinates that do not change with the centring."""
        self._is_heavy, self._has_sought_tails = np.zeros(len(results.is_wild), bool), False
        self.last: Round
        self._each: float
        """The work of one move."""

    def finished(self) -> Draws:
        moves = _FIRST_MOVES
        while True:
            values = self._advanced(moves)
            draws = judged(
                self._record.whole(),
                self.results.is_wild,
                self._is_heavy,
                self.last.diverged,
                self.budget,
            )
            if self._folds(draws):
                continue
            if not (more := self._more(draws)):
                return draws
            self.budget.expected = self.budget.spent + more * self._each
            is_faulty, done, age = _is_faulty(draws), self._record.moves, self._age
            if more > 2 * age or is_faulty:  # What is left is long enough to repay better tuning.
                self.sampler.tune(self.last, diagnostics.slowest_jump(values))
                self.sampler.learn(self.last)
                if more > 6 * done or (is_faulty and more >= done):
                    self._forget()
            moves = int(
                np.clip(1.1 * more, self._record.moves / 6, age if more > 2 * age else 2 * age)
            )
            moves = max(moves, 8)

    def _advanced(self, moves: int) -> Array:
        """Gives the results of the last piece. Pieces keep the memory small."""
        sampler, before, diverged = self.sampler, self.budget.spent, 0.0
        rows = max(len(sampler.centre), len(self.results.is_wild))
        pieces = math.ceil(moves / max(_ROUND_CELLS // (sampler.count * rows), _FIRST_MOVES))
        for _ in range(pieces):
            last = sampler.run(moves // pieces)
            points = last.points.reshape(len(last.points), -1)
            mirrored = self.mirrors.spread(points, sampler.generator)
            self._record.add(values := self.results(mirrored).reshape(-1, *last.logs.shape))
            self.points.add(self._plain(mirrored).reshape(last.points.shape))
            diverged += last.diverged / pieces
        self.last, self._age = last._replace(diverged=diverged), self._age + moves
        self._each = (self.budget.spent - before) / moves
        if not self._has_sought_tails and self._age * sampler.count >= _LEAST_DRAWS:
            self._is_heavy, self._has_sought_tails = self.results.without_variance(points), True
        return values

    def _forget(self) -> None:
        self._record.forget()
        self.points.forget()

    def _folds(self, draws: Draws) -> bool:
        """If chains turn out to be in mirror images of one mode, all are moved to that mode."""
        is_due = self._age <= 2 * _FIRST_MOVES or draws.trouble is Trouble.MODES
        if not is_due or not self.mirrors.extend(self.last.points):
            return False
        self.sampler.learn(self.last._replace(points=self.mirrors.folded(self.last.points)))
        self._forget()
        return True

    def _more(self, draws: Draws) -> float:
        """How many more moves to make, if any."""
        budget, done, each = self.budget, self._record.moves, self._each
        needed = draws.needed if done * self.sampler.count >= _LEAST_DRAWS else max(draws.needed, 2)
        if needed <= 1 and _is_faulty(draws):
            needed = 2.0
        elif needed <= 1:
            needed = (draws.rough.max(initial=0.0) / budget.tolerance) ** 2
            if needed <= 1 or done * (needed - 1) * each > max(_TAIL_WORK, budget.spent):
                return 0
        more = done * (needed - 1)
        is_late = budget.spent > _PATIENCE * budget.allowed * (1 if self._age > _STUCK / 2 else 3)
        patience = _STUCK * (1 if draws.trouble is Trouble.MODES else 4)
        if (is_late and more * each > _HOPELESS * budget.allowed) or (
            _is_faulty(draws) and self._age > patience
        ):
            return 0
        left = budget.left + budget.reserve * (more * each < budget.left + budget.reserve)
        return min(more, left / each) if left >= 8 * each else 0


def judged(
    values: Array, is_wild: Array, is_heavy: Array, diverged: float, budget: Budget
) -> Draws:
    """The errors of draws, of which some results are known to have no variance."""
    tolerance, diverged = budget.tolerance, _DIVERGENCE * diverged
    budget.spend(500 + 0.02 * values.size)
    found = diagnostics.errors(values)
    moments, quantiles = np.maximum(found.means, found.deviations), found.quantiles
    indices, is_rare = np.full(len(values), np.inf), np.zeros(len(values), bool)
    if values[:1].size >= _TAIL_DRAWS:
        for row in np.flatnonzero(moments > np.maximum(quantiles, tolerance)):
            is_rare[row] = diagnostics.is_rare(values[row])
            indices[row] = np.inf if is_rare[row] else diagnostics.tail_index(values[row])
    is_heavy = is_heavy | ((indices < _NO_VARIANCE) & is_wild)
    is_slow = is_rare | (indices < _LONG_TAIL)
    slowly = np.maximum(found.means, np.where(is_rare, 0.0, found.deviations / 2))
    noise = np.maximum(np.select([is_heavy, is_slow], [0.0, slowly], moments), quantiles)
    trouble = Trouble.NO_VARIANCE if is_heavy.any() else Trouble.WORK
    if found.apart.max(initial=0.0) > tolerance:
        trouble = Trouble.MODES
    elif diverged > tolerance:
        trouble = Trouble.DIVERGENCE
    return Draws(
        values,
        np.where(is_heavy, np.inf, np.maximum(np.maximum(noise, found.apart), diverged)),
        np.where(is_slow & ~is_heavy, moments, 0.0),
        trouble,
        float(noise.max(initial=0.0) / tolerance) ** 2,
        max(
            values[:1].size
            * float(np.maximum(found.means / 2, quantiles / _IN_TAIL).max(initial=0.0)) ** 2,
            1.0,
        ),
    )


def _is_faulty(draws: Draws) -> bool:
    return draws.trouble in (Trouble.MODES, Trouble.DIVERGENCE)

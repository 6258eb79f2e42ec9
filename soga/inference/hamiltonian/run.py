"""How long the sampler goes on: until each result is within the tolerance, or will not be."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.hamiltonian import diagnostics
from soga.inference.hamiltonian.sampler import Round, Sampler
from soga.inference.solution import Trouble

_FIRST_MOVES = 24
_LEAST_DRAWS = 1024
_MAX_CELLS, _LEAST_KEPT = 2**25, 8192
"""Past so many numbers, and so many draws, every other move is dropped."""
_ROUND_CELLS = 2**22
_PATIENCE, _HOPELESS = 0.04, 4.0
"""After this share of the work, or thrice it in a young run, a run stops if it would need this
many times all of it."""
_DIVERGENCE = 5.0
"""The error that is counted for each unit of the share of paths that diverge."""
_STUCK = 600
"""Chains that still keep apart, or diverge, after so many moves will go on doing so."""
_NO_VARIANCE, _LONG_TAIL = 1.7, 4.0
"""Tail indices. Below the second, a standard deviation settles too slowly to wait for."""
_TAIL_DRAWS, _TAIL_WORK = 8192, 2e6
"""A tail is judged from so many draws. A long one may double the work, or add so much."""


class Draws(NamedTuple):
    values: Array
    """`(results, moves, chains)`."""
    errors: Array
    rough: Array
    """Where a long tail or a rare outcome leaves it unsure, a standard deviation's error."""
    trouble: Trouble
    last: Round


class _Record:
    """The results so far."""

    def __init__(self) -> None:
        self.parts: list[Array] = []
        self.stride, self.moves = 1, 0

    def add(self, values: Array) -> None:
        self.parts.append(values[:, :: self.stride].copy())
        self.moves += values.shape[1]
        cells, draws = (
            sum([own[row].size for own in self.parts]) for row in (slice(None), slice(1))
        )
        if cells > _MAX_CELLS and draws > 2 * _LEAST_KEPT:
            self.parts, self.stride = [own[:, ::2].copy() for own in self.parts], 2 * self.stride

    def whole(self) -> Array:
        self.parts = [np.concatenate(self.parts, axis=1)] if len(self.parts) > 1 else self.parts
        return self.parts[0]

    def forget(self) -> None:
        self.parts, self.moves = [], 0


def sampled(
    sampler: Sampler, results: Callable[[Array], Array], is_bounded: Array, budget: Budget
) -> Draws:
    """`results` takes points `(D, N)` to values `(results, N)`."""
    record, moves, age = _Record(), _FIRST_MOVES, 0
    longest = max(_ROUND_CELLS // (sampler.count * max(len(sampler.centre), len(is_bounded))), 24)
    while True:
        before, diverged, pieces = budget.spent, 0.0, math.ceil(moves / longest)
        for _ in range(pieces):
            last = sampler.run(moves // pieces)
            values = results(last.points.reshape(len(last.points), -1))
            record.add(values := values.reshape(-1, *last.logs.shape))
            diverged += last.diverged / pieces
        each, age = (budget.spent - before) / moves, age + moves
        draws, needed = _judged(record.whole(), last, diverged, is_bounded, budget)
        if record.moves * sampler.count < _LEAST_DRAWS:
            needed = max(needed, 2.0)
        is_faulty = draws.trouble in (Trouble.MODES, Trouble.DIVERGENCE)
        if needed <= 1:
            needed = 2.0 if is_faulty else (draws.rough.max(initial=0.0) / budget.tolerance) ** 2
            is_dear = record.moves * (needed - 1) * each > max(_TAIL_WORK, budget.spent)
            if not is_faulty and (needed <= 1 or is_dear):
                return draws
        more = record.moves * (needed - 1)
        is_late = budget.spent > _PATIENCE * budget.allowed * (1 if age > _STUCK / 2 else 3)
        is_hopeless = is_late and more * each > _HOPELESS * budget.allowed
        is_stuck = age > _STUCK and (
            draws.trouble is Trouble.MODES or (is_faulty and age > 4 * _STUCK)
        )
        left = budget.left + budget.reserve * (more * each < budget.left + budget.reserve)
        if is_hopeless or is_stuck or left < 8 * each:
            return draws
        budget.expected = budget.spent + min(more * each, left)
        more = min(more, left / each)
        if more > 2 * age or is_faulty:  # What is left is long enough to repay better tuning.
            sampler.tune(last._replace(diverged=diverged), diagnostics.slowest_jump(values))
            sampler.learn(last)
            if more > 6 * record.moves or (is_faulty and more >= record.moves):
                record.forget()
        moves = int(np.clip(1.1 * more, record.moves / 6, age if more > 2 * age else 2 * age))
        moves = max(min(moves, int(left / each)), 8)


def _judged(
    values: Array, last: Round, diverged: float, is_bounded: Array, budget: Budget
) -> tuple[Draws, float]:
    """The draws with their errors, and how many times as many draws would be enough."""
    budget.spend(500 + 0.02 * values.size)
    found = diagnostics.errors(values)
    moments, quantiles = np.maximum(found.means, found.deviations), found.quantiles
    apart, indices = found.apart, np.full(len(values), np.inf)
    if values[:1].size >= _TAIL_DRAWS:
        doubted = np.flatnonzero(moments > np.maximum(quantiles, budget.tolerance))
        indices[doubted] = [diagnostics.tail_index(values[row]) for row in doubted]
    is_heavy, is_long = (indices < _NO_VARIANCE) & ~is_bounded, indices < _LONG_TAIL
    noise = np.maximum(np.where(is_long, found.means * ~is_heavy, moments), quantiles)
    errors = np.maximum(np.maximum(noise, apart), _DIVERGENCE * diverged)
    needed = (noise.max(initial=0.0) / budget.tolerance) ** 2
    trouble = Trouble.WORK
    if is_heavy.any():
        trouble = Trouble.NO_VARIANCE
    elif apart.max(initial=0.0) > budget.tolerance:
        trouble = Trouble.MODES
    elif _DIVERGENCE * diverged > budget.tolerance:
        trouble = Trouble.DIVERGENCE
    rough = np.where(is_long & ~is_heavy, moments, 0.0)
    return Draws(values, np.where(is_heavy, np.inf, errors), rough, trouble, last), float(needed)

"""Modes that differ in one unknown alone, as where the readings of one group fall into two camps.

No path crosses between them, and a search by whole chains loses them among so many unknowns. So
each unknown is scanned across its prior, and Metropolis's moves then jump the gaps that are found.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from soga.graph.forms import Array
from soga.inference.hamiltonian.chains import LogDensity, State
from soga.inference.hamiltonian.target import Target

Gaps = list[tuple[int, float, float]]
"""Each is an unknown, and both of its places."""

_GRID = np.linspace(-4, 4, 64)
"""In plain coordinates."""
_BLOCKS, _MAX_PEAKS, _HALVINGS, _MAX_SCANS = 24, 64, 9, 3
_STRAY, _MAX_STRAYS = 6.0, 16
"""In median distances of the chains from their median; and how many are tried in each chain."""
_DEEPEST = 8.0
"""A peak that is so much lower than the present point is left out."""
_AT_ONCE = 4
"""The jumps that are tried after each path."""


def _blocks(kinds: Sequence[object]) -> list[Array]:
    """Unknowns of one kind are scanned together, since each has a slope of its own."""
    size, blocks = math.ceil(len(kinds) / _BLOCKS), []
    for _, run in groupby(range(len(kinds)), kinds.__getitem__):
        rows = np.array(list(run))
        blocks += np.array_split(rows, math.ceil(len(rows) / size))
    return blocks[: 2 * _BLOCKS]


def _other_peaks(target: Target, start: Array, block: Array) -> list[tuple[int, float]]:
    """Each is an unknown, and the grid's point below a peak that a valley parts from `start`."""
    points = np.tile(start, len(_GRID))
    points[block] = _GRID
    slopes = target.plain_slopes(points)[block]
    rises, falls = slopes > 0, slopes < 0
    valleys = np.cumsum(falls[:, :-1] & rises[:, 1:], axis=1)
    here = np.clip(np.searchsorted(_GRID, start[block]) - 1, 0, len(_GRID) - 2)
    is_other = valleys != np.take_along_axis(valleys, here, axis=1)
    rows, places = np.nonzero(rises[:, :-1] & falls[:, 1:] & is_other)
    return list(zip(block[rows].tolist(), _GRID[places].tolist(), strict=True))


def _peaks(target: Target, blocks: list[Array], start: Array) -> tuple[Array, Array, Array]:
    """The unknowns that have other peaks, the points there, and how much higher those are."""
    found = [peak for block in blocks for peak in _other_peaks(target, start, block)]
    if not found:
        return np.zeros(0, np.intp), start[:, :0], np.zeros(0)
    rows, lows = map(np.array, zip(*found[:: len(found) // _MAX_PEAKS + 1], strict=True))
    ends, cells = np.tile(start, len(rows)), (rows, np.arange(len(rows)))
    for halving in range(1, _HALVINGS + 1):
        ends[cells] = lows + (_GRID[1] - _GRID[0]) / 2**halving
        lows = np.where(target.plain_slopes(ends)[cells] > 0, ends[cells], lows)
    logs = target.plain_logs(np.hstack([start, ends]))
    return rows, ends, logs[1:] - logs[0]


def _lifted(target: Target, state: State, rows: Array, values: Array) -> State:
    """With one unknown of each chain moved, where that is far better."""
    points = state.points.copy()
    points[rows, np.arange(len(rows))] = values
    new = target(points)
    return new.where(new.is_valid & (new.logs > state.logs + _DEEPEST), state)


def _without_strays(target: Target, state: State) -> State:
    """With unknowns that have stayed behind in some chains moved to where most chains have them."""
    middles = np.median(state.points, axis=1, keepdims=True)
    scores = np.abs(state.points - middles)
    scores /= np.median(scores, axis=1, keepdims=True) + 1e-300
    for rows in np.argsort(-scores, axis=0)[:_MAX_STRAYS]:
        if scores[rows, np.arange(len(rows))].max() < _STRAY:
            break
        state = _lifted(target, state, rows, middles[rows, 0])
    return state


def found(
    target: Target, kinds: Sequence[object], state: State
) -> tuple[State, Callable[[], Gaps]]:
    """The chains, out of the peaks that are too low to matter; and what gives the gaps between
    the others, in the target's coordinates of the time."""
    state, blocks, count = _without_strays(target, state), _blocks(kinds), len(state.logs)
    for _ in range(_MAX_SCANS):
        start = target.plain(state.points[:, :1])
        rows, ends, gains = _peaks(target, blocks, start)
        if not (is_higher := gains > _DEEPEST).any():
            break
        for row, end in zip(rows[is_higher], target.from_plain(ends[:, is_higher]).T, strict=True):
            state = _lifted(target, state, np.full(count, row), end[row])
    rows, ends = rows[is_high := gains > -_DEEPEST], ends[:, is_high]

    def gaps() -> Gaps:
        first, *others = target.from_plain(np.hstack([start, ends])).T
        return [(row, first[row], end[row]) for row, end in zip(rows, others, strict=True)]

    return state, gaps if len(rows) else list


def jumped(
    target: LogDensity,
    state: State,
    gaps: Gaps,
    generator: np.random.Generator,
) -> State:
    count = len(state.logs)
    for choice in generator.permutation(len(gaps))[:_AT_ONCE]:
        (row, start, end), points = gaps[choice], state.points.copy()
        points[row] += (end - start) * generator.choice([-1, 1], count)
        new = target(points)
        state = new.where(
            new.is_valid & (np.log(generator.random(count)) < new.logs - state.logs), state
        )
    return state


def closed(points: Array, gaps: Gaps) -> Array:
    """With the points beyond each gap moved back across it. The metric is for one mode."""
    points = points.copy() if gaps else points
    for row, start, end in gaps:
        is_beyond = np.abs(points[row] - end) < np.abs(points[row] - start)
        points[row] -= (end - start) * is_beyond
    return points

"""Starting the chains, bringing them to the posterior, and tuning them as they go."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from soga.graph.forms import Array
from soga.inference.hamiltonian import jumps, metric
from soga.inference.hamiltonian.chains import Move, State, moved

_RADII = (1.0, 0.3, 0.1, 0.02, 3e-3, 1e-4, 1e-6)
_START_ROUNDS = 72
_SEARCH = ((6, 4), (6, 6), (6, 8), (8, 12), (8, 16))
"""The moves of the first windows of the warm-up, and the most steps in one."""
_WEAK_PRIOR = 0.02
_WITNESSES, _QUIET_RESTARTS, _MAX_RESTARTS = 3, 3, 12
"""Starts go on until so many have found the highest mode, and so many rounds found none higher."""
_MAX_STEPS, _MAX_TIME = 512, 30.0
_ACCEPTANCE, _HIGHEST_ACCEPTANCE = 0.82, 0.97
_RARE_DIVERGENCE = 0.004
_MEMORY = 0.35
"""Paths are made so long that the slowest result keeps this much correlation over one."""
_SAMPLE_CELLS, _SAMPLE = 2**21, (256, 2048)
"""The metric is learnt from about so many numbers, in between so many draws."""


class Target(Protocol):
    dimension: int
    cost: float
    overhead: float
    """Estimated microseconds for one step: for each chain, and for all."""
    prior_powers: Array
    """The power of the priors of locations, for each chain in turn."""
    flat_power: float
    """At 0, a flat prior is flat in its coordinate, and not in its value."""

    def __call__(self, points: Array) -> State: ...

    def recentred(self, points: Array) -> Array: ...


class NoStartError(Exception):
    """No point was found at which the density and its gradient are finite."""


class Round(NamedTuple):
    points: Array
    """`(D, moves, chains)`."""
    logs: Array
    log_volumes: Array
    """Roughly, of the region around each chain: from how steep the density is there."""
    accepted: float
    diverged: float
    """Shares of the moves."""


def chain_count(target: Target) -> int:
    """More chains share the cost of a call, but each needs its own warm-up."""
    best = math.sqrt(40 * target.overhead / target.cost)
    return int(np.clip(8 * round(best / 8), 16, 64))


def _start(target: Target, count: int, generator: np.random.Generator) -> State:
    """Each chain goes as far out in a random direction as it can with little loss of density. One
    that finds no possible point tries again, from the point that broke the constraints least."""
    found: list[State] = []
    centres, nearest = np.zeros((target.dimension, count)), np.full(count, np.inf)
    for attempt in range(_START_ROUNDS):
        directions = generator.standard_normal(centres.shape) * 1.5 ** (attempt % 12)
        ladder = [target(centres + radius * directions) for radius in _RADII]
        logs = np.array([np.where(own.is_valid, own.logs, -np.inf) for own in ladder])
        best = logs.max(axis=0)
        rungs = (logs >= best - np.abs(best) - 2 * target.dimension).argmax(axis=0)
        found += [ladder[rungs[i]].chosen([i]) for i in np.flatnonzero(best > -np.inf)]
        if len(found) >= count:
            break
        for own in ladder:
            is_nearer = (own.distances > 0) & (own.distances < nearest)
            centres[:, is_nearer], nearest[is_nearer] = (
                own.points[:, is_nearer],
                own.distances[is_nearer],
            )
    if not found:
        raise NoStartError
    starts = [found[chain % len(found)] for chain in range(count)]
    return State(*[np.concatenate(own, axis=-1) for own in zip(*starts, strict=True)])


def _centred(values: Array, weight: float) -> Array:
    """`(D, moves * chains)`, in which differences between chains count by some weight."""
    means = values.mean(axis=1, keepdims=True)
    offsets = values - means + weight * (means - means.mean(axis=2, keepdims=True))
    return np.asarray(offsets.reshape(len(values), -1))


class Sampler:
    def __init__(
        self, target: Target, generator: np.random.Generator, spend: Callable[[float], None]
    ) -> None:
        self.target, self.generator, self._spend = target, generator, spend
        self.count = chain_count(target)
        self.state = _start(target, self.count, generator)
        steepness = np.median(np.abs(self.state.slopes), axis=1, keepdims=True)
        self.metric = metric.diagonal(1 / np.sqrt(1 + steepness))
        self.size, self.time = 0.1, math.pi / 2
        """Of a step and of a path, in the metric's units."""
        self._acceptance, self._age = _ACCEPTANCE, 0
        self.centre = self.state.points[:, :1]
        """The mean of the draws that the metric was learnt from."""
        self.gaps: Callable[[], jumps.Gaps] = list
        self.has_lone_mode = False
        """Whether only one of all starts found the highest mode. Others may then be higher."""

    @property
    def steps(self) -> int:
        return int(np.clip(round(self.time / (0.8 * self.size)), 2, _MAX_STEPS))

    def _move(self, sizes: Array, steps: int) -> Move:
        self._spend(100 + steps * 2e-4 * self.count * self.metric.axes.size)
        move = moved(self.target, self.state, self.metric, sizes, steps, self.generator)
        self.state = move.state
        return move

    def jittered(self, size: float | Array) -> Array:
        """Some steps are much shorter, so that no chain stays stuck where the density bends."""
        return np.asarray(size * self.generator.random(self.count) ** 0.25)

    def _temper(self, prior_powers: Array, flat_power: float) -> None:
        self.target.prior_powers, self.target.flat_power = prior_powers, flat_power
        self.state = self.target(self.state.points)

    def _search(self, may_go_on: Callable[[], bool]) -> Round:
        """If a chain is trapped in a low mode, there are several, and more starts are made."""
        # Flat coordinates keep a search from running off along a value that the data let go of.
        # A weak prior lets half of the chains fit the data first, where the two are in conflict.
        self._temper(np.array([1.0, _WEAK_PRIOR]), 0.0)
        for moves, steps in _SEARCH:
            self.learn(self._window(moves, steps))
        self._temper(np.ones(1), 0.0)
        for moves, steps in _SEARCH[-2:]:
            self.learn(window := self._window(moves, steps))
        quiet = 0 if self._trapped(window).any() else _QUIET_RESTARTS
        witnesses = np.count_nonzero(~self._behind(window))
        for _ in range(_MAX_RESTARTS):
            if (witnesses >= _WITNESSES and quiet >= _QUIET_RESTARTS) or not may_go_on():
                break
            is_ahead = ~self._behind(window)
            stays = ~self._trapped(window) & ~(is_ahead & (np.cumsum(is_ahead) > self.count // 4))
            self.state = self.state.where(stays, self._fresh_starts())
            for moves, steps in _SEARCH[1:]:
                self.learn(window := self._window(moves, steps))
            witnesses = np.count_nonzero(~self._behind(window))
            quiet = 0 if self._behind(window)[is_ahead & stays].all() else quiet + 1
        self.has_lone_mode = witnesses == 1
        return window

    def warm_up(self, may_go_on: Callable[[], bool]) -> None:
        """Until all chains are near the highest mode, and their density is level."""
        window, (moves, steps) = self._search(may_go_on), _SEARCH[-1]
        self._temper(np.ones(1), 1.0)
        while True:
            self._replace_stragglers(window)
            moves, steps = moves * 3 // 2, min(steps * 3 // 2, _MAX_STEPS)
            self.learn(window := self._window(moves, steps))
            is_settled = not _is_drifting(window.logs) and not self._behind(window).any()
            if (is_settled and moves > 12) or not may_go_on():
                return self._replace_stragglers(window)

    def _window(self, moves: int, most_steps: int) -> Round:
        """Far from the posterior, each chain needs a step size of its own."""
        sizes, rising = np.full(self.count, self.size), np.ones(self.count, bool)
        for trial in range(24):
            fits = self._move(sizes, 1).chances > 0.5
            rising &= fits & (sizes < 1)
            sizes *= np.where(rising, 2.0, np.where(fits, 1.0, 0.3))
            if trial and fits.mean() > 0.8 and rising.mean() < 0.2:
                break
        made = []
        for _ in range(moves):
            self.size = float(np.median(sizes))
            made.append(self._move(self.jittered(sizes), min(self.steps, most_steps)))
            sizes *= np.exp(made[-1].chances - 0.75)
        self.size = float(np.median(sizes))
        return _round(made[moves // 3 :])

    def _behind(self, window: Round) -> Array:
        """The chains whose places have far less mass than the best. A low mode may be wide."""
        logs = window.logs.mean(axis=0) + window.log_volumes
        wandering = np.median(window.logs.std(axis=0))
        margin = 12 + 4 * max(math.sqrt(self.target.dimension), wandering)
        return np.asarray(logs < logs.max() - margin)

    def _fresh_starts(self) -> State:
        """Most keep some coordinates of the chain that they replace, which has found the scale of
        the data. A flat prior says nothing of that."""
        fresh, draw = _start(self.target, self.count, self.generator), self.generator.random
        keeps = draw(fresh.points.shape) < 0.7 * draw(self.count)
        mixed = self.target(np.where(keeps, self.state.points, fresh.points))
        return mixed.where(mixed.is_valid, fresh)

    def _trapped(self, window: Round) -> Array:
        rises, gaps = window.logs[-1] - window.logs[0], window.logs[-1].max() - window.logs[-1]
        return np.asarray(self._behind(window) & (rises < gaps / 10))

    def _replace_stragglers(self, window: Round) -> None:
        is_behind, order = self._behind(window), np.arange(self.count)
        order[is_behind] = np.resize(order[~is_behind], is_behind.sum())
        self.state = self.state.chosen(order)

    def learn(self, last: Round) -> None:
        """The centring and the metric, from the round that has just ended."""
        dimension, moves, count = last.points.shape
        wanted = np.clip(_SAMPLE_CELLS // dimension, *_SAMPLE)
        sample = last.points[:, :: -math.ceil(moves * count / wanted)].reshape(dimension, -1)
        state = self.target(self.target.recentred(sample))
        if state.is_valid.all():
            self.state = state.chosen(slice(count))
        within = jumps.closed(state.points, self.gaps())
        points, slopes = (own.reshape(dimension, -1, count) for own in (within, state.slopes))
        # Chains that keep apart, as in several modes, say nothing of the scale within one.
        ratios = points.mean(axis=1).var(axis=1) / points.var(axis=1).mean(axis=1)
        weight = min(1.0, 2 / math.sqrt(np.nanmax(ratios, initial=1e-9)))
        self._spend(metric.work(*sample.shape))
        self.metric = metric.learnt(
            _centred(points, weight), _centred(slopes, weight), self.metric, self.generator
        )
        self.centre, self._age = state.points.mean(axis=1, keepdims=True), 0

    def run(self, moves: int) -> Round:
        """The step size follows the chains' mean acceptance, ever more slowly."""
        made, gaps = [], self.gaps()
        for _ in range(moves):
            if gaps:
                self.state = jumps.jumped(self.target, self.state, gaps, self.generator)
            steps = max(round(self.steps * self.generator.uniform(0.6, 1.4)), 1)
            made.append(self._move(self.jittered(self.size), steps))
            self._age += 1
            gap = (made[-1].chances.mean() - self._acceptance) / math.sqrt(1 - self._acceptance)
            self.size = min(self.size * math.exp(max(gap, -1.0) / (1 + self._age / 2)), 1.5)
        return _round(made)

    def tune(self, last: Round, jump: float) -> None:
        """`jump` is the slowest result's mean squared jump, over that of independent draws."""
        memory = float(np.clip(1 - jump / max(last.accepted, 0.05), -0.5, 0.99))
        factor = np.clip(math.acos(_MEMORY) / math.acos(memory), 0.75, 2.0)
        factor = factor if last.accepted > 0.4 else 0.6  # Long paths end beyond walls.
        self.time = min(self.time * factor, _MAX_TIME, _MAX_STEPS * self.size)
        if last.diverged > _RARE_DIVERGENCE:
            self._acceptance, self._age = min((1 + self._acceptance) / 2, _HIGHEST_ACCEPTANCE), 0


def _round(made: list[Move]) -> Round:
    steepness = sum([move.state.slopes**2 for move in made]) / len(made)
    return Round(
        np.stack([move.state.points for move in made], axis=1),
        np.array([move.state.logs for move in made]),
        -np.log1p(steepness).sum(axis=0) / 2,
        float(np.mean([move.accepted for move in made])),
        float(np.mean([move.diverged for move in made])),
    )


def _is_drifting(logs: Array) -> bool:
    half = len(logs) // 2
    changes = logs[half:].mean(axis=0) - logs[:half].mean(axis=0)
    return bool(abs(changes.mean()) > 3 * changes.std() / math.sqrt(len(changes)))

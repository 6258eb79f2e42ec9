"""An initial value problem, solved at many points at once. Each point takes steps of its own.

States are `(size, N)` and parameters `(count, N)`. Points start with an explicit Runge-Kutta
method. Those that turn out stiff go on with extrapolated, linearly implicit Euler steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from soga.density.formulas import Formula
from soga.density.program import VectorFunction
from soga.distributions.linear_algebra import each_or_nan
from soga.graph.forms import INF, Array

Slope: TypeAlias = Callable[[Array, Array, Array], Array]
"""`slope(times, states, parameters)`."""

RELATIVE_ERROR = 3e-7
"""Of one step. That leaves whole solutions right, and smooth, to about one part in a million."""
ABSOLUTE_ERROR = 1e-10
"""Of one step, in units of the largest initial value, or of 1 if that is less."""
_FORCED_STEPS, _SWITCHED_STEPS = 48, 512
_MAX_STEPS = 5000
"""Beyond those that the output times need."""
LEAST_STEP = 1e-18
"""As a share of the whole time. A solution that needs shorter steps has blown up."""
STABILITY = 5.0
"""A step times the fastest rate. The explicit method is unstable from 6.1."""
STIFF_STEPS, STIFF_AHEAD = 8, 60
"""A point is stiff after so many steps at that limit, if so many more of them lie ahead."""
EXPLICIT_ORDER, LEVELS = 8, 6
"""The orders of the explicit and the implicit method."""
_USUAL_STEPS, _STAGES, _ITEM_WORK = 30, 12, 12
"""For an estimate of work: steps beyond the output times, slopes in each, and work an item."""


class Accuracy(NamedTuple):
    relative: float = RELATIVE_ERROR
    absolute: float = INF
    max_step: float = INF


def step_limit(times: Array, accuracy: Accuracy) -> float:
    return float(_MAX_STEPS + len(times) + (times[-1] - times[0]) / accuracy.max_step)


def usual_work(times: Array, size: int, slope: float) -> float:
    """For one point in machine code, if a slope takes so much."""
    return (_USUAL_STEPS + len(times)) * _STAGES * (slope + _ITEM_WORK * (size + 1))


def _least_steps(slope: Formula) -> int:
    """An error estimate cannot see a pulse that a step passes over. So a slope that reads the time
    gets short steps, and shorter ones if it switches with it."""
    timed, least = {0}, 0
    first = slope.arity + len(slope.literals)
    for place, (primitive, operands) in enumerate(slope.instructions, first):
        if not timed.isdisjoint(operands):
            timed.add(place)
            is_smooth = primitive.slopes is None or any(primitive.slopes)
            least = max(least, _FORCED_STEPS if is_smooth else _SWITCHED_STEPS)
    return least


class Equation(VectorFunction):
    """From the parameters and then the first state, to the states at all later times.

    The slope takes the time, the state and the parameters.
    """

    def __init__(self, slope: Formula, times: Array, accuracy: Accuracy) -> None:
        if accuracy.max_step == INF and (least := _least_steps(slope)):
            accuracy = accuracy._replace(max_step=float(times[-1] - times[0]) / least or INF)
        self.slope, self.times, self.accuracy = slope, times, accuracy
        self.size = len(slope.outputs)
        self.parameters = slope.arity - 1 - self.size
        self.work = usual_work(times, self.size, slope.work)
        self.work *= 1 + (times[-1] - times[0]) / accuracy.max_step / 100

    def __call__(self, points: Array) -> Array:
        return later_states(self.slope, self.times, self.accuracy, self.parameters, points)


def later_states(
    slope: Callable[..., list[Any]], times: Array, accuracy: Accuracy, count: int, points: Array
) -> Array:
    """What an `Equation` gives, for any such slope with `count` parameters."""

    def slopes(now: Array, states: Array, parameters: Array) -> Array:
        result = np.empty(states.shape)
        for row, values in zip(result, slope(now, *states, *parameters), strict=True):
            row[:] = values
        return result

    parameters, start = np.split(np.ascontiguousarray(points.T), [count])
    return solve(slopes, times, start, parameters, accuracy)[1:].reshape(-1, len(points)).T


@dataclass
class _Points:
    """The points that are still being solved, along the last axis."""

    numbers: Array
    parameters: Array
    floors: Array
    times: Array
    states: Array
    slopes: Array
    steps: Array
    outputs: Array
    """The index of the next output time."""
    strained: Array
    """How many steps were at the limit of stability."""

    def where(self, mask: Array) -> _Points:
        return _Points(*[getattr(self, field.name)[..., mask] for field in fields(self)])


class _Step(NamedTuple):
    states: Array
    slopes: Array
    errors: Array
    """In units of what is allowed."""
    strained: Any


def solve(slope: Slope, times: Array, start: Array, parameters: Array, accuracy: Accuracy) -> Array:
    """The states `(len(times), size, N)` at rising times, from the first. NaN where it fails."""
    count = start.shape[1]
    solution = np.full((len(times), *start.shape), np.nan)
    solution[0] = start
    if len(times) == 1:
        return solution
    largest = np.abs(start).max(axis=0)
    floors = ABSOLUTE_ERROR * np.where(largest > 0, np.minimum(largest, 1.0), 1.0)
    now = np.full(count, times[0])
    slopes = slope(now, start, parameters)
    rates = np.abs(slopes).max(axis=0) / np.where(largest > 0, largest, INF)
    steps = np.minimum(0.3 / rates, (times[-1] - times[0]) / 20)
    counters = np.ones(count, np.intp), np.zeros(count, np.intp)
    floors = np.minimum(floors, accuracy.absolute)
    points = _Points(np.arange(count), parameters, floors, now, start, slopes, steps, *counters)
    points = points.where(np.isfinite(slopes).all(axis=0) & np.isfinite(largest))
    stiff = _advance(_explicit, EXPLICIT_ORDER, slope, points, times, accuracy, solution)
    if stiff:
        columns = [[getattr(part, field.name) for part in stiff] for field in fields(_Points)]
        points = _Points(*[np.concatenate(column, axis=-1) for column in columns])
        points.strained[:] = 0
        _advance(_implicit, LEVELS, slope, points, times, accuracy, solution)
    return solution


def _advance(
    method: Callable[[Slope, _Points, Array, float], _Step],
    order: int,
    slope: Slope,
    points: _Points,
    times: Array,
    accuracy: Accuracy,
    solution: Array,
) -> list[_Points]:
    """Fill in the solution, and give back the points that turn out stiff."""
    span, stiff = times[-1] - times[0], []
    turns, limit = 0, step_limit(times, accuracy)
    while len(points.numbers) and turns < limit:
        turns += 1
        goals = times[points.outputs]
        wanted = np.minimum(points.steps, accuracy.max_step)
        left = goals - points.times
        counts = np.maximum(np.ceil(left / wanted - 0.05), 1.0)
        arrives, steps = counts == 1, left / counts
        step = method(slope, points, steps, accuracy.relative)
        errors = np.where(np.isfinite(step.states + step.slopes).all(axis=0), step.errors, INF)
        good = errors <= 1
        proposed = steps * np.fmin(np.fmax(0.85 * errors ** (-1 / order), 0.2), 6.0)
        arrives &= good
        points.steps = np.where(arrives, np.maximum(proposed, wanted), proposed)
        points.times = np.where(arrives, goals, points.times + good * steps)
        points.states = np.where(good, step.states, points.states)
        points.slopes = np.where(good, step.slopes, points.slopes)
        points.strained += good & step.strained
        solution[points.outputs[arrives], :, points.numbers[arrives]] = points.states[:, arrives].T
        points.outputs += arrives
        finished = points.outputs == len(times)
        stuck = ~(points.times + points.steps > points.times) | (points.steps < LEAST_STEP * span)
        leaves = (points.strained >= STIFF_STEPS) & ~(finished | stuck)
        leaves &= times[-1] - points.times > STIFF_AHEAD * points.steps
        if (gone := finished | stuck | leaves).any():
            stiff += [points.where(leaves)] if leaves.any() else []
            points = points.where(~gone)
    return stiff


@cache
def tableau() -> tuple[Array, Array, Array, Array]:
    from scipy.integrate import DOP853

    return DOP853.A, DOP853.B, DOP853.C, np.stack([DOP853.E5, DOP853.E3])


def _allowed(points: _Points, states: Array, relative: float) -> Array:
    return np.asarray(points.floors + relative * np.maximum(np.abs(points.states), np.abs(states)))


def _explicit(slope: Slope, points: _Points, steps: Array, relative: float) -> _Step:
    """Dormand and Prince's method of order 8, with Hairer's test for stiffness."""
    a, b, c, estimators = tableau()
    shape, times = points.states.shape, points.times + c[:, None] * steps
    stages = np.empty((len(b) + 1, *shape))
    stages[0], rows = points.slopes, stages.reshape(len(stages), -1)
    for i in range(1, len(b)):
        inner = (a[i, :i] @ rows[:i]).reshape(shape)
        inner *= steps
        inner += points.states
        stages[i] = slope(times[i], inner, points.parameters)
    states = points.states + steps * (b @ rows[:-1]).reshape(shape)
    stages[-1] = slope(times[-1], states, points.parameters)
    scaled = (estimators @ rows).reshape(2, *shape) / _allowed(points, states, relative)
    fifth, third = (scaled * scaled).sum(axis=1)
    errors = steps * fifth / np.sqrt((fifth + 0.01 * third) * len(states) + 1e-300)
    rise, run = np.abs(stages[-1] - stages[-2]).sum(axis=0), np.abs(states - inner).sum(axis=0)
    return _Step(states, stages[-1], errors, steps * rise > STABILITY * run)


def _implicit(slope: Slope, points: _Points, steps: Array, relative: float) -> _Step:
    """Linearly implicit Euler in 1, 2, 3... substeps, extrapolated to substeps of length 0."""
    start, parameters, identity = points.states, points.parameters, np.eye(len(points.states))
    nudges = 1e-7 * np.maximum(np.abs(start), points.floors / relative)
    columns = [
        (slope(points.times, start + unit[:, None] * nudge, parameters) - points.slopes) / nudge
        for unit, nudge in zip(identity, nudges, strict=True)
    ]
    jacobians, moment = np.transpose(columns), 1e-6 * steps
    drift = (slope(points.times + moment, start, parameters) - points.slopes) / moment
    table: list[Array] = []
    for count in range(1, LEVELS + 1):
        small, states = steps / count, start
        damping = each_or_nan(np.linalg.inv, identity - small[:, None, None] * jacobians)
        for done in range(count):
            now = slope(points.times + done * small, states, parameters) if done else points.slopes
            states = states + small * np.einsum("nij,jn->in", damping, now + small * drift)
        row = [states]
        for depth, earlier in enumerate(table, 1):
            row.append(row[-1] + (row[-1] - earlier) * ((count - depth) / depth))
        table = row
    states = table[-1]
    errors = np.abs((states - table[-2]) / _allowed(points, states, relative)).max(axis=0)
    return _Step(states, slope(points.times + steps, states, parameters), errors, False)

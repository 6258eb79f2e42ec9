"""The gradient of a program's log weight, by running its stages backwards."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from soga.distributions.families import BERNOULLI, POISSON
from soga.graph.forms import Array
from soga.inference.program import kernels
from soga.inference.program.cells import Cells, total
from soga.inference.program.compiler import Compiler
from soga.inference.program.stages import Reader, Reduction, Step, Vector
from soga.rewrites.links import _linked, _log_expit

_STEP = 1e-7
"""Of a difference, relative to the operand."""
_SCORES = np.linspace(-12, 12, 6145)
_CELL_COST, _STAGE_COST = 0.004, 17.0
"""Microseconds for one plain operation on one cell, and for one pass through a stage."""


def _logit_slope(outcome: Array, scale: Array, logit: Array) -> Array:
    odds = np.exp(logit, dtype=np.float32)  # Several times as fast, and a slope needs few digits.
    odds += 1
    return np.asarray(np.reciprocal(odds, out=odds) + (outcome - 1).astype(np.float32))


_SLOPES: dict[tuple[Any, int], Callable[..., Any]] = {
    (np.multiply, 0): lambda left, right: right,
    (np.multiply, 1): lambda left, right: left,
    (np.positive, 0): lambda value: 1.0,
    (kernels.gaussian, 0): lambda value, scale: value * (-1 / (scale * scale)),
    (kernels.gaussian, 1): lambda value, scale: ((value / scale) ** 2 - 1) / scale,
    (kernels.likelihood(POISSON), 2): lambda count, scale, rate: count / (rate + 1e-300) - 1,
    (kernels.likelihood(_linked(BERNOULLI, _log_expit)), 2): _logit_slope,
}
"""Derivatives with respect to an operand, from all operands."""
_SLOPES_FROM_RESULT: dict[Any, Callable[[Array], Array]] = {
    np.exp: lambda out: out,
    np.tanh: lambda out: 1 - out * out,
    special.expit: lambda out: out * (1 - out),
}
"""Every other function takes a difference."""


class _Polyline:
    """A quantile function with fixed shapes, as exact as a gradient needs and far quicker."""

    def __init__(self, function: Any) -> None:
        self._function, self._shapes = function, list(map(np.float64, function.fixed_shapes))
        self._values = function(_SCORES, *self._shapes)
        self._slopes = np.gradient(self._values, _SCORES)

    def __call__(self, score: Array) -> Array:
        if np.abs(score).max() < _SCORES[-1]:
            return np.asarray(np.interp(score, _SCORES, self._values))
        return np.asarray(self._function(score, *self._shapes))

    def slope(self, score: Array) -> Array:
        if np.abs(score).max() < _SCORES[-1]:
            return np.asarray(np.interp(score, _SCORES, self._slopes))
        moved, step = _moved(score)
        return np.asarray((self(moved) - self(score)) / step)


def _moved(value: Array) -> tuple[Array, Array]:
    step = np.abs(value)
    step += 1e-2
    step *= _STEP
    return value + step, step


def _is_total(function: Any) -> bool:
    return type(function) is Reduction and function.function is kernels.total


def _pulled(function: Any, operands: list[Array], place: int, out: Array, slopes: Array) -> Any:
    """From the slopes with respect to a stage's result, those with respect to one operand."""
    count = out.shape[1]
    if (function, place) in _SLOPES:
        return slopes * _SLOPES[function, place](*operands)
    if type(function) is _Polyline:
        return slopes * function.slope(operands[0])
    if function in _SLOPES_FROM_RESULT:
        return slopes * _SLOPES_FROM_RESULT[function](out)
    if _is_total(function):
        return np.repeat(slopes, function.width, axis=0)
    if type(function) is Reduction:
        assert function.function is kernels.log_sum_exp
        shares = np.exp(operands[0].reshape(-1, function.width, count) - out[:, None])
        return (shares * slopes[:, None]).reshape(-1, count)
    if type(function) is Vector:
        values = operands[0].reshape(function.width, -1, count)
        found = np.empty(values.shape)
        for row, own in enumerate(found):
            moved = values.copy()
            moved[row], step = _moved(values[row])
            changes = (function(moved.reshape(-1, count)) - out) * slopes
            own[:] = changes.reshape(-1, *own.shape).sum(axis=0) / step
        return found.reshape(-1, count)
    moved, step = _moved(operands[place])
    return (function(*operands[:place], moved, *operands[place + 1 :]) - out) / step * slopes


class Gradient:
    """Of a finished program. Stages that only add to the log weight need not be run for it."""

    def __init__(self, compiler: Compiler) -> None:
        stages = compiler.stages
        log = Reader([(total([Cells(0.0), *[table.cells for table in compiler.tables]]), ())])
        self._stages, self._fixed = stages, np.zeros((stages.slots, 1))
        self._forwards: list[Step] = []
        self._backwards: list[tuple[Step, bool]] = []
        self.cost, self.overhead = _CELL_COST * stages.slots / 2, 2 * _STAGE_COST
        """Estimated microseconds for each point, and for each call."""
        log.add_back(self._fixed, np.ones((1, 1)))
        is_read = np.zeros(stages.slots, bool)
        for step in reversed(stages.steps):
            if getattr(step[0], "fixed_shapes", None) is not None:
                step = _Polyline(step[0]), step[1][:1], *step[2:]
            function, readers, outs, _ = step
            is_last = not is_read[outs].any()
            if is_last and _is_total(function):
                own = self._fixed[outs]
                readers[0].add_back(self._fixed, _pulled(function, [], 0, own, own))
                continue
            places = [place for place, reader in enumerate(readers) if reader.entries]
            for place in places:
                is_read[readers[place].read] = True
            differences = sum([(function, place) not in _SLOPES for place in places])
            if is_last and hasattr(function, "level_within"):
                self._backwards.append((step, is_last))
                continue
            is_run = bool(differences) or not is_last
            self._forwards[:0] = [step] * is_run
            self._backwards.append((step, is_last))
            self._count(step, is_run + differences * (function not in _SLOPES_FROM_RESULT))

    def _count(self, step: Step, runs: int) -> None:
        function, readers = step[:2]
        effort = getattr(function, "effort", 0.2 if function is np.multiply else 1)
        cells, entries = max([r.size for r in readers]), sum([r.entries for r in readers])
        self.cost += _CELL_COST * ((3 * effort * runs + 1) * cells + entries / 4)
        self.overhead += _STAGE_COST * (2 + min(effort, 4) * runs)
        if type(function) is Vector:
            self.cost += function.cost * (function.width + 1)
            self.overhead += _STAGE_COST * 4 * function.width

    def __call__(self, inputs: Array) -> Array:
        """`(I, N)`, like `inputs`."""
        slots = self._stages.run(inputs, self._forwards)
        slopes, reach = np.repeat(self._fixed, inputs.shape[1], axis=1), np.abs(inputs).max()
        for (function, readers, outs, _), is_last in self._backwards:
            is_level = is_last and hasattr(function, "level_within")
            if is_level and reach <= vars(function)["level_within"]:
                continue
            operands = [r.whole(slots) if len(readers) == 1 else r(slots) for r in readers]
            out = function(*operands) if is_level else slots[outs]
            own = (self._fixed if is_last else slopes)[outs]
            for place, reader in enumerate(readers):
                if reader.entries:
                    reader.add_back(slopes, _pulled(function, operands, place, out, own))
        return slopes[self._stages.inputs]

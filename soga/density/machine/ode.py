"""The solver of `density/ode.py` as machine code. It is compiled once, for any equation.

Each lane takes steps of its own, by its own method, and waits for the others at each output time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

from soga.density import ode
from soga.density.formulas import Formula
from soga.density.machine import elementary, kernels
from soga.density.machine.arguments import Arguments, Cursor
from soga.density.machine.jit import Compiled
from soga.density.machine.lanes import Code, Index, Lanes, Mask, Memory
from soga.density.program import Routine, Step

_STAGES = 13
_VECTORS = _STAGES + 2
"""Of the state's size: the stages, the state, and the state that a step proposes. The implicit
method keeps its table of extrapolations among the stages."""


def _equation(step: Any) -> ode.Equation:
    assert isinstance(step.function, ode.Equation)
    return step.function


def workspace(step: Step) -> int:
    """The slots that a step needs after those of the program."""
    if not isinstance(step, Routine):
        return 0
    equation = _equation(step)
    return equation.slope.arity + (_VECTORS + 2 * equation.size) * equation.size


def _slope_key(slope: Formula) -> Hashable:
    return _write_slope, slope.outline


def writers(step: Routine) -> dict[Hashable, Callable[[Code], None]]:
    slope = _equation(step).slope
    return {write_solver: write_solver, _slope_key(slope): partial(_write_slope, slope)}


def put(
    arguments: Arguments, step: Routine, slots: int, known: Mapping[Hashable, Compiled]
) -> None:
    equation, rows = _equation(step), len(step.inputs)
    outputs = rows * equation.size * (len(equation.times) - 1)
    for value in rows, equation.size, equation.parameters, len(equation.times), slots:
        arguments.integer(value)
    arguments.integer(step.store, slots - outputs + 1)
    arguments.indices(step.inputs, rows * (equation.parameters + equation.size), slots)
    arguments.numbers(equation.times, len(equation.times))
    span = equation.times[-1] - equation.times[0]
    for number in (*equation.accuracy, ode.step_limit(equation.times, equation.accuracy), span):
        arguments.number(number)
    arguments.integer(known[_slope_key(equation.slope)].address)
    kernels.put_formula(arguments, equation.slope)


def _write_slope(slope: Formula, code: Code) -> None:
    """`slope(inputs, words, outputs)`."""
    inputs, words, outputs = code.arguments
    formula = kernels.formula_code(Cursor(words), slope)
    for place, value in enumerate(formula([inputs.lanes(i) for i in range(slope.arity)])):
        outputs.store(value, place)


def write_solver(code: Code) -> None:
    _Solver(code).write()


def _is_finite(value: Lanes) -> Mask:
    return abs(value) < math.inf


class _Solver:
    def __init__(self, code: Code) -> None:
        self.code, self.slots, words = code, code.arguments[0], Cursor(code.arguments[1])
        self.rows, self.size, self.parameters, self.count = (words.integer() for _ in range(4))
        self.arguments = self.slots.at(words.integer())
        """Of the slope: the time, the state to evaluate at, and the parameters."""
        self.outputs, self.inputs = self.slots.at(words.integer()), words.table()
        self.times = words.table()
        self.relative, self.absolute, self.longest = (words.number() for _ in range(3))
        self.limit, self.span = words.number(), words.number()
        self.function, self.words = words.table(), words.rest()
        self.trial = self.arguments.at(1)
        vectors = self.trial.at(self.size + self.parameters)
        *self.stages, self.state, self.proposed = (
            vectors.at(self.size * place) for place in range(_VECTORS)
        )
        self.jacobian = vectors.at(self.size * _VECTORS)
        self.factors = self.jacobian.at(self.size * self.size)
        self.time, self.step, self.floor, self.turns = (code.stack() for _ in range(4))
        self.strained, self.is_stiff, self.has_failed = (code.stack() for _ in range(3))

    def items(self) -> Any:
        return self.code.loop(self.size)

    def slope(self, time: Lanes, result: Memory) -> None:
        """At the trial state."""
        self.arguments.store(time)
        self.function.call(self.arguments, self.words, result)

    def allowed(self, item: Index) -> Lanes:
        size = abs(self.state.lanes(item)).at_least(abs(self.proposed.lanes(item)))
        return size.times_plus(self.relative, self.floor.lanes())

    def write(self) -> None:
        code = self.code
        with code.loop(self.rows) as row:
            self.begin(self.inputs.at(row * (self.parameters + self.size), "i64"))
            with code.loop(self.count, 1) as output:
                goal, has_arrived = self.times.number(output), code.variable(0.0)

                def going() -> Mask:
                    return (has_arrived.lanes() + self.has_failed.lanes()).equals(0.0)

                with code.as_long_as(lambda: going().any()):
                    for is_stiff in False, True:
                        active = going() & self.is_stiff.lanes().equals(float(is_stiff))
                        with code.when(active.any()):
                            self.advance(active, goal, has_arrived, is_stiff)
                outputs = self.outputs.at((row * (self.count - 1) + output - 1) * self.size)
                with self.items() as item:
                    value = (has_arrived.lanes() > 0.0).select(self.state.lanes(item), math.nan)
                    outputs.store(value, item)

    def begin(self, inputs: Memory) -> None:
        code, first = self.code, self.times.number(0)
        with code.loop(self.parameters) as place:
            self.trial.store(self.slots.lanes(inputs.integer(place)), self.size + place)
        largest, fastest = code.variable(0.0), code.variable(0.0)
        with self.items() as item:
            value = self.slots.lanes(inputs.integer(self.parameters + item))
            self.state.store(value, item)
            self.trial.store(value, item)
            largest.store(elementary.maximum(largest.lanes(), abs(value)))
        self.slope(first, self.stages[0])
        with self.items() as item:
            fastest.store(elementary.maximum(fastest.lanes(), abs(self.stages[0].lanes(item))))
        size, rate = largest.lanes(), fastest.lanes()
        unit = (size > 0.0).select(size.at_most(1.0), 1.0)
        self.floor.store((ode.ABSOLUTE_ERROR * unit).at_most(self.absolute))
        self.step.store(
            (0.3 / (rate / (size > 0.0).select(size, math.inf))).at_most(self.span / 20)
        )
        self.time.store(first)
        self.has_failed.store((_is_finite(size) & _is_finite(rate)).select(0.0, 1.0))
        for counter in self.turns, self.strained, self.is_stiff:
            counter.store(0.0)

    def advance(self, active: Mask, goal: Lanes, has_arrived: Memory, is_stiff: bool) -> None:
        """One step of the active lanes, which is kept if its error is small enough."""
        time, wanted = self.time.lanes(), self.step.lanes().at_most(self.longest)
        pieces = (-elementary.floor(0.05 - (goal - time) / wanted)).at_least(1.0)
        step = active.select((goal - time) / pieces, 0.0)
        error, is_strained = (self.implicit if is_stiff else self.explicit)(time, step)
        undefined = self.code.variable(0.0)
        with self.items() as item:
            undefined.add((self.proposed.lanes(item) + self.stages[-1].lanes(item)) * 0.0)
        error = (undefined.lanes() + error).is_nan().select(math.inf, error)
        order = ode.LEVELS if is_stiff else ode.EXPLICIT_ORDER
        growth = 0.85 * elementary.exp(elementary.log(error) * (-1 / order))
        proposed, is_good = step * growth.at_least(0.2).at_most(6.0), active & (error <= 1.0)
        arrives = is_good & pieces.equals(1.0)
        following = arrives.select(proposed.at_least(wanted), proposed)
        time = arrives.select(goal, is_good.select(time + step, time))
        with self.items() as item:
            for kept, new in (self.state, self.proposed), (self.stages[0], self.stages[-1]):
                kept.store(is_good.select(new.lanes(item), kept.lanes(item)), item)
        self.time.store(time)
        self.step.store(active.select(following, self.step.lanes()))
        has_arrived.add(arrives.select(1.0, 0.0))
        self.turns.add(active.select(1.0, 0.0))
        is_stuck = ~(time + following > time) | (following < ode.LEAST_STEP * self.span)
        if not is_stiff:
            self.strained.add((is_good & is_strained).select(1.0, 0.0))
            is_far = self.times.number(self.count - 1) - time > ode.STIFF_AHEAD * following
            leaves = active & (self.strained.lanes() >= ode.STIFF_STEPS) & is_far
            self.is_stiff.add(leaves.select(1.0, 0.0))
            self.turns.store(leaves.select(0.0, self.turns.lanes()))
        fails = active & (is_stuck | (self.turns.lanes() >= self.limit))
        self.has_failed.add(fails.select(1.0, 0.0))

    def _combined(self, weights: Any, item: Index) -> Lanes:
        total = self.code.lanes(0.0)
        for weight, stage in zip(weights, self.stages, strict=False):
            total = stage.lanes(item).times_plus(weight, total) if weight else total
        return total

    def explicit(self, time: Lanes, step: Lanes) -> tuple[Lanes, Mask]:
        """Fills `proposed`, and the last stage with its slope. Gives the error, and whether the
        step was at the limit of stability."""
        a, b, c, estimators = ode.tableau()
        fifth, third, rise, run = (self.code.variable(0.0) for _ in range(4))
        for stage in range(1, len(b)):
            with self.items() as item:
                change = self._combined(a[stage, :stage], item)
                self.trial.store(change.times_plus(step, self.state.lanes(item)), item)
            self.slope(step.times_plus(c[stage], time), self.stages[stage])
        with self.items() as item:
            value = self._combined(b, item).times_plus(step, self.state.lanes(item))
            run.add(abs(value - self.trial.lanes(item)))
            self.proposed.store(value, item)
            self.trial.store(value, item)
        self.slope(time + step, self.stages[-1])
        with self.items() as item:
            unit = 1.0 / self.allowed(item)
            for total, weights in zip((fifth, third), estimators, strict=True):
                scaled = self._combined(weights, item) * unit
                total.add(scaled * scaled)
            rise.add(abs(self.stages[-1].lanes(item) - self.stages[-2].lanes(item)))
        both = (fifth.lanes() + 0.01 * third.lanes()) * self.size.as_lanes() + 1e-300
        return step * fifth.lanes() / both.sqrt(), step * rise.lanes() > ode.STABILITY * run.lanes()

    def implicit(self, time: Lanes, step: Lanes) -> tuple[Lanes, Any]:
        code, (first, drift, now, table) = self.code, self.stages[:4]
        self._linearise(time, step, drift, now)
        with code.loop(ode.LEVELS + 1, 1) as count:
            small = step / count.as_lanes()
            self._factor(small)
            with self.items() as item:
                self.trial.store(self.state.lanes(item), item)
                now.store(first.lanes(item), item)
            with code.loop(count) as done:
                with code.when(Index(code, "0") < done):
                    self.slope(small.times_plus(done.as_lanes(), time), now)
                with self.items() as item:
                    now.store(small * small.times_plus(drift.lanes(item), now.lanes(item)), item)
                self._solve(now)
                with self.items() as item:
                    self.trial.add(now.lanes(item), item)
            with code.loop(count, 1) as depth:
                factor = (count - depth).as_lanes() / depth.as_lanes()
                earlier = table.at((depth - 1) * self.size)
                with self.items() as item:
                    value = self.trial.lanes(item)
                    self.trial.store((value - earlier.lanes(item)).times_plus(factor, value), item)
                    earlier.store(value, item)
            with self.items() as item:
                table.store(self.trial.lanes(item), (count - 1) * self.size + item)
        error, before = code.variable(0.0), table.at(self.size * (ode.LEVELS - 2))
        with self.items() as item:
            self.proposed.store(self.trial.lanes(item), item)
            gap = abs(self.trial.lanes(item) - before.lanes(item)) / self.allowed(item)
            error.store(elementary.maximum(error.lanes(), gap))
        self.slope(time + step, self.stages[-1])
        return error.lanes(), None

    def _linearise(self, time: Lanes, step: Lanes, drift: Memory, spare: Memory) -> None:
        """The slope's derivatives by the state and by the time. Their errors cost only speed."""
        first, moment = self.stages[0], 1e-6 * step
        with self.items() as item:
            self.trial.store(self.state.lanes(item), item)
        with self.items() as column:
            value = self.state.lanes(column)
            nudge = 1e-7 * abs(value).at_least(self.floor.lanes() / self.relative)
            self.trial.store(value + nudge, column)
            self.slope(time, spare)
            self.trial.store(value, column)
            inverse = 1.0 / nudge
            with self.items() as row:
                change = (spare.lanes(row) - first.lanes(row)) * inverse
                self.jacobian.store(change, row * self.size + column)
        self.slope(time + moment, spare)
        with self.items() as item:
            drift.store((spare.lanes(item) - first.lanes(item)) / moment, item)

    def _factor(self, small: Lanes) -> None:
        """`I - small * jacobian` as LU, with the pivots inverted. A poor pivot makes the error
        large, and the shorter step that follows brings the matrix nearer to `I`."""
        code, size, factors = self.code, self.size, self.factors
        with code.loop(size * size) as entry:
            factors.store(-small * self.jacobian.lanes(entry), entry)
        with self.items() as item:
            factors.add(1.0, item * (size + 1))
        with self.items() as pivot:
            top = factors.at(pivot * size)
            top.store(inverse := 1.0 / top.lanes(pivot), pivot)
            with code.loop(size, pivot + 1) as below:
                row = factors.at(below * size)
                row.store(factor := -row.lanes(pivot) * inverse, pivot)
                with code.loop(size, pivot + 1) as column:
                    row.store(top.lanes(column).times_plus(factor, row.lanes(column)), column)

    def _solve(self, values: Memory) -> None:
        code, size, factors = self.code, self.size, self.factors
        with self.items() as pivot:
            known = values.lanes(pivot)
            with code.loop(size, pivot + 1) as row:
                values.store(
                    factors.lanes(row * size + pivot).times_plus(known, values.lanes(row)), row
                )
        with self.items() as done:
            pivot = size - done - 1
            values.store(known := values.lanes(pivot) * factors.lanes(pivot * (size + 1)), pivot)
            with code.loop(pivot) as row:
                values.store(
                    factors.lanes(row * size + pivot).times_plus(-known, values.lanes(row)), row
                )

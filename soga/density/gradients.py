"""Reverse-mode differentiation, from one program to another. Both back ends run the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from soga.density.formulas import Formula, Patch, Term, applied, patched, traced
from soga.density.ode import Equation
from soga.density.primitives import PRIMITIVES, Function, Primitive, by_difference
from soga.density.program import (
    FIRST_INPUT,
    IDENTITY,
    ONE_SLOT,
    ZERO_SLOT,
    Callback,
    Map,
    Output,
    Program,
    Read,
    Reduction,
    Routine,
    Step,
)
from soga.graph.forms import Array

_CHOICES = {PRIMITIVES[f] for f in (np.where, np.maximum, np.minimum, np.fmax, np.fmin)}
"""Their slopes are 1 or 0."""


def _times(adjoint: Any, slope: Any) -> Any:
    """What has no effect contributes 0, even if its own slope is undefined: an arm not taken."""
    if type(adjoint) is not Term or type(slope) is not Term:
        return adjoint * slope
    return np.where(adjoint == 0, 0.0, adjoint * slope)


def _contribution(
    primitive: Primitive, place: int, adjoint: Any, result: Any, operands: Sequence[Any]
) -> Any:
    """To the adjoint of one operand; `None` for none."""
    if isinstance(primitive, Patch):
        where, _, *inner = operands
        if place < 2:
            return np.where(where, 0.0, adjoint) if place else None
        body = primitive.body

        def through(adjoint: Any, *inputs: Any) -> Any:
            return pulled_back(body, inputs, [adjoint])[1][place - 2]

        return patched(where, 0.0, through, adjoint, *inner)
    if primitive.slopes is None:
        rule: Any = by_difference(partial(applied, primitive), place)
    elif (rule := primitive.slopes[place]) is None:
        return None
    slope = rule(result, *operands)
    return np.where(slope, adjoint, 0.0) if primitive in _CHOICES else _times(adjoint, slope)


def pulled_back(
    formula: Formula, inputs: Sequence[Any], adjoints: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """On terms: a formula's outputs, and the adjoints of its inputs from those of its outputs."""
    values, sums = formula.values(*inputs), dict[int, Any]()
    for place, adjoint in zip(formula.outputs, adjoints, strict=True):
        sums[place] = sums.get(place, 0.0) + adjoint
    first = formula.arity + len(formula.literals)
    for number, (primitive, places) in reversed(list(enumerate(formula.instructions, first))):
        adjoint = sums.get(number, 0.0)
        if primitive.gives_truth or (type(adjoint) is not Term and adjoint == 0):
            continue
        operands = [values[place] for place in places]
        for position, place in enumerate(places):
            if type(values[place]) is Term:
                more = _contribution(primitive, position, adjoint, values[number], operands)
                if more is not None:
                    sums[place] = sums.get(place, 0.0) + more
    outputs = [values[place] for place in formula.outputs]
    return outputs, [sums.get(place, 0.0) for place in range(formula.arity)]


@lru_cache(maxsize=64)
def derivative(function: Function, arity: int) -> Formula:
    """Of an elementwise function, by its first operand."""
    formula = traced(function, (None,) * arity)
    return Formula.of(lambda *inputs: pulled_back(formula, inputs, [1.0])[1][:1], arity)


@lru_cache(maxsize=256)
def _reverse(
    formula: Formula, wanted: tuple[int, ...], is_log_sum: bool, keeps_outputs: bool
) -> Formula:
    """Of the inputs, the outputs' adjoints and, for a log-sum-exp, that too."""

    def outputs(*given: Term) -> list[Any]:
        inputs, adjoints = given[: formula.arity], list(given[formula.arity :])
        if is_log_sum:
            adjoints = [adjoints[0] * np.exp(formula.inlined(*inputs)[0] - adjoints[1])]
        values, slopes = pulled_back(formula, inputs, adjoints)
        return values * keeps_outputs + [slopes[place] for place in wanted]

    return Formula.of(outputs, formula.arity + len(formula.outputs) + is_log_sum)


def _with_sensitivities(equation: Equation) -> Equation:
    """The state is followed by its derivatives with respect to each input, row by row."""
    size, count = equation.size, equation.parameters + equation.size

    def slopes(time: Term, *given: Term) -> list[Any]:
        state, parameters = given[:size], given[size + size * count :]
        moves = [given[size + row * count : size + (row + 1) * count] for row in range(size)]
        inputs, changes = (time, *state, *parameters), []
        for unit in np.eye(size).tolist():
            _, (_, *row) = pulled_back(equation.slope, inputs, unit)
            on_state = [(j, d) for j, d in enumerate(row[:size]) if type(d) is Term or d != 0]
            for column, direct in enumerate([*row[size:], *[0.0] * size]):
                changes.append(sum([_times(moves[j][column], d) for j, d in on_state], direct))
        return [*equation.slope.inlined(*inputs), *changes]

    arity = 1 + size + size * count + equation.parameters
    return Equation(Formula.of(slopes, arity), equation.times, equation.accuracy)


class _Reversal:
    """The adjoint of a slot lies `offset` further on. What the output itself gives to an adjoint is
    the same at all points, so it is kept apart, in `seeds`."""

    def __init__(self, program: Program) -> None:
        self.offset, self.slots = program.slots, 2 * program.slots
        self.forward: list[Step] = []
        self.backward: list[Step] = []
        self.seeds, self.is_read = np.zeros(program.slots), np.zeros(program.slots, bool)
        log = program.outputs[0].read
        for slot, weight in log.terms:
            np.add.at(self.seeds, slot, weight)
        if log.matrix is not None:
            np.add.at(self.seeds, log.matrix.slots, log.matrix.weights)
        for step in program.steps:
            for slots in step.read():
                self.is_read[slots] = True

    def adjoint(self, slots: Array) -> Read:
        seeds = self.seeds[slots]
        const = float(seeds[0]) if (seeds == seeds[0]).all() else seeds
        return Read(const, ((slots + self.offset, 1.0),) * bool(self.is_read[slots].any()))

    def _fresh(self, count: int) -> int:
        self.slots += count
        return self.slots - count

    def map(self, step: Map) -> None:
        outs = [first + np.arange(step.size) // step.width for first in step.stores]
        adjoints, is_log_sum = [*map(self.adjoint, outs)], step.reduction is Reduction.LOG_SUM_EXP
        is_last = not any(adjoint.terms for adjoint in adjoints)
        if is_last and not any(np.any(adjoint.const) for adjoint in adjoints):
            return self.forward.append(step)
        # A step that only the output reads runs forwards and backwards in one loop.
        is_fused = is_last and not is_log_sum
        wanted = tuple(p for p, read in enumerate(step.reads) if read.terms or read.matrix)
        formula = _reverse(step.formula, wanted, is_log_sum, is_fused)
        reads = (*step.reads, *adjoints, *[Read.of(outs[0])] * is_log_sum)
        adds = tuple(step.reads[p].renumbered(lambda slots: slots + self.offset) for p in wanted)
        if is_fused:
            return self.backward.append(replace(step, formula=formula, reads=reads, adds=adds))
        if step.turns > 1:
            order = np.arange(step.size)[::-1]
            reads, adds = (tuple(read.cells(order) for read in own) for own in (reads, adds))
        self.forward.append(step)
        return self.backward.append(Map(formula, step.size, reads, (), turns=step.turns, adds=adds))

    def equation(self, step: Routine, equation: Equation) -> None:
        (rows, count), size = step.inputs.shape, equation.size
        start = np.where(np.eye(size, count, count - size), ONE_SLOT, ZERO_SLOT).ravel()
        inputs = np.hstack([step.inputs, np.tile(start, (rows, 1))])
        width = step.count * (1 + count)
        whole = Routine(_with_sensitivities(equation), inputs, self._fresh(rows * width), width)
        outputs = whole.outputs.reshape(rows, -1, size * (1 + count))
        states = outputs[:, :, :size].ravel()
        self.forward += [whole, Map(IDENTITY, len(states), (Read.of(states),), (step.store,))]
        moves = outputs[:, :, size:].ravel()
        reads = self.adjoint(step.outputs.repeat(count)), Read.of(moves)
        targets = Read.of(np.tile(step.inputs, step.count).ravel() + self.offset)
        self.backward.append(Map(_PRODUCT, len(moves), reads, (), adds=(targets,)))

    def routine(self, step: Routine) -> None:
        (rows, count), outputs, function = step.inputs.shape, step.outputs, step.function
        adjoints = self._fresh(outputs.size)
        given = np.hstack([step.inputs, outputs, outputs - step.store + adjoints])

        def pull(points: Array) -> Array:
            return function.pulled_back(*np.split(points, [count, count + step.count], axis=1))

        pulled = Routine(Callback(pull, 3 * function.work), given, self._fresh(rows * count), count)
        targets = Read.of(step.inputs.ravel() + self.offset)
        self.forward.append(step)
        self.backward += [
            Map(IDENTITY, rows * count, (Read.of(pulled.outputs.ravel()),), (), adds=(targets,)),
            pulled,
            Map(IDENTITY, outputs.size, (self.adjoint(outputs.ravel()),), (adjoints,)),
        ]


_PRODUCT = Formula.of(lambda adjoint, slope: [_times(adjoint, slope)], 2)


def with_gradient(program: Program, inputs: Array) -> Program:
    """With one more output: the derivatives of its first, which is one number, in some inputs."""
    reversal = _Reversal(program)
    for step in program.steps:
        if isinstance(step, Map):
            reversal.map(step)
        elif isinstance(step.function, Equation):
            reversal.equation(step, step.function)
        else:
            reversal.routine(step)
    gradient = Output(reversal.adjoint(FIRST_INPUT + inputs), len(inputs))
    steps = (*reversal.forward, *reversal.backward[::-1])
    zeros = range(program.slots, 2 * program.slots)
    return Program(program.inputs, reversal.slots, steps, (*program.outputs, gradient), zeros)

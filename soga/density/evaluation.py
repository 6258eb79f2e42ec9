"""Running a program: which back end takes which steps, and what a point costs."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from soga.density import reference
from soga.density.ode import Equation
from soga.density.program import FIRST_INPUT, Map, Program, Reduction, Routine, Step
from soga.errors import ModelError
from soga.graph.forms import Array
from soga.options import Options

ADDITION = 1e-4
"""Microseconds for one addition at one point, in machine code. Work is counted in these."""
_NUMPY_PASS, _NUMPY_CALL = 12, 15_000
"""The work of one NumPy operation beyond its arithmetic: for each number, and for the call."""
_NUMPY_EQUATION = 25
"""How many times as much work NumPy's solver takes."""
_COMPILING = 1.5e8, 2e7, 1e6
"""The work of compiling a program: once, for each formula, and for each instruction."""
_CALLS = 30
"""About how often a search calls a program."""
_MAX_INSTRUCTIONS = 2000
"""A longer formula is left to NumPy, since compiling cannot be interrupted."""
_CACHED, _FITS = 2**17, 2**23
"""A batch of points has about so many numbers, or up to so many if a call itself is costly."""


class _Call(NamedTuple):
    """One call of a model."""

    options: Options
    compiled: set[Hashable]
    """The outlines of the formulas that it has chosen to compile so far."""


_call: ContextVar[_Call | None] = ContextVar("soga_evaluation", default=None)


@contextmanager
def using(options: Options) -> Iterator[None]:
    """Programs that are made inside follow the options `compile` and `threads`."""
    if options.compile and (obstacle := _obstacle()):
        raise ModelError(
            f"compile=True cannot be met: {obstacle}",
            "Install llvmlite where the system lets it run, or leave `compile` out.",
        )
    token = _call.set(_Call(options, set()))
    try:
        yield
    finally:
        _call.reset(token)


def current_options() -> Options:
    return call.options if (call := _call.get()) else Options()


def _obstacle() -> str | None:
    from soga.density.machine import jit

    return jit.obstacle()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Work(NamedTuple):
    point: float
    call: float


def _formula(step: Step) -> Any:
    """The code of its own that a step needs. `None` for a callback."""
    if isinstance(step, Map):
        formula = step.formula
    elif isinstance(step.function, Equation):
        formula = step.function.slope
    else:
        return None
    return None if formula.has_callback or formula.length > _MAX_INSTRUCTIONS else formula


def _work(step: Step, is_compiled: bool) -> _Work:
    is_compiled = is_compiled and _formula(step) is not None
    if isinstance(step, Routine):
        work = len(step.inputs) * step.function.work
        if is_compiled:
            return _Work(work, 0.0)
        work *= _NUMPY_EQUATION if isinstance(step.function, Equation) else 1
        return _Work(work + _NUMPY_PASS * step.inputs.size, min(500 * work, 2e8))
    entries = sum([read.entries(step.size) for read in (*step.reads, *step.adds)])
    each = step.formula.work + 2 + 20 * (step.reduction is Reduction.LOG_SUM_EXP)
    if is_compiled:
        return _Work(each * step.size + 1.5 * entries + 10, 0.0)
    passes = len(step.formula.instructions) + len(step.reads) + len(step.adds) + 1
    point = (1.5 * each + _NUMPY_PASS * passes) * step.size + 4 * entries
    return _Work(point, _NUMPY_CALL * (passes + 2) * step.turns)


def _total(steps: tuple[Step, ...], is_compiled: bool) -> _Work:
    works = [_work(step, is_compiled) for step in steps]
    return _Work(sum([w.point for w in works]), sum([w.call for w in works]) + 10 * _NUMPY_CALL)


class Evaluator:
    """A program as a function from `(inputs, N)` to an array `(size, N)` for each output.

    It is compiled if that pays for about so many `points`. Neither that nor the costs that it
    reports depend on what is installed or was compiled before, so that every run takes the same
    decisions.
    """

    def __init__(self, program: Program, points: float) -> None:
        self.program, (self._options, compiled) = program, _call.get() or _Call(Options(), set())
        slow, fast = (_total(program.steps, is_compiled) for is_compiled in (False, True))
        saved = points * (slow.point - fast.point) + min(points, _CALLS) * (slow.call - fast.call)
        once, each, instruction = _COMPILING
        saved -= 0 if compiled else once
        if saved > 0:
            formulas = {f.outline: f for step in program.steps if (f := _formula(step))}
            saved -= sum(
                [each + instruction * f.length for k, f in formulas.items() if k not in compiled]
            )
            compiled.update(formulas if saved > 0 else ())
        self._pays = saved > 0
        work = fast if self._pays else slow
        self.cost, self.overhead = ADDITION * work.point, ADDITION * work.call
        """Estimated microseconds for each point, and for each call."""
        self.work = fast.point
        """The additions that one point is worth."""
        self._numpy_work, self._prepared = slow, list[_Plan]()

    @property
    def is_compiled(self) -> bool:
        wanted = self._pays if self._options.compile is None else self._options.compile
        return wanted and not _obstacle()

    @property
    def _plan(self) -> _Plan:
        if not self._prepared:  # On Python 3.11, `cached_property` holds a lock that a fork copies.
            self._prepared.append(self._planned())
        return self._prepared[0]

    def _planned(self) -> _Plan:
        program = self.program
        if self.is_compiled:
            return _compiled(program, self._options.threads or _cores())
        runners = [reference.runner(step) for step in program.steps]
        readers = [reference.reader(output.read) for output in program.outputs]
        sizes = [step.size for step in program.steps if isinstance(step, Map)]
        cells, (point, call) = program.slots + 2 * max(sizes, default=0), self._numpy_work
        # Few enough points to stay in the cache, unless the cost of the calls would then show.
        lasting = (4 + min(call * ADDITION / 1e3, 12)) * call / (point + 1)
        batch = max(min(max(_CACHED // cells, int(lasting)), _FITS // cells), 1)
        zeros = slice(program.zeros.start, program.zeros.stop)
        return _Plan(program.slots, zeros, runners, readers, batch, 1)

    def __call__(self, inputs: Array) -> list[Array]:
        count, batch = inputs.shape[1], self._plan.batch
        if count <= batch:
            return self._run(inputs)
        outputs = [np.empty((output.size, count)) for output in self.program.outputs]
        for start in range(0, count, batch):
            parts = self._run(inputs[:, start : start + batch])
            for output, part in zip(outputs, parts, strict=True):
                output[:, start : start + batch] = part
        return outputs

    def _run(self, inputs: Array) -> list[Array]:
        plan, count = self._plan, inputs.shape[1]
        if not count:
            return [np.empty((output.size, 0)) for output in self.program.outputs]
        slots = np.empty((plan.rows, count + -count % plan.lanes))
        slots[:FIRST_INPUT], slots[plan.zeros] = _CONSTANTS, 0.0
        slots[FIRST_INPUT : FIRST_INPUT + len(inputs), :count] = inputs
        if count % plan.lanes:
            slots[FIRST_INPUT : FIRST_INPUT + len(inputs), count:] = inputs[:, -1:]
        for run in plan.runners:
            run(slots)
        return [
            reference.whole(read(slots[:, :count]), (output.size, count))
            for read, output in zip(plan.readers, self.program.outputs, strict=True)
        ]


_CONSTANTS = np.array([[0.0], [1.0]])


class _Plan(NamedTuple):
    rows: int
    """Of the array that the runners work on. The constants and inputs are its first."""
    zeros: slice
    runners: list[reference.Runner]
    readers: list[Callable[[Array], Any]]
    batch: int
    lanes: int
    """The array's width is a multiple of this."""


def _compiled(program: Program, threads: int) -> _Plan:
    """Runs of steps as machine code, between callbacks. Each run keeps its slots to itself, and
    only those that cross from one to another get a row."""
    from soga.density.machine import kernels, segment

    def is_compilable(step: Step) -> bool:
        return _formula(step) is not None and kernels.has_code(_formula(step))

    def marked(indices: Any) -> Array:
        mask = np.zeros(program.slots, bool)
        for index in indices:
            mask[index] = True
        return mask

    runs = [(can, list(steps)) for can, steps in groupby(program.steps, is_compilable)]
    reads = [marked(index for step in steps for index in step.read()) for _, steps in runs]
    writes = [marked(index for step in steps for index in step.written()) for _, steps in runs]
    later = marked(index for output in program.outputs for index in output.read.slots())
    filled = marked([slice(FIRST_INPUT + program.inputs)])
    crosses, given = later | filled, []
    for (is_machine, _), read, written in zip(runs[::-1], reads[::-1], writes[::-1], strict=True):
        given.append(written & later)
        crosses |= given[-1] if is_machine else read | written
        later = later | read
    rows = np.cumsum(crosses) - 1
    runners: list[reference.Runner] = []
    for (is_machine, steps), read, written, out in zip(
        runs, reads, writes, given[::-1], strict=True
    ):
        if is_machine:
            taken, left = (np.flatnonzero(mask) for mask in (read & filled, out))
            time = ADDITION * sum([_work(step, True).point for step in steps])
            copies = (taken, rows[taken]), (left, rows[left])
            runners.append(segment.Segment(program, steps, *copies, time, threads))
        else:
            runners += [reference.runner(_renumbered(step, rows)) for step in steps]
        filled = filled | written
    readers = [reference.reader(o.read.renumbered(rows.__getitem__)) for o in program.outputs]
    zeros = slice(*[int(crosses[:end].sum()) for end in (program.zeros.start, program.zeros.stop)])
    count = int(rows[-1]) + 1
    batch = max(_FITS // 4 // count // segment.LANES, 2) * segment.LANES
    return _Plan(count, zeros, runners, readers, batch, segment.LANES)


def _renumbered(step: Step, rows: Array) -> Step:
    if isinstance(step, Routine):
        return replace(step, inputs=rows[step.inputs], store=rows[step.store])
    reads, adds = (
        tuple([read.renumbered(rows.__getitem__) for read in own])
        for own in (step.reads, step.adds)
    )
    return replace(step, reads=reads, adds=adds, stores=tuple(rows[list(step.stores)].tolist()))

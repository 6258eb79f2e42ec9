"""Consecutive steps as machine code, run for one vector of points after another on all cores.

A point's result never depends on its neighbours, and so not on the number of threads.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from soga.density.machine import jit, kernels, ode
from soga.density.machine.arguments import Arguments, Cursor
from soga.density.machine.lanes import LANES, Code, Memory
from soga.density.program import Map, Program, Step
from soga.graph.forms import Array

__all__ = ["LANES", "Segment"]

Copies = tuple[Array, Array]
"""Some slots, and their rows in the array that is shared with NumPy."""

_SLICE = 1500.0
"""Microseconds of work in one call. Python hears Ctrl-C between calls, so that an estimate may be
a hundred times too low."""
_WORTH_A_THREAD = 1200.0
"""Microseconds of work. Starting a thread takes about a hundred."""
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
"""A call of this kind releases the global lock."""


def _write_driver(code: Code) -> None:
    """`driver(slots, words, job)`. A job is the shared array, its width, and a range of vectors."""
    slots, words, job = code.arguments
    own, task = Cursor(words), Cursor(job)
    shared, width, first, last = task.table(), task.integer(), task.integer(), task.integer()
    inwards, outwards = ((own.integer(), own.table(), own.table()) for _ in range(2))
    zeros, count, steps = (own.integer(), own.integer()), own.integer(), own.table()
    with code.loop(last, first) as vector:

        def copy(size: Any, places: Memory, rows: Memory, is_inwards: bool) -> None:
            with code.loop(size) as item:
                slot = slots.at(places.integer(item))
                row = shared.at(rows.integer(item) * width + vector)
                slot.store(row.lanes()) if is_inwards else row.store(slot.lanes())

        with code.loop(zeros[1], zeros[0]) as slot:
            slots.store(0.0, slot)
        copy(*inwards, is_inwards=True)
        with code.loop(count) as step:
            kernel, offset = steps.pointer(step * 2), steps.integer(step * 2 + 1)
            kernel.call(slots, words.at(offset, "i64"), job)
        copy(*outwards, is_inwards=False)


class Segment:
    """A function of the shared array. `time` is the estimated microseconds for one point."""

    def __init__(
        self,
        program: Program,
        steps: Sequence[Step],
        inwards: Copies,
        outwards: Copies,
        time: float,
        threads: int,
    ) -> None:
        self._threads, self._stride = threads, max(int(_SLICE / (time * LANES)), 1)
        self._time = time
        self._rows = 1 + max(int(rows.max(initial=0)) for _, rows in (inwards, outwards))
        self._slots = program.slots + max(map(ode.workspace, steps))
        writers: dict[Hashable, Callable[[Code], None]] = {_write_driver: _write_driver}
        keys: list[Hashable] = []
        for step in steps:
            if isinstance(step, Map):
                keys.append(kernels.layout(step))
                writers[keys[-1]] = partial(kernels.write, step)
            else:
                keys.append(ode.write_solver)
                writers |= ode.writers(step)
        self._functions = jit.functions(writers)
        self._arguments, calls = Arguments(), np.zeros((len(steps), 2), np.int64)
        for slots, rows in inwards, outwards:
            self._arguments.integer(len(slots))
            self._arguments.indices(slots, len(slots), program.slots)
            self._arguments.indices(rows, len(slots), self._rows)
        for end in program.zeros.start, program.zeros.stop:
            self._arguments.integer(end, program.slots + 1)
        self._arguments.integer(len(steps))
        self._arguments.indices(calls, calls.size, 1)
        for call, key, step in zip(calls, keys, steps, strict=True):
            call[:] = self._functions[key].address, len(self._arguments.words)
            if isinstance(step, Map):
                kernels.put(self._arguments, step, program.slots)
            else:
                ode.put(self._arguments, step, program.slots, self._functions)
        self._words = self._arguments.block()
        self._driver = _SIGNATURE(self._functions[_write_driver].address)
        self._spare: list[tuple[Array, int]] = []

    def __call__(self, shared: Array) -> None:
        (rows, width), is_plain = shared.shape, shared.flags.c_contiguous and shared.dtype == float
        if rows < self._rows or width % LANES or not is_plain:
            raise IndexError(f"an array of shape {shared.shape} does not fit the program")
        starts = list(range(0, width // LANES, self._stride))
        helpers = []
        try:
            for _ in range(
                min(self._threads - 1, len(starts) - 1, int(width * self._time / _WORTH_A_THREAD))
            ):
                helper = threading.Thread(target=self._work, args=(shared, starts), daemon=True)
                try:
                    helper.start()
                except RuntimeError:  # The system allows no more threads.
                    break
                helpers.append(helper)
            self._work(shared, starts)
        finally:
            starts.clear()
            for helper in helpers:
                helper.join()

    def _work(self, shared: Array, starts: list[int]) -> None:
        """Take slices until none is left. A thread holds all the memory that its code touches."""
        try:
            scratch, address = self._spare.pop()
        except IndexError:
            scratch = np.zeros((self._slots + 1) * LANES)
            address = scratch.ctypes.data + -scratch.ctypes.data % (8 * LANES)
        vectors, words = shared.shape[1] // LANES, self._words.ctypes.data
        job = (ctypes.c_uint64 * 4)(shared.ctypes.data, vectors)
        while True:
            try:
                job[2] = starts.pop()
            except IndexError:
                break
            job[3] = min(job[2] + self._stride, vectors)
            self._driver(address, words, job)
        self._spare.append((scratch, address))

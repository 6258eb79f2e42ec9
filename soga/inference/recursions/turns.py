"""The body of a loop, compiled to run for many turns and many values of its parameters at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from soga.graph.dataflow import ROOTS, ancestors
from soga.graph.forms import Array
from soga.graph.loops import Case
from soga.graph.nodes import Assign, Draw, Graph, Node, Product, Select
from soga.inference.program import kernels
from soga.inference.program.cells import Cells, total, union
from soga.inference.program.compiler import Compiler, NoDensity, Settings


class Turns:
    """A program over one case. It takes the outside variables, and then any inputs of its own."""

    def __init__(self, graph: Graph, case: Case, outside: Sequence[int]) -> None:
        self.case, self.count = case, len(case.turns)
        self.compiler = Compiler(graph, Settings({n.out for n in case.body if type(n) is Draw}))
        self.stages, self.values = self.compiler.stages, self.compiler.values
        for variable in outside:
            self.compiler.input(variable)
        self.axis = self.stages.axis(self.count)
        self.compiler.spared.add(self.axis)
        self.values.update({v: Cells(own + 0.0, (self.axis,)) for v, own in case.columns.items()})

    def log_weight(self) -> Cells:
        """With the draws summed out."""
        self.compiler.sum_out()
        if self.compiler.cuts or self.compiler.coordinates:
            raise NoDensity
        failures = [self.stages.call(kernels.log_is_zero, c) for c in self.compiler.constraints]
        return total(
            [Cells(0.0, (self.axis,)), *failures, *[t.cells for t in self.compiler.tables]]
        )

    def finish(self, tables: list[Cells], axes: tuple[int, ...]) -> None:
        self._reader = self.stages.reader([cells.along(axes) for cells in tables])
        self._shape = len(tables), *self.stages.shape(axes)
        self.stages.finish()

    def __call__(self, inputs: Array) -> Array:
        """`(tables, *axes, N)`."""
        return self._reader.whole(self.stages.run(inputs)).reshape(*self._shape, -1)


def likelihoods(graph: Graph, case: Case, outside: Sequence[int]) -> Turns:
    """The log weight of all turns together. It takes each state's value in each turn too."""
    turns = Turns(graph, case, outside)
    turns.values.update({variable: turns.stages.input((turns.axis,)) for variable in case.state})
    turns.compiler.add(ancestors(case.body, (), ROOTS))
    turns.finish([turns.stages.reduce(kernels.total, turns.log_weight(), turns.axis)], ())
    return turns


def is_affine(case: Case) -> bool:
    """Whether the state that a turn leaves is affine in the state that it finds."""
    moving = set(case.state)
    for node in _recurrence(case):
        reads = [not moving.isdisjoint(form.terms) for form in node.forms]
        if node.guard is not None and not moving.isdisjoint(node.guard.terms):
            return False
        if any(reads):
            kind = type(node)
            if not (
                kind is Assign
                or (kind is Product and not all(reads))
                or (kind is Select and not reads[0])
            ):
                return False
            moving.add(node.out)
    return True


def _recurrence(case: Case) -> list[Node]:
    return ancestors(case.body, [v for form in case.following for v in form.terms], ())


def is_decided(case: Case) -> bool:
    """Whether a turn leaves a state that no draw of its own affects."""
    return not any(type(node) is Draw for node in _recurrence(case))


def affine_maps(graph: Graph, case: Case, outside: Sequence[int]) -> Turns:
    """`(d, T, 1 + d, N)`: the state that each turn leaves, after 0 and after each unit vector."""
    turns = Turns(graph, case, outside)
    size = len(case.state)
    basis = turns.stages.axis(size + 1)
    for variable, values in zip(case.state, np.eye(size + 1)[1:], strict=True):
        turns.values[variable] = Cells(values, (basis,))
    turns.compiler.add(_recurrence(case))
    turns.finish([turns.compiler.form(form) for form in case.following], (turns.axis, basis))
    return turns


def step(graph: Graph, case: Case, outside: Sequence[int]) -> Turns:
    """The state that one turn leaves. It takes that turn's columns and the state too."""
    turns = Turns(graph, case._replace(columns={}), [*outside, *case.columns, *case.state])
    turns.compiler.add(_recurrence(case))
    turns.finish([turns.compiler.form(form) for form in case.following], ())
    return turns


class Transitions:
    """`(T, K, K, N)`: the log weight of going from each of some discrete states to each."""

    def __init__(self, graph: Graph, case: Case, outside: Sequence[int], states: Array) -> None:
        turns = self.turns = Turns(graph, case, outside)
        compiler, start = turns.compiler, turns.stages.axis(len(states))
        for variable, values in zip(case.state, states.T, strict=True):
            turns.values[variable] = Cells(values, (start,))
        compiler.add(case.body)
        following = [compiler.form(form) for form in case.following]
        if any(cells.terms for cells in following):
            raise NoDensity
        ends = union(following)
        shape = turns.stages.shape(ends)
        left = np.stack([np.broadcast_to(c.along(ends).const, shape) for c in following], -1)
        if len(ends) == 1 and ends[0] > start and np.array_equal(left, states):
            (end,) = ends  # The next state is a draw, whose axis serves.
        else:
            end, same = turns.stages.axis(len(states)), (left[..., None, :] == states).all(axis=-1)
            compiler.weigh(Cells(np.where(same, 0.0, kernels.IMPOSSIBLE), (*ends, end)))
        compiler.spared.update((start, end))
        turns.finish([turns.log_weight()], (turns.axis, start, end))

    def __call__(self, inputs: Array) -> Array:
        return np.asarray(self.turns(inputs)[0])

"""A kept loop as its log likelihood. Only its recurrence runs turn by turn: whatever does not
read the state is worked out for all turns before, and whatever does not feed it, after."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.density import fusion
from soga.density.cells import Axes, Cells, total, union
from soga.density.lowering import kernels
from soga.density.program import Reduction
from soga.density.tensors import Tensor
from soga.graph.dataflow import ROOTS, ancestors
from soga.graph.forms import Array
from soga.graph.loops import Case, Scan, recurrence

if TYPE_CHECKING:
    from soga.density.lowering.compiler import Compiler


def _log_sum_exp(*logs: Any) -> Any:
    if len(logs) < 3:
        return reduce(np.logaddexp, logs)
    top = reduce(np.maximum, logs)
    return top + np.log(sum(np.exp(np.maximum(log - top, -60.0)) for log in logs))


class Turns:
    """Lowers one loop. Its tables have the axes of what it reads from outside, then the turns."""

    def __init__(self, outer: Compiler, node: Scan) -> None:
        self.outer, self.node, self.builder = outer, node, outer.builder
        given = [outer.form(form) for form in node.forms]
        self.outside = dict(zip(node.outside, given, strict=False))
        self.initial, self.axes = given[len(node.outside) :], union(given)
        self.shape = self.builder.shape(self.axes)
        self.count = sum([len(case.turns) for case in node.cases])

    def outputs(self) -> list[Cells]:
        logs = self._decided() if self.node.states is None else self._hidden(self.node.states)
        return [self.builder.call(kernels.possible, log) for log in logs]

    def _compiler(self, case: Case, axis: int, columns: dict[int, Array]) -> Compiler:
        data = {variable: Cells(values + 0.0, (axis,)) for variable, values in columns.items()}
        return self.outer.nested(case.body, self.outside | data, {*self.axes, axis})

    def _scanned(
        self,
        initial: Sequence[Cells],
        following: Callable[[list[Tensor]], list[Tensor]],
        shape: tuple[int, ...],
    ) -> list[Tensor]:
        """`fusion.scan`, on tensors `(turns, *shape)`."""

        def step(states: list[Cells]) -> list[Cells]:
            found = [Tensor(self.builder, state, (self.count, *shape)) for state in states]
            return [state.cells for state in following(found)]

        states = fusion.scan(self.builder, (self.count, *shape), initial, step)
        return [Tensor(self.builder, state, (self.count + 1, *shape)) for state in states]

    def _decided(self) -> list[Cells]:
        """For a state that no draw of the loop affects, or none."""
        node, builder, logs = self.node, self.builder, []
        initial = [cells.along(self.axes) for cells in self.initial]
        states = self._scanned(initial, self._following, self.shape) if initial else []
        for case in node.cases:
            axis = builder.axis(len(case.turns))
            compiler = self._compiler(case, axis, case.columns)
            for variable, state in zip(case.state, states, strict=True):
                compiler.values[variable] = state.cells.mapped(
                    lambda slots, case=case: np.moveaxis(slots[case.turns], 0, -1),  # type: ignore[misc]
                    (*self.axes, axis),
                )
            compiler.add(ancestors(case.body, (), ROOTS))
            log = total([Cells(0.0, (axis,)), compiler.log_weight()])
            logs.append(builder.reduce(Reduction.SUM, log, axis))
        return [total(logs)]

    def _following(self, states: list[Tensor]) -> list[Tensor]:
        """Every case is worked out for all turns, and each turn takes its own."""
        builder, cases = self.builder, self.node.cases
        # A scan has the turns first, so what comes from outside moves to later axes.
        axes = tuple([builder.axis(size) for size in states[0].shape])
        moved = dict(zip(self.axes, axes[1:], strict=True))
        outside = {v: _on(c, tuple([moved[a] for a in c.axes])) for v, c in self.outside.items()}
        owners, arms = np.zeros(self.count), []
        for number, case in enumerate(cases):
            owners[case.turns] = number
            nearest = np.searchsorted(case.turns[:-1], np.arange(self.count))
            values = {v: Cells(own[nearest] + 0.0, axes[:1]) for v, own in case.columns.items()}
            values |= {
                v: _on(state.cells, axes) for v, state in zip(case.state, states, strict=True)
            }
            compiler = self.outer.nested([], outside | values, set(axes))
            compiler.add(recurrence(case))
            arms.append([compiler.form(form) for form in case.following])
        left = [
            builder.call(kernels.select, Cells(owners, axes[:1]), *own) if len(own) > 1 else own[0]
            for own in zip(*arms, strict=True)
        ]
        return [Tensor(builder, cells.along(axes), states[0].shape) for cells in left]

    def _hidden(self, states: Array) -> list[Cells]:
        """The backward algorithm: the log likelihood of all turns, given each first state."""
        cases, size = self.node.cases, len(states)
        tables = [self._transitions(case, states) for case in cases]
        order = np.concatenate([case.turns for case in cases]).argsort()[::-1]
        moves: Any = np.concatenate(tables) if len(tables) > 1 else tables[0]
        moves = moves[order]

        def earlier(later: list[Tensor]) -> list[Tensor]:
            ways = [moves[..., end] + later[0][..., end, None] for end in range(size)]
            return [ways[0].called(_log_sum_exp, ways)]

        (logs,) = self._scanned([Cells(0.0)], earlier, (*self.shape, size))
        return logs[-1].reshape(-1, size).columns(self.axes)

    def _transitions(self, case: Case, states: Array) -> Tensor:
        """`(turns, *shape, K, K)`: the log weight of going from each state to each."""
        builder = self.builder
        turn, start = builder.axis(len(case.turns)), builder.axis(len(states))
        compiler = self._compiler(case, turn, case.columns)
        compiler.spared.add(start)
        for variable, values in zip(case.state, states.T, strict=True):
            compiler.values[variable] = Cells(values, (start,))
        compiler.add(case.body)
        following = [compiler.form(form) for form in case.following]
        if any(cells.terms for cells in following):
            raise kernels.NoDensity
        ends = union(following)
        shape = builder.shape(ends)
        left = np.stack([np.broadcast_to(c.along(ends).const, shape) for c in following], -1)
        if len(ends) == 1 and ends[0] > start and np.array_equal(left, states):
            (end,) = ends  # The next state is a draw, whose axis serves.
        else:
            end, same = builder.axis(len(states)), (left[..., None, :] == states).all(axis=-1)
            compiler.weigh(Cells(np.where(same, 0.0, kernels.IMPOSSIBLE), (*ends, end)))
        compiler.spared.add(end)
        axes, log = (*self.axes, turn, start, end), compiler.log_weight()
        log = builder.stored(log) if len(log.terms) > 4 else log
        whole = Tensor(builder, log.along(axes), builder.shape(axes))
        return whole.rearranged(lambda array: np.moveaxis(array, -3, 0))


def _on(cells: Cells, axes: Axes) -> Cells:
    return Cells(cells.const, axes, cells.terms, cells.makers)

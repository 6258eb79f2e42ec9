"""A graph as a chain: what comes before the loop, its turns, and what comes after.

The chain's state has the loop's own, the outside variables that turns read, and whatever else is
needed later. Its value at *time* 0 is that before the first turn, and at time `t` after `t` turns.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from soga.graph.forms import ZERO, Array, Form, variables_of
from soga.graph.loops import Loop
from soga.graph.nodes import Graph, Node
from soga.inference.exact.chains.branches import Branch, branches


class Stage(NamedTuple):
    """The code that leads to the state at each of some times."""

    times: Array
    nodes: list[Node]
    columns: dict[int, Array]
    inputs: tuple[int, ...]
    """The variables that take the first components of the state before."""
    outputs: list[Form]

    def branches(self, state: Sequence[Form]) -> list[Branch]:
        values = {variable: Form({}, column) for variable, column in self.columns.items()}
        values.update(zip(self.inputs, state, strict=False))
        return branches(self.nodes, values, self.outputs)


class Layout:
    def __init__(self, graph: Graph, loop: Loop) -> None:
        place = graph.nodes.index(loop)
        before, self.after = graph.nodes[:place], graph.nodes[place + 1 :]
        self.site = loop.site
        self.turns, self.returned = loop.turns, sorted(graph.returned())
        fixed = variables_of(loop.forms[len(loop.initial) :])
        shared = [Form({variable: 1.0}) for variable in fixed]
        self.carried = len(loop.initial) + len(fixed)
        self.times = np.full(len(graph.kinds), -1)
        self.components = np.full(len(graph.kinds), -1)
        """When, and in which component, the state holds each variable that is needed later."""
        needed = set(self.returned).union(*[node.inputs() for node in self.after])
        self.stages = [Stage(np.zeros(1, int), before, {}, (), [*loop.initial, *shared])]
        earlier = set(loop.inputs()).union(*[(*node.inputs(), *node.outputs()) for node in before])
        for variable in sorted(needed & earlier):
            time = loop.turns if variable in fixed else 0
            self._locate(variable, time, Form({variable: 1.0}))
        for case in loop.cases:
            inputs, outputs = (*case.state, *fixed), [*case.following, *shared]
            self.stages.append(Stage(case.turns + 1, case.body, case.columns, inputs, outputs))
            for form, variables in case.collected:
                self._locate(variables, case.turns + 1, form)
            for variable in needed.intersection(case.variables):
                self._locate(variable, case.turns[-1] + 1, Form({variable: 1.0}))
        self.size = max(len(stage.outputs) for stage in self.stages)
        for stage in self.stages:
            stage.outputs.extend([ZERO] * (self.size - len(stage.outputs)))
        self.needed = np.fromiter(needed, np.intp, len(needed))
        self.needed = self.needed[self.times[self.needed] >= 0]
        self.is_discrete = [
            all(graph.is_discrete(stage.outputs[component]) for stage in self.stages)
            for component in range(self.size)
        ]

    def _locate(self, variables: int | Array, times: int | Array, form: Form) -> None:
        outputs = self.stages[-1].outputs
        keys = [output.key() for output in outputs]
        if form.key() not in keys:
            keys.append(form.key())
            outputs.append(form)
        self.times[variables], self.components[variables] = times, keys.index(form.key())

    @property
    def needs_last_only(self) -> bool:
        return bool((self.times[self.needed] == self.turns).all())

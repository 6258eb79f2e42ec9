"""A loop over data that is kept as one node, and the ordinary nodes that it stands for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from soga.graph.forms import Array, Form
from soga.graph.nodes import Multiple, Node


class Case(NamedTuple):
    """The turns of a loop that take the same way through every test on data."""

    turns: Array
    """Their numbers, in rising order."""
    body: list[Node]
    """The scalar nodes of one turn."""
    columns: dict[int, Array]
    """The variables that stand for data, each with its value in each of `turns`."""
    variables: tuple[int, ...]
    """All that is new in each turn: columns, state, noise and the outputs of `body`."""
    state: tuple[int, ...] = ()
    """The variables that hold what the turn before left."""
    following: tuple[Form, ...] = ()
    """What this turn leaves for the next."""
    collected: tuple[tuple[Form, Array], ...] = ()
    """Forms that are kept from every turn, each with the variables that take its values."""


@dataclass(slots=True, eq=False)
class Loop(Multiple):
    """Run `turns` turns, each by the one of `cases` that lists it. It has no guard.

    Variables of a body are numbered in the graph's own `kinds`. A column is of kind `INTEGER` or
    `DISCRETE`. A noise among a case's `variables` is drawn afresh in each turn. Any variable that
    is not among them comes from outside, and is the same in all turns.

    `forms` has the state before the first turn, and then each outside variable that a body reads.
    `outs` has the collected variables, and the `variables` of each case, which keep the values of
    that case's last turn. Bodies name outside variables directly, so substituting in `forms`
    does not reach them: expand a graph before rewriting it.

    A *plate* is a loop of independent rows: it has one case, no state and no `outs`, and its
    `body`, `columns` and `turns` say all there is to say.
    """

    turns: int
    cases: tuple[Case, ...]

    @property
    def initial(self) -> tuple[Form, ...]:
        return self.forms[: len(self.cases[0].state)]

    @property
    def body(self) -> list[Node]:
        """The nodes of one turn of a plate."""
        (case,) = self.cases
        return case.body

    @property
    def columns(self) -> dict[int, Array]:
        """For each variable of a plate that stands for data, its value in each turn."""
        (case,) = self.cases
        return case.columns

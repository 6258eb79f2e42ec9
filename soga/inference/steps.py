"""The distribution after each statement of a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, overload

from soga.errors import ModelError, ZeroEvidenceError
from soga.graph.forms import ABOVE_ZERO, ZERO
from soga.graph.nodes import NO_OUTPUT, Graph, Observe
from soga.inference import driver, unrolling
from soga.inference.environment import roomy
from soga.inference.progress import unwatched
from soga.options import Options
from soga.posterior.posterior import Posterior
from soga.rewrites import pipeline
from soga.tracer.entry import Trace, trace
from soga.tracer.request import Request
from soga.tracer.tracer import Moment


class Step:
    """One statement that ran: its `line`, its `source`, and the `posterior` just after it."""

    def __init__(self, moment: Moment, graph: Graph, turns: int, options: Options) -> None:
        self._moment, self._graph, self._turns, self._options = moment, graph, turns, options
        self.line, self.source = moment.site.line, moment.site.source

    @cached_property
    def posterior(self) -> Posterior | None:
        """The numeric locals, on the paths that come here; `None` if no path does."""
        moment, options = self._moment, self._options
        nodes = self._graph.nodes[: moment.nodes]
        if moment.guard is not None:
            nodes.append(Observe(moment.site, None, NO_OUTPUT, (moment.guard, ZERO), ABOVE_ZERO))
        graph = replace(self._graph, nodes=nodes, results=moment.results)
        with roomy(options):
            found = unrolling.Unrolled(Trace(graph, [], [], None), self._turns, None)
            try:
                return driver.solved(found, options, pipeline.OPTIONAL, unwatched)
            except ZeroEvidenceError:
                if moment.guard is None:
                    raise
                return None

    def __repr__(self) -> str:
        return f"line {self.line}: {self.source}"


class Steps(Sequence[Step]):
    """The statements of a model's own function, in the order in which they were traced."""

    def __init__(self, steps: list[Step]) -> None:
        self._steps = steps

    def __len__(self) -> int:
        return len(self._steps)

    @overload
    def __getitem__(self, index: int) -> Step: ...
    @overload
    def __getitem__(self, index: slice) -> Steps: ...
    def __getitem__(self, index: int | slice) -> Step | Steps:
        return Steps(self._steps[index]) if isinstance(index, slice) else self._steps[index]

    def plot(self, *names: str, ax: Any = None) -> Any:
        """A strip of source lines beside the distributions of some variables.

        It gives a grid of axes, with a row for each step; `ax` may be such a grid.
        """
        from soga.display.strip import strip

        return strip(self, names, ax)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self._steps))


def steps(request: Request) -> Steps:
    with roomy(request.options):
        found = unrolling.unrolled(
            request, pipeline.OPTIONAL, unwatched, partial(trace, moments=True)
        )
    graph, moments = found.trace.graph, found.trace.moments
    if not moments:
        raise ModelError(
            "the statements of this model cannot be read",
            "Define it in a file, a notebook or `soga.from_source`, with no other decorator.",
            graph.site,
        )
    return Steps([Step(moment, graph, found.turns, request.options) for moment in moments])

"""Control flow on random conditions: every path is followed, and paths that meet are joined."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from soga.errors import LimitError
from soga.graph.forms import AT_ZERO
from soga.tracer.flow import Frontier
from soga.tracer.python.heap import Snapshot
from soga.tracer.python.join import Join
from soga.tracer.values import conditions
from soga.tracer.values.choices import as_model_error
from soga.tracer.values.symbolic import ABSENT, Choice, Condition, UnjoinableError, scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

ENDED: Any = type("Ended", (), {})()
"""The result of code whose path does not go on: it left by `return`, `break` or `continue`."""


class PathEnded(BaseException):
    """The current path was abandoned, or fails, in the middle of an expression."""


class Meeting:
    """A point in the program that several paths reach: the end of an `if`, a loop or a call."""

    __slots__ = ("entry", "frontier", "path", "since", "snapshot", "tracer", "value")

    def __init__(self, tracer: Tracer) -> None:
        self.tracer = tracer
        self.entry = self.path = tracer.builder.path
        self.since = tracer.heap.time + 1
        self.snapshot: Snapshot | None = None
        self.value = ABSENT
        self.frontier: Frontier = []

    def arrive(self, value: Any = None) -> Any:
        """Let the current path wait here, with a value. The caller must then end the path."""
        tracer = self.tracer
        if tracer.flow is not None:
            self.frontier += tracer.flow.frontier
        if self.value is ABSENT and tracer.builder.path is self.entry:
            self.value = value  # No other path can follow, so the state stays as it is.
            return ENDED
        self.value = self._joined(value)
        self.path = tracer.builder.path
        self.snapshot = tracer.heap.snapshot(tracer.frame.scope)
        return ENDED

    def resume(self, value: Any = ENDED) -> Any:
        """Go on with all paths that are here, the current one too unless `value` is `ENDED`."""
        if (flow := self.tracer.flow) is not None:
            flow.meet(self.frontier + flow.frontier * (value is not ENDED))
        if value is not ENDED:
            return self._joined(value)
        if self.snapshot is not None:
            self.tracer.heap.release(self.snapshot)
            self.tracer.heap.restore(self.snapshot)
        if self.value is ABSENT:
            return ENDED
        self.tracer.builder.path = self.path
        return self.value

    def _joined(self, value: Any) -> Any:
        if self.snapshot is None:
            return value
        builder = self.tracer.builder
        join = Join(self.tracer, self.path, builder.path, self.since)
        builder.path = builder.union(self.path, builder.path, self.entry)
        self.tracer.heap.release(self.snapshot)
        join.state(self.snapshot)
        return join.value(self.value, value)


def attempt(tracer: Tracer, run: Callable[[], Any]) -> Any:
    """`run()`. An error on a random path ends it, and is raised if inference finds it possible."""
    frame, observing = tracer.frame, tracer.observing
    try:
        return run()
    except PathEnded:
        pass
    except (LimitError, UnjoinableError, MemoryError, RecursionError):
        raise
    except Exception as error:
        if tracer.builder.path.guard is None:
            raise
        tracer.builder.fail(as_model_error(error))
    tracer.frame, tracer.observing = frame, observing
    return ENDED


def divert(
    tracer: Tracer,
    condition: Condition,
    run: Callable[[], Any],
    to: Meeting,
    labels: tuple[str, str] = ("true", "false"),
) -> None:
    """Where a condition holds, run some code and wait at a meeting. Go on where it fails."""
    builder, heap, flow = tracer.builder, tracer.heap, tracer.flow
    site = builder.site
    yes, no = conditions.fork(builder, condition, tracer.observing)
    before = heap.snapshot(tracer.frame.scope)
    builder.path = yes
    if flow is not None:
        test = flow.add("test", site)
        flow.frontier = [(test, labels[0])]
    value = attempt(tracer, run)
    builder.site = site
    if value is not ENDED:
        to.arrive(value)
    heap.release(before)
    heap.restore(before)
    builder.path = no
    if flow is not None:
        flow.frontier = [(test, labels[1])]


def branch(
    tracer: Tracer, condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]
) -> Any:
    """The joined value of two arms, or `ENDED` if neither goes on."""
    if type(condition) is not Condition:
        return if_true() if condition else if_false()
    site, end = tracer.builder.site, Meeting(tracer)
    divert(tracer, condition, if_true, end)
    value = attempt(tracer, if_false)
    tracer.builder.site = site
    return end.resume(value)


def cases(tracer: Tracer, choice: Choice, run: Callable[[Any], Any]) -> Any:
    """`run(choice)`, for code that may draw, observe or change things."""
    end, last, index, values = Meeting(tracer), ENDED, choice.index, choice.values
    for place, value in enumerate(values):
        here = conditions.within(tracer.builder, scalar(index) - place, AT_ZERO)
        if here is True or place == len(values) - 1:
            last = attempt(tracer, partial(run, value))
            break
        if here is not False:
            divert(tracer, here, partial(run, value), end)
    return going_on(end.resume(last))


def going_on(value: Any) -> Any:
    """The value of an expression, if some path reaches its end."""
    if value is ENDED:
        raise PathEnded
    return value

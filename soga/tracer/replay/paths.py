"""Running native code on random values: once for each way that its questions can be answered."""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from types import FrameType
from typing import TYPE_CHECKING, Any

from soga.errors import is_internal, over_limit
from soga.graph.nodes import Abandon
from soga.tracer.builder import Journal, Path
from soga.tracer.python import control
from soga.tracer.replay import bytecode
from soga.tracer.values import conditions
from soga.tracer.values.symbolic import Condition, NeedsReplayError

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_QUESTIONS = 13
"""How many questions a path may ask on average. Longer paths use up `max_paths` sooner."""


_BRANCHING, _TRIAL_RUNS = 1.4, 24
"""What a question multiplies the paths by, at least; and the runs that show there are too many."""


_HASTY_STEPS = 12_000
"""About half a second of replay."""


class Replay:
    """The answers given to native code in the present run. `True` is tried first."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.answers: list[bool] = []
        self.given = self.questions = self.length = 0
        self.asked: Counter[Any] = Counter()
        self._width, self.least_width = 1.0, math.inf
        """How many paths there would be, were all like this one, or like the shortest so far."""

    def advance(self) -> bool:
        """Move to the next run, if there is one."""
        self.least_width, self._width = min(self.least_width, self._width), 1.0
        while self.answers and not self.answers[-1]:
            self.answers.pop()
        if self.answers:
            self.answers[-1] = False
        self.length = self.given + self.journal.position
        self.given = self.journal.position = 0
        self.journal.repeating = bool(self.answers)
        self.asked.clear()
        return bool(self.answers)

    def decide(self, tracer: Tracer, condition: Condition, outcomes: int) -> bool:
        """Answer one question, and go on along the path where that answer holds."""
        b, asker = tracer.builder, _asker()
        self.asked[asker.f_code, asker.f_lasti] += not outcomes
        if self.asked[asker.f_code, asker.f_lasti] > tracer.unroll:
            b.add(Abandon, ())
            raise control.PathEnded
        dense = conditions.needs_density(b, condition) and bytecode.calls_on_line(
            asker.f_code, asker.f_lasti, "observe"
        )
        yes, no = conditions.fork(b, condition, dense)
        if self.given == len(self.answers):
            self.answers.append(True)
        answer = self.answers[self.given]
        self._width *= (outcomes if answer else 1) if outcomes else _BRANCHING
        self.given += 1
        self.questions += 1
        if self.journal.repeating and self.given == len(self.answers):
            self.journal.repeating = False
            del self.journal.variables[self.journal.position :]
        b.path = yes if answer else no
        return answer


def _asker() -> FrameType:
    frame = sys._getframe()
    while frame.f_back is not None and is_internal(frame.f_code.co_filename):
        frame = frame.f_back
    return frame


def replay(tracer: Tracer, run: Callable[[], Any], changed: Iterable[Any]) -> Any:
    """The joined value of `run()` over all its paths. It may change the objects in `changed`."""
    b, heap, entry = tracer.builder, tracer.heap, tracer.builder.path
    state, outer, site = Replay(Journal(entry.journal)), tracer.replay, b.site
    end, changed = control.Meeting(tracer), list(changed)
    before, limit = heap.snapshot(tracer.frame.scope), tracer.options.max_paths

    def may_go_on(runs: int) -> bool:
        is_hopeless = runs >= _TRIAL_RUNS and state.least_width > 50 * limit
        tracer.replayed += state.length * bool(runs)
        most = _HASTY_STEPS if tracer.options.is_hasty else 2 * tracer.options.max_nodes
        return state.questions < _QUESTIONS * limit and tracer.replayed < most and not is_hopeless

    try:
        for _ in takewhile(may_go_on, range(limit)):
            b.path = Path(entry.guard, entry)
            b.path.journal, tracer.replay = state.journal, state
            for target in changed:
                tracer.touch_all(target)
            value = control.attempt(tracer, run)
            tracer.replay = outer
            if not state.answers:
                entry.facts.update(b.path.facts)
                b.path, b.site = entry, site
                return control.going_on(value)
            if any(isinstance(c, Iterator) and not isinstance(c, list) for c in changed):
                raise NeedsReplayError
            if value is not control.ENDED:
                end.arrive(value)
            heap.restore(before)
            if not state.advance():
                break
        else:
            raise over_limit(
                "code that soga must replay has too many paths",
                "max_paths",
                limit,
                "Replayed are functions with `try` or with no source, and library code that tests "
                "random values.",
            )
    finally:
        state.journal.repeating, tracer.replay = False, outer
        heap.release(before)
    value = end.resume()
    b.path, b.site = entry, site
    return control.going_on(value)

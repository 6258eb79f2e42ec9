"""Down every path where those are few; and otherwise from a seed, until the error is small."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from typing import Any

import numpy as np

from soga.errors import OBSERVED_COUNT, LimitError, ModelError, SogaError, ZeroEvidenceError
from soga.inference import nesting
from soga.inference.budget import Advance
from soga.inference.hamiltonian.diagnostics import tail_index
from soga.inference.simulation import watchdog
from soga.inference.simulation.calling import Caller, site_at, users_site
from soga.inference.simulation.measurements import observes_equality
from soga.inference.simulation.outcomes import SIGMAS, Columns, Outcomes
from soga.inference.simulation.runs import Rejected, Run, Table
from soga.inference.solution import Answer, Solution, Trouble
from soga.options import Options
from soga.reasons import Note, Reason
from soga.runtime import handling
from soga.tracer.request import Request

_TRIALS, _TIMED = 64, 4
"""So many runs show how many paths there are. The lines of the last few are counted."""

_LINE = 0.15
"""Work is counted in estimated microseconds, and this is that of a line."""

_LISTING_WORK, _FIRST_WORK, _PATIENCE, _WORK = 2e6, 2e5, 1.4e6, 6e7
"""For all paths; for the first runs; before giving up; and for all runs."""

_AIM = 0.6
"""As a share of the tolerance, the error that is aimed for while patience lasts."""

_FAINT, _LONG = 1e-15, 50
"""A path is dropped once it has made so many choices and is so improbable."""

_FEWEST = 30
"""Fewer effective runs tell nothing, not even their error."""


class UnfitError(SogaError):
    """The model runs, but its runs tell nothing of its posterior."""


class _StateChanged(Exception):
    """Some runs have started from what others had changed."""


class _Paths:
    """Gives each draw the outcome that the present path has for it."""

    def __init__(self, run: Run) -> None:
        self._run, self._position, self.dropped = run, 0, 0.0
        self._left: list[list[int]] = []
        """For each draw on the path, the outcomes that are left, with the present one last."""

    def __call__(self, table: Table) -> int:
        if self._position == len(self._left):
            if self._position > _LONG and self._run.chance < _FAINT:
                self.dropped += self._run.chance
                raise Rejected
            self._left.append([place for place, chance in enumerate(table.chances) if chance])
        self._position += 1
        return self._left[self._position - 1][-1]

    def advance(self) -> bool:
        while self._left and len(self._left[-1]) == 1:
            self._left.pop()
        if self._left:
            self._left[-1].pop()
        self._position = 0
        return bool(self._left)


class Simulation:
    def __init__(self, request: Request, advance: Advance) -> None:
        self._request, self._advance = request, advance
        self._run = Run(request.options.seed, request.observes)
        self._caller = Caller(request, self._run)
        self.site = self._caller.site
        self._step_work, self._run_work, self._paths = 1.0, 1.0, math.inf
        self._whole(self._try_out)

    @property
    def warnings(self) -> list[str]:
        lines = self._run.counts_observed
        return [OBSERVED_COUNT.replace("\n", f"\n{site_at(*line)}\n") for line in lines]

    @contextmanager
    def _running(self) -> Iterator[None]:
        caller, nested = self._caller, nesting.current()
        depth = nested.depth
        try:
            with (
                watchdog.watching(lambda: caller.calls if nested.depth == depth else None),
                handling(self._run),
                redirect_stdout(None) if caller.state.prints else nullcontext(),
            ):
                yield
        except watchdog.Stalled as stall:
            raise LimitError(
                f"one run of this model has not ended after {watchdog.PATIENCE:g} seconds",
                "Check that this ends, or give it a fixed bound.",
                users_site(stall) or caller.site,
            ) from None
        finally:
            caller.state.is_whole()

    def _whole(self, work: Callable[[], Any]) -> Any:
        """Anew, if runs turn out to have changed something that was not put back."""
        while True:
            with self._running():
                try:
                    found = work()
                    self._check_state()
                    return found
                except _StateChanged:
                    pass
                except SogaError:
                    if self._caller.state.is_whole():
                        raise

    def _check_state(self) -> None:
        if not self._caller.state.is_whole():
            raise _StateChanged

    def _try_out(self) -> None:
        """Estimate the number of paths, as Knuth did that of a tree's leaves; and the work."""
        run, caller, inverses, lines = self._run, self._caller, list[float](), 0
        nested, depth = nesting.current(), nesting.current().depth

        def count(*_: Any) -> Any:
            nonlocal lines
            lines += 1
            return count if nested.depth == depth else None

        self._check_repeats()
        start = run.steps
        while len(inverses) < _TRIALS and run.steps - start < 100 * _TRIALS:
            caller.results()
            inverses.append(1 / run.chance if run.chance else math.inf)
        self._paths = sum(inverses) / len(inverses)
        previous, start = sys.gettrace(), run.steps
        sys.settrace(count)
        try:
            for _ in range(min(_TIMED, len(inverses))):
                caller.results()
        finally:
            sys.settrace(previous)
        self._step_work = _LINE * lines / (run.steps - start)
        self._run_work = _LINE * lines / min(_TIMED, len(inverses))

    def _check_repeats(self) -> None:
        """The same draws must give the same results."""
        for seed in range(2):
            found = []
            for _ in range(2):
                run = Run(seed, self._request.observes)
                twin = self._caller.with_run(run)
                with handling(run):
                    found.append(repr((twin.results(), run.steps, run.log_weight)))
                self._check_state()
            if found[0] != found[1] and " at 0x" not in found[0]:
                raise UnfitError(
                    "it gives other results when it is run again with the same draws",
                    "Draw with soga's functions, such as `choice`, not with `random` or NumPy's.",
                    self.site,
                )

    def enumerated(self) -> Answer | None:
        """`None` if there are too many paths."""
        run = self._run
        if run.has_continuous or run.has_unlisted or self._paths * self._run_work > _LISTING_WORK:
            return None
        found: Answer | None = self._whole(self._enumerated)
        return found

    def _enumerated(self) -> Answer | None:
        run, outcomes, at_random = self._run, Outcomes(), self._run.choose
        allowed = min(8 * self._paths * self._run_work + 2e5, 1.5 * _LISTING_WORK)
        run.choose = paths = _Paths(run)
        last, count, are_faint = run.steps + allowed / self._step_work, 0, list[bool]()
        try:
            while not count or paths.advance():
                results, count = self._caller.results(), count + 1
                if run.steps > last or run.has_continuous or run.has_unlisted:
                    return None
                if run.chance:
                    outcomes.add(results, run, math.log(run.chance))
                    are_faint += [run.chance < _FAINT**0.75] * (results is not None)
        finally:
            run.choose = at_random
        if not outcomes.rows:
            raise ZeroEvidenceError(
                "no path of this model satisfies all the observations",
                "Check the data against what the model can produce.",
                self._unpassed(lambda *_: True) or self.site,
            )
        columns, site = self._columns(outcomes), self.site
        notes = [Note(site, Reason.TAIL)] * run.has_tails
        notes += [Note(site, Reason.LOOP, f"{paths.dropped:.1g}")] * bool(paths.dropped)
        error = columns.owed_to(np.array(are_faint)) if notes else 0.0
        parts = dict.fromkeys(range(len(columns.values)), columns.exactly())
        method = f"plain Python, down all {count:,} paths"
        found = Solution(parts, columns.log_total, method, notes, error)
        found.trouble = Trouble.NO_VARIANCE  # Nothing else makes faint paths matter.
        return self._answer(found, columns)

    def sampled(self) -> Answer:
        self._run.is_listing, self._run.choose = False, self._run.favouring_the_rare
        found: Answer = self._whole(self._sampled)
        return found

    def _sampled(self) -> Answer:
        run, outcomes, tolerance = self._run, Outcomes(), self._request.options.tolerance
        allowed = _WORK * max(Options().tolerance / tolerance, 1.0) ** 2
        start, solved, count, goal = run.steps, nesting.current().solved, 0, _FIRST_WORK

        def spent() -> float:
            inner = nesting.WORK * (nesting.current().solved - solved)
            return (run.steps - start) * self._step_work + inner

        while True:
            while spent() < goal:
                outcomes.add(self._caller.results(), run)
                if not (count := count + 1) % 256:
                    self._advance(int(spent() / 1000), int(goal / 1000))
            self._check_state()
            columns = self._columns(outcomes) if outcomes.rows else None
            error = math.inf
            if columns is not None and columns.effective >= _FEWEST:
                error = float(columns.errors().max(initial=SIGMAS / math.sqrt(columns.effective)))
            runs = (SIGMAS / tolerance) ** 2 / (columns.effective if columns else 1e-9)
            needed = spent() * (
                runs if error == math.inf and runs > 1 else (error / tolerance) ** 2
            )
            is_late = spent() >= _PATIENCE
            if error < _AIM * tolerance or (is_late and (error <= tolerance or needed > allowed)):
                return self._rough_answer(columns, count)
            goal = min(1.1 * needed / (1 if is_late else _AIM**2), 3 * spent())
            goal = max(goal if is_late else min(goal, _PATIENCE), 1.1 * spent())

    def _rough_answer(self, columns: Columns | None, count: int) -> Answer:
        run, site = self._run, self.site
        if run.has_continuous and (line := self._unpassed(observes_equality)) is not None:
            raise UnfitError(
                f"none of {count:,} runs met this observation",
                "If it measures a continuous value, draw that inside it, as in "
                "`observe(gauss(mu, 1) == y)`.",
                line,
            )
        if columns is None or columns.effective < _FEWEST:
            raise UnfitError(
                f"only about {0 if columns is None else columns.effective:.0f} of {count:,} runs "
                "fit the observations",
                "Observe less, or draw so that what is observed holds by construction.",
                self._unpassed(lambda *_: True) or site,
            )
        errors = columns.errors()
        found = Solution(
            dict.fromkeys(range(len(errors)), columns.roughly(run.has_continuous)),
            columns.log_total - math.log(count),
            f"plain Python, simulated {count:,} times",
            [Note(site, Reason.SIMULATED, f"{3 / columns.effective:.1g}")],
            float(errors.max(initial=0.0)),
            errors=dict(enumerate(errors.tolist())),
            evidence_error=SIGMAS * math.sqrt(max(1 / columns.effective - 1 / count, 0.0)),
        )
        if found.error > self._request.options.tolerance:
            found.trouble = _trouble(columns.values[errors.argmax()])
        return self._answer(found, columns)

    def _columns(self, outcomes: Outcomes) -> Columns:
        if len(outcomes.densities) > 1:
            raise UnfitError(
                "its paths observe different numbers of continuous data",
                "Observe the same data in every arm of a branch.",
                self.site,
            )
        try:
            return Columns(outcomes, self._caller.has_return)
        except ModelError as error:
            raise error.at(self.site) from None

    def _answer(self, found: Solution, columns: Columns) -> Answer:
        nesting.current().errors += [own.error for own in self._caller.priors if own.error != 0]
        return Answer(found, columns.results)

    def _unpassed(self, is_wanted: Callable[[Any, int], bool]) -> Any:
        """The line of an observation that no run has passed."""
        for (code, offset), count in self._run.passed.items():
            if not count and is_wanted(code, offset):
                return site_at(code, next(n for a, b, n in code.co_lines() if a <= offset < b))
        return None


def _trouble(values: Any) -> Trouble:
    if len(np.unique(values)) <= 2:
        return Trouble.RARE_EVENT
    with np.errstate(all="ignore"):
        return Trouble.NO_VARIANCE if tail_index(values) < 2 else Trouble.FEW_RUNS

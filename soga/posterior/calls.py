"""The call that gave a posterior, kept so that its model can be traced again."""

from __future__ import annotations

import pickle
import sys
from functools import partial
from typing import Any, NamedTuple

from soga.errors import ModelError
from soga.inference import unrolling
from soga.inference.environment import roomy
from soga.inference.progress import unwatched
from soga.inference.solution import Answer, distance
from soga.options import Options
from soga.rewrites import pipeline
from soga.tracer.entry import Trace, trace
from soga.tracer.request import Request

_PICKLERS = ("cloudpickle", "joblib.externals.cloudpickle", "pickle")
"""The first that is loaded is used. The first two also send a script's own functions."""
_ROUNDING = 1e-6
_UNESTIMATED = 0.2
"""The error, in standard deviations, that is allowed for where none was estimated."""


class Call(NamedTuple):
    model: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    observes: bool

    @property
    def request(self) -> Request:
        request: Request = self.model._request(self.args, self.kwargs)
        return request._replace(observes=self.observes)


class KeptCall:
    """A posterior pickles and loads whether or not its model and the arguments do."""

    def __init__(self, call: Call | bytes | None) -> None:
        self._call = call

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self._call, Call):
            return KeptCall, (self._call,)
        pickler = next(sys.modules[name] for name in _PICKLERS if name in sys.modules)
        try:
            return KeptCall, (pickler.dumps(self._call),)
        except Exception:  # Each argument's class may refuse in its own way.
            return KeptCall, (None,)

    @property
    def call(self) -> Call:
        error = ModelError(
            "this posterior does not have the model and the arguments that gave it",
            "Use one from `model.posterior(...)`, in the process that made it.",
        )
        if isinstance(self._call, bytes):
            try:
                self._call = pickle.loads(self._call)
            except Exception as cause:
                raise error from cause
        if not isinstance(self._call, Call):
            raise error
        return self._call

    def traced(self) -> tuple[Trace, int]:
        """With its rows; and how many turns its random loops were unrolled."""
        request = self.call.request
        with roomy(request.options):
            found = unrolling.unrolled(
                request, pipeline.OPTIONAL, unwatched, partial(trace, rows=True)
            )
        return found.trace, found.turns

    def check_unchanged(self, before: Answer, after: Answer, options: Options) -> None:
        """Refuse a later answer that has another evidence, or other moments of the same results."""
        slack = _ROUNDING
        for own in before.solution, after.solution:
            error = (
                3 * max(own.error, options.tolerance) if options.order == "auto" else _UNESTIMATED
            )
            slack += error + own.evidence_error if own.notes else 0.0
        first, second = before.solution.log_evidence or 0.0, after.solution.log_evidence or 0.0
        same = Answer(
            after.solution, {n: after.results[n] for n in before.results if n in after.results}
        )
        has_moved = bool(after.results) and distance(before.moments(), same.moments()) > slack
        if has_moved or abs(first - second) > slack * (1 + _ROUNDING * abs(first)) * 3:
            raise ModelError(
                "the model no longer gives this posterior: its data or its globals have changed",
                "Call `posterior(...)` again, and use that.",
            )

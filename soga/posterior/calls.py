"""The call that gave a posterior, kept so that its observations can be traced again."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable
from typing import Any

from soga.errors import ModelError
from soga.graph.nodes import Graph

_PICKLERS = ("cloudpickle", "joblib.externals.cloudpickle", "pickle")
"""The first that is loaded is used. The first two also send a script's own functions."""


class KeptCall:
    """A posterior pickles and loads whether or not its model and the arguments do."""

    def __init__(self, trace: Callable[[], tuple[Graph, int]] | bytes | None) -> None:
        self._trace = trace

    def keep(self, trace: Callable[[], tuple[Graph, int]]) -> None:
        self._trace = trace

    def __reduce__(self) -> tuple[Any, ...]:
        if not callable(self._trace):
            return KeptCall, (self._trace,)
        pickler = next(sys.modules[name] for name in _PICKLERS if name in sys.modules)
        try:
            return KeptCall, (pickler.dumps(self._trace),)
        except Exception:  # Each argument's class may refuse in its own way.
            return KeptCall, (None,)

    def traced(self) -> tuple[Graph, int]:
        """The graph, and how many turns its random loops were unrolled."""
        error = ModelError(
            "this posterior does not have the model and the arguments that gave it",
            "Export one from `model.posterior(...)`, in the process that made it.",
        )
        if isinstance(self._trace, bytes):
            try:
                self._trace = pickle.loads(self._trace)
            except Exception as cause:
                raise error from cause
        if not callable(self._trace):
            raise error
        return self._trace()

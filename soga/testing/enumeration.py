"""The exact posterior of a discrete model, by running its plain function down every path."""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable
from copy import deepcopy
from numbers import Real
from types import FrameType
from typing import Any

import numpy as np

from soga import naming
from soga.distributions.families import Continuous, Discrete, categorical_of
from soga.distributions.parameters import checked_probabilities
from soga.errors import ModelError, ZeroEvidenceError
from soga.model import Model
from soga.runtime import Handler, draw_shape, handling
from soga.testing import reference
from soga.testing.weighted import CannotJudgeError, Weighted, column
from soga.tracer.python import source
from soga.tracer.replay import bytecode

_MAX_PATHS = 500_000
_FAINT = 1e-18
_LONG = 50
"""A path is dropped once it has made this many choices and has a probability below `_FAINT`.
Only so can a loop that ends with probability 1 be enumerated."""


class _Rejected(BaseException):
    """This path fails an observation, or is too faint to follow."""


class _Paths(Handler):
    """Gives each draw the outcome that the present path has for it."""

    def __init__(self) -> None:
        self.choices: list[list[tuple[float, float]]] = []
        """For each draw on the path, the `(outcome, probability)` to try, the present last."""
        self.position, self.probability, self.dropped = 0, 1.0, 0.0
        self.log_weight = 0.0

    def advance(self) -> bool:
        while self.choices and len(self.choices[-1]) == 1:
            self.choices.pop()
        if self.choices:
            self.choices[-1].pop()
        self.position, self.probability, self.log_weight = 0, 1.0, 0.0
        return bool(self.choices)

    def draw(
        self,
        family: Continuous | Discrete,
        location: Any,
        scale: Any,
        shapes: tuple[Any, ...],
        size: Any,
        components: int | None = None,
    ) -> Any:
        shape = draw_shape(size, location, scale, *shapes)
        if isinstance(family, Continuous):
            if np.any(scale):
                raise CannotJudgeError(
                    f"enumerate_exact needs a discrete model, but this draws from {family.name}",
                    "Use `soga.testing.monte_carlo`.",
                )
            return np.broadcast_to(location, shape).copy() if shape else location
        if not shape:
            return int(location + self._outcome(family, shapes))
        each = np.broadcast(np.empty(shape), location, *shapes)
        return np.reshape([int(low + self._outcome(family, own)) for _, low, *own in each], shape)

    def categorical(self, name: str, probabilities: Any, size: Any) -> Any:
        columns = tuple(np.moveaxis(checked_probabilities(name, probabilities), -1, 0))
        return self.draw(categorical_of(len(columns)), 0.0, 1.0, columns, size)

    def _outcome(self, family: Discrete, shapes: Any) -> float:
        if self.position == len(self.choices):
            outcomes, chances = reference.outcomes(family, *map(float, shapes))
            self.choices.append(list(zip(outcomes.tolist(), chances.tolist(), strict=True))[::-1])
        outcome, chance = self.choices[self.position][-1]
        self.position += 1
        self.probability *= chance
        if self.position > _LONG and self.probability < _FAINT:
            self.dropped += self.probability
            raise _Rejected
        if self.position > 100_000:
            raise CannotJudgeError("a path of this model does not end", "Bound its loops.")
        return outcome

    def observe(self, condition: Any) -> None:
        if not np.all(condition):
            raise _Rejected

    def factor(self, log_weight: Any) -> None:
        self.log_weight += float(np.sum(log_weight))
        if not self.log_weight < math.inf:
            raise ModelError(f"the log weight is {self.log_weight}", "Keep it below infinity.")
        if self.log_weight == -math.inf:
            raise _Rejected


def enumerate_exact(model: Model | Callable[..., Any], /, *args: Any, **kwargs: Any) -> Weighted:
    """A discrete model's exact posterior. It runs the function as plain Python, with no tracer."""
    model = model if isinstance(model, Model) else Model(model)
    paths, outcomes, weights = _Paths(), list[dict[str, Any]](), list[float]()
    results, factors = _Results(model), list[float]()
    with handling(paths):
        for _ in range(_MAX_PATHS):
            try:
                outcomes.append(results.of(*deepcopy((args, kwargs))))
                weights.append(paths.probability)
                factors.append(paths.log_weight)
            except _Rejected:
                pass
            if not paths.advance():
                break
        else:
            raise CannotJudgeError(
                f"this model has over {_MAX_PATHS:,} paths", "Use `soga.testing.monte_carlo`."
            )
    top = max(factors, default=0.0)
    weights = [w * math.exp(log - top) for w, log in zip(weights, factors, strict=True)]
    evidence = math.fsum(weights)
    if paths.dropped > 1e-12 * evidence:
        raise CannotJudgeError("this model's paths are too long to enumerate", "Use less data.")
    if not evidence:
        raise ZeroEvidenceError("no path satisfies all the observations", "Check the data.")
    names = [name for name in outcomes[0] if all(name in outcome for outcome in outcomes)]
    columns = {name: column([outcome[name] for outcome in outcomes]) for name in names}
    return Weighted(columns, np.array(weights), top + math.log(evidence), exact=True)


class _Results:
    """Runs a model once, and names what it returns as inference does."""

    def __init__(self, model: Model) -> None:
        self.model, self.code = model, inspect.unwrap(model).__code__
        found = source.find(inspect.unwrap(model), model._text)
        self.returns = None if found is None else source.returned_texts(*found)
        self.last: FrameType | None = None

    def _on_event(self, frame: FrameType, event: str, _: Any) -> None:
        if event == "call" and frame.f_code is self.code and self.last is None:
            self.last = frame
            sys.setprofile(None)

    def of(self, args: Any, kwargs: Any) -> dict[str, Any]:
        if self.returns:
            return naming.named(self.model(*args, **kwargs), self.returns)
        previous, self.last = sys.getprofile(), None
        sys.setprofile(self._on_event)
        try:
            value = self.model(*args, **kwargs)
        finally:
            sys.setprofile(previous)
        frame: Any = self.last
        if value is not None:
            return naming.named(value, [bytecode.returned(self.code, frame.f_lasti) or ["result"]])
        skipped = self.code.co_varnames[: self.code.co_argcount + self.code.co_kwonlyargcount]
        return {
            name: value
            for name, value in frame.f_locals.items()
            if name not in skipped and not name.startswith("_") and _is_numeric(value)
        }


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple | np.ndarray):
        return len(value) > 0 and all(map(_is_numeric, value))
    return isinstance(value, Real | np.bool_)

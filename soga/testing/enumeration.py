"""The exact posterior of a discrete model, by running its plain function down every path."""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable
from contextlib import suppress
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

_MAX_PATHS, _LONGEST = 500_000, 100_000
_HASTY_DRAWS, _FEWEST_RUNS = 60_000, 20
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
                return self._continuous(family, location, scale, shapes, shape)
            return np.broadcast_to(location, shape).copy() if shape else location
        if not shape:
            return int(location + self._outcome(family, shapes))
        each = np.broadcast(np.empty(shape), location, *shapes)
        return np.reshape([int(low + self._outcome(family, own)) for _, low, *own in each], shape)

    def _continuous(
        self, family: Continuous, location: Any, scale: Any, shapes: Any, shape: Any
    ) -> Any:
        raise CannotJudgeError(
            f"enumerate_exact needs a discrete model, but this draws from {family.name}",
            "Use `soga.testing.monte_carlo`.",
        )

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
        if self.position > _LONGEST:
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


class _RandomPaths(_Paths):
    """Gives each draw an outcome at random."""

    def __init__(self, seed: Any, draws: int) -> None:
        super().__init__()
        self.generator, self.left = np.random.default_rng(seed), draws

    def advance(self) -> bool:
        self.log_weight, self.left = 0.0, self.left - 1
        return self.left > 0

    def _continuous(
        self, family: Continuous, location: Any, scale: Any, shapes: Any, shape: Any
    ) -> Any:
        scores, self.left = self.generator.normal(size=math.prod(shape)), self.left - 1
        rows = [np.broadcast_to(own, shape).ravel() if np.ndim(own) else own for own in shapes]
        return location + scale * reference.at_scores(family, scores, rows).reshape(shape)[()]

    def _outcome(self, family: Discrete, shapes: Any) -> float:
        outcomes, chances = reference.outcomes(family, *map(float, shapes))
        self.left -= 1
        if self.left < -_LONGEST:
            raise CannotJudgeError("a path of this model does not end", "Bound its loops.")
        return float(outcomes[np.searchsorted(chances.cumsum()[:-1], self.generator.random())])


def enumerate_exact(model: Model | Callable[..., Any], /, *args: Any, **kwargs: Any) -> Weighted:
    """A discrete model's exact posterior. It runs the function as plain Python, with no tracer."""
    return down_paths(model, args, kwargs)


def by_rejection(model: Model, args: Any, kwargs: Any, samples: int, seed: Any) -> Weighted:
    """From plain runs that make about `samples` draws in all. It cannot observe a density."""
    try:
        found = down_paths(model, args, kwargs, _RandomPaths(seed, samples))
    except ZeroEvidenceError:
        found = None
    if found is None or found.effective_sample_size < _FEWEST_RUNS:
        raise CannotJudgeError(
            "this model cannot be traced, and too few of its runs fit the observations",
            "Raise `samples`, or test with less data.",
        )
    return found


def down_paths(
    model: Model | Callable[..., Any],
    args: Any,
    kwargs: Any,
    paths: _Paths | None = None,
    is_hasty: bool = False,
) -> Weighted:
    """In haste, it gives up where the paths are many or have no end."""
    model, paths = model if isinstance(model, Model) else Model(model), paths or _Paths()
    outcomes, weights, is_exact = list[dict[str, Any]](), list[float](), type(paths) is _Paths
    results, factors, runs, draws = _Results(model), list[float](), 0, 0
    with handling(paths):
        while True:
            with suppress(_Rejected):
                outcomes.append(results.of(*deepcopy((args, kwargs))))
                weights.append(paths.probability)
                factors.append(paths.log_weight)
            runs, draws = runs + 1, draws + paths.position
            if not paths.advance():
                break
            if is_exact and (runs >= _MAX_PATHS or (is_hasty and draws > _HASTY_DRAWS)):
                raise CannotJudgeError(
                    f"this model has over {runs:,} paths", "Use `soga.testing.monte_carlo`."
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
    log_evidence = top + math.log(evidence / (1 if is_exact else runs))
    return Weighted(columns, np.array(weights), log_evidence, is_exact)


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

"""The handler that turns one call of a function into a graph: the tracer, with all its parts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from threading import get_ident
from typing import Any

import numpy as np

from soga.distributions.families import Continuous, Discrete
from soga.distributions.parameters import REAL, Domain
from soga.errors import MAX_SPREAD, LimitError, ModelError, Site, over_limit
from soga.graph.forms import ABOVE_ZERO
from soga.graph.nodes import Abandon, Kind, Prior
from soga.options import Options
from soga.tracer.libraries import effects, opaque, standard
from soga.tracer.primitives import draws, observations, results
from soga.tracer.primitives.priors import Priors
from soga.tracer.python import caches, calls, control, iteration
from soga.tracer.python.frames import Frame
from soga.tracer.python.heap import is_tracked, owner, reachable
from soga.tracer.python.iteration import RandomRange
from soga.tracer.replay.paths import Replay, replay
from soga.tracer.tracer import Moment, Tracer
from soga.tracer.values import choices, conditions, indexing, operations
from soga.tracer.values.arrays import RandomArray
from soga.tracer.values.symbolic import (
    Choice,
    Condition,
    Maybe,
    NeedsReplayError,
    Scalar,
    UnjoinableError,
    active,
    has_random,
)

_FLOATS = (float, int, np.float64)
_NOISE = Kind.NOISE

_MAX_ABANDONED = 100
"""A recursion that is cut short on more paths than this has more of them at each depth."""


class Interpreter(Tracer):
    replay: Replay | None

    def __init__(self, site: Site, options: Options, unroll: int, package: str) -> None:
        super().__init__(site, options, unroll, package)
        self.priors = Priors(self.builder)
        self._abandoned_calls: dict[int, int] = {}

    # The handler's part

    def parameter(self, name: str, value: Any, domain: Domain) -> Any:
        kind = type(value)
        if kind is Scalar and domain is REAL and math.isfinite(value.const):
            return value
        if kind is float or kind is int:
            return domain.checked(name, value)
        return draws.parameter(self, name, value, domain)

    def draw(
        self,
        family: Continuous | Discrete,
        location: Any,
        scale: Any,
        shapes: tuple[Any, ...],
        size: Any,
        components: int | None = None,
    ) -> Any:
        return draws.draw(self, family, (location, scale, *shapes), size, components)

    def plain_gauss(self, mu: Any, sigma: Any) -> Scalar | None:
        if self.places or type(sigma) not in _FLOATS or not 1 / MAX_SPREAD < sigma < MAX_SPREAD:
            return None
        if type(mu) is Scalar and math.isfinite(mu.const):
            return Scalar({**mu.terms, self.builder.variable(_NOISE): float(sigma)}, mu.const)
        if type(mu) in _FLOATS and math.isfinite(mu):
            return Scalar({self.builder.variable(_NOISE): float(sigma)}, float(mu))
        return None

    def categorical(self, name: str, probabilities: Any, size: Any) -> Any:
        return draws.categorical(self, name, probabilities, size)

    def pick(self, values: Any, index: Any) -> Any:
        return self.item(values, index)

    def members(self, values: Any) -> list[Any]:
        if has_random(values := self.resolved(values)) or isinstance(values, RandomRange):
            return standard.fixed_items(self, values, "draw from it")
        return super().members(values)

    def observe(self, condition: Any) -> None:
        if self.ignores_observations:
            self.has_ignored_bounds |= observations.may_be_inequality(condition)
        self._weigh(observations.observe, condition)

    def factor(self, log_weight: Any) -> None:
        self._weigh(draws.factor, log_weight)

    def _weigh(self, weigh: Callable[[Tracer, Any], None], value: Any) -> None:
        if self.flow is not None:
            self.flow.pending = "observe"
        if self.rows is not None:
            run = (lambda: None) if self.ignores_observations else partial(weigh, self, value)
            self.rows.record(value, run, weigh is draws.factor)
        elif not self.ignores_observations:
            weigh(self, value)

    def run_model(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return calls.call_users(self, function, args, kwargs)

    # What the parts ask of each other

    operate = operations.operate
    truth = operations.truth
    item = indexing.item
    store = indexing.store
    sequence = operations.sequence
    numpy = opaque.numpy
    by_outcome = opaque.by_outcome
    iterate = iteration.iterate
    call = calls.call
    cached_attribute = caches.attribute

    def settled(self, value: Any) -> Any:
        if type(value) is Scalar and len(value.terms) > 1:
            return Scalar({self.builder.name(value): 1.0})
        return value

    def resolved(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            if self.heap.promoted and id(owner(value)) in self.heap.promoted:
                return RandomArray(self.heap.promote(value))
        elif type(value) is Choice:
            if self.heap.promoted and np.ndarray in map(type, value.values):
                return Choice(value.index, [*map(self.resolved, value.values)])
        elif isinstance(value, Prior):
            return self.priors.value(value)
        return value

    def defined(self, value: Maybe, name: str) -> Any:
        error = ModelError(
            f"`{name}` is read here, but is not set on every path that leads here",
            f"Give `{name}` a value in every arm of the branch, or before it.",
        )
        self.builder.require(value.present, ABOVE_ZERO, lambda _: error)
        return self.resolved(value.value)

    def is_ragged(self, value: Any) -> bool:
        return self.heap.has_ragged and isinstance(value, list) and Maybe in map(type, value)

    def called_back(self) -> Tracer:
        if getattr(self, "thread", get_ident()) != get_ident():
            # The other thread may swallow the error, so it is raised again when tracing ends.
            self.lost = effects.in_another_thread().at(self.builder.site)
            raise self.lost
        return active()

    def decide(self, value: Any, outcomes: int = 0) -> bool:
        condition = self.truth(value)
        if type(condition) is not Condition:
            return bool(condition)
        if self.replay is None:
            raise NeedsReplayError
        return self.replay.decide(self, condition, outcomes)

    def formatted(self, value: Any, specification: str) -> str:
        try:
            return format(self.outcome(value), specification)
        except choices.NotEnumerableError:
            return repr(value)

    def outcome(self, value: Any) -> Any:
        index, values = choices.alternatives(self.builder, value)
        for place in range(len(values) - 1 if index.terms else 0):
            if self.decide(Scalar(index.terms, index.const) == place, len(values) - place):
                return values[place]
        return values[-1]

    def natively(self, run: Callable[[], Any]) -> Any:
        outer, self.replay = self.replay, None
        try:
            return run()
        except NeedsReplayError:
            return replay(self, run, ())
        finally:
            self.replay = outer

    def for_each(self, iterable: Any, run: Callable[[Any], None]) -> None:
        for item in self.iterate(iterable):
            control.going_on(iteration.visit(self, item, run))

    def change(self, target: Any) -> None:
        if any(map(self._is_reachable, self.heap.twins.get(id(target), [None])[1:])):
            raise UnjoinableError(
                "this object is the same as another one on some paths only, and is changed here",
                "Copy it where it is assigned under the random condition.",
            )
        if type(target) is RandomArray:
            self.heap.touch(target.items)
        elif is_tracked(target):
            self.heap.touch(target)
        else:
            self.change_everywhere(target)

    def _is_reachable(self, target: Any) -> bool:
        frame: Frame | None = self.frame
        while frame is not None:
            if any(found is target for found in reachable(frame.scope)):
                return True
            frame = frame.parent
        return False

    def touch_all(self, root: Any) -> None:
        for target in reachable(root):
            if not isinstance(target, tuple):
                self.heap.touch(target.items if type(target) is RandomArray else target)

    @contextmanager
    def entering(self, code: Any) -> Iterator[None]:
        b, limit = self.builder, self.options.max_depth
        if len(self.stack) >= limit:
            advice = "Check that this recursion ends."
            raise over_limit("calls are nested too deeply", "max_depth", limit, advice)
        self.turn()
        earlier = next((call for call in reversed(self.stack) if call[0] is code), None)
        depth = 0 if earlier is None else earlier[2] + (earlier[1].guard is not b.path.guard)
        if earlier is None:
            self._abandoned_calls[id(code)] = 0
        if depth > self.unroll:
            self._abandoned_calls[id(code)] += 1
            if self._abandoned_calls[id(code)] > _MAX_ABANDONED and self.options.is_hasty:
                raise LimitError(
                    "this recursion branches at random, and has no graph of useful size",
                    "Give it a fixed depth.",
                )
            b.add(Abandon, ())
            raise control.PathEnded
        self.stack.append((code, b.path, depth))
        try:
            yield
        finally:
            self.stack.pop()

    def record(self, site: Site, frame: Frame, test: Any = None) -> None:
        b, splits = self.builder, type(test) is Condition
        if self.flow is not None and test is None:
            self.flow.statement(site)
        if self.moments is not None and len(self.stack) == 1:
            if splits:
                conditions.indicator(b, test)
            found = results.numeric_locals(self, frame.scope)
            moment = Moment(site, len(b.graph.nodes), b.path.guard, found, b.path.depth, splits)
            self.moments.append(moment)

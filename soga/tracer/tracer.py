"""The tracer: the handler that turns one call of a function into a graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from threading import get_ident
from types import CodeType, FrameType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from soga.distributions.families import Continuous, Discrete
from soga.distributions.parameters import REAL, Domain
from soga.errors import MAX_SPREAD, ModelError, Site, SogaError, over_limit
from soga.graph.forms import ABOVE_ZERO, Form
from soga.graph.nodes import OBSERVATIONS, Abandon, Kind, Prior, Prune
from soga.options import Options
from soga.runtime import Handler
from soga.tracer.builder import Builder, Path
from soga.tracer.flow import Flow
from soga.tracer.libraries import effects, opaque
from soga.tracer.primitives import draws, observations, results
from soga.tracer.primitives.priors import Priors
from soga.tracer.python import caches, calls, control, iteration
from soga.tracer.python.frames import Frame
from soga.tracer.python.heap import Heap, Scope, is_tracked, owner, reachable
from soga.tracer.replay import bytecode
from soga.tracer.replay.paths import Replay, replay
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
)

TAIL_PER_TURN = 2.5
"""Endless counts are cut where `exp(-this * unroll)` remains, so both deepen together."""


_FLOATS = (float, int, np.float64)
_NOISE = Kind.NOISE


class Moment(NamedTuple):
    """The state after one statement: how many nodes there were, the path, and the locals."""

    site: Site
    nodes: int
    guard: Form | None
    results: dict[str, Any]
    depth: int
    """How many random branches it lies in."""
    splits: bool


class Tracer(Handler):
    def __init__(self, site: Site, options: Options, unroll: int, package: str) -> None:
        self.options = options
        self.unroll = unroll
        """How many random turns a loop or recursion gets before its paths are abandoned."""
        self.tail_depth = TAIL_PER_TURN * unroll
        self.package = package
        self.builder = Builder(site, options)
        self.heap = Heap()
        self.priors = Priors(self.builder)
        self.frame = Frame(self, Scope(), None, {}, ())
        self.stack: list[tuple[Any, Path, int]] = []
        self.bodies: dict[CodeType, Any] = {}
        self.advanced: dict[int, Any] = {}
        """The iterators that have advanced on some paths only."""
        self.caches: dict[Any, Scope] = {}
        self.replay: Replay | None = None
        self.observing = False
        self.ignores_observations = False
        self.vectorise = True
        self.keeps_loops = False
        """Whether a long loop over data may stay one node."""
        self.moments: list[Moment] | None = None
        self.flow: Flow | None = None
        self.records = False
        """Whether either of those is wanted."""
        self.arguments: Iterable[str] = ()
        self.advance: Callable[[int, int], None] = lambda done, total: None
        self.turns = 0
        self.missing: list[tuple[Site, int]] = []
        self.thread = get_ident()
        self.lost: SogaError | None = None
        """The error of a part of the model that ran in another thread."""
        self.warnings: dict[Any, str] = {}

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
        """The commonest draw, quickly: one Gaussian with a fixed, valid `sigma`. Else `None`."""
        if type(sigma) not in _FLOATS or not 1 / MAX_SPREAD < sigma < MAX_SPREAD:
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

    def observe(self, condition: Any) -> None:
        if self.flow is not None:
            self.flow.pending = "observe"
        if not self.ignores_observations:
            observations.observe(self, condition)

    def factor(self, log_weight: Any) -> None:
        if self.flow is not None:
            self.flow.pending = "observe"
        if not self.ignores_observations:
            draws.factor(self, log_weight)

    def prune(self, size: int) -> None:
        if self.flow is not None:
            self.flow.pending = "prune"
        self.builder.add(Prune, (), size)

    @contextmanager
    def order(self, order: int) -> Iterator[None]:
        outer, self.builder.order = self.builder.order, order
        try:
            yield
        finally:
            self.builder.order = outer

    def run_model(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return calls.call_users(self, function, args, kwargs)

    # What random values ask for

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

    def called_back(self) -> Tracer:
        """The tracer for a function that this one made, and that native code calls."""
        if getattr(self, "thread", get_ident()) != get_ident():
            # The other thread may swallow the error, so it is raised again when tracing ends.
            self.lost = effects.in_another_thread().at(self.builder.site)
            raise self.lost
        return active()

    def decide(self, value: Any, bounded: bool = False) -> bool:
        """The truth of a random value, for native code."""
        condition = self.truth(value)
        if type(condition) is not Condition:
            return bool(condition)
        if self.replay is None:
            raise NeedsReplayError
        return self.replay.decide(self, condition, bounded)

    def formatted(self, value: Any, specification: str) -> str:
        """The text of a random value, for native code."""
        try:
            return format(self.outcome(value), specification)
        except choices.NotEnumerableError:
            return repr(value)

    def outcome(self, value: Any) -> Any:
        """The value of a discrete random value, for native code."""
        index, values = choices.alternatives(self.builder, value)
        for place in range(len(values) - 1 if index.terms else 0):
            if self.decide(Scalar(index.terms, index.const) == place, bounded=True):
                return values[place]
        return values[-1]

    def natively(self, run: Callable[[], Any]) -> Any:
        """Run pure native code, replaying it if it turns out to branch on a random value."""
        outer, self.replay = self.replay, None
        try:
            return run()
        except NeedsReplayError:
            return replay(self, run, ())
        finally:
            self.replay = outer

    # Values

    def settled(self, value: Any) -> Any:
        """A value about to be stored. A sum becomes one variable, so that its terms can die."""
        if type(value) is Scalar and len(value.terms) > 1:
            return Scalar({self.builder.name(value): 1.0})
        return value

    @property
    def needs_resolving(self) -> bool:
        return bool(self.heap.promoted)

    def resolved(self, value: Any) -> Any:
        """A value as loaded: a marginal, or an array that came to hold random values, is random."""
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
        """The value of a name that only some paths set."""
        error = ModelError(
            f"`{name}` is read here, but is not set on every path that leads here",
            f"Give `{name}` a value in every arm of the branch, or before it.",
        )
        self.builder.require(value.present, ABOVE_ZERO, lambda _: error)
        return self.resolved(value.value)

    def is_ragged(self, value: Any) -> bool:
        """Whether a value is a list of random length."""
        return self.heap.has_ragged and isinstance(value, list) and Maybe in map(type, value)

    def for_each(self, iterable: Any, run: Callable[[Any], None]) -> None:
        for item in self.iterate(iterable):
            control.going_on(iteration.visit(self, item, run))

    # Mutable state

    def change(self, target: Any) -> None:
        """Call this before changing an object."""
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

    def change_everywhere(self, target: Any) -> None:
        """Call this before changing an object that cannot be rolled back for another path."""
        if self.builder.path.guard is not None and not self.heap.is_newer(target, self.heap.time):
            raise ModelError(
                f"soga cannot change this `{type(target).__name__}` on some paths only",
                "Keep this data in a list, a dict or a NumPy array.",
            )

    def _is_reachable(self, target: Any) -> bool:
        frame: Frame | None = self.frame
        while frame is not None:
            if any(found is target for found in reachable(frame.scope)):
                return True
            frame = frame.parent
        return False

    def touch_all(self, root: Any) -> None:
        """Call this before native code gets a value that it may change anywhere inside."""
        for target in reachable(root):
            if not isinstance(target, tuple):
                self.heap.touch(target.items if type(target) is RandomArray else target)

    # Limits and warnings

    def turn(self, count: int = 1) -> None:
        self.turns += count
        if self.turns > self.options.max_turns:
            raise self._too_many_turns()
        if self.turns % 1024 < count:
            self.advance(len(self.builder.graph.nodes), 0)

    def check_length(self, iterable: Any) -> None:
        """Refuse a loop at once if it is too long to finish."""
        if type(iterable) is range and iterable[self.options.max_turns :]:
            raise self._too_many_turns()

    def _too_many_turns(self) -> SogaError:
        return over_limit(
            "the model makes too many loop turns and calls",
            "max_turns",
            self.options.max_turns,
            "Check that this loop ends, or work on whole arrays.",
        )

    @contextmanager
    def entering(self, code: Any) -> Iterator[None]:
        """Count a call, and abandon the path if a random recursion is deep enough."""
        b, limit = self.builder, self.options.max_depth
        if len(self.stack) >= limit:
            advice = "Check that this recursion ends."
            raise over_limit("calls are nested too deeply", "max_depth", limit, advice)
        self.turn()
        earlier = next((call for call in reversed(self.stack) if call[0] is code), None)
        depth = 0 if earlier is None else earlier[2] + (earlier[1].guard is not b.path.guard)
        if depth > self.unroll:
            b.add(Abandon, ())
            raise control.PathEnded
        self.stack.append((code, b.path, depth))
        try:
            yield
        finally:
            self.stack.pop()

    def skipped(self, count: int) -> None:
        journal = self.builder.path.journal
        if count and not (journal and journal.repeating):
            self.missing.append((self.builder.site, count))

    def warn(self, key: Hashable, message: str) -> None:
        """Record one warning for each key. The current line goes after the message's first line."""
        if key not in self.warnings:
            cause, *remedy = message.split("\n", 1)
            self.warnings[key] = "\n".join([cause, str(self.builder.site), *remedy])

    def warn_of_sampling(self, name: str) -> None:
        self.warn(
            "sampling",
            f"`{name}` is drawn once, while the model is read, and is a constant from then on\n"
            "Draw with soga's functions, such as `gauss` or `draw(frozen)`.",
        )

    def is_users(self, function: FunctionType) -> bool:
        """Whether an installed function belongs to the same package as the model."""
        return str(function.__module__).partition(".")[0] == self.package

    def has_observed(self, since: int) -> bool:
        return any(isinstance(node, OBSERVATIONS) for node in self.builder.graph.nodes[since:])

    def is_observing_at(self, frame: FrameType) -> bool:
        return bytecode.calls_on_line(frame.f_code, frame.f_lasti, "observe")

    def record(self, site: Site, frame: Frame, test: Any = None) -> None:
        """Note a statement that has run, or the `test` of an `if` whose arms are yet to run."""
        b, splits = self.builder, type(test) is Condition
        if self.flow is not None and test is None:
            self.flow.statement(site)
        if self.moments is not None and len(self.stack) == 1:
            if splits:
                conditions.indicator(b, test)
            found = results.numeric_locals(self, frame.scope)
            moment = Moment(site, len(b.graph.nodes), b.path.guard, found, b.path.depth, splits)
            self.moments.append(moment)

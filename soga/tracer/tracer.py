"""The state of one trace, and the operations that its parts ask of each other.

Every part imports this, and `interpreter` binds the operations to the parts. So imports run one way
although values, statements and library calls all lead to each other.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from threading import get_ident
from types import CellType, CodeType, FunctionType
from typing import Any, NamedTuple, Protocol

from soga.errors import CannotTraceError, Site, SogaError, over_limit
from soga.graph.forms import Form
from soga.graph.loops import observes
from soga.graph.nodes import Prior, Prune
from soga.options import Options
from soga.runtime import Handler
from soga.tracer.builder import Builder, Path
from soga.tracer.flow import Flow
from soga.tracer.python.heap import Heap, Scope

TAIL_PER_TURN = 2.5
"""Endless counts are cut where `exp(-this * unroll)` remains, so both deepen together."""


class Moment(NamedTuple):
    """The state after one statement: how many nodes there were, the path, and the locals."""

    site: Site
    nodes: int
    guard: Form | None
    results: dict[str, Any]
    depth: int
    """How many random branches it lies in."""
    splits: bool


class Destination(Protocol):
    """Where the paths wait that leave by `return`, `break` or `continue`."""

    entry: Path

    def arrive(self, value: Any = ...) -> Any: ...
    def resume(self, value: Any = ...) -> Any: ...


class Sources(Protocol):
    """The marginals of earlier inferences, and the random values that stand for them."""

    def value(self, prior: Prior) -> Any: ...
    def source(self, value: Any) -> Any: ...

    def note_part(self, part: Any, whole: Any, index: Any) -> None: ...


class Frame:
    __slots__ = (
        *("breaks", "cells", "continues", "globals", "parent"),
        *("returned", "returns", "scope", "tracer"),
    )
    returns: Destination
    breaks: Destination
    continues: Destination
    returned: Site
    """The last `return` that ran."""

    def __init__(
        self,
        tracer: Tracer,
        scope: Scope,
        parent: Frame | None,
        namespace: dict[str, Any],
        cells: tuple[CellType, ...],
    ) -> None:
        self.tracer = tracer
        self.scope = scope
        self.parent = parent
        self.globals = namespace
        self.cells = cells

    def outer(self, depth: int) -> Frame:
        frame = self
        for _ in range(depth):
            assert frame.parent is not None
            frame = frame.parent
        return frame


class Tracer(Handler, ABC):
    priors: Sources

    def __init__(self, site: Site, options: Options, unroll: int, package: str) -> None:
        self.options = options
        self.unroll = unroll
        """How many random turns a loop or recursion gets before its paths are abandoned."""
        self.tail_depth = TAIL_PER_TURN * unroll
        self.package = package
        self.builder = Builder(site, options)
        self.heap = Heap()
        self.frame = Frame(self, Scope(), None, {}, ())
        self.stack: list[tuple[Any, Path, int]] = []
        self.bodies: dict[CodeType, Any] = {}
        self.advanced: dict[int, Any] = {}
        """The iterators that have advanced on some paths only."""
        self.caches: dict[Any, Scope] = {}
        self.replay: Any = None
        """The answers for the native code that is being replayed, or `None`."""
        self.observing = False
        self.observed_values: dict[Site, tuple[Any, Any, Path]] = {}
        """What each line last observed a name to equal."""
        self.ignores_observations = False
        self.has_ignored_bounds = False
        """Whether an observation that was ignored may be an inequality."""
        self.vectorise = True
        self.keeps_loops = False
        """Whether a long loop over data may stay one node."""
        self.moments: list[Moment] | None = None
        self.flow: Flow | None = None
        self.rows: Any = None
        """An `ObservedRows`, if those are wanted."""
        self.records = False
        """Whether moments or the flow are wanted."""
        self.arguments: Iterable[str] = ()
        self.advance: Callable[[int, int], None] = lambda done, total: None
        self.turns = 0
        self.replayed = 0
        """The variables and questions of replayed code, each time that it is run."""
        self.missing: list[tuple[Site, int]] = []
        self.thread = get_ident()
        self.lost: SogaError | None = None
        """The error of a part of the model that ran in another thread."""
        self.warnings: dict[Any, str] = {}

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

    @property
    def needs_resolving(self) -> bool:
        return bool(self.heap.promoted)

    def change_everywhere(self, target: Any) -> None:
        """Call this before changing an object that cannot be rolled back for another path."""
        if self.builder.path.guard is not None and not self.heap.is_newer(target, self.heap.time):
            raise CannotTraceError(
                f"soga cannot change this `{type(target).__name__}` on some paths only",
                "Keep this data in a list, a dict or a NumPy array.",
            )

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

    def next_row(self) -> None:
        if self.rows is not None:
            self.rows.next_row()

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
            "Draw with soga's functions, such as `gauss`, `choice`, `permutation` or `draw`.",
        )

    def is_users(self, function: FunctionType) -> bool:
        """Whether an installed function belongs to the same package as the model."""
        return str(function.__module__).partition(".")[0] == self.package

    def has_observed(self, since: int) -> bool:
        return any(map(observes, self.builder.graph.nodes[since:]))

    # Random values

    @abstractmethod
    def operate(self, function: Any, *values: Any) -> Any:
        """A ufunc, or the operator for it, of any values."""

    @abstractmethod
    def truth(self, value: Any) -> Any:
        """`bool(value)`, which may be a `Condition`."""

    @abstractmethod
    def item(self, container: Any, index: Any) -> Any:
        """`container[index]`."""

    @abstractmethod
    def store(self, container: Any, index: Any, value: Any) -> None:
        """`container[index] = value`."""

    @abstractmethod
    def sequence(self, value: Any) -> Any:
        """A choice among sequences as one list of choices."""

    @abstractmethod
    def iterate(self, value: Any) -> Iterable[Any]:
        """The items of a value. Those that exist on some paths only come as `Maybe`."""

    @abstractmethod
    def plain_gauss(self, mu: Any, sigma: Any) -> Any:
        """The commonest draw, quickly: one Gaussian with a fixed, valid `sigma`. Else `None`."""

    @abstractmethod
    def settled(self, value: Any) -> Any:
        """A value about to be stored. A sum becomes one variable, so that its terms can die."""

    @abstractmethod
    def resolved(self, value: Any) -> Any:
        """A value as loaded: a marginal, or an array that came to hold random values, is random."""

    @abstractmethod
    def defined(self, value: Any, name: str) -> Any:
        """The value of a name that only some paths set."""

    @abstractmethod
    def is_ragged(self, value: Any) -> bool:
        """Whether a value is a list of random length."""

    @abstractmethod
    def for_each(self, iterable: Any, run: Callable[[Any], None]) -> None:
        """Run some code for each item, on the paths where it exists."""

    # Calls

    @abstractmethod
    def call(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Call anything."""

    @abstractmethod
    def numpy(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """A NumPy function of random values."""

    @abstractmethod
    def by_outcome(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """A function of plain values, for each outcome of discrete ones."""

    @abstractmethod
    def cached_attribute(self, target: Any, getter: Any) -> Any:
        """The value of a cached property."""

    @abstractmethod
    def entering(self, code: Any) -> AbstractContextManager[None]:
        """Count a call, and abandon the path if a random recursion is deep enough."""

    @abstractmethod
    def change(self, target: Any) -> None:
        """Call this before changing an object."""

    @abstractmethod
    def record(self, site: Site, frame: Frame, test: Any = None) -> None:
        """Note a statement that has run, or the `test` of an `if` whose arms are yet to run."""

    # Native code

    @abstractmethod
    def called_back(self) -> Tracer:
        """The tracer for a function that this one made, and that native code calls."""

    @abstractmethod
    def decide(self, value: Any, outcomes: int = 0) -> bool:
        """The truth of a random value, for native code. It may be that of one of `outcomes`."""

    @abstractmethod
    def formatted(self, value: Any, specification: str) -> str:
        """The text of a random value, for native code."""

    @abstractmethod
    def outcome(self, value: Any) -> Any:
        """The value of a discrete random value, for native code."""

    @abstractmethod
    def natively(self, run: Callable[[], Any]) -> Any:
        """Run pure native code, replaying it if it turns out to branch on a random value."""

    @abstractmethod
    def touch_all(self, root: Any) -> None:
        """Call this before native code gets a value that it may change anywhere inside."""

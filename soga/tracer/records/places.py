"""Draws by the place where they are made, so that a second run can take them from the first."""

from __future__ import annotations

import ast
import math
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from soga.distributions.labels import Labels, labels_of, with_labels
from soga.errors import ModelError, Site, is_internal
from soga.graph.forms import Array, Form
from soga.graph.nodes import Assign, Kind, Node, Observe
from soga.graph.reach import SHARED, reached_rows
from soga.tracer.values import arithmetic
from soga.tracer.values.arrays import RandomArray, Recipe, objects
from soga.tracer.values.symbolic import Scalar, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


_SUMMARIES = frozenset("mean average median std var min max ptp quantile percentile".split())
_CODINGS = frozenset("zscore unique factorize get_dummies qcut".split())
_SUMMARY = (
    "`{}` gives another result for the new data than it did in the fit\n"
    "If it scales or codes a predictor, do that outside the model, the same way for both. For "
    "groups, use `labels=`."
)
_FEWER = (
    "this drew {} values in the fit, and now draws {}, which are taken to be the first of those\n"
    "For groups, use `labels=`. For a series or a process, give the old rows and then the new."
)


class _Drawing(NamedTuple):
    value: Any
    """A scalar, items, or their recipe."""
    labels: Labels | None
    guard: Form | None
    is_inside_observe: bool
    made: range
    """The variables that the call added. A recipe adds more when it makes its items."""

    @property
    def all_made(self) -> Iterator[int]:
        return chain(self.made, self.value.made if isinstance(self.value, Recipe) else ())

    @property
    def vector_size(self) -> int:
        """How many items in a row depend on each other."""
        axes = getattr(self.value, "vector_axes", 0)
        return math.prod(self.value.shape[-axes:]) if axes else 1

    @property
    def variables(self) -> list[int]:
        """For each item that was made, the variable that it added to its parameters."""
        value = self.value
        if isinstance(value, Recipe):
            in_order = getattr(value, "in_order", None)
            value = value.done if in_order is None else in_order
        items = value.ravel().tolist() if isinstance(value, np.ndarray) else [value]
        return [max(item.terms) for item in items if type(item) is Scalar]


def _native_calls() -> list[Hashable]:
    frame: Any = sys._getframe()
    calls: list[Hashable] = []
    while frame is not None and frame.f_code.co_name != "run_without_source":
        calls += [] if is_internal(frame.f_code.co_filename) else [(frame.f_code, frame.f_lasti)]
        frame = frame.f_back
    return calls if frame is not None else []


class Places:
    def __init__(self, tracer: Tracer) -> None:
        self.tracer = tracer
        self._calls: list[Hashable] = []
        """The calls in the source that have led here."""
        self.uses: dict[Site, set[str]] = {}
        """For each line that the second run drew at: "kept", "fresh", or both."""
        self._drawings: dict[Hashable, list[_Drawing]] = {}
        self._turns: Counter[Hashable] | None = None
        self._sizes: Counter[Hashable] = Counter()
        self._sites: dict[Hashable, Site] = {}
        """Of the second run's draws at each place."""
        self._summaries: dict[Hashable, list[Any]] = {}
        self._is_drawing = False

    @contextmanager
    def within(self, call: ast.Call) -> Iterator[None]:
        file = self.tracer.builder.site.file
        self._calls.append((file, call.lineno, call.col_offset, call.end_col_offset))
        try:
            yield
        finally:
            self._calls.pop()

    def drawn(self, draw: Callable[[], Any], _: Any) -> Any:
        """The value of a public draw."""
        if self._is_drawing:  # One that is made of others.
            return draw()
        b, place = self.tracer.builder, (*self._calls, *_native_calls())
        if b.path.journal and b.path.journal.repeating:
            raise ModelError(
                "soga cannot tell the draws apart in code that it has to replay for each path",
                "Define the model in a file, a notebook or `soga.from_source`, without `try`.",
            )
        self._is_drawing, first = True, len(b.kinds)
        try:
            value = draw()
            if self._turns is not None:
                self._turns[place] += 1
                self._sizes[place] += _size(value)
                self._sites[place] = b.site
                return self._matched(value, self._drawings.get(place, []), self._turns[place] - 1)
        finally:
            self._is_drawing = False
        own = value.operand() if type(value) is RandomArray else value
        made = range(first, len(b.kinds))
        drawing = _Drawing(own, labels_of(value), b.path.guard, self.tracer.observing, made)
        self._drawings.setdefault(place, []).append(drawing)
        return value

    def called(self, function: Any, value: Any) -> None:
        """Warn of a summary of the data that differs from the fit's, as a mean to centre on."""
        name = getattr(function, "__name__", "").removeprefix("nan")
        is_number = name in _SUMMARIES and isinstance(value, float)
        if not (is_number or name in _CODINGS) or has_random(value):
            return
        known = self._summaries.setdefault(tuple(self._calls), [])
        own = value if is_number else _fingerprint(value)
        if self._turns is None:
            known.append(own)
        elif known and own not in known:
            self.tracer.warn(tuple(self._calls), _SUMMARY.format(name))

    def start_again(self, rows: dict[Node, Array]) -> None:
        """From here on, draws are taken from the run that has ended, which observed these rows."""
        graph = self.tracer.builder.graph
        reached, (equal, bounded) = reached_rows(graph.nodes, rows), self._observed(list(rows))
        for place, drawings in list(self._drawings.items()):
            noises = [v for own in drawings for v in own.made if graph.kinds[v] is Kind.NOISE]
            variables = noises + [variable for own in drawings for variable in own.variables]
            is_observed = any(getattr(own.value, "is_observed", False) for own in drawings)
            is_observed |= not equal.isdisjoint(variables)
            is_observed |= drawings[0].is_inside_observe and not bounded.isdisjoint(variables)
            made = chain(variables, *[own.all_made for own in drawings])
            is_informed = any(variable in reached for variable in made)
            if is_observed or not is_informed or _is_rowwise(drawings, variables, reached):
                del self._drawings[place]
        self._turns = Counter()

    def check_counts(self) -> None:
        """Warn of places that drew fewer values than in the fit. They are matched by position."""
        for place in self._sizes:
            drawings = self._drawings.get(place, [])
            old = sum([_size(own.value) for own in drawings if own.labels is None])
            if 0 < (new := self._sizes[place]) < old:
                with self.tracer.builder.at(self.tracer.builder.path, self._sites[place]):
                    self.tracer.warn(place, _FEWER.format(old, new))

    def _observed(self, nodes: list[Node]) -> tuple[set[int], set[int]]:
        """The newest variables of the observed equalities, and of the inequalities."""
        found: tuple[set[int], set[int]] = set(), set()
        for node in nodes:
            if type(node) is Observe and not node.forms[1].terms and not node.forms[1].const:
                source: Node | None = node
                while source is not None and source.forms[0].terms:
                    found[not node.region.is_point].add(newest := max(source.forms[0].terms))
                    source = self.tracer.builder.definitions.get(newest)
                    source = source if type(source) is Assign else None
        return found

    def _matched(self, fresh: Any, drawings: list[_Drawing], turn: int) -> Any:
        uses, shape = (
            self.uses.setdefault(self.tracer.builder.site, set()),
            getattr(fresh, "shape", ()),
        )
        if turn >= len(drawings):
            uses.add("fresh")
            return fresh
        old, labels = drawings[turn], labels_of(fresh)
        sources = _positions(old, labels, shape)
        uses.update(["kept"] * bool((sources >= 0).any()) + ["fresh"] * bool((sources < 0).any()))
        is_same = np.array_equal(
            sources.ravel(), np.arange(np.prod(getattr(old.value, "shape", ())))
        )
        if is_same and old.guard is None and isinstance(old.value, Recipe):
            return with_labels(_like(fresh, old.value), labels)
        items = np.full(shape, np.nan, object)
        items[sources >= 0] = objects(old.value).ravel()[sources[sources >= 0]]
        if (sources < 0).any():
            items = _filled(fresh, items, sources < 0)
        if old.guard is not None:  # On its other paths, the fit made no such draw.
            for index, new in np.ndenumerate(objects(fresh)):
                items[index] = arithmetic.select(
                    self.tracer.builder, old.guard, [new, items[index]]
                )
        return with_labels(_like(fresh, items), labels) if shape else items[()]


def _size(value: Any) -> int:
    return math.prod(getattr(value, "shape", ()))


def _fingerprint(value: Any) -> str:
    """Of the names that a coding gives its columns, or else of its values."""
    parts = value if isinstance(value, tuple) else [getattr(value, "columns", value)]
    return repr(np.ravel(min(parts, key=np.size)).tolist())


def _is_rowwise(drawings: list[_Drawing], variables: list[int], reached: dict[int, int]) -> bool:
    """Whether each draw affects one row. What all the data share is kept, even for one row."""
    rows = {reached[variable] for variable in variables if variable in reached}
    if SHARED in rows or len(rows) < 2 or drawings[0].labels is not None:
        return False
    for drawing in drawings:
        own, size = [reached.get(variable) for variable in drawing.variables], drawing.vector_size
        if any(len({*own[i : i + size]} - {None}) > 1 for i in range(0, len(own), size)):
            return False
    return True


def _like(fresh: Any, source: Recipe | Array) -> RandomArray:
    made = RandomArray(source)
    made.kind = getattr(fresh, "kind", None)
    return made


def _positions(old: _Drawing, labels: Labels | None, shape: tuple[int, ...]) -> Array:
    """For each item of a new draw, the number of the old one's that it is, or -1."""
    known = getattr(old.value, "shape", ())
    if len(known) != len(shape) or (labels is None) != (old.labels is None):
        raise ModelError(
            f"this draw had shape {known} in the fit, and now has shape {shape}"
            + (", and only one of the two has labels" if len(known) == len(shape) else ""),
            "Give new data in the form that the fit had.",
        )
    axes: list[Array] = [np.arange(length) for length in shape]
    if labels is not None and old.labels is not None:
        unseen = len(old.labels.names)
        axes[0] = np.array([old.labels.places.get(name, unseen) for name in labels.names])
    numbers = np.pad(
        np.arange(np.prod(known, dtype=int)).reshape(known or 1), (0, 1), constant_values=-1
    )
    index = [np.minimum(own, length) for own, length in zip(axes, known, strict=True)]
    return np.asarray(numbers[np.ix_(*index)] if shape else numbers[0])


def _filled(fresh: Any, items: Array, is_new: Array) -> Array:
    """With new items drawn, given the kept ones of their vector."""
    recipe: Any = getattr(fresh, "recipe", None)
    vectors = is_new.reshape(*is_new.shape[: is_new.ndim - getattr(recipe, "vector_axes", 0)], -1)
    if (vectors.any(axis=-1) == vectors.all(axis=-1)).all():
        return np.where(is_new, objects(fresh), items)
    if recipe.extended is None:
        raise ModelError(
            "this vector is longer than in the fit, and its items depend on each other",
            "Give it the length that the fit had.",
        )
    return np.asarray(recipe.extended(items))

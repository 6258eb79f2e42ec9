"""The rows that each line observes: their nodes, their data, and what was compared with those."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from soga.distributions.parameters import to_numbers
from soga.errors import ModelError, Site
from soga.graph.forms import Array, Form
from soga.graph.nodes import Node, Observe, Result, Weigh
from soga.tracer.builder import Path
from soga.tracer.primitives import results
from soga.tracer.values import arithmetic, broadcasting, conditions
from soga.tracer.values.arrays import Mapped, RandomArray, Recipe, objects
from soga.tracer.values.symbolic import Condition, Random, Scalar, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


class Comparison(NamedTuple):
    drawn: Any
    data: Array | None
    """`None` if they are no numbers."""
    is_equality: bool


@dataclass
class _Statement:
    """One call of `observe` or `factor`."""

    site: Site
    guard: Form | None
    comparison: Comparison | None
    shape: tuple[int, ...]
    """Of its rows. A vector is one row."""
    is_factor: bool
    rows: Array = field(init=False)


class Line(NamedTuple):
    """The rows of one source line. The arms of a random branch observe the same rows, and so go
    with the line of the first."""

    site: Site
    rows: Array
    """Their numbers, in the shape of the data, or of all but its last axes if a row is a vector."""
    data: Array | None
    replicas: Result | None
    """What was compared with the data, drawn again."""
    is_factor: bool
    is_plain: bool
    """Whether it observes equalities, outside any random branch."""


def _is_random(value: Any) -> bool:
    return isinstance(value, Recipe) or has_random(value) or getattr(value, "dtype", 0) == object  # noqa: E721


def _numbers(data: Any) -> Array | None:
    with suppress(ModelError):
        return np.array(to_numbers(data), float)
    return None


def _afresh(value: Any) -> Any:
    """An operand, with new draws in the place of those that were observed as a whole."""
    if not isinstance(value, Recipe):
        return value
    operands = tuple(map(_afresh, value.operands)) if type(value) is Mapped else value.operands
    if not value.is_observed and all(a is b for a, b in zip(operands, value.operands, strict=True)):
        return value
    twin = copy.copy(value)
    vars(twin).update(operands=operands, done=None, instead=None, observed=None)
    return twin


def _outermost_branch(path: Path) -> Hashable:
    while path.parent is not None and path.parent.guard is not None:
        path = path.parent
    return path.guard and frozenset(path.guard.terms)


class ObservedRows:
    def __init__(self, tracer: Tracer) -> None:
        self.tracer, self.count = tracer, 0
        self.nodes: dict[Node, Array] = {}
        """The rows of each node that observes."""
        self._statements: list[_Statement] = []
        self._comparisons: dict[int, tuple[Any, Comparison]] = {}
        self._marks: list[int] | None = None
        self._in_branch: dict[tuple[Hashable, int], int] = {}
        self._on_path: Counter[Hashable] = Counter()

    def compared(self, result: Any, left: Any, right: Any, is_equality: bool) -> None:
        """With a constant on the left if neither side is random."""
        left, right = (right, left) if _is_random(right) else (left, right)
        if _is_random(right) or result is left:
            self._comparisons.pop(id(result), None)
            return
        drawn = left.operand() if type(left) is RandomArray else left
        self._comparisons[id(result)] = result, Comparison(drawn, _numbers(right), is_equality)

    def next_row(self) -> None:
        """The statement that is running goes through its rows one by one, and starts another."""
        if self._marks is not None:
            self._marks.append(len(self.tracer.builder.graph.nodes))

    def _comparison(self, value: Any) -> Comparison | None:
        if (known := self._comparisons.get(id(value))) is not None:
            return known[1]
        recipe = value.recipe if type(value) is RandomArray else None  # From code without source.
        if type(recipe) is Mapped and recipe.function in conditions.REGIONS:
            left, right = recipe.operands
            self.compared(value, left, right, recipe.function is np.equal)
        elif type(value) is Condition and value.datum is not None:
            number, sign = value.datum
            drawn = Scalar(value.form.terms, value.form.const) * sign + number
            self.compared(value, drawn, number, value.region.is_point)
        if (known := self._comparisons.get(id(value))) is not None:
            return known[1]
        if not isinstance(value, Random) or conditions.needs_density(self.tracer.builder, value):
            return None
        return Comparison(broadcasting.operand(self.tracer, value), np.ones(()), False)

    def _numbered(self, count: int) -> Array:
        """The numbers of the next rows. The k-th of each arm of a random branch is the same."""
        path, start = self.tracer.builder.path, self.count
        if path.guard is None:
            self.count += count
            return np.arange(start, self.count)
        branch, first = _outermost_branch(path), self._on_path[path.guard.key()]
        self._on_path[path.guard.key()] += count
        for place in range(first, first + count):
            self.count += self._in_branch.setdefault((branch, place), self.count) == self.count
        return np.array([self._in_branch[branch, own] for own in range(first, first + count)], int)

    def record(self, value: Any, observe: Callable[[], None], is_factor: bool) -> None:
        """Run `observe`, which observes a value or, if observations are ignored, nothing."""
        b = self.tracer.builder
        if self._marks is not None or (b.path.journal and b.path.journal.repeating):
            return observe()
        comparison = None if is_factor else self._comparison(value)
        shape = (
            np.shape(objects(value))
            if type(value) in (list, tuple)
            else getattr(value, "shape", ())
        )
        shape = shape[: len(shape) - getattr(comparison and comparison.drawn, "vector_axes", 0)]
        statement = _Statement(b.site._replace(order=0), b.path.guard, comparison, shape, is_factor)
        statement.rows = self._numbered(math.prod(shape))
        self._statements.append(statement)
        self._comparisons.clear()
        start, self._marks = len(b.graph.nodes), []
        try:
            observe()
        finally:
            marks, self._marks = self._marks, None
        return self._attribute(statement, marks or [start])

    def _attribute(self, statement: _Statement, marks: list[int]) -> None:
        nodes, rows = self.tracer.builder.graph.nodes, statement.rows
        is_whole, compared = len(marks) != len(rows), statement.comparison
        if is_whole and compared is not None and compared.data is not None and len(rows):
            present = ~np.isnan(compared.data + np.zeros(getattr(compared.drawn, "shape", ())))
            rows = rows[present.reshape(len(rows), -1).any(axis=1)]
        for place, (start, end) in enumerate(pairwise([*marks, len(nodes)])):
            for node in nodes[start:end]:
                if type(node) in (Observe, Weigh):
                    self.nodes[node] = rows if is_whole else rows[place : place + 1]

    def lines(self, present_only: bool) -> list[Line]:
        """For when the model has returned. Without `present_only`, missing data get replicas."""
        sites: dict[int, Site] = {}
        found: dict[Site, list[_Statement]] = {}
        for own in self._statements:
            if len(own.rows):
                found.setdefault(sites.setdefault(own.rows[0], own.site), []).append(own)
        return [self._line(site, own, present_only) for site, own in found.items()]

    def _line(self, site: Site, statements: list[_Statement], present_only: bool) -> Line:
        firsts = list({own.rows[0]: own for own in statements[::-1]}.values())
        firsts.sort(key=lambda own: own.rows[0])
        rows = np.unique(np.concatenate([own.rows for own in statements]))
        is_even = len({own.shape for own in firsts}) == 1 and len(rows) == len(firsts) * len(
            firsts[0].rows
        )
        shape = (len(firsts),) * (len(firsts) > 1) + firsts[0].shape if is_even else rows.shape
        compared = [own.comparison for own in statements if own.comparison is not None]
        is_plain = all(c.is_equality for c in compared) and all(s.guard is None for s in statements)
        data, replicas = None, None
        if len(compared) == len(statements) and any(_is_random(own.drawn) for own in compared):
            self.tracer.builder.site = site
            data, items = self._replicas(statements, rows)
            if present_only and data is not None:
                items[np.isnan(data)] = 0.0
            whole = shape + items.shape[1:]
            replicas = results.result(self.tracer, "replicated data", items.reshape(whole))
            data = data if data is None else data.reshape(whole)
        return Line(site, rows.reshape(shape), data, replicas, statements[0].is_factor, is_plain)

    def _replicas(self, statements: list[_Statement], rows: Array) -> tuple[Array | None, Array]:
        """The data and their replicas, a row along the first axis."""
        b, data, items = self.tracer.builder, None, None
        has_numbers = all(own.comparison and own.comparison.data is not None for own in statements)
        for own in statements:
            assert own.comparison is not None
            drawn = objects(_afresh(own.comparison.drawn))
            vector = drawn.shape[drawn.ndim - getattr(own.comparison.drawn, "vector_axes", 0) :]
            places, shape = np.searchsorted(rows, own.rows), own.shape + vector
            if items is None or data is None:
                data, items = (
                    np.full((len(rows), *vector), np.nan),
                    np.zeros((len(rows), *vector), object),
                )
            drawn = np.broadcast_to(drawn, shape).reshape(-1, *vector)
            if own.guard is not None:
                pairs = zip(items[places].flat, drawn.flat, strict=True)
                chosen = [arithmetic.select(b, own.guard, list(pair)) for pair in pairs]
                drawn = np.fromiter(chosen, object, drawn.size).reshape(drawn.shape)
            items[places] = drawn
            if own.comparison.data is not None:
                data[places] = np.broadcast_to(own.comparison.data, shape).reshape(-1, *vector)
        assert items is not None
        return data if has_numbers else None, items

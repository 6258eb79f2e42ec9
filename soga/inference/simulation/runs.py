"""One run of a model as plain Python: where its draws come from, and what it weighs."""

from __future__ import annotations

import math
import random
import sys
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from soga.distributions.families import Continuous, Discrete
from soga.distributions.parameters import SUM_TOLERANCE, is_absent
from soga.distributions.selections import choice
from soga.errors import ModelError
from soga.inference.simulation.measurements import Law, Measurement, Undrawn, is_observed
from soga.runtime import Compound, Handler, draw_shape, improper, invalid_shapes

_TAIL_DEPTH, _MAX_OUTCOMES, _MAX_ITEMS = 40.0, 4096, 64
"""Outcomes are listed until `exp(-40)` remains, if they are so few, in an array of so few draws."""

_MAX_KEPT, _BATCH = 512, 512
"""So many tables, and batches of continuous draws, are kept for their parameters to recur."""

_FEW, _RARE, _FAVOUR, _MAX_FAVOURED = 8, 2e-3, 0.05, 4
"""Among so few outcomes, one so rare gets about this share of the runs, so often in a run."""

_CHOICE = choice.__code__
_NUMBERS = frozenset([float, int, np.float64])


class Rejected(BaseException):
    """This run has failed an observation."""


class Table(NamedTuple):
    outcomes: Sequence[int]
    chances: Sequence[float]
    cumulative: list[float]


class Run(Handler):
    """Draws are random, unless `choose` is replaced."""

    is_simulating = True

    def __init__(self, seed: int, observes: bool) -> None:
        self.places, self.observes = self, observes
        self.generator, self._uniform = np.random.default_rng(seed), random.Random(seed).random
        self.choose: Callable[[Table], int] = self._at_random
        self.is_listing = True
        """Whether every discrete draw goes through `choose`, which is slower for arrays."""
        self.has_unlisted = self.has_continuous = self.has_tails = False
        self.log_weight, self.chance, self.densities, self.steps = 0.0, 1.0, 0, 0
        self.passed: Counter[tuple[Any, int]] = Counter()
        """For each call of `observe`, by its code and offset, the runs that have got past it."""
        self.counts_observed: set[tuple[Any, int]] = set()
        """The code and the line of each `observe` that got a count."""
        self._tables: dict[Hashable, Table | None] = {}
        self._calls: dict[Hashable, tuple[int, Table]] = {}
        self._counts: list[tuple[int, Table]] = []
        self._batches: dict[Hashable, list[float]] = {}
        self._is_inside = self._gives_laws = False
        self._favoured = 0

    def begin(self) -> None:
        self.log_weight, self.chance, self.densities = 0.0, 1.0, 0
        self._is_inside = self._gives_laws = False
        self.steps, self._favoured = self.steps + 1, 0

    def _at_random(self, table: Table) -> int:
        cumulative = table.cumulative
        return bisect(cumulative, self._uniform() * cumulative[-1], 0, len(cumulative) - 1)

    def favouring_the_rare(self, table: Table) -> int:
        """The data may call for a rare outcome. So it gets more runs, each of less weight."""
        chances = table.chances
        if len(chances) > _FEW or self._favoured == _MAX_FAVOURED or min(chances) > _RARE:
            return self._at_random(table)
        if (shares := [max(own, _FAVOUR) * (own > 0) for own in chances]) == list(chances):
            return self._at_random(table)
        self._favoured += 1
        place = self._at_random(table._replace(cumulative=(sums := list(accumulate(shares)))))
        self.log_weight += math.log(chances[place] / shares[place] * sums[-1])
        return place

    def _outcome(self, table: Table) -> int:
        place = self.choose(table)
        self.chance *= table.chances[place]
        return table.outcomes[place]

    # Draws

    def drawn(self, draw: Callable[[], Any], call: Any) -> Any:
        """A public draw. One that is about to be observed is not made. `call` is the function and
        its arguments, by which one count is drawn again without its checks."""
        if self._is_inside:
            return draw()
        self.steps += 1
        caller = sys._getframe(2)
        if caller.f_code is _CHOICE:
            caller = sys._getframe(3)
        if is_observed(caller.f_code, caller.f_lasti):
            return Undrawn(self._law(draw))
        try:
            if (known := self._calls.get(call)) is not None:
                return self._outcome(known[1]) + known[0]
        except TypeError:
            call = None
        self._is_inside, self._counts = True, []
        try:
            value = draw()
        finally:
            self._is_inside = False
        if call and type(value) is int and len(self._counts) == 1 and len(self._calls) < _MAX_KEPT:
            outcome, table = self._counts[0]
            self._calls[call] = value - outcome, table
        return value

    def _law(self, draw: Callable[[], Any]) -> Any:
        self._is_inside = self._gives_laws = True
        try:
            return draw()
        finally:
            self._is_inside = self._gives_laws = False

    def draw(
        self,
        family: Continuous | Discrete,
        location: Any,
        scale: Any,
        shapes: tuple[Any, ...],
        size: Any,
        components: int | None = None,
    ) -> Any:
        if family.valid is not None and not np.all(family.valid(*shapes)):
            raise invalid_shapes(family.name)
        if isinstance(family, Continuous) and family.improper:
            raise improper("cannot be drawn in a model that must run as plain Python")
        is_single = size is None and _NUMBERS.issuperset(map(type, (location, scale, *shapes)))
        shape = () if is_single else draw_shape(size, location, scale, *shapes)
        if self._gives_laws:
            return Law(family, location, scale, shapes, shape, self._made)
        return self._made(family, location, scale, shapes, shape)

    def _made(self, family: Any, location: Any, scale: Any, shapes: Any, shape: Any) -> Any:
        if not shape and type(family) is Discrete:
            return int(location + self._count(family, tuple(map(float, shapes))))
        if not shape:
            return float(location + scale * self._number(family, shapes) if scale else location)
        if isinstance(family, Continuous):
            self.has_continuous |= bool(np.any(scale))
            with np.errstate(all="ignore"):
                return location + scale * family.at_score(
                    self.generator.normal(size=shape), *shapes
                )
        if self.is_listing and math.prod(shape) <= _MAX_ITEMS:
            rows = np.broadcast(np.empty(shape), 0.0, *shapes)
            counts = np.reshape([self._count(family, tuple(row[2:])) for row in rows], shape)
        else:
            self.has_unlisted, counts = True, family.sample(self.generator, shape, *shapes)
        return np.asarray(location + counts).astype(int)

    def _count(self, family: Discrete, shapes: tuple[float, ...]) -> int:
        table = self._tables.get(key := (family, shapes))
        if key not in self._tables and (self.is_listing or len(self._tables) < _MAX_KEPT):
            table = self._tables[key] = _table(family, shapes)
            self.has_tails |= family.endless
        if table is None:
            self.has_unlisted = True
            return int(family.sample(self.generator, (), *shapes))
        self._counts.append((outcome := self._outcome(table), table))
        return outcome

    def _number(self, family: Continuous, shapes: tuple[Any, ...]) -> float:
        self.has_continuous, key = True, (family, tuple(map(float, shapes)))
        if not (batch := self._batches.get(key)):
            with np.errstate(all="ignore"):
                scores = self.generator.normal(size=1 if batch is None else _BATCH)
                batch = family.at_score(scores, *shapes).tolist()
            if key in self._batches or len(self._batches) < _MAX_KEPT:
                self._batches[key] = batch
        return float(batch.pop())

    def categorical(self, name: str, probabilities: Any, size: Any) -> Any:
        if size is None and not self._gives_laws and type(probabilities) in (list, tuple):
            if probabilities and _NUMBERS.issuperset(map(type, probabilities)):
                cumulative = list(accumulate(probabilities))
                if min(probabilities) >= 0 and abs(cumulative[-1] - 1) < SUM_TOLERANCE:
                    return self._outcome(Table(range(len(cumulative)), probabilities, cumulative))
        return super().categorical(name, probabilities, size)

    def compound(self, compound: Compound, shape: tuple[int, ...], *parameters: Any) -> Any:
        gave_laws = self._gives_laws
        self._gives_laws &= compound.name == "truncated"  # The others are made of several draws.
        try:
            return super().compound(compound, shape, *parameters)
        finally:
            self._gives_laws = gave_laws

    def pick(self, values: Any, index: Any) -> Any:
        if type(index) is Undrawn:
            return Undrawn(index.law, values)
        return values[index.value if type(index) is Law else index]

    # Observations

    def observe(self, condition: Any) -> None:
        if not self.observes:
            return
        if type(condition) is Measurement:
            log, densities = condition.weight()
            self.densities += densities
        else:
            log = 0.0 if condition is True or _holds(condition) else -math.inf
        caller = sys._getframe(2)
        if type(condition) is int and condition > 1:
            self.counts_observed.add((caller.f_code, caller.f_lineno))
        self.passed[caller.f_code, caller.f_lasti] += log > -math.inf
        self._weigh(log)

    def factor(self, log_weight: Any) -> None:
        if self.observes:
            log = float(log_weight if type(log_weight) in _NUMBERS else np.sum(log_weight))
            if not log < math.inf:
                raise ModelError(f"log_weight must be below infinity, but is {log}", "Correct it.")
            self._weigh(log)

    def _weigh(self, log: float) -> None:
        self.log_weight += log
        if log == -math.inf:
            raise Rejected


def _table(family: Discrete, shapes: tuple[float, ...]) -> Table | None:
    first, last = map(int, family.span(_TAIL_DEPTH, *shapes))
    if last - first > _MAX_OUTCOMES:
        return None
    with np.errstate(all="ignore"):
        chances = np.exp(family.log_likelihood(np.arange(first, last + 1.0), 1.0, *shapes)).tolist()
    return Table(range(first, last + 1), chances, list(accumulate(chances)))


def _holds(condition: Any) -> bool:
    if condition is False:
        return False
    if is_absent(condition) or isinstance(condition, str | float) or callable(condition):
        raise ModelError(
            f"observe() needs a condition, but got {condition!r}",
            "Write a comparison, as in `observe(gauss(mu, 1) == 2.5)`.",
        )
    return bool(np.all(condition))

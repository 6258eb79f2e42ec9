"""Continuous draws as functions of coordinates without bounds, with their priors as weights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.density.cells import Cells
from soga.density.lowering.compiler import Compiler, Settings
from soga.distributions.families import GAUSS, Continuous
from soga.graph.forms import UNBOUNDED, Form
from soga.graph.nodes import Draw, Graph, Kind, Node, Product

_GUESSES = np.linspace(-20, 20, 41)
_QUANTILES = np.linspace(-3, 3, 13)


def _bounded(t: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """A value between two ends, either of which may be infinite, and the log of its slope."""
    has_low, has_high = low > -np.inf, high < np.inf
    low, high = np.where(has_low, low, 0.0), np.where(has_high, high, 0.0)
    width = np.maximum(high - low, 1e-300)
    between = np.where(t < 0, low + width * special.expit(t), high - width * special.expit(-t))
    log_between = np.log(width) + special.log_expit(t) + special.log_expit(-t)
    above = np.where(has_high, between, low + np.exp(t))
    free = np.where(has_high, high - np.exp(-t), t)
    log_above, log_free = np.where(has_high, log_between, t), np.where(has_high, -t, 0.0)
    return np.where(has_low, above, free), np.where(has_low, log_above, log_free)


def _value(t: Any, low: Any, high: Any) -> Any:
    return _bounded(t, low, high)[0]


def _log_slope(t: Any, low: Any, high: Any) -> Any:
    return _bounded(t, low, high)[1]


@lru_cache(maxsize=256)
def _log_prior(family: Continuous) -> Callable[..., Any]:
    return lambda x, *shapes: family.log_density(x, *family.clipped(shapes))


@lru_cache(maxsize=1024)
def _origin(family: Continuous, shapes: tuple[float, ...], low: float, high: float) -> float:
    """About where the prior of a coordinate peaks. A vague prior's median can be at 1e300."""
    if family.improper or family is GAUSS:
        return 0.0
    x = family.at_score(_QUANTILES, *shapes)
    above, below = np.log(x - low), -np.log(high - x)
    own = np.nan_to_num(above, posinf=0.0) + np.nan_to_num(below, neginf=0.0)
    places = np.concatenate([x if (low, high) == UNBOUNDED else own, _GUESSES])
    values, logs = _bounded(places, low, high)
    logs = logs + family.log_likelihood(values, 1.0, *shapes)
    return float(places[np.argmax(np.where(logs < 700, logs, -np.inf))])


def _shrinkage(precision: Any, scale: Any) -> Any:
    return 1 / np.sqrt(1 + precision * scale * scale)


def _nudged(value: Any, nudge: Any) -> Any:
    return value + value * nudge


class Group(NamedTuple):
    """Effects that share a random scale."""

    scale: Cells
    nudge: Cells
    """An input of 0. The derivative in it is that in the log scale, at fixed standard draws."""


class Effect(NamedTuple):
    variable: int
    group: int
    precision: Cells
    """An input: how precisely the data fix the effect. At 0 the effect is not centred."""


class Coordinates(Compiler):
    """An effect `scale * z` has the coordinate `z * sqrt(1 + precision * scale**2)`.

    That follows the effect itself where the data fix it, and `z` where its prior does. So it has
    no funnel at either end.
    """

    def __init__(self, graph: Graph, settings: Settings, unknowns: list[int]) -> None:
        super().__init__(graph, settings)
        self.standard = {variable: self.coordinate(variable) for variable in unknowns}
        """For each unknown, its standard draw if it is in `by_value`, and else its normal score."""
        self.by_value: set[int] = set()
        self.origins: dict[int, float] = {}
        """The log or logit of a draw at which its coordinate is 0."""
        self.location_priors: list[Cells] = []
        """The log priors of the draws that have no bounds and no random scale."""
        self.flat_slopes: list[Cells] = []
        """The log slopes of the flat draws. Neither these nor those are among the tables."""
        self.groups: list[Group] = []
        self.effects: list[Effect] = []
        self._readers = Counter(variable for node in graph.nodes for variable in node.inputs())
        self._group_numbers: dict[Hashable, int] = {}

    def _add(self, node: Node) -> None:
        if type(node) is Product and node.guard is None:  # Not centred by hand: `scale * z`.
            for noise, scale in node.forms, node.forms[::-1]:
                if self._is_own_noise(noise) and noise.terms.keys().isdisjoint(scale.terms):
                    ((variable, factor),) = noise.terms.items()
                    own = self.form(scale).scaled(factor)
                    self.values[variable] = self._natural(variable, GAUSS, own, [])
                    break
        super()._add(node)

    def _is_own_noise(self, form: Form) -> bool:
        if len(form.terms) != 1 or form.const:
            return False
        (variable,) = form.terms
        return self.graph.kinds[variable] is Kind.NOISE and self._readers[variable] == 1

    def _score(self, variable: int) -> Cells:
        score = super()._score(variable)
        self.location_priors.append(self.builder.call(GAUSS.log_density, score))
        return score

    def _standard(self, node: Draw, scale: Cells, shapes: list[Cells]) -> Cells:
        """A draw whose shapes may be meaningless, or are tables, keeps its normal score."""
        assert isinstance(node.family, Continuous)
        if any(own.axes or (own.terms and node.guard is not None) for own in shapes):
            return super()._standard(node, scale, shapes)
        return self._natural(node.out, node.family, Cells(1.0) if node.guard else scale, shapes)

    def _natural(
        self, variable: int, family: Continuous, scale: Cells, shapes: list[Cells]
    ) -> Cells:
        call, own = self.builder.call, self.coordinate(variable)
        low, high = map(Cells, family.support)
        if family.base is not None:
            low, high = call(np.maximum, shapes[-2], low), call(np.minimum, shapes[-1], high)
        if not any(shape.terms for shape in shapes):
            fixed = tuple([shape.const for shape in shapes])
            self.origins[variable] = _origin(family, fixed, low.const, high.const)
            own = own.scaled(1.0, self.origins[variable])
        used = own
        add_prior: Callable[[Cells], None] = self.weigh
        if family.support != UNBOUNDED or family.base is not None:
            log = call(_log_slope, own, low, high)
            self.flat_slopes.append(log) if family.improper else self.weigh(log)
            used = own = call(_value, own, low, high)
        elif not scale.terms:
            add_prior = self.location_priors.append
        elif not scale.axes and not own.const:
            own, used = self._centred(variable, own, scale)
        add_prior(call(_log_prior(family), own, *shapes))
        self.standard[variable] = own
        self.by_value.add(variable)
        return used

    def _centred(self, variable: int, coordinate: Cells, scale: Cells) -> tuple[Cells, Cells]:
        """The standard draw, as its prior reads it and as the rest of the model does."""
        call, key = self.builder.call, (scale.const, scale.terms)
        number = self._group_numbers.setdefault(key, len(self.groups))
        if number == len(self.groups):
            self.groups.append(Group(scale, self.builder.input()))
        self.effects.append(Effect(variable, number, precision := self.builder.input()))
        shrinkage = call(_shrinkage, precision, scale)
        self.weigh(call(np.log, shrinkage))
        standard = call(np.multiply, coordinate, shrinkage)
        return standard, call(_nudged, standard, self.groups[number].nudge)

"""Likelihood weighting on the traced graph, from the true distributions, many samples at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from soga.distributions.families import GAUSS, Continuous, Discrete
from soga.errors import SogaError
from soga.graph import nodes as cfg
from soga.graph.forms import Array, Form, Region, evaluate
from soga.graph.nodes import Graph, Kind, Node
from soga.inference import driver
from soga.inference.environment import roomy
from soga.model import Model
from soga.options import check_count
from soga.testing.weighted import CannotJudgeError, Weighted

_CELLS = 20_000_000
"""Samples are drawn in batches of at most this many numbers."""
_MIN_EFFECTIVE = 20
"""With fewer effective samples, even the standard errors mean nothing."""
_ROUNDING = 1e-11


class _StillLooping(Exception):
    """Some sample needs more turns than were unrolled."""


class _Batch:
    """The value of every variable in each sample."""

    def __init__(self, graph: Graph, size: int, generator: np.random.Generator) -> None:
        self.graph, self.size, self.generator = graph, size, generator
        self.values: dict[int, Array] = {}
        self.continuous: dict[int, Array] = {}
        """For each variable, the samples in which it depends on a continuous draw."""
        self.scores: dict[int, Array] = {}
        """The normal score behind each draw, kept so that it can be computed again."""
        self.fixed: dict[int, tuple[Array, Array]] = {}
        """For a draw that an equality was solved for: in which samples, and its value."""
        self.starts: dict[int, int] = {}
        self.log_weights, self.densities = np.zeros(size), np.zeros(size, int)

    def run(self) -> None:
        nodes = self.graph.nodes
        for place, node in enumerate(nodes):
            for variable in (*node.inputs(), *node.outputs()):
                self.starts.setdefault(variable, place)
            try:
                self._compute(node)
                if self._is_equality(node):
                    self._solve(place)
            except SogaError as error:
                raise error.at(node.site) from None
        for node in nodes:
            if isinstance(node, cfg.Weigh):
                values = [self.form(form) for form in node.forms]
                log = node.family.log_likelihood(*(evaluate(p, values) for p in node.parameters))
                self.log_weights += np.where(self._active(node), log, 0.0)
            elif isinstance(
                node, cfg.Observe | cfg.Require | cfg.Abandon
            ) and not self._is_equality(node):
                self._check(node)

    def variable(self, variable: int) -> Array:
        if variable not in self.values:
            self.values[variable] = self.generator.standard_normal(self.size)
            self.continuous[variable] = np.ones(self.size, bool)
        return self.values[variable]

    def form(self, form: Form) -> Array:
        total, size = np.full(self.size, float(form.const)), np.zeros(self.size)
        for variable, coefficient in form.terms.items():
            term = coefficient * self.variable(variable)
            total, size = total + term, size + np.abs(term)
        return np.where(np.abs(total) < np.minimum(_ROUNDING * size, 0.5), 0.0, total)

    def _active(self, node: Node) -> Array:
        return np.ones(self.size, bool) if node.guard is None else self.form(node.guard) != 0

    def _moves(self, form: Form) -> Array:
        return np.asarray(
            np.any([np.zeros(self.size, bool)] + [self.continuous[v] for v in form.terms], axis=0)
        )

    def _is_equality(self, node: Node) -> bool:
        return (
            type(node) is cfg.Observe
            and node.region.is_point
            and not self.graph.is_discrete(node.forms[0])
        )

    def _compute(self, node: Node) -> None:
        forms = [self.form(form) for form in node.forms]
        if type(node) is cfg.Given:
            return self._given(node)
        if node.out == cfg.NO_OUTPUT:
            return None
        active, moves = self._active(node), [self._moves(form) for form in node.forms]
        continuous = np.any([np.zeros(self.size, bool), *moves], axis=0)
        match node:
            case cfg.Assign():
                value = forms[0]
            case cfg.Select():
                chosen = np.clip(forms[0], 0, len(forms) - 2).astype(int), np.arange(self.size)
                value, continuous = np.array(forms[1:])[chosen], np.array(moves[1:])[chosen]
            case cfg.Product():
                value = forms[0] * forms[1]
                continuous = continuous & (value != 0)
            case cfg.Floor():
                value = np.floor(forms[0] + _ROUNDING)
            case cfg.Apply():
                value = evaluate(node.expression, [_halves(form) for form in forms])
            case cfg.Test():
                if (
                    node.dense
                    and node.region.low == node.region.high
                    and (continuous & active).any()
                ):
                    raise _cannot("observes one of several equalities of continuous values")
                value = _holds(node.region, forms[0])
            case cfg.Draw():
                value, continuous = self._drawn(node, forms, active)
        self.values[node.out] = np.where(active, value, 0.0)
        self.continuous[node.out] = (
            active & continuous & (self.graph.kinds[node.out] > Kind.DISCRETE)
        )
        return None

    def _drawn(self, node: cfg.Draw, forms: list[Array], active: Array) -> tuple[Array, Array]:
        if node.out not in self.scores:
            self.scores[node.out] = self.generator.standard_normal(self.size)
        scale, *shapes = (evaluate(parameter, forms) for parameter in node.parameters)
        family, scores = node.family, self.scores[node.out]
        shapes = family.clipped(shapes)
        if isinstance(family, Continuous):
            value = scale * family.at_score(scores, *shapes)
            where, solved = self.fixed.get(node.out, (False, 0.0))
            return np.where(where, solved, value), np.broadcast_to(scale != 0, self.size)
        assert isinstance(family, Discrete)
        first, last = (np.broadcast_to(end, self.size) for end in family.span(40.0, *shapes))
        value, left = first + 0.0, special.ndtr(scores)
        pending = np.flatnonzero(active)
        while len(pending):
            own = [shape[pending] if np.ndim(shape) else shape for shape in shapes]
            left[pending] -= np.exp(family.log_density(value[pending], *own))
            pending = pending[(left[pending] > 0) & (value[pending] < last[pending])]
            value[pending] += 1
        return value, np.zeros(self.size, bool)

    def _given(self, node: cfg.Given) -> None:
        _, log_weights, means, factors = node.mixture
        weights = np.exp(log_weights)
        chosen = self.generator.choice(len(weights), self.size, p=weights / weights.sum())
        noise = self.generator.standard_normal((self.size, factors.shape[2]))
        for column, out in enumerate(node.outs):
            self.values[out] = means[chosen, column] + (factors[chosen, column] * noise).sum(axis=1)
            self.continuous[out] = np.asarray(factors[:, column].any(axis=1))[chosen]

    def _solve(self, place: int) -> None:
        """Set a draw so that an equality holds, and weigh by that draw's density."""
        node: Any = self.graph.nodes[place]
        (form, _), active = node.forms, self._active(node)
        unsolved = active & self._moves(form)
        self.log_weights[active & ~unsolved & ~_holds(node.region, self.form(form))] = -np.inf
        self.densities += unsolved
        pending, seen = sorted(form.terms), set()
        while pending and unsolved.any():
            variable = pending.pop()
            source = self.graph.nodes[self.starts[variable]]
            if variable in seen or self.graph.kinds[variable] <= Kind.DISCRETE:
                continue
            seen.add(variable)
            if source.out == variable and type(source) is not cfg.Draw:
                pending = sorted({*pending, *source.inputs()})
            elif variable not in source.outputs() or type(source) is cfg.Draw:
                unsolved &= ~self._solve_for(variable, place, unsolved)
        if (unsolved & (self.log_weights > -np.inf)).any():
            raise _cannot("observes an equality in which no draw of its own appears linearly")

    def _solve_for(self, variable: int, place: int, wanted: Array) -> Array:
        nodes = self.graph.nodes
        start, node = self.starts[variable], nodes[place]
        slopes: dict[int, Any] = {variable: self.continuous[variable] * 1.0}  # NaN: not linear.

        def slope(form: Form) -> Any:
            return sum(c * slopes[v] for v, c in form.terms.items() if v in slopes) + np.zeros(
                self.size
            )

        affected = []
        for other in nodes[start:place]:
            if other.out == variable or slopes.keys().isdisjoint(other.inputs()):
                continue
            parts = [slope(form) for form in other.forms]
            steered = other.guard is not None and slope(other.guard) != 0
            if self._is_equality(other):
                wanted = wanted & ~(steered | (self._active(other) & (parts[0] != 0)))
            elif other.out != cfg.NO_OUTPUT:
                own = np.where(self._active(other), self._slope_of(other, parts), 0.0)
                slopes[other.out] = np.where(steered, np.nan, own)
                affected.append(other)
        rate = slope(node.forms[0])
        solved = wanted & (rate != 0) & ~np.isnan(rate)
        if node.guard is not None and np.any(slope(node.guard) != 0):
            return np.zeros(self.size, bool)
        if np.isnan(rate[wanted]).any() or not solved.any():
            return np.zeros(self.size, bool)
        target = node.region.low  # type: ignore[attr-defined]
        value = self.values[variable] + np.where(
            solved, (target - self.form(node.forms[0])) / rate, 0.0
        )
        source, log_density = nodes[start], GAUSS.log_density(value)
        if type(source) is cfg.Draw and source.out == variable:
            forms = [self.form(form) for form in source.forms]
            log_density = source.family.log_likelihood(
                value, *(evaluate(p, forms) for p in source.parameters)
            )
            self.fixed[variable] = (solved | self.fixed.get(variable, (False,))[0], value)
        self.values[variable] = value
        self.log_weights[solved] += (log_density - np.log(np.abs(rate)))[solved]
        for other in affected:
            self._compute(other)
        return np.asarray(solved)

    def _slope_of(self, node: Node, parts: list[Array]) -> Array:
        if type(node) is cfg.Assign:
            return parts[0]
        if type(node) is cfg.Select:
            index = np.clip(self.form(node.forms[0]), 0, len(parts) - 2).astype(int)
            return np.where(parts[0] != 0, np.nan, np.array(parts[1:])[index, np.arange(self.size)])
        if type(node) is cfg.Product:
            linear = parts[0] * self.form(node.forms[1]) + parts[1] * self.form(node.forms[0])
            return np.where((parts[0] != 0) & (parts[1] != 0), np.nan, linear)
        return np.where(np.any([part != 0 for part in parts] or [False], axis=0), np.nan, 0.0)

    def _check(self, node: cfg.Observe | cfg.Require | cfg.Abandon) -> None:
        alive = self._active(node) & (self.log_weights > -np.inf)
        if isinstance(node, cfg.Abandon):
            if alive.any():
                raise _StillLooping
            return
        value = self.form(node.forms[0])
        fails = alive & ~_holds(node.region, value)
        if (
            isinstance(node, cfg.Require)
            and fails.sum() > 1e-3 * self.size * self._moves(node.forms[0]).any()
        ):
            raise node.error(f"can be {value[fails][0]:.15g}").at(node.site)
        self.log_weights[fails] = -np.inf


def _halves(values: Array) -> Array:
    halves = np.round(2 * values) / 2
    return np.where(np.isclose(values, halves, rtol=_ROUNDING, atol=0), halves, values)


def _holds(region: Region, values: Array) -> Array:
    for end in region[:2]:
        if math.isfinite(end):
            values = np.where(np.abs(values - end) <= _ROUNDING * abs(end), end, values)
    return np.asarray(region.holds(values))


def _cannot(what: str) -> CannotJudgeError:
    return CannotJudgeError(
        f"monte_carlo cannot judge this model: it {what}",
        "It handles `observe(y == c)` where `y` is an earlier draw plus other terms.",
    )


def monte_carlo(
    model: Model | Callable[..., Any],
    /,
    *args: Any,
    samples: int = 100_000,
    seed: Any = 0,
    **kwargs: Any,
) -> Weighted:
    """Weighted samples from a model's posterior, with standard errors and effective sample size."""
    model = (model if isinstance(model, Model) else Model(model)).options(order=2)
    request, turns = model._request(args, kwargs), driver.FIRST_UNROLL
    check_count("samples", samples)
    while True:
        graph = driver.traced(request, vectorise=False, turns=turns).graph
        try:
            with roomy(request.options), np.errstate(all="ignore"):
                return _sampled(graph, samples, np.random.default_rng(seed))
        except _StillLooping:
            turns *= 2
            if turns > request.options.max_unroll:
                raise CannotJudgeError("a loop of this model does not end", "Bound it.") from None


def _sampled(graph: Graph, samples: int, generator: np.random.Generator) -> Weighted:
    size = max(_CELLS // (len(graph.kinds) + 1), 100)
    parts: list[list[Array]] = []
    for start in range(0, samples, size):
        batch = _Batch(graph, min(size, samples - start), generator)
        batch.run()
        alive = batch.log_weights > -np.inf
        results = [
            np.array([batch.form(f)[alive] for f in r.forms]).T.reshape(alive.sum(), *r.shape)
            for r in graph.results.values()
        ]
        parts.append([batch.log_weights[alive], batch.densities[alive], *results])
    log_weights, densities, *results = map(np.concatenate, zip(*parts, strict=True))
    kept = densities == densities.min(initial=2**62)
    top = log_weights[kept].max(initial=-np.inf)
    weights = np.exp(log_weights[kept] - top)
    effective = weights.sum() ** 2 / (weights**2).sum() if len(weights) else 0.0
    if effective < min(_MIN_EFFECTIVE, samples / 10):
        raise CannotJudgeError(
            f"monte_carlo cannot judge this model: the effective sample size is {effective:.1f} "
            f"of {samples:,}, since the prior rarely explains the observations",
            "Raise `samples`, or test with less data or tighter priors.",
        )
    columns = {}
    for (name, result), values in zip(graph.results.items(), results, strict=True):
        if not np.isfinite(values[kept]).all():
            raise CannotJudgeError(f"`{name}` is not finite in some samples", "Bound it.")
        labels = None if result.labels is None else np.array(result.labels, object)
        columns[name] = values[kept] if labels is None else labels[values[kept].astype(int)]
    return Weighted(columns, weights, float(top + np.log(weights.sum() / samples)), exact=False)

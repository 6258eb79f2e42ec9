"""Running the traced graph at many points at once, each with the weight of the observations."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special, stats

from soga.distributions.families import Discrete
from soga.errors import SogaError
from soga.graph import nodes as cfg
from soga.graph.forms import Array, Form, Region, evaluate
from soga.graph.nodes import Graph, Kind, Node
from soga.testing import reference
from soga.testing.weighted import CannotJudgeError

_ROUNDING = 1e-11
_LARGEST = np.finfo(float).max
_STRAY = 1e-3
"""A share of the prior this small may leave a domain: a Gaussian's tails reach everywhere."""
_FLAT_REACH = 3.0
"""An unbounded `flat` is proposed as `sinh(this * score)`, which covers 1e-3 to 1e3 well."""


class StillLoopingError(Exception):
    """Some sample needs more turns than were unrolled."""


class Batch:
    """The value of every variable in each sample.

    Each draw is a function of a normal score. Those in `scores` are given, with `log_weights` to
    make up for how they were chosen. The rest are sampled.
    """

    def __init__(
        self,
        graph: Graph,
        size: int,
        generator: np.random.Generator,
        scores: dict[int, Array] | None = None,
        log_weights: Array | None = None,
    ) -> None:
        self.graph, self.size, self.generator = graph, size, generator
        self.values: dict[int, Array] = {}
        self.continuous: dict[int, Array] = {}
        """For each variable, the samples in which it depends on a continuous draw."""
        self.scores = dict(scores or {})
        """The normal score behind each draw, kept so that it can be computed again."""
        self.fixed: dict[int, tuple[Array, Array]] = {}
        """For a draw that an equality was solved for: in which samples, and its value."""
        self.solved: set[int] = set()
        """The draws that an equality was solved for, in some sample."""
        self.known = _observed_counts(graph)
        self.log_factors: dict[int, Array] = {}
        """For a draw that was not taken from its own distribution, the weight that corrects it."""
        self.starts: dict[int, int] = {}
        self.log_prior = np.zeros(size) if log_weights is None else log_weights
        self.log_weights, self.densities = self.log_prior.copy(), np.zeros(size, int)

    def run(self) -> Batch:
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
        for log in self.log_factors.values():
            self.log_weights += log
        for node in nodes:
            if isinstance(node, cfg.Weigh):
                self._weigh(node)
            elif isinstance(node, cfg.ApplyVector):
                undefined = np.isnan(sum(self.values[out] for out in node.outs))
                if node.error is not None and self._share(undefined) > _STRAY:
                    raise node.error.at(node.site)
                self.log_weights[undefined] = -np.inf
            elif isinstance(
                node, cfg.Observe | cfg.Require | cfg.Abandon
            ) and not self._is_equality(node):
                self._check(node)
        # Rounding puts some samples on a pole, or on the edge of a domain.
        self.log_weights[~np.isfinite(self.log_weights)] = -np.inf
        return self

    def _weigh(self, node: cfg.Weigh) -> None:
        many = len(node.counts) > 1 or any(form.is_array for form in node.forms)
        for row in map(node.rows, range(len(node.counts))) if many else [node]:
            values = [self.form(form) for form in row.forms]
            parameters = (evaluate(parameter, values) for parameter in row.parameters)
            log = row.counts[0] * reference.log_likelihood(row.family, *parameters)
            self.log_weights += np.where(self._active(node), log, 0.0)

    def _share(self, where: Array) -> float:
        """The prior probability of those of some samples that are still possible."""
        weights = np.exp(self.log_prior - self.log_prior.max())
        return float(weights[where & (self.log_weights > -np.inf)].sum() / weights.sum())

    def _score(self, variable: int) -> Array:
        if variable not in self.scores:
            self.scores[variable] = self.generator.standard_normal(self.size)
        return self.scores[variable]

    def variable(self, variable: int) -> Array:
        if variable not in self.values:
            self.values[variable] = self._score(variable)
            self.continuous[variable] = np.ones(self.size, bool)
        return self.values[variable]

    def form(self, form: Form) -> Array:
        if form.variable is not None:
            return self.variable(form.variable)
        total, size = np.full(self.size, float(form.const)), np.zeros(self.size)
        for variable, coefficient in form.terms.items():
            term = coefficient * self.variable(variable)
            total += term
            size += np.abs(term, out=term)
        size *= _ROUNDING
        total[np.abs(total) < np.minimum(size, 0.5, out=size)] = 0.0
        return total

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
        if type(node) is cfg.Given:
            return self._given(node)
        if not node.outputs():
            for variable in node.inputs():
                self.variable(variable)
            return None
        forms = [self.form(form) for form in node.forms]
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
            case cfg.ApplyVector():
                columns = np.zeros((self.size, len(node.outs)))
                columns[active] = node.function(np.column_stack(forms)[active])
                for out, column in zip(node.outs, columns.T, strict=True):
                    self._store(out, column, active, continuous)
                return None
            case _:
                raise _cannot(f"has a node of the kind {type(node).__name__}")
        return self._store(node.out, value, active, continuous)

    def _store(self, out: int, value: Array, active: Array, continuous: Array) -> None:
        self.values[out] = np.where(active, value, 0.0)
        self.continuous[out] = active & continuous & (self.graph.kinds[out] > Kind.DISCRETE)

    def _drawn(self, node: cfg.Draw, forms: list[Array], active: Array) -> tuple[Array, Array]:
        scale, *shapes = (evaluate(parameter, forms) for parameter in node.parameters)
        family, out = node.family, node.out
        if isinstance(family, Discrete):
            if out in self.known:
                value = np.full(self.size, self.known[out])
                log = reference.log_likelihood(family, self.known[out], 1.0, *shapes)
                self.log_factors[out] = np.where(active, log, 0.0)
            else:
                value = reference.at_levels(family, special.ndtr(self._score(out)), shapes, active)
            return value, np.zeros(self.size, bool)
        scores = self._score(out)
        where, solved = self.fixed.get(out, (False, 0.0))
        if reference.is_improper(family):
            stretched, whole_line = _FLAT_REACH * scores, family.support[0] < 0
            standard = np.sinh(stretched) if whole_line else np.exp(stretched)
            slope = _FLAT_REACH * (np.cosh(stretched) if whole_line else standard)
            log = np.log(slope) - stats.norm.logpdf(scores)
            self.log_factors[out] = np.where(active & np.logical_not(where), log, 0.0)
        else:
            standard = reference.at_scores(family, scores, shapes)
        return np.where(where, solved, scale * standard), np.broadcast_to(scale != 0, self.size)

    def _given(self, node: cfg.Given) -> None:
        mixture: Any = node.mixture
        if hasattr(mixture, "sample"):
            samples = mixture.sample(getattr(node, "sources", node.outs), self.size, self.generator)
        else:
            _, log_weights, means, factors = mixture
            chosen = self.generator.choice(len(means), self.size, p=special.softmax(log_weights))
            noise = self.generator.standard_normal((self.size, factors.shape[2]))
            samples = means[chosen] + np.einsum("nvk,nk->nv", factors[chosen], noise)
        for out, column in zip(node.outs, samples.T, strict=True):
            # A value that comes up twice is a point mass.
            _, which, repeats = np.unique(column, return_inverse=True, return_counts=True)
            continuous = (repeats[which] == 1) | (self.graph.kinds[out] >= Kind.DENSITY)
            self._store(out, column, np.ones(self.size, bool), continuous)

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
            elif other.outputs():
                own = np.where(self._active(other), self._slope_of(other, parts), 0.0)
                slopes |= dict.fromkeys(other.outputs(), np.where(steered, np.nan, own))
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
        source = nodes[start]
        if type(source) is cfg.Draw and source.out == variable:
            forms = [self.form(form) for form in source.forms]
            log_density = reference.log_likelihood(
                source.family, value, *(evaluate(p, forms) for p in source.parameters)
            )
            self.fixed[variable] = (solved | self.fixed.get(variable, (False,))[0], value)
            if variable in self.log_factors:
                self.log_factors[variable][solved] = 0.0
        else:
            log_density = stats.norm.logpdf(value)
        self.values[variable] = value
        self.solved.add(variable)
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
                raise StillLoopingError
            return
        value = self.form(node.forms[0])
        fails = alive & ~_holds(node.region, value)
        allowed = _STRAY * self._moves(node.forms[0]).any()
        if isinstance(node, cfg.Require) and self._share(fails) > allowed:
            raise node.error(f"can be {value[fails][0]:.15g}").at(node.site)
        self.log_weights[fails] = -np.inf


def _observed_counts(graph: Graph) -> dict[int, float]:
    """The discrete draws that an observation on their own path leaves one value, with that value.

    They are set to it and weighed by its probability, however small that is.
    """
    draws, known = {}, {}
    for node in graph.nodes:
        path = None if node.guard is None else node.guard.key()
        if type(node) is cfg.Draw and isinstance(node.family, Discrete):
            draws[node.out, path] = node.family
        elif type(node) is cfg.Observe and len(node.forms[0].terms) == 1:
            ((variable, coefficient),), const = node.forms[0].terms.items(), node.forms[0].const
            if (variable, path) not in draws:
                continue
            if node.region.is_point:
                candidates = np.round([(node.region.low - const) / coefficient])
            else:
                candidates = np.arange(2.0 if draws[variable, path].support == (0, 1) else 0)
            possible = candidates[_holds(node.region, coefficient * candidates + const)]
            if len(possible) == 1:
                known[variable] = float(possible[0])
    return known


def _halves(values: Array) -> Array:
    halves = np.round(2 * values) / 2
    return np.where(np.abs(values - halves) <= _ROUNDING * np.abs(halves), halves, values)


def _holds(region: Region, values: Array) -> Array:
    for end in region[:2]:
        if math.isfinite(end):
            values = np.where(np.abs(values - end) <= _ROUNDING * abs(end), end, values)
    return np.asarray(region.holds(np.clip(values, -_LARGEST, _LARGEST)))


def _cannot(what: str) -> CannotJudgeError:
    return CannotJudgeError(
        f"monte_carlo cannot judge this model: it {what}",
        "It handles `observe(y == c)` where `y` is an earlier draw plus other terms.",
    )

"""A joint distribution as weighted points, with marginals that may be known better than that."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.decompositions import upper_factor
from soga.graph.forms import UNBOUNDED, Array, Bounds, Form
from soga.graph.nodes import Graph, Kind
from soga.mixtures import clustering
from soga.mixtures.part import Part, check_cells, combined, pooled
from soga.mixtures.quantiles import Quantiles, repeated
from soga.mixtures.univariate import Mixture1D, Univariate
from soga.semantics.merging import group_labels

COMPONENTS = 32
"""The Gaussians that stand for the points, where a mixture is asked for."""
_MAX_BLENDED = 12
"""Up to this many dimensions, those are blended by expectation maximisation."""
_SKEW_GRID = np.linspace(-5.5, 5.5, 111)


def skewed(scores: Array, skewness: float) -> Array:
    """Standard normal scores as those of the shifted lognormal that has some skewness."""
    stretch = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    sigma = np.sign(stretch) * np.sqrt(np.log1p(stretch**2))
    return np.asarray(np.expm1(sigma * scores - sigma**2 / 2) / stretch)


class Margin(NamedTuple):
    """One variable, as a mixture of points or, with `variances`, of Gaussians."""

    weights: Array
    values: Array
    variances: Array | None = None
    skewness: float = 0.0
    """Of each of those Gaussians."""
    kind: Kind = Kind.DENSITY
    rough: bool = False
    repeats: float = 0.0

    @property
    def is_skewed(self) -> bool:
        return abs(self.skewness) >= 0.01 and bool(np.all(self.variances))

    def moments(self) -> tuple[Any, Any]:
        return pooled(self.weights, self.values, 0.0 if self.variances is None else self.variances)

    def univariate(self, factor: float, shift: float, bounds: Bounds) -> Univariate:
        weights, values = self.weights, self.values * factor + shift
        if self.variances is not None:
            deviations = np.sqrt(self.variances) * abs(factor)
            if not self.is_skewed:
                return Mixture1D(weights, values, deviations, bounds)
            # Each Gaussian, skewed, at the points of the trapezoid rule.
            jitter = (np.arange(len(weights)) * 0.618 % 1)[:, None] * (
                _SKEW_GRID[1] - _SKEW_GRID[0]
            )
            scores = _SKEW_GRID + jitter
            offsets = deviations[:, None] * skewed(scores, self.skewness * np.sign(factor))
            values = (values[:, None] + offsets).ravel()
            weights = (weights[:, None] * special.softmax(-0.5 * scores**2, axis=1)).ravel()
            return Quantiles(values, weights, bounds, False, len(self.weights) > 1)
        atoms = repeated(self.values) if self.kind is Kind.MIXED else self.kind < Kind.MIXED
        return Quantiles(values, weights, bounds, atoms, self.rough, self.repeats)


def summarised(
    weights: Array, values: Array, exact: Array, count: int = COMPONENTS
) -> tuple[Array, Array, Array]:
    """Gaussians with the mean and covariance of weighted points `values (F, N)`.

    None mixes points that differ where `exact (F, N)` holds.
    """
    kept = weights > 0
    weights, values, exact = weights[kept], values[:, kept], exact[:, kept]
    labels = group_labels(np.where(exact, values, np.inf).T)
    free = ~exact.all(axis=1) & (np.ptp(values, axis=1) > 0)
    groups, points = labels, values[free]
    if free.any():
        centres = np.median(points, axis=1)[:, None]
        spreads = np.abs(points - centres) @ weights
        points = np.arcsinh((points - centres) / (3 * spreads[:, None]))
        count = max(min(count, 2**22 // len(values) ** 2), 1)
        labels = clustering.halved(
            points, weights, labels, labels.max() + count, 6.0 * min(len(points), 8)
        )
    total = int(labels.max()) + 1
    check_cells(total * len(values) * max(int(free.sum()), 1), "the joint mixture of these results")
    members = [np.flatnonzero(labels == label) for label in range(total)] if free.any() else []
    if not members:
        first = np.unique(labels, return_index=True)[1]
        return (
            np.log(np.bincount(labels, weights)),
            values.T[first],
            np.zeros((total, len(values), 0)),
        )
    shares = [weights[own] for own in members]
    if len(points) <= _MAX_BLENDED and 1 < total <= 2 * COMPONENTS:
        blend = np.equal.outer(np.arange(total), labels) + 0.0
        allowed = np.equal.outer(groups[[own[0] for own in members]], groups)
        for _ in range(6):
            fit = clustering.matched(points, blend * weights + 1e-300)
            blur = 0.05 * np.einsum("k,kij->ij", fit.weights, fit.covariances) + 1e-10 * np.eye(
                len(points)
            )
            blend = fit._replace(covariances=fit.covariances + blur).shares(points) * allowed
            blend /= blend.sum(axis=0)
        members = [np.flatnonzero(own) for own in allowed]
        shares = [(row * weights)[own] for row, own in zip(blend, members, strict=True)]
    means, factors = np.empty((total, len(values))), np.zeros((total, len(values), free.sum()))
    for mean, factor, own, share in zip(means, factors, members, shares, strict=True):
        mean[:] = pooled(share / share.sum(), values[:, own])[0]
        offsets = (values[free][:, own] - mean[free, None]) * np.sqrt(share / share.sum())
        root = upper_factor(offsets.T).T
        factor[free, : root.shape[1]] = root
    return np.log([share.sum() for share in shares]), means, factors


class Cloud(Part):
    is_exact_mixture = False
    repeats = 0.0
    """If its points are random, how many are worth an independent one."""

    def __init__(
        self, weights: Array, values: Array, kinds: dict[int, Kind], rough: bool = True
    ) -> None:
        """`values (V, N)` has a row for each of `kinds`."""
        self.weights, self.values, self.kinds, self.rough = weights, values, kinds, rough
        self.variables: dict[int, int] = {variable: row for row, variable in enumerate(kinds)}
        self.margins: dict[int, Margin] = {}
        self.bounds: dict[int, Bounds] = {}

    @staticmethod
    def of(graph: Graph, weights: Array, values: Array, variables: list[int]) -> Cloud:
        """Of some variables of a graph, without the points that have no weight."""
        kinds, kept = {v: min(graph.kinds[v], Kind.DENSITY) for v in variables}, weights > 0
        cloud = Cloud(weights[kept], values if kept.all() else values[:, kept], kinds)
        cloud.bounds = {v: graph.bounds[v] for v in variables if v in graph.bounds}
        return cloud

    @property
    def cloud(self) -> Cloud:
        return self

    @property
    def size(self) -> int:
        if all(kind < Kind.MIXED for kind in self.kinds.values()):
            return int(group_labels(self.values.T).max()) + 1
        return COMPONENTS

    def margin(self, form: Form) -> tuple[Margin, float]:
        """The distribution of a form, but for a factor."""
        own = [variable for variable in form.terms if variable in self.variables]
        if len(own) == 1 and own[0] in self.margins:
            return self.margins[own[0]], form.terms[own[0]]
        kind = max(self.kinds[variable] for variable in own)
        values = combined([form], self.variables, self.values)[0]
        return Margin(self.weights, values, kind=kind, rough=self.rough, repeats=self.repeats), 1.0

    def moments(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        found = np.empty((2, len(forms)))
        for place, form in enumerate(forms):
            margin, factor = self.margin(form)
            found[:, place] = np.multiply(margin.moments(), [factor, factor**2])
        return found[0], found[1]

    def univariate(self, form: Form, bounds: Bounds) -> Univariate:
        margin, factor = self.margin(form)
        return margin.univariate(factor, form.const, bounds)

    def _matched(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        """The forms at the points, moved onto their best known moments; and which are atoms."""
        values = combined(forms, self.variables, self.values)
        kinds = [max(self.kinds[v] for v in form.terms if v in self.variables) for form in forms]
        exact = np.array(
            [
                repeated(row) if kind is Kind.MIXED else np.full(len(row), kind < Kind.MIXED)
                for row, kind in zip(values, kinds, strict=True)
            ]
        )
        if self.margins:
            (means, variances), (own_means, own) = self.moments(forms), pooled(self.weights, values)
            free = ~exact.any(axis=1) & (own > 0)
            stretch = np.sqrt(variances[free] / own[free])[:, None]
            values[free] = means[free, None] + (values[free] - own_means[free, None]) * stretch
        return values, exact

    def covariance(self, forms: Sequence[Form]) -> Array:
        values = self._matched(forms)[0]
        means, own = pooled(self.weights, values)
        stretch = np.sqrt(self.moments(forms)[1] / np.where(own > 0, own, np.inf))
        offsets = (values - means[:, None]) * stretch[:, None] * np.sqrt(self.weights)
        return np.asarray(offsets @ offsets.T)

    def mixture(self, forms: Sequence[Form]) -> tuple[Array, Array, Array]:
        return summarised(self.weights, *self._matched(forms))

    def sample(self, variables: Sequence[int], n: int, generator: np.random.Generator) -> Array:
        if len(self.variables) == 1:
            own = self.univariate(
                Form(dict.fromkeys(variables, 1.0)), self.bounds.get(variables[0], UNBOUNDED)
            )
            return own.ppf(generator.uniform(1e-16, 1, n))[:, None]
        chosen = generator.choice(len(self.weights), n, p=self.weights)
        return np.asarray(self.values[[self.variables[v] for v in variables]][:, chosen].T)

    def points(self, variable: int) -> tuple[Array, bool]:
        if self.kinds[variable] > Kind.MIXED:
            return np.zeros(0), True
        return super().points(variable)

    def as_prior(self, variables: Sequence[int]) -> tuple[tuple[Array, Array, Array], list[Any]]:
        """A mixture over normal scores, which keeps each variable's bounds and its shape."""
        forms = [Form({variable: 1.0}) for variable in variables]
        (values, exact), curves = self._matched(forms), list[Any]()
        for row, form in enumerate(forms):
            own = self.univariate(form, self.bounds.get(variables[row], UNBOUNDED))
            curves.append(
                own.at_score if isinstance(own, Quantiles) and not len(own.points) else None
            )
            if isinstance(own, Quantiles) and curves[-1]:
                values[row] = np.clip(own.score(self.values[self.variables[variables[row]]]), -8, 8)
        if len(forms) == 1 and curves[0]:
            return (np.zeros(1), np.zeros((1, 1)), np.ones((1, 1, 1))), curves
        return summarised(self.weights, values, exact, 6 if all(curves) else 16), curves

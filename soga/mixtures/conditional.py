"""Gaussian unknowns given the outer ones: a mixture with a sparse factor for each component."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from soga.decompositions import covariance_root, upper_factor
from soga.graph.forms import UNBOUNDED, Array, Bounds, Form
from soga.linalg.cholesky import Cholesky
from soga.linalg.design import Design, Gram, Quadratic
from soga.linalg.long_rows import factored
from soga.mixtures import clustering
from soga.mixtures.cloud import Cloud, Margin, skewed
from soga.mixtures.dense import mixture_covariance
from soga.mixtures.part import MAX_CELLS, Part, check_cells, combined, pooled, terms_of
from soga.mixtures.quantiles import Quantiles
from soga.mixtures.univariate import Univariate
from soga.semantics.block import triangular

_CHUNK = 2**22
"""Dense right-hand sides are solved this many numbers at a time."""
_FEW = 8
_SAMPLING_WORK = 5e6
"""Microseconds. Past this, joint draws take the conditional of a neighbouring point."""


class Conditional(NamedTuple):
    """The Gaussian unknowns at `K` values of the outer ones."""

    cholesky: Cholesky
    coefficients: Array

    def take(self, index: Any) -> Conditional:
        return Conditional(self.cholesky.take(index), self.coefficients[:, index])

    def means(self, design: Design) -> Array:
        """`(R, K)`."""
        return design.values(self.coefficients, self.cholesky.mean())

    def roots(self, design: Design) -> Array:
        """`(K, R, n)`: square roots of the covariance of the rows."""
        rows = design.dense(self.coefficients)[:, :-1]
        rows = np.broadcast_to(rows, (self.coefficients.shape[1], *rows.shape[1:]))
        return self.cholesky.whitened(rows).swapaxes(1, 2)

    def variances(self, design: Design) -> Array:
        """`(R, K)`. Rows within the layout need only the inverse's entries there."""
        size = self.coefficients.shape[1] * len(design.layout.places)
        variances, rest = (
            np.empty((design.count, self.coefficients.shape[1])),
            np.arange(design.count),
        )
        lengths = np.diff(design.matrix.indptr)
        if design.count * size > 2**16 and design.count > _FEW:
            short = np.flatnonzero(lengths <= 4 * design.layout.entries / len(design.layout.places))
            gram = Gram(design.rows(short), np.arange(len(short)), len(short))
            variances[short] = gram.variances(self.coefficients, self.cholesky.covariances())
            rest = np.setdiff1d(rest, short[~gram.outside])
        for start in range(0, len(rest), step := max(_CHUNK // size, 1)):
            roots = self.roots(design.rows(rest[start : start + step]))
            variances[rest[start : start + step]] = np.einsum("krn,krn->rk", roots, roots)
        return np.maximum(variances, 0.0)

    def normals(self, design: Design) -> int:
        """How many standard normals `draw` takes for each draw."""
        count = len(design.layout.places) - 1
        return design.count if design.count <= _FEW and design.count + 2 < count else count

    def draw(self, design: Design, normals: Array, nodes: Array | None) -> Array:
        """`(R, M)`: the i-th draw at the point `nodes[i]`, or with `None` at the i-th point."""
        if len(normals) < len(design.layout.places) - 1:
            own = slice(None) if nodes is None else nodes
            roots = upper_factor(self.roots(design).swapaxes(1, 2))[own]
            return np.asarray(self.means(design)[:, own] + np.einsum("mkr,km->rm", roots, normals))
        if nodes is None:
            unknowns = self.cholesky.unknowns(normals.T[:, :, None])[:, :, 0].T
            return design.values(self.coefficients, unknowns)
        values, order = np.empty((design.count, len(nodes))), np.argsort(nodes, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1)[: len(nodes)]:
            cholesky, coefficients = self.take(nodes[members[:1]])
            values[:, members] = design.values(
                coefficients, cholesky.unknowns(normals[None, :, members])[0]
            )
        return values


class Conditionals(NamedTuple):
    """The Gaussian unknowns at any of many values of the outer ones, factored on demand."""

    quadratic: Quadratic
    coefficients: Array
    cost: float
    """Microseconds for one."""

    def take(self, index: Array) -> Conditional:
        coefficients = self.coefficients[:, index]
        with np.errstate(all="ignore"):
            flat = self.quadratic.assembled(coefficients)
            return Conditional(factored(self.quadratic.layout, flat), coefficients)


class Outer(NamedTuple):
    """Results that the outer unknowns decide: at many points, and at the `K` of a conditional."""

    cloud: Cloud
    values: Array
    points: Array
    support: Array
    """The outer unknowns themselves, at the cloud's points and at the `K`."""
    conditionals: Conditionals | None
    """At the cloud's points."""


def nearest(support: Array, points: Array) -> Array:
    """For each point, the nearest of the support."""
    if support.shape[1] == 1:
        return np.zeros(points.shape[1], np.intp)
    from scipy.spatial import KDTree

    values, axes = np.linalg.eigh(np.atleast_2d(np.cov(support)))
    whiten = axes / np.sqrt(np.maximum(values, 1e-300))
    return np.asarray(KDTree(support.T @ whiten).query(points.T @ whiten)[1])


class ConditionalPart(Part):
    def __init__(
        self,
        weights: Array,
        conditional: Conditional,
        design: Design,
        margins: dict[int, Margin],
        outer: Outer | None,
    ) -> None:
        """`design` has a row for each of `margins`."""
        self._weights, self._conditional, self._design = weights, conditional, design
        self._margins, self._outer = margins, outer
        self._rows = {variable: row for row, variable in enumerate(margins)}
        self.variables = self._rows.keys() | (outer.cloud.variables if outer else ())
        self.is_exact_mixture = len(weights) == 1 and not any(m.skewness for m in margins.values())

    @property
    def size(self) -> int:
        return min(len(self._weights), 32)

    @property
    def cloud(self) -> Cloud | None:
        return self._outer and self._outer.cloud

    def _design_of(self, forms: Sequence[Form]) -> Design:
        places, rows, values = terms_of(forms, self._rows)
        return self._design.combined(
            sparse.csr_array((values, (places, rows)), (len(forms), len(self._rows)))
        )

    def _means(self, forms: Sequence[Form], design: Design) -> Array:
        means = self._conditional.means(design)
        return (
            means
            if self._outer is None
            else means + combined(forms, self._outer.cloud.variables, self._outer.values)
        )

    def _is_outer(self, form: Form) -> bool:
        return self._outer is not None and not any(
            variable in self._rows for variable in form.terms
        )

    def _alone(self, form: Form) -> int | None:
        own = [variable for variable in form.terms if variable in self.variables]
        return own[0] if len(own) == 1 and own[0] in self._rows else None

    def moments(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        found, alone = np.empty((2, len(forms))), list(map(self._alone, forms))
        if single := [place for place, variable in enumerate(alone) if variable is not None]:
            margins = [self._margins[alone[place]] for place in single]  # type: ignore[index]
            own = pooled(
                self._weights,
                np.array([m.values for m in margins]),
                np.array([m.variances for m in margins]),
            )
            factors = np.array([forms[p].terms[v] for p, v in enumerate(alone) if v is not None])
            found[:, single] = own * factors ** np.array([[1], [2]])
        rest = [place for place, variable in enumerate(alone) if variable is None]
        if self._outer and (outer := [place for place in rest if self._is_outer(forms[place])]):
            found[:, outer] = self._outer.cloud.moments([forms[place] for place in outer])
        if mixed := [place for place in rest if not self._is_outer(forms[place])]:
            found[:, mixed] = pooled(self._weights, *self._given([forms[place] for place in mixed]))
        return found[0], found[1]

    def _given(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        design = self._design_of(forms)
        return self._means(forms, design), self._conditional.variances(design)

    def univariate(self, form: Form, bounds: Bounds) -> Univariate:
        if self._outer and self._is_outer(form):
            return self._outer.cloud.univariate(form, bounds)
        if (variable := self._alone(form)) is not None:
            return self._margins[variable].univariate(form.terms[variable], form.const, bounds)
        means, variances = self._given([form])
        return Margin(self._weights, means[0], variances[0]).univariate(1.0, form.const, bounds)

    def _matched(self, forms: Sequence[Form], design: Design) -> Array:
        """Means `(K, F)`, with those of outer results moved onto the cloud's moments."""
        means = self._means(forms, design)
        if self._outer and (outer := [i for i, form in enumerate(forms) if self._is_outer(form)]):
            wanted, own = (
                self.moments([forms[i] for i in outer]),
                pooled(self._weights, means[outer]),
            )
            stretch = np.sqrt(wanted[1] / np.where(own[1] > 0, own[1], np.inf))[:, None]
            smooth = np.array([not len(self.points(next(iter(forms[i].terms)))[0]) for i in outer])
            means[outer] = np.where(
                smooth[:, None],
                wanted[0][:, None] + (means[outer] - own[0][:, None]) * stretch,
                means[outer],
            )
        return means.T

    def _within(self, design: Design, weights: Array) -> Array:
        """`(C, F, F)`: the conditional covariances, averaged by `weights (C, K)`."""
        size = design.count * len(design.layout.places)
        check_cells(max(size, len(weights) * design.count**2), "the joint of these results")
        result = np.zeros((len(weights), design.count, design.count))
        for start in range(0, weights.shape[1], step := max(_CHUNK // (size + design.count**2), 1)):
            roots = self._conditional.take(slice(start, start + step)).roots(design)
            result += np.tensordot(
                weights[:, start : start + step], roots @ roots.swapaxes(1, 2), 1
            )
        return result

    def covariance(self, forms: Sequence[Form]) -> Array:
        design = self._design_of(forms)
        means = self._matched(forms, design)
        between = mixture_covariance(self._weights, means, np.zeros((*means.shape, 0)))
        return np.asarray(between + self._within(design, self._weights[None])[0])

    def mixture(self, forms: Sequence[Form]) -> tuple[Array, Array, Array]:
        if self._outer and all(map(self._is_outer, forms)):
            return self._outer.cloud.mixture(forms)
        design = self._design_of(forms)
        return self._merged(forms, design, self._matched(forms, design))

    def _merged(
        self, forms: Sequence[Form], design: Design, means: Array
    ) -> tuple[Array, Array, Array]:
        """The conditionals, whose means are `(K, F)`, with those that are alike as one."""
        weights = self._weights
        if len(weights) == 1:
            check_cells(design.count * len(design.layout.places), "the joint of these results")
            return np.zeros(1), means, triangular(self._conditional.roots(design))
        exact = [
            i
            for i, f in enumerate(forms)
            if self._is_outer(f) and not self.points(next(iter(f.terms)))[1]
        ]
        labels = np.unique(means[:, exact], axis=0, return_inverse=True)[1].ravel()
        spread = np.sqrt(pooled(weights, means.T, self._conditional.variances(design))[1]) + 1e-300
        logs = np.log(self._conditional.variances(design)[:8] + 1e-300) / 2
        points = np.vstack([means.T / spread[:, None], logs])
        count = max(min(self.size, MAX_CELLS // 4 // len(forms) ** 2), 1)
        labels = clustering.halved(points, weights, labels, int(labels.max()) + count, 2.0)
        shares = np.equal.outer(np.arange(labels.max() + 1), labels) * weights
        totals, covariances = (
            shares.sum(axis=1),
            self._within(design, shares / shares.sum(axis=1)[:, None]),
        )
        centres, factors = np.empty((len(totals), len(forms))), np.empty(covariances.shape)
        for place, own in enumerate(shares / totals[:, None]):
            centres[place] = pooled(own, means.T)[0]
            whole = covariances[place] + mixture_covariance(own, means, np.zeros((*means.shape, 0)))
            factors[place] = covariance_root(whole)
        return np.log(totals), centres, factors

    def sample(self, variables: Sequence[int], n: int, generator: np.random.Generator) -> Array:
        forms = [Form({variable: 1.0}) for variable in variables]
        design, outer = self._design_of(forms), self._outer
        weights = self._weights if outer is None else outer.cloud.weights
        chosen, values = generator.choice(len(weights), n, p=weights), np.empty((len(forms), n))
        exact = outer and outer.conditionals
        exact = exact if exact and exact.cost * n < _SAMPLING_WORK and design.matrix.nnz else None
        count = self._conditional.normals(design)
        cells = design.layout.size * 4 if exact else count + 1
        for start in range(0, n, step := max(4 * _CHUNK // cells, 1)):
            own, some = chosen[start : start + step], slice(start, start + step)
            normals = generator.standard_normal((count, len(own)))
            if exact:
                values[:, some] = exact.take(own).draw(design, normals, None)
                continue
            homes = own if outer is None else nearest(outer.support, outer.points[:, own])
            values[:, some] = self._conditional.draw(design, normals, homes)
            values[:, some] += self._skew(variables, values[:, some], homes)
            if outer is not None:
                values[:, some] += self._slopes(design) @ (
                    outer.points[:, own] - outer.support[:, homes]
                )
        if outer is not None:
            values += combined(forms, outer.cloud.variables, outer.cloud.values[:, chosen])
        return values.T

    def _skew(self, variables: Sequence[int], draws: Array, homes: Array) -> Array:
        """What gives Gaussian draws the skewness of their margins."""
        moves = np.zeros(draws.shape)
        for row, variable in enumerate(variables):
            margin: Any = self._margins.get(variable)
            if margin is not None and margin.is_skewed:
                deviations = np.sqrt(margin.variances[homes])
                scores = (draws[row] - margin.values[homes]) / deviations
                moves[row] = deviations * (skewed(scores, margin.skewness) - scores)
        return moves

    def _slopes(self, design: Design) -> Array:
        """`(R, D)`: how the conditional means follow the outer unknowns, between the support."""
        assert self._outer is not None
        offsets = self._outer.support - self._outer.support @ self._weights[:, None]
        weighted = offsets * self._weights
        inverse = np.linalg.pinv(weighted @ offsets.T, hermitian=True)
        return np.asarray(self._conditional.means(design) @ weighted.T @ inverse)

    def points(self, variable: int) -> tuple[Array, bool]:
        if self._outer and variable not in self._rows:
            return self._outer.cloud.points(variable)
        margin: Any = self._margins[variable]
        return margin.values[margin.variances == 0], bool(margin.variances.any())

    def as_prior(self, variables: Sequence[int]) -> tuple[tuple[Array, Array, Array], list[Any]]:
        if self.is_exact_mixture or len(variables) > 200:
            return super().as_prior(variables)
        if self._outer and self._rows.keys().isdisjoint(variables):
            return self._outer.cloud.as_prior(variables)
        if self._outer and not any(margin.skewness for margin in self._margins.values()):
            # Kept as conditionals, the effects still tell later data of the scale behind them.
            forms, cloud = [Form({v: 1.0}) for v in variables], self._outer.cloud
            means, curves = self._means(forms, design := self._design_of(forms)), list[Any]()
            for row, (variable, form) in enumerate(zip(variables, forms, strict=True)):
                curves.append(None)
                if variable not in self._rows:
                    own = cloud.univariate(form, cloud.bounds.get(variable, UNBOUNDED))
                    if isinstance(own, Quantiles) and not len(own.points):
                        means[row], curves[-1] = np.clip(own.score(means[row]), -8, 8), own.at_score
            return self._merged(forms, design, means.T), curves
        count, outer = 2**15, self._outer.cloud if self._outer else None
        kinds = {
            v: outer.kinds[v] if outer and v in outer.kinds else self._margins[v].kind
            for v in variables
        }
        cloud = Cloud(
            np.full(count, 1 / count),
            self.sample(variables, count, np.random.default_rng(0)).T,
            kinds,
        )
        cloud.bounds = outer.bounds if outer else {}
        for variable in variables:
            if variable in self._margins:
                cloud.margins[variable] = self._margins[variable]
            elif outer:
                cloud.margins[variable] = outer.margin(Form({variable: 1.0}))[0]
        return cloud.as_prior(variables)

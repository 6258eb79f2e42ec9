"""Draws that break a whole into parts: shares, counts, and the rows of a correlation matrix.

A Dirichlet vector is made of beta fractions. Counts with those probabilities are observed as one
categorical likelihood, which conjugacy then solves fraction by fraction.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from soga.distributions import families, linear_algebra, vectors
from soga.distributions.parameters import SUM_TOLERANCE, sum_error
from soga.errors import ModelError
from soga.graph.forms import Argument, Array, Form, Region
from soga.graph.nodes import Apply, Product, Weigh
from soga.graph.sticks import fractions_of
from soga.tracer.builder import Builder
from soga.tracer.primitives.joints import Joint, filling, whole_rows
from soga.tracer.primitives.weights import factor
from soga.tracer.values import broadcasting, conditions
from soga.tracer.values.arrays import RandomArray, Recipe, objects, wrapped
from soga.tracer.values.symbolic import Scalar, has_random, scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

Shape = tuple[int, ...]
Filler = Callable[[], Array] | None

_NEAR_ONE = Region(1 - SUM_TOLERANCE, 1 + SUM_TOLERANCE, True, True)


def kept(tracer: Tracer, value: Any) -> Any:
    """A parameter as it is now, for use later: the model may change its arrays in between."""
    if type(value) is RandomArray and value.recipe is not None:
        return RandomArray(value.recipe)
    value = broadcasting.operand(tracer, value)
    lazy = isinstance(value, Recipe) or getattr(value, "dtype", None) == object  # noqa: E721
    return RandomArray(value) if lazy else value


def require_sum_of_one(tracer: Tracer, name: str, items: Array) -> None:
    """Check that each row of random probabilities sums to 1."""
    b = tracer.builder
    for row in items.reshape(-1, items.shape[-1]):
        whole = conditions.as_form(b, broadcasting.summed(tracer, row.tolist()))
        # A sum of continuous ratios is 1 only approximately once each is moment-matched.
        computed = any(type(b.definitions.get(v)) in (Apply, Product) for v in whole.terms)
        if b.graph.is_discrete(whole) or not computed:
            b.require(whole, _NEAR_ONE, partial(sum_error, name))


def _fractions(b: Builder, shares: list[Any]) -> list[Form] | None:
    are_forms = not b.literal and all(type(share) is Scalar for share in shares)
    return fractions_of(b.definitions, shares) if are_forms else None


def _are_counts(data: Array) -> bool:
    return bool(np.all((data >= 0) & (np.floor(data) == data) & np.isfinite(data)))


def _rows(value: Any, shape: Shape, present: Array) -> Any:
    """A parameter, broadcast to a shape, in the rows that are present."""
    if not has_random(value):
        return np.broadcast_to(value, shape)[present]
    return wrapped(np.broadcast_to(objects(value), shape)[present])


def _observe(tracer: Tracer, family: Any, shapes: tuple[Any, ...], data: Array) -> None:
    tracer.observe(tracer.draw(family, 0.0, 1.0, shapes, data.shape) == data)


def dirichlet(tracer: Tracer, shape: Shape, alpha: Any) -> Any:
    alpha = kept(tracer, alpha)
    draw = partial(vectors.DIRICHLET.compose, tracer, shape, alpha)

    def weigh(data: Array) -> Filler:
        """Independent gamma draws, given that their sum is 1."""
        if (present := whole_rows(data)) is None:
            return None
        shares = data[present]
        totals = shares.sum(axis=-1)
        if (wrong := ~(np.abs(totals - 1) <= SUM_TOLERANCE)).any():
            raise sum_error("the observed shares", f"is {totals[wrong][0]:.9g}")
        if not (shares > 0).all():
            raise ModelError(
                f"observed shares must be positive, but one is {shares.min():g}",
                "Observe counts with `multinomial`, or move zeros slightly inside.",
            )
        own = _rows(alpha, data.shape, present)
        _observe(tracer, families.GAMMA, (own,), shares / totals[:, None])
        if alpha.ndim == 1:
            factor(tracer, (special.gammaln(np.sum(alpha)) + 1) * len(shares))
        else:
            factor(tracer, special.gammaln(np.sum(own, axis=-1)) + 1)
        return filling(data, draw)

    return RandomArray(Joint((*shape, alpha.shape[-1]), draw, weigh))


def multinomial(tracer: Tracer, shape: Shape, n: Any, probs: Any) -> Any:
    b, n, probs = tracer.builder, kept(tracer, n), kept(tracer, probs)
    if has_random(probs):
        require_sum_of_one(tracer, "probs", objects(probs))

    def draw() -> Any:
        fractions = _fractions(b, list(probs)) if probs.ndim == 1 else None
        if fractions is None:
            return vectors.MULTINOMIAL.compose(tracer, shape, n, probs)
        return vectors.counts_by_fractions(tracer, shape, n, [*map(scalar, fractions)])

    def weigh(data: Array) -> Filler:
        if (present := whole_rows(data)) is None:
            return None
        counts = data[present]
        if not _are_counts(counts):
            tracer.observe(False)
            return filling(data, draw)
        for trials, total in zip(_rows(n, shape, present), counts.sum(axis=1), strict=True):
            tracer.observe(trials == total)
        if probs.ndim == 1:
            _weigh_counts(tracer, probs, counts)
        else:
            for row, own in zip(_rows(probs, data.shape, present), counts, strict=True):
                _weigh_counts(tracer, row, own[None])
        return filling(data, draw)

    return RandomArray(Joint((*shape, probs.shape[-1]), draw, weigh))


def _weigh_counts(tracer: Tracer, probs: Any, counts: Array) -> None:
    """Weigh by the multinomial probability of rows of counts, for one vector of probabilities."""
    ways = special.gammaln(counts.sum(axis=1) + 1).sum() - special.gammaln(counts + 1).sum()
    factor(tracer, ways)
    totals, b = counts.sum(axis=0), tracer.builder
    if not has_random(probs):
        return factor(tracer, special.xlogy(totals, probs))
    if totals.any():
        forms = tuple(conditions.as_form(b, p) for p in probs)
        shapes = [Argument(i, (0.0, 1.0)) for i in range(len(forms))]
        seen = np.flatnonzero(totals)
        family = families.categorical_of(len(forms))
        b.add(Weigh, forms, family, (seen + 0.0, 1.0, *shapes), totals[seen])
    return None


def lkj(tracer: Tracer, shape: Shape, dimension: int, eta: Any) -> Any:
    eta = kept(tracer, eta)
    draw = partial(vectors.LKJ.compose, tracer, shape, dimension, eta)

    def weigh(data: Array) -> Filler:
        """The density of the partial correlations, times the Jacobian of the way to them."""
        if (present := whole_rows(data, 2)) is None:
            return None
        factors = linear_algebra.definite_factor(data[present])
        ones = np.abs(linear_algebra.diagonals(data[present]) - 1) <= SUM_TOLERANCE
        if np.isnan(factors).any() or not ones.all():
            raise ModelError(
                "what an lkj draw is observed to equal must be a correlation matrix",
                "Make it symmetric and positive definite, with ones on its diagonal.",
            )
        lengths = np.sqrt(np.cumsum(factors[..., ::-1] ** 2, axis=-1)[..., ::-1])
        for i, j in zip(*np.tril_indices(dimension, -1), strict=True):
            given = factors[:, i, j] / lengths[:, i, j]
            both = vectors.vine_shape(dimension, _rows(eta, shape, present), int(j))
            _observe(tracer, families.BETA, (both, both), (1 + given) / 2)
            factor(tracer, -np.log(2) - (dimension - 2 - j) / 2 * np.log1p(-(given**2)))
        return filling(data, draw)

    return RandomArray(Joint((*shape, dimension, dimension), draw, weigh, vector_axes=2))

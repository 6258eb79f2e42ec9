"""Gaussian vectors by their precision. A large one keeps the sparsity of that matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions import families
from soga.distributions.families import LOG_SQRT_2PI
from soga.distributions.parameters import POSITIVE, REAL
from soga.graph.forms import AT_ZERO, UNBOUNDED, Array, Form
from soga.graph.nodes import Draw, Kind, Observe
from soga.tracer.builder import ONE
from soga.tracer.primitives import gaussians, weights
from soga.tracer.primitives.joints import Joint
from soga.tracer.primitives.sticks import kept
from soga.tracer.values import affine
from soga.tracer.values.arrays import RandomArray, Scaled, objects, wrapped
from soga.tracer.values.symbolic import has_random, scalar

if TYPE_CHECKING:
    from soga.distributions.fields import Field
    from soga.tracer.tracer import Tracer

_SMALL = 120
"""A field of so few items is drawn by its covariance."""

_SLACK = 1e-4
"""What a large field may have in its null space, beside the spread of one item given the rest."""


def by_precision(tracer: Tracer, shape: tuple[int, ...], mean: Any, precision: Any) -> Any:
    from soga.distributions.fields import Field  # It loads SciPy's sparse solvers.

    if (parts := _as_multiple(tracer, precision)) is None:
        cov = tracer.call(np.linalg.inv, (precision,), {})
        return gaussians.multivariate_gauss(tracer, shape, mean, (cov + cov.T) / 2, None)
    field, mean = Field(parts[0]), kept(tracer, mean)
    spread = tracer.settled(tracer.parameter("the factor of precision", parts[1], POSITIVE) ** -0.5)
    whole = (*shape, field.size)

    def draw() -> Array:
        b, count = tracer.builder, math.prod(shape)
        if field.size <= _SMALL or b.literal or b.path.guard is not None:
            noise = gaussians.Fixed(tracer, field.covariance()).noise(count)
        else:
            noise = np.array([_sparse_draw(tracer, field) for _ in range(count)])
        return objects(mean + spread * wrapped(noise.reshape(whole)))

    def weigh(data: Array) -> Callable[[], Array] | None:
        if field.null.size or not np.isfinite(data).all():
            return None
        for residual in objects(mean - data).reshape(-1, field.size):
            whitened = tracer.operate(np.matmul, field.rows, wrapped(residual.copy()))
            scale = tracer.parameter("sigma", spread, POSITIVE)
            noise = tracer.draw(families.GAUSS, whitened, scale, (), field.size)
            tracer.observe(noise == np.zeros(field.size))
            tracer.factor(field.log_determinant / 2)
        return lambda: data

    return RandomArray(Joint(whole, draw, weigh))


def _as_multiple(tracer: Tracer, precision: Any) -> tuple[Any, Any] | None:
    """A matrix of numbers and its factor, if a matrix is such a product."""
    if hasattr(precision, "tocsr"):
        return precision, 1.0
    if isinstance(recipe := getattr(precision, "recipe", None), Scaled):
        return recipe.matrix, recipe.factor
    if not has_random(precision := kept(tracer, tracer.parameter("precision", precision, REAL))):
        return precision, 1.0
    form = affine.form_of(tracer, precision.operand(), precision.shape)
    if form is None or len(form.terms) > _SMALL:
        return None
    table = np.column_stack([form.matrix(), form.const])
    largest = table[
        np.abs(table).sum(axis=1)[:: len(precision) + 1].argmax() * (len(precision) + 1)
    ]
    numbers = table @ largest / (largest @ largest or 1.0)
    if not np.allclose(np.outer(numbers, largest), table, rtol=1e-12, atol=0):
        return None
    factor = Form(dict(zip(form.terms, largest.tolist(), strict=False)), float(largest[-1]))
    return numbers.reshape(precision.shape), scalar(factor)


def _sparse_draw(tracer: Tracer, field: Field) -> Array:
    """Flat unknowns, weighed by the field's density."""
    from scipy import sparse

    from soga.graph.sparse import SparseForm

    b, held = tracer.builder, math.sqrt(field.unit) / _SLACK
    labels = (), families.FLAT, (1.0,), None, True
    items = [scalar(b.define(Draw, Kind.DENSITY, UNBOUNDED, *labels)) for _ in range(field.size)]
    null = sparse.csr_array(np.where(np.abs(field.null.T) > 1e-13, field.null.T * held, 0.0))
    rows = sparse.vstack([field.rows, null], format="csr")
    variables = np.array([item.variable for item in items], np.intp)
    b.add(Observe, (SparseForm(variables, rows, np.zeros(rows.shape[0])), ONE), AT_ZERO, 1.0)
    normaliser = field.log_determinant / 2 + null.shape[0] * (math.log(held) + LOG_SQRT_2PI)
    weights.factor(tracer, normaliser)
    return np.fromiter(items, object)

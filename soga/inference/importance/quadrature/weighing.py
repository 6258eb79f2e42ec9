"""One round of nodes: their weights under the true density, their results, and their error."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.importance.quadrature import check, nodes, proposal
from soga.inference.importance.quadrature.fit import NothingFound
from soga.inference.importance.quadrature.nodes import REPLICATES
from soga.mixtures.clustering import Gaussians
from soga.mixtures.part import pooled

_MAX_EVEN = 2**20
"""Even nodes on a line cost their number times that of the components."""
_ROUNDED = 1e-14
_BODY = 4.0
"""Unknowns are watched up to this many deviations. A scale near 0 has an endless normal score."""


class Values(NamedTuple):
    log_weights: Array
    results: Array
    """`(R, N)`."""
    distances: Array
    """`(2, T, N)`: for some tests, how far each is from failing, and from holding."""


class Integrand(NamedTuple):
    function: Callable[[Array], Values]
    dimension: int
    cost: float
    watched: Array
    """The rows of the results whose error counts."""
    discrete: Array
    """For each row, whether it has only point masses."""
    wild: Array
    """The rows that may have no variance."""
    heavy: Array
    """For each row, whether it is known to have none. Only its quantiles then count."""
    has_results: bool = True
    """Without any, only the integral itself matters."""


class Nodes(NamedTuple):
    points: Array
    weights: Array
    results: Array
    log_integral: float
    errors: check.Errors
    """For the watched results, and then for the unknowns of the fit."""
    evidence_error: float
    heavy: Array

    @property
    def error(self) -> float:
        return float(self.errors.worst.max(initial=self.evidence_error / 2))


def weighed(
    integrand: Integrand,
    mixture: Gaussians,
    count: int,
    seed: int,
    watched_unknowns: int,
    earlier: tuple[Nodes, Values] | None = None,
) -> tuple[Nodes, Values]:
    """A smaller round of the same mixture and seed, `earlier`, has the first nodes already."""
    if integrand.dimension == 1 and len(mixture.weights) * count <= _MAX_EVEN:
        (points, log_weights), earlier = proposal.along_line(mixture, count), None
    else:
        normals = nodes.normals(integrand.dimension + 1, count, seed)
        known = len(earlier[0].weights) if earlier else 0
        points, log_weights = proposal.mapped(mixture, normals[:, known:])
    values = integrand.function(points)
    values = values._replace(log_weights=log_weights + values.log_weights)
    if earlier:
        points = np.hstack([earlier[0].points, points])
        values = Values(
            *[np.concatenate(both, -1) for both in zip(earlier[1], values, strict=True)]
        )
    log_weights = values.log_weights
    log_weights[np.isnan(values.results).any(axis=0)] = -np.inf
    if not (log_weights > -np.inf).any():
        raise NothingFound
    weights = proposal.normalised(log_weights)
    # A draw that rounds onto its bound makes a logarithm infinite, at a weight that is all but 0.
    rounded = np.isinf(values.results).any(axis=0) & (weights < _ROUNDED)
    weights[rounded], log_weights[rounded] = 0.0, -np.inf
    results = np.clip(
        np.where(weights > 0, values.results, values.results[:, [weights.argmax()]]), -1e150, 1e150
    )
    unknowns = points[: watched_unknowns * integrand.has_results]
    means, variances = (own[:, None] for own in pooled(weights, unknowns))
    reach = _BODY * np.sqrt(variances)
    rows = np.vstack([results[integrand.watched], np.clip(unknowns, means - reach, means + reach)])
    errors = check.errors(rows, weights, np.arange(len(integrand.watched)))
    # All nodes together are more even than their stretches: by this much, even across a step.
    errors.quantiles[:] *= REPLICATES ** (-0.5 / (integrand.dimension + 1))
    for own in errors.moments, errors.leverage:
        own[np.flatnonzero(integrand.heavy[integrand.watched])] = 0.0
    log_integral = float(log_weights.max() - np.log(weights.max() * count))
    doubt = max(check.evidence_error(weights), 1 / count)
    return Nodes(points, weights, results, log_integral, errors, doubt, integrand.heavy), values

"""A proposal for a posterior, and improving it from its own nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.importance.quadrature import nodes, proposal
from soga.inference.importance.quadrature.nodes import power_of_two
from soga.mixtures.clustering import Gaussians

_PRIOR_SHARE, _ANCHOR_SHARE = 0.05, 0.1
"""These shares of the nodes stay with the prior, and with the modes as Newton's method found them,
so that a fit which has lost some mass can still come across it."""
GOOD = 0.6
"""A proposal that leaves this share of the nodes effective is not worth improving."""
_MAX_COMPONENTS = 48
LogDensity = Callable[[Array], Array]


class Target(Protocol):
    dimension: int
    cost: float
    """Microseconds a point."""
    constraints: int
    noisy: bool
    """Whether values are only good to a few thousandths."""

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log likelihood `(N,)`, and distances `(C, N)` that must be 0 for it to count."""


class NothingFound(Exception):
    """No point was found at which the observations are possible."""


class Fit(NamedTuple):
    core: Gaussians
    anchors: Gaussians | None
    log_density: LogDensity
    """The true one, or a surrogate."""
    cost: float
    error: float = 0.0
    """Of the surrogate. Infinite if the search was still finding new regions when it ended."""
    interpolated: bool = False
    least: int = 0
    """Where modes are too many to fit, so many nodes of the prior itself are taken."""
    scouts: Gaussians | None = None
    """Places to look at, which were found without the fit."""
    is_simple: bool = False
    """Whether the search has seen all that it looked for: a whole line, or one mode from many
    starts."""

    def mixture(self) -> Gaussians:
        prior = proposal.standard(self.core.means.shape[1])
        return proposal.mixed(
            [
                (1.0, self.core),
                (_ANCHOR_SHARE, self.anchors),
                (_PRIOR_SHARE * (not self.interpolated), prior),
            ]
        )

    def padded(self, dimension: int) -> Fit:
        anchors = self.anchors and proposal.padded(self.anchors, dimension)
        return self._replace(core=proposal.padded(self.core, dimension), anchors=anchors)


def log_prior(points: Array) -> Array:
    return np.asarray(-0.5 * np.einsum("dn,dn->n", points, points))


def true_density(target: Target) -> LogDensity:
    def log_density(points: Array) -> Array:
        logs, distances = target(points)
        return np.where(distances.any(axis=0), -np.inf, logs) if len(distances) else logs

    return log_density


def refitted(fit: Fit, points: Array, log_weights: Array) -> Fit:
    """Improved from nodes of its own: with more components if those were far from even."""
    dimension, count = fit.core.means.shape[1], len(log_weights)
    size, least = (
        proposal.effective(proposal.normalised(log_weights)),
        min(max(8 * dimension, 40), count / 4),
    )
    weights = proposal.tempered(log_weights, least)
    room = int(proposal.effective(weights) / (5 * dimension + dimension**2 / 2 + 4))
    components = len(fit.core.weights)
    wanted = min(2 * components + 1, room, _MAX_COMPONENTS) if size < GOOD * count else components
    return fit._replace(core=proposal.fitted(points[:dimension], weights, fit.core, wanted))


def adapted(fit: Fit, budget: Budget, rounds: int = 30) -> Fit:
    dimension = fit.core.means.shape[1]
    count = power_of_two(300 * dimension, 1024, min(4096, max(int(3e5 / fit.cost), 32 * dimension)))
    best, most, stalls = fit, 0.0, 0
    for turn in range(rounds):
        mixture = fit.mixture()
        points, log_weights = proposal.mapped(
            mixture, nodes.normals(dimension + 1, count, turn + 1)
        )
        log_weights += fit.log_density(points)
        budget.spend(500 + count * len(mixture.weights) * (0.1 + 0.01 * dimension))
        if not (log_weights > -np.inf).any():
            break
        size = proposal.effective(proposal.normalised(log_weights)) / count
        stalls = 0 if size > 1.15 * most else stalls + 1
        if size > most:
            best, most = fit, size
        if size > GOOD or stalls > (1 if most > 0.15 else 6) or budget.left < 4 * count * fit.cost:
            break
        fit = refitted(fit, points, log_weights)
        if size > 0.3 and len(fit.core.weights) <= 3 and turn:
            return fit
    return best if most > 0.02 else fit

"""Points that each follow a Hamiltonian path of their own, all in one batch."""

from __future__ import annotations

import numpy as np

from soga.density.evaluation import Evaluator
from soga.graph.forms import Array
from soga.inference.annealing import frame
from soga.inference.density import Density
from soga.inference.quadrature.fit import NothingFound, true_density

REPLICATES = 64
"""Point `i` belongs to replicate `i % REPLICATES`."""
_CANDIDATES = 4
"""The points start as the likeliest of so many times as many from the prior."""
_LOST = 50.0
"""A path on which a momentum gets this large has lost its way, and is refused."""


def step_cost(gradient: Evaluator, dimension: int, count: int) -> float:
    """Estimated microseconds for one step of so many points."""
    own = 0.025 * dimension + 1.2e-4 * dimension**2
    return gradient.overhead + 150 + count * (gradient.cost + own)


class Population:
    """Its target is the prior times the likelihood to some `power`. Every path is accepted or
    refused by the true density, so a poor gradient or frame costs time and not accuracy."""

    def __init__(self, density: Density, gradient: Evaluator) -> None:
        self.density, self.gradient, self.dimension = density, gradient, density.dimension
        self.generator = np.random.default_rng(0)
        self.frame, self.power = frame.diagonal(np.ones(self.dimension)), 1.0
        points = self.generator.standard_normal((self.dimension, _CANDIDATES * REPLICATES))
        logs = true_density(density)(points)
        best = np.argsort(-logs)[: np.count_nonzero(logs > -np.inf)]
        if not len(best):
            raise NothingFound
        best = self.generator.permutation(np.resize(best, REPLICATES))
        self.points, self.logs = points[:, best], logs[best]
        self.slopes = self._slopes(self.points)
        """Like `logs`, of the likelihood alone."""

    def _slopes(self, points: Array) -> Array:
        slopes = np.array(self.gradient(points)[1])
        slopes[~np.isfinite(slopes)] = 0.0
        return slopes

    @property
    def count(self) -> int:
        return len(self.logs)

    @property
    def heights(self) -> Array:
        """The log density of the target, but for a constant."""
        return np.asarray(self.power * self.logs - 0.5 * (self.points**2).sum(axis=0))

    @property
    def forces(self) -> Array:
        """The slopes of `heights`."""
        return self.power * self.slopes - self.points

    def take(self, sources: Array) -> None:
        self.points, self.slopes = self.points[:, sources], self.slopes[:, sources]
        self.logs = self.logs[sources]

    def move(self, sizes: Array, steps: int) -> Array:
        """Leapfrog steps, of a size for each point. Gives the chance that each path had."""
        frame, slopes, lost = self.frame, self.slopes, np.zeros(self.count, bool)
        own = frame.coordinates(self.points)
        momenta = self.generator.standard_normal(own.shape)
        before = self.heights + frame.log_volume(self.points) - 0.5 * (momenta**2).sum(axis=0)
        for step in range(steps + 1):
            points, factors, turns = frame.placed(own)
            lost |= ~(np.abs(momenta).max(axis=0) < _LOST) | ~np.isfinite(points.sum(axis=0))
            if lost.any():  # Far values are slow to work out.
                points[:, lost] = self.points[:, lost]
            slopes = self._slopes(points) if step else slopes
            forces = frame.scales.pulled(points, self.power * slopes - points, factors, turns)
            momenta += frame.root.T @ forces * (sizes if 0 < step < steps else sizes / 2)
            own += sizes * momenta
        cost = step_cost(self.gradient, self.dimension, self.count)
        self.density.budget.spend(steps * cost)
        logs = true_density(self.density)(points)
        after = self.power * logs + frame.log_volume(points)
        after -= 0.5 * (points**2 + momenta**2).sum(axis=0)
        chances = np.nan_to_num(np.exp(np.minimum(after - before, 0.0))) * ~lost
        taken = self.generator.random(self.count) < chances
        self.points = np.where(taken, points, self.points)
        self.slopes = np.where(taken, slopes, self.slopes)
        self.logs = np.where(taken, logs, self.logs)
        return np.asarray(chances)

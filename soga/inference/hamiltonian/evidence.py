"""The integral of the density, by bridge sampling between it and the metric's Gaussian."""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize, special

from soga.graph.forms import Array
from soga.inference.hamiltonian.chains import State, moved
from soga.inference.hamiltonian.sampler import Sampler

_DRAWS, _CELLS = 4096, 2**21
_MAX_PATHS = 64
_GOOD = 0.04
"""With a larger standard error, the two are too far apart for one bridge."""


def _bridged(forward: Array, backward: Array) -> tuple[float, float]:
    """Bennett's estimate from log ratios at draws of each side, and its standard error."""

    def shares(log: float) -> tuple[Array, Array]:
        return special.log_expit(forward - log), special.log_expit(log - backward)

    def balance(log: float) -> float:
        return float(np.subtract(*map(special.logsumexp, shares(log))))

    if not np.isfinite(forward).any() or not np.isfinite(backward).all():
        return float(np.nan_to_num(np.median(backward))), math.inf
    ends = forward.max(), backward.min(), backward.max()
    log = optimize.brentq(balance, min(ends) - 50, max(ends) + 50)
    overlap = sum([np.exp(own).sum() for own in shares(log)]) / 2
    return float(log), math.sqrt(max(1 / (overlap + 1e-300) - 2 / len(forward), 0.0))


class _Path:
    """The densities between the Gaussian, at a power of 0, and the posterior, at 1."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.powers = sampler, np.zeros(0)
        self.steps = min(sampler.steps, math.ceil(1.3 / sampler.size))
        self._constant = sampler.metric.log_volume + len(sampler.centre) * math.log(math.tau) / 2

    def drawn(self, count: int) -> Array:
        normals = self.sampler.generator.standard_normal((len(self.sampler.centre), count))
        return self.sampler.centre + self.sampler.metric.offsets(normals)

    def _gaussian(self, points: Array) -> tuple[Array, Array]:
        pulls = self.sampler.metric.pulls(offsets := points - self.sampler.centre)
        return -(offsets * pulls).sum(axis=0) / 2 - self._constant, -pulls

    def log_ratios(self, points: Array) -> Array:
        state = self.sampler.target(points)
        return np.where(state.is_valid, state.logs - self._gaussian(points)[0], -np.inf)

    def __call__(self, points: Array) -> State:
        true, (logs, slopes) = self.sampler.target(points), self._gaussian(points)
        logs = logs + self.powers * (true.logs - logs)
        return State(points, logs, slopes + self.powers * (true.slopes - slopes), true.distances)

    def annealed(self, posterior: Array, moves: int) -> tuple[Array, Array]:
        """The log weights of chains that go from each end to the other."""
        sampler, count = self.sampler, posterior.shape[1]
        points, weights = np.hstack([self.drawn(count), posterior]), np.zeros(2 * count)
        # The Gaussian reaches where the posterior is steep, so the first changes are small.
        powers = np.linspace(0, 1, moves + 1) ** 2
        for move in range(1, moves + 1):
            changes = [powers[move] - powers[move - 1], powers[-move] - powers[-move - 1]]
            weights += np.repeat(changes, count) * self.log_ratios(points)
            self.powers = np.repeat([powers[move], powers[-move - 1]], count)
            sizes = sampler.size * sampler.generator.random(2 * count) ** 0.25
            made = moved(self, self(points), sampler.metric, sizes, self.steps, sampler.generator)
            points = made.state.points
        return weights[:count], weights[count:]


def log_integral(sampler: Sampler, draws: Array, work: float) -> tuple[float, float]:
    """From the posterior's draws `(D, moves, chains)`, in about so many microseconds at most. Gives
    its standard error too."""
    path, points = _Path(sampler), draws.reshape(len(draws), -1)
    count = min(_DRAWS, max(_CELLS // len(points), 64))
    backward = path.log_ratios(points[:, :: math.ceil(points.shape[1] / count)])
    best = _bridged(path.log_ratios(path.drawn(len(backward))), backward)
    steps = 2 + path.steps
    each = steps * (1.5 * sampler.target.overhead + 2 * sampler.count * sampler.target.cost)
    moves, weights = int(min(work / each, 4 * backward.var() + 16)), np.zeros((2, 0))
    for start in range(min(int(work / (each * moves)), _MAX_PATHS) if moves > 8 else 0):
        if best[1] < _GOOD:
            break
        weights = np.hstack([weights, path.annealed(draws[:, -start * 5 % draws.shape[1]], moves)])
        best = min(best, _bridged(*weights), key=lambda found: found[1])
    return best

"""Chains in lockstep, and one Hamiltonian move of them all."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.hamiltonian.metric import Metric

_DIVERGENT = 100.0
"""A path that gains this much energy has left the flow that it was to follow."""


class State(NamedTuple):
    points: Array
    logs: Array
    slopes: Array
    distances: Array
    """From the hard constraints. A path may cross a wall, but may not end beyond one."""

    @property
    def is_valid(self) -> Array:
        is_finite = np.isfinite(self.logs + self.slopes.sum(axis=0)) & (self.logs > -1e29)
        return np.asarray(is_finite & (self.distances == 0))

    def chosen(self, which: Any) -> State:
        return State(*[own[..., which] for own in self])

    def where(self, stays: Array, other: State) -> State:
        return State(*[np.where(stays, *pair) for pair in zip(self, other, strict=True)])


LogDensity = Callable[[Array], State]


class Move(NamedTuple):
    state: State
    chances: Array
    """Of acceptance, had there been no walls."""
    accepted: Array
    diverged: Array


def moved(
    density: LogDensity,
    start: State,
    metric: Metric,
    sizes: Array,
    steps: int,
    generator: np.random.Generator,
) -> Move:
    """So many leapfrog steps, of a size for each chain, and Metropolis's test of where they end."""
    normals = generator.standard_normal(start.points.shape)
    momenta, end = metric.momenta(normals) + sizes / 2 * start.slopes, start
    for step in range(steps):
        end = density(end.points + sizes * metric.velocities(momenta))
        momenta += (sizes if step < steps - 1 else sizes / 2) * end.slopes
    kinetic = (normals * normals - momenta * metric.velocities(momenta)).sum(axis=0) / 2
    gains = end.logs - start.logs + kinetic
    gains = np.where(np.isfinite(gains), gains, -np.inf)
    chances = np.exp(np.minimum(gains, 0.0))
    accepted = (generator.random(len(chances)) < chances) & end.is_valid
    diverged = (gains < -_DIVERGENT) & (end.distances == 0)
    return Move(end.where(accepted, start), chances, accepted, diverged)

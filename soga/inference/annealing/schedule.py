"""The order of the moves: from the prior to the posterior, then learning a frame, then onwards."""

from __future__ import annotations

import math

import numpy as np

from soga.density.evaluation import Evaluator
from soga.graph.forms import Array
from soga.inference.annealing import frame
from soga.inference.annealing.population import REPLICATES, Population, step_cost
from soga.inference.density import Density
from soga.inference.quadrature.nodes import power_of_two

_ISLANDS = 8
"""Until the posterior is reached, a point can only be replaced by another of its own island."""
_RISING, _LEVEL, _SHORT = 24, 4, 6
"""The moves while the likelihood's power rises, those after that, and the steps in each."""
_LESSONS = 6, 8, 10, 10, 24
"""The moves from which each frame is learnt. A lesson is repeated if the points still climb."""
_TIMES = 2.0, 6.0
"""The least and greatest length of a path. A standard Gaussian forgets its start in pi / 2."""
_FORGOTTEN = 0.6
"""Paths are made so long that the slowest unknown loses about this much of its correlation."""
_MAX_LEARNING_STEPS, _MAX_STEPS = 12, 40
_CAREFUL = 0.1
"""This share of the paths takes far smaller steps."""
_CHANCE = 0.77
"""Steps are sized so that this share of the paths is accepted."""


def least_work(density: Density, gradient: Evaluator) -> float:
    """About what it takes to reach a posterior and to learn its frame."""
    moves, dimension = _RISING + _LEVEL + sum(_LESSONS), density.dimension
    move = _SHORT * step_cost(gradient, dimension, REPLICATES) + REPLICATES * density.cost
    return moves * move + len(_LESSONS) * frame.cost(dimension, 1000)


def _width(values: Array) -> Array:
    low, high = np.quantile(values, [0.16, 0.84], axis=1)
    return np.asarray(high - low + 1e-12)


def _survivors(population: Population, islands: int) -> Array:
    """For each point itself or, if it lies far below the best of its island, another."""
    heights = population.heights.reshape(islands, -1)
    depth = 4 * math.sqrt(population.dimension / 2) + 5  # A Gaussian's heights vary by that root.
    behind = heights < np.quantile(heights, 0.75, axis=1, keepdims=True) - depth
    sources = np.arange(population.count).reshape(islands, -1)
    for own, low in zip(sources, behind, strict=True):
        own[low] = population.generator.choice(own[~low], low.sum())
    return sources.ravel()


def _anneal(population: Population) -> float:
    """Gives a size of step that suits the posterior."""
    sizes, logs = np.full(population.count, 0.1), population.logs
    first = 1 / np.clip(logs.max() - np.median(logs), 30, 1e4)
    for move in range(_RISING + _LEVEL):
        population.power = first ** max(1 - move / _RISING, 0)
        sources = _survivors(population, _ISLANDS)
        population.take(sources)
        if move % 4 == 3:
            widths = np.sqrt(_width(population.points) / _width(population.forces))
            population.frame = frame.diagonal(widths)
        jitter = population.generator.uniform(0.6, 1.4, population.count)
        chances = population.move(sizes[sources] * jitter, _SHORT)
        sizes = sizes[sources] * np.exp(np.where(chances < 1e-9, -1.5, 1.2 * (chances - 0.7)))
    return float(np.median(sizes))


class Walk:
    """A population that has reached its posterior, and goes on through it."""

    def __init__(self, density: Density, gradient: Evaluator) -> None:
        population = self.population = Population(density, gradient)
        self._size, self._time = _anneal(population), _TIMES[0]
        lessons, budget = list(_LESSONS), density.budget
        while lessons:
            population.take(_survivors(population, 1))
            before = np.median(population.heights)
            self._learn(lessons[0])
            is_climbing = np.median(population.heights) - before > math.sqrt(density.dimension)
            if not is_climbing or budget.spent > budget.allowed / 2:
                del lessons[0]
        # Where a step's fixed cost would be most of it, more points come almost free.
        copies = power_of_two(2 * gradient.overhead / gradient.cost / REPLICATES, 1, 4)
        population.take(np.tile(np.arange(REPLICATES), copies))
        seen = np.array([self._tuned(_MAX_STEPS, 0.8) for _ in range(7)])
        forgotten = (np.diff(seen, axis=0) ** 2).mean(axis=(0, 2)) / (2 * seen.var(axis=(0, 2)))
        self._time = min(self._time * max(_FORGOTTEN / forgotten.min(), 1), _TIMES[1])

    def move(self, most: int = _MAX_STEPS) -> Array:
        """The sizes vary, so that a point can enter and leave places that are narrow."""
        population = self.population
        sizes = self._size * population.generator.uniform(0.4, 1.4, population.count)
        sizes[population.generator.random(population.count) < _CAREFUL] /= 4
        return population.move(sizes, math.ceil(np.clip(self._time / self._size, 2, most)))

    def _tuned(self, most: int, rate: float) -> Array:
        """The points after a move that also corrects the size of the steps."""
        self._size *= math.exp(rate * (self.move(most).mean() - _CHANCE))
        return self.population.points

    def _learn(self, moves: int) -> None:
        population, seen = self.population, []
        for _ in range(moves + 2):
            seen.append((self._tuned(_MAX_LEARNING_STEPS, 1.5), population.forces))
        points, forces = map(np.hstack, zip(*seen[2:], strict=True))
        population.frame = frame.learnt(points, forces)
        population.density.budget.spend(frame.cost(*points.shape))

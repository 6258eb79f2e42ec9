"""The posterior of a small model, on a grid over the normal scores of its draws.

The grid starts even, and reaches far into the prior's tails. Each round narrows its cells where
the posterior lies, and gives those cells more points, so informative data do not defeat it. No
cell is ever given up: the last points estimate the whole integral without bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from soga.graph.forms import Array
from soga.graph.nodes import Graph, Kind
from soga.model import Model
from soga.testing.sampler import batch_size, on_graph, pooled
from soga.testing.simulation import Batch
from soga.testing.weighted import CannotJudgeError, Weighted

MAX_UNKNOWNS = 3
_REACH = 12.0
"""The grid spans this many prior standard deviations to each side."""
_CELLS = {1: 256, 2: 64, 3: 20, 4: 10}
"""Cells along each axis, by the number of axes. A discrete draw gets an axis if one is left."""
_ROUNDS = range(3, 10)
"""The grid adapts at least and at most so often..."""
_SETTLED = 200
"""...and stops between those once this many points count."""
_FEW = 30
"""Findings from this many points are trusted by half."""
_RESERVE = 0.05
"""The share of points that is spread over all cells, whatever has been found."""
_GROWTH = 0.5
"""A cell is wider than its neighbour by about this share at most."""
_TEMPER = 0.7
"""Effort follows this power of the mass, which favours the tails."""


class _Points(NamedTuple):
    scores: Array
    """`(axes, n)`."""
    log_weights: Array
    """The prior's density over that of the points."""


class _Grid(NamedTuple):
    edges: Array
    """`(axes, cells + 1)`."""
    shares: Array
    """Each cell's share of the points."""

    @staticmethod
    def even(axes: int) -> _Grid:
        cells = _CELLS[axes]
        # Narrower near the prior's centre, where most posteriors are.
        edges = _REACH * np.sinh(np.linspace(-2, 2, cells + 1)) / np.sinh(2)
        return _Grid(np.tile(edges, (axes, 1)), np.full((cells,) * axes, float(cells) ** -axes))

    def points(self, count: int, generator: np.random.Generator) -> _Points:
        """Points dealt out to the cells, and spread within them by a Kronecker sequence."""
        axes, order = len(self.edges), np.arange(count)
        shares = self.shares.ravel()
        cells = np.searchsorted(shares.cumsum()[:-1], (order + generator.random()) / count)
        places = np.unravel_index(cells, self.shares.shape)
        steps = np.sqrt([2, 3, 7, 13])[:axes]
        scores, density = np.empty((axes, count)), shares[cells]
        for row, edges, place, step in zip(scores, self.edges, places, steps, strict=True):
            widths = np.diff(edges)[place]
            row[:] = edges[place] + widths * ((order * step + generator.random()) % 1)
            density /= widths
        log_prior = -0.5 * (scores**2).sum(axis=0) - 0.5 * axes * math.log(2 * math.pi)
        return _Points(scores, log_prior - np.log(density))

    def adapted(self, scores: Array, masses: Array) -> _Grid:
        """A grid for the masses that were found at some points."""
        trust = 1 - _RESERVE - (1 - _RESERVE) * _FEW / (_FEW + _effective(masses))
        edges, places = self.edges.copy(), []
        for old, new, row in zip(self.edges, edges, scores, strict=True):
            new[:] = _graded(
                old, _effort(np.bincount(_cell(old, row), masses, len(old) - 1), trust)
            )
            places.append(_cell(new, row))
        shape = self.shares.shape
        found = np.bincount(np.ravel_multi_index(places, shape), masses, self.shares.size)
        return _Grid(edges, _effort(found.reshape(shape), trust))


def _cell(edges: Array, values: Array) -> Array:
    return np.searchsorted(edges[1:-1], values)


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def _effort(masses: Array, trust: float) -> Array:
    """Shares for cells. Neighbours get some too, as a thin ridge can pass between points."""
    effort = masses**_TEMPER
    near = np.maximum(ndimage.uniform_filter(effort, 3), 0)
    effort = effort + near + 0.5 * np.maximum(ndimage.uniform_filter(near, 5), 0)
    return np.asarray(trust * effort / effort.sum() + (1 - trust) / effort.size)


def _graded(edges: Array, effort: Array) -> Array:
    """New edges with equal effort between them, but for widths that change only gradually."""
    cells, parts = len(effort), 8
    knots = np.interp(np.arange(cells * parts + 1) / parts, np.arange(cells + 1), edges)
    widths = np.repeat(np.diff(edges) / (cells * effort), parts)
    ramp = _GROWTH * (knots[1:] + knots[:-1]) / 2
    widths = np.minimum(
        ramp + np.minimum.accumulate(widths - ramp),
        np.minimum.accumulate((widths + ramp)[::-1])[::-1] - ramp,
    )
    counts = np.r_[0, np.cumsum(np.diff(knots) / widths)]
    return np.asarray(np.interp(np.linspace(0, counts[-1], cells + 1), counts, knots))


def on_grid(
    model: Model | Callable[..., Any],
    args: Any = (),
    kwargs: Any = None,
    points: int = 60_000,
    seed: Any = 0,
) -> tuple[Weighted, Weighted]:
    """A model's posterior from a third of `points`, and again from all.

    Their difference shows the grid's own error. Their standard errors are those of independent
    samples, which overstate it.
    """

    def integrated(graph: Graph) -> tuple[Weighted, Weighted]:
        generator = np.random.default_rng(seed)
        axes = _axes(graph, generator)

        def batches(chosen: _Points) -> Iterator[Batch]:
            size = batch_size(graph)
            for start in range(0, len(chosen.log_weights), size):
                rows = slice(start, start + size)
                scores, logs = chosen.scores[:, rows], chosen.log_weights[rows]
                given = dict(zip(axes, scores, strict=True))
                yield Batch(graph, len(logs), generator, given, logs).run()

        grid, count = _Grid.even(len(axes)), points // 8
        for done in range(1, _ROUNDS.stop):
            chosen = grid.points(count, generator)
            masses, effective = _influence(graph, list(batches(chosen)))
            if effective:
                grid = grid.adapted(chosen.scores, masses)
            if done in _ROUNDS and effective >= _SETTLED:
                break
            if effective < _FEW:
                count = min(2 * count, points // 2)
        coarse, fine = (batches(grid.points(n, generator)) for n in (points // 3, points))
        return pooled(graph, coarse, "a grid"), pooled(graph, fine, "a grid")

    return on_graph(model, args, kwargs or {}, integrated)


def _axes(graph: Graph, generator: np.random.Generator) -> list[int]:
    """The draws that remain free once equalities are solved."""
    trial = Batch(graph, 256, generator).run()
    for result in graph.results.values():
        for form in result.forms:
            trial.form(form)  # A noise exists only from its first use.
    free = [variable for variable in trial.scores if variable not in trial.solved]
    continuous = [variable for variable in free if graph.kinds[variable] > Kind.DISCRETE]
    if not free or len(continuous) > MAX_UNKNOWNS:
        raise CannotJudgeError(
            f"a grid needs 1 to {MAX_UNKNOWNS} continuous unknowns, but has {len(continuous)}",
            "Use `soga.testing.monte_carlo`.",
        )
    return list(dict.fromkeys(continuous + free))[: max(_CELLS)]


def _influence(graph: Graph, batches: list[Batch]) -> tuple[Array, float]:
    """Each point's share of the mass plus its mean share of the results' variances, and the
    number of points that count. Where few do, the weights are flattened until more do."""
    logs = np.concatenate([batch.log_weights for batch in batches])
    if not np.isfinite(logs.max()):
        return np.zeros(len(logs)), 0.0
    weights = np.exp(logs - logs.max())
    effective, power = _effective(weights), 1.0
    while _effective(weights) < 2 * _FEW and power > 1e-3:
        power /= 2
        weights = np.exp(power * (logs - logs.max()))
    weights /= weights.sum()
    forms = [form for result in graph.results.values() for form in result.forms]
    forms = forms[:: len(forms) // 8 + 1]
    influence = weights.copy()
    for form in forms:
        values = np.where(weights > 0, np.concatenate([batch.form(form) for batch in batches]), 0)
        squares = weights * (values - weights @ values) ** 2
        if 0 < squares.sum() < math.inf:
            influence += squares / squares.sum() / len(forms)
    return influence, effective

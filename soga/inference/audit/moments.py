"""Which results have no variance.

If the variance along one line through the posterior is infinite, so is the whole. Lines are
followed outwards from the most extreme points, to a long tail or to a pole. A tail that turns heavy
only beyond a probability of about 1e-9 affects no use of a result, and is not reported.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from soga.distributions.families import Continuous
from soga.graph.forms import UNBOUNDED, Array
from soga.graph.nodes import Apply, Draw, Graph, Multiple, Node
from soga.mixtures.part import pooled

Evaluate = Callable[[Array], tuple[Array, Array]]
"""From points `(D, N)` to their log posterior densities, and the results `(R, N)`."""

_LIGHT = {"gauss", "half_normal", "exponential", "gamma", "beta", "uniform", "laplace"}
_STEPS = np.array(
    [
        [0.0, 0.7, 1.4, 2.2, 3.2, 4.5, 6.5, 9],
        [13, 19, 27, 40, 60, 100, 200, 500],
        [2e3, 1e4, 1e6, 1e9, 1e13, 1e18, 1e24, 1e32],
    ]
)
"""Along a line, in standard deviations. A row is taken only if the one before was not too deep."""
_RELEVANT, _DEEPEST = 20.0, 200.0
"""Falls of the log density."""
_MAX_ORIGINS, _MAX_AXES, _MAX_POLES, _ZOOM = 3, 8, 8, 33
HUGE = 1e99
"""Larger values have overflowed, or were clipped before they did."""


def _may_be_heavy(node: Node) -> bool:
    if type(node) is not Draw or not isinstance(node.family, Continuous):
        return False
    return (node.family.base or node.family).name not in _LIGHT


def may_be_wild(graph: Graph, variables: Sequence[int]) -> Array:
    """Which of some variables are unbounded, and more than sums and products of light draws."""
    wild: set[int] = set()
    for node in graph.nodes:
        if (
            isinstance(node, Apply | Multiple)
            or _may_be_heavy(node)
            or not wild.isdisjoint(node.inputs())
        ):
            ends = graph.bounds.get(node.out, UNBOUNDED)
            wild.update(() if np.isfinite(ends).all() else node.outputs())
    return np.array([variable in wild for variable in variables], bool)


def _lines(points: Array, weights: Array, scores: Array, origins: int) -> tuple[Array, Array]:
    """`(D, L)` each: origins, and directions of one standard deviation. An unknown moves alone,
    and with the others following it."""
    extremes = np.where(weights > 1e-4 * weights.max(), np.abs(scores), 0.0)
    chosen = extremes.argmax(axis=1)[np.argsort(-extremes.max(axis=1))]
    means, variances = pooled(weights, points)
    offsets, deviations = points - means[:, None], np.sqrt(variances) + 1e-300
    starts, directions = [], []
    for origin in list(dict.fromkeys(chosen.tolist()))[:origins]:
        axes = np.argsort(-np.abs(offsets[:, origin]) / deviations)[:_MAX_AXES]
        own = np.equal.outer(np.arange(len(points)), axes) * deviations[axes]
        if len(points) > 1:
            own = np.hstack([own, offsets @ (offsets[axes] * weights).T / deviations[axes]])
        directions += [own, -own]
        starts.append(np.repeat(points[:, [origin]], 2 * own.shape[1], axis=1))
    return np.hstack(starts), np.hstack(directions)


def _followed(evaluate: Evaluate, starts: Array, directions: Array) -> tuple[Array, Array]:
    """At each step of each line: how far the mass around it has fallen, and the results' sizes."""
    count, logs, sizes = starts.shape[1], list[Array](), list[Array]()
    alive = np.arange(count)
    for steps in _STEPS:
        points = starts[:, alive, None] + directions[:, alive, None] * steps
        own, values = evaluate(points.reshape(len(points), -1))
        logs.append(np.full((count, len(steps)), -np.inf))
        sizes.append(np.full((len(values), count, len(steps)), np.nan))
        logs[-1][alive] = np.fmax(own.reshape(len(alive), -1), -np.inf) + np.log(steps.clip(1))
        sizes[-1][:, alive] = np.abs(values).reshape(len(values), len(alive), -1)
        if not len(alive := np.flatnonzero(logs[-1][:, -1] > logs[0].max(axis=1) - _DEEPEST)):
            break
    return logs[0].max(axis=1, keepdims=True) - np.hstack(logs), np.concatenate(sizes, axis=2)


def _has_long_tail(depths: Array, sizes: Array) -> Array:
    """For each result: whether on some line, ever rarer stretches add no less to its variance."""
    is_far = np.minimum.accumulate(depths[:, ::-1], axis=1)[:, ::-1] > _RELEVANT
    shares = np.where(sizes < HUGE, 2 * np.log(sizes) - depths, np.nan)
    is_seen = (is_far & (depths < np.inf))[:, 1:]
    rises = np.where(is_seen, np.diff(shares), np.nan)
    overflows = (sizes[..., 1:] >= HUGE) & (sizes[..., :-1] > 1e6) & (sizes[..., :-1] < HUGE)
    is_rising = ((rises > -0.5) | overflows) & (np.diff(depths) > 1) & (depths[:, 1:] < _DEEPEST)
    falls = (np.nancumsum(rises, axis=2) < -0.5) | (rises < -0.5)
    return np.asarray(np.any(is_rising.any(axis=2) & ~falls.any(axis=2), axis=1))


def _fills_decades(values: Array, weights: Array) -> bool:
    """Whether the points show such a tail themselves, as they can along a ridge that no line
    follows: each of four decades adds about as much variance, or more."""
    mean, variance = pooled(weights, values)
    squares = (values - mean) ** 2 / (variance + 1e-300)
    shares = np.histogram(squares, 10 * 100.0 ** np.arange(5), weights=weights * squares)[0]
    return bool(shares[0] > 1e-3 and (shares > 0.4 * np.maximum.accumulate(shares)).all())


def _has_pole(evaluate: Evaluate, start: Array, direction: Array, ends: Array, row: int) -> bool:
    """Whether a result's peak between two steps grows as fast as its width shrinks, squared."""
    heights = []
    for _ in range(4):
        steps = np.linspace(ends[0], ends[1], _ZOOM)
        logs, values = evaluate(start[:, None] + direction[:, None] * steps)
        sizes = np.nan_to_num(np.abs(values[row]) * (logs > -np.inf))
        ends = steps[np.clip(sizes.argmax() + np.array([-1, 1]), 0, _ZOOM - 1)]
        heights.append(np.sort(sizes)[-3])  # The nearest two are near by chance.
        if len(heights) > 1 and not heights[-1] > 2 * heights[-2]:
            return False
    return bool(heights[-1] > 11 * heights[1])


def without_variance(
    evaluate: Evaluate, points: Array, weights: Array, values: Array, is_cheap: bool = True
) -> Array:
    """For each result, from its `values (R, N)` at weighted points of the posterior."""
    middles = np.median(values[:, weights >= weights.mean() / 2], axis=1, keepdims=True)
    units = np.abs(values - middles).clip(0, HUGE) ** 0.5 @ weights[:, None] + 1e-150
    units = units * units

    def scored(at: Array) -> tuple[Array, Array]:
        logs, own = evaluate(at)
        return logs, np.where(np.abs(own) < HUGE, (own - middles) / units, np.inf * own)

    origins = _MAX_ORIGINS if is_cheap else 1
    starts, directions = _lines(points, weights, (values - middles) / units, origins)
    depths, sizes = _followed(scored, starts, directions)
    found = _has_long_tail(depths, sizes)
    found |= (np.abs(values) >= HUGE) @ weights > 1e-14
    if (reach := np.abs(values - middles).max(axis=1) > 1e4 * units[:, 0]).any():
        found[reach] |= [_fills_decades(row, weights) for row in values[reach]]
    before = np.concatenate([0 * sizes[..., :1], sizes[..., :-2]], axis=2)
    is_peak = (sizes[..., :-1] > np.maximum(before, 3)) & (sizes[..., :-1] > sizes[..., 1:])
    peaks = np.argwhere(is_peak & (depths[:, :-1] < _RELEVANT) & ~found[:, None, None])
    steps = np.append(-_STEPS[0, 1], _STEPS)
    for row, line, step in peaks[np.argsort(-sizes[tuple(peaks.T)])[:_MAX_POLES]]:
        ends = steps[[step, step + 2]]
        found[row] = found[row] or _has_pole(
            scored, starts[:, line], directions[:, line], ends, row
        )
    return found

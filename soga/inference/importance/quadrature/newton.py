"""Newton's method from several starts at once, with all differences in one batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array

_LENGTHS = np.array([1.0, 0.4, 2.5, 0.12, 8.0, 0.02])
"""The multiples of Newton's step that are tried."""
_REACHED = 0.05
"""A step that gains less log density than this has reached the mode."""
_HOPELESS = 25.0
"""A mode that is lower than the best by this much, in logs, does not matter."""


class Modes(NamedTuple):
    points: Array
    """`(S, d)`."""
    roots: Array
    """`(S, d, d)`: square roots of the covariances of Laplace's approximation."""
    heights: Array

    def take(self, index: Array) -> Modes:
        return Modes(*(own[index] for own in self))

    def log_masses(self) -> Array:
        return np.asarray(self.heights + np.linalg.slogdet(self.roots)[1])


@cache
def stencil(dimension: int) -> Array:
    """`(d, P)`: 0, the axes both ways, and the sum of each two."""
    eye, (first, second) = np.eye(dimension), np.triu_indices(dimension, 1)
    return np.hstack([np.zeros((dimension, 1)), eye, -eye, eye[:, first] + eye[:, second]])


def _derivatives(values: Array, dimension: int, width: float) -> tuple[Array, Array]:
    """Gradients and negative Hessians, from the values `(S, P)` on the stencil."""
    here, up, down, pairs = np.split(
        values - values[:, :1], [1, 1 + dimension, 1 + 2 * dimension], axis=1
    )
    hessians, (first, second) = (
        np.zeros((len(here), dimension, dimension)),
        np.triu_indices(dimension, 1),
    )
    hessians[:, first, second] = hessians[:, second, first] = up[:, first] + up[:, second] - pairs
    np.einsum("sii->si", hessians)[:] = -up - down
    return (up - down) / (2 * width), hessians / width**2


def distinct(modes: Modes, settled: Array, reach: float) -> Array:
    """The modes that matter, the highest first: none within `reach` of a higher one."""
    order = np.argsort(-modes.heights)
    modes, settled = modes.take(order), settled[order]
    gaps = np.linalg.solve(modes.roots, (modes.points[None] - modes.points[:, None]).swapaxes(1, 2))
    near = np.einsum("idj,idj->ij", gaps, gaps) < reach**2
    same = np.triu(near & near.T, 1).any(axis=0)
    masses = modes.log_masses()
    return np.asarray(
        order[~same & ~(settled & (masses < masses[:1] - _HOPELESS)) & (modes.heights > -np.inf)]
    )


def climbed(
    smooth: Callable[[Array], Array],
    true: Callable[[Array], Array],
    modes: Modes,
    known: Modes | None,
    width: float,
    goes_on: Callable[[], bool],
) -> Modes:
    """Climb `true`, a log density, by the derivatives of `smooth`, which ignores its edges.

    Differences are taken `width` of each start's present standard deviations apart.
    """
    dimension, settled = modes.points.shape[1], np.zeros(len(modes.points), bool)
    if known is not None:  # A start that comes near one of these need go no further.
        modes = Modes(*map(np.concatenate, zip(modes, known, strict=True)))
        settled = np.append(settled, np.ones(len(known.points), bool))
    stalls = np.zeros(len(settled), int)
    for turn in range(100):
        active = np.flatnonzero(~settled)
        if not len(active) or (turn > 1 and not goes_on()):
            break
        points, roots, heights = modes.take(active)
        probes = points[:, :, None] + width * roots @ stencil(dimension)
        values = smooth(probes.swapaxes(0, 1).reshape(dimension, -1)).reshape(len(active), -1)
        usable = np.asarray((values > -1e29).all(axis=1))
        slopes, hessians = _derivatives(np.where(usable[:, None], values, 0.0), dimension, width)
        bends, axes = np.linalg.eigh(hessians)
        # Where it is flat or bends up, go uphill with care, and widen the view only slowly.
        sizes = np.maximum(
            np.abs(bends), np.maximum(0.05, 1e-10 * np.abs(bends).max(axis=1, keepdims=True))
        )
        whiten = axes / np.sqrt(sizes)[:, None] @ axes.swapaxes(1, 2)
        turned = np.where(usable[:, None, None], roots @ whiten, roots / 4)
        steps = (turned @ whiten @ slopes[:, :, None])[:, :, 0]
        trials = points[:, :, None] + steps[:, :, None] * _LENGTHS
        reached = true(trials.swapaxes(0, 1).reshape(dimension, -1)).reshape(len(active), -1)
        best, gains = reached.argmax(axis=1), reached.max(axis=1) - heights
        moved = active[gains > 0]
        modes.points[moved] = trials[np.arange(len(active)), :, best][gains > 0]
        modes.heights[moved], modes.roots[active] = reached.max(axis=1)[gains > 0], turned
        fits = usable & (sizes.min(axis=1) > 0.2) & (sizes.max(axis=1) < 5)
        stalls[active] = np.where(gains < _REACHED, stalls[active] + 1, 0)
        settled[active] = (fits & (gains < 4 * _REACHED) & (best == 0)) | (
            stalls[active] > np.where(fits, 0, 3)
        )
        # At its present pace, a start that is far behind would never catch up.
        settled[active] |= (
            usable
            & (turn > 3)
            & (
                modes.heights[active] + 100 * np.maximum(gains, 0.1) + _HOPELESS
                < modes.heights.max()
            )
        )
        kept = distinct(modes, settled, 1.0)
        modes, settled, stalls = modes.take(kept), settled[kept], stalls[kept]
    return modes.take(distinct(modes, np.ones(len(settled), bool), 1.5))

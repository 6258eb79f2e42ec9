"""The error of moved points: from the spread between replicates, and from drift over time."""

from __future__ import annotations

import numpy as np
from scipy import special

from soga.distributions.families import GAUSS
from soga.graph.forms import Array
from soga.inference.annealing.population import REPLICATES

_SIGMAS = 2.5
"""An error is this many standard errors."""
_LEVELS = np.array([0.025, 0.5, 0.975])
_MAX_SORTED = 48
_APART, _ASTRAY = 1.0, 5.0
"""In units of a point's own wandering: how far the points' averages may spread, and one may lie."""


class Ranges:
    """Where each point has been on average, and how far it has wandered from there."""

    def __init__(self, points: Array) -> None:
        self._origin, self._sums, self._moves = points, np.zeros((2, *points.shape)), 0

    def add(self, points: Array) -> None:
        offsets = points - self._origin
        self._sums += [offsets, offsets * offsets]
        self._moves += 1

    @property
    def are_apart(self) -> bool:
        """Whether some points keep to a region of their own, as in one of several modes."""
        shifts, squares = self._sums / self._moves
        wandering, means = np.sqrt((squares - shifts**2).mean(axis=1)), self._origin + shifts
        gaps = (means - np.median(means, axis=1, keepdims=True)) / wandering[:, None]
        return not (gaps.std(axis=1).max() < _APART and np.abs(gaps).max() < _ASTRAY)


def _error(terms: Array, apart: bool) -> float:
    """Of the average of `terms (moves, N)`."""
    spread = terms.mean(axis=0).reshape(-1, REPLICATES).mean(axis=0).std(ddof=1)
    standard, half = spread / np.sqrt(REPLICATES), len(terms) // 2
    drift = abs(terms[:half].mean() - terms[half:].mean())
    # The share of the points that a mode has caught says little of its mass.
    noise = spread if apart else _SIGMAS * standard
    memory = spread**2 / (terms.std() + 1e-300)  # Points that move slowly keep some of their start.
    return float(max(noise, memory, drift - 2 * _SIGMAS * standard))


def error(values: Array, valid: Array, apart: bool) -> float:
    """The worst among the results `values (R, moves, N)`, in their standard deviations.

    That of a quantile is half of one in normal scores.
    """
    worst, weights = 0.0, valid / valid.mean()
    scales = 2 * np.exp(GAUSS.log_density(special.ndtri(_LEVELS)))
    for row, own in enumerate(values):
        kept = own[valid]
        mean, deviation = kept.mean(), kept.std()
        if not np.isfinite(deviation):
            return np.inf
        if deviation <= 1e-13 * abs(mean):
            continue
        scores = np.where(valid, own - mean, 0.0) / deviation
        terms = [scores, (scores * scores - 1) / 2]
        if row % (len(values) // _MAX_SORTED + 1) == 0:
            for quantile, scale in zip(np.quantile(kept, _LEVELS), scales, strict=True):
                terms.append(((own <= quantile) - np.mean(kept <= quantile)) / scale)
        worst = max(worst, *[_error(term * weights, apart) for term in terms])
    return worst

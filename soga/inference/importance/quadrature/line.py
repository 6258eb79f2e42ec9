"""One outer unknown: its density along the whole line, in place of a search."""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array
from soga.inference.importance.quadrature import proposal
from soga.inference.importance.quadrature.fit import Fit, LogDensity, Target, true_density
from soga.mixtures.clustering import Gaussians

_FAR = 6 * 1.25 ** np.arange(1, 9)
_SPACING, _FIRST_WORK = (1 / 16, 1.0), 2000.0
"""The least and the greatest spacing of the first points, in normal scores; and the microseconds
that they may take."""
_RESOLVED = 0.04
"""A stretch is resolved if the log density leaves its chord by less. A cubic then follows a smooth
one to about a hundredth of that."""
_DEPTH, _LOOSENING = 100.0, 0.2
"""A stretch whose log mass is further below the greatest is not resolved, unless it has a peak.
Above that, each unit of depth allows this much more of the sag."""
_MAX_ROUNDS, _MAX_PIECES, _MAX_PEAKS = 12, 12, 48
_WAVY, _WAVES_REACH, _PEAK_DEPTH = 6, 4.0, 20.0
"""More peaks than the first are waves. They are followed to this score and this depth."""
_NOISE = 1e-6
"""A rise of the log density that is smaller makes no peak."""
_LEAST_SHARE, _WIDENING = 0.02, 1.15
"""Each peak's share of the proposal, and the factor on its variance."""
_LOOKOUTS = np.array([-6.5, -5, -4, -3, -2, 2, 3, 4, 5, 6.5])
"""The normal scores at which results are checked for what the nodes miss."""
_INTERPOLATING = 0.1
"""Microseconds a point."""


def _sags(places: Array, heights: Array) -> Array:
    """For each stretch between two places, about how far the heights leave its chord."""
    widths = np.diff(places)
    bends = np.abs(np.diff(np.diff(heights) / widths)) / (widths[1:] + widths[:-1])
    return np.asarray(
        np.maximum(np.append(bends[0], bends), np.append(bends, bends[-1])) * widths**2 / 4
    )


def _peaks(heights: Array) -> Array:
    """The places of those that rise above both of their valleys."""
    steps = np.diff(heights)
    moving = np.flatnonzero(np.abs(steps) > _NOISE * (1 + 1e-6 * np.abs(heights[1:])))
    return np.asarray(moving[:-1][(steps[moving[:-1]] > 0) & (steps[moving[1:]] < 0)] + 1)


def _with(density: LogDensity, places: Array, heights: Array, new: Array) -> tuple[Array, Array]:
    places, heights = np.append(places, new), np.append(heights, density(new[None]) - new**2 / 2)
    order = places.argsort(kind="stable")
    return places[order], heights[order]


def _swept(target: Target, work: float) -> tuple[Array, Array, bool]:
    """Even places and their log posterior densities. Waves can hide a peak of any height, so the
    spacing is halved until they stop multiplying. Also gives whether they have."""
    density, spacing = true_density(target), np.clip(12 * target.cost / _FIRST_WORK, *_SPACING)
    even = np.linspace(-6, 6, 2 * int(6 / spacing) + 1)
    places, heights = _with(
        density, np.zeros(0), np.zeros(0), np.concatenate([-_FAR[::-1], even, _FAR])
    )
    before = _WAVY
    while (count := len(_peaks(np.maximum(heights, -1e300)))) > before:
        if 2 * len(places) * (target.cost + 0.2) > work:
            return places, heights, False
        inner = places[np.abs(places) <= _WAVES_REACH]
        places, heights = _with(density, places, heights, (inner[1:] + inner[:-1]) / 2)
        before = count * 5 // 4
    return places, heights, True


def _resolved(target: Target, places: Array, heights: Array) -> tuple[Array, Array, Array] | None:
    """With stretches divided until all that have mass or a peak are resolved; and the peaks. `None`
    if the density is not that smooth."""
    for _ in range(_MAX_ROUNDS):
        # Overflow makes the far ends impossible. Anything else that does is an edge, or a gap.
        finite = np.flatnonzero(heights > -np.inf)
        if len(finite) < 8 or finite[-1] - finite[0] >= len(finite):
            return None
        places, heights = places[finite], heights[finite]
        widths, sags, peaks = np.diff(places), _sags(places, heights), _peaks(heights)
        masses = np.maximum(heights[1:], heights[:-1]) + np.log(widths)
        depths = masses.max() - masses
        if len(peaks) > _WAVY:  # Those that cannot rise near the highest are left alone.
            rises = 2 * np.maximum(sags[peaks - 1], sags[peaks])
            peaks = peaks[heights[peaks] + rises > heights.max() - _PEAK_DEPTH]
        if not 0 < len(peaks) <= _MAX_PEAKS or min(depths[0], depths[-1]) < _DEPTH:
            return None
        depths[peaks - 1] = depths[peaks] = 0.0
        sags /= 1 + _LOOSENING * depths
        if not len(coarse := np.flatnonzero((depths < _DEPTH) & (sags > _RESOLVED))):
            return places, heights, peaks
        pieces = np.clip(np.ceil(1.5 * np.sqrt(sags[coarse] / _RESOLVED)), 2, _MAX_PIECES).astype(
            int
        )
        stretches = np.repeat(np.arange(len(coarse)), pieces - 1)
        shares = np.concatenate([np.arange(1, count) / count for count in pieces])
        new = places[coarse][stretches] + widths[coarse][stretches] * shares
        places, heights = _with(true_density(target), places, heights, new)
    return None


def _interpolated(places: Array, heights: Array) -> LogDensity:
    """A cubic through the nearest four places, which may not rise far above the nearest two."""
    differences, ceilings = [heights], np.maximum(heights[1:], heights[:-1]) + 1
    for order in range(1, 4):
        differences.append(np.diff(differences[-1]) / (places[order:] - places[:-order]))

    def log_density(points: Array) -> Array:
        z = points[0]
        stretch = np.searchsorted(places[1:-1], z)
        first = np.clip(stretch - 1, 0, len(places) - 4)
        result = differences[3][first]
        for order in (2, 1, 0):
            result = result * (z - places[first + order]) + differences[order][first]
        is_inside = (z > places[0]) & (z < places[-1])
        return np.where(is_inside, np.minimum(result, ceilings[stretch]) + z * z / 2, -np.inf)

    return log_density


def fitted(target: Target, work: float) -> Fit | None:
    """A Gaussian for each peak. `None` if the density has an edge, a jump or many high peaks."""
    places, heights, is_complete = _swept(target, work)
    if (found := _resolved(target, places, heights)) is None:
        return None
    places, heights, peaks = found
    weights = proposal.normalised(heights + np.log(np.gradient(places)))
    valleys = [first + heights[first:last].argmin() for first, last in zip(peaks, peaks[1:])]  # noqa: B905, RUF007
    masses, means, variances = [], [], []
    for own in np.split(np.arange(len(places)), valleys):
        shares = proposal.normalised(heights[own] + np.log(np.gradient(places)[own]))
        masses.append(weights[own].sum())
        means.append(shares @ places[own])
        variances.append(shares @ (places[own] - means[-1]) ** 2)
    shares = np.maximum(masses, _LEAST_SHARE)
    core = Gaussians(
        shares / shares.sum(),
        np.reshape(means, (-1, 1)),
        _WIDENING * np.reshape(variances, (-1, 1, 1)),
    )
    count = len(_LOOKOUTS)
    lookouts = Gaussians(np.ones(count), _LOOKOUTS[:, None], np.full((count, 1, 1), 0.2))
    density, cost = true_density(target), target.cost
    if cost > 2 * _INTERPOLATING:
        density, cost = _interpolated(places, heights), _INTERPOLATING
    return Fit(
        core, None, density, cost, 0.0 if is_complete else np.inf, scouts=lookouts, is_simple=True
    )

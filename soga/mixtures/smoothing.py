"""From weighted points on the line to a smooth table of their normal scores.

The points are pooled into cells. The log slope of the scores is then regressed on a polynomial and
on as few steps, kinks and bumps as the noise of the cells' masses leaves room for.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from soga.graph.forms import Array

_CELL = 0.07
"""The width of a cell in normal scores, where there are enough points for that."""
_SPANS = 40
"""Cells are also no wider than this part of the range, so that a valley has several."""
_FEWEST = 6
"""The least effective number of points in a cell."""
_REGULAR = 0.1
"""Where fourth differences of the log density are below this, points are a grid, free of noise."""
_FINER = 4
"""There, cells are this many times narrower."""
_EVENNESS = 0.1
"""Quasi-random errors cancel over long stretches, so that misses of the cdf count as well: as one
more observation, with this share of the error that independent cells would add up to."""
_GAP = 30.0
"""A spacing this many times its neighbours' is a gap. By chance, one in a million is."""
_OUTERMOST = 7.0
"""Beyond this score, sums of weights have no digits left."""
_FAINTEST = 1e-100
"""Fainter weights count as this, so that their squares are numbers."""
_MAX_MASS = 0.15
"""Points that put more than this into one cell are too few to smooth."""
_STRAY = 4.0
"""A fit that misses the cdf by this many standard errors has failed, and the cells stand."""
_FLOOR = 0.01
"""No cell's mass is fitted more closely than this share of it."""
_DEGREE = 7
_WIDTHS = (1.5, 3.0, 6.0, 12.0)
"""Of bumps, in cells."""
_GLOBAL, _LOCAL = 1.0, 14.0
"""What a term must take off chi-squared. Local terms are many, so that more pass by chance."""
_MAX_TERMS = 48
_END_SHARES = (0.6, 0.4, 0.2, 0.1, 0.05, 0.02)
"""The masses beside a bound in which a level density is looked for."""

_POWER = 5.0
"""What a power of the distance from a bound must take off chi-squared."""

_MAX_MOVED = 0.001
"""The most mass that a tail gains or loses in order to meet its neighbour smoothly."""
_SLOWEST = 0.2
"""A tail has fallen by at least this power of e at the outermost point."""
_BEYOND = np.arange(1, 41) * 0.5
"""A tail is tabulated where its mass has fallen by these powers of e."""


class _Cells(NamedTuple):
    edges: Array
    masses: Array
    """One more than `edges`: the first and the last are the tails."""
    noise: Array
    """The relative error of each mass, were the points random, or for a grid, out of step."""
    gaps: Array
    regular: Array


def smoothed(
    places: Array, weights: Array, rough: bool, repeats: float, bounded: tuple[bool, bool]
) -> tuple[Array, Array]:
    """Places and their scores. `places` rise strictly, and are logarithms at a `bounded` end.

    If the points are random, and not evenly spread, `repeats` of them are worth an independent one.
    """
    weights = np.maximum(weights, _FAINTEST)
    cells = _pooled(places, weights, rough, max(repeats, 1.0))
    if cells is None or cells.masses.max() > _MAX_MASS:
        return places, _scores((np.append(weights, 0) + np.append(0, weights)) / 2)
    (masses, share), are_level = _fitted(cells, bool(repeats)), [False, False]
    movable = 1.0 if repeats else 2 * _MAX_MOVED  # Evenly spread points have a good cdf.
    for end, way in ((0, 1), (-1, -1)):
        if bounded[end]:
            are_level[end] = _level(
                cells._replace(noise=cells.noise * share), masses[::way], way, all(bounded), movable
            )
    return _with_tails(cells, masses, bounded, are_level, places[[0, -1]])


def _scores(masses: Array) -> Array:
    """The normal scores of the edges between masses."""
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
    return np.asarray(
        np.copysign(special.ndtri(np.minimum(below, above) / masses.sum()), below - above)
    )


def _log_slopes(z: Array, masses: Array, widths: Array) -> Array:
    """Of the scores `z` in each cell. In a deep valley, their differences have no digits."""
    steps = np.diff(z)
    faint = masses[1:-1] * np.sqrt(2 * np.pi) * np.exp(z[1:] ** 2 / 2)
    return np.asarray(np.log(np.where(steps > 1e-8, steps, faint)) - np.log(widths))


def _around(values: Array, reach: int) -> Array:
    """Sums over the neighbours within `reach`."""
    return np.convolve(values, np.ones(2 * reach + 1))[reach:-reach]


def _cliffs(weights: Array) -> Array:
    """The spacings at which faint points end and heavy ones begin. No cell may span one."""
    reach, found = 2 * _FEWEST, np.zeros(len(weights) - 1, bool)
    places = reach + np.flatnonzero(weights[reach:-reach] > _GAP * weights[reach - 1 : -reach - 1])
    before = weights[places[:, None] - 1 - np.arange(reach)].max(axis=1)
    after = np.median(weights[places[:, None] + np.arange(reach)], axis=1)
    found[places - 1] = np.minimum(after, weights[places]) > _GAP * before
    return found


def _pooled(t: Array, weights: Array, rough: bool, repeats: float) -> _Cells | None:
    """Cells whose edges are points, each of which gives half of its weight to either side."""
    between = (np.append(weights, 0) + np.append(0, weights)) / 2
    z = _scores(between)
    first, last = np.searchsorted(z, [-_OUTERMOST, _OUTERMOST])
    first, last = max(first, _FEWEST // 2), min(last, len(t) - _FEWEST // 2) - 1
    if last - first < 4 * _FEWEST:
        return None
    spacings, inner = np.diff(t), between[1:-1]
    reach = 4 * _FEWEST if rough else 1
    typical = repeats * _around(weights**2, reach) / _around(weights, reach) + 1e-300
    wiggles = np.abs(np.diff(np.log(weights[1:] / spacings), 4))
    regular = _around(np.pad(wiggles < _REGULAR, 2, "edge"), 2 * _FEWEST) > 2 * _FEWEST
    counts = inner / typical[1:] / _FEWEST if rough else np.full(len(inner), 2 / _FEWEST)
    sizes = np.diff(z) / _CELL + spacings * (_SPANS / (t[last] - t[first]))
    sizes = np.where(regular, _FINER * sizes, np.minimum(counts, sizes))
    reached = np.append(0, np.cumsum(np.minimum(sizes[first:last], 1)))
    if reached[-1] < _DEGREE + 1:
        return None
    edges = first + np.searchsorted(reached, np.linspace(0, reached[-1], int(reached[-1]) + 1))
    is_gap = spacings * (2 * _FEWEST / _GAP + 1) > _around(spacings, _FEWEST)
    is_gap |= _cliffs(weights) | _cliffs(weights[::-1])[::-1]
    gaps = first + np.flatnonzero(is_gap[first:last])
    edges = np.unique(np.concatenate([edges, gaps, gaps + 1]))
    starts = np.append(0, edges + 1)
    masses = np.add.reduceat(between, starts)
    grain = np.add.reduceat(between * np.append(typical, typical[-1]), starts) / masses**2
    noise = np.sqrt(grain) if rough else grain / 2
    return _Cells(t[edges], masses, noise, is_gap[edges[:-1]], regular[edges[:-1]])


@cache
def _local_terms(count: int) -> Array:
    """Steps, kinks and bumps over `count` cells, one in each row."""
    offsets = np.arange(count) - np.arange(count)[:, None] + 0.0
    bumps = [np.exp(-0.5 * np.minimum((offsets[:: int(w)] / w) ** 2, 100)) for w in _WIDTHS]
    return np.concatenate([offsets > 0, np.maximum(offsets[::2], 0), *bumps])


def selected(terms: Array, target: Array, prices: Array, free: int = 3) -> list[int]:
    """Forward selection by least squares, among the rows of `terms`. The first are free."""
    left = np.einsum("ij,ij->i", terms, terms)
    least, basis = 1e-9 * left + 1e-300, np.zeros((_MAX_TERMS, len(target)))
    overlaps, chosen = terms @ target, list[int]()
    for step in range(min(_MAX_TERMS, len(target) - 1)):
        gains = np.where(left > least, overlaps**2 / np.maximum(left, least) / prices, 0.0)
        best = step if step < free else int(gains.argmax())
        if step >= free and gains[best] < 1:
            break
        new = terms[best] - (basis[:step] @ terms[best]) @ basis[:step]
        basis[step] = new = new / (np.sqrt(new @ new) + 1e-300)
        shares = terms @ new
        left, overlaps = left - shares**2, overlaps - shares * (new @ target)
        chosen.append(best)
    return chosen


def _fitted(cells: _Cells, is_random: bool) -> tuple[Array, float]:
    """The masses of the cells without their noise, and what share of `cells.noise` that was."""
    widths, seen = np.diff(cells.edges), cells.masses[1:-1]
    masses, z = cells.masses.copy(), _scores(cells.masses)
    logs, noise = _log_slopes(z, masses, widths), cells.noise[1:-1]
    free = ~(cells.gaps | cells.regular)
    if free.sum() <= _DEGREE:
        return masses, 1.0
    # Evenly spread points show less noise than random ones would.
    wiggles = np.pad(np.abs(np.diff(logs, 4)) / np.sqrt(70), 2, "edge") / noise
    share = 1.0 if is_random else min(1.25 * np.minimum(wiggles[free], 2.5).mean(), 1.0)
    noise = np.hypot(noise * share, _FLOOR)
    below, squares = np.cumsum(seen) / seen.sum(), (noise * seen) ** 2
    spread = (1 - below) ** 2 * np.cumsum(squares) + below**2 * np.cumsum(squares[::-1])[::-1]
    checked = slice(1, None, 3)
    pull = (not is_random) / (_EVENNESS * np.sqrt(spread[checked] * len(seen) / 3) + 1e-9)
    drift = ((np.tri(len(seen))[checked] - below[checked, None]) * pull[:, None] * free).T

    def whitened(rows: Array) -> Array:
        expected = masses[1:-1]
        weights = free / noise * np.sqrt(expected / seen)
        return np.concatenate([rows * weights, (rows * expected) @ drift], axis=-1)

    def polynomials(z: Array) -> Array:
        angles = np.arccos(np.clip((z[1:] + z[:-1] - z[0] - z[-1]) / (z[-1] - z[0]), -1, 1))
        return np.asarray(np.cos(np.arange(_DEGREE + 1)[:, None] * angles))

    local = _local_terms(-(-len(seen) // 64) * 64)[:, : len(seen)]
    terms = np.concatenate([polynomials(z), local])
    prices = np.where(np.arange(len(terms)) <= _DEGREE, _GLOBAL * (1 + 2 * is_random), _LOCAL)
    chosen = selected(whitened(terms), whitened(logs), prices)
    target = logs
    for _ in range(2):  # Fisher scoring, so that masses are right on average, and not their logs.
        rows = terms[chosen]
        fit = np.linalg.lstsq(whitened(rows).T, whitened(target), rcond=1e-9)[0] @ rows
        masses[1:-1] = np.where(free, masses[1:-1] * np.exp(np.clip(fit - logs, -3, 3)), seen)
        masses[1:-1] *= seen.sum() / masses[1:-1].sum()
        z = _scores(masses)
        logs, terms[: _DEGREE + 1] = _log_slopes(z, masses, widths), polynomials(z)
        target = logs + np.minimum(seen / masses[1:-1] - 1, 3)
    misses = np.abs(np.cumsum(masses[1:-1] - seen))
    return masses if (misses <= _STRAY * np.sqrt(spread)).all() else cells.masses, share


def _level(cells: _Cells, masses: Array, way: int, is_enclosed: bool, movable: float) -> bool:
    """Whether the density meets a bound at a finite height, as far as the points can tell. If so,
    `masses`, which start at that bound, are changed to do that."""
    t, seen, noise = way * cells.edges[::way], cells.masses[::way], cells.noise[::way]
    with np.errstate(over="ignore"):
        edges = np.append(0.0, special.expit(t) if is_enclosed else np.exp(t - np.median(t)))
    for share in _END_SHARES:
        count = min(int(np.searchsorted(np.cumsum(seen), share)), len(t))
        if count < _FEWEST - 2 or cells.regular[::way][: count - 1].any():
            break
        widths = np.diff(edges[: count + 1]) / edges[count]
        if widths.min() <= 0 or widths[0] > 0.3:
            break
        middles, weights = np.cumsum(widths) - widths / 2, 1 / np.hypot(noise[:count], _FLOOR)
        powers, target = (
            middles ** np.arange(3)[:, None] * weights,
            np.log(seen[:count] / widths) * weights,
        )
        powers = powers[selected(powers, target, np.full(3, _GLOBAL * 3), free=1)]
        misses, others = (
            np.linalg.lstsq(rows.T, target, rcond=None)[0] @ rows - target
            for rows in (powers, np.vstack([powers, np.log(middles) * weights]))
        )
        chi_squared, before = misses @ misses, np.log(masses[:count] / seen[:count]) * weights
        if chi_squared > min(others @ others + _POWER, before @ before + 2 * _POWER):
            continue
        level, blend = seen[:count] * np.exp(misses / weights), middles**3
        own = (1 - blend) * level + blend * masses[:count]
        own += (masses[:count].sum() - own.sum()) * own * (1 - blend) / (own @ (1 - blend))
        if np.abs(np.cumsum(own - masses[:count])).max() < movable:
            masses[:count] = own
            return True
    return False


def _with_tails(
    cells: _Cells,
    masses: Array,
    bounded: tuple[bool, bool],
    are_level: list[bool],
    outermost: Array,
) -> tuple[Array, Array]:
    """Towards a bound, the density goes on as a power of the distance."""
    edges, masses = cells.edges, masses.copy()
    widths, rates = np.diff(edges), [0.0, 0.0]
    for end, way in ((0, 1), (-1, -1)):
        if are_level[end]:
            rates[end] = 1.0
        elif bounded[end]:
            (outer, inner), (tail, near, far) = widths[::way][:2], masses[::way][:3]
            rate = np.log(far / inner * outer / near) * 2 / (outer + inner)
            # The mass that continues the last two cells, as far as the points allow.
            slack = min(np.exp(2 * cells.noise[end]), 1 + _MAX_MOVED / tail)
            wanted = near / np.expm1(rate * outer) if rate > 0 else np.inf
            masses[end] = tail = np.clip(wanted, tail / slack, tail * slack)
            slowest = _SLOWEST / abs(edges[end] - outermost[end])
            rates[end] = max(np.log1p(near / tail) / outer, slowest)
    places, z = [edges], [_scores(masses)]
    for end, way in ((0, 1), (-1, -1)):
        if bounded[end]:
            places.append(edges[end] - way * _BEYOND / rates[end])
            z.append(way * special.ndtri(masses[end] / masses.sum() * np.exp(-_BEYOND)))
    order = np.concatenate(places).argsort()
    return np.concatenate(places)[order], np.concatenate(z)[order]

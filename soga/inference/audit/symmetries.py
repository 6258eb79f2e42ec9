"""Exchanges of unknowns and flips of their signs that leave a density as it is.

One is guessed by matching the places of two chains, and then tested on the density. All chains can
then sample one mode, and each draw is mirrored at random.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from soga.graph.forms import Array

_APART = 3.0
"""Chains whose means differ by so many of their own deviations are in different places."""
_MAX_MATCHED, _MAX_TRIED = 300, 16
_MAX_ELEMENTS, _MAX_CELLS = 50_000, 2**23
_EQUAL, _ROUNDING = 1e-5, 1e-12
"""How far log densities may differ: outright, and as a share of their size, which may be huge."""

_OVERLAP = (1.0, 6.0)
"""In deviations. A nearer image is the mode itself, and a further one is another mode."""


def _applied(images: Array, values: Array) -> Array:
    """A symmetry takes each coordinate from a row of `values`, or of `-values` after those."""
    return np.asarray(np.concatenate([values, -values])[images])


def _composed(first: Array, second: Array) -> Array:
    """Each of `first (G, D)`, and then `second (D,)`."""
    size = len(second)
    return np.asarray((first[:, second % size] + second // size * size) % (2 * size))


def _guesses(own: Array, aim: Array) -> Iterator[Array]:
    """Maps that would take one chain to another. Each has its means and deviations, `(2, D)`."""
    from scipy.optimize import linear_sum_assignment

    size = own.shape[1]
    differs = np.abs(own[0] - aim[0]) > _APART * np.maximum(own[1], aim[1])
    yield np.arange(size) + size * (differs & (own[0] * aim[0] < 0))
    yield np.arange(size) + size * (own[0] * aim[0] < 0)
    moved = np.arange(size) if size <= _MAX_MATCHED else np.flatnonzero(differs)[:_MAX_MATCHED]
    (means, deviations), (targets, widths) = own[:, None, moved], aim[:, moved, None]
    same, flipped = (
        (side * means - targets) ** 2 / (deviations * widths) + np.log(deviations / widths) ** 2
        for side in (1, -1)
    )
    for flips in np.inf, 0.3:
        for staying in 0.0, 0.3, 3.0:  # Unknowns that no symmetry moves may be alike by chance.
            costs = np.minimum(same, flipped + flips) - staying * np.eye(len(moved))
            rows, columns = linear_sum_assignment(np.nan_to_num(costs).clip(max=1e6))
            images = np.arange(size)
            images[moved] = moved[columns] + size * (flipped + flips < same)[rows, columns]
            yield images


class Symmetries:
    """The group that has been found so far. Draws are `(D, moves, chains)`."""

    def __init__(self, log_density: Callable[[Array], Array], size: int) -> None:
        self._log_density, self._generators = log_density, list[Array]()
        self._elements = np.arange(size)[None]

    def __len__(self) -> int:
        return len(self._elements)

    def _holds(self, images: Array, points: Array) -> bool:
        logs = self._log_density(np.hstack([points, _applied(images, points)])).reshape(2, -1)
        return bool((np.abs(logs[0] - logs[1]) < _EQUAL + _ROUNDING * np.abs(logs[0])).all())

    def _add(self, images: Array) -> None:
        """With all that it generates, unless those are too many."""
        generators, size = [*self._generators, images], len(images)
        weights = np.random.default_rng(0).integers(2**40, size=size)
        elements = newest = self._elements
        while len(newest):
            made = np.vstack([_composed(newest, own) for own in generators])
            keys, first = np.unique(made @ weights, return_index=True)
            newest = made[first[~np.isin(keys, elements @ weights)]]
            elements = np.vstack([elements, newest])
            if len(elements) > min(_MAX_ELEMENTS, _MAX_CELLS // size):
                return
        self._generators, self._elements = generators, elements

    def _nearest(self, mean: Array, aim: Array) -> tuple[Array, Array]:
        """The element that takes a mean nearest to a chain, and how far all elements take it."""
        gaps = (((_applied(self._elements, mean) - aim[0]) / aim[1]) ** 2).sum(axis=1)
        return self._elements[gaps.argmin()], np.sqrt(gaps)

    def extend(self, draws: Array) -> bool:
        """Look for symmetries between the first chain and the others. Gives whether any was new."""
        places = np.array([draws.mean(axis=1), draws.std(axis=1) + 1e-300])
        aim, before, tried = places[:, :, 0], len(self), 0
        # One chain alone may be where the density ignores an unknown, as for an empty cluster.
        probes = draws[:, -1]
        for chain in range(1, draws.shape[2]):
            own = places[:, :, chain]
            gaps = np.abs(_applied(self._nearest(own[0], aim)[0], own[0]) - aim[0])
            if (gaps > _APART * places[1].max(axis=1)).any() and (tried := tried + 1) <= _MAX_TRIED:
                guesses = {images.tobytes(): images for images in _guesses(own, aim)}
                guesses.pop(self._elements[0].tobytes(), None)
                for images in guesses.values():
                    if self._holds(images, draws[:, -4:, chain]) and self._holds(images, probes):
                        self._add(images)
                        break
        return len(self) > before

    def folded(self, draws: Array) -> Array:
        """With each chain mirrored to where the first is."""
        aim = np.array([draws[:, :, 0].mean(axis=1), draws.std(axis=1).mean(axis=1) + 1e-300])
        chains = [
            _applied(self._nearest(own.mean(axis=1), aim)[0], own)
            for own in np.moveaxis(draws, 2, 0)
        ]
        return np.stack(chains, axis=2)

    def spread(self, points: Array, generator: np.random.Generator) -> Array:
        """Each of `points (D, N)`, mirrored at random."""
        images = self._elements[generator.integers(len(self), size=points.shape[1])]
        return np.take_along_axis(np.vstack([points, -points]), images.T, axis=0)

    def log_count(self, draws: Array) -> tuple[float, float]:
        """Of the modes, for folded draws; and its error where they overlap."""
        aim = np.array([draws.mean(axis=(1, 2)), draws.std(axis=(1, 2)) + 1e-300])
        gaps = self._nearest(aim[0], aim)[1]
        least, most = (math.log(np.count_nonzero(gaps < end)) for end in _OVERLAP)
        return math.log(len(self)) - (least + most) / 2, (most - least) / 2

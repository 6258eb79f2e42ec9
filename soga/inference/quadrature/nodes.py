"""The fixed points that stand in for random numbers, so that every call gives the same result."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from soga.graph.forms import Array

REPLICATES = 8
"""Each such stretch of Sobol's points is an even set too. The spread between them is the error."""
_MAX_SOBOL = 256
"""In later dimensions than this, Sobol's points are no more even than seeded random ones."""
_BITS = 30


@lru_cache(maxsize=24)
def _sobol(dimension: int, count: int) -> Array:
    from scipy.stats import qmc  # Slow to import, and exact models never get here.

    points = qmc.Sobol(dimension, seed=0, bits=_BITS).random(count)
    return np.asarray(np.ldexp(points.T, _BITS).astype(np.uint32))


def _normals(dimension: int, count: int, seed: int) -> Array:
    generator, even = np.random.default_rng(seed), min(dimension, _MAX_SOBOL)
    points = _sobol(min(1 << max(even - 1, 3).bit_length(), _MAX_SOBOL), count)[:even]
    shifts = generator.integers(2**_BITS, size=(even, 1), dtype=np.uint32)
    normals = np.empty((dimension, count))
    normals[:even] = special.ndtri(np.ldexp((points ^ shifts) + 0.5, -_BITS))
    generator.standard_normal(out=normals[even:])
    normals.flags.writeable = False
    return normals


_remembered = lru_cache(maxsize=256)(_normals)


def normals(dimension: int, count: int, seed: int = 0) -> Array:
    """`(dimension, count)` standard normal scores."""
    make = _remembered if dimension * count <= 2**16 else _normals
    return make(dimension, count, seed)


def power_of_two(value: float, low: int, high: int) -> int:
    """The largest power of two up to a value, within limits."""
    return 1 << int(min(max(value, low), max(high, low))).bit_length() - 1

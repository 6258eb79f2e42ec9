"""The fixed points that stand in for random numbers, so that every call gives the same result."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import special

from soga.density.evaluation import current_options
from soga.graph.forms import Array

REPLICATES = 8
"""Each such stretch of Sobol's points is an even set too. The spread between them is the error."""
_MAX_SOBOL = 256
"""In later dimensions than this, Sobol's points are no more even than seeded random ones."""
_BITS = 30


def _direction_numbers(dimension: int) -> Array:
    """`(dimension, bits)`, by the recurrence of each dimension's polynomial."""
    text = Path(__file__).with_name("sobol.txt").read_text()
    rows = [[1] * _BITS]
    for line in [line for line in text.splitlines() if line[0] != "#"][: dimension - 1]:
        polynomial, *numbers = map(int, line.split())
        degree = len(numbers)
        while len(numbers) < _BITS:
            following = numbers[-degree]
            for back in range(1, degree + 1):
                following ^= (polynomial >> (degree - back) & 1) * numbers[-back] << back
            numbers.append(following)
        rows.append(numbers)
    return np.asarray(np.array(rows) << np.arange(_BITS)[::-1])


@lru_cache(maxsize=8)
def _scrambled(dimension: int) -> tuple[Array, Array]:
    """The direction numbers after a fixed linear scramble, and the first point."""
    generator, powers = np.random.default_rng(0), 1 << np.arange(_BITS)
    first = generator.integers(2, size=(dimension, _BITS), dtype=np.uint32) @ powers
    mixing = np.tril(generator.integers(2, size=(dimension, _BITS, _BITS), dtype=np.uint32), -1)
    digits = _direction_numbers(dimension)[:, None, :] // powers[::-1, None] % 2
    numbers = powers[::-1] @ ((mixing @ digits + digits) % 2)
    return numbers.astype(np.uint32), first.astype(np.uint32)


@lru_cache(maxsize=24)
def _sobol(dimension: int, count: int) -> Array:
    """`(dimension, count)`, as whole numbers. SciPy's would cost the import of `scipy.stats`."""
    numbers, first = _scrambled(dimension)
    points = first[:, None]
    for bit in range((count - 1).bit_length()):  # In the order of the Gray code.
        points = np.hstack([points, points[:, ::-1] ^ numbers[:, bit, None]])
    return points[:, :count]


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
    """`(dimension, count)` standard normal scores. The option `seed` shifts them."""
    make = _remembered if dimension * count <= 2**16 else _normals
    return make(dimension, count, seed + (int(current_options().seed) << 32))


def power_of_two(value: float, low: int, high: int) -> int:
    """The largest power of two up to a value, within limits."""
    return 1 << int(min(max(value, low), max(high, low))).bit_length() - 1

"""The shortest interval that holds a given probability."""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Bounds
from soga.mixtures.univariate import Univariate

_FIRST_GRID, _GRID, _ROUNDS = 257, 17, 6
"""The first grid finds the best of several modes. Each later one is eight times as fine."""
_SAME_WIDTH = 1e-12
"""Intervals whose widths differ by this share are equally short, and the likeliest is taken."""


def shortest(own: Univariate, confidence: float) -> Bounds:
    if confidence == 0:
        return (mode := own.mode(True)), mode
    starts = np.maximum(own.cdf(own.points) - own.masses, 0.0)
    fits = starts + confidence <= 1 + _SAME_WIDTH
    lows, highs = own.points[fits], own.ppf(np.minimum(starts[fits] + confidence, 1.0))
    if own.has_density:
        levels = np.linspace(0, 1 - confidence, _FIRST_GRID)
        for _ in range(_ROUNDS):
            low, high = own.ppf(np.array([levels, np.minimum(levels + confidence, 1.0)]))
            best = int(np.argmin(high - low))
            around = levels[max(best - 1, 0)], levels[min(best + 1, len(levels) - 1)]
            levels = np.linspace(*around, _GRID)
        lows, highs = np.append(lows, low[best]), np.append(highs, high[best])
    widths = highs - lows
    held = own.cdf(highs) - own.cdf(lows) + own.pmf(lows)
    best = int(np.argmax(np.where(widths <= widths.min() * (1 + _SAME_WIDTH), held, -1.0)))
    return float(lows[best]), float(highs[best])

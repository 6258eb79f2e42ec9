"""Coordinates without bounds, for a value that has some."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.graph.forms import INF


class Unbounding(NamedTuple):
    """A smooth map from an interval onto the line, which also draws in long tails."""

    low: float
    high: float
    centre: float = 0.0
    unit: float = 1.0

    def forward(self, x: Any) -> Any:
        low, high = self[:2]
        if low == -INF and high == INF:
            return np.arcsinh((x - self.centre) / self.unit)
        x = np.clip(x, low, high)
        if high == INF or low == -INF:
            return np.log(x - low) if high == INF else -np.log(high - x)
        return np.log(x - low) - np.log(high - x)

    def backward(self, t: Any) -> Any:
        low, high = self[:2]
        t = np.clip(t, -700, 700)
        if low == -INF and high == INF:
            return self.centre + self.unit * np.sinh(t)
        if high == INF or low == -INF:
            return low + np.exp(t) if high == INF else high - np.exp(-t)
        share = (high - low) * special.expit(-np.abs(t))
        return np.where(t < 0, low + share, high - share)

    def log_slope(self, x: Any) -> Any:
        low, high = self[:2]
        if low == -INF and high == INF:
            return -np.log(np.hypot(x - self.centre, self.unit))
        return np.log(1 / (x - low) + 1 / (high - x))

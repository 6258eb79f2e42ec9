"""What a fit has learnt of its outer unknowns, kept so that a later question need not fit again.

A later graph with the same observations has the same density, which is tested at a few points.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from soga.graph.forms import Array

PROBES = 4


class Memory(NamedTuple):
    """It holds no functions, so that it pickles."""

    probes: Array
    logs: Array
    """The log density at those."""
    content: Any
    """Quadrature's `Fit`, or the sampler's `Kept`."""
    is_sampled: bool

    def matches(self, logs: Array, slack: float) -> bool:
        return bool(np.allclose(logs, self.logs, rtol=1e-10, atol=slack))

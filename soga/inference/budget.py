"""Work is bounded by a count and not by the clock, so that results repeat."""

from __future__ import annotations

import math
from collections.abc import Callable

from soga.semantics.run import OutOfWork

Advance = Callable[[int, int], None]


class Budget:
    """Work is counted in estimated microseconds."""

    def __init__(self, allowed: float, tolerance: float, advance: Advance) -> None:
        self.allowed, self.tolerance, self.advance = allowed, tolerance, advance
        self.spent = 0.0
        self.limit = math.inf
        """Past this, whatever loop is running is stopped."""
        self.reserve = 0.0
        """More that may be spent on an answer that is nearly good enough."""
        self.expected = 0.0
        """What the whole run should take, if that is known."""

    @property
    def left(self) -> float:
        return self.allowed - self.spent

    def spend(self, work: float) -> None:
        self.spent += work
        if self.spent > self.limit:
            raise OutOfWork
        self.advance(int(self.spent / 1000), int(self.expected / 1000))

"""Work is bounded by a count and not by the clock, so that results repeat."""

from __future__ import annotations

from collections.abc import Callable

Advance = Callable[[int, int], None]


class Budget:
    """Work is counted in estimated microseconds."""

    def __init__(self, allowed: float, tolerance: float, advance: Advance) -> None:
        self.allowed, self.tolerance, self.advance = allowed, tolerance, advance
        self.spent = 0.0
        self.overdraft = 2.0
        """A search may begin if it should take up to this many times what is left."""
        self.reserve = 0.0
        """More that may be spent on an answer that is nearly good enough."""

    @property
    def left(self) -> float:
        return self.allowed - self.spent

    def spend(self, work: float) -> None:
        self.spent += work
        self.advance(int(self.spent / 1000), 0)

"""The ways in which inference approximates."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

from soga.errors import Site


class Reason(Enum):
    """Each value is what a person reads, with `{}` for the name of a function or a family."""

    TRUNCATION = "truncated a Gaussian"
    ROUNDING = "left out far tails when rounding"
    PRODUCT = "matched the moments of a product"
    FUNCTION = "matched the moments of `{}`"
    DRAW = "stood a Gaussian mixture in for {}"
    PARAMETERS = "matched the moments of {}'s parameters"
    SCALED_DRAW = "multiplied a draw by a random scale"
    NOISE_SCALE = "used the mean square of a random scale"
    LIKELIHOOD = "matched moments after a {} likelihood"
    PRUNED = "pruned components"
    MERGED = "merged components, to keep their number down"
    PRIOR = "took an approximate posterior as a prior"
    TAIL = "left out the far tail of an endless count"
    LOOP = "left out the paths still looping, of probability {}"
    INTEGRATED = "integrated numerically"
    PROPAGATED = "matched the moments of these observations jointly"
    LONG_TAIL = "a long tail or a rare outcome leaves a standard deviation unsure, by {}"
    EVIDENCE = "the log evidence is unsure, by {}"
    BRANCHES = "solved for each outcome apart, and mixed draws of those"
    SIMULATED = "simulated as plain Python, which may miss outcomes rarer than {}"
    SAMPLED = "sampled under these observations"


class Note(NamedTuple):
    """A line that approximated."""

    site: Site
    reason: Reason
    detail: str = ""

    @property
    def text(self) -> str:
        return self.reason.value.format(self.detail)

"""The options of a model."""

from __future__ import annotations

import dataclasses
import math
from numbers import Integral, Real
from typing import Any, ClassVar, Literal

from soga.errors import ModelError

MAX_ORDER = 12
"""Above this, the moment matrices of a truncation are too ill-conditioned for float64."""

DEFAULT_COMPONENTS = 4096
"""The size up to which a mixture is left unreduced when `max_components` is not set."""


@dataclasses.dataclass(frozen=True)
class Options:
    """Validated options. `docs/api.md` describes each."""

    order: int | Literal["auto"] = "auto"
    max_components: int | None = None
    tolerance: float = 0.05
    method: Literal["auto", "sampling"] = "auto"
    seed: int = 0
    progress: bool | None = None
    compile: bool | None = None
    threads: int | None = None
    max_nodes: int = 1_000_000
    max_turns: int = 2_000_000
    max_unroll: int = 8192
    max_depth: int = 1000
    max_paths: int = 4096
    max_states: int = 1_000_000
    max_memory: int = 1_000_000_000

    is_hasty: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.order != "auto":
            check_order(self.order)
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < math.inf):
            raise ModelError(
                f"tolerance must be a positive number, but is {self.tolerance!r}",
                "Give it in posterior standard deviations, such as `tolerance=0.05`.",
            )
        if self.method not in ("auto", "sampling"):
            raise ModelError(
                f'method must be "auto" or "sampling", but is {self.method!r}',
                "Leave it out to let soga decide.",
            )
        if self.method == "sampling" and self.order != "auto":
            raise ModelError(
                f'method="sampling" aims at the true posterior, and order={self.order} does not',
                "Leave out one of the two.",
            )
        if isinstance(self.seed, bool) or not isinstance(self.seed, Integral) or self.seed < 0:
            raise ModelError(
                f"seed must be a whole number, 0 or more, but is {self.seed!r}",
                "Give one such as `seed=1`.",
            )
        for name in "progress", "compile":
            if (value := getattr(self, name)) not in (None, True, False):
                raise ModelError(
                    f"{name} must be True, False or None, but is {value!r}",
                    "Leave it out to let soga decide.",
                )
        if self.threads is not None:
            check_count("threads", self.threads)
        for name, value in vars(self).items():
            if name.startswith("max_") and not (name == "max_components" and value is None):
                check_count(name, value)

    @property
    def may_simulate(self) -> bool:
        """A limit that the user has set is kept, as is the paper's semantics."""
        limits = [own for own in dataclasses.fields(self) if own.name.startswith("max_")]
        return self.order == "auto" and all(
            getattr(self, own.name) == own.default for own in limits
        )

    def changed(self, **changes: Any) -> Options:
        """These options with some replaced."""
        for name in changes.keys() - vars(self).keys():
            raise ModelError(
                f"there is no option `{name}`", f"The options are {', '.join(vars(self))}."
            )
        return dataclasses.replace(self, **changes)


class HastyOptions(Options):
    """For a first attempt, which gives up early where running the model may be the quicker."""

    is_hasty = True


def check_count(name: str, value: Any) -> int:
    """`value`, if it is a positive integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ModelError(
            f"{name} must be a positive integer, but is {value!r}",
            "Give a fixed whole number, 1 or more.",
        )
    return int(value)


def check_order(order: Any) -> int:
    """`order`, if moments can be matched up to it."""
    if not isinstance(order, Integral) or not 2 <= int(order) <= MAX_ORDER:
        raise ModelError(
            f"order must be an integer from 2 to {MAX_ORDER}, but is {order!r}",
            'For more accuracy, give the model `order="auto"` and a lower `tolerance`.',
        )
    return int(order)

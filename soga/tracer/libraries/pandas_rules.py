"""Rules for the functions and methods of pandas."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.tracer.values import broadcasting

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


RULES: dict[Any, Callable[..., Any]] = {}


def intercept(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The value of a library call that is handled here, or else `NotImplemented`."""
    if function is np.sum and len(args) in (1, 2) and kwargs.keys() <= {"axis"}:
        total = broadcasting.sum_along(tracer, args[0], (*args, kwargs.get("axis"))[1])
        return NotImplemented if total is None else total
    return NotImplemented

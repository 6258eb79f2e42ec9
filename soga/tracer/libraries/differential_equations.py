"""Rules for SciPy's solvers of differential equations."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


RULES: dict[Any, Callable[..., Any]] = {}


def intercept(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The value of a library call that is handled here, or else `NotImplemented`."""
    return NotImplemented

"""Rules for linear algebra on random values."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.tracer.libraries.numpy_rules import dot

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


RULES: dict[Any, Callable[..., Any]] = {
    np.linalg.solve: lambda tracer, matrix, vector: dot(tracer, np.linalg.inv(matrix), vector),
}


def intercept(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The value of a library call that is handled here, or else `NotImplemented`."""
    return NotImplemented

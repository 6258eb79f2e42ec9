"""Rules for SciPy's functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from soga.tracer.libraries.numpy_rules import along
from soga.tracer.libraries.standard import (
    sum_of,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


def _softmax(tracer: Tracer, items: list[Any]) -> list[Any]:
    powers = [np.exp(item) for item in items]
    return [power / sum_of(tracer, powers) for power in powers]


RULES: dict[Any, Callable[..., Any]] = {
    special.softmax: lambda tracer, x, axis=-1: along(_softmax)(tracer, x, axis),
    special.logsumexp: along(lambda tracer, items: np.log(sum_of(tracer, map(np.exp, items)))),
}

"""Random values that are undefined because data are missing."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from soga.distributions.parameters import Gap, is_missing
from soga.errors import ModelError
from soga.graph.forms import Array
from soga.tracer.values.symbolic import MISSING, Random, active


class Undefined(Gap, Random):
    """A random number times a missing predictor, or a draw that has one as a parameter.

    Arithmetic passes it on, and it may be observed to equal a missing outcome. Any other use
    raises its error.
    """

    def fail(self, *_: Any) -> NoReturn:
        raise self.error

    __bool__ = __float__ = __index__ = __hash__ = fail


def undefined(error: ModelError) -> Undefined:
    error.at(active().builder.site)
    return Undefined(error)


def passed_on(compares: bool, values: tuple[Any, ...]) -> Any:
    """The result of a ufunc of single values, of which one is a `Gap`."""
    gap = next(value for value in values if isinstance(value, Gap))
    if not compares:
        return gap if type(gap) is Undefined else undefined(gap.error)
    if any(map(is_missing, values)):
        return MISSING
    raise gap.error


def missing_predictor(rows: Array | list[int], shape: tuple[int, ...]) -> ModelError:
    """The error for data that are not finite in some rows of a flattened array."""
    place = tuple(map(int, np.unravel_index(rows[0], shape)))
    for missing in active().builder.missing_labels.values():
        if missing.mask.shape == shape[:1] and missing.mask[place[0]]:
            return missing.error(place[0])
    more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
    return ModelError(
        "a random value is combined with data that are missing, or not a finite number, in row "
        f"{place[0] if len(place) == 1 else place}{more} (counting from 0)",
        "A row is skipped only if its observed value is missing. Drop or fill those entries.",
    )

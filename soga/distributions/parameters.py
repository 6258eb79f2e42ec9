"""The values that a parameter may take, and numbers as they come out of users' data."""

from __future__ import annotations

import datetime
import sys
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from soga.errors import ModelError
from soga.graph.forms import INF, Array, Form, Region

SUM_TOLERANCE = 1e-6
"""How far probabilities may sum from 1: enough for float32 and for seven printed digits."""


class Domain(NamedTuple):
    region: Region
    text: str
    integer: bool = False

    def error(self, name: str, value: str) -> ModelError:
        return ModelError(
            f"{name} must be {self.text}, but {value}",
            f"Correct it or, if it is random, draw it from a distribution that is {self.text}.",
        )

    def checked(self, name: str, value: Any) -> Any:
        """A concrete parameter as a float or a float array, if it is valid."""
        if type(value) in (float, int) and self.region.holds(value):
            if not self.integer or not value % 1:
                return float(value)
        numbers = to_numbers(value, name)
        valid = self.region.holds(numbers)
        if self.integer:
            valid &= np.floor(numbers) == numbers
        if not valid.all():
            wrong = numbers[~valid].flat[0]
            row = f" in row {np.argwhere(~valid)[0, 0]}" if numbers.ndim and wrong != wrong else ""
            raise self.error(name, f"is {wrong:g}{row}")
        return numbers if numbers.ndim else float(numbers)


REAL = Domain(Region(-INF, INF), "a finite number")
POSITIVE = Domain(Region(0.0, INF), "positive and finite")
NON_NEGATIVE = Domain(Region(0.0, INF, True), "finite and not negative")
PROBABILITY = Domain(Region(0.0, 1.0, True, True), "between 0 and 1")
WHOLE = Domain(Region(-INF, INF), "a whole number", integer=True)
COUNT = Domain(Region(0.0, INF, True), "a whole number, 0 or more", integer=True)


class Gap:
    """What stands for a value that missing data leave undefined, and the error for using it."""

    def __init__(self, error: ModelError) -> None:
        self.error = error


def is_missing(value: Any) -> bool:
    """Whether one entry of data is `None`, NaN, `pd.NA`, `NaT`, masked or null."""
    if isinstance(value, float | np.floating):
        return bool(value != value)
    pandas, masked = sys.modules.get("pandas"), sys.modules.get("numpy.ma")
    return (
        value is None
        or (pandas is not None and (value is pandas.NA or value is pandas.NaT))
        or (masked is not None and value is masked.masked)
        or (hasattr(type(value), "as_py") and not value.is_valid)
    )


def is_absent(item: Any) -> bool:
    """Whether a datum is missing, or a random number would be NaN in plain Python."""
    return isinstance(item, Gap) or is_missing(item.const if isinstance(item, Form) else item)


def to_array(value: Any) -> Array:
    """Data as an array, in positional order, with NaN for masked entries."""
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return np.where(value.mask, np.nan, np.asarray(value))
    try:
        return np.asarray(value.as_py() if hasattr(type(value), "as_py") else value)
    except ValueError:
        raise ModelError(
            "the rows of this data have unequal lengths", "Give every row the same length."
        ) from None


def to_numbers(value: Any, name: str = "data") -> Array:
    """Data as floats, with NaN for each missing entry."""
    array = to_array(value)
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype.kind in "mM" and array.size:
        refuse_time(array.flat[0], name)
    entries = [np.nan if is_missing(entry) else entry for entry in array.ravel().tolist()]
    for entry in entries:
        refuse_time(entry, name)
        if isinstance(entry, str | bytes):
            raise ModelError(
                f"{name} must be numeric, but holds the string {entry!r}",
                "Convert it first, with `float(text)` or `pandas.to_numeric`.",
            )
        if not isinstance(entry, Real | np.bool_) and type(entry).__name__ != "Decimal":
            raise ModelError(
                f"{name} must be numeric, but holds {entry!r}", "Give a number or an array."
            )
    return np.array(entries, dtype=float).reshape(array.shape)


def refuse_time(entry: Any, name: str = "data") -> None:
    """Raise for a date or a duration, whose number would depend on a hidden unit."""
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        what, line = "durations", 'durations / np.timedelta64(1, "D")'
    elif isinstance(entry, datetime.date | np.datetime64):
        what, line = "dates", '(dates - dates.min()) / np.timedelta64(1, "D")'
    else:
        return
    raise ModelError(
        f"{name} must be numeric, but holds {what}, such as {entry}",
        f"Convert them to a unit of your choice: `{line}` gives days.",
    )


def checked_probabilities(name: str, value: Any) -> Array:
    """Rows of probabilities, if each sums to 1."""
    rows = to_numbers(value, name)
    if not (rows.size and rows.min() >= 0 and rows.max() <= 1):
        PROBABILITY.checked(name, rows)
    if rows.ndim == 0:
        raise ModelError(f"{name} must be a sequence, but is {value!r}", "Give one per outcome.")
    totals = rows.sum(axis=-1, keepdims=True)
    wrong = np.abs(totals - 1) > SUM_TOLERANCE
    if wrong.any():
        raise sum_error(name, f"is {totals[wrong][0]:.9g}, for {rows[wrong[..., 0]][0].tolist()}")
    return np.asarray(rows / totals)


def sum_error(name: str, value: str) -> ModelError:
    return ModelError(f"the sum of {name} must be 1, but {value}", "Divide them by their sum.")

"""The dtypes of random arrays, which decide what storing a value in one does to it.

A dtype is NumPy's letter for its kind: "b", "i" or "f". It is `None` where soga cannot tell: a
random number that is always whole may be a `float` in plain Python, or an `int`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import ModelError
from soga.graph.forms import Array
from soga.tracer.python.heap import owner
from soga.tracer.values import arithmetic, conditions
from soga.tracer.values.symbolic import NUMERIC, TRUTHS, Condition, Scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

DTYPES = {"b": np.dtype(bool), "i": np.dtype(int), "f": np.dtype(float)}
_LETTERS = {"b": "b", "i": "i", "u": "i", "f": "f"}


def letter(dtype: Any) -> str | None:
    return _LETTERS.get(getattr(dtype, "kind", ""))


def of_value(tracer: Tracer, value: Any) -> str | None:
    if hasattr(type(value), "recipe"):
        return declared(tracer, value)
    if type(value) is Scalar:
        return None if arithmetic.are_whole(tracer.builder, value) else "f"
    if type(value) is Condition:
        return "b"
    if isinstance(value, int | float):
        return "b" if type(value) is bool else "i" if isinstance(value, int) else "f"
    if isinstance(value, list | tuple | range) and {int, float, bool}.issuperset(map(type, value)):
        value = np.asarray(value)
    return letter(getattr(value, "dtype", None))


def of_result(tracer: Tracer, function: Any, values: tuple[Any, ...]) -> str | None:
    """The dtype of a ufunc's result."""
    if not isinstance(function, np.ufunc):
        return "f"
    given = [of_value(tracer, value) for value in values]
    if function in (np.add, np.subtract, np.negative, np.matmul):
        given = ["i" if one == "b" else one for one in given]  # Truth values add as 0 and 1.
    try:
        found = {
            letter(function.resolve_dtypes((*[DTYPES[g or guess] for g in given], None))[-1])
            for guess in ("if" if None in given else "f")
        }
    except TypeError:
        return None
    return found.pop() if len(found) == 1 else None


def declared(tracer: Tracer, array: Any) -> str | None:
    """The dtype that a random array was made with, or that of the NumPy array it stands for."""
    if array.kind is None and array.recipe is None and tracer.heap.promoted:
        root = owner(array.items)
        for original, stand_in in tracer.heap.promoted.values():
            if stand_in is root:
                array.kind = letter(original.dtype)
    return array.kind  # type: ignore[no-any-return]


def inferred(tracer: Tracer, array: Any) -> str | None:
    """The dtype of a random array, from its items if it has none of its own."""
    if declared(tracer, array) is None:
        items = array.items.flat
        if array.size and all(isinstance(item, TRUTHS) for item in items):
            array.kind = "b"
        elif any(_of_item(tracer, item) == "f" for item in array.items.flat):
            array.kind = "f"
    return array.kind  # type: ignore[no-any-return]


def _of_item(tracer: Tracer, item: Any) -> str | None:
    return of_value(tracer, item) if isinstance(item, NUMERIC) else "f"


def _has_fraction(tracer: Tracer, item: Any) -> bool:
    if not isinstance(item, NUMERIC) or isinstance(item, TRUTHS):
        return False
    return not arithmetic.are_whole(tracer.builder, item)


def stored(tracer: Tracer, array: Any, items: Array, whole_array: bool) -> Array:
    """Items as NumPy would convert them, to store them in a random array."""
    kind = inferred(tracer, array)
    values = items.ravel().tolist()
    if kind == "b":
        values = [tracer.truth(value) for value in values]
    elif kind != "f" and any(_has_fraction(tracer, value) for value in values):
        if kind is None:
            array.kind = "f"
            tracer.warn(
                "dtype",
                "a fraction is stored in an array of whole numbers, and is kept, but NumPy would "
                "drop it if they are integers\nMake the array with `dtype=float` or `dtype=int`.",
            )
        elif whole_array:
            raise ModelError(
                "this array holds integers, so NumPy would refuse, or drop the fraction of, these",
                "Write `a = a + b` in place of `a += b`, or make the array with `dtype=float`.",
            )
        else:
            values = [tracer.operate(np.trunc, value) for value in values]
    if kind in ("i", "f"):
        convert = int if kind == "i" else float
        numbers = (conditions.as_number(tracer.builder, value) for value in values)
        values = [convert(v) if isinstance(v, int | float) else v for v in numbers]
    result = np.empty(len(values), object)
    for place, value in enumerate(values):
        result[place] = tracer.settled(value)
    return result.reshape(items.shape)

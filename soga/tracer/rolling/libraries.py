"""The library functions that a kept loop may call, and their values on columns of data."""

from __future__ import annotations

import math
from types import FunctionType
from typing import Any

import numpy as np

from soga.tracer.libraries import opaque, rules
from soga.tracer.rolling.data import Datum, Unroll, calculate, datum, replaced

STRUCTURAL = (zip, enumerate, reversed, len, list, tuple, dict)
"""These only pass their arguments' items around."""

_MAKERS = (np.zeros, np.ones, np.eye, np.diag, np.arange, np.stack, np.concatenate, np.outer)
_METHODS = frozenset(
    "sum mean dot any all min max reshape ravel copy tolist get keys values items index count "
    "lower upper strip startswith endswith".split()
)
_MISSING_TESTS = ("isna", "isnull", "notna", "notnull")
_MATH = frozenset(
    getattr(math, name)
    for name in "exp expm1 log log2 log10 log1p sqrt fabs sin cos tan sinh cosh tanh asin acos "
    "atan erf erfc lgamma".split()
)
_SAME_FOR_ALL = (math.isnan, math.isinf, math.isfinite)
"""A column holds finite numbers only, so its first one answers for all."""
_ROUNDINGS: dict[Any, np.ufunc] = {
    int: np.trunc,
    round: np.rint,
    math.floor: np.floor,
    math.ceil: np.ceil,
    math.trunc: np.trunc,
}


def _is_missing_test(function: Any) -> bool:
    in_pandas = str(getattr(function, "__module__", "")).startswith("pandas")
    return in_pandas and getattr(function, "__name__", "") in _MISSING_TESTS


def is_pure(function: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether a call is known to change nothing, and to give the same value each time."""
    if "out" in kwargs or any(type(value) is FunctionType for value in (*args, *kwargs.values())):
        return False
    if isinstance(function, np.ufunc):
        return len(args) == function.nin
    if type(getattr(function, "__self__", None)) in (np.ndarray, list, tuple, dict, str):
        return function.__name__ in _METHODS
    if rules.has_rule(function):
        return function is not print
    known = any(function is other for other in (*STRUCTURAL, *_MAKERS))
    return known or _is_missing_test(function) or opaque.is_distribution_method(function)


def of_data(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A pure function of data, or `NotImplemented` where it can run on them as it is."""
    first = args[0] if args else None
    if function in (isinstance, np.isscalar):
        if type(first) is np.ndarray:
            return NotImplemented
        return function(replaced(first, lambda value: value.at(0)), *args[1:])
    if isinstance(function, np.ufunc) and function.signature is None and not kwargs:
        arrays = [np.array(v, object) if isinstance(v, list | tuple) else v for v in args]
        return calculate(function, tuple(arrays), native=False)
    if len(args) == 1 and not kwargs and type(first) is Datum and first.is_number:
        number = Datum(first.values.astype(float), native=True)
        if function is float:
            return number
        if function in _MATH:
            return datum(np.fromiter(map(function, first.tolist()), float), native=True)
        if function in _ROUNDINGS:
            if np.abs(number.values).max() > 2**53:
                raise Unroll
            return datum(_ROUNDINGS[function](number.values).astype(int), native=True)
        if function in _SAME_FOR_ALL or _is_missing_test(function):
            return function(first.at(0))
    if _is_missing_test(function) or opaque.is_distribution_method(function):
        replaced([args, kwargs], hash)  # Splits the turns by value.
    return NotImplemented

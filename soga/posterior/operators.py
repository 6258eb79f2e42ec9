"""Python's operators and NumPy's ufuncs on marginals, and the names of what they give."""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np

from soga.errors import ModelError, warn
from soga.graph.nodes import Prior
from soga.posterior.functions import RULES
from soga.runtime import handler

_SYMBOLS = {
    np.add: "+",
    np.subtract: "-",
    np.multiply: "*",
    np.divide: "/",
    np.power: "**",
    np.matmul: "@",
    np.less: "<",
    np.less_equal: "<=",
    np.greater: ">",
    np.greater_equal: ">=",
    np.bitwise_and: "&",
    np.bitwise_or: "|",
    np.bitwise_xor: "^",
    np.negative: "-",
    np.invert: "~",
}


def _forward(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda *operands: operands[0]._applied(ufunc, operands)


def _reflected(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda right, left: right._applied(ufunc, (left, right))


class Operators(Prior):
    """`==` and hashing go by identity, so that marginals can be keys and members of lists."""

    name: str
    __pandas_priority__ = 5000  # Above a DataFrame's, so that pandas defers to these operators.

    __add__, __radd__ = _forward(np.add), _reflected(np.add)
    __sub__, __rsub__ = _forward(np.subtract), _reflected(np.subtract)
    __mul__, __rmul__ = _forward(np.multiply), _reflected(np.multiply)
    __truediv__, __rtruediv__ = _forward(np.divide), _reflected(np.divide)
    __pow__, __rpow__ = _forward(np.power), _reflected(np.power)
    __matmul__, __rmatmul__ = _forward(np.matmul), _reflected(np.matmul)
    __and__, __rand__ = _forward(np.bitwise_and), _reflected(np.bitwise_and)
    __or__, __ror__ = _forward(np.bitwise_or), _reflected(np.bitwise_or)
    __xor__, __rxor__ = _forward(np.bitwise_xor), _reflected(np.bitwise_xor)
    __lt__, __le__ = _forward(np.less), _forward(np.less_equal)
    __gt__, __ge__ = _forward(np.greater), _forward(np.greater_equal)
    __neg__, __pos__ = _forward(np.negative), _forward(np.positive)
    __abs__, __invert__ = _forward(np.absolute), _forward(np.invert)
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Number | str | np.bool_):
            self._warn_of_equality(other)
        return self is other

    def _warn_of_equality(self, value: Any) -> None:
        cause = f"`{self.name}` is a distribution, so comparing it by `==` is always False"
        remedy = f"For the probability of that value, write `.pmf({value!r})`."
        if handler.get().is_simulating:
            raise ModelError(cause, f"{remedy} To observe it, give that to `bernoulli`.")
        warn(f"{cause}\n{remedy}")

    def __bool__(self) -> bool:
        raise TypeError(
            f"`{self.name}` is a distribution, and has no truth value. The `.mean()` of a "
            "comparison is its probability; combine comparisons with `&`, `|` and `~`"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.equal, np.not_equal):
            caller = sys._getframe(1)
            if dis.opname[caller.f_code.co_code[caller.f_lasti]] in ("COMPARE_OP", "CONTAINS_OP"):
                if not np.ndim(inputs[0]):
                    self._warn_of_equality(np.asarray(inputs[0]).item())
                return ufunc is np.not_equal  # NumPy's own `==`, with a marginal on its right.
        options = {key: value for key, value in options.items() if (key, value) != ("dtype", None)}
        if method == "reduce" and options.keys() <= {"axis"}:
            return self._reduced(ufunc, options.get("axis", 0))
        if method != "__call__" or options or ufunc.nout != 1:
            raise TypeError(
                f"marginals take plain calls of ufuncs with one output, and not this use of "
                f"`{ufunc.__name__}`; compute it in the model, or from `.sample(n)`"
            )
        return self._applied(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return RULES.get(function, function._implementation)(*args, **kwargs)

    def _applied(self, ufunc: Any, operands: tuple[Any, ...]) -> Any:
        raise NotImplementedError

    def _reduced(self, ufunc: np.ufunc, axis: Any) -> Any:
        raise NotImplementedError


def name_of(ufunc: np.ufunc, operands: tuple[Any, ...]) -> str:
    names = [
        value.name if isinstance(value, Operators) else "array" if np.ndim(value) else f"{value:g}"
        for value in operands
    ]
    if ufunc not in _SYMBOLS:
        return f"{'abs' if ufunc is np.absolute else ufunc.__name__}({', '.join(names)})"
    if ufunc is np.multiply and not isinstance(operands[1], Operators):
        names.reverse()
    bare = 2 if ufunc is np.add else int(ufunc is np.subtract)
    for place, name in enumerate(names):
        if " " in name and (place >= bare or any(sign in name for sign in "<>&|")):
            names[place] = f"({name})"
    return _SYMBOLS[ufunc] + names[0] if len(names) == 1 else f" {_SYMBOLS[ufunc]} ".join(names)

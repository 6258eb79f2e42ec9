"""The random values that a traced function computes with. Their operators ask the tracer."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from soga.errors import CannotTraceError, ModelError, Site
from soga.graph.forms import INF, Form, Region, accumulate
from soga.runtime import handler

if TYPE_CHECKING:
    from soga.tracer.builder import Path
    from soga.tracer.tracer import Tracer


UNKNOWN_TEXT = "<random value>"
"""What a value with too many outcomes prints as."""


def active() -> Tracer:
    """The tracer at work in this thread."""
    tracer = handler.get()
    if not hasattr(tracer, "builder"):
        raise ModelError(
            "a random value was used outside the inference that made it",
            "Return it from the model, and read it from the posterior.",
        )
    return cast("Tracer", tracer)


def _forward(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda *operands: active().operate(ufunc, *operands)


def _reflected(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda right, left: active().operate(ufunc, left, right)


class Random:
    """A value that differs between runs of the function."""

    __slots__ = ()
    __pandas_priority__ = 5000  # Above a DataFrame's, so that pandas defers to these operators.

    __add__, __radd__ = _forward(np.add), _reflected(np.add)
    __sub__, __rsub__ = _forward(np.subtract), _reflected(np.subtract)
    __mul__, __rmul__ = _forward(np.multiply), _reflected(np.multiply)
    __truediv__, __rtruediv__ = _forward(np.divide), _reflected(np.divide)
    __floordiv__, __rfloordiv__ = _forward(np.floor_divide), _reflected(np.floor_divide)
    __mod__, __rmod__ = _forward(np.remainder), _reflected(np.remainder)
    __pow__, __rpow__ = _forward(np.power), _reflected(np.power)
    __matmul__, __rmatmul__ = _forward(np.matmul), _reflected(np.matmul)
    __and__, __rand__ = _forward(np.bitwise_and), _reflected(np.bitwise_and)
    __or__, __ror__ = _forward(np.bitwise_or), _reflected(np.bitwise_or)
    __xor__, __rxor__ = _forward(np.bitwise_xor), _reflected(np.bitwise_xor)
    __lshift__, __rlshift__ = _forward(np.left_shift), _reflected(np.left_shift)
    __rshift__, __rrshift__ = _forward(np.right_shift), _reflected(np.right_shift)
    __lt__, __le__ = _forward(np.less), _forward(np.less_equal)
    __gt__, __ge__ = _forward(np.greater), _forward(np.greater_equal)
    __eq__, __ne__ = _forward(np.equal), _forward(np.not_equal)
    __neg__, __pos__ = _forward(np.negative), _forward(np.positive)
    __abs__, __invert__ = _forward(np.absolute), _forward(np.invert)
    __floor__, __ceil__, __trunc__ = _forward(np.floor), _forward(np.ceil), _forward(np.trunc)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            return active().operate(ufunc, *inputs)
        return active().numpy(getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return active().numpy(function, args, kwargs)

    # Code that runs natively can use a random value only by being replayed for each outcome.

    def __bool__(self) -> bool:
        return active().decide(self)

    def __float__(self) -> float:
        return float(active().outcome(self))

    def __index__(self) -> int:
        return int(range(active().outcome(self)).stop)

    def __hash__(self) -> int:
        return hash(active().outcome(self))

    def __format__(self, specification: str) -> str:
        tracing = hasattr(handler.get(), "builder")
        return active().formatted(self, specification) if tracing else repr(self)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return UNKNOWN_TEXT

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """A copy is the same outcome, not another draw."""
        return self


class Scalar(Form, Random):
    """A random number: an affine form with operators. The common cases skip the tracer."""

    __slots__ = ()

    def __add__(self, other: Any) -> Any:
        kind = type(other)
        if kind is Scalar:
            terms = self.terms | other.terms
            if len(terms) == len(self.terms) + len(other.terms):
                return Scalar(terms, self.const + other.const)
            return scalar(self.plus(other))
        if kind is float or kind is int:
            return Scalar(self.terms, self.const + other)
        return active().operate(np.add, self, other)

    def __radd__(self, other: Any) -> Any:
        if type(other) is float or type(other) is int:
            return Scalar(self.terms, self.const + other)
        return active().operate(np.add, other, self)

    def __sub__(self, other: Any) -> Any:
        kind = type(other)
        if kind is float or kind is int:
            return Scalar(self.terms, self.const - other)
        if kind is Scalar:
            return scalar(self.plus(other, -1.0))
        return active().operate(np.subtract, self, other)

    def __mul__(self, other: Any) -> Any:
        if (type(other) is float or type(other) is int) and 0 < abs(other) < INF:
            return Scalar({v: c * other for v, c in self.terms.items()}, self.const * other)
        if type(other) in (list, tuple, str):
            return other * active().outcome(self)
        return active().operate(np.multiply, self, other)

    __rmul__ = __mul__


def scalar(form: Form) -> Any:
    """A form as a value: a `Scalar`, or a number if it has no variables."""
    return Scalar(form.terms, form.const) if form.terms else float(form.const)


def total(values: Sequence[Any]) -> Any:
    """The sum of scalars and numbers, in time linear in their size."""
    terms: dict[int, Any] = {}
    const = 0.0
    for value in values:
        if type(value) is Scalar:
            accumulate(terms, value.terms)
            value = value.const
        const += value
    return scalar(Form(terms, const))


class Condition(Random):
    """A random truth value. It becomes a test only when needed, since an observation differs.

    It is `form in region`; or all of `parts`; or the opposite of `negated`; or the one of `arms`
    that `form` numbers.
    """

    __slots__ = ("arms", "datum", "form", "indicator", "negated", "parts", "path", "region", "site")

    def __init__(self, path: Path, site: Site, form: Form, region: Region) -> None:
        self.path = path
        self.site = site
        self.form = form
        self.region = region
        self.parts: tuple[Condition, ...] = ()
        self.arms: tuple[Any, ...] = ()
        self.negated: Condition | None = None
        self.indicator: Form | None = None
        self.datum: tuple[float, float] | None = None
        """For a comparison with a number: it, and 1 if it stood on the right or else -1."""


class Choice(Random):
    """One of several Python objects: `values[index]`."""

    __slots__ = ("index", "values")

    def __init__(self, index: Form, values: Sequence[Any]) -> None:
        self.index = index
        self.values = values

    def __deepcopy__(self, memo: dict[int, Any]) -> Choice:
        return Choice(self.index, deepcopy(self.values, memo))


class Maybe:
    """A name, attribute or list item that exists only where `present`, worth 0 or 1, is 1."""

    __slots__ = ("present", "value")

    def __init__(self, present: Form, value: Any) -> None:
        self.present = present
        self.value = value


class Missing:
    """The result of a comparison with missing data. It can only be observed, and is skipped."""

    def __bool__(self) -> bool:
        raise ModelError(
            "a random value is compared with NaN, None or a missing entry",
            "Only `observe` skips missing data. Drop or fill those entries before this line.",
        )


MISSING = Missing()
ABSENT: Any = type("Absent", (), {})()
"""Stands where a path has no value."""

NUMBERS = (int, float, np.integer, np.floating, np.bool_)
NUMERIC = (Scalar, Condition, *NUMBERS)
TRUTHS = (Condition, bool, np.bool_)
PLAIN_DATA = frozenset([str, tuple, list, dict, set, frozenset, Counter])
"""No attribute or method of these types runs the user's code of its own accord."""


class UnjoinableError(CannotTraceError):
    """The state of two paths cannot be held as one. Following each path alone may still work."""


class NeedsReplayError(UnjoinableError):
    """Native code asked for the outcome of a random value while it was not being replayed."""

    def __init__(self, cause: str = "", remedy: str = "", site: Site | None = None) -> None:
        super().__init__(
            cause or "code that soga cannot follow here needs the outcome of a random value",
            remedy or "Write this step with `if`, a loop or a list comprehension.",
            site,
        )


def has_random(value: Any) -> bool:
    """Whether a value is random, or is a list, tuple or dict that holds one."""
    if type(value) in _PLAIN:
        return False
    if isinstance(value, (Random, Maybe)):
        return True
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, (list, tuple)) and not _PLAIN.issuperset(map(type, value)):
        return any(map(has_random, value))
    return False


_PLAIN = frozenset([int, float, bool, str, np.float64, np.int64, np.ndarray, type(None)])

"""Affine forms, regions of the line, and function expressions: the labels of graph nodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Bounds: TypeAlias = tuple[float, float]

INF = math.inf
UNBOUNDED: Bounds = (-INF, INF)

ROUNDING = 1e-13
"""A sum this small beside its own terms is rounding error, and counts as zero."""


class Form:
    """`const + sum(terms[v] * v)` over numbered variables. Never changed once made.

    In an array-valued form, `const` has shape `(rows,)` and each coefficient broadcasts to it.
    """

    __slots__ = ("const", "terms")
    is_sparse = False

    def __init__(self, terms: dict[int, Any], const: Any = 0.0) -> None:
        self.terms = terms
        self.const = const

    @property
    def is_array(self) -> bool:
        return isinstance(self.const, np.ndarray)

    @property
    def variable(self) -> int | None:
        """The variable, if the form is just that."""
        if len(self.terms) == 1 and not self.is_array and self.const == 0:
            ((variable, coefficient),) = self.terms.items()
            if coefficient == 1:
                return variable
        return None

    def key(self) -> Hashable:
        """Equal for equal scalar forms."""
        return (frozenset(self.terms.items()), self.const)

    def direction(self) -> tuple[Hashable, float]:
        """`(key, factor)`: scalar forms that are multiples of each other, plus a constant,
        share the key, and the form is `factor` times the keyed one, plus `const`."""
        if len(self.terms) == 1:
            return next(iter(self.terms.items()))
        factor = self.terms[min(self.terms)]
        return frozenset([(v, c / factor) for v, c in self.terms.items()]), factor

    def scaled(self, factor: Any, shift: Any = 0.0) -> Form:
        return Form({v: c * factor for v, c in self.terms.items()}, self.const * factor + shift)

    def without(self, variable: int) -> Form:
        return Form({v: c for v, c in self.terms.items() if v != variable}, self.const)

    def plus(self, other: Form, factor: Any = 1.0) -> Form:
        """`self + factor * other`."""
        if other.is_sparse:
            return other.scaled(factor).plus(self)
        terms = self.terms.copy()
        accumulate(terms, other.terms, factor)
        return Form(terms, self.const + factor * other.const)

    def substituted(self, values: Mapping[int, Form]) -> Form:
        """This form with variables replaced by forms; itself if none occurs."""
        if values.keys().isdisjoint(self.terms):
            return self
        terms = {v: c for v, c in self.terms.items() if v not in values}
        const = self.const
        for variable, coefficient in self.terms.items():
            if variable in values:
                accumulate(terms, values[variable].terms, coefficient)
                const = const + coefficient * values[variable].const
        return Form(terms, const)

    def rows(self, index: Any) -> Form:
        """Some rows of an array-valued form, or one as a scalar form."""
        terms = {v: c[index] if np.ndim(c) else c for v, c in self.terms.items()}
        if isinstance(index, int | np.integer):
            return Form({v: float(c) for v, c in terms.items() if c}, float(self.const[index]))
        return Form(terms, self.const[index])

    def matrix(self) -> Array:
        """The coefficients, `(rows, variables)`, with columns in the order of `terms`."""
        matrix = np.empty((len(self.terms), np.size(self.const)))
        for row, coefficient in zip(matrix, self.terms.values(), strict=True):
            row[:] = coefficient
        return matrix.T


ZERO = Form({})


def accumulate(terms: dict[int, Any], more: Mapping[int, Any], factor: Any = 1.0) -> None:
    """Add `factor * more` to `terms`, dropping terms that cancel."""
    for variable, coefficient in more.items():
        term = factor * coefficient
        if variable in terms:
            total = terms[variable] + term
            if not isinstance(total, np.ndarray) and abs(total) <= 4e-16 * abs(term):
                del terms[variable]
                continue
            term = total
        terms[variable] = term


def stack(forms: Sequence[Form]) -> Form:
    """One array-valued form with the rows of all `forms`."""
    sizes = [len(form.const) if form.is_array else 1 for form in forms]
    const = np.empty(sum(sizes))
    terms: dict[int, Any] = {}
    start = 0
    for form, size in zip(forms, sizes, strict=True):
        rows = slice(start, start + size) if form.is_array else start
        const[rows] = form.const
        for variable, coefficient in form.terms.items():
            if variable not in terms:
                terms[variable] = np.zeros(len(const))
            terms[variable][rows] = coefficient
        start += size
    return Form(terms, const)


def variables_of(forms: Iterable[Form]) -> list[int]:
    """The variables of `forms`, each once, in order of appearance."""
    return list({variable: None for form in forms for variable in form.terms})


class Region(NamedTuple):
    """An interval, which may be a single point, or with `outside` its complement."""

    low: float
    high: float
    has_low: bool = False
    has_high: bool = False
    outside: bool = False

    @property
    def is_point(self) -> bool:
        return self.low == self.high and not self.outside

    def complement(self) -> Region:
        if self.outside:
            return self._replace(outside=False)
        if self.low == -INF:
            return Region(self.high, INF, not self.has_high)
        if self.high == INF:
            return Region(-INF, self.low, False, not self.has_low)
        return self._replace(outside=True)

    def mapped(self, factor: float, shift: float) -> Region:
        """The image under `t -> factor * t + shift`."""
        low, high = self.low * factor + shift, self.high * factor + shift
        if factor > 0:
            return Region(low, high, self.has_low, self.has_high, self.outside)
        return Region(high, low, self.has_high, self.has_low, self.outside)

    def intervals(self) -> list[Bounds]:
        return [(-INF, self.low), (self.high, INF)] if self.outside else [(self.low, self.high)]

    def holds(self, value: Any) -> Any:
        """Whether each value lies in the region."""
        above = value >= self.low if self.has_low else value > self.low
        below = value <= self.high if self.has_high else value < self.high
        return np.logical_not(above & below) if self.outside else above & below


AT_ZERO = Region(0.0, 0.0, True, True)
ABOVE_ZERO = Region(0.0, INF)


class Argument(NamedTuple):
    """In an expression: the value of one of the node's forms, known to lie within `bounds`."""

    position: int
    bounds: Bounds = UNBOUNDED


class Call(NamedTuple):
    """In an expression: an elementwise function of other expressions."""

    function: Callable[..., Any]
    arguments: tuple[Expression, ...]


Expression: TypeAlias = Argument | Call | float | Array


def evaluate(expression: Expression, values: Sequence[Any], rows: Any = ...) -> Any:
    """The value of an expression. `rows` indexes its array constants."""
    if isinstance(expression, Argument):
        return values[expression.position]
    if isinstance(expression, Call):
        return expression.function(*[evaluate(a, values, rows) for a in expression.arguments])
    return expression[rows] if isinstance(expression, np.ndarray) else expression


def leaves(expression: Expression) -> list[Argument]:
    """The arguments that an expression reads."""
    if isinstance(expression, Call):
        return [leaf for argument in expression.arguments for leaf in leaves(argument)]
    return [expression] if isinstance(expression, Argument) else []


def rewritten(expression: Expression, rule: Callable[[Argument], Expression]) -> Expression:
    """An expression with each argument replaced."""
    if isinstance(expression, Call):
        return Call(expression.function, tuple(rewritten(a, rule) for a in expression.arguments))
    return rule(expression) if isinstance(expression, Argument) else expression


def rows_of(expression: Expression, index: Any) -> Expression:
    """An expression with its array constants indexed."""
    if isinstance(expression, Call):
        return Call(expression.function, tuple(rows_of(a, index) for a in expression.arguments))
    return expression[index] if isinstance(expression, np.ndarray) else expression


def affine(value: Any, factor: Any, shift: Any) -> Any:
    """The function that stands for scaling and shifting in an expression."""
    return value * factor + shift


def clip(value: Any, low: float, high: float) -> Any:
    """The function that keeps a value strictly within its known bounds."""
    return np.minimum(np.maximum(value, np.nextafter(low, high)), np.nextafter(high, low))


def snapped(values: Array) -> Array:
    """Values that miss a whole or half number by rounding only, moved onto it."""
    nearest = np.rint(2 * values) / 2
    return np.where(np.abs(values - nearest) < ROUNDING * np.abs(values), nearest, values)


class Table:
    """The function that looks a number up by its index."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __call__(self, index: Array) -> Array:
        return self.values.take(np.asarray(index).astype(np.intp), mode="clip")

"""The items of a marginal, as forms and formulas over its posterior; and joint draws of them."""

from __future__ import annotations

import linecache
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from soga.errors import Site, is_internal
from soga.graph.forms import Array, Form
from soga.graph.nodes import Inferred
from soga.mixtures.univariate import folded
from soga.posterior import joint
from soga.tracer.primitives.priors import Affine, Formula, Term

_ASSOCIATIVE = (np.add, np.multiply, np.maximum, np.minimum, np.logical_and, np.logical_or)
_ON_TRUTHS = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}


def constant(value: float) -> Affine:
    return Affine(Form({}, value), (value, value))


def callers_site() -> Site:
    """The user's line that is running."""
    frame = sys._getframe()
    while frame.f_back is not None and is_internal(frame.f_code.co_filename):
        frame = frame.f_back
    file, line = frame.f_code.co_filename, frame.f_lineno
    return Site(file, line, frame.f_code.co_name, linecache.getline(file, line).strip())


def _scaled(term: Affine, factor: float) -> Affine:
    if not factor:
        return constant(0.0)
    low, high = sorted(end * factor for end in term.bounds)
    return Affine(term.form.scaled(factor), (low, high))


def _sum(left: Affine, right: Affine) -> Affine:
    low, high = (a + b for a, b in zip(left.bounds, right.bounds, strict=True))
    return Affine(left.form.plus(right.form), (low, high))


def fixed(term: Term) -> float | None:
    return term.form.const if isinstance(term, Affine) and not term.form.terms else None


def applied(function: Any, site: Site, *operands: Term) -> Term:
    """A function of single numbers. What is affine stays a form, and needs no inference."""
    if function is np.divide and fixed(operands[1]) == 0:
        raise ZeroDivisionError("a marginal is divided by zero")
    if function in _ON_TRUTHS and all(map(_is_truth, operands)):
        function = _ON_TRUTHS[function]
    match operands:
        case [Affine() as only] if function in (np.negative, np.positive):
            return _scaled(only, -1.0 if function is np.negative else 1.0)
        case [Affine() as left, Affine() as right]:
            if function in (np.add, np.subtract):
                return _sum(left, right if function is np.add else _scaled(right, -1.0))
            if function is np.multiply and not left.form.terms:
                return _scaled(right, left.form.const)
            if function in (np.multiply, np.divide) and not right.form.terms:
                return _scaled(left, float(function(1.0, right.form.const)))
    return Formula(function, operands, site)


def _is_truth(term: Term) -> bool:
    """Whether `&`, `|` and `~` should take a term for a truth value, and not for an integer."""
    if isinstance(term, Affine):
        return term.bounds[0] >= 0 and term.bounds[1] <= 1
    if term.function is np.where:
        return all(map(_is_truth, term.operands[1:]))
    return all(types.endswith(("?", "O")) for types in getattr(term.function, "types", "d"))


def walked(terms: Sequence[Term], is_end: Callable[[Term], bool] | None = None) -> Iterator[Term]:
    """Some terms and all that they are made of, each once."""
    pending, seen = list(terms), set[int]()
    while pending:
        if id(term := pending.pop()) not in seen:
            seen.add(id(term))
            yield term
            if isinstance(term, Formula) and not (is_end and is_end(term)):
                pending += term.operands


def leaves_of(terms: Sequence[Term]) -> Iterator[Affine]:
    return (term for term in walked(terms) if isinstance(term, Affine))


def sampled(inferred: Inferred, terms: Sequence[Term], n: int, seed: Any, fold: bool) -> Array:
    """`(n, len(terms))` joint draws. With `fold`, each form is first kept within its bounds."""
    leaves = list(leaves_of(terms[::-1]))
    columns = joint.sample(inferred, [leaf.form for leaf in leaves], n, seed).T
    values = {
        id(leaf): folded(column, leaf.bounds) if fold else column
        for leaf, column in zip(leaves, columns, strict=True)
    }

    undefined: list[Site] = []

    def value(term: Term) -> Array:
        if id(term) not in values:
            assert isinstance(term, Formula)
            operands = [value(operand) for operand in term.operands]
            if not any(types.startswith("d") for types in getattr(term.function, "types", "d")):
                operands = [np.rint(operand).astype(int) for operand in operands]
            with np.errstate(all="ignore"):
                values[id(term)] = np.asarray(term.function(*operands), float)
            # Only the arm that `np.where` does not choose may be undefined.
            for own in operands[: 1 if term.function is np.where else None] if undefined else ():
                values[id(term)] = np.where(np.isfinite(own), values[id(term)], np.nan)
            if not np.isfinite(values[id(term)]).all():
                undefined.append(term.site)
        return values[id(term)]

    draws = np.array([value(term) for term in terms]).reshape(len(terms), columns.shape[1])
    if undefined and not np.isfinite(draws).all():
        raise ValueError(f"this is undefined or infinite for some draws\n{undefined[0]}")
    return draws.T


def array_of(terms: Sequence[Term], shape: tuple[int, ...]) -> Array:
    return np.fromiter(terms, object, len(terms)).reshape(shape)


def each(ufunc: Any, *arrays: Array) -> Array:
    """A ufunc of broadcast arrays of terms."""
    apply = partial(applied, ufunc, callers_site())
    wide = np.broadcast_arrays(*arrays)
    return array_of(list(map(apply, *[array.flat for array in wide])), wide[0].shape)


def reduced(ufunc: np.ufunc, terms: Array, axis: int) -> Array:
    """`ufunc.reduce` of an array of terms."""
    terms = np.moveaxis(terms, axis, 0)
    while len(terms) > 1:  # In pairs, where the order is free, so that formulas stay shallow.
        pairs = len(terms) // 2 if ufunc in _ASSOCIATIVE else 1
        joined = each(ufunc, terms[: 2 * pairs : 2], terms[1 : 2 * pairs : 2])
        terms = np.concatenate([joined, terms[2 * pairs :]])
    return terms[0, ...]

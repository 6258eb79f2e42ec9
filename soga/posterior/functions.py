"""NumPy's functions of marginals, other than its ufuncs."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.graph.forms import Array
from soga.posterior.terms import array_of, callers_site, each
from soga.tracer.primitives.priors import Affine, Formula, Term

if TYPE_CHECKING:
    from soga.posterior.marginal import Marginal


def _stacked(function: Any, options: dict[str, Any], *items: Any) -> Any:
    return function(np.stack(items), axis=0, **options)


def _vectors(a: Marginal, axis: Any) -> tuple[Array, list[int]]:
    """The terms with some axes as one, which is the last; and those axes."""
    np.zeros(a.shape).max(axis)  # NumPy's own errors, for a wrong axis or an empty one.
    axes = np.arange(len(a.shape))[slice(None) if axis is None else np.atleast_1d(axis)].tolist()
    terms = np.moveaxis(a._operand(a), axes, range(-len(axes), 0))
    return terms.reshape(*terms.shape[: terms.ndim - len(axes)], -1), axes


def _formulas(function: Any, vectors: Array, **options: Any) -> list[Term]:
    rows, site = vectors.reshape(-1, vectors.shape[-1]), callers_site()
    return [Formula(partial(_stacked, function, options), tuple(row), site) for row in rows]


def _summary(function: Any, a: Marginal, axis: Any = None, **options: Any) -> Marginal:
    vectors, axes = _vectors(a, axis)
    names = None if 0 in axes else a._result.names
    terms = _formulas(function, vectors, **options)
    return a._made(terms, vectors.shape[:-1], f"{function.__name__}({a.name})", names)


def _spread(function: Any, a: Marginal, axis: Any = None, *, ddof: int = 0) -> Marginal:
    return _summary(function, a, axis, ddof=ddof)


def _place(function: Any, a: Marginal, axis: int | None = None) -> Marginal:
    return _summary(function, a, axis if axis is None else operator.index(axis))


def _mean(a: Marginal, axis: Any = None) -> Marginal:
    total = a._reduced(np.add, axis)
    mean: Marginal = total / (len(a._terms) // len(total._terms))
    mean.name = f"mean({a.name})"
    return mean


def _along(function: Any, a: Marginal, axis: int | None) -> Marginal:
    """A function from vectors to vectors as long."""
    vectors, _ = _vectors(a, axis)
    if function is np.cumsum and all(isinstance(term, Affine) for term in a._terms):
        terms = vectors.copy()
        for place in range(1, terms.shape[-1]):
            terms[..., place : place + 1] = each(
                np.add, terms[..., [place - 1]], terms[..., [place]]
            )
    else:
        places, site = range(vectors.shape[-1]), callers_site()
        wholes = _formulas(function, vectors)
        items = [Formula(operator.itemgetter(i), (own,), site) for own in wholes for i in places]
        terms = array_of(items, vectors.shape)
    terms = terms if axis is None else np.moveaxis(terms, -1, axis)
    is_reordered = function is np.sort and (axis is None or axis % len(a.shape) == 0)
    names = None if is_reordered or terms.shape != a.shape else a._result.names
    return a._made(list(terms.flat), terms.shape, f"{function.__name__}({a.name})", names)


def _where(condition: Any, x: Any, y: Any, /) -> Any:
    first = next(value for value in (condition, x, y) if hasattr(value, "_applied"))
    return first._applied(np.where, (condition, x, y))


RULES: dict[Any, Callable[..., Any]] = {
    np.mean: _mean,
    np.std: partial(_spread, np.std),
    np.var: partial(_spread, np.var),
    np.argmax: partial(_place, np.argmax),
    np.argmin: partial(_place, np.argmin),
    np.cumsum: lambda a, axis=None: _along(np.cumsum, a, axis),
    np.sort: lambda a, axis=-1: _along(np.sort, a, axis),
    np.where: _where,
}

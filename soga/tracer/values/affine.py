"""Arrays as array-valued affine forms, dense or sparse, so that a large array is few nodes.

`scipy.sparse` is imported on use, because small models never need it.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.graph.forms import Array, Form, stack, variables_of
from soga.tracer.values import arithmetic, conditions
from soga.tracer.values.arrays import Mapped, Recipe, Rows, is_data, objects
from soga.tracer.values.symbolic import NUMBERS, NUMERIC, Scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

LARGE = 30
"""From this many items an array is worked on as a whole. Below, the scalar rewrites see more."""

_MAX_CELLS = 20_000_000
"""The most coefficients in a dense form at an integer order. Beyond, items are used."""

_SPARSE_CELLS = 10_000
"""A form with fewer coefficients is quicker dense, however many of them are zero."""

_SPARSE_SHARE = 0.25
"""A sparse form is smaller and quicker when at most this share of its coefficients is used."""

_SHORT_SUM = 4
"""A sum of more terms gets a variable of its own before it is copied into many rows."""

LINEAR = (np.add, np.subtract, np.negative, np.multiply, np.divide)


def is_large(tracer: Tracer, shape: tuple[int, ...]) -> bool:
    """Whether arrays of this shape take the short cuts that would change an integer order."""
    return math.prod(shape) >= LARGE and tracer.vectorise and not tracer.builder.literal


def flat(data: Any, shape: tuple[int, ...]) -> Array:
    """Numbers, broadcast to a shape and flattened."""
    return np.broadcast_to(np.asarray(data, float), shape).reshape(-1)


def _pays_sparse(tracer: Tracer, rows: int, variables: int, per_row: float) -> bool:
    large = rows * variables >= _SPARSE_CELLS and not tracer.builder.literal
    return large and per_row <= _SPARSE_SHARE * variables


def as_sparse(form: Form) -> Any:
    """An array-valued form as a `SparseForm`."""
    from soga.graph.sparse import SparseForm

    return SparseForm.of(form)


def compact(tracer: Tracer, form: Form, rows: int) -> Form:
    """A form, made sparse if that pays once it has `rows` rows like its own."""
    size = len(form.const)
    if form.is_sparse or not size or not _pays_sparse(tracer, rows, len(form.terms), 1):
        return form
    used = sum(np.count_nonzero(c) if np.ndim(c) else size for c in form.terms.values())
    return as_sparse(form) if _pays_sparse(tracer, rows, len(form.terms), used / size) else form


def taken(tracer: Tracer, form: Form, rows: Array) -> Form:
    """The rows of a form that an array of row numbers names, flattened."""
    return (compact(tracer, form, rows.size) if rows.size > len(form.const) else form).rows(
        rows.ravel()
    )


def numbered(shape: tuple[int, ...]) -> Array:
    """The row number of each item of an array."""
    return np.arange(math.prod(shape)).reshape(shape)


def _spread(tracer: Tracer, form: Form, own: tuple[int, ...], shape: tuple[int, ...]) -> Form:
    return form if own == shape else taken(tracer, form, np.broadcast_to(numbered(own), shape))


def _short(tracer: Tracer, value: Any) -> Any:
    long = type(value) is Scalar and len(value.terms) > _SHORT_SUM
    return tracer.settled(value) if long else value


def stacked(tracer: Tracer, items: Array, copies: int = 1) -> Form | None:
    """Numeric items as one form, which is to be spread over `copies` rows."""
    b, values = tracer.builder, items.ravel().tolist()
    if not all(isinstance(value, NUMERIC) for value in values):
        return None
    many = is_large(tracer, items.shape)
    values = [_short(tracer, v) if many else tracer.settled(v) for v in values]
    forms = [v if type(v) is Scalar else conditions.as_form(b, v) for v in values]
    variables, rows = len(variables_of(forms)), max(len(forms), copies)
    if forms and _pays_sparse(
        tracer, rows, variables, sum(len(f.terms) for f in forms) / len(forms)
    ):
        from soga.graph.sparse import SparseForm

        return SparseForm.stack(forms)
    return stack(forms) if variables * rows <= _MAX_CELLS or not b.literal else None


def existing(tracer: Tracer, value: Any, shape: tuple[int, ...]) -> Form | None:
    """An operand as an array-valued form with the rows of `shape`, if it is one already."""
    if is_data(value):
        return Form({}, flat(value, shape))
    if type(value) is Scalar:
        value = _short(tracer, value) if is_large(tracer, shape) else value
        return Form(value.terms, flat(value.const, shape))
    return _spread(tracer, value.form, value.shape, shape) if isinstance(value, Rows) else None


def are_scalars(value: Any) -> bool:
    """Whether a value is an array of numbers, of which some are random."""
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return False
    kinds = set(map(type, value.ravel().tolist()))
    return Scalar in kinds and all(issubclass(kind, (Scalar, *NUMBERS)) for kind in kinds)


def is_linear(function: Any, operands: tuple[Any, ...]) -> bool:
    """Whether a ufunc is linear in the arrays among its operands, given the single values."""
    if function is np.multiply:
        return any(is_data(operand) or type(operand) is Scalar for operand in operands)
    if function is np.divide:
        return is_data(operands[1]) and bool(np.all(operands[1]))
    return function in LINEAR


def is_affine(value: Any) -> bool:
    """Whether an operand is a sum of multiples of arrays that have their items or are drawn."""
    if type(value) is not Mapped or value.done is not None:
        return True
    return is_linear(value.function, value.operands) and all(map(is_affine, value.operands))


def form_of(tracer: Tracer, value: Any, shape: tuple[int, ...]) -> Form | None:
    """Any numeric operand as a form with the rows of `shape`. What is not affine gets nodes."""
    form = existing(tracer, value, shape)
    if form is not None:
        return form
    if not is_large(tracer, shape):
        return stacked(tracer, np.broadcast_to(objects(value), shape))
    if type(value) is Mapped and value.done is None and is_linear(value.function, value.operands):
        form = combined(tracer, value.function, value.operands, value.shape, eager=False)
    own = getattr(value, "shape", ())
    form = form or stacked(tracer, objects(value), math.prod(shape))
    return form and _spread(tracer, form, own, shape)


def combined(
    tracer: Tracer, function: Any, operands: tuple[Any, ...], shape: tuple[int, ...], eager: bool
) -> Form | None:
    """A linear ufunc of operands, as a form. With `eager`, it is not yet known how the result is
    used, so draws that may still be observed stay lazy."""
    large = is_large(tracer, shape)

    def is_ready(value: Any) -> bool:
        if is_data(value) or type(value) is Scalar or isinstance(value, Rows):
            return True
        return large and are_scalars(value.done if isinstance(value, Recipe) else value)

    if not is_linear(function, operands) or (eager and not all(map(is_ready, operands))):
        return None
    if function is np.multiply and not is_data(operands[1]):
        if is_data(operands[0]) or type(operands[0]) is Scalar:
            operands = operands[::-1]
    if function is np.multiply and not is_data(operands[1]) and not large:
        return None
    form = form_of(tracer, operands[0], shape)
    if form is None or function is np.negative:
        return form and form.scaled(-1.0)
    if function in (np.add, np.subtract):
        other = form_of(tracer, operands[1], shape)
        return other and form.plus(other, 1.0 if function is np.add else -1.0)
    if is_data(operands[1]):
        factor = flat(operands[1], shape)
        return form.scaled(factor if function is np.multiply else 1 / factor)
    if len(form.terms) * (2 if eager else 1) > len(form.const):
        return None  # A product for each item is no more.
    return _times(tracer, tracer.settled(operands[1]), form)


def _times(tracer: Tracer, factor: Scalar, form: Form) -> Form:
    """`factor * form`, with one product for each variable."""
    b = tracer.builder
    products = [arithmetic.multiply(b, factor, Scalar({v: 1.0})).variable for v in form.terms]
    zeros = np.zeros(len(form.const))
    if form.is_sparse:
        result: Form = as_sparse(form).renamed(np.array(products, np.intp), zeros)
    else:
        result = Form(dict(zip(products, form.terms.values(), strict=True)), zeros)
    return (
        result.plus(Form(factor.terms, zeros + factor.const).scaled(form.const))
        if (form.const.any())
        else result
    )


def transformed(tracer: Tracer, matrix: Any, form: Form) -> Form:
    """`matrix @ form`, for a dense or sparse matrix of data."""
    if not isinstance(matrix, np.ndarray):
        return _dense_if_full(as_sparse(form).transformed(matrix))
    if form.is_sparse:
        columns = as_sparse(form).coefficients.T @ matrix.T
    else:
        columns = form.matrix().T @ matrix.T
    result = Form(dict(zip(form.terms, columns, strict=True)), matrix @ form.const)
    return compact(tracer, result, len(matrix))


def _dense_if_full(form: Any) -> Form:
    if form.coefficients.nnz <= _SPARSE_SHARE * math.prod(form.coefficients.shape):
        return form  # type: ignore[no-any-return]
    return Form(form.terms.copy(), form.const)


def added(form: Form, rows: Array) -> Form:
    """A form whose row `i` is the sum of the rows `rows[i]` of another."""
    if not form.is_sparse:
        terms = {v: flat(c, form.const.shape)[rows].sum(axis=1) for v, c in form.terms.items()}
        return Form(terms, form.const[rows].sum(axis=1))
    from scipy import sparse

    starts = np.arange(len(rows) + 1) * rows.shape[1]
    shape = len(rows), len(form.const)
    ones = sparse.csr_array((np.ones(rows.size), rows.ravel(), starts), shape=shape)
    return _dense_if_full(as_sparse(form).transformed(ones))

"""Linear algebra on random matrices: for each outcome if they have few, and else as one node."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.density.matrices import factoring_work
from soga.distributions import linear_algebra
from soga.distributions.parameters import to_numbers
from soga.errors import ModelError
from soga.graph.forms import INF, UNBOUNDED, Array
from soga.tracer.python import control
from soga.tracer.values import choices
from soga.tracer.values.arrays import RandomArray, objects, wrapped
from soga.tracer.values.batches import Inputs, unbounded
from soga.tracer.values.symbolic import Choice, has_random, scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_SlogdetResult = type(np.linalg.slogdet(np.eye(1)))


def as_array(tracer: Tracer, value: Any) -> Any:
    """Any array-like value as a random or a numeric array."""
    value = tracer.sequence(tracer.resolved(value))
    if type(value) is RandomArray:
        return value
    return RandomArray(objects(value)) if has_random(value) else to_numbers(value)


def _square(tracer: Tracer, name: str, matrix: Any) -> Any:
    """A square matrix or a stack of them, as a random or a numeric array."""
    matrix = as_array(tracer, matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ModelError(
            f"`{name}` needs a square matrix, but got shape {matrix.shape}", "Check its shape."
        )
    return matrix


def _undefined(name: str, needed: str) -> ModelError:
    return ModelError(
        f"`{name}` needs a matrix that is {needed}, but for some values of the unknowns it is not",
        "Keep the unknowns in range with their priors, or add a little to the diagonal.",
    )


def _applied(
    tracer: Tracer, name: str, function: Any, shape: tuple[int, ...], needed: str, *arrays: Any
) -> Any:
    """A function of stacks of matrices, whose value has a shape, as one node."""
    inputs, ndim = Inputs(tracer.builder), max(array.ndim for array in arrays)
    readers = [inputs.reader(array, ndim) for array in arrays]
    size = arrays[0].shape[-1]
    items = inputs.apply(
        lambda points: function(*[read(points) for read in readers]).reshape(len(points), -1),
        name,
        3 * factoring_work(size) * arrays[0].size / max(size**2, 1),
        _undefined(name, needed),
        unbounded(math.prod(shape)),
    )
    return wrapped(items.reshape(shape))


def triangle(
    tracer: Tracer,
    name: str,
    function: Callable[[Array], Array],
    matrix: Any,
    error: ModelError,
    size: int | None = None,
) -> Array:
    """The items of a function whose values are lower triangular, with a positive diagonal."""
    inputs, size = Inputs(tracer.builder), size or matrix.shape[-1]
    read, (rows, columns) = inputs.reader(matrix), np.tril_indices(size)
    stack = matrix.shape[:-2]
    bounds = [(0.0, INF) if i == j else UNBOUNDED for i, j in zip(rows, columns, strict=True)]
    outs = inputs.apply(
        lambda points: function(read(points))[..., rows, columns].reshape(len(points), -1),
        name,
        factoring_work(size) * math.prod(stack),
        error,
        bounds * math.prod(stack),
    )
    items = np.full((*stack, size, size), 0.0, object)
    items[..., rows, columns] = outs.reshape(*stack, -1)
    return items


def _cholesky(tracer: Tracer, a: Any, *, upper: bool = False) -> Any:
    def lower(matrices: Array) -> Array:
        return linear_algebra.cholesky(np.swapaxes(matrices, -1, -2) if upper else matrices)

    error = _undefined("cholesky", "positive definite")
    items = triangle(tracer, "cholesky", lower, _square(tracer, "cholesky", a), error)
    return RandomArray(np.swapaxes(items, -1, -2) if upper else items)


def _inv(tracer: Tracer, a: Any) -> Any:
    a = _square(tracer, "inv", a)
    return _applied(tracer, "inv", linear_algebra.inverse, a.shape, "invertible", a)


def _det(tracer: Tracer, a: Any) -> Any:
    a = _square(tracer, "det", a)
    return _applied(tracer, "det", np.linalg.det, a.shape[:-2], "finite", a)


def _slogdet(tracer: Tracer, a: Any) -> Any:
    a = _square(tracer, "slogdet", a)

    def both(matrices: Array) -> Array:
        return np.stack(np.linalg.slogdet(matrices), axis=1)

    sign, log = _applied(tracer, "slogdet", both, (2, *a.shape[:-2]), "finite", a)
    return _SlogdetResult(2 * (sign > 0) - 1, log)


def _solved(tracer: Tracer, name: str, solve: Any, a: Any, b: Any) -> Any:
    """`solve(a, b)`, for a function that is linear in columns `b`."""
    a, b = _square(tracer, name, a), as_array(tracer, b)
    if not b.ndim or b.shape[-2:][0] != a.shape[-1]:
        raise ModelError(
            f"`{name}` got a matrix of shape {a.shape} and a right-hand side of shape {b.shape}",
            "Give the right-hand side one row for each row of the matrix.",
        )
    if not has_random(a):
        with np.errstate(all="ignore"):
            inverse = solve(a, np.eye(a.shape[-1]))
        if not np.isfinite(inverse).all():
            raise ModelError(
                f"`{name}` needs an invertible matrix, but got a singular one", "Check it."
            )
        return tracer.operate(np.matmul, inverse, b)
    columns = b.reshape(-1, 1) if b.ndim == 1 else b
    shape = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:]
    return _applied(tracer, name, solve, shape, "invertible", a, columns)


def _solve(tracer: Tracer, a: Any, b: Any) -> Any:
    def solve(matrices: Array, columns: Array) -> Array:
        fixed = matrices.ndim == 2
        return np.linalg.inv(matrices) if fixed else linear_algebra.solve(matrices, columns)

    return _solved(tracer, "solve", solve, a, b)


def _substitution(lower: bool, matrices: Array, columns: Array) -> Array:
    if lower:
        return linear_algebra.forward_substitution(matrices, columns)
    return _substitution(True, matrices[..., ::-1, ::-1], columns[..., ::-1, :])[..., ::-1, :]


def _solve_triangular(
    tracer: Tracer, a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False
) -> Any:
    def solve(matrices: Array, columns: Array) -> Array:
        if unit_diagonal:
            matrices = np.where(np.eye(matrices.shape[-1]), 1.0, matrices)
        if trans in (0, "N"):
            return _substitution(bool(lower), matrices, columns)
        return _substitution(not lower, np.swapaxes(matrices, -1, -2), columns)

    return _solved(tracer, "solve_triangular", solve, a, b)


def _cho_solve(tracer: Tracer, c_and_lower: Any, b: Any) -> Any:
    if type(c_and_lower) is Choice:  # Few factors, each of which is a matrix of numbers.
        return control.cases(tracer, c_and_lower, lambda own: _cho_solve(tracer, own, b))

    def solve(factors: Array, columns: Array) -> Array:
        lower = factors if c_and_lower[1] else np.swapaxes(factors, -1, -2)
        return _substitution(False, np.swapaxes(lower, -1, -2), _substitution(True, lower, columns))

    return _solved(tracer, "cho_solve", solve, c_and_lower[0], b)


def _scipy_solve(tracer: Tracer, a: Any, b: Any, lower: bool = False, assume_a: Any = None) -> Any:
    if assume_a in (None, "gen", "general"):
        return _solve(tracer, a, b)
    if assume_a not in ("pos", "positive definite", "sym", "symmetric", "her", "hermitian"):
        return NotImplemented

    def solve(matrices: Array, columns: Array) -> Array:
        half = np.tri(matrices.shape[-1], dtype=bool)
        whole = np.where(half if lower else half.T, matrices, np.swapaxes(matrices, -1, -2))
        return linear_algebra.solve(whole, columns)

    return _solved(tracer, "solve", solve, a, b)


def _expm(tracer: Tracer, A: Any) -> Any:
    a = _square(tracer, "expm", A)
    return _applied(tracer, "expm", linear_algebra.exponential, a.shape, "finite", a)


def is_discrete(tracer: Tracer, matrix: Any) -> bool:
    if type(matrix) is Choice and not has_random(matrix.values):
        return True
    inputs = Inputs(tracer.builder)
    inputs.reader(tracer.sequence(matrix))
    return inputs.are_discrete


def by_outcome(tracer: Tracer, function: Callable[[Array], Any], matrix: Any) -> Any:
    """A function of a matrix with few outcomes, which is exact at every order. Else `None`."""
    b, inputs = tracer.builder, Inputs(tracer.builder)
    try:
        if type(matrix) is Choice and not has_random(matrix.values):
            return choices.tabulate(b, function, matrix)
        read = inputs.reader(tracer.sequence(matrix))
        if not inputs.are_discrete:
            return None
        return choices.tabulate(
            b,
            lambda *point: function(read(np.array([point], float))[0]),
            *map(scalar, inputs.forms),
        )
    except choices.NotEnumerableError:
        return None


def _numpy_solve(tracer: Tracer, a: Any, b: Any) -> Any:
    inverse = by_outcome(tracer, np.linalg.inv, a) if has_random(a) else None
    return _solve(tracer, a, b) if inverse is None else tracer.operate(np.matmul, inverse, b)


def _tabulated_if_discrete(rule: Callable[..., Any], function: Any) -> Callable[..., Any]:
    def run(tracer: Tracer, a: Any, **options: Any) -> Any:
        value = by_outcome(tracer, partial(function, **options), a)
        return rule(tracer, a, **options) if value is None else value

    return run


RULES: dict[Any, Callable[..., Any]] = {
    np.linalg.solve: _numpy_solve,
    np.linalg.cholesky: _tabulated_if_discrete(_cholesky, np.linalg.cholesky),
    np.linalg.inv: _tabulated_if_discrete(_inv, np.linalg.inv),
    np.linalg.det: _tabulated_if_discrete(_det, np.linalg.det),
    np.linalg.slogdet: _tabulated_if_discrete(_slogdet, np.linalg.slogdet),
}

_SCIPY_RULES: dict[str, Callable[..., Any]] = {
    "cholesky": lambda tracer, a, lower=False: _cholesky(tracer, a, upper=not lower),
    "cho_factor": lambda tracer, a, lower=False: (_cholesky(tracer, a, upper=not lower), lower),
    "cho_solve": _cho_solve,
    "solve": _scipy_solve,
    "solve_triangular": _solve_triangular,
    "inv": _inv,
    "det": _det,
    "expm": _expm,
}
"""By name, since `scipy.linalg` is slow to import."""
_HINTS = ("check_finite", "overwrite_a", "overwrite_b")
"""Keywords that only make SciPy quicker."""


def intercept(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The value of a function of `scipy.linalg` on random matrices, or else `NotImplemented`."""
    if not str(getattr(function, "__module__", "")).startswith("scipy.linalg."):
        return NotImplemented
    rule = _SCIPY_RULES.get(getattr(function, "__name__", ""))
    args = [tracer.resolved(value) for value in args]
    kwargs = {key: tracer.resolved(value) for key, value in kwargs.items() if key not in _HINTS}
    if rule is None or not (has_random(args) or has_random(kwargs)):
        return NotImplemented
    try:
        inspect.signature(rule).bind(tracer, *args, **kwargs)
    except TypeError:
        return NotImplemented
    if args and rule is not _cho_solve and not has_random((args[1:], kwargs)):
        value = by_outcome(tracer, lambda a: function(a, *args[1:], **kwargs), args[0])
        if value is not None:
            return value
    return rule(tracer, *args, **kwargs)

"""The public draws of vectors and matrices, each composed of draws of numbers.

Leading axes of the parameters broadcast, and `size` is the shape of those axes in the result.
"""

from __future__ import annotations

from itertools import accumulate
from typing import Any

import numpy as np

from soga.distributions import families
from soga.distributions.draws import Size, check_one_of
from soga.distributions.labels import labelled
from soga.distributions.linear_algebra import exact_factor
from soga.distributions.parameters import (
    COUNT,
    POSITIVE,
    PROBABILITY,
    REAL,
    checked_probabilities,
)
from soga.errors import ModelError
from soga.graph.forms import Array
from soga.options import check_count
from soga.runtime import Compound, Handler, draw_shape, handler

Shape = tuple[int, ...]


@labelled
def dirichlet(alpha: Any, *, size: Size = None) -> Any:
    """Positive shares that sum to 1, with means in proportion to `alpha`."""
    run = handler.get()
    alpha = run.parameter("alpha", alpha, POSITIVE)
    return run.compound(DIRICHLET, draw_shape(size, _leading("alpha", alpha)), alpha)


@labelled
def multinomial(n: Any, probs: Any, *, size: Size = None) -> Any:
    """How many of `n` trials have each outcome."""
    run = handler.get()
    n, probs = run.parameter("n", n, COUNT), run.parameter("probs", probs, PROBABILITY)
    shape = draw_shape(size, n, _leading("probs", probs))
    if isinstance(probs, np.ndarray):
        probs = checked_probabilities("probs", probs)
    return run.compound(MULTINOMIAL, shape, n, probs)


@labelled
def multivariate_gauss(
    mean: Any, cov: Any = None, *, precision: Any = None, size: Size = None
) -> Any:
    """A normal vector, by its covariance matrix or by the inverse of that, which may be sparse.

    Either may be singular. The draw less its mean has no part in the matrix's null space.
    """
    check_one_of(
        "Give the covariance, or its inverse as `precision=`.", cov=cov, precision=precision
    )
    run = handler.get()
    mean = run.parameter("mean", mean, REAL)
    if cov is not None:
        checked = run.parameter("cov", cov, REAL)
        return run.compound(
            MULTIVARIATE_GAUSS, _vectors("cov", mean, checked, size), mean, checked, cov
        )
    if not hasattr(precision, "tocsr") and not hasattr(precision, "recipe"):
        precision = run.parameter("precision", precision, REAL)
    if len(getattr(precision, "shape", ())) > 2:
        raise ModelError("precision must be one matrix", "Make one draw for each matrix.")
    return run.compound(FIELD, _vectors("precision", mean, precision, size), mean, precision)


def _vectors(name: str, mean: Any, matrix: Any, size: Size) -> Shape:
    """The leading axes of a draw of Gaussian vectors."""
    own, square = (tuple[int, ...](getattr(value, "shape", ())) for value in (mean, matrix))
    if len(square) < 2 or square[-1] != square[-2] or not square[-1]:
        raise ModelError(
            f"{name} must be a square matrix, but has shape {square}",
            "For independent items, write `gauss(mean, sigmas)`.",
        )
    if own and own[-1] != square[-1]:
        raise ModelError(
            f"mean has shape {own}, which does not fit {name} of shape {square}",
            f"Give one mean for each row of {name}.",
        )
    return draw_shape(size, np.broadcast_to(0, own[:-1]), np.broadcast_to(0, square[:-2]))


@labelled
def lkj(dimension: int, eta: Any, *, size: Size = None) -> Any:
    """A correlation matrix `R`, with a density in proportion to `det(R)**(eta - 1)`."""
    run = handler.get()
    dimension, eta = check_count("dimension", dimension), run.parameter("eta", eta, POSITIVE)
    return run.compound(LKJ, draw_shape(size, eta), dimension, eta)


def _leading(name: str, vectors: Any) -> Array:
    """An array with the shape of a parameter's leading axes."""
    shape = getattr(vectors, "shape", ())
    if not shape or not shape[-1]:
        raise ModelError(f"{name} must be a sequence of numbers", "Give one for each outcome.")
    return np.broadcast_to(0, shape[:-1])


def columns(vectors: Any) -> list[Any]:
    """The items of a vector, or the slices of an array along its last axis."""
    return [vectors[(..., i) if vectors.ndim > 1 else i] for i in range(vectors.shape[-1])]


def _joined(parts: list[Any], shape: Shape) -> Array:
    """The opposite of `columns`."""
    return np.stack([np.broadcast_to(np.asarray(part), shape) for part in parts], axis=-1)


def _remainders(parts: list[Any]) -> list[Any]:
    """The sum of each part and of all that follow it."""
    return list(accumulate(parts[::-1]))[::-1]


def _dirichlet(run: Handler, shape: Shape, alpha: Any) -> Array:
    """Stick breaking: each share is a beta fraction of what the earlier ones left."""
    parts, shares = columns(alpha), []
    rest: Any = 1.0
    for own, later in zip(parts, _remainders(parts)[1:], strict=False):
        fraction = run.draw(families.BETA, 0.0, 1.0, (own, later), shape)
        shares.append(rest * fraction)
        rest = rest * (1 - fraction)
    return _joined([*shares, rest], shape)


def _fraction(part: Any, whole: Any) -> Any:
    return np.clip(part / np.maximum(whole, 1e-300), 0.0, 1.0)


vars(_fraction).update(bounds=(0.0, 1.0), rests=True)


def _multinomial(run: Handler, shape: Shape, n: Any, probs: Any) -> Array:
    parts = columns(probs)
    pairs = zip(parts[:-1], _remainders(parts), strict=False)
    return counts_by_fractions(run, shape, n, [run.operate(_fraction, *pair) for pair in pairs])


def counts_by_fractions(run: Handler, shape: Shape, n: Any, fractions: list[Any]) -> Array:
    """Each count is binomial in the trials that the earlier outcomes left."""
    counts = []
    for fraction in fractions:
        counts.append(run.draw(families.BINOMIAL, 0.0, 1.0, (n, fraction), shape))
        n = n - counts[-1]
    joined = _joined([*counts, n], shape)
    return joined if joined.dtype == object else joined.astype(int)


def _multivariate_gauss(run: Handler, shape: Shape, mean: Any, cov: Array, given: Any) -> Array:
    factors = np.zeros(cov.shape)
    for place in np.ndindex(cov.shape[:-2]):
        factor = exact_factor(cov[place])
        factors[place][:, : factor.shape[1]] = factor
    noise = run.draw(families.GAUSS, 0.0, 1.0, (), (*shape, cov.shape[-1]))
    return np.asarray(mean + np.einsum("...ij,...j->...i", factors, noise))


def _field(run: Handler, shape: Shape, mean: Any, precision: Any) -> Array:
    from soga.distributions.fields import Field  # It loads SciPy's sparse solvers.

    noise = run.draw(families.GAUSS, 0.0, 1.0, (), (*shape, size := precision.shape[0]))
    return np.asarray(
        mean + Field(precision).coloured(noise.reshape(-1, size).T).T.reshape(noise.shape)
    )


def vine_shape(dimension: int, eta: Any, column: int) -> Any:
    """Both shapes of the beta draws behind the partial correlations in one column."""
    return eta + (dimension - 2 - column) / 2


def _lkj(run: Handler, shape: Shape, dimension: int, eta: Any) -> Array:
    """The C-vine of Lewandowski, Kurowicka and Joe: partial correlations fill a Cholesky factor."""
    factor: list[list[Any]] = []
    entries: dict[tuple[int, int], Any] = {}
    for i in range(dimension):
        row: list[Any] = []
        length: Any = 1.0
        for j in range(i):
            both = vine_shape(dimension, eta, j)
            unit = run.draw(families.BETA, 0.0, 1.0, (both, both), shape)
            row.append(length * (2 * unit - 1))
            length = length * 2 * np.sqrt(unit * (1 - unit))
            products = [a * b for a, b in zip(row, factor[j], strict=True)]
            entries[i, j] = entries[j, i] = sum(products[1:], products[0])
        factor.append([*row, length])
    flat = [entries.get((i, j), 1.0) for i, j in np.ndindex(dimension, dimension)]
    return _joined(flat, shape).reshape(*shape, dimension, dimension)


DIRICHLET = Compound("dirichlet", _dirichlet)
MULTINOMIAL = Compound("multinomial", _multinomial)
MULTIVARIATE_GAUSS = Compound("multivariate_gauss", _multivariate_gauss)
FIELD = Compound("field", _field)
LKJ = Compound("lkj", _lkj)

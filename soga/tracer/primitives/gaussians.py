"""Gaussian vectors: linear in standard normals given their covariance, and observed as a whole."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from soga.density.matrices import factoring_work
from soga.distributions import families, linear_algebra
from soga.errors import ModelError
from soga.graph.forms import AT_ZERO, INF, Argument, Array, Form
from soga.graph.nodes import Assign, Draw, Kind, Observe, Product, Select, Weigh
from soga.tracer.builder import ONE, Builder
from soga.tracer.libraries import matrices
from soga.tracer.primitives.joints import Joint, constants
from soga.tracer.primitives.sticks import kept
from soga.tracer.values import affine, broadcasting, conditions
from soga.tracer.values.arrays import RandomArray, objects, wrapped
from soga.tracer.values.batches import Inputs, refuse_at_integer_order
from soga.tracer.values.symbolic import Choice, Scalar, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

Shape = tuple[int, ...]

_FEW_LINEAR = 8
"""So many Gaussian unknowns of a mean may hide in the node that gives the density. More are kept
in view, at a product for each pair of items, so that inference can eliminate them."""
_FEW_PRODUCTS, _MAX_PRODUCTS = 50, 50_000
"""Up to the first, products are always quicker. Beyond the second they cost too much."""
_SMALL = 100
"""A matrix with up to so many items is recognised when it comes again, as in a loop."""
_NAME = "multivariate_gauss with a random cov"


def multivariate_gauss(tracer: Tracer, shape: Shape, mean: Any, cov: Any, given: Any) -> Any:
    """`given` is `cov` before it was checked, which may be a choice among fixed matrices."""
    mean, cov = kept(tracer, mean), kept(tracer, cov)
    whole, choice = (*shape, cov.shape[-1]), None
    if type(given := tracer.resolved(given)) is Choice and not has_random(given.values):
        choice = Choice(given.index, deepcopy(given.values)) if cov.ndim == 2 else None
    groups: list[tuple[Array, Fixed | _Random]] = [
        (rows, _Random(tracer, part, choice) if has_random(part) else Fixed(tracer, part))
        for rows, part in _groups(shape, cov)
    ]

    def means() -> Array:
        return np.broadcast_to(objects(mean), whole).reshape(-1, whole[-1])

    def draw() -> Array:
        items = means().copy()
        for rows, covariance in groups:
            items[rows] += covariance.noise(len(rows))
        return items.reshape(whole)

    def blocks(values: Array) -> Iterator[tuple[Array, Array, Fixed | _Random]]:
        """The vectors that have one covariance, and the same items missing."""
        for rows, covariance in groups:
            patterns, kinds = np.unique(np.isnan(values[rows]), axis=0, return_inverse=True)
            for kind, missing in enumerate(patterns):
                yield rows[kinds.ravel() == kind], missing, covariance

    def extended(data: Array) -> Array:
        given = data.reshape(-1, whole[-1])
        gaps = [(rows, gap, own.matrix) for rows, gap, own in blocks(constants(given)) if gap.any()]
        return _filled(tracer, means(), given, gaps).reshape(whole)

    def weigh(data: Array) -> Callable[[], Array] | None:
        given = data.reshape(-1, whole[-1])
        values, shifted = constants(given), means()
        if np.isinf(values).any() or not all(covariance.has_density for _, covariance in groups):
            return None
        if given.dtype == object:
            shifted = shifted - np.where(
                [[type(v) is Scalar for v in row] for row in given], given, 0
            )
        for rows, missing, covariance in blocks(values):
            if not missing.all():
                block = np.ix_(rows, ~missing)
                covariance.weigh(shifted[block], values[block], np.flatnonzero(~missing))
        return partial(extended, data)

    return RandomArray(Joint(whole, draw, weigh, takes_random=True, extended=extended))


def _groups(shape: Shape, cov: Any) -> list[tuple[Array, Any]]:
    """The numbers of the vectors that have each covariance matrix."""
    owners = np.broadcast_to(affine.numbered(cov.shape[:-2]), shape).ravel()
    places = enumerate(np.ndindex(cov.shape[:-2]))
    if cov.ndim == 2:
        return [(np.arange(len(owners)), cov)]
    stack = objects(cov) if has_random(cov) else cov
    return [(np.flatnonzero(owners == i), wrapped(stack[place].copy())) for i, place in places]


def _filled(tracer: Tracer, means: Array, data: Array, gaps: list[Any]) -> Array:
    """The data, with what is missing drawn given the rest of its vector."""
    items = data.astype(object)
    for rows, missing, cov in gaps:
        seen, cov = ~missing, objects(cov)
        centre, spread = (
            wrapped(part.copy())
            for part in (means[np.ix_(rows, missing)], cov[np.ix_(missing, missing)])
        )
        if seen.any():
            known, cross = (wrapped(cov[np.ix_(seen, side)].copy()) for side in (seen, missing))
            gain = matrices.as_array(tracer, tracer.call(np.linalg.solve, (known, cross), {}))
            residuals = wrapped(data[np.ix_(rows, seen)] - means[np.ix_(rows, seen)])
            centre, spread = centre + residuals @ gain, spread - cross.T @ gain
        drawn = multivariate_gauss(tracer, (len(rows),), centre, spread, None)
        items[np.ix_(rows, missing)] = objects(drawn)
    return items


def _normals(b: Builder, *shape: int) -> Array:
    return np.array([b.variable(Kind.NOISE) for _ in np.ndindex(shape)], int).reshape(shape)


class Fixed:
    """A covariance matrix of numbers."""

    def __init__(self, tracer: Tracer, matrix: Array) -> None:
        self.tracer, self.matrix = tracer, matrix
        self.factor = linear_algebra.exact_factor(matrix)
        self.has_density = self.factor.shape == matrix.shape

    def noise(self, count: int) -> Array:
        """`count` vectors with mean 0."""
        items = np.zeros((count, len(self.matrix)), object)
        normals = _normals(self.tracer.builder, count, self.factor.shape[1])
        for vector, variables in zip(items, normals.tolist(), strict=True):
            for i, row in enumerate(self.factor.tolist()):
                terms = {v: c for v, c in zip(variables, row, strict=True) if c}
                vector[i] = Scalar(terms) if terms else 0.0
        return items

    def weigh(self, means: Array, data: Array, seen: Array) -> None:
        """Observe some items of some vectors. Whitened, their residuals are independent."""
        tracer, b = self.tracer, self.tracer.builder
        lower = np.transpose(np.linalg.qr(self.factor[seen].T, mode="r"))
        spreads = linear_algebra.diagonals(lower)
        whiten = linear_algebra.forward_substitution(lower / spreads, np.eye(len(seen)))
        # Groups of rows keep the forms small where each row has unknowns of its own.
        step = max(2048 // len(seen), 1)
        for start in range(0, len(data), step):
            values = data[start : start + step]
            form = affine.stacked(tracer, means[start : start + step])
            assert form is not None

            def whitened(numbers: Any, shape: Shape = values.shape) -> Array:
                return np.asarray(np.reshape(numbers, shape) @ whiten.T).ravel()

            terms = dict(zip(form.terms, map(whitened, form.matrix().T), strict=True))
            residual = Form(terms, whitened(form.const - values.ravel()))
            b.add(Observe, (residual, ONE), AT_ZERO, np.tile(np.abs(spreads), len(values)))


class _Random:
    """A covariance matrix with random items."""

    has_density = True

    def __init__(self, tracer: Tracer, matrix: Any, choice: Choice | None) -> None:
        self.tracer, self.matrix = tracer, matrix
        self.outcomes = matrix if choice is None else choice
        self.is_discrete = matrices.is_discrete(tracer, matrix)
        if not self.is_discrete:
            refuse_at_integer_order(tracer.builder, _NAME)

    def _each_outcome(self, function: Callable[[Array], Array]) -> Array | None:
        """A function of a matrix that has few outcomes."""
        chosen = matrices.by_outcome(self.tracer, function, self.outcomes)
        return None if chosen is None else objects(self.tracer.sequence(chosen))

    def _triangle(self, key: Hashable, function: Any, needed: str, size: int) -> Array:
        """A triangular function of the matrix. A path computes it once for a small one."""
        b = self.tracer.builder
        make = partial(
            matrices.triangle, self.tracer, _NAME, function, self.matrix, _invalid(needed), size
        )
        if self.matrix.size > _SMALL or b.path.journal is not None:
            return make()
        key = key, *[conditions.as_form(b, item).key() for item in objects(self.matrix).flat]
        known = cast("dict[Hashable, Array]", b.path.computed)
        if key not in known:
            known[key] = make()
        return known[key]

    def noise(self, count: int) -> Array:
        tracer, size = self.tracer, len(self.matrix)
        lower = self._each_outcome(_square_factor)
        if lower is None:
            lower = self._triangle(
                "factor", linear_algebra.semidefinite_factor, "semidefinite", size
            )
        items = np.empty((count, size), object)
        for vector, variables in zip(items, _normals(tracer.builder, count, size), strict=True):
            normals = [Scalar({variable: 1.0}) for variable in variables.tolist()]
            vector[:] = [tracer.settled(_dot(tracer, row, normals)) for row in lower]
        return items

    def weigh(self, means: Array, data: Array, seen: Array) -> None:
        b, size = self.tracer.builder, len(seen)
        products = len(data) * size * (size - 1) // 2
        linear = _gaussian_unknowns(b, means) > _FEW_LINEAR and products <= _MAX_PRODUCTS
        if linear or products <= _FEW_PRODUCTS or self.is_discrete:
            return self._weigh_in_turn(means, data, seen)
        inputs = Inputs(b)
        cov, mean = inputs.reader(self.matrix), inputs.reader(means)

        def summary(points: Array) -> Array:
            """One residual and one spread whose Gaussian density is that of the average item."""
            lower = linear_algebra.definite_factor(_block(cov(points), seen))
            residuals = np.swapaxes(data - mean(points), 1, 2)
            squares = linear_algebra.forward_substitution(lower, residuals) ** 2
            spread = np.exp(np.log(linear_algebra.diagonals(lower)).mean(axis=1))
            return np.stack([np.sqrt(squares.mean(axis=(1, 2))) * spread, spread], axis=1)

        work = factoring_work(size) + 20 * data.size * size
        outs = inputs.apply(summary, _NAME, work, _invalid("definite"), [(0.0, INF)] * 2)
        parameters = Argument(0, (0.0, INF)), Argument(1, (0.0, INF))
        return b.add(Weigh, tuple(outs), families.GAUSS, parameters, np.array([data.size + 0.0]))

    def _weigh_in_turn(self, means: Array, data: Array, seen: Array) -> None:
        """Observe each item given the earlier ones, which is linear in the means."""
        tracer, steps = self.tracer, partial(_conditionals, seen)

        def checked(matrix: Array) -> Array:
            if np.isnan(result := steps(np.asarray(matrix, float))).any():
                raise _invalid("definite")
            return result

        table = self._each_outcome(checked)
        if table is None:
            table = self._triangle(seen.tobytes(), steps, "definite", len(seen))
        for residuals in (means - data).tolist():
            residuals = [tracer.settled(residual) for residual in residuals]
            for i, row in enumerate(table):
                gap = residuals[i] + _dot(tracer, row[:i], residuals[:i])
                tracer.observe(tracer.draw(families.GAUSS, gap, row[i], (), None) == 0)


def _invalid(kind: str) -> ModelError:
    return ModelError(
        f"cov must be symmetric and positive {kind}, but is not for some values of the unknowns",
        "Build it from `lkj` and positive scales, or add a little noise to its diagonal.",
    )


def _block(stack: Array, seen: Array) -> Array:
    return stack if len(seen) == stack.shape[-1] else stack[..., seen[:, None], seen]


def _square_factor(matrix: Array) -> Array:
    own = linear_algebra.exact_factor(np.asarray(matrix, float))
    return np.pad(own, [(0, 0), (0, len(own) - own.shape[1])])


def _conditionals(seen: Array, covariances: Array) -> Array:
    """Row `i` has minus the regression of item `i` on the earlier ones, then its spread."""
    lower = linear_algebra.definite_factor(_block(covariances, seen))
    spreads, identity = linear_algebra.diagonals(lower)[..., None, :], np.eye(len(seen))
    weights = linear_algebra.forward_substitution(lower / spreads, identity)
    return np.where(identity, spreads, weights)


def _dot(tracer: Tracer, left: Any, right: list[Any]) -> Any:
    products = [a * b for a, b in zip(left, right, strict=True) if type(a) is Scalar or a]
    return broadcasting.summed(tracer, products)


def _gaussian_unknowns(b: Builder, items: Array) -> int:
    """About how many Gaussian or flat unknowns some items are linear in."""
    pending = [v for item in items.flat for v in conditions.as_form(b, item).terms]
    met, count = set[int](), 0
    while pending and count <= _FEW_LINEAR:
        if (variable := pending.pop()) not in met:
            met.add(variable)
            node = b.definitions.get(variable)
            linear = type(node) is Draw and node.family in (families.GAUSS, families.FLAT)
            count += linear or b.kinds[variable] is Kind.NOISE
            if isinstance(node, Assign | Product | Select):
                pending += node.inputs()
    return count

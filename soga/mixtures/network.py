"""Discrete unknowns as a Bayesian network: the conditionals that their elimination left."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from soga.errors import LimitError
from soga.graph.forms import Array, Bounds, Form
from soga.mixtures.part import Part, check_cells, pooled
from soga.mixtures.univariate import Mixture1D, Univariate

Axes = tuple[int, ...]

_MAX_PAIRWISE = 64
"""Each covariance takes a pass over the network, so only this many results get a matrix."""


class Conditional(NamedTuple):
    """One axis given others. Arrays have a first axis for the values of the outer unknowns."""

    axis: int
    given: Axes
    table: Array | None
    """`(K, *given, outcomes)`: probabilities."""
    places: Array | None
    """Or `(*given)`: the outcome."""


class Variable(NamedTuple):
    axes: Axes
    values: Array
    """`(K, *axes)`, or with `K = 1` if they do not depend on the outer unknowns."""


def _aligned(array: Array, own: Axes, axes: Axes) -> Array:
    """`array (K, *own)` so that it broadcasts against `(K, *axes)`."""
    order = sorted(range(len(own)), key=lambda place: axes.index(own[place]))
    index = tuple([slice(None) if axis in own else None for axis in axes])
    return array.transpose(0, *[place + 1 for place in order])[(slice(None), *index)]


def _summed(array: Array, own: Axes, axes: Axes) -> Array:
    """`array (K, *own)`, summed down to `(K, *axes)`."""
    dropped = tuple([place + 1 for place, axis in enumerate(own) if axis not in axes])
    return _aligned(array.sum(axis=dropped), tuple([a for a in own if a in axes]), axes)


class Network:
    def __init__(
        self, conditionals: list[Conditional], sizes: list[int], variables: dict[int, Variable]
    ) -> None:
        """`conditionals` is in the order of elimination."""
        self.conditionals, self.sizes, self.variables = conditionals, sizes, variables
        self._ranks = {own.axis: rank for rank, own in enumerate(conditionals)}
        self._separators: dict[int, Array] = {}

    def _ancestry(self, axes: Iterable[int]) -> list[Conditional]:
        """The conditionals that some axes depend on, each after those that it is given."""
        found, pending = set[int](), [self._ranks[axis] for axis in axes]
        while pending:
            if (rank := pending.pop()) not in found:
                found.add(rank)
                pending += [self._ranks[axis] for axis in self.conditionals[rank].given]
        return [self.conditionals[rank] for rank in sorted(found, reverse=True)]

    def _home(self, axes: Axes) -> int:
        return min([self._ranks[axis] for axis in axes])

    def marginal(self, axes: Axes) -> Array:
        """`(K, *axes)`, for axes that were in one table."""
        if not axes:
            return np.ones(1)
        chain = [self._home(axes)]
        while chain[-1] not in self._separators and self.conditionals[chain[-1]].given:
            chain.append(self._home(self.conditionals[chain[-1]].given))
        self._separators.setdefault(chain[-1], np.ones(1))
        for parent, rank in zip(chain[::-1], chain[-2::-1], strict=False):
            self._separators[rank] = self._projected(parent, self.conditionals[rank].given)
        return self._projected(chain[0], axes)

    def _projected(self, rank: int, axes: Axes) -> Array:
        own = self.conditionals[rank]
        return self._extended(self._separators[rank], own.given, own, axes)

    def _extended(self, table: Array, old: Axes, own: Conditional, axes: Axes) -> Array:
        """From a joint table over `old` to one over `axes`, which may hold `own.axis` too."""
        if own.table is not None:
            every = (*old, own.axis)
            check_cells(table.size * self.sizes[own.axis], "the joint table of these results")
            joint = table[..., None] * _aligned(own.table, (*own.given, own.axis), every)
            return _summed(joint, every, axes)
        if own.axis not in axes:
            return _summed(table, old, axes)
        assert own.places is not None
        shape = tuple([self.sizes[axis] for axis in axes])
        check_cells(len(table) * math.prod(shape), "the joint table of these results")
        table = np.broadcast_to(table, (len(table), *[self.sizes[axis] for axis in old]))
        outer, *grid = np.ix_(*map(np.arange, table.shape))
        index = dict(zip(old, grid, strict=True))
        index[own.axis] = _aligned(own.places[None], own.given, old)
        cells = np.ravel_multi_index((outer, *[index[axis] for axis in axes]), (len(table), *shape))
        cells = np.broadcast_to(cells, table.shape).ravel()
        return np.bincount(cells, table.ravel(), len(table) * math.prod(shape)).reshape(-1, *shape)

    def joint(self, axes: Axes) -> Array:
        """`(K, *axes)`, for any axes."""
        home = self.conditionals[self._home(axes)] if axes else None
        if home is None or {home.axis, *home.given}.issuperset(axes):
            return self.marginal(axes)
        order = self._ancestry(axes)
        last = {axis: place for place, own in enumerate(order) for axis in own.given}
        table, held = np.ones(1), Axes()
        for place, own in enumerate(order):
            kept = tuple(a for a in (*held, own.axis) if a in axes or last.get(a, -1) > place)
            table, held = self._extended(table, held, own, kept), kept
        return _aligned(table, held, axes)

    def choices(self, variables: Iterable[int]) -> int:
        """How many uniform numbers `draw` takes for these variables."""
        axes = {axis for variable in variables for axis in self.variables[variable].axes}
        return sum(own.table is not None for own in self._ancestry(axes))

    def draw(self, variables: Sequence[int], outer: Array, uniform: Callable[[], Array]) -> Array:
        """`(len(variables), M)` joint draws, the i-th given the outer unknowns `outer[i]`."""

        def at(array: Array, axes: Axes, first: Array) -> Array:
            index = zip(array.shape, (first, *[places[axis] for axis in axes]), strict=False)
            return np.asarray(array[tuple([own * (size > 1) for size, own in index])])

        places: dict[int, Array] = {}
        for own in self._ancestry({a for v in variables for a in self.variables[v].axes}):
            if own.table is None:
                assert own.places is not None
                places[own.axis] = at(own.places[None], own.given, outer)
            else:
                below = at(own.table, own.given, outer).cumsum(axis=1)
                level = np.clip(uniform(), 1e-300, 1 - 1e-15) * below[:, -1]
                places[own.axis] = (below < level[:, None]).sum(axis=1)
        wanted = [self.variables[variable] for variable in variables]
        return np.array([at(own.values, own.axes, outer) for own in wanted]).reshape(-1, len(outer))


class Outcomes(Part):
    """Discrete variables, of which any few have a joint table."""

    @abstractmethod
    def _outcomes(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        """The probability of each joint outcome, and the value of each form in it."""

    def moments(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        means, variances = np.hstack([pooled(*self._outcomes([form])) for form in forms])
        return means, variances

    def covariance(self, forms: Sequence[Form]) -> Array:
        if len(forms) > _MAX_PAIRWISE:
            raise LimitError(
                f"the covariance of over {_MAX_PAIRWISE} results of a discrete network is refused",
                "Estimate it from `post.sample`.",
            )
        result = np.empty((len(forms), len(forms)))
        for i, j in combinations_with_replacement(range(len(forms)), 2):
            weights, values = self._outcomes([forms[i], forms[j]])
            offsets = values - pooled(weights, values)[0][:, None]
            result[i, j] = result[j, i] = offsets.prod(axis=0) @ weights
        return result

    def univariate(self, form: Form, bounds: Bounds) -> Univariate:
        weights, (values,) = self._outcomes([form])
        return Mixture1D(weights, values + form.const, np.zeros(len(values)), bounds)

    def mixture(self, forms: Sequence[Form]) -> tuple[Array, Array, Array]:
        weights, values = self._outcomes(forms)
        points, codes = np.unique(values.T, axis=0, return_inverse=True)
        return np.log(np.bincount(codes.ravel(), weights)), points, np.zeros((*points.shape, 0))


class NetworkPart(Outcomes):
    """A network with no outer unknowns, which is exact."""

    def __init__(self, network: Network) -> None:
        self.network, self.variables = network, network.variables.keys() | set()

    @property
    def size(self) -> int:
        return max(self.network.sizes, default=1)

    def _outcomes(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        known = self.network.variables
        axes = tuple(
            sorted({a for f in forms for v in f.terms if v in known for a in known[v].axes})
        )
        shape = (1, *[self.network.sizes[axis] for axis in axes])
        check_cells(math.prod(shape) * len(forms), "the joint table of these results")
        weights, values = np.broadcast_to(self.network.joint(axes), shape), []
        for form in forms:
            terms = [(known[v], c) for v, c in form.terms.items() if v in known]
            own = sum([c * _aligned(v.values, v.axes, axes) for v, c in terms], np.zeros(shape))
            values.append(own[weights > 0])
        return weights[weights > 0] / weights.sum(), np.array(values)

    def sample(self, variables: Sequence[int], n: int, generator: np.random.Generator) -> Array:
        if not n:
            return np.zeros((0, len(variables)))
        return self.network.draw(variables, np.zeros(n, np.intp), lambda: generator.random(n)).T

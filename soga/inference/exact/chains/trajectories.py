"""The posterior of a whole chain, kept as its conditionals, with no dense joint."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from soga.graph.forms import Array, Form
from soga.inference.exact.chains.gaussian import Join, applied, triangular
from soga.mixtures.part import Part, check_cells


class Terms(NamedTuple):
    """The terms of some forms, in order of form and then of time."""

    forms: Array
    times: Array
    components: Array
    coefficients: Array


class Places:
    """Where a chain holds its variables. `derived` are affine in those, and in noise of their
    own, which has time -1."""

    def __init__(
        self, variables: list[int], times: Array, components: Array, derived: dict[int, Form]
    ) -> None:
        self.times, self.components, self.derived = times, components, derived
        self.is_own = np.zeros(len(times) + 1, bool)
        self.is_own[variables] = True

    def terms(self, forms: Sequence[Form]) -> tuple[Terms, Array]:
        """The terms of forms, and the constants that derived variables add to them."""
        constants = np.zeros(len(forms))
        owners, variables, coefficients = _entries(forms)
        own = self.is_own[np.minimum(variables, len(self.times))]
        owners, variables, coefficients = owners[own], variables[own], coefficients[own]
        if self.derived:
            inner = [self.derived.get(v, Form({v: 1.0})) for v in variables.tolist()]
            np.add.at(constants, owners, coefficients * [form.const for form in inner])
            places, variables, factors = _entries(inner)
            owners, coefficients = owners[places], coefficients[places] * factors
        times = self.times[variables]
        components = np.where(times < 0, variables, self.components[variables])
        order = np.lexsort((times, owners))
        return Terms(owners[order], times[order], components[order], coefficients[order]), constants


def _entries(forms: Sequence[Form]) -> tuple[Array, Array, Array]:
    terms = [form.terms for form in forms]
    owners = np.arange(len(forms)).repeat(np.fromiter(map(len, terms), np.intp))
    coefficients = np.fromiter(chain.from_iterable(map(dict.values, terms)), float)
    return owners, np.fromiter(chain.from_iterable(terms), np.intp), coefficients


def _summed(owners: Array, keys: Array, values: Array) -> tuple[Array, Array, Array]:
    """With the values of neighbouring entries that have one owner and one key added up."""
    is_new = (owners[1:] != owners[:-1]) | (keys[1:] != keys[:-1])
    if is_new.all():
        return owners, keys, values
    starts = np.flatnonzero(np.append(True, is_new))
    return owners[starts], keys[starts], np.add.reduceat(values, starts)


class GaussianTrajectory(Part):
    """States that are sums of independent noises, a few for each join of a tree."""

    def __init__(self, variables: list[int], places: Places, joins: list[Join]) -> None:
        self.variables, self.places = variables, places
        self.dimension = d = joins[0].maps.shape[2] // 3
        means = np.zeros((1, 2 * d))
        for join in reversed(joins):
            means = applied(join.maps[:, :, : 2 * d], join.kinds, means[: len(join.kinds)])
            means = (means + join.shifts).reshape(-1, 2 * d)
        self.means = means[1:, :d].copy()  # The state at a time is the input of the next step.
        self.levels = [
            (join.kinds, join.maps.reshape(-1, 2 * d, 3 * d).swapaxes(1, 2).copy())
            for join in joins
        ]

    def _means(self, terms: Terms, constants: Array) -> Array:
        own = terms.times >= 0
        values = self.means[terms.times[own], terms.components[own]] * terms.coefficients[own]
        return np.asarray(constants + np.bincount(terms.forms[own], values, len(constants)))

    def _loadings(self, terms: Terms) -> Iterator[tuple[Array, Array, Array]]:
        """For each source of noise: forms, the noises that they read, and by how much."""
        d, own = self.dimension, terms.times >= 0
        if not own.all():
            order = np.lexsort((terms.components[~own], terms.forms[~own]))
            forms, _, noises, factors = (field[~own][order] for field in terms)
            yield _summed(forms, noises, factors[:, None])
        weights = np.zeros((own.sum(), 2 * d))
        weights[np.arange(len(weights)), terms.components[own]] = terms.coefficients[own]
        forms, nodes = terms.forms[own], terms.times[own] + 1
        for kinds, maps in self.levels:
            moved = applied(maps, 2 * kinds[nodes >> 1] + (nodes & 1), weights)
            forms, nodes, moved = _summed(forms, nodes >> 1, moved)
            weights = moved[:, : 2 * d]
            yield forms, nodes, moved[:, 2 * d :]
        yield forms, nodes, weights[:, d:]

    def _factor(self, terms: Terms, count: int) -> sparse.csr_array:
        """A sparse square root of the covariance of `count` forms."""
        blocks = []
        for forms, noises, weights in self._loadings(terms):
            used, places = np.unique(noises, return_inverse=True)
            width = weights.shape[1]
            where = forms.repeat(width), (places[:, None] * width + np.arange(width)).ravel()
            blocks.append(sparse.csr_array((weights.ravel(), where), (count, len(used) * width)))
        return sparse.hstack(blocks, format="csr")

    def moments(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        terms, constants = self.places.terms(forms)
        variances = np.zeros(len(forms))
        for owners, _, weights in self._loadings(terms):
            variances += np.bincount(owners, np.einsum("ni,ni->n", weights, weights), len(forms))
        return self._means(terms, constants), variances

    def covariance(self, forms: Sequence[Form]) -> Array:
        check_cells(len(forms) ** 2, "this covariance matrix")
        factor = self._factor(self.places.terms(forms)[0], len(forms))
        return np.asarray((factor @ factor.T).toarray())

    def mixture(self, forms: Sequence[Form]) -> tuple[Array, Array, Array]:
        terms, constants = self.places.terms(forms)
        check_cells(len(forms) ** 2, "this joint distribution")
        factor = self._factor(terms, len(forms))
        check_cells(len(forms) * factor.shape[1], "this joint distribution")
        dense = factor.toarray()
        if dense.shape[1] > len(forms):
            dense = triangular(dense)
        return np.zeros(1), self._means(terms, constants)[None], dense[None]

    def sample(self, variables: Sequence[int], n: int, generator: np.random.Generator) -> Array:
        terms, constants = self.places.terms([Form({variable: 1.0}) for variable in variables])
        factor = self._factor(terms, len(variables))
        draws = np.empty((n, len(variables)))
        batch = max(2**22 // max(factor.shape[1], 1), 1)
        for start in range(0, n, batch):
            normals = generator.standard_normal((factor.shape[1], min(batch, n - start)))
            draws[start : start + batch] = (factor @ normals).T
        draws += self._means(terms, constants)
        return draws


class DiscreteTrajectory(Part):
    """A Markov chain. Component `i` is worth `tables[i, s]` in state `s`."""

    def __init__(
        self, variables: list[int], places: Places, tables: Array, marginals: Array, moves: Array
    ) -> None:
        self.variables, self.places, self.tables = variables, places, tables
        self.marginals = marginals
        self.powers = [moves]
        """Item `k` has the transitions over `2**k` turns, from the multiples of that."""

    def _moved(self, vectors: Array, starts: Array, ends: Array) -> Array:
        """Row vectors over the states, each carried from one time to a later one."""
        vectors, starts = vectors.copy(), starts.copy()
        while len(going := np.flatnonzero(starts < ends)):
            now, left = starts[going], ends[going] - starts[going]
            levels = np.log2(np.where(now > 0, np.minimum(now & -now, left), left)).astype(int)
            for level in np.unique(levels).tolist():
                while level >= len(self.powers):
                    last = self.powers[-1]
                    self.powers.append(last[: len(last) - 1 : 2] @ last[1::2])
                own = going[levels == level]
                moves = self.powers[level][starts[own] >> level]
                vectors[own] = np.einsum("ni,nij->nj", vectors[own], moves)
                starts[own] += 1 << level
        return vectors

    def _transition(self, start: int, end: int) -> Array:
        if end == start + 1:
            return np.asarray(self.powers[0][start])
        count = self.tables.shape[1]
        return self._moved(np.eye(count), np.full(count, start), np.full(count, end))

    def _values(self, forms: Sequence[Form]) -> tuple[Array, Array, Array, Array]:
        """Each form as a constant plus functions of the state at distinct times."""
        terms, constants = self.places.terms(forms)
        values = self.tables[terms.components] * terms.coefficients[:, None]
        return (*_summed(terms.forms, terms.times, values), constants)

    def _centred(self, times: Array, values: Array) -> tuple[Array, Array]:
        """The means of functions of the state, and the functions less their means."""
        weights = self.marginals[times]
        origin = np.take_along_axis(values, weights.argmax(axis=1)[:, None], axis=1)
        shift = np.einsum("ns,ns->n", values - origin, weights)
        return origin[:, 0] + shift, values - origin - shift[:, None]

    def moments(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        owners, times, values, constants = self._values(forms)
        means, values = self._centred(times, values)
        weighted = values * self.marginals[times]
        # For each term: the expectation of the form's earlier terms, jointly with each state.
        earlier = np.zeros_like(values)
        has_next = np.append(owners[1:] == owners[:-1], False)
        going = np.flatnonzero(has_next & ~np.append(False, has_next[:-1]))
        while len(going):
            sums = earlier[going] + weighted[going]
            earlier[going + 1] = self._moved(sums, times[going], times[going + 1])
            going = going[has_next[going + 1]] + 1
        squares = np.einsum("ns,ns->n", weighted + 2 * earlier, values)
        variances = np.maximum(np.bincount(owners, squares, len(forms)), 0.0)
        return constants + np.bincount(owners, means, len(forms)), variances

    def _by_time(self, times: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each of some times, its entries, and the transition to it from the one before."""
        order, before = times.argsort(kind="stable"), None
        for own in np.split(order, np.flatnonzero(np.diff(times[order])) + 1) if len(order) else ():
            time = int(times[own[0]])
            if before is None:
                yield time, own, np.tile(self.marginals[time], (self.tables.shape[1], 1))
            else:
                yield time, own, self._transition(before, time)
            before = time

    def covariance(self, forms: Sequence[Form]) -> Array:
        check_cells(len(forms) ** 2, "this covariance matrix")
        owners, times, values, _ = self._values(forms)
        values = self._centred(times, values)[1]
        half, earlier = np.zeros((len(forms), len(forms))), np.zeros((len(forms), values.shape[1]))
        for time, own, transition in self._by_time(times):
            earlier, weighted = earlier @ transition, values[own] * self.marginals[time] / 2
            earlier[owners[own]] += weighted
            half[owners[own]] += values[own] @ earlier.T
            earlier[owners[own]] += weighted
        return half + half.T

    def mixture(self, forms: Sequence[Form]) -> tuple[Array, Array, Array]:
        owners, times, values, constants = self._values(forms)
        count = values.shape[1]
        points, weights = constants[None], np.eye(1, count)
        for _, own, transition in self._by_time(times):
            check_cells(weights.size * (len(forms) + count), "this joint distribution")
            weights = weights @ transition
            rows, states = np.nonzero(weights)
            points = points[rows]
            points[:, owners[own]] += values[own][:, states].T
            points, places = _distinct(points)
            joint = np.zeros((len(points), count))
            np.add.at(joint, (places, states), weights[rows, states])
            weights = joint
        return np.log(weights.sum(axis=1)), points, np.zeros((len(points), len(forms), 0))

    def sample(self, variables: Sequence[int], n: int, generator: np.random.Generator) -> Array:
        owners, times, values, constants = self._values([Form({v: 1.0}) for v in variables])
        draws, states = np.tile(constants[:, None], n), np.zeros(n, np.intp)
        for _, own, transition in self._by_time(times):
            below = transition.cumsum(axis=1)[states]
            states = (below[:, :-1] <= generator.random((n, 1)) * below[:, -1:]).sum(axis=1)
            draws[owners[own]] += values[own][:, states]
        return draws.T


def _distinct(points: Array) -> tuple[Array, Array]:
    """The distinct rows, and which of them each row is."""
    varying = points[:, (points != points[0]).any(axis=0)]
    order = np.lexsort(varying.T) if varying.size else np.arange(len(points))
    is_new = np.append(True, (varying[order[1:]] != varying[order[:-1]]).any(axis=1))
    places = np.empty(len(points), np.intp)
    places[order] = np.cumsum(is_new) - 1
    return points[order[is_new]], places

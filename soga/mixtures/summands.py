"""Independent counts, given evidence about their total. Every query is a few convolutions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array, Form, accumulate, snapped
from soga.mixtures.network import Outcomes
from soga.mixtures.part import check_cells


class Count(NamedTuple):
    """Weights for the whole numbers from `first` on."""

    first: int
    weights: Array

    @property
    def values(self) -> Array:
        return np.arange(self.first, self.first + len(self.weights), dtype=float)

    def trimmed(self, floor: float) -> Count:
        """Without the ends that are below `floor` times the largest weight."""
        kept = np.flatnonzero(self.weights > floor * self.weights.max())
        return Count(self.first + int(kept[0]), self.weights[kept[0] : kept[-1] + 1])

    def between(self, first: int, size: int) -> Array:
        """`size` weights from `first` on, which are 0 beyond the ends."""
        result, start = np.zeros(size), first - self.first
        own = self.weights[max(start, 0) : max(start + size, 0)]
        result[max(-start, 0) :][: len(own)] = own
        return result

    def times(self, step: int) -> Count:
        weights = np.zeros((len(self.weights) - 1) * abs(step) + 1)
        weights[::step] = self.weights
        return Count(int(min(self.values[[0, -1]] * step)), weights)

    def plus(self, other: Count, floor: float) -> Count:
        # An FFT would lose the tails to rounding, and evidence may lie there.
        weights = np.convolve(self.weights, other.weights)
        return Count(self.first + other.first, weights).trimmed(floor)

    def seen_from(self, first: int, size: int, other: Count) -> Count:
        """As a likelihood of `x + other`: that of `x`, for `size` values from `first` on."""
        own = self.between(first + other.first, size + len(other.weights) - 1)
        return Count(first, np.correlate(own, other.weights))


_NOTHING = Count(0, np.ones(1))


def pairwise_sums(terms: list[Count], floor: float) -> list[list[Count]]:
    """The terms, the sums of neighbouring pairs of them, and so on up to the total."""
    levels = [terms or [_NOTHING]]
    while len(own := levels[-1]) > 1:
        sums = [left.plus(right, floor) for left, right in zip(own[::2], own[1::2], strict=False)]
        levels.append(sums + own[2 * len(sums) :])
    return levels


class Summands(Outcomes):
    def __init__(
        self,
        levels: list[list[Count]],
        likelihood: Count,
        others: list[Count],
        variables: dict[int, Form],
        functions: dict[int, Array],
        floor: float,
    ) -> None:
        """`levels` are the `pairwise_sums` of the terms, whose total has this `likelihood`.
        Each variable is a form over the numbers of the terms, which `others` continue: those
        are counts outside the total. Other variables are `functions` of the total, as tables."""
        self.levels, self.likelihood, self.floor = levels, likelihood, floor
        self.terms, self.inside = levels[0] + others, len(levels[0])
        self.forms, self.variables = variables, variables.keys() | functions.keys()
        self.functions = {v: Count(likelihood.first, table) for v, table in functions.items()}
        self._messages = [likelihood]
        """The likelihood of each term, with the rest summed out."""
        for level in levels[-2::-1]:
            above, self._messages = self._messages, []
            for place, own in enumerate(level):
                sibling = level[place ^ 1] if place ^ 1 < len(level) else _NOTHING
                self._messages.append(
                    above[place // 2].seen_from(own.first, len(own.weights), sibling)
                )

    @property
    def size(self) -> int:
        totals = self.levels[-1][0].weights * self.likelihood.weights
        return max(int(np.count_nonzero(w)) for w in [totals, *[t.weights for t in self.terms]])

    def _total(self, terms: Sequence[int]) -> Count:
        if len(terms) == self.inside and max(terms) < self.inside:
            return self.levels[-1][0]
        return pairwise_sums([self.terms[term] for term in terms], self.floor)[-1][0]

    def _joint(self, groups: list[list[int]]) -> tuple[Array, list[Array]]:
        """The joint weights of the sums of some groups of terms, and their values, broadcast."""
        sums = [self._total(group) for group in groups]
        check_cells(math.prod(len(s.weights) for s in sums), "the joint table of these results")
        values = list(np.ix_(*[own.values for own in sums]))
        weights: Array = math.prod(np.ix_(*[own.weights for own in sums]))  # type: ignore[assignment]
        inside = [place for place, group in enumerate(groups) if group[0] < self.inside]
        if not inside:
            return weights, values
        members = [term for place in inside for term in groups[place]]
        if len(members) == 1:
            message = self._messages[members[0]]
        else:
            first = sum(sums[place].first for place in inside)
            size = sum(len(sums[place].weights) - 1 for place in inside) + 1
            rest = self._total(sorted(set(range(self.inside)).difference(members)))
            message = self.likelihood.seen_from(first, size, rest)
        places = np.asarray(sum(values[place] for place in inside) - message.first, np.intp)
        return weights * message.weights[places], values

    def _outcomes(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        own = [_over_terms(form, self.forms) for form in forms]
        functions = self.functions.keys() & {v for form in forms for v in form.terms}
        if functions:  # The total is read as one more form.
            own.append(Form(dict.fromkeys(range(self.inside), 1.0)))
        # Terms that enter alike, in the total and in every form, are read through their sum.
        groups: dict[tuple[float, ...], list[int]] = {}
        for term in sorted({term for form in own for term in form.terms}):
            key = (term < self.inside, *[form.terms.get(term, 0.0) for form in own])
            groups.setdefault(key, []).append(term)
        if not groups:
            return np.ones(1), np.array([[form.const] for form in own])
        weights, sums = self._joint(list(groups.values()))
        kept = weights > self.floor * weights.max()
        check_cells(int(kept.sum()) * len(forms), "the joint table of these results")
        values = np.array([np.broadcast_to(each, kept.shape)[kept] for each in sums])
        values = np.array(list(groups), float).T[1:] @ values + [[form.const] for form in own]
        for variable in functions:
            factors = [[form.terms.get(variable, 0.0)] for form in forms]
            values[:-1] += self._function(variable, values[-1]) * factors
        return weights[kept] / weights[kept].sum(), snapped(values[: len(forms)])

    def _function(self, variable: int, totals: Array) -> Array:
        first, table = self.functions[variable]
        return np.asarray(table[(totals - first).astype(np.intp)])

    def sample(self, variables: Sequence[int], n: int, generator: np.random.Generator) -> Array:
        def drawn(own: Count) -> Array:
            return generator.choice(own.values, n, p=own.weights / own.weights.sum())

        total = self.levels[-1][0]
        totals = drawn(Count(total.first, total.weights * self.likelihood.weights))
        sums = [totals]
        for level in self.levels[-2::-1]:
            above, sums = sums, []
            for whole, left, right in zip(above, level[::2], level[1::2], strict=False):
                sums.append(_split(whole, left, right, generator.random(n)))
                sums.append(whole - sums[-1])
            sums += above[len(level) // 2 :]
        sums += map(drawn, self.terms[self.inside :])

        def value(variable: int) -> Array:
            if (form := self.forms.get(variable)) is None:
                return self._function(variable, totals)
            return snapped(
                sum([c * sums[t] for t, c in form.terms.items()], np.full(n, form.const))
            )

        return np.array([value(variable) for variable in variables]).T


def _over_terms(form: Form, variables: dict[int, Form]) -> Form:
    terms, const = dict[int, float](), 0.0
    for variable, coefficient in form.terms.items():
        if (own := variables.get(variable)) is not None:
            accumulate(terms, own.terms, coefficient)
            const += coefficient * own.const
    return Form(terms, const)


def _split(wholes: Array, left: Count, right: Count, uniforms: Array) -> Array:
    """Draws of `left`, given each of these values of `left + right`."""
    found, order = np.empty(len(wholes)), wholes.argsort()
    distinct, starts = np.unique(wholes[order], return_index=True)
    size = len(left.weights)
    for whole, own in zip(distinct, np.split(order, starts[1:]), strict=False):
        partners = right.between(int(whole) - left.first - size + 1, size)[::-1]
        below = np.cumsum(left.weights * partners)
        levels = np.clip(uniforms[own], 1e-16, 1 - 1e-16) * below[-1]
        found[own] = left.first + np.searchsorted(below, levels)
    return found

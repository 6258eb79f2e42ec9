"""Rounds of nodes until every result is accurate: more of them, better placed, and in the tails."""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.importance.quadrature import proposal, tails
from soga.inference.importance.quadrature.fit import Fit, refitted
from soga.inference.importance.quadrature.nodes import power_of_two
from soga.inference.importance.quadrature.scouts import Reports
from soga.inference.importance.quadrature.weighing import Integrand, Nodes, Values, weighed
from soga.mixtures.clustering import Gaussians
from soga.mixtures.part import pooled

_MAX_NODES, _MAX_CELLS = 2**18, 2**24
"""The most nodes at the usual tolerances, and the most numbers that they may hold."""
_ALL_WIDE, _MAX_TILTED = 8, 128
"""Up to these dimensions: all get wider twins; and a tail can get a component."""
_LEVERAGE, _DOMINANT = 0.004, 0.05
"""A node with more of a variance than the first shows a tail that the nodes do not resolve. With
more than the second, they have hardly reached it."""
_RAREST = 1e-6
"""Below this, a probability is not held to a relative error."""
_NEAR = 2.5
"""In tolerances. A few more rounds can be expected to mend such an error."""
_PER_OUTCOME, _SMOOTHING_WORK = 500, 2e4
"""The nodes that are wanted for each outcome of a discrete result, while they take so many
microseconds."""

_CHEAP_ROUND = 3e4
"""Microseconds. A round that costs less is worth it even if the tolerance is met already."""


def integrated(integrand: Integrand, fit: Fit, budget: Budget) -> Nodes:
    """`fit` covers the first dimensions. The rest are standard normal, whatever is observed."""
    return _Rounds(integrand, fit, budget).run()


class _Rounds:
    """The nodes are shared by the fit and by regions that it neglects: rare outcomes, what the
    scouts have found, and a tail for each result that needs one."""

    def __init__(self, integrand: Integrand, fit: Fit, budget: Budget) -> None:
        self.integrand, self.fit, self.budget = integrand, fit, budget
        self.fitted, dimension = fit.core.means.shape[1], integrand.dimension
        self.width = dimension if dimension <= _ALL_WIDE else self.fitted
        """The dimensions that the proposal covers."""
        self.rare: list[Gaussians] = []
        self.scouts: Gaussians | None = None
        self.tails: dict[int, Gaussians] = {}
        self.reports = fit.scouts and Reports(fit.scouts, dimension, self._watched_at)
        cells = dimension + len(integrand.discrete) + 1
        self.base = self.cost = integrand.cost + 0.1 * cells + 0.2
        finer = max(1, 0.02 / budget.tolerance)
        self.most = power_of_two(_MAX_CELLS / cells, 512, int(_MAX_NODES * finer))
        first = min(self.most, 2048 if dimension == 1 else 4096)
        first = power_of_two(max(budget.left / 4, 1e6) / self.cost, 512, first)
        self.count = max(first, min(fit.least, self.most))
        self.mixture: Gaussians
        self.seed: int
        """The proposal and the seed of the last round."""

    def _watched_at(self, points: Array) -> tuple[Array, Array]:
        values = self.integrand.function(points)
        return values.log_weights, values.results[self.integrand.watched]

    def _round(self, seed: int) -> tuple[Nodes, Values]:
        self.seed = seed
        regions = [*self.rare, *self.tails.values()]
        regions += [proposal.padded(self.scouts, self.width)] if self.scouts else []
        shares = [(1 / len(regions), region) for region in regions]
        self.mixture = proposal.mixed([(1.0, self.fit.padded(self.width).mixture()), *shares])
        self.cost = self.base + len(self.mixture.weights) * (
            0.04 + 0.004 * self.integrand.dimension
        )
        self.budget.spend(2000 + self.count * self.cost)
        return weighed(self.integrand, self.mixture, self.count, seed, self.fitted)

    def _doubled(self, found: Nodes, values: Values) -> tuple[Nodes, Values]:
        """The last round, with as many nodes again."""
        self.budget.spend(2000 + self.count * self.cost)
        self.count *= 2
        earlier = found, values
        return weighed(self.integrand, self.mixture, self.count, self.seed, self.fitted, earlier)

    def run(self) -> Nodes:
        integrand, budget, (found, values) = self.integrand, self.budget, self._round(0)
        if values.distances.size and integrand.dimension <= tails.MAX_SEARCHED:
            wide = self.fit.padded(integrand.dimension)
            if rare := tails.rare_events(integrand, found, values, wide, budget):
                self.rare, self.width = rare, integrand.dimension
                found, values = self._round(1)
        rows, goal = len(integrand.watched), 0.6 * budget.tolerance
        best, stalls, lowest = found, 0, np.inf
        for turn in range(bool(self.rare), 16):
            is_led = found.errors.leverage.max(initial=0.0) > _LEVERAGE
            if (is_led or turn == bool(self.rare)) and self._finds_no_variance(found):
                found, values = self._round(turn)
                best = found
            means, variances = pooled(found.weights, found.results[integrand.watched])
            variances[found.heavy[integrand.watched]] = np.inf
            # Nodes that find more mass show that those before missed some, whatever their spread.
            has_more = found.log_integral > best.log_integral + best.evidence_error + 0.02
            best = found if found.error < best.error or self.tails or has_more else best
            leverage, moments = found.errors.leverage[:rows], found.errors.moments[:rows]
            unresolved = (leverage > _LEVERAGE) & ((moments > goal) | (leverage > 5 * _LEVERAGE))
            if missed := self._scouts_join(found, means, variances):
                best = found._replace(evidence_error=np.inf)
            elif not unresolved.any() and (found.error < goal or self._is_enough(found)):
                return self._with_smooth_masses(found, values)
            is_near = 0.9 * budget.tolerance < best.error < _NEAR * budget.tolerance
            left = budget.left + budget.reserve * (is_near and self.fit.error < goal)
            if left < self.count * self.cost or turn == 15:
                break
            even, grows = proposal.effective(found.weights) / self.count, not missed
            is_shared = self.rare or self.tails or self.scouts
            if grows and not unresolved.any() and self._is_worth_keeping(found, even):
                found, values = self._doubled(found, values)
                continue
            if self.fitted and not self.fit.least and even < (0.25 if is_shared else 0.4):
                self.fit = refitted(self.fit, found.points, values.log_weights)
            if (
                unresolved.any()
                and integrand.dimension <= _MAX_TILTED
                and (even > 0.05 or self.tails)
            ):
                self._move_tails(
                    found, np.argsort(-leverage * unresolved)[: min(unresolved.sum(), 8)]
                )
                # Tails are moved while that helps. Then only more nodes can.
                stalls = (stalls + 1) * (leverage.max() > lowest / 2)
                lowest = min(lowest, leverage.max())
                grows &= (leverage.max() < _DOMINANT and turn > 0) or stalls > 1
            is_stuck = self.count == self.most and turn > 3 and found.error > 0.8 * best.error
            if grows and is_stuck and not unresolved.any():
                break
            if grows:
                wanted = self.count * (4 if even > 0.05 and found.error > 1.6 * goal else 2)
                self.count = power_of_two(min(wanted, left / self.cost), self.count, self.most)
            found, values = self._round(turn + 1)
        return best

    def _with_smooth_masses(self, found: Nodes, values: Values) -> Nodes:
        """Moments settle long before the probabilities of many outcomes do."""
        integrand = self.integrand
        rows = found.results[integrand.watched][integrand.discrete[integrand.watched]]
        outcomes = max([len(np.unique(row)) for row in rows[:_ALL_WIDE]], default=0)
        while (
            integrand.dimension > 1
            and proposal.effective(found.weights) < _PER_OUTCOME * outcomes
            and self.count * self.cost < min(_SMOOTHING_WORK, self.budget.left)
            and self.count < self.most
        ):
            found, values = self._doubled(found, values)
        return found

    def _is_enough(self, found: Nodes) -> bool:
        is_within = np.hypot(found.error, self.fit.error) < 0.85 * self.budget.tolerance
        return bool(is_within and 4 * self.count * self.cost > _CHEAP_ROUND)

    def _is_worth_keeping(self, found: Nodes, even: float) -> bool:
        """Whether these nodes were dear, and are so good that better placing would gain little."""
        is_near = even > 0.4 or (even > 0.1 and found.error < 1.3 * self.budget.tolerance)
        is_dear = self.count * self.cost > _CHEAP_ROUND
        return is_near and is_dear and self.integrand.dimension > 1 and self.count < self.most

    def _finds_no_variance(self, found: Nodes) -> bool:
        """Whether another result turns out to have none. No nodes then chase its tail."""
        heavy = tails.without_variance(self.integrand, found)
        if is_news := bool((heavy != self.integrand.heavy).any()):
            self.integrand, self.tails = self.integrand._replace(heavy=heavy), {}
        return is_news

    def _scouts_join(self, found: Nodes, means: Array, variances: Array) -> bool:
        """Whether the scouts know of something that these nodes have missed."""
        if self.reports is None:
            return False
        floors = np.where(self.integrand.discrete[self.integrand.watched], _RAREST, 1e-300)
        variances = np.maximum(variances, floors + (1e-10 * means) ** 2)
        missed = self.reports.unreached(self.mixture, found.log_integral, means, variances)
        if missed is not None:
            self.scouts = proposal.mixed([(2.0, self.scouts), (1.0, missed)])
            self.width = max(self.width, missed.means.shape[1])
        return missed is not None

    def _move_tails(self, found: Nodes, rows: Array) -> None:
        self.width = self.integrand.dimension
        start = proposal.padded(self.mixture, self.width)
        for row in rows:
            if row in self.tails or len(self.tails) < 16:
                self.tails[row] = tails.tail(
                    found, found.results[self.integrand.watched[row]], start
                )

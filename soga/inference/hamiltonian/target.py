"""The log density that is sampled, with its gradient, and the centring that it learns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from soga.density.cells import Cells, total
from soga.density.evaluation import Evaluator
from soga.density.gradients import with_gradient
from soga.density.lowering.compiler import Settings
from soga.graph.forms import Array
from soga.graph.nodes import Graph, Node
from soga.inference.hamiltonian.chains import State
from soga.inference.hamiltonian.coordinates import Coordinates

_POINTS = 200_000
"""About how many gradients a run takes, which decides whether to compile."""
_STRENGTHS = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 2])
"""The shares of the effects' precisions that are tried for each group."""
_CALL, _EACH = 45.0, 0.012
"""Microseconds for the sampler's own arithmetic: in one step, and for each number in it."""


class Target:
    def __init__(
        self,
        graph: Graph,
        nodes: list[Node],
        unknowns: list[int],
        settings: Settings,
        spend: Callable[[float], None],
    ) -> None:
        own = self.compiler = Coordinates(graph, settings, unknowns)
        own.add(nodes)
        own.sum_out()
        self.dimension, self._spend = len(unknowns), spend
        self.prior_powers, self.flat_power = np.ones(1), 1.0
        weights = [own.builder.input() for _ in range(2)]
        for weight, terms in zip(weights, (own.location_priors, own.flat_slopes), strict=True):
            own.weigh(own.builder.product(weight, total([Cells(0.0), *terms])))
        inputs = {slot: row for row, slot in enumerate(own.builder.inputs)}

        def rows(given: list[Cells]) -> Array:
            return np.array([inputs[cells.terms[0][0]] for cells in given], np.intp)

        self._effects = rows([own.coordinates[effect.variable] for effect in own.effects])
        self._precisions = rows([effect.precision for effect in own.effects])
        self._groups = np.array([effect.group for effect in own.effects], np.intp)
        self._inputs = np.zeros((len(inputs), 1))
        varying = np.append(np.arange(self.dimension), rows([group.nudge for group in own.groups]))
        log = total([Cells(0.0), *[table.cells for table in own.tables]])
        program = own.program([log], [total([Cells(0.0), *own.constraints])])
        self._gradient = Evaluator(with_gradient(program, varying), _POINTS)
        scales = [group.scale for group in own.groups]
        self._values = own.evaluator(list(own.standard.values()), scales, points=_POINTS / 50)
        self._origins = np.array([[own.origins.get(variable, 0.0)] for variable in unknowns])
        self.cost = self._gradient.cost + _EACH * self.dimension
        self.overhead = self._gradient.overhead + _CALL

    def inputs(self, points: Array) -> Array:
        """What the compiler's programs take: the points, and their centring."""
        inputs = np.empty((len(self._inputs), points.shape[1]))
        inputs[: self.dimension], inputs[self.dimension :] = points, self._inputs[self.dimension :]
        inputs[-2], inputs[-1] = np.resize(self.prior_powers, points.shape[1]), self.flat_power
        return inputs

    def __call__(self, points: Array) -> State:
        self._spend(self.overhead + self.cost * points.shape[1])
        (logs,), (distances,), slopes = self._gradient(self.inputs(points))
        return State(points, logs, slopes[: self.dimension], distances)

    def draws(self, points: Array) -> Array:
        """What `Settings.by_value` takes for the unknowns."""
        self._spend(self._values.overhead + self._values.cost * points.shape[1])
        return self._values(self.inputs(points))[0]

    def _stretches(self, inputs: Array) -> Array:
        """The coordinate of each effect, over its standard draw."""
        if not len(self._effects):
            return np.ones((0, 1))
        scales = self._values(inputs)[1][self._groups]
        return np.asarray(np.sqrt(1 + self._inputs[self._precisions] * scales**2))

    def _uncentred(self, plain: Array) -> Array:
        inputs = self.inputs(plain - self._origins)
        inputs[self._precisions] = 0.0
        return inputs

    def plain(self, points: Array) -> Array:
        """Points as plain logs, logits and standard draws, in which like draws are alike."""
        plain = points + self._origins
        plain[self._effects] /= self._stretches(self.inputs(points))
        return np.asarray(plain)

    def from_plain(self, plain: Array) -> Array:
        points = plain - self._origins
        points[self._effects] *= self._stretches(self._uncentred(plain))
        return np.asarray(points)

    def plain_logs(self, plain: Array) -> Array:
        (logs,), (distances,), _ = self._gradient(self._uncentred(plain))
        return np.where(distances == 0, logs, -np.inf)

    def plain_slopes(self, plain: Array) -> Array:
        self._spend(self.overhead + self.cost * plain.shape[1])
        return self._gradient(self._uncentred(plain))[2][: self.dimension]

    def recentred(self, points: Array) -> Array:
        """Learn the centring from some draws. Gives them in the new coordinates.

        The variance of an effect's slope gives its precision, given all other unknowns. That says
        too much where effects stand in for each other, as the steps of a walk do. So each group
        takes the share of it under which the slope in its scale varies least.
        """
        if not len(self._effects):
            return points
        inputs = self.inputs(points)
        slopes, (draws, scales) = self._gradient(inputs)[2], self._values(inputs)
        self._spend((self.cost + 0.15 * len(self._effects)) * points.shape[1])
        old, squares = self._inputs[self._precisions], scales[self._groups] ** 2
        own = slopes[self._effects] * np.sqrt(1 + old * squares)
        weights = 1 / (squares + np.median(squares, axis=1, keepdims=True) + 1e-300)
        excess = np.maximum((weights * (own * own - 1)).sum(axis=1), 0.0)
        precisions = (excess / (weights * squares).sum(axis=1))[:, None]
        pulls, variances = draws[self._effects] * own + 1, []
        for strength in _STRENGTHS:
            through = slopes[self.dimension :].copy()
            shares = 1 - 1 / (1 + strength * precisions * squares)
            np.subtract.at(through, self._groups, shares * pulls)
            variances.append(np.nan_to_num(through.var(axis=1), nan=np.inf))
        new = precisions * _STRENGTHS[np.argmin(variances, axis=0)][self._groups, None]
        new = np.where(np.isfinite(new), new, old)
        points = points.copy()
        points[self._effects] *= np.sqrt((1 + new * squares) / (1 + old * squares))
        self._inputs[self._precisions] = new
        return points

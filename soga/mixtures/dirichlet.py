"""Sums of the shares of one Dirichlet vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from soga.distributions.families import BETA, GAMMA
from soga.graph.forms import INF, Array, Bounds, Form
from soga.graph.nodes import Kind
from soga.mixtures.cloud import COMPONENTS, Cloud
from soga.mixtures.part import MAX_CELLS, Part, combined
from soga.mixtures.quantiles import Quantiles
from soga.mixtures.univariate import Univariate

_CELLS = 2**17
"""About how many numbers stand for shares that have no closed form together."""


class ScaledBeta(Univariate):
    """`low + (high - low) * beta(a, b)`."""

    has_density = True

    def __init__(self, a: float, b: float, low: float, high: float) -> None:
        super().__init__(np.zeros(0), np.zeros(0), (low, high))
        self.a, self.b, self.width = a, b, high - low

    def logpdf(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            own = x - self.bounds[0], self.width, self.a, self.b
            return np.asarray(BETA.log_likelihood(*own))

    def _below(self, x: Array, side: int = 1) -> Array:
        shapes, end = (self.a, self.b)[::side], self.bounds[side < 0]
        return np.asarray(special.betainc(*shapes, np.clip(side * (x - end) / self.width, 0, 1)))

    def _quantile(self, q: Array) -> Array:
        return np.asarray(self.bounds[0] + self.width * BETA.ppf(q, self.a, self.b))

    def moment(self, r: int) -> float:
        k = np.arange(r + 1)
        own = np.cumprod(np.append(1.0, (self.a + k[:-1]) / (self.a + self.b + k[:-1])))
        return float(np.sum(special.comb(r, k) * self.bounds[0] ** (r - k) * self.width**k * own))

    def _peak(self, smooth: bool) -> float:
        a, b = self.a, self.b
        if min(a, b) <= 1:
            return self.bounds[0] + self.width * (0.5 if a == b == 1 else a > b)
        return self.bounds[0] + self.width * (a - 1) / (a + b - 2)


def _shares(log_gammas: Array) -> Array:
    """Gamma draws over their sum, along the first axis. With a small shape they underflow."""
    return np.asarray(special.softmax(log_gammas, axis=0))


class Dirichlet(Part):
    is_exact_mixture = is_exact_prior = False

    def __init__(
        self, alpha: Array, sums: dict[int, Array], normals: Callable[[int, int], Array]
    ) -> None:
        """Each variable is `sums[variable] @ shares`. `normals(dimension, count)` gives even
        points, for what has no closed form."""
        self.alpha, self._normals = alpha, normals
        self.variables: dict[int, int] = {variable: row for row, variable in enumerate(sums)}
        self._matrix = np.array(list(sums.values()))

    def _rows(self, forms: Sequence[Form]) -> Array:
        return combined(forms, self.variables, self._matrix)

    def _merged(self, rows: Array) -> tuple[Array, Array]:
        """Shares that the rows do not tell apart add up to one share: its `alpha`, and the rows."""
        columns, codes = np.unique(rows, axis=1, return_inverse=True)
        return np.bincount(codes.ravel(), self.alpha), columns

    def _deviations(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        """Means `(F,)`, and a square root `(F, K)` of the covariance."""
        rows, total = self._rows(forms), self.alpha.sum()
        means = np.where(np.ptp(rows, axis=1) > 0, rows @ self.alpha / total, rows[:, 0])
        return means, (rows - means[:, None]) * np.sqrt(self.alpha / total / (total + 1))

    def moments(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        means, root = self._deviations(forms)
        return means, (root**2).sum(axis=1)

    def covariance(self, forms: Sequence[Form]) -> Array:
        root = self._deviations(forms)[1]
        return np.asarray(root @ root.T)

    def _points(self, forms: Sequence[Form]) -> Array:
        """`(F, N)`: the forms at points of equal weight."""
        alpha, rows = self._merged(self._rows(forms))
        count = 1 << min(max(_CELLS // len(alpha), 4096), MAX_CELLS // len(alpha)).bit_length() - 1
        gammas = GAMMA.at_score(self._normals(len(alpha), count), alpha[:, None])
        return np.asarray(rows @ _shares(np.log(np.maximum(gammas, 1e-300))))

    def univariate(self, form: Form, bounds: Bounds) -> Univariate:
        alpha, (values,) = self._merged(self._rows([form]))
        low, high = float(values[0] + form.const), float(values[-1] + form.const)
        if len(alpha) == 2:
            return ScaledBeta(alpha[1], alpha[0], low, high)
        points = self._points([form])[0] + form.const if low < high else np.array([low])
        weights = np.full(len(points), 1 / len(points))
        return Quantiles(points, weights, (low, high) if low < high else (-INF, INF), False, True)

    def mixture(self, forms: Sequence[Form]) -> tuple[Array, Array, Array]:
        points, (means, variances) = self._points(forms), self.moments(forms)
        stretch = np.sqrt(variances / np.maximum(points.var(axis=1), 1e-300))
        points = means[:, None] + (points - points.mean(axis=1)[:, None]) * stretch[:, None]
        kinds = dict.fromkeys(range(len(forms)), Kind.DENSITY)
        cloud = Cloud(np.full(points.shape[1], 1 / points.shape[1]), points, kinds)
        return cloud.mixture([Form({row: 1.0}) for row in kinds])

    @property
    def size(self) -> int:
        return COMPONENTS

    def sample(self, variables: Sequence[int], n: int, generator: np.random.Generator) -> Array:
        alpha, rows = self.as_shares(variables)
        shape = len(alpha), n
        logs = np.log(generator.gamma(alpha[:, None] + 1, size=shape))
        logs -= generator.exponential(size=shape) / alpha[:, None]
        return np.asarray((rows @ _shares(logs)).T) if n else np.zeros((0, len(variables)))

    def as_shares(self, variables: Sequence[int]) -> tuple[Array, Array]:
        return self._merged(self._matrix[[self.variables[variable] for variable in variables]])

    def points(self, variable: int) -> tuple[Array, bool]:
        row = self._matrix[self.variables[variable]]
        return (np.zeros(0), True) if np.ptp(row) else (row[:1], False)

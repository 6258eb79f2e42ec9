"""What an oracle returns: weighted outcomes, which read like a posterior."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np

from soga.errors import SogaError
from soga.graph.forms import Array


class CannotJudgeError(SogaError):
    """This oracle cannot find this model's posterior."""


def _arithmetic(function: Callable[[Any, Any], Any]) -> Callable[..., WeightedMarginal]:
    def run(self: WeightedMarginal, other: Any) -> WeightedMarginal:
        other = other.values if isinstance(other, WeightedMarginal) else other
        return WeightedMarginal(function(self.values, other), self.weights, self.exact)

    return run


class WeightedMarginal:
    """One result: `values[i]` has probability `weights[i]`."""

    def __init__(self, values: Array, weights: Array, exact: bool) -> None:
        self.values, self.weights, self.exact = values, weights, exact
        self.shape = values.shape[1:]

    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __truediv__ = _arithmetic(operator.sub), _arithmetic(operator.truediv)
    __rsub__ = _arithmetic(lambda own, other: other - own)

    def __neg__(self) -> WeightedMarginal:
        return self * -1

    def __getitem__(self, index: Any) -> WeightedMarginal:
        index = index if isinstance(index, tuple) else (index,)
        return WeightedMarginal(self.values[(slice(None), *index)], self.weights, self.exact)

    def _average(self, values: Array) -> Any:
        average = np.tensordot(self.weights, values, 1)
        return average if average.ndim else float(average)

    def _error_of(self, influence: Array) -> Any:
        spread = np.sqrt(np.tensordot(self.weights**2, influence**2, 1)) * (not self.exact)
        return spread if np.ndim(spread) else float(spread)

    def mean(self) -> Any:
        origin = self.values[self.weights.argmax()]
        mean = origin + self._average(self.values - origin)
        return mean if self.shape else float(mean)

    def var(self) -> Any:
        return self._average((self.values - self.mean()) ** 2)

    def std(self) -> Any:
        return self.var() ** 0.5

    def moment(self, r: int) -> Any:
        return self._average(self.values**r)

    def standard_error(self) -> Any:
        """The sampling error of `mean()`."""
        return self._error_of(self.values - self.mean())

    def std_standard_error(self) -> Any:
        """The sampling error of `std()`."""
        squares = (self.values - self.mean()) ** 2
        return self._error_of((squares - self.var()) / np.maximum(2 * self.std(), 1e-300))

    def _share(self, holds: Callable[[Array, Any], Array], x: Any) -> Any:
        if np.ndim(x) and not self.shape:
            return np.array([self._share(holds, item) for item in x])
        return self._average(holds(self.values, x))

    def pmf(self, x: Any) -> Any:
        if self.values.dtype == object:
            return self._share(operator.eq, x)
        return self._share(lambda values, x: np.isclose(values, x, rtol=1e-12, atol=0), x)

    def cdf(self, x: Any) -> Any:
        return self._share(operator.le, x)

    def sf(self, x: Any) -> Any:
        return self._share(operator.gt, x)

    def ppf(self, q: Any) -> Any:
        return np.quantile(self.values, q, axis=0, weights=self.weights, method="inverted_cdf")

    def median(self) -> Any:
        return self.ppf(0.5)

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def mode(self) -> Any:
        """The value with the most weight. It means little for a continuous result."""
        return self.values[_heaviest([self.values], self.weights)]

    def sample(self, n: int, seed: Any = None) -> Array:
        return self.values[np.random.default_rng(seed).choice(len(self.weights), n, p=self.weights)]


def _heaviest(columns: list[Array], weights: Array) -> int:
    """The index of an outcome whose values have the most weight in all."""
    rows = zip(*[map(tuple, c.reshape(len(c), -1).tolist()) for c in columns], strict=True)
    first: dict[Any, int] = {}
    places = [first.setdefault(row, place) for place, row in enumerate(rows)]
    return int(np.bincount(places, weights).argmax())


class Weighted:
    """An oracle's posterior. `effective_sample_size` is infinite if it is exact."""

    def __init__(
        self, columns: dict[str, Array], weights: Array, log_evidence: float, exact: bool
    ) -> None:
        self.weights = weights / weights.sum()
        self.log_evidence, self.exact = log_evidence, exact
        self.effective_sample_size = np.inf if exact else float(1 / (self.weights**2).sum())
        self._marginals = {
            name: WeightedMarginal(values, self.weights, exact) for name, values in columns.items()
        }
        self.names = list(columns)
        self._numeric = {n: m for n, m in self._marginals.items() if m.values.dtype != object}

    def __getitem__(self, name: str) -> WeightedMarginal:
        return self._marginals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def mean(self) -> dict[str, Any]:
        return {name: marginal.mean() for name, marginal in self._numeric.items()}

    def std(self) -> dict[str, Any]:
        return {name: marginal.std() for name, marginal in self._numeric.items()}

    def standard_error(self) -> dict[str, Any]:
        """The sampling error of each mean."""
        return {name: marginal.standard_error() for name, marginal in self._numeric.items()}

    def cov(self) -> Array:
        points = self.mixture()[1]
        offsets = points - self.weights @ points
        return np.asarray((offsets.T * self.weights) @ offsets)

    def map(self) -> dict[str, Any]:
        best = _heaviest([marginal.values for marginal in self._marginals.values()], self.weights)
        return {name: marginal.values[best] for name, marginal in self._marginals.items()}

    def mixture(self) -> tuple[Array, Array, Array]:
        """Every outcome as a point mass."""
        columns = [m.values.reshape(len(self.weights), -1) for m in self._numeric.values()]
        points = np.column_stack(columns or [np.empty((len(self.weights), 0))])
        return self.weights, points, np.broadcast_to(0.0, (*points.shape, points.shape[1]))

    @property
    def n_components(self) -> int:
        return len(self.weights)

    def sample(self, n: int, seed: Any = None) -> dict[str, Array]:
        chosen = np.random.default_rng(seed).choice(len(self.weights), n, p=self.weights)
        return {name: marginal.values[chosen] for name, marginal in self._marginals.items()}

    def summary(self) -> str:
        lines = [
            f"{name}: mean {np.round(m.mean(), 6)}, std {np.round(m.std(), 6)}"
            + ("" if self.exact else f", standard error {np.round(m.standard_error(), 6)}")
            for name, m in self._numeric.items()
        ]
        how = "Exact" if self.exact else f"Effective sample size {self.effective_sample_size:,.0f}"
        return "\n".join([*lines, f"{how}; log evidence {self.log_evidence:.6g}"])

    __repr__ = summary


def column(values: list[Any]) -> Array:
    """The values of one result on every path: as floats, or else as labels."""
    array = np.array([v.tolist() if isinstance(v, np.ndarray) else v for v in values], object)
    numeric = all(isinstance(item, Real | np.bool_) for item in array.flat)
    return array.astype(float) if numeric else array

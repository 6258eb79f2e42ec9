"""A mixture that is written out: every component with a mean and a root of its covariance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from soga.graph.forms import Array, Form
from soga.graph.nodes import Factor
from soga.mixtures.part import Part, combined, pooled


def mixture_covariance(weights: Array, means: Array, factors: Array) -> Array:
    """Of components with `means (C, F)` and `factors (C, F, k)`."""
    offsets = means - pooled(weights, means.T)[0]
    root = np.concatenate([factors, offsets[:, :, None]], axis=2) * np.sqrt(weights)[:, None, None]
    root = root.swapaxes(0, 1).reshape(means.shape[1], -1)
    return np.asarray(root @ root.T)


class Dense(Part):
    def __init__(self, factor: Factor) -> None:
        self._factor, self.variables = factor, factor.columns

    @property
    def size(self) -> int:
        return len(self._factor.log_weights)

    def mixture(self, forms: Sequence[Form]) -> tuple[Array, Array, Array]:
        columns, log_weights, means, factors = self._factor
        rows = combined(forms, columns, factors.swapaxes(0, 1)).swapaxes(0, 1)
        return log_weights, combined(forms, columns, means.T).T, rows

    def moments(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        log_weights, means, factors = self.mixture(forms)
        return pooled(np.exp(log_weights), means.T, np.einsum("cfk,cfk->fc", factors, factors))

    def covariance(self, forms: Sequence[Form]) -> Array:
        log_weights, means, factors = self.mixture(forms)
        return mixture_covariance(np.exp(log_weights), means, factors)

    def sample(self, variables: Sequence[int], n: int, generator: np.random.Generator) -> Array:
        log_weights, means, factors = self.mixture([Form({v: 1.0}) for v in variables])
        weights = np.exp(log_weights)
        chosen = generator.choice(len(weights), n, p=weights / weights.sum())
        values, noise = means[chosen], generator.standard_normal((n, factors.shape[2]))
        if len(weights) == 1:
            return np.asarray(values + noise @ factors[0].T)
        for column in range(noise.shape[1]):
            values += factors[chosen, :, column] * noise[:, column, None]
        return np.asarray(values)

    def points(self, variable: int) -> tuple[Array, bool]:
        columns, _, means, factors = self._factor
        spread = np.asarray(factors[:, columns[variable]].any(axis=1))
        return means[~spread, columns[variable]], bool(spread.any())

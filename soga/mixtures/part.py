"""What every stored distribution can answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from soga.errors import LimitError
from soga.graph.forms import Array, Bounds, Form
from soga.graph.nodes import Graph
from soga.mixtures.univariate import Mixture1D, Univariate

MAX_CELLS = 2**26
"""The most numbers in a joint mixture or a covariance matrix that is written out: 500 MB."""


class Origin(NamedTuple):
    """The simplified model that an approximate part is the posterior of."""

    graph: Graph
    log_evidence: float


class Part(ABC):
    """The joint distribution of some variables, independent of all others.

    Methods that take scalar forms ignore their constants, and the terms of other parts.
    """

    variables: Collection[int]
    is_exact_mixture = True
    """Whether `mixture` is the distribution itself, and not a summary of it."""
    is_exact_prior = True
    """Whether a model that takes an exact posterior of this kind as its prior can be exact."""
    origin: Origin | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A graph holds functions, which may not pickle."""
        return {name: value for name, value in vars(self).items() if name != "origin"}

    @property
    def cloud(self) -> Any:
        """The weighted points that it holds, if any."""
        return None

    @property
    def size(self) -> int:
        """The number of components of the mixture over all variables."""
        return 1

    @abstractmethod
    def moments(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        """Means and variances."""

    @abstractmethod
    def covariance(self, forms: Sequence[Form]) -> Array:
        """`(F, F)`."""

    @abstractmethod
    def mixture(self, forms: Sequence[Form]) -> tuple[Array, Array, Array]:
        """Log weights `(C,)`, means `(C, F)` and square roots of covariances `(C, F, k)`."""

    @abstractmethod
    def sample(self, variables: Sequence[int], n: int, generator: np.random.Generator) -> Array:
        """`(n, len(variables))` joint draws."""

    def univariate(self, form: Form, bounds: Bounds) -> Univariate:
        """The distribution of a form, its constant included, that reads only this part."""
        log_weights, means, factors = self.mixture([form])
        deviations = np.sqrt((factors[:, 0] ** 2).sum(axis=1))
        return Mixture1D(np.exp(log_weights), means[:, 0] + form.const, deviations, bounds)

    def as_prior(self, variables: Sequence[int]) -> tuple[tuple[Array, Array, Array], list[Any]]:
        """A mixture, and for each variable a function of its column that gives it, or `None`."""
        return self.mixture([Form({v: 1.0}) for v in variables]), [None] * len(variables)

    def as_shares(self, variables: Sequence[int]) -> tuple[Array, Array] | None:
        """`(alpha, matrix)`, if the variables are `matrix @ dirichlet(alpha)`."""
        return None

    def points(self, variable: int) -> tuple[Array, bool]:
        """The point masses of a variable, and whether it has a density besides."""
        own = self.univariate(Form({variable: 1.0}), (-np.inf, np.inf))
        return own.points, own.has_density


def check_cells(count: float, what: str) -> None:
    if count > MAX_CELLS:
        raise LimitError(
            f"{what} would hold {count:,.0f} numbers (the limit is {MAX_CELLS:,})",
            "Read the results one at a time, as `post[name]`, or draw them with `post.sample`.",
        )


def terms_of(forms: Sequence[Form], columns: dict[int, int]) -> tuple[Array, Array, Array]:
    """For each term of the forms that is in `columns`: its form, its column, its coefficient."""
    found = [
        (place, columns[variable], coefficient)
        for place, form in enumerate(forms)
        for variable, coefficient in form.terms.items()
        if variable in columns
    ]
    table = np.array(found, float).reshape(-1, 3)
    return table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2]


def combined(forms: Sequence[Form], columns: dict[int, int], values: Array) -> Array:
    """`(F, ...)`: the forms of variables whose values lie along the first axis of `values`."""
    places, own, coefficients = terms_of(forms, columns)
    terms = values[own] * coefficients.reshape(-1, *[1] * (values.ndim - 1))
    if np.array_equal(places, np.arange(len(forms))):
        return np.asarray(terms)
    result = np.zeros((len(forms), *values.shape[1:]))
    if len(places):
        starts = np.flatnonzero(np.diff(places, prepend=-1))
        result[places[starts]] = np.add.reduceat(terms, starts)
    return result


def pooled(weights: Array, means: Array, variances: Array | float = 0.0) -> tuple[Array, Array]:
    """The mean and variance of mixtures along the last axis. Equal values have no variance."""
    origin = means[..., weights.argmax()]
    offsets = means - origin[..., None]
    centre = offsets @ weights
    return origin + centre, ((offsets - centre[..., None]) ** 2 + variances) @ weights

"""The results of many runs, as a posterior; and its error, if the runs were random."""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from soga.errors import ModelError
from soga.graph.forms import UNBOUNDED, Array, Form
from soga.graph.nodes import Factor, Kind, Result
from soga.inference.simulation.runs import Run
from soga.inference.solution import distance
from soga.mixtures.cloud import Cloud
from soga.mixtures.dense import Dense
from soga.mixtures.part import Part, pooled

SIGMAS = 2.5
"""An error is this many standard errors."""

_IN_TAIL = 1.35
"""The standard error of the 2.5% point of `n` draws, as errors count it, times the root of `n`."""

_ATOM = 0.01


class Outcomes:
    """Those of the runs that were not rejected."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.logs: list[float] = []
        self.densities: set[int] = set()

    def add(self, results: dict[str, Any] | None, run: Run, log_chance: float = 0.0) -> None:
        if results is not None:
            self.rows.append(results)
            self.logs.append(run.log_weight + log_chance)
            self.densities.add(run.densities)


class Columns:
    """`values` has a row for each number of the results, and a column for each run."""

    def __init__(self, outcomes: Outcomes, has_return: bool) -> None:
        names = [name for name in outcomes.rows[0] if all(name in row for row in outcomes.rows)]
        if has_return and any(len(row) != len(names) for row in outcomes.rows):
            raise ModelError(
                "the names of this model's results differ from path to path",
                "Return the same keys, or as many values, on every path.",
            )
        self.log_total = float(special.logsumexp(outcomes.logs))
        self.weights = special.softmax(outcomes.logs)
        self.results: dict[str, Result] = {}
        parts = [np.empty((0, len(self.weights)))]
        self._are_labels, self._are_truths = list[bool](), list[bool]()
        for name in names:
            items = _items(name, [row[name] for row in outcomes.rows])
            values, labels = _coded(name, items)
            parts.append(values.reshape(len(values), -1).T)
            places = range(len(self._are_labels), len(self._are_labels) + len(parts[-1]))
            self._are_labels += [labels is not None] * len(places)
            self._are_truths += [items.dtype == bool] * len(places)
            forms = [Form({variable: 1.0}) for variable in places]
            self.results[name] = Result(items.shape[1:], forms, [UNBOUNDED] * len(forms), labels)
        self.values = np.vstack(parts)

    @property
    def effective(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def errors(self) -> Array:
        """Of each number. A truth value that never varied may be a rare event, and has no bound."""
        means, variances = pooled(self.weights, self.values)
        scores = (self.values - means[:, None]) / np.sqrt(variances + 1e-300)[:, None]
        squares = scores**2
        of_means, of_deviations = (
            own @ self.weights**2 for own in (squares, (squares - 1) ** 2 / 4)
        )
        # Of a rare event, this is half of the relative error, at two standard errors.
        of_deviations[np.array(self._are_truths, bool)] *= (2 / SIGMAS) ** 2
        floors = np.where((self.values % 1).any(axis=1), _IN_TAIL, 1.0) ** 2 / self.effective
        found = np.where(
            self._are_labels, floors, np.max([of_means, of_deviations, floors], axis=0)
        )
        return np.where(
            (variances == 0) & np.array(self._are_truths, bool), np.inf, SIGMAS * np.sqrt(found)
        )

    def owed_to(self, are_faint: Array) -> float:
        """How far the faintest paths move the results. Those beyond them were left out."""
        weights = np.where(are_faint, 0.0, self.weights)
        if not weights.any():
            return np.inf
        moments = [pooled(own / own.sum(), self.values) for own in (self.weights, weights)]
        return distance(*[np.array([means, variances**0.5]) for means, variances in moments])

    def exactly(self) -> Part:
        points, codes = np.unique(self.values.T, axis=0, return_inverse=True)
        with np.errstate(divide="ignore"):
            logs = np.log(np.bincount(codes.ravel(), self.weights))
        columns = {variable: variable for variable in range(len(self.values))}
        return Dense(Factor(columns, logs, points, np.zeros((*points.shape, 0))))

    def roughly(self, has_continuous: bool) -> Part:
        kinds = {v: _kind(row, has_continuous) for v, row in enumerate(self.values)}
        cloud = Cloud(self.weights, self.values, kinds)
        cloud.repeats = 1.0
        return cloud


def _kind(values: Array, has_continuous: bool) -> Kind:
    if not (values % 1).any():
        return Kind.INTEGER
    if not has_continuous:
        return Kind.DISCRETE
    return (
        Kind.MIXED
        if np.unique(values, return_counts=True)[1].max() > _ATOM * len(values)
        else Kind.DENSITY
    )


def _items(name: str, values: list[Any]) -> Array:
    try:
        items = np.array(values)
    except ValueError:
        raise ModelError(
            f"the result `{name}` is a list of random length",
            "Return its length, its sum or some of its items.",
        ) from None
    return items if items.dtype.kind in "biuf" else np.array(values, object)


def _coded(name: str, items: Array) -> tuple[Array, tuple[Any, ...] | None]:
    """Numbers, or else the places of the items among their labels."""
    if items.dtype != object or all(isinstance(item, Real | np.bool_) for item in items.flat):
        if not np.isfinite(numbers := items.astype(float)).all():
            raise ModelError(f"the result `{name}` is NaN or infinite", "Return finite numbers.")
        return numbers, None
    flat = [frozenset(item) if isinstance(item, set) else item for item in items.flat]
    if not all(isinstance(item, Hashable) for item in flat):
        raise ModelError(
            f"the result `{name}` is no number, label or array",
            "Return numbers, or values such as strings.",
        )
    labels: dict[Any, int] = {}
    codes = [labels.setdefault(item, len(labels)) for item in flat]
    return np.reshape(codes, items.shape) + 0.0, tuple(labels)

"""A posterior in other libraries' containers."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import optional
from soga.graph.forms import Array
from soga.options import check_count
from soga.posterior.observations import Variable, of_posterior, of_prior

if TYPE_CHECKING:
    from soga.posterior.posterior import Posterior

_MAX_NAME = 200
"""In bytes. netCDF allows 256, and suffixes need some."""


def to_pandas(posterior: Posterior, confidence: float) -> Any:
    pandas = optional("pandas", "to_pandas()", "pandas")
    names, rows = [], []
    for marginal in posterior._numeric:
        for index in np.ndindex(marginal.shape):
            item = marginal._taken(index) if index else marginal
            low, high = item.interval(confidence)
            names.append(item.name)
            rows.append((item.mean(), item.std(), low, item.median(), high))
    low_name, high_name = (f"{50 + side * 50 * confidence:g}%" for side in (-1, 1))
    return pandas.DataFrame(rows, names, ["mean", "std", low_name, "50%", high_name])


class _Export:
    """Groups of arrays, under names that xarray and netCDF accept and that are all different."""

    def __init__(self, names: Iterable[str]) -> None:
        self.groups: dict[str, dict[str, Array]] = {"posterior": {}}
        self.dims: dict[str, list[str]] = {}
        self.coords: dict[str, Any] = {}
        self._taken = {"chain", "draw"}
        # Names that are fine as they are go first, and so never change.
        ordered = sorted(names, key=lambda name: _cleaned(name) != name or name in self._taken)
        self.names = {name: self.fresh(name) for name in ordered}

    def fresh(self, name: str) -> str:
        base, count = (name := _cleaned(name)), 1
        while name in self._taken:
            name, count = f"{base}_{count}", count + 1
        self._taken.add(name)
        return name

    def declare(self, name: str, ndim: int, first: Any) -> None:
        """Name a variable's axes. `first`, unless it is `None`, labels the first one."""
        self.dims[name] = [self.fresh(f"{name}_dim_{axis}") for axis in range(ndim)]
        if first is not None:
            self.coords[self.dims[name][0]] = first

    def built(self, arviz: Any) -> Any:
        """The log likelihood of a vector lacks its last axes, so it is built by itself."""

        def some(groups: dict[str, dict[str, Array]], dims: dict[str, list[str]]) -> Any:
            # ArviZ 1.0 takes the groups in one dict; earlier releases take each as a keyword.
            if int(arviz.__version__.partition(".")[0]) >= 1:
                return arviz.from_dict(groups, coords=self.coords, dims=dims)
            return arviz.from_dict(**groups, coords=self.coords, dims=dims)

        logs = self.groups.pop("log_likelihood", None)
        found = some(self.groups, self.dims)
        if logs:
            dims = {name: self.dims[name][: own.ndim - 2] for name, own in logs.items()}
            found["log_likelihood"] = some({"log_likelihood": logs}, dims)["log_likelihood"]
        return found


def _cleaned(name: str) -> str:
    name = re.sub(r"[\x00-\x1f\x7f]", " ", name.replace("/", "\N{DIVISION SLASH}"))
    name = (
        unicodedata.normalize("NFC", name)
        .encode(errors="replace")[:_MAX_NAME]
        .decode(errors="ignore")
        .strip()
    )
    return name if re.match(r"\w", name) else f"_{name}"


def _coordinates(labels: tuple[Any, ...]) -> Array:
    """Labels as an array of one type that netCDF can hold."""
    kinds = set(map(type, labels))
    if kinds <= {int, float} and (numbers := np.array(labels)).dtype != object:
        return numbers
    if all(isinstance(v, datetime.date) and not getattr(v, "tzinfo", None) for v in labels):
        return np.array(labels, "M8[us]")
    texts = list(map(str, labels))
    return np.array(texts if len(set(texts)) == len(texts) else list(map(repr, labels)))


def to_arviz(posterior: Posterior, draws: int, chains: int, seed: Any, observations: bool) -> Any:
    arviz = optional("arviz", "to_arviz()", "arviz")
    leading = check_count("chains", chains), check_count("draws", draws)
    export, generator = _Export(m.name for m in posterior._numeric), np.random.default_rng(seed)
    is_prior, variables = observations and not posterior._call.call.observes, list[Variable]()
    if observations:
        samples, variables = (of_prior if is_prior else of_posterior)(
            posterior, draws * chains, generator
        )
    else:
        samples = posterior.sample(draws * chains, generator)
    for marginal in posterior._numeric:
        name, labels = export.names[marginal.name], marginal._result.names
        export.groups["posterior"][name] = samples[marginal.name].reshape(*leading, *marginal.shape)
        export.declare(name, len(marginal.shape), labels and _coordinates(labels))
    if is_prior:
        export.groups["prior"] = export.groups["posterior"]
    for own in variables:
        name, predictive = (
            export.fresh(own.name),
            f"{'prior' if is_prior else 'posterior'}_predictive",
        )
        drawn = {
            g: a
            for g, a in [("log_likelihood", own.logs), (predictive, own.replicas)]
            if a is not None
        }
        export.declare(name, max([array.ndim for array in drawn.values()]) - 1, own.places)
        for group, array in drawn.items():
            export.groups.setdefault(group, {})[name] = array.reshape(*leading, *array.shape[1:])
        if own.data is not None:
            export.groups.setdefault("observed_data", {})[name] = own.data
    return export.built(arviz)

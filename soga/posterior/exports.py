"""A posterior in other libraries' containers."""

from __future__ import annotations

import ast
import datetime
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.families import Discrete
from soga.errors import AccuracyWarning, ModelError, Site, optional, warn
from soga.graph.forms import UNBOUNDED, Array, Form, snapped, variables_of
from soga.graph.nodes import Result
from soga.inference.solution import Answer, distance
from soga.options import check_count
from soga.posterior import formulas, pointwise
from soga.posterior.marginal import Marginal, sample_together

if TYPE_CHECKING:
    from soga.posterior.posterior import Posterior

_MAX_NAME = 200
"""In bytes. netCDF allows 256, and suffixes need some."""
_ROUNDING = 1e-6
_UNESTIMATED = 0.2
"""The error, in standard deviations, that is allowed for where none was estimated."""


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
    if observations:
        samples = _with_observations(posterior, export, leading, generator)
    else:
        samples = posterior.sample(draws * chains, generator)
    for marginal in posterior._numeric:
        name, labels = export.names[marginal.name], marginal._result.names
        export.groups["posterior"][name] = samples[marginal.name].reshape(*leading, *marginal.shape)
        export.declare(name, len(marginal.shape), labels and _coordinates(labels))
    axes = {"coords": export.coords, "dims": export.dims}
    # ArviZ 1.0 takes the groups in one dict; earlier releases take each as a keyword.
    if int(arviz.__version__.partition(".")[0]) >= 1:
        return arviz.from_dict(export.groups, **axes)
    return arviz.from_dict(**export.groups, **axes)


def _with_observations(
    posterior: Posterior, export: _Export, leading: tuple[int, int], generator: np.random.Generator
) -> dict[str, Array]:
    """Add the groups of the observations. Gives the draws of the results that go with them.

    The unknowns that the observations read may not be results, so inference runs again with them.
    """
    graph, turns = posterior._call.traced()
    lines, others = pointwise.lines(graph)
    if others or not lines:
        warn(_left_out(others))
    variables = variables_of(f for line in lines for own in line.likelihoods for f in own.forms)
    bounds = [graph.bounds.get(variable, UNBOUNDED) for variable in variables]
    unknowns = Result((len(variables),), [Form({variable: 1.0}) for variable in variables], bounds)
    key = max(graph.results, key=len, default="") + "+"
    graph = replace(graph, results=graph.results | {key: unknowns})
    answer, inferred = formulas.answered(graph, posterior._options, turns)
    _check_unchanged(posterior, answer, key)
    marginals = [Marginal(inferred, r, n, posterior._options) for n, r in answer.results.items()]
    drawn = sample_together(marginals, leading[0] * leading[1], generator)
    samples = dict(zip(answer.results, drawn, strict=True))
    values = pointwise.Draws(variables, samples.pop(key))
    for line in lines:
        with np.errstate(all="ignore"):
            pairs = [likelihood.at(values, generator) for likelihood in line.likelihoods]
        logs, new = (np.concatenate(own, axis=1) for own in zip(*pairs, strict=True))
        data, places = line.data, None
        if np.isnan(data).any():
            places = np.flatnonzero(~np.isnan(data))
            data = data.ravel()[places]
        discrete = all(isinstance(own.family, Discrete) for own in line.likelihoods)
        if discrete and not (snapped(new) % 1).any() and not (data % 1).any():
            data, new = data.astype(int), np.rint(new).astype(int)
        name = export.fresh(_data_name(line.site))
        export.declare(name, data.ndim, places)
        export.groups.setdefault("observed_data", {})[name] = data
        for group, array in (("log_likelihood", logs), ("posterior_predictive", new)):
            export.groups.setdefault(group, {})[name] = array.reshape(*leading, *data.shape)
    return samples


def _left_out(sites: list[Site]) -> str:
    if not sites:
        return "this model observes no data, so only its posterior is exported"
    return "\n".join(
        [
            "these lines are left out of the exported observations, and so out of `loo`",
            *map(str, sites),
            "A line is exported if it observes draws of single numbers, each its own, to equal "
            "data, outside any random branch.",
        ]
    )


def _check_unchanged(posterior: Posterior, answer: Answer, key: str) -> None:
    """Refuse a second inference that does not give this posterior, and warn of a poor one."""
    before, found = posterior._answer, answer.solution
    after = Answer(found, {name: own for name, own in answer.results.items() if name != key})
    options, slack = posterior._options, _ROUNDING
    for own in (before.solution, found):
        if own.notes:
            slack += (
                3 * max(own.error, options.tolerance) if options.order == "auto" else _UNESTIMATED
            )
    first, second = before.solution.log_evidence or 0.0, found.log_evidence or 0.0
    if (
        list(before.results) != list(after.results)
        or abs(first - second) > slack * (1 + _ROUNDING * abs(first)) * 3
        or distance(before.moments(), after.moments()) > slack
    ):
        raise ModelError(
            "the model no longer gives this posterior: its data or its globals have changed",
            "Call `posterior(...)` again, and export that.",
        )
    if options.order == "auto" and found.error > max(options.tolerance, before.solution.error):
        warn(
            f"the unknowns that the observations read have an error of about {found.error:.2g} "
            "standard deviations, and so has the export\nA lower `tolerance` allows more work.",
            AccuracyWarning,
        )


def _data_name(site: Site) -> str:
    """`y`, for a line that compares a draw with `y`, `y[i]`, `table.y` or `table["y"]`."""
    try:
        tree = ast.parse(site.source)
    except SyntaxError:
        return f"line_{site.line}"
    for comparison in ast.walk(tree):
        if isinstance(comparison, ast.Compare):
            sides = comparison.comparators[0], comparison.left
            for side in sorted(sides, key=lambda side: isinstance(side, ast.Name)):
                if name := _column_name(side):
                    return name
    return f"line_{site.line}"


def _column_name(node: ast.expr) -> str | None:
    match node:
        case ast.Attribute(value=inner, attr="values" | "iloc" | "loc" | "T"):
            return _column_name(inner)
        case ast.Call(ast.Attribute(value=inner, attr="to_numpy" | "reshape" | "ravel" | "astype")):
            return _column_name(inner)
        case ast.Name(name) | ast.Attribute(attr=name):
            return name
        case ast.Subscript(slice=ast.Constant(str(name))):
            return name
        case ast.Subscript(value=inner):
            return _column_name(inner)
    return None

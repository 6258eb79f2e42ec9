"""The groups of an export that hold the data, their log likelihoods and their replicas."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from soga.errors import AccuracyWarning, Site, warn
from soga.graph.forms import UNBOUNDED, Array, Form
from soga.graph.nodes import Graph, Result
from soga.inference.exact.elimination.roles import sources
from soga.naming import data_name
from soga.posterior import formulas
from soga.posterior.marginal import Marginal, sample_together
from soga.posterior.pointwise import Rows
from soga.tracer.records.rows import Line

if TYPE_CHECKING:
    from soga.posterior.posterior import Posterior

_TOLERANCE = 0.15
"""For the unknowns that were not returned: some hundreds of independent draws, as `loo` needs."""
_SWAYED, _MANY_SWAYED = 0.4, 0.1
"""A row whose log likelihood has a larger variance sways what it is conditional on."""


class Variable(NamedTuple):
    """One line. Draws are along the first axis."""

    name: str
    data: Array | None
    logs: Array | None
    replicas: Array | None
    places: Array | None = None
    """If some rows are missing, the positions of the rest, which the arrays hold alone."""


def _drawn(
    posterior: Posterior,
    graph: Graph,
    turns: int,
    more: Result,
    count: int,
    generator: np.random.Generator,
) -> tuple[dict[str, Array], Array]:
    """Joint draws of a posterior's results, and `(N, ...)` of one more."""
    key, options = max(graph.results, key=len, default="") + "+", posterior._options
    looser = options.changed(
        tolerance=max(options.tolerance, _TOLERANCE * options.tolerance / 0.05)
    )
    graph = replace(graph, results=graph.results | {key: more})
    answer, inferred = formulas.answered(graph, looser, turns, posterior._answer.solution.memories)
    posterior._call.check_unchanged(posterior._answer, answer, looser)
    error = answer.solution.mendable
    if options.order == "auto" and error > max(looser.tolerance, posterior._answer.solution.error):
        warn(
            f"the unknowns that the observations read have an error of about {error:.2g} "
            "standard deviations, and so has the export\nA lower `tolerance` allows more work.",
            AccuracyWarning,
        )
    marginals = [Marginal(inferred, own, name, options) for name, own in answer.results.items()]
    samples = dict(zip(answer.results, sample_together(marginals, count, generator), strict=True))
    return samples, samples.pop(key)


def _variable(line: Line, logs: Array | None, replicas: Array | None, is_whole: bool) -> Variable:
    """From draws `(items, N)`, without the rows that are missing."""
    data, shape, places = line.data, line.rows.shape, None
    vector = () if data is None else data.shape[len(shape) :]
    present: Any = np.ones(line.rows.size, bool)
    if data is not None and replicas is not None and np.isnan(data).all():  # Before any were seen.
        replicas = replicas.T.reshape(-1, *data.shape or (1,))
        return Variable(data_name(line.site), None, None, replicas)
    if data is not None:
        present = ~np.isnan(data).reshape(line.rows.size, -1).all(axis=1)
        places = None if present.all() else np.flatnonzero(present)
    shape = (shape or (1,) * (not vector)) if places is None else places.shape
    if data is not None and replicas is not None:
        data = data.reshape(-1, *vector)[present].reshape(shape + vector)
        replicas = replicas.T.reshape(-1, line.rows.size, *vector)[:, present].reshape(
            -1, *data.shape
        )
        if is_whole and not (data % 1).any():
            data, replicas = data.astype(int), np.rint(replicas).astype(int)
    logs = None if logs is None else logs[present].T.reshape(-1, *shape or (1,))
    return Variable(data_name(line.site), data, logs, replicas, places)


def _is_whole(graph: Graph, line: Line, replicas: Array | None) -> bool:
    if line.replicas is None or replicas is None:
        return False
    return all(map(graph.is_discrete, line.replicas.forms)) and np.allclose(
        replicas, np.rint(replicas)
    )


def _has_data(line: Line) -> bool:
    return line.data is not None and line.replicas is not None and line.replicas.labels is None


def of_prior(
    prior: Posterior, count: int, generator: np.random.Generator
) -> tuple[dict[str, Array], list[Variable]]:
    """Draws of the results, and the data with their replicas."""
    trace, turns = prior._call.traced()
    lines = [line for line in trace.lines if _has_data(line)]
    forms = [form for line in lines if line.replicas for form in line.replicas.forms]
    more = Result((len(forms),), forms, [UNBOUNDED] * len(forms))
    samples, values = _drawn(prior, trace.graph, turns, more, count, generator)
    ends = np.cumsum([line.data.size for line in lines if line.data is not None], dtype=int)
    return samples, [
        _variable(line, None, own, _is_whole(trace.graph, line, own))
        for line, own in zip(lines, np.split(values.T, ends), strict=False)
    ]


def of_posterior(
    posterior: Posterior, count: int, generator: np.random.Generator
) -> tuple[dict[str, Array], list[Variable]]:
    """Draws of the results, and the data with their log likelihoods and replicas."""
    trace, turns = posterior._call.traced()
    rows, found, left_out = Rows(trace.graph, trace.observed), [], list[Site]()
    for line in trace.lines:
        if line.data is not None and np.isnan(line.data).all():
            continue
        has_rows = line.replicas is not None or (line.is_factor and line.rows.size > 1)
        likelihoods = rows.likelihoods(line) if has_rows and not rows.is_constraint(line) else None
        if likelihoods is not None:
            found.append((line, likelihoods, rows.replicas(line) if _has_data(line) else None))
        elif not rows.orders(line):
            left_out.append(line.site)
    if left_out or not found:
        warn(_left_out(left_out))
    needed = sorted({v for _, *parts in found for part in parts if part for v in part[0]})
    bounds = [trace.graph.bounds.get(variable, UNBOUNDED) for variable in needed]
    more = Result((len(needed),), [Form({variable: 1.0}) for variable in needed], bounds)
    samples, values = _drawn(posterior, trace.graph, turns, more, count, generator)
    variables = []
    with np.errstate(all="ignore"):
        for line, (inputs, logs_at), replicate in found:
            logs, replicas = logs_at(values.T[np.searchsorted(needed, inputs)]), None
            if replicate is not None:
                replicas = replicate[1](values.T[np.searchsorted(needed, replicate[0])], generator)
            own = line if replicate else line._replace(data=None)
            variables.append(_variable(own, logs, replicas, _is_whole(trace.graph, line, replicas)))
            unknowns = rows.shared.intersection(sources(trace.graph, trace.graph.nodes))
            if rows.unsettled or _misleads(logs, len(unknowns)):
                warn(_MISLEADS.format(line.site))
    return samples, _joined(variables, [line for line, *_ in found])


def _misleads(logs: Array, unknowns: int) -> bool:
    has_own = 2 * unknowns >= len(logs) > 5
    return bool(has_own and np.mean(np.nan_to_num(logs).var(axis=1) > _SWAYED) > _MANY_SWAYED)


_MISLEADS = (
    "these rows each have an effect or a state of their own, which their log likelihood is "
    "conditional on, so `loo` will rate this model too highly\n{}\n"
    "An effect of one row that the model does not return is integrated out. For a series, compare "
    "`log_evidence`, or forecasts by `predict`."
)


def _joined(variables: list[Variable], lines: list[Line]) -> list[Variable]:
    """With the censored rows of some data beside the rest of them, which another line observes."""
    groups: dict[tuple[str, int], list[Variable]] = {}
    censored = {own.name for own, line in zip(variables, lines, strict=True) if not line.is_plain}
    for place, own in enumerate(variables):
        is_flat = own.data is not None and own.data.ndim == 1 and own.name in censored
        groups.setdefault((own.name, -1 if is_flat else place), []).append(own)
    return [
        own[0]
        if len(own) == 1
        else Variable(
            name, *[np.concatenate(arrays, -1) for arrays in list(zip(*own, strict=True))[1:4]]
        )
        for (name, _), own in groups.items()
    ]


def _left_out(sites: list[Site]) -> str:
    if not sites:
        return "this model observes no data, so only its posterior is exported"
    return "\n".join(
        [
            "these lines are left out of the exported observations, and so out of `loo`",
            *map(str, sites),
            "A line is exported if it compares draws with data, or is a `factor` for each row.",
        ]
    )

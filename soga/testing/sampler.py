"""Likelihood weighting on the traced graph, from SciPy's distributions, many samples at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from soga.errors import CannotTraceError, LimitError
from soga.graph.forms import Array
from soga.graph.nodes import Graph
from soga.inference import driver, unrolling
from soga.inference.environment import roomy
from soga.model import Model
from soga.options import HastyOptions, check_count
from soga.testing.enumeration import by_rejection
from soga.testing.simulation import Batch, StillLoopingError
from soga.testing.weighted import CannotJudgeError, Weighted

_CELLS = 20_000_000
"""Samples are drawn in batches of at most this many numbers."""
_MIN_EFFECTIVE = 20
"""With fewer effective samples, even the standard errors mean nothing."""
_NEGLIGIBLE = 1e-9
"""Samples with this share of the weight may overflow, as they do in a grid's far corners."""

Found = TypeVar("Found")


def monte_carlo(
    model: Model | Callable[..., Any],
    /,
    *args: Any,
    samples: int = 100_000,
    seed: Any = 0,
    **kwargs: Any,
) -> Weighted:
    """Weighted samples from a model's posterior, with standard errors and effective sample size."""
    check_count("samples", samples)

    def sampled(graph: Graph) -> Weighted:
        generator, size = np.random.default_rng(seed), batch_size(graph)
        sizes = [min(size, samples - start) for start in range(0, samples, size)]
        return pooled(graph, (Batch(graph, n, generator).run() for n in sizes), "monte_carlo")

    model = model if isinstance(model, Model) else Model(model)
    try:
        return on_graph(model, args, kwargs, sampled)
    except (CannotTraceError, LimitError):
        return by_rejection(model, args, kwargs, samples, seed)


def on_graph(
    model: Model | Callable[..., Any], args: Any, kwargs: Any, oracle: Callable[[Graph], Found]
) -> Found:
    """Run an oracle on a model's graph, unrolled until no sample is left in a loop."""
    model = (model if isinstance(model, Model) else Model(model)).options(order="auto")
    request, turns = model._request(args, kwargs), unrolling.FIRST_UNROLL
    if request.options.may_simulate:
        request = request._replace(options=HastyOptions(**vars(request.options)))
    while True:
        graph = driver.traced(request, vectorise=False, turns=turns).graph
        try:
            with roomy(request.options), np.errstate(all="ignore"):
                return oracle(graph)
        except StillLoopingError:
            turns *= 2
            if turns > request.options.max_unroll:
                raise CannotJudgeError("a loop of this model does not end", "Bound it.") from None


def batch_size(graph: Graph) -> int:
    return max(_CELLS // (len(graph.kinds) + 1), 100)


def pooled(graph: Graph, batches: Iterable[Batch], oracle: str) -> Weighted:
    """The results in some batches that have run, as a posterior."""
    parts: list[list[Array]] = []
    samples = 0
    for batch in batches:
        samples += batch.size
        alive = batch.log_weights > -np.inf
        results = [
            np.array([batch.form(f)[alive] for f in r.forms]).T.reshape(alive.sum(), *r.shape)
            for r in graph.results.values()
        ]
        parts.append([batch.log_weights[alive], batch.densities[alive], *results])
    log_weights, densities, *results = map(np.concatenate, zip(*parts, strict=True))
    kept = densities == densities.min(initial=2**62)
    top = log_weights[kept].max(initial=-np.inf)
    weights = np.exp(log_weights[kept] - top)
    effective = weights.sum() ** 2 / (weights**2).sum() if len(weights) else 0.0
    if effective < min(_MIN_EFFECTIVE, samples / 10):
        raise CannotJudgeError(
            f"{oracle} cannot judge this model: the effective sample size is {effective:.1f} "
            f"of {samples:,}, since the prior rarely explains the observations",
            "Raise `samples`, or test with less data or tighter priors.",
        )
    for name, values in zip(graph.results, results, strict=True):
        finite = np.isfinite(values[kept]).all(axis=tuple(range(1, values.ndim)))
        if weights[~finite].sum() > _NEGLIGIBLE * weights.sum():
            raise CannotJudgeError(f"`{name}` is not finite in some samples", "Bound it.")
        kept[kept.copy()], weights = finite, weights[finite]
    columns = {}
    for (name, result), values in zip(graph.results.items(), results, strict=True):
        labels = None if result.labels is None else np.array(result.labels, object)
        columns[name] = values[kept] if labels is None else labels[values[kept].astype(int)]
    return Weighted(columns, weights, float(top + np.log(weights.sum() / samples)), exact=False)

"""Simulation-based calibration: under a right posterior, the rank of the true value is uniform."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from soga.errors import ModelError
from soga.graph.forms import Array
from soga.model import Model
from soga.options import check_count
from soga.posterior.marginal import Marginal

_FALSE_ALARMS = 5e-4
"""The chance that a right model fails, shared among all the tests that are made."""
_FURTHEST = 1e-6
"""An approximate posterior is not held to ranks beyond this."""


def ranks(marginal: Marginal, true: Any, generator: np.random.Generator) -> Array:
    """The share of each item's posterior below its true value. Ties are broken at random."""
    if np.shape(true) != marginal.shape and marginal._result.labels is None:
        raise ModelError(
            f"the true `{marginal.name}` has shape {np.shape(true)}, not {marginal.shape}",
            "Have `simulate` give each true value as the model returns it.",
        )
    at = marginal.pmf(true)
    if (labels := marginal._result.labels) is None:
        up_to = marginal.cdf(true)
    else:
        places = np.vectorize(lambda own: labels.index(own) if own in labels else -1)
        up_to = marginal._at("cdf", places(np.array(true, object)), numeric=False)
    return np.ravel(up_to - generator.random(marginal.shape) * at)


def fault(shares: Array, level: float) -> str | None:
    """How some ranks are off, if uniform ones would be so with a chance below `level`."""
    from scipy import stats

    scores, count = special.ndtri(np.clip(shares, _FURTHEST, 1 - _FURTHEST)), len(shares)
    shift, spread = scores.mean(), scores.std(ddof=1)
    wider = stats.chi2.sf((count - 1) * spread**2, count - 1)
    chances = 2 * special.ndtr(-abs(shift) * count**0.5), 2 * min(wider, 1 - wider)
    if min(*chances, stats.kstest(shares, "uniform").pvalue) > level / 3:
        return None
    if abs(shift) > abs(np.log(spread)):
        side = "low" if shift > 0 else "high"
        return f"is shifted: it lies too {side}, by about {abs(shift):.2g} standard deviations"
    kind = "narrow" if spread > 1 else "wide"
    return f"is too {kind}: the true values spread {spread:.2g} times as far as it says"


def assert_calibrated(
    model: Model,
    simulate: Callable[[np.random.Generator], tuple[Mapping[str, Any], Sequence[Any]]],
    *,
    runs: int = 200,
    seed: Any = 0,
) -> None:
    """Check a model against a world that you have written without it.

    `simulate(rng)` gives the true values, by the names of the results, and the arguments for
    `model.posterior`. A right model fails for fewer than one seed in 1,000.
    """
    __tracebackhide__ = True
    if check_count("runs", runs) < 10:
        raise ModelError(f"runs must be 10 or more, but is {runs}", "Use a few hundred.")
    generator, ties = np.random.default_rng(seed).spawn(2)
    found: dict[tuple[str, int], list[float]] = {}
    titles: dict[tuple[str, int], str] = {}
    for _ in range(runs):
        truths, args = _checked(simulate(generator))
        posterior = model.posterior(*args)
        for name, true in truths.items():
            marginal = posterior[name]
            for place, rank in enumerate(ranks(marginal, true, ties).tolist()):
                found.setdefault((name, place), []).append(rank)
                index = list(map(int, np.unravel_index(place, marginal.shape)))
                titles[name, place] = f"{name}{index or ''}"
    faults = {
        titles[key]: fault(np.array(own), _FALSE_ALARMS / len(found))
        for key, own in found.items()
        if len(own) > 1
    }
    if lines := [f"the posterior of `{title}` {own}" for title, own in faults.items() if own]:
        raise AssertionError("\n".join([f"over {runs} simulated data sets,", *lines[:20]]))


def _checked(simulated: Any) -> tuple[Mapping[str, Any], Sequence[Any]]:
    match simulated:
        case (Mapping() as truths, tuple() | list() as args) if truths:
            return truths, args
    raise ModelError(
        "`simulate` must give a dict of true values, and a tuple of arguments for the model",
        'End it as in `return {"mu": mu}, (readings,)`.',
    )

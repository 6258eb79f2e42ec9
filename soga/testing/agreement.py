"""Comparing a posterior with an oracle's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from soga.errors import CannotTraceError
from soga.model import Model
from soga.posterior.posterior import Posterior
from soga.testing.enumeration import down_paths
from soga.testing.grid import on_grid
from soga.testing.sampler import monte_carlo
from soga.testing.weighted import CannotJudgeError, Weighted, WeightedMarginal

_SIGMAS = 5.0
"""Sampling error counts as this many standard errors, so that a true answer all but never fails."""
_ROUNDING = 1e-9


class Comparison(NamedTuple):
    name: str
    mean: float
    true_mean: float
    std: float
    true_std: float
    error: float
    """The larger difference beyond sampling error, in standard deviations."""


def compare(
    posterior: Posterior, oracle: Weighted, sigmas: float = _SIGMAS
) -> Iterator[Comparison]:
    """One comparison for each number that is returned, and for each label's probability."""
    for name in oracle.names:
        for index in np.ndindex(oracle[name].shape):
            ours, true = (p[name][index] if index else p[name] for p in (posterior, oracle))
            assert isinstance(true, WeightedMarginal)
            text = name + (str(list(index)) if index else "")
            if true.values.dtype != object:
                yield _compared(text, ours.mean(), ours.std(), true, oracle, sigmas)
                continue
            for label in dict.fromkeys(true.values.tolist()):
                chance = ours.pmf(label)
                hits = WeightedMarginal((true.values == label) * 1.0, true.weights, true.exact)
                yield _compared(
                    f"{text} == {label!r}",
                    chance,
                    abs(chance - chance**2) ** 0.5,
                    hits,
                    oracle,
                    sigmas,
                )


def _compared(
    name: str, mean: float, std: float, true: WeightedMarginal, oracle: Weighted, sigmas: float
) -> Comparison:
    # Outcomes too rare to be sampled show in no standard error, and the spread is all theirs.
    unseen = true.std() == 0 and not oracle.exact
    scale = max(true.std(), std if unseen else 0.0)
    slack = _ROUNDING * max(abs(mean), true.std(), 1e-300)
    gaps = [abs(mean - true.mean()) - sigmas * true.standard_error() - slack]
    if unseen:
        gaps[0] -= std * _SIGMAS / oracle.effective_sample_size**0.5
    else:
        gaps.append(abs(std - true.std()) - sigmas * true.std_standard_error() - slack)
    error = max(*gaps, 0.0) and (max(gaps) / scale if scale else np.inf)
    return Comparison(name, mean, true.mean(), std, true.std(), float(error))


def _first_to_judge(
    model: Model, args: Any, kwargs: Any, samples: int, seed: Any
) -> tuple[Weighted, str]:
    with suppress(CannotJudgeError):
        return down_paths(model, args, kwargs, is_hasty=True), "enumeration"
    try:
        oracle = monte_carlo(model, *args, samples=samples, seed=seed, **kwargs)
    except CannotJudgeError:
        with suppress(CannotJudgeError):
            return down_paths(model, args, kwargs), "enumeration"
        with suppress(CannotJudgeError, CannotTraceError):
            return on_grid(model, args, kwargs, samples, seed)[-1], "a grid"
        raise
    return oracle, f"Monte Carlo (effective sample size {oracle.effective_sample_size:,.0f})"


def assert_agrees(
    model: Model,
    /,
    *args: Any,
    tolerance: float = 0.05,
    samples: int = 200_000,
    seed: Any = 0,
    **kwargs: Any,
) -> None:
    """Check `model.posterior(*args)` against enumeration, or else Monte Carlo, or else a grid.

    Every mean and standard deviation must agree to `tolerance` standard deviations, beyond
    sampling error. Raises `CannotJudgeError` if no oracle can tell.
    """
    __tracebackhide__ = True
    posterior = model.posterior(*args, **kwargs)
    oracle, how = _first_to_judge(model, args, kwargs, samples, seed)
    rows = list(compare(posterior, oracle))
    if set(posterior.names) != set(oracle.names):
        raise AssertionError(f"the results are {posterior.names}, but {how} gives {oracle.names}")
    if any(row.error > tolerance for row in rows):
        width = max(len(row.name) for row in rows)
        titles = ("mean", "oracle mean", "std", "oracle std", "error")
        table = [" " * width + "".join(f"{title:>14}" for title in titles)] + [
            row.name.ljust(width)
            + "".join(f"{value:>14.6g}" for value in row[1:])
            + "  <--" * (row.error > tolerance)
            for row in rows
        ]
        raise AssertionError(
            f"the posterior differs from {how} by more than {tolerance:g} standard deviations\n"
            + "\n".join(table)
            + f"\n\n{model}"
        )

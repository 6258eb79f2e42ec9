"""A posterior in other libraries' containers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import optional

if TYPE_CHECKING:
    from soga.posterior.posterior import Posterior


def to_pandas(posterior: Posterior, confidence: float) -> Any:
    pandas = optional("pandas", "to_pandas()", "pandas")
    rows = {}
    for marginal in posterior._numeric:
        for index in np.ndindex(marginal.shape):
            item = marginal._taken(index) if index else marginal
            low, high = item.interval(confidence)
            rows[item.name] = (item.mean(), item.std(), low, item.median(), high)
    low_name, high_name = (f"{50 + side * 50 * confidence:g}%" for side in (-1, 1))
    columns = ["mean", "std", low_name, "50%", high_name]
    return pandas.DataFrame.from_dict(rows, orient="index", columns=columns)


def to_arviz(posterior: Posterior, draws: int, chains: int, seed: Any) -> Any:
    arviz = optional("arviz", "to_arviz()", "arviz")
    samples = posterior.sample(draws * chains, seed)
    group = {m.name: samples[m.name].reshape(chains, draws, *m.shape) for m in posterior._numeric}
    # ArviZ 1.0 takes the groups in one dict; earlier releases take each as a keyword.
    if int(arviz.__version__.partition(".")[0]) >= 1:
        return arviz.from_dict({"posterior": group})
    return arviz.from_dict(posterior=group)

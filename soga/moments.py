"""A one-dimensional Gaussian mixture with given moments."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy import special

from soga.distributions.parameters import REAL
from soga.errors import ModelError
from soga.graph.forms import Array
from soga.options import MAX_ORDER
from soga.semantics import hankel
from soga.semantics.truncation import hermite

_MATCHED = 1e-7
"""Standardised moments that agree this closely count as equal."""
_STARTS = 24
"""The max-entropy cost has several local minima, so its optimiser starts from this many points."""

Mixture = tuple[Array, Array, Array]


def match_moments(
    moments: Sequence[float] | Array, method: Literal["hankel", "max_entropy"] = "hankel"
) -> Mixture:
    """`(weights, means, sigmas)` of a mixture with the raw moments `[m1, m2, ...]`.

    "hankel" gives components of one variance, without an optimiser. "max_entropy" is the paper's
    choice: the fewest components, then the least `-entropy + sum(mean^2 + variance^2)`.
    """
    if method not in ("hankel", "max_entropy"):
        raise ModelError(f"there is no method {method!r}", 'Use "hankel" or "max_entropy".')
    given = np.asarray(REAL.checked("moments", moments))
    if given.ndim != 1 or not 1 <= len(given) <= MAX_ORDER:
        raise ModelError(
            f"moments must be a sequence of 1 to {MAX_ORDER} numbers, but has shape {given.shape}",
            "Give the raw moments E[x], E[x**2], and so on.",
        )
    raw, mean = np.append(1.0, given), given[0]
    variance = raw[2] - mean**2 if len(given) > 1 else 0.0
    if variance <= 1e-14 * mean**2:
        if not np.allclose(raw, mean ** np.arange(len(raw)), rtol=1e-10, atol=0):
            raise _impossible(given)
        return np.ones(1), np.array([mean]), np.zeros(1)
    deviation = math.sqrt(variance)
    standard = _shifted(raw, -mean) / deviation ** np.arange(len(raw))
    slack = _MATCHED + 1e-14 * _shifted(np.abs(raw), abs(mean)) / deviation ** np.arange(len(raw))
    found = _by_hankel(standard, slack)
    if found is None:
        raise _impossible(given)
    if method == "max_entropy" and len(found[0]) > 1 and found[2].any():
        found = _by_entropy(standard, found, mean, deviation)
    order = np.argsort(found[1])
    return found[0][order], mean + deviation * found[1][order], deviation * found[2][order]


def _impossible(moments: Array) -> ModelError:
    return ModelError(
        f"no distribution has the moments {moments.tolist()}",
        "Give raw moments, E[x], E[x**2], ..., not central ones. Their Hankel matrix must be "
        "positive semidefinite.",
    )


def _shifted(moments: Array, shift: float) -> Array:
    """The moments of `x + shift`."""
    r = np.arange(len(moments))
    return np.asarray(
        special.comb(r[:, None], r) * shift ** np.maximum(r[:, None] - r, 0) @ moments
    )


def _moments_of(weights: Array, means: Array, sigmas: Array, count: int) -> Array:
    rows = [np.ones_like(means), means]
    for r in range(2, count):
        rows.append(means * rows[-1] + (r - 1) * sigmas**2 * rows[-2])
    return np.asarray(np.array(rows) @ weights)


def _by_hankel(standard: Array, slack: Array) -> Mixture | None:
    """The smallest mixture of one variance with these standardised moments, if there is any."""
    for size in range(1, len(standard) // 2 + 1):
        with np.errstate(all="ignore"):
            if 2 * size < len(standard):
                weights, means, sigma = hankel.match(standard[None, : 2 * size + 1])
            else:
                # An odd order leaves the variance free: take half of what the lower moments allow.
                variance = hankel.common_variance(standard[None, :-1])[0] / 2
                remaining = hankel.deconvolved(np.append(standard, 0.0)[None], variance)
                (weights, means), sigma = hankel.gauss_rule(remaining), np.sqrt(variance)
        found = weights[0], means[0], np.full(size, sigma[0] if sigma[0] > 1e-6 else 0.0)
        gaps = np.abs(_moments_of(*found, len(standard)) - standard)
        if (gaps <= slack * np.maximum(np.abs(standard), 1)).all():
            return found
    # Symmetric heavy tails need one component more than their order suggests.
    if len(standard) % 2 and len(standard) > 3:
        with np.errstate(all="ignore"):
            if min(hankel.recurrence(standard)[1]) > 1e-9:
                variance = hankel.common_variance(standard[None])[0] / 2
                remaining = hankel.deconvolved(np.append(standard, [0.0, 0.0])[None], variance)
                remaining[-2:] = 0.0
                weights, means = hankel.gauss_rule(remaining)
                return weights[0], means[0], np.full(weights.shape[1], np.sqrt(variance[0]))
    return None


def _by_entropy(standard: Array, feasible: Mixture, mean: float, deviation: float) -> Mixture:
    from scipy.optimize import minimize
    from scipy.stats import qmc

    nodes, node_weights = hermite(60)

    def unpacked(x: Array) -> Mixture:
        logits, means, log_sigmas = np.split(x, 3)
        return special.softmax(logits), means, np.exp(log_sigmas)

    def cost(x: Array) -> float:
        weights, means, sigmas = unpacked(x)
        scores = ((means[:, None] + sigmas[:, None] * nodes)[..., None] - means) / sigmas
        log_density = special.logsumexp(-0.5 * scores**2 + np.log(weights / sigmas), axis=2)
        penalty = ((mean + deviation * means) ** 2 + (deviation * sigmas) ** 4).sum()
        # Relative to the penalty's size, so that the optimiser's tolerance means the same.
        return float(weights @ log_density @ node_weights + penalty) / (1 + mean**2 + deviation**4)

    def mismatch(x: Array) -> Any:
        return (_moments_of(*unpacked(x), len(standard)) - standard)[1:] / np.maximum(
            abs(standard[1:]), 1
        )

    for size in range(2, len(feasible[0]) + 1):
        starts = list(
            (qmc.Halton(3 * size, seed=0).random(_STARTS) - 0.5) * np.repeat([4, 4, 2], size)
            - np.repeat([0, 0, 0.7], size)
        )
        if size == len(feasible[0]):
            starts.append(
                np.concatenate([np.log(feasible[0] + 1e-9), feasible[1], np.log(feasible[2])])
            )
        if 3 * size - 1 < len(standard) - 1:
            from scipy.optimize import least_squares

            points = [
                least_squares(mismatch, start, bounds=(-12, 12), max_nfev=200).x
                for start in starts[:8]
            ]
        else:
            settings: Any = {
                "method": "SLSQP",
                "constraints": {"type": "eq", "fun": mismatch},
                "bounds": [(-12, 12)] * (2 * size) + [(-8, 4)] * size,
                "options": {"ftol": 1e-12, "maxiter": 150},
            }
            points = [minimize(cost, start, **settings).x for start in starts]
        points = [x for x in points if np.abs(mismatch(x)).max() < _MATCHED]
        if points:
            return unpacked(min(points, key=cost))
    return feasible

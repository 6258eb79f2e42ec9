"""What expectation propagation leaves out: skew, and its next terms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.propagation.fixed_point import Propagation
from soga.linalg.design import Design
from soga.mixtures.conditional import Conditional

_MAX_PAIRS = 200
"""The next terms are summed over this many sites: the least Gaussian."""
_MAX_CORRELATIONS, _CHUNK = 3e8, 2**22


class Verdict(NamedTuple):
    skewness: Array
    """Of each result."""
    error: float
    evidence_error: float


def _next_terms(units: Array, third: Array, fourth: Array) -> float:
    """Pairs of sites, with correlation `r`, add `c4 c3 r^3 / 6` to the mean and
    `c3 c3 r^2 / 2 + c4 c4 r^3 / 6` to the covariance, in their cumulants `c3` and `c4`."""
    r = units @ units.T
    apart = r - np.diag(np.diag(r))
    shift = (fourth * (apart**3 @ third)) @ r / 6
    pairs = apart**2 * (np.outer(third, third) / 2 + np.outer(fourth, fourth) * apart / 6)
    return float(max(np.abs(shift).max(), np.abs(((r @ pairs) * r).sum(axis=1)).max() / 2))


def _correlations(sites: Design, given: Conditional, others: Design, deviation: Array) -> Array:
    """`(sites, others)`."""
    roots = given.roots(others)[0]
    units = roots / (np.linalg.norm(roots, axis=1, keepdims=True) + 1e-300)
    moves = given.cholesky.unknowns(units.T[None])[0] - given.cholesky.mean()
    return np.asarray(sites.values(given.coefficients, moves) / deviation)


def verdict(
    propagation: Propagation, given: Conditional, factors: Array, needs: Array, results: Design
) -> Verdict:
    """At one value of the outer unknowns."""
    design, (cholesky, coefficients) = propagation.design, given
    mean, variance = propagation.marginals(cholesky, coefficients)
    tilt, deviation = (
        propagation.tilt(mean, variance, factors, needs, shape=True),
        np.sqrt(variance),
    )
    third, fourth = np.nan_to_num(tilt.skewness[:, 0]), np.nan_to_num(tilt.kurtosis[:, 0])
    count = len(design.layout.places) - 1
    worst = np.argsort(-np.abs(third) - np.abs(fourth))[: min(_MAX_PAIRS, _CHUNK // count + 2)]
    error = 2 * _next_terms(
        given.roots(design.rows(worst))[0] / deviation[worst], third[worst], fourth[worst]
    )

    # A result takes on the cumulants of each site, times their correlation to that power.
    cumulants = np.zeros((2, results.count))
    chosen = np.arange(results.count)[:: int(results.count * design.count / _MAX_CORRELATIONS) + 1]
    for part in np.array_split(chosen, len(chosen) * (design.count + count) // _CHUNK + 1)[
        : len(chosen)
    ]:
        r = _correlations(design, given, results.rows(part), deviation)
        cumulants[:, part] = third @ (r * r * r), fourth @ (r * r) ** 2
    skewness, kurtosis = cumulants
    # Marginals get their skew, as shifted lognormals. A quantile moves by 0.07 of a kurtosis.
    shape = 0.035 * np.abs(kurtosis - 1.8 * skewness**2) + 0.03 * skewness**2
    shape += 0.24 * np.abs(skewness) * (len(chosen) < results.count)
    error += float(shape.max(initial=0.0))

    some = np.random.default_rng(0).permutation(design.count)[
        : min(_MAX_PAIRS, _CHUNK // max(count, design.count) + 2)
    ]
    some.sort()
    r = _correlations(design, given, design.rows(some), deviation)
    r[some, np.arange(len(some))] = 0.0
    cubes = r * r * r
    pairs = third @ cubes @ third[some] / 12 + fourth @ (cubes * r) @ fourth[some] / 48
    evidence_error = 2 * abs(float(pairs)) * design.count / len(some)
    return Verdict(skewness, error if error == error else np.inf, evidence_error)

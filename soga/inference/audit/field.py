"""Expectation propagation against the true density, at a central value of the outer unknowns.

Each site is integrated on a fine grid. Then short chains start from the Gaussian and follow the
true density, each beside a twin that follows the Gaussian. If the two are alike, nothing drifts
(Wang, Kasprzak and Huggins, arXiv 2302.12419). At the chains' ends, the true density must also
slope in the outer unknowns as the approximation does.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.density import Density, Inner

_GRID, _MAX_REACH = np.linspace(-1, 1, 161)[:, None], 1e3
_CHAINS, _MOVES, _STEPS = 64, 2, 4
_LEAST_POSSIBLE = 0.25
"""With a smaller share of the chains within all hard bounds, they tell nothing."""


class Field(NamedTuple):
    density: Density
    point: Array
    """`(D, 1)`."""
    axes: Array
    """`(D, D)`: for each outer unknown, a move of one standard deviation that the others follow."""
    is_weighed: bool
    """Whether the answer has the true weights. Its Gaussian then only had to reach all the mass."""


def audited(field: Field, generator: np.random.Generator) -> tuple[float, float]:
    """The errors that the true density exposes: of the results, and of the log evidence."""
    inner = field.density.inner(field.point)
    if inner.logs[0] == -np.inf:
        return math.inf, math.inf
    marginals = field.density.propagation.marginals(*inner.gaussian)
    beyond, error, evidence = _each_site(field.density, inner, *marginals)
    if field.is_weighed:
        return beyond, 0.0
    ends, twins = _chains(field.density, inner, np.sqrt(marginals[1]), generator)
    if ends.shape[1] < _LEAST_POSSIBLE * _CHAINS:
        return math.inf, math.inf
    error = np.max([error, _drift(field.density, inner, ends, twins), _slope(field, ends)])
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf)), evidence


def _excess(differences: Array) -> float:
    """The largest of the rows' means, beyond what their noise explains."""
    count, sigmas = differences.shape[1], math.sqrt(2 * math.log(len(differences) + 1)) + 1.5
    noise = differences.std(axis=1) / math.sqrt(count - 1)
    return float((np.abs(differences.mean(axis=1)) - sigmas * noise).max(initial=0.0))


def _each_site(density: Density, inner: Inner, mean: Array, variance: Array) -> list[float]:
    """How much variance lies far from the Gaussian; and how far the nodes missed any moment, and
    the evidence. A grid is fine at the marginal, and reaches across all that the others allow."""
    propagation, (fit, given) = density.propagation, inner.propagated
    if not (general := propagation.sites.general):
        return [0.0, 0.0, 0.0]
    deviation, (precision, pull) = np.sqrt(variance), fit.factors
    free = np.maximum(1 - precision * variance, 1e-12)
    reach = np.abs(pull - precision * mean) * deviation / free + 7 / np.sqrt(free)
    spans = np.arcsinh(np.clip(reach, 7, _MAX_REACH) / 2)[:, None]
    scores = 2 * np.sinh(spans * _GRID)
    logs = propagation.site_ratios(mean[:, None] + deviation[:, None] * scores, fit.factors, given)
    logs += np.log(2 * spans * np.cosh(spans * _GRID) * (_GRID[1] - _GRID[0]) / math.sqrt(math.tau))
    logs, scores = (logs - scores**2 / 2)[:general, :, 0], scores[:general, :, 0]
    weights = np.exp(logs - (tops := logs.max(axis=1, keepdims=True)))
    masses = weights.sum(axis=1, keepdims=True)
    first, second = (weights / masses * scores**power for power in (1, 2))
    tilt = propagation.tilt(mean, variance, fit.factors, given)
    shifts, ratios = first.sum(axis=1), second.sum(axis=1) - first.sum(axis=1) ** 2
    misses = shifts - tilt.shift[:general, 0], np.sqrt(ratios) - np.sqrt(tilt.ratio[:general, 0])
    gaps = np.where(variance[:general, 0] > 1e-199, np.abs(misses), 0.0)
    evidence = np.sum(tops + np.log(masses) - tilt.log_mass[:general])
    beyond = (second * (np.abs(scores) > 8)).sum(axis=1).max() / 2
    return [float(beyond), float(gaps.max()), abs(float(evidence))]


def _chains(
    density: Density, inner: Inner, deviations: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    """`(n, chains)` each, in the Gaussian's standard units: where the possible chains end, and
    their twins. The Gaussian's own flow is a rotation, and the true sites kick."""
    propagation, (fit, given), (cholesky, coefficients) = (
        density.propagation,
        inner.propagated,
        inner.gaussian,
    )
    design, angle, width = propagation.design, math.pi / 2 / _STEPS, 1e-3 * deviations[:, None]

    def forces(white: Array) -> tuple[Array, Array]:
        values = design.values(coefficients, cholesky.unknowns(white[None])[0])[:, None]
        logs = propagation.site_ratios(values + width * [[-1], [1]], fit.factors, given)
        slopes = np.nan_to_num(np.diff(logs, axis=1) / (2 * width), posinf=0.0, neginf=0.0)
        gradient = design.gradient(coefficients, slopes[:, 0])
        return cholesky.whitened(gradient[None, :-1])[0], logs.sum(axis=(0, 1)) > -1e29

    ends = twins = generator.standard_normal((len(design.layout.places) - 1, _CHAINS))
    kicks, is_possible = forces(ends)
    for _ in range(_MOVES):
        twins = generator.standard_normal(ends.shape)
        places, momenta, own = ends, twins, kicks
        for _ in range(_STEPS):
            momenta = momenta + angle / 2 * own
            turned = (places + 1j * momenta) * np.exp(-1j * angle)
            own, arrives = forces(places := turned.real)
            momenta = turned.imag + angle / 2 * own
        ends, kicks = np.where(arrives, [places, own], [ends, kicks])
        is_possible |= arrives
    return ends[:, is_possible], twins[:, is_possible]


def _drift(density: Density, inner: Inner, ends: Array, twins: Array) -> float:
    """Of the means and deviations of the sites' forms and of the results."""
    (cholesky, coefficients), differences = inner.gaussian, []
    offsets = [cholesky.unknowns(white[None])[0] - cholesky.mean() for white in (ends, twins)]
    for design in density.propagation.design, *density.designs:
        deviations = np.sqrt(inner.gaussian.variances(design)) + 1e-300
        true, own = (design.values(coefficients, offset) / deviations for offset in offsets)
        differences += [true - own, (true * true - own * own) / 2]
    return _excess(np.vstack(differences))


def _slope(field: Field, ends: Array) -> float:
    """How far the true density would move an outer unknown, by Fisher's identity."""
    slopes = []
    for axis in field.axes.T:
        sides = [field.density.inner(field.point + side * axis[:, None]) for side in (1, -1)]
        above, below = (field.density.log_ratios(inner, ends)[1] for inner in sides)
        if np.isfinite(above - below).all():
            slopes.append((above - below) / 2)
    return _excess(np.reshape(slopes, (-1, ends.shape[1])))

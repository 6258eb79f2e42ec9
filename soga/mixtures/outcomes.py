"""The probabilities of many outcomes, from weighted points, without the noise between them."""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array
from soga.mixtures.smoothing import selected

_FEWEST_POINTS, _FEWEST_OUTCOMES, _MAX_OUTCOMES = 8, 12, 1000
"""An outcome is smoothed if so many points fell on it, and on so many others."""

_DEGREE, _PRICE, _OWN_PRICE = 9, 2.0, 12.0
"""What a term of the polynomial, and one for a single outcome, must take off chi-squared."""


def smoothed_masses(outcomes: Array, masses: Array, squares: Array) -> Array:
    """`squares` is the variance of each mass, were the points independent. A pattern that stands
    out from that noise stays: in a few outcomes by terms of their own, or else in all."""
    (places,) = np.nonzero(masses**2 > _FEWEST_POINTS * squares)
    if not _FEWEST_OUTCOMES <= len(places) <= _MAX_OUTCOMES:
        return masses
    x, seen, noise = outcomes[places], masses[places], np.sqrt(squares[places])
    x = np.arcsinh((x - x[np.searchsorted(np.cumsum(seen), seen.sum() / 2)]) / x.std())
    smooth = np.polynomial.chebyshev.chebvander(2 * (x - x[0]) / np.ptp(x) - 1, _DEGREE).T
    terms = np.vstack([smooth, np.eye(len(x))]) * (seen / noise)
    prices = np.where(np.arange(len(terms)) <= _DEGREE, _PRICE, _OWN_PRICE)
    target = np.log(seen) * seen / noise
    rows = terms[selected(terms, target, prices)]
    misses = np.linalg.lstsq(rows.T, target, rcond=1e-9)[0] @ rows - target
    free = len(x) - len(rows)
    if free < len(x) / 2 or misses @ misses > free + 2.5 * np.sqrt(2 * free):
        return masses
    fitted, masses = seen * np.exp(misses * noise / seen), masses.copy()
    masses[places] = fitted * seen.sum() / fitted.sum()
    return masses

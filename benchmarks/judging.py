"""How far a posterior is from an oracle's, and how far the oracle can be trusted to say.

The error of a mean or a standard deviation is in true standard deviations. That of a quantile is
half its distance from its level in normal scores. That of a probability is relative.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

LEVELS = np.array([0.025, 0.5, 0.975])
RAREST = 1e-6
"""Below this, a probability is not held to a relative error."""
ROUNDING = 1e-9
DOMINANT = 0.1
"""If one point of an oracle holds this share of a variance but almost no mass, or if points of
negligible mass together do, then the result has no variance that can be measured."""
NEGLIGIBLE = 1e-9


class Finding(NamedTuple):
    what: str
    error: float
    doubt: float
    """The oracle's own error in it."""


class Sorted:
    """One number that a model returns, as an oracle has it."""

    def __init__(self, marginal):
        order = np.argsort(marginal.values)
        self.values, self.weights = marginal.values[order], marginal.weights[order]
        self.below = np.r_[0, self.weights.cumsum()]
        self.mean, self.std = marginal.mean(), marginal.std()
        self.standard_errors = marginal.standard_error(), marginal.std_standard_error()
        self.is_event = bool(np.isin(self.values[[0, -1]], (0, 1)).all()) and not np.any(
            self.values % 1
        )

    def quantiles(self):
        return self.values[np.searchsorted(self.below, LEVELS) - 1]

    def misplacement(self, quantiles):
        """The error of each quantile. A point mass is the quantile of all the levels it spans."""
        slack = ROUNDING * (np.abs(quantiles) + np.ptp(self.quantiles()) + ROUNDING)
        first = self.below[np.searchsorted(self.values, quantiles - slack, "left")]
        last = self.below[np.searchsorted(self.values, quantiles + slack, "right")]
        reached = np.clip(np.clip(LEVELS, first, last), ROUNDING, 1 - ROUNDING)
        return np.abs(special.ndtri(reached) - special.ndtri(LEVELS)) / 2

    def quantile_errors(self):
        """The sampling error of each quantile."""
        squares = np.r_[0, (self.weights**2).cumsum()]
        before = squares[np.searchsorted(self.below, LEVELS)]
        variance = before * (1 - LEVELS) ** 2 + (squares[-1] - before) * LEVELS**2
        return np.sqrt(variance) / stats.norm.pdf(special.ndtri(LEVELS)) / 2

    def has_variance(self):
        if self.is_event or not self.std:
            return True
        if not np.isfinite(self.std):
            return False
        shares = self.weights * ((self.values - self.mean) / self.std) ** 2
        # Summed from each end, so that tiny tails keep their digits.
        tail = np.minimum(self.weights.cumsum(), self.weights[::-1].cumsum()[::-1])
        lone = shares[tail < 1e-3].max(initial=0)
        return max(lone, shares[tail < NEGLIGIBLE].sum()) < DOMINANT


def findings(posterior, coarse, fine, is_grid):
    """Every error of a posterior, and whether all its results have a variance.

    An oracle's doubt is the larger of the gap between its two runs and its standard error, which a
    grid beats and Monte Carlo may double. Only a grid sees enough of the tails to deny a variance.
    """
    sigmas = 1 if is_grid else 2
    found, has_variance = [], True
    for name in fine.names:
        for index in np.ndindex(fine[name].shape):
            rough, true = (Sorted(p[name][index] if index else p[name]) for p in (coarse, fine))
            ours = posterior[name][index] if index else posterior[name]
            label = name + (str(list(index)) if index else "")
            errors = true.misplacement(np.asarray(ours.ppf(LEVELS), float))
            gaps = true.misplacement(rough.quantiles())
            doubts = np.maximum(gaps, sigmas * true.quantile_errors())
            for level, error, doubt in zip(LEVELS, errors, doubts, strict=True):
                found.append(Finding(f"the {level:.1%} quantile of {label}", error, doubt))
            if not is_grid or (true.has_variance() and rough.has_variance()):
                found += _moments(label, ours, rough, true, sigmas)
            else:
                has_variance = False
    return [f._replace(error=np.inf) if np.isnan(f.error) else f for f in found], has_variance


def _moments(label, ours, rough, true, sigmas):
    if true.std <= ROUNDING * abs(true.mean):
        return []  # Any spread is from outcomes too rare to be seen. The quantiles are judged.
    pairs = [("mean", ours.mean(), rough.mean, true.mean, true.standard_errors[0])]
    if true.is_event:
        scale = max(min(true.mean, 1 - true.mean), RAREST)
    else:
        scale = true.std
        pairs.append(("std", ours.std(), rough.std, true.std, true.standard_errors[1]))
    return [
        Finding(
            f"the {what} of {label}, {own:.4g} for {value:.4g}",
            abs(own - value) / scale,
            max(abs(other - value), sigmas * standard_error) / scale,
        )
        for what, own, other, value, standard_error in pairs
    ]

"""The logarithm of a gamma draw and the logit of a beta draw, which do not underflow."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from soga.density.formulas import patched
from soga.distributions.families import BETA, GAMMA, Continuous
from soga.graph.forms import UNBOUNDED

_TINY = 1e-30
"""Below this, both distribution functions are a power of the value, to the last digit."""


def _log_gamma(value: Any, log_below: Any, a: Any) -> Any:
    return np.where(value > _TINY, np.log(value), (log_below + special.gammaln(a + 1)) / a)


def _log_beta(below: Any, a: Any, b: Any) -> Any:
    value = special.betaincinv(a, b, below)
    power = (np.log(below) + np.log(a) + special.betaln(a, b)) / a
    return np.where(value > _TINY, np.log(value), power)


def _logit_beta(below: Any, a: Any, b: Any) -> Any:
    log = _log_beta(below, a, b)
    return log - patched(log > -1e-3, np.log(-np.expm1(log)), _log_beta, 1 - below, b, a, share=0.3)


LOG_GAMMA = Continuous(
    "log_gamma",
    UNBOUNDED,
    lambda t, a: a * t - np.exp(t) - special.gammaln(a),
    GAMMA.shapes,
    cdf=lambda t, a: GAMMA.cdf(np.exp(t), a),
    sf=lambda t, a: GAMMA.sf(np.exp(t), a),
    ppf=lambda q, a: _log_gamma(GAMMA.ppf(q, a), np.log(q), a),
    isf=lambda q, a: _log_gamma(GAMMA.isf(q, a), np.log1p(-q), a),
    moments=lambda a: (special.psi(a), special.polygamma(1, a)),
)
LOGIT_BETA = Continuous(
    "logit_beta",
    UNBOUNDED,
    lambda t, a, b: a * special.log_expit(t) + b * special.log_expit(-t) - special.betaln(a, b),
    BETA.shapes,
    cdf=lambda t, a, b: BETA.cdf(special.expit(t), a, b),
    sf=lambda t, a, b: BETA.cdf(special.expit(-t), b, a),
    ppf=_logit_beta,
    isf=lambda q, a, b: -_logit_beta(q, b, a),
    moments=lambda a, b: (special.psi(a) - special.psi(b), special.polygamma(1, [a, b]).sum(0)),
)

"""Bayesian inference for plain Python functions: exact where it can be.

Only the names listed here and in `soga.testing` are public. Everything else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from soga.distributions.draws import (
    bernoulli,
    beta,
    binomial,
    categorical,
    cauchy,
    draw,
    exponential,
    flat,
    gamma,
    gauss,
    geometric,
    gm,
    half_cauchy,
    half_normal,
    laplace,
    lognormal,
    negative_binomial,
    poisson,
    randint,
    student_t,
    uniform,
    weibull,
)
from soga.distributions.selections import choice, permutation
from soga.distributions.vectors import dirichlet, lkj, multinomial, multivariate_gauss
from soga.errors import (
    AccuracyWarning,
    LimitError,
    ModelError,
    SogaError,
    SogaWarning,
    ZeroEvidenceError,
)
from soga.model import Model, from_source, model
from soga.statements import factor, observe, order, prune

if TYPE_CHECKING:
    from soga.moments import match_moments
    from soga.posterior.marginal import Marginal
    from soga.posterior.posterior import Posterior

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "LimitError",
    "Marginal",
    "Model",
    "ModelError",
    "Posterior",
    "SogaError",
    "SogaWarning",
    "ZeroEvidenceError",
    "bernoulli",
    "beta",
    "binomial",
    "categorical",
    "cauchy",
    "choice",
    "dirichlet",
    "draw",
    "exponential",
    "factor",
    "flat",
    "from_source",
    "gamma",
    "gauss",
    "geometric",
    "gm",
    "half_cauchy",
    "half_normal",
    "laplace",
    "lkj",
    "lognormal",
    "match_moments",
    "model",
    "multinomial",
    "multivariate_gauss",
    "negative_binomial",
    "observe",
    "order",
    "permutation",
    "poisson",
    "prune",
    "randint",
    "student_t",
    "uniform",
    "weibull",
]

_LOADED_ON_USE = {
    "Marginal": "soga.posterior.marginal",
    "Posterior": "soga.posterior.posterior",
    "match_moments": "soga.moments",
}


def __getattr__(name: str) -> Any:
    if name == "testing":
        return importlib.import_module("soga.testing")
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module 'soga' has no attribute {name!r}")
    return getattr(importlib.import_module(_LOADED_ON_USE[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

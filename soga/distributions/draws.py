"""The draws of numbers. Each checks its parameters and names a location, a scale and a family.

Every parameter may be random or an array. `size` asks for an array of independent draws, `low` and
`high` truncate it, and `components` fixes the size of the mixture that stands for a
non-Gaussian one.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from soga.distributions import count_windows, families, scipy_families, windows
from soga.distributions.labels import labelled
from soga.distributions.parameters import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    WHOLE,
    Domain,
    checked_probabilities,
)
from soga.distributions.truncation import log_mass
from soga.errors import ModelError
from soga.graph.forms import INF, Region
from soga.runtime import draw_shape, handler

Size: TypeAlias = int | tuple[int, ...] | None

_CHANCE = Domain(Region(0.0, 1.0, False, True), "above 0 and at most 1")


@labelled
def gauss(mu: Any, sigma: Any, *, low: Any = -INF, high: Any = INF, size: Size = None) -> Any:
    """A normal draw. `sigma` is a standard deviation; 0 gives a point mass."""
    run = handler.get()
    mu, sigma = run.parameter("mu", mu, REAL), run.parameter("sigma", sigma, NON_NEGATIVE)
    if not windows.is_whole(low, high):
        sigma = run.parameter("sigma", sigma, POSITIVE)
    return windows.draw(families.GAUSS, mu, sigma, (), low, high, size)


@labelled
def gm(
    weights: Any, means: Any, sigmas: Any, *, low: Any = -INF, high: Any = INF, size: Size = None
) -> Any:
    """A draw from a Gaussian mixture."""
    run = handler.get()
    means, sigmas = (
        run.parameter("means", means, REAL),
        run.parameter("sigmas", sigmas, NON_NEGATIVE),
    )
    shares = run.parameter("weights", weights, PROBABILITY)
    shapes = [getattr(value, "shape", ()) for value in (shares, means, sigmas)]
    if len(set(shapes)) > 1 or len(shapes[0]) != 1:
        raise ModelError(
            "weights, means and sigmas must be sequences of one length, but have shapes "
            + ", ".join(map(str, shapes)),
            "Give one of each for every component.",
        )
    if not windows.is_whole(low, high):
        weights = _weights_within(shares, means, sigmas, low, high)
    component = run.categorical("weights", weights, size)
    return gauss(run.pick(means, component), run.pick(sigmas, component), low=low, high=high)


def _log_share(weight: Any, mean: Any, sigma: Any, low: Any, high: Any) -> Any:
    mass = log_mass(families.GAUSS, (low - mean) / sigma, (high - mean) / sigma)
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(weight) + mass, -windows.HUGE)


def _weights_within(weights: Any, means: Any, sigmas: Any, low: Any, high: Any) -> Any:
    """The weights of a Gaussian mixture, given that it lies in a window."""
    run = handler.get()
    if isinstance(weights, np.ndarray):
        weights = checked_probabilities("weights", weights)
    ends = [windows.finite(end) for end in windows.checked(low, high)]
    components = zip(weights, means, run.parameter("sigmas", sigmas, POSITIVE), strict=True)
    logs = [run.operate(_log_share, *component, *ends) for component in components]
    total = reduce(np.logaddexp, logs)
    shares = [np.exp(log - total) for log in logs]
    return np.stack(shares, axis=-1) if getattr(total, "shape", ()) else shares


@labelled
def bernoulli(p: Any, *, size: Size = None) -> Any:
    """1 with probability `p`, and otherwise 0."""
    run = handler.get()
    return run.draw(families.BERNOULLI, 0.0, 1.0, (run.parameter("p", p, PROBABILITY),), size)


@labelled
def categorical(probs: Any, *, size: Size = None) -> Any:
    """An index into `probs`, drawn with those probabilities."""
    if isinstance(probs, dict) or (type(probs) in (list, tuple) and str in map(type, probs)):
        raise ModelError(
            "categorical() takes probabilities, and gives an index into them",
            'To draw one of some values, write `choice(["red", "blue"])`, with weights if needed.',
        )
    return handler.get().categorical("probs", probs, size)


@labelled
def randint(low: Any, high: Any, *, size: Size = None) -> Any:
    """A whole number from `low` to `high`, both included."""
    run = handler.get()
    low, high = run.parameter("low", low, WHOLE), run.parameter("high", high, WHOLE)
    last = run.parameter("high - low", high - low, COUNT)
    return run.draw(families.RANDINT, low, 1.0, (last,), size)


@labelled
def binomial(n: Any, p: Any, *, low: Any = -INF, high: Any = INF, size: Size = None) -> Any:
    """The number of successes in `n` trials."""
    run = handler.get()
    shapes = run.parameter("n", n, COUNT), run.parameter("p", p, PROBABILITY)
    return count_windows.draw(families.BINOMIAL, 0.0, shapes, low, high, size)


@labelled
def poisson(rate: Any, *, low: Any = -INF, high: Any = INF, size: Size = None) -> Any:
    """A count with mean `rate`."""
    rate = handler.get().parameter("rate", rate, NON_NEGATIVE)
    return count_windows.draw(families.POISSON, 0.0, (rate,), low, high, size)


@labelled
def geometric(p: Any, *, low: Any = -INF, high: Any = INF, size: Size = None) -> Any:
    """The number of trials up to and including the first success."""
    p = handler.get().parameter("p", p, _CHANCE)
    return count_windows.draw(families.GEOMETRIC, 0.0, (p,), low, high, size)


@labelled
def negative_binomial(
    n: Any, p: Any = None, *, mean: Any = None, low: Any = -INF, high: Any = INF, size: Size = None
) -> Any:
    """The number of failures before success number `n`. Its variance is `mean + mean**2 / n`."""
    check_one_of("Give the chance of success, or give the mean as `mean=`.", p=p, mean=mean)
    run = handler.get()
    n = run.parameter("n", n, POSITIVE)
    if mean is None:
        family, second = families.NEGATIVE_BINOMIAL, run.parameter("p", p, _CHANCE)
    else:
        family = families.NEGATIVE_BINOMIAL_BY_MEAN
        second = run.parameter("mean", mean, NON_NEGATIVE)
    return count_windows.draw(family, 0.0, (n, second), low, high, size)


@labelled
def uniform(low: Any, high: Any, *, size: Size = None, components: int | None = None) -> Any:
    """A number between `low` and `high`."""
    run = handler.get()
    low, high = run.parameter("low", low, REAL), run.parameter("high", high, REAL)
    width = run.parameter("high - low", high - low, NON_NEGATIVE)
    return run.draw(families.UNIFORM, low, width, (), size, components)


@labelled
def beta(
    a: Any,
    b: Any,
    *,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A number between 0 and 1, with mean `a / (a + b)`."""
    run = handler.get()
    shapes = run.parameter("a", a, POSITIVE), run.parameter("b", b, POSITIVE)
    return windows.draw(families.BETA, 0.0, 1.0, shapes, low, high, size, components)


@labelled
def laplace(
    loc: Any,
    scale: Any,
    *,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A double-exponential draw around `loc`."""
    run = handler.get()
    loc, scale = run.parameter("loc", loc, REAL), run.parameter("scale", scale, POSITIVE)
    return windows.draw(families.LAPLACE, loc, scale, (), low, high, size, components)


@labelled
def lognormal(
    mu: Any,
    sigma: Any,
    *,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A draw whose logarithm is `gauss(mu, sigma)`."""
    run = handler.get()
    shapes = run.parameter("mu", mu, REAL), run.parameter("sigma", sigma, POSITIVE)
    return windows.draw(families.LOGNORMAL, 0.0, 1.0, shapes, low, high, size, components)


@labelled
def exponential(
    rate: Any = None,
    *,
    scale: Any = None,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A waiting time with mean `1 / rate`, or `scale`."""
    return windows.draw(
        families.EXPONENTIAL, 0.0, _scale(rate, scale), (), low, high, size, components
    )


@labelled
def gamma(
    shape: Any,
    rate: Any = None,
    *,
    scale: Any = None,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A positive draw with mean `shape / rate`, or `shape * scale`."""
    run = handler.get()
    shapes = (run.parameter("shape", shape, POSITIVE),)
    return windows.draw(
        families.GAMMA, 0.0, _scale(rate, scale), shapes, low, high, size, components
    )


@labelled
def half_normal(
    sigma: Any,
    *,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """The absolute value of `gauss(0, sigma)`."""
    run = handler.get()
    sigma = run.parameter("sigma", sigma, POSITIVE)
    return windows.draw(families.HALF_NORMAL, 0.0, sigma, (), low, high, size, components)


@labelled
def half_cauchy(
    scale: Any,
    *,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A positive draw with median `scale`, and no finite mean."""
    run = handler.get()
    scale = run.parameter("scale", scale, POSITIVE)
    return windows.draw(families.HALF_CAUCHY, 0.0, scale, (), low, high, size, components)


@labelled
def student_t(
    df: Any,
    loc: Any = 0.0,
    scale: Any = 1.0,
    *,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A heavy-tailed draw around `loc`, with `df` degrees of freedom."""
    run = handler.get()
    loc, scale = run.parameter("loc", loc, REAL), run.parameter("scale", scale, POSITIVE)
    shapes = (run.parameter("df", df, POSITIVE),)
    return windows.draw(families.STUDENT_T, loc, scale, shapes, low, high, size, components)


@labelled
def cauchy(
    loc: Any,
    scale: Any,
    *,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A draw with median `loc`, quartiles `scale` away from it, and no mean."""
    run = handler.get()
    loc, scale = run.parameter("loc", loc, REAL), run.parameter("scale", scale, POSITIVE)
    return windows.draw(families.CAUCHY, loc, scale, (), low, high, size, components)


@labelled
def weibull(
    shape: Any,
    scale: Any,
    *,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A lifetime that outlasts `t` with probability `exp(-(t / scale)**shape)`."""
    run = handler.get()
    shape, scale = run.parameter("shape", shape, POSITIVE), run.parameter("scale", scale, POSITIVE)
    return windows.draw(families.WEIBULL, 0.0, scale, (shape,), low, high, size, components)


@labelled
def flat(low: Any = -INF, high: Any = INF, *, size: Size = None) -> Any:
    """A draw with a constant density. Unless it has both ends, data must determine it."""
    run = handler.get()
    low, high = windows.checked(low, high)
    shape = draw_shape(size, low, high)
    endless = np.broadcast_arrays(windows.is_infinite(low), windows.is_infinite(high))
    if any(each.any() != each.all() and each.size for each in endless):
        lows, highs = (np.broadcast_to(np.asarray(end), shape).ravel() for end in (low, high))
        return np.reshape(np.stack([flat(*ends) for ends in zip(lows, highs, strict=True)]), shape)
    no_low, no_high = (each.any() for each in endless)
    if no_low and no_high:
        return run.draw(families.FLAT, 0.0, 1.0, (), shape)
    if no_high:
        return run.draw(families.HALF_FLAT, low, 1.0, (), shape)
    if no_low:
        return high - run.draw(families.HALF_FLAT, 0.0, 1.0, (), shape)
    return uniform(low, high, size=shape)


@labelled
def draw(
    frozen: Any,
    *args: Any,
    low: Any = -INF,
    high: Any = INF,
    size: Size = None,
    components: int | None = None,
    **kwargs: Any,
) -> Any:
    """A draw from a univariate `scipy.stats` distribution, or from a family and its parameters."""
    run = handler.get()
    if scipy_families.has_ends_as_shapes(frozen) and not args:
        kwargs, low, high = kwargs | {"low": low, "high": high}, -INF, INF
    family, location, scale, shapes = scipy_families.standardised(run, frozen, args, kwargs)
    if isinstance(family, families.Continuous):
        return windows.draw(family, location, scale, shapes, low, high, size, components)
    if not windows.is_whole(low, high):
        return count_windows.draw(family, location, shapes, low, high, size)
    return run.draw(family, location, scale, shapes, size, components)


def check_one_of(remedy: str, **two: Any) -> None:
    (first, one), (second, other) = two.items()
    if (one is None) == (other is None):
        given = "neither was" if one is None else f"{first}={one!r} and {second}={other!r} were"
        raise ModelError(
            f"exactly one of {first} and {second} is needed, but {given} given", remedy
        )


def _scale(rate: Any, scale: Any) -> Any:
    check_one_of("Give the rate, or give its inverse as `scale=`.", rate=rate, scale=scale)
    run = handler.get()
    if rate is None:
        return run.parameter("scale", scale, POSITIVE)
    return 1 / run.parameter("rate", rate, POSITIVE)

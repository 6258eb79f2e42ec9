"""The public draws. Each checks its parameters and names a location, a scale and a family.

Every parameter may be random or an array. `size` asks for an array of independent draws, and
`components` fixes the size of the mixture that stands for a non-Gaussian one.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from soga.distributions import families
from soga.distributions.labels import labelled
from soga.distributions.parameters import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    WHOLE,
)
from soga.errors import ModelError
from soga.graph.forms import INF
from soga.runtime import handler

Size: TypeAlias = int | tuple[int, ...] | None


@labelled
def gauss(mu: Any, sigma: Any, *, size: Size = None) -> Any:
    """A normal draw. `sigma` is a standard deviation; 0 gives a point mass."""
    run = handler.get()
    mu, sigma = run.parameter("mu", mu, REAL), run.parameter("sigma", sigma, NON_NEGATIVE)
    return run.draw(families.GAUSS, mu, sigma, (), size)


@labelled
def gm(weights: Any, means: Any, sigmas: Any, *, size: Size = None) -> Any:
    """A draw from a Gaussian mixture."""
    run = handler.get()
    means, sigmas = (
        run.parameter("means", means, REAL),
        run.parameter("sigmas", sigmas, NON_NEGATIVE),
    )
    shapes = [
        getattr(value, "shape", ())
        for value in (run.parameter("weights", weights, PROBABILITY), means, sigmas)
    ]
    if len(set(shapes)) > 1 or len(shapes[0]) != 1:
        raise ModelError(
            "weights, means and sigmas must be sequences of one length, but have shapes "
            + ", ".join(map(str, shapes)),
            "Give one of each for every component.",
        )
    component = run.categorical("weights", weights, size)
    return gauss(run.pick(means, component), run.pick(sigmas, component))


@labelled
def bernoulli(p: Any, *, size: Size = None) -> Any:
    """1 with probability `p`, and otherwise 0."""
    run = handler.get()
    return run.draw(families.BERNOULLI, 0.0, 1.0, (run.parameter("p", p, PROBABILITY),), size)


@labelled
def categorical(probs: Any, *, size: Size = None) -> Any:
    """An index into `probs`, drawn with those probabilities."""
    return handler.get().categorical("probs", probs, size)


@labelled
def randint(low: Any, high: Any, *, size: Size = None) -> Any:
    """A whole number from `low` to `high`, both included."""
    run = handler.get()
    low, high = run.parameter("low", low, WHOLE), run.parameter("high", high, WHOLE)
    last = run.parameter("high - low", high - low, COUNT)
    return run.draw(families.RANDINT, low, 1.0, (last,), size)


@labelled
def binomial(n: Any, p: Any, *, size: Size = None) -> Any:
    """The number of successes in `n` trials."""
    run = handler.get()
    shapes = run.parameter("n", n, COUNT), run.parameter("p", p, PROBABILITY)
    return run.draw(families.BINOMIAL, 0.0, 1.0, shapes, size)


@labelled
def poisson(rate: Any, *, size: Size = None) -> Any:
    """A count with mean `rate`."""
    run = handler.get()
    return run.draw(families.POISSON, 0.0, 1.0, (run.parameter("rate", rate, NON_NEGATIVE),), size)


@labelled
def uniform(low: Any, high: Any, *, size: Size = None, components: int | None = None) -> Any:
    """A number between `low` and `high`."""
    run = handler.get()
    low, high = run.parameter("low", low, REAL), run.parameter("high", high, REAL)
    width = run.parameter("high - low", high - low, NON_NEGATIVE)
    return run.draw(families.UNIFORM, low, width, (), size, components)


@labelled
def beta(a: Any, b: Any, *, size: Size = None, components: int | None = None) -> Any:
    """A number between 0 and 1, with mean `a / (a + b)`."""
    run = handler.get()
    shapes = run.parameter("a", a, POSITIVE), run.parameter("b", b, POSITIVE)
    return run.draw(families.BETA, 0.0, 1.0, shapes, size, components)


@labelled
def laplace(loc: Any, scale: Any, *, size: Size = None, components: int | None = None) -> Any:
    """A double-exponential draw around `loc`."""
    run = handler.get()
    loc, scale = run.parameter("loc", loc, REAL), run.parameter("scale", scale, POSITIVE)
    return run.draw(families.LAPLACE, loc, scale, (), size, components)


@labelled
def lognormal(mu: Any, sigma: Any, *, size: Size = None, components: int | None = None) -> Any:
    """A draw whose logarithm is `gauss(mu, sigma)`."""
    run = handler.get()
    shapes = run.parameter("mu", mu, REAL), run.parameter("sigma", sigma, POSITIVE)
    return run.draw(families.LOGNORMAL, 0.0, 1.0, shapes, size, components)


@labelled
def exponential(
    rate: Any = None, *, scale: Any = None, size: Size = None, components: int | None = None
) -> Any:
    """A waiting time with mean `1 / rate`, or `scale`."""
    return handler.get().draw(families.EXPONENTIAL, 0.0, _scale(rate, scale), (), size, components)


@labelled
def gamma(
    shape: Any,
    rate: Any = None,
    *,
    scale: Any = None,
    size: Size = None,
    components: int | None = None,
) -> Any:
    """A positive draw with mean `shape / rate`, or `shape * scale`."""
    run = handler.get()
    shapes = (run.parameter("shape", shape, POSITIVE),)
    return run.draw(families.GAMMA, 0.0, _scale(rate, scale), shapes, size, components)


@labelled
def half_normal(sigma: Any, *, size: Size = None, components: int | None = None) -> Any:
    """The absolute value of `gauss(0, sigma)`."""
    run = handler.get()
    sigma = run.parameter("sigma", sigma, POSITIVE)
    return run.draw(families.HALF_NORMAL, 0.0, sigma, (), size, components)


@labelled
def half_cauchy(scale: Any, *, size: Size = None, components: int | None = None) -> Any:
    """A positive draw with median `scale`, and no finite mean."""
    run = handler.get()
    scale = run.parameter("scale", scale, POSITIVE)
    return run.draw(families.HALF_CAUCHY, 0.0, scale, (), size, components)


@labelled
def student_t(
    df: Any, loc: Any = 0.0, scale: Any = 1.0, *, size: Size = None, components: int | None = None
) -> Any:
    """A heavy-tailed draw around `loc`, with `df` degrees of freedom."""
    run = handler.get()
    loc, scale = run.parameter("loc", loc, REAL), run.parameter("scale", scale, POSITIVE)
    shapes = (run.parameter("df", df, POSITIVE),)
    return run.draw(families.STUDENT_T, loc, scale, shapes, size, components)


@labelled
def flat(low: Any = -INF, high: Any = INF, *, size: Size = None) -> Any:
    """A draw with a constant density. Unless it has both ends, data must determine it."""
    run = handler.get()
    has_low, has_high = not _is_all(low, -INF), not _is_all(high, INF)
    if has_low and has_high:
        low, high = run.parameter("low", low, REAL), run.parameter("high", high, REAL)
        width = run.parameter("high - low", high - low, POSITIVE)
        return run.draw(families.UNIFORM, low, width, (), size)
    if has_low:
        return run.draw(families.HALF_FLAT, run.parameter("low", low, REAL), 1.0, (), size)
    if has_high:
        return -run.draw(families.HALF_FLAT, -run.parameter("high", high, REAL), 1.0, (), size)
    return run.draw(families.FLAT, 0.0, 1.0, (), size)


def _is_all(value: Any, end: float) -> bool:
    return isinstance(value, float) and value == end


@labelled
def draw(frozen: Any, *, size: Size = None, components: int | None = None) -> Any:
    """A draw from a frozen univariate `scipy.stats` distribution."""
    return handler.get().draw(families.from_scipy(frozen), 0.0, 1.0, (), size, components)


def _scale(rate: Any, scale: Any) -> Any:
    if (rate is None) == (scale is None):
        given = "neither was" if rate is None else f"rate={rate!r} and scale={scale!r} were"
        raise ModelError(
            f"exactly one of rate and scale is needed, but {given} given",
            "Give the rate, or give its inverse as `scale=`.",
        )
    run = handler.get()
    if rate is None:
        return run.parameter("scale", scale, POSITIVE)
    return 1 / run.parameter("rate", rate, POSITIVE)

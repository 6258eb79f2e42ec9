"""SciPy's distributions as families: frozen or not, of the classic kind or the newer one."""

from __future__ import annotations

import inspect
import math
import sys
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from soga.density.formulas import Term
from soga.distributions import families
from soga.distributions.families import Continuous, Discrete, Function
from soga.distributions.parameters import POSITIVE, REAL, WHOLE, Domain
from soga.errors import CannotTraceError, ModelError
from soga.graph.forms import INF, UNBOUNDED, Bounds, Region
from soga.runtime import Handler

_OURS: dict[str, Continuous | Discrete] = {
    "norm": families.GAUSS,
    "t": families.STUDENT_T,
    "cauchy": families.CAUCHY,
    "laplace": families.LAPLACE,
    "uniform": families.UNIFORM,
    "beta": families.BETA,
    "expon": families.EXPONENTIAL,
    "gamma": families.GAMMA,
    "halfnorm": families.HALF_NORMAL,
    "halfcauchy": families.HALF_CAUCHY,
    "weibull_min": families.WEIBULL,
    "bernoulli": families.BERNOULLI,
    "binom": families.BINOMIAL,
    "poisson": families.POISSON,
    "geom": families.GEOMETRIC,
    "nbinom": families.NEGATIVE_BINOMIAL,
}
"""These have the same standard form, and inference knows closed forms for ours."""
_MAX_REACH = 2**24
"""How far from its median the end of an endless count is looked for."""


class Standardised(NamedTuple):
    family: Continuous | Discrete
    location: Any
    scale: Any
    shapes: tuple[Any, ...]


def is_family(value: Any) -> bool:
    """Whether a value is such as `stats.gamma`, or such as the class `stats.Normal`."""
    stats = sys.modules.get("scipy.stats")
    if stats is not None and isinstance(value, stats.rv_continuous | stats.rv_discrete):
        return True
    return isinstance(value, type) and _is_newer(value)


def _is_newer(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("icdf", "iccdf", "ccdf", "support"))


def has_ends_as_shapes(value: Any) -> bool:
    """Whether a family has parameters named `low` and `high`, as `stats.randint` does."""
    return is_family(value) and getattr(value, "shapes", None) == "low, high"


def standardised(run: Handler, given: Any, args: Any, kwargs: dict[str, Any]) -> Standardised:
    """What `draw(given, *args, **kwargs)` draws from, with its parameters checked."""
    if not is_family(given):
        if args or kwargs:
            raise ModelError(
                "draw() got parameters beside a distribution that has its own already",
                "Write `draw(stats.gamma(2))` or `draw(stats.gamma, 2)`.",
            )
        if _is_newer(type(given)):
            return Standardised(_from_newer(given), 0.0, 1.0, ())
        if not all(hasattr(given, name) for name in ("dist", "args", "kwds")):
            raise _not_frozen(given)
        values = (*given.args, *given.kwds.values())
        if all(isinstance(v, int | float | np.number) for v in values) or _takes_vector(given.dist):
            if any(np.asarray(value).dtype == object for value in values):
                raise CannotTraceError(
                    f"soga cannot follow {given.dist.name} with a random vector",
                    "Write it out, as `poisson_binom` is a sum of `bernoulli` draws.",
                )
            return Standardised(from_scipy(given), 0.0, 1.0, ())
        given, args, kwargs = given.dist, given.args, given.kwds
    elif not (args or kwargs):
        raise _not_frozen(given)
    if _takes_vector(given):
        return standardised(run, given(*args, **kwargs), (), {})
    if isinstance(given, type):
        return _of_newer_class(run, given, args, kwargs)
    return _of_classic(run, given, args, kwargs)


def _takes_vector(dist: Any) -> bool:
    """Whether a family's one shape is a vector, so that SciPy states no range for it."""
    return bool(getattr(dist, "numargs", 0)) and len(_domains(dist)) < dist.numargs


def _not_frozen(given: Any) -> ModelError:
    return ModelError(
        "draw() needs a frozen univariate scipy.stats distribution, or a family and its "
        f"parameters, but got {getattr(given, 'name', None) or repr(given)} alone",
        "Write `draw(stats.triang(0.5))` or `draw(stats.triang, 0.5)`.",
    )


def _of_classic(run: Handler, dist: Any, args: Any, kwargs: dict[str, Any]) -> Standardised:
    continuous = hasattr(dist, "pdf")
    public: Any = getattr(sys.modules["scipy.stats"], dist.name, None)
    if type(public) is type(dist) and (public.a, public.b) == (dist.a, dist.b):
        dist = public  # Freezing makes a copy, and equal draws should share a family.
    names = (dist.shapes or "").replace(",", " ").split()
    defaults = {"loc": 0, "scale": 1.0} if continuous else {"loc": 0}
    given = _bound(
        dist.name, dict.fromkeys(names, inspect.Parameter.empty) | defaults, args, kwargs
    )
    location = run.parameter("loc", given["loc"], REAL if continuous else WHOLE)
    scale = run.parameter("scale", given.get("scale", 1.0), POSITIVE)
    domains = _domains(dist)
    shapes = tuple(run.parameter(n, given[n], d) for n, d in zip(names, domains, strict=True))
    family = _OURS.get(dist.name) if dist is public else None
    if family is families.BINOMIAL:
        run.parameter("n", shapes[0], WHOLE)
    return Standardised(family or _from_classic(dist), location, scale, shapes)


def _bound(name: str, defaults: dict[str, Any], args: Any, kwargs: Any) -> dict[str, Any]:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(key, kind, default=value) for key, value in defaults.items()]
    try:
        return defaults | inspect.Signature(parameters).bind(*args, **kwargs).arguments
    except TypeError as error:
        raise ModelError(
            f"the parameters of {name} are invalid: {error}", f"It takes {', '.join(defaults)}."
        ) from None


@lru_cache(maxsize=256)
def _domains(dist: Any) -> list[Domain]:
    """The range of each shape. SciPy knows them for its own families, in order to fit them."""
    if not dist.numargs or not hasattr(dist, "_shape_info"):
        return [Domain(Region(-INF, INF, True, True), "a number")] * dist.numargs
    domains = []
    for info in dist._shape_info():
        low, high = (float(end) for end in getattr(info, "endpoints", info.domain))
        has_low, has_high = getattr(info, "inclusive", (True, True))
        text = f"in {'[' if has_low else '('}{low:g}, {high:g}{']' if has_high else ')'}"
        domains.append(Domain(Region(low, high, has_low, has_high), text))
    return domains


def _open_density(dist: Any, public: Function, loc: float, scale: float, *fixed: float) -> Function:
    """The log density, from the formula that SciPy's classes define if that can be compiled."""

    def written_out(x: Any, *given: Any) -> Any:
        x, shapes = (x - loc) / scale, fixed or given
        is_inside = dist._support_mask(x, *shapes) & dist._argcheck(*shapes)
        return np.where(is_inside, dist._logpdf(x, *shapes) - math.log(scale), -INF)

    def log_density(*values: Any) -> Any:
        if any(isinstance(value, Term) for value in values):
            return written_out(*values)  # If this fails, the whole becomes a callback.
        return public(*values)

    return log_density


def _total(method: Function) -> Function:
    """A method that gives NaN where SciPy's searches or series give up."""

    def one(*values: Any) -> float:
        try:
            return float(method(*values))
        except (ArithmeticError, RuntimeError, ValueError):
            return np.nan

    def total(*values: Any) -> Any:
        try:
            return method(*values)
        except (ArithmeticError, RuntimeError, ValueError):
            return np.vectorize(one, otypes=[float])(*values)

    return total


@lru_cache(maxsize=256)
def _from_classic(dist: Any) -> Continuous | Discrete:
    """The family whose shapes are those of an unfrozen distribution."""
    ranges = tuple(_inner(domain.region) for domain in _domains(dist))
    moves = _overrides(dist, "_get_support")
    support = UNBOUNDED if moves else (float(dist.a), float(dist.b))
    common: dict[str, Any] = {"scipy": dist}
    if dist.numargs and (_overrides(dist, "_argcheck") or not hasattr(dist, "_shape_info")):
        common["valid"] = lambda *shapes: 1.0 - np.isnan(dist.support(*shapes)[0])
    if hasattr(dist, "pdf"):
        common |= {name: _total(getattr(dist, name)) for name in ("cdf", "sf", "ppf", "isf")}
        density = _open_density(dist, _total(dist.logpdf), 0.0, 1.0)
        return Continuous(dist.name, support, density, ranges, moments=dist.stats, **common)
    _check_whole(dist.name, getattr(dist, "xk", 0))
    return Discrete(
        dist.name,
        support,
        dist.logpmf,
        ranges,
        span=partial(_span, dist.support, dist.median, dist.logpmf),
        sample=lambda generator, size, *shapes: dist.rvs(
            *[_as_counts(shape) for shape in shapes], size=size, random_state=generator
        ),
        endless=not moves and math.isinf(dist.b - dist.a),
        **common,
    )


def _overrides(dist: Any, method: str) -> bool:
    return str(getattr(type(dist), method).__module__) != "scipy.stats._distn_infrastructure"


def _inner(region: Region) -> Bounds:
    """A range without the ends that it leaves out."""
    low, high = region.low, region.high
    return (
        low if region.has_low else max(math.nextafter(low, INF), low + 1e-300),
        high if region.has_high else math.nextafter(high, -INF),
    )


def _as_counts(shape: Any) -> Any:
    """NumPy's generators refuse a count that is held as a float."""
    return shape if np.any(shape % 1) else np.asarray(shape).astype(int)


def _span(support: Function, median: Function, logpmf: Function, depth: float, *shapes: Any) -> Any:
    ends = []
    for end, sign in zip(support(*shapes), (-1, 1), strict=True):
        going = np.isinf(end)
        if going.any():
            centre, reach = median(*shapes), np.ones(np.shape(end))
            while going.any():
                heavy = logpmf(centre + sign * reach, *shapes) + np.log(reach) >= -depth
                going = going & heavy & (reach < _MAX_REACH)
                reach = np.where(going, 2 * reach, reach)
            end = np.where(np.isinf(end), centre + sign * reach, end)[()]
        ends.append(end)
    return ends


def _check_whole(name: str, *values: Any) -> None:
    if any(np.any(np.asarray(value) % 1) for value in values):
        raise ModelError(
            f"the values of this {name} distribution are not whole numbers",
            "Write `values[categorical(probabilities)]`.",
        )


def _single_support(name: str, distribution: Any, parameters: str) -> Bounds:
    low, high = distribution.support()
    if np.ndim(low) or not low <= high:
        raise ModelError(
            f"the parameters of {name} are invalid: {parameters}",
            "Give single numbers in the range that scipy.stats documents. For arrays, pass the "
            "family and then its parameters, as in `draw(stats.Normal, mu=means, sigma=1)`.",
        )
    return float(low), float(high)


def from_scipy(frozen: Any) -> Continuous | Discrete:
    """The family, with no parameters, of a frozen `scipy.stats` distribution."""
    name = frozen.dist.name
    support = _single_support(name, frozen, f"{frozen.args} {frozen.kwds}")
    if hasattr(frozen.dist, "pdf"):
        functions = {method: getattr(frozen, method) for method in ("cdf", "sf", "ppf", "isf")}
        moments = cache(frozen.stats)
        shapes, loc, scale = frozen.dist._parse_args(*frozen.args, **frozen.kwds)
        density = _open_density(frozen.dist, frozen.logpdf, loc, scale, *shapes)
        return Continuous(name, support, density, scipy=frozen, moments=moments, **functions)
    _check_whole(name, getattr(frozen.dist, "xk", 0), frozen.median())
    return Discrete(
        name,
        support,
        frozen.logpmf,
        scipy=frozen,
        span=cache(partial(_span, frozen.support, frozen.median, frozen.logpmf)),
        sample=lambda generator, size: frozen.rvs(size=size, random_state=generator),
        endless=math.isinf(support[1] - support[0]),
    )


def _from_newer(variable: Any) -> Continuous | Discrete:
    """The family, with no parameters, of an object such as `stats.Normal()`."""
    support = _single_support(type(variable).__name__, variable, repr(variable))
    return _newer_family(type(variable), variable, support, (), lambda: variable)


def _of_newer_class(run: Handler, kind: type, args: Any, kwargs: dict[str, Any]) -> Standardised:
    if args:
        raise ModelError(
            f"{kind.__name__} takes its parameters by name only",
            "Name them, as in `draw(stats.Normal, mu=0, sigma=1)`.",
        )
    if kind is sys.modules["scipy.stats"].Normal:
        given = _bound("Normal", {"mu": 0.0, "sigma": 1.0}, (), kwargs)
        mu = run.parameter("mu", given["mu"], REAL)
        return Standardised(
            families.GAUSS, mu, run.parameter("sigma", given["sigma"], POSITIVE), ()
        )
    shapes = tuple(run.parameter(name, value, REAL) for name, value in kwargs.items())
    return Standardised(_from_newer_class(kind, tuple(kwargs)), 0.0, 1.0, shapes)


@lru_cache(maxsize=256)
def _from_newer_class(kind: type, names: tuple[str, ...]) -> Continuous | Discrete:
    def made(*shapes: Any) -> Any:
        return kind(**dict(zip(names, shapes, strict=True)))

    made(*[1.0] * len(names))  # SciPy's own error says which names it knows.
    return _newer_family(kind, kind, UNBOUNDED, (UNBOUNDED,) * len(names), made)


def _newer_family(
    kind: type, source: Any, support: Bounds, ranges: tuple[Bounds, ...], made: Function
) -> Continuous | Discrete:
    """`made(*shapes)` is the SciPy object for some shapes."""

    def method(name: str) -> Function:
        return _total(lambda x, *shapes: getattr(made(*shapes), name)(x))

    def ends(*shapes: Any) -> Any:
        return made(*shapes).support()

    common: dict[str, Any] = {"shapes": ranges, "scipy": source}
    if ranges:
        common["valid"] = lambda *shapes: 1.0 - np.isnan(ends(*shapes)[0])
    if not any(parent.__name__ == "DiscreteDistribution" for parent in kind.__mro__):
        return Continuous(
            kind.__name__,
            support,
            method("logpdf"),
            cdf=method("cdf"),
            sf=method("ccdf"),
            ppf=method("icdf"),
            isf=method("iccdf"),
            moments=lambda *shapes: (made(*shapes).mean(), made(*shapes).variance()),
            **common,
        )
    return Discrete(
        kind.__name__,
        support,
        method("logpmf"),
        span=partial(_span, ends, lambda *shapes: made(*shapes).median(), method("logpmf")),
        sample=lambda generator, size, *shapes: made(*shapes).icdf(generator.random(size)),
        endless=math.isinf(support[1] - support[0]),
        **common,
    )

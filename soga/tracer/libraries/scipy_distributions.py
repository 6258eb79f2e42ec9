"""SciPy's distributions, frozen with random parameters."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

from soga.distributions.scipy_families import is_family, standardised
from soga.graph.forms import INF, UNBOUNDED
from soga.tracer.values import choices, operations
from soga.tracer.values.symbolic import active, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_FORWARDED = "pdf logpdf pmf logpmf cdf logcdf sf logsf ppf isf mean var std median".split()
"""The methods that an unfrozen family has too, with the parameters last."""
_NEWER_BOUNDS = {
    **dict.fromkeys(("cdf", "ccdf", "pmf"), (0.0, 1.0)),
    **dict.fromkeys(("logcdf", "logccdf", "logpmf"), (-INF, 0.0)),
    **dict.fromkeys(("pdf", "variance", "standard_deviation"), (0.0, INF)),
    **dict.fromkeys(("logpdf", "icdf", "iccdf", "mean", "median"), UNBOUNDED),
}


class Frozen:
    """What `stats.gamma(shape, scale=scale)` gives when a parameter is random."""

    def __init__(self, dist: Any, args: tuple[Any, ...], kwds: dict[str, Any]) -> None:
        self.dist, self.args, self.kwds = dist, args, kwds

    def __getattr__(self, name: str) -> Any:
        newer = isinstance(vars(self).get("dist"), type)
        if name in (_NEWER_BOUNDS if newer else _FORWARDED):
            return partial(_of_newer if newer else _of_classic, self, name)
        if name.startswith("_") or not hasattr(self.dist, name):
            raise AttributeError(name)
        tracer, count, names = active(), len(self.args), list(self.kwds)

        def frozen(*values: Any) -> Any:
            return self.dist(*values[:count], **dict(zip(names, values[count:], strict=True)))

        if name not in ("interval", "support", "stats", "moment", "entropy") or newer:
            outcomes = choices.tabulate(tracer.builder, frozen, *self.args, *self.kwds.values())
            return operations.attribute(tracer, outcomes, name)
        return partial(_of_classic, self, name)


def _of_classic(frozen: Frozen, name: str, *args: Any, **kwargs: Any) -> Any:
    if name == "stats":
        args, kwargs = (), kwargs | dict(zip(["moments"], args, strict=False))
    else:
        args, kwargs = (*args, *kwargs.values()), {}
    return active().call(getattr(frozen.dist, name), (*args, *frozen.args), frozen.kwds | kwargs)


def _of_newer(frozen: Frozen, name: str, *args: Any) -> Any:
    function = _newer_ufunc(frozen.dist, name, tuple(frozen.kwds))
    return active().operate(function, *frozen.kwds.values(), *args)


@lru_cache(maxsize=256)
def _newer_ufunc(kind: type, name: str, keywords: tuple[str, ...]) -> Any:
    def function(*values: Any) -> Any:
        made = kind(**dict(zip(keywords, values, strict=False)))
        return getattr(made, name)(*values[len(keywords) :])

    function.__name__ = name
    vars(function).update(bounds=_NEWER_BOUNDS[name], rests=True)
    return function


def _check_parameters(tracer: Tracer, family: Any, args: Any, kwargs: dict[str, Any]) -> None:
    """For a bad parameter SciPy gives NaN, which in a log weight would read as no weight."""
    if is_family(family) and has_random((args, kwargs)) and not {"x", "k"} & kwargs.keys():
        standardised(tracer, family, args, kwargs)


def intercept(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A family that is frozen with random parameters, or else `NotImplemented`."""
    if getattr(function, "__name__", "") in ("logpdf", "logpmf") and not tracer.builder.literal:
        _check_parameters(tracer, getattr(function, "__self__", None), args[1:], kwargs)
    if not is_family(function):
        return NotImplemented
    args = tuple(map(tracer.resolved, args))
    kwargs = {name: tracer.resolved(value) for name, value in kwargs.items()}
    return Frozen(function, args, kwargs) if has_random((args, kwargs)) else NotImplemented

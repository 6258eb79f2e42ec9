"""Library functions of random values that have no rule of their own."""

from __future__ import annotations

from contextlib import suppress
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import CannotTraceError, LimitError, ModelError
from soga.graph.forms import INF, UNBOUNDED, Bounds
from soga.tracer.libraries import pointwise, rules
from soga.tracer.python import control
from soga.tracer.values import arithmetic, choices, conditions, operations
from soga.tracer.values.arrays import each, is_array, objects, wrapped
from soga.tracer.values.symbolic import (
    NUMERIC,
    Choice,
    NeedsReplayError,
    Random,
    Scalar,
    has_random,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_DISTRIBUTION_METHODS = {
    **dict.fromkeys(("cdf", "sf", "pmf"), (0.0, 1.0)),
    **dict.fromkeys(("logcdf", "logsf", "logpmf"), (-INF, 0.0)),
    **dict.fromkeys(("logpdf", "ppf", "isf"), UNBOUNDED),
    "pdf": (0.0, INF),
}
_WHOLE_LINE = ("norm", "logistic", "t", "cauchy", "laplace")
"""The methods of any other family may rest at a bound, as a cdf does outside its support."""


def is_distribution_method(function: Any) -> bool:
    """Whether a function is one such as `scipy.stats.norm.cdf`, which works item by item."""
    univariate = getattr(function, "__module__", None) == "scipy.stats._distn_infrastructure"
    return univariate and function.__name__ in _DISTRIBUTION_METHODS


@lru_cache(maxsize=256)
def as_ufunc(method: Any, keywords: tuple[str, ...]) -> Any:
    """Such a method with its keyword arguments last. Equal calls share one, so rows can stack."""

    def function(*values: Any) -> Any:
        count = len(values) - len(keywords)
        return method(*values[:count], **dict(zip(keywords, values[count:], strict=True)))

    function.__name__ = method.__name__
    family = getattr(method.__self__, "dist", method.__self__)
    vars(function).update(
        bounds=_DISTRIBUTION_METHODS[method.__name__],
        rests=family.name not in _WHOLE_LINE,
        method=method,
        keywords=keywords,
    )
    return function


def numpy(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A NumPy function of random values: by its rule, or else on arrays of objects."""
    if rules.has_rule(function):
        return rules.by_rule(tracer, function, args, kwargs)
    if isinstance(function, np.ufunc) and not kwargs:
        return tracer.operate(function, *args)
    ufunc = function.__self__ if function.__name__ == "__call__" else function
    if isinstance(ufunc, np.ufunc) and "where" in kwargs:
        return _masked(tracer, ufunc, args, **kwargs)
    if "out" in kwargs:
        (target,) = kwargs["out"] if type(kwargs["out"]) is tuple else (kwargs["out"],)
        rest = {name: value for name, value in kwargs.items() if name != "out"}
        tracer.store(target, ..., numpy(tracer, ufunc, args, rest))
        return tracer.resolved(target)

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple) and any(map(is_array, value)):
            return type(value)(map(plain, value))
        return objects(value) if isinstance(value, Random) or has_random(value) else value

    # NumPy would find the random items of such an array, and hand the call back here for ever.
    direct = getattr(function, "__wrapped__", function)
    try:
        result = direct(*map(plain, args), **{name: plain(v) for name, v in kwargs.items()})
    except choices.NotEnumerableError as error:
        if _are_single(args) or tracer.builder.literal:
            raise
        return pointwise.instead_of(error, tracer, function, args, kwargs)
    except (TypeError, AttributeError) as error:
        if has_random(kwargs):
            return pointwise.instead_of(error, tracer, function, args, kwargs)
        return by_outcome(tracer, function, args, kwargs)
    return type(result)(map(wrapped, result)) if type(result) in (list, tuple) else wrapped(result)


def _masked(tracer: Tracer, ufunc: Any, args: Any, where: Any, out: Any = None, **rest: Any) -> Any:
    """A ufunc with `where=`. It is not worked out for the other items, which `out` keeps."""
    if where is True:
        return numpy(tracer, ufunc, args, rest if out is None else rest | {"out": out})
    if out is None:
        raise ModelError(
            f"`{ufunc.__name__}` with `where=` and no `out=` leaves some items undefined",
            "Give `out=`, such as `np.zeros(n)`, for what those should hold.",
        )
    if rest:
        raise CannotTraceError(
            f"soga cannot call `{ufunc.__name__}` on random values with `{next(iter(rest))}=`",
            "Leave it out.",
        )
    (out,) = out if type(out) is tuple else (out,)

    def one(chosen: Any, old: Any, *operands: Any) -> Any:
        arms = partial(tracer.operate, ufunc, *operands), lambda: old
        return control.going_on(control.branch(tracer, tracer.truth(chosen), *arms))

    items = each(one, out.shape, *map(tracer.sequence, (where, out, *args)))
    tracer.store(out, ..., wrapped(items))
    return tracer.resolved(out)


def by_outcome(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A NumPy function that takes numeric arrays only: for each outcome, or point by point."""
    try:
        return choices.tabulate(
            tracer.builder,
            lambda *own: pointwise.real_if_exact(function(*own, **kwargs)),
            *args,
            deep=True,
        )
    except choices.NotEnumerableError:
        error = CannotTraceError(
            f"soga can call `{function.__name__}` only on random values with few outcomes",
            "Write it out with arithmetic, comparisons and loops.",
        )
    if _are_single(args) and not isinstance(function, np.ufunc):
        raise error  # `of_single_values` has a quicker way.
    return pointwise.instead_of(error, tracer, function, args, kwargs)


def _are_single(args: Any) -> bool:
    return all(isinstance(value, NUMERIC) or not has_random(value) for value in args)


def of_single_values(tracer: Tracer, function: Any, args: Any, kwargs: Any, run: Any) -> Any:
    """A library function of random numbers or choices: tabulated, traced, or a black box."""
    b, values = tracer.builder, [*args, *kwargs.values()]
    places = [i for i, value in enumerate(values) if isinstance(value, Random)]

    def at(*outcomes: Any) -> Any:
        given = list(values)
        for place, outcome in zip(places, outcomes, strict=True):
            given[place] = outcome
        return function(*given[: len(args)], **dict(zip(kwargs, given[len(args) :], strict=True)))

    random_values = [values[place] for place in places]
    if any(type(value) is Choice and has_random(value.values) for value in random_values):
        return operations.distribute(tracer, lambda *v: tracer.call(at, v, {}), *random_values)
    try:
        return choices.tabulate(b, at, *random_values)
    except choices.NotEnumerableError:
        pass
    discrete = all(type(v) is not Scalar or b.graph.is_discrete(v) for v in random_values)
    try:
        if not discrete:
            return run()
    except LimitError:
        raise
    except (TypeError, ValueError, NeedsReplayError, ModelError):
        pass
    numbers = [conditions.as_number(b, value) for value in random_values]
    box = _black_box(at, discrete, function)
    if not discrete and not _gives_number(at, [arithmetic.bounds_of(b, n) for n in numbers]):
        if not b.literal:
            return pointwise.call(tracer, function, args, kwargs)
        raise CannotTraceError(
            f"soga cannot follow `{box.__name__}` on a continuous value: it gives no real number",
            "Write it out with arithmetic and comparisons, such as `abs(x - y) < 0.1`.",
        )
    return arithmetic.apply(b, box, *numbers)


def _gives_number(at: Any, bounds: list[Bounds]) -> bool:
    """Try a function once. Quadrature would take a truth value or a text for a smooth number."""
    with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
        value = np.asarray(at(*[float(np.clip(1, *ends)) for ends in bounds]))
        return value.size == 1 and value.dtype.kind in "fiu"
    return True


def _black_box(at: Any, discrete: bool, function: Any) -> Any:
    """A function of numbers as one of arrays. Where it fails, it gives NaN, which is reported."""

    def one(*numbers: float) -> float:
        try:
            return float(at(*[int(n) if discrete and n % 1 == 0 else n for n in numbers]))
        except (ArithmeticError, TypeError, ValueError):
            return np.nan

    def many(*arrays: Any) -> Any:
        try:
            values = np.asarray(at(*arrays), float)
            if values.shape == np.broadcast_shapes(*map(np.shape, arrays)):
                return values
        except (ArithmeticError, TypeError, ValueError):
            pass
        return np.vectorize(one, otypes=[float])(*arrays)

    many.__name__ = getattr(function, "__name__", "function")
    return many

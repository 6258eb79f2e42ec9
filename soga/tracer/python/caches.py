"""Functions and properties that remember their results, as `functools` makes them.

Their own caches cannot be rolled back between the arms of a branch, or when tracing ends.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn

from soga.errors import ModelError
from soga.runtime import Handler, handling
from soga.tracer.python import control
from soga.tracer.python.heap import Scope
from soga.tracer.values import choices, operations
from soga.tracer.values.symbolic import ABSENT, Choice, Maybe, UnjoinableError, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

CACHED: type = type(cache(len))


def _remembered(
    tracer: Tracer, owner: Any, store: Any, key: Any, compute: Callable[[], Any]
) -> Any:
    """`store[key]`, computed first on the paths that have not yet done so."""

    def computed() -> Any:
        value = tracer.settled(compute())
        tracer.change(owner)
        store[key] = value
        return value

    known = store.get(key, ABSENT)
    if known is ABSENT:
        return computed()
    if type(known) is not Maybe:
        return tracer.resolved(known)
    there, value = operations.presence(tracer, known)
    return control.going_on(control.branch(tracer, there, lambda: value, computed))


def attribute(tracer: Tracer, target: Any, getter: cached_property[Any]) -> Any:
    """The value of a cached property."""
    compute = partial(tracer.call, getter.func, (target,), {})
    return _remembered(tracer, target, vars(target), getter.attrname, compute)


def call_inner(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call a cached function that the model defines, so that each run has a cache of its own."""
    store, room = tracer.caches.setdefault(function, Scope()), function.cache_info().maxsize

    def at(values: tuple[Any, ...]) -> Any:
        named = dict(zip(kwargs, values[len(args) :], strict=True))
        compute = partial(tracer.call, function.__wrapped__, values[: len(args)], named)
        value = _remembered(tracer, store, store, (values, *kwargs), compute)
        if room is not None and len(store) > room:
            raise UnjoinableError(
                f"the cache of `{function.__name__}` is full, and would forget a random value",
                "Use `functools.cache`, which has no size limit.",
            )
        return value

    given = (*args, *kwargs.values())
    keys = choices.tabulate(tracer.builder, lambda key: key, given) if has_random(given) else given
    return control.cases(tracer, keys, at) if type(keys) is Choice else at(keys)


class _NoDraws(Handler):
    def __init__(self, name: str) -> None:
        self.name = name

    def draw(self, *_: Any, **__: Any) -> NoReturn:
        raise ModelError(
            f"`{self.name}` draws or observes, and its cache would carry that into later runs",
            "Define it inside the model, or remove its cache.",
        )

    observe = draw


def without_draws(function: Any) -> Callable[..., Any]:
    """A function whose cache outlives the model's call, which may hold plain values only."""

    def run(*args: Any, **kwargs: Any) -> Any:
        with handling(_NoDraws(function.__name__)):
            return function(*args, **kwargs)

    run.__name__ = function.__name__
    return run

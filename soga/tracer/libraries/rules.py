"""The registry of library functions that need a rule when given random values.

A rule takes the tracer, then the function's own arguments. An interceptor sees every library call
first, whether or not an argument is random, and gives `NotImplemented` to let it pass.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

from soga.errors import CannotTraceError
from soga.tracer.libraries import (
    arranging,
    differential_equations,
    matrices,
    numpy_rules,
    pandas_rules,
    pointwise,
    reductions,
    scipy_distributions,
    scipy_rules,
    standard,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


RULES: dict[Any, Callable[..., Any]] = {
    **standard.RULES,
    **reductions.RULES,
    **arranging.RULES,
    **numpy_rules.RULES,
    **scipy_rules.RULES,
    **matrices.RULES,
    **differential_equations.RULES,
    **pandas_rules.RULES,
}

INTERCEPTORS = (
    matrices.intercept,
    scipy_distributions.intercept,
    differential_equations.intercept,
    pandas_rules.intercept,
    pointwise.intercept,
)

TAKE_CALLBACKS = (max, min, sorted, filter)
"""These may meet random values through `key`, even when no argument is random."""


def has_rule(function: Any) -> bool:
    return isinstance(function, Hashable) and function in RULES


def uses_up(function: Any) -> bool:
    """Whether a function has a rule, and that reads all of any iterator that it is given."""
    return has_rule(function) and function not in (isinstance, type, print, bool)


def by_rule(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    try:
        return RULES[function](tracer, *args, **kwargs)
    except TypeError as error:
        if error.__traceback__ is not None and error.__traceback__.tb_next is not None:
            raise
        raise CannotTraceError(
            f"soga cannot call `{function.__name__}` on random values with these arguments",
            "Check them, leave out the optional ones, or write the function out.",
        ) from None

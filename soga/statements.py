"""The statements of a model that are not draws."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

from soga.options import check_count, check_order
from soga.runtime import handler


def observe(condition: Any) -> None:
    """Condition on a Boolean expression, or on all of an array of them.

    `observe(gauss(mu, sigma) == y)` observes data. Missing entries of `y` are skipped.
    """
    handler.get().observe(condition)


def factor(log_weight: Any) -> None:
    """Multiply the weight of this path by `exp(log_weight)`. An array is summed."""
    handler.get().factor(log_weight)


def prune(k: int) -> None:
    """Merge components until at most `k` remain."""
    handler.get().prune(check_count("k", k))


def order(r: int) -> AbstractContextManager[None]:
    """Inside `with soga.order(r):`, match moments up to order `r`."""
    return handler.get().order(check_order(r))

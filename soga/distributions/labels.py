"""Draws that take `labels=` in place of `size=`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

Draw = TypeVar("Draw", bound=Callable[..., Any])


def labelled(draw: Draw) -> Draw:
    """The one place that every public draw passes through, for the keywords that all share."""
    return draw

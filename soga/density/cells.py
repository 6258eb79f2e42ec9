"""Values while a program is compiled: tables whose cells are affine in the program's slots."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import numpy as np

Axes = tuple[int, ...]
_SAMPLE = 1024


class Cells:
    """`const + sum(coefficient * slots[slot] for slot, coefficient in terms)`, cell by cell.

    `axes` is sorted. Each number is a scalar, or an array with one dimension for each axis.
    """

    __slots__ = ("axes", "const", "makers", "terms")

    def __init__(
        self,
        const: Any,
        axes: Axes = (),
        terms: tuple[tuple[Any, Any], ...] = (),
        makers: tuple[int, ...] = (),
    ) -> None:
        self.const, self.axes, self.terms = const, axes, terms
        self.makers = makers
        """The operations that fill the slots."""

    def mapped(self, function: Callable[[Any], Any], axes: Axes) -> Cells:
        """With each array rearranged by `function`, to lie along other axes."""

        def own(value: Any) -> Any:
            return function(value) if type(value) is np.ndarray else value

        terms = tuple([(own(slot), own(coefficient)) for slot, coefficient in self.terms])
        return Cells(own(self.const), axes, terms, self.makers)

    def along(self, axes: Axes) -> Cells:
        """The same table, on more axes."""
        if axes == self.axes:
            return self
        if not self.axes:
            return Cells(self.const, axes, self.terms, self.makers)
        index = tuple([slice(None) if axis in self.axes else None for axis in axes])
        return self.mapped(lambda array: array[index], axes)

    def scaled(self, factor: float, shift: float = 0.0) -> Cells:
        terms = tuple([(slot, coefficient * factor) for slot, coefficient in self.terms])
        return Cells(self.const * factor + shift, self.axes, terms, self.makers)

    def times(self, table: Cells) -> Cells:
        """The product with a table of constants. Where that is 0, so is the product."""
        axes = union((self, table))
        own, factor = self.along(axes), table.along(axes).const
        terms = tuple([(slot, coefficient * factor) for slot, coefficient in own.terms])
        const = np.where(factor == 0, 0.0, own.const * factor)
        return Cells(const if const.ndim else float(const), axes, terms, own.makers)


def union(values: Iterable[Cells]) -> Axes:
    axes: Axes = ()
    for value in values:
        if value.axes and value.axes != axes:
            axes = tuple(sorted({*axes, *value.axes})) if axes else value.axes
    return axes


def chosen(places: Cells, arms: list[Cells]) -> Cells:
    """`arms[places]` for a fixed table of places, and arms of one term at most."""
    axes = union((places, *arms))
    arms = [arm.along(axes) for arm in arms]
    numbers = [(arm.const, *(arm.terms[0] if arm.terms else (0, 0.0))) for arm in arms]
    holds = [places.along(axes).const == place for place in range(len(arms))]
    const, slots, factors = (np.select(holds, own) for own in zip(*numbers, strict=True))
    makers = tuple([maker for arm in arms for maker in arm.makers])
    return Cells(const, axes, ((slots, factors),), makers)


def distinct(tables: Iterable[Cells], shape: tuple[int, ...]) -> tuple[Any, Any] | None:
    """If the cells of some tables are of few kinds: the index of one of each, and each's kind."""
    numbers = [n for own in tables for n in (own.const, *chain(*own.terms)) if np.ndim(n)]
    arrays = [np.broadcast_to(own, shape) for own in numbers]
    generator = np.random.default_rng(0)
    weights = generator.uniform(1, 2, len(arrays))
    sample = tuple([generator.integers(length, size=_SAMPLE) for length in shape])
    keys = sum([weight * own[sample] for weight, own in zip(weights, arrays, strict=True)])
    if not arrays or 2 * len(np.unique(keys)) > min(_SAMPLE, math.prod(shape) / 2):
        return None
    keys = sum([weight * own for weight, own in zip(weights, arrays, strict=True)])
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    index, kinds = np.unravel_index(first, shape), kinds.reshape(shape)
    is_exact = all((own[index][kinds] == own).all() for own in arrays)
    return (index, kinds) if is_exact and 2 * len(first) <= kinds.size else None


def total(values: list[Cells]) -> Cells:
    if len(values) == 1:
        return values[0]
    axes = union(values)
    const: Any = 0.0
    terms: list[tuple[Any, Any]] = []
    makers: list[int] = []
    for value in values:
        value = value.along(axes)
        const = const + value.const
        terms += value.terms
        makers += value.makers
    return Cells(const, axes, tuple(terms), tuple(makers))

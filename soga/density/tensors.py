"""Whole arrays of cells that read like NumPy's, so that a function of arrays can be traced.

A node's function takes the points along its first axis. Here that axis runs over the outcomes of
the discrete unknowns that the node reads, and is usually of length 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from soga.density.builder import Builder, Operation
from soga.density.cells import Axes, Cells, total, union
from soga.density.formulas import Symbolic, UntraceableError
from soga.density.program import Reduction, VectorFunction
from soga.graph.forms import Array

_MAX_SPELT_OUT = 32
"""A sum of more terms is an operation of its own."""

RULES: dict[Any, Callable[..., Any]] = {}
"""For the NumPy functions that are not elementwise."""


class Tensor(Symbolic):
    """The arrays of `cells` have one dimension for each of `shape`, and broadcast to it."""

    __slots__ = ("builder", "cells", "shape")

    def __init__(self, builder: Builder, cells: Cells, shape: tuple[int, ...]) -> None:
        self.builder, self.cells, self.shape = builder, cells, shape

    @staticmethod
    def of(builder: Builder, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value
        numbers = np.asarray(value, float)
        return Tensor(builder, Cells(numbers if numbers.ndim else float(numbers)), numbers.shape)

    @staticmethod
    def from_cells(builder: Builder, values: Sequence[Cells]) -> tuple[Tensor, Axes]:
        """`(outcomes, len(values))`, and the axes whose outcomes those are."""
        axes = union(values)
        shape = builder.shape(axes)
        short = [builder.stored(v) if len(v.terms) > 1 else v for v in values]
        const, weights = np.zeros((2, *shape, len(values)))
        slots = np.zeros(const.shape, np.intp)
        for place, value in enumerate(own.along(axes) for own in short):
            const[..., place] = value.const
            for slot, weight in value.terms:
                slots[..., place], weights[..., place] = slot, weight
        makers = tuple({maker: None for value in short for maker in value.makers})
        cells = Cells(const if const.any() else 0.0, (), ((slots, weights),), makers)
        return Tensor(builder, cells, const.shape).reshape(-1, len(values)), axes

    def columns(self, axes: Axes) -> list[Cells]:
        """The inverse of `from_cells`."""
        whole = self.reshape(*self.builder.shape(axes), -1).cells
        makers = tuple(set(whole.makers))
        whole = Cells(whole.const, (), whole.terms, makers)
        if axes:
            return [whole.mapped(lambda a, i=i: a[..., i], axes) for i in range(self.shape[-1])]  # type: ignore[misc]

        def items(value: Any) -> list[Any]:
            return value.tolist() if type(value) is np.ndarray else [value] * self.shape[-1]

        terms = [zip(items(slots), items(weights), strict=True) for slots, weights in whole.terms]
        rows = zip(items(whole.const), *terms, strict=True)
        return [Cells(const, (), tuple(t for t in own if t[1]), makers) for const, *own in rows]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def rearranged(self, function: Callable[[Array], Any]) -> Tensor:
        """By a function that only moves, repeats or drops the items of an array."""

        def moved(array: Array) -> Array:
            whole = array if array.shape == self.shape else np.broadcast_to(array, self.shape)
            return np.asarray(function(whole))

        shape = moved(np.zeros((), bool)).shape
        return Tensor(self.builder, self.cells.mapped(moved, ()), shape)

    def __getitem__(self, index: Any) -> Tensor:
        return self.rearranged(lambda array: array[index])

    def reshape(self, *shape: Any) -> Tensor:
        result = self.rearranged(lambda array: array.reshape(*shape))
        return self if result.shape == self.shape else result

    def swapaxes(self, first: int, second: int) -> Tensor:
        return self.rearranged(lambda array: array.swapaxes(first, second))

    @property
    def T(self) -> Tensor:
        return self.rearranged(np.transpose)

    def _on(self, axes: Axes) -> Cells:
        """On the last of some axes, without those along which it has one item."""
        own = axes[len(axes) - self.ndim :]
        long = [
            place for place, size in enumerate(self.shape) if size == self.builder.sizes[own[place]]
        ]
        if len(long) == self.ndim:
            return Cells(self.cells.const, own, self.cells.terms, self.cells.makers)
        index = tuple([slice(None) if place in long else 0 for place in range(self.ndim)])
        return self.cells.mapped(
            lambda array: array[index] if long else array.item(), tuple([own[p] for p in long])
        )

    def called(self, function: Any, operands: Sequence[Any]) -> Tensor:
        builder, tensors = self.builder, [Tensor.of(self.builder, value) for value in operands]
        if function is np.matmul:
            return _matmul(*tensors)
        shape = np.broadcast_shapes(*[tensor.shape for tensor in tensors])
        axes = tuple([builder.axis(size) for size in shape])
        values = [tensor._on(axes) for tensor in tensors]
        # A sum that many cells read is worked out once.
        values = [builder.stored(v) if len(v.terms) > 1 and v.axes != axes else v for v in values]
        if function is np.add or function is np.subtract:
            result = total([values[0], values[1] if function is np.add else values[1].scaled(-1.0)])
            result = builder.stored(result) if len(result.terms) > _MAX_SPELT_OUT else result
        elif function is np.multiply and not (values[0].terms and values[1].terms):
            result = values[0].times(values[1]) if values[0].terms else values[1].times(values[0])
        else:
            result = builder.call(function, *values)
        return Tensor(builder, result.along(axes), shape)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if function in (np.where, np.clip):
            return self.called(function, args)
        if function not in RULES:
            raise UntraceableError
        return RULES[function](*args, **kwargs)

    def sum(self, axis: int | tuple[int, ...], keepdims: bool = False) -> Tensor:
        places = normalize_axis_tuple(axis, self.ndim)
        result = self.reduced(Reduction.SUM, places)
        kept = [1 if place in places else size for place, size in enumerate(self.shape)]
        return result.reshape(kept) if keepdims else result

    def reduced(self, reduction: Reduction, places: tuple[int, ...]) -> Tensor:
        builder, axes = self.builder, tuple([self.builder.axis(size) for size in self.shape])
        cells = self._on(axes)
        for place in sorted(places, reverse=True):
            is_affine = all(type(weights) is np.ndarray for _, weights in cells.terms)
            is_short = len(cells.terms) * self.shape[place] <= _MAX_SPELT_OUT
            if reduction is Reduction.SUM and is_affine and is_short:
                cells = _spelt_out(cells, builder.shape(cells.axes), place)
            else:
                cells = builder.reduce(reduction, cells, axes[place])
        shape = tuple([size for place, size in enumerate(self.shape) if place not in places])
        return Tensor(builder, cells, shape)

    def mean(self, axis: int | tuple[int, ...]) -> Tensor:
        return self.sum(axis) * (1 / math.prod(np.array(self.shape)[np.atleast_1d(axis)]))  # type: ignore[no-any-return]

    def through(self, function: VectorFunction, count: int) -> Tensor:
        """A function of each row of a matrix, which gives `count` numbers."""
        builder = self.builder
        cells = builder.stored(self._on((builder.axis(len(self)), builder.axis(self.shape[1]))))
        slots = builder.allocate((len(self), count))
        maker = builder.add(Operation(function, [cells], self.shape, [slots]))
        return Tensor(builder, Cells(0.0, (), ((slots, 1.0),), (maker,)), slots.shape)


def _spelt_out(cells: Cells, shape: tuple[int, ...], place: int) -> Cells:
    """A sum along one axis, as more terms. It is then a part of whatever reads it."""
    axes = cells.axes[:place] + cells.axes[place + 1 :]

    def parts(value: Any) -> list[Any]:
        whole = np.moveaxis(np.broadcast_to(value, shape), place, 0)
        return list(whole) if axes else whole.tolist()

    terms = [term for own in cells.terms for term in zip(*map(parts, own), strict=True)]
    return Cells(sum(parts(cells.const)), axes, tuple(terms), cells.makers)


def _matmul(left: Tensor, right: Tensor) -> Tensor:
    if right.ndim == 1:
        return (left * right).sum(-1)  # type: ignore[no-any-return]
    if left.ndim == 1:
        return (left[:, None] * right).sum(-2)  # type: ignore[no-any-return]
    return (left[..., None, :] * right.swapaxes(-1, -2)[..., None, :, :]).sum(-1)  # type: ignore[no-any-return]


def _concatenate(arrays: Sequence[Any], axis: int = 0) -> Tensor:
    builder = next(array.builder for array in arrays if isinstance(array, Tensor))
    parts = [Tensor.of(builder, array) for array in arrays]

    def joined(values: Sequence[Any]) -> Array:
        pairs = zip(values, parts, strict=True)
        return np.concatenate([np.broadcast_to(value, part.shape) for value, part in pairs], axis)

    terms = []
    for place in range(max([len(part.cells.terms) for part in parts])):
        own = [(*part.cells.terms, *[(0, 0.0)] * (place + 1))[place] for part in parts]
        terms.append((joined([slot for slot, _ in own]), joined([weight for _, weight in own])))
    const = joined([part.cells.const for part in parts])
    makers = tuple({maker: None for part in parts for maker in part.cells.makers})
    return Tensor(builder, Cells(const, (), tuple(terms), makers), const.shape)


def _stack(arrays: Sequence[Any], axis: int = 0) -> Tensor:
    return _concatenate([np.expand_dims(array, axis) for array in arrays], axis)


def _moving(function: Callable[..., Any]) -> Callable[..., Tensor]:
    def rule(tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return tensor.rearranged(lambda array: function(array, *args, **kwargs))

    return rule


RULES |= {f: _moving(f) for f in (np.swapaxes, np.diagonal, np.broadcast_to, np.expand_dims)}
RULES |= {np.concatenate: _concatenate, np.stack: _stack, np.shape: lambda tensor: tensor.shape}

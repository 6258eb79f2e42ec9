"""Products of random arrays, and sums of curves along an axis, as one node for all their items."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import special

from soga.density.program import Reduction
from soga.density.tensors import Tensor
from soga.graph.forms import Bounds
from soga.graph.nodes import Kind, kind_of
from soga.tracer.values import affine, arithmetic, broadcasting
from soga.tracer.values.arrays import Mapped, RandomArray, Recipe, bounds_of, is_data
from soga.tracer.values.batches import Contraction, Inputs

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_MANY_TERMS = 200
"""With fewer terms in all, a node for each is quick, and leaves the scalar rewrites more to see."""
_TERMS_PER_INPUT = 2
"""So it is with this few for each number that they read: they then grow with the unknowns alone."""
_FEW_OUTER, _FEW_LINEAR = 16, 6
"""A product that is linear in more than the second, given no more than the first, stays in view.
Inference can then eliminate the many."""
_MAX_DEPTH = 4
"""A deeper contraction gets its node at once, and leaves depth for the functions of it."""


def _reads(tracer: Tracer, operand: Any) -> int | None:
    """How many random numbers an operand reads. `None` if only its items can be worked with."""
    if is_data(operand):
        return None if np.isnan(operand).any() else 0
    if not (isinstance(operand, Recipe) or np.ndim(operand) == 0 or affine.are_scalars(operand)):
        return None
    inputs = Inputs(tracer.builder)
    if broadcasting.has_gaps(operand):
        return None
    inputs.reader(operand)
    kinds = [kind_of(form, tracer.builder.kinds) for form in inputs.forms]
    return len(kinds) if min(kinds, default=Kind.DENSITY) > Kind.DISCRETE else None


def _stays_whole(tracer: Tracer, factors: tuple[Any, ...], terms: int) -> bool:
    """For a sum of so many terms in all, each a product of an item from each of `factors`."""
    if terms < _MANY_TERMS or not affine.is_large(tracer, (terms,)):
        return False
    counts = [count for own in factors if (count := _reads(tracer, own)) is not None]
    if len(counts) < len(factors) or terms <= _TERMS_PER_INPUT * sum(counts):
        return False
    for factor, count in zip(factors, counts, strict=True):
        if is_data(factor) or not affine.is_affine(factor) or type(factor) is Contraction:
            continue
        if count > _FEW_LINEAR and sum(counts) - count <= _FEW_OUTER:
            return False
    return True


def _array(recipe: Contraction) -> Any:
    if not recipe.shape:
        return recipe.items()[()]
    return RandomArray(recipe if recipe.depth <= _MAX_DEPTH else recipe.items().copy())


def product(tracer: Tracer, left: Any, right: Any) -> Any:
    """`left @ right` as a whole. `None` if it is affine, or is better made item by item."""
    sides = [tracer.resolved(value) for value in (left, right)]
    if not all(type(side) in (RandomArray, np.ndarray) and side.ndim in (1, 2) for side in sides):
        return None
    length = sides[0].shape[-1]
    shape = sides[0].shape[:-1] + sides[1].shape[1:]
    if length != sides[1].shape[0] or math.prod(shape) * length < _MANY_TERMS:
        return None
    first, second = factors = tuple([broadcasting.operand(tracer, side) for side in sides])
    for data, other in factors, factors[::-1]:
        if is_data(data) and (affine.is_affine(other) or math.prod(other.shape) < _MANY_TERMS):
            return None  # The items of `other` are few or affine, and so is the product in them.
    if not _stays_whole(tracer, factors, math.prod(shape) * length):
        return None

    def multiplied(rows: Any, columns: Any) -> Any:
        rows = rows.reshape(len(rows), -1, length)
        return rows @ columns.reshape(len(columns), length, -1)

    bounds = _times(length, arithmetic.range_of(np.multiply, bounds_of(first), bounds_of(second)))
    return _array(Contraction(shape, multiplied, factors, "@", bounds))


def _times(count: int, bounds: Bounds) -> Bounds:
    return count * bounds[0], count * bounds[1]


def _reduced(reduction: Reduction, axes: tuple[int, ...], values: Any) -> Any:
    if isinstance(values, Tensor):
        return values.reduced(reduction, axes)
    reduce: Callable[..., Any] = np.sum if reduction is Reduction.SUM else special.logsumexp
    return reduce(values, axes)


def along(tracer: Tracer, reduction: Reduction, array: Any, axis: Any) -> Any:
    """The sum or log-sum-exp of a large array along some axes, with no items made. Else `None`."""
    recipe = array.recipe if type(array) is RandomArray else None
    if recipe is None or recipe.done is not None:
        return None
    is_sum, factors = reduction is Reduction.SUM, tuple[Any, ...]((recipe,))
    if is_sum and type(recipe) is Mapped and recipe.function is np.multiply:
        factors = recipe.operands
    elif not is_sum and affine.is_affine(recipe) and math.prod(recipe.shape) >= _MANY_TERMS:
        factors = (Mapped(recipe.shape, np.exp, (recipe,)),)
    if not _stays_whole(tracer, factors, math.prod(recipe.shape)):
        return None
    ndim = len(recipe.shape)
    axes = normalize_axis_tuple(range(ndim) if axis is None else axis, ndim)
    shape = tuple([size for place, size in enumerate(recipe.shape) if place not in axes])
    count, (low, high) = math.prod(recipe.shape) // math.prod(shape), recipe.bounds()
    bounds = _times(count, (low, high)) if is_sum else (low, high + math.log(count))
    function = partial(_reduced, reduction, tuple([place + 1 for place in axes]))
    return _array(Contraction(shape, function, (recipe,), "sum" if is_sum else "logsumexp", bounds))

"""Reading and writing items, where the index or the container may be random."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import ModelError
from soga.graph.forms import ABOVE_ZERO, ZERO, Region
from soga.tracer.python import control
from soga.tracer.python.heap import is_record
from soga.tracer.values import arithmetic, broadcasting, choices, conditions
from soga.tracer.values.arrays import (
    RandomArray,
    Selection,
    each,
    is_array,
    like,
    objects,
    ragged,
    wrapped,
)
from soga.tracer.values.operations import length, presence, sequence
from soga.tracer.values.symbolic import (
    NUMERIC,
    TRUTHS,
    Choice,
    Scalar,
    has_random,
)

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


def _is_random_index(index: Any) -> bool:
    if type(index) is slice:
        return has_random((index.start, index.stop, index.step))
    return any(map(_is_random_index, index)) if type(index) is tuple else has_random(index)


def _has_random_array(index: Any) -> bool:
    parts = index if type(index) is tuple else (index,)
    return any(type(part) in (RandomArray, list) and has_random(part) for part in parts)


def item(tracer: Tracer, container: Any, index: Any) -> Any:
    """`container[index]`."""
    b = tracer.builder
    if type(index) is Selection:
        return broadcasting.indexed(tracer, container, index)
    if type(index) is RandomArray or (type(index) is list and has_random(index)):
        indices = objects(index)
        _refuse_mask(indices)
        return wrapped(each(lambda i: item(tracer, container, i), indices.shape, indices))
    if type(index) is tuple and _has_random_array(index):
        return _items_at(tracer, container, index)
    if tracer.is_ragged(container):
        return _ragged_item(tracer, container, index)
    if type(container) is not Choice and not _is_random_index(index):
        if type(container) is RandomArray:
            return like(broadcasting.indexed(tracer, container, index), container)
        if hasattr(container, "default_factory") and index not in container:
            tracer.change(container)
        if is_record(container):
            return tracer.call(container.__getitem__, (index,), {})
        return tracer.resolved(container[index])
    if type(index) is slice:
        return choices.tabulate(
            b,
            lambda whole, *ends: item(tracer, whole, slice(*ends)),
            container,
            index.start,
            index.stop,
            index.step,
        )
    if type(container) is Choice and any(tracer.is_ragged(v) for v in container.values):
        return control.cases(tracer, container, lambda value: item(tracer, value, index))
    _check_range(tracer, container, index)
    if type(container) is Choice:
        return choices.tabulate(b, lambda whole, i: item(tracer, whole, i), container, index)
    return choices.tabulate(b, lambda i: item(tracer, container, _position(container, i)), index)


def _items_at(tracer: Tracer, container: Any, index: tuple[Any, ...]) -> Any:
    """`container[rows, columns]`, where some of the indices are random arrays."""
    if container is np.r_ or container is np.c_:
        return wrapped(container[tuple(objects(p) if has_random(p) else p for p in index)])
    if len(index) != np.ndim(container) or not all(
        isinstance(part, NUMERIC) or is_array(part) for part in index
    ):
        raise ModelError(
            "an array of random indices can only be combined with an index for every other axis",
            "Index one axis at a time, or use a list comprehension.",
        )
    parts = [objects(part) for part in index]
    _refuse_mask(*parts)
    shape = broadcasting.broadcast_shape(*parts)
    return wrapped(each(lambda *place: item(tracer, container, place), shape, *parts))


def _is_mask(index: Any) -> bool:
    return any(isinstance(entry, TRUTHS) for entry in index.flat)


def _refuse_mask(*indices: Any) -> None:
    if any(map(_is_mask, indices)):
        raise ModelError(
            "a random mask would give an array of random length",
            "Keep the length, with `np.where(mask, values, 0)`.",
        )


def _position(container: Any, index: Any) -> Any:
    """A random truth value indexes an array as 0 or 1, where NumPy would read a mask."""
    return int(index) if type(index) is bool and hasattr(container, "ndim") else index


def _check_range(tracer: Tracer, container: Any, index: Any) -> None:
    if type(index) is Scalar and isinstance(container, list | tuple | np.ndarray | RandomArray):
        if not tracer.builder.graph.is_discrete(index):
            raise ModelError(
                "an index must be a whole number, but this one is continuous",
                "Round it with `int` or `round`.",
            )
        size = len(container)
        tracer.builder.require(
            index, Region(-size, size, True), lambda value: _no_item(size, value)
        )


def _no_item(size: Any, value: str) -> ModelError:
    return ModelError(
        f"an index is out of range for {size} items: it {value}",
        "Bound it, for example with `min(index, len(items) - 1)`.",
    )


def _ragged_item(tracer: Tracer, items: list[Any], index: Any) -> Any:
    if not isinstance(index, NUMERIC):
        raise ragged("slice it")
    index = conditions.as_number(tracer.builder, index)
    if (index < 0) is True:
        items, index = items[::-1], -1 - index
    elif (index < 0) is not False:
        index = tracer.settled(index + (index < 0) * length(tracer, items))
    seen, found = 0, []
    for present, value in (presence(tracer, entry) for entry in items):
        found.append((conditions.conjunction(tracer.builder, (present, seen == index)), value))
        if found[-1][0] is True:
            return value
        seen = tracer.settled(seen + present)
    hits = broadcasting.summed(tracer, [here for here, _ in found])
    tracer.builder.require(
        conditions.as_form(tracer.builder, hits),
        ABOVE_ZERO,
        lambda _: _no_item("a random number of", "is too far"),
    )
    found = [entry for entry in found if entry[0] is not False] or found
    place = broadcasting.summed(tracer, [i * here for i, (here, _) in enumerate(found)])
    form = conditions.as_form(tracer.builder, tracer.settled(place))
    return choices.pick(tracer.builder, form, [value for _, value in found])


def store(tracer: Tracer, container: Any, index: Any, value: Any) -> None:
    """`container[index] = value`."""
    if type(container) is Choice:
        control.cases(tracer, container, lambda whole: store(tracer, whole, index, value))
    elif _has_random_array(index):
        _store_many(tracer, container, index, value)
    elif _is_random_index(index):
        _check_range(tracer, container, index)
        keys = choices.tabulate(tracer.builder, lambda key: (key,), index)
        keys = keys if type(keys) is Choice else Choice(ZERO, [keys])
        control.cases(
            tracer, keys, lambda key: store(tracer, container, _position(container, key[0]), value)
        )
    elif tracer.is_ragged(container):
        raise ragged("assign to its items")
    else:
        container = tracer.resolved(container)
        if isinstance(container, np.ndarray | RandomArray):
            value = sequence(tracer, value)
        if isinstance(container, np.ndarray) and has_random(value):
            _check_fits(tracer, container, value)
            container = RandomArray(tracer.heap.promote(container))
        if type(container) is RandomArray:
            tracer.change(container)
            items = objects(value)
            items = each(tracer.settled, items.shape, items)
            container.items[index] = items if items.ndim else items[()]
        else:
            tracer.change(container)
            container[index] = value


def _store_many(tracer: Tracer, array: Any, index: Any, value: Any) -> None:
    """`array[index] = value`, for a random mask or an array of random indices."""
    places = objects(index)
    mask = _is_mask(places)
    if type(index) is tuple or (mask and (is_array(value) or places.shape != array.shape)):
        raise ModelError(
            "soga cannot assign to this random selection of items",
            "Use `np.where`, or assign one item at a time.",
        )
    if mask:
        store(tracer, array, ..., tracer.numpy(np.where, (index, value, array), {}))
    else:
        each(partial(store, tracer, array), places.shape, places, value)


def _check_fits(tracer: Tracer, array: Any, value: Any) -> None:
    if array.dtype.kind in "iub" and not arithmetic.are_whole(tracer.builder, *objects(value).flat):
        raise ModelError(
            f"this array holds {array.dtype} values, so NumPy would drop the fraction of this one",
            "Make the array with `dtype=float`, or round the value.",
        )

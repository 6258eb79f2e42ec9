"""Reading and writing items, where the index or the container may be random."""

from __future__ import annotations

import itertools
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.labels import keeps_first_axis, labels_of
from soga.distributions.parameters import Gap
from soga.errors import CannotTraceError, ModelError
from soga.graph.forms import ABOVE_ZERO, ZERO, Form, Region
from soga.graph.nodes import Kind, kind_of
from soga.tracer.python import control
from soga.tracer.python.heap import is_record
from soga.tracer.values import affine, broadcasting, choices, conditions, dtypes
from soga.tracer.values.arrays import RandomArray, each, is_array, objects, ragged, wrapped
from soga.tracer.values.gaps import undefined
from soga.tracer.values.methods import BY_POSITION, Selection, axes_of, check_alignment
from soga.tracer.values.operations import length, loaded, presence, sequence
from soga.tracer.values.symbolic import NUMERIC, TRUTHS, Choice, Random, Scalar, active, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_TABLES = frozenset([list, tuple, dict, np.ndarray])
_ENTRIES = _TABLES | {int, float, bool, str, np.float64, np.int64, Scalar}
"""Items of these types are used as they are found."""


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
        return _part(tracer, container, index)
    if type(index) in (Scalar, tuple) and (found := _looked_up(tracer, container, index)):
        return choices.pick(b, *found)
    if type(index) is RandomArray or (type(index) is list and has_random(index)):
        indices = objects(index)
        _refuse_mask(indices)
        result = wrapped(each(lambda i: item(tracer, container, i), indices.shape, indices))
        if type(result) is RandomArray:
            result.labels, result.kind = labels_of(index), dtypes.of_value(tracer, container)
        return result
    if type(index) is tuple and _has_random_array(index):
        return _items_at(tracer, container, index)
    if tracer.is_ragged(container):
        return _ragged_item(tracer, container, index)
    if type(container) is not Choice and not _is_random_index(index):
        if type(container) is RandomArray:
            try:
                part = _part(tracer, container, index)
            except ModelError as error:
                return _around_gaps(tracer, container, index, error)
            tracer.priors.note_part(part, container, index)
            return part
        if hasattr(container, "default_factory") and index not in container:
            tracer.change(container)
        if is_record(container):
            return tracer.call(container.__getitem__, (index,), {})
        return loaded(tracer, container[index])
    if type(container) is Choice and type(index) is not slice:
        if any(tracer.is_ragged(v) for v in container.values):
            return control.cases(tracer, container, lambda value: item(tracer, value, index))
    _check_range(tracer, container, index)
    if type(container) is Choice:
        return choices.tabulate(b, lambda whole, i: item(tracer, whole, i), container, index)
    return choices.tabulate(b, lambda i: item(tracer, container, _position(container, i)), index)


def _looked_up(tracer: Tracer, container: Any, index: Any) -> tuple[Form, list[Any]] | None:
    """The commonest random look-up, quickly: whole numbers into plain tables that have them all.
    Gives the number of the outcome, and the item for each."""
    b, parts = tracer.builder, index if type(index) is tuple else (index,)
    place, tables = ZERO, [container]
    if type(container) is Choice:
        place, tables = container.index, list(container.values)
    if tracer.heap.promoted or tracer.heap.has_ragged or not _TABLES.issuperset(map(type, tables)):
        return None
    ranges, count = [], len(tables)
    for part in parts:
        if type(part) is int:
            ranges.append(range(part, part + 1))
            continue
        if type(part) is not Scalar or kind_of(part, b.kinds) is not Kind.INTEGER:
            return None
        low, high = b.bounds(part)
        if not high - low < choices.MAX_RANGE or not place.terms.keys().isdisjoint(part.terms):
            return None
        ranges.append(range(round(low), round(high) + 1))
        place = place.scaled(len(ranges[-1]), -round(low)).plus(part)
        count *= len(ranges[-1])
    if not place.terms or count > choices.MAX_OUTCOMES:
        return None
    keys = list(itertools.product(*ranges)) if type(index) is tuple else ranges[0]
    try:
        values = [table[key] for table in tables for key in keys]
    except (LookupError, TypeError):
        return None
    return (place, values) if _ENTRIES.issuperset(map(type, values)) else None


def _positional(array: RandomArray, index: Any) -> Any:
    """An index with labels replaced by positions."""
    if array.labels is not None:
        return array.labels.located(index)
    if array.axes is None:
        return index
    if isinstance(index, str) and index in array.axes[-1]:
        place = array.axes[-1].get_loc(index)
        return place if array.ndim == 1 else (slice(None), place)
    keys = np.asarray(index) if is_array(index) or isinstance(index, int | np.integer) else None
    if keys is not None and keys.dtype.kind == "b" and (axes := axes_of(index)):
        check_alignment(array.axes[0], axes[0])
    elif keys is not None and keys.dtype.kind in "iu" and type(index) is not tuple:
        places = array.axes[-1].get_indexer_for(keys.ravel())
        differs = not np.array_equal(places, keys.ravel()) and (places >= 0).all()
        if differs or (array.ndim > 1 and (places >= 0).all()):
            active().warn("alignment", BY_POSITION)
    return index


def _part(tracer: Tracer, array: RandomArray, index: Any) -> Any:
    """`array[index]` for an index that is not random, with what the part carries."""
    place = index if type(index) is Selection else _positional(array, index)
    part = broadcasting.indexed(tracer, array, place)
    if type(part) is RandomArray:
        part.kind = dtypes.declared(tracer, array)
        part.labels = array.labels if keeps_first_axis(index) else None
        if array.axes is not None and type(index) is not Selection:
            if type(place) is tuple:
                part.axes = array.axes[:1] if isinstance(index, str) else None
            elif part.ndim == array.ndim and place is not ...:
                rows = place if type(place) is slice else np.asarray(place)
                part.axes = (array.axes[0][rows], *array.axes[1:])
    return part


def _around_gaps(tracer: Tracer, array: RandomArray, index: Any, error: ModelError) -> Any:
    """A look-up by labels of which some are missing. It is undefined in those rows, and that is
    an error only if their observed values are not missing. Raises `error` for any other fault."""
    known = tracer.builder.missing_labels
    if array.labels is not None and array.labels.is_gap(index):
        if array.labels.missing is not None:
            known[id(array.labels.missing)] = array.labels.missing
        shape = array.shape[len(index) if type(index) is tuple else 1 :]
        items = np.empty(shape, object)
        items.fill(undefined(error))
        return RandomArray(items) if shape else items[()]
    if array.labels is None or (found := array.labels.filled(index)) is None:
        raise error
    whole, missing = found
    part, known[id(missing)] = _part(tracer, array, whole), missing
    if affine.is_large(tracer, part.shape):
        return part * np.where(missing.mask, np.nan, 1.0).reshape(-1, *[1] * (part.ndim - 1))
    items = part.items.copy()
    for row in np.flatnonzero(missing.mask).tolist():
        items[row : row + 1].fill(undefined(missing.error(row)))
    return RandomArray(items)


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
        raise CannotTraceError(
            "a random mask would give an array of random length",
            "Keep the length, with `np.where(mask, values, 0)`.",
        )


def _position(container: Any, index: Any) -> Any:
    """A random truth value indexes an array as 0 or 1, where NumPy would read a mask."""
    return int(index) if type(index) is bool and hasattr(container, "ndim") else index


def _check_range(tracer: Tracer, container: Any, index: Any) -> None:
    if (labels := labels_of(container)) is not None and labels.are_numbers:
        return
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
        "`randint` includes both of its ends: draw `randint(0, len(items) - 1)`, or "
        "`choice(items)`. Capping an index would make the last item too likely.",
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
    elif _has_random_slice(index) and isinstance(container, np.ndarray | RandomArray):
        _store_slice(tracer, container, index, value)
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
            container = _promoted(tracer, container, value)
        if type(container) is RandomArray:
            _store_items(tracer, container, index, value)
            return
        tracer.change(container)
        if hasattr(type(container), "iloc") and type(value) is RandomArray:
            if value.axes is not None:
                check_alignment(container.index, value.axes[0])
            value = value.items.copy()
        container[index] = value


def _promoted(tracer: Tracer, array: Any, value: Any) -> RandomArray:
    """The random array that takes a NumPy array's place, so that it can hold a random value."""
    if labels_of(array) is not None and array.dtype != object:
        raise CannotTraceError(
            "soga cannot store a random value in a labelled sample from a plain call",
            "Draw it inside the model, or copy it with `np.array` and index by position.",
        )
    if array.dtype.kind in "iu":
        items = objects(value).flat
        if any(type(v) is Scalar and not tracer.builder.graph.is_discrete(v) for v in items):
            raise ModelError(
                f"this array holds {array.dtype} values, so NumPy would drop the fraction of this "
                "continuous one",
                "Make the array with `dtype=float`, or round the value.",
            )
    promoted = RandomArray(tracer.heap.promote(array))
    promoted.kind, promoted.labels = dtypes.letter(array.dtype), labels_of(array)
    return promoted


def _store_items(tracer: Tracer, array: RandomArray, index: Any, value: Any) -> None:
    b = tracer.builder
    if index is ... and type(value) is RandomArray and value.recipe and array.kind == "f":
        # As in `mean += effect[group]`. With no branch open, nothing will ask for the old items.
        certain = len(tracer.heap.snapshots) == 1 and b.path is b.root
        if certain and value.kind == "f" and affine.is_large(tracer, array.shape):
            if array.follows(value.recipe):
                return
    tracer.change(array)
    items = objects([value]).reshape(()) if isinstance(value, Gap) else objects(value)
    items = dtypes.stored(tracer, array, items, whole_array=index is ...)
    place = _positional(array, index)
    array.items[np.asarray(place) if hasattr(place, "to_numpy") else place] = (
        items if items.ndim else items[()]
    )


def _has_random_slice(index: Any) -> bool:
    parts = index if type(index) is tuple else (index,)
    return any(type(part) is slice and _is_random_index(part) for part in parts)


def _store_slice(tracer: Tracer, array: Any, index: Any, value: Any) -> None:
    """`array[:place] = value`. Each item chooses among the few values that it can end with."""
    b, array = tracer.builder, tracer.resolved(array)
    if isinstance(array, np.ndarray):
        array = _promoted(tracer, array, value)
    old = array.items.copy()
    is_choice = type(value) is Choice and all(map(is_array, value.values))
    given = None if is_choice else dtypes.stored(tracer, array, objects(value), False)

    def after(key: Any, chosen: Any) -> Any:
        new = old.copy()
        items = dtypes.stored(tracer, array, objects(chosen), False) if given is None else given
        new[_positional(array, key)] = items if items.ndim else items[()]
        return new

    outcomes = choices.tabulate(b, after, index, value if is_choice else None)
    if type(outcomes) is not Choice:
        outcomes = Choice(ZERO, [outcomes])

    def chosen(*ends: Any) -> Any:
        keys = [id(end) if isinstance(end, Random) else end for end in ends]
        distinct = dict(zip(keys, ends, strict=True))
        numbers = {key: number for number, key in enumerate(distinct)}
        code = choices.lookup(b, outcomes.index, np.array([numbers[key] for key in keys], float))
        return choices.pick(b, conditions.as_form(b, code), list(distinct.values()))

    tracer.change(array)
    array.items[...] = each(chosen, old.shape, *outcomes.values)


def _store_many(tracer: Tracer, array: Any, index: Any, value: Any) -> None:
    """`array[index] = value`, for a random mask or an array of random indices."""
    places = objects(index)
    mask = _is_mask(places)
    if type(index) is tuple or (mask and (is_array(value) or places.shape != array.shape)):
        raise CannotTraceError(
            "soga cannot assign to this random selection of items",
            "Use `np.where`, or assign one item at a time.",
        )
    if mask:
        store(tracer, array, ..., tracer.numpy(np.where, (index, value, array), {}))
    else:
        each(partial(store, tracer, array), places.shape, places, value)

"""Draws that take `labels=` for their first axis, and looking their items up by label."""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from soga.distributions.parameters import Gap, is_absent, is_missing, to_numbers
from soga.errors import ModelError, warn
from soga.graph.forms import Array
from soga.runtime import handler

_SINGLE = frozenset([float, int])


_REMEDIES = {
    "pandas": ("dropna", "fillna"),
    "polars": ("drop_nulls", "fill_null"),
    "pyarrow": ("drop_null", "fill_null"),
}
"""Each library's methods that drop and fill missing entries."""


class MissingLabels(NamedTuple):
    """Where a column has no label."""

    mask: Array
    remedy: str

    @staticmethod
    def of(column: Any, values: list[Any]) -> MissingLabels:
        methods = _REMEDIES.get(type(column).__module__.partition(".")[0])
        own = 'Drop such rows, or give them a label of their own, such as "unknown".'
        if methods is not None:
            own = "Drop such rows with `.{}`, or give them a label of their own with `.{}`."
            own = own.format(*methods)
        mask = np.fromiter(map(is_missing, values), bool, len(values))
        return MissingLabels(mask, f"A row is skipped only if its observed value is missing. {own}")

    def error(self, row: int | None = None) -> ModelError:
        row = int(self.mask.argmax()) if row is None else row
        return ModelError(f"the label in row {row} (counting from 0) is missing", self.remedy)


class Labels:
    """The names of the items along an array's first axis."""

    def __init__(self, names: Iterable[Any], missing: MissingLabels | None = None) -> None:
        self.names, self.missing = tuple(names), missing
        self.places = {name: place for place, name in enumerate(self.names)}
        self.are_numbers = any(isinstance(name, int | float) for name in self.names)
        """Whether a whole number is a label. Otherwise it is a position."""

    @staticmethod
    def of(column: Any) -> Labels:
        """The distinct values of a column, in order of first appearance or of its categories."""
        if not _is_column(column) or len(getattr(column, "shape", ())) > 1:
            raise ModelError(
                f"labels must be one column of fixed values, but is {column!r}",
                "Give a list, or a column of a table. For a number of draws, use `size=`.",
            )
        values = _as_list(column)
        if any(hasattr(value, "__pandas_priority__") for value in values):
            raise ModelError("labels must be fixed values, but some are random", "Give data.")
        try:
            distinct = dict.fromkeys(values)
        except TypeError:
            raise ModelError(
                "labels must be strings, numbers or other hashable values",
                "Give one column. To group by two, give `list(zip(first, second))`.",
            ) from None
        missing = MissingLabels.of(column, values) if any(map(is_missing, distinct)) else None
        categories = _categories(column)
        names = [n for n in (distinct if categories is None else categories) if not is_missing(n)]
        if missing is not None and not names:
            raise missing.error()
        return Labels(map(_plain, names), missing)

    def located(self, index: Any) -> Any:
        """An index, with the labels in its first part replaced by positions."""
        if self.is_gap(index):
            raise self.gap_error()
        if type(index) is tuple and index and not self._has(index):
            return (None if index[0] is None else self.located(index[0]), *index[1:])
        if index is ... or type(index) is slice:
            return index
        if isinstance(index, tuple) or not _is_column(index):
            return self._place(_plain(index))
        if getattr(index, "ndim", 1) > 1:
            return np.reshape(self.located(np.ravel(index)), np.shape(index))
        values = _as_list(index)
        if values and all(isinstance(value, bool | np.bool_) for value in values):
            if not all(type(name) is bool for name in self.names):
                return np.array(values)  # A mask.
        if any(isinstance(value, list) for value in values):
            return np.array([self.located(value) for value in values])
        distinct = dict.fromkeys(values)
        if any(map(is_missing, distinct)):
            raise MissingLabels.of(index, values).error()
        places = {value: self._place(_plain(value)) for value in distinct}
        return np.fromiter(map(places.__getitem__, values), np.intp, len(values))

    def is_gap(self, index: Any) -> bool:
        """Whether an index is one missing label. `None` is a new axis only beside a slice."""
        if type(index) is not tuple:
            return is_missing(index)
        whole_numbers = all(isinstance(part, int | np.integer) for part in index[1:])
        return bool(index) and whole_numbers and is_missing(index[0]) and not self._has(index)

    def gap_error(self) -> ModelError:
        """For one missing label. Its row is not known, but is among those that had none."""
        if self.missing is None:
            return ModelError(
                "the label that is looked up is missing",
                MissingLabels.of(None, []).remedy + " For a new axis, write `a[None, :]`.",
            )
        rows = np.flatnonzero(self.missing.mask).tolist()
        if len(rows) == 1:
            return self.missing.error()
        shown = ", ".join(map(str, rows[:6])) + ", ..." * (len(rows) > 6)
        return ModelError(
            f"the label in one of the rows {shown} (counting from 0) is missing, but is needed",
            self.missing.remedy,
        )

    def filled(self, index: Any) -> tuple[Any, MissingLabels] | None:
        """For an index that starts with a column with gaps: it with any label in them, and them."""
        column = index[0] if type(index) is tuple and index and not self._has(index) else index
        if isinstance(column, tuple) or not _is_column(column) or getattr(column, "ndim", 1) > 1:
            return None
        values = _as_list(column)
        missing = MissingLabels.of(column, values)
        if not missing.mask.any() or not self.names:
            return None
        whole = [self.names[0] if gap else v for v, gap in zip(values, missing.mask, strict=True)]
        if column is index:
            return whole, missing
        is_rowwise = all(np.ndim(part) < 2 for part in index[1:])
        return ((whole, *index[1:]), missing) if is_rowwise else None

    def _has(self, label: Any) -> bool:
        with suppress(TypeError):
            return label in self.places
        return False

    def _place(self, label: Any) -> int:
        if self._has(label):
            return self.places[label]
        if type(label) is int and not self.are_numbers:
            return label
        near = difflib.get_close_matches(str(label), list(map(str, self.names[:2000])), 1)
        shown = ", ".join(map(repr, self.names[:6])) + ", ..." * (len(self.names) > 6)
        raise ModelError(
            f"{label!r} is not among the labels of this draw, which are {shown}",
            (f"Did you mean {near[0]!r}? " if near and isinstance(label, str) else "")
            + "Give `labels=` every value that is looked up.",
        )

    def is_shuffled_in(self, column: Any) -> bool:
        """Whether a pandas column has these labels as its index, in another order."""
        if not hasattr(type(column), "iloc") or len(column) != len(self.names):
            return False
        index = tuple(column.index)
        return index != self.names and set(index) == set(self.names)


SHUFFLED = (
    "pandas data are read by position, but their index holds a draw's labels in another order\n"
    "Give that index as `labels=`, or reorder the data with `.loc[labels]`."
)


def common(operands: Iterable[Any], shape: tuple[int, ...]) -> Labels | None:
    """The labels of an elementwise result: those of the operands that span its first axis."""
    found = None
    for operand in operands:
        labels = labels_of(operand)
        if labels is None or operand.ndim != len(shape) or operand.shape[0] != shape[0]:
            continue
        if found is not None and found is not labels and found.names != labels.names:
            raise _different(found, labels)
        found = labels
    return found


def _different(first: Labels, second: Labels) -> ModelError:
    one, other = next(p for p in zip(first.names, second.names, strict=False) if p[0] != p[1])
    return ModelError(
        f"two arrays with different labels are combined, which would pair {one!r} with {other!r}",
        "Give both draws the same `labels=`, or look both up by one column, as in `a[g] + b[g]`.",
    )


def labels_of(value: Any) -> Labels | None:
    return value.labels if hasattr(type(value), "relabelled") else None


def _is_column(value: Any) -> bool:
    sized = hasattr(type(value), "__len__") and getattr(value, "ndim", 1) > 0
    return sized and not isinstance(value, str | bytes) and not hasattr(type(value), "as_py")


def _as_list(column: Any) -> list[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        return [_plain(value) for value in column]
    for name in ("to_pylist", "to_list", "tolist"):
        if hasattr(column, name):
            return list(getattr(column, name)())
    return sorted(column, key=repr) if isinstance(column, set | frozenset) else list(column)


def _plain(label: Any) -> Any:
    """A label as a built-in value, which hashes and prints alike whatever library held it."""
    if isinstance(label, np.datetime64) and np.datetime_data(label.dtype)[0] == "ns":
        label = label.astype("M8[us]")
    if hasattr(type(label), "as_py"):
        return label.as_py()
    return label.item() if isinstance(label, np.generic | np.ndarray) else label


def _categories(column: Any) -> list[Any] | None:
    """The declared categories of a column of pandas, an `Enum` of polars or one of Arrow."""
    categories: Any = getattr(getattr(column, "dtype", None), "categories", None)
    categories = getattr(column, "dictionary", categories) if categories is None else categories
    return (
        _as_list(categories)
        if hasattr(categories, "shape") or hasattr(categories, "to_pylist")
        else None
    )


class Labelled(np.ndarray[Any, Any]):
    """What a draw with `labels=` gives in plain Python: an array that is indexed by label."""

    labels: Labels | None = None

    def relabelled(self, labels: Labels | None) -> Any:
        return with_labels(np.asarray(self), labels)

    def __getitem__(self, index: Any) -> Any:
        item = np.asarray(self)[index if self.labels is None else self.labels.located(index)]
        return with_labels(item, self.labels) if keeps_first_axis(index) else item

    def __setitem__(self, index: Any, value: Any) -> None:
        np.asarray(self)[index if self.labels is None else self.labels.located(index)] = value

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def __reversed__(self) -> Iterator[Any]:
        return iter(np.asarray(self)[::-1])

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        result = getattr(ufunc, method)(*_stripped(inputs), **_stripped(options))
        if method != "__call__" or ufunc.signature or type(result) is not np.ndarray:
            return result
        return with_labels(result, common(inputs, result.shape))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = function(*_stripped(args), **_stripped(kwargs))
        if function in ITEM_BY_ITEM and type(result) is np.ndarray:
            return with_labels(result, common(args, result.shape))
        return result

    def copy(self, order: Any = "C") -> Any:
        return with_labels(np.asarray(self).copy(order), self.labels)

    def astype(self, *args: Any, **kwargs: Any) -> Any:
        return with_labels(np.asarray(self).astype(*args, **kwargs), self.labels)

    def squeeze(self, axis: Any = None) -> Any:
        return np.asarray(self).squeeze(axis)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return with_labels, (np.asarray(self), self.labels)

    def __repr__(self) -> str:
        if self.labels is None:
            return repr(np.asarray(self))
        return f"Labelled({dict(zip(self.labels.names, self.tolist(), strict=True))})"

    __str__ = __repr__


ITEM_BY_ITEM = (np.where, np.clip, np.copy, np.round, np.around)
"""Like ufuncs, these leave each item in its place, and so keep its label."""


def _stripped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_stripped, value))
    if type(value) is dict:
        return {name: _stripped(item) for name, item in value.items()}
    return np.asarray(value) if type(value) is Labelled else value


def keeps_first_axis(index: Any) -> bool:
    first = index[0] if type(index) is tuple and index else index
    return type(first) is slice and first.start is first.stop is first.step is None


def with_labels(array: Any, labels: Labels | None) -> Any:
    """The same items under other labels, or none."""
    if hasattr(type(array), "relabelled"):
        return array.relabelled(labels)
    if labels is None:
        return array
    view = np.asarray(array).view(Labelled)
    view.labels = labels
    return view


def labelled(draw: Callable[..., Any]) -> Callable[..., Any]:
    """The one place that every public draw passes through, for what all share: `labels=`, and
    parameters that are missing in rows which are about to be skipped."""

    @functools.wraps(draw)
    def public(*args: Any, labels: Any = None, **kwargs: Any) -> Any:
        if (places := handler.get().places) is not None:
            call = None if kwargs or labels is not None else (draw, *args)
            return places.drawn(lambda: anywhere(args, kwargs, labels), call)
        return anywhere(args, kwargs, labels)

    def anywhere(args: Any, kwargs: dict[str, Any], labels: Any) -> Any:
        values = (*args, *kwargs.values()) if kwargs else args
        has_labels = labels is not None
        for value in values:
            if type(value) not in _SINGLE:
                if isinstance(value, Gap):
                    return value
                has_labels = has_labels or labels_of(value) is not None
        if has_labels:
            return _draw_labelled(public, args, kwargs, labels)
        try:
            return draw(*args, **kwargs)
        except ModelError as error:
            if not getattr(handler.get(), "observing", False):
                raise
            return _draw_around_gaps(draw, args, kwargs, error)

    signature = inspect.signature(draw)
    keyword = inspect.Parameter("labels", inspect.Parameter.KEYWORD_ONLY, default=None)
    parameters = sorted([*signature.parameters.values(), keyword], key=lambda p: p.kind)
    vars(public)["__signature__"] = signature.replace(parameters=parameters)
    return public


def _draw_labelled(draw: Any, args: Any, kwargs: dict[str, Any], column: Any) -> Any:
    values = [*args, *kwargs.values()]
    bare = [value if labels_of(value) is None else value.relabelled(None) for value in values]
    options = dict(zip(kwargs, bare[len(args) :], strict=True))
    labels = None if column is None else Labels.of(column)
    if labels is not None:
        rest = options.get("size")
        rest = () if rest is None else rest if isinstance(rest, tuple | list) else (rest,)
        options["size"] = (len(labels.names), *rest) if rest else len(labels.names)
    result = draw(*bare[: len(args)], **options)
    if not getattr(result, "shape", ()):
        return result
    given = [] if labels is None else [with_labels(result, labels)]
    labels = common([*given, *values], result.shape)
    if labels is not None and any(map(labels.is_shuffled_in, values)):
        getattr(handler.get(), "warn", lambda key, text: warn(text))("shuffled", SHUFFLED)
    return with_labels(result, labels)


def _draw_around_gaps(draw: Any, args: Any, kwargs: dict[str, Any], error: ModelError) -> Any:
    """An observed draw whose parameters are missing in some rows. It is missing there too, and
    that is an error only if the observed value is not. Raises `error` for any other fault."""
    values, gaps = [*args, *kwargs.values()], []
    for place, value in enumerate(values):
        if value is not None and is_absent(value):
            run: Any = handler.get()
            return run.operate(np.positive, Gap(error))
        if _is_column(value):
            with suppress(ModelError):
                random = hasattr(type(value), "relabelled")
                items = np.asarray(value) if random else to_numbers(value)
                absent = np.array([is_absent(item) for item in items.ravel().tolist()], bool)
                if absent.any() and not absent.all():
                    stand_ins = np.where(absent, absent.argmin(), np.arange(absent.size))
                    whole = value if random else items
                    values[place] = whole.reshape(-1)[stand_ins].reshape(items.shape)
                    gaps.append(np.where(absent, np.nan, 0.0).reshape(items.shape))
    if not gaps:
        raise error
    try:
        result = draw(*values[: len(args)], **dict(zip(kwargs, values[len(args) :], strict=True)))
    except ModelError:
        raise error from None
    if any(gap.shape != getattr(result, "shape", ()) for gap in gaps):
        raise error
    absences: Array = np.sum(gaps, axis=0)
    return result + absences

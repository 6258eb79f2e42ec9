"""Data that differ from turn to turn, and arithmetic on them.

A body is traced for a set of turns at once. When it needs an answer that differs between them,
the set is split, and the body is traced again for each part.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from soga.graph.forms import Array
from soga.tracer.values.symbolic import NUMBERS, Choice, Random, Scalar, active

_EXACT = 2.0**53
"""Whole numbers below this are the same as Python's integers, NumPy's and floats."""


class Unroll(BaseException):
    """This loop cannot be kept. No handler of the model's own errors may catch this."""


class Peel(BaseException):
    """The loop has not settled into one pattern, but may after some more turns."""


class Split(BaseException):
    """The turns must be traced apart where `codes` differ."""

    def __init__(self, codes: Array) -> None:
        self.codes = codes


def uniform(codes: Array) -> Any:
    """The value that all turns share. They are split until they do."""
    if (codes != codes[0]).any():
        raise Split(codes)
    return codes[0]


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        return calculate(ufunc, operands[::-1] if reflected else operands, native=True)

    return method


def _both(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(ufunc), _operator(ufunc, reflected=True)


class Datum:
    """A finite number, or an object, that is known in each turn but is not the same in all."""

    __slots__ = ("column", "native", "values")

    def __init__(self, values: Array, native: bool) -> None:
        self.values = values
        self.native = native
        """Whether a number is Python's own, and not NumPy's."""
        self.column: Scalar | None = None
        """The variable that stands for it in nodes."""

    def at(self, place: int) -> Any:
        return self.values.item(place) if self.native else self.values[place]

    def tolist(self) -> list[Any]:
        return list(self.values.tolist() if self.native else self.values)

    @property
    def is_number(self) -> bool:
        return self.values.dtype != object

    def distinct(self) -> tuple[list[Any], Array]:
        """The different values, and the place of each turn's among them."""
        if self.is_number:
            values, places = np.unique(self.values, return_inverse=True)
            return Datum(values, self.native).tolist(), places
        items = self.tolist()
        keys = items if type(items[0]) is str else list(map(id, items))
        found = dict(zip(keys, items, strict=True))
        numbers = {key: place for place, key in enumerate(found)}
        return list(found.values()), np.array([numbers[key] for key in keys])

    def _needed(self, *_: Any) -> NoReturn:
        raise Split(self.distinct()[1])

    __index__ = __int__ = __float__ = __hash__ = __format__ = __str__ = __repr__ = _needed

    def __bool__(self) -> bool:
        return bool(uniform(self.values != 0)) if self.is_number else self._needed()

    __add__, __radd__ = _both(np.add)
    __sub__, __rsub__ = _both(np.subtract)
    __mul__, __rmul__ = _both(np.multiply)
    __truediv__, __rtruediv__ = _both(np.divide)
    __floordiv__, __rfloordiv__ = _both(np.floor_divide)
    __mod__, __rmod__ = _both(np.remainder)
    __pow__, __rpow__ = _both(np.power)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __neg__, __pos__, __abs__ = map(_operator, (np.negative, np.positive, np.absolute))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise Unroll
        return calculate(ufunc, inputs, native=False)

    def __array_function__(self, *_: Any) -> NoReturn:
        self._needed()


class Hidden(Datum):
    """An item of a growing list that lies too far back to be carried."""

    def __init__(self) -> None:
        pass

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("__") else Unroll


def datum(values: Array, native: bool) -> Any:
    """The value that is `values[i]` in turn `i`: a plain one if all agree, else a `Datum`."""
    found = Datum(values, native)
    if values.ndim > 1:
        items = np.empty(values.shape[1:], object)
        for place in np.ndindex(items.shape):
            items[place] = datum(values[(slice(None), *place)], native)
        return items if any(type(item) is Datum for item in items.flat) else values[0].copy()
    if values.dtype == object:
        return found if len(found.distinct()[0]) > 1 else values[0]
    if values.dtype.kind == "b":
        uniform(values)
    elif values.dtype.kind not in "iuf":
        raise Unroll
    elif not np.isfinite(values).all():
        uniform(np.select([np.isnan(values), values == np.inf, values == -np.inf], [1, 2, 3]))
    elif values[0] != values[-1] or (values != values[0]).any():
        return found
    return found.at(0)


def calculate(ufunc: np.ufunc, operands: tuple[Any, ...], native: bool) -> Any:
    """A ufunc of data. With `native`, it stands for an operator or a function of Python's."""
    if any(isinstance(operand, Random) for operand in operands):
        return active().operate(ufunc, *operands)
    if ufunc.nout != 1 or ufunc.signature is not None:
        raise Unroll
    if any(type(operand) is np.ndarray for operand in operands):
        return _itemwise(ufunc, operands)
    data = [operand for operand in operands if isinstance(operand, Datum)]
    if not all(d.is_number for d in data) or not all(map(_is_number, operands)):
        return _compared(ufunc, operands, data)
    arrays = [o.values if isinstance(o, Datum) else o for o in operands]
    if any(d.native for d in data) and any(np.asarray(a).itemsize not in (1, 8) for a in arrays):
        raise Unroll  # A Python number would take on the narrower type.
    with np.errstate(all="raise", under="ignore"):
        result = np.asarray(ufunc(*arrays))
        if result.dtype.kind in "iu":
            exact = ufunc(*[np.asarray(array, float) for array in arrays])
            if (exact != result).any() or np.abs(exact).max() >= _EXACT:
                raise Unroll
    native &= all(o.native if isinstance(o, Datum) else type(o) in _NATIVE for o in operands)
    if native and ufunc is np.power and result.dtype.kind == "f" and np.any(arrays[1] != 2):
        # NumPy's last digit may differ from Python's, which `int(t ** 0.5)` would show.
        result = np.power(*[np.asarray(array).astype(object) for array in arrays]).astype(float)
    return datum(result, native) if result.ndim else result[()]


_NATIVE = (int, float, bool)


def _is_number(value: Any) -> bool:
    return isinstance(value, (Datum, *NUMBERS))


def _itemwise(ufunc: np.ufunc, operands: tuple[Any, ...]) -> Array:
    arrays = np.broadcast_arrays(*[np.asarray(operand) for operand in operands])
    items = np.empty(arrays[0].shape, object)
    for place in np.ndindex(items.shape):
        items[place] = calculate(ufunc, tuple(array[place] for array in arrays), native=False)
    return items if has_data(items) else np.array(items.tolist())


def _compared(ufunc: np.ufunc, operands: tuple[Any, ...], data: list[Datum]) -> Any:
    """Text can be compared with text or `None`. Anything else needs each turn's own value."""
    sides = [o.tolist() if isinstance(o, Datum) else [o] for o in operands]
    if ufunc in (np.equal, np.not_equal) and data:
        if all(type(side[0]) in (str, type(None), *_NATIVE) for side in sides):
            compare = operator.eq if ufunc is np.equal else operator.ne
            return datum(compare(*[np.array(side, object) for side in sides]), native=True)
    if not data:
        raise Unroll
    raise Split(data[0].distinct()[1])


def parts(value: Any) -> Any:
    """The items of a plain container, or nothing."""
    if isinstance(value, list | tuple):
        return value
    if type(value) is np.ndarray and value.dtype == object:
        return value.ravel().tolist()
    if isinstance(value, dict):
        return value.values()
    if type(value) is slice:
        return value.start, value.stop, value.step
    return value.values if type(value) is Choice else ()


_PLAIN = frozenset([int, float, bool, str, np.float64, Scalar])


def has_data(value: Any) -> bool:
    """Whether a value is a `Datum`, or is a container that holds one."""
    if isinstance(value, Datum):
        return True
    items = parts(value)
    return not _PLAIN.issuperset(map(type, items)) and any(map(has_data, items))


def replaced(value: Any, rule: Callable[[Any], Any]) -> Any:
    """A value with `rule` applied to each `Datum` in it, and to each choice among data."""
    if not has_data(value):
        return value
    if isinstance(value, Datum | Choice):
        return rule(value)
    items = [replaced(item, rule) for item in parts(value)]
    if type(value) is np.ndarray:
        array = np.empty(value.size, object)
        array[:] = items
        return array.reshape(value.shape)
    if type(value) is dict:
        return dict(zip(value, items, strict=True))
    if type(value) is slice or isinstance(value, dict):
        raise Unroll
    return getattr(value, "_make", type(value))(items)

"""Elementwise functions as lists of primitives, found by calling them on symbolic terms.

So a family's log density is written once, in NumPy, and is compiled and differentiated from that.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from soga.density.primitives import COMPOSITES, PRIMITIVES, Function, Primitive
from soga.graph.forms import INF, Array, Table

SPECIAL = frozenset({0.0, 1.0, INF, -INF})
"""Fixed operands with these values are written into a formula, which they often simplify."""

_WHERE, _NOT_EQUAL = PRIMITIVES[np.where], PRIMITIVES[np.not_equal]
_NEUTRAL = {
    PRIMITIVES[function]: values
    for function, values in {
        np.add: (0.0, 0.0),
        np.subtract: (None, 0.0),
        np.multiply: (1.0, 1.0),
        np.divide: (None, 1.0),
        np.maximum: (-INF, -INF),
        np.minimum: (INF, INF),
        np.logical_and: (1.0, 1.0),
        np.logical_or: (0.0, 0.0),
    }.items()
}
"""For each operand, the value at which the result is the other operand."""
_ABSORBING = {PRIMITIVES[np.logical_and]: 0.0, PRIMITIVES[np.logical_or]: 1.0}
_CHEAP = 30
"""So little work is quicker at all points than at some of them."""
_serials = itertools.count()


class UntraceableError(Exception):
    """A function needs numbers, and got symbols."""


class Symbolic(NDArrayOperatorsMixin):
    """What stands for an array while a NumPy function is traced."""

    __slots__ = ()

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise UntraceableError

    def __bool__(self) -> bool:
        raise UntraceableError

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if options.get("out") is not None and options["out"][0] is operands[0] is self:
            del options["out"]  # As in `total += term`.
        if method != "__call__" or options or ufunc.nout != 1:
            raise UntraceableError
        return self.called(ufunc, operands)

    def called(self, function: Any, operands: Sequence[Any]) -> Any:
        raise NotImplementedError


class Term(Symbolic):
    """One number of a formula that is being written. Without a primitive it is an input."""

    __slots__ = ("operands", "primitive", "serial")

    def __init__(self, primitive: Primitive | None = None, operands: tuple[Any, ...] = ()) -> None:
        self.primitive, self.operands, self.serial = primitive, operands, next(_serials)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if kwargs or (function not in PRIMITIVES and function not in COMPOSITES):
            raise UntraceableError
        return self.called(function, args)

    def called(self, function: Any, operands: Sequence[Any]) -> Any:
        if function in COMPOSITES:
            if (result := COMPOSITES[function](*map(_operand, operands))) is not NotImplemented:
                return result
        return applied(PRIMITIVES.get(function) or callback(function), *operands)


def _operand(value: Any) -> Term | float:
    if type(value) is Term or type(value) is float:
        return value
    if np.ndim(value):
        raise UntraceableError
    return float(value)


def _is_truth(value: Any) -> bool:
    return type(value) is Term and value.primitive is not None and value.primitive.gives_truth


def _as_number(value: Any) -> Any:
    return Term(_WHERE, (value, 1.0, 0.0)) if _is_truth(value) else _operand(value)


def _as_truth(value: Any) -> Any:
    if type(value) is not Term:
        return float(bool(_operand(value)))
    if value.primitive is _WHERE and _are_numbers(value.operands[1:], (1.0, 0.0)):
        return value.operands[0]
    return value if _is_truth(value) else Term(_NOT_EQUAL, (value, 0.0))


def _are_numbers(operands: Sequence[Any], numbers: Sequence[float | None]) -> bool:
    return all(type(a) is float and a == b for a, b in zip(operands, numbers, strict=True))


def applied(primitive: Primitive, *operands: Any) -> Any:
    """A primitive of terms and numbers, simplified where that changes no value."""
    given = [
        _as_truth(value) if place < primitive.truths else _as_number(value)
        for place, value in enumerate(operands)
    ]
    fixed = [place for place, value in enumerate(given) if type(value) is float]
    if len(fixed) == len(given):
        with np.errstate(all="ignore"):
            return np.float64(primitive.function(*map(np.float64, given)))
    for place in fixed:
        if primitive is _WHERE and place == 0:
            return given[1 if given[0] else 2]
        if isinstance(primitive, Patch) and place == 0:
            return primitive.body.inlined(*given[2:])[0] if given[0] else given[1]
        if primitive in _NEUTRAL and given[place] == _NEUTRAL[primitive][place]:
            return given[1 - place]
        if _ABSORBING.get(primitive) == given[place]:
            return np.bool_(given[place])
    return Term(primitive, tuple(given))


class Instruction(NamedTuple):
    primitive: Primitive
    places: tuple[int, ...]
    """Of its operands, among the inputs, then the literals, and then the instructions' results."""


class _Key:
    """A long tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._parts == other._parts


class Formula:
    """A function from some numbers to some others. Calling it is the NumPy back end."""

    def __init__(self, inputs: Sequence[Term], outputs: Sequence[Any]) -> None:
        outputs = [_as_number(output) for output in outputs]
        terms, literals = _needed(outputs)
        self.arity, self.literals = len(inputs), tuple(literals)
        first = self.arity + len(literals)
        places = {term.serial: place for place, term in enumerate(inputs)}

        def place_of(value: Any) -> int:
            return places[value.serial] if type(value) is Term else self.arity + literals[value]

        known: dict[Instruction, int] = {}
        for term in terms:
            assert term.primitive is not None
            instruction = Instruction(term.primitive, tuple([place_of(o) for o in term.operands]))
            places[term.serial] = known.setdefault(instruction, first + len(known))
        self.instructions, self.outputs = tuple(known), tuple(map(place_of, outputs))
        self.work = sum([instruction.primitive.work for instruction in self.instructions])
        self.primitives = frozenset(
            own for primitive, _ in self.instructions for own in _within(primitive)
        )
        self.length: int = sum([p.body.length if isinstance(p, Patch) else 1 for p, _ in known])
        self.has_callback = any(primitive.machine is None for primitive in self.primitives)

    @cached_property
    def identity(self) -> Hashable:
        """Equal for formulas that are the same function."""
        return _Key(self.arity, self.literals, self.instructions, self.outputs)

    @cached_property
    def outline(self) -> Hashable:
        """Equal for formulas that differ only in their literals and tables."""
        steps = [(getattr(p, "outline", p), places) for p, places in self.instructions]
        return _Key(self.arity, len(self.literals), tuple(steps), self.outputs)

    @cached_property
    def _plan(self) -> list[tuple[Function, tuple[int, ...], list[int]]]:
        """Each instruction, with the values that it is the last to read."""
        later, plan = set(self.outputs), []
        for primitive, places in reversed(self.instructions):
            plan.append((primitive.function, places, [p for p in places if p not in later]))
            later.update(places)
        return plan[::-1]

    def __call__(self, *inputs: Any) -> list[Any]:
        values = [*inputs, *self.literals]
        for function, places, spent in self._plan:
            values.append(function(*[values[place] for place in places]))
            for place in spent:
                values[place] = None
        return [values[place] for place in self.outputs]

    def values(self, *inputs: Any) -> list[Any]:
        """For symbolic inputs, the value at each place."""
        values = [*inputs, *self.literals]
        for primitive, places in self.instructions:
            values.append(applied(primitive, *[values[place] for place in places]))
        return values

    def inlined(self, *inputs: Any) -> list[Any]:
        values = self.values(*inputs)
        return [values[place] for place in self.outputs]

    @staticmethod
    def of(function: Callable[..., Sequence[Any]], arity: int) -> Formula:
        inputs = [Term() for _ in range(arity)]
        return Formula(inputs, function(*inputs))


def _needed(outputs: Sequence[Any]) -> tuple[list[Term], dict[float, int]]:
    """The terms behind some, in the order of their making, and a number for each literal."""
    terms: dict[int, Term] = {}
    literals: dict[float, int] = {}
    pending = list(outputs)
    while pending:
        value = pending.pop()
        if type(value) is not Term:
            literals.setdefault(value, len(literals))
        elif value.primitive is not None and value.serial not in terms:
            terms[value.serial] = value
            pending += value.operands
    return [terms[serial] for serial in sorted(terms)], literals


@lru_cache(maxsize=256)
def callback(function: Function) -> Primitive:
    return Primitive(function, work=getattr(function, "work", Primitive.work))


@lru_cache(maxsize=1024)
def traced(function: Function | Formula, pattern: tuple[float | None, ...]) -> Formula:
    """A function of the operands that are `None` in a pattern, with the others fixed."""

    def outputs(*inputs: Term) -> Sequence[Any]:
        free = iter(inputs)
        operands = [next(free) if value is None else np.float64(value) for value in pattern]
        if isinstance(function, Formula):
            return function.inlined(*operands)
        return [followed(function, *operands)]

    return Formula.of(outputs, pattern.count(None))


def followed(function: Function, *operands: Any) -> Any:
    """A function of terms: in primitives if it is written in them, and else as a callback."""
    if isinstance(function, Table):
        return looked_up(function.values, operands[0])
    try:
        with np.errstate(all="ignore"):
            return _operand(function(*operands))
    except Exception:  # Whatever a library makes of a symbol, it will be given numbers.
        return applied(callback(function), *operands)


@dataclass(frozen=True, eq=False, kw_only=True)
class Lookup(Primitive):
    table: Array
    outline = "lookup"


def _item(table: Array, index: Any) -> Any:
    return table[np.fmin(np.fmax(index, 0), len(table) - 1).astype(np.intp)]


def looked_up(table: Array, index: Any) -> Any:
    """`table[index]`, for an index that is rounded down and kept within the table."""
    if not isinstance(index, Term):
        return _item(table, index)
    table = np.ascontiguousarray(table, float)
    return applied(Lookup(partial(_item, table), (None,), Lookup, 12, table=table), index)


@dataclass(frozen=True, eq=False, kw_only=True)
class Patch(Primitive):
    """Its operands are a truth, the value where that fails, and the operands of `body`."""

    body: Formula

    @property
    def outline(self) -> Hashable:
        return self.body.outline


def _within(primitive: Primitive) -> frozenset[Primitive]:
    return primitive.body.primitives if isinstance(primitive, Patch) else frozenset([primitive])


def _patched(function: Function, where: Any, otherwise: Any, *operands: Any) -> Any:
    """Its result only broadcasts to the shape of its operands."""
    if not np.count_nonzero(where):
        return otherwise
    shape = np.broadcast(where, otherwise, *operands).shape
    result, where = np.full(shape, otherwise, float), np.full(shape, where, bool)
    result[where] = function(*[_chosen(operand, where) for operand in operands])
    return result


def _chosen(operand: Any, where: Array) -> Any:
    whole = operand if np.shape(operand) == where.shape else np.broadcast_to(operand, where.shape)
    return np.asarray(whole)[where]


def patched(
    where: Any, otherwise: Any, function: Function, *operands: Any, share: float = 0.0
) -> Any:
    """`np.where(where, function(*operands), otherwise)`, with the function worked out only where
    it is needed. That is at about this `share` of the points."""
    if not any(isinstance(value, Term) for value in (where, otherwise, *operands)):
        return _patched(function, where, otherwise, *operands)
    if not isinstance(where, Term):
        return followed(function, *operands) if where else otherwise
    body = traced(function, tuple([None if type(o) is Term else float(o) for o in operands]))
    inputs = [operand for operand in operands if type(operand) is Term]
    if body.work <= _CHEAP and not body.has_callback and share:
        return np.where(where, body.inlined(*inputs)[0], otherwise)
    run = partial(_patched, lambda *values: body(*values)[0])
    patch = Patch(run, None, Patch, 2 + share * body.work, truths=1, body=body)
    return applied(patch, where, otherwise, *inputs)


def everywhere(truth: Any) -> bool:
    """For a short cut: whether something is known to hold at all points."""
    return not isinstance(truth, Symbolic) and bool(np.all(truth))

"""`observe(family(...) == y)` in a plain run. The draw is not made: its density weighs the run."""

from __future__ import annotations

import dis
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import dropwhile
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from soga.distributions.families import Continuous, Family
from soga.distributions.parameters import to_numbers
from soga.errors import ModelError
from soga.tracer.replay.bytecode import calls_on_line

_IGNORED = ("EXTENDED_ARG", "NOP", "CACHE")


def _is_equality(step: dis.Instruction) -> bool:
    return step.opname == "COMPARE_OP" and step.argval == "=="


@lru_cache(maxsize=4096)
def is_observed(code: CodeType, offset: int) -> bool:
    """Whether the value of the call at `offset` goes straight into `observe(... == ...)`."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _IGNORED]
    start = max(place for place, step in enumerate(steps) if step.offset <= offset)
    start += steps[start].opname == "PRECALL"
    above, rest = 0, iter(steps[start + 1 :])  # How many values lie on top of this one.
    for step in rest:
        if _is_equality(step) and above <= 1:
            call = next(dropwhile(lambda own: own.opname == "PRECALL", rest))
            return (call.opname, call.arg) == ("CALL", 1) and _calls_observe(code, call, rest)
        above += dis.stack_effect(step.opcode, step.arg)
        if above < 1 or step.opcode in dis.hasjrel:
            break
    return False


def _calls_observe(code: CodeType, call: dis.Instruction, rest: Any) -> bool:
    is_last = next(rest).opname in ("POP_TOP", "RETURN_VALUE")
    return is_last and calls_on_line(code, call.offset, "observe")


def observes_equality(code: CodeType, offset: int) -> bool:
    """Whether the call of `observe` at `offset` is given an `==`, or no comparison at all."""
    steps = [step for step in dis.get_instructions(code) if step.offset <= offset]
    start = max((i for i, step in enumerate(steps) if step.argval == "observe"), default=0)
    comparisons = [step for step in steps[start:] if step.opname == "COMPARE_OP"]
    return not comparisons or any(map(_is_equality, comparisons))


@dataclass
class Law:
    """A draw, as its distribution."""

    family: Family
    location: Any
    scale: Any
    shapes: tuple[Any, ...]
    size: tuple[int, ...]
    make: Callable[..., Any]

    @cached_property
    def value(self) -> Any:
        return self.make(self.family, self.location, self.scale, self.shapes, self.size)

    def logs(self, values: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.family.log_likelihood(values - self.location, self.scale, *self.shapes)


class Undrawn:
    """What a draw gives if it will only be compared with data. With `values`, it indexes those."""

    __array_ufunc__, __pandas_priority__ = None, 5000
    __hash__ = object.__hash__

    def __init__(self, law: Any, values: Sequence[Any] | None = None) -> None:
        self.law, self.values = law, values

    def __eq__(self, data: Any) -> Any:
        return Measurement(self, data.made() if type(data) is Undrawn else data)

    def made(self) -> Any:
        value = self.law.value if type(self.law) is Law else self.law
        return value if self.values is None else self.values[value]


class Measurement(NamedTuple):
    drawn: Undrawn
    data: Any

    def weight(self) -> tuple[float, int]:
        """The log weight, and how many densities that holds."""
        law, values = self.drawn.law, self.drawn.values
        if type(law) is Law and values is not None:
            places = [place for place, value in enumerate(values) if value == self.data]
            return float(np.logaddexp.reduce(law.logs(np.array(places, float)))), 0
        if type(law) is not Law or not np.all(law.scale):
            return 0.0 if np.all(self.drawn.made() == self.data) else -math.inf, 0
        data = to_numbers(self.data)
        if data.shape != law.size and np.broadcast_shapes(data.shape, law.size) != law.size:
            raise ModelError(
                f"draws of shape {law.size} are observed to equal data of shape {data.shape}",
                "Draw one value for each datum with `size=len(data)`.",
            )
        present = np.broadcast_to(data == data, law.size) if law.size else data == data
        log = float(np.where(present, law.logs(data), 0.0).sum())
        return log, int(present.sum()) * isinstance(law.family, Continuous)

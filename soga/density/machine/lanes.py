"""Writing LLVM functions whose numbers are vectors, with one point in each lane.

Only names made here and the bits of numbers reach the text, and never anything of a user's.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar, cast

T = TypeVar("T")

LANES = 8
"""One register with AVX-512. Narrower processors split a vector, which hides their latencies."""
VECTOR, _MASK, _BITS = (f"<{LANES} x {kind}>" for kind in ("double", "i1", "i64"))
_INTRINSICS = {"sqrt": 1, "fabs": 1, "copysign": 2, "fmuladd": 3}
"""With their operands. No processor needs a library for these."""
DECLARATIONS = "\n".join(
    f"declare {VECTOR} @llvm.{name}.v{LANES}f64({', '.join([VECTOR] * count)})"
    for name, count in _INTRINSICS.items()
)


def _arithmetic(instruction: str, swapped: bool = False) -> Callable[[Lanes, Any], Lanes]:
    def method(self: Lanes, other: Any) -> Lanes:
        names = self.name, self.code.lanes(other).name
        left, right = names[::-1] if swapped else names
        return Lanes(self.code, self.code.value(f"{instruction} {VECTOR} {left}, {right}"))

    return method


def _comparison(predicate: str) -> Callable[[Lanes, Any], Mask]:
    def method(self: Lanes, other: Any) -> Mask:
        text = f"fcmp {predicate} {VECTOR} {self.name}, {self.code.lanes(other).name}"
        return Mask(self.code, self.code.value(text))

    return method


class Lanes:
    """A number for each point. Operators follow IEEE 754, as NumPy's do."""

    def __init__(self, code: Code, name: str) -> None:
        self.code, self.name = code, name

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", swapped=True)
    __lt__, __le__ = _comparison("olt"), _comparison("ole")
    __gt__, __ge__ = _comparison("ogt"), _comparison("oge")
    equals, differs = _comparison("oeq"), _comparison("une")

    def __neg__(self) -> Lanes:
        return Lanes(self.code, self.code.value(f"fneg {VECTOR} {self.name}"))

    def __abs__(self) -> Lanes:
        return self._intrinsic("fabs")

    def sqrt(self) -> Lanes:
        return self._intrinsic("sqrt")

    def copysign(self, sign: Any) -> Lanes:
        return self._intrinsic("copysign", sign)

    def times_plus(self, factor: Any, shift: Any) -> Lanes:
        """`self * factor + shift`, in one instruction where there is one."""
        return self._intrinsic("fmuladd", factor, shift)

    def is_nan(self) -> Mask:
        return self.differs(self)

    def at_least(self, low: Any) -> Lanes:
        """NaN stays NaN here, and a bound that is NaN is no bound."""
        is_below: Mask = self < low
        return is_below.select(low, self)

    def at_most(self, high: Any) -> Lanes:
        is_above: Mask = self > high
        return is_above.select(high, self)

    def with_bits(self, *operations: tuple[str, int]) -> Lanes:
        """After some integer instructions, each with a constant, on the numbers' bits."""
        bits = self.code.value(f"bitcast {VECTOR} {self.name} to {_BITS}")
        for instruction, constant in operations:
            bits = self.code.value(f"{instruction} {_BITS} {bits}, splat (i64 {constant:d})")
        return Lanes(self.code, self.code.value(f"bitcast {_BITS} {bits} to {VECTOR}"))

    def _intrinsic(self, name: str, *others: Any) -> Lanes:
        operands = ", ".join(f"{VECTOR} {self.code.lanes(v).name}" for v in (self, *others))
        text = f"call {VECTOR} @llvm.{name}.v{LANES}f64({operands})"
        return Lanes(self.code, self.code.value(text))


class Mask:
    """A truth for each point."""

    def __init__(self, code: Code, name: str) -> None:
        self.code, self.name = code, name

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.code, self.code.value(f"and {_MASK} {self.name}, {other.name}"))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.code, self.code.value(f"or {_MASK} {self.name}, {other.name}"))

    def __invert__(self) -> Mask:
        return Mask(self.code, self.code.value(f"xor {_MASK} {self.name}, splat (i1 true)"))

    def select(self, yes: Any, no: Any) -> Lanes:
        arms = ", ".join(f"{VECTOR} {self.code.lanes(arm).name}" for arm in (yes, no))
        return Lanes(self.code, self.code.value(f"select {_MASK} {self.name}, {arms}"))

    def any(self) -> str:
        """A condition for `Code.when`."""
        bits = self.code.value(f"bitcast {_MASK} {self.name} to i{LANES}")
        return self.code.value(f"icmp ne i{LANES} {bits}, 0")


class Index:
    """A whole number that all points share."""

    def __init__(self, code: Code, name: str) -> None:
        self.code, self.name = code, name

    def __str__(self) -> str:
        return self.name

    def __add__(self, other: Index | int) -> Index:
        return Index(self.code, self.code.value(f"add i64 {self}, {other}"))

    def __mul__(self, other: Index | int) -> Index:
        return Index(self.code, self.code.value(f"mul i64 {self}, {other}"))

    def __sub__(self, other: Index | int) -> Index:
        return Index(self.code, self.code.value(f"sub i64 {self}, {other}"))

    def __lt__(self, other: Index | int) -> str:
        """A condition for `Code.when`."""
        return self.code.value(f"icmp slt i64 {self}, {other}")

    def as_lanes(self) -> Lanes:
        return self.code.broadcast(self.code.value(f"sitofp i64 {self} to double"))


class Memory(NamedTuple):
    """An address, which is indexed in units of what is read there."""

    code: Code
    name: str

    def at(self, index: Index | int, unit: str = VECTOR) -> Memory:
        if type(index) is int and not index:
            return self
        text = f"getelementptr {unit}, ptr {self.name}, i64 {index}"
        return Memory(self.code, self.code.value(text))

    def _loaded(self, index: Index | int, unit: str) -> str:
        return self.code.value(f"load {unit}, ptr {self.at(index, unit).name}, align 8")

    def lanes(self, index: Index | int = 0) -> Lanes:
        return Lanes(self.code, self._loaded(index, VECTOR))

    def number(self, index: Index | int) -> Lanes:
        """One double, in all lanes."""
        return self.code.broadcast(self._loaded(index, "double"))

    def integer(self, index: Index | int) -> Index:
        return Index(self.code, self._loaded(index, "i64"))

    def pointer(self, index: Index | int) -> Memory:
        return Memory(self.code, self._loaded(index, "ptr"))

    def gathered(self, places: Lanes) -> Lanes:
        """A double for each lane. The places must be in range."""
        code, result = self.code, "poison"
        for lane in range(LANES):
            place = code.value(f"extractelement {VECTOR} {places.name}, i32 {lane}")
            item = self._loaded(Index(code, code.value(f"fptosi double {place} to i64")), "double")
            result = code.value(f"insertelement {VECTOR} {result}, double {item}, i32 {lane}")
        return Lanes(code, result)

    def store(self, value: Any, index: Index | int = 0) -> None:
        name = self.code.lanes(value).name
        self.code.line(f"store {VECTOR} {name}, ptr {self.at(index).name}, align 8")

    def add(self, value: Any, index: Index | int = 0) -> None:
        place = self.at(index)
        place.store(place.lanes() + value)

    def call(self, *arguments: Memory) -> None:
        self.code.line(f"call void {self.name}({', '.join(f'ptr {a.name}' for a in arguments)})")


class Code:
    """One function of three pointers."""

    def __init__(self) -> None:
        self.arguments = tuple(Memory(self, f"%a{place}") for place in range(3))
        self._variables: list[str] = []
        self._lines: list[str] = []
        self._started: dict[Any, Any] = {}
        self._names, self._block = 0, "start"

    def text(self, name: str) -> str:
        head = f"define void @{name}(ptr %a0, ptr %a1, ptr %a2) nounwind {{\nstart:"
        return "\n".join([head, *self._variables, *self._lines, "ret void\n}"])

    def _fresh(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def line(self, text: str) -> None:
        self._lines.append(text)

    def value(self, text: str) -> str:
        self._lines.append(f"%{(name := self._fresh())} = {text}")
        return f"%{name}"

    def lanes(self, value: Any) -> Lanes:
        if isinstance(value, Lanes):
            return value
        return Lanes(self, f"splat (double 0x{struct.pack('>d', value).hex()})")

    def broadcast(self, number: str) -> Lanes:
        first = self.value(f"insertelement {VECTOR} poison, double {number}, i32 0")
        text = f"shufflevector {VECTOR} {first}, {VECTOR} poison, <{LANES} x i32> zeroinitializer"
        return Lanes(self, self.value(text))

    def stack(self, unit: str = VECTOR, count: int = 1) -> Memory:
        self._variables.append(f"%{(name := self._fresh())} = alloca {unit}, i64 {count}, align 16")
        return Memory(self, f"%{name}")

    def once(self, write: Callable[[Code], T]) -> T:
        """What some straight code gives, which runs at the start of the function."""
        if write not in self._started:
            lines, self._lines = self._lines, self._variables
            self._started[write] = write(self)
            self._lines = lines
        return cast(T, self._started[write])

    def variable(self, value: Any) -> Memory:
        """A place for lanes that change, in a loop or in a branch."""
        place = self.stack()
        place.store(value)
        return place

    def _begin(self, block: str) -> None:
        self.line(f"{block}:")
        self._block = block

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        body, after = self._fresh(), self._fresh()
        self.line(f"br i1 {condition}, label %{body}, label %{after}")
        self._begin(body)
        yield
        self.line(f"br label %{after}")
        self._begin(after)

    @contextmanager
    def loop(self, stop: Index | int, start: Index | int = 0) -> Iterator[Index]:
        head, again, following = self._fresh(), self._fresh(), self._fresh()
        self.line(f"br label %{head}")
        before = self._block
        self._begin(head)
        index = Index(self, self.value(f"phi i64 [{start}, %{before}], [%{following}, %{again}]"))
        with self._repeated(index < stop, head):
            yield index
            self.line(f"br label %{again}")
            self._begin(again)
            self.line(f"%{following} = add i64 {index}, 1")

    @contextmanager
    def as_long_as(self, condition: Callable[[], str]) -> Iterator[None]:
        self.line(f"br label %{(head := self._fresh())}")
        self._begin(head)
        with self._repeated(condition(), head):
            yield

    @contextmanager
    def _repeated(self, condition: str, head: str) -> Iterator[None]:
        body, after = self._fresh(), self._fresh()
        self.line(f"br i1 {condition}, label %{body}, label %{after}")
        self._begin(body)
        yield
        self.line(f"br label %{head}")
        self._begin(after)

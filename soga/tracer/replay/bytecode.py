"""Reading from bytecode the little text that a function without source must still supply."""

from __future__ import annotations

import ast
import dis
from collections.abc import Sequence
from types import CodeType
from typing import Any, TypeAlias

_IGNORED = ("PUSH_NULL", "PRECALL", "NOP", "RESUME", "EXTENDED_ARG", "TO_BOOL", "NOT_TAKEN")
_PREFIXES = {"UNARY_NEGATIVE": "-", "UNARY_NOT": "not ", "UNARY_INVERT": "~"}
_OPERATORS = frozenset("+ - * / // % ** @ & | ^ << >> < <= > >= == !=".split())
_LOADS = frozenset(
    "LOAD_FAST LOAD_FAST_CHECK LOAD_FAST_BORROW LOAD_GLOBAL LOAD_DEREF "
    "LOAD_FAST_LOAD_FAST LOAD_FAST_BORROW_LOAD_FAST_BORROW".split()
)

Stack: TypeAlias = list[tuple[str, Any] | None]
"""The top of the interpreter's stack: each value's text and details, or `None` if unknown."""


def returned(code: CodeType, offset: int) -> list[str]:
    """The text of the value returned at `offset`, and then of its items if it is a display."""
    return returned_by([step for step in dis.get_instructions(code) if step.offset <= offset])


def returned_by(steps: Sequence[dis.Instruction]) -> list[str]:
    """The same, for the last of some instructions. Only those that are known here give a text."""
    if not steps or not steps[-1].opname.startswith("RETURN"):
        return []
    if steps[-1].opname == "RETURN_CONST":
        value = steps[-1].argval
        return [repr(value), *map(repr, value if type(value) is tuple else ())]
    stack: Stack = []
    for step in steps[:-1]:
        stack = _after(step, [] if step.is_jump_target else stack)
    known = steps[-1].opname == "RETURN_VALUE" and not steps[-1].is_jump_target
    if not known or not stack or stack[-1] is None:
        is_display = known and steps[-2].opname == "BUILD_TUPLE"
        return ["result", *[f"result_{i}" for i in range(is_display and steps[-2].argval)]]
    text, parts = stack[-1]
    return [_tidy(text, parts), *(_tidy(*part) for part in parts if isinstance(parts, list))]


def _tidy(text: str, extra: Any) -> str:
    """Text with no needless brackets, and no spaces if its width shows that it had none."""
    try:
        text = ast.unparse(ast.parse(text))
    except SyntaxError:
        return "result"
    return text.replace(" ", "") if extra == (len(text.replace(" ", "")),) else text


def _after(step: dis.Instruction, stack: Stack) -> Stack:
    """The texts on the stack after one instruction. An unknown one leaves nothing known."""
    name, count = step.opname, step.arg or 0
    if name in _IGNORED:
        return stack
    if name in ("POP_TOP", "POP_ITER"):
        return stack[:-1]
    if name == "SWAP":
        stack = [*[None] * (count - len(stack)), *stack]
        stack[-1], stack[-count] = stack[-count], stack[-1]
        return stack
    if name in ("LOAD_CONST", "LOAD_SMALL_INT"):
        return [*stack, None if type(step.argval) is slice else (repr(step.argval), ())]
    if name == "STORE_FAST_LOAD_FAST":
        return [(step.argval[1], ())]
    if name in _LOADS:
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        return [*stack, *((text, ()) for text in names)]
    symbol = step.argrepr.removeprefix("bool(").rstrip(")")
    if name in ("LOAD_ATTR", "LOAD_METHOD"):
        count, template = 1, f"({{}}).{step.argval}"
    elif name in _PREFIXES:
        count, template = 1, _PREFIXES[name] + "({})"
    elif name in ("BINARY_OP", "COMPARE_OP") and symbol in _OPERATORS:
        count, template = 2, f"({{}}) {symbol} ({{}})"
    elif name == "BINARY_SUBSCR" or (name == "BINARY_OP" and symbol == "[]"):
        count, template = 2, "({})[{}]"
    elif name == "CALL":
        count, template = count + 1, "({})(" + ", ".join(["{}"] * count) + ")"
    elif name in ("BUILD_TUPLE", "BUILD_LIST"):
        template = ("({})" if name == "BUILD_TUPLE" else "[{}]").format("{}, " * count)
    else:
        return []
    rest = stack[: max(len(stack) - count, 0)]
    operands = [operand for operand in stack[len(rest) :] if operand is not None]
    if len(operands) < count:
        return [*rest, None]
    span: Any = step.positions
    width = (span.end_col_offset or 0) - (span.col_offset or 0)
    text = template.format(*(text for text, _ in operands))
    return [*rest, (text, operands if name.startswith("BUILD") else (width,))]


def calls_on_line(code: CodeType, offset: int, name: str) -> bool:
    """Whether the statement that is running at `offset` began by loading `name`."""
    found = False
    for step in dis.get_instructions(code):
        if step.offset > offset:
            break
        if step.opname.startswith(("STORE", "RETURN")) or (step.opname == "POP_TOP" and found):
            found = False
        found |= step.opname.startswith("LOAD") and step.argval == name
    return found

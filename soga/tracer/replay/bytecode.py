"""Reading from bytecode the little text that a function without source must still supply."""

from __future__ import annotations

import ast
import dis
from types import CodeType
from typing import Any

_IGNORED = ("PUSH_NULL", "PRECALL", "NOP", "RESUME", "EXTENDED_ARG", "TO_BOOL", "NOT_TAKEN")
_PREFIXES = {"UNARY_NEGATIVE": "-", "UNARY_NOT": "not ", "UNARY_INVERT": "~"}


def returned(code: CodeType, offset: int) -> list[str]:
    """The text of the value returned at `offset`, and then of its items if it is a display."""
    steps = [step for step in dis.get_instructions(code) if step.offset <= offset]
    if not steps or not steps[-1].opname.startswith("RETURN"):
        return []
    if steps[-1].opname == "RETURN_CONST":
        return [steps[-1].argrepr]
    stack: list[tuple[str, Any]] = []
    for step in steps[:-1]:
        if step.is_jump_target:
            stack = []
        if step.opname not in _IGNORED and step.opname not in ("SWAP", "POP_TOP"):
            stack = _after(step, stack)
    if not stack:
        return ["result"]
    text, parts = stack[-1]
    return [_tidy(text, parts), *(_tidy(*part) for part in parts if isinstance(parts, list))]


def _tidy(text: str, extra: Any) -> str:
    """Text with no needless brackets, and no spaces if its width shows that it had none."""
    try:
        text = ast.unparse(ast.parse(text))
    except SyntaxError:
        return "result"
    return text.replace(" ", "") if extra == (len(text.replace(" ", "")),) else text


def _after(step: dis.Instruction, stack: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """The texts on the stack after one instruction. An unknown one leaves nothing known."""
    name, count = step.opname, step.arg or 0
    if name == "LOAD_CONST":
        return [*stack, (repr(step.argval), ())]
    if name == "STORE_FAST_LOAD_FAST":
        return [(step.argval[1], ())]
    if name.startswith(("LOAD_FAST", "LOAD_GLOBAL", "LOAD_DEREF")):
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        return [*stack, *((text, ()) for text in names)]
    symbol = step.argrepr.removeprefix("bool(").rstrip(")")
    if name in ("LOAD_ATTR", "LOAD_METHOD"):
        count, template = 1, f"({{}}).{step.argval}"
    elif name in _PREFIXES:
        count, template = 1, _PREFIXES[name] + "({})"
    elif name in ("BINARY_OP", "COMPARE_OP"):
        count, template = 2, f"({{}}) {symbol} ({{}})"
    elif name == "BINARY_SUBSCR":
        count, template = 2, "({})[{}]"
    elif name == "CALL":
        count, template = count + 1, "({})(" + ", ".join(["{}"] * count) + ")"
    elif name in ("BUILD_TUPLE", "BUILD_LIST"):
        template = ("({})" if name == "BUILD_TUPLE" else "[{}]").format("{}, " * count)
    else:
        return []
    if count > len(stack):
        return []
    rest, operands = stack[: len(stack) - count], stack[len(stack) - count :]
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

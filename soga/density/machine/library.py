"""Calling the compiled loop of a NumPy or SciPy ufunc from machine code, without the global lock.

It is the very code that the reference runs. NumPy hands it out for the use of compilers.
"""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from soga.density.machine.lanes import LANES, Code, Lanes, Memory

_MOST = 4
"""Operands and results of one ufunc."""
_CAPSULE = b"numpy_1.24_ufunc_call_info"
"""NumPy gives the capsule another name if it ever changes the layout."""


class _CallInfo(ctypes.Structure):
    _fields_ = (
        ("loop", ctypes.c_void_p),
        ("context", ctypes.c_void_p),
        ("data", ctypes.c_void_p),
        ("needs_python", ctypes.c_bool),
    )


class Loop(NamedTuple):
    info: _CallInfo
    capsule: object
    """It owns what `info` points to."""


@cache
def loop_of(ufunc: Any) -> Loop | None:
    """The loop on doubles, if it can be had."""
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    try:
        _, capsule = ufunc._resolve_dtypes_and_context((np.dtype(float),) * (ufunc.nin + 1))
        ufunc._get_strided_loop(capsule)
        address = signature(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _CAPSULE)
    except (AttributeError, TypeError, ValueError):
        return None
    info = _CallInfo.from_address(address)
    return None if info.needs_python else Loop(info, capsule)


def _frame(code: Code) -> tuple[Memory, ...]:
    """Room for the operands and the result, and for their addresses; their strides and length."""
    values, pointers = code.stack(count=_MOST), code.stack("ptr", _MOST)
    strides, length = code.stack("i64", _MOST), code.stack("i64")
    code.line(f"store i64 {LANES}, ptr {length.name}")
    for place in range(_MOST):
        code.line(f"store i64 8, ptr {strides.at(place, 'i64').name}")
    return values, pointers, strides, length


def call(ufunc: Any, *operands: Lanes) -> Lanes:
    code, loop = operands[0].code, loop_of(ufunc)
    assert loop is not None
    assert len(operands) < _MOST
    values, pointers, strides, length = code.once(_frame)
    for place, operand in enumerate(operands):
        values.store(operand, place)
    for place in range(len(operands) + 1):  # Anew for each call, since SciPy's loops advance them.
        code.line(f"store ptr {values.at(place).name}, ptr {pointers.at(place, 'ptr').name}")
    function, context, data = (
        f"inttoptr (i64 {address or 0:d} to ptr)"
        for address in (loop.info.loop, loop.info.context, loop.info.data)
    )
    arguments = context, pointers.name, length.name, strides.name, data
    code.value(f"call i32 {function}({', '.join(f'ptr {name}' for name in arguments)})")
    return values.lanes(len(operands))

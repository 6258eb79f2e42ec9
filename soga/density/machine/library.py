"""Calling the compiled loop of a NumPy or SciPy ufunc from machine code, without the global lock.

It is the very code that the reference runs. NumPy hands it out for the use of compilers.
"""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from soga.density.machine.lanes import LANES, Lanes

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


def call(ufunc: Any, *operands: Lanes) -> Lanes:
    code, loop = operands[0].code, loop_of(ufunc)
    assert loop is not None
    places = [*map(code.variable, operands), code.stack()]
    pointers, sizes = code.stack("ptr", len(places)), code.stack("i64", len(places) + 1)
    code.line(f"store i64 {LANES}, ptr {sizes.name}")
    strides = sizes.at(1, "i64")
    for number, place in enumerate(places):
        code.line(f"store ptr {place.name}, ptr {pointers.at(number, 'ptr').name}")
        code.line(f"store i64 8, ptr {strides.at(number, 'i64').name}")
    function, context, data = (
        code.value(f"inttoptr i64 {address or 0:d} to ptr")
        for address in (loop.info.loop, loop.info.context, loop.info.data)
    )
    arguments = context, pointers.name, sizes.name, strides.name, data
    code.value(f"call i32 {function}({', '.join(f'ptr {name}' for name in arguments)})")
    return places[-1].lanes()

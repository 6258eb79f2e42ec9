"""Compiling LLVM text with llvmlite, and keeping the code for the next model that needs it."""

from __future__ import annotations

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from functools import cache
from typing import Any, NamedTuple

from soga.density.machine.lanes import DECLARATIONS, Code

_KEPT = 256
"""The functions that stay compiled. A model needs about ten."""
_MAX_TEXT = 200_000
"""Characters that are compiled at once. Ctrl-C is only heard in between."""
_LEAST_LLVM = 20


class Compiled(NamedTuple):
    address: int
    owner: object
    """The code is freed when the last reference to this goes."""


_lock = threading.Lock()
_kept: OrderedDict[Hashable, Compiled] = OrderedDict()
if hasattr(os, "register_at_fork"):  # A child must not inherit a compilation that is half done.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def processor() -> tuple[str, str]:
    """The name and the features of the processor that code is made for."""
    from llvmlite import binding

    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read the features of every processor.
        return "", ""


def _target_machine(name: str, features: str) -> Any:
    from llvmlite import binding

    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, opt=1, codemodel="jitdefault", jit=True)


@cache
def _compiler() -> Any:
    from llvmlite import binding

    if binding.llvm_version_info[0] < _LEAST_LLVM:
        raise ImportError("it is older than 0.45")
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    return _target_machine(*processor())


@cache
def obstacle() -> str | None:
    """Why no machine code can be made here, if none can."""
    try:
        with _lock:
            _compiler()
    except (ImportError, OSError, RuntimeError) as error:
        return f"llvmlite does not work here ({str(error).partition(chr(10))[0]})"
    return None


def _compiled(texts: list[str]) -> list[Compiled]:
    """For functions named `f0`, `f1` and so on."""
    from llvmlite import binding

    compiler = _compiler()
    with binding.create_context() as context:
        with binding.parse_assembly("\n".join([DECLARATIONS, *texts]), context) as module:
            module.triple, module.data_layout = compiler.triple, str(compiler.target_data)
            module.verify()  # This raises, where the code generator would abort.
            code = compiler.emit_object(module)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine("", ""))
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return [Compiled(engine.get_function_address(f"f{i}"), engine) for i in range(len(texts))]


def functions(writers: Mapping[Hashable, Callable[[Code], None]]) -> dict[Hashable, Compiled]:
    """The function for each key. A writer is called only if its key is new."""
    with _lock:
        found = {key: _kept[key] for key in writers if key in _kept}
        missing = [key for key in writers if key not in found]
        while missing:
            keys, texts = [], list[str]()
            while missing and sum(map(len, texts)) < _MAX_TEXT:
                keys.append(missing.pop())
                writers[keys[-1]](code := Code())
                texts.append(code.text(f"f{len(texts)}"))
            found.update(zip(keys, _compiled(texts), strict=True))
        for key, function in found.items():
            _kept[key] = function
            _kept.move_to_end(key)
        while len(_kept) > _KEPT:
            _kept.popitem(last=False)
    return found

"""Interpreter-wide settings that inference needs, held while any thread is inferring."""

from __future__ import annotations

import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from soga.density import evaluation
from soga.options import Options

_FRAMES_PER_CALL = 60
"""Python frames for one call in a model, with room for the branches and loops around it."""
_STACK_BYTES = 120 * 2**20
"""Linux leaves at least this much free for the main thread's stack to grow into."""

_lock = threading.Lock()
_undo = ExitStack()
_first_limits: list[int] = []
"""For each run in progress, the recursion limit from before the first of them."""


def _deepen_stack() -> None:
    """Python 3.11 does not watch the C stack. So an endless recursion through native code, such
    as a cache, would crash before it reached a raised recursion limit."""
    if sys.platform == "linux" and sys.version_info < (3, 12):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_STACK)
        if 0 <= soft < _STACK_BYTES:
            wanted = _STACK_BYTES if hard < 0 else min(hard, _STACK_BYTES)
            resource.setrlimit(resource.RLIMIT_STACK, (wanted, hard))
            _undo.callback(resource.setrlimit, resource.RLIMIT_STACK, (soft, hard))


@contextmanager
def roomy(options: Options) -> Iterator[None]:
    """Raise the recursion limit, pause the cycle collector, and set the back end.

    A graph is many small objects that all survive, so collecting while it grows takes a third of
    the time and frees nothing.
    """
    with _lock:
        limit = _first_limits[0] if _first_limits else sys.getrecursionlimit()
        if not _first_limits:
            _undo.callback(sys.setrecursionlimit, limit)
            _undo.callback(gc.enable if gc.isenabled() else gc.disable)
            _deepen_stack()
        _first_limits.append(limit)
        wanted = min(limit + _FRAMES_PER_CALL * options.max_depth, 2**30)
        sys.setrecursionlimit(max(sys.getrecursionlimit(), wanted))
        gc.disable()
    try:
        with evaluation.using(options):
            yield
    finally:
        with _lock:
            _first_limits.pop()
            if not _first_limits:
                _undo.close()

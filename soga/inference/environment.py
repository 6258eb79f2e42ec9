"""Interpreter-wide settings that inference needs, held while any thread is inferring."""

from __future__ import annotations

import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from soga.options import Options

_FRAMES_PER_CALL = 60
"""Python frames for one call in a model, with room for the branches and loops around it."""

_lock = threading.Lock()
_saved: list[tuple[int, bool]] = []


@contextmanager
def roomy(options: Options) -> Iterator[None]:
    """Raise the recursion limit, and pause the cycle collector.

    A graph is many small objects that all survive, so collecting while it grows takes a third of
    the time and frees nothing.
    """
    with _lock:
        _saved.append(_saved[0] if _saved else (sys.getrecursionlimit(), gc.isenabled()))
        wanted = min(_saved[0][0] + _FRAMES_PER_CALL * options.max_depth, 2**30)
        sys.setrecursionlimit(max(sys.getrecursionlimit(), wanted))
        gc.disable()
    try:
        yield
    finally:
        with _lock:
            limit, collecting = _saved.pop()
            if not _saved:
                sys.setrecursionlimit(limit)
                if collecting:
                    gc.enable()

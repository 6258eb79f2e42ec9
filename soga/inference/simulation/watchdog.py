"""Stopping a run that does not end. Its loop may make no draw, and so never call this package."""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE = 2.0
"""Seconds of processor time. Thousands of runs are needed, so a slower one is hopeless anyway."""


class Stalled(BaseException):
    """Raised inside the run, as `KeyboardInterrupt` would be."""


@contextmanager
def watching(progress: Callable[[], int | None]) -> Iterator[None]:
    """`progress` changes with each run. It is `None` while a run may take as long as it likes."""
    thread, done = ctypes.c_ulong(threading.get_ident()), threading.Event()

    def watch() -> None:
        last, since = progress(), time.process_time()
        while not done.wait(0.1):
            if (now := progress()) is None or now != last:
                last, since = now, time.process_time()
            elif time.process_time() - since > PATIENCE:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(Stalled))

    watcher = threading.Thread(target=watch, name="soga", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()

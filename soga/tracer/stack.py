"""Room on the C stack for deep recursion, in a worker thread of Python 3.11.

That version does not watch the stack, and a thread's cannot grow. Under the raised recursion
limit, an endless recursion through native code, such as a cache, would kill the process.
"""

from __future__ import annotations

import contextvars
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from soga.errors import ModelError

T = TypeVar("T")

_STACK_BYTES = 255 * 2**20
"""The most that every platform allows. Only the part that is used takes memory."""

_lock = threading.Lock()


def with_deep_stack(run: Callable[[], T]) -> T:
    """`run()`, in a thread with a large stack if the present one may be too small."""
    if sys.version_info >= (3, 12) or threading.current_thread() is threading.main_thread():
        return run()
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(run())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), name="soga")
    with _lock:
        usual = threading.stack_size(_STACK_BYTES)
        try:
            thread.start()
        except RuntimeError:
            outcome.cancel()  # There is no room for another thread.
        finally:
            threading.stack_size(usual)
    if outcome.cancelled():
        return run()
    error = outcome.exception()
    if isinstance(error, ModelError) and error.__cause__ is not None:
        return run()  # The user's code raised it, perhaps for want of its own thread's objects.
    return outcome.result()

"""Timing whole calls, in turn and in fresh processes, and printing tables."""

import gc
import multiprocessing
import signal
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

import numpy as np

import soga

PATIENCE = 40
"""Seconds after which a call of soga is given up."""
LONG = 2.0
"""Work that takes this many seconds is timed once more, and not again."""


class FailedError(Exception):
    """soga gave no answer that counts. The text goes into the table."""


def once(work):
    gc.collect(1)
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def in_turn(*works, seconds=1.0, rounds=3):
    """The median time of each piece of work. They alternate, so that all meet the same machine."""
    times = [[] for _ in works]
    deadline = time.perf_counter() + seconds
    while True:
        turns = [(work, own) for work, own in zip(works, times, strict=True) if sum(own) < LONG]
        if all(len(own) >= rounds and time.perf_counter() > deadline for _, own in turns):
            return [statistics.median(own) for own in times]
        for work, own in turns:
            own.append(once(work)[0])


@contextmanager
def time_limit(seconds):
    def late(*_):
        raise TimeoutError(f"no answer after {seconds} s")

    previous = signal.signal(signal.SIGALRM, late)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


def described(error):
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


def first_call(work):
    """The time and value of soga's first call. A warning, like an error, is a `FailedError`."""
    try:
        with warnings.catch_warnings(), time_limit(PATIENCE):
            warnings.simplefilter("error", soga.SogaWarning)
            return once(work)
    except Exception as error:
        how = "warns" if isinstance(error, Warning) else "fails"
        raise FailedError(f"soga {how} ({described(error)[:110]})") from None


def apart(function, *arguments):
    """Call a function in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(function, *arguments).result()
        except BrokenProcessPool:
            raise FailedError("the process died") from None


def moments(posterior):
    """Every mean in one row, and every standard deviation in another."""
    return np.array([np.hstack(list(of.values())) for of in (posterior.mean(), posterior.std())])


def shown(seconds):
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def row(*cells):
    print("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |", flush=True)


def heading(*titles):
    print()
    row(*titles)
    print("|---" * len(titles) + "|", flush=True)

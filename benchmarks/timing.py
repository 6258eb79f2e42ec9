"""Timing whole calls, in turn."""

import gc
import statistics
import time
from typing import Any, NamedTuple


class Timing(NamedTuple):
    first: float
    """Seconds for the first call, which also compiles and imports."""
    later: list[float]
    value: Any

    @property
    def median(self):
        return statistics.median(self.later)


def once(work):
    gc.collect(1)
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def in_turn(*works, seconds=2.0, rounds=3):
    """A `Timing` for each piece of work. They alternate, so that all meet the same machine."""
    timings = [Timing(first, [], value) for first, value in map(once, works)]
    deadline = time.perf_counter() + seconds
    while len(timings[0].later) < rounds or time.perf_counter() < deadline:
        for timing, work in zip(timings, works, strict=True):
            timing.later.append(once(work)[0])
    return timings


def ratio(top, bottom):
    """The median ratio of times from the same round."""
    return statistics.median(a / b for a, b in zip(top.later, bottom.later, strict=True))


def shown(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*titles):
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def verdict(met):
    return "met" if met else "**missed**"

"""How time and memory grow with the size of the work. Each size runs in a process of its own."""

import resource
import statistics
import sys
from pathlib import Path

from benchmarks.timing import LONG, FailedError, apart, first_call, heading, moments, row, shown
from examples import data
from examples import statistical_models as models
from examples.multilevel_models import varying_intercepts

GROWING = {
    "filter": (models.local_level, 1_000_000, lambda n: [data.walk(n)]),
    "filter with outliers": (models.outlier_filter, 10_000, lambda n: [data.walk(n, 0.05)]),
    "hidden Markov model": (
        models.hidden_markov,
        10_000,
        lambda n: [[y % 5 - 2 for y in data.walk(n)]],
    ),
    "logistic regression": (models.logistic_regression, 100_000, lambda n: data.design(n, 5)[::2]),
    "multilevel regression, a group for every 20 rows": (
        varying_intercepts,
        1_000_000,
        lambda n: data.grouped(n // 20, n),
    ),
}
LARGE = {
    "smoother, 1,000 states": (models.smoother, 1000, lambda n: [data.walk(n)]),
    "200 players, 2,000 games": (models.ranking, 200, lambda n: [n, data.games(n, 10 * n)]),
    "2,000 Gaussians and their sum": (models.parts_of_a_sum, 2000, lambda n: [n, 100]),
}
MAX_BYTES = 4 * 2**30
"""Work that takes more fails, and leaves the machine alone."""


def peak_megabytes():
    """The most that this process has held, with Python, the libraries and the data."""
    if sys.platform == "linux":  # There, `ru_maxrss` counts the parent's too.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measured(name, size):
    """The median seconds of up to five calls, and the peak memory of the first."""
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_BYTES, MAX_BYTES))
    model, _, arguments = (GROWING | LARGE)[name]
    given = arguments(size)

    def seconds():
        return first_call(lambda: moments(model.posterior(*given)))[0]

    times, megabytes = [seconds()], peak_megabytes()
    while len(times) < 5 and sum(times) < LONG:
        times.append(seconds())
    return statistics.median(times[1:] or times), megabytes


def cost(seconds, megabytes):
    return f"{shown(seconds)}, {megabytes:.0f} MB"


def chosen(works, words):
    return [
        (n, size) for n, (_, size, _) in works.items() if not words or any(w in n for w in words)
    ]


def growth(words):
    heading("work", "steps or rows", "a tenth of it", "all of it", "growth in time", "in memory")
    for name, size in chosen(GROWING, words):
        costs, rest = [], []
        try:
            for part in (size // 10, size):
                costs.append(apart(measured, name, part))
            rest = [f"{large / small:.1f}x" for small, large in zip(*costs, strict=True)]
        except FailedError as failure:
            rest = [str(failure), *[""] * (3 - len(costs))]
        row(name, f"{size:,}", *(cost(*pair) for pair in costs), *rest)
    heading("work", "time and memory")
    for name, size in chosen(LARGE, words):
        try:
            row(name, cost(*apart(measured, name, size)))
        except FailedError as failure:
            row(name, str(failure))

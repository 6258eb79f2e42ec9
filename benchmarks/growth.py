"""How time and memory grow with the size of the work. Each size runs in a process of its own."""

import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

from benchmarks.timing import heading, once, row, shown, verdict
from examples import data
from examples import statistical_models as models

GROWING = {
    "filter": (models.local_level, 100_000, lambda n: [data.walk(n)]),
    "filter with outliers": (models.outlier_filter, 10_000, lambda n: [data.walk(n, 0.05)]),
    "hidden Markov model": (
        models.hidden_markov,
        10_000,
        lambda n: [[y % 5 - 2 for y in data.walk(n)]],
    ),
    "logistic regression": (models.logistic_regression, 100_000, lambda n: data.design(n, 5)[::2]),
}
LARGE = {
    "smoother, 1,000 states": (models.smoother, 1000, lambda n: [data.walk(n)]),
    "200 players, 2,000 games": (models.ranking, 200, lambda n: [n, data.games(n, 10 * n)]),
    "2,000 Gaussians and their sum": (models.parts_of_a_sum, 2000, lambda n: [n, 100]),
}


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measured(name, size, repeats):
    """The median seconds, and the memory that inference added to the process's peak."""
    warnings.simplefilter("error")
    model, _, arguments = (GROWING | LARGE)[name]
    model.posterior(*arguments(40))
    given, before = arguments(size), peak_megabytes()
    times = sorted(once(lambda: model.posterior(*given).std())[0] for _ in range(repeats))
    return times[repeats // 2], peak_megabytes() - before


def apart(*job):
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(measured, *job).result()


def growth():
    heading("work", "size", "a tenth of it", "all of it", "growth in time", "at most 12x")
    for name, (_, size, _) in GROWING.items():
        small, large = apart(name, size // 10, 7), apart(name, size, 3)
        cells = [f"{shown(seconds)}, {megabytes:.0f} MB" for seconds, megabytes in (small, large)]
        factor = large[0] / small[0]
        row(name, f"{size:,}", *cells, f"{factor:.1f}x", verdict(factor <= 12))
    heading("work", "time", "memory", "seconds, and under 1 GB")
    for name, (_, size, _) in LARGE.items():
        seconds, megabytes = apart(name, size, 3)
        row(name, shown(seconds), f"{megabytes:.0f} MB", verdict(seconds < 10 and megabytes < 1000))

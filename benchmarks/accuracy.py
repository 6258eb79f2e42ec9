"""How right the defaults are, and how honest: `python -m benchmarks.accuracy [programs] [seed]`."""

import argparse
import multiprocessing
import os
import random
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

import soga
from benchmarks.judging import findings
from benchmarks.timing import described, heading, row, shown, time_limit
from examples.catalogue import PAPER, STATISTICAL
from soga.testing import monte_carlo
from soga.testing.grid import on_grid
from soga.testing.hard_grammars import LargeWriter, SmallWriter

WRONG = 0.1
"""An error above this must not come without a warning."""
MAX_DOUBT = 0.05
"""An oracle that is less sure than this cannot tell such an error from its own."""
POINTS = 30_000
MAX_EFFORT = 8
"""A verdict that is open, or against soga, gets up to this many times the points."""
PATIENCE = 20
"""Seconds after which inference counts as hung."""

RIGHT = "right, with no warning"
SILENT = f"off by over {WRONG} with no warning"
WARNED = "warned"
REFUSED = "refused"
CRASHED = "crashed or hung"
HEAVY = "warned, where a result has no variance; quantiles right"
SKIPPED = "beyond the oracle"
FAILURES = (SILENT, CRASHED, REFUSED, WARNED)


class Verdict(NamedTuple):
    number: int
    outcome: str
    detail: str = ""
    seconds: float = 0.0
    source: str = ""


def is_small(number):
    return number % 3 != 2


def written(seed, number):
    writer = SmallWriter if is_small(number) else LargeWriter
    return writer(random.Random(f"{seed} {number}").randint).program()


def oracle(model, small, effort):
    """Two independent runs, the finer last, and whether they are of a grid."""
    points = POINTS * effort
    if small:
        return *on_grid(model, points=points, seed=effort), True
    return *(monte_carlo(model, samples=n, seed=n) for n in (points // 2, 3 * points // 2)), False


def judged(seed, number):
    model = written(seed, number)
    verdict = partial(Verdict, number, source=str(model))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            runs = oracle(model, is_small(number), 1)
        except (soga.testing.CannotJudgeError, soga.ZeroEvidenceError) as error:
            return verdict(SKIPPED, described(error))
        except soga.SogaError as error:  # The programs are valid, so this is the tracer's fault.
            return verdict(REFUSED, described(error))
        except Exception as error:
            return verdict(CRASHED, f"in the tracer or the oracle, {described(error)}")
        caught.clear()
        start = time.perf_counter()
        try:
            with time_limit(PATIENCE):
                posterior = model.posterior()
        except Exception as error:
            outcome = REFUSED if isinstance(error, soga.SogaError) else CRASHED
            return verdict(outcome, described(error), time.perf_counter() - start)
        seconds = time.perf_counter() - start
        warned = any(issubclass(item.category, soga.AccuracyWarning) for item in caught)
        try:
            outcome, detail = weighed(
                posterior, warned, runs, partial(oracle, model, is_small(number))
            )
        except soga.testing.CannotJudgeError as error:
            outcome, detail = SKIPPED, described(error)
        except Exception as error:
            outcome, detail = CRASHED, f"on reading the posterior, {described(error)}"
    return verdict(outcome, detail, seconds)


def weighed(posterior, warned, runs, rerun):
    """The outcome for a posterior, and its worst error in words."""
    found, has_variance = findings(posterior, *runs)
    needed = (max(f.doubt for f in found) / MAX_DOUBT) ** 2
    if not (warned and has_variance):
        if any(f.error > max(WRONG - f.doubt, 2 * f.doubt) for f in found):
            found, has_variance = findings(posterior, *rerun(MAX_EFFORT))
        elif 1 < needed < 2 * MAX_EFFORT:
            found, has_variance = findings(posterior, *rerun(min(round(2 * needed), MAX_EFFORT)))

    def beyond_doubt(finding):
        return finding.error - finding.doubt * (1 if finding.doubt <= MAX_DOUBT else 4)

    worst, doubt = max(found, key=beyond_doubt), max(f.doubt for f in found)
    detail = (
        f"{worst.what}: error {worst.error:.3f}, oracle's own {worst.doubt:.3f}, "
        f"post.error {posterior.error:.3f}"
    )
    is_off = beyond_doubt(worst) > WRONG
    if warned:
        return WARNED if has_variance or is_off else HEAVY, detail
    if is_off:
        return SILENT, detail
    return (RIGHT, detail) if doubt <= MAX_DOUBT else (SKIPPED, f"its own error is {doubt:.3f}")


def report(verdicts, seed, listed):
    kept = [v for v in verdicts if v.outcome != SKIPPED]
    print(f"\n{len(verdicts):,} programs from seed {seed}; {len(kept):,} could be judged")
    if not kept:
        return
    counts = Counter((v.outcome, is_small(v.number)) for v in verdicts)
    heading("outcome", "small, by grid", "larger, by Monte Carlo", "share of those judged")
    for outcome in (RIGHT, *FAILURES, HEAVY, SKIPPED):
        small, large = counts[outcome, True], counts[outcome, False]
        share = "" if outcome == SKIPPED else f"{(small + large) / len(kept):.1%}"
        row(outcome, str(small), str(large), share)
    loud = sum(v.outcome in (WARNED, REFUSED, CRASHED) for v in kept)
    print(f"\nwarned, refused or crashed: {loud} ({loud / len(kept):.1%})")
    middle, high, longest = np.quantile([v.seconds for v in kept], [0.5, 0.95, 1])
    slowest = max(kept, key=lambda v: v.seconds).number
    print(
        f"inference: median {shown(middle)}, 95% within {shown(high)}, "
        f"longest {shown(longest)} (program {slowest})"
    )
    for outcome in listed:
        for v in verdicts:
            if v.outcome == outcome:
                print(f"\n# Program {v.number}, {outcome}, in {shown(v.seconds)}\n# {v.detail}")
                print(v.source.strip())


def models_table():
    print("Worst error of a mean and of a standard deviation, in true standard deviations")
    heading("model", "order 2", "default", "post.error")
    for case in PAPER + STATISTICAL:
        second, default = (
            case.model.options(order=o).posterior(*case.arguments) for o in (2, "auto")
        )
        cells = [
            "{:.3f}, {:.3f}".format(*case.error(post)) if case.truth else "needs SOGA_DATA"
            for post in (second, default)
        ]
        row(case.name, *cells, f"{default.error:.3f}")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("programs", type=int, nargs="?", default=2000)
    parser.add_argument("seed", type=int, nargs="?", help="by default, a fresh one")
    parser.add_argument("--models", action="store_true", help="print the table of models first")
    parser.add_argument("--only", type=int, nargs="+", help="judge and show just these programs")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if options.models:
        models_table()
    seed = random.randrange(10**6) if options.seed is None else options.seed
    start, numbers = time.perf_counter(), options.only or range(options.programs)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers already fill the cores.
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        verdicts = list(pool.map(partial(judged, seed), numbers, chunksize=4))
    report(verdicts, seed, (*FAILURES, HEAVY, SKIPPED, RIGHT) if options.only else FAILURES)
    print(f"\nThis took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()

"""How right the defaults are, and how honest: `python -m benchmarks.accuracy [programs] [seed]`."""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from hypothesis import HealthCheck, Phase, given, seed, settings

import soga
from examples.catalogue import PAPER, STATISTICAL
from soga.testing import CannotJudgeError, monte_carlo
from soga.testing.agreement import compare
from soga.testing.strategies import mixed_programs

WRONG = 0.2
"""An error above this many standard deviations must not come without a warning."""
MIN_EFFECTIVE = 4000
"""With fewer effective samples, Monte Carlo cannot tell such an error from its own."""


class Verdict(NamedTuple):
    source: str
    error: float
    estimate: float
    warned: bool
    seconds: float


def models_table():
    print("Worst error of a mean and of a standard deviation, in true standard deviations\n")
    print(f"{'model':24}{'order 2':>16}{'default':>16}{'post.error':>12}")
    for case in PAPER + STATISTICAL:
        second, default = (
            case.model.options(order=o).posterior(*case.arguments) for o in (2, "auto")
        )
        cells = [
            "{:.3f} {:.3f}".format(*case.error(post)) if case.truth else "needs SOGA_DATA"
            for post in (second, default)
        ]
        print(f"{case.name:24}{cells[0]:>16}{cells[1]:>16}{default.error:>12.3f}")


def generated(count, start):
    """Distinct generated programs."""
    found = {}

    @seed(start)
    @settings(
        max_examples=count,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(mixed_programs())
    def collect(model):
        found[str(model)] = None

    collect()
    return list(found)


def judged(source):
    """A program's verdict, or `None` if Monte Carlo cannot judge it."""
    model = soga.from_source(source)
    try:
        oracle = monte_carlo(model, samples=400_000)
    except CannotJudgeError:
        return None
    if oracle.effective_sample_size < MIN_EFFECTIVE:
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        posterior = model.posterior()
        seconds = time.perf_counter() - start
    warned = any(item.category is soga.AccuracyWarning for item in caught)
    error = max(row.error for row in compare(posterior, oracle, sigmas=2))
    return Verdict(source, error, posterior.error, warned, seconds)


def honesty(count, start):
    with ProcessPoolExecutor() as pool:
        verdicts = [v for v in pool.map(judged, generated(count, start)) if v is not None]
    silent = [v for v in verdicts if v.error > WRONG and not v.warned]
    warned, exact = sum(v.warned for v in verdicts), sum(v.estimate == 0 for v in verdicts)
    seconds = sorted(v.seconds for v in verdicts)
    print(f"\n{len(verdicts)} generated programs that Monte Carlo can judge; {exact} are exact")
    print(f"off by over {WRONG} with no warning: {len(silent) / len(verdicts):.1%} (target: 1%)")
    print(f"warned: {warned / len(verdicts):.1%} (target: 10%)")
    print(f"seconds: median {seconds[len(seconds) // 2]:.3f}, longest {seconds[-1]:.1f}")
    for verdict in silent:
        print(f"\n# error {verdict.error:.2f}, estimate {verdict.estimate:.3f}\n{verdict.source}")


if __name__ == "__main__":
    models_table()
    honesty(*[int(text) for text in sys.argv[1:]] + [800, 0][len(sys.argv) - 1 :])

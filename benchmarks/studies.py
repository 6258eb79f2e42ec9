"""Statistical models, judged with no oracle: `python -m benchmarks.studies [models] [seed]`.

Each default answer is set against a second opinion: the sampler's, another spelling's, or that of
two batches. The ranks of the true values are pooled over all models.
"""

import argparse
import multiprocessing
import os
import random
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import soga
from benchmarks.timing import described, heading, row, shown, time_limit
from soga.inference import plan, priors
from soga.inference.audit import branches, field, symmetries
from soga.testing import calibration
from soga.testing.studies import study

WRONG, PATIENCE = 0.1, 150
RIGHT, SILENT = "agrees, with no warning", f"off by over {WRONG} with no warning"
WARNED, ALONE, FAILED = "warned", "no warning, but no second opinion", "refused, crashed or hung"


class Verdict(NamedTuple):
    number: int
    outcome: str
    detail: str
    seconds: float
    rank: float | None = None


def quietly(infer):
    """A posterior, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught, time_limit(PATIENCE):
        warnings.simplefilter("always")
        posterior = infer()
    return posterior, [str(w.message) for w in caught if issubclass(w.category, soga.SogaWarning)]


@contextmanager
def unaudited():
    """Inference as it would be if each approximation judged itself."""
    with (
        patch.object(branches, "switch", return_value=None),
        patch.object(field, "audited", return_value=(0.0, 0.0)),
        patch.object(symmetries.Symmetries, "extend", return_value=False),
        patch.object(plan, "_groups", return_value=None),
        patch.object(plan, "_has_events_enough", return_value=True),
        patch.object(priors, "with_earlier_models", side_effect=lambda graph: graph),
        patch.object(priors, "count_errors"),
    ):
        yield


def in_batches(own):
    half = len(own.rows.y) // 2
    first = own.model.posterior(own.rows.part(slice(half)))
    results = {name: first[name] for name in first.names}
    return own.update.options(seed=1).posterior(results, own.rows.part(slice(half, None)))


def second_opinion(own, posterior, number):
    """The sampler's, of what it did not answer itself."""
    if "Hamiltonian" not in posterior.method and number % 4:
        return "the sampler", partial(own.model.options(method="sampling").posterior, own.rows)
    if number % 2:
        return "another spelling", partial(own.respelt.options(seed=1).posterior, own.rows)
    return "two batches", partial(in_batches, own)


def difference(first, second):
    """The largest in a mean or a deviation, beyond the second's own error; and where it is."""
    gaps = {}
    for name in first.names:
        own, other = first[name], second[name]
        sizes = np.maximum(np.abs(own.mean() - other.mean()), np.abs(own.std() - other.std()))
        # A rare outcome's deviation is a fraction of what would matter.
        units = np.maximum(other.std(), 0.1 if name == "on" else 1e-300)
        gaps[name] = float(np.max(sizes / units)) - other.error
    return max(gaps.values()), max(gaps, key=gaps.get)


def judged(seed, number, setting=nullcontext):
    own, start = study([seed, number]), time.process_time()
    try:
        with setting():
            posterior, messages = quietly(partial(own.model.posterior, own.rows))
    except Exception as error:
        return Verdict(number, FAILED, described(error), time.process_time() - start)
    verdict = partial(Verdict, number, seconds=time.process_time() - start)
    if messages:
        advice = messages[0].splitlines()[-1][:60]
        return verdict(WARNED, f"{posterior.method}: {posterior.error:.2g}, {advice}")
    generator = np.random.default_rng([seed, number, 1])
    name = generator.choice(posterior.names)
    place = tuple(generator.integers(posterior[name].shape))
    item = posterior[name][place] if place else posterior[name]
    (rank,) = calibration.ranks(item, np.asarray(own.truth[name])[place], generator)
    how, infer = second_opinion(own, posterior, number)
    try:
        with setting() if how == "two batches" else nullcontext():
            other, messages = quietly(infer)
    except Exception as error:
        return verdict(FAILED, f"{how}: {described(error)}", rank=rank)
    if messages:
        return verdict(ALONE, f"{how} warned", rank=rank)
    gap, name = difference(posterior, other)
    detail = f"`{name}` is {gap:.2g} from {how}; {posterior.method}"
    return verdict(SILENT if gap > WRONG else RIGHT, detail, rank=rank)


def report(verdicts, seed):
    print(f"\n{len(verdicts):,} statistical models from seed {seed}")
    heading("outcome", "models")
    counts = Counter(verdict.outcome for verdict in verdicts)
    for outcome in RIGHT, ALONE, SILENT, WARNED, FAILED:
        row(outcome, str(counts[outcome]))
    ranks = np.array([verdict.rank for verdict in verdicts if verdict.rank is not None])
    if len(ranks) > 1:
        inside = np.mean(np.abs(ranks - 0.5) < 0.45)
        fault = calibration.fault(ranks, 0.01) or "is calibrated"
        print(
            f"\n{inside:.1%} of the true values lie in their 90% intervals: the posterior {fault}"
        )
    middle, high = np.quantile([verdict.seconds for verdict in verdicts], [0.5, 0.95])
    print(f"inference: median {shown(middle)}, 95% within {shown(high)}")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies", description=__doc__)
    parser.add_argument("models", type=int, nargs="?", default=1000)
    parser.add_argument("seed", type=int, nargs="?", help="by default, a fresh one")
    parser.add_argument("--only", type=int, nargs="+", help="judge and show just these models")
    parser.add_argument("--unaudited", action="store_true", help="show what the audit prevents")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options, verdicts = parser.parse_args(), []
    seed = random.randrange(10**6) if options.seed is None else options.seed
    print(f"# seed {seed}", flush=True)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers already fill the cores.
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        judge = partial(judged, seed, setting=unaudited if options.unaudited else nullcontext)
        for own in pool.map(judge, options.only or range(options.models)):
            verdicts.append(own)
            if options.only:
                print(study([seed, own.number]))
            if options.only or own.outcome != RIGHT:
                print(
                    f"# {own.number}: {own.outcome}, in {shown(own.seconds)}: {own.detail}",
                    flush=True,
                )
    report(verdicts, seed)


if __name__ == "__main__":
    main()

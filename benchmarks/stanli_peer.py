"""soga beside Stan's sampler, as stanli runs it, at equal accuracy and in CPU time."""

import statistics
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import soga
from benchmarks.comparison import ratio
from benchmarks.timing import FailedError, apart, first_call, heading, moments, row, shown
from examples import data, differential_equations, nonlinear_models, posteriordb, statistical_models

EFFECTIVE_DRAWS = 1600
"""Of the worst result. Two standard errors are then soga's default tolerance."""
WARM_UP, DRAWS = 1000, 2000
TOLERANCE = 0.2
"""In standard deviations: about four times the error of the draws."""


class Contest(NamedTuple):
    model: soga.Model
    arguments: tuple
    data: dict
    """For the Stan program that has the model's name."""
    results: tuple
    """Stan's names for the model's results."""
    start: dict | None = None
    """Where a random start would leave the sampler in a false mode, or slow it."""


def kidiq():
    score, iq = (np.array(data.load("kidiq")[key], float) for key in ("kid_score", "mom_iq"))
    given = {"N": len(iq), "score": score, "iq": iq}
    return Contest(statistical_models.kidiq, (score, iq), given, ("b0", "b1", "sigma"))


def eight_schools():
    both = np.array([statistical_models.SCHOOL_EFFECTS, statistical_models.SCHOOL_ERRORS], float)
    given = {"J": 8, "effects": both[0], "errors": both[1]}
    return Contest(statistical_models.eight_schools, both, given, ("mu", "tau", "theta"))


def garch():
    returns, first = arguments = posteriordb.garch()
    given = {"T": len(returns), "returns": returns, "first_volatility": first}
    return Contest(nonlinear_models.garch, arguments, given, ("mu", "base", "shock", "memory"))


def drives():
    slowness, distance, moves = arguments = posteriordb.drives()
    given = {"T": len(distance), "slowness": slowness, "distance": distance, "prior_moves": moves}
    start = {"moves": [[0.9, 0.1], [0.1, 0.9]], "phi": [2, 6], "lam": [0.03, 0.08]}
    return Contest(nonlinear_models.drives, arguments, given, ("up", "phi", "lam"), start)


def predators():
    years, pelts = arguments = posteriordb.pelts()
    given = {"N": len(years) - 1, "years": years[1:] + 0.0, "pelts": pelts}
    start = {"theta": [0.6, 0.03, 0.8, 0.03], "start": pelts[0], "sigma": [0.4, 0.4]}
    return Contest(differential_equations.predators, arguments, given, tuple(start), start)


def cholera():
    times, first, cases, bacteria = arguments = posteriordb.cholera()
    given = {"N": len(times), "times": times + 0.0, "start": first[[0, 1, 3]]}
    given |= {"cases": cases, "bacteria": bacteria}
    start = {"contact": 1.0, "recovery": 0.2, "xi": 10.0, "delta": 0.4}
    return Contest(differential_equations.cholera, arguments, given, tuple(start), start)


CONTESTS = {
    "eight schools": eight_schools,
    "kidiq": kidiq,
    "GARCH": garch,
    "hidden Markov, 416 steps": drives,
    "predators and prey": predators,
    "cholera": cholera,
}


def cpu_time(work):
    start = time.process_time()
    value = work()
    return time.process_time() - start, value


def sampled(contest, metric, seed, draws=DRAWS):
    """The time to build, warm up and draw enough; and the results' means and deviations."""
    import stanli

    code = (Path(__file__).parent / "stan" / f"{contest.model.__name__}.stan").read_text()
    building, model = cpu_time(lambda: stanli.Model(stan_code=code, data=contest.data))
    options = {"chains": 1, "seed": seed, "warmup": WARM_UP, "refresh": 0, "metric": metric}
    options["inits"] = contest.start and model.unconstrain(contest.start)
    warming = cpu_time(lambda: model.sample(samples=1, **options))[0]
    whole, fit = cpu_time(lambda: model.sample(samples=draws, **options))
    summary = fit.summary()
    names = [name.partition("[")[0] for name in summary.names]
    rows = [i for result in contest.results for i, name in enumerate(names) if name == result]
    drawing = (whole - warming) * EFFECTIVE_DRAWS / np.min(summary.ess_bulk[rows])
    return building + warming + drawing, np.array([summary.mean[rows], summary.sd[rows]])


def measured(set_up):
    """soga goes first, in a fresh process. The peer gets the quicker of its two metrics."""
    contest = set_up()

    def ours():
        return moments(contest.model.posterior(*contest.arguments))

    first, (_, own) = cpu_time(lambda: first_call(ours))
    runs, warm = {}, []
    for metric in "diag_e", "dense_e":
        runs[metric] = [sampled(contest, metric, seed) for seed in (1, 2, 3)]
        warm += [cpu_time(ours)[0] for _ in range(7)]
    best = min(runs.values(), key=lambda three: statistics.median(t for t, _ in three))
    other, expected = statistics.median(t for t, _ in best), np.mean([m for _, m in best], axis=0)
    if not (gap := np.max(abs(own - expected) / expected[1])) <= TOLERANCE:
        raise FailedError(f"soga differs from the peer by {gap:.2g}")
    own_warm = statistics.median(warm)
    return shown(other), shown(first), ratio(first, other), shown(own_warm), ratio(own_warm, other)


def stan(words):
    heading("model", "stanli", "soga, first", "ratio", "soga, warm", "ratio")
    for name, set_up in CONTESTS.items():
        if not words or any(word in name for word in words):
            try:
                row(name, *apart(measured, set_up))
            except FailedError as failure:
                row(name, str(failure), *[""] * 4)

"""The applied models beside stanli: one call of each, with soga's compiling counted."""

import resource

import numpy as np
from scipy.special import expit

from benchmarks.comparison import ratio
from benchmarks.stanli_peer import Contest, cpu_time, sampled
from benchmarks.timing import apart, heading, row, shown
from examples import applied_models

DRAWS = 1000
"""The peer's time for enough effective draws is worked out from so many."""


def surgical(operations, deaths):
    return {"N": len(deaths), "operations": operations, "deaths": deaths}


def losses(cohort, age, ages, premium, paid):
    sizes = {"N": len(paid), "C": len(premium), "T": len(ages)}
    columns = {"cohort": cohort + 1, "age": age + 1, "share": paid / premium[cohort]}
    return sizes | columns | {"ages": ages + 0.0}


def each_dog(shocks, escapes, shocked):
    columns = {"shocks": shocks + 0.0, "escapes": escapes + 0.0, "shocked": shocked}
    columns["dog"] = np.indices(shocked.shape)[0] + 1
    columns = {name: values[:, 1:].ravel() for name, values in columns.items()}
    return columns | {"D": len(shocked), "N": len(columns["dog"])}


def two_pl(answers):
    return {"Q": len(answers), "P": answers.shape[1], "answers": answers}


def soil(days, carbon, released):
    return {"N": len(days), "days": days, "carbon": carbon, "released": released}


def prophet(t, knots, features, scales, bend, y):
    columns = np.column_stack([t, t**0, np.maximum(t[:, None] - knots, 0), features, y])
    sizes = {"N": len(t), "S": len(knots), "K": len(scales)}
    return sizes | {"R": np.linalg.qr(columns, mode="r"), "scales": scales + 0.0, "bend": bend}


def regimes(y, count):
    return {"N": len(y), "K": count, "y": y}


def election(features, *columns):
    table = np.column_stack([features, *columns[:5]])
    rows, places, trials = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    votes, groups = np.bincount(places, columns[5]).astype(int), rows[:, 5:].T.astype(int) + 1
    given = {"N": len(rows), "features": rows[:, :5], "group": groups}
    return given | {"trials": trials, "votes": votes}


def bym2(left, right, exposure, scaling, y):
    given = {"N": len(y), "E": len(left), "left": left + 1, "right": right + 1, "y": y}
    return given | {"log_exposure": np.log(exposure), "scaling": scaling}


def articles(features, counts):
    none, some = features[counts == 0], features[counts > 0]
    return {
        "Z": len(none),
        "N": len(some),
        "none": none,
        "some": some,
        "counts": counts[counts > 0],
    }


def exam(answers):
    return two_pl(answers.T)


def horseshoe(features, y):
    return {"N": len(y), "K": features.shape[1], "features": features, "y": y}


def factors(table):
    return {"R": len(table), "C": table.shape[1], "cells": table}


DENSE = {"prophet", "articles"}
"""These are quicker with a dense metric."""
THIRDS = np.full(3, 1 / 3)
STARTS = {"regimes": {"pi1": THIRDS, "A": [THIRDS] * 3, "mu": [10, 20, 30], "sigma": [3, 3, 3]}}


def groups(group, x, y):
    return {"N": len(y), "G": group.max() + 1, "group": group + 1, "x": x, "y": y}


def grouped(count, rows):
    rng = np.random.default_rng(0)
    group, x = np.arange(rows) % count, rng.normal(size=rows)
    return group, x, rng.binomial(1, expit(rng.normal(-0.5, 0.8, count)[group] + 0.7 * x))


GROUPS = {"logistic, 70 groups": (70, 1000), "logistic, 3,000 groups": (3000, 24_000)}


def measured(name):
    if name in GROUPS:
        name, arguments = "groups", grouped(*GROUPS[name])
    else:
        arguments = applied_models.published(name)[0]
    model = getattr(applied_models, name)
    own, posterior = cpu_time(lambda: model.posterior(*arguments))
    given = globals()[name](*arguments)
    contest = Contest(model, arguments, given, posterior.names, STARTS.get(name))
    other = sampled(contest, "dense_e" if name in DENSE else "diag_e", 1, DRAWS)[0]
    return shown(other), shown(own), ratio(own, other), f"{posterior.error:.2g}"


def exam_alone(times):
    """With simulated answers of so many times the people: soga's time, and its peak memory."""
    people, questions = applied_models.published("exam")[0][0].shape
    rng = np.random.default_rng(0)
    slopes, levels = rng.lognormal(0, 0.3, questions), rng.normal(size=questions)
    answers = rng.binomial(1, expit((rng.normal(size=(times * people, 1)) - levels) * slopes))
    own, posterior = cpu_time(lambda: applied_models.exam.posterior(answers))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return f"{len(answers):,}", shown(own), f"{peak:.0f} MB", f"{posterior.error:.2g}"


def applied(words):
    def is_wanted(name):
        return not words or any(word in name for word in words)

    heading("model", "stanli", "soga, first call", "ratio", "soga's error")
    names = [model.__name__ for model in applied_models.MODELS]
    for name in filter(is_wanted, [*filter(applied_models.published, names), *GROUPS]):
        row(name, *apart(measured, name))
    if applied_models.published("exam") and is_wanted("people"):
        heading("people in the exam", "soga, first call", "peak memory", "soga's error")
        for times in 1, 10:
            row(*apart(exam_alone, times))

"""The applied models beside stanli: one call of each, with soga's compiling counted."""

import numpy as np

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


def measured(name):
    model, (arguments, _) = getattr(applied_models, name), applied_models.published(name)
    own, posterior = cpu_time(lambda: model.posterior(*arguments))
    given = globals()[name](*arguments)
    contest = Contest(model, arguments, given, posterior.names, STARTS.get(name))
    other = sampled(contest, "dense_e" if name in DENSE else "diag_e", 1, DRAWS)[0]
    return shown(other), shown(own), ratio(own, other), f"{posterior.error:.2g}"


def applied(words):
    heading("model", "stanli", "soga, first call", "ratio", "soga's error")
    for name in [model.__name__ for model in applied_models.MODELS]:
        if applied_models.published(name) and (not words or any(word in name for word in words)):
            row(name, *apart(measured, name))

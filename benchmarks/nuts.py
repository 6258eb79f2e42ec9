"""soga beside NumPyro's NUTS: first call against first call, and warm against fully compiled."""

from functools import partial

import numpy as np

from benchmarks.comparison import Contest, table
from benchmarks.timing import moments
from examples import data, multilevel_models, nonlinear_models, posteriordb, statistical_models

TOLERANCE = 0.25
"""In standard deviations: about four times the error of 1,000 draws."""


def contest(model, arguments, precise=False, start=None, **settings):
    """`model` against its namesake in NumPyro. `settings` go to NUTS."""
    names = []

    def ours():
        posterior = model.posterior(*arguments)
        names[:] = posterior.names
        return moments(posterior)

    def peer():
        import numpyro

        numpyro.enable_x64(precise)
        from benchmarks import numpyro_models

        if start:
            settings["init_strategy"] = numpyro.infer.init_to_value(values=start)
        twin = getattr(numpyro_models, model.__name__)
        return numpyro_models.compiled(twin, arguments, names, **settings)

    return Contest(ours, peer, TOLERANCE, in_deviations=True)


def columns(name, *keys):
    return [np.array(data.load(name)[key]) for key in keys]


def kidiq():
    return contest(statistical_models.kidiq, columns("kidiq", "kid_score", "mom_iq"))


def eight_schools():
    arguments = np.array([statistical_models.SCHOOL_EFFECTS, statistical_models.SCHOOL_ERRORS])
    return contest(statistical_models.eight_schools, arguments)


def wells():
    arguments = columns("wells", "switched", "dist", "arsenic")
    return contest(statistical_models.wells, arguments, dense_mass=True)


def garch():
    return contest(nonlinear_models.garch, posteriordb.garch(), dense_mass=True)


def two_groups():
    return contest(nonlinear_models.two_groups, posteriordb.two_groups())


def radon(counties):
    return contest(multilevel_models.varying_intercepts, posteriordb.radon(counties))


def high_radon():
    county, floor, level = posteriordb.radon(85)
    above = (level > np.log(4)).astype(int)
    return contest(multilevel_models.logistic_intercepts, (county, floor, above))


def gaussian_process():
    arguments = posteriordb.counts_along_a_line()
    return contest(nonlinear_models.gaussian_process, arguments, precise=True, dense_mass=True)


def predators():
    from examples.differential_equations import predators

    years, pelts = posteriordb.pelts()
    # From a random start, NUTS settles in a false mode.
    start = {"theta": np.array([0.6, 0.03, 0.8, 0.03]), "start": pelts[0], "sigma": np.full(2, 0.4)}
    return contest(predators, (years, pelts), start=start, dense_mass=True)


CONTESTS = {
    ("kidiq",): kidiq,
    ("eight schools",): eight_schools,
    ("wells",): wells,
    ("GARCH",): garch,
    ("two groups",): two_groups,
    ("radon, 85 groups",): partial(radon, 85),
    ("radon, 386 groups",): partial(radon, 386),
    ("radon, 85 groups, logistic",): high_radon,
    ("Gaussian process",): gaussian_process,
    ("predators and prey",): predators,
}


def nuts(words):
    titles = ("soga, first", "NUTS, first", "ratio", "soga, warm", "NUTS, compiled", "ratio")
    table(("model", *titles), CONTESTS, words, compiles=True)

"""Differential equations: Lotka and Volterra's for prey and predators, and an epidemic."""

import numpy as np
from scipy.integrate import odeint

import soga
from soga import gauss, half_cauchy, lognormal, observe, poisson


@soga.model
def predators(years, pelts):
    theta = gauss([1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], low=0)
    sigma = lognormal(-1, 1, size=2)
    start = lognormal(np.log(10), 1, size=2)

    def growth(animals, _):
        hares, lynxes = animals
        return [hares * (theta[0] - theta[1] * lynxes), lynxes * (theta[3] * hares - theta[2])]

    observe(lognormal(np.log(odeint(growth, start, years)), sigma) == pelts)
    return theta, start, sigma


@soga.model
def cholera(days, start, cases, bacteria):
    """People fall ill from the bacteria in their water, and the ill shed more into it."""
    contact, recovery = half_cauchy(2.5), half_cauchy(1)
    shedding, decay = half_cauchy(25), half_cauchy(1)

    def change(state, _):
        well, ill, _, germs = state
        infections = contact * well * germs / (germs + 1e6)
        recoveries = recovery * ill
        return [-infections, infections - recoveries, recoveries, shedding * ill - decay * germs]

    path = odeint(change, start, np.r_[0, days])
    observe(poisson(path[:-1, 0] - path[1:, 0]) == cases)
    observe(lognormal(np.log(path[1:, 3]), 0.15) == bacteria)
    return contact, recovery, shedding, decay

"""The Lotka-Volterra equations, fitted to counts of prey and predators."""

import numpy as np
from scipy.integrate import odeint

import soga
from soga import gauss, lognormal, observe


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

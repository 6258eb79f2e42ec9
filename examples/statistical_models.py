"""Models that statisticians use to compare inference tools."""

import numpy as np
from scipy.special import expit

import soga
from soga import bernoulli, gauss, half_cauchy, observe, uniform


@soga.model
def kidiq(kid_score, mom_iq):
    b0, b1 = gauss(0, 1000), gauss(0, 1000)
    sigma = half_cauchy(2.5)
    observe(gauss(b0 + b1 * np.array(mom_iq), sigma) == kid_score)
    return b0, b1, sigma


SCHOOL_EFFECTS = [28, 8, -3, 7, -1, 1, 18, 12]
SCHOOL_ERRORS = [15, 10, 16, 11, 9, 11, 10, 18]


@soga.model
def eight_schools(effects, errors):
    mu, tau = gauss(0, 5), half_cauchy(5)
    theta = gauss(mu, tau, size=len(effects))
    observe(gauss(theta, errors) == effects)
    return mu, tau, theta


@soga.model
def wells(switched, dist, arsenic):
    b = gauss(0, 5, size=3)
    p = expit(b[0] + b[1] * np.array(dist) / 100 + b[2] * np.array(arsenic))
    observe(bernoulli(p) == switched)
    return b


@soga.model
def rare_event(outcomes):
    t = uniform(0, 1)
    for outcome in outcomes:
        observe(bernoulli(t) == outcome)
    return t

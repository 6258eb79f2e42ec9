"""Regressions with an intercept for each group."""

from scipy.special import expit

import soga
from soga import bernoulli, gauss, half_normal, observe


@soga.model
def varying_intercepts(group, x, y):
    mu, b = gauss(0, 10), gauss(0, 10)
    tau, sigma = half_normal(1), half_normal(1)
    a = gauss(mu, tau, size=group.max() + 1)
    observe(gauss(a[group] + b * x, sigma) == y)
    return mu, b, tau, sigma, a


@soga.model
def logistic_intercepts(group, x, y):
    mu, b, tau = gauss(0, 10), gauss(0, 10), half_normal(1)
    a = gauss(mu, tau, size=group.max() + 1)
    observe(bernoulli(expit(a[group] + b * x)) == y)
    return mu, b, tau, a

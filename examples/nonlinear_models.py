"""Models with a few parameters and no closed form."""

import numpy as np

import soga
from soga import bernoulli, beta, gamma, gauss, half_normal, observe, poisson, uniform


@soga.model
def garch(returns, first_volatility):
    """A series whose variance follows its own last surprise."""
    mu, floor = gauss(0, 100), uniform(0, 100)
    shock, memory = uniform(0, 1), uniform(0, 1)
    observe(shock + memory < 1)
    variance = first_volatility**2
    for value in returns:
        observe(gauss(mu, np.sqrt(variance)) == value)
        variance = floor + shock * (value - mu) ** 2 + memory * variance
    return mu, floor, shock, memory


@soga.model
def two_groups(values):
    """Each value is from one of two Gaussians, and nobody recorded which."""
    mu, sigma = gauss(0, 2, size=2), half_normal(2, size=2)
    share = beta(5, 5)
    observe(mu[0] < mu[1])
    for value in values:
        group = 0 if bernoulli(share) else 1
        observe(gauss(mu[group], sigma[group]) == value)
    return mu, sigma, share


def squared_exponential(places, rho, alpha):
    distances = places[:, None] - places
    return alpha**2 * np.exp(-0.5 * distances**2 / rho**2) + 1e-10 * np.eye(len(places))


@soga.model
def gaussian_process(places, counts):
    """Counts whose log rate is a smooth curve, of unknown length scale and height."""
    rho, alpha = gamma(25, 4), half_normal(2)
    f = soga.multivariate_gauss(np.zeros(len(places)), squared_exponential(places, rho, alpha))
    observe(poisson(np.exp(f)) == counts)
    return rho, alpha, f


@soga.model
def drives(slowness, distance, prior_moves):
    """Whether a basketball player is driving to the hoop, from his speed and his distance to it."""
    moves = [soga.dirichlet(prior_moves[0]), soga.dirichlet(prior_moves[1])]
    phi, lam = gauss([0, 3], 1, low=0), gauss([0, 3], 1, low=0)
    observe(phi[0] < phi[1])
    observe(lam[0] < lam[1])
    state = soga.categorical([0.5, 0.5])
    for t in range(len(slowness)):
        if t:
            state = soga.categorical(moves[state])
        observe(soga.exponential(phi[state]) == slowness[t])
        observe(soga.exponential(lam[state]) == distance[t])
    return {"up": [moves[0][1], moves[1][1]], "phi": phi, "lam": lam}

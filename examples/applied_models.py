"""Applied models with many unknowns. Most follow posteriordb's, whose names their results keep."""

import json

import numpy as np
from scipy import stats
from scipy.integrate import odeint
from scipy.special import expit

import soga
from examples import data
from soga import bernoulli, gauss, half_cauchy, half_normal, lognormal, observe


def published(name):
    """The arguments, and some results' mean, deviation and effective draws; or `None`."""
    if (path := data.published(f"applied/{name}.json")) is None:
        return None
    stored = json.loads(path.read_text())
    return [np.array(own) if type(own) is list else own for own in stored["args"]], stored["truth"]


@soga.model
def surgical(operations, deaths):
    """Death rates in twelve hospitals, under very vague priors."""
    mu, variance = gauss(0, 1000), soga.draw(stats.invgamma, 0.001, scale=0.001)
    sigma = variance**0.5
    rates = expit(mu + gauss(0, sigma, size=len(operations)))
    observe(soga.binomial(operations, rates) == deaths)
    return {"mu": mu, "sigma": sigma, "pop_mean": expit(mu), "p": rates}


@soga.model
def losses(cohort, age, ages, premium, paid):
    """Insurance claims grow along a Weibull curve, to a ratio that each cohort has of its own."""
    shape, span = lognormal(0, 0.5, size=2)
    centre, spread, noise = gauss(0, 0.5), lognormal(0, 0.5), lognormal(0, 0.7)
    ratios = lognormal(centre, spread, size=len(premium))
    growth = -np.expm1(-((ages / span) ** shape))
    observe(gauss(ratios[cohort] * growth[age], noise) == paid / premium[cohort])
    scalars = {"omega": shape, "theta": span, "mu_LR": centre, "sd_LR": spread, "loss_sd": noise}
    return scalars | {"LR": ratios, "gf": growth}


@soga.model
def each_dog(shocks, escapes, shocked):
    """Each dog learns from shocks and from escapes, at two rates that are correlated."""
    mu, sigma = soga.draw(stats.logistic(), size=2), half_normal(1, size=2)
    correlations = soga.lkj(2, 2)
    scores = gauss(0, 1, size=(len(shocked), 2))
    a, b = expit(mu + scores @ (sigma[:, None] * np.linalg.cholesky(correlations))).T
    chances = np.exp(np.log(a)[:, None] * shocks + np.log(b)[:, None] * escapes)
    observe(bernoulli(chances) == shocked)
    return {"mu": mu, "sigma": sigma, "rho": correlations[0, 1], "a": a, "b": b}


@soga.model
def two_pl(answers):
    """Right and wrong answers, a row for each question. Some questions tell people apart better."""
    questions, people = answers.shape
    sigma_theta, sigma_a, sigma_b = half_cauchy(2, size=3)
    mu_b, theta = gauss(0, 5), gauss(0, sigma_theta, size=people)
    a, b = lognormal(0, sigma_a, size=questions), gauss(mu_b, sigma_b, size=questions)
    observe(bernoulli(expit(a[:, None] * (theta - b[:, None]))) == answers)
    return sigma_theta, sigma_a, sigma_b, mu_b, theta, a, b


@soga.model
def soil(days, carbon, released):
    """Carbon moves between a quick pool and a slow one, and leaks from both."""
    k1, k2, alpha21, alpha12 = (half_normal(1) for _ in range(4))
    share, sigma = soga.beta(10, 1), half_cauchy(1)

    def change(pools, _):
        quick, slow = k1 * pools[0], k2 * pools[1]
        return [alpha12 * slow - quick, alpha21 * quick - slow]

    path = odeint(change, [carbon * share, carbon * (1 - share)], np.append(0, days))
    observe(gauss(carbon - path[1:, 0] - path[1:, 1], sigma) == released)
    return k1, k2, alpha21, alpha12, share, sigma


@soga.model
def prophet(t, knots, features, scales, bend, y):
    """A trend that bends at a few of many knots, and seasons."""
    k, m, sigma_obs = gauss(0, 5), gauss(0, 5), half_normal(0.5)
    delta, season = soga.laplace(0, bend, size=len(knots)), gauss(0, scales)
    hinges = np.clip(np.subtract.outer(t, knots), 0, None)
    observe(gauss(m + k * t + hinges @ delta + features @ season, sigma_obs) == y)
    return k, m, sigma_obs, delta, season


@soga.model
def regimes(y, count):
    """Hidden states with flat priors. As published, every state scores the first reading."""
    first, moves = soga.dirichlet([1] * count), soga.dirichlet([1] * count, size=count)
    mu, sigma = soga.flat(size=count), soga.flat(low=0, size=count)
    for k in range(count):
        observe(gauss(mu[k], sigma[k]) == y[0])
    observe(np.diff(mu) > 0)
    state = soga.categorical(first)
    for reading in y[1:]:
        state = soga.categorical(moves[state])
        observe(gauss(mu[state], sigma[state]) == reading)
    return {"pi1": first, "A": moves, "mu": mu, "sigma": sigma}


@soga.model
def election(features, *columns):
    """Votes, under five crossed groupings."""
    *groupings, votes = columns
    b, scales = gauss(0, 100, size=5), soga.uniform(0, 100, size=5)
    effects = [gauss(0, s, size=n) for s, n in zip(scales, (4, 4, 16, 51, 5), strict=True)]
    shifts = sum(own[group] for own, group in zip(effects, groupings, strict=True))
    observe(bernoulli(expit(features @ b + shifts)) == votes)
    chosen = {"sigma_c": scales[2], "sigma_d": scales[3], "c": effects[2], "d": effects[3]}
    return {"slopes": b[1:]} | chosen


@soga.model
def bym2(left, right, exposure, scaling, accidents):
    """Counts on a map: part of each area's risk is like its neighbours', and part is its own."""
    areas = len(accidents)
    beta0, sigma, rho = gauss(0, 1), half_normal(1), soga.beta(0.5, 0.5)
    theta, phi = gauss(0, 1, size=areas), soga.flat(size=areas)
    observe(gauss(phi[left] - phi[right], 1) == 0)
    observe(gauss(np.mean(phi), 0.001) == 0)
    risks = beta0 + sigma * np.sqrt(1 - rho) * theta + sigma * np.sqrt(rho / scaling) * phi
    observe(soga.poisson(exposure * np.exp(risks)) == accidents)
    return beta0, sigma, rho, theta, phi


@soga.model
def articles(features, counts):
    """Overdispersed counts, from people of whom some never publish."""
    b, c, phi = gauss(0, 1, size=6), gauss(0, 1.5, size=6), soga.gamma(2, 0.5)
    written = soga.negative_binomial(phi, mean=np.exp(features @ b))
    observe(np.where(bernoulli(expit(features @ c)), 0, written) == counts)
    return b, c, phi


@soga.model
def exam(answers):
    """A row for each of many people."""
    people, questions = answers.shape
    ability = gauss(0, 1, size=people)
    a, b = lognormal(0, 0.5, size=questions), gauss(0, 2, size=questions)
    observe(bernoulli(expit((ability[:, None] - b) * a)) == answers)
    return ability, a, b


@soga.model
def groups(group, x, y):
    """A logistic regression with a level for each group."""
    mu, slope, tau = gauss(0, 2), gauss(0, 2), half_normal(1)
    a = gauss(mu, tau, size=group.max() + 1)
    observe(bernoulli(expit(a[group] + slope * x)) == y)
    return mu, slope, tau, a


@soga.model
def horseshoe(features, y):
    """A logistic regression in which most coefficients are nearly 0."""
    overall, own = half_cauchy(0.1), half_cauchy(1, size=features.shape[1])
    b = gauss(0, overall * own)
    observe(bernoulli(expit(features @ b)) == y)
    return {"b": b[:2], "fitted": features[:6] @ b}


@soga.model
def factors(table):
    """A table of rank two. Its factors can turn and flip, so only their product is returned."""
    rows, columns = table.shape
    fitted, noise = gauss(0, 1, size=(rows, 2)) @ gauss(0, 1, size=(2, columns)), half_normal(1)
    observe(gauss(fitted, noise) == table)
    return {"noise": noise, "first": fitted[0]}


MODELS = [surgical, losses, each_dog, two_pl, soil, prophet, regimes]
MODELS += [election, bym2, articles, exam, horseshoe, factors]

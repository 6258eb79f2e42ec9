"""Models that statisticians use to compare inference tools."""

import numpy as np
from scipy.special import expit

import soga
from soga import bernoulli, categorical, gauss, half_cauchy, observe, uniform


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


@soga.model
def local_level(readings):
    x = 0.0
    for y in readings:
        x += gauss(0, 1)
        observe(gauss(x, 1) == y)
    return x


@soga.model
def tracker(readings):
    x, y, vx, vy = gauss(0, 10), gauss(0, 10), gauss(0, 1), gauss(0, 1)
    for seen_x, seen_y in readings:
        x, y = x + vx, y + vy
        vx, vy = vx + gauss(0, 0.1), vy + gauss(0, 0.1)
        observe(gauss(x, 1) == seen_x)
        observe(gauss(y, 1) == seen_y)
    return x, y, vx, vy


@soga.model
def smoother(readings):
    states = [0.0]
    for y in readings:
        states.append(gauss(states[-1], 1))
        observe(gauss(states[-1], 1) == y)
    return {"states": states[1:]}


@soga.model(max_components=32)
def outlier_filter(readings):
    x = 0.0
    for y in readings:
        x += gauss(0, 1)
        if bernoulli(0.05):
            observe(gauss(x, 10) == y)
        else:
            observe(gauss(x, 1) == y)
    return x


TRANSITIONS = [[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]]
LEVELS = [-2, 0, 3]


@soga.model
def hidden_markov(readings):
    state = 0
    for y in readings:
        state = categorical(TRANSITIONS[state])
        observe(gauss(LEVELS[state], 1) == y)
    return state


@soga.model
def hidden_path(readings):
    state, states = 0, []
    for y in readings:
        state = categorical(TRANSITIONS[state])
        observe(gauss(LEVELS[state], 1) == y)
        states.append(state)
    return states


@soga.model
def line_as_a_loop(xs, ys):
    a, b, sigma = gauss(0, 10), gauss(0, 10), half_cauchy(1)
    for x, y in zip(xs, ys, strict=True):
        observe(gauss(a + b * x, sigma) == y)
    return a, b, sigma


@soga.model
def line_as_arrays(xs, ys):
    a, b, sigma = gauss(0, 10), gauss(0, 10), half_cauchy(1)
    observe(gauss(a + b * xs, sigma) == ys)
    return a, b, sigma


@soga.model
def linear_regression(x, y):
    w = gauss(0, 100, size=x.shape[1])
    observe(gauss(x @ w, 1) == y)
    return w


@soga.model
def logistic_regression(x, y):
    w = gauss(0, 5, size=x.shape[1])
    observe(bernoulli(expit(x @ w)) == y)
    return w


@soga.model
def ranking(players, games):
    skill = gauss(0, 1, size=players)
    for winner, loser in games:
        observe(gauss(skill[winner], 1) > gauss(skill[loser], 1))
    return skill


@soga.model
def parts_of_a_sum(count, total):
    parts = gauss(0, 1, size=count)
    observe(parts.sum() == total)
    return parts


@soga.model
def bayesian_network(nodes, seen, query=None):
    """`nodes` has each one's name, parents and table of probabilities, parents first.

    With no `query`, it returns every node that was not seen.
    """
    value = {}
    for name, parents, table in nodes:
        for parent in parents:
            table = table[value[parent]]
        value[name] = categorical(table)
    for name, state in seen.items():
        observe(value[name] == state)
    wanted = [query] if query else [name for name in value if name not in seen]
    return {name: value[name] for name in wanted}

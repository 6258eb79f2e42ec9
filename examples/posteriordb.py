"""Data sets of posteriordb (Stan Developers, BSD 3-Clause licence), or seeded data like them."""

import json

import numpy as np

from examples import data


def published(name):
    """A problem's data, and each result's true mean and standard deviation. `None` if absent."""
    path = data.published(f"posteriordb/{name}.json")
    if path is None:
        return None
    problem = json.loads(path.read_text())
    columns = {k: np.array(v) if isinstance(v, list) else v for k, v in problem["data"].items()}
    return columns, problem["truth"]


def garch():
    """Returns, and the volatility of the first."""
    if problem := published("garch"):
        return problem[0]["y"], problem[0]["sigma1"]
    variance, returns = 0.25, []
    for noise in np.random.default_rng(0).normal(size=200):
        returns.append(5 + noise * variance**0.5)
        variance = 1.5 + 0.5 * (returns[-1] - 5) ** 2 + 0.3 * variance
    return np.array(returns), 0.5


def two_groups():
    if problem := published("mixture"):
        return (problem[0]["y"],)
    rng = np.random.default_rng(0)
    return (rng.normal(np.where(rng.random(1000) < 0.6, -2.75, 2.75)),)


def radon(counties):
    """Each house's county, floor and log radon: for the 85 of Minnesota, or all 386."""
    name, houses = {85: ("radon_mn", 919), 386: ("radon_all", 12_573)}[counties]
    if problem := published(name):
        return problem[0]["county_idx"] - 1, problem[0]["floor_measure"], problem[0]["log_radon"]
    return data.grouped(counties, houses)


def counts_along_a_line():
    if problem := published("gp"):
        return problem[0]["x"], problem[0]["k"]
    places = np.arange(-10, 11, 2)
    return places, np.random.default_rng(0).poisson(np.exp(3 + 1.5 * np.sin(places / 3)))


def pelts():
    """Years, and the pelts of hares and of lynxes in each."""
    if problem := published("lynx"):
        return np.r_[0, problem[0]["ts"]], np.vstack([problem[0]["y_init"], problem[0]["y"]])
    hares, lynxes, path = 34.0, 6.0, []
    for _ in range(2100):
        path.append((hares, lynxes))
        hares *= np.exp(0.01 * (0.55 - 0.028 * lynxes))
        lynxes *= np.exp(0.01 * (0.024 * hares - 0.8))
    return np.arange(21), np.random.default_rng(0).lognormal(np.log(path[::100]), 0.25)


def drives():
    """One over a player's speed, his distance to the hoop, and the prior counts of transitions."""
    if problem := published("drive"):
        return problem[0]["u"], problem[0]["v"], problem[0]["alpha"] + 0.0
    rng, states = np.random.default_rng(0), np.repeat([0, 1, 0, 1, 0], [120, 40, 130, 40, 86])
    rates = np.array([[1.8, 6.7], [0.028, 0.076]])[:, states]
    return *rng.exponential(1 / rates), np.array([[4.0, 2.0], [2.0, 4.0]])


def cholera():
    """Days, the first state, and each week's new cases and bacteria."""
    if path := data.published("applied/cholera.json"):
        return tuple(map(np.array, json.loads(path.read_text())["args"]))
    well, ill, germs, weeks = 1e4, 0.0, 1e4, []
    for step in range(14_001):
        weeks += [(well, germs)] * (step % 700 == 0)
        infections = well * germs / (germs + 1e6)
        well, ill = well - 0.01 * infections, ill + 0.01 * (infections - 0.2 * ill)
        germs += 0.01 * (10 * ill - 0.35 * germs)
    rng, (well, germs) = np.random.default_rng(0), np.transpose(weeks)
    seen = rng.poisson(-np.diff(well)), rng.lognormal(np.log(germs[1:]), 0.15)
    return 7 * np.arange(1, 21), np.array([1e4, 0, 0, 1e4]), *seen


def answers():
    """Whether each of 100 people got each of 20 questions right."""
    if path := data.published("applied/two_pl.json"):
        return (np.array(json.loads(path.read_text())["args"][0]),)
    rng = np.random.default_rng(0)
    scores = rng.lognormal(0, 0.5, (20, 1)) * (rng.normal(size=100) - rng.normal(size=(20, 1)))
    return ((rng.logistic(scores) > 0).astype(int),)

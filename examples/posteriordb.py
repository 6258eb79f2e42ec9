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

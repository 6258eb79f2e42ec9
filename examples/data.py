"""Data for the example models.

If `SOGA_DATA` names a folder with the published data sets, they are read from there. Otherwise
each is replaced by seeded data of the same kind.
"""

import json
import os
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
from scipy import special


def published(filename):
    """The path of a published data set, or `None` if it is not at hand."""
    folder = os.environ.get("SOGA_DATA")
    return Path(folder, filename) if folder and Path(folder, filename).exists() else None


@cache
def load(name):
    """A dict of lists: "kidiq", "wells", or one of the paper's data sets."""
    if name in ("kidiq", "wells"):
        path = published(f"{name}.json")
        return json.loads(path.read_text()) if path else generated(name)
    path = published("paper.json")
    return json.loads(path.read_text())[name] if path else generated(name)


def generated(name):
    rng = np.random.default_rng(list(name.encode()))
    if name == "altermu":
        columns = {"y": rng.normal(0.3, 1, 40)}
    elif name == "normal_mixtures":
        columns = {"y": rng.normal(np.where(rng.random(40) < 0.3, -10, 10))}
    elif name == "time_series":
        x, y = rng.normal(size=40), [-1.0]
        for value in x[1:]:
            y.append(rng.normal(-1.5 + 0.7 * value + 0.5 * y[-1], 0.5))
        columns = {"x": x, "y": y}
    elif name.startswith("cf_"):
        columns = {"y": rng.normal(10 * int(name[3:]) ** 0.5, 1, 40)}
    elif name == "digits":
        threshold = rng.normal(-1, 1, (10, 100))
        pixels = (rng.normal(size=100) < threshold[3]).astype(int)
        columns = {"prior": np.full(10, 0.1), "threshold": threshold, "pixels": pixels}
    elif name == "kidiq":
        iq = rng.normal(100, 15, 434)
        columns = {"mom_iq": iq, "kid_score": rng.normal(26 + 0.6 * iq, 18)}
    else:
        dist, arsenic = rng.gamma(2, 24, 3020), 0.5 + rng.exponential(1.1, 3020)
        switched = rng.binomial(1, special.expit(-0.009 * dist + 0.46 * arsenic))
        columns = {"dist": dist, "arsenic": arsenic, "switched": switched}
    return {key: np.asarray(column).tolist() for key, column in columns.items()}


ALARM_SEEN = {"BP": "LOW", "CVP": "LOW", "EXPCO2": "ZERO", "HISTORY": "TRUE", "HRBP": "LOW"}


def alarm():
    """The arguments of `bayesian_network` for the ALARM network (Beinlich et al., 1989)."""
    path = published("alarm.bif")
    if path is None:
        rng, nodes = np.random.default_rng(0), []
        for i in range(37):
            parents = [f"n{j}" for j in range(max(i - 5, 0), i) if rng.random() < 0.3]
            nodes.append((f"n{i}", parents, rng.dirichlet([1] * 3, [3] * len(parents)).tolist()))
        return nodes, {f"n{i}": 0 for i in (12, 20, 28, 33, 36)}, "n10"
    text, tables = path.read_text(), {}
    states = {name: words(body) for name, body in re.findall(r"variable (\w+) {[^{]*{(.*?)}", text)}
    for head, body in re.findall(r"probability \((.*?)\) {(.*?)}", text, re.DOTALL):
        name, *parents = words(head)
        table = np.empty([len(states[node]) for node in (*parents, name)])
        for row in map(words, body.replace("table", "").split(";")[:-1]):
            place = tuple(states[p].index(state) for p, state in zip(parents, row, strict=False))
            table[place] = [float(number) for number in row[len(parents) :]]
        tables[name] = parents, table.tolist()
    order = TopologicalSorter({name: parents for name, (parents, _) in tables.items()})
    nodes = [(name, *tables[name]) for name in order.static_order()]
    return (
        nodes,
        {name: states[name].index(state) for name, state in ALARM_SEEN.items()},
        "ANAPHYLAXIS",
    )


def words(text):
    return re.findall(r"[\w.-]+", text)


def walk(steps, outliers=0.0):
    """Noisy readings of a random walk."""
    rng = np.random.default_rng(0)
    noise = np.where(rng.random(steps) < outliers, 10, 1)
    return rng.normal(rng.normal(size=steps).cumsum(), noise).tolist()


def design(rows, columns):
    """A design matrix, a continuous response and a binary one."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    score = x @ rng.normal(0, 0.5, columns)
    return x, rng.normal(score), rng.binomial(1, special.expit(score))


def games(players, count):
    """`(winner, loser)` for games between random pairs."""
    rng = np.random.default_rng(0)
    skill, pairs = (
        rng.normal(size=players),
        [rng.choice(players, 2, replace=False) for _ in range(count)],
    )
    return [tuple(pair[np.argsort(-rng.normal(skill[pair]))].tolist()) for pair in pairs]


def grouped(groups, rows):
    """Each row's group, a binary predictor, and a response with an intercept for each group."""
    rng = np.random.default_rng(0)
    group = np.sort(np.r_[np.arange(groups), rng.integers(groups, size=rows - groups)])
    x = rng.binomial(1, 0.2, rows)
    return group, x, rng.normal(rng.normal(1.5, 0.35, groups)[group] - 0.7 * x, 0.75)


def sparse_network(size):
    """Nodes of two or three states, each with up to three recent parents. A twentieth are seen."""
    rng, nodes = np.random.default_rng(0), []
    states = rng.integers(2, 4, size)
    for i in range(size):
        recent = np.arange(max(i - 12, 0), i)
        parents = rng.permutation(recent)[: rng.choice([1, 1, 2, 2, 3])]
        table = rng.dirichlet(np.ones(states[i]), tuple(states[parents]))
        nodes.append((f"n{i}", [f"n{j}" for j in parents], table.tolist()))
    return nodes, {f"n{i}": 0 for i in range(19, size, 20)}

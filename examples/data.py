"""Data for the example models.

If `SOGA_DATA` names a folder with the published data sets, they are read from there. Otherwise
each is replaced by seeded data of the same kind.
"""

import json
import os
from functools import cache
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

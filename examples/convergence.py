"""The distance to the true distribution as the order rises: `python -m examples.convergence`."""

import numpy as np
from scipy import special

import soga
from examples.paper_models import running_example
from soga import gauss

ORDERS = (2, 4, 6, 8, 10, 12, "auto")


@soga.model
def sum_of_squares():
    x, y = gauss(0, 1), gauss(0, 1)
    return {"r": x * x + y * y}


def running_cdf(values):
    """`1 + 2|x| + gauss(0, 0.1)` is skew-normal, and it was observed to be below 3."""
    scores = (np.append(np.minimum(values, 3), 3) - 1) / np.hypot(2, 0.1)
    unobserved = special.ndtr(scores) - 2 * special.owens_t(scores, 2 / 0.1)
    return unobserved[:-1] / unobserved[-1]


PROBLEMS = {
    "running example": (running_example, "x2", running_cdf),
    "x*x + y*y": (sum_of_squares, "r", lambda values: -special.expm1(-np.maximum(values, 0) / 2)),
}


def distances(model, name, true_cdf):
    """For each order, the Wasserstein distance: the area between the two cdfs."""
    places = np.linspace(-6, 16, 4401)
    marginals = [model.options(order=order).posterior()[name] for order in ORDERS]
    return [
        np.trapezoid(np.abs(marginal.cdf(places) - true_cdf(places)), places)
        for marginal in marginals
    ]


def main():
    print(f"{'order':16}" + "".join(f"{order:>8}" for order in ORDERS))
    for title, problem in PROBLEMS.items():
        print(f"{title:16}" + "".join(f"{distance:8.4f}" for distance in distances(*problem)))


if __name__ == "__main__":
    main()

"""Products of two random arrays, and sums along an axis, stay whole."""

import numpy as np
import pytest
from scipy import special

import soga
from soga import gauss, observe
from soga.inference import driver
from tests.support import assert_near, cells, on_grid


@soga.model
def network(x, y):
    hidden = np.tanh(x @ gauss(0, 1, size=(x.shape[1], 20)) + gauss(0, 1, size=20))
    noise = soga.half_normal(1)
    observe(gauss(hidden @ gauss(0, 1, size=20), noise) == y)
    return noise


def test_the_graph_of_a_network_does_not_grow_with_its_rows():
    def nodes(rows):
        x = np.random.default_rng(0).normal(size=(rows, 4))
        return len(driver.traced(network._request((x, x[:, 0]), {})).graph.nodes)

    assert nodes(100) == nodes(1000) < 50


FUNCTIONS = {
    "product": lambda a, b, x: np.tanh(a * x) @ np.exp(b * np.linspace(0, 1, x.shape[-1])),
    "mean": lambda a, b, x: np.mean(np.sin(a * x + b), axis=1),
    "logsumexp": lambda a, b, x: special.logsumexp(a * x + b, axis=1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_posterior_is_that_of_the_plain_function_on_a_grid(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(1)
    x = rng.uniform(0, 1, (40, 8))
    y = rng.normal(function(0.5, 0.3, x), 0.4)

    @soga.model
    def model():
        a, b = gauss(0.5, 0.5), gauss(0, 0.5)
        observe(gauss(function(a, b, x), 0.4) == y)
        return a, b

    @np.vectorize
    def log_density(a, b):
        return -0.5 * np.sum((y - function(a, b, x)) ** 2) / 0.16 - 2 * ((a - 0.5) ** 2 + b**2)

    means, stds, _ = on_grid(log_density, cells(-1, 2, 120), cells(-1.5, 2, 70))
    posterior = model.posterior()
    for own, mean, std in zip("ab", means, stds, strict=True):
        assert_near(posterior[own], mean, std)

"""One outer unknown is scanned along its line."""

import numpy as np
import pytest
from scipy import stats

from soga.inference.importance.quadrature import nodes
from tests.support import assert_near, cells, on_grid, only, program

LINES = {
    "two narrow modes of unequal mass": (
        "observe(gauss((x - 0.4) ** 2, 0.01) == 2)",
        lambda x: stats.norm.logpdf(2, (x - 0.4) ** 2, 0.01),
    ),
    "a narrow mode far out in the prior": (
        "observe(gauss(np.sinh(x), 0.5) == 200)",
        lambda x: stats.norm.logpdf(200, np.sinh(x), 0.5),
    ),
    "many waves": (
        "observe(gauss(np.sin(12 * x), 0.1) == 0.8)",
        lambda x: stats.norm.logpdf(0.8, np.sin(12 * x), 0.1),
    ),
    "a jump": (
        "observe(gauss(np.exp(x) if x > 0.3 else 0.2, 0.6) == 1)",
        lambda x: stats.norm.logpdf(1, np.where(x > 0.3, np.exp(x), 0.2), 0.6),
    ),
    "a spike on a plateau": (
        "observe(cauchy(x**3, 0.002) == 5)",
        lambda x: stats.cauchy.logpdf(5, x**3, 0.002),
    ),
}


@pytest.mark.parametrize("name", LINES)
def test_an_awkward_line_has_the_moments_and_the_evidence_of_a_fine_grid(name):
    statement, log_likelihood = LINES[name]
    posterior = program(f"x = gauss(0, 1)\n{statement}\nreturn x").posterior()
    (mean,), (std,), evidence = on_grid(
        lambda x: stats.norm.logpdf(x) + log_likelihood(x), cells(-8, 8, 800_000)
    )
    assert_near(only(posterior), mean, std)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.05)


@pytest.mark.parametrize("dimension", [1, 7, 32])
def test_the_fixed_points_are_as_even_as_scipys(dimension):
    own = stats.norm.cdf(nodes.normals(dimension, 256)).T
    theirs = [stats.qmc.Sobol(dimension, seed=seed).random(256) for seed in range(8)]
    assert (np.sort(np.floor(own * 256), axis=0) == np.arange(256)[:, None]).all()
    assert stats.qmc.discrepancy(own) < 1.2 * max(map(stats.qmc.discrepancy, theirs))


@pytest.mark.parametrize("seed", range(3))
def test_a_frequency_is_found_among_a_thousand_waves(seed):
    rng = np.random.default_rng(seed)
    t, true = rng.uniform(0, 100, 300), rng.uniform(1, 9)
    y = rng.normal(np.sin(2 * np.pi * true * t))
    body = "f = uniform(0, 10)\nobserve(gauss(np.sin(2 * np.pi * f * t), 1) == y)\nreturn f"

    def log_density(f):
        return -0.5 * ((y - np.sin(2 * np.pi * f[:, None] * t)) ** 2).sum(axis=1)

    (mean,), (std,), _ = on_grid(log_density, cells(true - 0.02, true + 0.02, 2000))
    assert_near(only(program(body, t=t, y=y).posterior()), mean, std)

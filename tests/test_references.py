"""The oracles take every distribution from SciPy, so they see a fault in one of soga's own."""

import math

import numpy as np
import pytest
from scipy import special, stats

import soga
from soga.distributions import families
from soga.testing import assert_agrees, enumerate_exact, monte_carlo
from tests.support import exactly, only, program

pytestmark = pytest.mark.filterwarnings("ignore::soga.AccuracyWarning")

# Untruncated Gaussian and lognormal data are conditioned on, and never reach their densities.
OBSERVED = {
    "GAUSS": "gauss(0, 0.4 + t, low=-1) == 1.5",
    "UNIFORM": "uniform(0, 1 + 3 * t) == 0.9",
    "BETA": "beta(1 + 4 * t, 2) == 0.7",
    "LAPLACE": "laplace(2 * t, 1) == 0.7",
    "LOGNORMAL": "lognormal(2 * t, 1, low=0.1) == 0.7",
    "EXPONENTIAL": "exponential(0.2 + 2 * t) == 0.7",
    "GAMMA": "gamma(1 + 2 * t, 1) == 0.7",
    "HALF_NORMAL": "half_normal(0.3 + t) == 0.7",
    "HALF_CAUCHY": "half_cauchy(0.3 + t) == 0.7",
    "STUDENT_T": "student_t(4, 2 * t) == 0.7",
    "CAUCHY": "cauchy(2 * t, 1) == 0.7",
    "WEIBULL": "weibull(2, 0.5 + t) == 0.7",
    "BERNOULLI": "bernoulli(0.1 + 0.8 * t, size=3) == [1, 1, 1]",
    "BINOMIAL": "binomial(5, 0.1 + 0.8 * t, size=2) == [1, 3]",
    "POISSON": "poisson(1 + 4 * t, size=2) == [1, 3]",
    "RANDINT": "randint(0, 2 + 4 * t, size=2) == [1, 2]",
    "GEOMETRIC": "geometric(0.1 + 0.8 * t, size=2) == [1, 3]",
    "NEGATIVE_BINOMIAL": "negative_binomial(3, 0.1 + 0.8 * t, size=2) == [1, 3]",
}


@pytest.fixture
def plant():
    """Tilts a family's density, for one test."""
    originals = {}

    def tilt(family):
        true = originals[family] = family.log_density

        def wrong(x, *shapes):
            return true(x, *shapes) + 3 * np.tanh(x) + 2 * sum(shapes) * np.ones_like(x)

        object.__setattr__(family, "log_density", wrong)

    yield tilt
    for family, true in originals.items():
        object.__setattr__(family, "log_density", true)


@pytest.mark.parametrize("name", OBSERVED)
def test_a_fault_in_a_familys_density_fails_agreement(name, plant):
    model = program(f"t = gauss(0, 1) > 0\nobserve({OBSERVED[name]})\nreturn t")
    assert_agrees(model, samples=5000)
    plant(getattr(families, name))
    with pytest.raises(AssertionError, match="the posterior differs"):
        assert_agrees(model, samples=5000)


@pytest.mark.parametrize("rest", ["0", "gauss(0, 1)"], ids=["enumerated", "sampled"])
def test_a_fault_in_a_table_of_probabilities_fails_agreement(rest, monkeypatch, plant):
    def faulty(table):
        family = families.tabulated(table)
        plant(family)
        return family

    model = program(f"return categorical([0.5, 0.3, 0.2]) + {rest}")
    assert_agrees(model, samples=5000)
    monkeypatch.setattr("soga.runtime.tabulated", faulty)
    with pytest.raises(AssertionError, match="the posterior differs"):
        assert_agrees(model, samples=5000)


@pytest.mark.parametrize(
    ("value", "true"),
    [
        ("weibull(1.5, 2)", stats.weibull_min(1.5, scale=2)),
        ("lognormal(0.5, 0.3)", stats.lognorm(0.3, scale=math.exp(0.5))),
        ("gauss(1, 2, low=9, high=12)", stats.truncnorm(4, 5.5, 1, 2)),
        ("exponential(2, high=1)", stats.truncexpon(2, scale=0.5)),
        ("flat(1, 4)", stats.uniform(1, 3)),
        ("geometric(0.3)", stats.geom(0.3)),
        ("negative_binomial(4, mean=6)", stats.nbinom(4, 0.4)),
        ("poisson(gamma(30, 0.5))", stats.nbinom(30, 1 / 3)),
        ("draw(stats.gamma(3, 1, 2))", stats.gamma(3, 1, 2)),
        ("draw(stats.uniform(2, 5))", stats.uniform(2, 5)),
        ("draw(stats.Normal(mu=1, sigma=3))", stats.norm(1, 3)),
        ("draw(stats.norm, gauss(1, 3), 4)", stats.norm(1, 5)),
        ("draw(stats.binom(6, beta(2, 3)))", stats.betabinom(6, 2, 3)),
        ("dirichlet([1, 2, 3])[1]", stats.beta(2, 4)),
        ("multinomial(9, [0.2, 0.3, 0.5])[1]", stats.binom(9, 0.3)),
        ("lkj(3, 2)[1, 2]", stats.beta(2.5, 2.5, -1, 2)),
        ("multivariate_gauss([1, 2], [[2, 1], [1, 5]]).sum()", stats.norm(3, 3)),
        ("np.linalg.det(gauss(0, 1, size=(3, 3))) > 0", stats.bernoulli(0.5)),
    ],
)
def test_monte_carlo_draws_from_the_true_distribution(value, true):
    found = only(monte_carlo(program(f"return {value}"), samples=10_000))
    places = true.ppf([0.05, 0.3, 0.6, 0.95])
    assert found.cdf(places) == pytest.approx(true.cdf(places), abs=0.02)


@pytest.mark.parametrize(
    ("body", "true"),
    [
        ("x = flat()\nobserve(gauss(x, 2) == 3)", stats.norm(3, 2)),
        ("x = flat(low=0)\nobserve(poisson(x) == 4)", stats.gamma(5)),
        ("x = flat()\nobserve(x + gauss(0, 2) == 3)", stats.norm(3, 2)),
        ("x = flat()\nfactor(-0.5 * (x - np.array([1, 3])) ** 2 + 1)", stats.norm(2, 0.5**0.5)),
    ],
)
def test_monte_carlo_weighs_flat_priors_and_factors(body, true):
    found = monte_carlo(program(f"{body}\nreturn x"), samples=40_000)["x"]
    assert (found.mean(), found.std()) == pytest.approx((true.mean(), true.std()), rel=0.04)


def test_enumeration_weighs_by_factors_too_small_for_a_float():
    found = enumerate_exact(program("k = geometric(0.5)\nfactor([-2000, -k])\nreturn k"))
    ratio = 0.5 / math.e
    assert found["k"].mean() == exactly(1 / (1 - ratio))
    assert found.log_evidence == exactly(math.log(ratio / (1 - ratio)) - 2000)


def test_monte_carlo_weighs_an_observed_count_however_unlikely():
    found = monte_carlo(program("p = uniform(0, 1)\nobserve(binomial(5000, p) == 900)\nreturn p"))
    assert found["p"].mean() == pytest.approx(901 / 5002, abs=4e-4)
    assert found.effective_sample_size > 1000


def test_monte_carlo_samples_a_result_that_is_passed_on_as_a_prior():
    first = program("c = bernoulli(0.3)\nreturn gauss(2, 1) if c else 0").posterior()

    @soga.model
    def second(prior):
        x = prior
        soga.observe(soga.gauss(x, 1) == 2)
        return x

    odds = 0.3 * stats.norm.pdf(0, 0, 2**0.5) / (0.7 * stats.norm.pdf(2))
    found = monte_carlo(second, only(first), samples=20_000)
    assert found["x"].mean() == pytest.approx(2 * special.expit(math.log(odds)), abs=0.03)

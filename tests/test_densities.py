"""The density that is read from weighted points is smooth, and keeps what is really there."""

import numpy as np
import pytest
from scipy import special, stats

from soga.mixtures.quantiles import Quantiles
from tests.support import cells, program

LINE = (-np.inf, np.inf)


def tabulated(function, dimensions, bounds=LINE, seed=0, count=4096):
    """A function of standard Gaussians, at quasi-random points with heavier tails."""
    proposal = stats.t(7, scale=1.1)
    z = proposal.ppf(stats.qmc.Sobol(dimensions, seed=seed).random(count).T)
    weights = special.softmax((stats.norm.logpdf(z) - proposal.logpdf(z)).sum(axis=0))
    return Quantiles(function(*z), weights, bounds, False, True)


def first(body):
    posterior = program(body).posterior()
    return posterior[posterior.names[0]]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("function", "dimensions", "true"),
    [
        (np.maximum, 2, stats.skewnorm(1)),
        (lambda a, b: a * a + b * b, 2, stats.chi2(2)),
        (lambda *z: -special.log_ndtr(z).sum(axis=0), 3, stats.gamma(3)),
        (np.divide, 2, stats.cauchy()),
    ],
)
def test_a_smooth_density_is_read_from_quasi_random_points(function, dimensions, true, seed):
    found, shares = tabulated(function, dimensions, true.support(), seed), cells(0, 1, 500)
    middle = true.ppf(np.linspace(0.15, 0.85, 200))
    assert found.pdf(middle) == pytest.approx(true.pdf(middle), rel=0.06)
    assert found.cdf(true.ppf(shares)) == pytest.approx(shares, abs=0.005)


def test_a_gap_stays_empty_and_the_density_adds_up_to_one():
    found = tabulated(lambda a, b: (a + b) / 2**0.5 + np.sign(a + b), 2)
    places = cells(-8, 8, 32000)
    assert found.pdf(cells(-0.95, 0.95, 50)).max() < 0.002
    assert found.pdf(np.array([-1.3, 1.3])) == pytest.approx(stats.norm.pdf(0.3), rel=0.06)
    assert found.pdf(places).mean() * 16 == pytest.approx(1, abs=0.005)


def test_ends_that_no_bound_tells_of_stay_steps():
    found = tabulated(lambda a, b: special.ndtr((a + b) / 2**0.5), 2)
    assert found.pdf(cells(0.03, 0.97, 100)) == pytest.approx(1, rel=0.06)
    assert found.pdf(np.array([-0.02, 1.02])).max() < 0.01


def test_a_singular_end_is_followed_over_decades():
    found = tabulated(lambda a, b: (a + b) ** 2 / 2, 2, (0, np.inf))
    places = np.geomspace(1e-3, 3, 50)
    assert found.pdf(places) == pytest.approx(stats.chi2(1).pdf(places), rel=0.1)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("count", [2, 3, 7, 30, 60, 300])
def test_few_or_lopsided_points_still_give_a_distribution(count, rough):
    rng = np.random.default_rng(count)
    for spread in (0, 3, 40):
        values, weights = rng.gamma(1, size=count), special.softmax(rng.normal(0, spread, count))
        found = Quantiles(values, weights, (0, np.inf), False, rough)
        quantiles = found.ppf(cells(0, 1, 50))
        assert np.isfinite(found.pdf(quantiles)).all()
        assert (np.diff(quantiles) >= 0).all()
        assert values.min() <= np.median(quantiles) * (1 + 1e-3)
        assert np.median(quantiles) <= values.max() * (1 + 1e-3)


def test_there_is_no_spike_beside_a_point_mass():
    x, places = first("x = gauss(0, 40)\nif x > 0:\n    x = 0\nreturn x"), -np.geomspace(0.01, 80)
    assert x.pdf(places) == pytest.approx(stats.norm.pdf(places, 0, 40), rel=0.06)


def test_a_density_over_many_decades_is_right():
    a = first(
        "a = lognormal(0, 3)\nb = gauss(np.log(a), 1)\nobserve(gauss(b, 2) == 1)\nreturn a, b"
    )
    true = stats.lognorm((45 / 14) ** 0.5, scale=np.exp(9 / 14))
    places = true.ppf(cells(0.01, 0.99, 100))
    assert a.pdf(places) == pytest.approx(true.pdf(places), rel=0.03)


def test_a_product_of_log_uniform_values_is_no_comb():
    x = first("return 10 ** uniform(-3, 2) * 10 ** uniform(0, 3) * uniform(0.1, 1)")
    logs = np.linspace(-1.5, 3, 100)
    rest = logs[:, None] - np.log10(cells(0.1, 1, 400))
    true = stats.trapezoid(3 / 8, 5 / 8, -3, 8).pdf(rest).mean(axis=1)
    assert x.pdf(10**logs) * 10**logs * np.log(10) == pytest.approx(true, rel=0.1)


def test_both_modes_and_the_valley_between_them_are_right():
    x = first("x = gauss(0.5, 2)\nobserve(gauss(x * x, 0.5) == 4)\nreturn x")
    places = cells(-3, 3, 1200)
    true = stats.norm.pdf(places, 0.5, 2) * stats.norm.pdf(4, places**2, 0.5)
    true /= true.mean() * 6
    assert x.pdf(places) == pytest.approx(true, rel=0.03, abs=0.003)


def test_mass_is_not_smeared_over_a_cliff_in_the_weights():
    from soga.mixtures.quantiles import Quantiles

    x = np.random.default_rng(0).uniform(0, 2, 1000)
    weights = np.where(x > 1.7, 1, 1e-5)
    own = Quantiles(x, weights / weights.sum(), (-np.inf, np.inf), False, True)
    assert own.ppf(np.array([0.01, 0.025])) == pytest.approx([1.703, 1.7075], abs=0.008)


@pytest.mark.parametrize("method", ["auto", "sampling"])
def test_a_density_meets_its_bound_without_a_spike(method):
    body = "s, k = uniform(1, 9), uniform(0.5, 4)\nobserve(weibull(k, s, size=4) == t)\nreturn s"
    t, x = np.array([0.6, 2.4, 1.1, 5.0]), np.append(cells(1, 9, 800), [9 - 1e-5, 9])
    law = stats.weibull_min(cells(0.5, 4, 200)[:, None, None], scale=x[:, None])
    true = np.exp(law.logpdf(t).sum(axis=-1)).sum(axis=0)
    true /= true[:-2].sum() / 100
    found = program(body, t=t).options(method=method, tolerance=0.03).posterior()["s"]
    assert found.pdf(x) == pytest.approx(true, abs=0.04 * true.max())
    assert found.pdf([9.001, np.inf]).tolist() == [0, 0]


def test_the_masses_of_many_outcomes_are_smooth_but_keep_a_real_spike():
    found = first("n = poisson(6 * gamma(10, 1))\nreturn 50 if n > 90 else n")
    k, law = np.arange(35, 80), stats.nbinom(10, 1 / 7)
    assert found.pmf(k) == pytest.approx(law.pmf(k) + law.sf(90) * (k == 50), rel=0.05)

"""Small models that a comparison of two approximations cannot tell are wrong. None may warn."""

import math

import numpy as np
import pytest
from scipy import special, stats

import soga
from examples import nonlinear_models
from soga import (
    bernoulli,
    beta,
    exponential,
    gamma,
    gauss,
    half_normal,
    observe,
    poisson,
    randint,
    uniform,
)
from tests.judge import (
    assert_quantiles,
    assert_reference,
    assert_weighted,
    patience,
    published,
    result,
)
from tests.support import assert_near, cells, only, program

within_patience = pytest.fixture(autouse=True)(patience)


def result_of(body):
    return only(program(body).posterior())


@pytest.mark.parametrize(
    ("text", "function", "first", "second", "noise", "seen"),
    [
        ("u / v", np.divide, (100, 5), (10, 2), 0.5, 14),
        ("math.atan2(u, v)", np.arctan2, (1, 0.05), (0, 1), 0.05, 2),
    ],
)
def test_a_function_of_two_values_can_be_observed(text, function, first, second, noise, seen):
    found = result_of(
        f"u, v = gauss{first}, gauss{second}\nobserve(gauss({text}, {noise}) == {seen})\nreturn v"
    )
    u = stats.norm.ppf(cells(0, 1, 500), *first)[:, None]
    v = second[0] + second[1] * cells(-5.2, 5.2, 2000)
    likelihood = np.exp(-0.5 * ((seen - function(u, v)) / noise) ** 2).sum(axis=0)
    assert_weighted(found, v, likelihood * stats.norm.pdf(v, *second))


def ratio_below_seven():
    time = cells(0, 30, 3000)
    return 0.01 * stats.norm.pdf(time, 10, 2) @ stats.norm.cdf(7 * time, 100, 5)


@pytest.mark.parametrize(
    ("event", "probability"),
    [
        ("gauss(100, 5) / gauss(10, 2) < 7", ratio_below_seven()),
        ("np.hypot(gauss(0, 1) - 4, gauss(0, 1)) < 0.1", stats.ncx2.cdf(0.1**2, 2, 4**2)),
        ("min(exponential(1), exponential(1)) < 1e-6", 2e-6),
        ("bernoulli(lognormal(-7, 1))", math.exp(-7 + 0.5)),
    ],
)
def test_a_returned_probability_is_right_to_a_tenth(event, probability):
    assert result_of(f"return {event}").mean() == pytest.approx(probability, rel=0.1)


@pytest.mark.parametrize(
    ("ratio", "mean", "variance"),
    [
        ("gauss(10, 1) / gamma(3, 1)", 5, 25.5),
        ("lognormal(0, 1) / lognormal(0, 1)", *stats.lognorm.stats(2**0.5)),
    ],
)
def test_a_ratio_keeps_the_variance_in_its_long_tail(ratio, mean, variance):
    assert_near(result_of(f"return {ratio}"), mean, variance**0.5)


def test_an_equality_holds_at_both_of_its_roots():
    found = result_of("x = gauss(0, 1)\nobserve((x - 1) ** 2 == 2)\nreturn x")
    roots = np.array([1 - 2**0.5, 1 + 2**0.5])
    assert_weighted(found, roots, stats.norm.pdf(roots))


def test_a_narrow_window_in_a_tail_holds_the_posterior():
    found = result_of("x = gauss(4, 1)\nobserve(abs(x) < 0.01)\nreturn x")
    x = cells(-0.01, 0.01, 1000)
    assert_weighted(found, x, stats.norm.pdf(x, 4))


def test_the_mass_in_a_window_weighs_two_hypotheses():
    def model():
        rare = bernoulli(0.001)
        observe(abs(gauss(0 if rare else 4, 1)) < 0.01)
        return rare

    masses = (stats.norm.cdf(0.01, [0, 4]) - stats.norm.cdf(-0.01, [0, 4])) * [0.001, 0.999]
    assert result(model).mean() == pytest.approx(masses[0] / masses.sum(), rel=0.02)


@pytest.mark.parametrize("readings", [[1] * 10 + [2] * 10, [1, 2] * 10], ids=["sorted", "mixed"])
def test_rounded_readings_are_windows_in_any_order(readings):
    def model():
        mu, sigma = gauss(0, 2), half_normal(1)
        observe(np.round(gauss(mu, sigma, size=20)) == readings)
        return sigma

    mu, sigma = cells(-1, 4, 1500)[:, None], cells(0, 4, 400)
    ones, twos = np.diff([special.ndtr((edge - mu) / sigma) for edge in (0.5, 1.5, 2.5)], axis=0)
    prior = stats.norm.pdf(mu, 0, 2) * stats.norm.pdf(sigma)
    assert_weighted(result(model), sigma, prior * ones**10 * twos**10)


def test_clipped_readings_are_censored_at_both_ends():
    readings = np.random.default_rng(0).normal(1, 1, 200).clip(0, 1.5)

    def model():
        mu, sigma = gauss(0, 5), half_normal(3)
        observe(np.clip(gauss(mu, sigma, size=200), 0, 1.5) == readings)
        return sigma

    mu, sigma = cells(0, 2, 100)[:, None], cells(0.4, 2.2, 100)
    inside = readings[(0 < readings) & (readings < 1.5)]
    log = (
        stats.norm.logpdf(mu, 0, 5)
        + stats.norm.logpdf(sigma, 0, 3)
        + stats.norm.logpdf(inside[:, None, None], mu, sigma).sum(axis=0)
        + np.sum(readings == 0) * stats.norm.logcdf(0, mu, sigma)
        + np.sum(readings == 1.5) * stats.norm.logsf(1.5, mu, sigma)
    )
    assert_weighted(result(model), sigma, special.softmax(log))


# The last two have no variance, and may say so.
@pytest.mark.filterwarnings("ignore::soga.AccuracyWarning")
@pytest.mark.parametrize(
    ("value", "cdf"),
    [
        ("lognormal(0, 3)", stats.lognorm(3).cdf),
        ("draw(stats.loguniform(1e-6, 1))", stats.loguniform(1e-6, 1).cdf),
        (
            "math.prod(uniform(0, 1) for _ in range(8))",
            lambda x: stats.gamma.sf(-math.log(max(x, 1e-300)), 8),
        ),
        ("gauss(0, 1) ** 2", stats.chi2(1).cdf),
        ("half_cauchy(1)", stats.halfcauchy.cdf),
        ("gauss(0, 1) / gauss(0, 1)", stats.cauchy.cdf),
    ],
)
def test_quantiles_are_right_whatever_the_shape(value, cdf):
    assert_quantiles(result_of(f"return {value}"), cdf)


@pytest.mark.parametrize("count", [7, 200])
def test_each_of_many_results_keeps_its_shape(count):
    found = result_of(f"return np.exp(gauss(gauss(0, 1), 0.5, size={count}))")
    assert_quantiles(found[0], stats.lognorm(math.hypot(1, 0.5)).cdf)


def test_a_link_that_is_a_logit_only_in_the_middle_is_not_taken_for_one():
    def model():
        t = gauss(8, 1)
        p = special.expit(np.interp(t, [-5, 5], [-5, 5]))
        observe(bernoulli(p, size=5) == np.zeros(5))
        return t

    t = cells(-5, 16, 4000)
    assert_weighted(result(model), t, stats.norm.pdf(t, 8) * special.expit(-t.clip(-5, 5)) ** 5)


def test_an_observed_bound_keeps_a_parameter_valid():
    def model():
        rates = gauss([0, 3], 1)
        observe(0 < rates[0] < rates[1])
        observe(exponential(rates[bernoulli(0.5)]) == 2.0)
        return rates

    slow, fast = cells(0, 8, 800)[:, None], cells(0, 8, 801)
    prior = stats.norm.pdf(slow) * stats.norm.pdf(fast, 3) * (slow < fast)
    likelihood = stats.expon.pdf(2, scale=1 / slow) + stats.expon.pdf(2, scale=1 / fast)
    assert_weighted(result(model)[0], slow, prior * likelihood)


def test_an_overflow_far_out_in_a_prior_is_no_error():
    found = result_of("""
        size = lognormal(0, half_cauchy(2))
        observe(bernoulli(special.expit(size * gauss(0, 1))) == 1)
        return size > 1
    """)
    assert found.mean() == pytest.approx(0.5, rel=0.05)  # By symmetry, the datum says nothing.


def test_a_change_point_is_summed_over():
    rng = np.random.default_rng(0)
    counts = np.concatenate([rng.poisson(18, 45), rng.poisson(23, 29)])

    @soga.model
    def model():
        early, late, day = exponential(0.05), exponential(0.05), randint(0, 74)
        observe(poisson(np.where(np.arange(74) < day, early, late)) == counts)
        return late, early, day

    # Given the day, each rate has a gamma posterior. Rows are before the day, and from it on.
    before, days = np.append(0, counts.cumsum()), np.arange(75)
    shapes, rates = (
        1 + np.array([before, counts.sum() - before]),
        0.05 + np.array([days, 74 - days]),
    )
    chances = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=0))
    means, variances = stats.gamma.stats(shapes[1], scale=1 / rates[1])
    mean = chances @ means
    std = np.sqrt(chances @ (variances + (means - mean) ** 2))
    assert_near(model.posterior()["late"], mean, std)


def test_a_transformed_draw_is_observed_with_its_jacobian():
    lifetimes = stats.weibull_min.rvs(0.8, scale=3, size=10, random_state=2)

    def model():
        scale, shape = uniform(0.1, 10.1), uniform(0.1, 5.1)
        for lifetime in lifetimes:
            observe(scale * exponential(1) ** (1 / shape) == lifetime)
        return shape

    scale, shape = cells(0.1, 10.1, 200)[:, None], cells(0.1, 5.1, 200)
    log = stats.weibull_min.logpdf(lifetimes[:, None, None], shape, scale=scale).sum(axis=0)
    assert_weighted(result(model), shape, special.softmax(log))


def test_a_rate_for_each_datum_is_integrated_out():
    waits = stats.lomax.rvs(3, scale=2, size=30, random_state=1)

    def model():
        shape, rate = gamma(2, 0.5), gamma(2, 0.5)
        observe(exponential(gamma(shape, rate, size=30)) == waits)
        return shape

    shape, rate = cells(0, 30, 200)[:, None], cells(0, 25, 200)
    log = stats.lomax.logpdf(waits[:, None, None], shape, scale=rate).sum(axis=0)
    log += stats.gamma.logpdf(shape, 2, scale=2) + stats.gamma.logpdf(rate, 2, scale=2)
    assert_weighted(result(model), shape, special.softmax(log))


def test_garch_gives_the_reference_posterior():
    data, truth = published("garch")
    assert_reference(nonlinear_models.garch.posterior(data["y"], data["sigma1"]), truth)


def test_two_groups_of_unknown_spread_give_the_reference_posterior():
    data, truth = published("mixture")
    assert_reference(nonlinear_models.two_groups.posterior(data["y"]), truth)


def test_a_hidden_markov_model_of_unknown_parameters_gives_the_reference_posterior():
    data, truth = published("drive")

    @soga.model
    def model(first, second, prior_counts):
        up = beta(prior_counts[:, 1], prior_counts[:, 0])
        phi, lam = gauss([0, 3], 1), gauss([0, 3], 1)
        observe(0 < phi[0] < phi[1] and 0 < lam[0] < lam[1])
        state = bernoulli(0.5)
        for t in range(len(first)):
            if t > 0:
                state = bernoulli(up[state])
            observe(exponential(phi[state]) == first[t])
            observe(exponential(lam[state]) == second[t])
        return up, phi, lam

    assert_reference(model.posterior(data["u"], data["v"], data["alpha"]), truth)

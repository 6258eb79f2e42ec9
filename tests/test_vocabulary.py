"""Models as a user of Stan or PyMC would state them: families, matrices and equations."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import soga
from examples import differential_equations, nonlinear_models, posteriordb
from soga import (
    bernoulli,
    draw,
    gamma,
    gauss,
    half_cauchy,
    half_normal,
    lognormal,
    observe,
    poisson,
    randint,
    student_t,
    uniform,
)
from tests.judge import assert_reference, assert_weighted, patience, published, result
from tests.support import assert_near, cells, program

within_patience = pytest.fixture(autouse=True)(patience)


def test_a_frozen_scipy_distribution_takes_a_random_scale():
    def model():
        scale = uniform(0.5, 3)
        observe(draw(stats.weibull_min(2, scale=scale)) == 1.2)
        return scale

    scale = cells(0.5, 3, 2000)
    assert_weighted(result(model), scale, stats.weibull_min.pdf(1.2, 2, scale=scale))


def test_a_discrete_scipy_family_of_a_random_count_is_exact():
    def model():
        animals = randint(50, 500)
        observe(draw(stats.hypergeom, animals, 23, 19) == 4)
        return animals

    animals = np.arange(50, 501)
    assert_weighted(result(model), animals, stats.hypergeom.pmf(4, animals, 23, 19), 1e-9)


def test_counts_update_a_dirichlet_of_forty_shares():
    counts = np.arange(40)

    def model():
        shares = soga.dirichlet(np.ones(40))
        observe(soga.multinomial(counts.sum(), shares) == counts)
        return shares

    true = stats.dirichlet(counts + 1)
    assert_near(result(model), true.mean(), true.var() ** 0.5)


def test_a_negative_binomial_by_its_mean_learns_its_dispersion():
    counts = stats.nbinom.rvs(3, 0.3, size=60, random_state=0)

    def model():
        n, mean = gamma(2, 0.5), gamma(2, 0.2)
        observe(soga.negative_binomial(n, mean=mean, size=60) == counts)
        return n

    n, mean = cells(0.2, 25, 200)[:, None], cells(3, 14, 60)
    log = stats.nbinom.logpmf(counts[:, None, None], n, n / (n + mean)).sum(axis=0)
    log += stats.gamma.logpdf(n, 2, scale=2) + stats.gamma.logpdf(mean, 2, scale=5)
    assert_weighted(result(model), n, special.softmax(log))


def test_a_truncated_draw_is_normalised_for_each_value_of_its_mean():
    values = stats.truncnorm.rvs(0.5, np.inf, -0.5, size=40, random_state=0)

    def model():
        mu = gauss(0, 2)
        observe(gauss(mu, 1, low=0, size=40) == values)
        return mu

    mu = cells(-6, 3, 1000)
    log = (stats.norm.logpdf(values[:, None], mu) - stats.norm.logsf(0, mu)).sum(axis=0)
    assert_weighted(result(model), mu, special.softmax(log + stats.norm.logpdf(mu, 0, 2)))


def test_a_factor_of_an_array_adds_all_its_log_weights():
    bearings = np.array([0.3, 0.9, -0.2])

    def model():
        angle = uniform(-np.pi, np.pi)
        soga.factor(2 * np.cos(angle - bearings))
        return angle

    angle = cells(-np.pi, np.pi, 2000)
    likelihood = stats.vonmises.pdf(bearings[:, None], 2, angle).prod(axis=0)
    assert_weighted(result(model), angle, likelihood)


def test_a_regression_under_flat_priors_gives_the_reference_posterior():
    data, truth = published("earnings")

    @soga.model
    def model(heights, earnings):
        b, sigma = soga.flat(size=2), soga.flat(low=0)
        observe(gauss(b[0] + b[1] * heights, sigma) == earnings)
        return b, sigma

    assert_reference(model.posterior(data["height"], data["earn"]), truth)


def test_a_flat_prior_that_the_data_leave_undetermined_is_an_error():
    with pytest.raises(soga.ModelError):
        program("a, b = flat(), flat()\nobserve(gauss(a + b, 1) == 3)\nreturn a").posterior()


def test_a_correlation_is_learnt_under_an_lkj_prior():
    pairs = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 25)

    def model():
        correlation = soga.lkj(2, 2)
        observe(soga.multivariate_gauss(np.zeros(2), correlation, size=25) == pairs)
        return correlation[0, 1]

    r, (first, second) = cells(-1, 1, 2000), pairs.T[:, :, None]
    log = stats.norm.logpdf(second, r * first, np.sqrt(1 - r * r)).sum(axis=0)
    assert_weighted(result(model), r, (1 - r * r) * special.softmax(log))


@soga.model
def gaussian_process_by_cholesky(places, counts):
    rho, alpha = gamma(25, 4), half_normal(2)
    root = np.linalg.cholesky(nonlinear_models.squared_exponential(places, rho, alpha))
    f = root @ gauss(0, 1, size=len(places))
    observe(poisson(np.exp(f)) == counts)
    return rho, alpha, f


@pytest.mark.parametrize(
    "model",
    [nonlinear_models.gaussian_process, gaussian_process_by_cholesky],
    ids=["drawn", "root"],
)
def test_a_gaussian_process_under_counts_gives_the_reference_posterior(model):
    data, truth = published("gp")
    assert_reference(model.posterior(data["x"], data["k"]), truth)


def test_a_differential_equation_gives_the_reference_posterior():
    _, truth = published("lynx")
    assert_reference(differential_equations.predators.posterior(*posteriordb.pelts()), truth)


def test_a_root_finder_is_called_point_by_point():
    def depth_at(flow):
        return optimize.brentq(lambda depth: depth**3 + depth - float(flow), 0, 100)

    def model():
        flow = gamma(4, 1)
        observe(gauss(depth_at(flow), 0.1) == 1.2)
        return flow

    depth = cells(0, 4, 2000)
    flow, slope = depth**3 + depth, 3 * depth**2 + 1
    weights = stats.gamma.pdf(flow, 4) * slope * stats.norm.pdf(1.2, depth, 0.1)
    assert_weighted(result(model), flow, weights)


def test_item_response_with_discriminations_gives_the_reference_posterior():
    data, truth = published("irt")

    @soga.model
    def model(answers):
        items, people = answers.shape
        scales, mu = half_cauchy(2, size=3), gauss(0, 5)
        ability = gauss(0, scales[0], size=people)
        a, b = lognormal(0, scales[1], size=items), gauss(mu, scales[2], size=items)
        observe(bernoulli(special.expit(a[:, None] * (ability - b[:, None]))) == answers)
        return scales, mu, b

    post = model.posterior(data["y"])
    assert_reference(post, truth, 0.1)
    assert np.min(post["scales"].interval(0.999)) > 0


def test_a_curve_whose_noise_is_a_curve_gives_the_reference_posterior():
    data, truth = published("crash_test")

    def curve(basis, frequencies):
        size = student_t(3, 0, 36, low=0)
        length = draw(stats.invgamma(1.124909, scale=0.0177))
        decay = np.exp(-0.25 * (length * frequencies.ravel()) ** 2)
        spectrum = size * (2 * np.pi) ** 0.25 * np.sqrt(length) * decay
        return size, basis @ (spectrum * gauss(0, 1, size=len(frequencies)))

    @soga.model
    def model():
        level, log_noise = student_t(3, -13, 36), student_t(3, 0, 10)
        size, signal = curve(data["Xgp_1"], data["slambda_1"])
        _, noise = curve(data["Xgp_sigma_1"], data["slambda_sigma_1"])
        observe(gauss(level + signal, np.exp(log_noise + noise)) == data["Y"])
        return level, log_noise, size

    post = model.posterior()
    assert_reference(post, truth, 0.1)
    assert min(post["size"].interval(0.999)) > 0

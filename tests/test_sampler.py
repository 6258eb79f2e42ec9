"""The sampler: what it answers, what it says of its error, and where it declines."""

import contextlib

import numpy as np
import pytest
from scipy import special, stats

import soga
from soga import bernoulli, flat, gauss, half_normal, lognormal, observe, poisson
from soga.inference import methods
from soga.inference.hamiltonian import diagnostics, metric
from tests.support import assert_near, cells, on_grid, only, program

RANDOM = np.random.default_rng(0)
READINGS = RANDOM.normal(1.0, RANDOM.lognormal(0, 0.6, (16, 1)), (16, 5))
TABLE = np.outer(RANDOM.normal(size=8), RANDOM.normal(size=8)) + RANDOM.normal(0, 0.5, (8, 8))
CHECK = 0.07
"""The tolerance is two standard errors, and a test makes many comparisons."""

sampled = soga.model(method="sampling")


def spreads(readings):
    mu, tau = gauss(0, 2), half_normal(1)
    sigma = lognormal(0, tau, size=len(readings))
    observe(gauss(mu, sigma[:, None], size=readings.shape) == readings)
    again = gauss(mu, 0.1)
    return mu, tau, again


def test_groups_with_spreads_of_their_own_agree_with_a_grid():
    mu, tau, logs = np.linspace(0, 2, 101), np.arange(0.01, 2.5, 0.02), np.linspace(-5, 5, 1001)
    joint = np.outer(stats.norm.pdf(mu, 0, 2), stats.halfnorm.pdf(tau)) * 0.02**2
    for row in READINGS:
        fits = stats.norm.pdf(row[:, None, None], mu[:, None], np.exp(logs)).prod(axis=0)
        joint *= fits @ stats.norm.pdf(logs[:, None], 0, tau) * 0.01
    post = soga.model(spreads).posterior(READINGS)
    assert post.method == "Hamiltonian Monte Carlo over 18 unknowns"
    assert post.error == max(post[name].error for name in post.names) <= 0.05
    assert min(post[name].error for name in post.names) < post.error
    assert post.log_evidence == pytest.approx(np.log(joint.sum()), abs=0.1)
    for name, values, axis, noise in ("mu", mu, 1, 0), ("tau", tau, 0, 0), ("again", mu, 1, 0.1):
        weights = joint.sum(axis=axis) / joint.sum()
        mean = weights @ values
        assert_near(post[name], mean, np.sqrt(weights @ (values - mean) ** 2 + noise**2))


@pytest.mark.parametrize("noise", [0.01, 1.0, 10.0], ids=["centred", "mixed", "not centred"])
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_funnel_is_followed_whatever_the_data_and_the_spelling(noise, by_hand):
    errors = noise * np.geomspace(0.2, 5, 20)
    y = np.random.default_rng(1).normal(0, np.hypot(1, errors))

    @sampled
    def model():
        tau = half_normal(3)
        effects = tau * gauss(0, 1, size=20) if by_hand else gauss(0, tau, size=20)
        observe(gauss(effects, errors) == y)
        return tau

    def log_density(tau):
        fits = stats.norm.logpdf(y, 0, np.hypot(tau[:, None], errors)).sum(axis=1)
        return fits + stats.halfnorm.logpdf(tau, scale=3)

    (mean,), (std,), evidence = on_grid(log_density, cells(0, 20, 20_000))
    post = model.posterior()
    assert_near(post["tau"], mean, std, CHECK)
    assert post.log_evidence == pytest.approx(evidence, abs=0.1)


PRIORS = {
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "beta(0.5, 2)": stats.beta(0.5, 2),
    "gamma(400, 200)": stats.gamma(400, scale=1 / 200),
    "laplace(0, 1)": stats.laplace,
    "gauss(0, 2, high=0.5)": stats.truncnorm(-np.inf, 0.25, scale=2),
    "student_t(3, 0, 1, low=0)": stats.t(3),
    "draw(stats.invgamma, 3, scale=2)": stats.invgamma(3, scale=2),
    "draw(stats.triang(0.3, -1, 4))": stats.triang(0.3, -1, 4),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_each_kind_of_support_gets_the_right_posterior_and_evidence(prior):
    def log_density(x):
        own = PRIORS[prior].logpdf(x)
        own = np.where(x > 0, own + np.log(2), -np.inf) if "low=0" in prior else own
        return own + stats.norm.logpdf(1.2, x, 0.7)

    (mean,), (std,), evidence = on_grid(log_density, cells(-5, 7, 1_200_000))
    model = program(f"x = {prior}\nobserve(gauss(x, 0.7) == 1.2)\nreturn x")
    post = model.options(method="sampling").posterior()
    assert post.method == "Hamiltonian Monte Carlo over 1 unknown"
    assert_near(post["x"], mean, std, CHECK)
    assert post.log_evidence == pytest.approx(evidence, abs=0.05)


def test_ordered_flat_draws_are_order_statistics():
    @sampled
    def model():
        x = flat(size=8)
        observe(x[:-1] < x[1:])
        observe(gauss(x, 1) == np.full(8, 1000.0))
        return x

    true = np.sort(np.random.default_rng(0).normal(1000, 1, (400_000, 8)))
    assert_near(only(model.posterior()), true.mean(axis=0), true.std(axis=0), CHECK)


def test_a_long_regression_keeps_its_evidence_when_its_rows_are_reduced():
    rng = np.random.default_rng(3)
    x, spread = rng.normal(size=(200, 3)), rng.uniform(0.5, 2, 200)
    y = rng.normal(x @ [1, 0, -1], 0.5 * spread)

    @sampled
    def model():
        sigma = half_normal(1)
        observe(gauss(x @ gauss(0, 2, size=3), sigma * spread) == y)
        return sigma

    @np.vectorize
    def log_density(sigma):
        covariance = 4 * x @ x.T + np.diag((sigma * spread) ** 2)
        return stats.multivariate_normal.logpdf(y, cov=covariance) + stats.halfnorm.logpdf(sigma)

    (mean,), (std,), evidence = on_grid(log_density, cells(0.3, 0.8, 50))
    post = model.posterior()
    assert_near(post["sigma"], mean, std, CHECK)
    assert post.log_evidence == pytest.approx(evidence, abs=0.1)


def test_discrete_unknowns_are_summed_out_and_drawn_afterwards():
    @sampled
    def model():
        rate = soga.gamma(30, 0.5)
        count, is_off = poisson(rate), bernoulli(0.3)
        observe(gauss(count + 10 * is_off, 4) == 85)
        return count, is_off

    count, is_off = np.arange(300)[:, None], np.arange(2)
    joint = stats.nbinom.pmf(count, 30, 1 / 3) * stats.bernoulli.pmf(is_off, 0.3)
    joint *= stats.norm.pdf(85, count + 10 * is_off, 4)
    post = model.posterior()
    assert post.log_evidence == pytest.approx(np.log(joint.sum()), abs=0.05)
    for name, values in ("count", count), ("is_off", is_off):
        mean = (joint * values).sum() / joint.sum()
        std = np.sqrt((joint * (values - mean) ** 2).sum() / joint.sum())
        assert_near(post[name], mean, std, CHECK)


def test_only_a_true_point_mass_is_kept_as_one():
    @soga.model(tolerance=0.2)
    def model():
        mu, _, _ = spreads(READINGS)
        return max(mu, 1.0)

    marginal = only(model.posterior())
    values = marginal.ppf(np.linspace(0.001, 0.999, 2000))
    assert values.min() == 1.0
    assert marginal.pmf(1.0) > 0.01
    assert not marginal.pmf(values[values > 1]).any()


def test_the_seed_decides_the_answer_and_the_threads_do_not():
    def mean(**options):
        return soga.model(spreads).options(tolerance=1, **options).posterior(READINGS)["tau"].mean()

    assert mean() == mean(seed=0, threads=1) != mean(seed=1)


def signs(centre):
    left, right = gauss(centre, 1, size=8), gauss(0, 1, size=8)
    observe(gauss(left[:, None] * right, 0.5) == TABLE)
    return left, left[0] * right[0]


def test_a_sign_that_the_data_leave_open_gives_both_modes_alike():
    left = sampled(signs).posterior(0.0)["left"]
    assert left.mean() / left.std() == pytest.approx(np.zeros(8), abs=CHECK)


def test_a_sign_that_only_the_prior_tells_is_kept_and_warned_of():
    match = r"(?s)Doubtful: `left`.*separate modes"
    with pytest.warns(soga.AccuracyWarning, match=match) as caught:
        post = sampled(signs).posterior(0.02)
    assert post.names[1] not in str(caught[0].message).partition("Doubtful")[2].split("\n")[0]
    assert post["left"].error > 0.5 > 0.05 > post[post.names[1]].error
    assert np.all(post["left"].ppf(0.05) < 0)
    assert np.all(post["left"].ppf(0.95) > 0)


def test_a_result_with_no_variance_is_named_and_has_its_quantiles():
    model = program("x = gauss(0, 1)\nobserve(gauss(x, 1) == 0)\nratio = 1 / x\nreturn x, ratio")
    with pytest.warns(soga.AccuracyWarning, match="no variance"):
        post = model.options(method="sampling").posterior()
    assert post["x"].error <= 0.05 < post["ratio"].error
    assert special.ndtr(2**0.5 / post["ratio"].ppf(0.75)) == pytest.approx(0.75, abs=0.03)


def test_a_flat_prior_that_the_data_leave_free_is_an_error():
    model = program("x = flat(low=0)\nobserve(bernoulli(x / (1 + x)) == 1)\nreturn x")
    with pytest.raises(soga.ModelError, match="undetermined"):
        model.options(method="sampling").posterior()


@pytest.mark.parametrize(
    "options", [{"method": "nuts"}, {"method": "sampling", "order": 2}, {"seed": -1}, {"seed": 0.5}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(soga.ModelError, match=next(iter(options))):
        soga.model(spreads).options(**options)


def test_the_error_counts_memory_a_shared_drift_and_a_chain_apart():
    values = np.random.default_rng(2).normal(size=(1, 800, 16))
    plain = diagnostics.errors(values)
    assert plain.means == pytest.approx(2 / np.sqrt(values.size), rel=0.2)
    assert plain.apart == 0
    repeated = diagnostics.errors(values[:, :200].repeat(4, axis=1))
    assert repeated.means == pytest.approx(4 / np.sqrt(values.size), rel=0.2)
    assert diagnostics.errors(values + np.linspace(0, 1, 800)[:, None]).means > 0.15
    assert diagnostics.errors(values + (np.arange(16) == 3)).apart > 0.8


def test_the_metric_of_a_gaussian_is_exact_from_points_anywhere():
    rng = np.random.default_rng(4)
    root = rng.normal(size=(6, 6))
    covariance, points = root @ root.T, rng.uniform(-1, 1, (6, 200))
    start = metric.diagonal(np.ones((6, 1)))
    found = metric.learnt(points, -np.linalg.solve(covariance, points), start, rng)
    ratios = np.linalg.eigvals(np.linalg.solve(covariance, found.velocities(np.eye(6))))
    assert np.abs(np.log(ratios)).max() <= np.log(1.3)


def test_chains_find_their_way_into_a_long_ordering_with_a_cap():
    @sampled
    def model():
        p = soga.uniform(0, 1, size=15)
        observe(p[:-1] < p[1:])
        observe(p[-1] < 0.7)
        return p

    true = stats.beta(np.arange(1, 16), np.arange(15, 0, -1), scale=0.7)
    assert_near(only(model.posterior()), true.mean(), true.std(), CHECK)


def test_a_mode_that_fits_the_data_against_the_prior_is_never_lost_in_silence(monkeypatch):
    monkeypatch.setattr(methods, "_SAMPLING_WORK", 2e6)
    y = np.random.default_rng(0).normal(12, 0.3, 30)

    @soga.model
    def model():
        mu, spread = gauss(0, 0.9), soga.half_cauchy(1)
        observe(gauss(soga.student_t(7, mu, spread, size=30), 0.3) == y)
        return mu

    shares = stats.t.ppf(cells(0, 1, 200), 7)

    @np.vectorize
    def log_density(mu, spread):
        fits = np.exp(-0.5 * ((y[:, None] - mu - spread * shares) / 0.3) ** 2).mean(axis=1)
        return np.log(fits).sum() - 0.5 * (mu / 0.9) ** 2 - np.log1p(spread**2)

    # The other mode, with a large spread, has 1e-7 of the mass.
    (mean, _), (std, _), _ = on_grid(log_density, cells(11.5, 12.4, 45), cells(0, 0.6, 30))
    with contextlib.suppress(soga.AccuracyWarning):
        assert_near(only(model.posterior()), mean, std, CHECK)

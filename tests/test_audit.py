"""Models that an approximation gets wrong when it judges itself. The truth is by quadrature."""

import math

import numpy as np
import pytest
from scipy import special, stats
from scipy.special import expit, logsumexp

import soga
from benchmarks import studies
from soga import bernoulli, beta, binomial, gamma, gauss, half_normal, lognormal, observe, randint
from soga.inference.audit import symmetries
from soga.testing.studies import study
from tests.judge import assert_weighted
from tests.support import assert_near, only

N = stats.norm.logpdf


def weights(logs):
    return np.exp(logs - logs.max())


@soga.model
def coins(heads):
    biased = bernoulli(0.5)
    observe(binomial(200, expit(gauss(0, 5, size=6)) if biased else 0.5, size=6) == heads)
    return biased


HEADS = np.array([121, 79, 124, 84, 116, 130])


def test_each_side_of_a_switch_has_its_own_evidence():
    odds, step = np.linspace(-3, 3, 3001, retstep=True)
    each = N(odds, 0, 5) + stats.binom.logpmf(HEADS[:, None], 200, expit(odds))
    biased = (logsumexp(each, axis=1) + np.log(step)).sum()
    fair = stats.binom.logpmf(HEADS, 200, 0.5).sum()
    post = coins.posterior(HEADS)
    assert post["biased"].mean() == pytest.approx(expit(biased - fair), abs=0.01)
    assert post.log_evidence == pytest.approx(np.logaddexp(biased, fair) - np.log(2), abs=0.1)


def test_a_scale_over_thousands_of_groups_has_no_bias():
    @soga.model
    def m(group, y):
        tau = half_normal(2)
        observe(bernoulli(expit(gauss(0, tau, size=count)[group])) == y)
        return tau

    count, rng = 3000, np.random.default_rng(0)
    y = rng.random((count, 6)) < expit(rng.normal(0, 2, (count, 1)))
    z, w = np.polynomial.hermite_e.hermegauss(150)
    tau, step = np.linspace(1.6, 2.5, 91, retstep=True)
    p, logs = expit(tau[:, None] * z), N(tau, 0, 2) + np.log(2 * step)
    for ones, groups in enumerate(np.bincount(y.sum(axis=1))):
        logs += groups * np.log(p**ones * (1 - p) ** (6 - ones) @ w / w.sum())
    post = m.posterior(np.repeat(np.arange(count), 6), y.ravel())
    assert_weighted(post["tau"], tau, weights(logs))
    assert post.log_evidence == pytest.approx(logsumexp(logs), abs=0.1)


@soga.model
def overrun(limit):
    return soga.exponential(1, size=9).sum() > limit


def test_a_rare_total_keeps_its_relative_error():
    post = overrun.posterior(stats.gamma(9).isf(1e-7))
    assert only(post).mean() == pytest.approx(1e-7, rel=0.1)
    assert post.error > 0


def test_batches_that_drift_equal_one_fit():
    @soga.model
    def later(mu, sigma, y):
        observe(gauss(mu, sigma, size=len(y)) == y)
        return mu, sigma

    @soga.model
    def first(y):
        mu, sigma = later(gauss(0, 10), half_normal(5), y)
        return mu, sigma

    y = np.random.default_rng(2).normal(size=(8, 20)) + 0.2 * np.arange(8)[:, None]
    post = first.posterior(y[0])
    for batch in y[1:]:
        post = later.posterior(post["mu"], post["sigma"], batch)
    mu, sigma = np.linspace(-1, 2, 600)[:, None], np.linspace(0.5, 1.8, 300)
    logs = N(mu, 0, 10) + N(sigma, 0, 5) + y.size * N(y.mean(), mu, sigma)
    assert_weighted(post["mu"], mu, weights(logs - y.size * y.var() / (2 * sigma**2)))


def test_joint_draws_keep_a_product_that_the_data_fix():
    @soga.model
    def m(y):
        gain, level = lognormal(0, 0.7), gauss(0, 3)
        observe(gauss(gain * level, 0.1, size=len(y)) == y)
        return gain, level

    draws = m.posterior(np.full(25, 2.0)).sample(4000, seed=0)
    assert np.std(draws["gain"] * draws["level"]) == pytest.approx(0.1 / 5, rel=0.07)


def test_a_mirror_mode_has_the_share_that_its_prior_gives():
    @soga.model
    def m(x, y):
        b = gauss(0.2, 1, size=3)
        observe(gauss((x @ b) ** 2, 1) == y)
        return b[0] > 0

    rng, b = np.random.default_rng(1), np.array([1.2, -0.3, 0.4])
    x = rng.normal(size=(300, 3))
    found = only(m.posterior(x, (x @ b) ** 2 + rng.normal(size=300)))
    assert found.mean() == pytest.approx(expit(0.4 * b.sum()), abs=0.04)


@pytest.mark.parametrize(("count", "method"), [(5, "auto"), (3, "sampling")])
def test_far_clusters_take_every_label_alike(count, method):
    @soga.model(method=method)
    def m(y):
        mu = gauss(0, 10, size=count)
        observe(gauss(mu[randint(0, count - 1, size=len(y))], 1) == y)
        return mu

    labels, precision = np.arange(30 * count) % count, 30.01
    y = (labels - 1.2) * 9 + np.random.default_rng(0).normal(size=len(labels))
    means = np.bincount(labels, y) / precision
    assert_near(only(m.posterior(y)), means.mean(), np.sqrt(means.var() + 1 / precision), 0.07)


def test_what_holds_for_one_chain_alone_is_no_symmetry():
    def log_density(x):  # Far from 3, it is even.
        return np.logaddexp(N(x[0], 3, 0.1), N(np.abs(x[0]), 10, 0.1))

    def chains(*places):
        return np.array(places) + np.random.default_rng(0).normal(0, 0.1, (1, 20, len(places)))

    assert symmetries.Symmetries(log_density, 1).extend(chains(10, -10))
    assert not symmetries.Symmetries(log_density, 1).extend(chains(10, -10, 3))


def test_one_group_among_many_may_have_two_modes():
    @soga.model
    def m(y):
        effects = gauss(0, 3, size=len(y))
        spread = 0.05 * lognormal(0, 0.001)
        observe(soga.student_t(3, effects[:, None], spread, size=y.shape) == y)
        return effects[0]

    rng = np.random.default_rng(0)
    y = rng.normal(0, 3, (30, 1)) + rng.normal(0, 0.05, (30, 2))
    y[0], places = [-2, 4], np.linspace(-6, 8, 14_000)
    logs = N(places, 0, 3) + stats.t.logpdf(y[0, :, None], 3, places, 0.05).sum(axis=0)
    assert_weighted(only(m.options(method="sampling").posterior(y)), places, weights(logs), 0.07)


def test_a_frequency_is_found_among_hundreds():
    @soga.model
    def m(t, y):
        frequency = soga.uniform(0.1, 2)
        observe(gauss(np.sin(math.tau * frequency * t), 1) == y)
        return frequency

    rng = np.random.default_rng(4)
    t = rng.uniform(0, 365, 1000)
    y, near = np.sin(math.tau * 1.37 * t) + rng.normal(size=1000), np.linspace(1.369, 1.371, 600)
    logs = N(y, np.sin(math.tau * near[:, None] * t)).sum(axis=1)
    assert_weighted(only(m.posterior(t, y)), near, weights(logs))


def test_a_prize_with_no_mean_warns():
    @soga.model
    def m():
        prize = 2
        while bernoulli(0.5):
            prize *= 2
        return prize

    with pytest.warns(soga.AccuracyWarning, match="no variance"):
        assert only(m.posterior()).pmf(4) == pytest.approx(0.25)


def test_only_the_ratio_has_no_variance():
    @soga.model
    def m(doses, deaths):
        a, b = gauss(0, 10), gauss(10, 10, low=0)
        observe(binomial(5, expit(a + b * doses)) == deaths)
        return {"a": a, "b": b, "lethal": -a / b}

    with pytest.warns(soga.AccuracyWarning, match="Doubtful: `lethal`"):
        post = m.posterior(np.array([-0.86, -0.3, -0.05, 0.73]), [0, 1, 3, 5])
    assert post["lethal"].error == math.inf
    assert post["a"].error < 0.05


def test_a_datum_of_infinite_density_has_no_posterior():
    @soga.model
    def m(y):
        shape = lognormal(0, 1)
        observe(gamma(shape, 1, size=len(y)) == y)
        return shape

    with pytest.raises(soga.ModelError, match="very start"):
        m.posterior(np.linspace(0, 0.9, 40))


def test_a_perfect_fit_has_no_posterior():
    @soga.model
    def m(x):
        slope, noise = gauss(0, 5), half_normal(1)
        observe(gauss(slope * x, noise) == 2 * x)
        return noise

    with pytest.raises(soga.ModelError, match="fits these data exactly"):
        m.posterior(np.arange(1.0, 9))


def test_data_that_separate_leave_a_flat_slope_with_no_posterior():
    @soga.model(method="sampling")
    def m(x, y):
        level, slope = soga.flat(), soga.flat()
        observe(bernoulli(expit(level + slope * x)) == y)
        return level, slope

    with pytest.raises(soga.ModelError, match="undetermined"):
        m.posterior(np.repeat([0, 1], 8), np.append(np.arange(8) % 2, np.ones(8)))


def test_a_closed_form_meets_data_far_in_its_tail():
    @soga.model
    def later(p, trials, hits):
        observe(binomial(trials, p) == hits)
        return p

    first = soga.model(lambda: later(beta(1, 1), 500, 10)).posterior()
    true = stats.beta(911, 4591)
    assert_near(only(later.posterior(only(first), 5000, 900)), true.mean(), true.std())


def test_a_tiny_share_stays_in_logarithms():
    found = only(soga.model(lambda: np.log(beta(0.02, 1))).posterior())
    assert_near(found, -special.polygamma(0, 1.02) + special.polygamma(0, 0.02), 50)


def test_a_recursion_far_from_zero_loses_nothing():
    @soga.model
    def m(ys):
        rate, level = soga.uniform(0, 1), ys[0]
        for y in ys:
            observe(gauss(level, 1) == y)
            level = rate * y + (1 - rate) * level
        return rate

    steps = np.random.default_rng(0).normal(size=200)
    ys, rate, logs = 0.7 * steps + 0.3 * np.cumsum(steps), np.linspace(0, 1, 400), 0
    level = ys[0]
    for y in ys:
        logs, level = logs + N(y, level), rate * y + (1 - rate) * level
    assert_weighted(only(m.posterior(ys + 1e9)), rate, weights(logs))


def test_the_far_tail_of_a_loop_can_explain_the_data():
    @soga.model
    def m(y):
        turns, is_faulty = 0, bernoulli(0.01)
        while bernoulli(0.5):
            turns += 1
        observe(gauss(0 if is_faulty else turns, 10 if is_faulty else 1, size=4) == [y] * 4)
        return turns

    turns = np.arange(300)
    either = np.logaddexp(np.log(0.99) + 4 * N(80, turns), np.log(0.01) + 4 * N(80, 0, 10))
    assert_weighted(only(m.posterior(80.0)), turns, weights(turns * np.log(0.5) + either))


@pytest.mark.parametrize("number", [1, 2, 8, 38])
def test_a_generated_study_agrees_with_a_second_opinion(number):
    verdict = studies.judged(1, number)
    assert verdict.outcome == studies.RIGHT, f"{verdict}\n{study([1, number])}"

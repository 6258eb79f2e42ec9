"""Many unknowns that multiply each other: points that move to their posterior."""

import numpy as np
import pytest
from scipy import stats

import soga
from soga import gauss, half_normal, lognormal, observe
from soga.inference import choice
from soga.inference.annealing import check
from soga.inference.quadrature.search import too_many_unknowns
from tests.support import only

RANDOM = np.random.default_rng(0)
READINGS = RANDOM.normal(1.0, RANDOM.lognormal(0, 0.6, (16, 1)), (16, 5))
TABLE = np.outer(RANDOM.normal(size=8), RANDOM.normal(size=8)) + RANDOM.normal(0, 0.5, (8, 8))


@pytest.fixture(autouse=True)
def other_methods_fail_at_once(monkeypatch):
    def fail(*_):
        raise too_many_unknowns()

    monkeypatch.setattr(choice.Chooser, "_approximated", fail)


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
    assert post.method == "annealing and Hamiltonian Monte Carlo over 18 unknowns"
    assert post.error <= 0.05
    assert post.log_evidence == pytest.approx(np.log(joint.sum()), abs=0.1)
    for name, values, axis, noise in ("mu", mu, 1, 0), ("tau", tau, 0, 0), ("again", mu, 1, 0.1):
        weights = joint.sum(axis=axis) / joint.sum()
        mean = weights @ values
        deviation = np.sqrt(weights @ (values - mean) ** 2 + noise**2)
        assert post[name].mean() == pytest.approx(mean, abs=0.05 * deviation)
        assert post[name].std() == pytest.approx(deviation, rel=0.05)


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


def test_every_call_gives_the_same_answer():
    first, second = (soga.model(spreads).options(tolerance=1).posterior(READINGS) for _ in "12")
    assert first["tau"].mean() == second["tau"].mean()


def test_a_sign_that_the_data_leave_open_is_kept_and_warned_of(monkeypatch):
    @soga.model
    def model():
        left, right = gauss(0, 1, size=8), gauss(0, 1, size=8)
        observe(gauss(left[:, None] * right, 0.5) == TABLE)
        return left

    monkeypatch.setattr(choice, "_WORK", 7e5)
    with pytest.warns(soga.AccuracyWarning, match="Too many unknowns"):
        post = model.posterior()
    assert post.error > 0.5
    assert np.all(post["left"].ppf(0.05) < 0)
    assert np.all(post["left"].ppf(0.95) > 0)


def test_a_drift_that_all_replicates_share_counts_as_error():
    values, valid = np.random.default_rng(2).normal(size=(1, 200, 64)), np.ones((200, 64), bool)
    assert check.error(values, valid, apart=False) < 0.05
    assert check.error(values + np.linspace(0, 0.6, 200)[:, None], valid, apart=False) > 0.15

"""Models whose structure must be found however they are written, against filters and formulas."""

import math

import numpy as np
import pytest
from scipy import special, stats

from tests.support import assert_near, cells, exactly, on_grid, only, program

norm = stats.norm


def autoregression(count):
    noise = np.random.default_rng(5).normal(size=(count, 2))
    state, readings = 0.0, []
    for step, miss in noise:
        state = 0.8 * state + 0.6 * step
        readings.append(state + 0.4 * miss)
    return readings


def by_kalman(readings, gain, step):
    mean, variance, log = 0.0, 1.0, 0.0
    for value in readings:
        mean, variance = gain * mean, gain**2 * variance + step**2
        total = variance + 0.16
        log = log + norm.logpdf(value, mean, np.sqrt(total))
        mean, variance = mean + variance / total * (value - mean), variance * 0.16 / total
    return log


@pytest.mark.parametrize(
    "move",
    [
        "x = gauss(gain * x, step)",
        "x = gain * x + step * gauss(0, 1)",
        "x = x / (1 / gain) + gauss(0, step)",
    ],
)
def test_a_hidden_autoregression_of_many_steps(move):
    readings = autoregression(600)
    body = (
        "gain, step, x = uniform(0.1, 1), uniform(0, 2), gauss(0, 1)\n"
        f"for y in readings:\n    {move}\n    observe(gauss(x, 0.4) == y)\nreturn gain, step"
    )
    post = program(body, readings=readings).posterior()
    means, deviations, log_evidence = on_grid(
        lambda gain, step: by_kalman(readings, gain, step) - math.log(1.8),
        cells(0.55, 1, 40),
        cells(0.4, 0.85, 40),
    )
    for name, mean, std in zip(("gain", "step"), means, deviations, strict=True):
        assert_near(post[name], mean, std)
    assert post.log_evidence == pytest.approx(log_evidence, abs=0.05)


@pytest.mark.filterwarnings("ignore::soga.AccuracyWarning")
def test_lost_digits_make_no_false_peak_at_a_tiny_noise():
    """The data are Gaussian, so the Kalman filter's posterior is a neighbour of the true one."""
    readings = autoregression(300)
    body = (
        "gain, step, noise = uniform(-1, 1), half_normal(1), half_normal(1)\nx = gauss(0, 1)\n"
        "for y in readings:\n    x = gauss(gain * x, step)\n"
        "    observe(student_t(4, x, noise) == y)\nreturn gain"
    )
    post = program(body, readings=readings).options(tolerance=0.15).posterior()
    means, deviations, log_evidence = on_grid(
        lambda gain, step: by_kalman(readings, gain, step), cells(0.5, 1, 30), cells(0.3, 1, 30)
    )
    assert_near(only(post), means[0], deviations[0], 0.5)
    assert post.log_evidence == pytest.approx(log_evidence, abs=6)


@pytest.mark.parametrize("count", [1, 5, 60])
def test_lognormal_data_with_a_gaussian_centre_are_exact(count):
    data = np.exp(np.random.default_rng(0).normal(1, 0.5, count)).round(1)
    body = "mu = gauss(0, 2)\nobserve(lognormal(mu, 0.5, size=len(data)) == data)\nreturn mu"
    post = program(body, data=data).posterior()
    logs, precision = np.log(data), 1 / 4 + 4 * count
    assert post.exact
    assert only(post).mean() == exactly(4 * logs.sum() / precision)
    assert only(post).std() == exactly(precision**-0.5)
    joint = stats.multivariate_normal(0 * logs, 4 + 0.25 * np.eye(count))
    assert post.log_evidence == exactly(joint.logpdf(logs) - logs.sum())


def test_the_lighthouse_written_with_its_angles():
    flashes = [4.7, 0.45, -1.7, 1.1, 2.1, 0.8, 25.3]
    body = (
        "a, b = uniform(-10, 10), uniform(0, 10)\nfor x in flashes:\n"
        "    observe(a + b * math.tan(uniform(-math.pi / 2, math.pi / 2)) == x)\nreturn a, b"
    )
    means, deviations, _ = on_grid(
        lambda a, b: sum(stats.cauchy.logpdf(x, a, b) for x in flashes),
        cells(-10, 10, 400),
        cells(0, 10, 400),
    )
    post = program(body, flashes=flashes).posterior()
    for name, mean, std in zip("ab", means, deviations, strict=True):
        assert_near(post[name], mean, std)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("sin", -1, 1.5),
        ("sin", 2, 4.5),
        ("cos", 0, 3),
        ("cos", -3, -0.2),
        ("tan", 2, 4),
        ("sin", 0, 3),
    ],
)
def test_a_wave_is_undone_on_the_branch_that_its_argument_lies_on(name, low, high):
    body = f"t = uniform({low}, {high})\nobserve(0.2 < math.{name}(t) < 0.5)\nreturn t"
    t = cells(low, high, 200_000)
    values = getattr(np, name)(t)
    kept = t[(values > 0.2) & (values < 0.5)]
    assert_near(only(program(body).posterior()), kept.mean(), kept.std())


def test_counts_that_depend_on_the_unknown_total():
    body = (
        "n, p, q = randint(32, 350), uniform(0, 1), uniform(0, 1)\n"
        "chances = [(1 - p) * (1 - q), (1 - p) * q, p * (1 - q), p * q]\n"
        "observe(multinomial(n, chances) == [n - 32, 12, 17, 3])\nreturn n"
    )
    (mean,), (std,), _ = on_grid(
        lambda n: (
            special.gammaln(n + 1)
            - special.gammaln(n - 31)
            + special.betaln(21, n - 19)
            + special.betaln(16, n - 14)
        ),
        np.arange(32.0, 351),
    )
    assert_near(only(program(body).posterior()), mean, std)

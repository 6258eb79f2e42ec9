"""Branches and tails that a fit to a posterior's bulk would lose, against formulas and grids."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import soga
from tests.support import assert_near, cells, on_grid, only, program

norm = stats.norm


def test_a_second_root_far_out_in_the_prior_is_found():
    body = """
    y = gauss(1, 0.5, high=1)
    observe(gauss((0.5 + abs(y)) ** math.tanh(y), 0.001) == 0.9348)
    return y
    """
    (mean,), (std,), _ = on_grid(
        lambda y: norm.logpdf(y, 1, 0.5) + norm.logpdf((0.5 + abs(y)) ** np.tanh(y), 0.9348, 0.001),
        cells(-3, 1, 100_000),
    )
    assert_near(only(program(body).posterior()), mean, std)


def test_a_product_in_a_window_may_have_two_negative_factors():
    body = """
    x, y = student_t(3, 2, 0.5), student_t(8, 0, 0.5)
    observe(0.53 <= y * x <= 0.93)
    return x, y
    """
    x = stats.t(3, 2, 0.5)
    (mean,), (std,), _ = on_grid(
        lambda y: stats.t.logpdf(y, 8, 0, 0.5) + np.log(np.abs(x.cdf(0.93 / y) - x.cdf(0.53 / y))),
        cells(-20, 20, 100_000),
    )
    assert_near(program(body).posterior()["y"], mean, std)


def test_a_tiny_box_counts_beside_a_large_one():
    body = """
    x, y = gauss(0, 1), gauss(0, 1)
    observe((abs(x - 1) < 0.05 and abs(y - 1) < 0.05) or (abs(x + 1.5) < 0.005 and abs(y) < 0.005))
    return x
    """
    large, tiny = 0.1**2 * norm.pdf(1) ** 2, 0.01**2 * norm.pdf(1.5) * norm.pdf(0)
    share = tiny / (large + tiny)
    std = math.sqrt(2.5**2 * share * (1 - share) + 0.1**2 / 12)
    assert_near(only(program(body).posterior()), 1 - 2.5 * share, std)


def test_a_wide_branch_does_not_hide_a_narrow_one():
    body = """
    x, y = gauss(0, 3), gauss(0, 3)
    if bernoulli(0.5):
        observe(gauss(x, 1) == 1)
        observe(gauss(y**3, 1) == 1)
    else:
        observe(gauss(x**3, 0.1) == -27)
        observe(gauss(y, 0.01) == 1)
    return x
    """
    wide = integrate.quad(lambda y: norm.pdf(y, 0, 3) * norm.pdf(y**3, 1), -4, 4)[0]
    narrow = norm.pdf(1, 0, math.hypot(3, 0.01))
    (mean,), (std,), _ = on_grid(
        lambda x: (
            norm.logpdf(x, 0, 3)
            + np.logaddexp(
                np.log(wide) + norm.logpdf(x, 1), np.log(narrow) + norm.logpdf(x**3, -27, 0.1)
            )
        ),
        cells(-8, 8, 100_000),
    )
    assert_near(only(program(body).posterior()), mean, std)


def test_a_branch_with_a_ten_thousandth_of_the_mass_holds_the_variance():
    body = """
    x = cauchy(-0.25, 0.25)
    y = exponential(0.5 + abs(x))
    observe(27.83 < math.hypot(x, y) < 28.43)
    return y
    """
    radius, angle = cells(27.83, 28.43, 20)[:, None], cells(0, math.pi, 200_000)
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    weights = (
        radius * stats.cauchy.pdf(x, -0.25, 0.25) * stats.expon.pdf(y, scale=1 / (0.5 + abs(x)))
    )
    mean = np.average(y, weights=weights)
    std = math.sqrt(np.average((y - mean) ** 2, weights=weights))
    assert_near(only(program(body).posterior()), mean, std)


def test_a_variance_that_grows_as_slowly_as_a_logarithm_is_no_variance():
    body = "x, y = cauchy(2, 2), gauss(2, 2)\nobserve(43 < x * y < 63)\nreturn x"
    with pytest.warns(soga.AccuracyWarning, match="no variance"):
        program(body).posterior()


def test_many_results_keep_the_bound_of_a_prior_in_their_tails():
    body = """
    x, y = uniform(-2, 1), gauss(0, 1)
    observe(gauss(gauss(0.5, 0.25, low=0) - 0.5 * y - x, 0.1) == -0.56)
    return np.maximum(x + y * np.arange(-6, 6), 2)
    """
    x, y = cells(-2, 1, 600)[:, None], cells(-6, 6, 1500)
    gap, scale = x + 0.5 * y - 0.56, math.hypot(0.25, 0.1)
    inside = norm.cdf((0.5 / 0.25**2 + gap / 0.1**2) * 0.25 * 0.1 / scale)
    weights = norm.pdf(y) * norm.pdf(gap, 0.5, scale) * inside
    values = np.maximum(x + y * np.arange(-6, 6)[:, None, None], 2)
    means = (values * weights).sum(axis=(1, 2)) / weights.sum()
    stds = np.sqrt(
        ((values - means[:, None, None]) ** 2 * weights).sum(axis=(1, 2)) / weights.sum()
    )
    varies = stds > 1e-9
    assert_near(only(program(body).posterior())[varies], means[varies], stds[varies])

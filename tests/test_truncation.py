"""Truncated families, against SciPy and against formulas."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from soga.distributions import families
from soga.distributions.truncation import log_mass, truncated

INF = np.inf
LEVELS = np.array([1e-3, 0.1, 0.5, 0.8, 0.999])


@pytest.mark.parametrize(
    "window", [(-1, 2), (0, INF), (-INF, -3), (100, INF), (-101, -100), (8, 9), (-INF, INF)]
)
def test_a_truncated_gaussian_is_scipys(window):
    ours, true = truncated(families.GAUSS), stats.truncnorm(*window)
    x = true.ppf(LEVELS)
    assert ours.ppf(LEVELS, *window) == pytest.approx(x, rel=1e-11, abs=1e-14)
    assert ours.isf(1 - LEVELS, *window) == pytest.approx(x, rel=1e-11, abs=1e-14)
    assert ours.cdf(x, *window) == pytest.approx(LEVELS, rel=1e-6)
    assert ours.sf(x, *window) == pytest.approx(1 - LEVELS, rel=1e-6)
    assert ours.log_density(x, *window) == pytest.approx(true.logpdf(x), abs=1e-9)


def test_moments_are_right_a_hundred_deviations_out():
    mean, variance = truncated(families.GAUSS).moments(100.0, INF)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(100 / np.sqrt(2))
    assert mean == pytest.approx(hazard, rel=1e-12)
    assert variance == pytest.approx(1e-4 - 6e-8 + 50e-12, rel=1e-7)


@pytest.mark.parametrize(
    ("family", "shapes", "true", "window"),
    [
        (families.GAMMA, (2.5,), stats.gamma(2.5), (-1, 3)),
        (families.GAMMA, (2.5,), stats.gamma(2.5), (40, INF)),
        (families.BETA, (2.0, 3.0), stats.beta(2, 3), (0.9, 7)),
        (families.LAPLACE, (), stats.laplace(), (-1, 4)),
        (families.LOGNORMAL, (0.0, 0.5), stats.lognorm(0.5), (2, INF)),
        (families.STUDENT_T, (5.0,), stats.t(5), (0, INF)),
        (families.CAUCHY, (), stats.cauchy(), (-3, 50)),
        (families.WEIBULL, (1.5,), stats.weibull_min(1.5), (1, 2)),
        (families.HALF_NORMAL, (), stats.halfnorm(), (1, 2)),
        (families.HALF_CAUCHY, (), stats.halfcauchy(), (-INF, 2)),
        (families.EXPONENTIAL, (), stats.expon(), (3, INF)),
    ],
)
def test_a_truncated_family_is_the_whole_one_normalised_again(family, shapes, true, window):
    ours, parameters = truncated(family), (*shapes, *window)
    mass = true.sf(window[0]) - true.sf(window[1])
    x = true.isf(true.sf(window[0]) - LEVELS * mass)
    assert log_mass(family, *window, *shapes) == pytest.approx(np.log(mass))
    assert ours.ppf(LEVELS, *parameters) == pytest.approx(x)
    assert ours.cdf(x, *parameters) == pytest.approx(LEVELS)
    assert ours.log_density(x, *parameters) == pytest.approx(true.logpdf(x) - np.log(mass))
    ends = np.clip(window, *true.support())
    first, second = (
        integrate.quad(lambda x, k=k: x**k * true.pdf(x) / mass, *ends)[0] for k in (1, 2)
    )
    assert ours.moments(*parameters) == pytest.approx((first, second - first**2), rel=1e-4)


@pytest.mark.parametrize("low", [0.0, -0.3, 30.0])
def test_a_very_narrow_window_is_uniform(low):
    high = low + 2.0**-36
    ours, width = truncated(families.GAUSS), high - low
    assert log_mass(families.GAUSS, low, high) == pytest.approx(
        stats.norm.logpdf(low) + np.log(width), abs=1e-8
    )
    assert (ours.ppf(LEVELS, low, high) - low) / width == pytest.approx(LEVELS, abs=3e-4)


def test_quantiles_next_to_an_end_keep_their_digits():
    x = truncated(families.GAUSS).ppf(1e-30, 0.0, INF)
    assert x / 1e-30 == pytest.approx(np.sqrt(np.pi / 2))


def test_an_empty_window_has_no_mass():
    low, high = np.array([1.0, 2.0, 0.0]), np.array([1.0, 1.0, 1.0])
    ours = truncated(families.GAUSS)
    assert list(log_mass(families.GAUSS, low, high) == -INF) == [True, True, False]
    assert list(ours.log_density(1.0, low, high) == -INF) == [True, True, False]
    assert list(np.isnan(ours.ppf(0.5, low, high))) == [True, True, False]


def test_one_end_leaves_a_heavy_tail_heavy():
    assert truncated(families.CAUCHY).moments(0.0, INF) == (INF, INF)
    mean, variance = truncated(families.STUDENT_T).moments(2.0, 0.0, INF)
    assert (mean, variance) == (pytest.approx(np.sqrt(2)), INF)

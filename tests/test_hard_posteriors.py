"""Posteriors with ridges, shelves, ties and point masses, against formulas and grids."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import soga
from tests.support import assert_near, cells, on_grid, only, program

norm = stats.norm


def test_a_tie_with_a_maximum_is_an_equality():
    body = "a, b = gauss(0.3, 1), gauss(0, 1)\nreturn {'best': a >= max(a, b), 'no': a > max(a, b)}"
    post = program(body).posterior()
    assert post["best"].mean() == pytest.approx(norm.cdf(0.3 / math.sqrt(2)), abs=0.01)
    assert post["no"].mean() == 0


def test_a_quantile_within_a_point_mass_beyond_a_gap_is_that_point():
    y = only(program("y = lognormal(0, 1) + gauss(0, 1)\nreturn 1 if y > 0.5 else y").posterior())
    assert y.interval(0.95)[1] == 1


def test_a_narrow_window_on_a_ratio_is_followed_to_its_end():
    body = "x, y = gauss(1, 1), gauss(1, 1)\nobserve(ceil(x / y / 0.01) == 301)\nreturn y"
    (mean,), (std,), _ = on_grid(
        lambda y: norm.logpdf(y, 1) + norm.logpdf(3.005 * y, 1) + np.log(np.abs(y)),
        cells(-3, 3, 3000),
    )
    assert_near(only(program(body, ceil=math.ceil).posterior()), mean, std)


def test_a_second_plan_that_finds_less_mass_does_not_replace_the_first():
    body = (
        "x, y = gauss(0, 1), gauss(-0.25, 2)\nobserve(laplace(min(x, y), 0.01) == 1.2)\n"
        "return 3.5 < y < 3.52"
    )
    wide = norm(-0.25, 2)
    total = norm.pdf(1.2) * wide.sf(1.2) + norm.sf(1.2) * wide.pdf(1.2)
    chance = norm.pdf(1.2) * (wide.cdf(3.52) - wide.cdf(3.5)) / total
    assert only(program(body).posterior()).mean() == pytest.approx(chance, rel=0.1)


def test_a_truncated_likelihood_makes_no_mode_of_rounding():
    body = "z = half_cauchy(0.5)\nobserve(gauss(-z, 1, low=0) == 0.5)\nreturn z"
    (mean,), (std,), _ = on_grid(
        lambda z: norm.logpdf(0.5 + z) - norm.logsf(z) - np.log1p(4 * z * z), cells(0, 80, 8000)
    )
    assert_near(only(program(body).posterior()), mean, std)


def test_the_logarithm_of_a_truncated_draw_is_not_spoilt_by_its_bound():
    body = (
        "x, y = laplace(0, 0.25), gauss(2, 2, low=0)\n"
        "observe(poisson(10 + 10 * np.tanh(4 * (min(x, y) - 0.7143))) == 4)\nreturn np.log(y) + x"
    )
    x, y = cells(-3, 5, 1200)[:, None], np.exp(cells(-8, 3, 1100))
    rate = 10 + 10 * np.tanh(4 * (np.minimum(x, y) - 0.7143))
    weights = np.exp(-4 * np.abs(x) - rate) * rate**4 * norm.pdf(y, 2, 2) * y
    mean = np.average(np.log(y) + x, weights=weights)
    std = np.average((np.log(y) + x - mean) ** 2, weights=weights) ** 0.5
    assert_near(only(program(body).posterior()), mean, std)


def test_a_flat_scale_that_two_data_leave_undetermined_is_refused():
    body = "m, s = flat(), flat(low=0)\nobserve(gauss(m, s, size=2) == [1, 2])\nreturn m, s"
    with pytest.raises(soga.ModelError, match="undetermined"):
        program(body).posterior()


def gaussian_log_likelihood(y, covariances):
    solved = np.linalg.solve(covariances, y[:, None])[..., 0]
    return -(solved @ y + np.linalg.slogdet(covariances)[1]) / 2


@pytest.mark.parametrize("seed", range(4))
def test_a_noise_that_a_walk_could_explain_keeps_its_tail_towards_zero(seed):
    rng, walk = np.random.default_rng(seed), np.minimum.outer(*[np.arange(1, 41)] * 2)
    y = rng.normal(0, 0.4, 40).cumsum() + rng.normal(0, 0.4, 40)
    body = (
        "q, s = half_normal(0.5), half_normal(1)\n"
        "observe(gauss(np.cumsum(gauss(0, q, size=40)), s) == y)\nreturn q, s"
    )
    means, deviations, _ = on_grid(
        lambda q, s: (
            gaussian_log_likelihood(
                y, q[..., None, None] ** 2 * walk + s[..., None, None] ** 2 * np.eye(40)
            )
            - 2 * q**2
            - s**2 / 2
        ),
        cells(0, 1.4, 45),
        cells(0, 1.2, 45),
    )
    post = program(body, y=y).posterior()
    for name, mean, std in zip("qs", means, deviations, strict=True):
        assert_near(post[name], mean, std)


def test_a_trend_with_three_scales_finds_no_peak_in_rounding():
    rng, steps = np.random.default_rng(0), np.tri(20)
    y = steps @ (steps @ rng.normal(0, 0.1, 20) + rng.normal(0, 0.2, 20)) + rng.normal(0, 0.5, 20)
    body = (
        "q, w, s = half_normal(0.5), half_normal(0.2), half_normal(1)\nlevel = slope = 0\n"
        "for v in y:\n    slope = gauss(slope, w)\n    level = gauss(level + slope, q)\n"
        "    observe(gauss(level, s) == v)\nreturn q, w, s"
    )
    shapes = steps @ steps.T, steps @ steps @ (steps @ steps).T, np.eye(20)

    def log_density(*scales):
        whole = sum(a[..., None, None] ** 2 * b for a, b in zip(scales, shapes, strict=True))
        priors = sum((a / b) ** 2 for a, b in zip(scales, (0.5, 0.2, 1), strict=True))
        return gaussian_log_likelihood(y, whole) - priors / 2

    means, deviations, _ = on_grid(log_density, *[cells(0, end, 24) for end in (1.4, 0.7, 1.4)])
    post = program(body, y=y).posterior()
    for name, mean, std in zip("qws", means, deviations, strict=True):
        assert_near(post[name], mean, std)


def test_group_effects_passed_on_as_a_prior_still_tell_of_their_scale():
    rng = np.random.default_rng(3)
    y = rng.normal(1, 1, 20) + rng.normal(size=(2, 20))
    priors = "mu, tau = gauss(0, 5), half_normal(2)\na = gauss(mu, tau, size=20)\n"
    seen = "observe(gauss(a, 1) == y)\nreturn mu, tau, a"
    first = program(priors + seen, y=y[0]).posterior()
    second = program(seen, y=y[1], **{name: first[name] for name in first.names}).posterior()
    means, deviations, _ = on_grid(
        lambda mu, tau: (
            norm.logpdf(mu, 0, 5)
            - tau**2 / 8
            + sum(norm.logpdf(centre, mu, np.sqrt(tau**2 + 0.5)) for centre in y.mean(axis=0))
        ),
        cells(-2, 4, 200),
        cells(0, 4, 200),
    )
    for name, mean, std in zip(("mu", "tau"), means, deviations, strict=True):
        assert_near(second[name], mean, std)


def test_equal_rows_are_counted_with_no_change_to_the_posterior():
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=600) - 1.0
    y = rng.binomial(1, special.expit(0.5 * x))
    body = "a, b = gauss(0, 2), gauss(0, 2)\nobserve(bernoulli(special.expit(a + b * x)) == y)"
    means, deviations, log_evidence = on_grid(
        lambda a, b: (
            norm.logpdf(a, 0, 2)
            + norm.logpdf(b, 0, 2)
            + sum(special.log_expit((a + b * u) * (2 * v - 1)) for u, v in zip(x, y, strict=True))
        ),
        cells(-0.7, 0.7, 50),
        cells(-0.3, 1.3, 50),
    )
    post = program(body + "\nreturn a, b", x=x, y=y).posterior()
    assert_near(post["b"], means[1], deviations[1])
    assert post.log_evidence == pytest.approx(log_evidence, abs=0.05)


def test_one_unknown_is_integrated_almost_exactly():
    found = only(program("return math.tanh(gauss(0.5, 1))").posterior())
    mean = integrate.quad(lambda x: math.tanh(x) * norm.pdf(x, 0.5), -12, 12)[0]
    assert found.mean() == pytest.approx(mean, abs=1e-6)


def test_the_end_of_a_long_walk_is_one_unknown():
    body = "x = 0\nfor _ in range(3000):\n    x += gauss(0, 0.1)\n"
    post = program(body + "observe(gauss(x**2, 0.3) == 9)\nreturn abs(x)").posterior()
    (mean,), (std,), log_evidence = on_grid(
        lambda x: np.log(2) + norm.logpdf(x, 0, math.sqrt(30)) + norm.logpdf(9, x * x, 0.3),
        cells(2, 4, 1000),
    )
    assert_near(only(post), mean, std)
    assert post.log_evidence == pytest.approx(log_evidence, abs=0.02)
    assert post.method == "quadrature over 1 unknown"


def test_overlapping_sums_keep_their_dependence_on_a_returned_term():
    body = (
        "z = gauss(0, 1, size=40)\nwhole, half = z.sum(), -2 * z[:20].sum()\n"
        "observe(gauss(math.tanh(whole / 9) + half / 30, 0.1) == 1)\nreturn half, z[0]"
    )
    means, deviations, _ = on_grid(
        lambda a, b: (
            norm.logpdf(a, 0, 20**0.5)
            + norm.logpdf(b, 0, 20**0.5)
            + norm.logpdf(1, np.tanh((a + b) / 9) - a / 15, 0.1)
        ),
        cells(-30, 30, 600),
        cells(-30, 30, 600),
    )
    post = program(body).posterior()
    assert_near(post["half"], -2 * means[0], 2 * deviations[0])
    assert_near(post["z[0]"], means[0] / 20, math.sqrt(0.95 + deviations[0] ** 2 / 400))


@pytest.mark.parametrize("reading", [1.6, 2.0, 2.8, 3.6])
def test_a_result_beside_noises_of_unknown_scale_has_the_true_quantiles(reading):
    body = f"""
    y, z = lognormal(0, 1), geometric(0.6)
    for i in range(4):
        observe(gauss(z, 0.2 + half_normal(0.5)) == i - 1)
    observe(gauss(y + 0.5 * z, 0.25) == {reading})
    return y, z
    """
    y, z, s = cells(0, 6, 6000), np.arange(1, 12)[:, None], cells(0, 4, 2000)
    weights = 0.4**z
    for datum in range(-1, 3):
        weights = weights * (norm.pdf(datum, z, 0.2 + s) @ norm.pdf(s, 0, 0.5))[:, None]
    density = (weights * norm.pdf(reading, y + 0.5 * z, 0.25)).sum(axis=0) * stats.lognorm.pdf(y, 1)
    post, levels = program(body).posterior(), [0.025, 0.5, 0.975]
    reached = np.interp(post["y"].ppf(levels), y, np.cumsum(density) / density.sum())
    assert special.ndtri(reached) == pytest.approx(special.ndtri(levels), abs=0.1)


def test_a_search_whose_only_start_is_impossible_gives_way_to_another_plan():
    body = """
    x = laplace(1, 0.25, low=-1, high=1)
    for _ in range(2):
        for _ in range(3):
            if x < x + gauss(0, 1):
                break
            x += lognormal(0, 0.5)
    observe(cauchy(x, 1) == -1.5)
    return x
    """
    rng, count, start = np.random.default_rng(0), 1_000_000, stats.laplace(1, 0.25)
    x = start.ppf(rng.uniform(start.cdf(-1), 0.5, count))
    for turns in rng.geometric(0.5, (2, count)) - 1:
        x += ((np.arange(3)[:, None] < turns) * rng.lognormal(0, 0.5, (3, count))).sum(axis=0)
    weights = stats.cauchy.pdf(-1.5, x)
    mean = np.average(x, weights=weights)
    std = np.average((x - mean) ** 2, weights=weights) ** 0.5
    assert_near(only(program(body).posterior()), mean, std)

"""Questions asked of a posterior: functions of its marginals, shortest intervals, and labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import soga
from tests.support import assert_near, cells, exactly, only, program


@pytest.fixture(scope="module")
def pair():
    """`b - a` is N(-1, 1), and independent of `a`."""
    return program("a = gauss(10, 1)\nb = gauss(a - 1, 1)\nreturn a, b").posterior()


@pytest.fixture(scope="module")
def towns():
    table = pd.DataFrame({"town": pd.Categorical(list("uvwxu")), "y": [3.0, 2, 4, 6, 3]})
    body = "a = gauss(0, 1, labels=t.town)\nobserve(gauss(a[t.town], 1) == t.y)\nreturn a"
    return program(body, t=table).posterior()


def test_the_mean_of_a_comparison_is_its_probability(pair):
    a, b = pair["a"], pair["b"]
    assert isinstance(a > b, soga.Marginal)
    assert ((a > b).mean(), (a <= b).mean()) == exactly(special.ndtr([1, -1]))
    assert (np.float64(11) < a).mean() == exactly(special.ndtr(-1))
    assert (a > 30).mean() == pytest.approx(special.ndtr(-20), rel=1e-9, abs=0)


def test_comparisons_tell_a_point_mass_from_its_sides():
    die = only(program("return randint(1, 6)").posterior())
    found = [c.mean() for c in (die < 3, die <= 3, die > 3, die >= 3, np.equal(die, 3), die > 6)]
    assert found == exactly(np.array([2, 3, 3, 4, 1, 0]) / 6)


def test_truth_values_combine(pair):
    high, ahead, p = pair["a"] > 10, pair["a"] > pair["b"], special.ndtr(1)
    found = [(high & ahead).mean(), (high | ahead).mean(), (~ahead).mean(), (high & ~high).mean()]
    assert found == pytest.approx([p / 2, (1 + p) / 2, 1 - p, 0], abs=2e-3)
    flip = only(program("return gauss(0, 1) > 1").posterior())
    assert (~flip).mean() == pytest.approx(p, abs=1e-6)


def test_products_powers_and_ufuncs_keep_dependence(pair):
    a, b = pair["a"], pair["b"]
    assert_near(a * b, 91, np.sqrt(19**2 + 2 + 101))
    assert_near(a * b - a**2 + a, 0, np.sqrt(101))
    assert_near(abs(a - 10), np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi))
    assert np.exp(a).median() == pytest.approx(np.exp(10), rel=0.02)
    assert (2 ** (b - a)).median() == pytest.approx(0.5, rel=0.02)
    assert (a * b).name == "a * b"


def test_a_ratio_of_approximate_marginals():
    post = program("a = gamma(3, 1)\nb = gamma(5, 1)\nreturn a, b").posterior()
    share = post["a"] / (post["a"] + post["b"])
    assert_near(share, 3 / 8, stats.beta(3, 5).std())
    assert (post["a"] > post["b"]).mean() == pytest.approx(stats.beta(3, 5).sf(0.5), abs=2e-3)


def test_arrays_broadcast_reduce_and_multiply():
    w = only(program("return gauss([0, 1, 2], 1)").posterior())
    edges = np.array([[0.0], [1.0]])
    assert (w > edges).mean() == exactly(special.ndtr(np.arange(3) - edges))
    assert_near((w * w)[2], 5, np.sqrt(18))
    assert (np.array([[1, 1, 1], [0, 2, 0]]) @ w).var() == exactly([3, 4])
    assert np.sum(w).var() == exactly(3)
    assert np.max(w).cdf(2) == pytest.approx(special.ndtr([2, 1, 0]).prod(), abs=0.01)


def test_a_function_samples_pickles_and_serves_as_a_prior(pair):
    gap = np.exp(pair["b"] - pair["a"])
    assert stats.kstest(np.log(gap.sample(4000, 0)), stats.norm(-1).cdf).pvalue > 0.001
    assert pickle.loads(pickle.dumps(gap)).median() == pytest.approx(np.exp(-1), rel=0.02)
    later = soga.from_source("def later(square, a):\n    return square - 20 * a")
    assert_near(only(later.posterior(pair["a"] ** 2, pair["a"])), -99, np.sqrt(2))


def test_a_fault_in_a_function_points_to_its_line(pair):
    logarithm = np.log(pair["a"] - 10)
    with pytest.raises(soga.ModelError, match=r"logarithm = np\.log"):
        logarithm.mean()
    with pytest.warns(soga.AccuracyWarning, match="no variance"):
        assert (1 / (pair["a"] - 10)).ppf(0.75) == pytest.approx(1 / special.ndtri(0.75), rel=0.05)


def test_what_has_no_meaning_is_refused(pair, towns):
    with pytest.raises(ValueError, match="different posteriors"):
        pair["a"] * towns["a"]
    with pytest.raises(TypeError, match="truth value"):
        bool(pair["a"] > 0)
    with pytest.raises(ZeroDivisionError):
        pair["a"] / 0


def test_equality_and_hashing_go_by_identity(pair):
    a, b = pair["a"], pair["b"]
    assert (a == a, a == b, a != b) == (1, 0, 1)
    with pytest.warns(soga.SogaWarning, match="pmf"):
        assert (np.float64(1) == a, a == np.ones(2)) == (0, 0)
    assert {a: 1, b: 2}[b] == 2


def test_the_log_density_holds_far_out(pair):
    assert pair["a"].logpdf(70) == exactly(stats.norm.logpdf(70, 10))


def test_the_shortest_interval(pair):
    assert pair["a"].hdi(0.9) == pytest.approx(stats.norm(10).interval(0.9), abs=1e-4)
    post = program("return gamma(3, 1), exponential(1), categorical([.1, .2, .6, .1])").posterior()
    skewed, falling, discrete = (post[name] for name in post)
    true = stats.gamma(3)
    start = optimize.brentq(lambda p: np.diff(true.pdf(true.ppf([p, p + 0.9])))[0], 1e-6, 0.09)
    assert skewed.hdi(0.9) == pytest.approx(true.ppf([start, start + 0.9]), abs=0.05)
    assert falling.hdi(0.9) == pytest.approx((0, np.log(10)), abs=0.02)
    assert (discrete.hdi(0.65), discrete.hdi(0.5), discrete.hdi(1)) == ((1, 2), (2, 2), (0, 3))


def test_correlations_leave_a_constant_out():
    post = program("a = gauss(0, 3)\nreturn a, gauss(a, 4), 7").posterior()
    assert post.corr() == exactly(np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]))


@pytest.mark.parametrize("method", ["cov", "corr", "mixture"])
def test_a_matrix_that_is_too_large_is_refused(method):
    post = program("return gauss(0, 1) + np.arange(8200)").posterior()
    with pytest.raises(soga.LimitError, match="67,108,864"):
        getattr(post, method)()


def test_printed_numbers_stay_within_the_bounds():
    post = program("x = 0.12344 + beta(0.02, 1)\nreturn x").posterior()
    mean, _, *quantiles = map(float, repr(post["x"]).splitlines()[1].split()[1:])
    assert min(mean, *quantiles) >= 0.12344


def test_results_are_read_and_shown_by_label(towns):
    a = towns["a"]
    assert [a["u"].mean(), a[-1].mean(), *a[["x", "v"]].mean()] == exactly([2, 3, 3, 1])
    assert (a > 2)["u"].mean() == exactly(0.5)
    assert list(towns.to_pandas().index) == [item.name for item in a] == [f"a[{k}]" for k in "uvwx"]
    assert "a[w]" in str(towns)
    assert "a[w]" in towns._repr_html_()
    with pytest.raises(KeyError, match="'z' is not among the labels of `a`"):
        a["z"]
    with pytest.raises(ValueError, match="different labels"):
        a - a[::-1]


def test_whole_numbers_are_labels_and_loops_go_by_position():
    a = only(
        program("return gauss([[1, 2], [5, 6]], 1)[:, 0] + gauss(0, 1, labels=[7, 0])").posterior()
    )
    assert [a[0].mean(), a[7].mean()] == exactly([5, 1])
    assert [(item.name[-3:], item.mean()) for item in a] == [("[7]", 1), ("[0]", 5)]


def test_a_function_of_one_approximate_marginal_follows_its_quantiles():
    body = (
        "s = uniform(1, 2)\nm = gauss(0, 3)\nobserve(gauss(m, s, size=3) == [0, 1, 3])\nreturn m, s"
    )
    post, levels = program(body).posterior(), np.array([0.025, 0.5, 0.975])
    s, m = np.meshgrid(cells(1, 2, 200), cells(-10, 10, 2000))
    density = stats.norm.pdf(m, 0, 3) * np.prod([stats.norm.pdf(y, m, s) for y in (0, 1, 3)], 0)
    for found, values in (
        (np.exp(post["m"]), np.exp(m)),
        (np.log(2 * post["s"] - 2), np.log(2 * s - 2)),
    ):
        reached = [density[values <= q].sum() / density.sum() for q in found.ppf(levels)]
        assert special.ndtri(reached) == pytest.approx(special.ndtri(levels), abs=0.1)

"""Reading a posterior."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import soga
from tests.support import exactly, only, program


@pytest.fixture(scope="module")
def pair():
    return program("a = gauss(1, 2)\nb = gauss(3 * a, 1)\nreturn a, b").posterior()


@pytest.fixture(scope="module")
def spike():
    """0 with probability 0.3, and otherwise N(2, 1)."""
    return only(program("return 0 if bernoulli(0.3) else gauss(2, 1)").posterior())


@pytest.mark.parametrize("method", ["pdf", "cdf", "sf", "ppf"])
def test_a_gaussian_marginal_reads_like_scipy(pair, method):
    x = (
        np.array([[1e-12, 0.2], [0.5, 0.999]])
        if method == "ppf"
        else np.array([[-30, 0], [2.5, 40]])
    )
    expected = getattr(stats.norm(1, 2), method)(x)
    assert getattr(pair["a"], method)(x) == pytest.approx(expected, rel=1e-9, abs=0)
    assert isinstance(getattr(pair["a"], method)(0.5), float)


def test_summaries_of_a_gaussian(pair):
    a, true = pair["a"], stats.norm(1, 2)
    assert (a.mean(), a.std(), a.var(), a.median(), a.mode()) == exactly((1, 2, 4, 1, 1))
    assert a.interval(0.9) == exactly(true.interval(0.9))
    assert a.moment(5) == exactly(true.moment(5))


def test_pmf_has_the_point_masses_and_pdf_the_rest(spike):
    assert spike.pmf([0, 2]) == exactly([0.3, 0])
    assert spike.pdf(0) == exactly(0.7 * stats.norm.pdf(-2))
    assert spike.cdf(0) - spike.cdf(-1e-9) == pytest.approx(0.3)
    assert (spike.ppf(0.2), spike.mode()) == (0, 0)
    assert spike.ppf(0.65) == exactly(2)


def test_marginals_keep_their_dependence(pair):
    assert pair.cov() == exactly(np.array([[4, 12], [12, 37]]))
    rest = pair["b"] - 3 * pair["a"]
    assert (rest.mean(), rest.var()) == exactly((0, 1))
    assert (1 - pair["a"] / 2 + -pair["a"]).std() == exactly(3)


def test_marginals_of_different_posteriors_do_not_add(pair, spike):
    with pytest.raises(ValueError, match="different posteriors"):
        pair["a"] + spike


def test_samples_are_joint_and_repeat_with_a_seed(pair):
    draws = pair.sample(20_000, seed=1)
    assert stats.kstest(draws["b"] - 3 * draws["a"], stats.norm.cdf).pvalue > 0.001
    assert (pair.sample(5, seed=1)["a"] == pair.sample(5, seed=1)["a"]).all()


def test_results_are_named_by_variable_key_or_text():
    assert program("a = gauss(0, 1)\nreturn a, a+1, 2 * a").posterior().names == [
        "a",
        "a+1",
        "2 * a",
    ]
    assert program("return {'gap': gauss(0, 1)}").posterior().names == ["gap"]
    assert program(
        "a = gauss(0, 1)\ntext = 'a'\nif a > 0:\n    b = 1\nc = 2"
    ).posterior().names == ["a", "c"]
    with pytest.raises(KeyError, match=r"\['gap'\]"):
        program("return {'gap': 1}").posterior()["gpa"]


def test_an_array_result_gives_arrays_and_items():
    post = program(
        "w = gauss([[1, 2, 3], [4, 5, 6]], 2)\nk = gauss(w[0, 0], 1)\nreturn w, k"
    ).posterior()
    assert post["w"].mean() == exactly(np.arange(1.0, 7).reshape(2, 3))
    assert (post["w"][1][2].mean(), post["w"][1, 2].std()) == exactly((6, 2))
    assert post["w"].sample(4, seed=0).shape == (4, 2, 3)
    assert post.cov()[-1] == exactly([4, 0, 0, 0, 0, 0, 5])


def test_labels_have_probabilities_but_no_mean():
    sky = only(program("return 'rain' if bernoulli(0.3) else 'dry'").posterior())
    assert (sky.pmf("rain"), sky.pmf("snow"), sky.mode()) == (exactly(0.3), 0, "dry")
    assert set(sky.sample(100, seed=0)) == {"rain", "dry"}
    with pytest.raises(TypeError, match="pmf"):
        sky.mean()


def test_map_is_the_mode_and_not_the_heaviest_component():
    post = program("x = gm([0.7, 0.3], [0, 2], [2, 0.3])\nreturn x").posterior()
    true = optimize.minimize_scalar(
        lambda x: -0.7 * stats.norm.pdf(x, 0, 2) - 0.3 * stats.norm.pdf(x, 2, 0.3), bounds=(1, 3)
    )
    assert post.map()["x"] == pytest.approx(true.x, abs=1e-4)
    assert post.map(method="heaviest") == {"x": 0}


def test_the_joint_mode_differs_from_the_marginal_ones():
    post = program("k = categorical([0.4, 0.3, 0.3])\na, b = k > 0, k\nreturn a, b").posterior()
    assert (post.map(), post["a"].mode()) == ({"a": 0, "b": 0}, 1)


def test_the_mixture_is_written_out():
    post = program("x = gm([0.25, 0.75], [0, 4], [1, 2])\nreturn x, bernoulli(0.5)").posterior()
    weights, means, covariances = post.mixture()
    assert (post.n_components, means.shape, covariances.shape) == (4, (4, 2), (4, 2, 2))
    assert weights @ means == exactly([3, 0.5])


def test_the_printout_says_what_was_approximated(pair):
    assert "Exact" in str(pair)
    post = program("x = gauss(0, 1)\nobserve(x > 0)\nreturn x").options(order=2).posterior()
    assert [a[:3] for a in post.approximations] == [(3, "observe(x > 0)", "truncated a Gaussian")]
    assert (post.exact, post.error) == (False, None)
    for text in ("Approximate", "line 3: observe(x > 0)", f"{math.sqrt(2 / math.pi):.4f}"):
        assert text in str(post)


def test_to_pandas_has_a_row_for_each_number(pair):
    frame = pair.to_pandas()
    assert list(frame.index) == ["a", "b"]
    assert frame.loc["a"].tolist() == exactly([1, 2, *stats.norm(1, 2).ppf([0.025, 0.5, 0.975])])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_summarises_the_export():
    import arviz

    summary = arviz.summary(program("w = gauss([1, 5], 2)\nreturn w").posterior().to_arviz())
    assert summary["mean"].astype(float).tolist() == pytest.approx([1, 5], abs=0.15)
    assert summary.loc["w[1]", "sd"] == pytest.approx(2, abs=0.1)


def test_only_the_documented_names_are_exported():
    assert all(hasattr(soga, name) for name in soga.__all__)
    assert set(soga.__all__) <= set(dir(soga))

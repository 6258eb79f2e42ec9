"""Observations on their way to ArviZ: the data, their log likelihoods and new data."""

import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import stats

import soga
from tests.support import program

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

Y = np.random.default_rng(0).normal(1, 1, size=40)
COUNTS = np.random.default_rng(0).poisson(3, size=40)
X = np.linspace(0, 1, 40)


def exported(body, **names):
    return program(body, **names).posterior().to_arviz(500, 2, observations=True)


@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.parametrize(
    ("line", "data", "law"),
    [
        ("observe(gauss(m + x, 2) == y)", Y, lambda m, s, x: stats.norm(m + x, 2)),
        ("observe(y == gauss(m * x + 3, s, size=n))", Y, lambda m, s, x: stats.norm(m * x + 3, s)),
        ("observe(gauss(m + x, s + x) == y)", Y, lambda m, s, x: stats.norm(m + x, s + x)),
        ("observe(gauss(np.exp(m * x), s) == y)", Y, lambda m, s, x: stats.norm(np.exp(m * x), s)),
        ("observe(m + s * gauss(0, 1, size=n) == y)", Y, lambda m, s, x: stats.norm(m, s)),
        ("observe(laplace(m + x, s) == y)", Y, lambda m, s, x: stats.laplace(m + x, s)),
        ("observe(poisson(s + x) == y)", COUNTS, lambda m, s, x: stats.poisson(s + x)),
        (
            "for i in range(n):\n  observe(gauss(m + x[i], s) == y[i])",
            Y,
            lambda m, s, x: stats.norm(m + x, s),
        ),
        (
            "for i in range(n):\n  z = gauss(m, 2)\n  observe(y[i] == z)",
            Y,
            lambda m, s, x: stats.norm(m, 2),
        ),
        ("for i in range(n):\n  observe(y[i] == 9 - 2 * gamma(3, s))", Y, None),
        (
            "for i in range(n):\n  observe(poisson(s) + 1 == y[i])",
            COUNTS + 1,
            lambda m, s, x: stats.poisson(s, 1),
        ),
    ],
)
def test_log_likelihoods_and_new_data_follow_the_line(line, data, law, size):
    x, y = X[:size], data[:size]
    body = f"m, s = gauss(0, 1), uniform(1, 3)\n{line}\nreturn m, s"
    found = exported(body, x=x, y=y, n=size)
    m, s = (found.posterior[name].values[..., None] for name in "ms")
    new, seen = found.posterior_predictive["y"].values, y
    if law is None:
        true, new, seen = stats.gamma(3, scale=2 / s), 9 - new, 9 - y
    else:
        true = law(m, s, x)
    logs = true.logpmf(seen) if y.dtype == int else true.logpdf(seen)
    assert found.observed_data["y"].values.tolist() == y.tolist()
    assert np.allclose(found.log_likelihood["y"], logs, atol=1e-8)
    scores = (new - true.mean()) / true.std()
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.06)
    assert new.dtype == y.dtype


@pytest.mark.parametrize(
    "line",
    ["observe(gauss(a[g], 1) == y)", "for k, v in zip(g, y):\n  observe(gauss(a[k], 1) == v)"],
)
def test_loo_is_right_with_hidden_effects_and_missing_readings(line):
    import arviz

    g, y = np.arange(40) % 4, np.where(np.isin(np.arange(40), [3, 8]), np.nan, Y)
    with pytest.warns(soga.SogaWarning, match="missing"):
        found = exported(f"mu = gauss(0, 1)\na = gauss(mu, 1, size=4)\n{line}\nreturn mu", g=g, y=y)
    seen = ~np.isnan(y)
    precision = np.linalg.inv(1 + np.equal.outer(g[seen], g[seen]) + np.eye(38))
    own = np.diag(precision)
    left_out = stats.norm.logpdf(precision @ y[seen] / own, 0, own**-0.5).sum()
    loo = arviz.loo(found)
    elpd = loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd
    assert elpd == pytest.approx(left_out, abs=0.3)
    (data,) = found.observed_data.data_vars.values()
    assert data[data.dims[0]].values.tolist() == np.flatnonzero(seen).tolist()


def test_models_compare_and_predictive_checks_plot():
    import arviz
    import matplotlib.pyplot as plt

    body = "mu = gauss(0, spread)\nobserve(gauss(mu, 1, size=40) == y)\nreturn mu"
    fits = {name: exported(body, spread=s, y=Y) for name, s in (("stuck", 0.01), ("free", 2))}
    assert list(arviz.compare(fits).index) == ["free", "stuck"]
    if arviz.__version__.startswith("0."):
        arviz.plot_ppc(fits["free"], num_pp_samples=5)
    else:
        arviz.plot_ppc_dist(fits["free"], num_samples=5, backend="matplotlib")
    assert len(plt.gcf().axes[0].lines) >= 6  # Five predictions, and the data.
    plt.close("all")


def test_an_observed_draw_may_be_read_later():
    body = (
        "r, z = gauss(0, 1), 0\nfor v in y:\n  z = gauss(r + z / 2, 1)\n  observe(z == v)\nreturn r"
    )
    found = exported(body, y=Y[:6])
    means = found.posterior["r"].values[..., None] + np.append(0, Y[:5]) / 2
    assert np.allclose(found.log_likelihood["v"], stats.norm.logpdf(Y[:6], means))


@pytest.mark.parametrize(
    "line",
    [
        "observe(m > 0)",
        "factor(-m * m)",
        "observe(gauss(m, 1) == gauss(0, 1))",
    ],
)
def test_another_kind_of_line_is_left_out_with_a_warning(line):
    with pytest.warns(soga.SogaWarning, match=r"left out[\s\S]*line 3"):
        found = exported(f"m = gauss(0, 1)\n{line}\nobserve(gauss(m, 1) == 2)\nreturn m")
    assert list(found.log_likelihood.data_vars) == ["line_4"]


def test_data_that_changed_since_are_refused():
    y = Y.copy()
    post = program("m = gauss(0, 1)\nobserve(gauss(m, 1, size=40) == y)\nreturn m", y=y).posterior()
    y[0] += 1
    with pytest.raises(soga.ModelError, match="changed"):
        post.to_arviz(observations=True)


def test_a_posterior_pickles_even_if_its_arguments_do_not():
    model = soga.from_source(
        "def m(y, other):\n  x = gauss(0, 1)\n  observe(gauss(x, 1) == y)\n  return x"
    )
    whole, bare = (pickle.loads(pickle.dumps(model.posterior(2, o))) for o in (0, threading.Lock()))
    assert whole.to_arviz(observations=True).observed_data["y"].item() == 2
    assert bare["x"].mean() == pytest.approx(1)
    with pytest.raises(soga.ModelError, match="process that made it"):
        bare.to_arviz(observations=True)


def test_a_posterior_from_a_worker_exports_its_observations(tmp_path):
    (tmp_path / "script.py").write_text("""
import joblib, soga
@soga.model
def m(y):
    x = soga.gauss(0, 1)
    soga.observe(soga.gauss(x, 1) == y)
    return x
posts = joblib.Parallel(2)(joblib.delayed(m.posterior)(y) for y in (2, 4))
assert posts[1].to_arviz(observations=True).observed_data["y"].item() == 4
""")
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("repeats", [1, 20])
def test_categorical_draws_from_a_dirichlet_are_exported(repeats):
    y = np.tile([0, 2, 2], repeats)
    found = exported(
        "p = dirichlet([1, 2, 3])\nobserve(categorical(p, size=len(y)) == y)\nreturn p", y=y
    )
    logs = np.log(found.posterior["p"].values[..., y])
    assert found.log_likelihood["y"].values == pytest.approx(logs)


def test_a_vector_is_one_row():
    y = np.array([[1.0, 2], [0, -1], [3, 1]])
    body = "m = gauss(0, 1)\nfor v in y:\n  observe(multivariate_gauss([m, m], c) == v)\nreturn m"
    found = exported(body, y=y, c=np.array([[2.0, 1], [1, 2]]))
    centred = y - found.posterior["m"].values[..., None, None]
    true = stats.multivariate_normal([0, 0], [[2, 1], [1, 2]]).logpdf(centred)
    assert np.allclose(found.log_likelihood["v"], true)
    assert found.posterior_predictive["v"].shape == (2, 500, 3, 2)


def test_counts_of_several_kinds_are_one_row():
    body = "p = dirichlet([1, 1, 1])\nobserve(multinomial(5, p) == y)\nreturn p"
    found = exported(body, y=np.array([1, 2, 2]))
    shares = found.posterior["p"].values
    true = np.log(30 * shares[..., 0] * shares[..., 1] ** 2 * shares[..., 2] ** 2)
    assert np.allclose(found.log_likelihood["y"].squeeze(), true)
    assert (found.posterior_predictive["y"].sum("y_dim_0") == 5).all()


@pytest.mark.parametrize(
    "lines",
    [
        "observe(bernoulli(p, size=40) * poisson(r, size=40) == y)",
        "for v in y:\n  observe((poisson(r) if bernoulli(p) else 0) == v)",
        "for v in y:\n if bernoulli(p):\n  observe(poisson(r) == v)\n else:\n  observe(v == 0)",
        "factor(np.log(p * stats.poisson.pmf(y, r) + (1 - p) * (y == 0)))",
    ],
)
def test_a_rows_own_class_is_summed_out(lines):
    y = COUNTS * (np.arange(40) % 3 > 0)
    found = exported(f"p, r = beta(2, 2), gamma(3, 1)\n{lines}\nreturn p, r", y=y)
    p, r = (found.posterior[name].values[..., None] for name in "pr")
    (logs,) = found.log_likelihood.data_vars.values()
    assert np.allclose(logs, np.log(p * stats.poisson.pmf(y, r) + (1 - p) * (y == 0)))


@pytest.mark.parametrize(
    "lines",
    [
        "for i in range(40):\n  z = gauss(m, 1)\n  observe(z == y[i] if y[i] < 1.5 else z > y[i])",
        "observe(gauss(m, 1, size=n) == y[:n])\nobserve(gauss(m, 1, size=40 - n) > y[n:])",
        "observe(np.minimum(gauss(m, 1, size=40), 1.5) == y)",
    ],
)
def test_censored_rows_have_the_probability_of_their_tail(lines):
    y = np.sort(np.minimum(Y, 1.5))
    found = exported(f"m = gauss(0, 1)\n{lines}\nreturn m", y=y, n=int((y < 1.5).sum()))
    law = stats.norm(found.posterior["m"].values[..., None], 1)
    assert np.allclose(found.log_likelihood["y"], np.where(y < 1.5, law.logpdf(y), law.logsf(y)))


def test_a_rows_own_effect_is_integrated_out_unless_it_is_returned():
    body = "m = gauss(0, 1)\ne = gauss(0, 2, size=40)\nobserve(gauss(m + e, 0.5) == y)\nreturn m"
    found = exported(body, y=Y)
    true = stats.norm.logpdf(Y, found.posterior["m"].values[..., None], 4.25**0.5)
    assert np.allclose(found.log_likelihood["y"], true, atol=0.02)
    with pytest.warns(soga.SogaWarning, match="`loo` will rate this model too highly"):
        exported(body + ", e", y=Y)


def test_a_prior_exports_its_predictions():
    model = program("m = gauss(-1, 12)\nobserve(gauss(m, 5, size=40) == y)\nreturn m", y=Y)
    found = model.prior().to_arviz(observations=True)
    drawn = found.prior_predictive["y"].values
    assert (drawn.mean(), drawn.std()) == pytest.approx((-1, 13), abs=0.7)
    assert np.corrcoef(drawn[..., 0].ravel(), found.prior["m"].values.ravel())[0, 1] > 0.9
    assert np.array_equal(found.observed_data["y"], Y)


def test_a_prior_predicts_outcomes_that_are_not_known_yet():
    model = program("m = gauss(0, 3)\nobserve(gauss(m, 4, size=5) == y)", y=[None] * 5)
    drawn = model.prior().to_arviz(observations=True).prior_predictive["y"]
    assert (drawn.shape[2], float(drawn.std())) == pytest.approx((5, 5), abs=0.3)


def test_a_prior_says_that_it_drops_an_ordering():
    body = (
        "a, b = gauss(0, 1), gauss(0, 1)\nobserve(a < b)\nobserve(gauss(b - a, 1) == 2)\nreturn a"
    )
    with pytest.warns(soga.SogaWarning, match=r"line 3[\s\S]*np.sort"):
        assert program(body).prior()["a"].mean() == 0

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
        "if bernoulli(0.5): observe(bernoulli(0.3) == 1)",
        "observe(multinomial(5, [0.2, 0.3, 0.5]) == [1, 2, 2])",
        "observe(multivariate_gauss([m, m], [[2, 1], [1, 2]]) == [1, 2])",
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

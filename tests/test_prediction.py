"""`predict`: a fitted model on other arguments."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import soga
from soga import (
    gamma,
    gauss,
    half_cauchy,
    half_normal,
    multivariate_gauss,
    observe,
    weibull,
)
from tests.support import assert_near, cells

pytestmark = pytest.mark.filterwarnings("ignore:.*missing.*:soga.SogaWarning")


def conditional(covariance, seen):
    """Means and deviations of the later items of a centred Gaussian, given the first ones."""
    old = len(seen)
    gain = np.linalg.solve(covariance[:old, :old], covariance[:old, old:]).T
    return gain @ seen, np.sqrt(np.diag(covariance[old:, old:] - gain @ covariance[:old, old:]))


@soga.model
def farms(d):
    rain = gauss(0, 2)
    level = gauss(gauss(0, 4), 1.5, labels=d.farm)
    observe(gauss(level[d.farm] + rain * d.x, 0.5) == d.crop)
    return rain


FIELDS = pd.DataFrame(
    {"farm": list("abacbb"), "x": [0, 1, 2, -1, 0.5, 3], "crop": [1, 3, 2.5, -1, 2, 4.5]}
)


@pytest.mark.parametrize("outcome", [np.nan, 99.0])
def test_known_groups_are_kept_and_new_ones_drawn_whatever_the_outcome(outcome):
    new = pd.DataFrame({"farm": ["c", "z", "a", "z"], "x": [1.0, 0, -2, 4], "crop": outcome})
    both = pd.concat([FIELDS, new])
    farm, x = both.farm.to_numpy(), both.x.to_numpy()
    covariance = 16 + 2.25 * (farm[:, None] == farm) + 4 * np.outer(x, x) + 0.25 * np.eye(10)
    predicted = farms.posterior(FIELDS).predict(new)
    assert_near(predicted["crop"], *conditional(covariance, FIELDS.crop.to_numpy()), 1e-6)
    assert "kept from the fit, and drawn afresh where it had none" in str(predicted)


def test_bad_new_data_leave_the_posterior_usable():
    post = farms.posterior(FIELDS)
    with pytest.raises(soga.ModelError, match=r"'x'[\s\S]*line \d+"):
        post.predict(FIELDS.drop(columns="x"))
    with pytest.raises(soga.ModelError, match="missing 1 required"):
        post.predict()
    assert post.predict(FIELDS)["crop"].shape == (6,)


def test_coefficients_of_another_length_are_refused_at_the_line():
    model = soga.from_source(
        "def m(x, y):\n  b = gauss(0, 1, size=2)\n  observe(gauss(x @ b, 1) == y)\n  return b"
    )
    with pytest.raises(soga.ModelError, match="line 3"):
        model.posterior(np.eye(2), np.ones(2)).predict(np.eye(3), np.ones(3))


def test_a_forecast_goes_on_from_the_last_state():
    @soga.model
    def wander(y):
        place = gauss(0, 2)
        for seen in y:
            place = 0.9 * place + gauss(0, 0.4)
            observe(gauss(place, 0.7) == seen)
        return place

    y, t = np.cos(np.arange(30) / 5), np.arange(1, 37)
    loadings = np.tril(0.9 ** np.subtract.outer(t, t).clip(0))
    covariance = 4 * np.outer(0.9**t, 0.9**t) + 0.16 * loadings @ loadings.T + 0.49 * np.eye(36)
    ahead = wander.posterior(y).predict(np.r_[y, np.full(6, np.nan)])
    assert_near(ahead["seen"][30:], *conditional(covariance, y), 1e-6)


def test_a_process_is_extended_to_new_points():
    def kernel(x):
        return np.exp(-(np.subtract.outer(x, x) ** 2) / 2) + 1e-6 * np.eye(len(x))

    @soga.model
    def smooth(x, y):
        curve = multivariate_gauss(np.zeros(len(x)), kernel(x))
        observe(gauss(curve, 0.3) == y)
        return curve

    x, y = np.array([0.0, 1, 2.5, 4, 0.5, 6]), np.array([1.0, 0.2, -1, 0.5])
    found = smooth.posterior(x[:4], y).predict(x, np.full(6, np.nan))
    assert_near(found["y"][4:], *conditional(kernel(x) + 0.09 * np.eye(6), y), 1e-4)


def test_what_belongs_to_one_row_is_drawn_afresh():
    @soga.model
    def odd(y):
        centre = gauss(0, 5)
        observe(gauss(centre + gauss(0, 2, size=len(y)), 1) == y)
        return centre

    y = np.array([7.0, -3, 2])
    variance = 1 / (1 / 25 + 3 / 5)
    assert_near(odd.posterior(y).predict(y)["y"], variance * 6 / 5, (variance + 5) ** 0.5, 1e-6)


def test_a_result_keeps_its_name_beside_the_replicas():
    model = soga.from_source(
        "def m(y):\n  r = gamma(2, 1)\n  observe(poisson(r) == y)\n  return {'y': r}"
    )
    found = model.posterior(4).predict(0)
    assert found["y"].mean() == pytest.approx(3, abs=0.05)
    assert found["y_predicted"].pmf([0, 3]) == pytest.approx(
        stats.nbinom.pmf([0, 3], 6, 2 / 3), abs=0.01
    )


def test_censored_rows_are_predicted_as_lifetimes():
    @soga.model
    def lives(t, ended):
        scale = gamma(4, scale=0.5)
        for i in range(len(t)):
            life = weibull(2, scale)
            observe(life == t[i] if ended[i] else life > t[i])
        return scale

    t, ended = np.array([1.0, 2.2, 3, 3, 0.7]), np.array([1, 1, 0, 0, 1], bool)
    scale = cells(0, 15, 3000)[:, None]
    law = stats.weibull_min(2, scale=scale)
    logs = np.where(ended, law.logpdf(t), law.logsf(t)).sum(1)
    weights = special.softmax(logs + stats.gamma.logpdf(scale[:, 0], 4, scale=0.5))
    mean = weights @ scale[:, 0] * special.gamma(1.5)
    found = lives.posterior(t, ended).predict(t[1:3], ended[1:3])
    assert_near(found["t"], mean, (weights @ scale[:, 0] ** 2 - mean**2) ** 0.5, 0.06)


_SPREADS = st.sampled_from(["1.5", "half_normal(2)"])
_ROWS = {
    "gauss({}, s)": lambda rng, n: rng.normal(1, 2, n),
    "poisson(np.exp(({}) / 3))": lambda rng, n: rng.poisson(2, n),
    "bernoulli(special.expit({}))": lambda rng, n: rng.integers(0, 2, n),
}


@settings(max_examples=12)
@given(st.sampled_from(list(_ROWS)), _SPREADS, st.booleans(), st.integers(0, 999))
def test_prediction_equals_one_model_of_old_and_new_rows(row, spread, has_groups, seed):
    rng = np.random.default_rng(seed)
    group, x, y = rng.integers(0, 4, 15), rng.normal(size=15), _ROWS[row](rng, 12)
    group[-1] = 9

    def source(*lines):
        head = [f"b, s = gauss(0, 1), {spread}", "a = gauss(0, 1, labels=g)"]
        return "\n  ".join(["def m(g, x, y):", *head, *lines])

    def drawn(rows):
        return row.format(f"b * x{rows}" + f" + a[g{rows}]" * has_groups)

    fit = soga.from_source(source(f"observe({drawn('')} == y)", "return b"), globals())
    whole = source(f"observe({drawn('[:12]')} == y)", f"return {{'y': {drawn('[12:]')}}}")
    found = fit.posterior(group[:12], x[:12], y).predict(group[12:], x[12:], np.full(3, np.nan))
    true = soga.from_source(whole, globals()).posterior(group, x, y)["y"]
    assert_near(found["y"], true.mean(), true.std(), 0.1)


@soga.model
def horseshoe(x, y):
    b = half_cauchy(0.1) * half_cauchy(1, size=x.shape[1]) * gauss(0, 1, size=x.shape[1])
    observe(gauss(x @ b, half_normal(1)) == y)
    return b


@pytest.mark.filterwarnings("ignore::soga.AccuracyWarning")
def test_a_sampled_posterior_is_compact_and_predicts_after_a_pickle():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 19))
    post = horseshoe.posterior(x, 2 * x[:, 0] - x[:, 1] + rng.normal(0, 0.5, 80))
    stored = pickle.dumps(post)
    assert len(stored) < 10e6
    found = pickle.loads(stored).predict(x[:5], np.full(5, np.nan))["y"]
    assert found.mean() == pytest.approx(x[:5] @ post["b"].mean(), abs=0.05)


def test_a_scripts_own_model_predicts_in_a_worker(tmp_path):
    pytest.importorskip("joblib")
    script = tmp_path / "script.py"
    script.write_text(
        "import joblib, soga\n"
        "@soga.model\n"
        "def m(x, y):\n"
        "    b = soga.gauss(0, 1)\n"
        "    soga.observe(soga.gauss(b * x, 1) == y)\n"
        "    return b\n"
        "if __name__ == '__main__':\n"
        "    job = joblib.delayed(lambda post, x: post.predict(x, 0.0)['y'].mean())\n"
        "    post = m.posterior(1.0, 4.0)\n"
        "    print(*joblib.Parallel(2)(job(post, x) for x in (1.0, 3.0)))\n"
    )
    printed = subprocess.check_output([sys.executable, script], text=True)
    assert list(map(float, printed.split())) == pytest.approx([2, 6])


def test_a_walk_with_a_random_scale_goes_on_from_its_last_state():
    @soga.model
    def m(y):
        q = half_normal(1)
        observe(gauss(np.cumsum(gauss(0, q, size=len(y))), 1) == y)
        return q

    y, steps, scales = np.linspace(0, 10, 60).round(), np.arange(1, 62), cells(0, 2, 100)
    covariances = [q * q * np.minimum.outer(steps, steps) + np.eye(61) for q in scales]
    logs = [stats.multivariate_normal(cov=own[:60, :60]).logpdf(y) for own in covariances]
    means, deviations = np.hstack([conditional(own, y) for own in covariances])
    weights = special.softmax(logs - scales**2 / 2)
    mean, square = weights @ means, weights @ (means**2 + deviations**2)
    forecast = m.posterior(y).predict(np.append(y, np.nan))["y"][-1]
    assert_near(forecast, mean, (square - mean**2) ** 0.5)


def test_a_field_with_a_random_scale_is_kept_though_each_item_has_one_row():
    @soga.model
    def m(y):
        field = multivariate_gauss(np.zeros(3), precision=gamma(5, 5) * (np.eye(3) - 0.3))
        observe(gauss(field, 0.1) == y)
        return field

    post = m.posterior(y := [2.0, np.nan, 3.0])
    assert_near(post.predict(y)["field"], post["field"].mean(), post["field"].std())


def test_a_draw_that_no_data_inform_follows_its_new_inputs():
    @soga.model
    def m(y, x):
        slope = gauss(0, 1)
        observe(gauss(slope, 1) == y)
        return {"later": gauss(slope * x, 1)}

    assert_near(m.posterior(4, 1).predict(None, 10)["later"], 20, 51**0.5)


@pytest.mark.parametrize(
    ("mean", "cause"),
    [
        ("gauss(0, 1) * (x - x.mean())", "`mean` gives another result"),
        ("gauss(0, 1) * stats.zscore(x)", "`zscore` gives another result"),
        ("gauss(0, 1, size=len(set(x)))[x - x[0]]", "drew 3 values in the fit, and now draws 2"),
    ],
)
def test_new_rows_that_are_scaled_or_matched_anew_warn(mean, cause):
    text = f"def m(x, y):\n  observe(gauss({mean}, 1) == y)"
    x, y = np.repeat([0, 1, 2], 2), np.arange(6.0)
    post = soga.from_source(text, {"stats": stats}).posterior(x, y)
    post.predict(x, y)
    with pytest.warns(soga.SogaWarning, match=cause):
        post.predict(x[2:], y[2:])

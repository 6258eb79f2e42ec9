"""Hard inputs for the semantics: far tails, odd units, point masses and bad parameters."""

import math

import numpy as np
import pytest
from scipy import stats

import soga
from soga import bernoulli, gauss, gm, observe, prune, randint, uniform
from tests.support import exactly, only, program


@pytest.fixture(params=[2, 4, "auto"])
def model(request):
    return soga.model(order=request.param)


def test_observe_in_a_branch_reweights_that_branch(model):
    @model
    def m():
        c, x = bernoulli(0.5), gauss(0, 1)
        if c:
            observe(x > 1)
        return c

    assert m.posterior()["c"].mean() == pytest.approx(0.136930509, abs=1e-9)


def test_a_cut_forty_deviations_out_keeps_its_digits(model):
    @model
    def m():
        x = gauss(0, 1)
        observe(x > 40)
        return x

    post = m.posterior()
    assert post["x"].mean() == pytest.approx(40.0249688472, rel=1e-11)
    assert post["x"].var() == pytest.approx(0.000622668378591, rel=1e-9)
    assert post.log_evidence == pytest.approx(-804.608442014, rel=1e-11)


def test_a_two_sided_cut_far_in_the_tail_keeps_its_digits(model):
    @model
    def m():
        x = gauss(0, 1)
        observe(100 < x < 115)
        return x

    x = m.posterior()["x"]
    assert x.mean() == pytest.approx(100.009998001, rel=1e-11)
    assert x.var() == pytest.approx(9.99400499e-5, rel=1e-8)


def test_a_tiny_deviation_is_not_a_point_mass(model):
    @model
    def m():
        x = gauss(0, 1e-12)
        observe(x > 0)
        return x

    assert m.posterior()["x"].mean() == pytest.approx(7.97884561e-13, rel=1e-8, abs=0)


@pytest.mark.parametrize("unit", [1e12, 1e-12])
def test_units_and_unrelated_variables_change_nothing(model, unit):
    @model
    def m(unit, other):
        x, y, huge = gauss(0, unit), gauss(1, 2), gauss(other, other)
        if x / unit > y:
            y += bernoulli(0.3)
        observe(gauss(x + unit * y, unit) == 0.5 * unit)
        return x, y, huge

    plain, scaled = m.posterior(1, 1), m.posterior(unit, 1e15)
    assert scaled["x"].mean() / unit == pytest.approx(plain["x"].mean(), rel=1e-7)
    assert scaled["y"].std() == pytest.approx(plain["y"].std(), rel=1e-7)


def test_a_very_wide_prior_loses_nothing(model):
    @model
    def m():
        x = gauss(0, 1e10)
        observe(gauss(x, 1) == 3)
        return x

    x = m.posterior()["x"]
    assert (x.mean(), x.var()) == exactly((3, 1))


def test_an_equality_observed_twice_counts_once(model):
    @model
    def m():
        x, y = gauss(0, 1), gauss(0, 1)
        observe(x + y == 2)
        observe(x + y == 2)
        return x, y

    post = m.posterior()
    assert post.mean() == exactly({"x": 1, "y": 1})
    assert post.cov() == exactly(np.array([[0.5, -0.5], [-0.5, 0.5]]))
    assert post.log_evidence == exactly(stats.norm.logpdf(2, 0, math.sqrt(2)))


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize(
    "body",
    [
        "x, y = gauss(0, 1), gauss(0, 1)\nobserve(x + y == 2)\nobserve(x + y == 3)\nreturn x",
        "c = bernoulli(0.5)\nobserve(c == 1)\nobserve(c == 0)\nreturn c",
        "c = bernoulli(0.5)\nobserve(c)\nobserve(not c)\nreturn c",
        "c = randint(1, 6)\nobserve(c > 3)\nobserve(c < 2)\nreturn c",
    ],
)
def test_a_contradiction_is_reported_at_its_line(body, order):
    with pytest.raises(soga.ZeroEvidenceError, match="line 4") as caught:
        program(body).options(order=order).posterior()
    assert body.splitlines()[2] in str(caught.value)


@pytest.mark.parametrize(("heads", "tails", "chance"), [(1001, 1000, 0.6), (5000, 5001, 0.4)])
def test_a_hypothesis_that_is_far_behind_is_not_lost(model, heads, tails, chance):
    @model
    def m():
        bias = 0.6 if bernoulli(0.5) else 0.4
        for flip in [1] * heads + [0] * tails:
            observe(bernoulli(bias) == flip)
        return bias

    assert m.posterior()["bias"].pmf(0.6) == exactly(chance)


@pytest.mark.parametrize(("excluded", "chance"), [(False, 1), (True, 0)])
def test_a_point_mass_beats_a_density_unless_it_is_excluded_later(model, excluded, chance):
    @model
    def m():
        point = bernoulli(0.5)
        x = 0 if point else gauss(0, 1)
        observe(x == 0)
        if excluded:
            observe(not point)
        return point

    assert m.posterior()["point"].mean() == chance


def test_strict_and_weak_inequalities_differ_on_a_die(model):
    @model
    def m():
        d = randint(1, 6)
        return {"weak": d >= 3, "strict": d > 3}

    assert m.posterior().mean() == exactly({"weak": 2 / 3, "strict": 1 / 2})


@pytest.mark.filterwarnings("ignore::soga.AccuracyWarning")
def test_zero_weights_do_not_disturb_pruning(model):
    @model
    def m():
        x = gm([0, 0.25, 0, 0.75], [100, 0, -7, 4], [1, 1, 0, 2])
        prune(1)
        return x

    post = m.posterior()
    assert (post["x"].mean(), post["x"].var()) == exactly((3, 0.25 * 1 + 0.75 * 20 - 9))
    assert post.n_components == 1


@pytest.mark.parametrize("square", ["x * x", "x ** 2"])
@pytest.mark.parametrize(("order", "tolerance"), [(2, 1e-8), ("auto", 1e-4)])
def test_a_square_has_the_moments_of_a_chi_square(square, order, tolerance):
    y = only(program(f"x = gauss(0, 10)\nreturn {square}").options(order=order).posterior())
    assert (y.mean(), y.std()) == pytest.approx((100, 141.421356), rel=tolerance)


def test_one_draw_cancels_and_two_do_not(model):
    @model
    def m():
        g = gauss(0, 1)
        return {"same": g - g, "other": gauss(0, 1) - gauss(0, 1)}

    post = m.posterior()
    assert (post["same"].var(), post["other"].var()) == exactly((0, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("gauss(0, -1)", "sigma .* -1"),
        ("gauss(math.nan, 1)", "mu .* nan"),
        ("gauss(math.inf, 1)", "mu .* inf"),
        ("gauss(0, math.inf)", "sigma .* inf"),
        ("gauss([0, math.nan], 1)", "mu .* nan"),
        ("gauss(0, gauss(0, 1))", "sigma"),
        ("gauss(0, randint(-1, 1))", "sigma .* -1"),
        ("gauss([0, 1], [1, 2, 3])", r"\(2,\) and \(3,\)"),
        ("gauss('1', 1)", "mu .* '1'"),
        ("bernoulli(1.5)", "p .* 1.5"),
        ("bernoulli(-0.1)", "p .* -0.1"),
        ("bernoulli(gauss(0.5, 1))", "p must be between 0 and 1"),
        ("bernoulli(uniform(0, 2))", "p must be between 0 and 1"),
        ("gm([0.5, 0.6], [0, 1], [1, 1])", "weights .* 1.1"),
        ("gm([0.5, 0.5], [0, 1, 2], [1, 1])", "weights, means and sigmas"),
        ("gm([0.5, 0.5], [0, 1], [1, -2])", "sigmas .* -2"),
        ("categorical([0.2, 0.2])", "probs .* 0.4"),
        ("categorical([])", "probs"),
        ("randint(3, 1)", "high - low .* -2"),
        ("randint(0.5, 2)", "low .* 0.5"),
        ("uniform(1, 0)", "high - low .* -1"),
        ("beta(0, 1)", "a .* 0"),
        ("binomial(-1, 0.5)", "n .* -1"),
        ("poisson(-2)", "rate .* -2"),
        ("exponential(1, scale=2)", "rate=1 and scale=2"),
        ("gamma(2)", "neither"),
        ("uniform(0, 1, components=0)", "components .* 0"),
        ("gauss(0, 1, size=-1)", "size .* -1"),
        ("draw(stats.norm)", "frozen"),
        ("draw(stats.norm(0, -1))", "invalid"),
    ],
)
def test_an_invalid_parameter_is_named_with_its_value(call, message):
    with pytest.raises(soga.ModelError, match=message) as caught:
        program(f"x = {call}\nreturn x").posterior()
    assert "line 2" in str(caught.value)
    assert call in str(caught.value)
    assert caught.value.remedy


def test_a_discrete_walk_has_one_component_for_each_place(model):
    @model
    def m():
        x = 0
        for _ in range(300):
            x += 1 if bernoulli(0.5) else -1
        return x

    post = m.posterior()
    assert post.exact
    assert post.n_components == 301
    expected = stats.binom.pmf([150, 300], 300, 0.5)
    assert post["x"].pmf([0, 300]) == pytest.approx(expected, rel=1e-10, abs=0)


def test_4096_gaussian_components_are_not_reduced(model):
    @model
    def m():
        x = gauss(0, 1)
        for i in range(12):
            x += 2**i * bernoulli(0.5)
        return x

    post = m.posterior()
    assert post.exact
    assert post.n_components == 4096


def test_100000_discrete_states_are_not_reduced(model):
    @model
    def m():
        x = 0
        for _ in range(5):
            x = 10 * x + randint(0, 9)
        return x

    post = m.posterior()
    assert post.exact
    assert post.n_components == 100_000


def test_reduction_is_recorded_and_keeps_the_moments():
    @soga.model(order=2, max_components=8)
    def m():
        x = gauss(0, 1)
        for i in range(8):
            x += gm([0.5, 0.5], [0, 2**i], [1, 1])
        return x

    post = m.posterior()
    assert post.n_components <= 8
    assert any("merged" in item.reason for item in post.approximations)
    assert (post["x"].mean(), post["x"].var()) == exactly((255 / 2, 9 + (4**8 - 1) / 12))


def test_reduction_refuses_to_blur_a_returned_discrete_value():
    with pytest.raises(soga.LimitError, match="max_components"):
        program("return randint(1, 100)").options(max_components=10).posterior()


def test_independent_variables_are_not_multiplied_out(model):
    @model
    def m():
        return {"u": uniform(0, 1, size=30)}

    assert m.posterior()["u"].var() == exactly(np.full(30, 1 / 12))


def test_a_path_that_observes_nothing_wins_with_a_warning(model):
    @model
    def m():
        c = bernoulli(0.5)
        if c:
            observe(gauss(0, 1) == 0.5)
        return c

    with pytest.warns(soga.SogaWarning, match="point masses beat densities"):
        assert m.posterior()["c"].mean() == 0


def test_equality_of_continuous_values_is_never_taken(model):
    @model
    def m():
        return 1 if gauss(0, 1) == 0 else 0

    assert only(m.posterior()).mean() == 0


def test_collinear_regression_matches_least_squares(model):
    from statsmodels.datasets import longley

    data = longley.load()
    x, y = np.column_stack([np.ones(16), data.exog]), np.asarray(data.endog)

    @model
    def m():
        w = gauss(0, 1e6, size=7)
        for row, value in zip(x, y, strict=True):
            observe(gauss(w @ row, 1) == value)
        return w

    stacked = np.vstack([x, np.eye(7) / 1e6]), np.append(y, np.zeros(7))
    assert m.posterior()["w"].mean() == pytest.approx(np.linalg.lstsq(*stacked)[0], rel=1e-5)

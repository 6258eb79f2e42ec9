"""The paper's benchmarks: its own numbers at order 2, and the true ones by default."""

from functools import cache

import pytest

from examples import catalogue, data, paper_models

CASES = {case.name: case for case in catalogue.PAPER + catalogue.STATISTICAL}
EXACT = ["Burglar", "Grass", "MurderMystery", "NoisyOr", "TwoCoins", "DigitRecognition"]
EXACT_VALUE = ["IndianGPA", "Scale", *(name for name in CASES if name.startswith("Tracking"))]


def case_named(name):
    if not CASES[name].truth:
        pytest.skip("the true value is for the published data: set SOGA_DATA")
    return CASES[name]


@cache
def by_default(name):
    return CASES[name].model.posterior(*CASES[name].arguments)


def at_order_two(case):
    posterior = case.model.options(order=2).posterior(*case.arguments)
    return posterior, [marginal.mean() for _, marginal, *_ in case.targets(posterior)]


def to_six_places(value):
    return pytest.approx(value, abs=5.01e-7)


@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("Running example", [1.872284]),
        ("BayesPointMachine", [0.011178, -0.120165, -0.277780]),
        ("TrueSkills", [104.713167]),
        ("Altermu", [0]),
        *((f"CF_{k}", [mean]) for k, mean in catalogue.CF_MEANS.items()),
    ],
)
def test_order_two_gives_the_papers_numbers(name, means):
    assert at_order_two(case_named(name))[1] == to_six_places(means)


def test_order_two_does_not_learn_a_factor_of_a_product():
    posterior = paper_models.altermu.options(order=2).posterior(data.load("altermu")["y"])
    assert posterior["a"].std() == pytest.approx(5)


def test_order_two_gives_the_papers_numbers_for_its_own_coins():
    coin = paper_models.coin_as_in_paper.options(order=2).posterior(catalogue.FLIPS)
    survey = paper_models.survey_as_in_paper.options(order=2).posterior(*catalogue.ANSWERS)
    assert coin["t"].mean() == to_six_places(0.251908)
    assert survey["s"].mean() == to_six_places(0.798787)


@pytest.mark.parametrize("name", EXACT + EXACT_VALUE)
def test_order_two_gives_the_true_value_where_the_paper_does(name):
    case = case_named(name)
    assert at_order_two(case)[1] == to_six_places([mean for mean, _ in case.truth.values()])


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize("name", EXACT)
def test_discrete_models_are_exact(name, order):
    posterior = CASES[name].model.options(order=order).posterior(*CASES[name].arguments)
    assert (posterior.exact, posterior.error, posterior.approximations) == (True, 0, [])


@pytest.mark.parametrize("name", CASES)
def test_the_default_does_not_warn(name):
    assert by_default(name).error <= 0.05


@pytest.mark.parametrize("name", CASES)
def test_the_default_gives_the_true_posterior(name):
    mean_error, std_error = case_named(name).error(by_default(name))
    assert mean_error <= 0.05
    assert std_error <= (0.15 if name == "BayesPointMachine" else 0.05)


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("Bernoulli", 0.2),
        ("CoinBias", 0.4),
        ("SurveyUnbias", 1),
        ("ClickGraph", 1),
        ("NormalMixtures", 0.275),
    ],
)
def test_map_finds_the_true_mode(name, mode):
    (target,), posterior = case_named(name).truth, by_default(name)
    assert posterior.map()[target] == pytest.approx(mode, abs=0.02)
    assert posterior[target].mode() == pytest.approx(mode, abs=0.02)


def test_a_grade_that_both_countries_can_give_is_weighed_by_density():
    assert paper_models.indian_gpa.posterior(3)["usa"].mean() == to_six_places(0.714286)

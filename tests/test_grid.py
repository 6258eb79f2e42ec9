"""The grid that judges small programs, and the verdicts of `benchmarks.accuracy`."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats

from benchmarks import accuracy
from benchmarks.judging import LEVELS, findings
from soga.testing import CannotJudgeError, assert_agrees, monte_carlo
from soga.testing.grid import on_grid
from soga.testing.strategies import mixed_programs
from tests.support import assert_near, program

PAIR = "x, y = gauss(0, 1), gauss(0, 1)\n"


@pytest.mark.parametrize(
    ("body", "true"),
    [
        ("observe(gauss(x + y, 0.01) == 9)", stats.norm(4.5, 0.5**0.5)),
        ("observe(gauss(x, 0.001) == -6)\nobserve(gauss(y, 0.001) == 2)", stats.norm(-6, 0.001)),
        ("observe(abs(x - 4) < 0.01)\nobserve(y > x - 9)", stats.truncnorm(3.99, 4.01)),
        ("observe(round((x - y) * 50) == 100)", stats.norm(1, 0.5**0.5)),
        ("observe(gauss(x + y + gauss(0, 1), 0.02) == 6)", stats.norm(2, (2 / 3) ** 0.5)),
        ("x = np.exp(1.5 * x + 2 * y)", stats.lognorm(2.5)),
        ("x = cauchy(0, 1e4)\nobserve(gauss(x, 1) == 2)", stats.norm(2, 1)),
        ("x = half_normal(1e3)\nfactor(2 * np.log(x) - x)", stats.gamma(3)),
        ("x = uniform(0, 1)\nobserve(binomial(9000, x) == 30)", stats.beta(31, 8971)),
    ],
)
def test_precise_and_surprising_data_do_not_defeat_the_grid(body, true):
    _, fine = on_grid(program(f"{PAIR}{body}\nreturn x"), points=200_000)
    assert_near(fine["x"], true.mean(), true.std(), 0.03)
    scores = stats.norm.ppf(true.cdf(fine["x"].ppf(LEVELS)))
    assert scores == pytest.approx(stats.norm.ppf(LEVELS), abs=0.06)


def test_the_grid_finds_a_probability_of_one_in_a_million():
    _, fine = on_grid(program("rare = min(exponential(1), exponential(1)) < 5e-7\nreturn rare"))
    assert fine["rare"].mean() == pytest.approx(1e-6, rel=0.03)


def test_the_grid_refuses_four_unknowns():
    with pytest.raises(CannotJudgeError, match="has 4"):
        on_grid(program("return gauss(0, 1, size=4)"))


def test_agreement_falls_back_on_the_grid_where_sampling_cannot_judge():
    model = program(
        "s = uniform(0, 5)\nobserve(gauss(0, 1) > 6)\nobserve(gauss(0, s) == 0.1)\nreturn s"
    )
    with pytest.raises(CannotJudgeError):
        monte_carlo(model)
    with pytest.raises(AssertionError, match="differs from a grid"):
        assert_agrees(model.options(order=2), samples=30_000)


class Claimed(dict):
    """A posterior that says its one result has some distribution."""

    error = 0.0

    def __init__(self, distribution):
        super().__init__(x=distribution)


def verdict(value, claimed, warned=False):
    def runs(effort):
        return accuracy.oracle(program(f"x = {value}\nreturn x"), True, effort)

    return accuracy.weighed(Claimed(claimed), warned, runs(1), lambda _: runs(2))[0]


@pytest.mark.parametrize(
    ("value", "claimed", "warned", "outcome"),
    [
        ("gauss(0, 1)", stats.norm(0.06, 1), False, accuracy.RIGHT),
        ("gauss(0, 1)", stats.norm(0.13, 1), False, accuracy.SILENT),
        ("gauss(0, 1)", stats.norm(0, 1.13), False, accuracy.SILENT),
        ("gauss(0, 1)", stats.norm(0, 1), True, accuracy.WARNED),
        ("exponential(1)", stats.norm(1, 1), False, accuracy.SILENT),
        ("gauss(0, 1) > 4", stats.bernoulli(stats.norm.sf(4)), False, accuracy.RIGHT),
        ("gauss(0, 1) > 4", stats.bernoulli(stats.norm.sf(3.95)), False, accuracy.SILENT),
        ("gauss(0, 1) / gauss(0, 1)", stats.cauchy(), False, accuracy.RIGHT),
        ("cauchy(0, 1)", stats.cauchy(), True, accuracy.HEAVY),
        ("cauchy(0, 1)", stats.cauchy(0, 2), False, accuracy.SILENT),
    ],
)
def test_a_verdict_covers_moments_quantiles_and_probabilities(value, claimed, warned, outcome):
    assert verdict(value, claimed, warned) == outcome


def test_a_point_mass_is_the_quantile_of_every_level_that_it_spans():
    runs = on_grid(program("x = max(gauss(-1, 1), 0)\nreturn x"))
    true = SimpleNamespace(
        ppf=lambda q: np.maximum(stats.norm.ppf(q, -1), 0),
        mean=lambda: 0.08332,
        std=lambda: 0.26153,
    )
    found, has_variance = findings({"x": true}, *runs, is_grid=True)
    assert has_variance
    assert max(finding.error for finding in found) < 0.01


def test_a_seed_and_a_number_name_a_program():
    first, again, other = (str(accuracy.written(*key)) for key in [(1, 4), (1, 4), (2, 4)])
    assert first == again != other


@settings(max_examples=10)
@given(mixed_programs(hard=True))
def test_hard_programs_run_as_plain_python(model):
    values = model()
    values = (
        values.values()
        if isinstance(values, dict)
        else values
        if type(values) is tuple
        else [values]
    )
    assert np.isfinite(np.hstack(list(values))).all()

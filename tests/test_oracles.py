"""The oracles of `soga.testing`, against formulas."""

import math
import subprocess
import sys

import pytest
from hypothesis import find, settings
from scipy import stats

import soga
from soga.testing import CannotJudgeError, assert_agrees, enumerate_exact, monte_carlo, strategies
from tests.support import exactly, program


def test_enumeration_gives_the_exact_posterior_without_the_tracer(monkeypatch):
    monkeypatch.setattr("soga.tracer.tracer.Tracer.__init__", None)
    found = enumerate_exact(
        program("a, b = randint(1, 6), randint(1, 6)\nobserve(a + b > 10)\nreturn a")
    )
    assert (found["a"].pmf(6), found.log_evidence) == exactly((2 / 3, math.log(3 / 36)))


@pytest.mark.parametrize(
    ("body", "mean", "density"),
    [
        (
            "x = gauss(0, 1)\ny = 2 * gauss(x, 1) + 1\nobserve(y == 5)\nreturn x",
            1,
            stats.norm(1, 8**0.5).pdf(5),
        ),
        (
            "x, e = uniform(0, 1), exponential(1)\nobserve(x + e == 2)\nreturn x",
            1 / (math.e - 1),
            (math.e - 1) / math.e**2,
        ),
        ("c = bernoulli(0.5)\ny = 4 if c else uniform(0, 10)\nobserve(y == 4)\nreturn c", 1, 0.5),
        ("x = exponential(1)\nobserve(x > 1)\nreturn x", 2, 1 / math.e),
    ],
)
def test_monte_carlo_is_within_its_standard_errors(body, mean, density):
    found = monte_carlo(program(body), samples=50_000, seed=3)
    (result,) = (found[name] for name in found.names)
    assert abs(result.mean() - mean) <= 4 * result.standard_error() < 0.04
    assert found.log_evidence == pytest.approx(math.log(density), abs=0.03)
    assert 5000 < found.effective_sample_size <= 50_000
    assert monte_carlo(program(body), samples=50_000, seed=3).mean() == found.mean()


@pytest.mark.parametrize(
    ("oracle", "body", "message"),
    [
        (enumerate_exact, "return gauss(0, 1)", "discrete model"),
        (monte_carlo, "x = gauss(0, 1)\nobserve(x > 8)\nreturn x", "effective sample size"),
        (monte_carlo, "x = gauss(0, 1)\nobserve(x * x == 2)\nreturn x", "line 3"),
    ],
)
def test_an_oracle_says_when_it_cannot_judge(oracle, body, message):
    with pytest.raises(CannotJudgeError, match=message):
        oracle(program(body))


def test_a_wrong_posterior_fails_with_a_table_of_both():
    model = program("s = uniform(0, 5)\nobserve(gauss(0, s) == 0.1)\nreturn s")
    assert_agrees(model)
    with pytest.raises(AssertionError, match=r"oracle mean[\s\S]*\ns .*<--"):
        assert_agrees(model.options(order=2))


def test_a_failure_shrinks_to_a_short_function_that_can_be_pasted():
    model = find(
        strategies.discrete_programs(),
        lambda m: "while" in str(m),
        settings=settings(max_examples=500),
    )
    assert len(str(model).splitlines()) <= 13
    scope = {}
    exec(repr(model), scope)
    assert isinstance(scope["program"], soga.Model)


def test_importing_soga_loads_no_extra():
    code = "import soga, sys; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "soga" in loaded
    assert not {"scipy.stats", "matplotlib", "pandas", "hypothesis", "tqdm"}.intersection(loaded)

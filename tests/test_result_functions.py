"""NumPy's functions of results."""

import numpy as np
import pytest
from scipy import special, stats

from tests.support import assert_near, cells, exactly, only, program

CENTRES = np.linspace(0, 2, 18)


@pytest.fixture(scope="module")
def groups():
    return only(program("return gauss(centres, 1)", centres=CENTRES).posterior())


@pytest.fixture(scope="module")
def table():
    body = "return gauss(0, 1) + gauss([0, 1, 3], 1, labels=['a', 'b'], size=3)"
    return only(program(body).posterior())


@pytest.mark.parametrize(("function", "sign"), [(np.argmax, 1), (np.argmin, -1)])
def test_which_group_is_best(groups, function, sign):
    x = cells(-8, 8, 3200)[:, None]
    below = stats.norm.cdf(x, sign * CENTRES)
    true = (stats.norm.pdf(x, sign * CENTRES) / below * below.prod(axis=1)[:, None]).sum(0) / 200
    best = function(groups)
    assert best.pmf(np.arange(18)) == pytest.approx(true, abs=0.007)
    assert 0 < best.error < 0.05


def test_what_is_linear_stays_exact(groups):
    assert (np.mean(groups).mean(), np.mean(groups).var()) == exactly((1, 1 / 18))
    assert np.cumsum(groups).var() == exactly(np.arange(1, 19))
    assert np.mean(groups).error == 0


def test_what_is_discrete_stays_exact(groups):
    dice = only(program("return randint(1, 6, size=5)").posterior())
    assert np.sort(dice)[-1].pmf(6) == exactly(1 - (5 / 6) ** 5)
    assert np.argmax(dice).pmf(0) == exactly(sum(k**4 for k in range(1, 7)) / 6**5)
    assert np.sum(groups > 1).pmf(0) == exactly(stats.norm.cdf(1, CENTRES).prod())


@pytest.mark.parametrize(
    "function",
    [
        lambda a: np.std(a),
        lambda a: np.var(a, axis=-1, ddof=1),
        lambda a: np.mean(a**2, axis=(0, 1)),
        lambda a: np.sort(a),
        lambda a: np.sort(a, axis=0),
        lambda a: np.cumsum(abs(a)),
        lambda a: np.cumsum(a, 0),
        lambda a: np.argmin(a, axis=1),
        lambda a: np.where(a > 0, np.sqrt(a), -1),
        lambda a: np.where([True, False, True], a, 0.5),
    ],
)
def test_a_function_means_what_it_means_of_each_draw(table, function):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(20_000, 1, 1)) + rng.normal([0, 1, 3], size=(20_000, 2, 3))
    with np.errstate(invalid="ignore"):
        true = np.array([function(own) for own in draws])
    found = function(table)
    assert found.shape == true.shape[1:]
    assert_near(found, true.mean(axis=0), true.std(axis=0))


def test_labels_stay_on_the_axis_that_keeps_its_order(table):
    assert np.mean(table, axis=1)["b"].mean() == exactly(4 / 3)
    with pytest.raises((KeyError, IndexError)):
        np.sort(table, axis=0)["a"]


def test_a_function_of_results_is_a_prior(table):
    later = only(program("return 10 * best", best=np.argmax(table["a"][:2])).posterior())
    assert later.pmf(10) == pytest.approx(stats.norm.cdf(0.5**0.5), abs=0.01)


def test_a_weighted_total_over_many_cells():
    x, weights = np.linspace(-2, 2, 1000), np.random.default_rng(0).dirichlet(np.ones(1000))
    cells_ = only(program("return gauss(0, 1) + 0.5 * x", x=x).posterior())
    z = cells(-7, 7, 700)
    totals, chances = special.expit(z[:, None] + 0.5 * x) @ weights, special.softmax(-z * z / 2)
    mean = chances @ totals
    assert_near(weights @ special.expit(cells_), mean, (chances @ totals**2 - mean**2) ** 0.5)


def test_what_is_undefined_or_not_taken_is_refused(groups):
    with pytest.raises(ValueError, match="undefined"):
        np.argmax(np.log(groups)).mean()
    with pytest.raises(TypeError, match="keepdims"):
        np.mean(groups, keepdims=True)

"""`low=` and `high=` on counts."""

import numpy as np
import pytest
from scipy import special, stats

import soga
from tests.support import assert_near, only, program

_COUNTS = {
    "poisson(4.5, {})": stats.poisson(4.5),
    "binomial(30, 0.2, {})": stats.binom(30, 0.2),
    "geometric(0.3, {})": stats.geom(0.3),
    "negative_binomial(0.7, 0.2, {})": stats.nbinom(0.7, 0.2),
    "negative_binomial(3, mean=6, {})": stats.nbinom(3, 1 / 3),
    "draw(stats.poisson, 4.5, loc=1, {})": stats.poisson(4.5, 1),
}


@pytest.mark.parametrize("call", _COUNTS)
@pytest.mark.parametrize(("low", "high"), [(1, None), (None, 3), (2, 7), (5, 5), (26, 5000)])
def test_a_count_within_a_window_is_normalised_again(call, low, high):
    k = np.arange(400)
    true = _COUNTS[call].pmf(k) * (k >= (low or 0)) * (k <= (high or 400))
    true /= true.sum()
    draw = call.format(f"low={low}, high={high}")
    post = program(f"return {draw}").posterior()
    assert only(post).pmf(k) == pytest.approx(true, abs=1e-9)
    assert post.exact or high is None or high > 1000
    np.random.seed(0)
    drawn = program(f"return {draw[:-1]}, size=4000)")()
    assert np.bincount(drawn, minlength=400) / 4000 == pytest.approx(true, abs=0.03)


@pytest.mark.parametrize("size", [3, 90])
@pytest.mark.parametrize(
    ("low", "high"), [(1, np.inf), (2, np.inf), (0, 6), ([1, 0, 2], [np.inf, 4, 9])]
)
def test_truncated_counts_as_data(low, high, size):
    y, low, high = (np.resize(a, size) if np.ndim(a) else a for a in ([2, 3, 5], low, high))
    counts = "poisson(np.exp(x), low=low, high=high, size=len(y))"
    body = f"x = gauss(0, 1)\nobserve({counts} == y)\nreturn x"
    x = np.linspace(-3, 3.4, 4001)
    law = stats.poisson(np.exp(x)[:, None])
    rows = law.logpmf(y) - np.log(law.sf(low - 1) - law.sf(high))
    weights = special.softmax(rows.sum(axis=1) - x * x / 2)
    found = only(program(body, y=y, low=low, high=high).posterior())
    assert_near(found, weights @ x, (weights @ x**2 - (weights @ x) ** 2) ** 0.5)


def test_a_window_of_counts_where_tails_underflow():
    k = np.arange(4)
    true = special.softmax(k * np.log(2000) - special.gammaln(k + 1))
    found = only(program("return poisson(2000, high=3)").posterior())
    assert found.pmf(k) == pytest.approx(true, abs=1e-5)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        ("poisson(3, low=4, high=2)", "high - low"),
        ("poisson(3, low=1.5)", "low must be a whole number"),
        ("poisson(0, low=1)", "no probability"),
        ("binomial(randint(1, 3), 0.5, low=2)", "n - low"),
    ],
)
def test_an_empty_window_of_counts_is_refused(draw, message):
    with pytest.raises(soga.ModelError, match=message):
        program(f"return {draw}").posterior()

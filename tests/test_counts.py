"""Sums, thinnings and shares of large counts, against the families that they are known to have."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import soga
from soga.density.lowering.kernels import NoDensity
from tests.support import assert_near, exactly, only, program

RATES = np.linspace(50, 500, 25)
SHARES = RATES / RATES.sum()
LEVELS = [0.001, 0.025, 0.5, 0.9]


def close(value):
    return pytest.approx(value, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("total", [7000, 8200])
@pytest.mark.parametrize(
    "lines",
    [
        "x = poisson(rates)\nobserve(x.sum() == total)",
        "x = poisson(rates)\nobserve(x.mean() == total / 25)",
        "x, t = [], 0\nfor r in rates:\n  x.append(poisson(r))\n  t += x[-1]\nobserve(t == total)",
    ],
)
def test_poisson_counts_are_multinomial_given_their_sum(lines, total):
    post = program(f"{lines}\nreturn x", rates=RATES, total=total).posterior()
    true = stats.binom(total, SHARES)
    assert post["x"].mean() == close(true.mean())
    assert post["x"].std() == close(true.std())
    assert post["x"].ppf(0.025) == close(true.ppf(0.025))
    assert post.log_evidence == close(stats.poisson.logpmf(total, RATES.sum()))


def test_counts_given_their_sum_keep_their_dependence():
    rates = RATES[:8]
    shares = rates / rates.sum()
    post = program("x = poisson(r)\nobserve(x.sum() == 900)\nreturn x", r=rates).posterior()
    x, true = pickle.loads(pickle.dumps(post))["x"], stats.multinomial(900, shares)
    assert post.cov() == close(true.cov())
    some = stats.binom(900, shares[[0, 3, 7]].sum())
    assert (x[0] + x[3] + x[7]).cdf(350) == close(some.cdf(350))
    draws = x.sample(4000, seed=0)
    assert (draws.sum(axis=1) == 900).all()
    assert np.abs((draws.mean(axis=0) - true.mean()) / draws.std(axis=0)).max() < 0.07
    assert np.corrcoef(draws.T) == pytest.approx(post.corr(), abs=0.07)


@pytest.mark.parametrize(
    ("observation", "likelihood"),
    [
        ("x.sum() > 7000", lambda s: s > 7000),
        ("gauss(x.sum(), 30) == 7000", lambda s: stats.norm.pdf(7000, s, 30)),
        ("gauss(x.sum(), 30) < 6800", lambda s: stats.norm.cdf(6800, s, 30)),
        ("poisson(x.sum() / 10) == 720", lambda s: stats.poisson.pmf(720, s / 10)),
    ],
)
def test_any_evidence_about_a_total_reaches_its_terms(observation, likelihood):
    body = f"x = poisson(r)\nobserve({observation})\nreturn x, x.sum()"
    post, sums = program(body, r=RATES).posterior(), np.arange(5000, 9000)
    weights = stats.poisson.pmf(sums, RATES.sum()) * likelihood(sums)
    mean = weights @ sums / weights.sum()
    assert post["x"].mean() == close(mean * SHARES)
    assert post["x.sum()"].mean() == close(mean)
    assert post.log_evidence == close(np.log(weights.sum()))


def test_evidence_about_one_term_reaches_the_others():
    body = "x = poisson(r)\nobserve(x.sum() == 7000)\nobserve(x[0] > 55)\nreturn x"
    post, first = program(body, r=RATES).posterior(), np.arange(56, 200)
    weights = stats.binom.pmf(first, 7000, SHARES[0])
    mean = weights @ first / weights.sum()
    assert post["x"].mean() == close([mean, *(7000 - mean) * RATES[1:] / RATES[1:].sum()])
    assert post.log_evidence == close(stats.poisson.logpmf(7000, 6875) + np.log(weights.sum()))


def test_a_test_of_a_total_is_returned_beside_its_terms():
    body = "x = poisson(r)\nlarge = x.sum() > 6900\nreturn x, large"
    post, true = program(body, r=RATES).posterior(), stats.poisson(6875)
    assert post["large"].mean() == close(true.sf(6900))
    assert post.cov()[0, -1] == close(RATES[0] * true.pmf(6900))
    draws = post.sample(200, seed=0)
    assert ((draws["x"].sum(axis=1) > 6900) == draws["large"]).all()


def test_binomials_of_one_chance_are_hypergeometric_given_their_sum():
    trials = np.arange(100, 400, 10)
    body = "x = binomial(n, 0.3)\nobserve(x.sum() == 2300)\nreturn x"
    post, true = program(body, n=trials).posterior(), stats.hypergeom(trials.sum(), trials, 2300)
    assert post.exact
    assert post["x"].mean() == close(true.mean())
    assert post["x"].std() == close(true.std())


def test_a_weighted_sum_of_unlike_binomials_has_the_sum_of_their_moments():
    weights = np.arange(25) % 5 * 3 - 4
    found = only(program("return w @ binomial(300, p)", w=weights, p=RATES / 600).posterior())
    true = stats.binom(300, RATES / 600)
    assert found.mean() == close(weights @ true.mean())
    assert found.var() == close(weights**2 @ true.var())


@pytest.mark.parametrize(
    ("body", "true"),
    [
        ("return poisson(rates).sum()", stats.poisson(RATES.sum())),
        ("return binomial(poisson(1e5), 0.3)", stats.poisson(3e4)),
        ("return binomial(poisson(rates).sum(), 0.3)", stats.poisson(0.3 * RATES.sum())),
        ("return binomial(binomial(20000, 0.5), 0.3)", stats.binom(20000, 0.15)),
        ("return bernoulli(0.3, size=500).sum()", stats.binom(500, 0.3)),
        (
            "n = poisson(1e5)\nobserve(binomial(n, 0.3) == 29000)\nreturn n",
            stats.poisson(7e4, loc=29000),
        ),
    ],
)
def test_sums_and_thinnings_stay_in_their_family(body, true):
    found = only(program(body, rates=RATES).posterior())
    assert (found.mean(), found.std()) == close((true.mean(), true.std()))
    assert found.ppf(LEVELS) == close(true.ppf(LEVELS))


def test_thinned_counts_are_seen_through_their_total():
    body = "x = poisson(r)\nobserve(binomial(x, 0.3).sum() == 2000)\nreturn x"
    found = only(program(body, r=RATES).posterior())
    assert found.mean() == close(2000 * SHARES + 0.7 * RATES)
    assert found.var() == close(2000 * SHARES * (1 - SHARES) + 0.7 * RATES)


def test_a_total_of_counts_updates_their_common_rate():
    body = "rate = gamma(2, 0.01)\nobserve(poisson(rate, size=25).sum() == 7000)\nreturn rate"
    true = stats.gamma(7002, scale=1 / 25.01)
    assert_near(only(program(body).posterior()), true.mean(), true.std(), 1e-3)


def test_a_count_that_is_read_twice_is_not_merged():
    body = "a, b = poisson(3), poisson(4)\nreturn a + b + binomial(a, 0.5)"
    found = only(program(body).posterior())
    assert (found.mean(), found.var()) == pytest.approx((8.5, 4 * 1.5 + 1.5 + 4), rel=1e-6)


def test_an_exact_total_keeps_its_farthest_outcome():
    chances = np.linspace(0.1, 0.9, 400)
    found = only(program("return bernoulli(p).sum()", p=chances).posterior())
    assert np.log(found.pmf(400)) == close(np.log(chances).sum())


def test_an_impossible_total_has_no_evidence():
    body = "x = binomial(40, p)\nobserve(x.sum() == 1001)\nreturn x"
    with pytest.raises(soga.ZeroEvidenceError):
        program(body, p=RATES / 600).posterior()


@pytest.mark.parametrize("size", [3, 60])
@pytest.mark.parametrize(
    "observation",
    [
        "observe(multinomial(len(y), p) == counts)",
        "observe(categorical(p, size=len(y)) == y)",
        "for v in y: observe(categorical(p) == v)",
    ],
)
def test_a_dirichlet_with_counts_is_exact(observation, size):
    alpha, y = np.linspace(0.3, 2, size), np.arange(3 * size) ** 2 % size
    counts = np.bincount(y, minlength=size)
    body = f"p = dirichlet(alpha)\n{observation}\nreturn p"
    post = program(body, alpha=alpha, y=y, counts=counts).posterior()
    after = alpha + counts
    true = stats.beta(after, after.sum() - after)
    evidence = stats.dirichlet_multinomial.logpmf(counts, alpha, len(y))
    ways = special.gammaln(len(y) + 1) - special.gammaln(counts + 1).sum()
    assert post.exact
    assert post.log_evidence == exactly(evidence - ways * ("categorical" in observation))
    assert post["p"].mean() == exactly(true.mean())
    assert post.cov() == exactly(stats.dirichlet(after).cov())
    for level in LEVELS:
        assert post["p"].ppf(level) == exactly(true.ppf(level))


def test_shares_answer_every_query():
    post = program("p = dirichlet([2, 3, 4, 5])\nreturn p, 1 - 2 * (p[0] + p[2])").posterior()
    p, rest = (post[name] for name in post.names)
    true = stats.beta(8, 6, loc=-1, scale=2)
    for query in ("pdf", "cdf", "sf"):
        assert getattr(rest, query)(0.3) == exactly(getattr(true, query)(0.3))
    assert rest.mode() == exactly(2 * 7 / 12 - 1)
    assert p.sample(50, seed=0).sum(axis=1) == exactly(np.ones(50))
    assert (p[0] > p[1]).mean() == pytest.approx(stats.beta.sf(0.5, 2, 3), abs=0.003)
    true = stats.beta(2, 3)
    assert_near(p[0] / (p[0] + p[1]), true.mean(), true.std())


def test_shares_serve_as_a_prior():
    prior = only(program("return dirichlet([2, 3, 4])").posterior())
    post = program("observe(multinomial(9, p) == [7, 0, 2])\nreturn p", p=prior).posterior()
    true = stats.dirichlet([9, 3, 6])
    assert not post.exact
    assert_near(only(post), true.mean(), np.sqrt(true.var()))


def test_a_stick_that_is_not_dirichlet_is_not_taken_for_one():
    post = program("return beta(2, 3) * beta(4, 5)").posterior()
    mean, square = 2 / 5 * 4 / 9, 6 / 30 * 20 / 90
    assert not post.exact
    assert_near(only(post), mean, np.sqrt(square - mean**2))


SETBACKS = """
x, y = exponential(1), gauss(-0.25, 0.5)
observe(student_t(3, x, 1) == -0.75)
for _ in range(4):
    if x * y > -1.5:
        x -= geometric(0.6)
observe(laplace(x, 0.25) == -0.25)
return x, y
"""


def test_counts_too_dense_for_a_table_are_integrated():
    rng, count = np.random.default_rng(0), 2_000_000
    x, y = rng.exponential(1, count), rng.normal(-0.25, 0.5, count)
    weights = stats.t(3).pdf(x + 0.75)
    for _ in range(4):
        x = x - np.where(x * y > -1.5, rng.geometric(0.6, count), 0)
    weights *= stats.laplace(x, 0.25).pdf(-0.25)
    post = program(SETBACKS).posterior()
    for name, values in {"x": x, "y": y}.items():
        mean = np.average(values, weights=weights)
        assert_near(post[name], mean, np.average((values - mean) ** 2, weights=weights) ** 0.5)


def test_an_unreliable_answer_is_not_unrolled_in_the_hope_that_it_settles(monkeypatch):
    def fails(*_):
        raise NoDensity

    monkeypatch.setattr("soga.inference.importance.solve", fails)
    with pytest.warns(soga.AccuracyWarning):
        post = program(SETBACKS).options(max_unroll=64).posterior()
    assert str(post).startswith("UNRELIABLE")

"""Each family and each public draw of numbers, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats

import soga
from soga.distributions import families
from tests.support import exactly, only, program

LEVELS = np.array([1e-9, 1e-3, 0.2, 0.5, 0.9, 0.999])
NEWER = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")


@pytest.mark.parametrize(
    ("family", "shapes", "true"),
    [
        (families.GAUSS, (), stats.norm()),
        (families.UNIFORM, (), stats.uniform()),
        (families.BETA, (2.0, 3.5), stats.beta(2, 3.5)),
        (families.LAPLACE, (), stats.laplace()),
        (families.LOGNORMAL, (1.0, 0.7), stats.lognorm(0.7, scale=np.e)),
        (families.EXPONENTIAL, (), stats.expon()),
        (families.GAMMA, (0.6,), stats.gamma(0.6)),
        (families.HALF_NORMAL, (), stats.halfnorm()),
        (families.HALF_CAUCHY, (), stats.halfcauchy()),
        (families.STUDENT_T, (4.5,), stats.t(4.5)),
        (families.CAUCHY, (), stats.cauchy()),
        (families.WEIBULL, (0.7,), stats.weibull_min(0.7)),
        (families.WEIBULL, (6.0,), stats.weibull_min(6)),
    ],
)
def test_a_continuous_family_is_scipys(family, shapes, true):
    x = true.ppf(LEVELS)
    assert family.log_density(x, *shapes) == pytest.approx(true.logpdf(x))
    for name, points in (("cdf", x), ("sf", x), ("ppf", LEVELS), ("isf", LEVELS)):
        expected = getattr(true, name)(points)
        assert getattr(family, name)(points, *shapes) == pytest.approx(
            expected, abs=1e-15, rel=1e-6
        )
    for tail, log in ((family.lower_tail, true.logcdf(x)), (family.upper_tail, true.logsf(x))):
        if tail is not None:
            assert tail.log_probability(x, *shapes) == pytest.approx(log)
            assert tail.inverse(log, *shapes) == pytest.approx(x)
    if np.isfinite(true.var()):
        assert family.moments(*shapes) == pytest.approx(true.stats())
    else:
        assert family.moments(*shapes)[1] == np.inf


@pytest.mark.parametrize(
    ("family", "shapes", "true"),
    [
        (families.BERNOULLI, (0.3,), stats.bernoulli(0.3)),
        (families.BINOMIAL, (12.0, 0.3), stats.binom(12, 0.3)),
        (families.POISSON, (70.0,), stats.poisson(70)),
        (families.RANDINT, (6.0,), stats.randint(0, 7)),
        (families.GEOMETRIC, (0.05,), stats.geom(0.05)),
        (families.NEGATIVE_BINOMIAL, (0.3, 0.1), stats.nbinom(0.3, 0.1)),
        (families.NEGATIVE_BINOMIAL, (400.0, 0.6), stats.nbinom(400, 0.6)),
        (families.NEGATIVE_BINOMIAL_BY_MEAN, (2.5, 7.5), stats.nbinom(2.5, 0.25)),
    ],
)
def test_a_discrete_family_is_scipys(family, shapes, true):
    first, last = family.span(20.0, *shapes)
    assert true.cdf(first - 1) + true.sf(last) <= 2 * np.exp(-20)
    k = np.arange(first - 1, last + 2)
    with np.errstate(all="ignore"):
        assert family.log_likelihood(k, 1.0, *shapes) == pytest.approx(true.logpmf(k))
    draws = family.sample(np.random.default_rng(0), 20_000, *shapes)
    assert np.abs((draws[:, None] <= k).mean(axis=0) - true.cdf(k)).max() < 0.015


CONTINUOUS = {
    "gauss(1, 2": stats.norm(1, 2),
    "cauchy(1, 2": stats.cauchy(1, 2),
    "weibull(1.5, 2": stats.weibull_min(1.5, scale=2),
    "beta(2, 3": stats.beta(2, 3),
    "laplace(1, 2": stats.laplace(1, 2),
    "lognormal(0, 0.7": stats.lognorm(0.7),
    "exponential(2": stats.expon(scale=0.5),
    "gamma(3, scale=2": stats.gamma(3, scale=2),
    "half_normal(2": stats.halfnorm(scale=2),
    "half_cauchy(2": stats.halfcauchy(scale=2),
    "student_t(4, 1, 2": stats.t(4, 1, 2),
    "draw(stats.gumbel_r(1, 2)": stats.gumbel_r(1, 2),
    "draw(stats.invgamma, 3, scale=2": stats.invgamma(3, scale=2),
}


@pytest.mark.parametrize("text", CONTINUOUS)
def test_a_truncated_draw_is_normalised_again(text):
    true = CONTINUOUS[text]
    low, y, high = true.ppf([0.3, 0.4, 0.9])
    call = f"{text}, low={low}, high={high}"
    np.random.seed(0)
    draws = program(f"return {call}, size=1000)")()
    assert stats.kstest(draws, lambda x: (true.cdf(x) - 0.3) / 0.6).pvalue > 0.001
    for size in (None, 3, 40):
        post = program(f"observe({call}, size={size}) == {y})").posterior()
        assert post.log_evidence == exactly((size or 1) * (true.logpdf(y) - np.log(0.6)))
    mean = true.expect(lb=low, ub=high, conditional=True)
    x = only(program(f"return {call})").options(order=2).posterior())
    assert x.mean() == pytest.approx(mean)


@pytest.mark.parametrize("size", [2, 40])
def test_ends_broadcast_and_may_be_infinite(size):
    low, high = np.resize([-np.inf, 0.1], size), np.resize([0.7, np.inf], size)
    y = np.resize([0.7, 0.1], size)
    body = (
        "mu = [0.3, 1.1][bernoulli(0.5)]\nobserve(gauss(mu, 3, low=low, high=high) == y)\nreturn mu"
    )
    logs = [
        stats.truncnorm.logpdf(y, (low - m) / 3, (high - m) / 3, m, 3).sum() for m in (0.3, 1.1)
    ]
    post = program(body, low=low, high=high, y=y).posterior()
    assert post.log_evidence == exactly(special.logsumexp(logs, b=0.5))


def test_a_large_truncated_likelihood_is_one_node():
    body = "a, s = gauss(0, 1), half_normal(1)\nobserve(gauss(a * x, s, low=0) == x)\nreturn a"
    assert len(program(body, x=np.arange(1.0, 500)).cfg().nodes) < 10


def test_a_truncated_mixture_weighs_its_components_by_their_mass():
    call = "gm([0.8, 0.2], [0, 3], [1, 2], low=1"
    mass = 0.8 * stats.norm.sf(1) + 0.2 * stats.norm.sf(1, 3, 2)
    density = 0.8 * stats.norm.pdf(2) + 0.2 * stats.norm.pdf(2, 3, 2)
    assert program(f"observe({call}) == 2)").posterior().log_evidence == exactly(
        np.log(density / mass)
    )
    np.random.seed(0)
    draws = program(f"return {call}, size=2000)")()
    tail = lambda x: (0.8 * stats.norm.sf(x) + 0.2 * stats.norm.sf(x, 3, 2)) / mass  # noqa: E731
    assert stats.kstest(draws, lambda x: 1 - tail(x)).pvalue > 0.001


@pytest.mark.parametrize(
    ("text", "true"),
    [
        ("geometric(k / 4)", lambda k: stats.geom.logpmf(2, k / 4)),
        ("negative_binomial(k, 0.4)", lambda k: stats.nbinom.logpmf(2, k, 0.4)),
        ("negative_binomial(k, mean=2 * k)", lambda k: stats.nbinom.logpmf(2, k, 1 / 3)),
        ("cauchy(k, k)", lambda k: stats.cauchy.logpdf(2, k, k)),
        ("weibull(k, 1 + k)", lambda k: stats.weibull_min.logpdf(2, k, scale=1 + k)),
        (
            "gamma(k, k, low=k / 2)",
            lambda k: stats.gamma.logpdf(2, k, 0, 1 / k) - stats.gamma.logsf(k * k / 2, k),
        ),
        ("flat(0, 2 + k)", lambda k: -np.log(2 + k)),
        ("draw(stats.gumbel_r(k, scale=k))", lambda k: stats.gumbel_r.logpdf(2, k, k)),
        ("draw(stats.norm, k, 2)", lambda k: stats.norm.logpdf(2, k, 2)),
        ("draw(stats.genextreme, c=k / 9)", lambda k: stats.genextreme.logpdf(2, k / 9)),
        ("draw(stats.truncnorm(-k, 2 + k))", lambda k: stats.truncnorm.logpdf(2, -k, 2 + k)),
        ("draw(stats.hypergeom, 9 + k, 5, 4)", lambda k: stats.hypergeom.logpmf(2, 9 + k, 5, 4)),
        ("draw(stats.skellam(k, 2))", lambda k: stats.skellam.logpmf(2, k, 2)),
        ("draw(stats.randint, low=-k, high=4)", lambda k: -np.log(4 + k)),
        ("draw(stats.poisson(k, loc=1))", lambda k: stats.poisson.logpmf(1, k)),
        pytest.param(
            "draw(stats.Normal(mu=k, sigma=2))", lambda k: stats.norm.logpdf(2, k, 2), marks=NEWER
        ),
        pytest.param("draw(stats.Uniform, a=-k, b=3)", lambda k: -np.log(3 + k), marks=NEWER),
        pytest.param(
            "k + draw(2 * stats.Normal())", lambda k: stats.norm.logpdf(2, k, 2), marks=NEWER
        ),
    ],
)
@pytest.mark.parametrize("order", [2, "auto"])
def test_a_draw_with_random_parameters_is_observed_by_its_true_density(text, true, order):
    m = program(f"k = randint(1, 3)\nobserve({text} == 2)\nreturn k").options(order=order)
    logs = true(np.arange(1, 4))
    post = m.posterior()
    assert post.log_evidence == exactly(special.logsumexp(logs, b=1 / 3))
    assert only(post).pmf([1, 2, 3]) == exactly(special.softmax(logs))
    assert m() in (1, 2, 3)


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("geometric(k / 4)", 22 / 9),
        ("negative_binomial(2, mean=k)", 2),
        ("draw(stats.hypergeom(10, k, 5))", 1),
        ("draw(stats.skellam, k, 0.5)", 1.5),
        ("draw(stats.betabinom, k, 1, 3, size=2).sum()", 1),
    ],
)
def test_a_count_with_random_parameters_has_its_mean(text, mean):
    m = program(f"k = randint(1, 3)\nreturn {text}")
    assert only(m.posterior()).mean() == pytest.approx(mean)
    assert isinstance(m(), int | np.integer)


def test_a_family_and_its_parameters_need_no_source():
    scope = {"soga": soga, "stats": stats}
    exec("def m():\n    return soga.draw(stats.betabinom, soga.randint(1, 3), 1, 3)", scope)
    assert only(soga.model(scope["m"]).posterior()).mean() == exactly(0.5)


def test_a_distribution_with_random_parameters_keeps_its_methods():
    body = (
        "d = stats.gamma(randint(1, 2), scale=2)\nreturn [d.cdf(1), d.mean(), d.interval(0.5)[1]]"
    )
    true = stats.gamma([1, 2], scale=2)
    expected = np.mean([true.cdf(1), true.mean(), true.ppf(0.75)], axis=1)
    assert only(program(body).posterior()).mean() == exactly(expected)


@pytest.mark.parametrize("size", [3, 50])
@pytest.mark.parametrize(
    "text",
    [
        "k * np.cos(y)",
        "900 * k + y",
        "np.cos(k - y) - np.log(k + y**2)",
        "stats.gumbel_r.logpdf(y, k, scale=k)",
        "stats.norm.logpdf(loc=y, x=k, scale=2)",
        "stats.norm(k, 2).logpdf(y).sum()",
        "[stats.t(3).logpdf(v - k) for v in y]",
    ],
)
def test_a_factor_multiplies_the_weight(text, size):
    y = np.linspace(0, 2, size)
    logs = [np.sum(eval(text, {"np": np, "stats": stats, "y": y, "k": k})) for k in (1, 2, 3)]
    m = program(f"k = randint(1, 3)\nfactor({text})\nreturn k", y=y)
    assert m.posterior().log_evidence == exactly(special.logsumexp(logs, b=1 / 3))
    assert only(m.prior()).mean() == exactly(2)


def test_a_factor_under_a_condition_is_a_number_and_not_a_density():
    body = """
        k = bernoulli(0.5)
        if k:
            factor(stats.norm.logpdf(np.zeros(40), k - 1, 0.4))
        return k"""
    odds = stats.norm.pdf(0, 0, 0.4) ** 40
    assert only(program(body).posterior()).mean() == exactly(odds / (1 + odds))


def test_a_factor_of_minus_infinity_rules_a_path_out():
    body = "k = randint(1, 3)\nif k == 2:\n    factor(-np.inf)\nreturn k"
    assert only(program(body).posterior()).pmf([1, 2, 3]) == exactly([0.5, 0, 0.5])


def test_a_large_factor_is_one_node():
    body = "a = gauss(0, 1)\nfactor(np.cos(a - y))\nfactor(stats.t.logpdf(y, 3, a))\nreturn a"
    assert len(program(body, y=np.arange(500.0)).cfg().nodes) < 10


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("gauss(0, 1, low=2, high=1)", "low is 2 and high is 1"),
        ("gauss(0, 1, low=np.nan)", "low must be a number"),
        ("gauss(0, 0, low=-1)", "sigma must be positive"),
        ("gauss(0, 1, low=randint(0, 2), high=2)", "high - low"),
        ("beta(2, 2, low=1.5)", "no probability between low and high"),
        ("gamma(randint(1, 2), 1, high=-1)", "high"),
        ("flat(1, 1)", "low must be below high"),
        ("geometric(0)", "p must be above 0"),
        ("negative_binomial(2)", "one of p and mean"),
        ("negative_binomial(2, mean=-1)", "mean .* -1"),
        ("weibull(0, 1)", "shape .* 0"),
        ("cauchy(0, -1)", "scale .* -1"),
        ("draw(stats.poisson(3), low=1)", "cannot truncate this poisson"),
        ("draw(stats.gamma, scale=2)", "missing .* 'a'"),
        ("draw(stats.gamma(2), 3)", "has its own"),
        ("draw(stats.invgamma, randint(0, 2))", "a must be"),
        ("draw(stats.hypergeom, randint(3, 9), 5, 4)", "hypergeom are invalid"),
        ("draw(stats.hypergeom, 3, 5, 4)", "hypergeom are invalid"),
        ("factor(np.nan)", "log_weight .* nan"),
        ("factor(np.inf)", "log_weight .* inf"),
        ("factor(bernoulli(0.5) + np.array([0, np.nan]))", "log_weight .* nan"),
        ("factor(stats.t.logpdf(1, 3, scale=gauss(0, 1)))", "scale must be positive"),
        ("factor(special.ellipk(gauss(1, 1) + np.linspace(0, 0.1, 40)) / 99)", "ellipk"),
        ("factor('1')", "log_weight must be numeric"),
    ],
)
def test_a_bad_parameter_is_named_at_its_line(body, message):
    with pytest.raises(soga.ModelError, match=message) as caught:
        program(f"x = {body}\nreturn 1").posterior()
    assert caught.value.site.line == 2
    assert caught.value.remedy


@pytest.mark.parametrize("text", ["flat()", "flat(low=0, size=2)", "flat(high=1)"])
def test_an_unbounded_flat_is_refused_where_a_distribution_is_needed(text):
    m = program(f"x = {text}\nobserve(gauss(x, 1) == 0)\nreturn x")
    for run in (m, m.prior, m.options(order=2).posterior):
        with pytest.raises(soga.ModelError, match="unbounded `flat`"):
            run()

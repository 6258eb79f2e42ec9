"""Draws, functions and refusals, against a formula or Monte Carlo."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import soga
import soga.testing
from soga import bernoulli, gauss, observe
from soga.testing import assert_agrees
from tests.support import TRACED, assert_near, exactly, only, program
from tests.test_constructs import DISCRETE


def test_up_to_three_flips_take_one_and_three_quarters():
    assert program(DISCRETE["break"]).posterior()["n"].mean() == exactly(1.75)


def test_text_and_repetition_of_a_discrete_value_without_source():
    scope = {"soga": soga}
    exec("def m():\n    n = soga.randint(1, 4)\n    return [f'{n}' == '2', len([0] * n)]", scope)
    assert only(soga.model(scope["m"]).posterior()).mean() == exactly([0.25, 2.5])


def test_observing_the_draw_that_steers_a_path_without_source():
    scope = {}
    exec("from soga import *\n@model\ndef m():\n    observe(bernoulli(0.5) <= 0 or True)", scope)
    assert scope["m"].posterior().log_evidence == exactly(0)


def test_mass_that_is_still_looping_is_reported():
    post = program(DISCRETE["while"]).posterior()
    assert not post.exact
    assert [(a.line, "still looping" in a.reason) for a in post.approximations] == [(3, True)]


def test_a_table_look_up_is_not_a_tree_of_branches():
    table = np.random.default_rng(0).dirichlet(np.ones(3), (20, 20))
    m = program("return categorical(table[randint(0, 19)][randint(0, 19)])", table=table)
    assert len(m.cfg().nodes) < 10
    assert only(m.posterior()).pmf([0, 1, 2]) == exactly(table.mean(axis=(0, 1)))


def test_an_observed_array_is_one_node():
    m = program(
        "w = gauss(0, 1, size=2)\nobserve(gauss(x @ w, 1) == y)",
        x=np.ones((5000, 2)),
        y=np.ones(5000),
    )
    assert [node.kind for node in m.cfg().nodes].count("observe") == 1


def expectation(function, distribution, points=None):
    low, high = distribution.ppf([1e-14, 1 - 1e-14])
    first, second = (
        integrate.quad(
            lambda x, r=r: function(x) ** r * distribution.pdf(x),
            low,
            high,
            points=points,
            limit=200,
        )[0]
        for r in (1, 2)
    )
    return first, math.sqrt(second - first**2)


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize(
    "text",
    [
        *("np.exp(x)", "math.log(x)", "np.sqrt(x)", "math.sin(3 * x)", "np.cos(x)", "math.tanh(x)"),
        *("special.expit(x - 3)", "1 / x", "x**3", "x**-0.5", "2**x", "abs(x - 3)", "max(x, 3.1)"),
        *("min(x, 2.5)", "special.ndtr(x - 3)", "stats.norm.pdf(x, 3)"),
        *("math.floor(x)", "round(x)", "x % 1", "math.atan2(x, 2)", "special.gammaln(x)"),
    ],
)
def test_a_function_of_a_gaussian_has_the_moments_that_quadrature_gives(text, order):
    function = eval(
        f"lambda x: {text}", {"np": np, "math": math, "special": special, "stats": stats}
    )
    expected = expectation(
        function, stats.norm(3, 0.3), [1, 1.5, 2, 2.5, 2.8, 3, 3.1, 3.3, 3.5, 4, 4.5, 5]
    )
    posterior = program(f"x = gauss(3, 0.3)\nreturn {text}").options(order=order).posterior()
    assert_near(only(posterior), *expected, tolerance=1e-5 if order == 2 else 2e-3)


FAMILIES = {
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "beta(2, 5)": stats.beta(2, 5),
    "beta(0.5, 0.5)": stats.beta(0.5, 0.5),
    "laplace(1, 2)": stats.laplace(1, 2),
    "lognormal(1, 0.7)": stats.lognorm(0.7, scale=math.e),
    "exponential(4)": stats.expon(scale=0.25),
    "gamma(3, 2)": stats.gamma(3, scale=0.5),
    "gamma(0.7, scale=2)": stats.gamma(0.7, scale=2),
    "half_normal(2)": stats.halfnorm(scale=2),
    "student_t(5, 1, 2)": stats.t(5, 1, 2),
    "draw(stats.triang(0.2, 1, 3))": stats.triang(0.2, 1, 3),
}


@pytest.mark.parametrize("order", [2, 6, "auto"])
@pytest.mark.parametrize("text", FAMILIES)
def test_a_draw_has_its_exact_mean_and_variance(text, order):
    x = only(program(f"return {text}").options(order=order).posterior())
    assert (x.mean(), x.var()) == pytest.approx(FAMILIES[text].stats(), rel=1e-8)


@pytest.mark.parametrize("text", FAMILIES)
def test_a_plain_call_draws_from_the_family(text):
    np.random.seed(1)
    draws = program(f"return {text[:-1]}, size=2000)")()
    assert stats.kstest(draws, FAMILIES[text].cdf).pvalue > 0.001


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize(
    ("text", "family"), [*FAMILIES.items(), ("half_cauchy(2)", stats.halfcauchy(scale=2))]
)
def test_an_observed_draw_is_weighed_by_its_true_density(text, family, order):
    value = family.ppf(0.9)
    post = program(f"observe({text} == {value})").options(order=order).posterior()
    assert post.exact
    assert post.log_evidence == exactly(family.logpdf(value))


def test_uniform_components_are_equal_slices():
    weights, means, variances = (
        program("return uniform(0, 6, components=3)").options(order=2).posterior().mixture()
    )
    assert weights == exactly([1 / 3] * 3)
    assert sorted(means.ravel()) == exactly([1, 3, 5])
    assert variances.ravel() == exactly([1 / 3] * 3)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "gauss(r, r)",
            "gm([0.3, 0.7], [r, 0], [1, r])",
            "gm([r / 2, 1 - r / 2], [0, 3], [1, 1])",
        ),
        *("bernoulli(r / 2)", "categorical([r / 4, 0.5 - r / 4, 0.5])", "binomial(5, r / 2)"),
        *("poisson(3 * r)", "uniform(-r, 2 * r)", "beta(r, 3 - r)", "laplace(r, r)"),
        *("lognormal(r - 1, r / 4)", "exponential(r)", "gamma(r, r)", "half_normal(r)"),
        "student_t(8 + r, r, r)",
    ],
)
@pytest.mark.parametrize("use", ["x = {}", "x = r\nobserve({} == 1)", "x = r\nobserve({} < 0.9)"])
def test_every_parameter_can_be_random(text, use):
    body = f"r = uniform(1, 2)\n{use.format(text)}\nreturn r, x"
    assert_agrees(program(body.replace("(r, 3 - r) == 1", "(r, 3 - r) == 0.8")), samples=40_000)


@pytest.mark.parametrize("order", [2, "auto"])
def test_the_log_of_a_positive_draw_is_no_error(order):
    x = only(program("return math.log(exponential(1))").options(order=order).posterior())
    assert_near(x, -np.euler_gamma, math.pi / math.sqrt(6), 0.25 if order == 2 else 0.05)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return math.log(gauss(0, 1))", "argument of log must be positive"),
        ("return np.sqrt(uniform(-1, 1))", "argument of sqrt"),
        ("return gauss(0, 1) ** 0.5", "fractional power"),
        ("return 1 / bernoulli(0.5)", "divisor"),
        ("return [1, 2][randint(0, 2)]", "out of range"),
        ("return [1, 2][gauss(0, 1)]", "continuous"),
        ("return {0: 1}[randint(0, 1)]", "KeyError"),
        ("return len(range(gauss(5, 1)))", "continuous"),
        ("return undefined + gauss(0, 1)", "`undefined` is not defined"),
        ("return gauss(0, 1) + math.nan", "NaN"),
        ("return gauss(0, 1) + 'a'", "numeric"),
        ("observe(gauss(0, 1))", "needs a condition"),
        ("observe(gauss(0, 1), 2)", "argument"),
        ("assert randint(0, 5) < 5, 'too big'", "too big"),
        ("if gauss(0, 1, size=2) > 0:\n    pass", "no single truth value"),
        ("try:\n    x = gauss(0, 1)\nfinally:\n    pass", "`try` is not supported"),
        ("class A:\n    pass", "`class`"),
        ("return [i for i in range(3) if bernoulli(0.5)]", "random length"),
        ("return len({randint(0, 9) for _ in range(9)})", "set or the keys"),
        ("return len(np.format_float_positional(gauss(0, 1)))", "no real number"),
        ("return np.sum(gauss(0, 1, size=2), where=[True, False])", "with these arguments"),
        ("return f'{gauss(0, 1):.1f} m'", "text of a value"),
        ("np.array([0, 0])[0] = gauss(0, 1)", "drop the fraction"),
        ("q = bytearray(1); bernoulli(0.5) and q.append(1)", "on some paths only"),
        ("return gauss(0, 1e200)", "Change the units"),
        ("return gauss(0, 1e-200)", "Change the units"),
        ("prune(0)", "positive integer"),
        ("with soga.order(99):\n    pass", "from 2 to 12"),
    ],
)
@pytest.mark.parametrize("order", [2, "auto"])
def test_what_cannot_be_done_is_an_error_at_the_users_line(body, message, order):
    with pytest.raises(soga.ModelError, match=message) as caught:
        program(body).options(order=order, **TRACED).posterior()
    assert (caught.value.site.line, caught.value.site.source) == (2, body.splitlines()[0])
    assert caught.value.remedy


@pytest.mark.parametrize(
    "body",
    [
        "x = 0\nn = 0\nwhile x < 1:\n    x += uniform(0, 1)\n    n += 1\nreturn n, x",
        "t = n = 0\nwhile t < 2:\n    t += exponential(1)\n    n += 1\nreturn n",
        "x = 0\nwhile abs(x) < 2:\n    x += gauss(0.2, 1)\nreturn x",
        "while True:\n    x = gauss(0, 1)\n    if x > 0:\n        return x",
        "return sum(gauss(2, 1) for _ in range(poisson(3)))",
        "return sorted(gauss([0, 0.5, 1], 1))",
        "x = gm([0.5, 0.5], [0, 0], [0, 1])\nobserve(gauss(2 * x, 1, size=3) > 0)\nreturn x",
        "s = uniform(0.3, 3)\nobserve(laplace(-s, 1 + s, size=3) == [0, 1, -2])\nreturn s",
        "return np.clip(gauss(3, 0.3), 2.8, 3.3)",
        "return np.exp(-half_cauchy(uniform(2, 3)))",
        "return stats.expon.cdf(gauss(0, 1)) > 0",
        "return np.tanh(half_cauchy(uniform(1, 2))), student_t(1) > 2",
        "x = gauss(0, 2)\nobserve(bernoulli(np.exp(x) / (1 + np.exp(x))))\nreturn x",
        "x = gauss(0, 1, size=3)\nobserve(categorical(special.softmax(x)) == 0)\nreturn x",
        """
            x = gamma([1, 2, 3], 1)
            observe(categorical(x / x.sum(), size=3) == [0, 0, 2])
            return x / x.sum()""",
        "x = gauss(0, 1, size=3)\nobserve(x.max() < 1)\nreturn x.mean(), np.argmax(x)",
        "x = gauss(0, 1, size=3)\nobserve(x > -0.5)\nreturn np.where(x > 1, x, 0).sum()",
        "x = gauss(0, 1, size=3)\nreturn x[randint(0, 2)] - x[0], any(x > 1)",
        """
            x = np.zeros(3)
            for i in (1, 2):
                x[i] = x[i - 1] + gauss(0, 1)
            observe(x[2] > 1)
            return x""",
        "x = gauss(1, 1)\nreturn x**3 - 2 * x * x + x, x / uniform(1, 2)",
        "x, y = uniform(-1, 1), uniform(-1, 1)\nreturn x * x + y * y < 1",
        """
            x = gauss(0, 1, size=3)
            p = np.exp(x) / np.exp(x).sum()
            observe(categorical(p) == 0)
            return x""",
    ],
)
def test_continuous_programs_agree_with_monte_carlo(body):
    assert_agrees(program(body), samples=40_000)


@pytest.mark.parametrize("order", [2, "auto"])
def test_an_observed_exponential_of_a_gaussian_is_a_lognormal(order):
    y = np.array([0.5, 3.0, 7.0])
    body = "mu = gauss(0, 1)\nobserve(2 * np.exp(gauss(mu, 1, size=3)) == y)\nreturn mu"
    post = program(body, y=y).options(order=order).posterior()
    assert post.exact
    assert post["mu"].mean() == exactly(np.log(y / 2).sum() / 4)
    density = stats.multivariate_normal.logpdf(np.log(y / 2), cov=np.eye(3) + 1)
    assert post.log_evidence == exactly(density - np.log(y).sum())


@pytest.mark.parametrize("ending", ["return x", "observe(gauss(x, 1) == 1)"])
def test_an_overflow_is_an_error(ending):
    body = f"x = gauss(0, 1)\nfor _ in range(2000):\n    x = 2 * x + gauss(0, 1)\n{ending}"
    with pytest.raises(soga.ModelError, match="overflowed"):
        program(body).posterior()


def test_a_function_of_a_value_that_only_a_leak_moves_is_that_of_its_bound():
    x = only(program("return math.cos(min(gamma(2, 2), 0))").options(order=2).posterior())
    assert (x.mean(), x.std()) == exactly((1, 0))


def test_marginals_serve_as_the_next_prior_with_their_dependence():
    @soga.model
    def update(a, b, y):
        observe(gauss(a + b, 1) == y)
        return a, b

    @soga.model
    def start(ys):
        a, b = gauss(0, 1), gauss(0, 2) + bernoulli(0.5)
        for y in ys:
            update(a, b, y)
        return a, b

    first, both = start.posterior([1]), start.posterior([1, 3])
    second = update.posterior(first["a"], first["b"], 3)
    assert second.exact
    assert second.mean() == exactly(both.mean())
    assert second.cov() == exactly(both.cov())
    assert first.log_evidence + second.log_evidence == exactly(both.log_evidence)


@pytest.mark.parametrize("order", ["auto", 2])
@pytest.mark.parametrize(
    "observation",
    [
        "observe(a == 1 if c else b == 1)",
        "observe([b == 1, a == 1][c])",
        "observe(np.where(c, a == 1, b == 1))",
        "observe((c and a == 1) or (not c and b == 1))",
        "observe(not (a != 1 if c else b != 1))",
        "seen = a == 1\nif not c: seen = b == 1\nobserve(seen)",
        "observe(gauss(0, 1) == 1 if c else gauss(2, 2) == 1)",
        "observe(b == 1 if not c else a == 1 if bernoulli(0.5) else a == -1)",
    ],
)
def test_an_equality_that_a_branch_chose_is_observed_by_its_density(observation, order):
    body = f"c, a, b = bernoulli(0.3), gauss(0, 1), gauss(2, 2)\n{observation}\nreturn c"
    post = program(body).options(order=order).posterior()
    yes, no = 0.3 * stats.norm.pdf(1), 0.7 * stats.norm.pdf(1, 2, 2)
    assert post["c"].mean() == exactly(yes / (yes + no))
    assert post.log_evidence == exactly(np.log(yes + no))


def test_an_equality_that_a_branch_chose_is_false_where_it_is_only_tested():
    body = "holds = gauss(0, 1) == 1 if bernoulli(0.3) else gauss(0, 1) > 0\nreturn holds"
    assert program(body).posterior()["holds"].mean() == exactly(0.35)

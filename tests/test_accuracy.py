"""The default options on the kinds of model that people bring, against quadrature."""

import math
import warnings

import numpy as np
import pytest
from scipy import special, stats

import soga
from examples import catalogue, paper_models, statistical_models
from tests.support import assert_near, cells, on_grid, only, program

norm = stats.norm


@pytest.fixture(params=[1, 2])
def rng(request):
    return np.random.default_rng(request.param)


def check(bodies, log_density, axes, **data):
    """Each way to write a model has the moments and evidence of a density, in any row order."""
    means, deviations, log_evidence = on_grid(log_density, *(cells(*axis) for axis in axes))
    order = np.random.default_rng(0).permutation
    shuffle = order(max(len(column) for column in data.values()))
    shuffled = {k: v[shuffle] if len(v) == len(shuffle) else v for k, v in data.items()}
    for body, columns in zip(bodies, [data, shuffled, data], strict=False):
        post = program(body, **(data if "in order" in body else columns)).posterior()
        for name, mean, std in zip(post.names, means, deviations, strict=False):
            assert_near(post[name], mean, std)
        assert post.log_evidence == pytest.approx(log_evidence, abs=0.05)


def summed(term, *columns):
    return sum(term(*row) for row in zip(*columns, strict=True))


def both(priors, observation, results):
    """A model whose data are `x` and `y`: with arrays, and with a loop."""
    looped = observation.replace("X", "xi").replace("Y", "yi")
    return [
        f"{priors}\nobserve({observation.replace('X', 'x').replace('Y', 'y')})\nreturn {results}",
        f"{priors}\nfor xi, yi in zip(x, y):\n    observe({looped})\nreturn {results}",
    ]


@pytest.mark.parametrize("n", [5, 40])
@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ("half_normal(2)", stats.halfnorm(scale=2)),
        ("exponential(1)", stats.expon()),
        ("uniform(0, 4)", stats.uniform(0, 4)),
    ],
)
def test_linear_regression_learns_its_noise_scale(rng, n, prior, density):
    x = rng.normal(size=n)
    y = rng.normal(1 - 0.5 * x, 0.7)
    check(
        both(f"a, b, s = gauss(0, 2), gauss(0, 2), {prior}", "gauss(a + b * X, s) == Y", "a, b, s"),
        lambda a, b, s: (
            norm.logpdf(a, 0, 2)
            + norm.logpdf(b, 0, 2)
            + density.logpdf(s)
            - summed(lambda xi, yi: (a + b * xi - yi) ** 2, x, y) / (2 * s * s)
            - n * np.log(s * math.sqrt(2 * math.pi))
        ),
        [(-6, 7, 170), (-7, 6, 170), (0, 8, 200)],
        x=x,
        y=y,
    )


LINKS = {
    "logistic": (
        "bernoulli(special.expit(a + b * X)) == Y",
        lambda t, y: stats.bernoulli.logpmf(y, special.expit(t)),
    ),
    "logistic by hand": (
        "bernoulli(1 / (1 + np.exp(-a - b * X))) == Y",
        lambda t, y: stats.bernoulli.logpmf(y, special.expit(t)),
    ),
    "probit": ("(gauss(a + b * X, 1) > 0) == Y", lambda t, y: special.log_ndtr(t * (2 * y - 1))),
    "probit by its cdf": (
        "bernoulli(stats.norm.cdf(a + b * X)) == Y",
        lambda t, y: special.log_ndtr(t * (2 * y - 1)),
    ),
    "Poisson": ("poisson(np.exp(a + b * X)) == Y", lambda t, y: stats.poisson.logpmf(y, np.exp(t))),
    "binomial": (
        "binomial(5, special.expit(a + b * X)) == Y",
        lambda t, y: stats.binom.logpmf(y, 5, special.expit(t)),
    ),
    "Student": ("student_t(3, a + b * X, 0.5) == Y", lambda t, y: stats.t.logpdf(y, 3, t, 0.5)),
    "Laplace": ("laplace(a + b * X, 0.5) == Y", lambda t, y: stats.laplace.logpdf(y, t, 0.5)),
}


@pytest.mark.parametrize("n", [8, 60])
@pytest.mark.parametrize("link", LINKS)
def test_generalised_regression(rng, n, link):
    observation, log_likelihood = LINKS[link]
    x = rng.normal(size=n)
    y = rng.binomial(1, special.expit(0.5 + x)) if link.islower() else rng.poisson(np.exp(0.5 * x))
    check(
        both("a, b = gauss(0, 2), gauss(0, 2)", observation, "a, b"),
        lambda a, b: (
            norm.logpdf(a, 0, 2)
            + norm.logpdf(b, 0, 2)
            + summed(lambda xi, yi: log_likelihood(a + b * xi, yi), x, y)
        ),
        [(-9, 9, 240)] * 2,
        x=x,
        y=y,
    )


def test_robust_regression_learns_its_noise_scale(rng):
    x = rng.normal(size=30)
    y = 1 + x + rng.standard_t(4, 30)
    priors = "a, b, s = gauss(0, 5), gauss(0, 5), half_normal(5)"
    check(
        both(priors, "student_t(4, a + b * X, s) == Y", "a, b, s"),
        lambda a, b, s: (
            norm.logpdf(a, 0, 5)
            + norm.logpdf(b, 0, 5)
            + stats.halfnorm.logpdf(s, scale=5)
            + summed(lambda xi, yi: stats.t.logpdf(yi, 4, a + b * xi, s), x, y)
        ),
        [(-1, 3, 50), (-1, 3, 50), (0.2, 3, 50)],
        x=x,
        y=y,
    )


def test_laplace_priors_meet_the_data_before_they_are_matched(rng):
    x = np.linalg.qr(rng.normal(size=(12, 6)))[0]
    y = rng.normal(x @ [3, 0, 0, -2, 1, 0])
    body = "w, s = laplace(0, 1, size=6), uniform(0.999, 1.001)\nobserve(gauss(x @ w, s) == y)"
    w = program(body + "\nreturn w", x=x, y=y).posterior()["w"]
    for own, seen in zip(w, x.T @ y, strict=True):  # Orthonormal columns make them independent.
        mean, std, _ = on_grid(lambda w, v=seen: norm.logpdf(v, w) - abs(w), cells(-9, 9, 900))
        assert_near(own, mean, std)


def test_many_rates_with_a_learned_prior(rng):
    x = rng.integers(10, 50, 12)
    y = rng.binomial(x, rng.beta(2, 10, 12))
    a, b = np.meshgrid(cells(0, 25, 200), cells(0, 130, 200), sparse=True)
    log = stats.gamma.logpdf(a, 2, scale=2) + stats.gamma.logpdf(b, 2, scale=10)
    weights = special.softmax(log + summed(lambda k, n: stats.betabinom.logpmf(k, n, a, b), y, x))
    first = stats.beta(a + y[0], b + x[0] - y[0])
    mean = (weights * first.mean()).sum()
    std = math.sqrt((weights * (first.var() + (first.mean() - mean) ** 2)).sum())
    body = "p = beta(gamma(2, 0.5), gamma(2, 0.1), size=12)\nobserve(binomial(x, p) == y)\nreturn p"
    assert_near(program(body, x=x, y=y).posterior()["p"][0], mean, std)


def test_hierarchical_means_with_two_unknown_scales(rng):
    x = np.repeat(np.arange(6), 4)
    y = rng.normal(rng.normal(1, 1.5, 6)[x], 0.8)
    centres = y.reshape(6, 4).mean(axis=1)
    within = ((y - centres[x]) ** 2).sum()
    priors = "mu, tau, s = gauss(0, 3), half_normal(2), exponential(1)\n"
    check(
        [
            *both(
                priors + "theta = gauss(mu, tau, size=6)", "gauss(theta[X], s) == Y", "mu, tau, s"
            ),
            both(
                priors + "z = gauss(0, 1, size=6)", "gauss(mu + tau * z[X], s) == Y", "mu, tau, s"
            )[0],
        ],
        lambda mu, tau, s: (
            norm.logpdf(mu, 0, 3)
            + stats.halfnorm.logpdf(tau, scale=2)
            - s
            + summed(lambda c: norm.logpdf(c, mu, np.sqrt(tau**2 + s**2 / 4)), centres)
            - within / (2 * s * s)
            - 18 * np.log(s * math.sqrt(2 * math.pi))
            - 3 * math.log(4)
        ),
        [(-6, 8, 100), (0, 9, 120), (0, 3, 100)],
        x=x,
        y=y,
    )


def test_hierarchical_rates(rng):
    x = np.full(8, 20)
    y = rng.binomial(x, special.expit(rng.normal(-1, 0.7, 8)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def log_likelihood(mu, tau, yi):
        chances = special.expit(mu[..., None] + tau[..., None] * nodes)
        return np.log(stats.binom.pmf(yi, 20, chances) @ weights / weights.sum())

    priors = "mu, tau = gauss(0, 1.5), half_normal(1)"
    check(
        both(priors, "binomial(X, special.expit(gauss(mu + 0 * X, tau))) == Y", "mu, tau"),
        lambda mu, tau: (
            norm.logpdf(mu, 0, 1.5)
            + stats.halfnorm.logpdf(tau)
            + summed(lambda yi: log_likelihood(mu, tau, yi), y)
        ),
        [(-4, 2, 60), (0, 3.5, 60)],
        x=x,
        y=y,
    )


def kalman_log_likelihood(y, step, noise):
    mean, variance, total = 0.0, 25.0, 0.0
    for value in y:
        variance = variance + step**2
        total = total + norm.logpdf(value, mean, np.sqrt(variance + noise**2))
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    return total


@pytest.mark.parametrize("noise", ["half_normal(2)", "1"])
def test_state_space_models_learn_their_scales(rng, noise):
    y = rng.normal(rng.normal(0, 0.5, 60).cumsum(), 1)
    priors = f"q, r, x = half_normal(1), {noise}, gauss(0, 5)  # in order\n"
    results = "return q" if noise == "1" else "return q, r"
    check(
        [
            f"{priors}for v in y:\n    x += gauss(0, q)\n    observe(gauss(x, r) == v)\n{results}",
            f"{priors}observe(gauss(x + np.cumsum(gauss(0, q, size=60)), r) == y)\n{results}",
        ],
        lambda q, r=None: (
            stats.halfnorm.logpdf(q)
            + kalman_log_likelihood(y, q, 1 if r is None else r)
            + (0 if r is None else stats.halfnorm.logpdf(r, scale=2))
        ),
        [(0, 2.5, 120)] * (1 if noise == "1" else 2),
        y=y,
    )


def test_an_autoregression_learns_its_coefficient_from_noisy_readings(rng):
    y = rng.normal(np.convolve(rng.normal(size=40), 0.7 ** np.arange(20))[:40], 0.5)

    def log_density(a):
        mean, variance, total = 0.0, 1.0, math.log(0.5)
        for value in y:
            mean, variance = a * mean, a * a * variance + 1
            total = total + norm.logpdf(value, mean, np.sqrt(variance + 0.25))
            gain = variance / (variance + 0.25)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
        return total

    body = (
        "a, x = uniform(-1, 1), gauss(0, 1)\nfor v in y:\n"
        "    x = gauss(a * x, 1)\n    observe(gauss(x, 0.5) == v)\nreturn a"
    )
    check([body], log_density, [(-1, 1, 400)], y=y)


@pytest.mark.parametrize("counts", [(3, 10, 7, 12), (120, 4000, 150, 4100), (0, 50, 1, 400)])
def test_an_ab_test_from_counts(counts):
    a, n, b, m = counts
    body = (
        f"p, q = beta(1, 1), uniform(0, 1)\nobserve(binomial({n}, p) == {a})\n"
        f"observe(binomial({m}, q) == {b})"
    )
    post = program(body + "\nreturn {'gap': q - p, 'better': q > p}").posterior()
    p, q = stats.beta(a + 1, n - a + 1), stats.beta(b + 1, m - b + 1)
    chance = p.cdf(q.ppf(cells(0, 1, 20_000))).mean()
    assert_near(post["gap"], q.mean() - p.mean(), math.sqrt(p.var() + q.var()))
    assert post["better"].mean() == pytest.approx(chance, abs=0.005)
    assert post.log_evidence == pytest.approx(-math.log((n + 1) * (m + 1)), abs=0.05)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ("gamma(2, 1)", stats.gamma(2)),
        ("lognormal(0, 1)", stats.lognorm(1)),
        ("uniform(0, 20)", stats.uniform(0, 20)),
    ],
)
def test_a_rate_from_counts_and_exposures(rng, prior, density):
    x = rng.uniform(0.5, 2, 12)
    y = rng.poisson(4 * x)
    check(
        both(f"r = {prior}", "poisson(r * X) == Y", "r"),
        lambda r: density.logpdf(r) + summed(lambda xi, yi: stats.poisson.logpmf(yi, r * xi), x, y),
        [(0, 12, 500)],
        x=x,
        y=y,
    )


@pytest.mark.parametrize("games", [4, 30])
def test_rankings_from_pairwise_games(rng, games):
    x, y = np.transpose(
        [rng.choice(3, 2, replace=False, p=[0.55, 0.3, 0.15]) for _ in range(games)]
    )
    check(
        both("s = gauss(0, 1, size=3)", "gauss(s[X], 1) > gauss(s[Y], 1)", "s[0], s[1], s[2]"),
        lambda *s: (
            sum(map(norm.logpdf, s))
            + summed(lambda i, j: special.log_ndtr((s[i] - s[j]) / math.sqrt(2)), x, y)
        ),
        [(-5, 5, 60)] * 3,
        x=x,
        y=y,
    )


@pytest.mark.parametrize("n", [6, 50])
def test_a_mixture_of_two_overlapping_groups(rng, n):
    y = rng.normal(np.where(rng.random(n) < 0.4, -1.5, 1.5))
    priors = "t, a, b = beta(2, 2), gauss(-1, 1), gauss(1, 1)\n"
    check(
        [
            priors
            + "for v in y:\n    observe(gauss(a if bernoulli(t) else b, 1) == v)\nreturn t, a, b",
            priors
            + "observe(gauss(np.where(bernoulli(t, size=len(y)), a, b), 1) == y)\nreturn t, a, b",
            priors + "observe(gm([t, 1 - t], [a, b], [1, 1], size=len(y)) == y)\nreturn t, a, b",
        ],
        lambda t, a, b: (
            stats.beta.logpdf(t, 2, 2)
            + norm.logpdf(a, -1)
            + norm.logpdf(b, 1)
            + summed(lambda v: np.log(t * norm.pdf(v, a) + (1 - t) * norm.pdf(v, b)), y)
        ),
        [(0, 1, 50), (-5, 4, 80), (-4, 5, 80)],
        y=y,
    )


def test_regression_with_outliers(rng):
    x = rng.normal(size=30)
    y = rng.normal(1 + x, np.where(np.arange(30) % 7, 0.5, 8))
    priors = "a, b = gauss(0, 3), gauss(0, 3)"
    check(
        [
            both(priors, "gauss(a + b * X, 8 if bernoulli(0.1) else 0.5) == Y", "a, b")[1],
            both(
                priors,
                "a + b * X + gm([0.1, 0.9], [0, 0], [8, 0.5], size=np.shape(X)) == Y",
                "a, b",
            )[0],
        ],
        lambda a, b: (
            norm.logpdf(a, 0, 3)
            + norm.logpdf(b, 0, 3)
            + summed(
                lambda xi, yi: np.log(
                    0.1 * norm.pdf(yi, a + b * xi, 8) + 0.9 * norm.pdf(yi, a + b * xi, 0.5)
                ),
                x,
                y,
            )
        ),
        [(-1, 3, 150)] * 2,
        x=x,
        y=y,
    )


def test_censored_readings(rng):
    y = np.minimum(rng.normal(1, 1.5, 25), 1.5)
    priors = "mu, s = gauss(0, 3), half_normal(3)\n"
    check(
        [
            priors
            + (
                "for v in y:\n    z = gauss(mu, s)\n"
                "    observe(z > 1.5 if v == 1.5 else z == v)\nreturn mu, s"
            ),
            priors + "for v in y:\n    observe(min(gauss(mu, s), 1.5) == v)\nreturn mu, s",
            priors + "observe(np.minimum(gauss(mu, s, size=len(y)), 1.5) == y)\nreturn mu, s",
        ],
        lambda mu, s: (
            norm.logpdf(mu, 0, 3)
            + stats.halfnorm.logpdf(s, scale=3)
            + summed(lambda v: norm.logsf(v, mu, s) if v == 1.5 else norm.logpdf(v, mu, s), y)
        ),
        [(-3, 6, 150), (0, 7, 150)],
        y=y,
    )


def test_censored_lifetimes(rng):
    y = np.minimum(rng.exponential(2, 20), 3)
    check(
        [
            (
                "r = gamma(2, 2)\nfor v in y:\n    t = exponential(r)\n"
                "    observe(t > 3 if v == 3 else t == v)\nreturn r"
            ),
            (
                "r = gamma(2, 2)\n"
                "observe(exponential(r, size=(y < 3).sum()) == y[y < 3])\n"
                "observe(exponential(r, size=(y == 3).sum()) > 3)\nreturn r"
            ),
        ],
        lambda r: stats.gamma.logpdf(r, 2, scale=0.5) + (y < 3).sum() * np.log(r) - r * y.sum(),
        [(0, 3, 400)],
        y=y,
    )


def test_lifetimes_cut_off_by_min(rng):
    y = np.minimum(rng.lognormal(0.7, 0.8, 30), 3)
    priors = "mu, s = gauss(0, 2), half_normal(2)"
    check(
        both(priors, "np.minimum(lognormal(mu + 0 * X, s), 3) == Y", "mu, s"),
        lambda mu, s: (
            norm.logpdf(mu, 0, 2)
            + stats.halfnorm.logpdf(s, scale=2)
            + (y == 3).sum() * norm.logsf(math.log(3), mu, s)
            + summed(lambda v: norm.logpdf(math.log(v), mu, s) - math.log(v), y[y < 3])
        ),
        [(-1, 3, 150), (0, 3, 150)],
        x=y,
        y=y,
    )


def test_counts_with_extra_zeros(rng):
    y = rng.poisson(3, 40) * rng.binomial(1, 0.7, 40)
    priors = "t, r = beta(1, 1), gamma(2, 0.5)"
    check(
        both(priors, "(0 if bernoulli(t) else poisson(r)) == Y", "t, r")[1:],
        lambda t, r: (
            stats.gamma.logpdf(r, 2, scale=2)
            + summed(lambda v: np.log(t * (v == 0) + (1 - t) * stats.poisson.pmf(v, r)), y)
        ),
        [(0, 1, 100), (0, 7, 100)],
        x=y,
        y=y,
    )


def test_nearly_separable_data_in_five_dimensions():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 5))
    y = rng.binomial(1, special.expit(4 * x[:, 0]))
    draws = rng.normal(0, 4, (2_000_000, 5))
    weights = np.exp(sum(special.log_expit(draws @ row) for row in x * (2 * y[:, None] - 1)))
    mean = np.average(draws, axis=0, weights=weights)
    std = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))
    body = "w = gauss(0, 4, size=5)\nobserve(bernoulli(special.expit(x @ w)) == y)\nreturn w"
    assert_near(program(body, x=x, y=y).posterior()["w"], mean, std)


def test_a_change_point_between_two_rates(rng):
    y = rng.poisson(np.where(np.arange(30) < 12, 3, 1.2))
    body = (
        "k, a, b = randint(0, 29), exponential(0.5), exponential(0.5)\n"
        "for i, v in enumerate(y):\n"
        "    observe(poisson(a if i < k else b) == v)\nreturn k, a, b"
    )
    check(
        [body],
        lambda k, a, b: (
            math.log(0.25 / 30)
            - (a + b) / 2
            + summed(lambda i, v: stats.poisson.logpmf(v, np.where(i < k, a, b)), range(30), y)
        ),
        [(-0.5, 29.5, 30), (0, 24, 240), (0, 6, 90)],
        y=y,
    )


def test_a_nonlinear_curve_with_unknown_noise(rng):
    x = np.linspace(0, 4, 20)
    y = rng.normal(3 * np.exp(-0.6 * x), 0.2)
    check(
        both(
            "a, k, s = gauss(0, 5), uniform(0, 3), half_normal(1)",
            "gauss(a * np.exp(-k * X), s) == Y",
            "a, k, s",
        ),
        lambda a, k, s: (
            norm.logpdf(a, 0, 5)
            - math.log(3)
            + stats.halfnorm.logpdf(s)
            + summed(lambda xi, yi: norm.logpdf(yi, a * np.exp(-k * xi), s), x, y)
        ),
        [(2, 4, 60), (0.2, 1.1, 60), (0.05, 0.6, 60)],
        x=x,
        y=y,
    )


SHAPES = {
    "x = gauss(0, 1)\nobserve(x > 0.5)\nreturn x": stats.truncnorm(0.5, np.inf),
    "x = gauss(0, 1)\nobserve(-1 < x < 0.3)\nreturn x": stats.truncnorm(-1, 0.3),
    "return uniform(2, 5)": stats.uniform(2, 3),
    "return lognormal(0, 1)": stats.lognorm(1),
    "return math.exp(gauss(0, 1))": stats.lognorm(1),
    "return exponential(2)": stats.expon(scale=0.5),
    "return max(gauss(0, 1), gauss(0, 1))": stats.skewnorm(1),
    "return gauss(0, 1) ** 2 + gauss(0, 1) ** 2": stats.chi2(2),
    (
        "t = uniform(0, 1)\nobserve(bernoulli(t, size=1000) == (np.arange(1000) < 3))\nreturn t"
    ): stats.beta(4, 998),
}


@pytest.mark.parametrize("body", SHAPES)
def test_the_shape_is_right_and_stays_within_known_bounds(body):
    x, true = only(program(body).posterior()), SHAPES[body]
    places = true.ppf(cells(0, 1, 2000))
    assert np.abs(x.cdf(places) - true.cdf(places)).max() < 0.02
    low, high = true.support()
    found = np.concatenate([x.sample(5000, seed=0), x.interval(0.999), [x.mode()]])
    assert low <= found.min()
    assert found.max() <= high
    middle = true.ppf(np.linspace(0.15, 0.85, 200))
    assert x.pdf(middle) == pytest.approx(true.pdf(middle), rel=0.06)


def test_the_sign_that_a_square_hides_stays_unknown():
    x = only(program("x = gauss(0.5, 2)\nobserve(gauss(x * x, 0.5) == 4)\nreturn x").posterior())
    (mean,), (std,), _ = on_grid(
        lambda x: norm.logpdf(x, 0.5, 2) + norm.logpdf(4, x * x, 0.5), cells(-4, 4, 2000)
    )
    assert_near(x, mean, std)
    assert x.pdf(0) < 1e-3 * x.pdf(-2)


@pytest.mark.parametrize("n", [20, 200])
def test_groups_whose_labels_the_data_cannot_tell_keep_both_modes(rng, n):
    y = rng.normal(np.where(rng.random(n) < 0.35, -2, 3))
    body = (
        "t, a, b = uniform(0, 1), gauss(0, 5), gauss(1, 5)\nfor v in y:\n"
        "    observe(gauss(a if bernoulli(t) else b, 1) == v)\nreturn t, a, b"
    )
    check(
        [body],
        lambda t, a, b: (
            norm.logpdf(a, 0, 5)
            + norm.logpdf(b, 1, 5)
            + summed(lambda v: np.log(t * norm.pdf(v, a) + (1 - t) * norm.pdf(v, b)), y)
        ),
        [(0, 1, 40), (-4.5, 5, 100), (-4.5, 5, 100)],
        y=y,
    )


@pytest.mark.parametrize("spread", [2, 50])
def test_a_sign_that_much_data_cannot_tell_keeps_both_modes(rng, spread):
    x = rng.normal(size=100)
    y = rng.normal(4 + 1.5 * x, 0.5)
    check(
        both(f"a, b = gauss(0.5, {spread}), gauss(0, 2)", "gauss(a * a + b * X, 0.5) == Y", "a, b"),
        lambda a, b: (
            norm.logpdf(a, 0.5, spread)
            + norm.logpdf(b, 0, 2)
            + summed(lambda xi, yi: norm.logpdf(yi, a * a + b * xi, 0.5), x, y)
        ),
        [(-2.2, 2.2, 500), (1, 2, 40)],
        x=x,
        y=y,
    )


def test_a_heavy_tail_lets_the_data_win_a_conflict_with_the_prior():
    x = only(program("x = student_t(3, 0, 1)\nobserve(gauss(x, 1) == 30)\nreturn x").posterior())
    (mean,), (std,), _ = on_grid(
        lambda x: stats.t.logpdf(x, 3) + norm.logpdf(30, x), cells(20, 40, 500)
    )
    assert_near(x, mean, std)


@pytest.mark.parametrize(
    "body", ["return half_cauchy(1)", "return 1 / gauss(0, 1)", "return student_t(2)"]
)
def test_a_result_with_no_variance_is_warned_of(body):
    with pytest.warns(soga.AccuracyWarning, match="line 2") as caught:
        post = program(body).posterior()
    assert len(caught) == 1
    assert post.error > 0.05
    assert np.isfinite(only(post).median())


def test_pruning_by_hand_is_measured_and_blamed():
    body = "x = gm([0.5, 0.5], [-5, 5], [1, 1])\nprune(1)\nobserve(gauss(x, 3) == 2)\nreturn x"
    with pytest.warns(soga.AccuracyWarning, match=r"line 3[\s\S]*prune"):
        program(body).posterior()


def test_a_lower_tolerance_buys_a_better_answer():
    case = next(case for case in catalogue.PAPER if case.name == "Altermu2")
    y = case.arguments[0]
    _, (std, _), _ = on_grid(
        lambda a, b: norm.logpdf(np.mean(y), a + b, len(y) ** -0.5), *[cells(-10, 10, 1500)] * 2
    )
    loose, tight = (paper_models.altermu2.options(tolerance=t).posterior(y) for t in (0.2, 0.002))
    assert tight.error < 0.002
    assert abs(tight["a"].std() - std) < min(0.002 * std, abs(loose["a"].std() - std))


def test_the_same_call_gives_the_same_numbers():
    arguments = statistical_models.SCHOOL_EFFECTS, statistical_models.SCHOOL_ERRORS
    first, second = (statistical_models.eight_schools.posterior(*arguments) for _ in range(2))
    assert (first.cov() == second.cov()).all()


def test_a_finer_level_that_passes_a_limit_leaves_the_coarser_answer():
    m = program("""
        x, y = gauss(0, 0.5), bernoulli(0.25)
        observe(x + y <= -1)
        if -1 < x < 2:
            x = gamma(2, 2)
        return x, y""")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", soga.AccuracyWarning)
        post = m.options(max_states=50_000).posterior()
    shares, cuts = np.array([0.75, 0.25]), np.array([-2, -4])
    mean = -0.5 * (shares @ stats.norm.pdf(cuts)) / (shares @ stats.norm.cdf(cuts))
    assert post["x"].mean() == pytest.approx(mean, abs=0.05 * 0.17)

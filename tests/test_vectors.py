"""Draws of vectors and matrices, against SciPy and against formulas."""

import numpy as np
import pytest
from scipy import special, stats

import soga
from soga.testing import enumerate_exact
from tests.support import exactly, only, program

COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
Y = np.random.default_rng(0).normal(size=(4, 3))
ORDERS = pytest.mark.parametrize("order", [2, "auto"])


def test_plain_calls_have_the_right_shapes_and_moments():
    np.random.seed(0)
    shares = soga.dirichlet([1, 2, 5], size=20_000)
    assert shares.sum(axis=1) == exactly(np.ones(20_000))
    assert shares.mean(axis=0) == pytest.approx([1 / 8, 2 / 8, 5 / 8], abs=0.005)
    assert shares.var(axis=0) == pytest.approx(stats.dirichlet.var([1, 2, 5]), rel=0.06)
    counts = soga.multinomial(10, [0.2, 0, 0.5, 0.3], size=20_000)
    assert counts.dtype.kind == "i"
    true = stats.multinomial(10, [0.2, 0, 0.5, 0.3])
    assert counts.mean(axis=0) == pytest.approx(true.mean(), abs=0.05)
    assert np.cov(counts.T) == pytest.approx(true.cov(), abs=0.08)
    assert np.cov(soga.multivariate_gauss(0, COV, size=20_000).T) == pytest.approx(COV, abs=0.06)
    assert soga.multinomial([3, 4], [[0.5, 0.5], [1, 0]]).sum(axis=1).tolist() == [3, 4]
    assert soga.multivariate_gauss(np.zeros((5, 1, 3)), [COV, COV]).shape == (5, 2, 3)
    assert (soga.dirichlet([2]).tolist(), soga.lkj(1, 2).tolist()) == ([1], [[1]])


@pytest.mark.parametrize("eta", [0.7, 3])
def test_every_correlation_of_lkj_has_the_same_beta_distribution(eta):
    np.random.seed(0)
    matrices = soga.lkj(4, eta, size=4000)
    assert np.linalg.eigvalsh(matrices).min() > 0
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        assert (
            stats.kstest(matrices[:, i, j], stats.beta(eta + 1, eta + 1, -1, 2).cdf).pvalue > 0.001
        )


@ORDERS
def test_an_observed_lkj_has_its_normalised_density(order):
    spreads = np.sqrt(np.diag(COV))
    r = COV / spreads / spreads[:, None]
    post = program("eta = randint(1, 2)\nobserve(lkj(3, eta) == r)\nreturn eta", r=r)
    # Over all 3 by 3 correlation matrices, 1 and the determinant have these integrals.
    densities = np.array([2 / np.pi**2, np.linalg.det(r) * 16 / (3 * np.pi**2)])
    assert post.options(order=order).posterior().log_evidence == exactly(np.log(densities.mean()))


@ORDERS
@pytest.mark.parametrize("alpha", ["[k, 2, 0.5]", "[[k, 2, 0.5]] * 3"])
def test_an_observed_dirichlet_has_its_density(order, alpha):
    y = np.array([[0.2, 0.3, 0.5], [np.nan] * 3, [0.6, 0.4, 1e-30]])
    m = program(f"k = randint(1, 3)\nobserve(dirichlet({alpha}, size=3) == y)\nreturn k", y=y)
    logs = [stats.dirichlet.logpdf(y[::2].T, [k, 2, 0.5]).sum() for k in (1, 2, 3)]
    with pytest.warns(soga.SogaWarning, match="3 observed entries"):
        post = m.options(order=order).posterior()
    assert post.log_evidence == exactly(special.logsumexp(logs, b=1 / 3))


@pytest.mark.parametrize("counts", [[3, 0, 9, 2], [0, 4], list(range(25))])
def test_counts_update_a_dirichlet_in_closed_form(counts):
    counts, alpha = np.array(counts), np.linspace(0.5, 2, len(counts))
    y = np.arange(len(counts)).repeat(counts)
    evidence = stats.dirichlet_multinomial.logpmf(counts, alpha, counts.sum())
    ways = special.gammaln(len(y) + 1) - special.gammaln(counts + 1).sum()
    for text, expected in [
        ("multinomial(len(y), p) == counts", evidence),
        ("categorical(p, size=len(y)) == y", evidence - ways),
    ]:
        body = f"p = dirichlet(alpha)\nobserve({text})\nreturn p[0]"
        post = program(body, alpha=alpha, counts=counts, y=y).posterior()
        assert post.log_evidence == pytest.approx(expected)
        assert only(post).mean() == pytest.approx(
            (alpha + counts)[0] / (alpha + counts).sum(), rel=5e-3
        )


@ORDERS
@pytest.mark.parametrize(
    "body",
    [
        "return multinomial(4, [0.2, 0.5, 0.3])",
        "return multinomial(randint(0, 2), [[0.2, 0.8, 0], [0, 0, 1]][bernoulli(0.3)], size=2)",
        "n, p = randint(2, 4), randint(1, 3) / 4\nx = multinomial(n, [p, 0, 1 - p])\n"
        "observe(x == [1, 0, 2])\nreturn [n, p, x[2]]",
        "p = randint(1, 3) / 4\nx = multinomial([2, 3], [[p, 1 - p], [0.1, 0.9]])\n"
        "observe(x == np.array([[2, 0], [1, 2]]))\nreturn p",
    ],
)
def test_a_multinomial_agrees_with_enumeration(body, order):
    m = program(body).options(order=order)
    post, true = m.posterior(), enumerate_exact(m)
    assert post.log_evidence == exactly(true.log_evidence)
    assert only(post).mean() == exactly(true[post.names[0]].mean())


def test_an_observed_multinomial_has_scipys_probability():
    post = program("observe(multinomial(7, [0.2, 0.5, 0.3]) == [1, 4, 2])").posterior()
    assert post.log_evidence == exactly(stats.multinomial.logpmf([1, 4, 2], 7, [0.2, 0.5, 0.3]))


@ORDERS
@pytest.mark.parametrize(
    "cov", [COV, np.outer([1, 2, 0], [1, 2, 0]), COV * np.outer(*[[1e-6, 1, 1e6]] * 2)]
)
def test_a_gaussian_vector_with_a_fixed_covariance_is_exact(cov, order):
    post = (
        program("return multivariate_gauss([1, 2, 3], cov)", cov=cov)
        .options(order=order)
        .posterior()
    )
    assert post.exact
    assert only(post).mean() == exactly([1, 2, 3])
    assert post.cov() == exactly(cov)


@ORDERS
def test_observed_gaussian_vectors_update_their_mean_exactly(order):
    body = "mu = gauss(0, 2, size=3)\nobserve(multivariate_gauss(mu, cov, size=4) == y)\nreturn mu"
    post = program(body, cov=COV, y=Y).options(order=order).posterior()
    spread = np.linalg.inv(np.eye(3) / 4 + 4 * np.linalg.inv(COV))
    whole = np.kron(np.eye(4), COV) + np.kron(np.ones((4, 4)), 4 * np.eye(3))
    assert post.exact
    assert post.cov() == exactly(spread)
    assert only(post).mean() == exactly(spread @ np.linalg.solve(COV, Y.sum(axis=0)))
    assert post.log_evidence == exactly(stats.multivariate_normal.logpdf(Y.ravel(), cov=whole))


def test_a_gaussian_vector_can_equal_a_random_one():
    body = "z = gauss(0, 1, size=3)\nobserve(multivariate_gauss(1, cov) == 2 * z + 3)\nreturn z"
    post = program(body, cov=COV).posterior()
    assert post.exact
    assert only(post).mean() == exactly(2 * np.linalg.solve(4 * np.eye(3) + COV, [-2, -2, -2]))


def test_a_long_filter_with_correlated_noise_has_its_joint_density():
    body = """
        x = np.zeros(3)
        for row in y:
            x = multivariate_gauss(x, 0.1 * cov)
            observe(multivariate_gauss(x, cov) == row)
        return x"""
    y, turns = np.tile(Y, (15, 1)), np.arange(1, 61)
    whole = np.kron(0.1 * np.minimum.outer(turns, turns) + np.eye(60), COV)
    post = program(body, cov=COV, y=y).posterior()
    assert post.log_evidence == exactly(stats.multivariate_normal.logpdf(y.ravel(), cov=whole))


def test_an_observed_singular_gaussian_fixes_what_has_no_noise():
    body = """
        mu = gauss(0, 1, size=2)
        observe(multivariate_gauss(mu, np.ones((2, 2))) == [1, 3])
        return mu"""
    post = program(body).posterior()
    gain = np.linalg.inv(np.eye(2) + 1)
    assert post.exact
    assert only(post).mean() == exactly(gain @ [1, 3])
    assert post.cov() == exactly(np.eye(2) - gain)


@pytest.mark.parametrize("scale", ["1", "randint(1, 1)", "(1 + bernoulli(1e-30))"])
def test_missing_items_of_a_gaussian_vector_follow_from_the_others(scale):
    body = f"x = multivariate_gauss(1, {scale} * cov)\nobserve(x == [2, np.nan, 0])\nreturn x"
    with pytest.warns(soga.SogaWarning, match="1 observed entry"):
        post = program(body, cov=COV).posterior()
    gain = np.linalg.solve(COV[::2, ::2], COV[::2, 1])
    assert only(post).mean() == exactly([2, 1 + gain @ [1, -1], 0])
    assert only(post).var()[1] == exactly(COV[1, 1] - gain @ COV[::2, 1])
    assert post.log_evidence == exactly(
        stats.multivariate_normal.logpdf([1, -1], cov=COV[::2, ::2])
    )


@ORDERS
def test_a_covariance_with_few_outcomes_is_exact(order):
    body = """
        k = bernoulli(0.5)
        observe(multivariate_gauss(0, [cov, np.eye(3)][k], size=4) == y)
        return k"""
    post = program(body, cov=COV, y=Y).options(order=order).posterior()
    logs = [stats.multivariate_normal.logpdf(Y, cov=c).sum() for c in (COV, np.eye(3))]
    assert post.log_evidence == exactly(special.logsumexp(logs, b=0.5))
    latent = program("return multivariate_gauss(0, randint(0, 2) * cov)", cov=COV)
    assert latent.options(order=order).posterior().cov() == exactly(COV)


def test_a_parameter_that_changes_after_the_draw_does_not_change_it():
    body = "m = np.zeros(3)\nx = multivariate_gauss(m, cov)\nm[0] = 5\nreturn x"
    assert only(program(body, cov=COV).posterior()).mean() == exactly([0, 0, 0])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("dirichlet([1, 0])", "alpha .* 0"),
        ("dirichlet(2)", "alpha must be a sequence"),
        ("dirichlet(np.ones((2, 3)), size=3)", "size=3"),
        ("observe(dirichlet([1, 1]) == [0.5, 0.6])", "observed shares .* 1.1"),
        ("observe(dirichlet([1, 1]) == [0, 1])", "observed shares must be positive"),
        ("multinomial(3, [0.5, 0.6])", "probs .* 1.1"),
        ("multinomial(3, [0.5, randint(1, 2) / 2])", "sum of probs"),
        ("multinomial(2.5, [0.5, 0.5])", "n .* 2.5"),
        ("multivariate_gauss([0, 0], [[1, 2], [2, 1]])", "cov must be positive semidefinite.* -1"),
        ("multivariate_gauss([0, 0], [[0, 1], [1, 1]])", "cov must be positive semidefinite"),
        ("multivariate_gauss([0, 0], [[1, 0], [0.5, 1]])", "cov must be symmetric"),
        ("multivariate_gauss([0, 0], [1, 1])", "cov must be a square matrix"),
        ("multivariate_gauss([0, 0, 0], np.eye(2))", "mean has shape"),
        ("multivariate_gauss([0, np.nan], np.eye(2))", "mean .* nan"),
        ("lkj(2, 0)", "eta .* 0"),
        ("lkj(2.5, 1)", "dimension .* 2.5"),
        ("observe(lkj(2, 1) == 2 * np.eye(2))", "correlation matrix"),
    ],
)
def test_a_bad_parameter_is_named_at_its_line(body, message):
    with pytest.raises(soga.ModelError, match=message) as caught:
        program(f"x = {body}\nreturn 1").posterior()
    assert caught.value.site.line == 2
    assert caught.value.remedy

"""`multivariate_gauss(mean, precision=Q)`."""

import numpy as np
import pytest
from scipy import linalg, sparse, special, stats

import soga
from tests.support import assert_near, cells, only, program


def differences(size, order):
    rows = sparse.csr_array(np.diff(np.eye(size), order, axis=0))
    return rows.T @ rows


def islands(size):
    return sparse.block_diag([differences(size - 11, 1), differences(10, 1), [[0.0]]], "csr")


MATRICES = {
    "walk": lambda size: differences(size, 1),
    "curve": lambda size: differences(size, 2) * 1e3,
    "islands": islands,
    "regular": lambda size: differences(size, 1) + 0.01 * sparse.eye_array(size),
}


def covariance(precision):
    return linalg.pinvh(precision.toarray(), rtol=1e-13)


@pytest.mark.parametrize("size", [30, 300])
@pytest.mark.parametrize("kind", MATRICES)
def test_a_field_under_noise_and_its_prior(kind, size):
    q, y = MATRICES[kind](size), 2 + np.cos(np.arange(size) / 7)
    body = "f = multivariate_gauss(1, precision=q)\nobserve(gauss(f, 0.5) == y)\nreturn f"
    model, k = program(body, q=q, y=y), covariance(q)
    total = k + 0.25 * np.eye(size)
    gain, post = np.linalg.solve(total, k).T, model.posterior()
    assert post["f"].mean() == pytest.approx(1 + gain @ (y - 1), abs=1e-4)
    assert post["f"].var() == pytest.approx(np.diag(k - gain @ k), abs=1e-5)
    true = stats.multivariate_normal(np.ones(size), total).logpdf(y)
    assert post.log_evidence == pytest.approx(true, abs=1e-3)
    assert model.prior()["f"].var() == pytest.approx(np.diag(k), rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("size", [20, 150])
@pytest.mark.parametrize(
    "spelling",
    ["q / s**2", "s**-2 * q", "q * s**-2", "q.toarray() / s**2", "2 * (q / s) / (2 * s)"],
)
def test_a_precision_with_a_random_factor(spelling, size):
    q, y = differences(size, 1), np.random.default_rng(0).normal(size=size).cumsum()
    body = f"s = half_normal(2)\nf = multivariate_gauss(0, precision={spelling})\n"
    found = only(
        program(body + "observe(gauss(f, 1) == y)\nreturn s", q=q, y=y - y.mean()).posterior()
    )
    values, vectors = np.linalg.eigh(covariance(q))
    s = cells(0, 5, 1000)
    spreads = np.sqrt(np.outer(s**2, values.clip(0)) + 1)
    logs = stats.norm.logpdf((y - y.mean()) @ vectors, 0, spreads).sum(axis=1)
    weights = special.softmax(logs - s**2 / 8)
    assert_near(found, weights @ s, (weights @ s**2 - (weights @ s) ** 2) ** 0.5)


@pytest.mark.parametrize("spelling", ["t * q", "q + t * sparse.eye_array(8)"])
def test_an_observed_field(spelling):
    q, y = MATRICES["regular"](8), np.sin(np.arange(8.0))
    body = f"t = gamma(3, 1)\nobserve(multivariate_gauss(0.5, precision={spelling}) == y)\nreturn t"
    post, t = program(body, q=q, y=y, sparse=sparse).posterior(), cells(0, 20, 400)
    matrices = [eval(spelling, {"t": own, "q": q, "sparse": sparse}) for own in t]
    logs = [stats.multivariate_normal.logpdf(y - 0.5, cov=covariance(own)) for own in matrices]
    logs = logs + stats.gamma.logpdf(t, 3)
    weights = special.softmax(logs)
    assert_near(post["t"], weights @ t, (weights @ t**2 - (weights @ t) ** 2) ** 0.5)
    assert post.log_evidence == pytest.approx(special.logsumexp(logs) + np.log(0.05), abs=0.02)


def test_a_plain_call_draws_a_field():
    np.random.seed(0)
    drawn = soga.multivariate_gauss(3, precision=islands(15), size=20_000)
    assert drawn[:, :4].sum(axis=1) == pytest.approx(12)
    assert np.cov(drawn.T) == pytest.approx(covariance(islands(15)), abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("precision=[[1, 2], [2, 1]]", "positive semidefinite"),
        ("precision=[[1, 0.5], [0, 1]]", "symmetric"),
        ("precision=gauss(0, 1) * np.eye(2)", "must be positive"),
        ("np.eye(2), precision=np.eye(2)", "exactly one"),
        ("precision=np.eye(3)", "does not fit precision"),
    ],
)
def test_a_bad_precision_is_refused(arguments, message):
    with pytest.raises(soga.ModelError, match=message):
        program(f"return multivariate_gauss([0, 0], {arguments})").posterior()

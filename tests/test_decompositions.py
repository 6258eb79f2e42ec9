"""No answer depends on the signs, or on the basis among ties, that LAPACK happens to give."""

import numpy as np
import pytest

from soga import decompositions
from tests.support import program


def other_choices(monkeypatch):
    """Make NumPy's decompositions as valid as before, and different."""
    eigh, qr, svd = np.linalg.eigh, np.linalg.qr, np.linalg.svd

    def other_eigh(matrices):
        values, vectors = eigh(matrices[..., ::-1, ::-1])
        return values, -vectors[..., ::-1, :]

    def other_qr(matrices, mode="reduced"):
        found = qr(matrices, mode)
        return -found if mode == "r" else (-found[0], -found[1])

    def other_svd(matrices, **options):
        left, values, right = svd(matrices, **options)
        return -left, values, -right

    for name, function in ("eigh", other_eigh), ("qr", other_qr), ("svd", other_svd):
        monkeypatch.setattr(np.linalg, name, function)


@pytest.mark.parametrize(
    "body",
    [
        """
        a, b = gauss(100, 10), gauss(100, 10)
        for _ in range(3):
            observe(gauss(a, 15) > gauss(b, 15))
        return a, b
        """,
        """
        a, b, s = uniform(0, 3), gamma(2, 1), half_normal(1)
        observe(gauss(a * np.exp(-b * np.arange(40) / 40), s) == np.cos(np.arange(40) / 30))
        return a, b, s
        """,
        """
        mu, tau = gauss(0, 5), half_cauchy(5)
        theta = gauss(mu, tau, size=4)
        observe(gauss(theta, 10) == [28, 8, -3, 7])
        return mu, tau, theta
        """,
        """
        x = multivariate_gauss(np.zeros(4), np.eye(4) - 0.25)
        observe(gauss(np.exp(x[0]) * x[1], 1) == 1)
        return x
        """,
    ],
    ids=["skills", "curve", "groups", "singular"],
)
def test_answers_and_draws_are_the_same_under_other_choices(body, monkeypatch):
    def numbers():
        posterior = program(body).posterior()
        parts = posterior.mean(), posterior.std(), posterior.sample(5, seed=0)
        return np.concatenate([np.ravel(value) for part in parts for value in part.values()])

    before = numbers()
    other_choices(monkeypatch)
    assert numbers() == pytest.approx(before, rel=1e-5, abs=1e-5)


def test_axes_whose_eigenvalues_tie_are_the_same_under_other_choices(monkeypatch):
    matrix = np.eye(4) - 0.25
    axes = decompositions.principal_axes(matrix)
    assert axes.T @ matrix @ axes == pytest.approx(np.diag([1, 1, 1, 0]), abs=1e-7)
    other_choices(monkeypatch)
    assert decompositions.principal_axes(matrix) == pytest.approx(axes, abs=1e-5)

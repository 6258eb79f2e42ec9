"""Gaussian fields: sparse factors against dense algebra, and groups against quadrature."""

import numpy as np
import pytest
from scipy import sparse, special, stats

import soga
from soga import bernoulli, categorical, flat, gamma, gauss, half_normal, observe
from soga.linalg.band import Band
from soga.linalg.tree import Tree

N = stats.norm.logpdf


def lattice(side):
    cells = np.arange(side * side).reshape(side, side)
    left = np.r_[cells[:, :-1].ravel(), cells[:-1].ravel()]
    return left, np.r_[cells[:, 1:].ravel(), cells[1:].ravel()]


def laplacian(side):
    left, right = lattice(side)
    links = sparse.coo_array((np.ones(len(left)), (left, right)), (side * side,) * 2).toarray()
    return np.diag((links + links.T).sum(axis=0)) - links - links.T


@pytest.mark.parametrize("kind", ["band", "tree"])
def test_a_core_factors_solves_and_inverts_as_a_dense_matrix_does(kind):
    matrix = laplacian(9) + np.diag(np.linspace(0.1, 2, 81))
    core, order = (
        Tree.of(sparse.coo_array(matrix)) if kind == "tree" else (Band(81, 9), slice(None))
    )
    matrix, (first, second) = matrix[order][:, order], core.pairs()
    is_entry = core.place(first, second) == np.arange(core.entries)
    factors, failed = core.factored(np.outer([1, -1, 4], matrix[first, second] * is_entry))
    assert failed.tolist() == [False, True, False]
    lower, values = np.linalg.cholesky(4 * matrix), np.random.default_rng(0).normal(size=(3, 81, 2))
    assert core.solved(factors, values, False)[2] == pytest.approx(
        np.linalg.solve(lower, values[2])
    )
    assert core.solved(factors, values, True)[2] == pytest.approx(
        np.linalg.solve(lower.T, values[2])
    )
    true = np.linalg.inv(matrix)[first, second]
    assert core.inverse(factors)[0, is_entry] == pytest.approx(true[is_entry])


@pytest.mark.parametrize("side", [12, 45])
def test_a_map_whose_sum_alone_parts_it_from_a_flat_level_is_exact(side):
    @soga.model
    def m(left, right, y):
        level, field = flat(), flat(size=len(y))
        observe(gauss(field[left] - field[right], 1) == 0)
        observe(gauss(field.sum(), 2) == 3)
        observe(gauss(level + field, 1) == y)
        return level, field

    count = side * side
    y = 5 + np.sin(np.arange(count) / 7)
    rows = np.column_stack([np.ones(count), np.eye(count)])
    precision = rows.T @ rows
    precision[1:, 1:] += laplacian(side) + 1 / 4
    covariance = np.linalg.inv(precision)
    mean = covariance @ (rows.T @ y + np.r_[0, np.full(count, 3 / 4)])
    post = m.posterior(*lattice(side), y)
    assert post.exact
    assert np.r_[post["level"].mean(), post["field"].mean()] == pytest.approx(mean, abs=1e-7)
    assert np.r_[post["level"].std(), post["field"].std()] ** 2 == pytest.approx(
        np.diag(covariance)
    )
    sums = post["field"].sample(2000, seed=0).sum(axis=1)
    assert (sums.mean(), sums.std()) == pytest.approx((3, 2), abs=0.15)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_many_small_groups_with_a_covariate_agree_with_a_grid(link):
    @soga.model
    def m(group, x, y):
        slope, tau = gauss(0, 2), half_normal(2)
        score = gauss(0, tau, size=count)[group] + slope * x
        observe((bernoulli(special.expit(score)) if link == "logit" else gauss(score, 1) > 0) == y)
        return slope, tau

    count, rng, x = 600, np.random.default_rng(0), np.array([-1.0, 0.0, 1.5])
    chance = special.expit if link == "logit" else special.ndtr
    y = rng.random((count, 3)) < chance(rng.normal(0, 1.5, (count, 1)) + 0.7 * x)
    z, w = np.polynomial.hermite_e.hermegauss(80)
    slope, tau = np.meshgrid(np.linspace(0.2, 1.2, 61), np.linspace(0.7, 2.6, 61))
    scores = (slope[..., None] * x)[..., None] + tau[..., None, None] * z
    logs = N(slope, 0, 2) + N(tau, 0, 2) + np.log(2 * 1.9 / 3600)
    for row, times in zip(*np.unique(y, axis=0, return_counts=True), strict=True):
        logs += times * np.log(chance((2 * row[:, None] - 1) * scores).prod(axis=2) @ w / w.sum())
    post = m.posterior(np.repeat(np.arange(count), 3), np.tile(x, count), y.ravel())
    assert "Hamiltonian" not in post.method
    assert post.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.1)
    for name, values in ("slope", slope), ("tau", tau):
        mean = np.average(values, weights=special.softmax(logs))
        std = np.average((values - mean) ** 2, weights=special.softmax(logs)) ** 0.5
        assert (post[name].mean(), post[name].std()) == pytest.approx((mean, std), abs=0.05 * std)


def test_sorted_draws_are_order_statistics_and_the_draws_keep_their_own_order():
    @soga.model
    def m():
        x = gauss(1, 2, size=3)
        least = np.sort(x)[0]
        return {
            "least": least,
            "is_first": x[0] <= least,
            "most": np.sort(gamma(1, 1, size=40))[-1],
        }

    post = m.posterior()
    assert post["least"].mean() == pytest.approx(1 - 3 / np.sqrt(np.pi), abs=0.05)
    assert post["is_first"].mean() == pytest.approx(1 / 3, abs=0.02)
    assert post["most"].mean() == pytest.approx((1 / np.arange(1, 41)).sum(), abs=0.06)


@pytest.mark.parametrize("spelling", ["infinite ends", "categorical", "window", "count", "elif"])
def test_ordered_probit_agrees_with_a_grid(spelling):
    @soga.model
    def m(y):
        cuts, scores = np.sort(gauss(0, 30, size=2)), gauss(0, 1, size=len(y))
        edges = np.r_[-np.inf, cuts, np.inf]
        if spelling == "categorical":
            observe(categorical(np.diff(np.r_[0, special.ndtr(cuts), 1]), size=len(y)) == y)
        elif spelling == "infinite ends":
            soga.factor(np.log(special.ndtr(edges[y + 1]) - special.ndtr(edges[y])))
        elif spelling == "window":
            observe((edges[y] < scores) & (scores < edges[y + 1]))
        elif spelling == "count":
            observe((scores[:, None] > cuts).sum(axis=1) == y)
        else:
            for score, rating in zip(scores, y, strict=True):
                observe((2 if score > cuts[1] else 0 if score < cuts[0] else 1) == rating)
        return cuts

    counts = np.array([12, 20, 8])
    low, high = np.meshgrid(np.linspace(-2, 1, 300), np.linspace(-0.5, 2.5, 300))
    shares = np.diff(special.ndtr([0 * low - np.inf, low, high, 0 * low + np.inf]), axis=0)
    density = (
        2 * np.exp(N(low, 0, 30) + N(high, 0, 30)) * (shares.clip(0).T ** counts).T.prod(axis=0)
    )
    post = m.posterior(np.repeat([0, 1, 2], counts))
    true = [np.average(cut, weights=density) for cut in (low, high)]
    assert "over 2 unknowns" in post.method
    assert post["cuts"].mean() == pytest.approx(true, abs=0.01)
    assert post.log_evidence == pytest.approx(np.log(density.sum() * (3 / 299) ** 2), abs=0.1)


def test_a_vector_is_observed_by_its_precision_about_a_random_mean():
    @soga.model
    def m(y):
        mean = gauss(0, 1, size=2)
        observe(soga.multivariate_gauss(mean, precision=precision) == y)
        return mean

    precision, y = np.array([[2.0, -1], [-1, 2]]), np.array([1.0, 2])
    true = np.linalg.solve(precision + np.eye(2), precision @ y)
    assert m.posterior(y)["mean"].mean() == pytest.approx(true)

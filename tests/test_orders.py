"""Gaussian semantics above order 2, and `match_moments`."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import soga
from examples import convergence
from soga import gauss, observe
from tests.support import exactly, only, program

HALF_NORMAL = [stats.halfnorm.moment(r) for r in range(1, 13)]


def raw_moments(weights, means, sigmas, order):
    nodes, shares = np.polynomial.hermite_e.hermegauss(12)
    points = means[:, None] + sigmas[:, None] * nodes
    return [weights @ points**r @ shares / shares.sum() for r in range(1, order + 1)]


@soga.model
def cut(low, high, slope, as_test):
    t = gauss(0, 1)
    y = slope * t + gauss(0, 1)
    if as_test:
        inside = 1 if low < t < high else 0
        observe(inside + gauss(0, 1e-9) > 0.5)
    else:
        observe(low < t < high)
    return t, y


ends = st.sampled_from([-math.inf, -7, -4, -1, 0, 0.3, 2, 5, 12, 40])
widths = st.sampled_from([math.inf, 0.01, 0.5, 2, 6, 14])


@given(ends, widths, st.floats(-3, 3), st.integers(3, 12), st.booleans(), st.booleans())
def test_a_cut_matches_all_joint_moments_up_to_its_order(low, width, slope, order, flip, as_test):
    high = low + width if low > -math.inf else 1 / width - 1
    low, high = (-high, -low) if flip else (low, high)
    weights, means, covariances = (
        cut.options(order=order).posterior(low, high, slope, as_test).mixture()
    )

    peak = min(max(low, 0), high)
    reach = min(14, 100 / max(abs(peak), 1))
    nodes, shares = np.polynomial.legendre.leggauss(200)
    start, stop = max(low, peak - reach), min(high, peak + reach)
    t = start + (stop - start) * (nodes + 1) / 2
    shares = shares * np.exp((peak**2 - t**2) / 2)
    z, z_shares = np.polynomial.hermite_e.hermegauss(8)
    true = np.stack(np.broadcast_arrays(t[:, None], slope * t[:, None] + z)).reshape(2, -1)
    true_weights = np.outer(shares, z_shares).ravel() / shares.sum() / z_shares.sum()
    centre = true @ true_weights
    scale = np.sqrt((true - centre[:, None]) ** 2 @ true_weights)

    grid = np.reshape(np.meshgrid(z, z), (2, -1))
    found = np.hstack(means[:, :, None] + np.linalg.cholesky(covariances) @ grid)
    found_weights = np.outer(weights, np.outer(z_shares, z_shares)).ravel() / z_shares.sum() ** 2
    (a, b), (c, d) = ((points - centre[:, None]) / scale[:, None] for points in (true, found))
    for i in range(order + 1):
        for j in range(order + 1 - i):
            size = np.abs(a**i * b**j) @ true_weights
            gap = c**i * d**j @ found_weights - a**i * b**j @ true_weights
            assert abs(gap) < (1e-6 if order <= 8 else 1e-4) * size


def test_the_half_normal_at_order_four():
    post = program("x = gauss(0, 1)\nobserve(x > 0)\nreturn x").options(order=4).posterior()
    weights, means, variances = map(np.ravel, post.mixture())
    assert weights[means.argsort()] == pytest.approx([0.8603, 0.1397], abs=5e-5)
    assert sorted(means) == pytest.approx([0.6078, 1.9682], abs=5e-5)
    assert variances == pytest.approx([0.14097] * 2, abs=5e-6)
    assert post["x"].var() == exactly(1 - 2 / math.pi)


@pytest.mark.parametrize(("order", "leak"), [(2, 0.093), (4, 0.045), (8, 0.020), (12, 0.012)])
def test_less_mass_lies_on_the_wrong_side_as_the_order_rises(order, leak):
    x = only(program("x = gauss(0, 1)\nobserve(x > 0)\nreturn x").options(order=order).posterior())
    assert x.cdf(0) == pytest.approx(leak, abs=5e-4)
    assert [x.moment(r) for r in range(1, order + 1)] == pytest.approx(
        HALF_NORMAL[:order], rel=1e-6
    )


def test_gaussians_and_point_masses_pass_unchanged():
    body = "x, d = gauss(1, 2), randint(1, 3)\nobserve(d > 1)\nobserve(x > -1000)\nreturn x, d"
    post = program(body).options(order=8).posterior()
    assert (post.exact, post.n_components) == (True, 2)


def test_an_order_block_applies_to_its_own_statements():
    body = """
        x, y = gauss(0, 1), gauss(0, 1)
        with soga.order(6):
            observe(x > 0)
        observe(y > 0)
        return x, y"""
    post = program(body).options(order=2).posterior()
    assert post.n_components == 3
    assert post["x"].moment(6) == pytest.approx(HALF_NORMAL[5])
    assert post["y"].moment(3) == pytest.approx(
        stats.norm(*np.sqrt([2 / np.pi, 1 - 2 / np.pi])).moment(3)
    )


@pytest.mark.parametrize("problem", convergence.PROBLEMS)
def test_the_distance_to_the_truth_falls_as_the_order_rises(problem):
    *by_order, default = convergence.distances(*convergence.PROBLEMS[problem])
    # The theorem promises a limit, and not that every order beats the one before.
    assert max(by_order[2:]) < min(by_order[:2])
    assert by_order[-1] == min(by_order)
    assert default < 0.02


def test_draws_and_functions_get_finer_mixtures():
    for body in ("return exponential(1)", "return math.exp(gauss(0, 0.5))"):
        sizes = [program(body).options(order=order).posterior().n_components for order in (2, 4, 8)]
        assert sizes[0] < sizes[1] < sizes[2]


@pytest.mark.parametrize("order", range(1, 11))
@pytest.mark.parametrize(
    "family",
    [stats.halfnorm(), stats.uniform(2, 3), stats.expon(), stats.laplace()],
    ids=lambda f: f.dist.name,
)
def test_match_moments_gives_a_mixture_with_those_moments(family, order):
    moments = [family.expect(lambda x, r=r: x**r) for r in range(1, order + 1)]
    mixture = soga.match_moments(moments)
    assert raw_moments(*mixture, order) == pytest.approx(moments, rel=1e-6, abs=1e-6)
    x = only(soga.model(lambda: soga.gm(*mixture)).posterior())
    assert x.mean() == pytest.approx(moments[0], abs=1e-9)


@pytest.mark.parametrize("method", ["hankel", "max_entropy"])
@pytest.mark.parametrize(
    ("moments", "expected"),
    [
        ([1, 5, 13, 73], ([1], [1], [2])),
        ([3, 9, 27], ([1], [3], [0])),
        ([0.25] * 4, ([0.75, 0.25], [0, 1], [0, 0])),
    ],
)
def test_match_moments_uses_the_fewest_components(moments, expected, method):
    assert np.array(soga.match_moments(moments, method)) == pytest.approx(
        np.array(expected), abs=1e-6
    )


def test_max_entropy_finds_the_least_cost_for_the_half_normal():
    weights, means, sigmas = soga.match_moments(HALF_NORMAL[:3], method="max_entropy")
    assert raw_moments(weights, means, sigmas, 3) == pytest.approx(HALF_NORMAL[:3])

    def density(x):
        return weights @ stats.norm.pdf(x, means, sigmas)

    entropy = integrate.quad(lambda x: -density(x) * math.log(density(x)), -5, 7)[0]
    assert (means**2 + sigmas**4).sum() - entropy == pytest.approx(0.982, abs=1e-3)
    assert [weights[0], *means, *sigmas**2] == pytest.approx(
        [0.486, 0.462, 1.116, 0.026, 0.474], abs=2e-3
    )


@pytest.mark.parametrize("method", ["hankel", "max_entropy"])
@pytest.mark.parametrize(
    "moments", [[1, 0.5], [0, 1, 0, 0.5], [2, 4, 9], [0, math.nan], [], [1] * 13]
)
def test_moments_that_no_distribution_has_are_refused(moments, method):
    with pytest.raises(soga.ModelError, match="moments"):
        soga.match_moments(moments, method)

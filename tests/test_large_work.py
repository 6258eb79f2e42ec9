"""Long and large models give the right answer. Their speed is measured in `benchmarks/`."""

import io
import sys

import numpy as np
import pytest
from scipy import special, stats

from examples import data, many_data_sets
from examples import statistical_models as models
from soga.inference import progress
from tests.support import assert_near, exactly, program


def test_a_long_filter_and_its_smoother_equal_the_closed_form():
    y, steps = np.array(data.walk(400)), np.arange(1, 401)
    prior = np.minimum.outer(steps, steps)
    gain = np.linalg.solve(prior + np.eye(400), prior)
    smoothed, filtered = models.smoother.posterior(y), models.local_level.posterior(y)
    assert smoothed["states"].mean() == exactly(gain @ y)
    assert smoothed.cov() == pytest.approx(gain, abs=1e-9)
    assert (filtered["x"].mean(), filtered["x"].var()) == exactly((gain[-1] @ y, gain[-1, -1]))
    assert filtered.log_evidence == exactly(
        stats.multivariate_normal.logpdf(y, cov=prior + np.eye(400))
    )


def test_a_hidden_markov_model_equals_the_forward_algorithm():
    y = np.array(data.walk(300)) % 5 - 2
    forward = np.eye(3)[0]
    for value in y:
        forward = forward @ models.TRANSITIONS * stats.norm.pdf(value, models.LEVELS)
    post = models.hidden_markov.posterior(y)
    assert post.exact
    assert post["state"].pmf([0, 1, 2]) == exactly(forward / forward.sum())
    assert post.log_evidence == exactly(np.log(forward.sum()))


def test_a_filter_with_outliers_equals_a_filter_on_a_grid():
    y, grid = data.walk(150, outliers=0.1), np.linspace(-40, 40, 1601)
    move, belief = stats.norm.pdf(grid[:, None], grid) * 0.05, (grid == 0) * 1.0
    for value in y:
        belief = (
            move
            @ belief
            * (0.05 * stats.norm.pdf(value, grid, 10) + 0.95 * stats.norm.pdf(value, grid))
        )
    post, weights = models.outlier_filter.posterior(y), belief / belief.sum()
    assert post.n_components <= 32
    assert_near(post["x"], weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2))
    assert post.log_evidence == pytest.approx(np.log(belief.sum()), abs=0.05)


@pytest.mark.parametrize("scale", [1, 100])
def test_logistic_regression_on_much_data_is_near_its_gaussian_limit(scale):
    x, _, y = data.design(20_000, 5)
    x, w = x * scale, np.zeros(5)
    for _ in range(10):
        p = special.expit(x @ w)
        precision = (x.T * p * (1 - p)) @ x + np.eye(5) / 25
        w += np.linalg.solve(precision, x.T @ (y - p) - w / 25)
    assert_near(
        models.logistic_regression.posterior(x, y)["w"],
        w,
        np.sqrt(np.diag(np.linalg.inv(precision))),
    )


def test_many_gaussians_share_their_observed_sum():
    parts = models.parts_of_a_sum.posterior(500, 100)["parts"]
    assert parts.mean() == exactly(np.full(500, 0.2))
    assert parts.var() == exactly(np.full(500, 0.998))


def test_a_network_of_tables_equals_its_contraction():
    nodes, seen, query = data.alarm()
    number, operands = {name: i for i, (name, _, _) in enumerate(nodes)}, []
    for name, parents, table in nodes:
        table = np.array(table) / np.sum(table, axis=-1, keepdims=True)
        mask = np.arange(table.shape[-1]) == seen[name] if name in seen else 1
        operands += [table * mask, [number[node] for node in (*parents, name)]]
    joint = np.einsum(*operands, [number[query]], optimize=("greedy", 10**6))
    post = models.bayesian_network.posterior(nodes, seen, query)
    assert post.exact
    assert post[query].pmf(0) == exactly(joint[0] / joint.sum())


@pytest.mark.skipif(not data.published("alarm.bif"), reason="needs the published data")
def test_the_alarm_network_gives_its_published_answer():
    nodes, seen, query = data.alarm()
    post = models.bayesian_network.posterior(nodes, seen, query)
    assert post[query].pmf(0) == pytest.approx(0.00869875, abs=5e-9)


@pytest.mark.parametrize(
    ("terminal", "option", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_progress_shows_in_a_terminal_and_not_in_a_pipe(monkeypatch, terminal, option, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", 0.0)
    program("return uniform(0, 1)").options(progress=option).posterior()
    assert ("program" in stream.getvalue()) == shown


def test_one_model_maps_over_a_dask_cluster():
    found = many_data_sets.posteriors([[1.0], [2.0, 4.0]])
    assert [post["mu"].mean() for post in found] == exactly([1 / 1.01, 6 / 2.01])

"""A large array is few nodes, and those nodes mean what the same NumPy code means."""

import numpy as np
import pytest
from scipy import sparse, special, stats

import soga
from soga.graph import nodes
from soga.graph.forms import evaluate
from soga.inference.driver import traced
from soga.options import Options
from soga.tracer.request import Request
from tests.support import exactly, only, program

RNG = np.random.default_rng(0)
N, GROUPS = 400, 50
DATA = {
    "N": N,
    "g": RNG.permutation(np.arange(N) % GROUPS),
    "x": RNG.uniform(0.1, 1, N),
    "X": RNG.normal(size=(N, 3)),
    "y": RNG.normal(size=N),
    "k": RNG.integers(0, 2, N),
    "sparse": sparse,
}
DATA["gaps"] = np.where(np.arange(N) % 7 == 3, np.nan, 1.0)
UNKNOWNS = """
a, b, B = gauss(0, 1, size=50), gauss(0, 1, size=3), gauss(0, 1, size=(50, 3))
m, s, t = gauss(0, 1), half_normal(1), half_normal(1, size=50)
"""
RETURN = "\nreturn a, b, B, m, s, t"


def graph_of(body, **names):
    function = program(body, **DATA | names).__wrapped__
    return traced(Request(function, "", (), {}, Options())).graph


def at_a_point(graph):
    """The results and the log weight of a graph, with arbitrary values for its draws."""
    values = np.random.default_rng(1).uniform(0.2, 0.9, len(graph.kinds))

    def value(form):
        if not form.is_array:
            return form.const + sum(c * values[v] for v, c in form.terms.items())
        return form.const + form.matrix() @ values[list(form.terms)]

    log_weight = 0.0
    for node in graph.nodes:
        inputs = [value(form) for form in node.forms]
        match node:
            case nodes.Assign():
                values[node.out] = inputs[0]
            case nodes.Product():
                values[node.out] = inputs[0] * inputs[1]
            case nodes.Apply():
                values[node.out] = evaluate(node.expression, inputs)
            case nodes.Observe():
                noise = stats.norm(inputs[0], inputs[1] * node.spread)
                log_weight += np.sum(noise.logpdf(0) if node.region.is_point else noise.logsf(0))
            case nodes.Weigh():
                parameters = [evaluate(parameter, inputs) for parameter in node.parameters]
                log_weight += np.sum(node.counts * node.family.log_likelihood(*parameters))
            case _:
                assert type(node) is nodes.Draw
    results = {
        name: np.reshape([value(form) for form in result.forms], result.shape)[()]
        for name, result in graph.results.items()
    }
    return results, log_weight


def in_numpy(text, results):
    return eval(text, {"np": np, "special": special, "stats": stats} | DATA | results)


@pytest.mark.parametrize(
    "mean",
    [
        "X @ b + a[g] + t[g] * x",
        "m + s * a[g]",
        "(m + s * a)[g] - 2 * (m * (a[g] + x))",
        "sum(e[g] for e in (a, t, a))",
        "(B[g] * X).sum(axis=1)",
        "np.sum(B[g] * X, axis=-1)",
        "B[g, 0] + B[g][:, 1] * x + B.T[2][g]",
        "(a[:, None] - B[:8, 0]).reshape(-1)",
        "(a[1:] - a[:-1])[g % 49]",
        "np.eye(50)[g] @ a",
        "sparse.csr_array(np.eye(50)[g]) @ (s * a)",
        "(X @ B.T)[:, 4] + (B @ X.T)[7]",
        "(X @ b)[::-1] / x",
        "a[g] - a.mean()",
    ],
)
def test_an_affine_mean_is_one_observation_with_no_node_for_a_row(mean):
    graph = graph_of(f"{UNKNOWNS}observe(gauss({mean}, s) == y){RETURN}")
    results, log_weight = at_a_point(graph)
    expected = in_numpy(f"stats.norm.logpdf(y, {mean}, s).sum()", results)
    assert log_weight == exactly(expected)
    assert [type(n) for n in graph.nodes if isinstance(n, nodes.OBSERVATIONS)] == [nodes.Observe]
    assert len(graph.nodes) < N


@pytest.mark.parametrize(
    ("condition", "log_density"),
    [
        ("gauss(m * np.exp(-s * x), s) == y", "stats.norm.logpdf(y, m * np.exp(-s * x), s)"),
        ("gauss(m, np.exp(X @ b)) == y", "stats.norm.logpdf(y, m, np.exp(X @ b))"),
        ("gauss(a[g], t[g]) == y", "stats.norm.logpdf(y, a[g], t[g])"),
        ("gauss(x / (s + x), s * x) == y", "stats.norm.logpdf(y, x / (s + x), s * x)"),
        ("gauss(x**s, np.sqrt(s + x)) == y", "stats.norm.logpdf(y, x**s, np.sqrt(s + x))"),
        ("gauss(np.log(s * x), 2) == y", "stats.norm.logpdf(y, np.log(s * x), 2)"),
        ("gauss(np.maximum(x - m, 0), s) == y", "stats.norm.logpdf(y, np.maximum(x - m, 0), s)"),
        ("X @ b + s * gauss(0, 1, size=N) == y", "stats.norm.logpdf(y, X @ b, s)"),
        ("np.exp(m * x) + laplace(0, s, size=N) == y", "stats.laplace.logpdf(y, np.exp(m * x), s)"),
        ("gauss(0, s, size=N) == y - X @ b", "stats.norm.logpdf(y, X @ b, s)"),
        ("gauss(a[1:] - a[:-1], s) == 0", "stats.norm.logpdf(np.diff(a), 0, s)"),
        ("gauss(m * a[:-1], s) == a[1:]", "stats.norm.logpdf(a[1:], m * a[:-1], s)"),
        ("student_t(1 + s, X @ b, t[g]) == y", "stats.t.logpdf(y, 1 + s, X @ b, t[g])"),
        ("poisson(x * s * np.exp(a[g])) == k", "stats.poisson.logpmf(k, x * s * np.exp(a[g]))"),
        (
            "bernoulli(special.expit(t[:8, None] * (a - B[:8, :1]))) == k.reshape(8, 50)",
            "special.log_expit((2 * k.reshape(8, 50) - 1) * t[:8, None] * (a - B[:8, :1]))",
        ),
        ("exponential(np.exp(X @ b)) > x", "-x * np.exp(X @ b)"),
        ("gauss(m, t[g]) < y", "stats.norm.logcdf(y, m, t[g])"),
        ("(laplace(X @ b, s) < 0) == k", "stats.laplace.logcdf((1 - 2 * k) * (X @ b), 0, s)"),
        ("gauss(X @ b, s) > y", "stats.norm.logsf(y, X @ b, s)"),
        ("0 >= gauss(a[g], x)", "stats.norm.logcdf(0, a[g], x)"),
        ("(gauss(X @ b, 1) > 0) == k", "stats.bernoulli.logpmf(k, special.ndtr(X @ b))"),
    ],
)
def test_an_observed_array_of_draws_is_one_node(condition, log_density):
    graph = graph_of(f"{UNKNOWNS}observe({condition}){RETURN}")
    results, log_weight = at_a_point(graph)
    assert log_weight == exactly(in_numpy(log_density, results).sum())
    assert sum(isinstance(node, nodes.OBSERVATIONS) for node in graph.nodes) == 1
    assert len(graph.nodes) < N / 2


def test_a_mean_that_is_linear_in_many_gaussians_stays_affine():
    mean = "a[g] * np.exp(-s * x)"
    graph = graph_of(f"{UNKNOWNS}observe(gauss({mean}, 1) == y){RETURN}")
    results, log_weight = at_a_point(graph)
    assert log_weight == exactly(in_numpy(f"stats.norm.logpdf(y, {mean}).sum()", results))
    assert [type(n) for n in graph.nodes if isinstance(n, nodes.OBSERVATIONS)] == [nodes.Observe]


@pytest.mark.parametrize(
    "draws", ["np.exp(m * x) + z", "X @ b + s * z", "m + x * z", "(X @ b + z) + m"]
)
def test_draws_that_were_observed_have_the_values_that_fit_the_data(draws):
    graph = graph_of(f"{UNKNOWNS}z = gauss(0, 1, size=N)\nobserve({draws} == y){RETURN}, z")
    assert in_numpy(draws, at_a_point(graph)[0]) == pytest.approx(DATA["y"], abs=1e-12)


def test_draws_that_are_read_after_an_inequality_are_truncated():
    post = program("z = gauss(0, 1, size=30)\nobserve(z > 0)\nreturn z[3]").posterior()
    assert post[post.names[0]].mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.01)
    assert post.log_evidence == pytest.approx(30 * np.log(0.5), abs=0.01)


def test_a_bound_on_other_draws_holds_for_them_when_they_are_read():
    post = program("z = exponential(2, size=30)\nobserve(z > 0.1)\nreturn z[3]").posterior()
    assert only(post).mean() == pytest.approx(0.1 + 1 / 2, abs=0.025)
    assert post.log_evidence == pytest.approx(-30 * 2 * 0.1, abs=0.3)


@pytest.mark.parametrize("draws", ["gauss(m * np.exp(j * x), 1)", "gauss(m, 1 + j * x)"])
def test_a_gaussian_that_bends_with_a_discrete_value_stays_exact(draws):
    body = f"m, j = gauss(0, 1), bernoulli(0.5)\nobserve({draws} == y)\nreturn m"
    assert program(body, x=DATA["x"][:40], y=DATA["y"][:40]).posterior().exact


def test_a_slice_of_a_large_array_shares_its_items():
    graph = graph_of(
        f"{UNKNOWNS}v = a[g] * x\nhead, old = v[:100], v[:100] + 0\nhead[0] = 5\nv[1] = 7\n"
        "new = head + 0\nreturn a, v, old, new"
    )
    results, _ = at_a_point(graph)
    expected = in_numpy("a[g] * x", results)
    assert results["old"] == exactly(expected[:100])
    expected[:2] = 5, 7
    assert results["v"] == exactly(expected)
    assert results["new"] == exactly(expected[:100])


@pytest.mark.parametrize("mean", ["(X * gaps[:, None]) @ b", "a[g] * gaps", "np.exp(m * gaps)"])
def test_a_missing_predictor_matters_only_where_the_outcome_is_there(mean):
    graph = graph_of(f"{UNKNOWNS}observe(gauss({mean}, s) == y * gaps){RETURN}")
    results, log_weight = at_a_point(graph)
    assert log_weight == exactly(np.nansum(in_numpy(f"stats.norm.logpdf(y, {mean}, s)", results)))
    with pytest.raises(soga.ModelError, match="row 3 "):
        graph_of(f"{UNKNOWNS}observe(gauss({mean}, s) == y){RETURN}")


def test_effects_of_many_groups_are_stored_sparsely():
    groups = np.arange(100_000) % 5000
    body = "a = gauss(0, 1, size=5000)\nobserve(gauss(a[h] + gauss(0, 1) * h, 1) == h)\nreturn a"
    (node,) = graph_of(body, h=groups).nodes
    assert node.forms[0].coefficients.nnz < 2 * len(groups)

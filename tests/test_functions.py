"""Matrices, differential equations and calls point by point, as the nodes that they become."""

import numpy as np
import pytest
from scipy import integrate, interpolate, linalg, optimize, signal, stats

import soga
from soga.distributions.families import GAUSS
from soga.graph.nodes import ApplyVector, Kind, Weigh
from soga.inference import driver
from soga.tracer.values import evaluation
from tests.support import NAMES, assert_near, cells, exactly, on_grid, only, program

LIBRARIES = {
    "integrate": integrate,
    "interpolate": interpolate,
    "linalg": linalg,
    "optimize": optimize,
    "signal": signal,
}
POINTS = np.array([[0.3, 1.2], [1.5, 0.4], [0.9, 0.8]])
X = np.linspace(0, 3, 7)


def graph_of(body, **names):
    """The graph of a model whose unknowns are `a` and `b`."""
    m = program(f"a, b = gauss(0, 1), gauss(0, 1)\n{body}", **LIBRARIES, **names)
    return driver.traced(m._request((), {})).graph


def values_at(graph, points):
    values = dict(zip(np.flatnonzero(np.equal(graph.kinds, Kind.NOISE)), points.T, strict=True))
    with np.errstate(all="ignore"):
        for node in graph.nodes:
            if isinstance(node, evaluation.PURE):
                evaluation.run(node, values)
    return values


def results_at(graph, points):
    values, (result,) = values_at(graph, points), graph.results.values()
    columns = [np.broadcast_to(evaluation.value_of(f, values), len(points)) for f in result.forms]
    return np.transpose(columns).reshape(len(points), *result.shape)


def assert_is_plain_python(body, tolerance=1e-9, points=POINTS, **names):
    scope = NAMES | LIBRARIES | names
    exec("def plain(a, b):\n    " + body.replace("\n", "\n    "), scope)
    expected = np.array([scope["plain"](*point) for point in points], float)
    graph = graph_of(body, **names)
    assert results_at(graph, points) == pytest.approx(expected, rel=tolerance, abs=tolerance)
    return graph


def vector_nodes(graph):
    return [node for node in graph.nodes if type(node) is ApplyVector]


@pytest.mark.parametrize(
    "text",
    [
        *("np.linalg.cholesky(k)", "np.linalg.cholesky(m, upper=True)", "np.linalg.inv(m)"),
        *("np.linalg.det(m)", "list(np.linalg.slogdet(-m))", "np.linalg.slogdet(k).logabsdet"),
        *("np.linalg.solve(k, a * x)", "np.linalg.solve(m, np.ones((3, 2)))"),
        *("np.linalg.det(np.stack([m, m.T + 1]))", "np.linalg.solve(np.stack([m, 2 * m]), x[:3])"),
        *("np.linalg.inv([[a, 1], [0, b]])", "linalg.inv(m, check_finite=False)", "linalg.det(m)"),
        *("linalg.cholesky(m)", "linalg.cholesky(m, lower=True)", "linalg.solve(m, x[:3])"),
        *("linalg.solve(m, x[:3], assume_a='pos')", "linalg.cho_solve(linalg.cho_factor(k), x)"),
        "linalg.cho_solve((np.linalg.cholesky(k), True), b * x)",
        *("linalg.solve_triangular(m, x[:3])", "linalg.solve_triangular(m, x[:3], 1, True, True)"),
        *("linalg.solve_triangular(np.tri(7), a * x, lower=True)", "linalg.expm(m)"),
        *("linalg.expm(-40 * m)", "np.linalg.eigvalsh(k)", "linalg.eigh(m)[0]"),
    ],
)
def test_a_function_of_a_random_matrix_is_numpys(text):
    assert_is_plain_python(
        "k = a**2 * np.exp(-((x[:, None] - x) ** 2) / b**2) + 0.1 * np.eye(7)\n"
        f"m = np.array([[2 + a, 0.3, 0], [b / 4, 3, a * b], [0.1, 0.2, 2]])\nreturn {text}",
        x=X,
    )


@pytest.mark.parametrize("name", ["cholesky", "inv"])
def test_a_matrix_that_fails_spoils_no_other_point(name):
    graph = graph_of(f"return np.linalg.{name}(np.array([[a, 0], [0, b]]))[1, 1]")
    results = results_at(graph, np.array([[1, 1], [1, 0], [np.nan, 1], [4, 1]]))
    assert np.isnan(results).tolist() == [False, True, True, False]
    assert vector_nodes(graph)[0].error.site.line == 3


@pytest.mark.parametrize("text", ["np.linalg.solve(k, x)", "np.linalg.inv(k) @ x"])
def test_a_matrix_that_is_singular_but_for_rounding_is_undefined(text):
    units = "np.outer(10**(6 * x), 10**(6 * x))"
    kernel = "np.exp(-((x[:, None] - x) / a) ** 2)"
    graph = graph_of(f"k = {kernel} * {units}\nreturn ({text})[0]", x=X)
    assert np.isnan(results_at(graph, np.array([[1, 0], [300, 0]]))).tolist() == [False, True]


@pytest.mark.parametrize("order", [2, "auto"])
def test_discrete_and_fixed_matrices_stay_exact(order):
    body = """
        m = [np.array([[2.0, 1], [0, 1]]), np.eye(2)][bernoulli(0.5)]
        k, z = randint(1, 2), gauss(1, 1, size=2)
        det = np.linalg.det([[k, 1], [0, k]])
        return [det, *np.linalg.solve(m, [4, 2]), *np.linalg.solve([[2, 0], [0, 4]], z)]"""
    post = program(body).options(order=order).posterior()
    assert post.exact
    assert only(post).mean() == exactly([2.5, 2.5, 2, 0.5, 0.25])


def test_a_gaussian_process_is_two_nodes_with_its_true_density():
    x = np.linspace(0, 10, 120)
    y = np.sin(x)
    kernel = "a**2 * np.exp(-0.5 * ((x[:, None] - x) / b) ** 2) + 0.1 * np.eye(len(x))"
    graph = graph_of(f"observe(multivariate_gauss(a * x, {kernel}) == y)\nreturn a", x=x, y=y)
    assert len(graph.nodes) < 10
    (weigh,) = (node for node in graph.nodes if type(node) is Weigh)
    values = values_at(graph, POINTS)
    logs = GAUSS.log_likelihood(*[evaluation.value_of(form, values) for form in weigh.forms])
    covariances = [eval(kernel, {"np": np, "x": x, "a": a, "b": b}) for a, b in POINTS]
    expected = [
        stats.multivariate_normal.logpdf(y, p[0] * x, c)
        for p, c in zip(POINTS, covariances, strict=True)
    ]
    assert logs * weigh.counts == pytest.approx(expected)


PREDATORS = """
def change(z, t):
    return [(a - 0.1 * z[1]) * z[0], (0.05 * z[0] - b) * z[1]]
"""


@pytest.mark.parametrize(
    "body",
    [
        PREDATORS + "return integrate.odeint(change, [10 * a, 5], 3 * x, rtol=1e-11, atol=1e-11)",
        "return integrate.odeint(lambda t, y, k: -k * y, b, [2, 1, 1, 0], (a,), tfirst=True)",
        "return integrate.odeint(lambda y, t: (a if t < 1.3 else 0) - b * y, 0, x)",
        "return integrate.odeint(lambda y, t: np.interp(t, x, x**2) - a * np.sqrt(y), 4, x)",
        "return integrate.odeint(lambda y, t: np.array([[-a, 0], [a, -b]]) @ y, [1, 0], x)",
        "def f(y, t):\n    if y[0] < b:\n        if t < 1:\n            return a * np.sqrt(b - y)\n"
        "    return -y / 9\nreturn integrate.odeint(f, 0, x / 4)",
        "return integrate.odeint(lambda y, t: 1e6 * a * (np.cos(b * t) - y), 0, x)",
        "def f(y, t):\n    dy = np.zeros(2)\n    dy[0] = y[1]\n    dy[1] -= a * y[0]\n"
        "    return dy\nreturn integrate.odeint(f, [1, 0], x)",
        "f = lambda t, y, k: [y[1], -k * math.sin(y[0])]\n"
        "return integrate.solve_ivp(f, (-1, 4), [b, 0],"
        " t_eval=x, args=[a], rtol=1e-9, atol=1e-9).y",
    ],
)
def test_a_differential_equation_is_one_node_with_scipys_solution(body):
    graph = assert_is_plain_python(body.strip(), 1e-5, x=X)
    assert len(vector_nodes(graph)) == 1
    assert vector_nodes(graph)[0].work < 5e5  # Less than one call of SciPy.


@pytest.mark.parametrize(
    ("slopes", "start", "amounts"),
    [
        ("(a - y[1]) * y[0], (y[0] - b) * y[1]", "1, np.exp(a)", [True, True]),
        ("-a * y[0], a**2 * y[0] - y[1] / (1 + y[1])", "1, 0", [True, True]),
        ("-a * y[0], a * y[0] - y[1]", "1, 0", [True, False]),
        ("y[1] - y[0], y[0] - y[1]", "1, a", [False, False]),
        ("y[1], -y[0] * a**2", "1, 1", [False, False]),
        ("np.sin(t), -y[1] if t < a else t**2", "1, 1", [False, True]),
    ],
)
def test_amounts_that_cannot_fall_below_zero_are_known(slopes, start, amounts):
    graph = graph_of(f"return integrate.odeint(lambda y, t: [{slopes}], [{start}], [0, 9])[1]")
    assert [low == 0 for low, _ in next(iter(graph.results.values())).bounds] == amounts


def test_stiff_kinetics_are_solved():
    body = """def f(y, t):
    slow, fast = 0.04 * a * y[0] - 1e4 * y[1] * y[2], 3e7 * b * y[1] ** 2
    return [-slow, slow - fast, fast]
return integrate.odeint(f, [1, 0, 0], [0, 1, 100, 1e4], rtol=1e-9, atol=1e-13)"""
    assert_is_plain_python(body, 1e-6)


def test_a_solution_that_blows_up_spoils_no_other_point():
    graph = graph_of("return integrate.odeint(lambda y, t: a * y**2, b, [0, 1])[1, 0]")
    results = results_at(graph, np.array([[0.5, 1], [3, 1], [np.inf, 1], [-1, 2]]))
    assert results == pytest.approx([2, np.nan, np.nan, 2 / 3], nan_ok=True)


def test_a_solution_is_smooth_in_its_parameters():
    graph = graph_of(PREDATORS + "return integrate.odeint(change, [30, 4], np.arange(21))[-1, 0]")
    a = 0.6 + 1e-4 * np.arange(200)
    prey = results_at(graph, np.column_stack([a, np.full(200, 0.8)]))
    assert np.abs(np.diff(prey, 4)).max() < 1e-6 * prey.max()


@pytest.mark.parametrize(
    "body",
    [
        "return optimize.brentq(lambda h: h**3 + h - float(a), 0, 100)",
        "return optimize.brentq(lambda h, k: h - k - b, -50, 50, args=(a,))",
        "def inner(h):\n    return h**3 - shift[0]\ndef outer(h):\n    return inner(h) - b\n"
        "shift = [a]\nroot = optimize.brentq(outer, -9, 9)\nshift[0] = 5\nreturn root",
        "return integrate.quad(lambda t: np.exp(-a * t * t), 0, b)[0]",
        "return optimize.minimize_scalar(lambda h: np.cosh(h - a) + b * h * h).fun",
        "return optimize.fsolve(lambda v: [v[0] + v[1] - a, v[0] - v[1] ** 3 - b], [0, 0])",
        "return integrate.odeint(lambda y, t: -y, 1, [0, 1 + a * a])[1]",
        "return integrate.odeint(lambda y, t: -a * [1, 2][int(t > 1)] * y, 1, x, full_output=1)[0]",
        "return stats.multivariate_normal.logpdf([1, 2], [a, b], np.eye(2))",
        "return stats.multivariate_normal([a, b], np.eye(2)).logpdf([1, 2])",
        "return interpolate.CubicSpline([0, 1, 2, 3], [0, a, b, 1])(x)",
        "return signal.lfilter([1], [1, -a], x)",
        "return np.roots([1, 5, a]).max()",
        "return np.interp(x, [0, 3], [a, b])",
        "return np.modf(3 * a)[0] + math.isclose(a, b, abs_tol=0.2)",
        "return helper(a)",
        "return amplitude(a) + amplitude(b)",
        "SETTINGS.update(power=3, level=b)\nreturn optimize.brentq(reads_settings, -9, 9, (a,))",
        "return Tank(a).depth(b)",
    ],
)
def test_what_cannot_be_followed_is_called_point_by_point(body):
    assert_is_plain_python(
        body,
        x=X,
        helper=helper,
        amplitude=amplitude,
        Tank=Tank,
        SETTINGS=SETTINGS,
        reads_settings=reads_settings,
    )


def amplitude(flow):
    return abs(np.fft.rfft([1, flow, 2, 3])[1] + 1j * flow)


def helper(flow):
    try:
        return optimize.brentq(lambda h: h**3 + h - float(flow), -9, 9)
    except ValueError:
        return 0.0


SETTINGS = {}


def reads_settings(h, flow):
    return h ** SETTINGS["power"] - SETTINGS["level"] - flow


class Tank:
    def __init__(self, width):
        self.width = width

    def excess(self, h, flow):
        return h**3 + self.width**2 * h - flow

    def depth(self, flow):
        return optimize.brentq(self.excess, -9, 9, args=(flow,))


def test_a_call_that_fails_at_a_point_gives_nan_there():
    graph = graph_of("return optimize.brentq(lambda h: h - a, 0, 1)")
    assert results_at(graph, POINTS) == pytest.approx([0.3, np.nan, 0.9], nan_ok=True)
    assert len(vector_nodes(graph)[0].forms) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("np.linalg.inv(gauss(0, 1, size=(2, 3)))", "square matrix"),
        ("np.linalg.solve(gauss(0, 1, size=(2, 2)), [1, 2, 3])", "right-hand side"),
        ("integrate.odeint(lambda y, t: gauss(a, 1) - y, 1, [0, 1])", "draw"),
        ("integrate.odeint(lambda y, t: [a, a], 1, [0, 1])", "2 derivatives"),
        ("integrate.odeint(lambda y, t: a * y, 1, [0, 2, 1])", "in order"),
        ("integrate.odeint(lambda y, t: a * missing, a, [0, 1])", "`missing` is not defined"),
        ("integrate.solve_ivp(lambda t, y: a * y, (0, 1), [1])", "t_eval"),
        ("optimize.brentq(lambda h: h - a - gauss(0, 1), -99, 99)", "draws or observes"),
        ("optimize.brentq(lambda h, log: log.append(h) or h - a, -9, 9, ([],))", "changes a list"),
        ("optimize.brentq(lambda h: 1 + a * a, 0, 1)", "different signs"),
        ("optimize.brentq(lambda h, z: h - z.max(), -9, 9, (gauss(0, 1, size=40),))", "40 random"),
    ],
)
def test_a_bad_call_is_an_error_at_its_line(text, message):
    with pytest.raises(soga.ModelError, match=message) as caught:
        graph_of(f"return {text}")
    assert caught.value.site.line == 3
    assert caught.value.remedy


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("np.linalg.det(gauss(0, 1, size=(2, 2)))", "det"),
        ("np.linalg.cholesky(lkj(2, 1))", "cholesky"),
        ("multivariate_gauss(0, lkj(2, 1))", "multivariate_gauss"),
        ("integrate.odeint(lambda y, t: a * y, 1, [0, 1])", "odeint"),
        ("integrate.solve_ivp(lambda t, y: -y, (0, 1), [a], t_eval=[1]).y", "solve_ivp"),
        ("optimize.brentq(lambda h: h - a, -9, 9)", "brentq"),
        ("np.modf(a)", "modf"),
    ],
)
def test_an_integer_order_refuses_by_name(text, name):
    m = program(f"a = gauss(0, 1)\nreturn {text}", **LIBRARIES).options(order=2)
    with pytest.raises(soga.ModelError, match=f"{name}.* integer order") as caught:
        m.posterior()
    assert caught.value.site.line == 3


def assert_matches_grid(body, log_density, low, high, **names):
    (mean,), (std,), log_evidence = on_grid(log_density, cells(low, high, 2000))
    post = program(body, **LIBRARIES, **names).posterior()
    assert_near(only(post), mean, std)
    assert post.log_evidence == pytest.approx(log_evidence, abs=0.02)


def test_a_rate_of_decay_is_inferred_through_odeint():
    y = np.exp(-0.7 * X + 0.2 * np.cos(9 * X))
    body = """
        k = exponential(1)
        amount = integrate.odeint(lambda y, t: -k * y, 1, x)[:, 0]
        observe(lognormal(np.log(amount), 0.3) == y)
        return k"""

    def log_density(k):
        return -k + stats.lognorm.logpdf(y, 0.3, scale=np.exp(-k[:, None] * X)).sum(axis=1)

    assert_matches_grid(body, log_density, 0, 2, x=X, y=y)


@pytest.mark.parametrize(
    "use",
    [
        "observe(multivariate_gauss(0, cov, size=size) == y)",
        "observe(gauss(multivariate_gauss(0, cov - 0.25 * np.eye(2), size=size), 0.5) == y)",
        "squares = (y.T * np.linalg.solve(cov, y.T)).sum()\n"
        "factor(-0.5 * (squares + size * np.linalg.slogdet(2 * np.pi * cov)[1]))",
    ],
)
@pytest.mark.parametrize("size", [5, 60])
def test_a_correlation_is_inferred_however_it_is_written(use, size):
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1.25, 0.5], [0.5, 1.25]], size)

    def log_density(rs):
        logs = [
            stats.multivariate_normal.logpdf(y, cov=[[1.25, r], [r, 1.25]]).sum() for r in rs[::20]
        ]
        return np.log(0.75 * (1 - rs**2)) + interpolate.CubicSpline(rs[::20], logs)(rs)

    body = f"r = lkj(2, 2)\ncov = r + 0.25 * np.eye(2)\n{use}\nreturn r[0, 1]"
    assert_matches_grid(body, log_density, -1, 1, y=y, size=size)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("multivariate_gauss(0, [[1, a], [a, 1]])", "cov must be .* semidefinite"),
        ("np.linalg.cholesky([[a]])", "positive definite"),
        ("optimize.brentq(lambda h: h - a, 0, 9)", "`brentq` fails"),
        ("integrate.odeint(lambda y, t: np.log(a - t), 0, [0, 1])", "`odeint` fails"),
    ],
)
def test_a_call_that_fails_where_the_mass_lies_is_an_error(text, message):
    with pytest.raises(soga.ModelError, match=message) as caught:
        program(f"a = gauss(1, 1)\nreturn {text}", **LIBRARIES).posterior()
    assert caught.value.site.line == 3

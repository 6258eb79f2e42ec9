"""Whole programs: the two back ends against each other, and gradients against differences."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from scipy import integrate, linalg

import soga
from soga.density.evaluation import Evaluator, using
from soga.density.gradients import with_gradient
from soga.density.lowering.compiler import Settings
from soga.density.lowering.kernels import NoDensity
from soga.density.program import Callback, Map
from soga.graph.loops import expanded
from soga.inference import driver, scans
from soga.inference.budget import Budget
from soga.inference.density import Density
from soga.inference.exact.elimination import roles
from soga.inference.progress import unwatched
from soga.options import Options
from soga.rewrites import pipeline
from soga.testing import strategies
from tests.support import assert_near, cells, needs_compiler, on_grid, program

pytestmark = needs_compiler

RANDOM = np.random.default_rng(0)
NAMES = {
    "odeint": integrate.odeint,
    "linalg": linalg,
    "X": RANDOM.normal(size=(60, 3)),
    "y": RANDOM.normal(size=60),
    "counts": RANDOM.poisson(3, 60),
    "group": RANDOM.integers(6, size=60),
    "times": np.linspace(0, 3, 7),
}
COMPILED = {
    "rows": """
        w, s, a = gauss(0, 1, size=3), half_cauchy(1), gauss(0, 1, size=6)
        observe(student_t(gamma(3, 1), X @ w + a[group], s) == y)
        observe(bernoulli(special.expit(X @ w * s)) == (y > 0))
        observe(negative_binomial(lognormal(0, 1), mean=np.exp(a[group])) == counts)
    """,
    "windows and censoring": """
        m, s = gauss(0, 1, low=-1, high=2), exponential(1)
        observe(gauss(m, s, low=-4, high=5, size=60) == y)
        observe(weibull(1 + s, np.exp(m), size=60) > np.abs(y))
    """,
    "a mixture in a loop": """
        share, mu = uniform(0, 1), gauss(0, 1, size=2)
        for v in y:
            observe(gauss(mu[0] if bernoulli(share) else mu[1], 1) == v)
    """,
    "a change point": """
        rate, switch = exponential(1, size=2), randint(0, 60)
        observe(poisson(np.where(np.arange(60) < switch, rate[0], rate[1])) == counts)
    """,
    "a recursion with cases": """
        a, b, level, trend = uniform(0, 1), uniform(0, 1), gauss(0, 1), 0.0
        for t in range(60):
            if t % 4:
                level, trend = np.tanh(level + a * trend), b * trend + a * (y[t] - level)
            observe(gauss(level, 1 + b) == y[t])
    """,
    "a recursion under a discrete unknown": """
        a, level = uniform(0, 1) * (1 if bernoulli(0.3) else -1), 0.0
        for v in y:
            observe(gauss(level, 1) == v)
            level = np.sin(a * level + v)
    """,
    "hidden states": """
        stay, mu, state = uniform(0, 1), gauss(0, 1, size=3), categorical([0.2, 0.3, 0.5])
        moves = np.eye(3) * stay + (1 - stay) / 3
        for t in range(60):
            if t:
                state = categorical(moves[state])
            observe(gauss(mu[state], 1) == y[t])
    """,
    "an equation": """
        a, b, start = lognormal(0, 0.3), lognormal(0, 0.3), lognormal(0, 0.3)
        def change(z, t):
            return [z[0] * (a - z[1]) + 0.1 * np.sin(t), z[1] * (z[0] - b)]
        observe(gauss(odeint(change, [start, 1.0], times, rtol=1e-11)[:, 0], 0.5) == y[:7])
    """,
    "a stiff equation": """
        a, b = lognormal(0, 0.3), lognormal(0, 0.3)
        def change(z, t):
            return [-a * z[0] + z[1] ** 2, 1e5 * b * (z[0] - z[1]) - z[1]]
        observe(gauss(odeint(change, [0.3, 0.0], times, rtol=1e-10)[:, 1], 0.5) == y[:7])
    """,
    "small matrices": """
        a, s = gauss(0, 1, size=(3, 3)), lognormal(0, 0.3)
        square = a @ a.T + s * np.eye(3)
        observe(multivariate_gauss(a[0], square, size=60) == X)
        observe(gauss(np.linalg.solve(a + 4 * np.eye(3)[::-1], X[0]), 1) == X[1])
        observe(gauss(np.linalg.cholesky(square)[2], 1) == X[2])
        observe(gauss(np.linalg.inv(square)[0, 1] + np.linalg.det(a), 1) == 0)
    """,
    "a network": """
        inner, middle = gauss(0, 1, size=(3, 8)), gauss(0, 1, size=(8, 4))
        outer = gauss(0, 1, size=4)
        hidden = np.maximum(np.tanh(X @ inner) @ middle, 0)
        observe(gauss(hidden @ outer, half_normal(1)) == y)
        factor(-special.logsumexp(X @ inner, axis=1) - np.cos(X @ inner).mean())
    """,
}
WITH_CALLBACKS = {
    "SciPy's families": """
        a, b = draw(stats.invgamma, 3), beta(2, 3)
        observe(draw(stats.skewnorm, a, loc=np.exp(b) * X[:, 0]) == y)
        observe(beta(a, 2) > b)
    """,
    "large matrices": """
        rho, s = lognormal(0, 0.3), lognormal(0, 0.3)
        square = np.exp(-(((y[:14, None] - y[:14]) / rho) ** 2)) + s * np.eye(14)
        observe(multivariate_gauss(np.zeros(14), square) == X[:14, 0])
        tilted = square + np.tri(14) * s
        observe(gauss(np.linalg.solve(tilted, y[:14]), 1) == X[:14, 1])
        observe(gauss(np.linalg.slogdet(tilted)[1], 1) == 3)
        observe(gauss(linalg.expm(np.array([[-rho, s], [rho, -1]]))[0], 1) == [0.5, 0.4])
    """,
}


def density_of(model, compile):
    """With every continuous draw as a coordinate, and every discrete one summed out."""
    graph = driver.traced(model._request((), {}), keep_loops=True).graph
    graph = expanded(scans.with_likelihoods(graph) or graph)
    if (graph := pipeline.with_density(pipeline.simplified(graph))) is None:
        raise NoDensity
    own = roles.assign(graph, graph.nodes, roles.Strategy(gaussians=False))
    with using(Options(compile=compile)), np.errstate(all="ignore"):
        density = Density(graph, own, Settings(own.summed), Budget(np.inf, 0.05, unwatched))
        program = density.compiler.program(density._outputs[0])
        return density, Evaluator(with_gradient(program, np.arange(density.dimension)), 1e5)


def points_for(density, count=21):
    return np.random.default_rng(1).normal(0, 0.7, (density.dimension, count))


def differences(density, points, step=1e-5):
    steps = step * np.eye(density.dimension)[:, :, None]
    return np.array([density(points + s)[0] - density(points - s)[0] for s in steps]) / (2 * step)


@pytest.mark.parametrize("name", COMPILED | WITH_CALLBACKS)
def test_the_back_ends_agree_and_the_gradient_equals_differences(name):
    model = program((COMPILED | WITH_CALLBACKS)[name].rstrip() + "\n        return 0", **NAMES)
    (reference, slow), (machine, fast) = (density_of(model, compile) for compile in (False, True))
    points = points_for(reference, 5 if "equation" in name else 21)
    with np.errstate(all="ignore"):
        logs, expected = reference(points)[0], differences(machine, points)
        assert np.isfinite(logs).all()
        np.testing.assert_allclose(machine(points)[0], logs, rtol=1e-9)
        for gradient in slow, fast:
            values, slopes = gradient(points)
            np.testing.assert_allclose(values[0], logs, rtol=1e-8)
            np.testing.assert_allclose(slopes, expected, rtol=2e-5, atol=2e-5)
    assert fast.is_compiled
    assert not slow.is_compiled
    has_callback = any(
        step.formula.has_callback if type(step) is Map else type(step.function) is Callback
        for step in fast.program.steps
    )
    assert has_callback == (name in WITH_CALLBACKS)


@pytest.mark.parametrize("name", ["rows", "a recursion with cases", "hidden states", "a network"])
def test_a_program_and_its_code_do_not_depend_on_the_data(name, monkeypatch):
    from soga.density.machine import jit

    def steps(copies):
        names = {
            key: np.concatenate([value] * copies) if key in ("X", "y", "counts", "group") else value
            for key, value in NAMES.items()
        }
        for key in "X", "y":
            names[key] = np.random.default_rng(copies).normal(size=names[key].shape)
        body = COMPILED[name].rstrip().replace("60", str(60 * copies)) + "\n        return 0"
        density, gradient = density_of(program(body, **names), True)
        with np.errstate(all="ignore"):
            assert np.isfinite(gradient(points_for(density))[1]).all()
        return len(gradient.program.steps)

    few = steps(20)
    monkeypatch.setattr(jit, "_compiled", lambda texts: pytest.fail("it was compiled again"))
    assert steps(40) == few


@pytest.mark.hypothesis
@settings(max_examples=settings().max_examples // 2)
@given(strategies.mixed_programs(hard=True))
def test_on_generated_programs_the_back_ends_agree_and_gradients_equal_differences(model):
    try:
        (reference, slow), (machine, fast) = (density_of(model, c) for c in (False, True))
    except (NoDensity, soga.SogaError):
        assume(False)
    assume(reference.dimension)
    points = points_for(reference)
    with np.errstate(all="ignore"):
        logs, distances = reference(points)
        np.testing.assert_allclose(machine(points)[0], logs, rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(machine(points)[1], distances, rtol=1e-7, atol=1e-9)
        coarse, fine = (differences(reference, points, step) for step in (1e-4, 1e-5))
        # Two differences disagree beside a jump, a kink or a pole.
        is_smooth = np.isclose(coarse, fine, rtol=1e-4, atol=1e-6).all(axis=0) & (abs(logs) < 1e4)
        for gradient in slow, fast:
            slopes = gradient(points)[1][:, is_smooth]
            np.testing.assert_allclose(slopes, fine[:, is_smooth], rtol=1e-4, atol=1e-5)


def test_a_rate_that_dies_out_is_not_made_negative_by_the_solvers_error():
    times, counts = np.arange(41.0), np.array([63, 24, 8, 3, 1, 1] + [0] * 34)

    @soga.model
    def model():
        rate = soga.uniform(0.5, 2)
        left = integrate.odeint(lambda y, t: -rate * y, [100.0], times)[:, 0]
        soga.observe(soga.poisson(-np.diff(left)) == counts)
        return rate

    rates = cells(0.5, 2, 3000)
    means = -np.diff(100 * np.exp(-rates[:, None] * times))
    (mean,), (std,), _ = on_grid(lambda _: (counts * np.log(means) - means).sum(axis=1), rates)
    assert_near(model.posterior()["rate"], mean, std)


def test_a_short_pulse_between_two_readings_is_not_stepped_over():
    @soga.model
    def model():
        dose = soga.lognormal(1, 1)
        level = integrate.odeint(lambda c, t: -0.1 * c + 4 * dose * (10 <= t < 10.25), 0, [0, 24])
        soga.observe(soga.gauss(level[1, 0], 0.05) == 0.7)
        return dose

    def log_density(dose):
        level = 40 * dose * (np.exp(-1.375) - np.exp(-1.4))
        return -200 * (level - 0.7) ** 2 - (np.log(dose) - 1) ** 2 / 2 - np.log(dose)

    (mean,), (std,), _ = on_grid(log_density, cells(0, 8, 8000))
    assert_near(model.posterior()["dose"], mean, std)

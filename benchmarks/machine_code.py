"""What machine code gains over soga's own NumPy back end, and a second thread over one."""

import numpy as np

import soga
from benchmarks.comparison import ratio
from benchmarks.timing import apart, heading, in_turn, moments, row, shown
from examples import applied_models, differential_equations, nonlinear_models, posteriordb
from soga.density.evaluation import using
from soga.density.lowering.compiler import Settings
from soga.inference import driver, plan
from soga.inference.hamiltonian.target import Target
from soga.options import Options
from soga.rewrites import pipeline

POINTS = 1024


def gradient(compile):
    """Of the item response model, with nothing eliminated. No public call gives a gradient."""
    request = applied_models.two_pl._request(posteriordb.answers(), {})
    dense = pipeline.with_density(pipeline.simplified(driver.traced(request).graph))
    _, graph, roles = plan.sampling(dense, pipeline.OPTIONAL)
    with using(Options(compile=compile, threads=1)):
        target = Target(graph, roles.nodes, roles.outer, Settings(), lambda work: None)
    points = np.random.default_rng(0).normal(0, 0.3, (target.dimension, POINTS))
    return lambda: target(points).slopes


def posterior(model, arguments, **options):
    return lambda: moments(model.options(**options).posterior(*arguments))


def gradients():
    return gradient(compile=True), gradient(compile=False)


def back_ends(model, arguments):
    return [posterior(model, arguments(), compile=own, threads=1) for own in (True, False)]


def threads(model, arguments, tolerance):
    return [posterior(model, arguments(), tolerance=tolerance, threads=own) for own in (2, 1)]


@soga.model
def robust_line(x, y):
    a, b, sigma = soga.gauss(0, 10), soga.gauss(0, 10), soga.half_normal(5)
    soga.observe(soga.student_t(4, a + b * x, sigma) == y)
    return a, b, sigma


def many_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200_000)
    return x, 1 + 2 * x + rng.standard_t(4, len(x))


PREDATORS = differential_equations.predators, posteriordb.pelts
CONTESTS = {
    (f"{POINTS:,} gradients of item response", "NumPy"): (gradients,),
    ("GARCH", "NumPy"): (back_ends, nonlinear_models.garch, posteriordb.garch),
    ("hidden Markov, 416 steps", "NumPy"): (back_ends, nonlinear_models.drives, posteriordb.drives),
    ("predators and prey", "NumPy"): (back_ends, *PREDATORS),
    ("predators and prey to 0.01, two threads", "one thread"): (threads, *PREDATORS, 0.01),
    ("robust regression, 200,000 rows, two threads", "one thread"): (
        (threads, robust_line, many_rows, 0.05)
    ),
}


def measured(set_up, *arguments):
    ours, other = set_up(*arguments)
    own, expected = ours(), other()
    np.testing.assert_allclose(own, expected, rtol=0.02, atol=0.02 * np.abs(expected).mean())
    times = in_turn(ours, other)
    return *map(shown, times), ratio(*times)


def machine_code(words):
    heading("work, in machine code", "beside", "time", "its time", "ratio")
    for names, contest in CONTESTS.items():
        if not words or any(word in " ".join(names) for word in words):
            row(*names, *apart(measured, *contest))

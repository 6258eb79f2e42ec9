"""soga beside other tools, on the same work. Each comparison checks that the answers agree."""

import subprocess
import sys
import warnings

import numpy as np

import soga
from benchmarks.timing import heading, in_turn, ratio, row, shown, verdict
from examples import catalogue, data
from examples import statistical_models as models


def compared(name, peer, ours, theirs, at_most, tolerance):
    """Each side gives an array of answers. `at_most` is the target for soga's share of the time."""
    own, other = in_turn(ours, theirs)
    np.testing.assert_array_less(np.abs(own.value - other.value), tolerance, err_msg=name)
    share = ratio(own, other)

    def times(share):
        return f"{1 / share:.3g}x faster" if share < 1 else f"{share:.3g}x its time"

    target = "none" if at_most is None else f"{times(at_most)}: {verdict(share <= at_most)}"
    row(name, peer, shown(own.first), shown(own.median), shown(other.median), times(share), target)


def means(posterior):
    return np.hstack(list(posterior.mean().values()))


def against_nuts():
    import jax
    import numpyro
    from numpyro import distributions as d
    from numpyro import sample

    def kidiq(score, iq):
        b0, b1 = sample("b0", d.Normal(0, 1000)), sample("b1", d.Normal(0, 1000))
        sample("y", d.Normal(b0 + b1 * iq, sample("sigma", d.HalfCauchy(2.5))), obs=score)

    def eight_schools(effects, errors):
        mu, tau = sample("mu", d.Normal(0, 5)), sample("tau", d.HalfCauchy(5))
        theta = numpyro.deterministic("theta", mu + tau * sample("z", d.Normal().expand([8])))
        sample("y", d.Normal(theta, errors), obs=effects)

    def wells(switched, dist, arsenic):
        b = sample("b", d.Normal(0, 5).expand([3]))
        sample("y", d.Bernoulli(logits=b[0] + b[1] * dist / 100 + b[2] * arsenic), obs=switched)

    for case, twin in zip(catalogue.STATISTICAL, (kidiq, eight_schools, wells), strict=False):
        arrays = [np.array(column) for column in case.arguments]
        posterior = case.model.posterior(*arrays)
        kernel = numpyro.infer.NUTS(twin)
        chain = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)

        def sampled(chain=chain, arrays=arrays, names=posterior.names):
            chain.run(jax.random.PRNGKey(0), *arrays)
            return np.hstack([chain.get_samples()[name].mean(axis=0) for name in names])

        def ours(case=case, arrays=arrays):
            return means(case.model.posterior(*arrays))

        # A quarter of a standard deviation is about four times the error of these draws.
        tolerance = 0.25 * np.hstack(list(posterior.std().values()))
        compared(case.name, "NumPyro NUTS", ours, sampled, 1 / 30, tolerance)


def against_filters():
    from filterpy.kalman import KalmanFilter
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def filtered(readings, move, see, start, step):
        kalman = KalmanFilter(len(move), len(see))
        kalman.F, kalman.H, kalman.P, kalman.Q = move, see, np.diag(start), np.diag(step)
        for reading in readings:
            kalman.predict()
            kalman.update(reading)
        return kalman.x.ravel()

    def compiled():
        return UnobservedComponents(np.array(level), "llevel").filter([1, 1]).filtered_state[:, -1]

    def ours():
        return means(models.local_level.posterior(level))

    level, one = data.walk(10_000), np.eye(1)
    name = "local level, 10,000 steps"
    compared(name, "filterpy", ours, lambda: filtered(level, one, one, [0.0], [1.0]), 3, 1e-7)
    compared(name, "statsmodels, compiled", ours, compiled, None, 1e-6)
    track = list(zip(level, level[::-1], strict=True))
    matrices = np.eye(4) + np.eye(4, k=2), np.eye(2, 4), [100.0, 100, 1, 1], [0, 0, 0.01, 0.01]
    compared(
        "tracker, 4 states, 10,000 steps",
        "filterpy",
        lambda: means(models.tracker.posterior(track)),
        lambda: filtered(track, *matrices),
        3,
        1e-7,
    )


def against_least_squares():
    x, y, _ = data.design(100_000, 10)
    compared(
        "linear regression, 100,000 by 10",
        "`numpy.linalg.lstsq`",
        lambda: means(models.linear_regression.posterior(x, y)),
        lambda: np.linalg.lstsq(x, y)[0],
        3,
        1e-7,
    )


def against_variable_elimination():
    with warnings.catch_warnings(action="ignore"):
        from pgmpy.factors.discrete import TabularCPD
        from pgmpy.inference import VariableElimination
        from pgmpy.models import DiscreteBayesianNetwork

    nodes, seen, query = data.alarm()
    network = DiscreteBayesianNetwork([(p, name) for name, parents, _ in nodes for p in parents])
    network.add_nodes_from(name for name, _, _ in nodes)
    for name, parents, table in nodes:
        *sizes, size = np.shape(table)
        values = np.reshape(table, (-1, size)).T
        network.add_cpds(TabularCPD(name, size, values, parents or None, sizes or None))
    solver = VariableElimination(network)
    compared(
        "alarm",
        "pgmpy",
        lambda: models.bayesian_network.posterior(nodes, seen, query)[query].pmf(0),
        lambda: solver.query([query], seen, show_progress=False).values[0],
        10,
        1e-7,
    )


def against_imports():
    def importing(names):
        return lambda: (
            subprocess.run([sys.executable, "-c", f"import {names}"], check=True).returncode
        )

    peer = "numpy, scipy.special"
    compared("`import soga`", f"`import {peer}`", importing("soga"), importing(peer), 1.3, 1)


def peers():
    heading("work", "peer", "soga, first", "soga", "peer's time", "ratio", "target")
    against_imports()
    against_filters()
    against_least_squares()
    against_variable_elimination()
    against_nuts()


def paper():
    """The paper's tool is not run: its published times are a guide."""
    heading("model", "tool", "order 2, first", "order 2", "speed-up", "default", "speed-up")
    for case in catalogue.PAPER:
        both = [case.model.options(order=order) for order in (2, "auto")]
        second, default = in_turn(
            *[lambda m=m, c=case: m.posterior(*c.arguments) for m in both], seconds=0.5
        )
        cells = [
            "crashes",
            shown(second.first),
            shown(second.median),
            "",
            shown(default.median),
            "",
        ]
        if case.tool_ms:
            tool = case.tool_ms / 1e3
            limits = tool / (100 if tool > 0.5 else 10), min(tool, 0.5)
            cells[0] = shown(tool)
            for place, timing, limit in zip((3, 5), (second, default), limits, strict=True):
                missed = "" if timing.median <= limit else " **missed**"
                cells[place] = f"{float(f'{tool / timing.median:.3g}'):g}x{missed}"
        row(case.name, *cells)


def cuts():
    @soga.model
    def half_normal():
        x = soga.gauss(0, 1)
        soga.observe(x > 0)
        return x

    orders = (2, 4, 8, 12)
    timings = in_turn(*[half_normal.options(order=order).posterior for order in orders], seconds=1)
    heading("one cut of one Gaussian", *(f"order {order}" for order in orders))
    row("whole call", *(shown(timing.median) for timing in timings))

"""soga beside tools that each do one kind of model, and compile nothing at run time."""

import subprocess
import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.comparison import Contest, table
from benchmarks.timing import moments
from examples import data
from examples import statistical_models as models

STEPS = 10_000


def reading(model, *arguments):
    return lambda: moments(model.posterior(*arguments))


REGRESSION = """
import numpy as np
import soga

@soga.model
def line(x, y):
    a, b, sigma = soga.gauss(0, 10), soga.gauss(0, 10), soga.half_cauchy(1)
    soga.observe(soga.gauss(a + b * x, sigma) == y)
    return a, b, sigma

rng = np.random.default_rng(0)
x = rng.normal(size=400)
str(line.posterior(x, rng.normal(1 + 2 * x)))
"""


def scripts(own, other):
    def running(text):
        return lambda: subprocess.run([sys.executable, "-c", text], check=True).returncode

    return Contest(running(own), lambda: running(other))


class System(NamedTuple):
    """A linear state-space model whose readings have unit noise."""

    readings: np.ndarray
    move: np.ndarray
    see: np.ndarray
    start: np.ndarray
    """The covariance before the first step."""
    step: np.ndarray


def by_filterpy(system):
    from filterpy.kalman import KalmanFilter

    def filtered():
        kalman = KalmanFilter(len(system.move), len(system.see))
        _, kalman.F, kalman.H, kalman.P, kalman.Q = system
        for seen in system.readings:
            kalman.predict()
            kalman.update(seen)
        return np.array([kalman.x.ravel(), np.sqrt(kalman.P.diagonal())])

    return filtered


def by_statsmodels(system, smooth=False):
    from statsmodels.tsa.statespace import kalman_smoother

    readings, move, see, start, step = system

    def run():
        kalman = kalman_smoother.KalmanSmoother(len(see), len(move))
        kalman.bind(readings)
        kalman["transition"], kalman["design"], kalman["state_cov"] = move, see, step
        kalman["selection"], kalman["obs_cov"] = np.eye(len(move)), np.eye(len(see))
        kalman.initialize_known(np.zeros(len(move)), move @ start @ move.T + step)
        if smooth:
            found = kalman.smooth(
                kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
            )
            return np.array([found.smoothed_state[0], np.sqrt(found.smoothed_state_cov[0, 0])])
        found = kalman.filter()
        variances = found.filtered_state_cov[..., -1].diagonal()
        return np.array([found.filtered_state[:, -1], np.sqrt(variances)])

    return run


def local_level(peer, model=models.local_level):
    level, one = data.walk(STEPS), np.eye(1)
    system = System(np.array(level)[:, None], one, one, 0 * one, one)
    return Contest(reading(model, level), partial(peer, system))


def smoother():
    return local_level(partial(by_statsmodels, smooth=True), models.smoother)


def tracker(peer):
    level = data.walk(STEPS)
    track = list(zip(level, level[::-1], strict=True))
    start, step = np.diag([100.0, 100, 1, 1]), np.diag([0, 0, 0.01, 0.01])
    system = System(np.array(track), np.eye(4) + np.eye(4, k=2), np.eye(2, 4), start, step)
    return Contest(reading(models.tracker, track), partial(peer, system))


def outliers():
    readings = data.walk(STEPS, 0.05)

    def peer():
        from filterpy.kalman import IMMEstimator, KalmanFilter

        def filtered():
            filters, chances = [KalmanFilter(1, 1), KalmanFilter(1, 1)], np.array([0.95, 0.05])
            for kalman, variance in zip(filters, (1, 100), strict=True):
                kalman.H, kalman.P, kalman.R = np.eye(1), np.zeros((1, 1)), variance * np.eye(1)
            estimator = IMMEstimator(filters, chances, np.array([chances, chances]))
            for seen in readings:
                estimator.predict()
                estimator.update(seen)
            return np.array([estimator.x.ravel(), np.sqrt(estimator.P.diagonal())])

        return filtered

    def on_a_grid():
        """The filter forgets its start long before the last hundred readings are over."""
        offsets, density = np.linspace(-80, 80, 3201), np.ones(3201)
        places, step = readings[-1] + offsets, np.exp(-0.5 * offsets[1400:-1400] ** 2)
        for seen in readings[-100:]:
            squares = 0.5 * (seen - places) ** 2
            likelihood = 0.95 * np.exp(-squares) + 0.005 * np.exp(-squares / 100)
            density = np.convolve(density, step, "same") * likelihood
            density /= density.sum()
        mean = density @ places
        return np.array([[mean], [np.sqrt(density @ (places - mean) ** 2)]])

    # The peer merges to one Gaussian at each step, and is itself only this close.
    return Contest(reading(models.outlier_filter, readings), peer, 0.25, True, on_a_grid)


def hidden_states(every):
    readings = [y % 5 - 2 for y in data.walk(STEPS)]

    def ours():
        if every:
            return models.hidden_path.posterior(readings)["states"].mean()
        posterior = models.hidden_markov.posterior(readings)
        posterior["state"].pmf(np.arange(3))
        return posterior.log_evidence  # All that the peer's forward pass gives.

    def peer():
        from hmmlearn.hmm import GaussianHMM

        chain, column = GaussianHMM(3, implementation="scaling"), np.array(readings)[:, None]
        chain.startprob_, chain.transmat_ = np.array(models.TRANSITIONS[0]), models.TRANSITIONS
        chain.means_, chain.covars_ = np.array(models.LEVELS, float)[:, None], np.ones((3, 1))
        if every:
            return lambda: chain.predict_proba(column) @ np.arange(3)
        return lambda: chain.score(column)

    return Contest(ours, peer)


def least_squares():
    x, y, _ = data.design(100_000, 10)
    ours = reading(models.linear_regression, x, y)
    return Contest(lambda: ours()[0], lambda: lambda: np.linalg.lstsq(x, y)[0], 1e-7)


def loop():
    x, y, _ = data.design(100_000, 1)
    ours, arrays = (reading(m, x[:, 0], y) for m in (models.line_as_a_loop, models.line_as_arrays))
    return Contest(ours, lambda: arrays, 0.05, in_deviations=True)


def one_marginal():
    nodes, seen, query = data.alarm()

    def peer():
        with warnings.catch_warnings(action="ignore"):
            from pgmpy.factors.discrete import TabularCPD
            from pgmpy.inference import VariableElimination
            from pgmpy.models import DiscreteBayesianNetwork

        network = DiscreteBayesianNetwork([(p, name) for name, ps, _ in nodes for p in ps])
        network.add_nodes_from(name for name, _, _ in nodes)
        for name, parents, chances in nodes:
            *sizes, size = np.shape(chances)
            values = np.reshape(chances, (-1, size)).T
            network.add_cpds(TabularCPD(name, size, values, parents or None, sizes or None))
        solver = VariableElimination(network)
        return lambda: solver.query([query], seen, show_progress=False).values[0]

    def ours():
        return models.bayesian_network.posterior(nodes, seen, query)[query].pmf(0)

    return Contest(ours, peer, 1e-7)


def all_marginals(size=None):
    nodes, seen = data.sparse_network(size) if size else data.alarm()[:2]
    states = {name: np.arange(np.shape(t)[-1]) for name, _, t in nodes if name not in seen}

    def ours():
        posterior = models.bayesian_network.posterior(nodes, seen)
        return np.hstack([posterior[name].pmf(values) for name, values in states.items()])

    def peer():
        import pyagrum

        network = pyagrum.BayesNet()
        for name, parents, chances in nodes:
            network.add(name, np.shape(chances)[-1])
            for parent in reversed(parents):  # Its tables have the last parent outermost.
                network.addArc(parent, name)
            network.cpt(name).fillWith(np.ravel(chances).tolist())

        def propagated():
            solver = pyagrum.LazyPropagation(network)
            solver.setEvidence(seen)
            solver.makeInference()
            return np.hstack([solver.posterior(name).toarray() for name in states])

        return propagated

    return Contest(ours, peer)


CONTESTS = {
    ("`import soga`", "`import numpy, scipy.special`"): partial(
        scripts, "import soga", "import numpy, scipy.special"
    ),
    ("a script that fits a regression", "importing those and `scipy.linalg`"): partial(
        scripts, REGRESSION, "import numpy, scipy.special, scipy.linalg"
    ),
    ("local level, 10,000 steps", "filterpy"): partial(local_level, by_filterpy),
    ("local level, 10,000 steps", "statsmodels"): partial(local_level, by_statsmodels),
    ("its smoother", "statsmodels"): smoother,
    ("tracker, 4 states, 10,000 steps", "filterpy"): partial(tracker, by_filterpy),
    ("tracker, 4 states, 10,000 steps", "statsmodels"): partial(tracker, by_statsmodels),
    ("filter with outliers, 10,000 steps", "filterpy's IMM estimator"): outliers,
    ("three hidden states, 10,000 steps, filtered", "hmmlearn"): partial(hidden_states, False),
    ("three hidden states, 10,000 steps, smoothed", "hmmlearn"): partial(hidden_states, True),
    ("linear regression, 100,000 by 10", "`numpy.linalg.lstsq`"): least_squares,
    ("regression as a loop, 100,000 rows", "its array form, in soga"): loop,
    ("alarm, one marginal", "pgmpy"): one_marginal,
    ("alarm, all marginals", "pyAgrum"): all_marginals,
    ("sparse network of 500 nodes, all marginals", "pyAgrum"): partial(all_marginals, 500),
}


def peers(words):
    table(("work", "peer", "soga, first", "soga, warm", "peer, warm", "ratio"), CONTESTS, words)

"""A kept loop with unknown parameters, against its likelihood written out on a grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import soga
from soga.inference import driver, scans
from tests.support import assert_near, cells, on_grid, program

TURNS = 80
normal = stats.norm.logpdf


@pytest.fixture(params=["complete", "gaps"])
def gaps(request):
    """What to add to the readings, so that some go missing."""
    return np.where((np.arange(TURNS) % 7 == 3) & (request.param == "gaps"), np.nan, 0.0)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=TURNS)


def seen(value, logs):
    return 0.0 if np.isnan(value) else logs


def check(body, log_density, *axes, **data):
    """The loop becomes a likelihood, and gives the moments and the evidence of the grid."""
    model = program(body, **data)
    graph = driver.traced(model._request((), {}), keep_loops=True).graph
    assert scans.with_likelihoods(graph) is not None
    posterior = model.posterior()
    means, stds, evidence = on_grid(log_density, *axes)
    for name, mean, std in zip(posterior.names, means, stds, strict=True):
        assert_near(posterior[name], mean, std)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.05)


UNIT = cells(0, 1, 100)


@pytest.mark.filterwarnings("ignore:.*missing")
class TestWithAndWithoutGaps:
    def test_rows_that_each_have_their_own_mixture(self, gaps):
        y = noise() + 3 * (noise(1) > 0.5) + gaps
        body = """
            share, far = uniform(0, 1), gauss(2, 1)
            for v in y:
                observe(gauss(far if bernoulli(share) else 0, 1) == v)
            return share, far
        """

        def density(share, far):
            rows = [
                np.logaddexp(np.log(share) + normal(v, far), np.log1p(-share) + normal(v))
                for v in y[~np.isnan(y)]
            ]
            return normal(far, 2) + sum(rows)

        check(body, density, UNIT, cells(0, 6, 100), y=y)

    def test_an_affine_recursion_with_one_state(self, gaps):
        returns = noise() * (1 + 0.8 * np.sin(np.arange(TURNS) / 6))
        body = """
            a, b = uniform(0, 1), uniform(0, 1)
            variance = 1.0
            for t in range(len(y)):
                if t:
                    variance = 0.2 + a * returns[t - 1] ** 2 + b * variance
                observe(gauss(0, np.sqrt(variance)) == y[t])
            return a, b
        """

        def density(a, b):
            variance, total = 1.0, 0.0
            for value, gap in zip(returns, gaps, strict=True):
                total = total + seen(gap, normal(value, 0, np.sqrt(variance)))
                variance = 0.2 + a * value**2 + b * variance
            return total

        check(body, density, UNIT, UNIT, y=returns + gaps, returns=returns)

    def test_an_affine_recursion_with_two_states(self, gaps):
        full = np.convolve(noise(), [1, 0.6, 0.3])[:TURNS]
        body = """
            a, b = uniform(0, 1), uniform(-0.3, 0.7)
            last, before = 0.0, 0.0
            for v, known in zip(y, full):
                mean = a * last + b * before
                observe(gauss(mean, 1) == v)
                last, before = known - mean, last
            return a, b
        """

        def density(a, b):
            last = before = total = 0.0
            for value, gap in zip(full, gaps, strict=True):
                error = value - a * last - b * before
                total, last, before = total + seen(gap, normal(error)), error, last
            return total

        check(body, density, UNIT, UNIT - 0.3, y=full + gaps, full=full)

    def test_a_recursion_that_is_not_affine(self, gaps):
        y = 2 / (1 + 19 * np.exp(-0.15 * np.arange(TURNS))) + 0.5 * noise() + gaps
        body = """
            rate, room = uniform(0, 1), uniform(1.5, 2.5)
            size = 0.1
            for v in y:
                observe(gauss(size, 0.5) == v)
                size = size * np.exp(rate * (1 - size / room))
            return rate, room
        """

        def density(rate, room):
            size, total = 0.1, 0.0
            for value in y:
                total = total + seen(value, normal(value, size, 0.5))
                size = size * np.exp(rate * (1 - size / room))
            return total

        check(body, density, cells(0, 1, 200), UNIT + 1.5, y=y)

    @pytest.mark.parametrize(("states", "test"), [(2, "t"), (2, "t % 3"), (3, "t")])
    def test_a_hidden_markov_model(self, gaps, states, test):
        y = 1.5 * (np.arange(TURNS) // 9 % states) + noise() + gaps
        body = f"""
            stay, step = uniform(0, 1), uniform(0.5, 2.5)
            leave = (1 - stay) / (K - 1)
            moves = [[stay if i == j else leave for j in range(K)] for i in range(K)]
            levels = [step * i for i in range(K)]
            state = categorical(first)
            for t in range(len(y)):
                if {test}:
                    state = categorical(moves[state])
                observe(gauss(levels[state], 1) == y[t])
            return stay, step
        """
        first = np.arange(states, 0, -1) / np.arange(states + 1).sum()

        def density(stay, step):
            stay, levels = stay[..., None], step[..., None] * np.arange(states)
            logs = np.log(first) + 0 * stay * levels
            for t, value in enumerate(y):
                if eval(test, {"t": t}):
                    total = logsumexp(logs, axis=-1, keepdims=True)
                    here = np.exp(logs - total)
                    logs = total + np.log(here * stay + (1 - here) * (1 - stay) / (states - 1))
                logs = logs + seen(value, normal(value, levels))
            return logsumexp(logs, axis=-1) - np.log(2)

        check(body, density, UNIT, cells(0.5, 2.5, 40), y=y, K=states, first=first)


def test_a_first_state_may_be_unknown():
    y = 3 * 0.9 ** np.arange(TURNS) + 0.5 * noise()
    body = """
        decay, start = uniform(0, 1), gauss(2, 2)
        level = start
        for v in y:
            observe(gauss(level, 0.5) == v)
            level *= decay
        return decay, start
    """

    def density(decay, start):
        return normal(start, 2, 2) + sum(normal(v, start * decay**t, 0.5) for t, v in enumerate(y))

    check(body, density, cells(0.7, 1, 100), cells(1, 5, 60), y=y)


def test_data_that_no_path_explains_are_refused_with_their_line():
    body = """
        stay, state = uniform(0, 1), bernoulli(0.5)
        for v in y:
            state = bernoulli(stay if state else 0.5)
            observe(uniform(0, 1 + state) == v)
        return stay
    """
    with pytest.raises(soga.ZeroEvidenceError, match="observe"):
        program(body, y=np.where(np.arange(50) == 40, 3.0, 0.5)).posterior()


@pytest.mark.parametrize("count", [4, 9])
def test_a_chain_whose_random_rows_are_chosen_by_its_state_has_the_forward_likelihood(count):
    rng = np.random.default_rng(count)
    y = rng.normal(3 * (np.cumsum(rng.random(120) < 0.15) % count))

    @soga.model
    def model():
        p, state = soga.beta(2, 8), 0
        moves = (1 - p) * np.eye(count) + p / count
        for value in y:
            state = soga.categorical(moves[state])
            soga.observe(soga.gauss(3 * state, 1) == value)
        return p

    def log_density(p):
        chances, logs = np.eye(count)[0], np.log(p) + 7 * np.log1p(-p)
        for value in y:
            chances = (1 - p[:, None]) * chances + p[:, None] / count
            chances *= np.exp(-0.5 * (value - 3 * np.arange(count)) ** 2)
            logs += np.log(total := chances.sum(axis=1))
            chances /= total[:, None]
        return logs

    (mean,), (std,), _ = on_grid(log_density, cells(0, 1, 2000))
    assert_near(model.posterior()["p"], mean, std)

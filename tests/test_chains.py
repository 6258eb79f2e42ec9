"""Filters and smoothers for kept loops, against dense algebra, enumeration and grids."""

import itertools
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy import special, stats

import soga
from examples import statistical_models as models
from soga import bernoulli, categorical, gauss, half_normal, observe
from soga.graph.forms import Form
from soga.inference.exact import chains
from soga.tracer.entry import trace

RNG = np.random.default_rng(1)
WALK = RNG.normal(size=150).cumsum() + RNG.normal(size=150)


def moments_of(parts, form):
    (part,) = {id(parts[v]): parts[v] for v in form.terms}.values()
    if hasattr(part, "moments"):
        mean, variance = part.moments([form])
        return mean[0] + form.const, variance[0]
    means, rows = part.projected(form)
    weights = np.exp(part.log_weights)
    mean = weights @ means
    return mean + form.const, weights @ ((means - mean) ** 2 + (rows**2).sum(axis=1))


def exactly(value):
    return pytest.approx(value, rel=1e-9, abs=1e-9)


def solved(model, *args):
    graph = trace(model._request(args, {}), 16, lambda *_: None, keep_loops=True).graph
    forms = {name: result.forms for name, result in graph.results.items()}
    return chains.solve(graph, model._options, lambda *_: None), forms


def part_of(solution):
    return pickle.loads(pickle.dumps(next(iter(solution.parts.values()))))


def test_a_smoother_with_gaps_equals_the_dense_joint():
    y = np.where(np.arange(150) % 7 == 3, np.nan, WALK)
    seen, prior = ~np.isnan(y), np.minimum.outer(*[np.arange(1.0, 151)] * 2)
    total = prior[seen][:, seen] + np.eye(seen.sum())
    gain = np.linalg.solve(total, prior[seen]).T
    mean, covariance = gain @ y[seen], prior - gain @ prior[seen]
    solution, forms = solved(models.smoother, y)
    part, states = part_of(solution), forms["states"]
    assert not solution.notes
    assert solution.log_evidence == exactly(stats.multivariate_normal(cov=total).logpdf(y[seen]))
    assert np.array(part.moments(states)) == exactly(np.array([mean, np.diag(covariance)]))
    assert part.covariance(states) == exactly(covariance)
    gaps = [states[i].plus(states[149 - i], -1.0) for i in range(70)]
    rows = (np.eye(150) - np.eye(150)[::-1])[:70]
    assert part.moments(gaps)[1] == exactly(np.diag(rows @ covariance @ rows.T))
    _, means, (factor,) = part.mixture(states[5:9])
    assert means[0] == exactly(mean[5:9])
    assert factor @ factor.T == exactly(covariance[5:9, 5:9])
    draws = part.sample([form.variable for form in states[5:9]], 20_000, np.random.default_rng(0))
    assert draws.mean(axis=0) == pytest.approx(mean[5:9], abs=0.03)
    assert np.cov(draws.T) == pytest.approx(covariance[5:9, 5:9], abs=0.03)


@pytest.mark.parametrize("wide", [1, 10**6, 10**12])
def test_a_trend_with_no_noise_and_a_wide_prior_equals_a_filter_in_fractions(wide):
    @soga.model
    def trend(gaps, readings):
        level, slope = gauss(0, wide), gauss(0, wide)
        for gap, y in zip(gaps, readings, strict=True):
            level = level + gap * slope + gauss(0, 0.5)
            observe(gauss(level, 1) == y)
        return level, slope

    gaps, readings = np.arange(60) % 3 + 1, np.rint(WALK[:60]).astype(int) + 10**5
    mean, covariance = np.array([Fraction(0)] * 2), np.diag([Fraction(wide**2)] * 2)
    log = 0.0
    for gap, y in zip(gaps.tolist(), readings.tolist(), strict=True):
        move = np.array([[1, gap], [0, 1]], object)
        mean, covariance = move @ mean, move @ covariance @ move.T + np.diag([Fraction(1, 4), 0])
        variance, miss = covariance[0, 0] + 1, y - mean[0]
        log += stats.norm.logpdf(float(miss), 0, float(variance) ** 0.5)
        mean = mean + covariance[0] * miss / variance
        covariance = covariance - np.outer(covariance[0], covariance[0]) / variance
    solution, forms = solved(trend, gaps, readings)
    assert solution.log_evidence == exactly(log)
    for place, name in enumerate(["level", "slope"]):
        expected = float(mean[place]), float(covariance[place, place])
        assert moments_of(solution.parts, forms[name][0]) == exactly(expected)


def test_a_forecast_loop_follows_the_filter():
    @soga.model
    def forecast(readings):
        x = 0.0
        for y in readings:
            x += gauss(0, 1)
            observe(gauss(x, 1) == y)
        for _ in range(100):
            x += gauss(0, 1)
        return x

    solution, forms = solved(forecast, WALK)
    assert moments_of(solution.parts, forms["x"][0])[1] == exactly(100 + (5**0.5 - 1) / 2)


@soga.model
def path(moves, levels, readings):
    state, states = 0, []
    for y in readings:
        state = categorical(moves[state])
        states.append(state)
        observe(gauss(levels[state], 1) == y)
    return states, [levels[s] for s in states[:3]], state


@soga.model
def last_state(moves, levels, readings):
    state = 0
    for y in readings:
        state = categorical(moves[state])
        observe(gauss(levels[state], 1) == y)
    return state


def forward_backward(moves, levels, y):
    with np.errstate(divide="ignore"):
        moves = np.log(moves)
    fits = stats.norm.logpdf(y[:, None], levels)
    ahead, behind = [moves[0] + fits[0]], [np.zeros(len(levels))]
    for early, late in zip(fits[1:], fits[:0:-1], strict=True):
        ahead.append(special.logsumexp(ahead[-1][:, None] + moves, axis=0) + early)
        behind.append(special.logsumexp(moves + late + behind[-1], axis=1))
    log = special.logsumexp(ahead[-1])
    return np.array(ahead), np.array(behind[::-1]), moves[None] + fits[:, None], log


@pytest.mark.parametrize(
    ("moves", "levels", "y"),
    [
        (models.TRANSITIONS, models.LEVELS, WALK[:101] % 5 - 2),
        (RNG.dirichlet(np.ones(12), 12).tolist(), list(range(12)), WALK[:50] % 12),
        # Staying in the first state is at one time less likely than any float, and then wins.
        ([[0.9, 0.1], [0.0, 1.0]], [0, 20], np.repeat([0.1, 20, 0.2, 10], [10, 20, 30, 4])),
    ],
)
def test_a_hidden_markov_model_equals_the_forward_backward_algorithm(moves, levels, y):
    ahead, behind, steps, log = forward_backward(moves, levels, y)
    marginals, values = np.exp(ahead + behind - log), np.arange(len(levels))
    solution, forms = solved(last_state, moves, levels, y)
    assert solution.log_evidence == exactly(log)
    assert moments_of(solution.parts, forms["state"][0])[0] == exactly(marginals[-1] @ values)
    solution, forms = solved(path, moves, levels, y)
    part, (states, heights, _) = part_of(solution), forms.values()
    assert solution.log_evidence == exactly(log)
    assert part.moments(states)[0] == exactly(marginals @ values)
    assert part.moments(heights)[0] + [f.const for f in heights] == exactly(marginals[:3] @ levels)
    joint = np.where(np.eye(len(levels)), ahead[3], -np.inf)
    for step in steps[4:11]:
        joint = special.logsumexp(joint[:, :, None] + step, axis=1)
    joint = np.exp(joint + behind[10] - log)
    logs, points, _ = part.mixture([states[3], states[10]])
    assert np.exp(logs) == exactly(joint[tuple(points.T.astype(int))])
    pairs = np.array(list(itertools.product(values, values)))
    covariance = np.cov(pairs.T, aweights=joint.ravel(), bias=True)
    assert part.covariance([states[3], states[10]]) == exactly(covariance)
    gap = states[3].plus(states[10], -1.0)
    assert part.moments([gap])[1] == exactly([covariance.trace() - 2 * covariance[0, 1]])
    total = Form({form.variable: 1.0 for form in states})
    assert part.moments([total])[1] == exactly([part.covariance(states).sum()])
    draws = part.sample([states[3].variable, states[10].variable], 20_000, np.random.default_rng(0))
    found = np.histogram2d(*draws.T, bins=[np.arange(len(levels) + 1)] * 2)[0] / 20_000
    assert found == pytest.approx(joint, abs=0.015)


@soga.model(max_components=32)
def robust(readings, drift):
    x = gauss(0, 10)
    for y in readings:
        x += gauss(0, drift)
        observe(gauss(x, 10 if bernoulli(0.05) else 1) == y)
    return x


def on_a_grid(readings, drift):
    grid = np.linspace(-60, 60, 2401)
    belief, log = stats.norm.pdf(grid, 0, 10) * 0.05, 0.0
    kernel = stats.norm.pdf(np.arange(-200, 201) * 0.05, 0, drift) * 0.05 if drift else [1.0]
    for y in readings:
        fit = 0.05 * np.exp(-((y - grid) ** 2) / 200) / 10 + 0.95 * np.exp(-((y - grid) ** 2) / 2)
        belief = np.convolve(belief, kernel, "same") * fit / np.sqrt(2 * np.pi)
        belief, log = belief / belief.sum(), log + np.log(belief.sum())
    return belief @ grid, np.sqrt(belief @ (grid - belief @ grid) ** 2), log


def errors_of(readings, drift):
    """The error in standard deviations, that of the log evidence, and the estimate."""
    solution, forms = solved(robust, readings, drift)
    mean, deviation, log = on_a_grid(readings, drift)
    found, variance = moments_of(solution.parts, forms["x"][0])
    assert solution.error > 0
    assert [note.site.source[:7] for note in solution.notes] == ["observe"]
    assert part_of(solution).size <= 32
    error = max(abs(found - mean), abs(variance**0.5 - deviation)) / deviation
    return error, abs(solution.log_evidence - log), solution.error


@pytest.mark.parametrize("turns", [150, 700])
def test_a_filter_with_outliers_equals_a_filter_on_a_grid(turns):
    rng = np.random.default_rng(turns)
    y = rng.normal(size=turns).cumsum() + rng.normal(size=turns) * rng.choice([1] * 9 + [10], turns)
    y[5] = y[turns - 3] = 15
    assert max(errors_of(y, 1.0)) < 0.05


def two_levels(seed, turns):
    rng = np.random.default_rng(seed)
    return rng.normal(size=turns) + rng.choice([-3, 3], turns)


def test_a_filter_that_blurs_two_modes_says_so():
    error, log_error, estimate = errors_of(two_levels(0, 150), 0.3)
    assert 0.05 < max(error, log_error) < estimate


def test_a_filter_that_never_forgets_is_left_to_the_general_method():
    assert solved(robust, two_levels(0, 150), 0.0)[0] is None


def test_an_unknown_scale_is_left_to_the_general_method():
    @soga.model
    def unknown(readings):
        x, sigma = 0.0, half_normal(1)
        for y in readings:
            x += gauss(0, sigma)
            observe(gauss(x, 1) == y)
        return x

    assert solved(unknown, WALK)[0] is None


def test_a_million_turns_reach_the_steady_state():
    solution, forms = solved(models.local_level, np.full(1_000_000, 3.0))
    assert moments_of(solution.parts, forms["x"][0]) == exactly((3.0, (5**0.5 - 1) / 2))

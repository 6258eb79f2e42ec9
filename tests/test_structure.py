"""Models with many unknowns and few links between them, at full size. None may warn."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import soga
from examples import multilevel_models, statistical_models
from soga import (
    bernoulli,
    binomial,
    categorical,
    gauss,
    half_normal,
    observe,
    poisson,
    randint,
    uniform,
)
from tests.judge import assert_reference, assert_weighted, patience, published, result
from tests.support import assert_near, cells, only, program

within_patience = pytest.fixture(autouse=True)(patience)


def houses(data):
    return data["county_idx"] - 1, data["floor_measure"], data["log_radon"]


def test_386_intercepts_give_the_reference_posterior():
    data, truth = published("radon_all")
    assert_reference(multilevel_models.varying_intercepts.posterior(*houses(data)), truth)


@soga.model
def varying_lines(group, x, y, width, draw_scales):
    mu, scales = gauss(0, width, size=2), draw_scales()
    a = gauss(mu[0], scales[0], size=group.max() + 1)
    b = gauss(mu[1], scales[1], size=group.max() + 1)
    observe(gauss(a[group] + b[group] * x, scales[2]) == y)
    return mu, scales, a, b


def test_a_line_for_each_county_gives_the_reference_posterior():
    data, truth = published("radon_mn")
    posterior = varying_lines.posterior(*houses(data), 10, lambda: half_normal(1, size=3))
    assert_reference(posterior, truth)


def test_a_line_for_each_rat_under_vague_scales_gives_the_reference_posterior():
    data, truth = published("rats")
    rows = data["rat"] - 1, data["x"] - data["xbar"], data["y"]
    assert_reference(varying_lines.posterior(*rows, 100, lambda: uniform(0, 1000, size=3)), truth)


def test_a_thousand_abilities_of_five_answers_each_give_the_reference_posterior():
    data, truth = published("lsat")

    @soga.model
    def model(answers):
        difficulty, spread = gauss(0, 100, size=5), half_normal(100)
        ability = gauss(0, spread, size=len(answers))
        observe(bernoulli(special.expit(ability[:, None] - difficulty)) == answers)
        return difficulty, spread

    answers = data["response"].repeat(np.diff(data["culm"], prepend=0), axis=0)
    assert_reference(model.posterior(answers), truth)


def test_five_crossed_groupings_of_votes_give_the_reference_posterior():
    data, truth = published("election")

    @soga.model
    def model(design, groupings, votes):
        b, scales = gauss(0, 5, size=5), half_normal(1, size=5)
        effects = sum(
            gauss(0, scale, size=group.max() + 1)[group]
            for group, scale in zip(groupings, scales, strict=True)
        )
        observe(bernoulli(special.expit(design @ b + effects)) == votes)
        return b, scales

    black, female = data["black"], data["female"]
    design = np.column_stack(
        [np.ones(len(black)), black, female, data["v_prev_full"], black * female]
    )
    groupings = [data[name] - 1 for name in ("age", "edu", "age_edu", "state", "region_full")]
    assert_reference(model.posterior(design, groupings, data["y"]), truth, 0.1)


def test_a_level_and_a_season_of_unknown_scales_give_the_reference_posterior():
    data, truth = published("drivers")

    @soga.model
    def model(deaths, price, law):
        scales, b = half_normal(1, size=3), gauss(0, 10, size=2)
        level, season = gauss(0, 10), list(gauss(0, 1, size=11))
        for t in range(len(deaths)):
            level = gauss(level, scales[1])
            season.append(gauss(-sum(season[-11:]), scales[0]))
            expected = level + season[-1] + b[0] * price[t] + b[1] * law[t]
            observe(gauss(expected, scales[2]) == deaths[t])
        return scales

    assert_reference(model.posterior(data["y"], data["x"], data["w"]), truth)


def test_returning_ten_thousand_predictions_changes_no_other_result():
    rng = np.random.default_rng(0)
    weights = rng.normal(0, 6.5, 352)
    heights = 154.6 + 0.9 * weights + rng.normal(0, 5, 352)

    @soga.model
    def model(new):
        a, b, sigma = gauss(178, 20), gauss(0, 1), uniform(0, 50)
        observe(gauss(a + b * weights, sigma) == heights)
        predicted = gauss(a + b * new, sigma)
        return sigma, predicted

    one, many = model.posterior(weights[:1]), model.posterior(np.tile(weights, 30))
    for alone, among in [
        (one["sigma"], many["sigma"]),
        (one["predicted"][0], many["predicted"][0]),
    ]:
        assert_near(among, alone.mean(), alone.std(), 0.01)


def test_a_smoother_of_ten_thousand_states_is_exact_and_keeps_their_dependence():
    readings = np.random.default_rng(0).normal(size=10_000).cumsum()
    posterior = statistical_models.smoother.posterior(readings)
    states = posterior["states"]
    precision = np.array([[3.0] * 9999 + [2.0], [-1.0] * 10_000])  # The diagonal, and below it.
    assert posterior.exact
    expected = linalg.solveh_banded(precision, readings, lower=True)
    np.testing.assert_allclose(states.mean(), expected, atol=1e-8)
    assert (states[5000] - states[5001]).var() == pytest.approx(1 - 1 / 5**0.5, rel=1e-8)


def test_every_state_of_a_hidden_markov_model_is_exact_and_keeps_its_dependence():
    move, emit = np.array([[0.7, 0.3], [0.2, 0.8]]), np.array([[0.8, 0.2], [0.1, 0.9]])
    symbols = np.random.default_rng(0).integers(2, size=500)

    @soga.model
    def model():
        state, states = 0, []
        for symbol in symbols:
            state = categorical(move[state])
            observe(categorical(emit[state]) == symbol)
            states.append(state)
        return states

    forward, backward = np.empty((500, 2)), np.ones((500, 2))
    for t, symbol in enumerate(symbols):
        forward[t] = (forward[t - 1] @ move if t else move[0]) * emit[:, symbol]
        forward[t] /= forward[t].sum()
    for t in range(499, 0, -1):
        backward[t - 1] = move @ (emit[:, symbols[t]] * backward[t])
        backward[t - 1] /= backward[t - 1].sum()
    smoothed, posterior = forward * backward, model.posterior()
    assert posterior.exact
    expected = smoothed[:, 1] / smoothed.sum(axis=1)
    np.testing.assert_allclose(posterior["states"].mean(), expected, atol=1e-10)
    paths = posterior.sample(4000, seed=0)["states"]
    assert np.corrcoef(paths[:, 100:102].T)[0, 1] > 0.15


@pytest.mark.parametrize(
    ("count", "rate"),
    [("poisson(3000) + poisson(3000)", 6000), ("binomial(poisson(2000), 0.5)", 1000)],
)
def test_large_poisson_counts_add_and_thin(count, rate):
    assert_near(only(program(f"return {count}").posterior()), rate, rate**0.5, 1e-3)


def test_a_population_of_hundreds_is_followed_from_year_to_year():
    years = [(230, 45), (420, 98), (300, 73), (85, 38)]

    def model():
        alive = poisson(50)
        for arrivals, counted in years:
            alive = binomial(alive, 0.26) + poisson(arrivals)
            observe(binomial(alive, 0.2) == counted)
        return alive

    sizes = np.arange(800)
    chances, survival = stats.poisson.pmf(sizes, 50), stats.binom.pmf(sizes, sizes[:, None], 0.26)
    for arrivals, counted in years:
        chances = np.convolve(chances @ survival, stats.poisson.pmf(sizes, arrivals))[: len(sizes)]
        chances *= stats.binom.pmf(counted, sizes, 0.2)
    assert_weighted(result(model), sizes, chances, 1e-3)


def test_a_total_of_a_hundred_randomised_answers_is_binomial():
    def model():
        p = uniform(0, 1)
        truth = bernoulli(p, size=100)
        honest, coin = bernoulli(0.5, size=100), bernoulli(0.5, size=100)
        observe((honest * truth + (1 - honest) * coin).sum() == 35)
        return p

    p = cells(0, 1, 2000)
    assert_weighted(result(model), p, stats.binom.pmf(35, 100, 0.25 + p / 2))


def test_a_complete_graph_of_sixty_digits_is_refused_promptly():
    @soga.model
    def model():
        digits = [randint(0, 9) for _ in range(60)]
        for i, digit in enumerate(digits):
            for other in digits[:i]:
                observe(bernoulli(0.6 if digit == other else 0.5) == 1)
        return digits[0]

    with pytest.raises(soga.LimitError):
        model.posterior()


def test_two_sums_over_the_same_steps_agree():
    @soga.model
    def m(y):
        steps = soga.gauss(0, soga.half_normal(1), size=len(y))
        soga.observe(soga.gauss(np.cumsum(steps), 0.001) == y)
        return {"last": np.cumsum(np.append(steps, 1.0))[-1]}

    post = m.posterior(np.linspace(0.5, 30, 60))
    assert "Gaussian elimination" in post.method
    assert_near(post["last"], 31, 0.001)

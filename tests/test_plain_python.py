"""Models with no graph of useful size, which are run as plain Python."""

import math
import random
from collections import Counter, deque

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import integrate, interpolate, linalg, optimize, special, stats

import soga
from soga import bernoulli, choice, observe
from soga.testing import assert_agrees, assert_calibrated, enumerate_exact, strategies
from soga.testing.grammars import PlainWriter
from tests.support import TRACED, assert_near, exactly, only, program

BIRTHDAYS = "len({randint(1, 365) for _ in range(23)})"
SHARED = 1 - math.perm(365, 23) / 365**23


def answer(body, **names):
    return program(body, Counter=Counter, deque=deque, **names).posterior()


def assert_chance(marginal, chance):
    assert_near(marginal, chance, (chance * (1 - chance)) ** 0.5)


@pytest.mark.parametrize(
    ("body", "mean"),
    [
        ("return max(Counter(randint(1, 6) for _ in range(5)).values()) == 4", 150 / 7776),
        ("s = set()\nfor _ in range(4):\n  s.add(randint(1, 6))\nreturn len(s)", 671 / 216),
        ("try:\n  return 6 // randint(0, 2)\nexcept ZeroDivisionError:\n  return 0", 3),
        ("def rolls():\n  yield from randint(1, 4, size=3)\nreturn max(rolls())", 55 / 16),
        ("return all(a != b for a, b in enumerate(permutation(range(5))))", 44 / 120),
        ("return choice('aaab' * 9, size=4, replace=False).count('b')", 1),
        ("deck = permutation(range(52))\nreturn deck[0] < 4 and deck[1] < 4", 1 / 221),
        ("return choice({1: 1, 2: 1, 9: 2}, size=2, replace=False)[1] == 9", 1 / 3),
        ("return choice([10, 20], [1, randint(1, 3)])", 10 + 10 * (1 / 2 + 2 / 3 + 3 / 4) / 3),
        ("return sum(choice(range(4), size=3))", 4.5),
    ],
)
def test_few_paths_are_exact(body, mean):
    post = answer(body)
    assert post.exact and only(post).mean() == exactly(mean)


@settings(max_examples=40)
@given(strategies._programs(PlainWriter, enumerate_exact))
@pytest.mark.filterwarnings("ignore::soga.SogaWarning")
def test_generated_programs_equal_the_oracle(model):
    post, oracle = model.posterior(), enumerate_exact(model)
    for name in oracle.names:
        assert (post[name].mean(), post[name].std()) == pytest.approx(
            (oracle[name].mean(), oracle[name].std()), abs=1e-8 + 2 * post.error * post[name].std()
        )


@pytest.mark.parametrize(
    "body",
    [
        f"return {BIRTHDAYS} < 23",
        "return len(np.unique(randint(1, 365, size=23))) < 23",
        "b = randint(1, 365, size=23)\nreturn any(x == y for x, y in itertools.combinations(b, 2))",
    ],
)
def test_many_paths_are_simulated_from_the_seed(body):
    post = answer(body)
    assert "simulated" in post.method and 0 < post.error < 0.05
    assert_chance(only(post), SHARED)


def test_a_seed_repeats_and_another_differs():
    model = program(f"return {BIRTHDAYS}").options(tolerance=0.2)
    means = [only(model.options(seed=seed).posterior()).mean() for seed in (3, 3, 4)]
    assert means[0] == means[1] != means[2]


def test_a_loop_until_a_set_is_full():
    post = answer("s, n = set(), 0\nwhile len(s) < 6:\n  s.add(randint(1, 6))\n  n += 1\nreturn n")
    p = np.arange(1, 7) / 6
    assert_near(only(post), 14.7, ((1 - p) / p**2).sum() ** 0.5)


def test_a_recursion_that_branches():
    body = "def size():\n  return 1 + size() + size() if bernoulli(0.2) else 1\nreturn size()"
    assert_near(only(answer(body)), 1 / 0.6, (0.64 / 0.6**3) ** 0.5)


def test_conditions_and_data_weigh_the_runs():
    body = """
        n = randint(3, 20)
        observe(len({randint(1, n) for _ in range(8)}) > 1)
        observe(gauss(n, 4, size=3) == y)
        observe(2 == poisson(n / 4))
        observe(choice("ab", [n, 5]) == "b")
        return n
    """
    y, n = np.array([9.0, np.nan, 13]), np.arange(3, 21)
    logs = np.log1p(-((1.0 / n) ** 7)) + stats.norm.logpdf(y[::2, None], n, 4).sum(axis=0)
    logs += stats.poisson.logpmf(2, n / 4) + np.log(5 / (n + 5) / 18)
    weights, post = special.softmax(logs), answer(body, y=y)
    assert_near(post["n"], weights @ n, (weights @ n**2 - (weights @ n) ** 2) ** 0.5)
    assert post.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.05)


def test_continuous_draws_and_earlier_results_in_a_plain_run():
    earlier = only(program("return gauss(3, 1)").posterior())
    model = soga.from_source(
        "def m(a):\n  try:\n    x = uniform(0, 6)\n  finally:\n    pass\n  return a + x"
    )
    assert_near(only(model.posterior(earlier)), 6, 2)


def test_what_a_run_changes_is_put_back():
    deck, count = list(range(30)), [0]
    body = "count[0] += 1\nreturn len({deck.pop(randint(0, 9)) % 2 for _ in range(2)}) + count[0]"
    assert only(answer(body, deck=deck, count=count)).mean() == exactly(2.55)
    assert (deck, count) == (list(range(30)), [0])


@pytest.mark.parametrize("options", [TRACED, {"order": 2}])
def test_a_limit_or_an_order_keeps_its_error(options):
    with pytest.raises(soga.ModelError, match="a set or the keys"):
        program(f"return {BIRTHDAYS}").options(**options).posterior()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("observe(k == 3)", "only about 0 of"),
        ("x = gauss(k, 1)\nobserve(x == 22)", "draw that inside it"),
        ("if k == 23:\n  observe(gauss(0, 1) == 1)", "different numbers of continuous data"),
        ("k += random.random()", "other results when it is run again"),
        ("k += 1 / (k - 22)", "ZeroDivisionError"),
        ("while k:\n  pass", "has not ended"),
    ],
)
def test_what_runs_cannot_tell_is_refused(lines, message):
    with pytest.raises(soga.SogaError, match=message):
        answer(f"k = {BIRTHDAYS}\n{lines}\nreturn k", random=random)


def test_an_event_that_no_run_shows_is_not_called_impossible():
    with pytest.warns(soga.AccuracyWarning, match="rare outcome"):
        assert answer(f"return {BIRTHDAYS} < 12").error == math.inf


def test_a_mean_that_rests_on_the_faintest_paths_warns():
    body = "w = 1\ntry:\n  while bernoulli(0.5):\n    w *= 2\nfinally:\n  pass\nreturn w"
    with pytest.warns(soga.AccuracyWarning, match="no variance"):
        answer(body)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("choice([])", "no values"),
        ("choice('ab', [1, 2, 3])", "2 values, but 3 weights"),
        ("choice('ab', [1, -1])", "weights must be"),
        ("choice('ab', size=3, replace=False)", "without replacement"),
        ("choice('ab', [1, 0], size=2, replace=False)", "weights that are left"),
        ("permutation(5)", "a collection is needed"),
        ("categorical(['red', 'blue'])", "write `choice"),
        ("[1, 2][randint(0, 2)]", "includes both of its ends"),
        ("c = bernoulli(0.3)\nfor y in [1, 0]:\n  observe(c == y)", "move its draw into the loop"),
    ],
)
def test_a_bad_draw_gets_its_remedy(call, message):
    with pytest.raises(soga.SogaError, match=message):
        answer(f"{call}\nreturn 1")


@pytest.mark.parametrize(
    ("lines", "remedy"),
    [
        ("k == 2", r"observe\(k == 2\)"),
        ("observe(k)", "Compare it with the data"),
        ("observe(k == 2 or 3)", r"k in \(2, 3\)"),
        ("for y in [2, 2]:\n  observe(k == y)", "move its draw into the loop"),
    ],
)
def test_a_likely_mistake_warns(lines, remedy):
    with pytest.warns(soga.SogaWarning, match=rf"line [34][\s\S]*{remedy}"):
        answer(f"k = randint(0, 3)\n{lines}\nreturn k")


def test_a_marginal_never_equals_a_value():
    with pytest.warns(soga.SogaWarning, match=r"pmf\(6\)"):
        assert (only(answer("return randint(1, 6)")) == 6) is False


def test_agents_reason_about_each_other_once_for_each_value():
    truths = np.array([[1, 1, 0], [0, 1, 1], [0, 0, 1.0]])  # Of each word, for each thing.
    calls = Counter()

    @soga.model
    def listener(word, depth):
        thing = choice(range(3))
        if depth:
            observe(bernoulli(speaker.posterior(thing, depth)["word"].pmf(word)))
        else:
            observe(truths[word, thing] == 1)
        return thing

    @soga.model
    def speaker(thing, depth):
        word = choice(range(3))
        observe(bernoulli(listener.posterior(word, depth - 1)["thing"].pmf(thing)))
        return word

    table = truths / truths.sum(axis=1, keepdims=True)
    for _ in range(6):
        table = table / table.sum(axis=0)
        table = table / table.sum(axis=1, keepdims=True)
    with pytest.MonkeyPatch.context() as patch:
        from soga.inference import driver

        infer = driver.infer
        patch.setattr(driver, "infer", lambda r: calls.update([(*r.args, r.function)]) or infer(r))
        post = listener.posterior(0, 6)
    assert post.exact and post["thing"].pmf([0, 1, 2]) == exactly(table[0])
    assert max(calls.values()) == 1


def test_an_approximate_inner_posterior_makes_the_outer_one_so():
    inner = soga.from_source(
        "def m(k):\n  x = gamma(k, 1)\n  observe(laplace(x, 1) == 2)\n  return x"
    )
    assert not answer("return inner.posterior(randint(1, 2))['x'].mean()", inner=inner).exact


LIBRARIES = {
    "optimize": optimize,
    "linalg": linalg,
    "interpolate": interpolate,
    "integrate": integrate,
}


@pytest.mark.parametrize(
    "value",
    [
        "optimize.brentq(lambda x: x**3 - n, 0, 2)",
        "interpolate.CubicSpline([0, 1, 2, 3], [0, n, 1, 0])(0.4)",
        "linalg.cho_solve(linalg.cho_factor(n * np.eye(2) + 1), [1, 2])[0]",
        "np.linalg.eigvals(np.array([[n, 1], [1, 0]])).real.max()",
        "np.divide(n, [2.0, 0], out=np.array([5.0, 7]), where=[True, False]).sum()",
        "np.log(np.full(2, n - 2.0), out=np.ones(2), where=np.full(2, n) > 2).sum()",
        "round(n / 2)",
    ],
)
@pytest.mark.parametrize("order", [2, "auto"])
def test_a_library_call_on_a_discrete_value_is_a_table(value, order):
    true = [eval(value, LIBRARIES | {"np": np, "n": n}) for n in (1, 2, 3)]
    model = program(f"n = randint(1, 3)\nreturn gauss({value}, 1)", **LIBRARIES)
    post = model.options(order=order, **TRACED).posterior()
    assert post.exact and only(post).mean() == pytest.approx(np.mean(true))


def test_a_point_mass_on_a_half_rounds_to_even():
    found = only(answer("return round(np.clip(uniform(0, 4), 0.5, 2.5))"))
    assert found.pmf([0, 1, 2, 3]) == pytest.approx([1 / 8, 1 / 4, 5 / 8, 0], abs=0.01)


def test_complex_eigenvalues_are_simulated():
    body = "return np.linalg.eigvals(np.array([[uniform(0, 1), -1], [1, 0]])).real.max()"
    assert_near(only(answer(body)), 0.25, 48**-0.5)


def test_an_event_keeps_its_attributes():
    body = """
        def lands(t, y):
            return y[0]
        lands.terminal, lands.direction = True, -1
        start = [0, uniform(4, 6)]
        flight = integrate.solve_ivp(lambda t, y: [y[1], -2], (0, 9), start, events=lands)
        return flight.t_events[0][0]
    """
    assert_near(only(answer(body, **LIBRARIES)), 5, 3**-0.5)


def test_a_solver_that_fails_late_has_no_success():
    # The solution blows up at the time 1 / y(0).
    call = "integrate.solve_ivp(lambda t, y: y * y, (0, 2), [uniform(0.2, 1.2)], t_eval=[0.1])"
    assert_chance(only(answer(f"return {call}.success", **LIBRARIES)), 0.3)


@pytest.mark.parametrize("function", [np.cumsum, np.cumprod, np.sum, np.std, np.max, np.mean])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_function_of_a_frame_has_pandas_axis(function):
    frame = pytest.importorskip("pandas").DataFrame({"a": [1.0, 2, 4], "b": [3.0, 1, 9]})
    true = np.mean([np.asarray(function(frame * k)) for k in (1, 2)], axis=0)
    assert only(answer("return f(d * randint(1, 2))", f=function, d=frame)).mean() == exactly(true)


def test_the_moments_of_an_earlier_result_are_its_own():
    earlier = only(answer("return gauss([0, 4, 8], [1, 2, 3])"))
    post = answer("return {'a': e.mean(), 'b': e[1:].std(), 'c': e[2].var()}", e=earlier)
    assert [*post["a"].mean(), *post["b"].mean(), post["c"].mean()] == exactly([0, 4, 8, 2, 3, 9])


@pytest.mark.parametrize("p", ["[0.2, 0.9]", "[0.2, choice([0.8, 1.0])]"])
def test_a_family_with_a_vector_parameter(p):
    assert only(answer(f"return draw(stats.poisson_binom({p}))")).pmf(2) == exactly(0.18)


def test_a_tuple_is_split_whatever_made_its_items():
    names = {"np": np, "gauss": soga.gauss}
    exec("def m():\n  return np.sum(gauss(1, 1, size=3), axis=0), gauss(mu=5, sigma=1)", names)
    assert list(soga.model(names["m"]).posterior().mean().values()) == exactly([3, 5])


@pytest.mark.parametrize(
    "body",
    [
        "m = 2\nwhile 0 < m < 5:\n  m += choice([-1, 1])\nreturn m",
        f"return {BIRTHDAYS}",
    ],
)
def test_the_harness_judges_what_it_cannot_enumerate(body):
    assert_agrees(program(body), samples=30_000)


def simulated(noise=1.0, shift=0.0):
    def simulate(rng):
        level = rng.normal(0, 2)
        return {"level": level}, (rng.normal(level + shift, noise, 4),)

    return simulate


@pytest.mark.parametrize(
    ("world", "fault"),
    [
        ({}, None),
        ({"noise": 2}, "too narrow"),
        ({"noise": 0.4}, "too wide"),
        ({"shift": 0.5}, "shifted"),
    ],
)
def test_calibration_names_how_a_model_is_off(world, fault):
    model = soga.from_source(
        "def m(y):\n  level = gauss(0, 2)\n  observe(gauss(level, 1, size=4) == y)\n  return level"
    )
    if fault is None:
        return assert_calibrated(model, simulated())
    with pytest.raises(AssertionError, match=f"`level` is {fault}"):
        assert_calibrated(model, simulated(**world))


@pytest.mark.parametrize(
    ("body", "mean"),
    [
        ("d = permutation('Axyz')\nany(d.pop() == 'A' for _ in range(4))\nreturn len(d)", 1.5),
        (
            "s = []\nany(map(lambda i: s.append(i) or bernoulli(0.5), range(3)))\nreturn len(s)",
            1.75,
        ),
        ("d = [1, 2, 3]\nnext(d.pop() for _ in range(3))\nreturn len(d) + bernoulli(0.5)", 2.5),
        ("k = 1\nitems = (k * i for i in [1, 2])\nk = randint(2, 4)\nreturn sum(items)", 9),
        ("return str(2 ** randint(1, 100))[0] == '1'", 0.3),
        ("x = bernoulli(0.5, size=3) * 2\nreturn x[x > 0].sum()", 3),
    ],
)
def test_laziness_long_integers_and_masks_mean_what_they_do_in_python(body, mean):
    assert only(answer(body)).mean() == exactly(mean)


def test_an_inner_model_sees_what_the_outer_one_has_changed():
    world = {"clue": 0}

    @soga.model
    def guess():
        y = soga.randint(1, 4)
        observe(y > world["clue"])
        return y

    @soga.model
    def outer():
        world["clue"] = soga.randint(1, 3)
        return guess.posterior()["y"].mean()

    assert only(outer.posterior()).pmf([3, 3.5, 4]) == exactly([1 / 3] * 3)


def test_a_fixed_inner_posterior_passes_on_its_error_and_its_samples_warn():
    inner = program(f"shared = {BIRTHDAYS} < 23\nreturn shared")
    post = answer("return bernoulli(inner.posterior()['shared'].mean())", inner=inner)
    assert not post.exact
    assert post.error > 0.01
    with pytest.warns(soga.SogaWarning, match="`sample` is drawn once"):
        answer("return coin.posterior().sample(1)['c'][0]", coin=program("c = bernoulli(0.5)"))


def test_a_rare_cause_that_explains_the_data_is_found():
    post = answer(
        "gifted = bernoulli(1e-6)\nlen({randint(1, 365) for _ in range(5)})\n"
        "observe(binomial(20, 0.9 if gifted else 0.5) == 20)\nreturn gifted"
    )
    assert_chance(only(post), special.expit(math.log(1e-6) + 20 * math.log(1.8)))


def test_a_random_loop_under_conditions_is_simulated_and_not_sampled():
    post = answer(
        "t, times = 0, []\nwhile (t := t + exponential(1)) < 2:\n  times.append(t)\n"
        "observe(len(times) == 2)\nreturn times[0]"
    )
    assert_near(only(post), 2 / 3, 2 / 18**0.5)

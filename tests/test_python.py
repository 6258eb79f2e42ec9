"""A model is an ordinary Python function, wherever it is written and whatever it is given."""

import doctest
import functools
import importlib.util
import math
import multiprocessing
import pickle
import random
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import soga
import soga as sg
from examples import paper_models
from soga import bernoulli, exponential, gauss, observe
from soga import gauss as normal
from tests.support import TRACED, exactly, only, program

DEFINITION = """\
import math, soga
from soga import bernoulli, gauss, observe
def shifted(x):
    return x + 1 if x > 0 else x

@soga.model
def m(y):
    c = bernoulli(0.25)
    flips = 0
    for _ in range(3):
        flips += 1
        if bernoulli(0.5):
            break
    x = gauss(2 if c else 0, 1)
    observe(gauss(x, 1) == y)
    return x, shifted(c), flips + 1, max(c, math.floor(flips / 2))

"""
REPORT = "print('FOUND', m.posterior(1.0).mean())\n"
MEANS = {"x": 0.75, "shifted(c)": 0.5, "flips + 1": 2.75, "max(c, math.floor(flips / 2))": 0.625}


def run_python(*arguments, text=None):
    command = [sys.executable, *arguments]
    return subprocess.run(command, input=text, text=True, capture_output=True, timeout=100)


@pytest.mark.parametrize("place", ["file", "-c", "stdin", "repl", "exec", "ipython"])
def test_a_model_means_the_same_wherever_it_is_written(place, tmp_path):
    text = DEFINITION + REPORT
    (tmp_path / "script.py").write_text(text)
    shell = "from IPython import InteractiveShell as S\nS.instance().run_cell({!r})"
    arguments = {
        "file": ["-c", f"import runpy; runpy.run_path({str(tmp_path / 'script.py')!r})"],
        "-c": ["-c", text],
        "stdin": ["-"],
        "repl": ["-i"],
        "exec": ["-c", f"exec({text!r})"],
        "ipython": ["-c", shell.format(text)],
    }[place]
    done = run_python(*arguments, text=text)
    assert "FOUND" in done.stdout, done.stderr
    assert eval(done.stdout.partition("FOUND")[2].splitlines()[0]) == exactly(MEANS)


def test_a_model_works_in_a_doctest():
    text = """
    >>> import soga
    >>> @soga.model
    ... def m():
    ...     x = soga.gauss(1, 2)
    ...     return x, 3 if soga.bernoulli(0.5) else 0
    >>> m.posterior().mean()
    {'x': 1.0, '3 if soga.bernoulli(0.5) else 0': 1.5}
    """
    test = doctest.DocTestParser().get_doctest(text, {}, "example", None, 0)
    assert tuple(doctest.DocTestRunner().run(test)) == (0, 3)


class Sensor:
    noise = 1

    @soga.model
    def read(self, y):
        """A docstring
that is not indented."""  # fmt: skip
        # A comment that is not indented.
        x = gauss(0, self.noise)
        observe(gauss(x, 1) == y)
        return x  # fmt: skip


def test_a_method_with_unindented_text_works_and_has_true_line_numbers():
    sensor = Sensor()
    assert sensor.read.posterior(2)["x"].mean() == exactly(1)
    sensor.noise = -1
    with pytest.raises(soga.ModelError) as caught:
        sensor.read.posterior(2)
    with open(__file__) as file:
        assert file.readlines()[caught.value.site.line - 1].strip() == "x = gauss(0, self.noise)"


def test_a_model_keeps_its_name_docstring_and_signature():
    import inspect

    assert Sensor.read.__name__ == "read"
    assert Sensor.read.__doc__.startswith("A docstring")
    assert list(inspect.signature(paper_models.coin).parameters) == ["flips"]


def test_arguments_cannot_clash_with_options():
    @soga.model
    def m(order, self, tolerance=5):
        return order + self + tolerance

    assert only(m.posterior(order=1, self=2)).mean() == 8


CENTRE = 0


def test_a_changed_global_or_array_counts(monkeypatch):
    shift = np.zeros(1)

    @soga.model
    def m():
        return gauss(CENTRE + shift[0], 1)

    assert only(m.posterior()).mean() == 0
    monkeypatch.setitem(globals(), "CENTRE", 2)
    shift[0] = 3
    assert only(m.posterior()).mean() == 5


def test_one_factory_makes_models_with_their_own_closures():
    def factory(centre):
        @soga.model
        def m():
            return gauss(centre, 1)

        return m

    assert [only(m.posterior()).mean() for m in (factory(1), factory(2))] == [1, 2]


def test_editing_the_file_after_import_changes_nothing(tmp_path):
    path = tmp_path / "edited.py"
    text = "import soga\ndef mean():\n    return {0}\n@soga.model\ndef m():\n"
    text += "    x = soga.gauss({0} + mean(), 1)\n    return x\n"
    path.write_text(text.format(1))
    spec = importlib.util.spec_from_file_location("edited", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    path.write_text(text.format(70))
    assert module.m.posterior()["x"].mean() == 2


@pytest.mark.parametrize("wraps", [functools.wraps, lambda f: lambda wrapper: wrapper])
def test_a_decorator_beneath_takes_effect(wraps):
    def doubled(function):
        @wraps(function)
        def wrapper(*args):
            return 2 * function(*args)

        return wrapper

    @soga.model
    @doubled
    def m(centre):
        return gauss(centre, 1)

    assert only(m.posterior(3)).mean() == 6


def test_a_decorator_that_hides_the_function_is_refused():
    with pytest.raises(soga.ModelError, match="plain function"):
        soga.model(functools.cache(lambda: gauss(0, 1)))


def test_names_resolve_by_value():
    @sg.model
    def m():
        beta, gamma = normal(1, 1), sg.gauss(2, 1)
        see = observe
        see(normal(beta, 1) == 3)
        return beta, gamma

    assert m.posterior().mean() == exactly({"beta": 2, "gamma": 2})


def test_aliases_behave_as_in_python_and_arguments_are_not_changed():
    @soga.model
    def m(given, table, array):
        u = []
        v = u
        if bernoulli(0.25):
            v.append(4)
            given.append(1)
            table["k"][0] = 8
            array[0] = 12
        return len(u), sum(u), len(given), table["k"][0], array[0]

    arguments = [], {"k": [0]}, np.zeros(1)
    assert list(m.posterior(*arguments).mean().values()) == exactly([0.25, 1, 0.25, 2, 3])
    assert arguments == ([], {"k": [0]}, [0])


def test_an_observation_behind_and_counts_only_where_it_is_reached():
    def f():
        observe(bernoulli(0.25))
        return True

    @soga.model
    def m():
        a = bernoulli(0.5)
        return {"both": a and f()}

    assert m.posterior()["both"].mean() == exactly(0.125 / 0.625)


def test_a_name_set_in_one_arm_only_is_named():
    with pytest.raises(soga.ModelError, match=r"`lonely`[\s\S]*line 4"):
        program("if bernoulli(0.5):\n    lonely = 1\nreturn lonely").posterior()


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize("exp", [math.exp, np.exp])
def test_math_and_numpy_functions_agree(exp, order):
    m = soga.model(lambda: exp(gauss(0, 0.5)), order=order)
    assert only(m.posterior()).mean() == pytest.approx(1.133148, abs=1e-6)


def test_exponential_takes_a_rate_or_a_scale():
    m = soga.model(lambda: {"rate": exponential(4), "scale": exponential(scale=4)})
    assert m.posterior().mean() == exactly({"rate": 0.25, "scale": 4})


@pytest.mark.parametrize(
    "call",
    [
        "random.random()",
        "np.random.normal()",
        "stats.norm(0, 1).rvs()",
        "np.random.default_rng(0).normal()",
        "random.choice([1, 2])",
    ],
)
def test_a_foreign_random_number_is_warned_of(call):
    with pytest.warns(soga.SogaWarning, match=r"drawn once[\s\S]*line 2"):
        program(f"return gauss({call}, 1)", random=random).posterior()


@soga.model
def whole(y):
    x = gauss(0, 1)
    observe(gauss(x, 1, size=len(y)) == y)
    return x


@soga.model
def one_by_one(y):
    x = gauss(0, 1)
    for value in y:
        observe(gauss(x, 1) == value)
    return x


@soga.model
def reversed_sides(y):
    x = gauss(0, 1)
    observe(y == x + gauss(0, 1, size=len(y)))
    return x


READERS = pytest.mark.parametrize(
    "m", [whole, one_by_one, reversed_sides], ids=lambda m: m.__name__
)


@READERS
@pytest.mark.parametrize(
    "y",
    [
        [0, 1],
        (0.0, 1.0),
        range(2),
        np.array([False, True]),
        np.array([0, 1], np.uint8),
        np.array([0, 1], np.float32),
        pd.Series([7, 0, 1])[lambda s: s < 5],
        pd.Series([0, 1], index=[1, 0]),
        pd.Series([0, 1], dtype="Int64"),
        pd.Series([0, 1], dtype="Float64"),
        pd.Series([False, True], dtype="boolean"),
    ],
)
def test_every_container_of_data_gives_the_same_answer(m, y):
    x = m.posterior(y)["x"]
    assert (x.mean(), x.var()) == exactly((1 / 3, 1 / 3))


@READERS
@pytest.mark.parametrize(
    "y",
    [
        [2, math.nan],
        [None, 2],
        np.array([2, np.nan]),
        pd.Series([2, pd.NA], dtype="Int64"),
        pd.Series([2, pd.NA], dtype=object),
        np.ma.array([2, 99], mask=[False, True]),
    ],
)
def test_missing_entries_are_skipped_with_one_warning(m, y):
    with pytest.warns(soga.SogaWarning, match="1 observed entry is missing") as caught:
        x = m.posterior(y)["x"]
    assert len(caught) == 1
    assert (x.mean(), x.var()) == exactly((1, 0.5))


@READERS
@pytest.mark.parametrize("y", [[], np.empty(0), pd.Series([], dtype=float)])
def test_empty_data_gives_the_prior(m, y):
    post = m.posterior(y)
    assert (post["x"].mean(), post["x"].var(), post.log_evidence) == (0, 1, 0)


def test_a_column_against_a_row_is_refused():
    with pytest.raises(soga.ModelError, match=r"\(3,\).*\(3, 1\)"):
        whole.posterior(np.ones((3, 1)))


@READERS
def test_numbers_as_strings_are_refused(m):
    with pytest.raises(soga.ModelError, match=r"string '1\.5'"):
        m.posterior(["1.5", "2"])


def test_a_data_frame_serves_as_a_design_matrix():
    frame = pd.DataFrame({"one": 1.0, "x": np.arange(10.0), "y": np.arange(10.0) ** 2})[::-1]

    @soga.model
    def m(frame):
        w = gauss(0, 3, size=2)
        observe(gauss(frame[["one", "x"]] @ w, 1) == frame.y)
        return w

    x = frame[["one", "x"]].to_numpy()
    expected = np.linalg.solve(x.T @ x + np.eye(2) / 9, x.T @ frame.y)
    assert m.posterior(frame)["w"].mean() == exactly(expected)


@pytest.mark.parametrize(
    ("body", "option"),
    [
        ("x = 0\nfor i in range(10**9):\n    x += gauss(0, 1)\nreturn x", "max_turns"),
        ("x = 0\nwhile True:\n    x += 1\nreturn x", "max_turns"),
        ("x = 0\nwhile bernoulli(0.5) < 2:\n    x += gauss(0, 1)\nreturn x", "max_turns"),
        ("x = gauss(0, 1)\nwhile x > 0:\n    x += 1\nreturn x", "max_turns"),
        ("x = gauss(0, 1)\nwhile x != 0:\n    x += 1\nreturn x", "max_unroll"),
        ("def f(n):\n    return f(n + 1) + gauss(0, 1)\nreturn f(0)", "max_depth"),
        ("x = 0\nfor i in range(60):\n    x = 2 * x + bernoulli(0.5)\nreturn x", "max_states"),
        ("x = gauss(0, 1, size=10**9)\nreturn x", "max_nodes"),
        ("x = randint(0, 10**12)\nreturn x", "max_states"),
    ],
)
def test_endless_work_names_its_line_and_its_option(body, option):
    with pytest.raises(soga.LimitError, match=rf"{option}[\s\S]*line [2-4]"):
        program(body).options(**TRACED).posterior()


def test_endless_recursion_through_native_code_is_no_crash():
    @functools.cache
    def endless(n):
        return endless(n + 1)

    with pytest.raises(soga.LimitError, match="max_depth"):
        program("return gauss(endless(0), 1)", endless=endless).posterior()


def test_a_cache_that_outlives_the_call_may_not_draw():
    @functools.cache
    def strength(player):
        return gauss(0, 1)

    with pytest.raises(soga.ModelError, match="`strength` draws or observes"):
        program("return strength(0)", strength=strength).posterior()
    assert strength.cache_info().currsize == 0


def test_too_many_paths_without_source_name_their_option():
    scope = {}
    exec(
        "import soga\ndef m():\n    return sum(1 for _ in range(60) if soga.bernoulli(0.5))", scope
    )
    with pytest.raises(soga.LimitError, match="max_paths"):
        soga.model(scope["m"], max_paths=100).posterior()


def test_each_limit_can_be_raised():
    m = program("def f(n):\n    return n and f(n - 1) + bernoulli(1)\nreturn f(1500)")
    with pytest.raises(soga.LimitError):
        m.posterior()
    assert only(m.options(max_depth=2000).posterior()).mean() == 1500


def test_long_and_deep_programs_need_no_deep_stack():
    chain = "".join(f"if d == {i}:\n    x = {i}\nel" for i in range(150))
    assert only(
        program(f"d = randint(0, 150)\n{chain}se:\n    x = 150\nreturn x").posterior()
    ).mean() == exactly(75)
    long_sum = " + ".join(["gauss(1, 1)"] * 900)
    assert only(program(f"return {long_sum}").posterior()).var() == exactly(900)


def mean_of(m, post):
    return m.posterior()["a"].mean(), post["a"].mean()


def test_a_model_and_its_posterior_reach_a_spawned_process():
    m = paper_models.true_skills.options(order=4)
    post = m.posterior()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(mean_of, m, post).result() == (post["a"].mean(),) * 2


def test_models_from_text_and_errors_can_be_pickled():
    m = soga.from_source("def m():\n    return gauss(centre, 1)", {"centre": 3})
    assert only(pickle.loads(pickle.dumps(m)).posterior()).mean() == 3
    with pytest.raises(soga.ModelError) as caught:
        program("return gauss(0, -1)").posterior()
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_threads_do_not_disturb_each_other():
    barrier, limit = threading.Barrier(4), sys.getrecursionlimit()

    def work(centre):
        barrier.wait()
        return [one_by_one.posterior([centre] * 300)["x"].mean() for _ in range(5)]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, range(4)))
    assert np.array(found) == exactly(np.outer(range(4), [300 / 301] * 5))
    assert sys.getrecursionlimit() == limit


def test_an_interrupt_leaves_the_model_usable():
    interrupts = [KeyboardInterrupt]

    class Data:
        def __iter__(self):
            yield 2
            if interrupts:
                raise interrupts[0]

    with pytest.raises(KeyboardInterrupt):
        one_by_one.posterior(Data())
    interrupts.clear()
    assert one_by_one.posterior(Data())["x"].mean() == exactly(1)
    assert isinstance(gauss(0, 1), float)


def test_calling_a_model_gives_a_prior_draw():
    np.random.seed(0)
    draws = [one_by_one([50.0]) for _ in range(300)]
    assert stats.kstest(draws, stats.norm.cdf).pvalue > 0.001


def test_a_model_runs_as_python_under_a_debugger():
    lines = []

    def debugger(frame, event, _):
        if frame.f_code is one_by_one.__wrapped__.__code__:
            lines.append(frame.f_locals.get("x"))
            return debugger
        return None

    previous = sys.gettrace()
    sys.settrace(debugger)
    try:
        value = one_by_one([1.0])
    finally:
        sys.settrace(previous)
    assert lines[-1] == value


def test_prior_ignores_observations():
    assert one_by_one.prior([50.0])["x"].mean() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 1}, "from 2 to 12"),
        ({"order": 13}, "from 2 to 12"),
        ({"order": "best"}, "from 2 to 12"),
        ({"tolerance": 0}, "positive"),
        ({"max_components": 0}, "positive integer"),
        ({"ordre": 2}, "no option `ordre`"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(soga.ModelError, match=message):
        one_by_one.options(**options)

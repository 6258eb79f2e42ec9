"""A loop that is kept whole means what unrolling it means."""

import dataclasses
import enum
import math
import random
import warnings
from collections import Counter

import numpy as np
import pytest
from scipy.special import expit

import soga
from soga import bernoulli, gauss, half_normal, observe, poisson
from soga.graph.loops import Loop, expanded, observes
from soga.graph.nodes import Observe, Weigh
from soga.inference import driver
from soga.inference.exact import chains
from soga.rewrites import pipeline
from soga.tracer import entry

TURNS = 60


def traced(model, *args, advance=lambda done, total: None):
    return entry.trace(model._request(args, {}), 16, advance, keep_loops=True).graph


def loops_of(graph):
    return [node for node in graph.nodes if type(node) is Loop]


def outcome(model, args, rewrites):
    """The posterior or the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = driver.infer(model._request(args, {}), rewrites)
        except soga.SogaError as error:
            found = error
    return found, [str(w.message) for w in caught if issubclass(w.category, soga.SogaWarning)]


def assert_same(model, *args):
    """Gives whether a loop was kept, and whether it was solved as a chain."""
    want, warned = outcome(model, args, pipeline.OPTIONAL - {"loops"})
    got, also_warned = outcome(model, args, pipeline.OPTIONAL)
    assert also_warned == warned
    if isinstance(want, Exception) or isinstance(got, Exception):
        assert (type(got), str(got)) == (type(want), str(want))
        return False, False
    close = dict.fromkeys(["rel", "abs"], 1e-7 if want.exact else 0.02)
    assert got.names == want.names
    assert got.log_evidence == pytest.approx(want.log_evidence, **close)
    graph = traced(model, *args)
    for name, result in graph.results.items():
        if result.labels:
            for label in result.labels:
                assert got[name].pmf(label) == pytest.approx(want[name].pmf(label), **close)
            continue
        assert np.ravel(got[name].mean()) == pytest.approx(np.ravel(want[name].mean()), **close)
        assert np.ravel(got[name].var()) == pytest.approx(np.ravel(want[name].var()), **close)
    solution = chains.solve(graph, model._options, lambda done, total: None)
    return bool(loops_of(graph)), solution is not None


HEADS = [
    "for t, v in enumerate(y):",
    "for t in range(len(y)):\n        v = y[t]",
    "for t in range(2, len(y)):\n        v = y[t]",
    "for t, (v, _) in enumerate(zip(y, u), 0):",
    "for t, v in zip(range(len(y)), y):",
]
DATA = [
    *("u[t]", "u[t - 1]", "0.5", "X[t, 1]", "X[t][0]", "g[t]", "t / 60", "math.sin(t)"),
    *("count / 50", "before", "np.log1p(abs(u[t]))", "[0.3, -0.2, 0.0][g[t]]", "max(u[t], 0)"),
    *("by_name[names[t]]", "rows[t]['a']", "X[t] @ np.ones(2)", "float(u[t] > 0)", "t % 3 - 1"),
]
SCALES = ["1.0", "0.7", "w[t]", "1 + u[t] ** 2", "w[t] * (t != 7)", "2 if g[t] else 1"]
TESTS = ["t", "t > 30", "g[t] == 1", "u[t] > 0", "v is not None", "names[t] != 'b'", "t % 2"]
FAULTS = [
    *("x += gauss(0, 40.5 - t)", "z = 1 / (t - 45)", "z = math.log(50 - t)", "z = u[t + 1]"),
    *("assert t < 55", "z = by_name[names[t] + 'x' * (t == 50)]", "observe(t != 33)"),
    *(
        "u[t - 1] += 0.1",
        "count += len(xs)",
        "before = sum(X[t])",
        "z = undefined if t > 40 else 0",
    ),
]
GAUSSIAN = [
    *("x += gauss({d}, {s})", "x = 0.9 * x + gauss(0, {s}) + b * ({d})", "x = step(x, {d})"),
    *("observe(gauss(x, {s}) == v)", "observe(gauss(x + a[g[t]], 1) == v)", "xs.append(x)"),
    *("observe(x * ({d}) + gauss(b, {s}) == v)", "x, slope = x + slope, gauss(0.5 * slope, 0.1)"),
    *("xs.append(gauss(0.5 * xs[-1] + 0.2 * xs[-2], {s}))", "observe(gauss(xs[-1], 1) == v)"),
    *("box['x'] = gauss(0.8 * box['x'], 1); observe(gauss(box['x'], {s}) == v)", "z = x + ({d})"),
    *("pair = F @ pair + gauss(0, 0.3, size=2); observe(gauss(pair, 1) == X[t])",),
    *("path[t + 1] = gauss(0.9 * path[t], {s}); observe(gauss(path[t + 1], 1) == v)",),
    *("observe(gauss(X[t] @ a[:2], {s}) == v)", "observe(gauss(b * ({d}) + a[g[t]], {s}) == v)"),
]
DISCRETE = [
    *(
        "k = categorical(MOVES[k])",
        "observe(gauss([-1, 0, 2][k] * ({d}), {s}) == v)",
        "ks.append(k)",
    ),
    *("observe(poisson([1, 2, 4][k] * w[t]) == g[t])", "if bernoulli(0.1):\n            k = 0"),
    *("observe(categorical(MOVES[k]) == g[t])", "k = (k + bernoulli(expit({d}))) % 3"),
    *(
        "observe(student_t(4, k + ({d}), w[t]) == v)",
        "observe(bernoulli(expit(c * ({d}))) == g[t] % 2)",
    ),
    *(
        "observe(gauss(({d}) if bernoulli(0.3) else c, {s}) == v)",
        "on = bernoulli(0.9 if on else 0.2) == 1",
    ),
    "sky = 'rain' if bernoulli(0.7 if sky == 'rain' else 0.2) else 'sun'",
    "observe(gauss(2.0 if sky == 'rain' else on, 1) == v)",
    "if k == g[t]:\n            observe(bernoulli(0.6))",
]
COMMON = ["count += 1", "before = u[t]", "seen.append((t, u[t]))", "if {t}:\n            continue"]
SOURCE = """
import math
import numpy as np
from scipy.special import expit
from soga import *
MOVES = [[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.0, 0.7]]
F = np.array([[0.9, 0.1], [0.0, 0.8]])
def step(x, push):
    return gauss(0.5 * x + push, 1)
def generated(y, u, w, g, X, names, rows):
    x, slope, b, a = 0.0, gauss(0, 1), gauss(1, 2), gauss(0, 1, size=3)
    xs, box, pair = [0.0, gauss(0, 1)], dict(x=0.0), np.zeros(2)
    path = np.zeros(len(y) + 1) if type(u) is list else [0.0] * (len(y) + 1)
    k, c, ks, on, sky = 0, randint(-1, 1), [], False, "sun"
    count, before, seen, z, by_name = 0, 0.0, [], 0.0, dict(a=0.1, b=-0.4)
    {head}
        {body}
    plain = [count, before, t, len(seen), len(xs), seen[len(seen) // 2][1] if seen else 0]
    return {results}, plain
"""


def generated(seed):
    pick, rng = random.Random(seed), np.random.default_rng(seed)
    is_gaussian = pick.random() < 0.55
    lines = pick.sample(GAUSSIAN if is_gaussian else DISCRETE, pick.randint(1, 4))
    lines += pick.sample(COMMON, pick.randint(0, 2)) + pick.sample(FAULTS, pick.random() < 0.2)
    pick.shuffle(lines)
    for place, line in enumerate(lines):
        if pick.random() < 0.2:
            line = "if {t}:\n            " + line.replace("\n", "\n    ")
        lines[place] = line.format(d=pick.choice(DATA), s=pick.choice(SCALES), t=pick.choice(TESTS))
    if is_gaussian:
        results = [
            "x",
            "b",
            "a",
            "xs",
            "z",
            "pair",
            "box['x']",
            "path",
            "xs[-1] - xs[1]",
            "x + gauss(0, 1)",
        ]
    else:
        results = ["k", "c", "on", "sky", "ks[-3:]", "sum(ks[:4])", "categorical(MOVES[k])"]
    source = SOURCE.format(
        head=pick.choice(HEADS),
        body="\n        ".join(lines),
        results=", ".join(pick.sample(results, 2)),
    )
    y, u = rng.normal(size=(2, TURNS))
    y[rng.random(TURNS) < pick.choice([0, 0.15])] = np.nan
    columns = [
        y,
        u,
        rng.uniform(0.5, 2, TURNS),
        rng.integers(0, 3, TURNS),
        rng.normal(size=(TURNS, 2)),
    ]
    if pick.random() < 0.5:
        columns = [column.tolist() for column in columns]
        columns[0] = [None if v != v else v for v in columns[0]]
        columns[4] = np.array(columns[4])
    names = pick.choices("ab", k=TURNS)
    return source, [*columns, names, [{"a": v, "id": str(v)} for v in u.tolist()]]


def test_generated_loops_give_the_results_warnings_and_errors_of_unrolling():
    tally = Counter()
    for seed in range(25):
        source, args = generated(seed)
        try:
            kept, solved = assert_same(soga.from_source(source), *args)
        except AssertionError as error:
            error.add_note(f"seed {seed}\n{source}")
            raise
        tally.update(kept=kept, solved=solved)
    assert tally["kept"] >= 10
    assert tally["solved"] >= 5


DATUM = np.random.default_rng(0).normal(size=(3, 200))


def test_a_million_turns_count_against_neither_limit():
    @soga.model(max_turns=100, max_nodes=100)
    def level(readings):
        x = 0.0
        for y in readings:
            x += gauss(0, 1)
            observe(gauss(x, 1) == y)
        return x

    (loop,) = loops_of(traced(level, np.sin(np.arange(1_000_000))))
    assert loop.turns == 999_999
    with pytest.raises(soga.LimitError, match="max_nodes"):
        expanded(traced(level, DATUM[0]), max_nodes=100)


def test_a_regression_loop_becomes_the_node_of_its_array_form():
    @soga.model
    def regression(x, y):
        a, b, sigma = gauss(0, 1), gauss(0, 1), half_normal(1)
        for i in range(len(y)):
            observe(gauss(a + b * x[i], sigma) == y[i])
        return a, b

    x, y, _ = DATUM
    _, node = expanded(traced(regression, x, y)).nodes
    assert type(node) is Observe
    assert node.forms[0].matrix() == pytest.approx(np.column_stack([np.ones(200), x]))
    assert node.forms[0].const == pytest.approx(-y)


@pytest.mark.parametrize("family", ["logistic", "counts"])
def test_a_generalised_linear_loop_becomes_one_likelihood(family):
    @soga.model
    def regression(x, group, y):
        b, a = gauss(0, 1), gauss(0, 1, size=3)
        for row, own, seen in zip(x, group, y, strict=True):
            score = a[own] + b * row
            observe(
                (bernoulli(expit(score)) if family == "logistic" else poisson(np.exp(score)))
                == seen
            )
        return b, a

    args = DATUM[0], np.arange(200) % 3, (DATUM[1] > 0) * 1
    assert [type(node) for node in expanded(traced(regression, *args)).nodes] == [Weigh]
    assert assert_same(regression, *args)[0]


def test_a_recursion_that_is_not_linear_is_kept():
    @soga.model
    def volatility(y):
        memory, scale = [0.2, 0.6][bernoulli(0.5)], 1.0
        level = gauss(0, 1)
        for t in range(1, len(y)):
            scale = math.sqrt(0.3 + 0.2 * y[t - 1] ** 2)
            level = memory * level + gauss(0, scale)
            observe(gauss(level, 1) == y[t])
        return level, memory, scale

    assert assert_same(volatility, DATUM[0, :TURNS])[0]


def test_data_frames_are_read_by_column_and_by_row():
    frame = pytest.importorskip("pandas").DataFrame({"x": DATUM[0], "y": DATUM[1]})

    @soga.model
    def three_ways(frame):
        b = gauss(0, 1)
        for row in frame.itertuples():
            observe(gauss(b * row.x, 1) == row.y)
        for x, y in zip(frame.x, frame["y"], strict=True):
            observe(gauss(b * x, 2) == y)
        for i in range(len(frame)):
            observe(gauss(b * frame.x[i], 3) == frame["y"][i])
        return b

    assert len(loops_of(traced(three_ways, frame))) == 3
    assert_same(three_ways, frame)


class Side(enum.Enum):
    LEFT, RIGHT = 1, 2


@dataclasses.dataclass
class Walker:
    place: float = 0.0

    def move(self):
        self.place = gauss(self.place, 1)


def behind(items):
    return len(items[1:])


CASES = {
    "observe(gauss(x, 1 if sides[t] is Side.LEFT else 2) == y[t])": True,
    "walker.move(); observe(gauss(walker.place + x, 1) == y[t])": True,
    "observe(gauss(x + sum(y[max(t, 3) - 3 : max(t, 3)]), 1) == y[t])": True,
    "xs.append(gauss(xs[t], 1)); observe(gauss(xs[t + 1] + x, 1) == y[t])": True,
    "observe(gauss(x + isinstance(y[t], float), 1) == y[t])": True,
    "observe(gauss(x + late[t % 2], 1) == y[t])": True,
    "observe(gauss(x, 1) == next(stream))": False,
    "observe(gauss(x, 1) == queue.pop())": False,
    "path[t + 1] = gauss(path[t] + path[0], 1); observe(gauss(path[t + 1] + x, 1) == y[t])": True,
    "path[t + 1] = gauss(path[t] + path[-1], 1); observe(gauss(path[t] + x, 1) == y[t])": False,
    "path[t + 1] = gauss(path.mean(), 1); observe(gauss(path[t] + x, 1) == y[t])": False,
    "observe(once)": False,
    "y[t] += 1; observe(gauss(x, 1) == y[t - 1])": False,
    "row = rows[t]; row -= 1; observe(gauss(x, 1) == rows[t - 1][0])": False,
    "xs.append(x); observe(gauss(x, 1 + behind(xs)) == y[t])": False,
    "observe(gauss(x, 1) == y[t]); observe(np.exp(gauss(x, 1)) == abs(y[t]))": False,
    "observe(gauss(x, y[t] + 9 - 20 * (t == 50)) == y[t])": False,
    "observe(poisson(2) == t - 1 - (t == 0) * -1 - 99 * (t == 50))": False,
    "observe(gauss(x, 1) == y[t]); z = np.log(x * (t != 50))": False,
}
ONE_LINE = """
def one_line(y, sides, rows):
    x, xs, walker, late = gauss(0, 1), [0.0], Walker(), gauss(0, 1, size=2)
    path = np.ones(len(y) + 1)
    stream, queue, once = iter(y), list(y), gauss(x, 1) == 2
    for t in range(len(y)):
        {}
    return x, late, path, rows[-1][0], y[-1]
"""


@pytest.mark.parametrize(("line", "is_kept"), CASES.items())
def test_a_loop_is_kept_only_where_that_changes_nothing(line, is_kept):
    model = soga.from_source(ONE_LINE.format(line), vars(soga) | globals())
    sides = [Side(1 + t % 2) for t in range(TURNS)]
    rows = DATUM[:2, :TURNS].T.copy()
    assert assert_same(model, DATUM[0, :TURNS].tolist(), sides, rows)[0] == is_kept


def test_printing_happens_once_for_each_turn(capsys):
    @soga.model
    def noisy():
        x = gauss(0, 1)
        for t in range(100):
            x += gauss(0, 1)
            if t > 90:
                print("late")
        return x

    traced(noisy)
    assert capsys.readouterr().out == "late\n" * 9


def test_a_strict_zip_still_checks_its_lengths():
    @soga.model
    def uneven(x, y):
        b = gauss(0, 1)
        for row, seen in zip(x, y, strict=True):
            observe(gauss(b * row, 1) == seen)
        return b

    with pytest.raises(soga.ModelError, match="shorter"):
        traced(uneven, DATUM[0], DATUM[1, :-1])


def test_an_interrupt_while_a_body_is_traced_is_not_swallowed():
    def interrupt(done, total):
        raise KeyboardInterrupt

    model = soga.from_source(
        ONE_LINE.format("observe(gauss(x, 1) == y[t])"), vars(soga) | globals()
    )
    with pytest.raises(KeyboardInterrupt):
        traced(model, DATUM[0], [], DATUM, advance=interrupt)


@pytest.mark.parametrize("line", ["observe(gauss(x, 1) == y[t])", "x += gauss(y[t], 1)"])
def test_a_kept_loop_observes_if_its_body_does(line):
    model = soga.from_source(ONE_LINE.format(line), vars(soga) | globals())
    (loop,) = loops_of(traced(model, DATUM[0], [], DATUM))
    assert observes(loop) == ("observe" in line)

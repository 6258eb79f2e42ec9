"""Data as people hold it: columns of tables, with gaps, dates and an index."""

import datetime

import numpy as np
import pytest

import soga
from tests.support import TRACED, exactly, only, program

pd = pytest.importorskip("pandas")
NAN = np.nan


def mean_of(body, **names):
    return only(program(body, pd=pd, **names).posterior()).mean()


def columns():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    return [polars.Series, arrow.array, lambda v: arrow.chunked_array([v]), pd.array, list]


@pytest.mark.parametrize("order", ["auto", 2])
@pytest.mark.parametrize("mean", ["b * x", "x * b", "b * np.asarray(x, float)[:, None] @ [1]"])
def test_columns_of_any_library_are_data_and_a_missing_row_is_skipped(mean, order):
    for make in columns()[: 3 if "asarray" in mean else None]:
        body = f"b = gauss(0, 10)\nobserve(gauss({mean}, 1) == y)\nreturn b"
        if make is list:
            body = body.replace("b * x", "b * np.array(x)").replace("x * b", "np.array(x) * b")
        model = program(body, x=make([1, None, 2]), y=make([1.0, None, 2.0]))
        with pytest.warns(soga.SogaWarning, match="1 observed entry is missing") as caught:
            assert only(model.options(order=order).posterior()).mean() == exactly(5 / 5.01)
        assert len(caught) == 1


def test_a_polars_frame_is_a_matrix():
    frame = pytest.importorskip("polars").DataFrame({"u": [1, 2], "v": [3.0, 4.0]})
    assert mean_of("return frame @ gauss([1, 10], 1)", frame=frame) == exactly([31, 42])
    with pytest.raises(soga.ModelError, match="Keep them in an array"):
        body = "return frame.with_columns(mu=gauss(0, 1) * frame['u'])"
        program(body, frame=frame).options(**TRACED).posterior()


OBSERVATIONS = [
    "observe(gauss(b * x, 1) == y)",
    "observe(gauss(b + x, 1) == y)",
    "observe(gauss(b, x) == y)",
    "observe(b * x + gauss(0, 1, size=len(x)) == y)",
    "observe(poisson(np.exp(b * x)) == y)",
    "observe(binomial(x + 1, special.expit(b)) == y)",
    "for u, v in zip(x, y): observe(gauss(b * u, 1) == v)",
    "for u, v in zip(x, y): observe(gauss(b + u, 1) == v)",
    "for u, v in zip(x, y): observe(gauss(b, u) == v)",
    "for u, v in zip(x, y):\n    rate = math.exp(1 + b * u)\n    observe(poisson(rate) == v)",
    "observe(gauss(np.array([b * u for u in x]), 1) == y)",
    "observe(poisson(abs(b * x)) == y)",
    "for u, v in zip(b * x, y): observe(gauss(u, 1) == v)",
]


@pytest.mark.parametrize("observation", OBSERVATIONS)
def test_a_row_without_an_outcome_needs_no_predictor(observation):
    body = f"b = gauss(0, 1)\n{observation}\nreturn b"
    complete = mean_of(body, x=np.array([1.0, 2]), y=np.array([1.0, 3]))
    with pytest.warns(soga.SogaWarning, match="1 observed entry is missing"):
        gapped = mean_of(body, x=np.array([1, NAN, 2]), y=np.array([1, NAN, 3]))
    assert gapped == pytest.approx(complete, abs=1e-6)


@pytest.mark.parametrize("observation", OBSERVATIONS)
def test_a_missing_predictor_beside_an_outcome_is_an_error(observation):
    message = "nan" if "zip(x" in observation else "row 1 "
    with pytest.raises(soga.ModelError, match=message) as caught:
        body = f"b = gauss(0, 1)\n{observation}\nreturn b"
        mean_of(body, x=np.array([1, NAN, 2]), y=np.array([1.0, 2, 3]))
    assert caught.value.site.line == 3 + ("rate" in observation)


@pytest.mark.parametrize("use", ["v", "v + 1", "1 if v > 0 else 0", "[1, 2][v]", "gauss(v, 1)"])
def test_a_value_made_from_a_missing_one_is_an_error_wherever_it_is_used(use):
    with pytest.raises(soga.ModelError, match="not a finite number") as caught:
        mean_of(f"v = gauss(0, 1) * np.nan\nreturn {use}")
    assert caught.value.site.line == 2


DAYS = np.array([1, 2], "m8[D]").astype("m8[ns]")
DATES = np.datetime64("2020-01-01") + DAYS


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DATES,
        pd.Series(DAYS),
        pd.Series(DATES).dt.tz_localize("UTC"),
        [datetime.date(2020, 1, 1)] * 2,
    ],
)
@pytest.mark.parametrize(
    "line",
    [
        "observe(exponential(r, size=2) == times)",
        "for t in times: observe(exponential(r) == t)",
        "observe(gauss(r * np.asarray(times), 1) == [1, 2])",
        "observe(gauss(times, r) == [1, 2])",
    ],
)
def test_dates_and_durations_are_refused_with_the_line_that_converts_them(times, line):
    with pytest.raises(soga.ModelError, match="timedelta64"):
        mean_of(f"r = gamma(1, 1)\n{line}\nreturn r", times=times)


FRAME = pd.DataFrame(
    {"g": list("uvu"), "x": [1.0, 2, 4], "z": [3.0, 5, 6], "gap": [1, NAN, 2]}, index=[2, 0, 1]
)
FRAME["c"] = FRAME.g.astype("category")


def agrees_with_pandas(text):
    """Draws with no spread must give what pandas gives for their values."""
    body = "b = 2 + 1e-9 * gauss(0, 1)\na = {'u': b, 'v': 3 * b}\nf = frame.copy()\n"
    body += "l = gauss([2, 6], 1e-9, labels=f.g)\n" + text
    model = program(body, frame=FRAME, pd=pd)
    assert only(model.posterior()).mean() == pytest.approx(np.asarray(model()), abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "return f.g.map(a) * f.x",
        "return f.c.map(a).astype(float).std()",
        "return f.c.map(lambda key: a[key]).astype(float)",
        "return f.g.map(lambda key: a[key])",
        "return f.x.apply(lambda x: x * b)",
        "return l[f.c] * f.x",
        "return f.assign(mu=b * f.x).mu",
        "return f.assign(mu=b, nu=lambda d: d.mu * d.z, w=1)['nu'].sum()",
        "return f.assign(mu=f.g.map(a)).groupby('g')['mu'].sum()['u']",
        "f['mu'] = b * f.x\nreturn gauss(f['mu'], 1e-9) + f.z",
        "return (b * f[['x', 'z']]).std()",
        "return (b * f[['x', 'z']]).sum(axis='columns') * f.x",
        "return (b * f[['x', 'z']]).mean(axis=1)[f.x > 1] + f.z[f.x > 1]",
        "return (b * f[['x', 'z']])['z'].cumsum() - f.x",
        "return (f[['x', 'z']] @ np.array([b, 1])) * f.x",
        "return (b * f.x).to_numpy() * f.z.sort_index()",
        "return np.std(b * f.x)",
        "return np.asarray(b * f.x).std()",
    ],
)
def test_the_answer_is_that_of_pandas(text):
    agrees_with_pandas(text)


@pytest.mark.parametrize(
    "text", ["(b * f.gap).sum()", "(b + f.gap).mean()", "np.sum(b * f[['x', 'gap']], axis=1)"]
)
def test_missing_entries_are_left_out_of_a_reduction_with_a_warning(text):
    with pytest.warns(soga.SogaWarning, match="missing entries"):
        agrees_with_pandas(f"return {text}")


@pytest.mark.parametrize(
    "text",
    [
        "b * f.x * f.z.sort_index()",
        "(b * f.x)[1:] - (b * f.x)[:-1]",
        "(b * f.x) @ f.z.sort_index()",
        "(b * f.x)[0]",
        "f.assign(mu=b * f.x.sort_index()).mu",
    ],
)
def test_reading_by_position_warns_where_pandas_would_match_labels(text):
    with pytest.warns(soga.SogaWarning, match="by position"):
        mean_of(f"b = gauss(1, 1)\nreturn {text}", f=FRAME)


@pytest.mark.parametrize(
    "condition",
    [
        "bernoulli(p) == np.ones(10)",
        "bernoulli(p, size=2) == np.ones((5, 2))",
        "poisson(p) < np.arange(3, 6)",
    ],
)
def test_one_draw_against_many_data_warns(condition):
    with pytest.warns(soga.SogaWarning, match="size"):
        mean_of(f"p = beta(2, 1)\nobserve({condition})\nreturn p")


BY_LABEL = [
    "observe(gauss(a[g], 1) == y)",
    "observe(a[g] + gauss(0, 1, size=len(y)) == y)",
    "observe(gauss(np.array([a[k] for k in g]), 1) == y)",
    "for k, v in zip(g, y): observe(gauss(a[k], 1) == v)",
    "for i in range(len(y)): observe(gauss(a[g[i]], 1) == y[i])",
]


def libraries():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    return {"`.fillna`": pd.Series, "`.drop_nulls`": polars.Series, "`.drop_null`": arrow.array}


@pytest.mark.parametrize("repeats", [1, 50])
@pytest.mark.parametrize("observation", BY_LABEL)
def test_a_row_without_an_outcome_needs_no_label(observation, repeats):
    body = f"a = gauss(0, 1, labels=g)\n{observation}\nreturn a"
    for make in libraries().values():
        g, y = make(["u", None, "v", "u"] * repeats), make([1.0, None, 2.0, 3.0] * repeats)
        with pytest.warns(soga.SogaWarning, match=f"{repeats} observed entr"):
            found = mean_of(body, g=g, y=y)
        assert found == exactly([4 * repeats / (2 * repeats + 1), 2 * repeats / (repeats + 1)])


@pytest.mark.parametrize("rows", [3, 200])
@pytest.mark.parametrize("observation", BY_LABEL)
def test_a_missing_label_beside_an_outcome_names_its_row(observation, rows):
    body = f"a = gauss(0, 1, labels=g)\n{observation}\nreturn a"
    for remedy, make in libraries().items():
        with pytest.raises(soga.ModelError, match="label in row 2 ") as caught:
            mean_of(body, g=make([7, 8, None] + [7] * (rows - 3)), y=make([1.0] * rows))
        assert remedy in caught.value.remedy
        assert caught.value.site.line == 3


@pytest.mark.parametrize("rows", ["a[g, 1]", "a[g][:, 1]", "np.array([a[k][1] for k in g])"])
@pytest.mark.parametrize("repeats", [1, 20])
def test_a_missing_label_leaves_a_whole_row_of_a_matrix_undefined(rows, repeats):
    body = f"""
        a = gauss(0, 1, labels=g)[:, None] * [3, 1]
        observe(gauss({rows}, 1) == y)
        return a['u', 1]
    """
    with pytest.warns(soga.SogaWarning, match="missing"):
        found = mean_of(body, g=["u", None] * repeats, y=[2, None] * repeats)
    assert found == exactly(2 * repeats / (repeats + 1))

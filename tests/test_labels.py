"""Draws with `labels=` are looked up by label, and their results keep the labels."""

import pickle

import numpy as np
import pytest

import soga
from tests.support import exactly, only, program
from tests.test_large_arrays import graph_of

pd = pytest.importorskip("pandas")


def column(kind, values):
    if kind == "polars":
        return pytest.importorskip("polars").Series(values)
    if kind == "arrow":
        return pytest.importorskip("pyarrow").chunked_array([values])
    return {"list": list, "array": np.array, "series": pd.Series}[kind](values)


@pytest.mark.parametrize("kind", ["list", "array", "series", "polars", "arrow"])
@pytest.mark.parametrize("names", [["w", "u", "v"], [2, 0, 1], [1990, 1970, 1980]])
def test_a_column_looks_its_effects_up(kind, names):
    groups = column(kind, [names[i] for i in (0, 1, 0, 2, 0)])
    body = "a = gauss(0, 1, labels=groups)\nobserve(gauss(a[groups], 1) == [1, 4, 2, 6, 1])\n"
    assert graph_of(body + "return a", groups=groups).results["a"].names == tuple(names)
    means = only(
        program(body + "return [a[n] for n in names]", groups=groups, names=names).posterior()
    ).mean()
    assert means == exactly([4 / 4, 4 / 2, 6 / 2])


def test_categories_give_the_order_and_include_unseen_ones():
    groups = pd.Series(pd.Categorical(["b", "a"], categories=["c", "a", "b"]))
    graph = graph_of("a = poisson(1, labels=groups)\nreturn a", groups=groups)
    assert graph.results["a"].names == ("c", "a", "b")


@pytest.mark.parametrize(
    "text",
    [
        "gauss(0, 1) + half_normal(1) * z",
        "np.exp(z)",
        "gauss(z, 1)",
        "z - z.mean()",
        "np.where(z > 0, z, 0)",
        "z.copy()",
        "z[:, None] * np.ones(3)",
    ],
)
def test_labels_pass_through_what_works_item_by_item(text):
    body = f"z = gauss(0, 1, labels=[7, 3])\nout = {text}\nreturn out"
    assert graph_of(body).results["out"].names == (7, 3)
    assert program(body)().labels.names == (7, 3)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a[0]", 20),
        ("a[[1, 0, 0]].sum()", 50),
        ("list(a)[0]", 10),
        ("list(reversed(a))[0]", 30),
        ("a[1:][0]", 20),
        ("np.sort(a)[0]", 10),
        ("np.asarray(a)[0]", 10),
        ("a[np.array([True, False, True])].sum()", 40),
        ("a[5 * bernoulli(1 - 1e-15)]", 30),
        ("a @ [1, 0, 0]", 10),
        ("(a[:, None] * [1, 2])[5, 1]", 60),
        ("a.__setitem__(0, 2) or a.sum()", 42),
    ],
)
def test_whole_numbers_are_labels_in_inference_as_in_plain_python(text, expected):
    model = program(f"a = gauss([10, 20, 30], 0, labels=[1, 0, 5])\nreturn {text}")
    assert model() == expected
    assert only(model.posterior()).mean() == exactly(expected)


def test_a_random_label_is_looked_up():
    body = "a = gauss([1, 5], 1, labels=['u', 'v'])\nreturn a[['v', 'u'][bernoulli(0.25)]]"
    assert only(program(body).posterior()).mean() == exactly(4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a['Henepin']", "Did you mean 'Hennepin'"),
        ("a[['Anoka', None]]", "row 1 .* is missing"),
        ("gauss(0, 1, labels=[3, 4])[0]", "0 is not among the labels"),
        ("gauss(0, 1, labels=[1.0, np.nan])[np.nan]", "row 1 .* is missing"),
        ("gauss(0, 1, labels=[None])", "row 0 .* is missing"),
        ("a[None]", "label that is looked up is missing"),
        ("gauss(0, 1, labels=3)", "one column"),
        ("a + gauss(0, 1, labels=['Anoka', 'Hennepin'])", "different labels"),
        ("gauss(a, 1, labels=['Anoka', 'Hennepin'])", "different labels"),
    ],
)
def test_bad_labels_are_errors(text, message):
    model = program(f"a = gauss(0, 1, labels=['Hennepin', 'Anoka'])\nreturn {text}")
    for run in (model, model.posterior):
        with pytest.raises(soga.ModelError, match=message):
            run()


@pytest.mark.parametrize("text", ["gauss(u, 1, labels=names)", "gauss(0, 1, labels=names) + u"])
def test_a_series_with_the_labels_in_another_order_warns(text):
    model = program(f"return {text}", u=pd.Series({"a": 1.0, "b": 2.0}), names=["b", "a"])
    with pytest.warns(soga.SogaWarning, match="another order"):
        model.posterior()


def test_a_labelled_sample_prints_and_pickles():
    sample = soga.gauss([1, 2], 0, labels=[1, 0])
    assert pickle.loads(pickle.dumps(sample))[0] == 2
    assert "{1: 1.0, 0: 2.0}" in repr(sample)


def test_labels_and_dtypes_survive_a_random_branch():
    body = "a = gauss([1, 5], 1, labels=[1, 0])\nb = a if bernoulli(0.5) else 3 * a\nreturn b[0]"
    assert only(program(body).posterior()).mean() == exactly(10)
    body = "b = np.zeros(2) if bernoulli(0.5) else np.ones(2)\nb[0] = 0.5\nreturn b.sum()"
    assert only(program(body).posterior()).mean() == exactly(1)


def test_a_result_keeps_its_labels_as_a_prior():
    earlier = only(program("return gauss([1, 5], 1, labels=[1, 0])").posterior())
    model = soga.from_source("def later(a):\n    return a[0]")
    assert only(model.posterior(earlier)).mean() == exactly(5)


def test_labels_are_the_first_axis_and_a_size_is_the_rest():
    found = only(program("return gauss([3, 7], 1, labels=list('aba'), size=2)").posterior())
    assert found.shape == (2, 2) and found["b"].mean() == pytest.approx([3, 7])

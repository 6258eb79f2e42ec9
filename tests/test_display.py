"""Graphs, steps, HTML and plots."""

import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import soga
from examples import data, paper_models, statistical_models
from tests.support import exactly, only, program

HOSTILE = '<script>"&amp;\\n$\\nosuchcommand{$</script>'


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_graph_has_the_papers_nodes_and_edges():
    graph = program(
        "x = gauss(0, 1)\nif x > 0:\n    x += 1\nelse:\n    observe(x > -1)\nprune(1)\nreturn x"
    ).cfg()
    kinds = ["entry", "state", "test", "state", "observe", "prune", "exit"]
    assert [(node.kind, node.line) for node in graph.nodes] == list(
        zip(kinds, [1, 2, 3, 4, 6, 7, 8], strict=True)
    )
    assert sorted(graph.edges) == [
        (0, 1, ""),
        (1, 2, ""),
        (2, 3, "true"),
        (2, 4, "false"),
        (3, 5, ""),
        (4, 5, ""),
        (5, 6, ""),
    ]


def test_a_long_loop_is_folded():
    graph = statistical_models.outlier_filter.cfg(data.walk(500))
    assert len(graph.nodes) == 2003
    assert graph.to_svg().count("<rect") == graph.to_dot().count("fillcolor") == 7
    assert "500 times" in graph.to_svg()


def test_a_model_without_source_still_has_a_graph():
    scope = {}
    exec(
        (
            "import soga\n@soga.model\ndef m():\n    x = soga.gauss(0, 1)\n"
            "    soga.observe(x > 0)\n    return x"
        ),
        scope,
    )
    assert [node.kind for node in scope["m"].cfg().nodes] == ["entry", "observe", "exit"]
    with pytest.raises(soga.ModelError, match="cannot be read"):
        scope["m"].steps()


def test_names_and_source_stay_text():
    model = program(
        (
            'x = gauss(0, 1)  # <b>"$\\\nobserve(x > 0)  # <b>\n'
            "return {name: x, 'label': name if x > 1 else 'b'}"
        ),
        name=HOSTILE,
    )
    post = model.posterior()
    for markup in (
        post._repr_html_(),
        post[HOSTILE]._repr_html_(),
        model._repr_html_(),
        model.cfg()._repr_svg_(),
    ):
        tree = ElementTree.fromstring(markup)
        assert not {"script", "b"} & {element.tag.rpartition("}")[2] for element in tree.iter()}
    assert HOSTILE in "".join(ElementTree.fromstring(post._repr_html_()).itertext())
    assert r'# <b>\"$\\"' in model.cfg().to_dot()
    axes = post.plot(ax=plt.subplots(2)[1], label=HOSTILE)
    axes[0].figure.canvas.draw()
    assert axes[0].get_xlabel() == HOSTILE


def test_html_has_a_picture_of_each_marginal_and_the_verdict():
    html = program("return gauss(0, 1), randint(1, 6), 3").posterior()._repr_html_()
    assert html.count("<svg") == 3
    assert "Exact" in html


def test_steps_give_the_distribution_after_each_statement():
    body = "x = gauss(0, 1)\nif bernoulli(0.25):\n    x += 4\nobserve(gauss(x, 1) == 2)\nreturn x"
    steps = program(body).steps()
    assert [(step.line, step.source) for step in steps] == [
        (i, t.strip()) for i, t in enumerate(body.splitlines(), 2)
    ]
    assert [step.posterior["x"].mean() for step in steps] == exactly([0, 0, 4, 1.5, 1.5])


def test_a_step_that_no_path_reaches_has_no_posterior():
    steps = program("d = randint(1, 3)\nif d * d == 5:\n    d = 0\nreturn d").steps()
    assert [step.posterior is None for step in steps] == [False, False, True, False]
    assert steps.plot().shape == (4, 2)


def test_the_strip_shows_splits_merges_and_approximations():
    axes = paper_models.running_example.options(order=2).steps().plot()
    notes = [" ".join(text.get_text() for text in row[0].texts) for row in axes]
    assert "splits" in notes[1]
    assert "truncated a Gaussian" in notes[1]
    assert "merge" in notes[4]


def test_a_plot_has_the_curve_and_the_stems():
    x = only(program("return 0 if bernoulli(0.3) else gauss(2, 1)").posterior())
    _, given = plt.subplots()
    assert x.plot(given) is given
    curve, stems = given.lines
    assert curve.get_ydata() == exactly(0.7 * stats.norm.pdf(curve.get_xdata(), 2))
    assert stems.get_xydata().tolist() == [[0, exactly(0.3)]]


def test_a_plot_can_add_components_and_the_prior():
    model = program("x = gm([0.5, 0.5], [-2, 2], [1, 1])\nobserve(gauss(x, 2) == 1)\nreturn x")
    ax = model.posterior().plot(components=True, prior=model.prior())
    assert len(ax.lines) == 4
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["prior", "posterior"]


def test_a_joint_plot_outlines_the_right_region():
    post = program("a = gauss(0, 1)\nb = gauss(5, 2)\nreturn a, b").posterior()
    outer = post.plot("a", "b", joint=True).collections[-1].get_paths()[0].vertices
    assert np.hypot(*((outer - [0, 5]) / [1, 2]).T) == pytest.approx(
        stats.chi(2).ppf(0.95), rel=0.01
    )


def test_a_trajectory_has_a_credible_band():
    ax = only(program("return np.cumsum(gauss(0, 1, size=25))").posterior()).plot(confidence=0.9)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        5 * stats.norm.ppf(0.95)
    )


def test_without_the_extra_the_error_gives_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib[\s\S]*soga\[plot\]"):
        program("return gauss(0, 1)").posterior().plot()


def test_a_result_over_many_decades_gets_a_logarithmic_axis():
    wide, narrow = (only(program(f"return lognormal(0, {s})").posterior()) for s in (4, 0.5))
    ax = wide.plot()
    x, height = ax.lines[0].get_data()
    assert ax.get_xscale() == "log"
    assert height == pytest.approx(stats.norm.pdf(np.log10(x), 0, 4 / np.log(10)), abs=0.005)
    scales = [narrow.plot(), narrow.plot(log=True), wide.plot(log=False)]
    assert [ax.get_xscale() for ax in scales] == ["linear", "log", "linear"]
    with pytest.raises(ValueError, match="positive"):
        (narrow - 1).plot(log=True)


@pytest.mark.parametrize(("chance", "spread"), [(0.5, 1e4), (0.999, 1), (0.5, 1e-3)])
def test_point_masses_and_a_density_are_both_tall(chance, spread):
    body = f"return 0 if bernoulli({chance}) else gauss({5 * spread}, {spread})"
    ax = only(program(body).posterior()).plot()
    ax.figure.canvas.draw()
    for line in ax.lines:
        on_axes = (line.get_transform() - ax.transAxes).transform(line.get_xydata())
        assert 0.8 < on_axes[:, 1].max() < 1
    assert ax.get_xlim()[1] > 7 * spread
    (right,) = ax.child_axes
    assert right.get_ylim()[1] == pytest.approx(chance, rel=0.1)


def test_any_name_shows_in_the_legend():
    names = ["_hidden", "$a$ and $\\b", "plain"]
    post = program("return {name: gauss(0, 1) for name in names}", names=names).posterior()
    ax = post.plot(ax=plt.subplots()[1])
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names


def test_labels_name_the_ticks():
    ax = only(program("return gauss(0, 1, labels=['u', '$v$'])").posterior()).plot()
    assert [text.get_text() for text in ax.get_xticklabels()] == ["u", "$v$"]


@pytest.mark.parametrize("kind", ["cdf", "sf"])
def test_cumulative_curves_and_a_shaded_interval(kind):
    ax = only(program("return gauss(1, 2)").posterior()).plot(kind=kind, shade=0.8)
    x, heights = ax.lines[0].get_data()
    assert heights == pytest.approx(getattr(stats.norm(1, 2), kind)(x))
    shaded = ax.collections[-1].get_paths()[0].vertices[:, 0]
    assert (shaded.min(), shaded.max()) == pytest.approx(stats.norm(1, 2).interval(0.8))


@pytest.mark.parametrize("options", [{"kind": "hist"}, {"shade": 90}])
def test_a_wrong_kind_or_shade_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        only(program("return gauss(0, 1)").posterior()).plot(**options)


@pytest.mark.parametrize(
    ("body", "style"),
    [
        ("return gauss(gauss(0, 1) + np.arange(20), 1)", "None"),
        ("b = gauss(0, 1, size=12)\nobserve(gauss(x @ b, 1) == x[:, 0])\nreturn b", "None"),
        ("return np.cumsum(gauss(0, 1, size=20))", "-"),
    ],
)
def test_only_a_series_is_a_band_and_its_legend_covers_nothing(body, style):
    found = only(program(body, x=np.random.default_rng(0).normal(size=(40, 12))).posterior())
    ax = found.plot()
    ax.figure.canvas.draw()
    assert ax.lines[0].get_linestyle() == style and not (ax.get_xticks() % 1).any()
    highest = ax.transData.transform((0, found.interval()[1].max()))[1]
    assert ax.get_legend().get_window_extent().y0 > highest


def test_the_regions_of_a_ring_are_rings():
    body = "a, b = gauss(0, 1), gauss(0, 1)\nobserve(gauss(a * a + b * b, 0.3) == 2)\nreturn a, b"
    ax = program(body).posterior().plot("a", "b", joint=True)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["95%", "80%", "50%"]
    rings = ax.collections[-1].get_paths()[0].to_polygons()
    # The squared radius is Gaussian, with mean 2 - 0.3**2 / 2.
    assert sorted((ring**2).sum(axis=1).mean() for ring in rings) == pytest.approx(
        [1.955 - 0.588, 1.955 + 0.588], abs=0.12
    )

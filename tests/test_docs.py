"""The manual's examples, the notebooks and the package itself, as a new user meets them."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy import stats

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("examples/notebooks/*.ipynb"))
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")


def examples_in(page):
    """Each Python block; the text block after it, which is what it prints; and how far the numbers
    there may be off, if a comment `<!-- within 0.01 -->` between the two says so."""
    pattern = r"```python\n(.*?)```\n(?:\n(?:<!-- within (\S+) -->\n)?```text\n(.*?)```)?"
    found = re.findall(pattern, page.read_text(), re.DOTALL)
    return [(code, output, float(within or 0)) for code, within, output in found]


def allowed_gaps(line, numbers, error, within):
    """For a line of a page. `error` is that of the approximate posterior that it is a part of."""
    if error and line.startswith("Approximate"):
        return [0.05, np.inf, 0.05]  # The error itself, the components and the log evidence.
    if error and len(numbers) == 5:
        # Both answers have that error. A quantile's is half of one in normal scores.
        return 2 * error * numbers[1] * np.array([1, 1, 2, 2, 2])
    return within


def assert_shown(printed, shown, within=0.0):
    """The words must be the same, and approximate numbers the same within their error."""
    error = float(found[1]) if (found := re.search(r"error about (\S+) std", shown)) else 0.0
    if not (error or within):
        assert printed == shown
    for ours, theirs in zip(printed.splitlines(), shown.splitlines(), strict=True):
        assert NUMBER.sub("0", ours).split() == NUMBER.sub("0", theirs).split()
        got, expected = (np.array(NUMBER.findall(line), float) for line in (ours, theirs))
        assert np.all(abs(got - expected) <= allowed_gaps(theirs, expected, error, within)), ours


def test_a_shown_number_may_move_within_its_error_and_no_further():
    shown = "a  10.0  2.0  6.0  10.0  14.0\nApproximate (error about 0.02 std); 3 components; -1.6"
    assert_shown(shown.replace("a  10.0", "a  10.05"), shown)
    with pytest.raises(AssertionError):
        assert_shown(shown.replace("a  10.0", "a  10.1"), shown)
    with pytest.raises(AssertionError):
        assert_shown("0.2501", "0.2500")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples_in(page)], ids=lambda p: p.name
)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, capsys):
    examples = examples_in(page)
    (tmp_path / "page.py").write_text(
        "".join(f"{code}\nprint(end='\\f')\n" for code, *_ in examples)
    )
    names = runpy.run_path(str(tmp_path / "page.py"))
    outputs = capsys.readouterr().out.split("\f")[:-1]
    for printed, (_, shown, within) in zip(outputs, examples, strict=True):
        assert_shown(printed, shown, within)
    for name, value in names.items():
        if name.startswith("test_"):
            value()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text().lower()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_with_pictures_and_runs_without_warnings(path):
    def outputs():
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    notebook = nbformat.read(path, 4)
    assert any("image/png" in output.get("data", {}) for output in outputs())
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    NotebookClient(notebook, timeout=200).execute(env=environment | {"PYTHONPATH": str(ROOT)})
    assert any("image/png" in output.get("data", {}) for output in outputs())
    printed = "".join(o.text for o in outputs() if o.get("name") == "stderr")
    # ArviZ 0.x announces its successor on the first import of each day.
    assert "Warning" not in re.sub(r"FutureWarning: \s*ArviZ is undergoing", "", printed)


def test_the_demo_prints_the_chance_that_the_winner_is_better():
    gap = np.linspace(-150, 150, 30_000)
    density = stats.norm.pdf(gap, 0, 10 * 2**0.5) * stats.norm.cdf(gap, 0, 15 * 2**0.5) ** 3
    printed = run(sys.executable, "-m", "examples.demo", cwd=ROOT).partition("P(a > b) = ")[2]
    assert float(printed) == pytest.approx(density[gap > 0].sum() / density.sum(), abs=0.005)


def test_the_table_command_runs():
    assert "1.872284" in run(sys.executable, "-m", "examples.table", "2", cwd=ROOT)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_first_example(source, tmp_path):
    copy, site, pip = tmp_path / "copy", tmp_path / "site", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT / "soga", copy / "soga")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    offline = "--no-deps", "--no-build-isolation"
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for command in (["init"], ["add", "."], ["commit", "-m", "test"]):
            run(*git, *command, cwd=copy)
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", *offline, "--target", site, package)
    assert (site / "soga" / "py.typed").exists()

    code, output, _ = examples_in(PAGES[0])[0]
    (tmp_path / "first.py").write_text(code)
    # -S leaves out the editable install, so only the new copy can be imported.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    environment = os.environ | {"PYTHONPATH": path}
    assert_shown(run(sys.executable, "-S", "first.py", cwd=tmp_path, env=environment), output)

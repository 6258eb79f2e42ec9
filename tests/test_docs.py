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


def examples_in(page):
    """Each Python block, and the text block after it, which is what it prints."""
    return re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", page.read_text(), re.DOTALL)


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples_in(page)], ids=lambda p: p.name
)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, capsys):
    code, output = zip(*examples_in(page), strict=True)
    (tmp_path / "page.py").write_text("\n".join(code))
    names = runpy.run_path(str(tmp_path / "page.py"))
    assert capsys.readouterr().out == "".join(output)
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

    code, output = examples_in(PAGES[0])[0]
    (tmp_path / "first.py").write_text(code)
    # -S leaves out the editable install, so only the new copy can be imported.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    environment = os.environ | {"PYTHONPATH": path}
    assert run(sys.executable, "-S", "first.py", cwd=tmp_path, env=environment) == output

"""Imports run one way. Those inside functions count, and those for type checkers do not."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import soga

ROOT = Path(soga.__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(ROOT.glob("soga/**/*.py"))
}


def imported(node, package):
    """The full name of everything that some code imports when it runs."""
    children = ast.iter_child_nodes(node)
    match node:
        case ast.If(test=ast.Name("TYPE_CHECKING") | ast.Attribute(attr="TYPE_CHECKING")):
            children = node.orelse
        case ast.Import():
            yield from (alias.name for alias in node.names)
        case ast.ImportFrom():
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield name if (name := f"{module}.{alias.name}") in FILES else module
        case ast.Call(
            func=ast.Attribute(attr="import_module") | ast.Name("import_module"),
            args=[ast.Constant(str(name)), *_],
        ):
            yield resolve_name(name, package)
        case ast.Dict():  # A table of what to load on use.
            values = [value.value for value in node.values if isinstance(value, ast.Constant)]
            yield from (value for value in values if value in FILES and "." in value)
    for child in children:
        yield from imported(child, package)


@pytest.fixture(scope="module")
def imports():
    """For each module of soga, the others that it imports."""
    found = {}
    for name, path in FILES.items():
        package = name if path.stem == "__init__" else name.rpartition(".")[0]
        found[name] = set(imported(ast.parse(path.read_text()), package)) & FILES.keys() - {name}
    return found


def test_lazy_imports_are_seen_and_those_for_type_checkers_are_not():
    code = """
if TYPE_CHECKING:
    import soga.options
def later():
    from . import errors
    from soga.model import Model
    importlib.import_module("soga.testing")
"""
    assert list(imported(ast.parse(code), "soga")) == ["soga.errors", "soga.model", "soga.testing"]


def test_no_modules_import_each_other_in_a_circle(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])), pytrace=False)


def test_the_papers_semantics_knows_nothing_of_inference_rewrites_or_the_tracer(imports):
    def is_in(name, *packages):
        return name.partition(".")[2].partition(".")[0] in packages

    own = [name for name in imports if is_in(name, "semantics")]
    assert own
    assert not [
        f"{name} imports {other}"
        for name in own
        for other in sorted(imports[name])
        if is_in(other, "inference", "rewrites", "tracer")
    ]

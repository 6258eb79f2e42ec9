"""Writing random programs as syntax trees. Every choice has its simplest option first, so that
hypothesis shrinks a failure to a short function."""

from __future__ import annotations

import ast
import copy
import importlib
import io
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from soga.errors import optional
from soga.model import Model, from_source

astunparse = optional("astunparse", "soga.testing.strategies", "hypothesis astunparse", "testing")

_MATH = ("log", "sqrt", "sin", "cos", "tanh", "atan2", "hypot", "floor", "ceil")
_NUMPY = ("exp", "array", "cumsum", "where", "clip", "rint", "maximum", "logaddexp", "arange")
_SOGA = (
    *("model", "observe", "factor", "draw", "gauss", "gm", "uniform", "flat", "beta", "laplace"),
    *("lognormal", "exponential", "gamma", "weibull", "half_normal", "half_cauchy", "cauchy"),
    *("student_t", "bernoulli", "categorical", "randint", "binomial", "poisson", "geometric"),
    *("negative_binomial", "dirichlet", "multinomial", "multivariate_gauss", "lkj"),
    *("choice", "permutation"),
)
_LIBRARIES = {
    "collections": ("Counter",),
    "math": _MATH,
    "numpy": _NUMPY,
    "scipy": ("stats",),
    "soga": _SOGA,
}


def names_in_scope() -> dict[str, Any]:
    """All that a program may import."""
    return {
        name: getattr(importlib.import_module(module), name)
        for module, names in _LIBRARIES.items()
        for name in names
    }


class _Filler(ast.NodeTransformer):
    def __init__(self, make: Callable[[str], Any]) -> None:
        self.make = make

    def visit_Name(self, node: ast.Name) -> Any:
        return self.make(node.id) if node.id.isupper() else node

    def visit_Expr(self, node: ast.Expr) -> Any:
        value = self.visit(node.value)
        return value if isinstance(value, list) else ast.Expr(value)


class Writer:
    """A grammar. Its rules are Python text in which upper-case names are holes.

    A hole `NAME` is filled by the method `name`, or else by one of `rules[NAME]`. Within one
    rule, holes with the same trailing digit, such as `V1`, are filled alike.

    `integer(low, high)` makes every choice: hypothesis's draw, or a seeded generator's.
    """

    variables: Sequence[str] = ()
    rules: ClassVar[dict[str, list[Any]]]
    leaves: ClassVar[dict[str, int]]
    """For a recursive hole, how many of its first rules end the recursion."""
    preamble: Sequence[str] = ()
    """Definitions that go first in a program that uses them."""
    max_depth = 2

    def __init__(self, integer: Callable[[int, int], int]) -> None:
        self.integer = integer
        self.depths: dict[str, int] = {}
        self.defined: list[str] = []
        self.statements = 0

    def pick(self, options: Sequence[Any]) -> Any:
        return options[self.integer(0, len(options) - 1)]

    def filled(self, text: str) -> list[Any]:
        shared: dict[str, Any] = {}

        def make(hole: str) -> Any:
            if not hole[-1].isdigit():
                return self.hole(hole)
            if hole not in shared:
                shared[hole] = self.hole(hole[:-1])
            return copy.deepcopy(shared[hole])

        return list(_Filler(make).visit(ast.parse(text)).body)

    def hole(self, name: str) -> Any:
        if hasattr(self, name.lower()):
            return getattr(self, name.lower())()
        depth = self.depths.get(name, 0)
        options = self.rules[name]
        rule = self.pick(options[: self.leaves.get(name)] if depth >= self.max_depth else options)
        self.depths[name] = depth + 1
        nodes = self.filled(str(rule))
        self.depths[name] = depth
        return nodes if name in ("STATEMENT", "ONCE") else nodes[0].value

    def v(self) -> ast.expr:
        """A variable that is defined on every path."""
        return ast.Name(self.pick(self.defined)) if self.defined else ast.Constant(1)

    def block(self) -> list[ast.stmt]:
        body: list[ast.stmt] = []
        while not body or (self.statements < 7 and self.integer(0, 1)):
            self.statements += 1
            body += self.hole("STATEMENT")
        return body

    def results(self) -> ast.expr:
        return ast.Tuple([ast.Name(name) for name in self.defined])

    def body(self) -> list[ast.stmt]:
        body: list[ast.stmt] = []
        for name in self.variables[: self.integer(2, len(self.variables))]:
            body += self.filled(f"{name} = DRAW")
            self.defined.append(name)
        for _ in range(self.integer(1, 3)):
            self.statements += 1
            body += self.hole("STATEMENT")
        return body + self.filled("return RESULTS")

    def program(self) -> Model:
        body = self.body()
        used = {n.id for statement in body for n in ast.walk(statement) if isinstance(n, ast.Name)}
        for text in reversed(self.preamble):
            if text.removeprefix("def ").split("(")[0].split(" ")[0] in used:
                body = self.filled(text) + body
        function: Any = ast.parse("@model\ndef program(): pass").body[0]
        function.body = body
        return from_source(_rendered(function))


class _Unparser(astunparse.Unparser):  # type: ignore[misc, name-defined]
    """astunparse is older than `match`."""

    def _Match(self, node: ast.Match) -> None:
        self.fill("match ")
        self.dispatch(node.subject)
        self.enter()
        for case in node.cases:
            self.fill(f"case {ast.unparse(case.pattern)}")
            self.enter()
            self.dispatch(case.body)
            self.leave()
        self.leave()


def _rendered(function: ast.FunctionDef) -> str:
    """The source of a function, with the imports that it needs to be pasted into a file."""
    names = {node.id for node in ast.walk(function) if isinstance(node, ast.Name)}
    imports = [
        f"from {module} import {', '.join(sorted(found))}"
        for module, known in _LIBRARIES.items()
        if (found := names.intersection(known))
    ]
    text = io.StringIO()
    _Unparser(_Explicit().visit(function), file=text)
    return "\n".join([*imports, "", text.getvalue().strip(), ""])


class _Explicit(ast.NodeTransformer):
    """Sets a field that astunparse reads, and that Python leaves out of a new constant."""

    def visit_Constant(self, node: ast.Constant) -> ast.Constant:
        return ast.Constant(node.value, None)

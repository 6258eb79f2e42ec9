"""Questions about the syntax tree of a function."""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterator
from typing import Any

_SCOPES = (ast.FunctionDef, ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def parameter_names(arguments: ast.arguments) -> list[str]:
    listed = [*arguments.posonlyargs, *arguments.args, *arguments.kwonlyargs]
    return [a.arg for a in [*listed, arguments.vararg, arguments.kwarg] if a is not None]


def binder(name: str, arguments: ast.arguments) -> Any:
    """Python's own argument matching for a signature, as a code object."""
    bare = copy.deepcopy(arguments)
    bare.defaults, bare.kw_defaults = [], [None] * len(bare.kwonlyargs)
    for node in ast.walk(bare):
        if isinstance(node, ast.arg):
            node.annotation = None
    pairs = ", ".join(f"{name!r}: {name}" for name in parameter_names(arguments))
    function = eval(f"lambda {ast.unparse(bare)}: {{{pairs}}}")
    return function.__code__.replace(co_name=name, co_qualname=name)


def own_nodes(statements: list[Any], stop: tuple[type, ...] = ()) -> Iterator[Any]:
    """The nodes of some statements, without the insides of nested scopes or of `stop` nodes."""
    pending = list(reversed(statements))
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, stop):
            pending.extend(node.orelse)  # type: ignore[attr-defined]
        elif not isinstance(node, _SCOPES):
            pending.extend(reversed(list(ast.iter_child_nodes(node))))


def local_names(statements: list[Any]) -> frozenset[str]:
    """The names that some statements bind in their own scope."""
    bound, declared = set(), set()
    for node in own_nodes(statements):
        match node:
            case ast.Name(name, ast.Store() | ast.Del()):
                bound.add(name)
            case ast.FunctionDef():
                bound.add(bound_name(node))
            case ast.MatchAs(_, str(name)) | ast.MatchStar(str(name)):
                bound.add(name)
            case ast.alias(name, alias):
                bound.add(alias or name.partition(".")[0])
            case ast.Global(names) | ast.Nonlocal(names):
                declared.update(names)
    return frozenset(bound - declared)


def with_explicit_super(body: list[ast.stmt], parameters: list[str]) -> list[ast.stmt]:
    """A method's body in which `super()` names its class and its instance."""
    body = copy.deepcopy(body)
    for node in own_nodes(body):
        match node:
            case ast.Call(ast.Name("super"), [], []):
                names = [ast.Name(name, ast.Load()) for name in ("__class__", *parameters[:1])]
                node.args = [ast.copy_location(name, node) for name in names]
    return body


def mangled(name: str, owner: str) -> str:
    """A name as Python reads it inside the class called `owner`: `__rate` is `_Owner__rate`."""
    private = name.startswith("__") and not name.endswith("__") and "." not in name
    return f"_{owner.lstrip('_')}{name}" if private and owner.lstrip("_") else name


def mangle(root: ast.AST) -> None:
    """Rewrite the private names in all classes of a tree, as Python's compiler does."""
    pending = [(root, "")]
    while pending:
        node, owner = pending.pop()
        match node:
            case ast.Name():
                node.id = mangled(node.id, owner)
            case ast.Attribute():
                node.attr = mangled(node.attr, owner)
            case ast.arg():
                node.arg = mangled(node.arg, owner)
            case ast.MatchAs(_, str(name)):
                node.name = mangled(name, owner)
            case ast.alias():
                node.name = mangled(node.name, owner)
                node.asname = node.asname and mangled(node.asname, owner)
            case ast.Global() | ast.Nonlocal():
                node.names = [mangled(name, owner) for name in node.names]
            case ast.FunctionDef():
                vars(node)["bound_name"] = mangled(node.name, owner)
        for child in ast.iter_child_nodes(node):
            inside = isinstance(node, ast.ClassDef) and isinstance(child, ast.stmt)
            pending.append((child, vars(node)["name"] if inside else owner))


def bound_name(node: ast.FunctionDef) -> str:
    """The name that a `def` assigns to. The function's own name is never mangled."""
    return getattr(node, "bound_name", node.name)

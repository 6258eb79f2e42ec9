"""Compiling statements and function definitions to Python closures."""

from __future__ import annotations

import ast
import operator
from typing import Any

import numpy as np

from soga.errors import ModelError, Site
from soga.tracer.python import compound, control, expressions, patterns, source
from soga.tracer.python.control import ENDED
from soga.tracer.python.frames import Assigner, Closure, Compiled, Context, Frame, Run
from soga.tracer.python.heap import is_record
from soga.tracer.python.syntax import (
    binder,
    bound_name,
    local_names,
    own_nodes,
    parameter_names,
    with_explicit_super,
)
from soga.tracer.values import indexing, operations
from soga.tracer.values.arrays import RandomArray, ragged
from soga.tracer.values.symbolic import Choice, Condition

_COMPOUND = (ast.For, ast.While, ast.With, ast.FunctionDef, ast.If, ast.Match, ast.Assert)
"""These are not recorded when they end: their parts are."""


def function(node: ast.FunctionDef | ast.Lambda, outer: Context) -> Compiled:
    """Compile the body of a function."""
    name = getattr(node, "name", "<lambda>")
    if isinstance(node, ast.Lambda):
        body: list[ast.stmt] = [ast.copy_location(ast.Return(node.body), node.body)]
    else:
        body = node.body
    if "__class__" in outer.cells and not outer.scopes:
        body = with_explicit_super(body, parameter_names(node.args))
    names = local_names(body) | frozenset(parameter_names(node.args))
    hidden = {n for s in own_nodes(body) if isinstance(s, ast.Global) for n in s.names}
    scopes = (names, *(scope - hidden for scope in outer.scopes))
    context = outer._replace(function=name, scopes=scopes)
    returns = source.returned_texts(node, context.lines)
    read = frozenset(n.id for part in body for n in ast.walk(part) if isinstance(n, ast.Name))
    return Compiled(block(body, context), binder(name, node.args), returns, read - names)


def definition(node: ast.FunctionDef | ast.Lambda, context: Context) -> Run:
    """Compile a nested `def` or `lambda` to the expression that makes the function."""
    compiled = function(node, context)
    defaults = compound.items(node.args.defaults, context)
    keywords = {
        argument.arg: expressions.expression(default, context)
        for argument, default in zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
        if default is not None
    }
    decorators = compound.items(getattr(node, "decorator_list", [])[::-1], context)

    def run(frame: Frame) -> Any:
        keyword_defaults = {name: value(frame) for name, value in keywords.items()}
        made = Closure(compiled, frame, tuple(defaults(frame)), keyword_defaults, nested=True)
        for decorator in decorators(frame):
            made = frame.tracer.call(decorator, (made,), {})
        return made

    return run


def block(nodes: list[ast.stmt], context: Context) -> Run:
    """Compile a list of statements."""
    steps: list[tuple[Site, Run, bool]] = []
    for node in nodes:
        if not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
            site = context.site(node)
            shown = not isinstance(node, _COMPOUND)
            steps.append((site, _statement(node, context._replace(statement=site)), shown))

    def run(frame: Frame) -> Any:
        tracer = frame.tracer
        builder = tracer.builder
        for site, statement, shown in steps:
            builder.site = site
            outcome = statement(frame)
            if outcome is ENDED:
                return ENDED
            if tracer.records and shown:
                tracer.record(site, frame)
        return None

    return run


def _statement(node: ast.stmt, context: Context) -> Run:
    match node:
        case ast.Assign(targets, value):
            return _assign([target(t, context) for t in targets], value, context)
        case ast.AnnAssign(name, _, value) if value is not None:
            return _assign([target(name, context)], value, context)
        case ast.AugAssign():
            return _augmented(node, context)
        case ast.Expr(value):
            return expressions.expression(value, context)
        case ast.If(test, body, orelse):
            holds = expressions.expression(test, context)
            return _if(holds, block(body, context), block(orelse, context))
        case ast.Match(subject, cases):
            return _match(expressions.expression(subject, context), cases, context)
        case ast.For() | ast.While():
            return context.grammar.loop(node, context)
        case ast.Break():
            return lambda frame: frame.breaks.arrive()
        case ast.Continue():
            return lambda frame: frame.continues.arrive()
        case ast.Return(value):
            return _return(expressions.expression(value or ast.Constant(None), context))
        case ast.FunctionDef():
            assign, make = target(ast.Name(bound_name(node)), context), definition(node, context)
            return lambda frame: assign(frame, make(frame))
        case ast.With():
            return _with(node.items, block(node.body, context), context)
        case ast.Assert(test, message):
            text = expressions.expression(message or ast.Constant(ast.unparse(test)), context)
            fail = _raise(lambda frame: AssertionError(text(frame)))
            return _if(expressions.expression(test, context), lambda frame: None, fail)
        case ast.Raise(error) if error is not None:
            return _raise(expressions.expression(error, context))
        case ast.Import() | ast.ImportFrom():
            return _import(node, context)
        case ast.Delete(targets):
            deletions = [_delete(t, context) for t in targets]
            return lambda frame: ([delete(frame) for delete in deletions], None)[1]
        case ast.Pass() | ast.Global() | ast.Nonlocal() | ast.AnnAssign():
            return lambda frame: None
        case ast.Try() | ast.TryStar():
            raise context.unsupported(node, "`try`", "Test for the condition with `if`.")
    keyword = context.site(node).source.split()[0]
    raise context.unsupported(node, f"`{keyword}`", "Move it out of the model's function.")


def target(node: ast.expr, context: Context) -> Assigner:
    """Compile the left side of an assignment."""
    match node:
        case ast.Name(name):
            return _name(name, context)
        case ast.Tuple(elements) | ast.List(elements):
            return _unpacking(elements, context)
        case ast.Subscript(value, index):
            items, place = compound.parts([value, index], context)
            return lambda frame, new: frame.tracer.store(items(frame), place(frame), new)
        case ast.Attribute(value, name):
            whole = expressions.expression(value, context)
            return lambda frame, new: operations.set_attribute(
                frame.tracer, whole(frame), name, new
            )
    raise context.unsupported(node, "this assignment", "Assign to a name.")


def _name(name: str, context: Context) -> Assigner:
    depth = next((d for d, names in enumerate(context.scopes) if name in names), None)

    def local(frame: Frame, value: Any) -> None:
        frame.scope[name] = value

    def outside(frame: Frame, value: Any) -> None:
        if depth is None and name in context.cells:
            cell = frame.cells[context.cells.index(name)]
            operations.set_attribute(frame.tracer, cell, "cell_contents", value)
        else:
            frame.tracer.store(frame.outer(depth).scope if depth else frame.globals, name, value)

    return local if depth == 0 else outside


def _unpacking(elements: list[ast.expr], context: Context) -> Assigner:
    star = next((i for i, node in enumerate(elements) if isinstance(node, ast.Starred)), None)
    parts = [target(n.value if isinstance(n, ast.Starred) else n, context) for n in elements]
    names = [n.id for n in elements if isinstance(n, ast.Name) and n.id in context.scopes[0]]
    names *= len(names) == len(elements)

    def assign(frame: Frame, value: Any) -> None:
        if type(value) is tuple and len(value) == len(parts) and names:
            frame.scope.update(zip(names, value, strict=False))
            return
        values = list(frame.tracer.iterate(value))
        if frame.tracer.is_ragged(values):
            raise ragged("unpack it")
        if star is not None and len(values) >= len(parts) - 1:
            end = len(values) - (len(parts) - 1 - star)
            values[star:end] = [values[star:end]]
        if len(values) != len(parts):
            raise ValueError(f"{len(parts)} names cannot unpack {len(values)} values")
        for part, item in zip(parts, values, strict=True):
            part(frame, item)

    return assign


def _assign(targets: list[Assigner], node: ast.expr, context: Context) -> Run:
    value = expressions.expression(node, context)

    def run(frame: Frame) -> None:
        result = frame.tracer.settled(value(frame))
        for assign in targets:
            assign(frame, result)

    return run


def _augmented(node: ast.AugAssign, context: Context) -> Run:
    value, ufunc = expressions.expression(node.value, context), expressions.BINARY[type(node.op)]
    plain = operations.OPERATORS[ufunc]
    in_place = getattr(operator, "i" + plain.__name__.rstrip("_"))

    def updated(frame: Frame, old: Any, change: Any) -> Any:
        tracer = frame.tracer
        if type(old) in expressions.QUICK and type(change) in expressions.QUICK:
            return tracer.settled(plain(old, change))
        if type(old) is Choice and any(isinstance(v, list | np.ndarray) for v in old.values):
            control.cases(tracer, old, lambda v: updated(frame, v, change))
            return tracer.resolved(old)
        if isinstance(old, list | set | dict):
            tracer.change(old)
            extends = isinstance(old, list) and ufunc is np.add
            return in_place(old, list(tracer.iterate(change)) if extends else change)
        if is_record(old) and hasattr(type(old), method := f"__{in_place.__name__}__"):
            return tracer.call(getattr(old, method), (change,), {})
        new = expressions.binary(frame, ufunc, old, change)
        if isinstance(old, np.ndarray | RandomArray):
            if type(old) is type(new) is np.ndarray:
                new = new.astype(old.dtype, casting="same_kind")  # As NumPy, never truncate.
            tracer.store(old, ..., new)
            return tracer.resolved(old)
        return tracer.settled(new)

    match node.target:
        case ast.Subscript(whole, index):
            operands = compound.items([whole, index], context)
            read: Any = indexing.item
            write: Any = indexing.store
        case ast.Attribute(whole, name):
            operands = compound.items([whole, ast.Constant(name)], context)
            read, write = operations.attribute, operations.set_attribute
        case _:
            load, assign = (
                expressions.expression(node.target, context),
                target(node.target, context),
            )
            return lambda frame: assign(frame, updated(frame, load(frame), value(frame)))

    def run(frame: Frame) -> None:
        place = operands(frame)
        write(frame.tracer, *place, updated(frame, read(frame.tracer, *place), value(frame)))

    return run


def _if(test: Run, body: Run, orelse: Run) -> Run:
    def run(frame: Frame) -> Any:
        tracer = frame.tracer
        holds = tracer.truth(test(frame))
        if tracer.records:
            tracer.record(tracer.builder.site, frame, holds)
        if type(holds) is not Condition:
            return body(frame) if holds else orelse(frame)
        return control.branch(tracer, holds, lambda: body(frame), lambda: orelse(frame))

    return run


def _match(subject: Run, nodes: list[ast.match_case], context: Context) -> Run:
    cases = [
        (
            patterns.pattern(case.pattern, context),
            expressions.expression(case.guard or ast.Constant(True), context),
            block(case.body, context),
        )
        for case in nodes
    ]

    def tried(frame: Frame, value: Any, place: int) -> Any:
        if place == len(cases):
            return None
        tracer, (matches, guard, body) = frame.tracer, cases[place]
        holds = control.branch(
            tracer, matches(frame, value), lambda: tracer.truth(guard(frame)), lambda: False
        )
        rest = lambda: tried(frame, value, place + 1)  # noqa: E731
        return control.branch(tracer, control.going_on(holds), lambda: body(frame), rest)

    return lambda frame: tried(frame, subject(frame), 0)


def _return(value: Run) -> Run:
    def run(frame: Frame) -> Any:
        tracer = frame.tracer
        site = frame.returned = tracer.builder.site
        result = value(frame)
        if tracer.records:
            tracer.record(site, frame)
        return frame.returns.arrive(result)

    return run


def _with(items: list[ast.withitem], body: Run, context: Context) -> Run:
    if not items:
        return body
    manager = expressions.expression(items[0].context_expr, context)
    name = items[0].optional_vars
    assign = None if name is None else target(name, context)
    inner = _with(items[1:], body, context)

    def run(frame: Frame) -> Any:
        with manager(frame) as value:
            if assign is not None:
                assign(frame, value)
            return inner(frame)
        raise ModelError("a `with` block swallowed an error", "Test for the condition with `if`.")

    return run


def _raise(error: Run) -> Run:
    def run(frame: Frame) -> None:
        raise error(frame)

    return run


def _import(node: ast.Import | ast.ImportFrom, context: Context) -> Run:
    names = [alias.asname or alias.name.partition(".")[0] for alias in node.names]
    targets = [target(ast.Name(name), context) for name in names]
    code = compile(ast.Module([node], []), context.file, "exec")

    def run(frame: Frame) -> None:
        imported: dict[str, Any] = {}
        exec(code, frame.globals, imported)
        for name, assign in zip(names, targets, strict=True):
            assign(frame, imported[name])

    return run


def _delete(node: ast.expr, context: Context) -> Run:
    match node:
        case ast.Name(name) if name in context.scopes[0]:
            return lambda frame: frame.scope.pop(name)
        case ast.Subscript(whole, index):
            operands = compound.items([whole, index], context)
            return lambda frame: frame.tracer.call(operator.delitem, operands(frame), {})
    raise context.unsupported(node, "this `del`", "Delete a local name or an item.")

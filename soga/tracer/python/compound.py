"""Compiling displays, comprehensions and f-strings."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from soga.tracer.python import control, iteration
from soga.tracer.python.frames import Context, Frame, Run
from soga.tracer.python.heap import Scope, is_unchanged, read
from soga.tracer.python.iteration import Generated, generating
from soga.tracer.python.syntax import local_names
from soga.tracer.values import choices
from soga.tracer.values.arrays import ragged
from soga.tracer.values.symbolic import UNKNOWN_TEXT, Choice, UnjoinableError, has_random

_SMALL = 100
_COMPREHENSION = "<comprehension>"
_CONVERSIONS = {-1: lambda value: value, ord("s"): str, ord("r"): repr, ord("a"): ascii}


def in_comprehension(context: Context) -> bool:
    return _COMPREHENSION in context.scopes[0]


def parts(nodes: list[ast.expr], context: Context) -> list[Run]:
    return [context.expression(_unstarred(node)) for node in nodes]


def items(nodes: list[ast.expr], context: Context) -> Run:
    """Compile a list of expressions, some of which may be starred."""
    return gathered(nodes, parts(nodes, context))


def gathered(nodes: list[ast.expr], runs: list[Run]) -> Run:
    """The list of the values of compiled expressions."""
    starred = [isinstance(node, ast.Starred) for node in nodes]

    def unpacking(frame: Frame) -> list[Any]:
        values: list[Any] = []
        for star, run in zip(starred, runs, strict=True):
            values.extend(frame.tracer.iterate(run(frame)) if star else [run(frame)])
        if frame.tracer.is_ragged(values):
            raise ragged("unpack it")
        return values

    match runs:
        case _ if any(starred):
            return unpacking
        case [only]:
            return lambda frame: [only(frame)]
        case [first, second]:
            return lambda frame: [first(frame), second(frame)]
    return lambda frame: [run(frame) for run in runs]


def _unstarred(node: ast.expr) -> ast.expr:
    return node.value if isinstance(node, ast.Starred) else node


def display(node: ast.expr, context: Context) -> Run:
    """Compile an expression that builds a container or a string."""
    match node:
        case ast.List(elements) | ast.Tuple(elements) | ast.Set(elements):
            kind: Any = {ast.List: list, ast.Tuple: tuple, ast.Set: _set}[type(node)]
            run = items(elements, context)
            if kind is tuple:
                return lambda frame: tuple(map(frame.tracer.settled, run(frame)))
            return lambda frame: frame.tracer.heap.born(kind(map(frame.tracer.settled, run(frame))))
        case ast.Dict(keys, values):
            pairs = [
                (key and context.expression(key), context.expression(v))
                for key, v in zip(keys, values, strict=True)
            ]
            return lambda frame: _dict(frame, pairs)
        case ast.ListComp() | ast.SetComp() | ast.DictComp() | ast.GeneratorExp():
            return _comprehension(node, context)
        case ast.JoinedStr(values):
            run = items(values, context)
            return lambda frame: _text(frame, lambda *parts: "".join(parts), *run(frame))
        case ast.FormattedValue(value, conversion, specification):
            run = items([value, specification or ast.Constant("")], context)
            convert: Any = _CONVERSIONS[conversion]
            return lambda frame: _text(frame, lambda v, s: format(convert(v), s), *run(frame))
    raise context.unsupported(node, f"`{ast.unparse(node)}`", "Compute it outside the model.")


def _text(frame: Frame, function: Callable[..., str], *values: Any) -> Any:
    try:
        return choices.tabulate(frame.tracer.builder, function, *values, deep=True)
    except choices.NotEnumerableError:
        return UNKNOWN_TEXT


def _set(members: Any) -> Any:
    members = list(members)
    if has_random(members):
        raise UnjoinableError(
            "a set or the keys of a dict cannot hold random values", "Use a list."
        )
    return set(members)


def unpacked(mapping: Any) -> Any:
    """The operand of `**`."""
    if type(mapping) is Choice:
        raise UnjoinableError(
            "the keys of this dict, or their order, depend on a random condition",
            "Write the same keys in the same order on every path.",
        )
    return mapping


def _dict(frame: Frame, pairs: list[Any]) -> Any:
    entries: list[Any] = []
    for key, value in pairs:
        entries += [(key(frame), value(frame))] if key else unpacked(value(frame)).items()
    _set(key for key, _ in entries)
    return frame.tracer.heap.born({key: frame.tracer.settled(value) for key, value in entries})


def _comprehension(
    node: ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp, outer: Context
) -> Run:
    names = local_names([generator.target for generator in node.generators]) | {_COMPREHENSION}
    context = outer._replace(scopes=(names, *outer.scopes))
    element = ast.Tuple([node.key, node.value]) if isinstance(node, ast.DictComp) else node.elt
    value = context.expression(element)

    first_source = set(ast.walk(node.generators[0].iter))
    read_later = {n.id for n in ast.walk(node) if type(n) is ast.Name and n not in first_source}
    read_later -= names

    def collect(frame: Frame) -> None:
        item, found = frame.tracer.settled(value(frame)), frame.scope[_COMPREHENSION]
        frame.tracer.heap.touch(found)
        found.append(item)

    step: Run = collect
    for generator in reversed(node.generators):
        for test in reversed(generator.ifs):
            step = _filtered(context.expression(test), step)
        first = generator is node.generators[0]
        source = (outer if first else context).expression(generator.iter)
        step = _repeated(source, first, context.target(generator.target), step)

    def run(frame: Frame) -> Any:
        tracer, is_lazy = frame.tracer, isinstance(node, ast.GeneratorExp)
        found = tracer.heap.born(Generated() if is_lazy else [])
        with generating(tracer, found) if is_lazy else nullcontext():
            scope = tracer.heap.born(Scope({_COMPREHENSION: found}))
            tracer.frame = Frame(tracer, scope, frame, frame.globals, frame.cells)
            control.going_on(step(tracer.frame))
        tracer.frame = frame
        if is_lazy:
            found.is_stale = _staleness(frame.scope, read_later)
        elif not isinstance(node, ast.ListComp):
            keyed = isinstance(node, ast.DictComp)
            keys = _set(found if tracer.is_ragged(found) or not keyed else (k for k, _ in found))
            return tracer.heap.born(dict(found) if keyed else keys)
        return found

    return run


def _staleness(scope: Scope, names: set[str]) -> Callable[[], bool]:
    """A function that says whether some names have been given other values, or small contents."""
    values = {name: scope[name] for name in names if name in scope}
    small = [v for v in values.values() if type(v) in (list, dict, set) and len(v) <= _SMALL]
    saved = [(value, read(value)) for value in small]
    return lambda: (
        any(scope.get(name) is not value for name, value in values.items())
        or not all(is_unchanged(*pair) for pair in saved)
    )


def _filtered(test: Run, step: Run) -> Run:
    return lambda frame: control.branch(
        frame.tracer, frame.tracer.truth(test(frame)), lambda: step(frame), lambda: None
    )


def _repeated(source: Run, first: bool, assign: Callable[[Frame, Any], None], step: Run) -> Run:
    def run(frame: Frame) -> Any:
        def turn(item: Any) -> Any:
            assign(frame, item)
            return step(frame)

        tracer = frame.tracer
        tracer.frame = frame.outer(first)
        iterable = source(tracer.frame)
        tracer.frame = frame
        tracer.check_length(iterable)
        if isinstance(iterable, itertools.count | itertools.cycle):
            raise UnjoinableError(
                "soga runs a generator expression to its end, and this one has none",
                "Write a `for` loop with `break`.",
            )
        for item in tracer.iterate(iterable):
            tracer.turn()
            if iteration.visit(tracer, item, turn) is control.ENDED:
                return control.ENDED
        return None

    return run

"""Compiling expressions to Python closures, once, so that a loop turn does no dispatch."""

from __future__ import annotations

import ast
import builtins
import operator
from collections.abc import Callable
from functools import partial
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np

from soga.distributions.draws import gauss
from soga.errors import ModelError
from soga.statements import observe
from soga.tracer.libraries import numpy_rules
from soga.tracer.primitives import observations
from soga.tracer.python import compound, control
from soga.tracer.python.frames import Context, Frame, Run
from soga.tracer.values import choices, conditions, indexing, operations
from soga.tracer.values.symbolic import (
    ABSENT,
    Choice,
    Condition,
    Maybe,
    NeedsReplayError,
    Random,
    Scalar,
    UnjoinableError,
)

BINARY: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.remainder,
    ast.Pow: np.power,
    ast.MatMult: np.matmul,
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.BitXor: np.bitwise_xor,
    ast.LShift: np.left_shift,
    ast.RShift: np.right_shift,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_UNARY: dict[type, Any] = {
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
}
_READY = frozenset(
    [
        Scalar,
        float,
        int,
        str,
        bool,
        list,
        tuple,
        range,
        dict,
        np.float64,
        np.int64,
        FunctionType,
        BuiltinFunctionType,
        ModuleType,
        np.ufunc,
    ]
)
"""Values of these types are used as they are loaded."""
QUICK = frozenset([Scalar, float, int])


def expression(node: ast.expr, context: Context) -> Run:
    """Compile an expression."""
    match node:
        case ast.Constant(value):
            return lambda frame: value
        case ast.Name(name):
            return _name(name, context)
        case ast.BinOp(left, op, right):
            return _binary(expression(left, context), op, expression(right, context))
        case ast.UnaryOp(ast.Not(), operand):
            run = expression(operand, context)
            return lambda frame: conditions.negation(frame.tracer.truth(run(frame)))
        case ast.UnaryOp(op, operand):
            run, function = expression(operand, context), _UNARY[type(op)]
            return lambda frame: function(run(frame))
        case ast.Compare():
            return _comparison(node, context)
        case ast.BoolOp(op, values):
            return _logic(isinstance(op, ast.And), values, context)
        case ast.IfExp(test, body, orelse):
            return _conditional(*(expression(part, context) for part in (test, body, orelse)))
        case ast.Call():
            return _call(node, context)
        case ast.Attribute(value, name):
            return _attribute(expression(value, context), name)
        case ast.Subscript(value, index):
            return _subscript(expression(value, context), expression(index, context))
        case ast.Slice(lower, upper, step):
            ends = [expression(end or ast.Constant(None), context) for end in (lower, upper, step)]
            return lambda frame: slice(*[end(frame) for end in ends])
        case ast.NamedExpr(target, value) if not compound.in_comprehension(context):
            return _named(context.target(target), expression(value, context))
        case ast.Lambda():
            return context.grammar.definition(node, context)
        case ast.NamedExpr():
            raise context.unsupported(node, "`:=` in a comprehension", "Use a `for` loop.")
        case ast.Yield() | ast.YieldFrom() | ast.Await():
            raise context.unsupported(node, "`yield` or `await`", "Build a list, and return it.")
    return compound.display(node, context)


def _name(name: str, context: Context) -> Run:
    depth = next((d for d, names in enumerate(context.scopes) if name in names), None)

    def finished(frame: Frame, value: Any) -> Any:
        if value is ABSENT:
            raise ModelError(f"the name `{name}` is not defined", "Set it before this line.")
        if type(value) is Maybe:
            return frame.tracer.defined(value, name)
        return frame.tracer.resolved(value)

    def local(frame: Frame) -> Any:
        value = frame.scope.get(name, ABSENT)
        return value if type(value) in _READY else finished(frame, value)

    def enclosing(frame: Frame) -> Any:
        return finished(frame, frame.outer(depth or 0).scope.get(name, ABSENT))

    def cell(frame: Frame) -> Any:
        return finished(frame, frame.cells[context.cells.index(name)].cell_contents)

    def module(frame: Frame) -> Any:
        value = frame.globals.get(name, ABSENT)
        if value is ABSENT:
            value = getattr(builtins, name, ABSENT)
        return value if type(value) in _READY else finished(frame, value)

    if depth is None:
        return cell if name in context.cells else module
    return enclosing if depth else local


def binary(frame: Frame, ufunc: Any, left: Any, right: Any) -> Any:
    """A binary operator on any two values."""
    tracer, function = frame.tracer, operations.OPERATORS[ufunc]
    if isinstance(left, Random) or isinstance(right, Random):
        other = right if isinstance(left, Random) else left
        if isinstance(other, list | tuple | str) and ufunc in (np.multiply, np.remainder):
            if not hasattr(left, "shape") and not hasattr(right, "shape"):
                return choices.tabulate(tracer.builder, function, left, right)
        return tracer.operate(ufunc, left, right)
    try:
        value = function(left, right)
    except NeedsReplayError:
        return tracer.natively(lambda: function(left, right))
    return tracer.heap.born(value) if isinstance(value, list | np.ndarray) else value


def _binary(left: Run, op: ast.AST, right: Run) -> Run:
    ufunc = BINARY[type(op)]
    function = operations.OPERATORS[ufunc]

    def run(frame: Frame) -> Any:
        first, second = left(frame), right(frame)
        if type(first) is np.float64 and type(second) is Scalar:
            first = float(first)
        elif type(second) is np.float64 and type(first) is Scalar:
            second = float(second)
        if type(first) in QUICK and type(second) in QUICK:
            return function(first, second)
        return binary(frame, ufunc, first, second)

    return run


def comparer(op: ast.cmpop) -> Callable[[Frame, Any, Any], Any]:
    """One link of a comparison."""
    if isinstance(op, ast.NotIn | ast.IsNot):
        positive = comparer(ast.In() if isinstance(op, ast.NotIn) else ast.Is())
        return lambda frame, left, right: conditions.negation(positive(frame, left, right))
    if isinstance(op, ast.In):
        return lambda frame, left, right: operations.contains(frame.tracer, right, left)
    if isinstance(op, ast.Is):
        return _is
    ufunc = BINARY[type(op)]
    function, region = operations.OPERATORS[ufunc], conditions.REGIONS[ufunc]

    def compare(frame: Frame, left: Any, right: Any) -> Any:
        if type(left) is Scalar and (type(right) in QUICK or type(right) is np.float64):
            if type(right) is Scalar:
                return conditions.within(frame.tracer.builder, left - right, region)
            return conditions.compared(frame.tracer.builder, left, float(right), region)
        if type(left) in QUICK and type(right) in QUICK:
            return function(left, right)
        if isinstance(left, list | tuple) and type(left) is type(right):
            if ufunc is np.equal:
                return operations.equal(frame.tracer, left, right)
            if ufunc is np.not_equal:
                return conditions.negation(operations.equal(frame.tracer, left, right))
        return binary(frame, ufunc, left, right)

    return compare


def _is(frame: Frame, left: Any, right: Any) -> Any:
    if left is not right and any(type(value) in (Choice, Condition) for value in (left, right)):
        return choices.tabulate(frame.tracer.builder, operator.is_, left, right)
    if left is not right and id(left) in frame.tracer.heap.twins and right is not None:
        raise UnjoinableError("`is` holds on some paths only here", "Compare with `==`.")
    return left is right


def _is_harmless(node: ast.expr) -> bool:
    """Whether an expression can be evaluated on paths that Python would spare it."""
    risky = (ast.Call, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.NamedExpr)
    return not any(isinstance(part, risky) for part in ast.walk(node))


def _comparison(node: ast.Compare, context: Context) -> Run:
    first = expression(node.left, context)
    links = [
        (comparer(op), expression(operand, context))
        for op, operand in zip(node.ops, node.comparators, strict=True)
    ]
    if len(links) == 1:
        ((compare, second),) = links
        is_equality, turns = type(node.ops[0]) is ast.Eq, type(node.comparators[0]) is ast.Constant

        def single(frame: Frame) -> Any:
            sides = first(frame), second(frame)
            holds = compare(frame, *sides)
            if frame.tracer.rows is not None:
                frame.tracer.rows.compared(holds, *sides[:: -1 if turns else 1], is_equality)
            return holds

        return single
    harmless = all(map(_is_harmless, node.comparators[1:]))

    def chain(frame: Frame, left: Any, place: int) -> Any:
        compare, operand = links[place]
        right = operand(frame)
        holds = compare(frame, left, right)
        if place == len(links) - 1:
            return holds
        tracer, rest = frame.tracer, partial(chain, frame, right, place + 1)
        holds = tracer.truth(holds)
        if type(holds) is Condition and harmless:
            return conditions.conjunction(tracer.builder, (holds, tracer.truth(rest())), True)
        return control.going_on(control.branch(tracer, holds, rest, lambda: False))

    return lambda frame: chain(frame, first(frame), 0)


def _logic(every: bool, nodes: list[ast.expr], context: Context) -> Run:
    first = expression(nodes[0], context)
    if len(nodes) == 1:
        return first
    rest, harmless = _logic(every, nodes[1:], context), all(map(_is_harmless, nodes[1:]))

    def run(frame: Frame) -> Any:
        tracer, left = frame.tracer, first(frame)
        holds = tracer.truth(left)
        if type(holds) is not Condition:
            return rest(frame) if bool(holds) == every else left
        if harmless and conditions.needs_density(tracer.builder, left):
            # Wait: whether this is tested or observed decides what the equality means.
            combine = conditions.conjunction if every else conditions.disjunction
            return combine(tracer.builder, (holds, tracer.truth(rest(frame))))
        stop = (not every) if left is holds else 0 if every and type(left) is Scalar else left
        arms = (lambda: rest(frame)), (lambda: stop)
        return control.going_on(control.branch(tracer, holds, *(arms if every else arms[::-1])))

    return run


def _conditional(test: Run, body: Run, orelse: Run) -> Run:
    def run(frame: Frame) -> Any:
        holds = frame.tracer.truth(test(frame))
        if type(holds) is not Condition:
            return body(frame) if holds else orelse(frame)
        arms = (lambda: body(frame)), (lambda: orelse(frame))
        return control.going_on(control.branch(frame.tracer, holds, *arms))

    return run


def _named(assign: Callable[[Frame, Any], None], value: Run) -> Run:
    def run(frame: Frame) -> Any:
        result = frame.tracer.settled(value(frame))
        assign(frame, result)
        return result

    return run


def _attribute(owner: Run, name: str) -> Run:
    def run(frame: Frame) -> Any:
        whole = owner(frame)
        if type(whole) is ModuleType and type(value := getattr(whole, name)) in _READY:
            return value
        return operations.attribute(frame.tracer, whole, name)

    return run


def _subscript(container: Run, index: Run) -> Run:
    def run(frame: Frame) -> Any:
        whole, place, tracer = container(frame), index(frame), frame.tracer
        if type(place) is int and type(whole) in (list, np.ndarray) and not tracer.heap.has_ragged:
            value = whole[place]
            return value if type(value) in _READY else tracer.resolved(value)
        if whole is np.r_ or whole is np.c_:
            return numpy_rules.joined_items(tracer, whole, place)
        return indexing.item(tracer, whole, place)

    return run


def _call(node: ast.Call, context: Context) -> Run:
    callee, parts = expression(node.func, context), compound.parts(node.args, context)
    arguments = compound.gathered(node.args, parts)
    keywords = [(keyword.arg, expression(keyword.value, context)) for keyword in node.keywords]
    site = context.site(node)
    conjuncts: list[Run] = []
    match node.args:
        case [ast.Compare(ast.Name() as left, [ast.Eq()], [right])] if (
            _is_plain(right) and not keywords
        ):
            conjuncts = [_noting(left, right, parts[0], context)]
        case [ast.BoolOp(ast.And(), values)] if not keywords:
            conjuncts = [expression(value, context) for value in values]
        case [only] if not keywords and not isinstance(only, ast.Starred):
            conjuncts = parts

    def run(frame: Frame) -> Any:
        function, tracer = callee(frame), frame.tracer
        if function is observe and conjuncts:
            return _observe(frame, conjuncts)
        args = arguments(frame)
        if function is gauss and not keywords and len(args) == 2:
            if (value := tracer.plain_gauss(*args)) is not None:
                return value
        kwargs: dict[str, Any] = {}
        for name, keyword in keywords:
            kwargs.update({name: keyword(frame)} if name else compound.unpacked(keyword(frame)))
        if tracer.places is None:
            return tracer.call(function, args, kwargs)
        with tracer.places.within(node):
            tracer.places.called(function, value := tracer.call(function, args, kwargs))
            return value

    def run_on_own_line(frame: Frame) -> Any:
        builder = frame.tracer.builder
        outer, builder.site = builder.site, site
        value = run(frame)
        builder.site = outer
        return value

    return run if site == context.statement else run_on_own_line


def _is_plain(node: ast.expr) -> bool:
    """Whether an expression only reads, so that it can be evaluated twice."""
    return all(isinstance(part, ast.Name | ast.Subscript | ast.Load) for part in ast.walk(node))


def _noting(left: ast.Name, right: ast.expr, comparison: Run, context: Context) -> Run:
    runs = expression(left, context), expression(right, context)
    names = left.id, ast.unparse(right)

    def run(frame: Frame) -> Any:
        first, second = (own(frame) for own in runs)
        if isinstance(first, Random):
            observations.note_equality(frame.tracer, names[0], first, second)
        else:
            observations.note_equality(frame.tracer, names[1], second, first)
        return comparison(frame)

    return run


def _observe(frame: Frame, conjuncts: list[Run]) -> None:
    """`observe(a and b)` is `observe(a); observe(b)`: `b` only matters where `a` holds."""
    tracer = frame.tracer
    for conjunct in conjuncts:
        outer, tracer.observing = tracer.observing, True
        condition = conjunct(frame)
        tracer.observing = outer
        tracer.observe(condition)
        if (
            type(condition) is not Condition
            and isinstance(condition, int | np.bool_)
            and not condition
        ):
            break

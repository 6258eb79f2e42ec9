"""Compiling loops. They are unrolled, unless a long one can be kept whole.

One that paths leave at random is cut after a while.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from typing import Any

from soga.graph.nodes import Abandon
from soga.tracer.python import control, expressions, iteration, statements
from soga.tracer.python.control import ENDED, Meeting
from soga.tracer.python.frames import Context, Frame, Run
from soga.tracer.python.syntax import own_nodes
from soga.tracer.rolling.attempts import Roller
from soga.tracer.values import conditions
from soga.tracer.values.symbolic import Condition, Maybe

_WHILE_TURNS = 8
"""What a turn of `while` counts for. Its length is not known ahead, so an endless one is only
found by running it."""


def loop(node: ast.For | ast.While, context: Context) -> Run:
    """Compile a loop."""
    own = {type(part) for part in own_nodes(node.body, stop=(ast.For, ast.While))}
    returns = any(isinstance(part, ast.Return) for part in own_nodes(node.body + node.orelse))

    def compiled(lines: list[ast.stmt]) -> Run:
        block = statements.block(lines, context)
        return _continued(block) if ast.Continue in own else block

    body = compiled(node.body)
    if isinstance(node, ast.While):
        turns = _while(node, body, context)
    else:
        turns = _for(node, body, compiled, context, leaves=returns or ast.Break in own)
    orelse = statements.block(node.orelse, context)
    rejoins = not returns and not node.orelse

    def run(frame: Frame) -> Any:
        tracer = frame.tracer
        outer, broken = getattr(frame, "breaks", None), Meeting(tracer)
        frame.breaks = broken
        outcome = control.attempt(tracer, lambda: turns(frame))
        if outer is not None:
            frame.breaks = outer
        if outcome is not ENDED and node.orelse:
            outcome = control.attempt(tracer, lambda: orelse(frame))
        tracer.builder.site = site
        outcome = broken.resume(outcome)
        if rejoins and outcome is not ENDED:
            tracer.builder.path = broken.entry
        return outcome

    site = context.site(node)
    return run


def _continued(body: Run) -> Run:
    def run(frame: Frame) -> Any:
        outer, end = getattr(frame, "continues", None), Meeting(frame.tracer)
        frame.continues = end
        outcome = control.attempt(frame.tracer, lambda: body(frame))
        if outer is not None:
            frame.continues = outer
        return end.resume(outcome)

    return run


def _for(
    node: ast.For,
    body: Run,
    compiled: Callable[[list[ast.stmt]], Run],
    context: Context,
    leaves: bool,
) -> Run:
    source = expressions.expression(node.iter, context)
    assign, site = statements.target(node.target, context), context.site(node)
    roller = Roller(node, assign, compiled)

    def run(frame: Frame) -> Any:
        def turn(item: Any) -> Any:
            assign(frame, item)
            return body(frame)

        tracer, iterable = frame.tracer, source(frame)
        builder = tracer.builder
        items = roller.items(frame, iterable) if tracer.keeps_loops and not leaves else None
        if items is None and not leaves:
            tracer.check_length(iterable)
        endless = leaves and _is_endless(iterable)
        random_turns = 0
        for item in items or tracer.iterate(iterable):
            path, builder.site = builder.path, site
            if endless and random_turns >= tracer.unroll:
                builder.add(Abandon, ())
                return ENDED
            tracer.turn()
            outcome = iteration.visit(tracer, item, turn) if type(item) is Maybe else turn(item)
            if outcome is ENDED:
                return ENDED
            random_turns += builder.path is not path
        return None

    return run


def _is_endless(iterable: Any) -> bool:
    if type(iterable).__module__ == "itertools":
        return type(iterable).__name__ in ("count", "cycle", "repeat")
    return operator.length_hint(iterable) > iteration.MAX_FIXED_TURNS


def _while(node: ast.While, body: Run, context: Context) -> Run:
    test, site = expressions.expression(node.test, context), context.site(node)

    def turns(frame: Frame, finished: Meeting) -> Any:
        tracer, builder = frame.tracer, frame.tracer.builder
        random_turns = 0
        while True:
            path, builder.site = builder.path, site
            tracer.turn(_WHILE_TURNS)
            holds = tracer.truth(test(frame))
            if type(holds) is Condition:
                control.divert(
                    tracer, conditions.negation(holds), lambda: None, finished, ("false", "true")
                )
            elif not holds:
                return None
            if random_turns >= tracer.unroll:
                builder.add(Abandon, ())
                return ENDED
            if body(frame) is ENDED:
                return ENDED
            random_turns += builder.path is not path

    def run(frame: Frame) -> Any:
        finished = Meeting(frame.tracer)
        outcome = control.attempt(frame.tracer, lambda: turns(frame, finished))
        frame.tracer.builder.site = site
        return finished.resume(outcome)

    return run

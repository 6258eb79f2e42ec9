"""Compiling the patterns of `match`."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any

from soga.tracer.python import expressions
from soga.tracer.python.frames import Context, Frame
from soga.tracer.python.syntax import local_names
from soga.tracer.values import conditions
from soga.tracer.values.arrays import ragged
from soga.tracer.values.symbolic import Choice, has_random


def pattern(node: ast.pattern, context: Context) -> Callable[[Frame, Any], Any]:
    """Compile a pattern to a function that binds its names and says whether it matches."""
    match node:
        case ast.MatchValue(value):
            run = expressions.expression(value, context)
            return lambda frame, subject: _equals(frame, subject, run(frame))
        case ast.MatchSingleton(constant):
            same = expressions.comparer(ast.Is())
            return lambda frame, subject: same(frame, subject, constant)
        case ast.MatchAs(inner, name):
            matches = pattern(inner, context) if inner else lambda frame, subject: True
            assign = context.target(ast.Name(name)) if name else lambda *_: None
            return lambda frame, subject: (assign(frame, subject), matches(frame, subject))[1]
        case ast.MatchOr(options) if not local_names([node]):
            tests = [pattern(option, context) for option in options]
            return lambda frame, subject: conditions.disjunction(
                frame.tracer.builder, [test(frame, subject) for test in tests]
            )
        case ast.MatchSequence(options) if not any(isinstance(p, ast.MatchStar) for p in options):
            tests = [pattern(option, context) for option in options]
            return lambda frame, subject: _matches_items(frame, subject, tests)
    raise context.unsupported(
        node,  # type: ignore[arg-type]
        "this kind of pattern",
        "Match on values, names, `|` and fixed-length sequences, or use `if`.",
    )


def _equals(frame: Frame, subject: Any, value: Any) -> Any:
    if isinstance(value, str) and has_random(subject) and type(subject) is not Choice:
        return False
    return frame.tracer.truth(subject == value)


def _matches_items(frame: Frame, subject: Any, tests: list[Callable[[Frame, Any], Any]]) -> Any:
    tracer = frame.tracer
    subject = tracer.sequence(subject)
    if type(subject) is Choice or tracer.is_ragged(subject):
        raise ragged("match it with a sequence")
    if not isinstance(subject, list | tuple) or len(subject) != len(tests):
        return False
    matches = [test(frame, item) for test, item in zip(tests, subject, strict=True)]
    return conditions.conjunction(tracer.builder, matches)

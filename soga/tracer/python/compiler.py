"""From a function to its compiled body. This joins the compilers of all constructs."""

from __future__ import annotations

from types import CodeType, FunctionType

from soga.tracer.python import expressions, loops, source, statements
from soga.tracer.python.frames import Compiled, Context, Grammar, UnsupportedError

_GRAMMAR = Grammar(expressions.expression, statements.target, statements.definition, loops.loop)

_compiled: dict[tuple[CodeType, str], Compiled | UnsupportedError] = {}
_CACHE_SIZE = 256


def compiled(function: FunctionType, text: str | None = None) -> Compiled | UnsupportedError | None:
    """A function's compiled body, why it has none, or `None` if it has no source."""
    code = function.__code__
    key = code, code.co_filename
    result = _compiled.get(key)
    if result is None and (found := source.find(function, text)) is not None:
        context = Context(
            code.co_filename, found.lines, code.co_name, (), code.co_freevars, _GRAMMAR
        )
        try:
            result = statements.function(found.node, context)
        except UnsupportedError as error:
            result = error
        if len(_compiled) > _CACHE_SIZE:
            _compiled.clear()
        _compiled[key] = result
    return result

"""Tracing one call of a model: from its arguments to its graph."""

from __future__ import annotations

import copy
import inspect
import linecache
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import chain, count
from types import CodeType, MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from soga import naming
from soga.errors import CannotTraceError, ModelError, Site, SogaError, over_limit
from soga.graph.dataflow import ancestors
from soga.graph.forms import Array, variables_of
from soga.graph.nodes import Draw, Graph, Kind, Node, Prior, Result
from soga.runtime import handler, handling
from soga.tracer.flow import Flow
from soga.tracer.interpreter import Interpreter
from soga.tracer.primitives import results
from soga.tracer.python import calls
from soga.tracer.python.compiler import compiled
from soga.tracer.python.control import PathEnded
from soga.tracer.python.frames import Closure, Compiled, UnsupportedError
from soga.tracer.python.heap import attributes, is_record, write
from soga.tracer.python.reach import reaches
from soga.tracer.records.places import Places
from soga.tracer.records.rows import Line, ObservedRows
from soga.tracer.replay.sourceless import run_without_source
from soga.tracer.request import Request
from soga.tracer.stack import with_deep_stack
from soga.tracer.tracer import Moment, Tracer
from soga.tracer.values.choices import as_model_error
from soga.tracer.values.symbolic import Choice, Maybe, Random, UnjoinableError

_SUSPENDS = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR | inspect.CO_GENERATOR
_HASTY_TURNS = 50_000
_IMMUTABLE = frozenset([int, float, bool, str, np.float64])


class Trace(NamedTuple):
    graph: Graph
    warnings: list[str]
    moments: list[Moment]
    flow: Flow | None
    lines: Sequence[Line] = ()
    observed: Mapping[Node, Array] = MappingProxyType({})
    """The rows of each node that observes."""
    uses: Mapping[Site, set[str]] = MappingProxyType({})
    """For each line of a second run, whether its draws were "kept" or "fresh"."""
    has_ignored_bounds: bool = False


@lru_cache(maxsize=128)
def _definition_site(code: CodeType, filename: str) -> Site:
    lines = linecache.getlines(filename)[code.co_firstlineno - 1 :]
    skipped = next((i for i, line in enumerate(lines) if not line.lstrip().startswith("@")), 0)
    source = lines[skipped].strip() if lines else ""
    return Site(filename, code.co_firstlineno + skipped, code.co_name, source)


def trace(
    request: Request, unroll: int, advance: Callable[[int, int], None], **details: Any
) -> Trace:
    """The graph of a call, with random loops unrolled `unroll` times."""
    refuse_random_inputs(request)
    return with_deep_stack(partial(_joined_or_replayed, request, unroll, advance, **details))


def refuse_random_inputs(request: Request) -> None:
    """To a graph, an inference inside it is one number, which cannot vary with its values."""
    if not isinstance(outer := handler.get(), Tracer):
        return

    def is_random(value: Any) -> bool:
        promoted = type(value) is np.ndarray and outer.resolved(value) is not value
        return promoted or isinstance(value, Random | Maybe | Closure)

    if reaches([request.function, request.args, request.kwargs], is_random):
        raise CannotTraceError(
            f"`{request.function.__name__}` is inferred inside a model, from its random values",
            "That is done only with the default order and limits.",
            outer.builder.site,
        )


def _joined_or_replayed(
    request: Request, unroll: int, advance: Callable[[int, int], None], **details: Any
) -> Trace:
    try:
        return _trace(request, unroll, advance, **details)
    except UnjoinableError as error:
        # A quarter of the paths, so that a model which must be rewritten hears of it soon.
        fewer = request.options.changed(max_paths=request.options.max_paths // 4 + 1)
        fewer = fewer.changed(max_turns=_HASTY_TURNS) if fewer.is_hasty else fewer
        try:
            return _trace(
                request._replace(options=fewer), unroll, advance, **details, replayed=True
            )
        except SogaError:
            raise error from None


def _trace(
    request: Request,
    unroll: int,
    advance: Callable[[int, int], None],
    *,
    replayed: bool = False,
    moments: bool = False,
    flow: bool = False,
    vectorise: bool = True,
    keep_loops: bool = False,
    rows: bool = False,
    again: Request | None = None,
) -> Trace:
    """With `again`, the model runs once more on those arguments, with the first run's draws."""
    function, options = request.function, request.options
    package = str(function.__module__).partition(".")[0]
    code = inspect.unwrap(function).__code__
    tracer = Interpreter(_definition_site(code, code.co_filename), options, unroll, package)
    tracer.ignores_observations, tracer.vectorise = not request.observes, vectorise
    tracer.keeps_loops = keep_loops
    graph, tracer.advance, tracer.records = tracer.builder.graph, advance, moments or flow
    tracer.moments, tracer.flow = [] if moments else None, Flow(graph.site) if flow else None
    lines: list[Line] = []
    if rows or again:
        tracer.rows, tracer.places = ObservedRows(tracer), again and Places(tracer)
    try:
        with handling(tracer):
            graph.results = _run(tracer, request, replayed)
            if again:
                graph.results = _run_again(tracer, again, replayed)
            elif rows:
                lines = tracer.rows.lines(present_only=request.observes)
        if tracer.lost is not None:
            raise tracer.lost
    except PathEnded:
        pass  # No path returns. Inference finds out why.
    except RecursionError:
        error = over_limit("calls are nested too deeply", "max_depth", options.max_depth)
        raise error.at(tracer.builder.site) from None
    except Exception as error:
        ours = as_model_error(error).at(tracer.builder.site)
        raise ours.with_traceback(None) from ours.__cause__
    finally:
        _undo_changes(tracer)
    warnings = list(tracer.warnings.values())
    if tracer.missing:
        total, site = sum(own for _, own in tracer.missing), tracer.missing[0][0]
        entries = "entry is missing and was" if total == 1 else "entries are missing and were"
        warnings.append(f"{total} observed {entries} skipped\n{site}")
    if tracer.flow is not None:
        tracer.flow.finish(tracer.builder.site)
    found = Trace(graph, warnings, tracer.moments or [], tracer.flow, lines)._replace(
        observed=tracer.rows.nodes if rows else {},
        uses=tracer.places.uses if again else {},
        has_ignored_bounds=tracer.has_ignored_bounds,
    )
    vars(tracer).clear()  # It is part of cycles, which would keep the graph for the collector.
    return found


def _undo_changes(tracer: Tracer) -> None:
    for target, contents in tracer.heap.snapshots[0].saved.values():
        write(target, contents)


def _run_again(tracer: Tracer, request: Request, replayed: bool) -> dict[str, Result]:
    """The model's own results, and the replicas of each line that compares new draws with data."""
    _undo_changes(tracer)
    tracer.places.start_again(tracer.rows.nodes)
    tracer.rows, tracer.ignores_observations = ObservedRows(tracer), True
    tracer.warnings, tracer.missing, graph = {}, [], tracer.builder.graph
    known, found = len(graph.kinds), _run(tracer, request, replayed)
    tracer.places.check_counts()
    for line in tracer.rows.lines(present_only=False):
        if line.replicas is not None and _draws_anew(graph, line.replicas, known):
            name = naming.data_name(line.site)
            names = chain(
                [name, f"{name}_predicted"][: 1 + (name in graph.results)],
                (f"{name}_{i}" for i in count(1)),
            )
            found[next(own for own in names if own not in found)] = line.replicas
    return found


def _draws_anew(graph: Graph, result: Result, known: int) -> bool:
    variables = variables_of(result.forms)
    nodes = ancestors(graph.nodes, variables, ())
    noises = [
        v for v in chain(variables, *[n.inputs() for n in nodes]) if graph.kinds[v] is Kind.NOISE
    ]
    return any(v >= known for v in chain(noises, [n.out for n in nodes if type(n) is Draw]))


def _run(tracer: Tracer, request: Request, replayed: bool) -> dict[str, Result]:
    function, copies = request.function, dict[int, Any]()
    args = [_private(tracer, value, copies) for value in request.args]
    kwargs = {name: _private(tracer, value, copies) for name, value in request.kwargs.items()}
    inner = inspect.unwrap(function)
    code = inner.__code__
    tracer.arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    body = compiled(function, request.text)
    inner_body = body if inner is function else compiled(inner, request.text)
    if (function.__code__.co_flags | code.co_flags) & _SUSPENDS:
        raise _not_run()
    if isinstance(inner_body, UnsupportedError):
        raise copy.copy(inner_body)
    if isinstance(body, Compiled) and not replayed:
        value, frame = calls.invoke(tracer, calls.closure_of(tracer, function, body), args, kwargs)
        scope, returns = frame.scope, list[list[str]]()
        tracer.builder.site = getattr(frame, "returned", tracer.builder.site)
    else:
        (value, scope), returns = run_without_source(tracer, function, args, kwargs, True)
    if inspect.iscoroutine(value):
        value.close()
    if isinstance(value, Awaitable | AsyncIterator | Iterator) and not isinstance(value, list):
        raise _not_run()
    if isinstance(inner_body, Compiled):
        returns = inner_body.returns
    if value is None and inner is function:
        return results.numeric_locals(tracer, scope)
    if value is None or (type(value) is Choice and any(v is None for v in value.values)):
        if value is None or not any(texts == ["None"] for texts in returns):
            raise ModelError(
                "this model ends without returning a value"
                + (" on some paths" if value is not None else ""),
                "End every path with a `return`.",
            )
    named = naming.named(results.opened(tracer, _in_one_order(tracer, value)), returns)
    return {name: results.result(tracer, name, item) for name, item in named.items()}


def _not_run() -> ModelError:
    return ModelError(
        "this model gives a coroutine, a generator or an iterator, whose work is not yet done",
        "Write a plain `def`, with no `async` or `yield`, that returns its values or a list.",
    )


def _in_one_order(tracer: Tracer, value: Any) -> Any:
    """A returned value in which dicts with the same keys are one, whatever their order."""
    if type(value) is Choice and all(type(option) is dict for option in value.values):
        if all(option.keys() == value.values[0].keys() for option in value.values):
            value = {key: tracer.item(value, key) for key in value.values[0]}
    if type(value) is dict:
        return {key: _in_one_order(tracer, item) for key, item in value.items()}
    return tuple(_in_one_order(tracer, item) for item in value) if type(value) is tuple else value


def _private(tracer: Tracer, value: Any, copies: dict[int, Any]) -> Any:
    """An argument that the model may change without the caller's seeing it."""
    if id(value) in copies:
        return copies[id(value)]
    if type(value) is list and _IMMUTABLE.issuperset(map(type, value)):  # Most of a nested table.
        return copies.setdefault(id(value), value.copy())
    if isinstance(value, Prior):
        return tracer.resolved(value)
    if type(value) is tuple:
        plain = _IMMUTABLE.issuperset(map(type, value))
        return value if plain else tuple([_private(tracer, item, copies) for item in value])
    if isinstance(value, np.ndarray) or hasattr(type(value), "iloc"):
        made = copies[id(value)] = value.copy()
        tracer.heap.births[id(made)] = (made, 0)
    elif isinstance(value, list | deque | dict | set) or _is_data(value):
        made = copies[id(value)] = copy.copy(value)
        if isinstance(value, list | deque):
            if not _holds_only_constants(value):
                write(made, [_private(tracer, item, copies) for item in value])
        elif not isinstance(value, set):
            fields = value if isinstance(value, dict) else attributes(value)
            write(made, {key: _private(tracer, item, copies) for key, item in fields.items()})
    return copies.get(id(value), value)


def _holds_only_constants(items: list[Any] | deque[Any]) -> bool:
    """Whether these are all numbers and strings, or all tuples of those."""
    kinds = set(map(type, items))
    return _IMMUTABLE.issuperset(
        map(type, chain.from_iterable(items)) if kinds == {tuple} else kinds
    )


def _is_data(value: Any) -> bool:
    """Other objects keep their identity. Changes to them are undone when tracing ends."""
    return is_record(value) and hasattr(value, "__dataclass_fields__")

"""Pure functions that the tracer cannot follow, called once for each point during inference."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.errors import CannotTraceError, LimitError, ModelError, SogaError, ZeroEvidenceError
from soga.graph.dataflow import ancestors
from soga.graph.forms import Array, Form, variables_of
from soga.graph.nodes import Graph
from soga.runtime import handling
from soga.tracer.libraries.captures import Captures, watch
from soga.tracer.values.arrays import wrapped
from soga.tracer.values.batches import refuse_at_integer_order, unbounded
from soga.tracer.values.choices import NotEnumerableError, alternatives, as_model_error, tabulate
from soga.tracer.values.evaluation import PURE, trial_points
from soga.tracer.values.symbolic import (
    NUMBERS,
    NUMERIC,
    Choice,
    UnjoinableError,
    active,
    has_random,
    scalar,
)

if TYPE_CHECKING:
    from soga.tracer.builder import Builder
    from soga.tracer.tracer import Tracer

MAX_INPUTS = 32
"""The most random numbers that such a function may read. Each multiplies the points needed."""
_MAX_TABLED = 4096
"""On discrete values with up to so many outcomes, it is called once for each."""

_TRIALS = 48
"""At so many points of the prior a function may fail before its result's layout is known."""
_CALL_WORK, _CALLBACK_WORK = 5e5, 2.5e5
"""The additions that one call is worth, and each call that it makes to an interpreted function."""
_SOLVERS = ("scipy.optimize", "scipy.integrate", "scipy.differentiate")
"""These give their callbacks' values to compiled code, or test them without end."""
_FOLLOWED = frozenset({*sys.stdlib_module_names, "numpy", "pandas", "soga", "None"})
"""The tracer has its own ways with these libraries."""

_attempted: ContextVar[Any] = ContextVar("soga_attempted", default=None)
"""The function that is being followed, with calling it point by point in reserve."""
_running = ContextVar("soga_running", default=False)
"""Whether this is inside a call at one point, where nothing is random."""


@contextmanager
def recovering(tracer: Tracer) -> Iterator[None]:
    """Put the tracer back where it was if an attempt to follow some code fails."""
    b = tracer.builder
    saved = tracer.frame, tracer.observing, tracer.replay, b.path, b.site
    try:
        yield
    except Exception:
        tracer.frame, tracer.observing, tracer.replay, b.path, b.site = saved
        raise


def intercept(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The value of another library's function of callbacks or random arrays: followed if that
    can be done, and else called point by point. `NotImplemented` for any other call."""
    module = str(getattr(function, "__module__", None))
    if module.partition(".")[0] in _FOLLOWED or _running.get():
        return NotImplemented
    if _attempted.get() is function or isinstance(function, np.ufunc):
        return NotImplemented
    values = [*map(tracer.resolved, (*args, *kwargs.values()))]
    calls_back = any(callable(value) and not isinstance(value, type) for value in values)
    if not calls_back and all(
        isinstance(v, (*NUMERIC, Choice)) or not has_random(v) for v in values
    ):
        return NotImplemented
    solves = calls_back and module.startswith(_SOLVERS)
    if solves:
        prepared = _Call(tracer, function, args, kwargs)
        inputs = prepared.captures.inputs
        if inputs.forms and (inputs.are_discrete or not tracer.builder.literal):
            return prepared.emit(tracer)
    token = _attempted.set(function)
    try:
        with recovering(tracer):
            return tracer.call(function, args, kwargs)
    except Exception as error:
        if isinstance(error, SogaError | RecursionError) and type(error) is not NotEnumerableError:
            raise
        return instead_of(error, tracer, function, args, kwargs)
    finally:
        _attempted.reset(token)


def followed_or_called(
    tracer: Tracer, follow: Callable[[], Any], function: Any, args: Any, kwargs: dict[str, Any]
) -> Any:
    """`follow()`, which traces a helper. If that fails and the helper is pure, its own value."""
    b = tracer.builder
    saved = tracer.frame, tracer.observing, tracer.replay, b.path, b.site
    try:
        return follow()
    except (LimitError, ZeroEvidenceError, UnjoinableError, RecursionError, MemoryError):
        raise
    except Exception as error:
        if b.literal or _running.get() or not has_random((args, kwargs)):
            raise
        if any(call[0] is tracer.bodies.get(function.__code__) for call in tracer.stack):
            raise  # Of a recursion, only the outermost call is tried.
        if not isinstance(error, SogaError) and type(error).__module__.startswith("soga."):
            raise  # A signal within the tracer, such as the one to unroll a loop.
        failed = tracer.frame, tracer.observing, tracer.replay, b.path, b.site
        tracer.frame, tracer.observing, tracer.replay, b.path, b.site = saved
        with suppress(ModelError):
            prepared = _Call(tracer, function, args, kwargs)
            if not prepared.captures.inputs.are_discrete:
                return prepared.emit(tracer)
        tracer.frame, tracer.observing, tracer.replay, b.path, b.site = failed
        raise


def instead_of(error: Exception, tracer: Tracer, function: Any, args: Any, kwargs: Any) -> Any:
    """Call a function point by point, after `error` in following it. Else raise that."""
    prepared = _Call(tracer, function, args, kwargs)
    if not prepared.captures.inputs.forms:
        raise error
    try:
        return prepared.emit(tracer)
    except ModelError as problem:
        raise problem if problem.__cause__ is None else error from None


def reads_random(tracer: Tracer, args: Any, kwargs: Any) -> bool:
    """Whether some arguments are random, or are functions that read a random value."""
    if _running.get():
        return False
    captures = Captures(tracer)
    captures.maker((tuple(args), kwargs))
    return bool(captures.inputs.forms)


def call(tracer: Tracer, function: Any, args: Any, kwargs: Any) -> Any:
    """The value of a function that is called point by point."""
    return _Call(tracer, function, args, kwargs).emit(tracer)


class _Call:
    def __init__(
        self, tracer: Tracer, function: Any, args: Any, kwargs: Any, name: str = ""
    ) -> None:
        self.name = name or getattr(function, "__name__", type(function).__name__)
        self.captures = Captures(tracer)
        self.make = self.captures.maker((function, tuple(args), dict(kwargs)))
        self.function, self.args, self.kwargs = function, args, kwargs

    def emit(self, tracer: Tracer) -> Any:
        b, name, inputs = tracer.builder, self.name, self.captures.inputs
        make, readers, site = self.make, self.captures.readers, b.site
        # Callbacks that were defined in the model need an interpreter, with a graph of its own.
        interpreter = partial(type(tracer), site, tracer.options, tracer.unroll, tracer.package)
        if not inputs.forms:
            return self.function(*self.args, **self.kwargs)
        if len(inputs.forms) > MAX_INPUTS and (draws := _draws(b.graph, inputs.forms)) > MAX_INPUTS:
            raise CannotTraceError(
                f"soga cannot follow `{name}`, and it reads {draws:,} random numbers: "
                f"a function that is called point by point may read {MAX_INPUTS}",
                "Call it on fewer at a time, or write it out with arithmetic and NumPy.",
            )

        def results(points: Array, checked: bool = False) -> Iterator[tuple[Any, int]]:
            """At each point, the function's result or its exception, and its count of callbacks."""
            columns, own = [read(points) for read in readers], interpreter()
            for place in range(len(points)):
                own.turns = 0
                try:
                    with handling(own):
                        made: dict[int, Any] = {}
                        function, args, kwargs = make([column[place] for column in columns], made)
                        has_changed = watch(made) if checked else bool
                        result = real_if_exact(function(*args, **kwargs))
                    result = (
                        _impure(name, "changes a list, array or object")
                        if has_changed()
                        else result
                    )
                except Exception as error:
                    result = error
                if own.builder.kinds or own.builder.graph.nodes:
                    result = _impure(name, "draws or observes")
                own = interpreter() if isinstance(result, Exception) else own
                yield result, own.turns

        def outcome(*point: float) -> Any:
            with _strictly():
                return _first(results(np.array([point], float), True))[0]

        with suppress(NotEnumerableError):
            if inputs.are_discrete and _outcomes(b, inputs.forms) <= _MAX_TABLED:
                return tabulate(b, outcome, *map(scalar, inputs.forms))
        refuse_at_integer_order(b, f"calling `{name}` point by point")
        with _strictly():
            first, callbacks = _first(results(trial_points(b.graph, inputs.forms, _TRIALS), True))
        if callable(first) or hasattr(first, "logpdf"):
            return Deferred(name, self.function, self.args, self.kwargs)
        _refuse_complex(first, name)
        count = len(_numbers(first))
        if not count:
            raise CannotTraceError(
                f"soga cannot follow `{name}` on a continuous value: it gives no real number",
                "Write it out with arithmetic and comparisons, such as `abs(x - y) < 0.1`.",
            )

        def at(points: Array) -> Array:
            points, values = np.asarray(points), np.full((len(points), count), np.nan)
            finite = np.flatnonzero(np.isfinite(points).all(axis=1))
            with _strictly():
                for place, (result, _) in zip(finite, results(points[finite]), strict=True):
                    _refuse_complex(result, name)
                    if len(numbers := _numbers(result)) == count:
                        values[place] = numbers
            return values

        undefined = ModelError(
            f"`{name}` fails or warns, or the shape of its result changes, for likely values of "
            "the unknowns",
            "Call the model as a plain function to see why, and keep its arguments in range.",
        )
        work = _CALL_WORK + _CALLBACK_WORK * callbacks
        dense = all(isinstance(number, float) for number in _numbers(first))
        outs = inputs.apply(at, name, work, undefined, unbounded(count), dense)
        return _rebuilt(first, iter(outs))


@contextmanager
def _strictly() -> Iterator[None]:
    """A solver that warns has not found the answer, so that counts as failing."""
    token = _running.set(True)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("error", UserWarning)
            yield
    finally:
        _running.reset(token)


def _draws(graph: Graph, forms: list[Form]) -> int:
    """How many draws some forms are computed from."""
    nodes = ancestors(graph.nodes, variables := variables_of(forms), ())
    computed = {out for node in nodes if isinstance(node, PURE) for out in node.outputs()}
    return len({*variables}.union(*[node.inputs() for node in nodes]) - computed)


def _outcomes(b: Builder, forms: list[Form]) -> int:
    return math.prod([len(alternatives(b, scalar(form))[1]) for form in forms])


def real_if_exact(value: Any) -> Any:
    """Some releases of NumPy give eigenvalues as complex numbers even if all are real."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(real_if_exact, value))
    is_complex = isinstance(value, np.ndarray | np.complexfloating) and value.dtype.kind == "c"
    return value.real if is_complex and not value.imag.any() else value


def _refuse_complex(value: Any, name: str) -> None:
    if any(
        isinstance(v, complex | np.ndarray) and np.iscomplexobj(v) for v in (value, *_parts(value))
    ):
        raise CannotTraceError(
            f"soga cannot follow `{name}`, which gives complex numbers",
            "Use a function for symmetric matrices, such as `eigvalsh`, or write it out.",
        )


def _impure(name: str, deed: str) -> ModelError:
    return CannotTraceError(
        f"soga cannot follow `{name}`, so the call must be pure, but it {deed}",
        "Let it only compute a value from its arguments, and do the rest before or after it.",
    )


def _first(results: Iterator[tuple[Any, int]]) -> tuple[Any, int]:
    errors = []
    for result, callbacks in results:
        if not isinstance(result, Exception):
            return result, callbacks
        if isinstance(result, SogaError):
            raise result
        errors.append(result)
    raise as_model_error(errors[0])


def _is_numeric(value: Any) -> bool:
    return isinstance(value, NUMBERS) or (type(value) is np.ndarray and value.dtype.kind in "biuf")


def _parts(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple) else []


def _numbers(value: Any) -> list[Any]:
    if _is_numeric(value):
        return list(np.ravel(value).tolist())
    return [number for part in _parts(value) for number in _numbers(part)]


def _rebuilt(value: Any, outs: Iterator[Any]) -> Any:
    """A result with random values in place of its numbers. What is no number is left out."""
    if _is_numeric(value):
        items = np.empty(math.prod(np.shape(value)), object)
        for place, number in enumerate(_numbers(value)):
            out = next(outs)
            whole = np.floor(out + 0.5) if type(number) is int else out
            items[place] = out > 0.5 if type(number) is bool else whole
        return wrapped(items.reshape(np.shape(value)))
    if not isinstance(value, dict | list | tuple):
        return None
    parts = [_rebuilt(part, outs) for part in _parts(value)]
    if isinstance(value, dict):
        return type(value)({k: p for k, p in zip(value, parts, strict=True) if p is not None})
    plain: Callable[..., Any] = list if isinstance(value, list) else tuple
    return getattr(value, "_make", plain)(parts)


class Deferred:
    """An object that a library made of random values, such as a spline. It is made again at each
    point where it, or one of its methods, is called."""

    def __init__(
        self, name: str, function: Any, args: Any, kwargs: Any, method: str = "__call__"
    ) -> None:
        self._name, self._method = name, method
        self._recipe = function, args, kwargs

    def __getattr__(self, name: str) -> Deferred:
        if name.startswith("_") or name in ("shape", "ndim", "size", "recipe", "dist"):
            raise AttributeError(name)
        return Deferred(self._name, *self._recipe, name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        tracer, given = active(), (self._recipe, self._method, args, kwargs)
        return _Call(tracer, _call_method, given, {}, self._name).emit(tracer)


def _call_method(recipe: Any, method: str, args: Any, kwargs: Any) -> Any:
    function, own, keywords = recipe
    return getattr(function(*own, **keywords), method)(*args, **kwargs)

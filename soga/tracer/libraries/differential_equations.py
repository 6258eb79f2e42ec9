"""SciPy's `odeint` and `solve_ivp` on random values, as one node.

The right-hand side is traced once, on a time and a state that stand for any. Its nodes leave the
graph, and become the function that the solver calls.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from soga.density import ode
from soga.density.formulas import Formula
from soga.density.ode import RELATIVE_ERROR, Accuracy
from soga.density.program import Callback, VectorFunction
from soga.density.tensors import Tensor
from soga.distributions.parameters import to_numbers
from soga.errors import LimitError, ModelError
from soga.graph.dataflow import changed
from soga.graph.forms import INF, UNBOUNDED, Array, Form, variables_of
from soga.graph.nodes import ApplyVector, Kind, Node, Require
from soga.tracer.builder import Path
from soga.tracer.libraries import pointwise, positivity
from soga.tracer.values import conditions, evaluation
from soga.tracer.values.arrays import RandomArray, objects, wrapped
from soga.tracer.values.batches import Inputs
from soga.tracer.values.symbolic import NUMERIC, Scalar, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

RULES: dict[Any, Callable[..., Any]] = {}

_ADVICE = {"Dfun", "col_deriv", "ml", "mu", "h0", "hmin", "ixpr", "mxstep", "mxhnil", "mxordn"}
_ADVICE |= {"mxords", "printmessg", "tcrit", "method", "first_step", "jac", "jac_sparsity"}
_ADVICE |= {"lband", "uband", "min_step"}
"""Arguments that say how to reach the solution, and leave it the same."""
_UNTRACED_WORK = 30_000
"""The additions that a slope is taken to be worth if it calls a function of arrays."""
_DRIFT = 100
"""A solution may be off by so many times the error of one step."""
_LEAST_AMOUNT = 1e-300
"""What cannot be negative is kept above 0, so that it has a logarithm."""


class _Problem(NamedTuple):
    slope: Callable[[Any, Any], Any]
    """A function of the time and the state."""
    start: Array
    times: Array
    """The initial time, then the output times."""
    accuracy: Accuracy


class _UntraceableError(Exception):
    """The problem is left to SciPy, point by point."""


def intercept(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The solution of a random problem, or else `NotImplemented`."""
    name, b = getattr(function, "__name__", ""), tracer.builder
    if name not in ("odeint", "solve_ivp") or b.literal:
        return NotImplemented
    if not str(function.__module__).startswith("scipy.integrate"):
        return NotImplemented
    if not pointwise.reads_random(tracer, args, kwargs):
        return NotImplemented
    given = inspect.signature(function).bind(*args, **kwargs).arguments
    given = {
        key: tracer.resolved(value) for key, value in (given | given.get("options", {})).items()
    }
    given.pop("options", None)
    try:
        with pointwise.recovering(tracer):
            return (_odeint if name == "odeint" else _solve_ivp)(tracer, **given)
    except _UntraceableError:
        return NotImplemented


def _accuracy(options: dict[str, Any], longest: str) -> Accuracy:
    relative, absolute, step = (options.pop(name, None) for name in ("rtol", "atol", longest))
    asked = [value for name, value in options.items() if name not in _ADVICE]
    if has_random([relative, absolute, step]) or any(
        v is not None and v not in (0, False) for v in asked
    ):
        raise _UntraceableError
    return Accuracy(
        RELATIVE_ERROR
        if relative is None
        else float(np.clip(np.min(relative), 1e-12, RELATIVE_ERROR)),
        INF if absolute is None else max(float(np.min(absolute)), 1e-300),
        float(step or INF),
    )


def _times(*parts: Any) -> Array:
    if has_random(parts):
        raise _UntraceableError
    times = np.concatenate([np.atleast_1d(to_numbers(part, "the times")) for part in parts])
    gaps = np.diff(times)
    if not np.isfinite(times).all() or not ((gaps >= 0).all() or (gaps <= 0).all()):
        raise ModelError(
            "the times must be finite and in order, from the initial time to the last",
            "Sort them, and start at or before the first.",
        )
    return times


def _start(tracer: Tracer, y0: Any) -> Array:
    start = np.atleast_1d(objects(tracer.sequence(y0))).copy()
    if start.ndim != 1 or not all(isinstance(item, NUMERIC) for item in start):
        raise _UntraceableError
    return start


def _odeint(
    tracer: Tracer, func: Any, y0: Any, t: Any, args: Any = (), tfirst: bool = False, **options: Any
) -> Any:
    def slope(time: Any, state: Any) -> Any:
        return tracer.call(func, (*((time, state) if tfirst else (state, time)), *args), {})

    problem = _Problem(slope, _start(tracer, y0), _times(t), _accuracy(options, "hmax"))
    return wrapped(_solution(tracer, "odeint", problem))


def _solve_ivp(
    tracer: Tracer,
    fun: Any,
    t_span: Any,
    y0: Any,
    t_eval: Any = None,
    args: Any = None,
    **options: Any,
) -> Any:
    from scipy.optimize import OptimizeResult

    def slope(time: Any, state: Any) -> Any:
        return tracer.call(fun, (time, state, *(() if args is None else args)), {})

    first, last = t_span
    times = _times(first, last if t_eval is None else t_eval, last)[:-1]
    problem = _Problem(slope, _start(tracer, y0), times, _accuracy(options, "max_step"))
    states = _solution(tracer, "solve_ivp", problem)[1:]
    if t_eval is None:
        raise ModelError(
            "`solve_ivp` needs fixed output times when its problem is random",
            "Give them as `t_eval=`, which may be just `[end]`.",
        )

    class Result(OptimizeResult):  # type: ignore[misc]
        """Whether the solver reaches the end is worked out only if that is asked."""

        def __missing__(self, name: str) -> Any:
            if name not in ("success", "status"):
                raise KeyError(name)
            whole = problem._replace(times=_times(first, last))
            with tracer.builder.at(path, site):
                reaches = _solution(tracer, "solve_ivp", whole, is_verdict=True)[0]
                self.update(success=reaches > 0.5, status=reaches - 1)
            return self[name]

    path, site = tracer.builder.path, tracer.builder.site
    fixed = {"sol": None, "t_events": None, "y_events": None, "message": "See `success`."}
    return Result(t=times[1:], y=wrapped(states.T.copy()), **fixed)


def _solution(tracer: Tracer, name: str, problem: _Problem, is_verdict: bool = False) -> Array:
    """The items of the state at each time. Or else one, which is 1 where the solver succeeds."""
    inputs, size = Inputs(tracer.builder), len(problem.start)
    slope = _Slope(tracer, name, problem, inputs)
    start, accuracy = inputs.reader(problem.start), problem.accuracy
    if not inputs.forms:
        raise _UntraceableError
    times, places = np.unique(slope.direction * problem.times, return_inverse=True)

    equation = slope.equation(times, accuracy)
    is_amount = np.tile(np.isin(np.arange(size), slope.amounts), len(times) - 1)

    def solved(points: Any) -> Any:
        given: Any = np.concatenate([points[:, : slope.parameters], start(points)], axis=1)
        is_traced = isinstance(given, Tensor)
        states = given.through(equation, len(is_amount)) if is_traced else equation(given)
        if is_verdict:
            return np.where(states[:, -1:] == states[:, -1:], 1.0, 0.0)
        return np.maximum(states, np.where(is_amount, _LEAST_AMOUNT, -INF))

    error = ModelError(
        f"`{name}` fails for likely values of the unknowns: the solution blows up, its equation "
        "is undefined, or it needs too many steps",
        "Check the equation, and keep its parameters in range with their priors.",
    )
    if is_verdict:
        return inputs.apply(solved, name, equation.work, error, [(0.0, 1.0)], dense=False)
    bounds = [(0.0, INF) if place in slope.amounts else UNBOUNDED for place in range(size)]
    errors = _DRIFT * accuracy.relative, _DRIFT * min(accuracy.absolute, ode.ABSOLUTE_ERROR)
    outs = inputs.apply(
        solved, name, equation.work, error, bounds * (len(times) - 1), errors=errors
    )
    return np.concatenate([problem.start[None], outs.reshape(-1, size)])[places]


class _Slope:
    """A right-hand side as a function of arrays. Time runs forwards, whatever the problem's does.

    What a form reads from outside is computed once, as a parameter numbered -1, -2 and so on.
    """

    def __init__(self, tracer: Tracer, name: str, problem: _Problem, inputs: Inputs) -> None:
        b = tracer.builder
        self.direction = -1.0 if problem.times[-1] < problem.times[0] else 1.0
        self.time, *self.state = [b.variable(Kind.DENSITY) for _ in range(1 + len(problem.start))]
        own = {self.time, *self.state}
        self._traced(tracer, problem, set(own))  # This draws the lazy arrays that it reads.
        first_new = len(b.kinds)
        nodes, slopes = self._traced(tracer, problem, own)
        pure = (*evaluation.PURE, Require)
        made = {
            out
            for node in b.graph.nodes[self._mark :]
            if isinstance(node, pure)
            for out in node.outputs()
        }
        read = variables_of([*slopes, *(form for node in nodes for form in node.forms)])
        new = {*range(first_new, len(b.kinds))} - own - made
        if new and (not new.isdisjoint(read) or any(b.kinds[v] is Kind.NOISE for v in new)):
            raise ModelError(
                f"the function that `{name}` calls makes a draw, so it is no ordinary equation",
                "Draw before this line. For noise in the dynamics, write the steps as a loop.",
            )
        if not all(isinstance(node, pure) for node in nodes):
            raise _UntraceableError

        start = [conditions.as_form(b, item) for item in problem.start]
        slopes = [form.scaled(self.direction) for form in slopes]
        self.amounts = sorted(positivity.never_negative(b, nodes, self.state, start, slopes))

        def local(form: Form) -> Form:
            outside = {v: c for v, c in form.terms.items() if v not in own}
            if not outside:
                return form
            terms = {v: c for v, c in form.terms.items() if v in own}
            return Form(terms | {-1 - inputs.place(Form(outside, form.const)): 1.0})

        nodes = [
            changed(
                node,
                guard=None if node.guard is None else local(node.guard),
                forms=tuple(map(local, node.forms)),
            )
            for node in nodes
        ]
        slopes = [local(form) for form in slopes]
        self.parameters = len(inputs.forms)
        self._nodes, self._slopes = nodes, slopes

    def _traced(
        self, tracer: Tracer, problem: _Problem, own: set[int]
    ) -> tuple[list[Node], list[Form]]:
        """Trace one call, and take the nodes that depend on `own` out of the graph."""
        b, state = tracer.builder, np.empty(len(self.state), object)
        state[:] = [Scalar({variable: 1.0}) for variable in self.state]
        self._mark, taken = len(b.graph.nodes), list[Node]()
        saved = tracer.flow, tracer.keeps_loops
        try:
            with b.at(Path(b.path.guard, b.path), b.site):
                tracer.flow, tracer.keeps_loops = None, False
                value = problem.slope(Scalar({self.time: self.direction}), RandomArray(state))
                items = objects(tracer.sequence(value)).ravel().tolist()
                slopes = [conditions.as_form(b, item) for item in items]
        except LimitError:
            raise
        except Exception:
            raise _UntraceableError from None
        finally:
            (tracer.flow, tracer.keeps_loops), emitted = saved, b.graph.nodes[self._mark :]
            del b.graph.nodes[self._mark :]
            for node in emitted:
                inside = not own.isdisjoint(node.inputs())
                (taken if inside else b.graph.nodes).append(node)
                own.update(node.outputs() if inside else ())
        if len(slopes) != len(state):
            raise ModelError(
                f"the equation gives {len(slopes)} derivatives for a state of {len(state)} items",
                "Return one for each item of the initial value.",
            )
        return taken, slopes

    def _at(self, time: Any, *given: Any) -> list[Any]:
        """At a time, a state and parameters, which are all arrays or all terms."""
        variables = *self.state, *range(-1, -1 - self.parameters, -1)
        values, is_defined = {self.time: time, **dict(zip(variables, given, strict=True))}, np.True_
        for node in self._nodes:
            if type(node) is not Require:
                evaluation.run(node, values)
                continue
            holds = node.region.holds(evaluation.value_of(node.forms[0], values))
            if node.guard is not None:
                holds = holds | (evaluation.value_of(node.guard, values) == 0)
            is_defined = is_defined & holds
        slopes = [evaluation.value_of(form, values) for form in self._slopes]
        return (
            slopes if is_defined is np.True_ else [np.where(is_defined, s, np.nan) for s in slopes]
        )

    def equation(self, times: Array, accuracy: Accuracy) -> VectorFunction:
        size = len(self.state)
        if not any(type(node) is ApplyVector for node in self._nodes):
            return ode.Equation(Formula.of(self._at, 1 + size + self.parameters), times, accuracy)
        solved = partial(ode.later_states, self._at, times, accuracy, self.parameters)
        return Callback(solved, ode.usual_work(times, size, _UNTRACED_WORK))

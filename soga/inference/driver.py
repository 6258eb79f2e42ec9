"""Inference for one call: unroll until loops have ended, then solve at the order asked for."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress

from soga.density.builder import TooDenseError
from soga.errors import (
    AccuracyWarning,
    CannotTraceError,
    LimitError,
    ModelError,
    Site,
    SogaError,
    warn,
)
from soga.graph.forms import variables_of
from soga.inference import answers, nesting
from soga.inference.budget import Advance
from soga.inference.environment import roomy
from soga.inference.memory import Memory
from soga.inference.node_by_node import Context
from soga.inference.progress import Progress, unwatched
from soga.inference.solution import Answer, Trouble
from soga.inference.unrolling import FIRST_UNROLL, Unrolled, unrolled
from soga.options import HastyOptions, Options
from soga.posterior.posterior import Posterior
from soga.reasons import Note, Reason
from soga.rewrites import pipeline
from soga.tracer.entry import Trace, trace
from soga.tracer.python import mistakes
from soga.tracer.request import Request
from soga.tracer.stack import with_deep_stack
from soga.tracer.values.symbolic import UnjoinableError

_MAX_NAMED = 8
_GOOD_EVIDENCE = 0.1

_IGNORED = (
    "`prior()` ignores every `observe`, and so also these, which only order or bound unknowns\n{}\n"
    "To make that part of the prior, draw with `np.sort(...)`, or with `low=` and `high=`."
)
_ADVICE = {
    Trouble.WORK: "A lower `tolerance` allows more work. Rescaling or tighter priors may help too.",
    Trouble.NO_VARIANCE: "A result seems to have no variance. Its quantiles are still good: read "
    "those, return its logarithm, or use a lighter tail.",
    Trouble.TOO_MANY_UNKNOWNS: "Too many unknowns act on each other in ways that are not linear. "
    "Fix some of them, or give each observed equality a little noise.",
    Trouble.MODES: "There seem to be separate modes, whose shares are not known. If they differ "
    "only in an order or a sign, fix that with `np.sort` or `low=0`, or return what does not "
    "depend on it. Otherwise narrow the priors, or use fewer clusters.",
    Trouble.DIVERGENCE: "The posterior bends too sharply in places for the sampler to follow. "
    "Tighter priors help, above all ones that keep scales away from 0 and from huge values.",
    Trouble.TOO_DENSE: "Too many discrete values depend on each other. Give them fewer outcomes, "
    "or give a random loop a fixed number of turns.",
    Trouble.UNSOLVED_EQUATION: "soga could not solve an observed equality for any one draw. Give "
    "it a little noise, as in `observe(gauss(value, 0.01) == y)`.",
    Trouble.MERGING: "Try a higher `max_components`.",
    Trouble.FIXED_BY_HAND: "Leave out `prune`, `order` or `components=`, or raise its number.",
    Trouble.PRIOR: "The posterior that serves as a prior here had that error already.",
    Trouble.BEYOND_PRIOR: "These data lie far out in the posterior that serves as a prior, and "
    "only a summary of that is at hand. Fit all the data in one model.",
    Trouble.RARE_EVENT: "The probability of a rare outcome is unsure, by that share of itself. A "
    "lower `tolerance` allows more work.",
    Trouble.FEW_RUNS: "This model can only be simulated, and too few runs fit the observations or "
    "reach a result's tail. A lower `tolerance` allows more runs.",
}


def infer(request: Request, rewrites: frozenset[str] = pipeline.OPTIONAL) -> Posterior:
    options = request.options
    for message in mistakes.warnings_of(inspect.unwrap(request.function), request.text):
        warn(message)
    with roomy(options), Progress(options.progress, request.function.__name__) as progress:
        by_graph = partial(_by_graph, request, rewrites, progress.advance)
        if not options.may_simulate:
            return by_graph(options)
        if not isinstance(obstacle := _attempt(by_graph, HastyOptions(**vars(options))), SogaError):
            return obstacle
        return with_deep_stack(
            partial(_as_plain_python, request, obstacle, by_graph, progress.advance)
        )


def _attempt(by_graph: Callable[[Options], Posterior], options: Options) -> Posterior | SogaError:
    """The posterior, or an error whose cause may lie with the graph and not with the model."""
    try:
        return by_graph(options)
    except CannotTraceError as error:
        return error
    except LimitError as error:
        if error.option in ("max_depth", "max_turns"):  # One run would be too long as well.
            raise
        return error
    except ModelError as error:
        if isinstance(error.__cause__, TypeError | AttributeError):
            return error
        raise


def _as_plain_python(
    request: Request,
    obstacle: SogaError,
    by_graph: Callable[[Options], Posterior],
    advance: Advance,
) -> Posterior:
    """Where haste was the obstacle, the graph gets more time unless running the model does well."""
    from soga.inference.simulation.method import Simulation, UnfitError

    was_haste = (
        isinstance(obstacle, UnjoinableError | TooDenseError)
        or getattr(obstacle, "option", None) == "max_paths"
    )
    answer, options = None, request.options
    try:
        simulation = Simulation(request, advance)
        answer = simulation.enumerated() or simulation.sampled()
    except UnfitError as error:
        unfit = error
    except (ModelError, LimitError):  # The model's own fault, which a limit may have told better.
        if isinstance(obstacle, LimitError) and not was_haste:
            raise obstacle from None
        raise
    if was_haste and (answer is None or answer.solution.trouble is Trouble.FEW_RUNS):
        if not isinstance(found := _attempt(by_graph, options), SogaError):
            return found
        obstacle = found
    if answer is None:
        remedy = f"{obstacle.remedy}\nSimulating the model failed too: {unfit}"
        raise type(obstacle)(obstacle.cause, remedy, obstacle.site) from obstacle.__cause__
    for message in simulation.warnings:
        warn(message)
    return _reported(answer, options, simulation.site)


def _by_graph(
    request: Request, rewrites: frozenset[str], advance: Advance, options: Options
) -> Posterior:
    keeps = request.options.order == "auto" and "loops" in rewrites
    found = unrolled(
        request._replace(options=options), rewrites, advance, partial(trace, keep_loops=keeps)
    )
    if found.trace.has_ignored_bounds and (sites := _ignored_constraints(request, found.turns)):
        warn(_IGNORED.format("\n".join(map(str, sites))))
    return solved(found, options, rewrites, advance)


def _ignored_constraints(request: Request, turns: int) -> list[Site]:
    """The lines of a prior that only order or bound the unknowns of other observations."""
    from soga.posterior.pointwise import Rows

    try:
        whole = trace(request._replace(observes=True), turns, unwatched, rows=True)
    except SogaError:
        return []
    rows = Rows(whole.graph, whole.observed)
    sites = [line.site for line in whole.lines if not line.is_plain and rows.is_constraint(line)]
    return sites if len(sites) < len(whole.lines) else []


def traced(request: Request, turns: int = FIRST_UNROLL, **details: bool) -> Trace:
    """The graph as the tracer leaves it."""
    with roomy(request.options):
        return trace(request, turns, unwatched, **details)


def solved(
    found: Unrolled,
    options: Options,
    rewrites: frozenset[str],
    advance: Advance,
    memories: Sequence[Memory] = (),
) -> Posterior:
    """The posterior of an unrolled graph, with its warnings."""
    for message in found.trace.warnings:
        warn(message)
    answer = found.answer or answers.answer(
        found.trace.graph, Context(options, found.turns, advance, memories), rewrites
    )
    solution = answer.solution
    if found.endless is not None:
        forms = [form for result in answer.results.values() for form in result.forms]
        variables = variables_of(compress(forms, found.endless))
        solution.count(math.inf, Trouble.NO_VARIANCE, variables)
    for site, mass in solution.abandoned.items():
        if Note(site, Reason.TAIL) not in solution.notes:
            solution.notes.append(Note(site, Reason.LOOP, f"{mass:.1g}"))
    return _reported(answer, options, found.trace.graph.site)


def _reported(answer: Answer, options: Options, site: Site) -> Posterior:
    solution = answer.solution
    if errors := nesting.current().errors:  # Of the posteriors that the model has read.
        solution.notes.append(Note(site, Reason.PRIOR))
        solution.count(max(error or 0.0 for error in errors), Trouble.PRIOR)
    if solution.error > options.tolerance and options.order == "auto":
        warn(_inaccurate(answer, options), AccuracyWarning)
    if solution.outweighed is not None:
        warn(
            "this path was left out, because it observes a density and another path observes "
            f"nothing: point masses beat densities\n{solution.outweighed}\n"
            "Observe the same data in every arm of the branch."
        )
    if solution.evidence_error > _GOOD_EVIDENCE and solution.log_evidence is not None:
        doubt = solution.evidence_error
        size = f"{doubt:.1g}" if doubt < 100 else "an unknown amount"
        solution.notes.insert(0, Note(site, Reason.EVIDENCE, size))
    return Posterior(answer, Options(**vars(options)))


def _inaccurate(answer: Answer, options: Options) -> str:
    solution, doubtful = answer.solution, []
    for name, result in answer.results.items():
        errors = [solution.error_of(variable) for form in result.forms for variable in form.terms]
        doubtful += [f"`{name}`"] * (max(errors, default=0.0) > options.tolerance)
    named = ", ".join(doubtful[:_MAX_NAMED] + ["and more"] * (len(doubtful) > _MAX_NAMED))
    size = (
        "could not be bounded"
        if math.isinf(solution.error)
        else f"is about {solution.error:.2g} standard deviations"
    )
    lines = list(dict.fromkeys(note.site._replace(order=0) for note in solution.notes))[:4]
    return (
        f"the error of this posterior {size} (tolerance={options.tolerance:g}). It comes from\n"
        + "\n".join(
            [*map(str, lines), *[f"Doubtful: {named}."] * bool(named), _ADVICE[solution.trouble]]
        )
    )

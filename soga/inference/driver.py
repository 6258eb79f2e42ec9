"""Inference for one call: unroll until loops have ended, then solve at the order asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from soga.errors import AccuracyWarning, Site, ZeroEvidenceError, over_limit, warn
from soga.graph.loops import Loop
from soga.graph.nodes import Abandon, Draw, Graph, Node, Observe, Weigh
from soga.inference import answers
from soga.inference.budget import Advance
from soga.inference.environment import roomy
from soga.inference.node_by_node import Context
from soga.inference.progress import Progress, unwatched
from soga.inference.solution import Answer, Trouble, distance
from soga.options import Options
from soga.posterior.posterior import Posterior
from soga.reasons import Note, Reason
from soga.rewrites import pipeline
from soga.tracer.entry import Trace, trace
from soga.tracer.request import Request

FIRST_UNROLL = 16
_NEGLIGIBLE = 1e-10
"""Unrolling stops when this little mass is still looping..."""
_STABLE = 1e-4
"""...and twice the turns moved the posterior by less: an observation may favour long runs."""

_MAX_NAMED = 8
_ADVICE = {
    Trouble.WORK: "A lower `tolerance` allows more work. Rescaling or tighter priors may help too.",
    Trouble.NO_VARIANCE: "A result seems to have no variance. Its quantiles are still good: read "
    "those, return its logarithm, or use a lighter tail.",
    Trouble.TOO_MANY_UNKNOWNS: "Too many unknowns act on each other in ways that are not linear. "
    "Fix some of them, or give each observed equality a little noise.",
    Trouble.MODES: "There seem to be separate modes, whose shares are not known. If they differ "
    "only in an order or a sign, fix that with `observe(a < b)`, or return what does not depend on "
    "it. Otherwise narrow the priors.",
    Trouble.DIVERGENCE: "The posterior bends too sharply in places for the sampler to follow. "
    "Tighter priors help, above all ones that keep scales away from 0 and from huge values.",
    Trouble.TOO_DENSE: "Too many discrete values depend on each other. Give them fewer outcomes, "
    "or give a random loop a fixed number of turns.",
    Trouble.UNSOLVED_EQUATION: "soga could not solve an observed equality for any one draw. Give "
    "it a little noise, as in `observe(gauss(value, 0.01) == y)`.",
    Trouble.MERGING: "Try a higher `max_components`.",
    Trouble.FIXED_BY_HAND: "Leave out `prune`, `order` or `components=`, or raise its number.",
    Trouble.PRIOR: "The posterior that serves as a prior here had that error already.",
}


class Unrolled(NamedTuple):
    trace: Trace
    turns: int
    answer: Answer | None
    """The answer that showed the unrolling to be enough, if that is final."""


def infer(request: Request, rewrites: frozenset[str] = pipeline.OPTIONAL) -> Posterior:
    options = request.options
    with roomy(options), Progress(options.progress, request.function.__name__) as progress:
        keeps = options.order == "auto" and "loops" in rewrites
        found = unrolled(request, rewrites, progress.advance, partial(trace, keep_loops=keeps))
        return solved(found, options, rewrites, progress.advance)


def traced(request: Request, turns: int = FIRST_UNROLL, **details: bool) -> Trace:
    """The graph as the tracer leaves it."""
    with roomy(request.options):
        return trace(request, turns, unwatched, **details)


def _all_nodes(graph: Graph) -> Iterator[Node]:
    for node in graph.nodes:
        yield from [n for case in node.cases for n in case.body] if type(node) is Loop else [node]


def _cuts_short(node: Node) -> bool:
    return type(node) is Abandon or (type(node) is Draw and getattr(node.family, "endless", False))


def _has_settled(before: Answer, after: Answer, options: Options) -> bool:
    """Whether more turns changed nothing that stands out from the answers' own roughness."""
    old, new = before.solution, after.solution
    gain = (new.log_evidence or 0.0) - (old.log_evidence or 0.0)
    is_rough = any(note.site not in new.abandoned for note in new.notes)
    allowed = (100 if is_rough else 1) * _STABLE
    if is_rough and options.order == "auto":
        if gain < -allowed:
            return True  # Turns can only add evidence, so the roughness outweighs what they added.
        error = min(old.error, new.error)
        if error > options.tolerance and new.trouble is not Trouble.NO_VARIANCE:
            allowed = max(allowed, min(error, 1.0))  # It warns of as much.
    return max(distance(after.moments(), before.moments()), abs(gain)) < allowed


def unrolled(
    request: Request,
    rewrites: frozenset[str],
    advance: Advance,
    tracing: Callable[..., Trace] = trace,
) -> Unrolled:
    """Trace with more and more turns of random loops, until those left out do not matter."""
    options, previous = request.options, None
    turns = min(FIRST_UNROLL, options.max_unroll)
    while True:
        traced = tracing(request, turns, advance)
        site = next((node.site for node in _all_nodes(traced.graph) if _cuts_short(node)), None)
        if site is None:
            return Unrolled(traced, turns, None)
        graph, looping = answers.without_loops(traced.graph, options, advance), 1.0
        try:
            answer, is_final = answers.trial(graph, Context(options, turns, advance), rewrites)
        except ZeroEvidenceError as error:
            left: dict[Site, float] = getattr(error, "abandoned", {})
            # More turns may reach what is observed, but only while they have any probability.
            if not left or (max(left.values()) < 0.5 and (turns >= min(256, options.max_unroll))):
                raise
            site, looping = max(left.items(), key=lambda item: item[1])
        else:
            found = answer.solution
            site, looping = max(
                found.abandoned.items(), key=lambda item: item[1], default=(site, 0.0)
            )
            stable = not found.abandoned or not any(
                isinstance(n, Observe | Weigh) for n in graph.nodes
            )
            stable = stable or (previous is not None and _has_settled(previous, answer, options))
            if looping < _NEGLIGIBLE and stable:
                return Unrolled(traced, turns, answer if is_final else None)
            previous = answer
        if turns >= options.max_unroll:
            raise over_limit(
                f"after {turns:,} turns this has not ended, with probability {looping:.2g}",
                "max_unroll",
                options.max_unroll,
                "Check that it ends, or give it a fixed bound.",
            ).at(site)
        turns = min(turns * (4 if looping > 0.9 else 2), options.max_unroll)


def solved(
    found: Unrolled, options: Options, rewrites: frozenset[str], advance: Advance
) -> Posterior:
    """The posterior of an unrolled graph, with its warnings."""
    for message in found.trace.warnings:
        warn(message)
    answer = found.answer or answers.answer(
        found.trace.graph, Context(options, found.turns, advance), rewrites
    )
    solution = answer.solution
    if solution.error > options.tolerance and options.order == "auto":
        warn(_inaccurate(answer, options), AccuracyWarning)
    if solution.outweighed is not None:
        warn(
            "this path was left out, because it observes a density and another path observes "
            f"nothing: point masses beat densities\n{solution.outweighed}\n"
            "Observe the same data in every arm of the branch."
        )
    for site, mass in solution.abandoned.items():
        if Note(site, Reason.TAIL) not in solution.notes:
            solution.notes.append(Note(site, Reason.LOOP, f"{mass:.1g}"))
    return Posterior(answer, options)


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

"""Inference for one call: unroll until loops have ended, then evaluate at the order asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from soga.errors import AccuracyWarning, LimitError, Site, ZeroEvidenceError, over_limit, warn
from soga.graph.dataflow import changed
from soga.graph.nodes import Abandon, Draw, Graph, Inferred, Joint, Node, Observe, Prune, Weigh
from soga.inference.environment import roomy
from soga.inference.progress import Progress, unwatched
from soga.inference.refinement import Advance, Estimate, Refiner
from soga.inference.summary import Summary
from soga.options import Options
from soga.posterior.posterior import Approximation, Posterior
from soga.rewrites import pipeline
from soga.semantics.engine import Engine, Outcome
from soga.semantics.run import Settings
from soga.tracer.entry import Trace, trace
from soga.tracer.request import Request
from soga.tracer.tracer import TAIL_PER_TURN

FIRST_UNROLL = 16
_NEGLIGIBLE = 1e-10
"""Unrolling stops when this little mass is still looping..."""
_STABLE = 1e-4
"""...and twice the turns moved the posterior by less: an observation may favour long runs."""
_REDUCED_SIZE = 256
"""At an integer order, what a mixture is reduced to once it passes the default limit."""


class Unrolled(NamedTuple):
    trace: Trace
    plan: pipeline.Plan
    turns: int
    outcome: Outcome | None
    """The evaluation that showed the unrolling to be enough, if one was needed."""


def infer(request: Request, passes: frozenset[str] = pipeline.OPTIONAL) -> Posterior:
    options = request.options
    with roomy(options), Progress(options.progress, request.function.__name__) as progress:
        return solved(
            unrolled(request, passes, progress.advance), options, passes, progress.advance
        )


def traced(request: Request, turns: int = FIRST_UNROLL, **details: bool) -> Trace:
    """The graph as the tracer leaves it."""
    with roomy(request.options):
        return trace(request, turns, unwatched, **details)


def _single_pass(graph: Graph, options: Options, turns: int, advance: Advance) -> Outcome:
    if options.order == "auto":
        return Refiner(options, TAIL_PER_TURN * turns, advance).coarse(graph)
    settings = Settings(options, TAIL_PER_TURN * turns, options.max_components or _REDUCED_SIZE)
    return Engine(graph, settings).evaluate(advance)


def _cuts_short(node: Node) -> bool:
    return type(node) is Abandon or (type(node) is Draw and getattr(node.family, "endless", False))


def unrolled(
    request: Request,
    passes: frozenset[str],
    advance: Advance,
    tracing: Callable[..., Trace] = trace,
) -> Unrolled:
    """Trace with more and more turns of random loops, until those left out do not matter."""
    options, previous = request.options, None
    turns = min(FIRST_UNROLL, options.max_unroll)
    while True:
        traced = tracing(request, turns, advance)
        plan = pipeline.planned(traced.graph, options.order != "auto", passes)
        graph = traced.graph
        if any(map(_cuts_short, graph.nodes)):
            graph = plan.plain()  # An endless count that is only observed is no longer drawn.
        cuts = (
            [node for node in graph.nodes if _cuts_short(node)] if graph is not traced.graph else []
        )
        if not cuts:
            return Unrolled(traced, plan, turns, None)
        looping, site = 1.0, cuts[0].site
        try:
            outcome = _single_pass(graph, options, turns, advance)
        except ZeroEvidenceError as error:
            left: dict[Site, float] = getattr(error, "abandoned", {})
            # More turns may reach what is observed, but only while they have any probability.
            if not left or (max(left.values()) < 0.5 and (turns >= min(256, options.max_unroll))):
                raise
            site, looping = max(left.items(), key=lambda item: item[1])
        else:
            summary = Summary.of(outcome)
            site, looping = max(
                outcome.run.abandoned.items(), key=lambda item: item[1], default=(site, 0.0)
            )
            rough = any(site not in outcome.run.abandoned for site, _ in outcome.run.approximations)
            stable = not outcome.run.abandoned or not any(
                isinstance(n, Observe | Weigh | Joint) for n in graph.nodes
            )
            if previous is not None and not stable:
                change = max(
                    summary.distance(previous), abs(summary.log_evidence - previous.log_evidence)
                )
                stable = change < (100 if rough else 1) * _STABLE
            if looping < _NEGLIGIBLE and stable:
                return Unrolled(traced, plan, turns, outcome)
            previous = summary
        if turns >= options.max_unroll:
            raise over_limit(
                f"after {turns:,} turns this has not ended, with probability {looping:.2g}",
                "max_unroll",
                options.max_unroll,
                "Check that it ends, or give it a fixed bound.",
            ).at(site)
        turns = min(turns * (4 if looping > 0.9 else 2), options.max_unroll)


def solved(
    found: Unrolled, options: Options, passes: frozenset[str], advance: Advance
) -> Posterior:
    """The posterior of an unrolled graph, with its warnings."""
    for message in found.trace.warnings:
        warn(message)
    outcome, error = found.outcome, None
    if options.order != "auto":
        outcome = outcome or _single_pass(found.plan.plain(), options, found.turns, advance)
    elif outcome is not None and all(
        site in outcome.run.abandoned and "tail" in why for site, why in outcome.run.approximations
    ):
        error = math.sqrt(max(outcome.run.abandoned.values(), default=0.0))
    else:
        estimate = _refined(found, options, passes, advance)
        outcome, error = estimate.outcome, estimate.error
        if error > options.tolerance:
            warn(_inaccurate(estimate, options), AccuracyWarning)
    if outcome.outweighed is not None:
        warn(
            "this path was left out, because it observes a density and another path observes "
            f"nothing: point masses beat densities\n{outcome.outweighed}\n"
            "Observe the same data in every arm of the branch."
        )
    run = outcome.run
    reasons = list(run.approximations)
    for site, mass in run.abandoned.items():
        if not any(site == other and "tail" in why for other, why in reasons):
            reasons.append((site, f"left out the paths still looping, of probability {mass:.1g}"))
    approximations = tuple(
        dict.fromkeys(Approximation(s.line, s.source, why, s.file) for s, why in reasons)
    )
    inferred = Inferred(outcome.parts, not approximations, error if approximations else 0.0)
    return Posterior(inferred, run.graph.results, outcome.log_evidence, approximations, options)


def _refined(
    found: Unrolled, options: Options, passes: frozenset[str], advance: Advance
) -> Estimate:
    """The best estimate. What the user fixed by hand is measured against the model without it."""
    depth, graph = TAIL_PER_TURN * found.turns, found.trace.graph
    estimate = Refiner(options, depth, advance).best(found.plan)
    fixed = [
        n.site
        for n in graph.nodes
        if type(n) is Prune or n.site.order or getattr(n, "components", None)
    ]
    blamed = [site for site, _ in estimate.outcome.run.approximations if site in fixed]
    if not blamed:
        return estimate
    nodes = [changed(n, site=n.site._replace(order=0)) for n in graph.nodes if type(n) is not Prune]
    nodes = [changed(node, components=None) if type(node) is Draw else node for node in nodes]
    try:
        free = Refiner(options, depth, advance).best(
            pipeline.planned(graph.with_nodes(nodes), False, passes)
        )
    except (LimitError, ZeroEvidenceError):
        return Estimate(estimate.outcome, math.inf, blamed)
    gap = Summary.of(estimate.outcome).distance(Summary.of(free.outcome))
    return Estimate(
        estimate.outcome, gap + free.error, blamed if gap > free.error else free.suspects
    )


def _inaccurate(estimate: Estimate, options: Options) -> str:
    size = (
        "could not be bounded"
        if math.isinf(estimate.error)
        else f"is about {estimate.error:.2g} standard deviations"
    )
    lines = "\n".join(
        map(str, list(dict.fromkeys(s._replace(order=0) for s in estimate.suspects))[:4])
    )
    advice = "Try a lower `tolerance`, which allows more work"
    if options.max_components:
        advice = "Try a higher `max_components`"
    if any(site in estimate.outcome.run.heavy_tails for site in estimate.suspects[:1]):
        advice = "A result may have no variance: read its quantiles, or use a lighter tail"
    return (
        f"the error of this posterior {size} (tolerance={options.tolerance:g}). It comes from\n"
        f"{lines}\n{advice}. Or check it with `soga.testing.monte_carlo`, or use a sampler."
    )

"""Tracing with more and more turns of random loops, until those left out do not matter."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from soga.errors import Site, ZeroEvidenceError, over_limit
from soga.graph.forms import Array
from soga.graph.loops import Loop
from soga.graph.nodes import Abandon, Draw, Graph, Node, Observe, Weigh
from soga.inference import answers
from soga.inference.budget import Advance
from soga.inference.node_by_node import Context
from soga.inference.solution import Answer, Trouble, distance
from soga.options import Options
from soga.tracer.entry import Trace, trace
from soga.tracer.request import Request

FIRST_UNROLL = 16
_NEGLIGIBLE = 1e-10
"""Unrolling stops when this little mass is still looping..."""
_STABLE = 1e-4
"""...and twice the turns moved the posterior by less: an observation may favour long runs."""

_FAR_TURNS, _FAR_NODES = 512, 2000
"""While it could explain the data better, the far tail is followed up to so many turns or nodes."""


class Unrolled(NamedTuple):
    trace: Trace
    turns: int
    answer: Answer | None
    """The answer that showed the unrolling to be enough, if that is final."""
    endless: Array | None = None
    """For each number of the results, whether its variance grows with the turns without end."""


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


def _may_explain(answer: Answer, looping: float, graph: Graph, turns: int) -> bool:
    """Whether the paths that were left out could outweigh the rest, by fitting the data better."""
    is_cheap = turns < _FAR_TURNS and len(graph.nodes) < _FAR_NODES
    return is_cheap and looping > _STABLE * math.exp(min(answer.solution.log_evidence or 0.0, 0.0))


def _endless(history: list[Answer]) -> Array | None:
    """The results whose variance gained twice as much from the last turns as from those before."""
    moments = [answer.moments() for answer in history[-3:]]
    if len(moments) < 3 or len({own.shape for own in moments}) > 1:
        return None
    variances = np.array(moments)[:, 1] ** 2
    earlier, later = np.diff(variances, axis=0)
    grows = (later > 1.9 * earlier) & (earlier > 0.05 * variances[1])
    return grows if grows.any() else None


def unrolled(
    request: Request,
    rewrites: frozenset[str],
    advance: Advance,
    tracing: Callable[..., Trace] = trace,
) -> Unrolled:
    options, history = request.options, list[Answer]()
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
            left, done = (
                answer.solution.abandoned,
                Unrolled(traced, turns, answer if is_final else None),
            )
            site, looping = max(left.items(), key=lambda item: item[1], default=(site, 0.0))
            history.append(answer)
            if not left:
                return done
            if looping < _NEGLIGIBLE:
                observes, is_last = (
                    any(isinstance(n, Observe | Weigh) for n in graph.nodes),
                    turns >= options.max_unroll,
                )
                if len(history) > 1 and _has_settled(history[-2], answer, options):
                    if is_last or not (observes and _may_explain(answer, looping, graph, turns)):
                        return done
                elif not observes and (options.order != "auto" or (is_last and len(history) < 2)):
                    return done
                elif not observes and (endless := _endless(history)) is not None:
                    return done._replace(endless=endless)
        if turns >= options.max_unroll:
            raise over_limit(
                f"after {turns:,} turns this has not ended, with probability {looping:.2g}",
                "max_unroll",
                options.max_unroll,
                "Check that it ends, or give it a fixed bound.",
            ).at(site)
        turns = min(turns * (4 if looping > 0.9 else 2), options.max_unroll)

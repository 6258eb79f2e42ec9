"""The paper's pass as a method: at an integer order, where it is exact, and as a last resort."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from soga.errors import LimitError
from soga.graph.forms import Form
from soga.graph.nodes import OBSERVATIONS, Assign, Graph, Linear, Node, Observe, Select
from soga.inference.budget import Advance, Budget
from soga.inference.memory import Memory
from soga.inference.solution import Solution, Trouble, distance
from soga.mixtures.dense import Dense
from soga.options import Options
from soga.reasons import Reason
from soga.semantics.block import Block
from soga.semantics.node_semantics import Engine
from soga.semantics.run import OutOfWork, Settings

TAIL_PER_TURN = 2.5
"""Endless counts are cut where `exp(-this * turns)` remains, so that they deepen with loops."""
_REDUCED_SIZE = 256
"""At an integer order, what a mixture is reduced to once it passes the default limit."""
_COARSE_SIZE = 16
_LEVELS = ((4, 24), (8, 72), (12, 216))
"""Orders and sizes, for a mixture that is pushed through as finely as can be afforded."""
_KEEP_MOMENTS = {Reason.TRUNCATION, Reason.PRODUCT, Reason.DRAW}
"""Applied to an exact mixture, these leave its mean and covariance exact."""
_LEARN_NOTHING = {Reason.PRODUCT, Reason.PARAMETERS, Reason.SCALED_DRAW, Reason.NOISE_SCALE}
"""After these, data cannot tell all that they should, and a finer pass shares the fault."""


class Context(NamedTuple):
    """What a method needs beside its graph."""

    options: Options
    turns: int
    advance: Advance
    memories: Sequence[Memory] = ()

    def settings(self, size: int, **changes: float) -> Settings:
        size = self.options.max_components or size
        return Settings(self.options, TAIL_PER_TURN * self.turns, size, **changes)  # type: ignore[arg-type]


def _solution(engine: Engine, context: Context, method: str) -> Solution:
    outcome = engine.evaluate(context.advance)
    dense = {id(factor): Dense(factor) for factor in outcome.parts.values()}
    return Solution(
        {variable: dense[id(factor)] for variable, factor in outcome.parts.items()},
        outcome.log_evidence,
        method,
        list(engine.notes),
        abandoned=engine.abandoned,
        outweighed=outcome.outweighed,
    )


def at_order(graph: Graph, context: Context) -> Solution:
    order = int(context.options.order)
    engine = Engine(graph, context.settings(_REDUCED_SIZE, order=order))
    return _solution(engine, context, f"the paper's semantics at order {order}")


def coarse(
    graph: Graph, context: Context, order: int = 2, size: int = _COARSE_SIZE, work: float = math.inf
) -> Solution:
    """One pass that keeps its mixture small."""
    settings = context.settings(
        size, order=order, unreduced=size, prunes_by_means=False, max_work=work
    )
    return _solution(Engine(graph, settings), context, "moment matching, node by node")


class _Inexact(Exception):
    pass


class _ExactPass(Engine):
    """Stops as soon as it could no longer give the exact mean and covariance."""

    def approximated(self, block: Block, reason: Reason, detail: str = "") -> Block:
        if reason not in _KEEP_MOMENTS or block.roughness:
            raise _Inexact
        return super().approximated(block, reason, detail)

    def _applied(self, node: Node, block: Block, whole: Block) -> Block:
        if block.roughness and type(node) not in (Assign, Linear, Select):
            raise _Inexact
        if type(node) is Observe and node.forms[0].is_array and not node.region.is_point:
            raise _Inexact  # Each row would cut what the row before left inexact.
        return super()._applied(node, block, whole)


def exact_moments(graph: Graph, context: Context, work: float) -> Solution | None:
    """A solution with exact means, covariance and evidence. Without notes, all of it is exact."""
    engine = _ExactPass(graph, context.settings(_COARSE_SIZE, max_work=work))
    try:
        found = _solution(engine, context, "exact, node by node")
    except (_Inexact, OutOfWork):
        return None
    found.error = math.sqrt(max(found.abandoned.values(), default=0.0))
    return None if engine.heavy_tails else found


def refined(graph: Graph, context: Context, budget: Budget) -> Solution:
    """Finer and finer passes, until two agree. That shows no fault that they share.

    If even the first costs too much, it pays for a single coarse pass.
    """
    forms = [Form({variable: 1.0}) for variable in graph.returned()]
    cap, observes = (
        context.options.max_components,
        any(isinstance(n, OBSERVATIONS) for n in graph.nodes),
    )
    work = max(budget.left / 3, 5e5, 2500.0 * len(graph.nodes))
    best: Solution | None = None
    for order, size in _LEVELS[: 2 if cap else None]:
        own = (
            context._replace(options=context.options.changed(max_components=max(cap // 2, 1)))
            if cap and not best
            else context
        )
        try:
            found = coarse(graph, own, order, size, work)
        except (OutOfWork, LimitError):
            break
        if not found.notes:
            return found
        found.error = math.inf
        if observes and any(note.reason in _LEARN_NOTHING for note in found.notes):
            best = found
            break
        if best is not None and found.log_evidence is not None and best.log_evidence is not None:
            found.error = 1.5 * distance(found.moments(forms), best.moments(forms))
        if (best := found).error < budget.tolerance / 2:
            break
    if best is None:
        best = coarse(graph, context, work=8 * work)
        best.error = math.inf if best.notes else 0.0
    best.checked = not best.notes
    merges_only = all(note.reason is Reason.MERGED for note in best.notes)
    best.trouble = Trouble.MERGING if merges_only else Trouble.TOO_MANY_UNKNOWNS
    return best

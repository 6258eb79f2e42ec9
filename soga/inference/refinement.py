"""`order="auto"`: evaluating with finer and finer splits, until the answer stops changing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from soga.errors import LimitError, Site, ZeroEvidenceError
from soga.graph.dataflow import sliced
from soga.graph.nodes import Assign, Graph, Linear, Node, Observe, Pin, Require, Select
from soga.inference.summary import Summary
from soga.options import Options
from soga.rewrites.pipeline import Plan
from soga.semantics.engine import Engine, Outcome
from soga.semantics.mesh import Mesh
from soga.semantics.run import OutOfWork, Settings

_WORK = 2.5e6
"""The work allowed at the default tolerance, in the units of `Run.work`: a few seconds."""
_DEFAULT_TOLERANCE = Options().tolerance
_FIRST_SIZE = 160
"""The number of components kept at the first level. Each level keeps three times as many."""
_MAX_LEVEL = 7
_MAX_PASSES = 10
"""Passes at one level before its knots count as unsettled, as infinite variances leave them."""
_MAX_SEARCH = 60
"""Passes for a lattice to find the posterior."""
COARSE_SIZE = 16

Advance = Callable[[int, int], None]


class Estimate(NamedTuple):
    outcome: Outcome
    error: float
    suspects: list[Site]
    """The lines to blame for the error, the likeliest first."""


class Refiner:
    """Spends one budget of work on the ways to compute a posterior, and keeps the best."""

    def __init__(self, options: Options, tail_depth: float, advance: Advance) -> None:
        self.options, self.advance = options, advance
        self.settings = Settings(options, tail_depth, options.max_components or COARSE_SIZE)
        self.budget = _WORK * max(_DEFAULT_TOLERANCE / options.tolerance, 0.5) ** 0.75
        self.spent = 0.0

    def coarse(self, graph: Graph) -> Outcome:
        """One pass with no splitting, which always finishes."""
        return Engine(graph, self.settings).evaluate(self.advance)

    def best(self, plan: Plan) -> Estimate:
        found = None
        if plan.latticed is not None:
            if any(type(node) is Require for node in plan.latticed.nodes):
                self._check(plan.plain())
            try:
                found = self._refined(plan.latticed)
            except (ZeroEvidenceError, LimitError):
                found = None  # The lattice may have missed a small region. Splitting will tell.
            if found is not None and found.error <= self.options.tolerance:
                return found
            self.spent = min(self.spent, self.budget / 2)
        graph = plan.plain()
        other = self._refined(graph)
        if other is None or found is None:
            return other or found or _unbounded(self.coarse(graph))
        # Two methods that both claim to be near cannot be far apart.
        gap = Summary.of(found.outcome).distance(Summary.of(other.outcome))
        if other.error < found.error:
            return other._replace(error=max(other.error, gap - 3 * found.error))
        return found

    def _check(self, graph: Graph) -> None:
        """Raise the errors that a lattice, which visits absurd values too, has to ignore."""
        checks = [i for i, node in enumerate(graph.nodes) if type(node) is Require]
        self.coarse(
            sliced(replace(graph, nodes=graph.nodes[: max(checks, default=-1) + 1], results={}))
        )

    def _pass(self, graph: Graph, mesh: Mesh, allowed: float) -> Outcome:
        mesh.start()
        size = self._size(graph, mesh.level)
        engine = Engine(graph, replace(self.settings, size=size, mesh=mesh, max_work=allowed))
        try:
            outcome = engine.evaluate(self.advance)
        finally:
            self.spent += engine.work
        with np.errstate(all="ignore"):
            mesh.refine(engine.lineage)
        return outcome

    def _settling(self, graph: Graph, mesh: Mesh, limit: float) -> Iterator[Outcome]:
        """The passes of one level, until its knots stay as they are."""
        for count in range(_MAX_PASSES):
            outcome = self._pass(graph, mesh, limit - self.spent)
            yield outcome
            if not mesh.unsettled:
                return
            if count > 1 and outcome.run.heavy_tails:
                if _diverges(outcome):
                    return
                mesh.follows_variance = False  # No result inherits the infinite variance.

    def _size(self, graph: Graph, level: int) -> int:
        """Long programs keep fewer components, so that two levels fit in the budget."""
        splits = sum(not _is_plain(node) for node in graph.nodes)
        size = int(max(min(_FIRST_SIZE, self.budget / 800 / max(splits, 1)), 8) * 3**level)
        cap = self.options.max_components
        if cap is None:
            return size
        return max(cap // 2, 1) if level == 0 else cap

    def _refined(self, graph: Graph) -> Estimate | None:
        """The best estimate for one graph, or `None` if even its first pass costs too much."""
        mesh, tolerance = Mesh(self.options.tolerance), self.options.tolerance
        best: Estimate | None = None
        previous: Summary | None = None
        was_settled = False
        floor = 2500.0 * len(graph.nodes) + 40 * sum(map(_rows, graph.nodes))
        with suppress(OutOfWork):
            for level in range(_MAX_LEVEL + 1):
                # Two levels are needed for any estimate, so they may overspend a little.
                limit = max(self.budget, floor) * (level + 1.5 if level < 2 else 1)
                if level == 0 and any(type(node) is Pin for node in graph.nodes):
                    self._search(graph, mesh, limit)
                for outcome in self._settling(graph, mesh, limit):
                    if not (mesh.knots or mesh.lattices or outcome.run.reduced):
                        return _estimate(outcome, mesh, 0.0)
                    summary, best, agrees = Summary.of(outcome), _unbounded(outcome), False
                    if previous is None and not (
                        mesh.knots or mesh.unsettled or outcome.run.reduced
                    ):
                        # A lattice can judge itself, should the next level cost too much.
                        change = sum(lattice.error for lattice in mesh.lattices.values())
                        best = _estimate(outcome, mesh, change + tolerance / 4)
                    elif previous is not None:
                        change = summary.distance(previous)
                        evidence = abs(summary.log_evidence - previous.log_evidence)
                        agrees = max(change, evidence / 2) < tolerance / 2
                        if agrees and was_settled:
                            # This level would add knots, but has shown that none are needed.
                            mesh.unsettled = [key for key in mesh.unsettled if key in mesh.lattices]
                        best = _estimate(outcome, mesh, change)
                if _diverges(outcome):
                    return Estimate(outcome, math.inf, outcome.run.heavy_tails)
                if previous is not None and best is not None:
                    done = agrees and (best.error - change < tolerance / 2 or level > 2)
                    capped = self.options.max_components and not (mesh.knots or mesh.lattices)
                    if done or capped or (mesh.unsettled and level > 1):
                        break
                previous, was_settled = summary, not mesh.unsettled
                mesh.deepen()
        return best

    def _search(self, graph: Graph, mesh: Mesh, limit: float) -> None:
        """Move the lattices onto the posterior. That needs the observations, and no results."""
        observations = sliced(replace(graph, results={}))
        for _ in range(_MAX_SEARCH):
            self._pass(observations, mesh, limit - self.spent)
            if not any(key in mesh.lattices for key in mesh.unsettled):
                return


def _diverges(outcome: Outcome) -> bool:
    """Whether a draw with no variance leaves a result with none."""
    return bool(outcome.run.heavy_tails) and Summary.of(outcome).far_share > 0.01


def _rows(node: Node) -> int:
    return sum(
        int(np.size(form.const)) for member in getattr(node, "members", ()) for form in member.forms
    )


def _is_plain(node: Node) -> bool:
    return type(node) in (Assign, Linear, Select) or (
        type(node) is Observe and node.region.is_point
    )


def _approximating(outcome: Outcome) -> list[Site]:
    return [site for site, _ in outcome.run.approximations]


def _unbounded(outcome: Outcome) -> Estimate:
    return Estimate(outcome, math.inf, _approximating(outcome))


def _estimate(outcome: Outcome, mesh: Mesh, change: float) -> Estimate:
    """The change from the level before, plus the errors that no change would show."""
    hidden = dict(outcome.run.defects)
    key: Any
    for key, lattice in mesh.lattices.items():
        hidden[key.site] = hidden.get(key.site, 0.0) + lattice.error / 4
    for key in mesh.unsettled:
        node = key[0] if isinstance(key, tuple) else key
        hidden[node.site] = hidden.get(node.site, 0.0) + 2 * change + mesh.tolerance
    worst = max(hidden.values(), default=0.0)
    suspects = [
        site
        for site in sorted(hidden, key=hidden.__getitem__, reverse=True)
        if hidden[site] > mesh.tolerance / 2
    ]
    return Estimate(
        outcome,
        change + worst,
        suspects + (_approximating(outcome) if change > worst or not suspects else []),
    )

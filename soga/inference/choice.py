"""Which method the default takes for each independent part of a model, and why.

In order: a closed form; the paper's pass, if it is exact; elimination and quadrature, by the plan
that leaves the fewest unknowns; the paper's pass again, as finely as can be afforded; and last, for
many unknowns, annealing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from soga.density.builder import TooDenseError
from soga.density.lowering.kernels import NoDensity
from soga.distributions.families import GAUSS, Continuous
from soga.errors import LimitError, ModelError, Site, SogaError, ZeroEvidenceError
from soga.graph.dataflow import ancestors, independent_parts
from soga.graph.forms import Form
from soga.graph.loops import Scan
from soga.graph.nodes import (
    Apply,
    ApplyVector,
    Draw,
    Given,
    Graph,
    Kind,
    Node,
    Observe,
    Require,
    Weigh,
)
from soga.inference import closed_form, general, node_by_node
from soga.inference.budget import Budget
from soga.inference.density import densities_differ
from soga.inference.elimination import roles
from soga.inference.elimination.roles import Roles, Strategy
from soga.inference.node_by_node import Context
from soga.inference.quadrature.fit import NothingFound
from soga.inference.quadrature.search import MAX_ADAPTED, too_many_unknowns
from soga.inference.solution import Solution, Trouble, distance, together
from soga.options import Options
from soga.reasons import Note, Reason
from soga.rewrites import pipeline, ridges, rows
from soga.semantics.run import OutOfWork

_WORK, _WORK_PER_ROW = 5e6, 1e3
"""The microseconds allowed at the default tolerance: a small model that fails hears so in 10 s."""
_OVERTIME = 1.4
"""An answer that is on course to meet the tolerance may take this many times as much."""
_EXACT_WORK, _EXACT_WORK_PER_NODE = 2e4, 400
"""The paper's pass gets this much to finish exactly. Past it, elimination is the quicker."""
_SMALL = 40
"""A graph of this few nodes is tried on the paper's pass even if it looks inexact: that is cheap,
and it may yet give exact moments, or find that what looked inexact is on no possible path."""
_MANY_RESULTS = {True: 12, False: 200}
"""With more results, discrete or not, one joint mixture costs more than elimination."""
_MANY_UNKNOWNS = 64
"""So does an observation of more variables than this."""
_FEW_UNKNOWNS = 4
"""Quadrature over this many unknowns is so quick that no plan with fewer is looked for."""
_LONG = 300
"""The nodes of a long graph."""
_MANY_ROWS = 200
"""From this many rows, a posterior is so nearly Gaussian that propagation is the better plan."""
_HANDICAPS = {"sites": 3.0, "thin": 5.0, "grids": 3.5}
"""A plan that approximates as it eliminates must save more than this many unknowns."""
_ROWS_PER_UNKNOWN = 7
"""With fewer, groups are thin, and a grid for each does better than propagation."""
_FIRST_LOOK = 0.15
"""The share of the work that is spent before a ridge is followed."""
_NEARLY = 0.3
"""Quadrature that is this near has found the posterior, and the paper's pass would do no better."""
_FAR = 3
"""In tolerances. Annealing takes seconds, and seldom beats a smaller error than this."""


class Plan(NamedTuple):
    score: float
    graph: Graph
    roles: Roles
    share: float = 0.75
    """Of the work that is left."""


def _rows(nodes: list[Node]) -> int:
    return sum([rows.row_count(node) for node in nodes if type(node) in (Observe, Weigh)])


def _data(nodes: list[Node]) -> float:
    """The rows, with equal ones counted."""
    repeats = [node.counts.sum() - len(node.counts) for node in nodes if type(node) is Weigh]
    return _rows(nodes) + min(float(sum(repeats)), 10.0 * _rows(nodes))


def _looks_inexact(graph: Graph) -> bool:
    for node in graph.nodes:
        kind = type(node)
        if kind is Draw and isinstance(node.family, Continuous) and node.family is not GAUSS:  # type: ignore[attr-defined]
            return True
        if kind is Given and not node.exact:  # type: ignore[attr-defined]
            return True
        forms = node.forms[kind is Observe :] if kind in (Observe, Apply, Draw, Weigh) else ()
        if not all(map(graph.is_discrete, forms)):
            return True
    return False


def _has_pass(graph: Graph) -> bool:
    """Whether the paper's pass knows every node."""
    return not any(
        type(n) in (ApplyVector, Scan) or getattr(getattr(n, "family", None), "improper", False)
        for n in graph.nodes
    )


def _is_wide(graph: Graph) -> bool:
    returned = graph.returned()
    discrete = sum([graph.kinds[variable] <= Kind.DISCRETE for variable in returned])
    if discrete > _MANY_RESULTS[True] or len(returned) > _MANY_RESULTS[False]:
        return True
    return any(
        form.is_sparse and len(form.terms) > _MANY_UNKNOWNS for n in graph.nodes for form in n.forms
    )


class Chooser:
    def __init__(self, context: Context, chosen: frozenset[str]) -> None:
        self.context, self.chosen = context, chosen
        self.suspects: set[Require] = set()
        """Requirements that a posterior seems to break."""
        self.has_integrated = False

    def solve(self, graph: Graph) -> Solution:
        """The posterior of a simplified graph."""
        self.context.advance(0, len(graph.nodes))
        plain: list[Graph] = []
        solutions: list[Solution] = []
        for part in independent_parts(graph):
            if (found := closed_form.solve(part)) is not None:
                solutions.append(found)
            elif _looks_inexact(part) or _is_wide(part) or not _has_pass(part):
                solutions.append(self._part(part))
            else:
                plain.append(part)
        if len(plain) > 1:  # Most are tiny, so one pass over all of them is the quickest.
            members = {node for part in plain for node in part.nodes}
            whole = graph.returning(
                [n for n in graph.nodes if n in members],
                [v for part in plain for v in part.returned()],
            )
            if (found := self._exact_moments(whole)) is not None and _is_exact(found):
                return together([*solutions, found])
        solutions += map(self._part, plain)
        return together(solutions or [Solution({}, 0.0, "exact, node by node")])

    def _exact_moments(self, graph: Graph, work: float | None = None) -> Solution | None:
        size = _EXACT_WORK_PER_NODE * len(graph.nodes) + 30 * len(graph.returned()) ** 2
        work = work or _EXACT_WORK + size + _rows(graph.nodes)
        try:
            return node_by_node.exact_moments(
                pipeline.node_by_node(graph, self.chosen), self.context, work
            )
        except LimitError:
            if self.context.options.max_components:
                raise
            return None

    def _part(self, graph: Graph) -> Solution:
        exact, is_narrow = None, _has_pass(graph) and not _is_wide(graph)
        if is_narrow and (len(graph.nodes) <= _SMALL or not _looks_inexact(graph)):
            if (exact := self._exact_moments(graph)) is not None and _is_exact(exact):
                return exact
        options = self.context.options
        allowed = (_WORK + _WORK_PER_ROW * _data(graph.nodes)) * max(
            Options().tolerance / options.tolerance, 0.5
        ) ** 0.75
        budget = Budget(allowed, options.tolerance, self.context.advance)
        dense = pipeline.with_density(graph)
        try:
            found = self._approximated(graph, dense, budget, exact)
        except (LimitError, ZeroEvidenceError):
            if (moved := self._annealed(dense, budget)) is None:
                raise
            return self._with_priors(graph, moved)
        if found.error > _FAR * options.tolerance and found.trouble is not Trouble.NO_VARIANCE:
            moved = self._annealed(dense, budget)
            found = moved if moved is not None and moved.error < found.error else found
        return self._with_priors(graph, found)

    def _annealed(self, dense: Graph | None, before: Budget) -> Solution | None:
        """With what the other methods have left of their work, and some more."""
        if dense is None or _is_discrete(dense):
            return None
        from soga.inference.annealing import method  # Few models get here.

        graph = pipeline.with_windows(dense, self.chosen)
        own = roles.assign(graph, _observed(graph), Strategy(gaussians=False))
        # Most of it goes on reaching the posterior, which a higher tolerance makes no cheaper.
        whole = max(before.allowed, _WORK + _WORK_PER_ROW * _data(graph.nodes))
        budget = Budget(
            max(1.3 * whole - before.spent, 0.9 * whole), before.tolerance, before.advance
        )
        with np.errstate(all="ignore"), suppress(NoDensity, NothingFound, LimitError):
            if own is not None:
                found = method.solve(general.Problem(graph, own, budget, self.suspects))
                self.has_integrated |= found is not None
                return found
        return None

    def _approximated(
        self, graph: Graph, dense: Graph | None, budget: Budget, exact: Solution | None
    ) -> Solution:
        """By the plans of quadrature, or else by the paper's pass."""
        inexact, has_pass = _looks_inexact(graph), _has_pass(graph)
        with np.errstate(all="ignore"):
            best, failure = (
                self._integrated(self._plans(dense, graph), budget, exact)
                if dense
                else (None, None)
            )
        if _is_wide(graph):  # The pass would take minutes.
            has_pass = has_pass and not (best or failure)
        if best is not None and (
            best.error < _NEARLY or best.trouble is Trouble.NO_VARIANCE or not has_pass
        ):
            return best
        # A long discrete graph has had its pass, and merging could not make that smaller.
        if not has_pass or (failure and _is_discrete(graph) and len(graph.nodes) > 10 * _LONG):
            raise failure or _impossible(graph)
        if (
            not inexact
            and (found := self._exact_moments(graph, 2e6)) is not None
            and _is_exact(found)
        ):
            return found
        try:
            found = node_by_node.refined(
                pipeline.node_by_node(graph, self.chosen),
                self.context,
                budget,
                insists=best is None,
            )
        except (SogaError, OutOfWork) as error:
            if best is None:
                raise (
                    error
                    if isinstance(error, SogaError)
                    else failure or too_many_unknowns().at(_last_observation(graph))
                ) from None
            return best
        if dense is None and found.notes:
            found.error, found.trouble = math.inf, Trouble.UNSOLVED_EQUATION
        elif isinstance(failure, TooDenseError) and found.trouble is Trouble.TOO_MANY_UNKNOWNS:
            found.trouble = Trouble.TOO_DENSE
        if best is not None:
            forms = [Form({variable: 1.0}) for variable in graph.returned()]
            gap = distance(found.moments(forms), best.moments(forms))
            found = found if found.error <= budget.tolerance and gap < 2 * best.error else best
        return found

    def _with_priors(self, graph: Graph, found: Solution) -> Solution:
        """With the error that earlier posteriors bring, and the warning of a path that lost."""
        for node in graph.nodes:
            if type(node) is Given and not node.exact:
                found.notes.append(Note(node.site, Reason.PRIOR))
                if (node.error or 0.0) > found.error:
                    found.error, found.trouble = node.error or 0.0, Trouble.PRIOR
        if (
            found.outweighed is None
            and len(graph.nodes) < 500
            and _has_pass(graph)
            and densities_differ(graph, graph.nodes)
        ):
            try:
                found.outweighed = node_by_node.coarse(
                    pipeline.node_by_node(graph, self.chosen), self.context, work=1e5
                ).outweighed
            except (SogaError, OutOfWork):
                pass
        return found

    def _integrated(
        self, plans: Iterator[Plan], budget: Budget, exact: Solution | None
    ) -> tuple[Solution | None, SogaError | None]:
        """The best of the plans that were tried, and the limit that stopped one."""
        best, failure, whole = None, None, budget.allowed
        for plan in plans:
            if budget.spent > whole * 0.9:
                break
            if plan.roles.linear and len(plan.roles.outer) > MAX_ADAPTED:
                continue  # Only the prior's own nodes are left, which need no elimination.
            budget.allowed = budget.spent + (whole - budget.spent) * plan.share
            budget.reserve = _OVERTIME * whole - budget.allowed if plan.share > 0.5 else 0.0
            try:
                problem = general.Problem(plan.graph, plan.roles, budget, self.suspects)
                found = general.solve(problem, exact)
            except (NoDensity, NothingFound):
                continue
            except LimitError as error:
                failure = failure or error.at(_last_observation(plan.graph))
                continue
            except ModelError:
                if best is None:
                    raise
                continue  # Another plan has found the posterior, where nothing is undefined.
            finally:
                budget.allowed, self.has_integrated = whole, True
            budget.overdraft = budget.overdraft if plan.share == _FIRST_LOOK else 0.7
            best = found if best is None or found.error < best.error else best
            if found.error <= budget.tolerance:
                return found, None
            if found.trouble is Trouble.NO_VARIANCE and best.trouble is Trouble.NO_VARIANCE:
                return found, None
        return best, failure

    def _plans(self, graph: Graph, simple: Graph) -> Iterator[Plan]:
        """The likeliest to succeed first. Those after it are only worked out if it fails."""
        windowed, seen = pipeline.with_windows(graph, self.chosen), set[object]()

        def plan(graph: Graph, strategy: Strategy, handicap: float = 0.0) -> list[Plan]:
            observed = _observed(graph)
            found = roles.assign(graph, observed, strategy)
            if found is not None and found.priors:
                graph = pipeline.with_gaussian_priors(graph, found.priors)
                found = roles.assign(graph, _observed(graph), strategy)
            if (
                found is None
                or found.priors
                or (key := (frozenset(found.outer), frozenset(found.summed), len(found.sites)))
                in seen
            ):
                return []
            seen.add(key)
            jumps = sum([graph.kinds[variable] <= Kind.DISCRETE for variable in found.outer])
            return [Plan(len(found.outer) + 3 * jumps + handicap, graph, found)]

        (first,) = plans = plan(windowed, Strategy())
        if _is_discrete(graph):
            yield first
            return
        # Another look at a long graph costs as much as quadrature over a few more unknowns.
        is_long, many_rows = len(graph.nodes) > _LONG, _rows(first.roles.nodes) >= _MANY_ROWS
        if (
            not is_long
            and 1 < len(first.roles.outer) <= 2 * _FEW_UNKNOWNS
            and ridges.candidates(simple)
        ):
            yield first._replace(share=_FIRST_LOOK)
            if (solved := pipeline.with_density(simple, along_ridges=True)) is not None:
                solved = pipeline.with_windows(solved, self.chosen)
                yield from (p._replace(share=0.4) for p in plan(solved, Strategy(gaussians=False)))
        if first.score <= _FEW_UNKNOWNS and not many_rows and not first.roles.linear:
            # For so few unknowns, nothing that approximates as it eliminates is safer.
            others = plan(windowed, Strategy(gaussians_first=True)) if first.roles.summed else []
            yield first._replace(share=0.3 if others else 1.0)
            yield from [*others, first] if others else ()
            yield from plan(windowed, Strategy(sums=False)) if first.roles.summed else ()
            return
        if first.score <= _FEW_UNKNOWNS * (1 + is_long) and (is_long or not first.score):
            yield plans.pop()
        plans += plan(windowed, Strategy(gaussians_first=True)) if first.roles.summed else []
        for own in plan(graph, Strategy(sites=True)):
            handicap = _HANDICAPS["sites"] + 2 * bool(own.score)
            if own.score and _is_thin(own):
                handicap += _HANDICAPS["thin"]
            plans.append(
                own._replace(score=own.score + (1.5 if many_rows and not own.score else handicap))
            )
        plans.sort(key=lambda own: own.score)
        if (
            plans
            and plans[0].score
            <= 2 * _FEW_UNKNOWNS + 3 * bool(plans[0].roles.sites and not _is_thin(plans[0]))
            and (plans[0] is not first or first.score <= _FEW_UNKNOWNS + 1)
        ):
            yield plans.pop(0)
        for dimensions in (1, 2) if _rows(graph.nodes) < 50_000 else ():
            plans += plan(
                windowed,
                Strategy(gaussians=False, grids=dimensions),
                _HANDICAPS["grids"] * dimensions**2,
            )
        yield from sorted(plans, key=lambda own: own.score)
        yield from plan(windowed, Strategy(sums=False, gaussians_first=True))
        yield from plan(windowed, Strategy(gaussians=False))


def _is_thin(plan: Plan) -> bool:
    """With few rows for each Gaussian unknown, propagation misjudges the scale that they share."""
    count = _data([node for site in plan.roles.sites for node in site.nodes])
    unknowns = [v for v in roles.sources(plan.graph, plan.graph.nodes) if v in plan.roles.linear]
    return count < _ROWS_PER_UNKNOWN * len(unknowns)


def _is_exact(found: Solution) -> bool:
    return all(note.reason is Reason.TAIL for note in found.notes)


def _is_discrete(graph: Graph) -> bool:
    variables = {v for node in graph.nodes for v in (*node.inputs(), *node.outputs())}
    return all(graph.kinds[variable] <= Kind.DISCRETE for variable in variables | graph.returned())


def _observed(graph: Graph) -> list[Node]:
    """The observations and all that they depend on, with the requirements on that."""
    if _is_discrete(graph):
        return graph.nodes  # Summing out the results' own draws too keeps them exact.
    nodes = ancestors(graph.nodes, (), (Observe, Weigh))
    known = {v for node in nodes for v in (*node.inputs(), *node.outputs())}
    kept = set(nodes) | {
        n for n in graph.nodes if type(n) is Require and known.issuperset(n.inputs())
    }
    return nodes if len(kept) == len(nodes) else [node for node in graph.nodes if node in kept]


def _last_observation(graph: Graph) -> Site:
    sites = [node.site for node in graph.nodes if type(node) in (Observe, Weigh)]
    return sites[-1] if sites else graph.site


def _impossible(graph: Graph) -> SogaError:
    return ZeroEvidenceError(
        "no values of the unknowns were found at which the observations are possible",
        "Check the data, or allow for noise, as in `observe(gauss(x, sigma) == y)`.",
        _last_observation(graph),
    )

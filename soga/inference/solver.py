"""Solving each independent part of a model: exactly if that is quick, and else by its plan.

What has no density gets the paper's pass, as finely as can be afforded.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from soga.density.builder import TooDenseError
from soga.density.lowering.kernels import NoDensity
from soga.distributions.families import GAUSS, Continuous
from soga.errors import LimitError, ModelError, Site, SogaError, ZeroEvidenceError
from soga.graph.dataflow import independent_parts
from soga.graph.loops import Scan
from soga.graph.nodes import (
    Apply,
    ApplyVector,
    Draw,
    Given,
    Graph,
    Kind,
    Observe,
    Require,
    Weigh,
)
from soga.inference import importance, node_by_node, plan
from soga.inference.budget import Budget
from soga.inference.density import densities_differ
from soga.inference.exact import closed_form
from soga.inference.importance.quadrature.fit import NothingFound
from soga.inference.importance.quadrature.search import too_many_unknowns
from soga.inference.node_by_node import Context
from soga.inference.plan import Method, Plan
from soga.inference.solution import Solution, Trouble, together
from soga.options import Options
from soga.reasons import Note, Reason
from soga.rewrites import pipeline
from soga.semantics.run import OutOfWork

_WORK, _WORK_PER_ROW = 5e6, 1e3
"""The microseconds for fixed points at the default tolerance, before the sampler takes over."""
_OVERTIME = 2.5
"""An answer that is on course to meet the tolerance may take this many times as much."""
_SAMPLING_WORK = 6e7
"""The sampler's, at the default tolerance."""
_EXACT_WORK, _EXACT_WORK_PER_NODE = 2e4, 400
"""The paper's pass gets this much to finish exactly. Past it, elimination is the quicker."""
_SMALL = 40
"""A graph of this few nodes is tried on the paper's pass even if it looks inexact: that is cheap,
and it may yet give exact moments, or find that what looked inexact is on no possible path."""
_MANY_RESULTS = {True: 12, False: 200}
"""With more results, discrete or not, one joint mixture costs more than elimination."""
_MANY_UNKNOWNS = 64
"""So does an observation of more variables than this."""
_LONG = 3000
"""The nodes of a long graph."""
_MORE_MASS = 1.0
"""If fixed points find so much more log evidence than the sampler, it has missed a mode."""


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


class Solver:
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
            if (found := self._sampled_on_request(part)) is not None:
                solutions.append(self._with_priors(part, found))
            elif (found := closed_form.solve(part)) is not None:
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
        work = work or _EXACT_WORK + size + plan.row_count(graph.nodes)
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
        best, failure = None, None
        if (dense := pipeline.with_density(graph)) is not None:
            try:
                best = self._by_plan(dense, exact)
            except LimitError as error:
                failure = error.at(_last_observation(graph))
        found = best or self._by_the_pass(graph, dense is not None, failure)
        return self._with_priors(graph, found)

    def _budget(self, graph: Graph, work: float, power: float) -> Budget:
        """`power` says how the work grows as the tolerance falls."""
        tolerance = self.context.options.tolerance
        growth = max(Options().tolerance / tolerance, 1.0) ** power
        allowed = (work + _WORK_PER_ROW * plan.data_count(graph.nodes)) * growth
        return Budget(allowed, tolerance, self.context.advance)

    def _by_plan(self, dense: Graph, exact: Solution | None) -> Solution | None:
        """`exact` has the true moments, if those are known."""
        own = plan.chosen(dense, self.chosen)
        try:
            return self._carried_out(own, dense, exact)
        except TooDenseError:
            if plan.is_discrete(dense) or not own.roles.summed:
                raise
            with suppress(LimitError):
                own = plan.chosen(dense, self.chosen, sums=False)
                if (found := self._integrated(own, exact)) is not None:
                    return found
            raise

    def _carried_out(self, own: Plan, dense: Graph, exact: Solution | None) -> Solution | None:
        if own.method is Method.SAMPLING:
            return self._sampled(own)
        first, failure = None, None
        try:
            first = self._integrated(own, exact)
        except LimitError as error:
            failure = error
        if first is not None and (
            first.error <= self.context.options.tolerance or first.trouble is Trouble.NO_VARIANCE
        ):
            return first
        try:
            second = self._sampled(plan.sampling(dense, self.chosen))
        except (LimitError, ModelError):
            if first is None:
                raise
            return first
        if first is None and second is None and failure:
            raise failure
        if first is None or second is None:
            return first or second
        gain = (first.log_evidence or 0.0) - (second.log_evidence or 0.0)
        has_missed = own.method is Method.IMPORTANCE and gain > _MORE_MASS
        return first if has_missed or first.error < second.error else second

    def _integrated(self, own: Plan, exact: Solution | None) -> Solution | None:
        budget = self._budget(own.graph, _WORK, 0.75)
        budget.reserve = (_OVERTIME - 1) * budget.allowed
        budget.limit = 1.2 * _OVERTIME * budget.allowed
        self.has_integrated = True
        with np.errstate(all="ignore"), suppress(NoDensity, NothingFound, OutOfWork):
            problem = importance.Problem(own.graph, own.roles, budget, self.suspects)
            return importance.solve(problem, exact)
        return None

    def _sampled(self, own: Plan) -> Solution | None:
        if not own.roles.outer:
            return None
        from soga.inference.hamiltonian import method  # Small models never pay for this import.

        budget, seed = self._budget(own.graph, _SAMPLING_WORK, 2), self.context.options.seed
        budget.reserve, self.has_integrated = budget.allowed, True
        with np.errstate(all="ignore"), suppress(NoDensity, NothingFound):
            return method.solve(own.graph, own.roles, budget, self.suspects, seed)
        return None

    def _sampled_on_request(self, graph: Graph) -> Solution | None:
        """`None` if there is no request, or the observations read no continuous unknown."""
        if self.context.options.method != "sampling":
            return None
        if (dense := pipeline.with_density(graph)) is not None:
            if not (own := plan.sampling(dense, self.chosen)).roles.outer:
                return None
            if (found := self._sampled(own)) is not None:
                return found
        raise ModelError(
            "the sampler found no point to start from, at which this has a density",
            "Leave `method` out, or allow for noise, as in `observe(gauss(x, sigma) == y)`.",
            _last_observation(graph),
        )

    def _by_the_pass(self, graph: Graph, has_density: bool, failure: SogaError | None) -> Solution:
        """Where the plan gave nothing. `failure` is the limit that stopped it."""
        # On a wide graph the pass would take minutes. A long discrete one has had its pass.
        is_large = _is_wide(graph) or (plan.is_discrete(graph) and len(graph.nodes) > _LONG)
        if (failure and is_large) or not _has_pass(graph):
            raise failure or _not_found(graph)
        if not _looks_inexact(graph):
            if (found := self._exact_moments(graph, 2e6)) is not None and _is_exact(found):
                return found
        budget, ordered = (
            self._budget(graph, _WORK, 0.75),
            pipeline.node_by_node(graph, self.chosen),
        )
        try:
            found = node_by_node.refined(ordered, self.context, budget)
        except OutOfWork:
            raise failure or too_many_unknowns().at(_last_observation(graph)) from None
        if not has_density and found.notes:
            found.error, found.trouble = math.inf, Trouble.UNSOLVED_EQUATION
        elif isinstance(failure, TooDenseError) and found.trouble is Trouble.TOO_MANY_UNKNOWNS:
            found.trouble = Trouble.TOO_DENSE
        return found

    def _with_priors(self, graph: Graph, found: Solution) -> Solution:
        """With the error that earlier posteriors bring, and the warning of a path that lost."""
        for node in graph.nodes:
            if type(node) is Given and not node.exact:
                found.notes.append(Note(node.site, Reason.PRIOR))
                found.errors = {v: max(own, node.error or 0.0) for v, own in found.errors.items()}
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


def _is_exact(found: Solution) -> bool:
    return all(note.reason is Reason.TAIL for note in found.notes)


def _last_observation(graph: Graph) -> Site:
    sites = [node.site for node in graph.nodes if type(node) in (Observe, Weigh)]
    return sites[-1] if sites else graph.site


def _not_found(graph: Graph) -> SogaError:
    return ZeroEvidenceError(
        "the search found no values of the unknowns at which the observations are possible",
        "Check the data, or allow for noise, as in `observe(gauss(x, sigma) == y)`. If they are "
        "possible, give priors that lie nearer to values that explain them.",
        _last_observation(graph),
    )

"""Solving each independent part of a model: exactly if that is quick, and else by its plan.

What has no density gets the paper's pass, as finely as can be afforded.
"""

from __future__ import annotations

import math
from contextlib import suppress

from soga.density.builder import TooDenseError
from soga.distributions.families import GAUSS, Continuous
from soga.errors import LimitError, ModelError, Site, SogaError, ZeroEvidenceError
from soga.graph.dataflow import independent_parts
from soga.graph.loops import Scan
from soga.graph.nodes import (
    Abandon,
    Apply,
    ApplyVector,
    Draw,
    Given,
    Graph,
    Kind,
    Observe,
    Weigh,
    improper_draws,
)
from soga.inference import node_by_node, plan, priors
from soga.inference.audit import branches, degeneracy, rare
from soga.inference.density import densities_differ
from soga.inference.exact import closed_form
from soga.inference.importance.quadrature.search import too_many_unknowns
from soga.inference.methods import Methods
from soga.inference.node_by_node import Context
from soga.inference.solution import Answer, Solution, Trouble, together
from soga.mixtures.part import Origin
from soga.reasons import Reason
from soga.rewrites import pipeline, rows
from soga.semantics.run import OutOfWork
from soga.tracer.values.symbolic import UnjoinableError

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
    has_vectors = any(type(node) in (ApplyVector, Scan) for node in graph.nodes)
    return not has_vectors and not improper_draws(graph.nodes)


def _is_wide(graph: Graph) -> bool:
    returned = graph.returned()
    discrete = sum([graph.kinds[variable] <= Kind.DISCRETE for variable in returned])
    if discrete > _MANY_RESULTS[True] or len(returned) > _MANY_RESULTS[False]:
        return True
    return any(
        form.is_sparse and len(form.terms) > _MANY_UNKNOWNS for n in graph.nodes for form in n.forms
    )


def _is_a_process(graph: Graph) -> bool:
    """Whether it is a random loop with no density to follow. Plain runs suit that best."""
    has_density = any(type(node) is Weigh or rows.is_measurement(node) for node in graph.nodes)
    return not has_density and any(type(node) is Abandon for node in graph.nodes)


class Solver:
    def __init__(self, context: Context, chosen: frozenset[str]) -> None:
        self.context, self.chosen = context, chosen
        self.methods = Methods(context, chosen)

    def solve(self, graph: Graph) -> Solution:
        """The posterior of a simplified graph."""
        self.context.advance(0, len(graph.nodes))
        degeneracy.check_data(graph)
        plain: list[Graph] = []
        solutions: list[Solution] = []
        for part in independent_parts(graph):
            if (found := self._sampled_on_request(priors.watching(part))) is not None:
                solutions.append(self._audited(part, found))
            elif (found := closed_form.solve(part)) is not None:
                solutions.append(self._audited(part, found))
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

    def _answer(self, graph: Graph) -> Answer:
        """For a graph that the audit has made."""
        simple = pipeline.simplified(graph, self.chosen)
        return Answer(self.solve(simple), simple.results)

    def _part(self, graph: Graph) -> Solution:
        exact, is_narrow = None, _has_pass(graph) and not _is_wide(graph)
        if is_narrow and (len(graph.nodes) <= _SMALL or not _looks_inexact(graph)):
            if (exact := self._exact_moments(graph)) is not None and _is_exact(exact):
                return exact
        best, failure, graph = None, None, priors.watching(graph)
        if (dense := pipeline.with_density(graph)) is not None:
            try:
                best = self._by_plan(graph, dense, exact)
            except LimitError as error:
                failure = error.at(_last_observation(graph))
        return self._audited(graph, best or self._by_the_pass(graph, dense is not None, failure))

    def _by_plan(self, graph: Graph, dense: Graph, exact: Solution | None) -> Solution | None:
        """`exact` has the true moments, if those are known."""
        own = plan.chosen(dense, self.chosen)
        if own.method is plan.Method.SAMPLING and self.context.options.is_hasty:
            if _is_a_process(dense):
                raise UnjoinableError("the sampler is slow on a random loop", "Bound its turns.")
        if (switch := branches.switch(graph, own)) is not None:
            return branches.solved(graph, switch, self._answer)
        try:
            return self.methods.carried_out(own, dense, exact)
        except TooDenseError:
            if plan.is_discrete(dense) or not own.roles.summed:
                raise
            with suppress(LimitError):
                own = plan.chosen(dense, self.chosen, sums=False)
                if (found := self.methods.integrated(own, exact)) is not None:
                    return found
            raise

    def _sampled_on_request(self, graph: Graph) -> Solution | None:
        """`None` if there is no request, or the observations read no continuous unknown."""
        if self.context.options.method != "sampling":
            return None
        if (dense := pipeline.with_density(graph)) is not None:
            if not (own := plan.sampling(dense, self.chosen)).roles.outer:
                return None
            if (switch := branches.switch(graph, own)) is not None:
                return branches.solved(graph, switch, self._answer)
            if (found := self.methods.sampled(own)) is not None:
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
        may_run = failure and self.context.options.is_hasty and plan.is_discrete(graph)
        if not _looks_inexact(graph):
            found = self._exact_moments(graph, 5e5 if may_run else 2e6)
            if found is not None and _is_exact(found):
                return found
        if failure and may_run:
            raise failure
        budget, ordered = self.methods.budget(graph), pipeline.node_by_node(graph, self.chosen)
        try:
            found = node_by_node.refined(ordered, self.context, budget)
        except OutOfWork:
            raise failure or too_many_unknowns().at(_last_observation(graph)) from None
        if not has_density and found.notes:
            found.error, found.trouble = math.inf, Trouble.UNSOLVED_EQUATION
        elif isinstance(failure, TooDenseError) and found.trouble is Trouble.TOO_MANY_UNKNOWNS:
            found.trouble = Trouble.TOO_DENSE
        return found

    def _audited(self, graph: Graph, found: Solution) -> Solution:
        """With its rare events, the errors of earlier posteriors, and any path that lost."""
        rare.audit(graph, found, self._answer)
        priors.count_errors(graph, found)
        if found.notes and found.log_evidence is not None and found.checked:
            for part in set(found.parts.values()):
                part.origin = Origin(graph, found.log_evidence)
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

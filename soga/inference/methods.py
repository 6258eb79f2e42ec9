"""Carrying out a plan: its method, the audit of what that gives, and the one fall-back."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from soga.density.lowering.kernels import NoDensity
from soga.errors import LimitError, ModelError
from soga.graph.forms import Form
from soga.graph.nodes import Graph, Require
from soga.inference import importance, plan
from soga.inference.audit import field
from soga.inference.audit.degeneracy import NoPosteriorError
from soga.inference.budget import Budget
from soga.inference.importance.quadrature.fit import NothingFound
from soga.inference.node_by_node import Context
from soga.inference.plan import Method, Plan
from soga.inference.solution import Solution, Trouble
from soga.options import Options
from soga.semantics.run import OutOfWork

_WORK, _WORK_PER_ROW = 5e6, 1e3
"""The microseconds for fixed points at the default tolerance, before the sampler takes over."""
_OVERTIME = 2.5
"""An answer that is on course to meet the tolerance may take this many times as much."""
_SAMPLING_WORK = 6e7
"""The sampler's, at the default tolerance."""
_MAX_DOUBT = 0.5
"""With more error than this, fixed points say nothing of a spread."""

_MORE_MASS = 1.0
"""If fixed points find so much more log evidence than the sampler, it has missed a mode."""


class Methods:
    def __init__(self, context: Context, chosen: frozenset[str]) -> None:
        self.context, self.chosen = context, chosen
        self.suspects: set[Require] = set()
        """Requirements that a posterior seems to break."""
        self.has_integrated = False

    def budget(self, graph: Graph, work: float = _WORK, power: float = 0.75) -> Budget:
        """`power` says how the work grows as the tolerance falls."""
        tolerance = self.context.options.tolerance
        growth = max(Options().tolerance / tolerance, 1.0) ** power
        allowed = (work + _WORK_PER_ROW * plan.data_count(graph.nodes)) * growth
        return Budget(allowed, tolerance, self.context.advance)

    def carried_out(self, own: Plan, dense: Graph, exact: Solution | None) -> Solution | None:
        if own.method is Method.SAMPLING:
            return self.sampled(own)
        if any(memory.is_sampled for memory in self.context.memories):
            if (found := self.sampled(plan.sampling(dense, self.chosen), anew=False)) is not None:
                return found
        first, failure = None, None
        try:
            first = self.integrated(own, exact)
        except LimitError as error:
            failure = error
        if first is not None and first.mendable <= self.context.options.tolerance:
            return first
        try:
            second = self.sampled(plan.sampling(dense, self.chosen))
        except (LimitError, ModelError) as error:
            if first is None or isinstance(error, NoPosteriorError):
                raise
            return first
        if first is None and second is None and failure:
            raise failure
        if first is None or second is None:
            return first or second
        has_missed = own.method is Method.IMPORTANCE and _has_missed(second, first)
        return first if has_missed or first.mendable < second.mendable else second

    def integrated(self, own: Plan, exact: Solution | None) -> Solution | None:
        budget = self.budget(own.graph)
        budget.reserve = (_OVERTIME - 1) * budget.allowed
        budget.limit = 1.2 * _OVERTIME * budget.allowed
        self.has_integrated = True
        with np.errstate(all="ignore"), suppress(NoDensity, NothingFound, OutOfWork):
            problem = importance.Problem(own.graph, own.roles, budget, self.suspects)
            found = importance.solve(problem, exact, self.context.memories)
            if problem.field is not None:
                budget.limit = np.inf
                generator = np.random.default_rng(self.context.options.seed)
                error, evidence_error = field.audited(problem.field, generator)
                found.count(error, Trouble.TOO_MANY_UNKNOWNS)
                found.evidence_error += evidence_error
            return found
        return None

    def sampled(self, own: Plan, anew: bool = True) -> Solution | None:
        """From the draws of an earlier fit if those will do, and else `anew`."""
        if not own.roles.outer:
            return None
        from soga.inference.hamiltonian import method  # Small models never pay for this import.

        budget, seed = self.budget(own.graph, _SAMPLING_WORK, 2), self.context.options.seed
        budget.reserve, self.has_integrated = budget.allowed, True
        with np.errstate(all="ignore"), suppress(NoDensity, NothingFound):
            sampling = method.Sampling(own.graph, own.roles, budget, self.suspects, seed)
            return sampling.recalled(self.context.memories) or (sampling.solved() if anew else None)
        return None


def _has_missed(sampled: Solution, weighed: Solution) -> bool:
    """Whether fixed points, with their true weights, have found mass that the chains have not."""
    gain = (weighed.log_evidence or 0.0) - (sampled.log_evidence or 0.0)
    forms = [Form({variable: 1.0}) for variable in sampled.parts if variable in weighed.parts]
    own, wider = (found.moments(forms)[1] for found in (sampled, weighed))
    doubt = weighed.mendable + sampled.mendable
    is_wider = doubt < _MAX_DOUBT and bool(np.any(wider > own * (1 + doubt)))
    return gain > _MORE_MASS + sampled.evidence_error or is_wider

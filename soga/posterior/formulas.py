"""Functions of a posterior's results: built item by item, and inferred when they are first read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from soga.errors import AccuracyWarning, Site, warn
from soga.graph.forms import UNBOUNDED, Bounds, Form
from soga.graph.nodes import Factor, Graph, Inferred, Kind, Prior, Result
from soga.inference import answers
from soga.inference.environment import roomy
from soga.inference.memory import Memory
from soga.inference.node_by_node import Context
from soga.inference.progress import unwatched
from soga.inference.solution import Answer, Trouble
from soga.mixtures.cloud import Cloud
from soga.mixtures.dense import Dense
from soga.options import Options
from soga.posterior import joint
from soga.posterior.margins import with_margins
from soga.posterior.terms import applied, constant, fixed, leaves_of, sampled, walked
from soga.rewrites import gaussians, pipeline
from soga.tracer.entry import trace
from soga.tracer.primitives.priors import Affine, Formula, Term
from soga.tracer.request import Request

_MIRRORED = {
    np.greater: np.less,
    np.greater_equal: np.less_equal,
    np.less: np.greater,
    np.less_equal: np.greater_equal,
}
_FEW_LEAVES, _FEW_TERMS = 3, 24
"""So many formulas, of so many numbers each, are integrated in less time than they are drawn."""

_DRAWS_PER_ERROR, _MAX_DRAWS, _DRAWN_CELLS = 3.0, 40_000, 4_000_000
"""There are `(3 / tolerance)**2` draws, and more while they take little memory."""

_SELDOM, _ATOM = 100, 0.02

_TURNS = 1
"""A formula has no loop to unroll."""


class Solved(NamedTuple):
    """One number, as a form over variables whose distribution is known."""

    inferred: Inferred
    form: Form
    bounds: Bounds


def answered(
    graph: Graph, options: Options, turns: int, memories: Sequence[Memory] = ()
) -> tuple[Answer, Inferred]:
    """Inference for a graph that a query has made."""
    with roomy(options):
        answer = answers.answer(
            graph, Context(options, turns, unwatched, memories), pipeline.OPTIONAL
        )
    found = answer.solution
    return answer, Inferred(found.parts, not found.notes, found.error)


class _Query(Prior):
    """Some terms, as the prior of a model that does nothing but return them."""

    def __init__(self, inferred: Inferred, terms: Sequence[Term]) -> None:
        self._inferred, self._formulas = with_margins(inferred, terms, list(leaves_of(terms)))
        self._result = Result((len(terms),), [], [])


def _returned(values: Any) -> Any:
    return values


def together(inferred: Inferred, terms: Sequence[Term], options: Options) -> list[Solved]:
    """The joint distribution of a few terms."""
    formulas = [term for term in terms if isinstance(term, Formula)]
    if not formulas:
        return [Solved(inferred, *term) for term in terms if isinstance(term, Affine)]
    options = Options(tolerance=options.tolerance, max_memory=options.max_memory)
    with roomy(options):
        request = Request(_returned, "", (_Query(inferred, terms),), {}, options)
        graph = trace(request, _TURNS, unwatched).graph
    graph.site = formulas[0].site
    answer, own = answered(gaussians.earlier_posteriors_as_draws(graph), options, _TURNS)
    own = own._replace(exact=own.exact and inferred.exact)
    found = answer.solution
    if found.error > options.tolerance:
        warn(_inaccurate(found.error, found.trouble, graph.site), AccuracyWarning)
    (result,) = answer.results.values()
    return [Solved(own, *pair) for pair in zip(result.forms, result.bounds, strict=True)]


def _inaccurate(error: float, trouble: Trouble, site: Site) -> str:
    size = "could not be bounded" if math.isinf(error) else f"is about {error:.2g} of its spread"
    advice = (
        "It seems to have no variance. Its quantiles are still good: read those."
        if trouble is Trouble.NO_VARIANCE
        else "Return it from the model, or estimate it from `.sample(n)`."
    )
    return f"the error of this function of a posterior {size}\n{site}\n{advice}"


def solved(inferred: Inferred, terms: Sequence[Term], options: Options) -> list[Solved]:
    """The distribution of each term."""
    formulas = [term for term in terms if isinstance(term, Formula) and term.solved is None]
    for term in formulas:
        term.solved = _compared(inferred, term, options)
    formulas = [term for term in formulas if term.solved is None]
    is_many = len(formulas) > _FEW_TERMS
    if wide := [term for term in formulas if _needs_draws(inferred, term, is_many)]:
        for term, own in zip(wide, _from_draws(inferred, wide, options), strict=True):
            term.solved = own
    for term in formulas:
        term.solved = term.solved or together(inferred, [term], options)[0]
    return [Solved(inferred, *term) if isinstance(term, Affine) else term.solved for term in terms]


def _needs_draws(inferred: Inferred, term: Formula, is_many: bool) -> bool:
    """Whether nothing exact exists, and the term is too large, or one of too many, to integrate."""
    leaves = [own for own in walked([term], _is_tail) if isinstance(own, Affine) or _is_tail(own)]
    variables = [{v for own in leaves_of([leaf]) for v in own.form.terms} for leaf in leaves]
    if not is_many and sum(map(bool, variables)) <= _FEW_LEAVES and not _chooses(term):
        return False
    parts = [{inferred.parts[variable] for variable in own} for own in variables]
    are_apart = len(set().union(*parts)) == sum(map(len, parts))
    return not inferred.exact or not all(
        (are_apart and _is_tail(leaf)) or not any(inferred.parts[v].points(v)[1] for v in own)
        for leaf, own in zip(leaves, variables, strict=True)
    )


def _chooses(term: Term) -> bool:
    """Whether `np.where` may leave out an arm where that is undefined."""
    return any(own.function is np.where for own in walked([term]) if isinstance(own, Formula))


def _is_tail(term: Term) -> bool:
    if not isinstance(term, Formula) or term.function not in _MIRRORED:
        return False
    return all(isinstance(own, Affine) for own in term.operands)


def _from_draws(inferred: Inferred, terms: list[Formula], options: Options) -> list[Solved | None]:
    """`None` for a lone event that was drawn too seldom."""
    least = math.ceil((_DRAWS_PER_ERROR / options.tolerance) ** 2)
    count = max(least, min(_MAX_DRAWS, _DRAWN_CELLS // sum(1 for _ in leaves_of(terms))))
    folds = options.order == "auto" and not inferred.exact
    values = sampled(inferred, terms, count, options.seed, folds).T
    weights, found = np.full(count, 1 / count), list[Solved | None]()
    error = math.hypot(inferred.error or 0.0, 2 / math.sqrt(count))
    for row in values:
        is_event = not (row % 1).any() and np.sum(row != np.median(row)) < _SELDOM
        # Draws of stored points repeat too, but none does so often as a point mass.
        has_atom = np.unique(row, return_counts=True)[1].max() > _ATOM * count
        kind = Kind.INTEGER if not (row % 1).any() else Kind.MIXED if has_atom else Kind.DENSITY
        cloud = Cloud(weights, row[None], {0: kind})
        cloud.repeats, own = 1.0, Inferred({0: cloud}, False, error)
        found.append(
            None if is_event and len(terms) == 1 else Solved(own, Form({0: 1.0}), UNBOUNDED)
        )
    return found


def _compared(inferred: Inferred, term: Formula, options: Options) -> Solved | None:
    """A comparison that is a tail of one distribution, so that it agrees with `sf` and `cdf`."""
    if term.function not in _MIRRORED:
        return None
    function, (left, right) = term.function, term.operands
    if fixed(left) is not None:
        function, left, right = _MIRRORED[function], right, left
    if fixed(right) is None:
        left, right = applied(np.subtract, term.site, left, right), constant(0.0)
    if not isinstance(left, Affine):
        return None
    folds = options.order == "auto" and not inferred.exact
    own = joint.univariate(inferred, left.form, left.bounds if folds else UNBOUNDED)
    edge = np.array([fixed(right)], float)
    above, at, below = (float(read(edge)[0]) for read in (own.sf, own.pmf, own.cdf))
    if function in (np.greater_equal, np.less):
        above, below = above + at, max(below - at, 0.0)
    chances = np.array(
        [below, above] if function in (np.greater, np.greater_equal) else [above, below]
    )
    values = np.flatnonzero(chances).astype(float)[:, None]
    logs = np.log(chances[chances > 0] / chances.sum())
    part = Dense(Factor({0: 0}, logs, values, np.zeros((len(values), 1, 0))))
    return Solved(inferred._replace(parts={0: part}), Form({0: 1.0}), (0.0, 1.0))

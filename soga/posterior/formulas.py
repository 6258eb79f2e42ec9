"""Functions of a posterior's results: built item by item, and inferred when they are first read."""

from __future__ import annotations

import linecache
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from soga.errors import AccuracyWarning, Site, is_internal, warn
from soga.graph.forms import UNBOUNDED, Array, Bounds, Form
from soga.graph.nodes import Factor, Graph, Inferred, Prior, Result
from soga.inference import answers
from soga.inference.environment import roomy
from soga.inference.memory import Memory
from soga.inference.node_by_node import Context
from soga.inference.progress import unwatched
from soga.inference.solution import Answer, Trouble
from soga.mixtures.dense import Dense
from soga.mixtures.univariate import folded
from soga.options import Options
from soga.posterior import joint
from soga.posterior.margins import with_margins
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
_ON_TRUTHS = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
_TURNS = 1
"""A formula has no loop to unroll."""


class Solved(NamedTuple):
    """One number, as a form over variables whose distribution is known."""

    inferred: Inferred
    form: Form
    bounds: Bounds


def constant(value: float) -> Affine:
    return Affine(Form({}, value), (value, value))


def callers_site() -> Site:
    """The user's line that is running."""
    frame = sys._getframe()
    while frame.f_back is not None and is_internal(frame.f_code.co_filename):
        frame = frame.f_back
    file, line = frame.f_code.co_filename, frame.f_lineno
    return Site(file, line, frame.f_code.co_name, linecache.getline(file, line).strip())


def _scaled(term: Affine, factor: float) -> Affine:
    if not factor:
        return constant(0.0)
    low, high = sorted(end * factor for end in term.bounds)
    return Affine(term.form.scaled(factor), (low, high))


def _sum(left: Affine, right: Affine) -> Affine:
    low, high = (a + b for a, b in zip(left.bounds, right.bounds, strict=True))
    return Affine(left.form.plus(right.form), (low, high))


def _fixed(term: Term) -> float | None:
    return term.form.const if isinstance(term, Affine) and not term.form.terms else None


def applied(function: Any, site: Site, *operands: Term) -> Term:
    """A function of single numbers. What is affine stays a form, and needs no inference."""
    if function is np.divide and _fixed(operands[1]) == 0:
        raise ZeroDivisionError("a marginal is divided by zero")
    if function in _ON_TRUTHS and all(map(_is_truth, operands)):
        function = _ON_TRUTHS[function]
    match operands:
        case [Affine() as only] if function in (np.negative, np.positive):
            return _scaled(only, -1.0 if function is np.negative else 1.0)
        case [Affine() as left, Affine() as right]:
            if function in (np.add, np.subtract):
                return _sum(left, right if function is np.add else _scaled(right, -1.0))
            if function is np.multiply and not left.form.terms:
                return _scaled(right, left.form.const)
            if function in (np.multiply, np.divide) and not right.form.terms:
                return _scaled(left, float(function(1.0, right.form.const)))
    return Formula(function, operands, site)


def _is_truth(term: Term) -> bool:
    """Whether `&`, `|` and `~` should take a term for a truth value, and not for an integer."""
    if isinstance(term, Affine):
        return term.bounds[0] >= 0 and term.bounds[1] <= 1
    return all(types.endswith(("?", "O")) for types in term.function.types)


def _leaves(terms: Sequence[Term]) -> Iterator[Affine]:
    pending, seen = list(terms), set[int]()
    while pending:
        if id(term := pending.pop()) not in seen:
            seen.add(id(term))
            if isinstance(term, Affine):
                yield term
            else:
                pending += term.operands


def sampled(inferred: Inferred, terms: Sequence[Term], n: int, seed: Any, fold: bool) -> Array:
    """`(n, len(terms))` joint draws. With `fold`, each form is first kept within its bounds."""
    leaves = list(_leaves(terms[::-1]))
    columns = joint.sample(inferred, [leaf.form for leaf in leaves], n, seed).T
    values = {
        id(leaf): folded(column, leaf.bounds) if fold else column
        for leaf, column in zip(leaves, columns, strict=True)
    }

    def value(term: Term) -> Array:
        if id(term) not in values:
            assert isinstance(term, Formula)
            operands = [value(operand) for operand in term.operands]
            if not any(types.startswith("d") for types in term.function.types):
                operands = [np.rint(operand).astype(int) for operand in operands]
            with np.errstate(all="ignore"):
                values[id(term)] = np.asarray(term.function(*operands), float)
            if not np.isfinite(values[id(term)]).all():
                raise ValueError(f"this is undefined or infinite for some draws\n{term.site}")
        return values[id(term)]

    return np.array([value(term) for term in terms]).reshape(len(terms), columns.shape[1]).T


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
        self._inferred, self._formulas = with_margins(inferred, terms, list(_leaves(terms)))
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


def solved(inferred: Inferred, term: Term, options: Options) -> Solved:
    """The distribution of one term."""
    if isinstance(term, Affine):
        return Solved(inferred, *term)
    if term.solved is None:
        term.solved = _compared(inferred, term, options) or together(inferred, [term], options)[0]
    found: Solved = term.solved
    return found


def _compared(inferred: Inferred, term: Formula, options: Options) -> Solved | None:
    """A comparison that is a tail of one distribution, so that it agrees with `sf` and `cdf`."""
    if term.function not in _MIRRORED:
        return None
    function, (left, right) = term.function, term.operands
    if _fixed(left) is not None:
        function, left, right = _MIRRORED[function], right, left
    if _fixed(right) is None:
        left, right = applied(np.subtract, term.site, left, right), constant(0.0)
    if not isinstance(left, Affine):
        return None
    folds = options.order == "auto" and not inferred.exact
    own = joint.univariate(inferred, left.form, left.bounds if folds else UNBOUNDED)
    edge = np.array([_fixed(right)], float)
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

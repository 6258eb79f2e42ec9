"""Several forms of one posterior together: their moments, their mixture, and draws of them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from soga.errors import LimitError
from soga.graph.forms import UNBOUNDED, Array, Bounds, Form, variables_of
from soga.graph.nodes import Inferred
from soga.mixtures.part import MAX_CELLS, Part, check_cells, combined
from soga.mixtures.quantiles import convolved
from soga.mixtures.univariate import Mixture1D, Univariate
from soga.options import DEFAULT_COMPONENTS, check_count
from soga.semantics import merging, pruning
from soga.semantics.block import Block, norms, triangular


def readers(inferred: Inferred, forms: Sequence[Form]) -> Iterator[tuple[Part, Array, list[Form]]]:
    """Each independent part that the forms read, with the places of those that do, and those."""
    terms = [form.terms for form in forms]
    parts = set(map(inferred.parts.__getitem__, chain.from_iterable(terms)))
    if len(parts) == 1 and all(terms):
        yield parts.pop(), np.arange(len(forms)), list(forms)
        return
    found: dict[int, tuple[Part, dict[int, None]]] = {}
    for place, form in enumerate(forms):
        for variable in form.terms:
            part = inferred.parts[variable]
            found.setdefault(id(part), (part, {}))[1][place] = None
    for part, places in found.values():
        yield part, np.array(list(places)), [forms[place] for place in places]


def projections(inferred: Inferred, forms: Sequence[Form]) -> Iterator[tuple[Array, Block]]:
    """For each independent part that the forms read: which forms do, and their mixture in it."""
    for part, places, own in readers(inferred, forms):
        yield places, Block.of(places.tolist(), *part.mixture(own))


def moments(inferred: Inferred, forms: Sequence[Form]) -> tuple[Array, Array]:
    """Means and variances."""
    found = np.zeros((2, len(forms)))
    found[0] = [form.const for form in forms]
    for part, places, own in readers(inferred, forms):
        found[:, places] += part.moments(own)
    return found[0], found[1]


def covariance(inferred: Inferred, forms: Sequence[Form]) -> Array:
    check_cells(len(forms) ** 2, "the covariance matrix of these results")
    result = np.zeros((len(forms), len(forms)))
    for part, places, own in readers(inferred, forms):
        result[np.ix_(places, places)] += part.covariance(own)
    return result


def univariate(inferred: Inferred, form: Form, bounds: Bounds) -> Univariate:
    """The distribution of one form."""
    parts = [part for part, _, _ in readers(inferred, [form])]
    if len(parts) == 1:
        return parts[0].univariate(form, bounds)
    if not all(part.is_exact_mixture for part in parts):
        return convolved(
            [part.univariate(_own(form, part), UNBOUNDED) for part in parts], form.const, bounds
        )
    block = mixture(inferred, [form])
    return Mixture1D(
        np.exp(block.log_weights), block.means[:, 0], norms(block.factors[:, 0]), bounds
    )


def _own(form: Form, part: Part) -> Form:
    return Form({v: c for v, c in form.terms.items() if v in part.variables})


def mixture(inferred: Inferred, forms: Sequence[Form], limit: int | None = None) -> Block:
    """The joint mixture. An approximate one is reduced to `limit` components, if it is a product
    of independent ones that has more."""
    size = len(forms)
    constants = np.array([[form.const for form in forms]], float)
    joint = Block.of(range(size), np.zeros(1), constants, np.zeros((1, size, 0)))
    covered = np.zeros(size, bool)
    for places, block in sorted(projections(inferred, forms), key=lambda pair: len(pair[1])):
        if len(block) > 1:
            block = merging.merge_identical(block.replaced(block.means, triangular(block.factors)))
        count, width = len(joint) * len(block), joint.factors.shape[2] + block.factors.shape[2]
        cap = limit or DEFAULT_COMPONENTS
        if limit and len(block) > limit:
            block = _reduced(block, limit)
            count = len(joint) * len(block)
        if len(joint) > 1 and count > cap and (limit or not inferred.exact):
            block = _reduced(block, max(math.isqrt(cap), cap // len(joint)))
            joint = _reduced(joint, max(cap // len(block), 1))
            count = len(joint) * len(block)
        if count * size * (width + 1) > MAX_CELLS:
            raise LimitError(
                f"these independent results have over {count:,} components together",
                "Read them one at a time, as `post[name]`, or draw from them with `post.sample`.",
            )
        first, second = np.divmod(np.arange(count), len(block))
        means, factors = joint.means[first], np.zeros((count, size, width))
        means[:, places] += block.means[second]
        factors[:, :, : joint.factors.shape[2]] = joint.factors[first]
        factors[:, places, joint.factors.shape[2] :] = block.factors[second]
        log_weights = joint.log_weights[first] + block.log_weights[second]
        joint = Block.of(
            range(size), log_weights, means, triangular(factors) if width > size else factors
        )
        if covered[places].any() and count > 1:
            joint = merging.merge_identical(joint)
        covered[places] = True
    return joint


def _reduced(block: Block, size: int) -> Block:
    """Fewer components, with all point masses kept."""
    if len(block) <= size:
        return block
    groups = merging.group_labels(np.where(block.factors.any(axis=2), np.inf, block.means))
    with np.errstate(all="ignore"):
        return merging.collapse(block, pruning.runnalls_labels(block, groups, size))


def sample(inferred: Inferred, forms: Sequence[Form], n: int, seed: Any) -> Array:
    """`(n, len(forms))` joint draws."""
    generator = np.random.default_rng(seed)
    count = 0 if n == 0 else check_count("n", n)
    draws = np.tile(np.array([form.const for form in forms], float), (count, 1))
    for part, places, own in readers(inferred, forms):
        variables = [v for v in variables_of(own) if v in part.variables]
        columns = {variable: place for place, variable in enumerate(variables)}
        draws[:, places] += combined(own, columns, part.sample(variables, count, generator).T).T
    return draws

"""Several forms of one posterior together: their moments, their mixture, and draws of them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from soga.errors import LimitError
from soga.graph.forms import Array, Form
from soga.graph.nodes import Factor, Inferred
from soga.options import DEFAULT_COMPONENTS, check_count
from soga.semantics import merging, pruning
from soga.semantics.block import Block, norms, triangular
from soga.semantics.lineage import Lineage

_MAX_CELLS = 2**26
"""The most numbers in a product of independent mixtures that is written out exactly."""


def projections(inferred: Inferred, forms: Sequence[Form]) -> Iterator[tuple[Array, Block]]:
    """For each independent mixture that the forms read: which forms do, and their part in it."""
    readers: dict[int, tuple[Factor, dict[int, None]]] = {}
    for place, form in enumerate(forms):
        for variable in form.terms:
            part = inferred.parts[variable]
            readers.setdefault(id(part), (part, {}))[1][place] = None
    for part, places in readers.values():
        means, rows = zip(*[part.projected(forms[place]) for place in places], strict=True)
        block = Block.of(
            list(places), part.log_weights, np.stack(means, axis=1), np.stack(rows, axis=1)
        )
        yield np.array(list(places)), block


def _centred(block: Block) -> tuple[Array, Array, Array]:
    weights = np.exp(block.log_weights)
    offsets = block.means - block.means[weights.argmax()]
    centre = weights @ offsets
    return weights, block.means[weights.argmax()] + centre, offsets - centre


def moments(inferred: Inferred, forms: Sequence[Form]) -> tuple[Array, Array]:
    """Means and variances."""
    means, variances = np.array([form.const for form in forms], float), np.zeros(len(forms))
    for places, block in projections(inferred, forms):
        weights, mean, offsets = _centred(block)
        means[places] += mean
        variances[places] += weights @ (offsets**2 + norms(block.factors) ** 2)
    return means, variances


def covariance(inferred: Inferred, forms: Sequence[Form]) -> Array:
    result = np.zeros((len(forms), len(forms)))
    for places, block in projections(inferred, forms):
        weights, _, offsets = _centred(block)
        root = (
            np.concatenate([block.factors, offsets[:, :, None]], axis=2)
            * np.sqrt(weights)[:, None, None]
        )
        root = root.swapaxes(0, 1).reshape(len(places), -1)
        result[np.ix_(places, places)] += root @ root.T
    return result


def mixture(inferred: Inferred, forms: Sequence[Form], limit: int | None = None) -> Block:
    """The joint mixture. An approximate one is reduced to `limit` components, if it is a product
    of independent ones that has more."""
    size, lineage = len(forms), Lineage(enabled=False)
    constants = np.array([[form.const for form in forms]], float)
    joint = Block.of(range(size), np.zeros(1), constants, np.zeros((1, size, 0)))
    covered = np.zeros(size, bool)
    for places, block in sorted(projections(inferred, forms), key=lambda pair: len(pair[1])):
        if len(block) > 1:
            block = merging.merge_identical(
                block.replaced(block.means, triangular(block.factors)), lineage
            )
        count, width = len(joint) * len(block), joint.factors.shape[2] + block.factors.shape[2]
        cap = limit or DEFAULT_COMPONENTS
        if len(joint) > 1 and count > cap and (limit or not inferred.exact):
            block = _reduced(block, max(math.isqrt(cap), cap // len(joint)))
            joint = _reduced(joint, max(cap // len(block), 1))
            count = len(joint) * len(block)
        if count * size * (width + 1) > _MAX_CELLS:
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
            joint = merging.merge_identical(joint, lineage)
        covered[places] = True
    return joint


def _reduced(block: Block, size: int) -> Block:
    """Fewer components, with all point masses kept."""
    if len(block) <= size:
        return block
    groups = merging.group_labels(np.where(block.factors.any(axis=2), np.inf, block.means))
    with np.errstate(all="ignore"):
        return merging.collapse(
            block, pruning.runnalls_labels(block, groups, size), Lineage(enabled=False)
        )


def sample(inferred: Inferred, forms: Sequence[Form], n: int, seed: Any) -> Array:
    """`(n, len(forms))` joint draws."""
    generator = np.random.default_rng(seed)
    count = 0 if n == 0 else check_count("n", n)
    draws = np.tile(np.array([form.const for form in forms], float), (count, 1))
    for places, block in projections(inferred, forms):
        weights = np.exp(block.log_weights)
        chosen = generator.choice(len(block), count, p=weights / weights.sum())
        values, noise = (
            block.means[chosen],
            generator.standard_normal((count, block.factors.shape[2])),
        )
        if len(block) == 1:
            values += noise @ block.factors[0].T
        else:
            for column in range(noise.shape[1]):
                values += block.factors[chosen, :, column] * noise[:, column, None]
        draws[:, places] += values
    return draws

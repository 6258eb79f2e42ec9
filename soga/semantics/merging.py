"""Merging components. Every merge keeps total weight, mean and covariance."""

from __future__ import annotations

from functools import cache

import numpy as np

from soga.graph.forms import ROUNDING, Array
from soga.semantics.block import DENSITIES, Block, norms, triangular, widened

_SAME = 1e-12
"""Components that differ by less, in their own standard deviations, differ by rounding only."""


def group_labels(columns: Array) -> Array:
    """Labels `0, 1, ...` that are equal for equal rows of `columns (C, m)`."""
    columns = columns[:, (columns != columns[:1]).any(axis=0)]
    if not columns.size:
        return np.zeros(len(columns), np.intp)
    order = np.lexsort(columns.T)
    ordered = columns[order]
    labels = np.zeros(len(columns), np.intp)
    labels[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return labels


def pooled_weights(log_weights: Array, starts: Array, groups: Array) -> tuple[Array, Array]:
    """For sorted groups: the log weight of each, and every member's share of its group."""
    top = np.maximum.reduceat(log_weights, starts)
    weights = np.exp(log_weights - top[groups])
    totals = np.add.reduceat(weights, starts)
    return top + np.log(totals), weights / totals[groups]


def collapse(block: Block, labels: Array) -> Block:
    """One moment-matched component for each label."""
    order = np.argsort(labels, kind="stable")
    block, labels = block.take(order), labels[order]
    first = np.concatenate([[True], labels[1:] != labels[:-1]])
    starts, groups = np.flatnonzero(first), np.cumsum(first) - 1
    log_weights, shares = pooled_weights(block.log_weights, starts, groups)
    merged = block.take(starts)
    # Offsets from a member, so that a value which all members share stays exact.
    offsets = block.means - merged.means[groups]
    centres = np.add.reduceat(offsets * shares[:, None], starts)
    spread = np.concatenate([block.factors, (offsets - centres[groups])[:, :, None]], axis=2)
    spread *= np.sqrt(shares)[:, None, None]
    merged = merged.replaced(merged.means + centres, _pooled(spread, starts))
    merged.log_weights = log_weights
    return merged


def _pooled(spread: Array, starts: Array) -> Array:
    """For each group of factors `(C, n, k)`, one factor of the sum of their covariances."""
    if spread.any(axis=(0, 2)).sum() == 1:
        return np.asarray(np.sqrt(np.add.reduceat(norms(spread) ** 2, starts))[:, :, None])
    sizes = np.diff(starts, append=len(spread))
    classes = np.ceil(np.log2(sizes) / 2)
    parts = []
    for size_class in np.unique(classes):
        chosen = np.flatnonzero(classes == size_class)
        places = np.arange(sizes[chosen].max())
        members = spread[np.minimum(starts[chosen, None] + places, len(spread) - 1)]
        members *= (places < sizes[chosen, None])[:, :, None, None]
        side_by_side = members.swapaxes(1, 2).reshape(len(chosen), spread.shape[1], -1)
        parts.append((chosen, triangular(side_by_side)))
    width = max(part.shape[2] for _, part in parts)
    factors = np.empty((len(starts), spread.shape[1], width))
    for chosen, part in parts:
        factors[chosen] = widened(part, width)
    return factors


@cache
def _irrationals(count: int) -> Array:
    """Numbers in (1, 2) with no simple relation, so that unequal rows rarely share a sum."""
    return np.asarray(1 + np.sin(np.arange(1.0, count + 1) ** 1.5) ** 2)


def merge_identical(block: Block) -> Block:
    """The same distribution, with each distinct component once."""
    means, factors = block.means, block.factors
    offsets = means - means[0]
    scale = np.abs(offsets).max(axis=0)
    if factors.shape[2]:
        deviations = norms(factors)
        scale += deviations.max(axis=0)
    mix = _irrationals(len(scale)) / np.where(scale > 0, scale, 1.0)
    key = offsets @ mix + block.tags[:, DENSITIES] * np.e
    if factors.shape[2]:
        key += norms(mix @ factors) * np.euler_gamma
    order = key.argsort()
    key = key[order]
    (near,) = (key[1:] - key[:-1] < 1e-9).nonzero()
    if not len(near):
        return block
    left, right = order[near], order[near + 1]
    allowed = np.minimum(ROUNDING * np.abs(means[left]), 0.5)
    if factors.shape[2]:
        allowed += _SAME * deviations[left]
    same = (np.abs(means[left] - means[right]) <= allowed).all(axis=1)
    same &= block.tags[left, DENSITIES] == block.tags[right, DENSITIES]
    if factors.shape[2]:
        one, other = factors[left[same]], factors[right[same]]
        gap = np.abs(one @ one.swapaxes(1, 2) - other @ other.swapaxes(1, 2))
        own = deviations[left[same]]
        same[same] = (gap <= _SAME * own[:, :, None] * own[:, None, :]).all(axis=(1, 2))
    if not same.any():
        return block
    first = np.ones(len(key), bool)
    first[near[same] + 1] = False
    starts, groups = first.nonzero()[0], first.cumsum() - 1
    merged = block.take(order[starts])
    merged.log_weights = pooled_weights(block.log_weights[order], starts, groups)[0]
    return merged

"""Choosing which components to merge: by the paper's SOGAprune, or by Runnalls' bound.

Both give a label to each component. Components of different `groups` never share one.
"""

from __future__ import annotations

import numpy as np

from soga.decompositions import principal_axes
from soga.graph.forms import Array
from soga.semantics.block import Block, normalised, norms

_AXES = 8
"""Components are compared along this many axes: those on which their means differ most."""
_NEIGHBOURS = 4
_ALL_PAIRS = 48
"""Up to this many components, trying every pair is quicker than a search tree."""
_TEMPER = 0.5
"""Costs use weights to this power. That spares the tails, where later data may point."""
_GRAIN = 2.0**-20
"""Components are compared to this precision. Symmetric ones tie, and rounding errors, which change
with the units, must not break those ties."""


def soga_prune(block: Block, groups: Array, size: int) -> Array:
    """Merge the pair with the least `w_i |m - m_i| + w_j |m - m_j|` until `size` remain."""
    weights, means = np.maximum(normalised(block.log_weights), 1e-300), block.means.copy()
    labels, alive = np.arange(len(block)), np.ones(len(block), bool)

    def costs(i: int) -> Array:
        cost = 2 * weights[i] * weights / (weights[i] + weights) * norms(means - means[i])
        cost[~alive | (groups != groups[i])] = cost[i] = np.inf
        return np.asarray(cost)

    least, partner = np.empty(len(block)), np.empty(len(block), np.intp)
    stale = labels.tolist()
    for _ in range(len(block) - size):
        for i in stale:
            cost = costs(i)
            partner[i] = cost.argmin()
            least[i] = cost[partner[i]]
        i = int(least.argmin())
        j = int(partner[i])
        if least[i] == np.inf:
            break
        total = weights[i] + weights[j]
        means[i] += (means[j] - means[i]) * (weights[j] / total)
        weights[i], alive[j], least[j] = total, False, np.inf
        labels[labels == j] = i
        cost = costs(i)
        closer = cost < least
        least[closer], partner[closer] = cost[closer], i
        lost = alive & ~closer & ((partner == i) | (partner == j))
        stale = [i, *np.flatnonzero(lost).tolist()]
    return labels


def _coarse(values: Array) -> Array:
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(fractions / _GRAIN) * _GRAIN, exponents))


def _middle(values: Array) -> Array:
    """The upper median of each column."""
    return np.asarray(np.partition(values, len(values) // 2, axis=0)[len(values) // 2])


def _coordinates(block: Block, groups: Array, weights: Array) -> tuple[Array, Array]:
    """Means and variances along axes that do not depend on units: `(C, d)` each."""
    share = weights / weights.sum()
    heaviest = np.zeros(groups.max() + 1, np.intp)
    order = weights.argsort()
    heaviest[groups[order]] = order
    offsets = block.means - block.means[heaviest[groups]]
    typical = np.sqrt(share @ (offsets**2 + norms(block.factors) ** 2))
    used = np.flatnonzero(typical > 0)
    if not len(used):
        return np.zeros((len(block), 1)), np.ones((len(block), 1))
    offsets, factors = (
        offsets[:, used] / typical[used],
        block.factors[:, used] / typical[used, None],
    )
    if len(used) > 4 * _AXES:
        basis = principal_axes((offsets.T * share) @ offsets)[:, : 2 * _AXES].T
        offsets, factors = offsets @ basis.T, basis @ factors
    if offsets.shape[1] > 1:
        between = (offsets.T * share) @ offsets
        within = np.tensordot(factors * share[:, None, None], factors, axes=([0, 2], [0, 2]))
        values, vectors = np.linalg.eigh(within + 1e-3 * between)
        whiten = vectors / np.sqrt(np.maximum(values, 1e-10 * values[-1])) @ vectors.T
        axes = whiten @ principal_axes(whiten.T @ between @ whiten)[:, :_AXES]
        sizes = (np.abs(offsets) + norms(factors)) @ np.abs(axes)
        offsets, factors = offsets @ axes, axes.T @ factors
        # Dependent variables leave axes that hold nothing but rounding errors.
        real = (np.abs(offsets) + norms(factors) > 1e-10 * sizes).any(axis=0)
        real[0] = True
        offsets, factors = offsets[:, real], factors[:, real]
        # Ties would follow the direction of an axis, which the units must not decide.
        offsets *= np.where(np.cos(np.arange(len(offsets))) @ offsets < 0, -1.0, 1.0)
    variances = norms(factors) ** 2
    floor = 1e-6 * (_middle(variances) + 1e-3 * _middle(offsets**2)) + 1e-20
    # With heavy tails, all that matters can lie below that floor.
    bulk = variances[np.where(variances > 0, weights[:, None], -1).argmax(axis=0)].diagonal()
    floor = np.where(bulk > 0, np.clip(1e-6 * bulk, 1e-120, floor), floor)
    grid = np.ldexp(_GRAIN, np.frexp(np.where(variances > 0, np.sqrt(variances), offsets))[1])
    return np.rint(offsets / grid) * grid, _coarse(variances + floor)


def _neighbours(means: Array, variances: Array, groups: Array) -> Array:
    """Candidate partners `(C, m)` for each component."""
    count = len(means)
    if count <= _ALL_PAIRS:
        return np.broadcast_to(np.arange(count), (count, count))
    crowd = np.bincount(groups).max()
    if means.shape[1] == 1 or crowd <= 6:
        order = np.lexsort((means[:, 0], groups))
        reach = np.arange(1, 4 if crowd > 6 else crowd)
        near = np.empty((count, 2 * len(reach)), np.intp)
        near[order] = order[(np.arange(count)[:, None] + np.concatenate([reach, -reach])) % count]
        return near
    from scipy.spatial import cKDTree  # Slow to import, and most models never get here.

    place = np.arcsinh(means / (8 * np.sqrt(_middle(variances)))) * 8
    points = np.column_stack([place[:, :5], 0.5 * np.log(variances[:, :2]), groups * 1e4])
    return np.asarray(cKDTree(points, balanced_tree=False).query(points, _NEIGHBOURS + 1, eps=1)[1])


def runnalls_labels(block: Block, groups: Array, size: int) -> Array:
    """Merge many cheap pairs a round, until `size` remain or each group is one component.

    The cost of a pair is `(w_i + w_j) log|S| - w_i log|S_i| - w_j log|S_j|`, with covariances
    taken as diagonal. Weights count within their group, since later data may favour any group.
    """
    top = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(top, groups, block.log_weights)
    weights = _coarse(np.exp(np.maximum(block.log_weights - top[groups], -600)))
    means, variances = _coordinates(block, groups, weights)
    labels = np.arange(len(block))
    size = max(size, len(np.unique(groups)))
    while len(weights) > size:
        near, everyone = _neighbours(means, variances, groups), np.arange(len(weights))
        cost = _costs(weights, means, variances, near)
        cost[(near == everyone[:, None]) | (groups[near] != groups[:, None])] = np.inf
        best = cost.argmin(axis=1)
        target, cost = near[everyone, best], cost[everyone, best]
        givers = _givers(target, cost, len(weights) - size)
        if not len(givers):
            break
        home = everyone.copy()
        home[givers] = target[givers]
        kept = home == everyone
        home = (np.cumsum(kept) - 1)[home]
        total = np.bincount(home, weights)
        part = (weights / total[home])[:, None]
        centres, spreads = np.zeros((2, len(total), means.shape[1]))
        np.add.at(centres, home, part * means)
        np.add.at(spreads, home, part * (variances + (means - centres[home]) ** 2))
        weights, means, variances, groups, labels = (
            total,
            centres,
            spreads,
            groups[kept],
            home[labels],
        )
    return labels


def _costs(weights: Array, means: Array, variances: Array, near: Array) -> Array:
    """`(C, m)`, worked from the heavier of each pair, or a faint one's cost would cancel."""
    own = np.arange(len(near))[:, None]
    flipped = weights[near] > weights[:, None]
    heavy, light = np.where(flipped, near, own), np.where(flipped, own, near)
    share = weights[light] / (weights[heavy] + weights[light])
    ratio, part = variances[light] / variances[heavy], share[:, :, None]
    gap = (means[light] - means[heavy]) ** 2 / variances[heavy]
    growth = np.log1p(part * (ratio - 1 + (1 - part) * gap)).sum(axis=2)
    bound = growth / share - np.log(ratio).sum(axis=2)
    return np.asarray(np.maximum(bound, 1e-9) * weights[light] ** _TEMPER)


def _givers(target: Array, cost: Array, wanted: int) -> Array:
    """The cheapest components to merge into their targets, none of which is itself a target."""
    everyone = np.arange(len(cost))
    mutual = target[target] == everyone
    cost = np.where(mutual & (everyone < target), np.inf, cost)
    order = cost.argsort()[: max(1, min(2 * wanted, len(cost) // 2))]
    order = order[cost[order] < np.inf]
    rank = np.full(len(cost), len(cost))
    rank[order] = np.arange(len(order))
    order = order[rank[target[order]] >= rank[order]]
    is_target = np.zeros(len(cost), bool)
    is_target[target[order]] = True
    chosen = order[~is_target[order]]
    return np.asarray((chosen if len(chosen) else order[:1])[:wanted])

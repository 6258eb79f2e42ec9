"""The one primitive: find the new distribution of a single direction, and lift it back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from soga.graph.forms import INF, UNBOUNDED, Array, Bounds, Form
from soga.reasons import Reason
from soga.semantics import hankel, merging, pieces
from soga.semantics.block import DENSITIES, Block, direction, merge_dist, norms, widened
from soga.semantics.knots import Knots, typical
from soga.semantics.run import Run
from soga.semantics.truncation import (
    hermite,
    restricted_nodes,
    standardised_moments,
    truncate,
    weighted_moments,
)

_UNTOUCHED = -1e-16
"""A cut that leaves a log mass above this has changed nothing."""
_PARENT = -2
"""A temporary variable: the number of the component that a pinned one came from."""


class Line(NamedTuple):
    """A scalar form in each component: `mean + deviation * (unit . normals)`."""

    mean: Array
    deviation: Array
    unit: Array

    @staticmethod
    def of(block: Block, form: Form, noise: Array | None = None) -> Line:
        row = block.row(form)
        if noise is not None:
            row = np.column_stack([row, noise])
        unit, deviation = direction(row)
        return Line(block.value(form), deviation, unit)

    def take(self, index: Array) -> Line:
        return Line(self.mean[index], self.deviation[index], self.unit[index])

    def standardised(self, *values: float | Array) -> list[Array]:
        return [(value - self.mean) / self.deviation for value in values]


class Split(NamedTuple):
    """New components: each one's parent, log share of it, and moments in the parent's units."""

    parents: Array
    log_shares: Array
    shifts: Array
    ratios: Array

    def applied(self, run: Run, block: Block, line: Line) -> Block:
        children = run.expanded(block, self.parents)
        return children.lifted(line.unit[self.parents], self.shifts, self.ratios).weighed(
            self.log_shares
        )

    def replacing(self, chosen: Array, other: Split) -> Split:
        """With the components at `chosen`, one per parent, replaced by `other`'s children."""
        kept = np.ones(len(self.parents), bool)
        kept[chosen] = False
        parents = chosen[other.parents]
        new = (self.parents[parents], self.log_shares[parents] + other.log_shares, *other[2:])
        return Split(*(np.concatenate([a[kept], b]) for a, b in zip(self, new, strict=True)))


def _whole(count: int) -> Split:
    return Split(np.arange(count), np.zeros(count), np.zeros(count), np.ones(count))


def _knots(run: Run, block: Block, mean: Array, deviation: Array, limits: Bounds) -> Knots | None:
    """The knots for the current node, or `None` if it does not split."""
    if run.order == 2:
        return None
    centre, spread = typical(block.log_weights, mean, deviation)
    centre = min(max(centre, limits[0]), limits[1])
    if not spread > 1e-11 * abs(centre) or limits[0] >= limits[1]:
        return None
    return Knots(centre, spread, limits, 3.2 / run.order)


def _cut_wide(
    run: Run, knots: Knots, block: Block, line: Line, split: Split, among: Array, limits: Bounds
) -> tuple[Split, Array, pieces.Pieces | None]:
    """Cut those components `among` that are wide beside the knots. Their children come last."""
    places = (line.mean + line.deviation * split.shifts)[among]
    widths = (line.deviation * split.ratios)[among] / knots.width(places)
    # In the far end of a heavy tail, a component is too wide to tell one knot from the next.
    resolved = line.deviation[among] < 1e11 * np.diff(knots.points).min()
    wide = among[(widths > 0.75) & resolved]
    if not len(wide):
        return split, wide, None
    run.check_size(len(wide), len(knots.points) * 40)
    run.spend(300 + len(wide) * len(knots.points) * 1.0)
    part = line.take(wide)
    standard = (knots.points - part.mean[:, None]) / part.deviation[:, None]
    low, high = part.standardised(*limits)
    found = pieces.cut(standard, low, high, block.log_weights[wide])
    means, _, variances = found.moments(found.nodes)
    moments = pieces.calibrated(
        found.parents,
        np.exp(found.log_shares),
        means,
        variances,
        split.shifts[wide],
        split.ratios[wide],
    )
    return split.replacing(wide, Split(found.parents, found.log_shares, *moments)), wide, found


def narrowed(run: Run, block: Block, form: Form, bounds: Bounds = UNBOUNDED) -> Block:
    """Nearly the same distribution, in components that are narrow along `form`."""
    if run.order == 2:
        return block
    block = run.bounded(block)
    line = Line.of(block, form)
    varies = line.deviation > 0
    among = np.flatnonzero(varies)
    if not len(among):
        return block
    knots = _knots(run, block.take(among), line.mean[among], line.deviation[among], bounds)
    if knots is None:
        return block
    split = _cut_wide(run, knots, block, line, _whole(len(block)), among, UNBOUNDED)[0]
    return split.applied(run, block, line)


def felt(run: Run, block: Block, line: Line) -> Array:
    """Where anything that lives on depends on a line. Elsewhere only the weight can change."""
    rows = [column for variable, column in block.columns.items() if variable not in run.dying]
    factors = widened(block.factors.take(rows, axis=1), line.unit.shape[1])
    gains = np.abs(np.einsum("cnk,ck->cn", factors, line.unit))
    return np.asarray((gains > 1e-14 * norms(factors)).any(axis=1))


def truncated(run: Run, block: Block, line: Line, low: float | Array, high: float | Array) -> Block:
    """The part of a block where `low < line < high`. No deviation may be 0."""
    ends = line.standardised(low, high)
    split = Split(np.arange(len(block)), *truncate(*ends))
    possible = split.log_shares > -INF
    if not possible.all():
        index = np.flatnonzero(possible)
        low, high = (np.broadcast_to(end, len(block))[index] for end in (low, high))
        return truncated(run, block.take(index), line.take(index), low, high)
    if not len(block):
        return block
    matters = felt(run, block, line) & (split.log_shares < _UNTOUCHED)
    if not matters.any():
        return block.weighed(split.log_shares)
    block = run.approximated(block, Reason.TRUNCATION)
    if run.order > 2:
        return _matched(split, np.flatnonzero(matters), ends, run.order).applied(run, block, line)
    return block.lifted(line.unit, split.shifts, split.ratios).weighed(split.log_shares)


def _matched(split: Split, among: Array, ends: list[Array], order: int) -> Split:
    """Replace the components `among` by mixtures that match `order` moments of their cuts."""
    cuts, which = np.unique(np.column_stack(ends)[among], axis=0, return_inverse=True)
    weights, means, deviation = hankel.match(
        standardised_moments(cuts[:, 0], cuts[:, 1], order + order % 2)
    )
    parents, places = np.nonzero(weights[which] > 0)
    shift, ratio = split.shifts[among][parents], split.ratios[among][parents]
    kind = which[parents]
    children = Split(
        parents,
        np.log(weights[kind, places]),
        shift + ratio * means[kind, places],
        ratio * deviation[kind],
    )
    return split.replacing(among, children)


def mapped(
    run: Run, block: Block, form: Form, bounds: Bounds, function: Callable[[Array, Array], Array]
) -> Block:
    """Define the current node's output as `function(values (M, Q), components (M,))` of a form.

    The form is known to lie within `bounds`, so the function is not evaluated beyond them.
    """
    line = Line.of(block, form)
    varies = line.deviation > 0
    among, split, found, wide = (
        np.flatnonzero(varies),
        _whole(len(block)),
        None,
        np.empty(0, np.intp),
    )
    knots = None
    if len(among):
        knots = _knots(run, block.take(among), line.mean[among], line.deviation[among], bounds)
    if knots is not None:
        split, wide, found = _cut_wide(run, knots, block, line, split, among, bounds)

    def at(nodes: Array, parents: Array) -> Array:
        values = line.mean[parents, None] + line.deviation[parents, None] * nodes
        return function(np.clip(values, *np.nextafter(bounds, bounds[::-1])), parents)

    narrow = np.setdiff1d(np.arange(len(block)), wide) if len(wide) else split.parents
    varies_within = varies & (bounds[0] < bounds[1])  # Only a leak can vary where they meet.
    ends = [
        np.where(varies_within, end, limit)[narrow]
        for end, limit in zip(line.standardised(*bounds), UNBOUNDED, strict=True)
    ]
    rule = (128, 60.0) if len(narrow) <= 64 and knots is None else (24, 18.0)
    origin, offsets, weights = restricted_nodes(ends[0], ends[1], *rule)
    weights /= weights.sum(axis=1, keepdims=True)
    parts = [_regression(offsets, at(origin[:, None] + offsets, narrow), weights)]
    if found is not None:
        nodes, values = (a.ravel()[found.window] for a in (found.nodes, at(found.nodes, wide)))
        parts.append(_regression(nodes, values, found.weights))
    mean, slope, noise = np.concatenate(parts, axis=1)
    result = block if found is None else split.applied(run, block, line)
    return result.defined(run.node.out, mean, line.unit[split.parents] * slope[:, None], noise)


def _regression(nodes: Array, values: Array, weights: Array) -> Array:
    """`(3, M)`: the values' mean, and their deviation along the nodes and apart from them."""
    _, across, spread = weighted_moments(nodes, weights)
    mean, offsets, variance = weighted_moments(values, weights)
    slope = np.einsum("mq,mq->m", weights * across, offsets) / np.sqrt(np.maximum(spread, 1e-300))
    # However narrow the piece, a function of a density must not turn into a point mass or a line.
    return np.array([mean, slope, np.sqrt(np.maximum(variance - slope**2, 1e-16 * variance))])


def pinned(
    run: Run,
    block: Block,
    forms: Sequence[Form],
    rule: Callable[[Block], tuple[Block, Array | None]],
) -> Block:
    """Apply a rule that needs `forms` to be points: at Gauss-Hermite nodes, merged again after.

    The rule also gives a label for each of its components; those with unequal labels stay apart.
    """
    if not forms:
        return rule(block)[0]
    for form in forms[:2]:
        block = narrowed(run, block, form)
    count = 9 if len(forms) < 3 else 3 if len(forms) < 5 else 2
    nodes, weights = hermite(count)
    block = run.bounded(block)
    block = block.defined(_PARENT, np.arange(len(block), dtype=float))
    for form in forms:
        line = Line.of(block, form)
        among = np.flatnonzero(line.deviation > 0)
        children = Split(
            np.arange(len(among)).repeat(count),
            np.tile(np.log(weights), len(among)),
            np.tile(nodes, len(among)),
            np.zeros(len(among) * count),
        )
        block = _whole(len(block)).replacing(among, children).applied(run, block, line)
    block, labels = rule(block)
    if len(block):
        keys = [block.means[:, block.columns[_PARENT]], block.tags[:, DENSITIES]]
        groups = merging.group_labels(np.column_stack(keys if labels is None else [*keys, labels]))
        block = merging.collapse(block, groups)
    return block.without((_PARENT,))


def by_kind(
    block: Block,
    line: Line,
    points: Callable[[Block, Array], Block],
    rest: Callable[[Block, Line], Block],
) -> Block:
    """Apply one rule where a line is a point, and another where it is not."""
    is_point = line.deviation == 0
    count = np.count_nonzero(is_point)
    if count == len(block):
        return points(block, line.mean)
    if not count:
        return rest(block, line)
    first, second = np.flatnonzero(is_point), np.flatnonzero(~is_point)
    return merge_dist(
        [points(block.take(first), line.mean[first]), rest(block.take(second), line.take(second))]
    )

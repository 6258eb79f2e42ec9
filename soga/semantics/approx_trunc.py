"""The paper's `approx_trunc`: test and observe nodes truncate, or condition on an equality."""

from __future__ import annotations

import numpy as np
from scipy import special

from soga.distributions.families import LOG_SQRT_2PI
from soga.graph.forms import INF, ROUNDING, Array, Form, Region, snapped
from soga.graph.nodes import Floor, Observe, Test
from soga.reasons import Reason
from soga.semantics.block import Block, merge_dist, norms, triangular, upper_factor
from soga.semantics.run import Run
from soga.semantics.splitting import Line, by_kind, narrowed, truncated
from soga.semantics.truncation import truncate

_FLOOR_REACH = 9.0
"""Rounding a Gaussian keeps the whole numbers within this many standard deviations."""


def test(run: Run, node: Test, block: Block) -> Block:
    region = node.region

    def outcome(block: Block, holds: bool) -> Block:
        return block.defined(node.out, np.full(len(block), float(holds)))

    def on_points(block: Block, values: Array) -> Block:
        return block.defined(node.out, _holds(region, values).astype(float))

    def on_densities(block: Block, line: Line) -> Block:
        if region.low < region.high:
            sides = (region, True), (region.complement(), False)
            return merge_dist([outcome(_within(run, block, line, r), holds) for r, holds in sides])
        parts = [outcome(block, region.outside)]
        if node.dense:
            parts.append(outcome(_at(block, line, region.low), not region.outside))
        return merge_dist(parts)

    if not block.varies(node.forms[0]):
        return on_points(block, block.value(node.forms[0]))
    block = run.bounded(block)
    return by_kind(block, Line.of(block, node.forms[0]), on_points, on_densities)


def floor(run: Run, node: Floor, block: Block) -> Block:
    def on_points(block: Block, values: Array) -> Block:
        return block.defined(node.out, np.floor(snapped(values)))

    def on_densities(block: Block, line: Line) -> Block:
        low, high = run.graph.bounds.get(node.out, (-INF, INF))
        first, last = (
            np.clip(np.floor(line.mean + side * _FLOOR_REACH * line.deviation), low, high)
            for side in (-1, 1)
        )
        run.check_size((last - first + 1).sum(), 1)
        sizes = (last - first + 1).astype(np.intp)
        parents = np.arange(len(block)).repeat(sizes)
        cells = first[parents] + (np.arange(len(parents)) - (np.cumsum(sizes) - sizes)[parents])
        starts = np.where(cells > first[parents], cells, -INF)
        ends = np.where(cells < last[parents], cells + 1, INF)
        block = run.expanded(block, parents).defined(node.out, cells)
        block = run.approximated(block, Reason.ROUNDING)
        return truncated(run, block, line.take(parents), starts, ends)

    block = run.bounded(block)
    return by_kind(block, Line.of(block, node.forms[0]), on_points, on_densities)


def _holds(region: Region, values: Array) -> Array:
    for end in region[:2]:
        if 0 < abs(end) < INF:
            values = np.where(np.abs(values - end) < min(ROUNDING * abs(end), 0.5), end, values)
    return np.asarray(region.holds(values))


def _within(run: Run, block: Block, line: Line, region: Region) -> Block:
    intervals = [(float(low), float(high)) for low, high in region.intervals()]
    return merge_dist([truncated(run, block, line, *ends) for ends in intervals])


def _at(block: Block, line: Line, value: float) -> Block:
    """Condition on `line == value`, weighing by its density."""
    (score,) = line.standardised(value)
    log_density = -0.5 * score * score - np.log(line.deviation) - LOG_SQRT_2PI
    return block.lifted(line.unit, score, np.zeros(len(block))).weighed(log_density, 1)


def noise_scale(run: Run, block: Block, scale: Form) -> tuple[Block, Array]:
    """The block, split along a random scale, and the root mean square of that scale in it."""
    if not block.varies(scale):
        return block, np.abs(block.value(scale))
    block = narrowed(run, run.approximated(block, Reason.NOISE_SCALE), scale)
    return block, np.hypot(block.value(scale), norms(block.row(scale)))


def observe(run: Run, node: Observe, block: Block) -> Block:
    (form, scale), region = node.forms, node.region
    noise = None
    if region.low < region.high and block.varies(form):
        block = run.bounded(block)
    if scale.terms or scale.const:
        block, noise = noise_scale(run, block, scale)
    if not form.is_array:
        return _observe_one(
            run, block, form, region, None if noise is None else noise * node.spread
        )
    spread = np.broadcast_to(node.spread, len(form.const))
    if region.is_point and noise is not None and noise.all():
        return _observe_rows(block, form, spread, noise)
    if not block.varies(form) and region.low < region.high and not region.outside:
        return block.weighed(_log_chances(block.value(form), region, spread, noise).sum(axis=1))
    for row in range(len(spread)):
        block = observe(run, node.rows(row), block) if len(block) else block
    return block


def _log_chances(values: Array, region: Region, spread: Array, noise: Array | None) -> Array:
    """For `values (C, N)`, the log probability that noise leaves each in an interval."""
    certain = np.where(_holds(region, values), 0.0, -INF)
    if noise is None:
        return certain
    deviations = noise[:, None] * spread
    low, high = ((end - values) / deviations for end in region[:2])
    if region.high == INF:
        return np.where(deviations > 0, special.log_ndtr(-low), certain)
    return np.where(
        deviations > 0, truncate(low.ravel(), high.ravel())[0].reshape(low.shape), certain
    )


def _observe_one(run: Run, block: Block, form: Form, region: Region, noise: Array | None) -> Block:
    if region.is_point and noise is not None and noise.all():
        return _measured(block, Line.of(block, form), noise)
    if noise is None and not block.factors.shape[2]:
        return block.where(_holds(region, block.value(form)))

    def on_points(block: Block, values: Array) -> Block:
        return block.where(_holds(region, values))

    def on_densities(block: Block, line: Line) -> Block:
        if region.low < region.high:
            return _within(run, block, line, region)
        return block if region.outside else _at(block, line, region.low)

    return by_kind(block, Line.of(block, form, noise), on_points, on_densities)


def _measured(block: Block, line: Line, noise: Array) -> Block:
    """Condition on `line + noise * normal == 0`: Potter's square-root form of Kalman's update."""
    total = np.hypot(line.deviation, noise)
    score = -line.mean / total
    if line.unit.shape[1]:
        block = block.lifted(line.unit, score * line.deviation / total, noise / total)
    return block.weighed(-0.5 * score * score - np.log(total) - LOG_SQRT_2PI, 1)


def condensed(form: Form, spread: Array) -> Array:
    """At most `n + 1` rows `[coefficients, const]` with the sum of squares of `form / spread`."""
    table = np.empty((len(form.terms) + 1, len(spread)))
    for row, values in zip(table, [*form.terms.values(), form.const], strict=True):
        np.divide(values, spread, out=row)
    if table.shape[1] > 4096 and len(table) < 64:
        # QR of short blocks, then of their results, stays in the processor's cache.
        whole = table.shape[1] // 512 * 512
        blocks = table[:, :whole].reshape(len(table), -1, 512).transpose(1, 2, 0)
        table = np.hstack([upper_factor(blocks).reshape(-1, len(table)).T, table[:, whole:]])
    return upper_factor(table.T) if table.shape[1] > len(table) else table.T


def _observe_rows(block: Block, form: Form, spread: Array, noise: Array) -> Block:
    """Condition on `form + noise * spread * normals == 0`, as one least-squares problem."""
    table, size = condensed(form, spread), len(spread)
    columns = [block.columns[variable] for variable in form.terms]
    residual = (block.means[:, columns] @ table[:, :-1].T + table[:, -1]) / noise[:, None]
    log_scale = size * (np.log(noise) + LOG_SQRT_2PI) + np.log(spread).sum()
    if not block.varies(form):
        return block.weighed(-0.5 * norms(residual) ** 2 - log_scale, size)
    factors = triangular(block.factors)
    loadings = table[:, :-1] @ factors[:, columns] / noise[:, None, None]
    count, rows, width = loadings.shape
    basis = None
    if rows < width / 2:
        # Only the directions that the rows see can change.
        basis, upper = np.linalg.qr(loadings.swapaxes(1, 2))
        loadings, width = upper.swapaxes(1, 2), rows
    system = np.zeros((count, rows + width, width + 1))
    system[:, :rows, :width], system[:, :rows, width] = loadings, -residual
    system[:, rows:, :width] = np.eye(width)
    upper = upper_factor(system)
    diagonal = np.abs(np.diagonal(upper, axis1=1, axis2=2))
    seen = factors if basis is None else factors @ basis
    shrunk = seen @ np.linalg.inv(upper[:, :width, :width])
    means = block.means + (shrunk @ upper[:, :width, width:])[..., 0]
    if basis is not None:
        shrunk = factors - seen @ basis.swapaxes(1, 2) + shrunk @ basis.swapaxes(1, 2)
    log_density = -0.5 * diagonal[:, -1] ** 2 - np.log(diagonal[:, :-1]).sum(axis=1) - log_scale
    return block.replaced(means, shrunk).weighed(log_density, size)

"""The rule for a draw: a mixture for a continuous family, and every outcome of a discrete one."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from soga.distributions.families import GAUSS, Continuous, Discrete
from soga.graph.forms import INF, Argument, Array, Call, evaluate, leaves
from soga.graph.nodes import Draw
from soga.reasons import Note, Reason
from soga.semantics import pieces
from soga.semantics.block import EMPTY, Block, norms
from soga.semantics.run import Run
from soga.semantics.splitting import Line, Split, narrowed, pinned
from soga.semantics.truncation import restricted_nodes, weighted_moments


def draw(run: Run, node: Draw, block: Block) -> Block:
    family = node.family
    if block is EMPTY and not node.forms and isinstance(family, Discrete) and not family.endless:
        fixed = [float(evaluate(parameter, ())) for parameter in node.parameters[1:]]
        first, last = family.span(0.0, *fixed)
        if last - first < 256:
            return Block.of((node.out,), *_outcomes(family, first, last, *fixed))
    shapes = node.parameters[not isinstance(node.parameters[0], Call) :]
    positions = sorted({leaf.position for shape in shapes for leaf in leaves(shape)})
    random = [position for position in positions if block.varies(node.forms[position])]
    if random:
        block = run.approximated(block, Reason.PARAMETERS, family.name)
    if isinstance(family, Continuous):
        scale = node.parameters[0]
        if isinstance(scale, Argument) and block.varies(node.forms[scale.position]):
            block = run.approximated(block, Reason.SCALED_DRAW)
            block = narrowed(run, block, node.forms[scale.position], scale.bounds)
        block = block if family is GAUSS else run.bounded(block)
        forms = [node.forms[position] for position in random]
        return pinned(run, block, forms, lambda block: _continuous(run, node, family, block))
    assert isinstance(family, Discrete)
    if random:
        block = narrowed(run, block, node.forms[random[0]])
    others = [node.forms[position] for position in random[1:]]
    main = random[0] if random else None
    return pinned(run, run.bounded(block), others, lambda b: _discrete(run, node, family, b, main))


@lru_cache(maxsize=1024)
def _outcomes(
    family: Discrete, first: float, last: float, *shapes: float
) -> tuple[Array, Array, Array]:
    """The mixture of a small draw that depends on nothing, as most discrete ones do."""
    outcomes = np.arange(first, last + 1.0)
    log = family.log_density(outcomes, *shapes)
    points = outcomes[log > -INF, None]
    return log[log > -INF], points, np.zeros((len(points), 1, 0))


def _discrete(
    run: Run, node: Draw, family: Discrete, block: Block, main: int | None
) -> tuple[Block, Array]:
    """Each component once for every outcome, tilted along the form `main` if there is one."""
    values = [block.value(form)[:, None] for form in node.forms]
    if main is not None:
        line = Line.of(block, node.forms[main])
        count, drop = (96, 32.0) if len(block) <= 16 else (24, 18.0)
        _, nodes, weights = restricted_nodes(np.array(-INF), np.array(INF), count, drop)
        values[main] = values[main] + line.deviation[:, None] * nodes
    shapes = family.clipped([evaluate(shape, values) for shape in node.parameters[1:]])
    low, high = family.span(run.settings.tail_depth, *shapes)
    first = (
        low.min(axis=1)
        if isinstance(low, np.ndarray) and low.ndim
        else np.full(len(block), float(low))
    )
    last = (
        high.max(axis=1)
        if isinstance(high, np.ndarray) and high.ndim
        else np.full(len(block), float(high))
    )
    if family.endless:
        if main is not None or node.forms:
            # Far tails of the parameter would ask for millions of outcomes that have no weight.
            weight = np.exp(block.log_weights - block.log_weights.max())
            usual = last[weight > np.exp(-run.settings.tail_depth / 2)].max()
            last = np.minimum(last, np.maximum(usual, first))
        run.abandoned[node.site] = np.exp(-run.settings.tail_depth)
        run.notes[Note(node.site, Reason.TAIL)] = None
    sizes = np.rint(last - first + 1)
    run.check_size(sizes.sum(), 1 if main is None else 3 * count)
    sizes = sizes.astype(np.intp)
    parents = np.arange(len(block)).repeat(sizes)
    outcomes = first[parents] + (np.arange(len(parents)) - (np.cumsum(sizes) - sizes)[parents])
    shapes = [shape[parents] if np.ndim(shape) else shape for shape in shapes]
    log = family.log_density(outcomes[:, None], *shapes)
    possible = np.flatnonzero((log > -INF).any(axis=1))
    parents, outcomes, log = parents[possible], outcomes[possible], log[possible]
    if main is None:
        return run.expanded(block, parents).weighed(log[:, 0]).defined(node.out, outcomes), outcomes
    run.spend(log.size * 0.05)
    top = np.nanmax(log, axis=1, keepdims=True)
    tilted = np.nan_to_num(np.exp(log - top)) * (weights / weights.sum())
    mass = tilted.sum(axis=1)
    shift, _, variance = weighted_moments(np.broadcast_to(nodes, log.shape), tilted / mass[:, None])
    split = Split(parents, top[:, 0] + np.log(mass), shift, np.sqrt(np.maximum(variance, 1e-8)))
    return split.applied(run, block, line).defined(node.out, outcomes), outcomes


def _continuous(run: Run, node: Draw, family: Continuous, block: Block) -> tuple[Block, Array]:
    """Each component once for every piece of the family, scaled as by Isserlis' theorem."""
    values = [block.value(form) for form in node.forms]
    scale, *shapes = (evaluate(parameter, values) for parameter in node.parameters)
    row = None
    if isinstance(node.parameters[0], Argument):
        row = block.row(node.forms[node.parameters[0].position])
    spread = np.abs(scale) if row is None else np.hypot(scale, norms(row))
    if family is GAUSS:
        return block.defined(node.out, np.zeros(len(block)), None, spread), np.zeros(len(block))
    block = run.approximated(block, Reason.DRAW, family.name)
    slices = node.components or 2 * run.order
    rule = _slices(slices)
    whole = np.array(
        np.broadcast_arrays(*family.moments(*family.clipped(shapes)), block.log_weights)
    )
    if slices == 1 and np.isfinite(whole).all():
        kinds, means, deviations = (
            np.arange(len(block)),
            whole[0, :, None],
            np.sqrt(whole[1, :, None]),
        )
    elif any(np.ndim(shape) for shape in shapes):
        table = np.column_stack(np.broadcast_arrays(*shapes))
        table, kinds = np.unique(table, axis=0, return_inverse=True)
        run.spend(len(table) * rule.nodes.size * 2)
        means, deviations = _moments(family, rule, *table.T)
    else:
        kinds = np.zeros(len(block), np.intp)
        means, deviations = _fixed_moments(family, rule, *shapes)
    if not np.isfinite(whole[1]).all():
        run.heavy_tails.append(node.site)
    size = len(rule.log_shares)
    parents, places = np.divmod(np.arange(len(block) * size), size)
    mean, deviation = means[kinds[parents], places], deviations[kinds[parents], places]
    block = run.expanded(block, parents).weighed(rule.log_shares[places])
    if row is None:
        scale = scale[parents] if np.ndim(scale) else scale
        block = block.defined(node.out, scale * mean, None, scale * deviation)
    else:
        row = row[parents] * mean[:, None]
        block = block.defined(node.out, scale[parents] * mean, row, spread[parents] * deviation)
    return block, places


class _Rule(pieces.Pieces):
    """Pieces of one standard normal. Rules are cached, so identity is equality."""

    __hash__ = object.__hash__
    __eq__ = object.__eq__


@lru_cache(maxsize=64)
def _slices(count: int) -> _Rule:
    """Slices of equal probability."""
    edges = special.ndtri(np.arange(count + 1) / count)
    origin, offsets, weights = restricted_nodes(edges[:-1], edges[1:], 64, 36.0)
    window = np.arange(offsets.size).reshape(offsets.shape)
    nodes = (origin[:, None] + offsets).reshape(1, -1)
    weights /= weights.sum(axis=1, keepdims=True)
    return _Rule(np.zeros(count, np.intp), np.full(count, -np.log(count)), nodes, window, weights)


@lru_cache(maxsize=256)
def _fixed_moments(family: Continuous, rule: _Rule, *shapes: float) -> tuple[Array, Array]:
    return _moments(family, rule, *(np.array([shape]) for shape in shapes))


def _moments(family: Continuous, rule: _Rule, *shapes: Any) -> tuple[Array, Array]:
    """Means and deviations `(S, P)` of the pieces for `S` sets of shapes.

    Together they have the family's exact mean and variance, where those are finite.
    """
    values = family.at_score(rule.nodes, *(shape[:, None] for shape in shapes))
    means, _, variances = weighted_moments(values[:, rule.window], rule.weights)
    # Near the end of its range a family is finer than float64, but it must stay a density.
    variances = np.maximum(variances, np.maximum((1e-12 * means) ** 2, 1e-200))
    shares = np.exp(rule.log_shares)
    mean, variance = (np.asarray(m, float) for m in family.moments(*family.clipped(shapes)))
    centre = means @ shares
    means = means + np.where(np.isfinite(mean), mean - centre, 0.0)[:, None] * _tail_share(
        means, shares, centre
    )
    centre = means @ shares
    found = ((means - centre[:, None]) ** 2 + variances) @ shares
    excess = np.where(np.isfinite(variance), variance - found, 0.0)
    own = variances * shares
    stretch = 1 + excess[:, None] * own**2 / (own**3).sum(axis=1, keepdims=True)
    return means, np.sqrt(variances * np.maximum(np.nan_to_num(stretch, nan=1.0), 0.25))


def _tail_share(means: Array, shares: Array, centre: Array) -> Array:
    """How to spread a correction of the mean: quadrature errs in the tails, so move those."""
    distance = (means - centre[:, None]) ** 2 + 1e-300
    return np.asarray(distance / (distance @ shares)[:, None])

"""What each kind of node does to the block that holds its inputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from soga.errors import ModelError
from soga.graph import nodes
from soga.graph.forms import Array, Call, evaluate, leaves, snapped
from soga.graph.nodes import Kind
from soga.semantics import conditioning, draws, jointly, likelihoods, merging, pruning
from soga.semantics.block import DENSITIES, Block, norms
from soga.semantics.lattice import Lattice
from soga.semantics.run import Run
from soga.semantics.splitting import Line, mapped, narrowed, pinned

_NEARLY_FIXED = 0.01
"""A product is not split where a factor's deviation is below this share of its mean."""

_MAX_PAPER_PRUNE = 10_000
"""The paper's pruning takes quadratic time, so Runnalls' replaces it beyond this size."""

_MAX_VIOLATION = 1e-4
"""The mass that may lie outside a domain, so that `gauss(10, 2)` serves as a positive number."""
_MAX_LEAK = {True: 0.02, False: 0.25}
"""The same where the tails of an approximation may be to blame, by whether it is refined."""


def assign(run: Run, node: nodes.Assign, block: Block) -> Block:
    return block.defined(node.out, block.value(node.forms[0]), block.row(node.forms[0]))


def linear(run: Run, node: nodes.Linear, block: Block) -> Block:
    return block.extended(
        node.outs, block.value(node.forms[0]), block.row(node.forms[0]), node.noise
    )


def select(run: Run, node: nodes.Select, block: Block) -> Block:
    index, *arms = node.forms
    places = np.minimum(np.maximum(block.value(index), 0), len(arms) - 1)
    chosen = places.astype(np.intp), np.arange(len(block))
    mean = np.array([block.value(arm) for arm in arms])[chosen]
    if not any(map(block.varies, arms)):
        return block.defined(node.out, mean)
    return block.defined(node.out, mean, np.array([block.row(arm) for arm in arms])[chosen])


def product(run: Run, node: nodes.Product, block: Block) -> Block:
    """Isserlis: the row `mean(x) L_y + mean(y) L_x`, and noise of variance `Sxx Syy + Sxy^2`."""
    left, right = node.forms
    if run.order != 2 and block.varies(left) and block.varies(right):
        loose = [norms(block.row(f)) > _NEARLY_FIXED * np.abs(block.value(f)) for f in node.forms]
        if (loose[0] & loose[1]).any():
            block = narrowed(run, block, left)
    (x, row_x), (y, row_y) = ((block.value(form), block.row(form)) for form in node.forms)
    noise = np.hypot(norms(row_x) * norms(row_y), shared := np.einsum("ck,ck->c", row_x, row_y))
    if noise.any():
        block = run.approximated(block, "matched the moments of a product")
    block = block.defined(node.out, x * y + shared, x[:, None] * row_y + y[:, None] * row_x, noise)
    return _finite(run, node, block, "product")


def apply(run: Run, node: nodes.Apply, block: Block) -> Block:
    name = (
        getattr(node.expression.function, "__name__", "table")
        if isinstance(node.expression, Call)
        else ""
    )
    bounds = {leaf.position: leaf.bounds for leaf in leaves(node.expression)}
    random = [i for i, form in enumerate(node.forms) if block.varies(form)]
    if not random:
        values = [snapped(block.value(form)) for form in node.forms]
        value = np.broadcast_to(evaluate(node.expression, values), len(block))
        return _finite(run, node, block.defined(node.out, value), name)
    *others, main = random

    def rule(block: Block) -> tuple[Block, None]:
        def function(points: Array, components: Array) -> Array:
            values = [
                np.clip(block.value(f), *bounds[i])[components, None]
                for i, f in enumerate(node.forms)
            ]
            values[main] = points
            result = np.broadcast_to(evaluate(node.expression, values), points.shape)
            # Only tails that carry no weight may overflow.
            return np.asarray(np.clip(result, -1e140, 1e140))

        return _finite(
            run, node, mapped(run, block, node.forms[main], bounds[main], function), name
        ), None

    block = run.approximated(run.bounded(block), f"matched the moments of `{name}`")
    return pinned(run, block, [node.forms[i] for i in others], rule)


def _finite(run: Run, node: nodes.Node, block: Block, name: str) -> Block:
    """The block, if the output of the current node is a number that can be trusted."""
    value = block.means[:, block.columns[node.out]]
    limit = 2.0**53 if run.graph.kinds[node.out] is Kind.INTEGER else 1e139
    bad = ~(np.abs(value) <= limit)
    if not bad.any():
        return block
    weights = np.exp(block.log_weights - block.log_weights.max())
    mesh = run.mesh if block.roughness else None
    if mesh is not None and not bad.all() and (mesh.lattices or weights[bad].sum() < 1e-9):
        return block.where(~bad)
    if np.isnan(value[bad]).any() or np.isinf(value[bad]).any():
        raise ModelError(
            f"`{name}` is undefined or infinite for values that its argument can take",
            "Bound the argument with `min` and `max`, or test it with `if` first.",
        )
    raise ModelError(
        f"`{name}` reaches {np.abs(value[bad]).max():.3g}, which is too large to be exact",
        "Rescale the model, or work with logarithms.",
    )


def require(run: Run, node: nodes.Require, block: Block, log_total: float) -> Block:
    """Raise if too much of the mass, `exp(log_total)` in all, lies outside the region."""
    line, region = Line.of(block, node.forms[0]), node.region
    weights, is_point = np.exp(block.log_weights - log_total), line.deviation == 0
    slack = 1e-12 * (block.roughness > 0 or run.graph.is_discrete(node.forms[0]))
    broken = is_point & ~region.holds(line.mean)
    if not region.outside:
        broken &= ~(region.has_low & (np.abs(line.mean - region.low) < slack * abs(region.low)))
        broken &= ~(region.has_high & (np.abs(line.mean - region.high) < slack * abs(region.high)))
    if run.mesh is None or not run.mesh.lattices:
        if broken.any() and (block.roughness <= 1 or weights[broken].sum() > 1e-3):
            raise node.error(f"can be {line.mean[broken][0]:.15g}")
        low, high = line.take(~is_point).standardised(*region[:2])
        outside = (
            0.0
            if region.outside
            else weights[~is_point] @ (special.ndtr(low) + special.ndtr(-high))
        )
        rough = block.roughness and not node.certain
        if outside > (_MAX_LEAK[run.mesh is not None] if rough else _MAX_VIOLATION):
            raise node.error(f"is not, with probability {outside:.2g}")
    return block.where(~broken) if broken.any() else block


def prune(run: Run, node: nodes.Prune, block: Block) -> Block:
    """The paper's instruction. Discrete values are blurred only if it leaves no choice."""
    if len(block) <= node.size:
        return block
    run.narrow.clear()
    groups = run.groups(block, run.protected)
    if run.options.order != "auto" or groups.max() >= node.size:
        groups = run.groups(block, run.structural, atoms=False)
    literal = run.options.order != "auto" and len(block) <= _MAX_PAPER_PRUNE
    labels = (pruning.paper_labels if literal else pruning.runnalls_labels)(
        block, groups, node.size
    )
    return run.approximated(merging.collapse(block, labels, run.lineage), "pruned components")


def given(run: Run, node: nodes.Given, block: Block) -> Block:
    block = Block.of(node.outs, *node.mixture[1:])
    if node.exact:
        return block
    run.defects[node.site] = max(run.defects.get(node.site, 0.0), node.error or 0.0)
    return run.approximated(block, "took an approximate posterior as a prior")


def pin(run: Run, node: nodes.Pin, block: Block) -> Block:
    assert run.mesh is not None
    size = len(node.outs) - 1
    if node not in run.mesh.lattices:
        run.mesh.lattices[node] = Lattice(np.zeros(size), np.eye(size))
    scores, log_weights = run.mesh.lattices[node].points()
    means = np.column_stack([np.arange(len(scores)), scores])
    block = Block.of(node.outs, log_weights, means, np.zeros((*means.shape, 0)))
    return run.approximated(block, "split shared parameters on a lattice")


def release(run: Run, node: nodes.Release, block: Block) -> Block:
    assert run.mesh is not None
    lattice, kinds = run.mesh.lattices[node.pin], run.graph.kinds
    block = block.where(block.tags[:, DENSITIES] == block.tags[:, DENSITIES].min())
    labels = block.value(node.forms[0]).astype(np.intp)
    lattice.record(labels, block.log_weights)
    block = lattice.widened(
        block, labels, [i for v, i in block.columns.items() if kinds[v] >= Kind.DENSITY]
    )
    return block.where(block.log_weights > block.log_weights.max() - 30)


RULES: dict[type, Callable[[Run, Any, Block], Block]] = {
    nodes.Assign: assign,
    nodes.Linear: linear,
    nodes.Select: select,
    nodes.Product: product,
    nodes.Apply: apply,
    nodes.Floor: conditioning.floor,
    nodes.Test: conditioning.test,
    nodes.Observe: conditioning.observe,
    nodes.Draw: draws.draw,
    nodes.Weigh: likelihoods.weigh,
    nodes.Joint: jointly.joint,
    nodes.Prune: prune,
    nodes.Given: given,
    nodes.Pin: pin,
    nodes.Release: release,
}

"""The paper's `apply_rule`: what a state node does to the block that holds its inputs."""

from __future__ import annotations

import numpy as np
from scipy import special

from soga.errors import CannotTraceError, ModelError
from soga.graph import nodes
from soga.graph.forms import Array, Call, Form, evaluate, leaves, snapped
from soga.graph.nodes import Kind
from soga.reasons import Reason
from soga.semantics.block import Block, norms
from soga.semantics.run import Run
from soga.semantics.splitting import Line, mapped, narrowed, pinned

_NEARLY_FIXED = 0.01
"""A product is not split where a factor's deviation is below this share of its mean."""

_MAX_VIOLATION = 1e-4
"""The mass that may lie outside a domain, so that `gauss(10, 2)` serves as a positive number."""
_MAX_LEAK = 0.25
"""The same where the tails of an approximation may be to blame."""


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
        block = run.approximated(block, Reason.PRODUCT)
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

    block = run.approximated(run.bounded(block), Reason.FUNCTION, name)
    return pinned(run, block, [node.forms[i] for i in others], rule)


def _finite(run: Run, node: nodes.Node, block: Block, name: str) -> Block:
    """The block, if the output of the current node is a number that can be trusted."""
    value = block.means[:, block.columns[node.out]]
    limit = 2.0**53 if run.graph.kinds[node.out] is Kind.INTEGER else 1e139
    bad = ~(np.abs(value) <= limit)
    if not bad.any():
        return block
    if np.isnan(value[bad]).any() or np.isinf(value[bad]).any():
        raise ModelError(
            f"`{name}` is undefined or infinite for values that its argument can take",
            "Bound the argument with `min` and `max`, or test it with `if` first.",
        )
    raise (CannotTraceError if limit == 2.0**53 else ModelError)(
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
    if broken.any() and (block.roughness <= 1 or weights[broken].sum() > 1e-3):
        raise node.error(f"can be {line.mean[broken][0]:.15g}")
    low, high = line.take(~is_point).standardised(*region[:2])
    outside = weights[~is_point] @ (special.ndtr(low) + special.ndtr(-high)) * (not region.outside)
    if outside > (_MAX_LEAK if block.roughness and not node.certain else _MAX_VIOLATION):
        raise node.error(f"is not, with probability {outside:.2g}")
    return block.where(~broken) if broken.any() else block


def given(run: Run, node: nodes.Given, block: Block) -> Block:
    forms = [Form({variable: 1.0}) for variable in node.sources]
    block = Block.of(node.outs, *node.mixture.mixture(forms))
    return block if node.exact else run.approximated(block, Reason.PRIOR)

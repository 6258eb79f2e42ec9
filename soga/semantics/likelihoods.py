"""The rule for a likelihood: weigh the points, and match the moments of what varies."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from soga.distributions.families import Continuous
from soga.graph.forms import INF, Argument, Array, evaluate, leaves
from soga.graph.nodes import Weigh
from soga.reasons import Reason
from soga.semantics.block import Block
from soga.semantics.merging import group_labels
from soga.semantics.run import Run
from soga.semantics.splitting import Line, Split, by_kind, felt, narrowed, pinned
from soga.semantics.tilting import Likelihood, tilt

CELLS = 2_000_000
"""Work on many components and many rows is done this many numbers at a time."""
_SCORES = np.array([-3.5, -1.5, 0.0, 1.5, 3.5])
"""A density's landmarks are its quantiles at these normal scores, and the ends of its support."""
_ROW_WORK = 1000
"""The fixed cost of one row, in the units of `Run.work`."""


def log_likelihood_of(node: Weigh, values: list[Any], rows: Any) -> Array:
    values = list(values)
    for leaf in {leaf for parameter in node.parameters for leaf in leaves(parameter)}:
        if leaf.bounds[0] > -INF or leaf.bounds[1] < INF:
            values[leaf.position] = np.minimum(
                np.maximum(values[leaf.position], leaf.bounds[0]), leaf.bounds[1]
            )
    parameters = [evaluate(parameter, values, rows) for parameter in node.parameters]
    return np.asarray(node.family.log_likelihood(*parameters) * node.counts[rows])


def landmarks_of(node: Weigh, main: int, values: list[Any], rows: Any) -> Array | None:
    """The values of the form `main` at which a continuous family's density bends, or `None`."""
    family = node.family
    roles = [i for i, p in enumerate(node.parameters) if any(a.position == main for a in leaves(p))]
    if not isinstance(family, Continuous) or roles not in ([0], [1]):
        return None
    if not isinstance(node.parameters[roles[0]], Argument):
        return None
    value, scale, *shapes = (evaluate(parameter, values, rows) for parameter in node.parameters)
    if all(np.size(shape) == 1 for shape in shapes):
        inner = family.at_score(_SCORES, *(np.ravel(shape) for shape in shapes))
    else:
        inner = family.at_score(_SCORES, *shapes)
    ends = [end for end in family.support if abs(end) < INF]
    marks = np.concatenate([inner, np.broadcast_to(ends, (*inner.shape[:-1], len(ends)))], axis=-1)
    return np.asarray(marks * scale if roles == [0] else value / marks)


def densities_of(node: Weigh) -> int:
    return int(node.counts.sum()) if isinstance(node.family, Continuous) else 0


def _on_points(run: Run, node: Weigh, block: Block) -> Block:
    """Weigh components in which every form is a point."""
    run.spend(len(block) * len(node.counts) * 0.04)
    step, totals = max(CELLS // len(node.counts), 1), []
    for start in range(0, len(block), step):
        part = (
            block
            if step >= len(block)
            else block.take(np.arange(start, min(start + step, len(block))))
        )
        values = [part.value(form).reshape(len(part), -1) for form in node.forms]
        total = log_likelihood_of(node, values, slice(None)).sum(axis=-1)
        totals.append(np.broadcast_to(total, len(part)))
    return block.weighed(np.concatenate(totals), densities_of(node))


def weigh(run: Run, node: Weigh, block: Block) -> Block:
    random = [i for i, form in enumerate(node.forms) if block.varies(form)]
    if not random:
        return _on_points(run, node, block)
    if any(node.forms[i].is_array for i in random):
        for row in range(len(node.counts)):
            run.spend(_ROW_WORK + block.factors.size / 100)
            block = weigh(run, node.rows(row), block) if len(block) else block
        return block
    main, *others = random
    block = run.approximated(block, Reason.LIKELIHOOD, node.family.name)
    if others or felt(run, block, Line.of(block, node.forms[main])).any():
        block = narrowed(run, block, node.forms[main])

    def rule(block: Block) -> tuple[Block, None]:
        line = Line.of(block, node.forms[main])
        tilted = partial(_tilted, run, node, main)
        return by_kind(block, line, lambda points, _: _on_points(run, node, points), tilted), None

    return pinned(run, block, [node.forms[i] for i in others], rule)


def _tilted(run: Run, node: Weigh, main: int, block: Block, line: Line) -> Block:
    """Match moments after all rows of a node, which depend on the same one random form."""
    values, size = (
        [block.value(form).reshape(len(block), 1, -1) for form in node.forms],
        len(node.counts),
    )

    def log(z: Array, which: Array) -> Array:
        run.spend(z.size * size * 0.04)
        given = [value[which] for value in values]
        given[main] = given[main] + (line.deviation[which, None] * z)[..., None]
        total, step = np.zeros(z.shape), max(CELLS // z.size, 1)
        for start in range(0, size, step):
            rows = slice(start, start + step)
            part = [value[..., rows] if value.shape[-1] > 1 else value for value in given]
            total += log_likelihood_of(node, part, rows).sum(axis=-1)
        return total

    # With many rows, the extreme ones place the edges of the support.
    marks = landmarks_of(node, main, [v[:, 0, :, None] for v in values], (slice(None), None))
    landmarks = None
    if marks is not None:
        marks = np.broadcast_to(marks, (len(block), size, marks.shape[-1]))
        ends = marks[:, 0] if size == 1 else np.column_stack([marks.min(axis=1), marks.max(axis=1)])
        landmarks = ((ends - line.mean[:, None]) / line.deviation[:, None]).__getitem__
    distinct = kinds = np.arange(len(block))
    if len(block) > 256 and not any(form.is_array for form in node.forms):
        # In a product of blocks, most components pose the same problem.
        labels = group_labels(np.column_stack([line.deviation, *(v[:, 0] for v in values)]))
        _, distinct, kinds = np.unique(labels, return_index=True, return_inverse=True)
    log_mass, shift, variance = tilt(Likelihood(log, landmarks), distinct)[:3, kinds]
    split = Split(np.arange(len(block)), log_mass, shift, np.sqrt(variance))
    return split.applied(run, block, line).weighed(0.0, densities_of(node))

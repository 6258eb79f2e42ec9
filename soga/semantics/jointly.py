"""The rule for a run of observations whose moments are matched together."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from soga.distributions.families import Continuous
from soga.graph.forms import INF, Array, Form
from soga.graph.nodes import Joint, Observe, Weigh
from soga.semantics import conditioning, patches, propagation
from soga.semantics.block import Block, concatenate, direction, norms, triangular
from soga.semantics.lattice import Lattice
from soga.semantics.likelihoods import CELLS, densities_of, landmarks_of, log_likelihood_of, weigh
from soga.semantics.run import Run
from soga.semantics.splitting import pinned
from soga.semantics.tilting import Likelihood, tilt
from soga.semantics.truncation import standardised_moments, truncate

_MAX_DIMENSION, _MAX_CORRECTED = 6, 4
"""A doubtful match is computed again on a lattice, if the observations see this few directions of
this few components."""
_MAX_MOVES = 12
_SKEW_EFFECT = 0.15
"""A threshold or a curve errs by about this share of a skewness that its argument has lost."""
_POINT = -3
"""A temporary variable: the number of a component's lattice point."""


def joint(run: Run, node: Joint, block: Block) -> Block:
    """Match a run of observations jointly. Each has one main form; its others are pinned."""
    members, others = [], {}
    for member in node.members:
        random = [i for i, form in enumerate(member.forms) if block.varies(form)]
        random.sort(key=lambda i: not member.forms[i].is_array)
        if not random or any(member.forms[i].is_array for i in random[1:]):
            block = _alone(run, member, block)
        else:
            main = 0 if isinstance(member, Observe) else random[0]
            members.append((_row_by_row(member, main), main))
            others.update({member.forms[i].key(): member.forms[i] for i in random if i != main})
        if not len(block):
            return block
    if not members:
        return block
    if len(others) > 3:
        return _one_by_one(run, members, block)
    block = run.approximated(
        run.bounded(block), "matched the moments of these observations jointly"
    )
    for member, _ in members:
        run.approximations[member.site, "matched the moments of these observations jointly"] = None
    return pinned(
        run, block, list(others.values()), lambda b: (_propagated(run, node, members, b), None)
    )


def _row_by_row(member: Observe | Weigh, main: int) -> Observe | Weigh:
    """The member with a row of its main form for each of its own, since each gets a factor."""
    form = member.forms[main]
    if isinstance(member, Observe) or form.is_array or len(member.counts) == 1:
        return member
    rows = Form(form.terms, np.full(len(member.counts), float(form.const)))
    return replace(member, forms=(*member.forms[:main], rows, *member.forms[main + 1 :]))


def _alone(run: Run, member: Observe | Weigh, block: Block) -> Block:
    outer, run.node, dying, run.dying = run.node, member, run.dying, ()
    if isinstance(member, Observe):
        block = conditioning.observe(run, member, block)
    else:
        block = weigh(run, member, block)
    run.node, run.dying = outer, dying
    return block


def _one_by_one(run: Run, members: list[tuple[Any, int]], block: Block) -> Block:
    for member, _ in members:
        block = _alone(run, member, block) if len(block) else block
    return block


def _propagated(run: Run, node: Joint, members: list[tuple[Any, int]], block: Block) -> Block:
    block = block.replaced(block.means, triangular(block.factors))
    forms = [member.forms[main] for member, main in members]
    if not any(map(block.varies, forms)):  # Pinning the other forms has pinned these too.
        return _one_by_one(run, members, block)
    sizes = [np.size(form.const) for form in forms]
    starts, width = np.cumsum([0, *sizes]), block.factors.shape[2]
    step, parts, fits = max(4 * CELLS // (starts[-1] * width + width**2), 1), [], []
    for first in range(0, len(block), step):
        part = block.take(np.arange(first, min(first + step, len(block))))
        tilts = [_site(run, member, main, part) for member, main in members]

        def tilt_all(
            mean: Array, deviation: Array, component: Array, row: Array, tilts: Any = tilts
        ) -> Array:
            run.spend(
                400
                + len(row) * (0.3 + width**2 / 3000)
                + len(tilts) * 200
                + width**3 * len(row) / starts[-1] / 2000
            )
            if len(tilts) == 1:
                return np.asarray(tilts[0](mean, deviation, component, row))
            result = np.empty((5, len(row)))
            for site, start, end in zip(tilts, starts, starts[1:], strict=False):
                own = np.flatnonzero((row >= start) & (row < end))
                if len(own):
                    result[:, own] = site(
                        mean[own], deviation[own], component[own], row[own] - start
                    )
            return result

        offsets = np.column_stack([part.value(form) for form in forms])
        loadings = np.concatenate(
            [part.row(form).reshape(len(part), -1, width) for form in forms], axis=1
        )
        fit = propagation.propagate(offsets, loadings, part.log_weights, tilt_all)
        means = part.means + (part.factors @ fit.mean[:, :, None])[..., 0]
        densities = sum(densities_of(m) for m, _ in members if isinstance(m, Weigh))
        parts.append(
            part.replaced(means, part.factors @ fit.root).weighed(fit.log_evidence, densities)
        )
        fits.append((np.max(part.log_weights + fit.log_evidence), fit))
    fit = max(fits, key=lambda pair: pair[0])[1]
    error, matched = fit.error, concatenate(parts)
    mesh = run.mesh
    if mesh is not None and len(matched) == len(block) <= _MAX_CORRECTED and not mesh.lattices:
        # Skew alone leaves the moments right, so it is worth only a small lattice.
        least = mesh.tolerance * (0.6 if width <= 3 else 1.2)
        if error > mesh.tolerance / 3 or (_SKEW_EFFECT * fit.skewness > least and starts[-1] < 500):
            found = [
                _on_lattice(run, node, members, block.take(np.array([c])), fit.mean[c], fit.root[c])
                for c in range(len(block))
            ]
            worst = max(own for _, own in found)
            if worst < max(error + _SKEW_EFFECT * fit.skewness, mesh.tolerance / 2):
                run.defects[node.site] = worst
                return concatenate([part for part, _ in found])
    skewed = {variable for variable in block.columns if block.varies(Form({variable: 1.0}))}
    run.skews.append((node.site, skewed, _SKEW_EFFECT * fit.skewness))
    run.defects[node.site] = max(run.defects.get(node.site, 0.0), error)
    return matched


def _on_lattice(
    run: Run, node: Joint, members: list[tuple[Any, int]], block: Block, mean: Array, spread: Array
) -> tuple[Block, float]:
    """One component's posterior and its error, from a lattice that starts at the matched Gaussian
    `mean + spread @ normals`. Few observations can leave a shape that no Gaussian has."""
    assert run.mesh is not None
    rows = np.vstack([block.row(m.forms[main]).reshape(-1, len(mean)) for m, main in members])
    _, sizes, axes = np.linalg.svd(direction(rows)[0], full_matrices=False)
    axes = axes[sizes > 1e-12 * sizes[0]]
    if not len(axes):
        return _one_by_one(run, members, block), 0.0
    if len(axes) > _MAX_DIMENSION or len(rows) > 20_000:
        return block, INF
    # Turned, so that an edge of the posterior does not run along a row of points.
    turn = np.linalg.qr(np.sin(np.arange(1.0, len(axes) ** 2 + 1) ** 2).reshape(len(axes), -1))[0]
    lattice = Lattice(axes @ mean, patches.root(axes @ spread @ spread.T @ axes.T) @ turn)
    along = block.factors[0] @ axes.T
    rest = block.factors - along @ axes
    rest[norms(rest) < 1e-12 * norms(block.factors)] = 0.0
    for _ in range(_MAX_MOVES):
        scores, log_weights = lattice.points()
        points = run.expanded(
            block.replaced(block.means, rest[:, :, :0]), np.zeros(len(scores), np.intp)
        )
        points = points.replaced(points.means + scores @ along.T, points.factors)
        points = points.defined(_POINT, np.arange(len(scores), dtype=float)).weighed(log_weights)
        points = _one_by_one(run, members, points)
        if not len(points):
            return block, INF
        labels = points.means[:, -1].astype(np.intp)
        lattice.record(labels, points.log_weights)
        run.spend(1000 + len(scores))
        fitted = copy.deepcopy(lattice)
        if lattice.adapt():
            if lattice.error < 2 * run.mesh.tolerance or len(scores) > 20_000:
                break
            lattice.deepen()
    points = points.without((_POINT,))
    points = points.replaced(points.means, triangular(rest).repeat(len(points), axis=0))
    points = fitted.widened(points, labels, np.flatnonzero(along.any(axis=1)).tolist())
    return points.where(points.log_weights > points.log_weights.max() - 20), lattice.error / 4


def _site(run: Run, member: Observe | Weigh, main: int, block: Block) -> propagation.Tilt:
    if isinstance(member, Observe):
        return _interval_site(member, block)
    values = [block.value(form).reshape(len(block), -1) for form in member.forms]

    def site(mean: Array, deviation: Array, component: Array, row: Array) -> Array:
        def given(which: Array) -> list[Array]:
            return [v[component[which], row[which] if v.shape[1] > 1 else 0, None] for v in values]

        def log(z: Array, which: Array) -> Array:
            run.spend(z.size * 0.03)
            arguments = given(which)
            arguments[main] = mean[which, None] + deviation[which, None] * z
            return log_likelihood_of(member, arguments, (row[which], None))

        def landmarks(which: Array) -> Any:
            marks = landmarks_of(member, main, given(which), (row[which], None))
            return marks if marks is None else (marks - mean[which, None]) / deviation[which, None]

        everyone = np.arange(len(row))
        bends: Callable[[Array], Array] | None = (
            None if landmarks(everyone[:1]) is None else landmarks
        )
        smooth = isinstance(member.family, Continuous) and member.family.smooth
        return tilt(Likelihood(log, bends, smooth), everyone)

    return site


def _interval_site(member: Observe, block: Block) -> propagation.Tilt:
    """A noisy form that lies in an interval: a truncation of their sum, seen from the form."""
    scale = np.abs(block.value(member.forms[1]))
    spread = np.broadcast_to(member.spread, np.size(member.forms[0].const))

    def site(mean: Array, deviation: Array, component: Array, row: Array) -> Array:
        total = np.maximum(np.hypot(deviation, scale[component] * spread[row]), 1e-150)
        low, high = ((end - mean) / total for end in member.region[:2])
        log_mass, shift, ratio = truncate(low, high)
        share = deviation / total
        variance = 1 - share**2 + (share * ratio) ** 2
        third, fourth = np.zeros((2, len(row)))
        strong = np.flatnonzero((share > 0.2) & (log_mass < -1e-6))[:20_000]
        moments = standardised_moments(low[strong], high[strong], 4)
        visible = (share * ratio / np.sqrt(variance))[strong]
        third[strong], fourth[strong] = moments[:, 3] * visible**3, (moments[:, 4] - 3) * visible**4
        return np.array([log_mass, shift * share, variance, third, fourth])

    return site

"""The modes of a posterior, from many starts, and what lies beside them."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.importance.quadrature import newton, proposal
from soga.inference.importance.quadrature.fit import (
    LogDensity,
    Target,
    log_prior,
    true_density,
)
from soga.inference.importance.quadrature.newton import Modes
from soga.mixtures.clustering import Gaussians

_FAR = np.array([-8.0, -4.0, 4.0, 8.0])
"""In standard deviations: where a mode's tails are looked at before it is interpolated."""
_MANY_STARTS, _FAR_BELOW = 6, 50.0
"""If this many starts met at one mode, a mirror image that is lower by this much is not tried."""
_RIDGE_LENGTH = 0.15
_APART, _APART_ON_A_RIDGE = 8.0, 50.0
"""A mode this many standard deviations from all others is not found by their nodes."""
_PROBES = (-2.5, 2.5)
"""The normal scores on each axis that are tried as starts."""


def _starts(points: Array, heights: Array, count: int) -> Iterator[int]:
    """The best point, and then others that are both good and far from those taken."""
    order = np.argsort(-heights)[: max(4 * count, len(heights) // 8)]
    order = order[heights[order] > -np.inf]
    own, chosen = points[:, order], 0
    gaps, ranks = np.full(len(order), np.inf), np.sqrt(np.arange(len(order)) + 4.0)
    for _ in range(min(count, len(order))):
        yield int(order[chosen])
        gaps = np.minimum(gaps, ((own - own[:, chosen, None]) ** 2).sum(axis=0))
        chosen = int((gaps / ranks).argmax())


def found_modes(
    target: Target, points: Array, heights: Array, spread: Array, budget: Budget
) -> tuple[Modes, bool]:
    """Starts are added for as long as they find new modes. Also whether that came to an end."""
    density, dimension = true_density(target), target.dimension
    each = 10 * target.cost * (newton.stencil(dimension).shape[1] + 6)
    count = int(np.clip(3e4 / each, 1 + (each < 3e5), 16))
    limit = budget.spent + budget.left * 0.6

    def climbed(starts: Array, levels: Array, known: Modes | None = None) -> Modes:
        roots = np.tile(spread, (starts.shape[1], 1, 1))
        return newton.climbed(
            lambda at: target(at)[0] + log_prior(at),
            lambda at: density(at) + log_prior(at),
            Modes(starts.T.copy(), roots, levels.copy()),
            known,
            0.5 if target.noisy else 0.2,
            lambda: budget.spent < limit,
        )

    # Under vague priors, the centre and the ends of its axes are far better than any random point.
    probes = np.hstack([np.zeros((dimension, 1)), *[np.eye(dimension) * end for end in _PROBES]])
    points = np.hstack([points, probes])
    heights = np.append(heights, density(probes) + log_prior(probes))
    order = _starts(points, heights, 9 * count)
    first = list(islice(order, count))
    found, is_open = climbed(points[:, first], heights[first]), False
    for turn in range(4 if each < 1e6 else 0):
        # A model that cannot tell labels or signs apart has a mode near the mirror image of each.
        starts = -found.points[:2].T if turn == 0 else np.zeros((dimension, 0))
        if len(found.points) > 1:
            starts = np.hstack([starts, points[:, list(islice(order, 2 * count))]])
        levels = density(starts) + log_prior(starts) if starts.size else np.zeros(0)
        if turn == 0 and len(found.points) == 1 and count >= _MANY_STARTS:
            levels[levels < found.heights[0] - _FAR_BELOW] = -np.inf
        if not (levels > -np.inf).any() or budget.spent > limit:
            break
        before, found = found, climbed(starts[:, levels > -np.inf], levels[levels > -np.inf], found)
        is_open = turn > 0 and _are_separate(found, before)
        if len(found.points) == 1 or (
            turn and len(found.points) <= len(before.points) and not is_open
        ):
            break
    return found, not is_open


def _are_separate(found: Modes, before: Modes) -> bool:
    """Whether the last search has found mass that the nodes of earlier modes would not reach.
    Modes along one ridge are wide in its direction, and their nodes find the rest of it."""
    gaps = (found.points[:, None] - before.points)[..., None]
    nearest = np.linalg.norm(np.linalg.solve(before.roots, gaps), axis=(2, 3)).min(axis=1)
    is_ridge = np.linalg.norm(found.roots, 2, axis=(1, 2)) > _RIDGE_LENGTH
    is_new = nearest > np.where(is_ridge, _APART_ON_A_RIDGE, _APART)
    return bool(proposal.normalised(found.log_masses()) @ is_new > 0.05)


def laplace_fit(modes: Modes, proper: bool) -> Gaussians:
    masses = proposal.normalised(modes.log_masses())
    axes, sizes, _ = np.linalg.svd(modes.roots)
    sizes = np.clip(
        sizes, 1e-7 * np.minimum(sizes[:, :1], 2.0 if proper else np.inf), 2.0 if proper else np.inf
    )
    weights = np.maximum(masses, 0.02)
    return Gaussians(
        weights / weights.sum(), modes.points, (axes * sizes[:, None] ** 2) @ axes.swapaxes(1, 2)
    )


def shelves_beside(mode: Gaussians, density: LogDensity) -> Gaussians | None:
    """Components for where the density stays high far from its mode, as for a scale that might
    be 0. Each unknown is moved in turn, and the others follow it as they would at the mode."""
    (mean,), (covariance,) = mode.means, mode.covariances
    steps = (covariance / np.sqrt(np.diag(covariance)))[:, :, None] * _FAR
    offsets = np.hstack([np.zeros((len(mean), 1)), steps.reshape(len(mean), -1)])
    points = mean[:, None] + offsets
    heights = density(points) + log_prior(points)
    reach = np.tile(np.abs(_FAR), len(mean))
    # Deeper than this, even so wide a stretch has under a hundredth of the variance.
    high = np.flatnonzero(heights[1:] - heights[0] > -5 - 3 * np.log(reach))
    high = high[heights[1:][high] - heights[0] > 3 - reach[high] ** 2 / 2]
    if not len(high):
        return None
    own = offsets[:, 1 + high].T
    covariances = 1.5 * covariance + 0.1 * own[:, :, None] * own[:, None]
    return Gaussians(np.full(len(high), 1 / len(high)), mean + own, covariances)

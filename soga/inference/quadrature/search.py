"""Finding where a posterior lies, and fitting a proposal to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from soga.errors import LimitError
from soga.graph.forms import Array
from soga.inference.budget import Budget
from soga.inference.quadrature import newton, nodes, proposal
from soga.inference.quadrature.newton import Modes
from soga.inference.quadrature.nodes import power_of_two
from soga.inference.quadrature.surrogate import Surrogate
from soga.mixtures.clustering import Gaussians
from soga.mixtures.part import pooled

COSTLY = 8.0
"""Microseconds a point. Above this, thousands of true evaluations would be most of the time."""
_PRIOR_SHARE, _ANCHOR_SHARE = 0.05, 0.1
"""These shares of the nodes stay with the prior, and with the modes as Newton's method found them,
so that a fit which has lost some mass can still come across it."""
_GOOD = 0.6
"""A proposal that leaves this share of the nodes effective is not worth improving."""
MAX_ADAPTED = 100
"""In more dimensions than this, no proposal is fitted."""
_MAX_COMPONENTS = 48
_FAR = np.array([-8.0, -4.0, 4.0, 8.0])
"""In standard deviations: where a mode's tails are looked at before it is interpolated."""
_DEAR = 60.0
"""Up to this cost of a point, only a posterior with Gaussian tails is interpolated."""
_SCAN = np.linspace(-3, 3, 256)
_APART = 50.0
"""A mode this many standard deviations from all others is not found by their nodes."""
_SEARCHES = 5
_PROBES = (-2.5, 2.5)
_MAX_TRAINING = 1536
"""A surrogate costs the cube of its points."""

LogDensity = Callable[[Array], Array]


class Target(Protocol):
    dimension: int
    cost: float
    """Microseconds a point."""
    noisy: bool
    """Whether values are only good to a few thousandths."""

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log likelihood `(N,)`, and distances `(C, N)` that must be 0 for it to count."""


class NothingFound(Exception):
    """No point was found at which the observations are possible."""


class Fit(NamedTuple):
    core: Gaussians
    anchors: Gaussians | None
    log_density: LogDensity
    """The true one, or a surrogate."""
    cost: float
    error: float = 0.0
    """Of the surrogate. Infinite if the search was still finding new regions when it ended."""
    interpolated: bool = False
    least: int = 0
    """Where modes are too many to fit, so many nodes of the prior itself are taken."""

    def mixture(self) -> Gaussians:
        prior = proposal.standard(self.core.means.shape[1])
        return proposal.mixed(
            [
                (1.0, self.core),
                (_ANCHOR_SHARE, self.anchors),
                (_PRIOR_SHARE * (not self.interpolated), prior),
            ]
        )

    def padded(self, dimension: int) -> Fit:
        anchors = self.anchors and proposal.padded(self.anchors, dimension)
        return self._replace(core=proposal.padded(self.core, dimension), anchors=anchors)


def _log_prior(points: Array) -> Array:
    return np.asarray(-0.5 * np.einsum("dn,dn->n", points, points))


def true_density(target: Target) -> LogDensity:
    def log_density(points: Array) -> Array:
        logs, distances = target(points)
        return np.where(distances.any(axis=0), -np.inf, logs) if len(distances) else logs

    return log_density


def _is_wavy(places: Array, logs: Array, distances: Array) -> bool:
    """Whether a density on a line, or how far a point is from possible, has many peaks."""
    rows = np.vstack([np.maximum(logs, -1e30), -distances])[:, places.argsort()]
    steps = np.diff(rows)
    turns = [np.diff(np.sign(row[np.abs(row) > 1e-6])) for row in np.nan_to_num(steps)]
    return max(np.count_nonzero(own < 0) for own in turns) > 5


def reached(
    distances: Callable[[Array], tuple[Array, Array]],
    start: Gaussians,
    count: int,
    goes_on: Callable[[], bool],
    seed: int = 1,
) -> tuple[Gaussians, bool]:
    """Move a mixture to where a distance is 0, by the cross-entropy method; and whether it did.

    `distances` gives the log density to keep to, beside the distance.
    """
    mixture, level, stalls = start, np.inf, 0
    dimension = start.means.shape[1]
    for turn in range(60):
        points, log_weights = proposal.mapped(
            mixture, nodes.normals(dimension + 1, count, 100 * seed + turn)
        )
        logs, own = distances(points)
        own = np.where((logs > -np.inf) & (own == own), own, np.inf)
        before, level = level, np.partition(own, count // 10)[count // 10]
        if level > 0 and level >= before * 0.98:  # A plateau: keep what is strictly nearer.
            stalls += 1
            level = own[own < level].max(initial=0.0 if (own == 0).any() else level)
        elite = (own <= level) & (own < np.inf)
        if not elite.any() or stalls > 6 or not goes_on():
            return mixture, False
        weights = proposal.tempered(np.where(elite, log_weights + logs, -np.inf), elite.sum() / 3)
        mixture = proposal.fitted(points, weights, mixture, 4)
        if (own == 0).mean() > 0.09:
            return mixture, True
    return mixture, False


def _starts(points: Array, heights: Array, count: int) -> Array:
    """The best point, and then others that are both good and far from those taken."""
    order = np.argsort(-heights)[: max(4 * count, len(heights) // 8)]
    order = order[heights[order] > -np.inf]
    own, chosen = points[:, order], [0]
    gaps = np.full(len(order), np.inf)
    while len(chosen) < min(count, len(order)):
        gaps = np.minimum(gaps, ((own - own[:, chosen[-1:]]) ** 2).sum(axis=0))
        chosen.append(int((gaps / np.sqrt(np.arange(len(order)) + 4.0)).argmax()))
    return np.asarray(order[chosen])


def _modes(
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
            lambda at: target(at)[0] + _log_prior(at),
            lambda at: density(at) + _log_prior(at),
            Modes(starts.T.copy(), roots, levels.copy()),
            known,
            0.5 if target.noisy else 0.2,
            lambda: budget.spent < limit,
        )

    # Under vague priors, the centre and the ends of its axes are far better than any random point.
    probes = np.hstack([np.zeros((dimension, 1)), *[np.eye(dimension) * end for end in _PROBES]])
    points = np.hstack([points, probes])
    heights = np.append(heights, density(probes) + _log_prior(probes))
    order = _starts(points, heights, 6 * count)
    found, used = climbed(points[:, order[:count]], heights[order[:count]]), count
    for turn in range(4 if each < 1e6 else 0):
        # A model that cannot tell labels or signs apart has a mode near the mirror image of each.
        starts = -found.points[:2].T if turn == 0 else np.zeros((dimension, 0))
        if len(found.points) > 1:
            starts, used = (
                np.hstack([starts, points[:, order[used : used + 2 * count]]]),
                used + 2 * count,
            )
        levels = density(starts) + _log_prior(starts) if starts.size else np.zeros(0)
        if not (levels > -np.inf).any() or budget.spent > limit:
            break
        known, before = len(found.points), found
        found = climbed(starts[:, levels > -np.inf], levels[levels > -np.inf], found)
        if len(found.points) == 1 or (turn and len(found.points) <= known):
            break
        if turn == 3:  # Modes along one ridge overlap, and the nodes find the rest of it.
            gaps = (found.points[:, None] - before.points)[..., None]
            nearest = np.linalg.norm(np.linalg.solve(before.roots, gaps), axis=(2, 3)).min(axis=1)
            return found, proposal.normalised(found.log_masses()) @ (nearest > _APART) < 0.05
    return found, True


def _laplace(modes: Modes, proper: bool) -> Gaussians:
    masses = proposal.normalised(modes.log_masses())
    axes, sizes, _ = np.linalg.svd(modes.roots)
    sizes = np.clip(
        sizes, 1e-7 * np.minimum(sizes[:, :1], 2.0 if proper else np.inf), 2.0 if proper else np.inf
    )
    weights = np.maximum(masses, 0.02)
    return Gaussians(
        weights / weights.sum(), modes.points, (axes * sizes[:, None] ** 2) @ axes.swapaxes(1, 2)
    )


def refitted(fit: Fit, points: Array, log_weights: Array) -> Fit:
    """Improved from nodes of its own: with more components if those were far from even."""
    dimension, count = fit.core.means.shape[1], len(log_weights)
    size, least = (
        proposal.effective(proposal.normalised(log_weights)),
        min(max(8 * dimension, 40), count / 4),
    )
    weights = proposal.tempered(log_weights, least)
    room = int(proposal.effective(weights) / (5 * dimension + dimension**2 / 2 + 4))
    components = len(fit.core.weights)
    wanted = min(2 * components + 1, room, _MAX_COMPONENTS) if size < _GOOD * count else components
    return fit._replace(core=proposal.fitted(points[:dimension], weights, fit.core, wanted))


def _adapted(fit: Fit, budget: Budget, rounds: int = 30) -> Fit:
    dimension = fit.core.means.shape[1]
    count = power_of_two(300 * dimension, 1024, min(4096, max(int(3e5 / fit.cost), 32 * dimension)))
    best, most, stalls = fit, 0.0, 0
    for turn in range(rounds):
        mixture = fit.mixture()
        points, log_weights = proposal.mapped(
            mixture, nodes.normals(dimension + 1, count, turn + 1)
        )
        log_weights += fit.log_density(points)
        budget.spend(500 + count * len(mixture.weights) * (0.1 + 0.01 * dimension))
        if not (log_weights > -np.inf).any():
            break
        size = proposal.effective(proposal.normalised(log_weights)) / count
        stalls = 0 if size > 1.15 * most else stalls + 1
        if size > most:
            best, most = fit, size
        if size > _GOOD or stalls > (1 if most > 0.15 else 6) or budget.left < 4 * count * fit.cost:
            break
        fit = refitted(fit, points, log_weights)
        if size > 0.3 and len(fit.core.weights) <= 3 and turn:
            return fit
    return best if most > 0.02 else fit


def _effect(points: Array, weights: Array, gaps: Array) -> float:
    """How far errors in a log density may move a mean or a deviation: at most their size."""
    means, variances = pooled(weights, points)
    scores = (points - means[:, None]) / np.sqrt(variances + 1e-300)[:, None]
    terms = np.vstack([scores, (scores**2 - 1) / 2]) * gaps * weights
    moved = np.abs(terms.sum(axis=1)) + 2 * np.linalg.norm(terms, axis=1)
    return float(min(np.sqrt(weights @ gaps**2), moved.max()))


def _first_training(dimension: int) -> int:
    return power_of_two(4 * dimension**2 + 12 * dimension, 16, 512)


def _training_cost(count: int) -> float:
    return count**3 / 8000 + count**2 / 15


def _interpolated(fit: Fit, target: Target, budget: Budget) -> Fit | None:
    """A fit to a surrogate, which must predict the true density at points that it has not seen."""
    dimension, density = target.dimension, fit.log_density
    count = _first_training(dimension)
    points, logs, surrogate = np.zeros((dimension, 0)), np.zeros(0), None
    for turn in range(12):
        base = proposal.whole(fit.core)
        new, log_weights = proposal.mapped(
            proposal.mixed(
                [(1.0, base._replace(covariances=base.covariances * 1.2)), (0.25, fit.anchors)]
            ),
            nodes.normals(dimension + 1, count, 50 + turn),
        )
        true = density(new)
        weights, error = proposal.normalised(log_weights + true), np.inf
        if surrogate is not None:
            guess = surrogate(new)
            either = np.maximum(weights, proposal.normalised(log_weights + guess))
            gaps = np.clip(np.nan_to_num(guess - true), -3, 3)
            error = _effect(new, either / either.sum(), gaps - weights @ gaps)
        points, logs = np.hstack([points, new]), np.append(logs, true)
        if not (logs > -np.inf).sum() > 2 * dimension + 2:
            return None
        surrogate = Surrogate(base, points, logs)
        budget.spend(_training_cost(len(logs)))
        # That was the error of the fit before, which had far fewer points.
        fit = Fit(fit.core, fit.anchors, surrogate, 0.01 * len(logs), error / 2, True)
        fit = _adapted(fit, budget, 3 + turn)
        count = count if turn == 0 else power_of_two(len(logs) / 1.5, count, 512)
        if error < budget.tolerance * (0.6 if target.cost < 500 else 1.0):
            return fit
        if (
            len(logs) + count > _MAX_TRAINING
            or _training_cost(len(logs) + count) > 1000 * target.cost
        ):
            break  # True values at all nodes would soon be the quicker.
        if error < np.inf and budget.left < count * target.cost:
            break
    return (
        fit
        if budget.left < 8192 * target.cost
        else fit._replace(log_density=density, cost=target.cost, error=0.0, interpolated=False)
    )


def fitted(target: Target, budget: Budget, proper: bool) -> Fit:
    """`proper` says that the prior is the standard normal, and no stand-in for a flat one."""
    dimension, density = target.dimension, true_density(target)
    mixture, count = (
        proposal.standard(dimension * (dimension <= MAX_ADAPTED)),
        power_of_two(
            5e3 / target.cost, 4 if target.cost > 3000 else 16 if target.cost > 300 else 32, 1024
        ),
    )
    points, log_weights = proposal.mapped(mixture, nodes.normals(dimension + 1, count, 0))
    logs, distances = target(points)
    doubt = 0.0
    is_rare = np.count_nonzero((logs > -np.inf) & ~distances.any(axis=0)) < count / 64 + 1
    if dimension == 1:
        is_wavy = _is_wavy(points[0], logs, distances)
    else:
        lines = [
            0.3 + np.outer(axis, _SCAN) for axis in np.eye(dimension * (dimension <= 4) * is_rare)
        ]
        is_wavy = target.cost < COSTLY and any(_is_wavy(_SCAN, *target(line)) for line in lines)
    if is_wavy and proper:
        least = power_of_two(budget.left / 4 / (target.cost + 0.3), 1, 2**18)
        if least >= 2**14 and (density(nodes.normals(dimension, 2**14)) > -np.inf).any():
            return Fit(mixture, None, density, target.cost, least=least)
    if is_rare:
        if dimension > MAX_ADAPTED:
            raise NothingFound
        mixture, doubt = _within_constraints(target, distances, budget)
        doubt = np.inf if is_wavy else doubt
        mixture, points, log_weights = _possible(target, mixture)
        logs, count = density(points), points.shape[1]
    elif len(distances):
        logs = np.where(distances.any(axis=0), -np.inf, logs)
    if not (logs > -np.inf).any():
        raise NothingFound
    fit = Fit(mixture, mixture if len(mixture.weights) > 4 else None, density, target.cost, doubt)
    size = proposal.effective(proposal.normalised(log_weights + logs))
    if size > 10 * dimension + 10 and proper and target.cost < COSTLY:
        return (
            fit
            if size > _GOOD * count
            else _adapted(refitted(fit, points, log_weights + logs), budget)
        )
    if dimension > MAX_ADAPTED or (
        dimension > 12 and size > count / 5 + 3 and not mixture.means.any() and proper
    ):
        if size < count / 50 + 2:
            raise NothingFound
        return fit._replace(core=proposal.standard(0))  # The prior is near enough to serve.
    least = 6 * newton.stencil(dimension).shape[1] + 2 * _first_training(dimension)
    if least * target.cost > budget.left * budget.overdraft:
        return _rough(target, budget)
    spread = 0.5 * np.linalg.cholesky(proposal.whole(mixture).covariances[0])
    modes, is_complete = _modes(target, points, logs + _log_prior(points), spread, budget)
    laplace = _laplace(modes, proper)
    masses = np.sort(proposal.normalised(modes.log_masses()))
    fit = Fit(laplace, laplace, density, target.cost, doubt if is_complete else np.inf)
    if target.cost > COSTLY and masses[:-1].sum() < 1e-6:
        heaviest = _laplace(modes.take(np.array([modes.log_masses().argmax()])), proper)
        shelves = _shelves(heaviest, density)
        fit = fit._replace(anchors=proposal.mixed([(1.0, laplace), (2.0, shelves)]))
        if shelves is None or target.cost > _DEAR:
            found = _interpolated(fit._replace(core=heaviest, anchors=shelves), target, budget)
            if found is not None and found.interpolated:
                return found
            fit = fit if found is None else found._replace(anchors=fit.anchors)
    return _adapted(fit, budget)


def _shelves(mode: Gaussians, density: LogDensity) -> Gaussians | None:
    """Components for where the density stays high far from its mode, as for a scale that might
    be 0. Each unknown is moved in turn, and the others follow it as they would at the mode."""
    (mean,), (covariance,) = mode.means, mode.covariances
    steps = (covariance / np.sqrt(np.diag(covariance)))[:, :, None] * _FAR
    offsets = np.hstack([np.zeros((len(mean), 1)), steps.reshape(len(mean), -1)])
    points = mean[:, None] + offsets
    heights = density(points) + _log_prior(points)
    reach = np.tile(np.abs(_FAR), len(mean))
    # Deeper than this, even so wide a stretch has under a hundredth of the variance.
    high = np.flatnonzero(heights[1:] - heights[0] > -5 - 3 * np.log(reach))
    high = high[heights[1:][high] - heights[0] > 3 - reach[high] ** 2 / 2]
    if not len(high):
        return None
    own = offsets[:, 1 + high].T
    covariances = 1.5 * covariance + 0.1 * own[:, :, None] * own[:, None]
    return Gaussians(np.full(len(high), 1 / len(high)), mean + own, covariances)


def _rough(target: Target, budget: Budget) -> Fit:
    """The last resort, unchecked: a mode, with the unknowns taken as independent about it."""
    dimension, density = target.dimension, true_density(target)
    if budget.overdraft < 1 or 6 * dimension * target.cost > budget.left * budget.overdraft:
        raise too_many_unknowns()
    start, limit = np.zeros((dimension, 1)), budget.spent + budget.left / 2
    modes = newton.climbed(
        lambda at: target(at)[0] + _log_prior(at),
        lambda at: density(at) + _log_prior(at),
        Modes(start.T.copy(), 0.3 * np.eye(dimension)[None], density(start)),
        None,
        0.5,
        lambda: budget.spent < limit,
        pairs=False,
    )
    if not len(modes.points):
        raise too_many_unknowns()
    core = _laplace(modes, True)
    level = modes.heights[0] + np.linalg.slogdet(core.covariances[0])[1] / 2
    budget.allowed = budget.spent  # More work would not make this right.
    return Fit(
        core, None, lambda at: level + proposal.log_ratio(core, at, False), 0.1, np.inf, True
    )


def too_many_unknowns() -> LimitError:
    return LimitError(
        "too many unknowns act on each other in ways that are not linear",
        "Fix some of them, use fewer data, or allow more work with a lower `tolerance`.",
    )


def _within_constraints(
    target: Target, distances: Array, budget: Budget
) -> tuple[Gaussians, float]:
    """Where the constraints hold. Searches go on until two in a row find nothing new. If they
    keep finding new regions, the error, which is given too, is infinite."""
    dimension, count = target.dimension, power_of_two(1e5 / target.cost, 64, 2048)
    prior = proposal.standard(dimension)
    if not len(distances):
        return prior, 0.0
    rows = np.nan_to_num(distances)
    units = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in rows])

    def distance(points: Array) -> tuple[Array, Array]:
        return np.zeros(points.shape[1]), (1 / units) @ np.nan_to_num(target(points)[1], nan=1e300)

    found, repeats = [reached(distance, prior, count, lambda: budget.left > 0)[0]], 0
    for seed in range(2, 2 + _SEARCHES):
        if repeats == 2 or dimension > 4 or budget.left < 3 * budget.spent:
            break
        more, arrived = reached(distance, prior, count // 2, lambda: budget.left > 0, seed)
        nearest = (
            proposal.mixed([(1.0, own) for own in found]).distances(more.means.T)[0].min(axis=0)
        )
        is_new = arrived and more.weights @ (nearest > 10**2) > 0.02
        found, repeats = ([*found, more], 0) if is_new else (found, repeats + 1)
    return proposal.mixed([(1.0, own) for own in found]), np.inf if len(found) > 2 else 0.0


def _possible(target: Target, mixture: Gaussians) -> tuple[Gaussians, Array, Array]:
    """A mixture and nodes of it, for observations that the prior's nodes all but never satisfy."""
    dimension, count = target.dimension, power_of_two(1e5 / target.cost, 64, 2048)
    for turn, width in enumerate((1.0, 2.0, 0.3, 4.0, 10.0, 30.0)):
        wider = mixture._replace(covariances=mixture.covariances * width**2)
        points, log_weights = proposal.mapped(wider, nodes.normals(dimension + 1, 4 * count, turn))
        if (true_density(target)(points) > -np.inf).any():
            return wider, points, log_weights
    raise NothingFound

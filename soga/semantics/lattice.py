"""Splitting a few shared parameters jointly, into point masses on a lattice.

Given those parameters the rest of a model is exact, or nearly, so the weights of the points are
the trapezoid rule for their posterior. In normal scores that is smooth and unbounded, where the
rule converges geometrically: a spacing of one standard deviation is already accurate.
"""

from __future__ import annotations

import numpy as np

from soga.graph.forms import Array
from soga.semantics import patches
from soga.semantics.block import Block, log_sum, normalised, norms
from soga.semantics.patches import Patch

_KERNEL = 0.6
"""The deviation, in lattice steps, that a point is widened to. It leaves a ripple of 0.2%."""
_MAX_PATCHES = 8
_MAX_SPAWNED = 16
"""Most new patches find a mode that is known already, so their number in all is limited too."""
_SAME_MODE = 2.5
"""A patch whose centre is within this many of another's standard deviations is not needed."""
_FAINT = 1e-3
"""Mass, times one plus its squared distance in standard deviations, that may be left out."""


class Lattice:
    """One patch of points for each mode. Where patches overlap, they share the weight."""

    def __init__(self, centre: Array, shape: Array) -> None:
        self.patches = [Patch(centre, shape)]
        self.error = np.inf
        """In standard deviations, as the last pass showed it."""
        self._spawned = 0
        self._seen: list[tuple[Array, Array]] = []
        """The scores and log weights of earlier passes, which may show mass that is missed now."""
        self._scores = self._log_shares = self._log_posterior = np.empty(0)

    def points(self) -> tuple[Array, Array]:
        """Normal scores `(P, d)`, and their log weights under the prior."""
        scores, log_weights = map(
            np.concatenate, zip(*[p.points() for p in self.patches], strict=True)
        )
        self._scores, self._log_shares = scores, np.zeros(len(scores))
        if len(self.patches) > 1:
            claims = np.array([-(patch.distances(scores) ** 2) / 4 for patch in self.patches])
            owners = np.arange(len(claims)).repeat([len(patch.grid) for patch in self.patches])
            self._log_shares = claims[owners, np.arange(len(scores))] - np.logaddexp.reduce(claims)
            self._log_shares = np.maximum(self._log_shares, -30)
        return scores, log_weights + self._log_shares

    def record(self, labels: Array, log_weights: Array) -> None:
        """Keep the posterior weight of each point, from components that are labelled by point."""
        self._log_posterior = np.full(len(self._scores), -np.inf)
        np.logaddexp.at(self._log_posterior, labels, log_weights)
        for patch, own in zip(self.patches, self._parted(self._log_posterior), strict=True):
            patch.log_posterior = own

    def _parted(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(patch.grid) for patch in self.patches])[:-1])

    def deepen(self) -> None:
        for patch in self.patches:
            patch.deepen()

    def adapt(self) -> bool:
        """Move towards the posterior. Whether the lattice already fitted it."""
        total = log_sum(self._log_posterior)
        weights = np.exp(self._log_posterior - total)
        offsets = self._scores - weights @ self._scores
        spread = np.sqrt(np.maximum(weights @ offsets**2, 1e-300))
        centre = weights @ self._scores

        def importance(scores: Array, log_weights: Array) -> Array:
            leverage = 1 + (((scores - centre) / spread) ** 2).max(axis=1)
            return np.asarray(np.exp(np.minimum(log_weights - total, 0)) * leverage)

        shares = [
            part.sum() for part in self._parted(importance(self._scores, self._log_posterior))
        ]
        kept: list[Patch] = []
        highest = max(patch.log_posterior.max() - patch.log_volume for patch in self.patches)
        fitted, self.error = True, 0.0
        for share, patch in sorted(
            zip(shares, self.patches, strict=True), key=lambda pair: -pair[0]
        ):
            if kept and patch.ceiling() < highest - patches.NEGLIGIBLE:
                continue
            spawned = self._split(patch)
            fits = not spawned and patch.adapt()
            if kept and not spawned and share < _FAINT / 10 and patch.error < np.inf:
                continue
            fitted &= fits
            self.error += patch.error * min(share, 1.0) if fits else patch.error
            for new in spawned or [patch]:
                if all(_are_apart(new, other) for other in kept):
                    kept.append(new)
                else:
                    fitted = False
        fitted &= len(kept) == len(self.patches)
        self.patches = kept[:_MAX_PATCHES]
        if not fitted:
            self._seen.append((self._scores, self._log_posterior))
            return False
        if len(kept) == _MAX_PATCHES:
            self.error = np.inf  # There may be more modes.
        for scores, log_weights in self._seen:
            reach = np.array([patch.distances(scores) / patch.radius for patch in kept])
            missed = importance(scores, log_weights) * (reach.min(axis=0) > 1)
            if missed.sum() > 10 * _FAINT:
                worst = missed.argmax()
                nearest = kept[reach[:, worst].argmin()]
                if nearest.radius < 12:
                    nearest.widen(nearest.radius * min(1.15 * reach[:, worst].min(), 1.6))
                    return False
                self.error += 2 * missed.sum()
        return True

    def _split(self, patch: Patch) -> list[Patch]:
        """New patches for the modes that a patch sees, if it is too coarse for them."""
        room = min(_MAX_SPAWNED - self._spawned, _MAX_PATCHES)
        if room < 2 or patch.resolves():
            return []
        peaks = patch.peaks()[:room]
        if len(peaks) < 2 or patch.is_unimodal(peaks):
            return []
        self._spawned += len(peaks)
        return [Patch(peak, patch.shape * patch.step / 3, scout=True) for peak in peaks]

    def widened(self, block: Block, labels: Array, columns: list[int]) -> Block:
        """The block with its points widened to Gaussians along `columns`, moments unchanged."""
        share = np.exp(block.log_weights - self._log_posterior[labels])
        values = np.zeros((len(self._scores), len(columns) + 1))
        np.add.at(values[:, :-1], labels, block.means[:, columns] * share[:, None])
        values[:, -1] = np.where(self._log_posterior > -np.inf, self._log_posterior, 0.0)
        pairs = zip(self.patches, self._parted(values), strict=True)
        slopes = np.concatenate([patch.slopes(own) for patch, own in pairs])[labels]
        slopes, score = slopes[:, :-1], np.clip(slopes[:, -1:], -4, 4)
        # Widening diffuses the density. Moving each point uphill undoes that, to first order.
        means = block.means.copy()
        means[:, columns] += 0.5 * _KERNEL**2 * (slopes * score).sum(axis=2)
        kernel = np.zeros((*means.shape, slopes.shape[2]))
        kernel[:, columns] = _KERNEL * slopes
        factors = np.concatenate([block.factors, kernel], axis=2)
        weights = normalised(block.log_weights)
        (old_mean, old), (new_mean, new) = (
            (weights @ m, weights @ ((m - weights @ m) ** 2 + norms(f) ** 2))
            for m, f in ((block.means, block.factors), (means, factors))
        )
        moved = kernel.any(axis=(0, 2))
        stretch = np.where(moved, np.sqrt(old / np.maximum(new, 1e-300)), 1.0)
        means = np.where(moved, old_mean + (means - new_mean) * stretch, block.means)
        return block.replaced(means, factors * stretch[:, None])


def _are_apart(new: Patch, other: Patch) -> bool:
    gaps = new.distances(other.centre[None]), other.distances(new.centre[None])
    return bool(min(gaps)[0] > _SAME_MODE)

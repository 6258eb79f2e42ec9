"""A linear-Gaussian chain with random branches in each turn: a Gaussian-sum filter.

Components that took the same branches in the last few turns are merged, as in the generalised
pseudo-Bayesian filters. The turns are run in many overlapping segments at once, each from a wide
start, and the overlaps show whether the filter forgets. One that does not is refused: a mode that
it merged away while it was unlikely could come to hold all the mass, and nothing would show it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.exact.chains.branches import NotAChainError
from soga.inference.exact.chains.gaussian import Steps

_OVERLAP = 48
"""The turns that a segment first gets to forget its start in."""
_MAX_OVERLAP = 3072
_MAX_SEGMENTS = 256
_AGREEMENT = 1e-4
"""Segments agree if they differ by less, in standard deviations and in probabilities."""
_WIDE = 1e6
"""How much wider than one turn's noise the variance is that a segment starts from."""
_EVIDENCE_TURNS = 150
"""An error in the log evidence counts as an error in standard deviations per this many turns."""


class Mixtures(NamedTuple):
    """One mixture for each of `N` segments."""

    log_weights: Array
    """`(N, C)`."""
    means: Array
    """`(N, C, d)`."""
    covariances: Array
    """`(N, C, d, d)`."""

    def moments(self) -> tuple[Array, Array]:
        """Means and standard deviations, `(N, d)`."""
        weights = np.exp(self.log_weights)[:, :, None]
        mean = (weights * self.means).sum(axis=1)
        variances = (
            np.diagonal(self.covariances, axis1=2, axis2=3) + (self.means - mean[:, None]) ** 2
        )
        return mean, np.sqrt(np.maximum((weights * variances).sum(axis=1), 0.0))

    def distance(self, other: Mixtures) -> float:
        """The largest difference in a mean or a standard deviation, in standard deviations."""
        (mean, deviation), (other_mean, other_deviation) = self.moments(), other.moments()
        gap = np.maximum(np.abs(mean - other_mean), np.abs(deviation - other_deviation))
        floor = 1e-10 * np.abs(mean) + 1e-300  # A constant differs by rounding alone.
        return float((gap / np.maximum(np.minimum(deviation, other_deviation), floor)).max())

    def some(self, segments: slice) -> Mixtures:
        return Mixtures(*[field[segments] for field in self])


class _Pass(NamedTuple):
    last: Mixtures
    log_evidence: float
    losses: Array
    """How far from Gaussian the mixtures were that the last segment merged, in each turn."""


class Filter:
    """`branches` has, for each of the `B` branches, its step and its log weight in every turn."""

    def __init__(
        self,
        start: Mixtures,
        branches: Sequence[tuple[Steps, Array]],
        advance: Callable[[int, int], None],
    ) -> None:
        self.start, self.advance = start, advance
        steps = [own for own, _ in branches]
        firsts = np.cumsum([0, *[len(own.transition) for own in steps[:-1]]])
        self.kinds = np.stack([own.kinds for own in steps], axis=1) + firsts
        self.transition, noise, self.rows = (
            np.concatenate([own[field] for own in steps]) for field in (1, 2, 3)
        )
        self.noise = noise @ noise.swapaxes(1, 2)
        self.shifts, self.targets = np.split(np.stack([own.vectors for own in steps], axis=1), 2, 2)
        self.used = self.rows.any(axis=(0, 2))
        unused = 0.5 * np.square(self.targets[:, :, ~self.used]).sum(axis=2)
        self.logs = np.stack([log for _, log in branches], axis=1) - unused
        self.turns, self.width = self.kinds.shape

    def _branched(self, before: Mixtures, turns: Array) -> Mixtures:
        """Each component along each branch, with shapes `(N, C, B, ...)`."""
        kinds = self.kinds[turns][:, None]
        logs = before.log_weights[:, :, None] + self.logs[turns][:, None]
        means, covariances = before.means[:, :, None], before.covariances[:, :, None]
        for place in np.flatnonzero(self.used):
            row = self.rows[kinds, place]
            spread = np.einsum("...ij,...j->...i", covariances, row)
            variance = 1 + np.einsum("...i,...i->...", spread, row)
            miss = np.einsum("...i,...i->...", means, row) + self.targets[turns, None, :, place]
            gain = spread / variance[..., None]
            logs = logs - 0.5 * (np.log(variance) + miss * miss / variance)
            means = means - gain * miss[..., None]
            covariances = covariances - gain[..., None] * spread[..., None, :]
        transition = self.transition[kinds]
        means = np.einsum("...ij,...j->...i", transition, means) + self.shifts[turns][:, None]
        covariances = _times(_times(transition, covariances), transition.swapaxes(-1, -2))
        return Mixtures(logs, means, covariances + self.noise[kinds])

    def _step(self, before: Mixtures, turns: Array) -> tuple[Mixtures, Array, float]:
        """One turn of each segment. Also gives their log evidences, and the last one's loss."""
        count, size, d = before.means.shape
        logs, means, covariances = self._branched(before, turns)
        # The oldest branch is the leading digit of a component's number.
        logs, means = logs.reshape(count, -1, size), means.reshape(count, -1, size, d)
        top = np.maximum(logs.max(axis=1), -1e300)
        shares = np.exp(logs - top[:, None])
        totals = shares.sum(axis=1)
        shares /= np.maximum(totals, 1.0)[:, None]
        offsets = means - means[:, :1]
        centre = np.einsum("nbc,nbci->nci", shares, offsets)
        offsets -= centre[:, None]
        between = np.einsum("nbci,nbcj->ncij", shares[..., None] * offsets, offsets)
        parts = covariances.reshape(count, -1, size, d, d)
        merged = np.einsum("nbc,nbcij->ncij", shares, parts) + between
        logs = top + np.log(totals)
        highest = logs.max(axis=1, keepdims=True)
        evidence = highest + np.log(np.exp(logs - highest).sum(axis=1, keepdims=True))
        after = Mixtures(logs - evidence, means[:, 0] + centre, merged)
        loss = _loss(shares[-1], offsets[-1], parts[-1], merged[-1]) @ np.exp(after.log_weights[-1])
        return after, evidence[:, 0], float(loss)

    def _started(self, size: int, count: int) -> Mixtures:
        logs, means, covariances = self.start
        if logs.shape[1] > size:
            raise NotAChainError
        places = np.arange(size) % logs.shape[1]
        logs = np.where(np.arange(size) < logs.shape[1], logs[:, places], -np.inf)
        start = Mixtures(
            *[f.repeat(count, 0) for f in (logs, means[:, places], covariances[:, places])]
        )
        start.covariances[1:] += _WIDE * self.noise.max() * np.eye(means.shape[2])
        return start

    def _run(self, size: int, overlap: int) -> _Pass | None:
        """Filter with `size` components, or give `None` if the segments do not agree."""
        count = min(max((self.turns - overlap) // (2 * overlap), 2), _MAX_SEGMENTS)
        length = (self.turns - overlap) // count
        overlap = self.turns - count * length
        starts = np.arange(count) * length
        state = entered = self._started(size, count)
        total, losses = 0.0, np.empty(overlap + length)
        for turn in range(overlap + length):
            self.advance(turn, overlap + length)
            entered = state if turn == overlap else entered
            state, evidence, losses[turn] = self._step(state, starts + turn)
            total += float(evidence[0] if turn < overlap else evidence.sum())
        ends, entries = state.some(slice(-1)), entered.some(slice(1, None))
        gap = np.abs(np.exp(ends.log_weights) - np.exp(entries.log_weights)).max()
        if not max(ends.distance(entries), gap) < _AGREEMENT:
            return None
        return _Pass(state.some(slice(-1, None)), total, losses)

    def _passed(self, size: int) -> _Pass:
        overlap, longest = _OVERLAP, min(2 * self.turns // 3, _MAX_OVERLAP)
        while (found := self._run(size, min(overlap, longest))) is None:
            if overlap >= longest:
                raise NotAChainError
            overlap *= 4
        if not np.isfinite(found.log_evidence):
            raise NotAChainError
        return found

    def _memory(self, last: Mixtures, count: int) -> Array:
        """The share of a change in the state, in each of the last `count` turns, that is left at
        the end. It is that of the Kalman filter for the branch that is likeliest beforehand."""
        deviations = np.maximum(last.moments()[1][0], 1e-150)
        covariance = np.einsum("c,cij->ij", np.exp(last.log_weights[0]), last.covariances[0])
        identity = np.eye(len(deviations))
        left, shares = identity, np.zeros(count)
        for back in range(1, count + 1):
            shares[-back] = min(np.abs(left * deviations / deviations[:, None]).max(), 1.0)
            if shares[-back] < _AGREEMENT:
                break
            kind = self.kinds[-back, self.logs[-back].argmax()]
            rows = self.rows[kind]
            left = (
                left @ self.transition[kind] @ np.linalg.inv(identity + covariance @ rows.T @ rows)
            )
        return shares

    def estimate(self, most: int) -> tuple[Mixtures, float, float]:
        """The last state in at most `most` components, the log evidence, and the likely error.

        The error has two parts: the distance from a filter with a shorter memory of branches, and
        what merging lost, since two such filters may blur the same modes.
        """
        depth = int(np.log(most + 0.5) / np.log(self.width))
        if depth < 1:
            raise NotAChainError
        fine, coarse = (
            self._passed(self.width**depth),
            self._passed(self.width ** ((depth + 1) // 2)),
        )
        drift = abs(fine.log_evidence - coarse.log_evidence) / max(self.turns / _EVIDENCE_TURNS, 1)
        lost = np.linalg.norm(fine.losses * self._memory(fine.last, len(fine.losses)))
        return (
            fine.last,
            fine.log_evidence,
            max(fine.last.distance(coarse.last), drift) + float(lost),
        )


def _times(first: Array, second: Array) -> Array:
    return np.asarray(first * second if first.shape[-1] == 1 else first @ second)


def _loss(shares: Array, offsets: Array, parts: Array, merged: Array) -> Array:
    """The skewness and kurtosis that merging drops from each component, at their largest.

    They are weighted as in Edgeworth's series for a distribution function.
    """
    variance = np.maximum(np.diagonal(merged, axis1=1, axis2=2), 1e-300)
    own = np.diagonal(parts, axis1=2, axis2=3) / variance
    shares, scores = shares[..., None], offsets / np.sqrt(variance)
    own, scores = np.where(shares > 0, own, 0.0), np.where(shares > 0, scores, 0.0)
    squares = scores * scores
    second = (shares * (own + squares)).sum(axis=0)
    third = (shares * scores * (squares + 3 * own)).sum(axis=0)
    fourth = (shares * (squares * (squares + 6 * own) + 3 * own * own)).sum(axis=0)
    return np.asarray(
        np.minimum(np.abs(third) / 6 + np.abs(fourth - 3 * second**2) / 8, 1).max(axis=1)
    )

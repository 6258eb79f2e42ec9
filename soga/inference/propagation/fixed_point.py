"""Finding the factors: Newton's method to get near, and then sweeps over all sites at once."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.propagation.sites import Sites, Tilt
from soga.linalg import long_rows
from soga.linalg.cholesky import Cholesky
from soga.linalg.design import Design, Gram

_SETTLED, _SETTLED_EVIDENCE = 0.02, 0.01
"""Sweeps stop when no form is further off, in standard deviations, nor the log evidence."""
_WITHIN_NODES = 0.4
"""A site that moves its form by more has not been seen well by the nodes."""
_NODES, _FIRST_NODES = (3, 5, 7, 10, 14, 20, 28, 40), 10
_ELSEWHERE = 2.0
"""At a point whose log density is so much higher, the sites may need other nodes."""
_MAX_SWEEPS, _MAX_STEPS = 40, 40
_ROUNDING = 1e-14
"""Of the quadratic's largest terms."""
_LENGTHS = np.array([0.0, 1.0, 0.4, 3.0, 0.1, 12.0, 0.01, 0.0005])
"""The multiples of Newton's step that are tried."""


class Fit(NamedTuple):
    cholesky: Cholesky
    factors: Array
    """`(2, S, N)`: precisions and pulls."""
    log_correction: Array
    """What the true sites add to the log integral of the Gaussian."""
    change: Array
    """How far the marginals still are from the fixed point, in standard deviations."""
    rounding: Array
    """How much of the log integral may be rounding error. It is understated by that, so that lost
    digits make no false peak."""


class Propagation:
    def __init__(self, sites: Sites, design: Design, spend: Callable[[float], None]) -> None:
        self.sites, self.design, self._spend = sites, design, spend
        self.gram = Gram(design, np.arange(design.count), design.count)
        layout = design.layout
        everyone = np.arange(len(layout.places))
        self._last_column = layout.index(everyone, np.full_like(everyone, everyone[-1]))
        self._start: Array | None = None
        self._best, self._nodes = -1e300, _FIRST_NODES
        self.rough_sweeps: int | None = None
        """Where draws will be weighed by the true sites, one sweep is enough, or even none."""
        self.sweep_cost = (
            2 * self.gram.cost + 3e-4 * layout.flops + 0.02 * layout.size + 0.1 * design.count
        )

    def factored(self, base: Array, coefficients: Array, factors: Array) -> Cholesky:
        flat = base + self.gram.assembled(coefficients, factors[0])
        pulls = self.design.gradient(coefficients, factors[1])
        pulls[-1] *= 2
        flat[self._last_column] -= pulls
        return long_rows.factored(self.design.layout, flat)

    def marginals(self, cholesky: Cholesky, coefficients: Array) -> tuple[Array, Array]:
        variances = self.gram.variances(coefficients, cholesky.covariances())
        return self.design.values(coefficients, cholesky.mean()), np.maximum(variances, 1e-200)

    def tilt(
        self, mean: Array, variance: Array, factors: Array, given: Array, shape: bool = False
    ) -> Tilt:
        count = self._nodes + 6 * shape
        self._spend(mean.shape[1] * (self.sweep_cost + count * self.sites.cost) + 400)
        return self.sites.tilt(mean, variance, factors, given, count, shape)

    def fit(self, base: Array, coefficients: Array, given: Array) -> Fit:
        """`base (layout.size, N)` is the quadratic of the priors and the Gaussian observations."""
        count = base.shape[1]
        factors = np.zeros((2, self.sites.count, count))
        log_evidence, change = np.full(count, -np.inf), np.full(count, np.inf)
        if self._start is not None:
            factors[:] = self._start[:, :, None]
            if self.rough_sweeps is not None:
                self._sweeps(base, coefficients, given, factors, self.rough_sweeps)
                return Fit(
                    self.factored(base, coefficients, factors), factors, *np.zeros((3, count))
                )
            log_evidence, change = self._sweeps(
                base, coefficients, given, factors, _MAX_SWEEPS // 3
            )
        cold = np.flatnonzero(~(change < 0.3))
        if len(cold):
            own = base[:, cold], coefficients[:, cold], given[:, cold]
            again = self._newton(*own)
            log_evidence[cold], change[cold] = self._sweeps(*own, again, _MAX_SWEEPS)
            factors[:, :, cold] = again
        cholesky = self.factored(base, coefficients, factors)
        log_evidence[~(change < 0.5) | cholesky.failed] = -np.inf
        rounding = _ROUNDING * (np.abs(cholesky.squares) + np.abs(cholesky.minimum))
        correction = log_evidence - rounding + (cholesky.minimum + cholesky.log_determinant) / 2
        return Fit(cholesky, factors, correction, change, rounding)

    def site_ratios(self, values: Array, factors: Array, given: Array) -> Array:
        """In logs, each true site over its factor, at `values (S, Q, N)` of its form."""
        given, sites = np.broadcast_to(given, (len(given), values.shape[2])), self.sites
        general, cuts = np.split(values, [sites.general])
        true = np.concatenate([sites.logs(general, given), sites.cut_logs(cuts, given)])
        return np.asarray(true - values * (factors[1, :, None] - factors[0, :, None] * values / 2))

    def remember(self, fit: Fit, coefficients: Array, given: Array, log_densities: Array) -> None:
        """Start from the factors of the likeliest point so far, with the nodes that it needs."""
        best = [int(log_densities.argmax())]
        gain = log_densities[best[0]] - self._best
        if not gain > 0 or self.rough_sweeps is not None:
            return
        self._best, self._start = log_densities[best[0]], fit.factors[:, :, best[0]].copy()
        if gain > _ELSEWHERE and self.sites.general:
            mean, variance = self.marginals(fit.cholesky.take(best), coefficients[:, best])
            self._nodes = self._nodes_needed(
                mean, variance, fit.factors[:, :, best], given[:, best]
            )

    def _nodes_needed(self, mean: Array, variance: Array, factors: Array, given: Array) -> int:
        """The fewest that agree with the next number of them."""
        tilts = (self.sites.tilt(mean, variance, factors, given, count, False) for count in _NODES)
        for count, (few, more) in zip(_NODES, pairwise(tilts), strict=False):
            self._spend(count * self.sites.cost + 200)
            gaps = np.abs([few.shift - more.shift, few.ratio - more.ratio])
            if abs(np.sum(few.log_mass - more.log_mass)) < _SETTLED_EVIDENCE and gaps.max() < 0.005:
                return count
        return _NODES[-1]

    def _sweeps(
        self, base: Array, coefficients: Array, given: Array, factors: Array, limit: int
    ) -> tuple[Array, Array]:
        """Improve `factors` in place, until the marginals are where the true sites put them. Gives
        the log evidence, and how far they are from there."""
        count = base.shape[1]
        evidence, change = np.full(count, -np.inf), np.full(count, np.inf)
        damping = np.full(count, 1.0 if self.sites.general == self.sites.count else 0.7)
        active, safe = np.arange(count), factors.copy()
        aims, steps = np.zeros((2, *factors.shape))
        for sweep in range(limit):
            cholesky = self.factored(
                base[:, active], coefficients[:, active], factors[:, :, active]
            )
            mean, variance = self.marginals(cholesky, coefficients[:, active])
            volume, failed = (cholesky.minimum + cholesky.log_determinant) / 2, cholesky.failed
            if sweep:
                misses = np.array([mean, np.log(variance) / 2]) - aims[:, :, active]
                misses[0] /= np.sqrt(variance)
                change[active] = np.where(failed, np.inf, np.abs(misses).max(axis=(0, 1)))
                # The evidence is wrong by about this, since it is stationary at the fixed point.
                doubt = np.abs((misses * steps[:, :, active]).sum(axis=(0, 1)))
                is_near = np.abs(steps[:, :, active]).max(axis=(0, 1)) < _WITHIN_NODES
                goes_on = ~(is_near & (change[active] < _SETTLED) & (doubt < _SETTLED_EVIDENCE))
                active, volume, failed = active[goes_on], volume[goes_on], failed[goes_on]
                mean, variance = mean[:, goes_on], variance[:, goes_on]
                if not len(active):
                    break
            own = factors[:, :, active]
            tilt, deviation = self.tilt(mean, variance, own, given[:, active]), np.sqrt(variance)
            reached = tilt.log_mass.sum(axis=0) - volume
            failed = failed | ~np.isfinite(reached) | (reached < -1e200)
            ratio = np.clip(tilt.ratio, 0.05 * (tilt.ratio > 0) * self._is_general, 4.0)
            varies = variance > 1e-199
            step = np.array([tilt.shift, np.log(ratio) / 2]) * varies
            # A parallel sweep can overshoot, as a step of Newton's method can.
            last = steps[0][:, active]
            swings = (step[0] * last).sum(axis=0) < -0.5 * (last * last).sum(axis=0)
            damping[active] *= np.where(failed, 0.5, np.where(swings & (sweep > 1), 0.7, 1.0))
            good = active[~failed]
            evidence[good], safe[:, :, good] = reached[~failed], own[:, :, ~failed]
            steps[:, :, active] = np.where(failed, 1.0, step)
            aims[:, :, active] = mean + step[0] * deviation, np.log(deviation) + step[1]
            gain = (1 / ratio - 1) / variance * varies
            changes = np.array([gain, gain * mean + step[0] / (ratio * deviation)])
            factors[:, :, active] = np.where(
                failed, (own + safe[:, :, active]) / 2, own + damping[active] * changes
            )
            if not len(active := active[~(failed & (sweep == 0)) & (damping[active] > 0.02)]):
                break
        return evidence, change

    @property
    def _is_general(self) -> Array:
        return (np.arange(self.sites.count) < self.sites.general)[:, None]

    def _newton(self, base: Array, coefficients: Array, given: Array) -> Array:
        """Factors that expand the general sites about the mode. Truncations get none."""
        sites, rows, count = self.sites, slice(self.sites.general), base.shape[1]
        factors = np.zeros((2, sites.count, count))
        if not sites.general:
            return factors
        cholesky = self.factored(base, coefficients, factors)
        mean, variance = (own[rows] for own in self.marginals(cholesky, coefficients))
        if cholesky.failed.any():  # Flat priors: start at 0.
            mean[:, cholesky.failed], variance[:, cholesky.failed] = 0.0, 1.0
        # The gradient of the Gaussian part is `-design.T @ held`, so its value needs no unknowns.
        held, everyone = np.zeros(mean.shape), np.arange(count)
        for _ in range(_MAX_STEPS):
            self._spend(count * (self.sweep_cost + 11 * sites.cost) + 600)
            width = np.minimum(np.sqrt(variance), 1 + np.abs(mean)) / 20
            below, here, above = sites.logs(
                mean[:, None] + width[:, None] * np.array([[-1], [0], [1]]), given
            ).swapaxes(0, 1)
            slope, bend = (above - below) / (2 * width), (2 * here - above - below) / width**2
            # Where a likelihood is straight or bends up, its squared slope stands for its bend.
            bend = np.where(bend * width**2 > 1e-11 * (1 + np.abs(here)), bend, slope**2)
            usable = np.isfinite(bend) & (np.minimum(above, below) > -1e29)
            factors[:, rows] = np.where(usable, [bend, slope + bend * mean], 0.0)
            cholesky = self.factored(base, coefficients, factors)
            target, variance = (own[rows] for own in self.marginals(cholesky, coefficients))
            step, shift = target - mean, factors[1, rows] - factors[0, rows] * target - held
            gains = sites.logs(mean[:, None] + step[:, None] * _LENGTHS[:, None], given).sum(axis=0)
            gains -= np.outer(_LENGTHS, (held * step).sum(axis=0)) + np.outer(
                _LENGTHS**2 / 2, (shift * step).sum(axis=0)
            )
            best = np.nan_to_num(gains, nan=-np.inf).argmax(axis=0) * ~cholesky.failed
            mean, held = (
                mean + _LENGTHS[best] * np.nan_to_num(step),
                held + _LENGTHS[best] * np.nan_to_num(shift),
            )
            if not (gains[best, everyone] - gains[0] > 0.05).any():
                break
        return factors

"""Finding the factors: Newton's method to get near, and then sweeps over all sites at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.inference.propagation.sites import Sites, Tilt
from soga.linalg.arrowhead import Cholesky
from soga.linalg.design import Design, Gram

_SETTLED, _SETTLED_EVIDENCE = 0.03, 0.003
"""Sweeps stop when no form moves by more standard deviations, nor the log evidence by more."""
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
    """How far the last sweep still moved, in standard deviations."""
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
        self._best = -np.inf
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
        return Cholesky(self.design.layout, flat)

    def marginals(self, cholesky: Cholesky, coefficients: Array) -> tuple[Array, Array]:
        variances = self.gram.variances(coefficients, cholesky.covariances())
        return self.design.values(coefficients, cholesky.mean()), np.maximum(variances, 1e-200)

    def tilt(
        self, mean: Array, variance: Array, factors: Array, given: Array, shape: bool = False
    ) -> Tilt:
        """With more nodes the more that any one site decides its own form."""
        strength = np.median(
            np.abs(factors[0] * variance)[: self.sites.general].max(axis=0, initial=0)
        )
        count = (
            3
            if strength < 0.01
            else 5
            if strength < 0.1
            else 9
            if strength < 0.3
            else 13
            if strength < 0.7
            else 21
        ) + 6 * shape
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

    def log_ratios(
        self, coefficients: Array, unknowns: Array, factors: Array, given: Array
    ) -> Array:
        """The true sites over their factors, for `unknowns (n + 1, N)`."""
        values, sites = self.design.values(coefficients, unknowns), self.sites
        given = np.broadcast_to(given, (len(given), values.shape[1]))
        general, cuts = np.split(values[:, None], [sites.general])
        true = sites.logs(general, given).sum(axis=(0, 1)) + sites.cut_logs(cuts, given).sum(
            axis=(0, 1)
        )
        return np.asarray(true - (values * (factors[1] - 0.5 * factors[0] * values)).sum(axis=0))

    def remember(self, factors: Array, log_densities: Array) -> None:
        """Start from the factors of the likeliest point so far."""
        if log_densities.max() > self._best and self.rough_sweeps is None:
            self._best, self._start = (
                log_densities.max(),
                factors[:, :, log_densities.argmax()].copy(),
            )

    def _sweeps(
        self, base: Array, coefficients: Array, given: Array, factors: Array, limit: int
    ) -> tuple[Array, Array]:
        """Improve `factors` in place. Gives the log evidence, and the last change."""
        count = base.shape[1]
        evidence, change = np.full(count, -np.inf), np.full(count, np.inf)
        damping = np.full(count, 1.0 if self.sites.general == self.sites.count else 0.7)
        active, safe = np.arange(count), factors.copy()
        means, deviations, moves = np.zeros((3, *factors.shape[1:]))
        for sweep in range(limit):
            own, local = factors[:, :, active], coefficients[:, active]
            cholesky = self.factored(base[:, active], local, own)
            mean, variance = self.marginals(cholesky, local)
            tilt, deviation = self.tilt(mean, variance, own, given[:, active]), np.sqrt(variance)
            reached = tilt.log_mass.sum(axis=0) - (cholesky.minimum + cholesky.log_determinant) / 2
            move = (mean - means[:, active]) / deviation
            moved = np.maximum(np.abs(move), np.abs(deviations[:, active] / deviation - 1)).max(
                axis=0
            )
            failed = cholesky.failed | ~np.isfinite(reached) | (reached < -1e200)
            # A parallel sweep can overshoot, as a step of Newton's method can.
            swings = (move * moves[:, active]).sum(axis=0) < -0.5 * (moves[:, active] ** 2).sum(
                axis=0
            )
            moved = moved / damping[active] if sweep else np.full(len(active), np.inf)
            done = (moved < _SETTLED) & (
                np.abs(reached - evidence[active]) < _SETTLED_EVIDENCE * 10
            )
            done |= (moved < 5 * _SETTLED) & (
                np.abs(reached - evidence[active]) < _SETTLED_EVIDENCE
            )
            damping[active] *= np.where(failed, 0.5, np.where(swings & (sweep > 1), 0.7, 1.0))
            good = active[~failed]
            evidence[good], change[good], safe[:, :, good] = (
                reached[~failed],
                moved[~failed],
                own[:, :, ~failed],
            )
            means[:, good], deviations[:, good] = mean[:, ~failed], deviation[:, ~failed]
            moves[:, good] = move[:, ~failed] * bool(sweep)
            ratio = np.clip(tilt.ratio, 0.05 * (tilt.ratio > 0) * self._is_general, 4.0)
            gain = (1 / ratio - 1) / variance * (variance > 1e-199)
            step = np.array(
                [gain, gain * mean + tilt.shift / (ratio * deviation) * (variance > 1e-199)]
            )
            factors[:, :, active] = np.where(
                failed, (own + safe[:, :, active]) / 2, own + damping[active] * step
            )
            active = active[~(done & ~failed) & ~(failed & (sweep == 0)) & (damping[active] > 0.02)]
            if not len(active):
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

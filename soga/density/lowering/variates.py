"""Draws as functions of their normal scores, which are the coordinates that get integrated."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.density.formulas import looked_up, patched
from soga.distributions import families
from soga.distributions.families import GAUSS, Continuous, Discrete
from soga.distributions.unbounding import Unbounding
from soga.graph.forms import INF, Array

Function = Callable[..., Array]

_FAR = 30.0
"""Tail probabilities underflow soon after this score, so a draw is continued from here. Data can
put a posterior that far out in its prior."""
_REACH, _STEP = 7.0, 1 / 16
"""Where a slow quantile function is tabulated, and how finely."""
_TABLE_ERROR = 1e-5
"""In normal scores. A table that is worse is not used."""


def _ends(family: Continuous, shapes: Any) -> tuple[Any, Any]:
    low, high = family.support
    if family.base is None:
        return low, high
    return np.maximum(shapes[-2], low), np.minimum(shapes[-1], high)


def _continued(family: Continuous, z: Any, edge: Any, *shapes: Any) -> tuple[Any, Any]:
    """For far scores: values that go on exponentially from the `edge`, and their slopes."""
    side, beyond = np.sign(z), np.abs(z) - _FAR
    slope = np.exp(GAUSS.log_density(_FAR) - family.log_likelihood(edge, 1.0, *shapes))
    low, high = _ends(family, shapes)
    end = np.where(side > 0, high, low)
    is_bounded, room = np.isfinite(end), np.abs(edge - end)
    growth = np.exp(beyond * np.where(is_bounded, -slope / room, 0.25))
    values = np.where(
        is_bounded, end + (edge - end) * growth, edge + 4 * side * slope * (growth - 1)
    )
    slopes = slope * growth
    # Else the draw is at the end of its range already, to the last digit.
    moves = (slopes > 0) & (slopes < INF)
    return np.where(moves, values, edge), np.where(moves, slopes, 0.0)


def _tabulated(family: Continuous, shapes: tuple[float, ...]) -> Function | None:
    """The quantile function by cubic interpolation, on a scale where it is nearly straight."""
    scores = np.arange(-_REACH - 2 * _STEP, _REACH + 2.1 * _STEP, _STEP / 2)
    scale = Unbounding(*map(float, _ends(family, shapes)))
    true = scale.forward(family.at_score(scores, *shapes))
    a, b, c, d = (true[::2][start : len(true[::2]) - 3 + start] for start in range(4))
    cubics = np.array([(d - a) / 6 + (b - c) / 2, (a + c) / 2 - b, c - a / 3 - b / 2 - d / 6, b])
    gaps = np.abs([1 / 8, 1 / 4, 1 / 2, 1] @ cubics - true[3:-3:2]) / (c - b) * _STEP
    poor = ~(gaps < _TABLE_ERROR)
    reach = min(_REACH, np.abs(scores[3:-3:2][poor]).min(initial=INF) - _STEP)
    if reach < 3:
        return None

    def exact(z: Any) -> Any:
        return family.at_score(z, *shapes)

    def quantile(z: Any) -> Any:
        place = (np.clip(z, -reach, reach) - scores[2]) / _STEP
        t, (a, b, c, d) = place - np.floor(place), [looked_up(row, place) for row in cubics]
        return patched(np.abs(z) > reach, scale.backward(((a * t + b) * t + c) * t + d), exact, z)

    return quantile


class Variate(NamedTuple):
    near: Function
    """Of `(score, *shapes)`: the standard draw, up to the far scores."""
    value: Function
    log_weight: Function
    """These two take `(score, near, *shapes)`. The weight makes up for how the draw goes on."""


def _as_it_is(z: Any, near: Any) -> Any:
    return near


@lru_cache(maxsize=256)
def continuous(family: Continuous, fixed: tuple[float, ...] | None) -> Variate:
    """`fixed` has the shapes if they are the same at all points."""
    if family.improper:  # The weight undoes the normal prior that every coordinate gets.
        if family.support[0] == 0:
            return Variate(np.exp, _as_it_is, lambda z, near: z - GAUSS.log_density(z))
        return Variate(np.positive, _as_it_is, lambda z, near: -GAUSS.log_density(z))
    slow = (family.base or family).name != "gauss" and (family.shapes or family.scipy is not None)
    with np.errstate(all="ignore"):
        table = _tabulated(family, fixed) if slow and fixed is not None else None

    def near(z: Any, *shapes: Any) -> Any:
        z = np.clip(z, -_FAR, _FAR)
        return family.at_score(z, *shapes) if table is None else table(z)

    def far_value(z: Any, edge: Any, *shapes: Any) -> Any:
        return _continued(family, z, edge, *shapes)[0]

    def far_log_weight(z: Any, edge: Any, *shapes: Any) -> Any:
        values, slopes = _continued(family, z, edge, *shapes)
        logs = family.log_likelihood(values, 1.0, *shapes) + np.log(slopes) - GAUSS.log_density(z)
        return np.where(slopes > 0, logs, 0.0)

    def value(z: Any, edge: Any, *shapes: Any) -> Any:
        return patched(np.abs(z) > _FAR, edge, far_value, z, edge, *shapes)

    def log_weight(z: Any, edge: Any, *shapes: Any) -> Any:
        return patched(np.abs(z) > _FAR, 0.0, far_log_weight, z, edge, *shapes)

    vars(near)["work"] = 10_000 if table is None else 600  # In case it is a callback.
    return Variate(near, value, log_weight)


_CDFS: dict[Discrete, Function] = {
    families.POISSON: special.pdtr,
    families.BINOMIAL: lambda k, n, p: np.where(k < n, special.betainc(n - k, k + 1, 1 - p), 1.0),
    families.RANDINT: lambda k, last: (k + 1) / (last + 1),
}
"""With a cdf, an outcome is found by bisection and not by counting up to it."""
_SHORT = 48
_MAX_COUNT = 2**20


@lru_cache(maxsize=256)
def discrete(family: Discrete) -> Function:
    """The outcome of a discrete family as a function of `(score, *shapes)`."""

    def bernoulli(z: Array, p: Array) -> Array:
        return np.where(z > -special.ndtri(np.clip(p, 0, 1)), 1.0, 0.0)

    def outcome(z: Array, *given: Array) -> Array:
        z, *shapes = np.broadcast_arrays(z, *family.clipped(given))
        shape, level, shapes = z.shape, special.ndtr(z).ravel(), [s.ravel() for s in shapes]
        first, last = (np.broadcast_to(end, z.size) + 0.0 for end in family.span(32.0, *shapes))
        first[~np.isfinite(last - first)] = np.nan
        pending = np.flatnonzero(last - first > _SHORT) if family in _CDFS else np.arange(0)
        counted = np.setdiff1d(np.flatnonzero(first == first), pending, assume_unique=True)
        for _ in range(64):
            if not len(pending):
                break
            middle = np.floor((first[pending] + last[pending]) / 2)
            above = _CDFS[family](middle, *[s[pending] for s in shapes]) < level[pending]
            first[pending[above]], last[pending[~above]] = middle[above] + 1, middle[~above]
            pending = pending[first[pending] < last[pending]]
        last = np.minimum(last, first + _MAX_COUNT)
        while len(counted):
            # The few points that are left after a while take long strides.
            steps = np.arange(float(np.clip(2**14 // len(counted), 1, 4096)))
            own = first[counted, None] + steps
            logs = family.log_likelihood(own, 1.0, *[s[counted, None] for s in shapes])
            left = level[counted, None] - np.cumsum(np.exp(logs), axis=1)
            goes_on = (left > 1e-15) & (own < last[counted, None]) | (left == level[counted, None])
            goes_on &= own < last[counted, None]
            level[counted] = left[:, -1]
            first[counted] += goes_on.sum(axis=1)
            counted = counted[goes_on[:, -1]]
        return np.asarray(first.reshape(shape))

    vars(outcome)["work"] = 10_000
    return bernoulli if family is families.BERNOULLI else outcome

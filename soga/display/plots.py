"""Plots of marginals, with matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from soga.display.axes import (
    CURVE,
    STEMS,
    balance,
    finish,
    name_ticks,
    new_axes,
    probability_axis,
    whole_ticks,
)
from soga.display.outline import is_positive, outline, span, spans_decades
from soga.graph.forms import Bounds
from soga.graph.nodes import Prior

if TYPE_CHECKING:
    from soga.posterior.marginal import Marginal
    from soga.posterior.posterior import Posterior

_MAX_COMPONENTS = 200
_MIN_TRAJECTORY = 9
"""By default a shorter array is drawn as separate intervals, and not as a band."""

_NEIGHBOURLY = 0.03
"""In a series, neighbours are more correlated than distant items, by at least this."""

FEW_TICKS = 12
_PRIOR = "0.55"
_DECADES = 1000
"""An array spans decades if its intervals do by this factor, and most lie in the lowest tenth."""


def label_ticks(axis: Any, item: Marginal) -> None:
    labels, own = item._result.labels, item._univariates[0]
    if labels is not None:
        axis.set_ticks(range(len(labels)), list(map(str, labels)), parse_math=False)
    elif not own.has_density and not (own.points % 1).any():
        whole_ticks(axis, own.points if len(own.points) <= FEW_TICKS else None)


def draw(
    ax: Any,
    item: Marginal,
    ends: Bounds,
    components: bool,
    color: Any,
    label: str | None,
    shade: float | None = None,
) -> None:
    """Draw a single value: its density as a curve, and its point masses as stems."""
    log = ax.get_xscale() == "log"
    x, density, points, masses = outline(item, ends, log=log)
    style = "--" if color == _PRIOR else "-"
    (curve,) = ax.plot(x, density, color=color, label=label, linestyle=style, gid=CURVE)
    color, few = curve.get_color(), len(points) < 60
    ax.fill_between(x, density, color=color, alpha=0.15 if shade is None else 0.05, linewidth=0)
    if shade is not None:
        _shade(
            ax,
            item,
            shade,
            None if len(points) else outline(item, item.interval(shade), log=log)[:2],
            color,
        )
    if len(points):
        ax.vlines(points, 0, masses, color=color, linewidth=2 if few else 1, gid=STEMS)
        ax.plot(points, masses, "o", color=color, markersize=5 * few, clip_on=False, gid=STEMS)
    if not components or len(item._mixtures[0][0]) < 2:
        return
    weights, means, deviations = item._mixtures[0]
    for c in np.argsort(-weights * (deviations > 0))[:_MAX_COMPONENTS]:
        if deviations[c] > 0:
            own = np.clip(means[c] + deviations[c] * np.linspace(-4, 4, 61), *ends)
            heights = weights[c] * stats.norm.pdf(own, means[c], deviations[c])
            heights *= own * np.log(10) if log else 1
            ax.plot(own, heights, color=color, linewidth=0.7, alpha=0.7)


def marginal(
    item: Marginal,
    ax: Any = None,
    *,
    kind: str = "pdf",
    shade: float | None = None,
    components: bool = False,
    prior: Marginal | Posterior | None = None,
    confidence: float = 0.95,
    x: Any = None,
    band: bool | None = None,
    log: bool | None = None,
    color: Any = None,
    label: str | None = None,
) -> Any:
    _check_kind(item, kind, shade)
    prior = prior if prior is None or isinstance(prior, Prior) else prior[item.name]
    label = label or (None if prior is None else "posterior")
    shown = [item] if prior is None else [item, prior]
    log = is_logarithmic(shown, ax, log, confidence)
    ax = new_axes(size=(width(item), 3))[0, 0] if ax is None else ax
    if log:
        (ax.set_yscale if item.shape else ax.set_xscale)("log")
    if item.shape:
        names = item._result.names if x is None else None
        joined = band
        if joined is None:
            joined = (
                len(item) >= _MIN_TRAJECTORY and not names and (x is not None or _is_series(item))
            )
        if prior is not None:
            _band(ax, prior, x, confidence, joined, _PRIOR, "prior")
        _band(ax, item, x, confidence, joined, color, label)
        if names:
            name_ticks(ax, names)
        elif x is None or np.asarray(x).dtype.kind in "iu":
            whole_ticks(
                ax.xaxis, np.arange(len(item)) if x is None and len(item) <= FEW_TICKS else None
            )
        return finish(ax, "index" if x is None and not names else ax.get_xlabel(), item.name)
    ends = span(item, log)
    if prior is not None:
        own, wide = np.log([ends, span(prior, log)]) if log else np.array([ends, span(prior)])
        limits = own + 2 * np.ptp(own) * np.array([-1, 1])
        both = np.clip([min(own[0], wide[0]), max(own[1], wide[1])], *limits)
        ends = tuple(np.exp(both) if log else both)
    if kind != "pdf":
        if prior is not None:
            _cumulative(ax, prior, kind, ends, None, _PRIOR, "prior")
        _cumulative(ax, item, kind, ends, shade, color, label)
        if not log:
            label_ticks(ax.xaxis, item)
        return finish(ax, item.name, "probability " + ("at or below" if kind == "cdf" else "above"))
    if prior is not None:
        draw(ax, prior, ends, False, _PRIOR, "prior")
    draw(ax, item, ends, components, color, label, shade)
    ax.update_datalim([(ends[0], 0), (ends[1], 0)])
    probability_axis(ax, stretch := balance(ax))
    ax.autoscale()
    ax.set_ylim(bottom=0, auto=None)
    ax.lines[-1].sticky_edges.y.append(0)  # Also after the user has added a curve.
    name = item.name
    if not log:
        label_ticks(ax.xaxis, item)
    elif at_zero := item.pmf(0):
        name += f" (and 0, with probability {at_zero:.3g})"
    drawn = {line.get_gid() for line in ax.lines if len(line.get_xdata())}
    heights = ["density per decade" if log else "density"] * (CURVE in drawn)
    heights += ["probability"] * (STEMS in drawn and stretch == 1)
    return finish(ax, name, " or ".join(heights))


def _check_kind(item: Marginal, kind: str, shade: float | None) -> None:
    if kind not in ("pdf", "cdf", "sf"):
        raise ValueError(f'kind must be "pdf", "cdf" or "sf", but is {kind!r}')
    if shade is not None and not 0 < shade < 1:
        raise ValueError(f"shade must be a probability between 0 and 1, but is {shade!r}")
    if kind != "pdf" or shade is not None:
        item._check_numeric()
        if item.shape:
            raise ValueError(
                f"`kind` and `shade` are for a single value, but `{item.name}` is an array; "
                "plot one item, or set `confidence`"
            )


def _shade(ax: Any, item: Marginal, share: float, curve: Any, color: Any) -> None:
    """The central interval: under a curve, or else from the bottom to the top."""
    style = {"color": color, "linewidth": 0, "label": f"central {100 * share:g}%"}
    if curve is not None:
        ax.fill_between(*curve, alpha=0.35, **style)
        return
    (low, high), own = item.interval(share), item._univariates[0]
    room = 0.0 if own.has_density or len(own.points) < 2 else np.diff(own.points).min() / 3
    ax.axvspan(
        max(low - room, low / 2 if low > 0 else -np.inf),
        high + room,
        ymax=0.85,
        alpha=0.15,
        **style,
    )


def _cumulative(
    ax: Any,
    item: Marginal,
    kind: str,
    ends: Bounds,
    shade: float | None,
    color: Any,
    label: str | None,
) -> None:
    """`cdf` or `sf`, with a step at each point mass."""
    x, _, points, _ = outline(item, ends, log=ax.get_xscale() == "log")
    x = np.unique(np.concatenate([x, ends, points, points - 1e-6 * np.ptp(ends)]))
    heights, style = getattr(item, kind)(x), "--" if color == _PRIOR else "-"
    (curve,) = ax.plot(x, heights, color=color, label=label, linestyle=style, gid=CURVE)
    if shade is not None:
        low, high = item.interval(shade)
        inner = np.unique(x.clip(low, high))
        _shade(ax, item, shade, (inner, getattr(item, kind)(inner)), curve.get_color())


def _is_series(item: Marginal) -> bool:
    """Whether the order of an array's items means something, as that of groups does not."""
    column = item._taken((slice(None), *[0] * (len(item.shape) - 1)))
    starts = np.unique(np.linspace(0, len(item) - 2, 30).astype(int))
    trios = (starts + np.array([[0], [1], [len(item) // 2]])) % len(item)
    draws = column._taken(trios).sample(2000, 0)
    own, near, far = np.moveaxis(stats.rankdata(draws, axis=0) / 2000 - 0.5, 1, 0)
    excess = 12 * np.mean(own * (near - far), axis=0)
    return bool(np.median(excess) > _NEIGHBOURLY and np.mean(own * near, axis=0).min() > -0.005)


def width(item: Marginal) -> float:
    """In inches, with room for each label."""
    return min(max(5.5, 0.12 * len(item._result.names or ())), 15)


def is_logarithmic(items: list[Marginal], ax: Any, log: bool | None, confidence: float) -> bool:
    """Whether values get a logarithmic axis. The first item's spread decides, and any can veto.

    Axes that hold a plot already keep their scale, unless `log` is given.
    """
    first = items[0]
    if log is None and ax is not None:
        scale = ax.get_yscale() if first.shape else ax.get_xscale()
        log = scale == "log" if ax.has_data() or scale == "log" else None
    if log is not None and not log:
        return False
    for item in items:
        if not (np.all(item.interval(confidence)[0] > 0) if item.shape else is_positive(item)):
            if log:
                raise ValueError(
                    f"a logarithmic axis needs positive values, and `{item.name}` has others"
                )
            return False
    if log or not first.shape:
        return log or spans_decades(first)
    low, high = first.interval(confidence)
    return bool(high.max() > max(_DECADES * low.min(), 10 * np.median(first.median())))


def _band(
    ax: Any, item: Marginal, x: Any, confidence: float, joined: bool, color: Any, label: str | None
) -> None:
    """The median of each item of an array, and its central interval. Columns are drawn apart."""
    middle, low, high = (
        np.reshape(v, (len(item), -1)) for v in (item.median(), *item.interval(confidence))
    )
    places = np.arange(len(item)) if x is None else x
    if len(places) != len(item):
        raise ValueError(f"x has {len(places)} entries, but `{item.name}` has {len(item)}")
    for column in range(middle.shape[1]):
        name = label or f"median and {100 * confidence:g}% interval"
        name = name if middle.shape[1] == 1 else f"{label or 'column'} {column}"
        at = places
        if x is None and not joined:
            at = places + 0.5 * ((column + 0.5) / middle.shape[1] - 0.5)
        (line,) = ax.plot(
            at, middle[:, column], "-" if joined else "o", color=color, label=name, gid=CURVE
        )
        ends = at, low[:, column], high[:, column]
        if joined:
            ax.fill_between(*ends, color=line.get_color(), alpha=0.25, linewidth=0)
        else:
            ax.vlines(*ends, color=line.get_color())

"""Plots of marginals, with matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from soga.display.axes import CURVE, STEMS, balance, finish, name_ticks, new_axes, probability_axis
from soga.display.outline import is_positive, outline, span, spans_decades
from soga.graph.forms import Array, Bounds
from soga.graph.nodes import Prior
from soga.posterior import formulas
from soga.posterior import joint as joints

if TYPE_CHECKING:
    from soga.posterior.marginal import Marginal
    from soga.posterior.posterior import Posterior

_MAX_COMPONENTS = 200
_MIN_TRAJECTORY = 9
"""By default a shorter array is drawn as separate intervals, and not as a band."""
_PRIOR = "0.55"
_DECADES = 1000
"""An array spans decades if its intervals do by this factor, and most lie in the lowest tenth."""


def _label_ticks(axis: Any, item: Marginal) -> None:
    labels, own = item._result.labels, item._univariates[0]
    if labels is not None:
        axis.set_ticks(range(len(labels)), list(map(str, labels)), parse_math=False)
    elif not own.has_density and len(own.points) <= 12 and not (own.points % 1).any():
        axis.set_ticks(own.points)


def draw(
    ax: Any, item: Marginal, ends: Bounds, components: bool, color: Any, label: str | None
) -> None:
    """Draw a single value: its density as a curve, and its point masses as stems."""
    log = ax.get_xscale() == "log"
    x, density, points, masses = outline(item, ends, log=log)
    style = "--" if color == _PRIOR else "-"
    (curve,) = ax.plot(x, density, color=color, label=label, linestyle=style, gid=CURVE)
    color, few = curve.get_color(), len(points) < 60
    ax.fill_between(x, density, color=color, alpha=0.15, linewidth=0)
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
    components: bool = False,
    prior: Marginal | Posterior | None = None,
    confidence: float = 0.95,
    x: Any = None,
    band: bool | None = None,
    log: bool | None = None,
    color: Any = None,
    label: str | None = None,
) -> Any:
    prior = prior if prior is None or isinstance(prior, Prior) else prior[item.name]
    label = label or (None if prior is None else "posterior")
    shown = [item] if prior is None else [item, prior]
    log = _is_logarithmic(shown, ax, log, confidence)
    ax = new_axes(size=(_width(item), 3))[0, 0] if ax is None else ax
    if log:
        (ax.set_yscale if item.shape else ax.set_xscale)("log")
    if item.shape:
        names = item._result.names if x is None else None
        joined = (len(item) >= _MIN_TRAJECTORY and names is None) if band is None else band
        if prior is not None:
            _band(ax, prior, x, confidence, joined, _PRIOR, "prior")
        _band(ax, item, x, confidence, joined, color, label)
        if names:
            name_ticks(ax, names)
        ax.margins(y=0.15)  # Room for the legend.
        return finish(ax, "index" if x is None and not names else ax.get_xlabel(), item.name)
    ends = span(item, log)
    if prior is not None:
        own, wide = np.log([ends, span(prior, log)]) if log else np.array([ends, span(prior)])
        limits = own + 2 * np.ptp(own) * np.array([-1, 1])
        both = np.clip([min(own[0], wide[0]), max(own[1], wide[1])], *limits)
        ends = tuple(np.exp(both) if log else both)
        draw(ax, prior, ends, False, _PRIOR, "prior")
    draw(ax, item, ends, components, color, label)
    ax.update_datalim([(ends[0], 0), (ends[1], 0)])
    probability_axis(ax, stretch := balance(ax))
    ax.margins(y=0.3 if label else 0.05)  # Room for the legend.
    ax.autoscale()
    ax.set_ylim(bottom=0, auto=None)
    ax.lines[-1].sticky_edges.y.append(0)  # Also after the user has added a curve.
    name = item.name
    if not log:
        _label_ticks(ax.xaxis, item)
    elif at_zero := item.pmf(0):
        name += f" (and 0, with probability {at_zero:.3g})"
    drawn = {line.get_gid() for line in ax.lines if len(line.get_xdata())}
    heights = ["density per decade" if log else "density"] * (CURVE in drawn)
    heights += ["probability"] * (STEMS in drawn and stretch == 1)
    return finish(ax, name, " or ".join(heights))


def _width(item: Marginal) -> float:
    """In inches, with room for each label."""
    return min(max(5.5, 0.12 * len(item._result.names or ())), 15)


def _is_logarithmic(items: list[Marginal], ax: Any, log: bool | None, confidence: float) -> bool:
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
        (line,) = ax.plot(
            places, middle[:, column], "-" if joined else "o", color=color, label=name, gid=CURVE
        )
        ends = places, low[:, column], high[:, column]
        if joined:
            ax.fill_between(*ends, color=line.get_color(), alpha=0.25, linewidth=0)
        else:
            ax.vlines(*ends, color=line.get_color())
            if x is None:
                ax.set_xticks(places)


def _together(
    first: Marginal, second: Marginal, ax: Any, color: Any = "C0", log: bool | None = None
) -> Any:
    """Two values: regions that hold 50%, 80% and 95% of the density, and point masses as discs."""
    first, second = (
        item._applied(np.log10, (item,))
        if _is_logarithmic([item], None, log, 0.95) and (log or not item.pmf(0))
        else item
        for item in (first, second)
    )
    ax = new_axes(size=(4.6, 4))[0, 0] if ax is None else ax
    both = formulas.together(first._inferred, first._terms + second._terms, first._options)
    block = joints.mixture(both[0].inferred, [own.form for own in both])
    weights, spans = np.exp(block.log_weights), np.array([span(first), span(second)])
    is_point = ~block.factors.any(axis=(1, 2))
    ax.scatter(*block.means[is_point].T, s=600 * weights[is_point], color=color, zorder=3)
    smooth = np.argsort(-weights * ~is_point)[: min((~is_point).sum(), 2000)]
    if len(smooth):
        axes = [np.linspace(low, high, 160) for low, high in spans]
        # A little blur, so that a component that is only a line can be seen.
        blur = np.diag((np.ptp(spans, axis=1) / 160) ** 2)
        covariances = block.factors[smooth] @ block.factors[smooth].swapaxes(1, 2) + blur
        density = _density(axes, weights[smooth], block.means[smooth], covariances)
        (left, right), (bottom, top) = first._bounds[0], second._bounds[0]
        if all(item._univariates[0].has_density for item in (first, second)):
            density *= np.outer(
                (bottom <= axes[1]) & (axes[1] <= top), (left <= axes[0]) & (axes[0] <= right)
            )
        heights = np.sort(density, axis=None)[::-1]
        levels = np.unique(
            heights[np.searchsorted(np.cumsum(heights), np.array([0.5, 0.8, 0.95]) * heights.sum())]
        )
        for level in levels:
            ax.contourf(*axes, density, [level, 2 * heights[0]], colors=[color], alpha=0.25)
        ax.contour(*axes, density, levels, colors=[color], linewidths=0.8)
    ax.set(xlim=spans[0], ylim=spans[1])
    _label_ticks(ax.xaxis, first)
    _label_ticks(ax.yaxis, second)
    return finish(ax, first.name, second.name)


def _density(axes: list[Array], weights: Array, means: Array, covariances: Array) -> Array:
    density = np.zeros((len(axes[1]), len(axes[0])))
    heights = weights / np.sqrt(np.linalg.det(covariances))
    for height, mean, ((a, b), (_, c)) in zip(
        heights, means, np.linalg.inv(covariances), strict=True
    ):
        x, y = axes[0] - mean[0], axes[1][:, None] - mean[1]
        density += height * np.exp(-0.5 * (a * x * x + 2 * b * x * y + c * y * y))
    return density


def posterior(
    post: Posterior, names: Sequence[str | Marginal], ax: Any, joint: bool = False, **options: Any
) -> Any:
    names = names or [name for name in post.names if all(post[name].shape)]
    items = [post[name] if isinstance(name, str) else name for name in names]
    if joint:
        if len(items) != 2 or any(
            item.shape or item._inferred is not post._inferred for item in items
        ):
            raise ValueError(
                'a joint plot needs two single results, as in `post.plot("a", "b", joint=True)`'
            )
        return _together(items[0], items[1], ax, **options)
    if not items:
        raise ValueError("this posterior has no results to plot")
    if ax is None:
        widest = max(map(_width, items))
        columns = 1 if widest > 5.5 else min(len(items), 3)
        rows = -(-len(items) // columns)
        ax = new_axes(
            rows, columns, (widest, 3 * rows) if columns == 1 else (3.3 * columns, 2.6 * rows)
        ).ravel()
        for spare in ax[len(items) :]:
            spare.remove()
        ax = ax[: len(items)]
    axes = np.ravel(ax)
    if len(axes) not in (1, len(items)):
        raise ValueError(f"{len(items)} plots need one axes or {len(items)}, but got {len(axes)}")
    if len(axes) < len(items) and not axes[0].has_data() and axes[0].get_xscale() != "log":
        options.setdefault("log", all(_is_logarithmic([item], None, None, 0.95) for item in items))
    for item, own in zip(items, np.broadcast_to(axes, len(items)), strict=True):
        named: dict[str, Any] = {"label": item.name} if len(axes) < len(items) else {}
        marginal(item, own, **named | options)
    if len(axes) < len(items) and not any(item.shape for item in items):
        if any(item._univariates[0].has_density for item in items):
            axes[0].set_xscale(axes[0].get_xscale())  # Undoes the ticks of a discrete result.
    return axes[0] if len(axes) == 1 else axes

"""Plots of a posterior: of each result, or of two jointly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.display import regions
from soga.display.axes import (
    finish,
    new_axes,
)
from soga.display.outline import span
from soga.display.plots import FEW_TICKS, is_logarithmic, label_ticks, marginal, width
from soga.graph.forms import UNBOUNDED, Array
from soga.posterior import formulas
from soga.posterior import joint as joints
from soga.posterior.terms import sampled

if TYPE_CHECKING:
    from soga.posterior.marginal import Marginal
    from soga.posterior.posterior import Posterior

_JOINT_DRAWS = 40_000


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
        return together(items[0], items[1], ax, **options)
    if not items:
        raise ValueError("this posterior has no results to plot")
    if ax is None:
        widest = max(map(width, items))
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
        options.setdefault("log", all(is_logarithmic([item], None, None, 0.95) for item in items))
    for item, own in zip(items, np.broadcast_to(axes, len(items)), strict=True):
        named: dict[str, Any] = {"label": item.name} if len(axes) < len(items) else {}
        marginal(item, own, **named | options)
    if len(axes) < len(items) and not any(item.shape for item in items):
        if any(item._univariates[0].has_density for item in items):
            axes[0].set_xscale(axes[0].get_xscale())  # Undoes the ticks of a discrete result.
    return axes[0] if len(axes) == 1 else axes


def together(
    first: Marginal, second: Marginal, ax: Any, color: Any = "C0", log: bool | None = None
) -> Any:
    """Two values: regions that hold 50%, 80% and 95% of the density, and point masses as discs."""
    first, second = (
        item._applied(np.log10, (item,))
        if is_logarithmic([item], None, log, 0.95) and (log or not item.pmf(0))
        else item
        for item in (first, second)
    )
    ax = new_axes(size=(4.6, 4))[0, 0] if ax is None else ax
    spans = np.array([span(first), span(second)])
    axes = np.linspace(spans[:, 0], spans[:, 1], regions.CELLS).T
    (left, right), (bottom, top) = (
        item._bounds[0] if item._univariates[0].has_density else UNBOUNDED
        for item in (first, second)
    )
    is_possible = np.outer(
        (bottom <= axes[1]) & (axes[1] <= top), (left <= axes[0]) & (axes[0] <= right)
    )
    density, draws = None, _spread_draws(first, second)
    if draws is not None:
        density, levels = regions.of_draws(axes, draws, is_possible)
    else:
        both = formulas.together(first._inferred, first._terms + second._terms, first._options)
        block = joints.mixture(both[0].inferred, [own.form for own in both])
        weights, is_point = np.exp(block.log_weights), ~block.factors.any(axis=(1, 2))
        ax.scatter(*block.means[is_point].T, s=600 * weights[is_point], color=color, zorder=3)
        if len(own := np.argsort(-weights * ~is_point)[: min((~is_point).sum(), 2000)]):
            density = regions.of_mixture(axes, weights[own], block.means[own], block.factors[own])
            density *= is_possible
            levels = regions.levels_of(density, density)
    if density is not None:
        for depth, (share, level) in enumerate(zip(regions.SHARES, levels, strict=True), 1):
            ax.contourf(*axes, density, [level, 2 * density.max()], colors=[color], alpha=0.25)
            ax.fill([], [], color=color, alpha=1 - 0.75**depth, linewidth=0, label=f"{share:.0%}")
        ax.contour(*axes, density, np.unique(levels), colors=[color], linewidths=0.8)
    ax.set(xlim=spans[0], ylim=spans[1])
    label_ticks(ax.xaxis, first)
    label_ticks(ax.yaxis, second)
    return finish(ax, first.name, second.name, spans[1, 1])


def _spread_draws(first: Marginal, second: Marginal) -> Array | None:
    """Joint draws, with a count spread between its neighbours. `None` if the stored mixture is the
    better picture: it is the distribution itself, or has point masses to show."""
    owns = [item._univariates[0] for item in (first, second)]
    is_mixture = not first._smooth and first._formulas is None and second._formulas is None
    if is_mixture or not any(own.has_density for own in owns):
        return None
    if any(
        0 < len(own.points) <= (len(own.points) if own.has_density else FEW_TICKS) for own in owns
    ):
        return None
    terms, generator = first._terms + second._terms, np.random.default_rng(0)
    draws = sampled(first._inferred, terms, _JOINT_DRAWS, generator, first._smooth)
    steps = [np.median(np.diff(own.points)) if len(own.points) else 0.0 for own in owns]
    return np.asarray(draws + steps * generator.uniform(-0.5, 0.5, draws.shape))

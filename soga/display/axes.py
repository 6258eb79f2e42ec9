"""Matplotlib axes: making them, their labels and legend, and the height of stems on them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from soga.errors import optional

CURVE, STEMS = "soga curve", "soga stems"
"""The ids of what is drawn, by which a later plot on the same axes finds it."""
_SAME_SCALE = 2.5
"""Densities and probabilities share a scale while their tallest are within this factor."""
_UNNAMED = re.compile(r"_child\d+|_nolegend_")
_MAX_TICKS, _LEVEL_LETTERS = 120, 45
_rooms: WeakKeyDictionary[Any, float] = WeakKeyDictionary()
"""For axes with a legend, the height that was made for it."""


def pyplot() -> Any:
    return optional("matplotlib.pyplot", "Plotting", "matplotlib", "plot")


def new_axes(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.5, 3), **options: Any
) -> Any:
    return pyplot().subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )[1]


def finish(ax: Any, x: str, y: str, top: float | None = None) -> Any:
    """Label axes, with the legend above `top` or the data. Matplotlib would take two dollar signs
    in a name for mathematics, and leave one that starts with an underscore out of the legend."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ours = [line for line in ax.lines if line.get_gid() == CURVE]
    named = [line for line in ours if not _UNNAMED.fullmatch(line.get_label())]
    others = [handle for handle in ax.get_legend_handles_labels()[0] if handle not in ours]
    if handles := named + others:
        legend = ax.legend(
            handles,
            ["."] * len(handles),
            loc="upper right",
            frameon=False,
            ncols=3,
            columnspacing=1,
        )
        for entry, handle in zip(legend.get_texts(), handles, strict=True):
            entry.set(text=handle.get_label(), parse_math=False)
        if top is not None or ax.dataLim.y1 != _rooms.get(ax):
            _make_room(ax, legend, ax.dataLim.y1 if top is None else top)
    return ax


def _make_room(ax: Any, legend: Any, top: float) -> None:
    """Raise the top of the axes until the legend lies above the data."""
    share = min(0.04 + 1.25 * legend.get_window_extent().height / ax.bbox.height, 0.6)
    scale = ax.yaxis.get_transform()
    low, high, top = scale.transform(np.array([*ax.get_ylim(), top]))
    needed = max(high, low + (top - low) / (1 - share))
    if low < high and np.isfinite(needed):
        _rooms[ax] = float(scale.inverted().transform(np.array([needed]))[0])
        ax.update_datalim([(1, _rooms[ax])], updatex=False)  # It then outlasts a user's own plots.
        ax.set_ylim(top=_rooms[ax], auto=None)


def whole_ticks(axis: Any, ticks: Any) -> None:
    """These ticks, or else whole numbers of matplotlib's choice."""
    from matplotlib.ticker import MaxNLocator

    if ticks is not None:
        axis.set_ticks(ticks)
    elif axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def name_ticks(ax: Any, names: Sequence[Any]) -> None:
    """Put names under the places 0, 1, 2 and so on; upright, if they would not fit level."""
    step = -(-len(names) // _MAX_TICKS)
    texts = list(map(str, names[::step]))
    upright = (
        len(texts) * (max(map(len, texts)) + 1)
        > _LEVEL_LETTERS * ax.get_position().width * ax.figure.get_figwidth() / 4
    )
    style = {"rotation": 90, "fontsize": 7 if len(texts) > 20 else None} if upright else {}
    ax.set_xticks(range(0, len(names), step), texts, parse_math=False, **style)


def balance(ax: Any) -> float:
    """Stretch the stems to the height of the curves, if either would flatten the other.

    Gives the height of a probability of 1.
    """
    from matplotlib.transforms import Affine2D

    def tallest(stems: bool) -> float:
        lines = [line for line in ax.lines if (line.get_gid() == STEMS) == stems]
        heights = [
            line.get_ydata() for line in lines if stems or line.get_transform() is ax.transData
        ]
        return float(max((np.nanmax(own, initial=0.0) for own in heights), default=0.0))

    peak, mass = tallest(False), tallest(True)
    if not (peak and mass):
        return 1.0
    stretch = 1.0 if 1 / _SAME_SCALE < peak / mass < _SAME_SCALE else peak / mass
    for artist in (*ax.lines, *ax.collections):
        if artist.get_gid() == STEMS:
            artist.set_transform(Affine2D().scale(1, stretch) + ax.transData)
    ax.dataLim.intervaly = 0, max(peak, mass * stretch)
    ax.autoscale(axis="y")
    return stretch


def probability_axis(ax: Any, stretch: float) -> None:
    """An axis on the right for stretched stems, in place of any earlier one."""
    for child in [child for child in ax.child_axes if child.get_gid() == STEMS]:
        child.remove()
    if stretch != 1:
        right = ax.secondary_yaxis("right", (lambda y: y / stretch, lambda p: p * stretch))
        right.set(gid=STEMS, ylabel="probability of a point")

"""The steps of a model, as source lines beside their distributions."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.display import axes, plots
from soga.display.outline import span
from soga.display.text import shortened
from soga.errors import SogaWarning

if TYPE_CHECKING:
    from soga.inference.steps import Step
    from soga.posterior.posterior import Posterior

_MAX_ROWS, _MAX_COLUMNS = 24, 4
_EXACT, _APPROXIMATE = "C0", "C1"


def strip(steps: Sequence[Step], names: Sequence[str], ax: Any) -> Any:
    axes.pyplot()
    left_out, steps = max(len(steps) - _MAX_ROWS, 0), steps[:_MAX_ROWS]
    with warnings.catch_warnings(action="ignore", category=SogaWarning):  # The notes tell instead.
        rows = [(step, step.posterior) for step in steps]
    found = [
        {n: post[n] for n in post or () if not post[n].shape}
        for _, post in rows
        if post is not None
    ]
    known = list(dict.fromkeys(name for row in found for name in row))
    for name in set(names) - set(known):
        raise KeyError(f"there is no single-valued variable {name!r}; there are {known}")
    random = [name for name in known if any(name in row and row[name].std() for row in found)]
    names = names or (random or known)[:_MAX_COLUMNS]
    if not names:
        raise ValueError("these steps have no single-valued variable to plot")
    if ax is None:
        size, ratios = (4 + 2.1 * len(names), 0.5 + 0.72 * len(rows)), [4] + [2.1] * len(names)
        ax = axes.new_axes(len(rows), 1 + len(names), size, width_ratios=ratios)
    spans = {name: np.array([span(row[name]) for row in found if name in row]) for name in names}

    previous: tuple[Step, Posterior] | None = None
    seen: set[Any] = set()
    for (label, *cells), (step, post) in zip(ax, rows, strict=True):
        new = (
            []
            if post is None
            else [a for a in post.approximations if a not in seen or a.line == step.line]
        )
        seen.update(new)
        note = "never reached" if post is None else _note(step, post, previous)
        label.axis("off")
        source = f"{step.line:>3} {'  ' * step._moment.depth}{shortened(step.source, 50)}"
        label.text(
            0, 0.72, source, family="monospace", fontsize=9, parse_math=False, in_layout=False
        )
        label.text(0.075, 0.4, note, fontsize=8, color="0.45", in_layout=False)
        if new:
            reason = f"approximated: {new[-1].reason}"
            label.text(
                0.075,
                0.1,
                reason,
                fontsize=8,
                color=_APPROXIMATE,
                parse_math=False,
                in_layout=False,
            )
        for name, cell in zip(names, cells, strict=True):
            ends = spans[name][:, 0].min(), spans[name][:, 1].max()
            if post is not None and name in post.names and not post[name].shape:
                few = len(post[name]._mixtures[0][0]) <= 12
                plots.draw(
                    cell, post[name], ends, few, _EXACT if post.exact else _APPROXIMATE, None
                )
                axes.balance(cell)
            cell.set(xlim=ends, yticks=[])
            cell.set_ylim(bottom=0)
            cell.spines[["top", "right", "left"]].set_visible(False)
            cell.tick_params(labelsize=8, labelbottom=step is steps[-1])
            if step is steps[0]:
                cell.set_title(name, fontsize=10, parse_math=False)
        previous = previous if post is None else (step, post)
    if left_out:
        more = f"{left_out:,} more steps: plot a slice, such as steps[{_MAX_ROWS}:]"
        ax[-1][0].text(0, -0.25, more, fontsize=8, style="italic", in_layout=False)
    return ax


def _note(step: Step, post: Posterior, previous: tuple[Step, Posterior] | None) -> str:
    count = math.prod(post._sizes)
    parts = [f"{count:,} component{'s' * (count > 1)}" if count < 10**6 else "independent mixtures"]
    if step._moment.splits:
        parts.append("splits into branches")
    elif previous is not None and step._moment.depth < previous[0]._moment.depth:
        parts.append("branches merge")
    elif step._moment.depth:
        parts.append("this branch only")
    if post.error is not None and post.error > post._options.tolerance:
        parts.append("may be far off")
    return "; ".join(parts)

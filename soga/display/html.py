"""HTML for notebooks. It sets no text or background colour, so it follows the page's theme."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from soga.display import text
from soga.display.outline import outline, span, spans_decades

if TYPE_CHECKING:
    from soga.posterior.marginal import Marginal
    from soga.posterior.posterior import Posterior

_WIDTH, _HEIGHT = 140, 26
_COLOUR = "#3d8bd4"
"""A blue that shows on white and on black."""
_LEFT, _RIGHT = (f'style="text-align:{side};padding:2px 8px"' for side in ("left", "right"))


def _plain(source: str) -> str:
    """Text that neither the browser nor a notebook's MathJax takes for markup."""
    return escape(source).replace("$", "<span>$</span>")


def source_html(source: str) -> str:
    return f'<pre class="tex2jax_ignore" style="line-height:1.35">{_plain(source)}</pre>'


def _picture(marginal: Marginal) -> str:
    log = spans_decades(marginal) and not marginal.pmf(0)
    low, high = span(marginal, log)
    x, density, points, masses = outline(marginal, (low, high), 70, log)
    if log:
        low, high, x, points = np.log(low), np.log(high), np.log(x), np.log(points)
    scale, base, parts = _WIDTH / (high - low), _HEIGHT - 1, []
    if density.any():
        heights = base - density / density.max() * (_HEIGHT - 4) * max(1 - masses.sum(), 0.3)
        curve = "L".join(
            f"{a:.1f} {b:.1f}" for a, b in zip((x - low) * scale, heights, strict=True)
        )
        parts.append(f'<path d="M0 {base}L{curve}V{base}" fill="{_COLOUR}" fill-opacity="0.3"/>')
    if len(points):
        heaviest = np.argsort(-masses)[:_WIDTH]
        tallest = masses.max() / (masses.sum() if density.any() else 1) ** 0.5
        lengths = masses[heaviest] / tallest * (_HEIGHT - 4)
        stems = zip((points[heaviest] - low) * scale, lengths, strict=True)
        path = "".join(f"M{place:.1f} {base}v{-length:.1f}" for place, length in stems)
        parts.append(f'<path d="{path}" stroke-width="{3 if len(points) < 20 else 1}"/>')
    if log:
        parts.append('<text y="9" font-size="9" stroke="none" fill="currentColor">log</text>')
    parts.append(f'<path d="M0 {base}H{_WIDTH}" stroke="currentColor" opacity="0.3"/>')
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" '
        f'stroke="{_COLOUR}" style="vertical-align:middle">{"".join(parts)}</svg>'
    )


def table_html(marginals: Iterable[Marginal]) -> str:
    titles = "".join(f"<th {_RIGHT}>{title}</th>" for title in ["", *text.header(0.95), ""])
    lines = []
    for row in text.rows(marginals, 0.95):
        cells = "".join(f"<td {_RIGHT}>{cell}</td>" for cell in row.cells)
        if len(row.cells) < 2:
            cells = f'<td colspan="5" {_LEFT}>{_plain("".join(row.cells))}</td>'
        picture = "" if row.marginal is None else _picture(row.marginal)
        lines.append(
            f"<tr><th {_LEFT}>{_plain(row.name)}</th>{cells}<td {_LEFT}>{picture}</td></tr>"
        )
    return (
        '<table class="tex2jax_ignore" style="margin-left:0;width:auto;table-layout:auto">'
        f"<thead><tr>{titles}</tr></thead><tbody>{''.join(lines)}</tbody></table>"
    )


def posterior_html(posterior: Posterior) -> str:
    notes = "".join(
        f"<li>{place}: <code>{_plain(source)}</code> {_plain(why)}</li>"
        for place, source, why in text.approximated_lines(posterior)
    )
    table = table_html(posterior[name] for name in posterior.names)
    listed = f'<ul style="margin:0;font-size:90%">{notes}</ul>' * bool(notes)
    if caution := text.caution(posterior):
        table = f"<div><strong>{caution}</strong></div>{table}"
    return f'<div class="tex2jax_ignore">{table}<div>{text.verdict(posterior)}</div>{listed}</div>'

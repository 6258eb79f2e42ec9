"""A posterior as plain text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from soga.graph.forms import UNBOUNDED, Bounds

if TYPE_CHECKING:
    from soga.posterior.marginal import Marginal
    from soga.posterior.posterior import Posterior

_MAX_ITEMS = 12
"""A longer array shows its first and last few items."""
_MAX_LINES = 8


class Text(str):
    """A string that shows as itself at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


class Row(NamedTuple):
    name: str
    cells: list[str]
    marginal: Marginal | None = None


def shortened(source: str, length: int) -> str:
    return source if len(source) <= length else source[: length - 3] + "..."


def number(value: float, scale: float, bounds: Bounds = UNBOUNDED) -> str:
    """As `_rounded`, with more digits where rounding would cross a bound."""
    longer = (f"{value:.{digits}g}" for digits in range(4, 18))
    texts = chain([_rounded(value, scale)], longer)
    return next((t for t in texts if bounds[0] <= float(t) <= bounds[1]), _rounded(value, scale))


def _rounded(value: float, scale: float) -> str:
    """A number with as many digits as a spread of `scale` makes meaningful."""
    if not scale or not math.isfinite(value):
        return f"{value:.6g}"
    if not 1e-5 < max(abs(value), scale) < 1e9:
        return f"{value:.4g}"
    decimals = min(max(3 - math.floor(math.log10(scale)), 0), 9)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def header(confidence: float) -> list[str]:
    return ["mean", "std", f"{50 - 50 * confidence:g}%", "50%", f"{50 + 50 * confidence:g}%"]


def rows(marginals: Iterable[Marginal], confidence: float) -> Iterator[Row]:
    for marginal in marginals:
        size = math.prod(marginal.shape)
        for place in range(size):
            if size > _MAX_ITEMS and 5 <= place < size - 3:
                if place == 5:
                    yield Row(f"... {size - 8} more", [])
                continue
            index = tuple(map(int, np.unravel_index(place, marginal.shape)))
            yield _row(marginal._taken(index) if index else marginal, confidence)


def _row(item: Marginal, confidence: float) -> Row:
    labels = item._result.labels
    if labels is not None:
        chances = sorted(
            ((item.pmf(label), i) for i, label in enumerate(labels)), key=lambda pair: -pair[0]
        )
        shown = [f"{labels[i]!r}: {chance:.4g}" for chance, i in chances[:6] if chance]
        return Row(item.name, [", ".join(shown + ["..."] * (len(chances) > 6))], item)
    quantiles = item.ppf([0.5 - confidence / 2, 0.5, 0.5 + confidence / 2])
    discrete = not item._univariates[0].has_density
    scale = item.std() if discrete else min(item.std(), quantiles[2] - quantiles[0]) or item.std()
    bounds = item._solved[0].bounds if item._options.order == "auto" else UNBOUNDED
    cells = [number(item.mean(), scale, bounds), number(item.std(), scale)]
    cells += [number(q, 0.0 if discrete else scale, bounds) for q in quantiles]
    return Row(item.name, cells, item)


def table(marginals: Iterable[Marginal], confidence: float) -> str:
    body = list(rows(marginals, confidence))
    if any(len(row.cells) > 1 for row in body):
        body.insert(0, Row("", header(confidence)))
    full = [row.cells for row in body if len(row.cells) > 1]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    name_width = max((len(row.name) for row in body), default=0)
    lines = []
    for row in body:
        cells = row.cells if len(row.cells) < 2 else map(str.rjust, row.cells, widths)
        lines.append("  ".join([row.name.ljust(name_width), *cells]).rstrip())
    return "\n".join(lines)


def verdict(posterior: Posterior) -> str:
    """One line: whether the result is exact, its size and its evidence."""
    sizes, error = posterior._sizes, posterior.error
    count = f"{sizes[0]:,} components" if sizes else "1 component"
    if len(sizes) > 1:
        count = f"{len(sizes)} independent mixtures of up to {max(sizes):,} components"
    if posterior.exact:
        quality = "Exact"
    elif error is None:
        quality = f"Approximate (order {posterior._options.order}, error not estimated)"
    elif math.isinf(error):
        quality = "Approximate (error unknown, may be large)"
    else:
        quality = (
            f"Approximate (error {'under 0.001' if error < 1e-3 else f'about {error:.1g}'} std)"
        )
    if error is not None and not posterior._checked:
        quality = quality.replace(")", ", not checked against the true density)")
    evidence = posterior.log_evidence
    return f"{quality}; {count}" + (
        "" if evidence is None else f"; log evidence {round(evidence, 4) + 0.0:.8g}"
    )


def caution(posterior: Posterior) -> str:
    """The line that a table opens with if it is not to be trusted, or else nothing."""
    if posterior.error is None or posterior.error <= posterior._options.tolerance:
        return ""
    return "UNRELIABLE: the error is above the tolerance. The warning says why, and what helps."


def approximated_lines(posterior: Posterior) -> list[tuple[str, str, str]]:
    """`(place, source, reasons)` for each line that approximated, and for each remark."""
    reasons: dict[tuple[str, int, str], list[str]] = {}
    for item in posterior.approximations:
        reasons.setdefault((item.file, item.line, item.source), []).append(item.reason)
    lines = [
        (f"line {line}", source, "; ".join(why))
        for (_, line, source), why in sorted(reasons.items())
    ]
    if len(lines) > _MAX_LINES:
        lines[_MAX_LINES:] = [(f"{len(lines) - _MAX_LINES} more", "", "see `.approximations`")]
    return lines + [(f"line {site.line}", site.source, text) for site, text in posterior._remarks]


def posterior_text(posterior: Posterior, confidence: float) -> str:
    notes = [
        f"  {place}: {source}  # {why}" for place, source, why in approximated_lines(posterior)
    ]
    body = table((posterior[name] for name in posterior.names), confidence) or "(no results)"
    return "\n".join(filter(None, [caution(posterior), body, verdict(posterior), *notes]))


def marginal_text(marginal: Marginal) -> str:
    return table([marginal], 0.95)

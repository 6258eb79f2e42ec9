"""The order in which Gaussian unknowns are eliminated, and where each entry of a matrix is kept.

Groups, series and maps make a sparse core. What they share, and any crossed grouping, is a dense
border. The last row and column belong to a constant 1, so that one matrix holds a whole quadratic.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from soga.graph.forms import Array
from soga.linalg.band import Band

_ALL_DENSE = 24
"""Up to this many unknowns, looking for a core costs more than it saves."""
_SPARSE_CROSSING, _MAX_TOP = 100, 4000
"""Between so many levels of a second grouping, its links to the first may be kept sparse."""
_WIDE = 32
"""A wider band may be dearer than a tree."""


class Core(Protocol):
    """Sparse symmetric matrices of one pattern. They and their lower factors are `(N, entries)`."""

    @property
    def length(self) -> int: ...
    @property
    def entries(self) -> int: ...
    @property
    def flops(self) -> float: ...

    def diagonal(self, values: Array) -> Array: ...

    def pairs(self) -> tuple[Array, Array]:
        """The two unknowns of each entry."""

    def place(self, first: Array, second: Array) -> Array:
        """The entry of unknowns `first <= second`, or -1."""

    def factored(self, values: Array) -> tuple[Array, Array]:
        """The factors, and which of them failed."""

    def solved(self, factors: Array, values: Array, transposed: bool) -> Array:
        """`values (N, length, k)` divided by the factors, or by their transposes."""

    def inverse(self, factors: Array) -> Array:
        """The entries of the matrices' inverses."""

    def products(self, left: Array, right: Array) -> Array:
        """The entries of `left @ right.T`, for `(N, length, k)` each."""


class Layout(NamedTuple):
    """A matrix is stored flat: the core, the cross block, the corner's upper half, and then any
    long rows as they are."""

    places: Array
    """Where each unknown, and last the constant, lies in the order of elimination."""
    core: Core
    long_rows: int = 0

    @property
    def length(self) -> int:
        return self.core.length

    @property
    def border(self) -> int:
        return len(self.places) - 1 - self.length

    @property
    def entries(self) -> int:
        return self.core.entries + len(self.places) * (self.border + 1)

    @property
    def size(self) -> int:
        return self.entries + self.long_rows * len(self.places)

    @property
    def flops(self) -> float:
        across = self.border + 1
        crossing = across * (2 * self.core.entries + self.length * across)
        return self.core.flops + crossing + self.border**3 / 3

    def pairs(self) -> tuple[Array, Array]:
        """The two places of each entry."""
        first, second = self.core.pairs()
        row, column = np.divmod(np.arange(self.entries - self.core.entries), self.border + 1)
        return np.append(first, row), np.append(second, self.length + column)

    def index(self, first: Array, second: Array) -> Array:  # type: ignore[override]
        """The flat index of the entries at places `first <= second`; -1 if there is none."""
        outer = self.core.entries + first * (self.border + 1) + second - self.length
        return np.where(second < self.length, self.core.place(first, second), outer)

    @staticmethod
    def of(count: int, pattern: Any) -> Layout:
        """The cheapest of a few layouts for the normal equations of rows `pattern() (R, n)`."""
        best = Layout(np.arange(count + 1), Band(0, 0))
        if count <= _ALL_DENSE:
            return best
        rows = pattern()
        links = sparse.csr_array(rows.T @ rows)
        degrees = np.diff(links.indptr)
        order = np.argsort(-degrees, kind="stable")
        drops = (degrees[order[:-1]] + 1) / (degrees[order[1:]] + 1)
        gaps = np.argsort(-drops)[:4]
        for border in sorted([0] * bool(drops.max() < 8) + list(gaps[drops[gaps] > 1.3] + 1)):
            if (count - border) * border**2 + border**3 / 3 < best.flops:
                best = min(best, _bordered(links, order[:border]), key=lambda own: own.flops)
        if best.flops > 2000 * count:
            best = min(best, *_crossed(links, order[::-1]), key=lambda own: own.flops)
        return best


def _crossed(links: Any, order: Array) -> list[Layout]:
    """For crossed groupings: first come unknowns that share no row, taken in some order."""
    count = links.shape[0]
    taken, free = np.zeros(count, bool), np.ones(count, bool)
    for unknown in order.tolist():
        if free[unknown]:
            taken[unknown] = True
            free[links.indices[links.indptr[unknown] : links.indptr[unknown + 1]]] = False
    layouts, order = [_bordered(links, np.flatnonzero(~taken))], np.argsort(~taken, kind="stable")
    if _SPARSE_CROSSING < count - taken.sum() < _MAX_TOP:
        from soga.linalg.tree import Tree

        tree = Tree.of_leaves(links[order][:, order], int(taken.sum()))
        layouts.append(Layout(np.append(np.argsort(order), count), tree))
    return layouts


def _bordered(links: Any, border: Array) -> Layout:
    count = links.shape[0]
    inside = np.setdiff1d(np.arange(count), border)
    core, order = _core(links[inside][:, inside].tocoo() if len(border) else links.tocoo())
    return Layout(np.argsort(np.concatenate([inside[order], border, [count]])), core)


def _core(links: Any) -> tuple[Core, Array]:
    """And the order of its unknowns."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    length = links.shape[0]
    band, order = Band(length, int(np.abs(links.row - links.col).max(initial=0))), np.arange(length)
    if band.width > 1:
        other = reverse_cuthill_mckee(sparse.csr_matrix(links), symmetric_mode=True)
        ranks = np.argsort(other)
        if (width := int(np.abs(ranks[links.row] - ranks[links.col]).max())) < band.width:
            band, order = Band(length, width), other
    # The band of a map is about the root of its size. Links made at random fill any factor.
    if _WIDE < band.width < 8 * length**0.5 and links.nnz < length * band.width / 2:
        from soga.linalg.tree import Tree

        if (found := Tree.of(links))[0].flops < band.flops:
            return found
    return band, order

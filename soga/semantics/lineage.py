"""Which components became which, so that posterior weight can be traced back to any node."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from soga.graph.forms import Array
from soga.semantics.block import ORIGIN, Block


class Lineage:
    """Components carry an id, and copies keep it. Id 0 has no history worth following."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self._count = 1
        self._edges: list[tuple[Array, Array, Array | float]] = []
        self._ends: list[tuple[Array, Array]] = []

    def _renumbered(self, block: Block) -> tuple[Block, Array]:
        ids = np.arange(self._count, self._count + len(block))
        self._count += len(block)
        tags = block.tags.copy()
        tags[:, ORIGIN] = ids
        return replace(block, tags=tags), ids

    def marked(self, block: Block) -> tuple[Block, Array]:
        """The block with an id of its own for each component, and those ids."""
        marked, ids = self._renumbered(block)
        self._edges.append((ids, block.tags[:, ORIGIN].copy(), 1.0))
        return marked, ids

    def joined(self, joint: Block, parts: list[Block], indices: list[Array]) -> Block:
        """A product of blocks, in which each component descends from one of every part."""
        if not self.enabled:
            return joint
        origins = [
            part.tags[index, ORIGIN]
            for part, index in zip(parts, indices, strict=True)
            if part.tags[:, ORIGIN].any()
        ]
        if len(origins) < 2:
            return joint  # The product adds tags, so a single history has carried over.
        joint, ids = self._renumbered(joint)
        self._edges += [(ids, origin, 1.0) for origin in origins]
        return joint

    def merged(self, merged: Block, origins: Array, groups: Array, shares: Array) -> Block:
        """A block whose component `groups[i]` has a share `shares[i]` from id `origins[i]`."""
        if not self.enabled or (merged.tags[groups, ORIGIN] == origins).all():
            return merged
        merged, ids = self._renumbered(merged)
        self._edges.append((ids[groups], origins, shares))
        return merged

    def finish(self, block: Block, weights: Array) -> None:
        """Record the posterior weights of a block that nothing more will change."""
        if self.enabled:
            self._ends.append((block.tags[:, ORIGIN], weights))

    def posterior(self) -> Array:
        """The posterior weight of every id."""
        mass = np.zeros(self._count)
        for ids, weights in self._ends:
            np.add.at(mass, ids, weights)
        for children, parents, shares in reversed(self._edges):
            np.add.at(mass, parents, mass[children] * shares)
        return mass

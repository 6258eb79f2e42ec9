"""What the rules of one pass over a graph share: settings, bookkeeping and size control."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soga.errors import Site, over_limit
from soga.graph import liveness
from soga.graph.nodes import Graph, Kind, Node
from soga.options import DEFAULT_COMPONENTS, Options
from soga.reasons import Note, Reason
from soga.semantics import merging, pruning
from soga.semantics.block import DENSITIES, Block, product

_UNREDUCED_STATES = 2**17
"""Purely discrete mixtures are left alone up to this size."""
_MAX_GROUPED = 100_000
"""Each state of the protected values keeps a few components, up to this many in all."""
_HEADROOM = 32
"""A product of blocks may be this many times the limit, since it is not kept for long."""


class OutOfWork(Exception):
    """A pass would cost more than it was allowed."""


@dataclass
class Settings:
    options: Options
    tail_depth: float
    """Endless counts are cut where a probability of `exp(-tail_depth)` remains."""
    size: int
    """The number of components to reduce to, once a mixture is approximate or too large."""
    order: int = 2
    """The order of the moments that are matched, outside a block that sets its own."""
    unreduced: int = DEFAULT_COMPONENTS
    """How large an approximate mixture may grow before it is first reduced."""
    prunes_by_means: bool = True
    """Whether a prune node uses SOGAprune's cost, and not Runnalls' bound."""
    max_work: float = math.inf


class Run:
    def __init__(self, graph: Graph, settings: Settings) -> None:
        self.graph, self.settings = graph, settings
        self.options = settings.options
        self.node: Node = Node(graph.site, None, -1, ())
        self.dying: Collection[int] = ()
        """The variables that nothing reads after the current node."""
        self.notes: dict[Note, None] = {}
        self.abandoned: dict[Site, float] = {}
        """The share of the mass that was still looping, or lay beyond the end of a count."""
        self.heavy_tails: list[Site] = []
        self.reduced = False
        self.work = 0.0
        """Roughly in microseconds, but a count: the same call always does the same work."""

    @cached_property
    def protected(self) -> set[int]:
        return liveness.protected(self.graph)

    @cached_property
    def structural(self) -> set[int]:
        return liveness.protected(self.graph, returned=False)

    @property
    def order(self) -> int:
        """The order to match at the current node."""
        return self.node.site.order or self.settings.order

    def approximated(self, block: Block, reason: Reason, detail: str = "") -> Block:
        """Record that the current node approximated."""
        self.notes[Note(self.node.site, reason, detail)] = None
        block = block.replaced(block.means, block.factors)
        block.roughness += 1
        return block

    def spend(self, work: float) -> None:
        self.work += work
        if self.work > self.settings.max_work:
            raise OutOfWork

    def check_size(self, count: float, cells: float) -> None:
        """Refuse a block of `count` components with `cells` numbers in each, if it is too large."""
        too_many = count > self.options.max_states
        too_large = 8 * count * cells > self.options.max_memory
        if too_many:
            raise over_limit(
                f"the model has over {self.options.max_states:,} distinct states here",
                "max_states",
                self.options.max_states,
                "Return, and keep, fewer discrete values that depend on each other.",
            )
        if count * cells > 30 * self.settings.max_work:
            raise OutOfWork
        if too_large:
            raise over_limit(
                f"{count:,.0f} components need {8e-9 * count * cells:.1f} GB here",
                "max_memory",
                self.options.max_memory,
                "Lower `max_components`, or return fewer values.",
            )

    def expanded(self, block: Block, parents: np.ndarray) -> Block:
        """`block.take(parents)`, if that is not too large."""
        _, size, width = block.factors.shape
        self.check_size(len(parents), (size + 1) * (width + 2))
        return block.take(parents)

    def limit(self, block: Block) -> int:
        """How many components a block may keep."""
        if not block.roughness and not self.reduced:
            default = DEFAULT_COMPONENTS if block.factors.shape[2] else _UNREDUCED_STATES
            return self.options.max_components or default
        if not block.factors.shape[2] and not self.options.max_components:
            return _UNREDUCED_STATES
        if self.reduced:
            return self.settings.size
        return self.options.max_components or self.settings.unreduced

    def bounded(self, block: Block) -> Block:
        """A block that is within its limit, and so ready to be split again."""
        if len(block) <= 4 and not self.options.max_components:
            return block
        return self.reduce(block, self.settings.size) if len(block) > self.limit(block) else block

    def reduce(self, block: Block, size: int) -> Block:
        """Merge down to `size` components, as far as protected values allow."""
        groups = self.groups(block, self.protected)
        count, cap = int(groups.max()) + 1, self.options.max_components
        if cap and count > cap:
            discrete = self.groups(block, self.protected, atoms=False).max() + 1
            if discrete > cap:
                raise over_limit(
                    f"the discrete values alone have {discrete:,} states here",
                    "max_components",
                    cap,
                    "Merging them would give wrong answers.",
                )
        if not cap:
            size = max(size, min(2 * count, _MAX_GROUPED))
        if len(block) <= max(size, count):
            return block
        self.reduced = True
        self.spend(600 + len(block) * (6 + block.factors[0].size / 4))
        merged = merging.collapse(block, pruning.runnalls_labels(block, groups, size))
        return self.approximated(merged, Reason.MERGED)

    def groups(self, block: Block, kept: set[int], atoms: bool = True) -> np.ndarray:
        """Labels that differ between components that must not be merged."""
        keys = [block.tags[:, DENSITIES]]
        for variable, column in block.columns.items():
            if variable in kept:
                keys.append(block.means[:, column])
            elif atoms and self.graph.kinds[variable] is Kind.MIXED:
                is_point = ~np.asarray(block.factors[:, column].any(axis=1))
                values = np.where(is_point, block.means[:, column], np.inf)
                keys.append(values if len(np.unique(values)) <= 4 else is_point)
        return merging.group_labels(np.column_stack(keys))

    def join(self, blocks: list[Block]) -> Block:
        """The product of independent blocks, reduced on the way if it would be too large."""
        small = [block for block in blocks if len(block) == 1]
        large = sorted((block for block in blocks if len(block) > 1), key=len)
        if len(large) < 2:
            return self._product(blocks)
        joint = self.bounded(large[0])
        for block in map(self.bounded, large[1:]):
            room = _HEADROOM * max(self.limit(joint), self.limit(block))
            if len(joint) * len(block) > room:
                if len(block) ** 2 > room:
                    block = self.reduce(block, math.isqrt(room))
                joint = self.reduce(joint, max(room // len(block), 1))
            joint = self._product([joint, block])
        return self._product([joint, *small]) if small else joint

    def _product(self, blocks: list[Block]) -> Block:
        size, width = (sum(block.factors.shape[axis] for block in blocks) for axis in (1, 2))
        self.check_size(math.prod(map(len, blocks)), size * (width + 1))
        return product(blocks)

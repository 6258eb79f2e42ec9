"""The paper's SOGA and `node_semantics`: each node in turn acts on the mixture of its inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from soga.errors import Site, SogaError, ZeroEvidenceError, out_of_range
from soga.graph import nodes
from soga.graph.liveness import lifetimes
from soga.graph.nodes import (
    OBSERVATIONS,
    Abandon,
    Assign,
    Factor,
    Graph,
    Node,
    Prune,
    Require,
    Select,
)
from soga.options import DEFAULT_COMPONENTS
from soga.reasons import Reason
from soga.semantics import apply_rule, approx_trunc, draws, likelihoods, pruning
from soga.semantics.block import (
    DENSITIES,
    EMPTY,
    SEEN,
    Block,
    log_sum,
    merge_dist,
    norms,
    triangular,
)
from soga.semantics.merging import collapse, merge_identical
from soga.semantics.run import Run, Settings

_NODE_WORK = 100.0
"""The fixed cost of a node, in the units of `Run.work`."""
_MAX_SOGA_PRUNE = 10_000
"""The paper's pruning takes quadratic time, so Runnalls' replaces it beyond this size."""


def prune(run: Run, node: Prune, block: Block) -> Block:
    """A prune node. Discrete values that later nodes need are never blurred."""
    if len(block) <= node.size:
        return block
    groups, by_means = run.groups(block, run.protected), run.settings.prunes_by_means
    if by_means or groups.max() >= node.size:
        groups = run.groups(block, run.structural, atoms=False)
    cost = (
        pruning.soga_prune
        if by_means and len(block) <= _MAX_SOGA_PRUNE
        else pruning.runnalls_labels
    )
    return run.approximated(collapse(block, cost(block, groups, node.size)), Reason.PRUNED)


NODE_SEMANTICS: dict[type, Callable[[Run, Any, Block], Block]] = {
    nodes.Assign: apply_rule.assign,
    nodes.Linear: apply_rule.linear,
    nodes.Select: apply_rule.select,
    nodes.Product: apply_rule.product,
    nodes.Apply: apply_rule.apply,
    nodes.Given: apply_rule.given,
    nodes.Draw: draws.draw,
    nodes.Floor: approx_trunc.floor,
    nodes.Test: approx_trunc.test,
    nodes.Observe: approx_trunc.observe,
    nodes.Weigh: likelihoods.weigh,
    nodes.Prune: prune,
}


class Outcome(NamedTuple):
    parts: dict[int, Factor]
    """For each returned variable, the mixture that holds it."""
    log_evidence: float
    run: Run
    outweighed: Site | None
    """An observation whose path lost, by the rule of densities, to one that observed less."""


class Engine(Run):
    """Independent variables live in separate blocks, until a node joins them."""

    def __init__(self, graph: Graph, settings: Settings) -> None:
        super().__init__(graph, settings)
        self._homes: dict[int, list[Block]] = {}
        """For each live variable, a cell that holds its block."""
        self._log_evidence = 0.0
        self._last_in_branch: Site | None = None
        self._outweighed: Site | None = None

    def evaluate(self, advance: Callable[[int, int], None]) -> Outcome:
        """Run the graph. `advance(done, total)` is called now and then."""
        steps = self.graph.nodes
        try:
            with np.errstate(all="ignore"):
                for done, step in enumerate(zip(steps, *lifetimes(self.graph), strict=True)):
                    advance(done, len(steps))
                    self._step(*step)
                parts = self._results()
        except SogaError as error:
            vars(error)["abandoned"] = self.abandoned  # More turns of a loop may cure it.
            raise error.at(self.node.site) from None
        return Outcome(parts, self._log_evidence, self, self._outweighed)

    def _step(self, node: Node, inputs: Collection[int], dying: list[int]) -> None:
        self.node, self.dying = node, dying
        if type(node) is Prune:
            inputs = [*inputs, *(v for v, (block,) in self._homes.items() if len(block) > 1)]
        home = self._gather(inputs)
        block = self._guarded(node, home[0])
        if not len(block):
            if not np.isfinite(norms(home[0].factors)).all():
                raise out_of_range("a value has overflowed by here")
            raise ZeroEvidenceError(
                "this observation is impossible, given the model and the observations before it",
                "Check the data, or allow for noise, as in `observe(gauss(x, sigma) == y)`.",
            )
        self.spend(_NODE_WORK + len(block) * 0.15 + block.factors.size * 0.01)
        for variable in node.outputs():
            self._homes[variable] = home
        if dying:
            for variable in dying:
                del self._homes[variable]
            block = block.without(dying)
            if len(block) > 1 and block.columns:
                block = merge_identical(block)
        home[0] = block
        if not block.columns:
            self._finished(block)

    def _gather(self, variables: Iterable[int]) -> list[Block]:
        """One cell whose block holds all of `variables`. Those not seen before are noise."""
        homes, fresh = {}, []
        for variable in variables:
            if variable in self._homes:
                homes[id(self._homes[variable])] = self._homes[variable]
            else:
                fresh.append(variable)
        cells = sorted(homes.values(), key=lambda cell: -len(cell[0].columns))
        home = cells[0] if cells else [EMPTY]
        if len(cells) > 1:
            home[0] = self.join([cell[0] for cell in cells])
            self._homes.update(
                {variable: home for cell in cells[1:] for variable in cell[0].columns}
            )
        if fresh:
            count, size, width = home[0].factors.shape
            self.check_size(count, (size + len(fresh)) * (width + len(fresh)))
            home[0] = home[0].extended(
                fresh, np.zeros((count, len(fresh))), None, np.eye(len(fresh))
            )
            self._homes.update(dict.fromkeys(fresh, home))
        return home

    def _guarded(self, node: Node, block: Block) -> Block:
        """Apply a node's rule to the components in which its guard holds."""
        if node.guard is None:
            return self._applied(node, block, block)
        holds = block.value(node.guard) != 0
        if type(node) in (Assign, Select):
            block = self._applied(node, block, block)  # These arrays are new, so may be changed.
            block.means[~holds, -1] = block.factors[~holds, -1] = 0.0
            return block
        inside, outside = (block.where(mask) for mask in (holds, ~holds))
        for variable in node.outputs():
            outside = outside.defined(variable, np.zeros(len(outside)))
        if not len(inside):
            return outside
        if isinstance(node, OBSERVATIONS):
            inside.tags[:, SEEN] += 1
            before = inside.tags[:, DENSITIES].max()
        inside = self._applied(node, inside, block)
        if isinstance(node, OBSERVATIONS) and inside.tags[:, DENSITIES].max(initial=0) > before:
            self._last_in_branch = node.site
        return merge_dist([inside, outside])

    def _applied(self, node: Node, block: Block, whole: Block) -> Block:
        if type(node) is Require:
            return apply_rule.require(self, node, block, log_sum(whole.log_weights))
        if type(node) is Abandon:
            share = math.exp(log_sum(block.log_weights) - log_sum(whole.log_weights))
            self.abandoned[node.site] = self.abandoned.get(node.site, 0.0) + share
            return block.take(np.arange(0))
        return NODE_SEMANTICS[type(node)](self, node, block)

    def _finished(self, block: Block) -> Block:
        """Normalise a block that nothing more will change. Point masses beat densities."""
        if not np.isfinite(norms(block.factors).sum() + block.means.sum()):
            raise out_of_range("a value has overflowed by here")
        if len(block) == 1:
            total = float(block.log_weights[0])
        else:
            densities, seen = block.tags[:, DENSITIES], block.tags[:, SEEN]
            fewest = densities == densities.min()
            if not fewest.all():
                if seen[~fewest].min() > seen[fewest].min():
                    self._outweighed = self._last_in_branch
                block = block.where(fewest)
            total = log_sum(block.log_weights)
        self._log_evidence += total
        return block.weighed(-total)

    def _results(self) -> dict[int, Factor]:
        for variable in self.graph.returned() - self._homes.keys():
            self._gather([variable])
        blocks = list({id(home): home[0] for home in self._homes.values()}.values())
        blocks = [self._finished(block) for block in blocks]
        limit = self.options.max_components
        parts = {}
        for block in sorted(blocks, key=len):
            if len(block) > (limit or (DEFAULT_COMPONENTS if block.factors.shape[2] else math.inf)):
                block = self.reduce(block, limit or DEFAULT_COMPONENTS)
            factors = triangular(block.factors)
            part = Factor(block.columns, block.log_weights, block.means, factors)
            parts.update(dict.fromkeys(block.columns, part))
        return parts

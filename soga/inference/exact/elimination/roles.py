"""Which draws are eliminated, and how. The rest are the outer unknowns, which get integrated."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from soga.distributions.families import FLAT, GAUSS, Continuous, Discrete
from soga.graph.dataflow import Partition, ancestors, changed, definitions
from soga.graph.forms import INF, UNBOUNDED, Form
from soga.graph.nodes import Assign, Draw, Graph, Kind, Node, Observe, Product, Select, Weigh
from soga.rewrites import rows

_SHARED_AXES = 3
"""An array of observations stays whole if all of its rows together read this few summed draws."""


_RESTARTS = 8


class Strategy(NamedTuple):
    gaussians: bool = True
    """Eliminate the Gaussian draws that enter linearly."""
    sums: bool = True
    """Sum out the discrete draws."""
    gaussians_first: bool = False
    """Where one kind stands in the way of the other, leave the discrete draw outer."""
    sites: bool = False
    """Also eliminate Gaussians under other likelihoods, by expectation propagation."""
    outer: frozenset[int] = frozenset()
    """Variables that are not eliminated, though they could be."""


class Site(NamedTuple):
    """Nodes that read the Gaussian unknowns only through `form`, row by row."""

    form: Form
    nodes: list[Node]


class Roles(NamedTuple):
    nodes: list[Node]
    """Those of the outer program."""
    outer: list[int]
    summed: set[int]
    scoped: set[int]
    """The variables that depend on summed draws."""
    linear: set[int]
    """The variables that are affine in eliminated Gaussians."""
    linear_nodes: list[Node]
    sites: list[Site]
    priors: list[Draw]
    """Non-Gaussian draws that could be eliminated, if each were a Gaussian times a likelihood."""


def sources(graph: Graph, nodes: Iterable[Node]) -> list[int]:
    """The draws of some nodes, in order."""
    found: dict[int, None] = {}
    kinds, noise = graph.kinds, Kind.NOISE
    for node in nodes:
        found.update({v: None for v in node.inputs() if kinds[v] is noise})
        if type(node) is Draw:
            found[node.out] = None
    return list(found)


def _descendants(nodes: list[Node], roots: set[int]) -> set[int]:
    found = set(roots)
    for node in nodes if roots else ():
        if not found.isdisjoint(node.inputs()):
            found.update(node.outputs())
    return found


def _row_variables(node: Any, among: Any) -> list[frozenset[int]]:
    """For each row of an observation, which of some variables it reads."""
    from soga.graph.sparse import SparseForm

    forms = node.forms if node.guard is None else (*node.forms, node.guard)
    shared = [v for f in forms if not f.is_array for v in f.terms if v in among]
    found: list[list[int]] = [list(shared) for _ in range(rows.row_count(node))]
    for form in node.forms:
        if form.is_array:
            for row, variable, _ in zip(
                *(a.tolist() for a in SparseForm.of(form).entries()), strict=True
            ):
                if variable in among:
                    found[row].append(variable)
    return list(map(frozenset, found))


def _is_array(node: Node) -> bool:
    return any(form.is_array for form in node.forms)


def _parted(nodes: list[Node], summed: set[int], singly: bool) -> list[Node]:
    """With arrays of observations parted, so that no table has the axes of all their rows."""
    roots = {v: frozenset([v]) for v in summed}
    result: list[Node] = []
    for node in nodes:
        read = frozenset[int]().union(*[roots[v] for v in node.inputs() if v in roots])
        if read and node.outputs():
            few = frozenset(sorted(read)[-_SHARED_AXES - 1 :])
            roots.update({v: few | roots.get(v, few) for v in node.outputs()})
        if not _is_array(node) or len(read) <= (0 if singly else _SHARED_AXES):
            result.append(node)
            continue
        assert isinstance(node, Observe | Weigh)
        groups: dict[Hashable, list[int]] = {}
        for row, own in enumerate(_row_variables(node, roots)):
            groups.setdefault(
                row if singly else frozenset[int]().union(*map(roots.__getitem__, own)), []
            ).append(row)
        whole = changed(node, forms=tuple(rows.sparse_if_array(form) for form in node.forms))
        result += [
            whole.rows(own[0] if len(own) == 1 else np.array(own)) for own in groups.values()
        ]
    return result


class _Analysis:
    """Finds the Gaussians that enter linearly, by giving up on one after another."""

    def __init__(
        self, graph: Graph, nodes: list[Node], strategy: Strategy, summed: set[int]
    ) -> None:
        self.graph, self.nodes, self.strategy, self.summed = graph, nodes, strategy, summed
        self.defined = definitions(nodes)
        self.readers = Counter(variable for node in nodes for variable in node.inputs())
        kept = ancestors(nodes, strategy.outer, ()) if strategy.outer else []
        self.outer = set(strategy.outer).union(*[(node.out, *node.inputs()) for node in kept])
        self.sizes: dict[int, int] = {}
        """For each linear variable, about how many draws it is made of."""
        self.labels: dict[int, Form] = {}
        """For each function of one linear form, that form."""
        self.scoped: set[int] = set()
        self.linear_nodes: list[Node] = []
        self.site_nodes: dict[Node, Form] = {}

    def run(self, draws: list[int]) -> None:
        noises = [v for v in draws if self.graph.kinds[v] is Kind.NOISE]
        state, restarts = None, 0
        while state != (state := (len(self.outer), len(self.summed))):
            self.sizes = dict.fromkeys([v for v in noises if v not in self.outer], 1)
            self.scoped, self.labels = _descendants(self.nodes, self.summed), {}
            self.linear_nodes, self.site_nodes = [], {}
            for node in self.nodes:
                self._visit(node)
                # A function of what was just given up is no site, and must not pass for one.
                if self.labels and len(self.outer) > state[0] and restarts < _RESTARTS:
                    restarts += 1
                    break

    def _part(self, form: Form) -> Form | None:
        """The terms of a form that are linear. An array keeps them all."""
        if self.sizes.keys().isdisjoint(form.terms):
            return None
        return (
            form
            if form.is_array
            else Form({v: c for v, c in form.terms.items() if v in self.sizes})
        )

    def _worth(self, form: Form) -> tuple[int, int]:
        own = [v for v in form.terms if v in self.sizes]
        return sum([self.sizes[v] for v in own]), -max([self.readers[v] for v in own], default=0)

    def _give_up(self, variables: Iterable[int]) -> None:
        pending = list(variables)
        while pending:
            if self.sizes.pop(variable := pending.pop(), None) is not None:
                self.outer.add(variable)
                pending += self.defined[variable].inputs() if variable in self.defined else ()

    def _stop_summing(self, variables: Iterable[int]) -> None:
        pending = list(variables)
        while pending:
            if (variable := pending.pop()) in self.scoped:
                self.scoped.remove(variable)
                self.summed.discard(variable)
                pending += self.defined[variable].inputs() if variable in self.defined else ()

    def _visit(self, node: Any) -> None:
        kind, read = type(node), node.inputs()
        labels = [self.labels[v] for v in read if v in self.labels] if self.labels else []
        if kind is Draw:
            self._give_up(v for form in (*node.forms, *labels) for v in form.terms)
            family = node.family
            suits = family in (GAUSS, FLAT) or (self.strategy.sites and _is_plain_prior(node))
            if not suits or node.out in self.outer:
                return
        elif not labels and self.sizes.keys().isdisjoint(read):
            return
        if kind is Product and all(map(self._part, node.forms)):
            self._give_up(min(node.forms, key=self._worth).terms)
        is_linear = not labels and (
            kind in (Assign, Product, Select, Draw) or self._is_measurement(node)
        )
        if is_linear and not self.scoped.isdisjoint(read):
            if self.strategy.gaussians_first:
                self._stop_summing(read)
            is_linear = self.scoped.isdisjoint(read)
        if is_linear and kind is Observe and self._part(node.forms[1]):
            is_linear = not self.strategy.sites or bool(self._part(node.forms[0]))
            self._give_up(node.forms[1].terms if is_linear else ())
        if is_linear:
            size = sum([self.sizes.get(v, 0) for v in read]) + (kind is Draw)
            if size:
                self.linear_nodes.append(node)
                self.sizes.update(dict.fromkeys(node.outputs(), min(size, 10**6)))
        elif self.strategy.sites and kind is not Draw and len(node.outputs()) < 2:
            self._site(
                node, [part for form in (*node.forms, *labels) if (part := self._part(form))]
            )
        else:
            self._give_up(v for form in (*node.forms, *labels) for v in form.terms)

    def _site(self, node: Node, parts: list[Form]) -> None:
        if not parts:
            return
        best = max(parts, key=lambda part: (part.is_array, self._worth(part)))
        for part in parts:
            if site_key(part) != site_key(best):
                self._give_up(part.terms)
        self.site_nodes[node] = best
        self.labels.update(dict.fromkeys(node.outputs(), best))

    def _is_measurement(self, node: Any) -> bool:
        if not rows.is_measurement(node):
            return False
        scale = node.forms[1]  # One that can be 0 would turn a density into a point mass.
        least = scale.const + sum(
            min(c * end for end in self.graph.bounds.get(v, UNBOUNDED))
            for v, c in scale.terms.items()
        )
        return least > 0 or any(self.graph.kinds[v] >= Kind.DENSITY for v in scale.terms)


def _is_plain_prior(node: Draw) -> bool:
    family = node.family
    fixed = not node.forms or family.support == (-INF, INF)
    return isinstance(family, Continuous) and not family.improper and fixed and node.guard is None


def site_key(form: Form) -> Hashable:
    """Equal for scalar forms that are multiples of each other."""
    return id(form) if form.is_array else form.direction()[0]


def _sites(nodes: list[Node], analysis: _Analysis) -> list[Site] | None:
    """Each site with the discrete draws that it sums out; `None` if two sites would share one."""
    own, scoped = Partition(), analysis.scoped
    local = scoped | analysis.labels.keys()
    keys: dict[Hashable, int] = {}
    homes: dict[Node, int] = {}
    for node in nodes:
        members = [v for v in (*node.inputs(), *node.outputs()) if v in local]
        if node in analysis.site_nodes:
            members.append(keys.setdefault(site_key(analysis.site_nodes[node]), -1 - len(keys)))
        if members:
            own.join(members)
            homes[node] = members[0]
    if len({own.find(member) for member in keys.values()}) < len(keys):
        return None
    sites = {own.find(homes[node]): Site(form, []) for node, form in analysis.site_nodes.items()}
    for node, member in homes.items():
        if (site := sites.get(own.find(member))) is not None:
            site.nodes.append(node)
    return list(sites.values())


def assign(graph: Graph, nodes: list[Node], strategy: Strategy) -> Roles | None:
    """The roles of the draws behind some observations; `None` if a strategy does not apply."""
    draws = sources(graph, nodes)
    discrete = {n.out for n in nodes if type(n) is Draw and isinstance(n.family, Discrete)}
    summed = set(discrete) if strategy.sums else set()
    if strategy.sites and summed:
        nodes = _parted(nodes, summed, singly=True)
    analysis = _Analysis(graph, nodes, strategy, summed)
    if strategy.gaussians:
        analysis.run(draws)
    sites = _sites(nodes, analysis) if analysis.site_nodes else []
    if sites is None or (strategy.sites and not sites and not analysis.linear_nodes):
        return None
    taken = {*analysis.linear_nodes, *(node for site in sites for node in site.nodes)}
    rest = [node for node in nodes if node not in taken]
    return Roles(
        _parted(rest, summed, singly=False) if summed else rest,
        [v for v in draws if v not in summed and v not in analysis.sizes],
        summed,
        _descendants(nodes, summed),
        set(analysis.sizes),
        analysis.linear_nodes,
        sites,
        [n for n in analysis.linear_nodes if type(n) is Draw and n.family not in (GAUSS, FLAT)],
    )

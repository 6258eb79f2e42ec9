"""The log likelihood of each observed row, and its data drawn again, given what the rows share.

A draw that affects one row alone is that row's own. It is summed or integrated out, unless it is
continuous and returned.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from scipy import special

from soga.density.builder import TooDenseError
from soga.density.cells import Cells, total
from soga.density.lowering.compiler import Compiler, Settings
from soga.density.lowering.kernels import DENSITY_PENALTY, NoDensity
from soga.distributions.families import Discrete
from soga.graph.dataflow import ancestors, changed
from soga.graph.forms import Array, Form, variables_of
from soga.graph.nodes import Draw, Given, Graph, Kind, Node, Observe, Weigh
from soga.graph.reach import SHARED, reached_rows
from soga.inference.density import densities_differ
from soga.inference.exact.elimination.roles import sources
from soga.inference.importance.quadrature import nodes as quasi_random
from soga.rewrites import equalities, pipeline, rows
from soga.tracer.records.rows import Line

_REWRITES = frozenset({"inline", "intervals"})
"""None of these joins two rows."""
_FIRST_NODES, _MAX_NODES, _SETTLED = 32, 2048, 0.02
"""A row's own continuous draws get more nodes until its log likelihood moves by less."""
_PROBES, _BATCH = 32, 2**22


class Rows:
    """`observed` has the rows of each observing node of a traced graph."""

    def __init__(self, graph: Graph, observed: Mapping[Node, Array]) -> None:
        self._rows_at: dict[int, Array] = {}
        """By the identity of a site, which is what rewrites hand on."""
        self._sites: list[object] = []
        nodes = [self._marked(n, observed[n]) if n in observed else n for n in graph.nodes]
        self.graph = equalities.with_known_values(graph.with_nodes(nodes)).copy()
        self._observing = {
            n: self._rows_at[id(n.site)] for n in self.graph.nodes if id(n.site) in self._rows_at
        }
        self._reached = reached_rows(self.graph.nodes, self._observing)
        self._pinned = dict(filter(None, map(self._pinned_by, self._observing)))
        self.shared = self._shared()
        self._own_nodes = [n for n in self.graph.nodes if self.shared.isdisjoint(n.outputs())]
        self.unsettled = False
        """Whether some row's own draws were too hard to integrate out."""

    def _marked(self, node: Node, own: Array) -> Node:
        self._sites.append(site := node.site._replace())
        self._rows_at[id(site)] = own
        return changed(node, site=site)

    def _pinned_by(self, node: Node) -> tuple[int, float] | None:
        if isinstance(node, Observe) and node.guard is None and equalities.is_bare(node):
            return equalities.observed_value(self.graph, node)
        return None

    def _shared(self) -> set[int]:
        graph, reached = self.graph, self._reached
        returned = ancestors(graph.nodes, graph.returned(), ())
        drawn = {
            *sources(graph, returned),
            *[v for v in graph.returned() if graph.kinds[v] is Kind.NOISE],
        }
        kept = {v for v in drawn if graph.kinds[v] > Kind.DISCRETE and v in reached}
        for node in filter(equalities.is_bare, self._observing):  # The draw of the datum itself.
            terms = node.forms[0].terms
            if not kept.isdisjoint(terms):
                behind = [*ancestors(graph.nodes, terms, ()), node]
                kept.discard(max(sources(graph, behind), default=-1))
        for node in graph.nodes:
            if type(node) is Given or (type(node) is Draw and node.is_improper):
                kept.update(node.outputs())
        kept |= {variable for variable, row in reached.items() if row == SHARED}
        return kept.union(*[node.inputs() for node in ancestors(graph.nodes, kept, ())])

    def _nodes(self, line: Line) -> list[Node]:
        """Those that observe a line's rows, with all that is their own."""
        wanted = set(line.rows.ravel().tolist())
        roots = {node for node, own in self._observing.items() if len(own) and own[0] in wanted}
        behind = set(ancestors(self._own_nodes, {v for node in roots for v in node.inputs()}, ()))
        return [node for node in self._own_nodes if node in roots or node in behind]

    def is_constraint(self, line: Line) -> bool:
        """Whether a line only restricts what the rows share."""
        nodes = self._nodes(line)
        is_bare = all(
            equalities.is_bare(n) and n.guard is None for n in nodes if n in self._observing
        )
        return bool(nodes) and is_bare and self.shared.issuperset(sources(self.graph, nodes))

    def orders(self, line: Line) -> bool:
        """Whether it is a constraint that compares unknowns with each other."""
        forms = [node.forms[0] for node in self._nodes(line) if node in self._observing]
        return self.is_constraint(line) and all(len(f.terms) > 1 and not f.const for f in forms)

    def _inputs(self, nodes: list[Node], forms: list[Form]) -> list[int]:
        read = {*variables_of(forms), *[variable for node in nodes for variable in node.inputs()]}
        return sorted(read & self.shared)

    def _compiler(self, graph: Graph, inputs: list[int], settings: Settings) -> Compiler:
        compiler = Compiler(graph, settings)
        for variable in inputs:
            compiler.input(variable)
        return compiler

    def replicas(
        self, line: Line
    ) -> tuple[list[int], Callable[[Array, np.random.Generator], Array]]:
        """The shared variables that they need, and a function from draws `(V, N)` of those."""
        assert line.replicas is not None
        forms, each = [], len(line.replicas.forms) // line.rows.size
        for form, row in zip(
            line.replicas.forms, line.rows.ravel().repeat(each).tolist(), strict=True
        ):
            earlier = [v for v in form.terms if v in self._pinned and self._reached[v] != row]
            forms.append(form.substituted({v: Form({}, self._pinned[v]) for v in earlier}))
        nodes = ancestors(self._own_nodes, variables_of(forms), ())
        compiler = self._compiler(self.graph, inputs := self._inputs(nodes, forms), Settings())
        compiler.add(nodes)
        outputs = [compiler.form(form) for form in forms]

        def drawn(values: Array, generator: np.random.Generator) -> Array:
            fresh = generator.standard_normal((len(compiler.coordinates), values.shape[1]))
            return compiler.evaluator(outputs, points=values.shape[1])(np.vstack([values, fresh]))[
                0
            ]

        return inputs, drawn

    def _apart(self, nodes: list[Node]) -> list[Node]:
        """With a site for each row, on all that is its own."""
        found: list[Node] = []
        for node in nodes:
            if (own := self._observing.get(node)) is None:
                row = self._reached.get(node.out, SHARED)
                found.append(node if row == SHARED else self._marked(node, np.array([row])))
            elif len(own) > 1 and not self._has_own_draws(node, nodes):
                found.append(node)
            elif len(own) > 1:
                whole = changed(node, forms=tuple(map(rows.sparse_if_array, node.forms)))
                assert isinstance(whole, Observe | Weigh)
                found += [self._marked(whole.rows(i), own[i : i + 1]) for i in range(len(own))]
            else:
                found.append(node)
        return found

    def _has_own_draws(self, node: Node, nodes: list[Node]) -> bool:
        behind = [*ancestors(nodes, node.inputs(), ()), node]
        return not self.shared.issuperset(sources(self.graph, behind))

    def likelihoods(self, line: Line) -> tuple[list[int], Callable[[Array], Array]] | None:
        """As `replicas`, for `(rows, N)` log likelihoods. `None` if the line has no density."""
        nodes, graph = self._nodes(line), self.graph.copy()
        inputs, nodes = self._inputs(nodes, []), self._apart(nodes)
        for variable in inputs:
            graph.kinds[variable] = min(graph.kinds[variable], Kind.DENSITY)
        dense = pipeline.with_density(
            pipeline.simplified(graph.returning(nodes, inputs), _REWRITES)
        )
        if dense is None:
            return None
        summed = {n.out for n in dense.nodes if type(n) is Draw and isinstance(n.family, Discrete)}
        settings = Settings(summed, 2, densities_differ(dense, dense.nodes))
        compiler, owners = self._compiler(dense, inputs, settings), list[int]()
        compiler.keeps_rows = True
        try:
            for node in dense.nodes:
                compiler.tag = id(node.site)
                compiler.add([node])
            compiler.sum_out()
        except (NoDensity, TooDenseError):
            return None
        tables: dict[int, list[Cells]] = {}
        for table in compiler.tables:
            tables.setdefault(table.tag, []).append(table.cells)
        outputs = []
        for tag, own in tables.items():
            outputs.append(total([Cells(0.0), *own]))
            if outputs[-1].axes and len(self._rows_at[tag]) == 1:
                outputs[-1] = compiler.summed(outputs[-1], outputs[-1].axes[0])
            size = np.prod(compiler.builder.shape(outputs[-1].axes), dtype=int)
            owners += self._rows_at[tag].tolist()
            outputs += outputs[-1:] * (len(self._rows_at[tag]) - size)  # Rows that are all alike.
        places = np.searchsorted(line.rows.ravel(), owners)
        evaluate = compiler.evaluator(outputs, points=1e5 if compiler.coordinates else 4000)

        def at(values: Array) -> Array:
            logs = np.zeros((line.rows.size, values.shape[1]))
            np.add.at(logs, places, evaluate(values)[0])
            return logs

        def logs(values: Array) -> Array:
            found = self._integrated(at, values, self._ranks(dense, list(compiler.coordinates)))
            if settings.penalised:
                found = found + DENSITY_PENALTY * np.round(-found.clip(-1e15) / DENSITY_PENALTY)
            return np.where(found > -1e29, found, -np.inf)

        return inputs, logs

    def _ranks(self, graph: Graph, coordinates: list[int]) -> Array:
        """For each of the rows' own continuous draws, how many of its row come before it."""
        observing = {
            n: self._rows_at[id(n.site)] for n in graph.nodes if type(n) in (Observe, Weigh)
        }
        reached, counts = reached_rows(graph.nodes, observing), dict[int | None, int]()
        ranks = []
        for row in map(reached.get, coordinates):
            counts[row] = counts.get(row, 0) + 1
            ranks.append(counts[row] - 1)
        return np.array(ranks, int)

    def _integrated(self, at: Callable[[Array], Array], values: Array, ranks: Array) -> Array:
        """Over own draws. All rows share the same even nodes, which are wider than the prior."""
        if not len(ranks):
            return at(values)
        dimension = int(ranks.max()) + 1

        def averaged(given: Array, count: int) -> Array:
            scores = (
                np.linspace(-6, 6, count)[None]
                if dimension == 1
                else 1.5 * quasi_random.normals(dimension, count)
            )
            log_weights = special.log_softmax(
                -(scores**2).sum(axis=0) / 2 * (1 if dimension == 1 else 1 - 1.5**-2)
            )
            parts = []
            for own in np.array_split(
                given, given.shape[1] * count * len(ranks) // _BATCH + 1, axis=1
            ):
                if own.shape[1]:
                    logs = at(
                        np.vstack([own.repeat(count, axis=1), np.tile(scores[ranks], own.shape[1])])
                    )
                    parts.append(
                        special.logsumexp(logs.reshape(len(logs), -1, count) + log_weights, axis=2)
                    )
            return np.hstack(parts)

        count, probes = _FIRST_NODES, values[:, :_PROBES]
        while (
            np.abs(averaged(probes, count) - averaged(probes, 2 * count)).mean(axis=1).max()
            > _SETTLED
        ):
            if (count := 2 * count) >= _MAX_NODES:
                self.unsettled = True
                break
        return averaged(values, count)

"""The true log likelihood of the outer unknowns, with everything else eliminated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from soga.density.cells import Cells, total
from soga.density.evaluation import Evaluator
from soga.density.lowering.compiler import Compiler, Settings
from soga.density.lowering.kernels import DENSITY_PENALTY, distance_to
from soga.distributions.families import Continuous
from soga.errors import ModelError
from soga.graph.dataflow import definitions
from soga.graph.forms import Array, Form
from soga.graph.nodes import Assign, Graph, Kind, Node, Observe, Weigh, kind_of
from soga.inference.budget import Budget
from soga.inference.exact.elimination.roles import Roles
from soga.mixtures import network
from soga.mixtures.network import Network
from soga.rewrites import rows

_MAX_CELLS = 2**21
"""Matrices and sites are worked this many numbers at a time."""
_MAX_SILENCE = 5e5
"""Microseconds of work between two reports of progress."""
_SAFE_SQUARES, _SAFE_PIVOT = 1e10, 1e-6
"""A quadratic that starts higher, or whose pivots keep less, has lost digits that matter. Its
residuals are summed instead, which can only understate a density and so makes no false peak."""
USUAL_POINTS = 20_000
"""About how many points a search and an integration take, which decides whether to compile."""
_MAX_TESTS, _MAX_KEPT = 256, 2**19
UNDEFINED = 0.03
"""The share of a posterior's own nodes at which a function may fail, by overflow or otherwise."""


class Extras(NamedTuple):
    """What the results need beside the observations."""

    nodes: Sequence[Node] = ()
    linear_nodes: Sequence[Node] = ()
    linear: frozenset[int] = frozenset()
    forms: tuple[list[Form], ...] = ()
    """Lists of forms over Gaussian unknowns. Each gets a design."""
    tabled: Sequence[int] = ()
    """Variables that depend on summed draws."""
    tests: bool = False
    """Whether the distances of the constraints are followed by `outcome_distances`."""


_NO_EXTRAS = Extras()


class Inner(NamedTuple):
    """The eliminated unknowns, given the outer ones at some points."""

    logs: Array
    distances: Array
    gaussian: Any
    """A `Conditional`."""
    propagated: Any
    """The fit of expectation propagation, and what its sites were given."""
    network: Network | None


def densities_differ(graph: Graph, nodes: list[Node]) -> bool:
    """Whether paths may differ in the number of densities that they use."""
    count, defined = Form({}), None
    for node in nodes:
        if rows.is_measurement(node) and node.forms[1].terms:
            low = min(graph.bounds.get(v, (0.0,))[0] for v in node.forms[1].terms)
            if (
                kind_of(node.forms[1], graph.kinds) < Kind.DENSITY
                and low + node.forms[1].const <= 0
            ):
                return True
        if node.guard is not None and type(node) in (Observe, Weigh):
            if isinstance(node, Weigh) and isinstance(node.family, Continuous):
                count = count.plus(node.guard, float(node.counts.sum()))
            elif rows.is_measurement(node):
                count = count.plus(node.guard, rows.row_count(node))
    while count.terms:
        defined = defined or definitions(nodes)
        source = defined.get(max(count.terms))
        if type(source) is not Assign or source.guard is not None:
            return True
        count = count.substituted({source.out: source.forms[0]})
    return False


def without_penalties(log_integral: float, settings: Settings) -> float:
    """The log evidence, without the penalties that made point masses beat densities."""
    if not settings.penalised:
        return log_integral
    return log_integral + DENSITY_PENALTY * round(-log_integral / DENSITY_PENALTY)


def outcome_distances(compiler: Compiler) -> list[Cells]:
    """For the tests that can be rare: how far each is from failing, and then from holding."""
    tests = [
        (node.region, value)
        for node, value in compiler.tests
        if value.terms
        and not value.axes
        and (node.region.low < node.region.high or compiler.graph.is_discrete(node.forms[0]))
    ]
    tests = tests[:: len(tests) // _MAX_TESTS + 1]
    sides = [(region.complement(), value) for region, value in tests] + tests
    return [compiler.builder.call(distance_to(r), v, Cells(0.0)) for r, v in sides]


class Density:
    model: Any = None
    propagation: Any = None

    def __init__(
        self,
        graph: Graph,
        roles: Roles,
        settings: Settings,
        budget: Budget,
        extras: Extras = _NO_EXTRAS,
    ) -> None:
        self.dimension, self.budget, self.settings = len(roles.outer), budget, settings
        self.designs: list[Any] = []
        self.cost, self.noisy, self._cells = 0.05, bool(roles.sites), 1
        self._has_failed = False
        nodes, needs = [*roles.nodes, *extras.nodes], list[Form]()
        if roles.linear or extras.linear:
            needs = self._eliminate_gaussians(graph, roles, extras)
            nodes += self.model.nodes
        compiler = self.compiler = Compiler(graph, settings)
        for variable in roles.outer:
            compiler.coordinate(variable)
        compiler.add(nodes)
        self._tabled = {variable: compiler.value(variable) for variable in extras.tabled}
        for cells in self._tabled.values():
            compiler.together(cells.axes)
        self._steps, self.constraints = compiler.sum_out(), len(compiler.constraints)
        self._outputs = (
            [total([Cells(0.0), *[table.cells for table in compiler.tables]])],
            compiler.constraints + (outcome_distances(compiler) if extras.tests else []),
            [compiler.form(form) for form in needs],
        )
        self._evaluate = self._evaluator(*self._outputs)
        self.cuts = compiler.cuts | (
            self.propagation.sites.compiler.cuts if self.propagation else {}
        )
        self.cost, self.work = self.cost + self._evaluate.cost, self._evaluate.work
        self.overhead = self._evaluate.overhead + (200 if self.model else 0)
        self.cells = self._evaluate.program.slots + self._cells // 2
        self.batch = max(min(_MAX_CELLS // self._cells, int(_MAX_SILENCE / self.cost)), 1)

    def _evaluator(self, *outputs: list[Cells], points: int = USUAL_POINTS) -> Evaluator:
        return self.compiler.evaluator(*outputs, points=points if self.dimension else 1)

    def _eliminate_gaussians(self, graph: Graph, roles: Roles, extras: Extras) -> list[Form]:
        """Gives the forms that the outer program must work out for that."""
        # SciPy's sparse and dense algebra are slow to import, and small models seldom need them.
        from soga.inference.exact.elimination.linear import LinearModel
        from soga.inference.propagation.fixed_point import Propagation
        from soga.inference.propagation.sites import Sites
        from soga.linalg.design import Quadratic

        self.model = LinearModel(
            graph, [*roles.linear_nodes, *extras.linear_nodes], roles.linear | extras.linear
        )
        sites = Sites(graph, roles, self.settings) if roles.sites else None
        self._rows, self._classes, (own, *self.designs) = self.model.designs(
            sites.forms if sites else [], *extras.forms
        )
        self._quadratic = Quadratic(self._rows, self._classes, len(self.model.coefficients))
        layout = self._rows.layout
        self.cost += self._quadratic.cost + 0.012 * layout.size + 2e-4 * layout.flops
        self._cells = 8 * (layout.size + self._quadratic.cells)
        if sites is not None:
            self.propagation = Propagation(sites, own, self.budget.spend)
            self.cost += 3 * self.propagation.sweep_cost + 20 * sites.cost
            self._cells += 8 * self.propagation.gram.cells + 12 * (sites.count + sites.slots)
        coefficients = [
            Form({v: 1.0}) if v >= 0 else Form({}, 1.0) for v in self.model.coefficients
        ]
        return coefficients + (sites.needs if sites else [])

    def __call__(self, points: Array) -> tuple[Array, Array]:
        starts = range(0, points.shape[1], self.batch)
        parts = [self.inner(points[:, start : start + self.batch], False)[:2] for start in starts]
        logs, distances = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts))  # noqa: B905
        return logs, distances

    def inner(self, points: Array, with_network: bool = True) -> Inner:
        with_network = with_network and bool(self._tabled)
        evaluate = self._evaluate_with_tables if with_network else self._evaluate
        (logs,), distances, needs, *tables = evaluate(points)
        gaussian, propagated, work = None, None, self.cost * points.shape[1]
        if self.model is not None:
            own, gaussian, propagated = self._gaussian(needs)
            logs = logs + own
            if self.propagation:
                heights = np.nan_to_num(logs - (points**2).sum(axis=0) / 2, nan=-np.inf)
                self.propagation.remember(
                    propagated[0], gaussian.coefficients, propagated[1], heights
                )
                work = 0.0  # It has counted its own sweeps.
        self.budget.spend(self.overhead + work)
        possible = (logs > -1e29) & (logs < np.inf)
        if not possible.all():
            logs, self._has_failed = np.where(possible, logs, -np.inf), True
        conditionals = self._network(*tables) if with_network else None
        return Inner(logs, distances, gaussian, propagated, conditionals)

    def _gaussian(self, needs: Array) -> tuple[Array, Any, Any]:
        from soga.linalg.long_rows import factored
        from soga.mixtures.conditional import Conditional

        coefficients, given = np.split(needs, [len(self.model.coefficients)])
        flat, fit, correction = self._quadratic.assembled(coefficients), None, 0.0
        if self.propagation:
            fit = self.propagation.fit(flat, coefficients, given)
            cholesky, correction, least = fit.cholesky, fit.log_correction, fit.cholesky.minimum
        else:
            cholesky = factored(self._rows.layout, flat)
            least, doubtful = cholesky.minimum, (cholesky.kept < _SAFE_PIVOT) & ~cholesky.failed
            doubtful |= cholesky.squares > np.maximum(_SAFE_SQUARES, 1e6 * least)
            if doubtful.any() or needs.shape[1] == 1:
                own = np.flatnonzero(doubtful | (needs.shape[1] == 1))
                for part in np.array_split(own, len(own) * self._rows.count // _MAX_CELLS + 1):
                    residuals = self._rows.values(coefficients[:, part], cholesky.take(part).mean())
                    least[part] = (coefficients[:, part][self._classes] * residuals**2).sum(axis=0)
        logs = np.where(
            cholesky.failed, -np.inf, correction - (least + cholesky.log_determinant) / 2
        )
        return logs, Conditional(cholesky, coefficients), fit and (fit, given)

    def log_ratios(self, inner: Inner, normals: Array) -> tuple[Array, Array]:
        """A draw at each point from what propagation gave; and the true density over that."""
        (cholesky, coefficients), (fit, given) = inner.gaussian, inner.propagated
        if len(inner.logs) == 1:
            unknowns = cholesky.unknowns(normals[None])[0]
        else:
            unknowns = cholesky.unknowns(normals.T[:, :, None])[:, :, 0].T
        values = self.propagation.design.values(coefficients, unknowns)[:, None]
        logs = self.propagation.site_ratios(values, fit.factors, given).sum(axis=(0, 1))
        return unknowns, np.where(inner.logs > -np.inf, logs - fit.log_correction, -np.inf)

    def drawn(self, inner: Inner, normals: Array) -> tuple[Array, Array]:
        """Such draws as the forms of the last design, with their true log weights."""
        unknowns, logs = self.log_ratios(inner, normals)
        return self.designs[-1].values(inner.gaussian.coefficients, unknowns), inner.logs + logs

    def conditionals(self, points: Array) -> Any:
        """What gives the Gaussian unknowns at any of these points, unless it is too large."""
        from soga.mixtures.conditional import Conditionals

        if points.shape[1] * len(self.model.coefficients) > _MAX_KEPT:
            return None
        return Conditionals(self._quadratic, self._coefficients(points)[0], self.cost)

    @cached_property
    def _coefficients(self) -> Evaluator:
        return self._evaluator(self._outputs[2], points=1)

    @cached_property
    def _varying_tables(self) -> list[Cells]:
        joints = [step.log_joint for step in self._steps if step.log_joint]
        return [cells for cells in (*joints, *self._tabled.values()) if cells.terms]

    @cached_property
    def _evaluate_with_tables(self) -> Evaluator:
        return self._evaluator(*self._outputs, self._varying_tables, points=USUAL_POINTS // 20)

    def _network(self, tables: Array) -> Network:
        builder = self.compiler.builder
        sizes = [math.prod(builder.shape(cells.axes)) for cells in self._varying_tables]
        read = iter(np.split(tables, np.cumsum(sizes, dtype=int)))

        def table(cells: Cells) -> Array:
            shape = builder.shape(cells.axes)
            return (
                next(read).T.reshape(-1, *shape)
                if cells.terms
                else np.broadcast_to(cells.const, (1, *shape))
            )

        conditionals = []
        for axis, given, log_joint, places in self._steps:
            chances = None
            if log_joint is not None:
                logs = np.moveaxis(table(log_joint), 1 + log_joint.axes.index(axis), -1)
                chances = np.exp(logs - logs.max(axis=-1, keepdims=True))
                chances /= chances.sum(axis=-1, keepdims=True)
            conditionals.append(network.Conditional(axis, given, chances, places))
        variables = {
            v: network.Variable(cells.axes, table(cells)) for v, cells in self._tabled.items()
        }
        return Network(conditionals, list(builder.sizes), variables)

    def check_defined(self, points: Array) -> None:
        """Raise if a function fails at more than a few of these points of the posterior."""
        functions = [(node, cells) for node, cells in self.compiler.functions if not cells.axes]
        if not self._has_failed or not functions:
            return
        outputs = self.compiler.constraints, [cells for _, cells in functions]
        points = points[:, : max(self.batch, 8)]
        distances, values = self._evaluator(*outputs, points=points.shape[1])(points)
        allowed = ~distances.any(axis=0)
        failures = (np.isnan(values) & allowed).mean(axis=1)
        if failures.max() > UNDEFINED:
            raise undefined(functions[int((failures > UNDEFINED).argmax())][0])


def undefined(node: Any) -> Exception:
    function = getattr(getattr(node, "expression", None), "function", None)
    name = getattr(node, "name", None) or getattr(function, "__name__", "this function")
    error = getattr(node, "error", None) or ModelError(
        f"`{name}` is undefined or infinite for values that its argument can take",
        "Bound the argument with `min` and `max`, or test it with `if` first.",
    )
    return error.at(node.site)

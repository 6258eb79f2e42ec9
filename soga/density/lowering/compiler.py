"""From nodes to operations: each value as cells, and each observation as a table of log weights."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import soga.density.matrices  # noqa: F401  # It registers its rules.
from soga.density import scheduling
from soga.density.builder import Builder
from soga.density.cells import Cells, chosen, total, union
from soga.density.evaluation import Evaluator
from soga.density.formulas import UntraceableError
from soga.density.lowering import kernels, variates
from soga.density.lowering.kernels import NoDensity
from soga.density.lowering.rounding import Rounding
from soga.density.lowering.scans import Turns
from soga.density.lowering.tables import Link, Step, Table, eliminate
from soga.density.program import Callback, Program, Reduction
from soga.density.tensors import Tensor
from soga.distributions.families import GAUSS, Continuous, Discrete
from soga.errors import Site, SogaError
from soga.graph import nodes
from soga.graph.forms import (
    INF,
    Argument,
    Array,
    Call,
    Expression,
    Form,
    affine,
    snapped,
)
from soga.graph.loops import Scan
from soga.graph.nodes import Graph, Kind, Node, kind_of

_MAX_TERMS = 8
"""A longer sum gets a slot of its own, so that it is not copied into every reader."""
_FIRST_DEPTH, _FIRST_COUNT = 40.0, 48
"""At resolution 0: where an endless count is cut, as a log probability or, if its parameters vary,
as an outcome. Each step of resolution doubles them."""


def _is_positive(expression: Expression) -> bool:
    """Whether it is known never to be below 0."""
    if isinstance(expression, Argument):
        return expression.bounds[0] >= 0
    if not isinstance(expression, Call):
        return bool(np.min(expression) >= 0)
    if expression.function in (np.add, np.multiply, np.divide, affine):
        return all(map(_is_positive, expression.arguments))
    return expression.function in (np.exp, special.expit, np.sqrt, np.absolute)


class Settings(NamedTuple):
    summed: Collection[int] = ()
    """The discrete draws that become axes of tables. Others are coordinates."""
    resolution: int = 0
    penalised: bool = False
    """Whether densities must be counted, since paths differ in how many they use."""
    by_value: Collection[int] = ()
    """The draws whose coordinate is the standard draw itself, and not its normal score."""


class Compiler:
    """Inputs are declared first, and coordinates follow them in the order of `coordinates`."""

    def __init__(self, graph: Graph, settings: Settings, builder: Builder | None = None) -> None:
        self.graph, self.settings, self.builder = graph, settings, builder or Builder()
        self.values: dict[int, Cells] = {}
        self.coordinates: dict[int, Cells] = {}
        self.tables: list[Table] = []
        self.links: list[Link] = []
        self.constraints: list[Cells] = []
        """Distances that must be 0. A search can follow them to where they are."""
        self.requirements: list[tuple[nodes.Require, Cells]] = []
        self.tests: list[tuple[nodes.Test, Cells]] = []
        self.functions: list[tuple[Node, Cells]] = []
        self.cuts: dict[Site, None] = {}
        """The lines of the draws whose axis depends on the resolution."""
        self.tag: Any = None
        """Goes with the tables that are made, and with those that they are summed into."""
        self._rounding = Rounding(graph, self.builder, self.form)
        self._row_axes: dict[int, int] = {}
        self.spared: set[int] = set()
        """The axes that are not summed out."""
        self._whole: set[int] = set()
        """Those of them that run over rows or turns, and never give way to a shorter one."""
        self.keeps_rows = False
        """Whether the rows of an array-valued observation are left apart."""
        self._is_nested = builder is not None

    def input(self, variable: int, rows: int | None = None) -> None:
        """Take a variable as given; with `rows`, a value for each row of the node that reads it."""
        if rows is not None:
            self._row_axes[variable] = self.builder.axis(rows)
            self.spared.add(self._row_axes[variable])
            self._whole.add(self._row_axes[variable])
        self.values[variable] = self.builder.input(
            () if rows is None else (self._row_axes[variable],)
        )

    def coordinate(self, variable: int) -> Cells:
        if variable not in self.coordinates:
            self.coordinates[variable] = self.builder.input()
        return self.coordinates[variable]

    def add(self, graph_nodes: Iterable[Node]) -> None:
        for node in graph_nodes:
            try:
                self._add(node)
            except SogaError as error:
                raise error.at(node.site) from None

    def together(self, axes: tuple[int, ...]) -> None:
        """Have some axes meet in one table, so that their joint distribution is kept."""
        if len(axes) > 1:
            self.weigh(Cells(0.0, axes))

    def sum_out(self) -> list[Step]:
        """Eliminate all axes but the spared. `tables` is left with those."""
        self.tables, steps = eliminate(self.builder, self.tables, self.links, self.spared)
        self.links = []
        return steps

    def nested(self, body: list[Node], values: dict[int, Cells], axes: set[int]) -> Compiler:
        """For the body of a loop. Its draws are summed out, along all axes but the given."""
        draws = {node.out for node in body if type(node) is nodes.Draw}
        compiler = Compiler(self.graph, Settings(draws), self.builder)
        compiler.values, compiler.spared, compiler._whole = values, axes, set(axes)
        return compiler

    def log_weight(self) -> Cells:
        """Of such a body, with its constraints."""
        self.sum_out()
        if self.cuts or self.coordinates:
            raise NoDensity
        failures = [self.builder.call(kernels.log_is_zero, own) for own in self.constraints]
        return total([Cells(0.0), *failures, *[table.cells for table in self.tables]])

    def program(self, *outputs: Sequence[Cells]) -> Program:
        return scheduling.program(self.builder, outputs)

    def evaluator(self, *outputs: Sequence[Cells], points: float) -> Evaluator:
        """From the inputs and coordinates to some lists of tables, at about so many points."""
        return Evaluator(self.program(*outputs), points)

    # Values

    def value(self, variable: int) -> Cells:
        if variable not in self.values:
            assert self.graph.kinds[variable] is Kind.NOISE, variable
            self.values[variable] = self._score(variable)
        return self.values[variable]

    def form(self, form: Form) -> Cells:
        """A scalar form. Discrete terms are added one by one, so that their tables stay small."""
        terms: list[tuple[Any, Any]] = []
        makers: list[int] = []
        const, tables, whole = form.const, [], None
        for variable, coefficient in form.terms.items():
            value = self.values.get(variable) or self.value(variable)
            if not value.axes:
                const += coefficient * value.const
                terms += [(slot, coefficient * own) for slot, own in value.terms]
                makers += value.makers
                continue
            value = value if coefficient == 1 else value.scaled(coefficient)
            if value.terms or self.graph.kinds[variable] > Kind.DISCRETE:
                tables.append(value)
            else:
                whole = value if whole is None else self._compact(total([whole, value]))
        tables += [] if whole is None else [whole]
        if tables and not terms and not const:
            return total(tables)
        return total([Cells(const, (), tuple(terms), tuple(makers)), *tables])

    def _short(self, cells: Cells, terms: int = _MAX_TERMS) -> Cells:
        return cells if len(cells.terms) <= terms else self.builder.stored(cells)

    def _compact(self, cells: Cells) -> Cells:
        """A fixed table over several axes as one over a new axis, if it has few distinct values."""
        if cells.terms or len(cells.axes) < 2 or not self._whole.isdisjoint(cells.axes):
            return cells
        shape = self.builder.shape(cells.axes)
        if len(shape) == 2 and shape[0] * shape[1] <= 16 and not self._is_nested:
            return cells
        full = np.broadcast_to(cells.const, shape)
        values, codes = np.unique(full, return_inverse=True)
        if 2 * len(values) > full.size and (len(shape) > 2 or min(shape) > 2 or full.size < 64):
            if len(values) > 2 + full.size / 2:
                return cells
        axis = self.builder.axis(len(values))
        self.links.append(Link(cells.axes, axis, codes.reshape(shape), self.tag))
        return Cells(values, (axis,))

    def _rows(self, form: Form, axis: int) -> Cells:
        """A form that may be array-valued, with its rows along `axis`."""
        if not form.is_array:
            return self.form(form)
        values = [self._short(self.value(variable), 1) for variable in form.terms]
        if not form.is_sparse:
            columns = [Cells(c, (axis,) * np.ndim(c)) for c in form.terms.values()]
            return total([Cells(form.const, (axis,)), *map(Cells.times, values, columns)])
        own = [value for value in values if axis in value.axes]  # An input, with a value a row.
        axes = union(value for value in values if axis not in value.axes)
        shape, matrix = self.builder.shape(axes), form.coefficients  # type: ignore[attr-defined]
        consts, slots, factors = np.zeros((3, *shape, len(values)))
        for place, value in enumerate(values):
            if axis not in value.axes:
                value = value.along(axes)
                consts[..., place] = value.const
                slots[..., place], factors[..., place] = value.terms[0] if value.terms else (0, 0)
        const, terms, lengths = form.const, [], np.diff(matrix.indptr)
        for place in range(lengths.max(initial=0)):
            entries = np.minimum(matrix.indptr[:-1] + place, matrix.nnz - 1)
            columns, weights = matrix.indices[entries], matrix.data[entries] * (place < lengths)
            const = const + consts[..., columns] * weights
            terms.append((slots[..., columns].astype(np.intp), factors[..., columns] * weights))
        makers = tuple([maker for value in values for maker in value.makers])
        terms = [term for term in terms if term[1].any()]
        const = np.broadcast_to(const, (*shape, len(lengths)))
        return total([Cells(const, (*axes, axis), tuple(terms), makers), *own])

    def _expression(self, expression: Expression, values: list[Cells], axis: int = -1) -> Cells:
        if isinstance(expression, Argument):
            return values[expression.position]
        if not isinstance(expression, Call):
            return Cells(expression, (axis,) * np.ndim(expression))
        function = expression.function
        operands = [self._expression(argument, values, axis) for argument in expression.arguments]
        if function is affine:
            return total([self.builder.product(*operands[:2]), operands[2]])
        if function is np.multiply:
            return self.builder.product(*operands)
        if function is np.add:
            return total(operands)
        if function is np.power and axis >= 0 and (operands[1].terms or operands[1].axes):
            function = kernels.positive_power if _is_positive(expression.arguments[0]) else function
        if function is np.negative or function is np.subtract:
            return total([*operands[:-1], operands[-1].scaled(-1.0)])
        return self.builder.call(function, *operands)

    def _guarded(self, node: Node, cells: Cells) -> Cells:
        if node.guard is None:
            return cells
        guard = self.form(node.guard)
        if guard.terms:
            return self.builder.call(kernels.masked, guard, cells)
        return self.builder.product(guard, cells)

    # Nodes

    def _add(self, node: Node) -> None:
        kind, call = type(node), self.builder.call
        if kind is nodes.Observe or kind is nodes.Weigh:
            return self._observe(node)
        if kind is nodes.Draw:
            return self._draw(node)  # type: ignore[arg-type]
        values = [self.form(form) for form in node.forms]
        self._rounding.follow(node)
        match node:
            case nodes.Assign():
                value = self._short(values[0])
            case nodes.Product():
                value = self.builder.product(*values)
            case nodes.Select() if values[0].terms:
                value = call(kernels.select, *values)
            case nodes.Select():
                value = self._selected(*values)
            case nodes.Floor():
                value = call(kernels.floor, values[0])
            case nodes.Apply():
                for place, form in enumerate(node.forms):
                    if kind_of(form, self.graph.kinds) is Kind.DISCRETE:
                        values[place] = call(snapped, values[place])
                value = self._expression(node.expression, values)
            case nodes.Test():
                point = node.region.low == node.region.high
                if node.dense and point and not self.graph.is_discrete(node.forms[0]):
                    raise NoDensity
                value = call(
                    kernels.is_zero, self._rounding.distance(node.forms[0], values[0], node.region)
                )
                self.tests.append((node, values[0]))
            case Scan():
                return self.values.update(zip(node.outs, Turns(self, node).outputs(), strict=True))
            case nodes.ApplyVector():
                outs = [self._guarded(node, value) for value in self._vector(node, values)]
                self.values.update(zip(node.outs, outs, strict=True))
                return self.functions.extend((node, value) for value in outs)
            case nodes.Require():
                value = self._rounding.beyond_doubt(node.forms[0], values[0], node.region)
                distance = self._rounding.distance(node.forms[0], value, node.region)
                self.requirements.append((node, self._guarded(node, distance)))
                return self._constrain(self.requirements[-1][1])
            case nodes.Abandon():
                return self._constrain(self._guarded(node, Cells(1.0)))
            case _:
                raise NoDensity
        value = self._guarded(node, value)
        if kind is nodes.Apply:
            self.functions.append((node, value))
        discrete = self.graph.kinds[node.out] <= Kind.DISCRETE
        self.values[node.out] = self._compact(value) if discrete else value
        return None

    def _selected(self, index: Cells, *arms: Cells) -> Cells:
        """By a fixed table of places."""
        places = Cells(np.clip(index.const, 0, len(arms) - 1).astype(np.intp), index.axes)
        if index.axes and max(len(arm.terms) for arm in arms) == 1:
            self.builder.shape(union((index, *arms)))
            return chosen(places, list(arms))
        masks = [Cells((places.const == i) + 0.0, index.axes) for i in range(len(arms))]
        return self._short(total(list(map(self.builder.product, masks, arms))))

    def _vector(self, node: nodes.ApplyVector, values: list[Cells]) -> list[Cells]:
        """In primitives if its function is written in them, and else as a callback."""
        points, axes = Tensor.from_cells(self.builder, values)
        function: Any = node.function
        try:
            return Tensor.of(self.builder, function(points)).columns(axes)
        except UntraceableError:
            return points.through(Callback(function, node.work), len(node.outs)).columns(axes)

    def _constrain(self, distance: Cells) -> None:
        if distance.axes or not distance.terms or self.tag is not None:
            self.weigh(self.builder.call(kernels.log_is_zero, distance))
        else:
            self.constraints.append(distance)

    def weigh(self, log_weight: Cells) -> None:
        self.tables.append(Table(log_weight, self.tag))

    def _observe(self, node: Any) -> None:
        is_weigh, call, axis = type(node) is nodes.Weigh, self.builder.call, -1
        size = len(node.counts) if is_weigh else np.size(node.forms[0].const)
        given = [self._row_axes[v] for v in self._row_axes.keys() & node.inputs()]
        if given or size > 1 or any(form.is_array for form in node.forms):
            axis = given[0] if given else self.builder.axis(size)
        if self.keeps_rows and axis >= 0:
            given = [axis]
            self.spared.add(axis)
            self._whole.add(axis)
        values = [self._rows(form, axis) for form in node.forms]
        densities = 0.0
        if is_weigh:
            if axis < 0 and any(type(p) is np.ndarray or type(p) is Call for p in node.parameters):
                node = node.rows(0)
            parameters = [self._expression(p, values, axis) for p in node.parameters]
            log = call(kernels.likelihood(node.family), *parameters)
            densities = isinstance(node.family, Continuous)
        elif node.forms[1].terms or node.forms[1].const:
            scale = self.builder.product(
                values[1], Cells(node.spread, (axis,) * np.ndim(node.spread))
            )
            densities, kernel = node.region.is_point, kernels.gaussian
            if self.settings.penalised and kind_of(node.forms[1], self.graph.kinds) < Kind.DENSITY:
                kernel = kernels.gaussian_or_point
            value = values[0].scaled(1.0, -node.region.low) if densities else values[0]
            log = call(kernel if densities else kernels.noisy_within(node.region), value, scale)
        elif node.region.is_point and not self.graph.is_discrete(node.forms[0]):
            raise NoDensity
        else:
            distance = self._guarded(
                node, self._rounding.distance(node.forms[0], values[0], node.region)
            )
            if axis >= 0 and not given:
                distance = self.summed(distance, axis)
            return self._constrain(distance)
        if node.guard is not None or len(log.axes) > (axis in log.axes) or not log.terms:
            log = call(kernels.possible, log)
        if densities and self.settings.penalised:
            log = log.scaled(1.0, -kernels.DENSITY_PENALTY)
        if is_weigh and (axis >= 0 or node.counts[0] != 1) and (node.counts != 1).any():
            log = log.times(Cells(node.counts, (axis,)) if axis >= 0 else Cells(node.counts[0]))
        if axis >= 0 and not given:
            log = self.summed(log, axis)
        return self.weigh(self._guarded(node, log))

    def summed(self, cells: Cells, axis: int) -> Cells:
        if axis not in cells.axes:
            return cells.scaled(self.builder.sizes[axis])
        return self.builder.reduce(Reduction.SUM, cells, axis)

    # Draws

    def _score(self, variable: int) -> Cells:
        """The normal score of a draw."""
        return self.coordinate(variable)

    def _draw(self, node: nodes.Draw) -> None:
        values, family = [self.form(form) for form in node.forms], node.family
        scale, *shapes = [self._expression(parameter, values) for parameter in node.parameters]
        if not isinstance(family, Discrete):
            value = self.builder.product(scale, self._standard(node, scale, shapes))
        elif node.out in self.settings.summed:
            return self._enumerate(node, family, shapes)
        else:
            value = self.builder.call(variates.discrete(family), self.coordinate(node.out), *shapes)
        self.values[node.out] = self._guarded(node, value)
        return None

    def _standard(self, node: nodes.Draw, scale: Cells, shapes: list[Cells]) -> Cells:
        """A continuous draw before it is scaled."""
        family, call, score = node.family, self.builder.call, self._score(node.out)
        assert isinstance(family, Continuous)
        if family is GAUSS or node.out in self.settings.by_value:
            return score
        fixed = not any(shape.terms or shape.axes for shape in shapes)
        variate = variates.continuous(family, tuple([s.const for s in shapes]) if fixed else None)
        near = call(variate.near, score, *shapes)
        log = call(variate.log_weight, score, near, *shapes)
        self.weigh(self._guarded(node, call(kernels.possible, log) if log.axes else log))
        return call(variate.value, score, near, *shapes)

    def _enumerate(self, node: nodes.Draw, family: Discrete, shapes: list[Cells]) -> None:
        call, growth = self.builder.call, 2**self.settings.resolution
        if any(shape.terms for shape in shapes):
            first, last = self.graph.bounds.get(node.out, family.support)
            if last - first == INF:
                self.cuts[node.site] = None
                first, last = max(first, -_FIRST_COUNT * growth), min(last, _FIRST_COUNT * growth)
        else:
            axes = union(shapes)
            tables = family.clipped([np.nan_to_num(shape.along(axes).const) for shape in shapes])
            first, last = family.span(_FIRST_DEPTH * growth, *tables)
            first, last = float(np.min(first)), float(np.max(last))
            if family.endless:
                self.cuts[node.site] = None
        if node.guard is not None:
            first, last = min(first, 0.0), max(last, 0.0)
        axis = self.builder.axis(int(min(last - first + 1, 2**40)))
        outcomes: Array = first + np.arange(self.builder.shape((axis,))[0], dtype=float)
        value = self.values[node.out] = Cells(outcomes, (axis,))
        log = call(kernels.possible, call(kernels.likelihood(family), value, Cells(1.0), *shapes))
        if node.guard is not None:
            log = call(kernels.select, self.form(node.guard), call(kernels.log_is_zero, value), log)
        self.weigh(log)

"""Results of an earlier inference, as random values of this one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from soga.distributions.labels import Labels
from soga.errors import Site
from soga.graph.forms import Bounds, Form, Region
from soga.graph.nodes import NO_OUTPUT, Given, Inferred, Kind, Prior
from soga.mixtures.part import Part
from soga.tracer.builder import Builder
from soga.tracer.values.arrays import RandomArray
from soga.tracer.values.choices import as_model_error
from soga.tracer.values.symbolic import Choice, Random, active, has_random, scalar


class Affine(NamedTuple):
    """A form over the variables of a posterior."""

    form: Form
    bounds: Bounds


@dataclass(eq=False)
class Formula:
    """A NumPy function of single numbers of a posterior, written at `site`."""

    function: Any
    operands: tuple[Term, ...]
    site: Site
    solved: Any = None
    """Its distribution, once that has been asked for."""


Term: TypeAlias = Affine | Formula


class Priors:
    """Each earlier mixture enters the graph once, so that its marginals stay dependent."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._variables: dict[int, tuple[Part, dict[int, Form]]] = {}
        self._values: dict[int, tuple[Prior, Any]] = {}
        self._parts: dict[int, tuple[Any, Any, Any]] = {}
        self._formulas: dict[Formula, Any] = {}

    def value(self, prior: Prior) -> Any:
        if id(prior) not in self._values:
            with self.builder.at(self.builder.root, self.builder.site):
                self._values[id(prior)] = (prior, self._converted(prior))
        return self._values[id(prior)][1]

    def source(self, value: Any) -> Any:
        """The marginal that a value came from, whose methods stay usable; else the value."""
        if (part := self._parts.get(id(value))) is not None:
            return self.source(part[1])[part[2]]
        return next((prior for prior, made in self._values.values() if made is value), value)

    def note_part(self, part: Any, whole: Any, index: Any) -> None:
        """`part` is `whole[index]`, and so is a marginal if that is one."""
        if self._values and isinstance(part, Random) and not has_random(index):
            if id(whole) in self._parts or any(made is whole for _, made in self._values.values()):
                self._parts[id(part)] = part, whole, index

    def _converted(self, prior: Prior) -> Any:
        result = prior._result
        terms = prior._formulas or map(Affine, result.forms, result.bounds)
        items = [self._term(prior._inferred, term, result.labels) for term in terms]
        if not result.shape:
            return items[0]
        array = np.fromiter(items, object, len(items))
        labels = None if result.names is None else Labels(result.names)
        return RandomArray(array.reshape(result.shape)).relabelled(labels)

    def _term(self, inferred: Inferred, term: Term, labels: tuple[Any, ...] | None = None) -> Any:
        b = self.builder
        if isinstance(term, Formula):
            if term not in self._formulas:
                with b.at(b.root, term.site):
                    operands = [self._term(inferred, operand) for operand in term.operands]
                    self._formulas[term] = self._computed(term, operands)
            return self._formulas[term]
        renamed = Form({}, term.form.const)
        for variable, coefficient in term.form.terms.items():
            renamed = renamed.plus(self._variable(inferred, variable), coefficient)
        b.learn(renamed, Region(*term.bounds, True, True), b.root)
        return Choice(renamed, labels) if labels else scalar(renamed)

    def _computed(self, formula: Formula, operands: list[Any]) -> Any:
        try:
            if isinstance(formula.function, np.ufunc):
                return active().operate(formula.function, *operands)
            return formula.function(*operands)
        except Exception as error:
            raise as_model_error(error).at(formula.site) from None

    def _variable(self, inferred: Inferred, variable: int) -> Form:
        b, part = self.builder, inferred.parts[variable]
        if id(part) not in self._variables:
            sources, outs = tuple(v for v in part.variables if v in inferred.parts), []
            for source in sources:
                points, has_density = part.points(source)
                if has_density:
                    outs.append(b.variable(Kind.MIXED if len(points) else Kind.DENSITY))
                else:
                    kind = Kind.DISCRETE if (points % 1).any() else Kind.INTEGER
                    outs.append(b.variable(kind, (float(points.min()), float(points.max()))))
            quality = inferred.exact and part.is_exact_prior, inferred.error
            b.emit(Given(b.site, None, NO_OUTPUT, (), tuple(outs), part, sources, *quality))
            forms = {old: Form({new: 1.0}) for old, new in zip(sources, outs, strict=True)}
            self._variables[id(part)] = (part, forms)
        return self._variables[id(part)][1][variable]

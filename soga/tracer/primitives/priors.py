"""Results of an earlier inference, as random values of this one."""

from __future__ import annotations

from typing import Any

import numpy as np

from soga.graph.forms import Form, Region
from soga.graph.nodes import NO_OUTPUT, Given, Inferred, Kind, Prior
from soga.mixtures.part import Part
from soga.tracer.builder import Builder
from soga.tracer.values.arrays import RandomArray
from soga.tracer.values.symbolic import Choice, scalar


class Priors:
    """Each earlier mixture enters the graph once, so that its marginals stay dependent."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._variables: dict[int, tuple[Part, dict[int, Form]]] = {}
        self._values: dict[int, tuple[Prior, Any]] = {}

    def value(self, prior: Prior) -> Any:
        if id(prior) not in self._values:
            with self.builder.at(self.builder.root, self.builder.site):
                self._values[id(prior)] = (prior, self._converted(prior))
        return self._values[id(prior)][1]

    def source(self, value: Any) -> Any:
        """The marginal that a value came from, whose methods stay usable; else the value."""
        return next((prior for prior, made in self._values.values() if made is value), value)

    def _converted(self, prior: Prior) -> Any:
        result, items = prior._result, []
        for form, bounds in zip(result.forms, result.bounds, strict=True):
            renamed = Form({}, form.const)
            for variable, coefficient in form.terms.items():
                renamed = renamed.plus(self._variable(prior._inferred, variable), coefficient)
            self.builder.learn(renamed, Region(*bounds, True, True), self.builder.root)
            items.append(Choice(renamed, result.labels) if result.labels else scalar(renamed))
        if not result.shape:
            return items[0]
        array = np.empty(len(items), object)
        array[:] = items
        return RandomArray(array.reshape(result.shape))

    def _variable(self, inferred: Inferred, variable: int) -> Form:
        b, part = self.builder, inferred.parts[variable]
        if id(part) not in self._variables:
            sources, outs = tuple(part.variables), []
            for source in sources:
                points, has_density = part.points(source)
                if has_density:
                    outs.append(b.variable(Kind.MIXED if len(points) else Kind.DENSITY))
                else:
                    kind = Kind.DISCRETE if (points % 1).any() else Kind.INTEGER
                    outs.append(b.variable(kind, (float(points.min()), float(points.max()))))
            b.emit(Given(b.site, None, NO_OUTPUT, (), tuple(outs), part, sources, *inferred[1:]))
            forms = {old: Form({new: 1.0}) for old, new in zip(sources, outs, strict=True)}
            self._variables[id(part)] = (part, forms)
        return self._variables[id(part)][1][variable]

"""Each observed datum of a traced graph, with its distribution given the unknowns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from soga.distributions.families import GAUSS, Continuous, Discrete, Family
from soga.errors import Site
from soga.graph.dataflow import definitions
from soga.graph.forms import Argument, Array, Call, Expression, Form, evaluate, snapped
from soga.graph.nodes import Assign, Draw, Graph, Kind, Node, Observe, Product, Reading, Weigh


class Likelihood(NamedTuple):
    """Some data. Each moves by `slope` for each unit of a draw of `scale * family(*shapes)`,
    which was seen to equal `value`. `parameters` is `(value, scale, *shapes)` over `forms`."""

    data: Array
    family: Family
    forms: tuple[Form, ...]
    parameters: tuple[Expression, ...]
    slope: float

    def at(self, draws: Draws, generator: np.random.Generator) -> tuple[Array, Array]:
        """`(n, rows)` each: the log likelihood of the data, and new data."""
        family, shape = self.family, (draws.count, len(self.data))
        values = [draws.of(form) for form in self.forms]
        value, scale, *shapes = (
            np.broadcast_to(evaluate(parameter, values), shape) for parameter in self.parameters
        )
        if isinstance(family, Discrete):
            value = snapped(value)
            new = family.sample(generator, shape, *family.clipped(shapes))
            log = family.log_likelihood(value, scale, *shapes)
        else:
            assert isinstance(family, Continuous)
            new = scale * family.at_score(generator.standard_normal(shape), *shapes)
            log = family.log_likelihood(value, scale, *shapes) - np.log(abs(self.slope))
        return log, self.data + self.slope * (new - value)


class Draws:
    """Joint draws `(n, len(variables))`."""

    def __init__(self, variables: list[int], values: Array) -> None:
        self._columns = {variable: place for place, variable in enumerate(variables)}
        self._values, self.count = values, len(values)

    def of(self, form: Any) -> Array:
        """`(n, rows)`, where a scalar form has one row."""
        own = self._values[:, [self._columns[variable] for variable in form.terms]]
        matrix = form.coefficients if form.is_sparse else form.matrix()
        return np.asarray((matrix @ own.T).T + form.const)


class Line(NamedTuple):
    """All that one source line observes. `data` has NaN where a reading is missing."""

    site: Site
    data: Array
    likelihoods: list[Likelihood]


def lines(graph: Graph) -> tuple[list[Line], list[Site]]:
    """The lines that observe draws to equal data, and the lines that observe anything else."""
    finder, explained = _Finder(graph), {reading.node for reading in graph.readings}
    others = [n.site for n in graph.nodes if isinstance(n, Observe | Weigh) and n not in explained]
    readings: dict[Site, list[Reading]] = {}
    for reading in graph.readings:
        readings.setdefault(reading.site._replace(order=0), []).append(reading)
    left_out, found = dict.fromkeys(site._replace(order=0) for site in others), []
    for site, own in readings.items():
        present = [r for r in own if r.data is None or not np.isnan(r.data).all()]
        likelihoods = [known for known in map(finder.likelihood, present) if known is not None]
        if len(likelihoods) < len(present):
            left_out[site] = None
        elif likelihoods and site not in left_out:
            alike = len({np.shape(reading.data) for reading in own}) == 1
            data = np.concatenate([np.ravel(reading.data) for reading in own]).astype(float)
            shape = (len(own),) * (len(own) > 1) + np.shape(own[0].data) if alike else data.shape
            found.append(Line(site, data.reshape(shape or 1), likelihoods))
    return found, list(left_out)


class _Finder:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.defined = graph, definitions(graph.nodes)
        self.readers = Counter(chain.from_iterable(node.inputs() for node in graph.nodes))
        self.taken: set[int] = set()

    def likelihood(self, reading: Reading) -> Likelihood | None:
        node = reading.node
        if node is None or reading.data is None or node.guard is not None:
            return None
        data = np.extract(~np.isnan(reading.data), reading.data).astype(float)
        if isinstance(node, Weigh):
            return Likelihood(data, node.family, node.forms, node.parameters, reading.sign)
        assert isinstance(node, Observe)
        form, noise = node.forms
        if noise.terms or noise.const:
            scale = Call(np.multiply, (Argument(1), node.spread))
            return Likelihood(data, GAUSS, node.forms, (Argument(0), scale), reading.sign)
        discrete = self.graph.is_discrete(form)
        for variable, whole in self._own_variables(form, True):
            found = self._drawn(variable)
            if found is not None and isinstance(found[0], Discrete) == discrete:
                (family, forms, parameters), slope = found, whole.terms[variable]
                self.taken.add(variable)
                forms += (whole.without(variable).scaled(-1 / slope),)
                parameters = Argument(len(forms) - 1), *parameters
                return Likelihood(data, family, forms, parameters, reading.sign * slope)
        return None

    def _own_variables(self, form: Form, pinned: bool) -> Iterator[tuple[int, Form]]:
        """The variables that may be a datum's own draw, the newest first, each with the form
        written in terms of it. Other nodes may read one only if the datum fixes its value."""
        pinned = pinned and len(form.terms) == 1
        for variable in sorted(form.terms, reverse=True):
            if variable in self.taken or (self.readers[variable] > 1 and not pinned):
                continue
            node = self.defined.get(variable)
            if type(node) is not Assign:
                yield variable, form
            elif node.guard is None:
                for inner, written in self._own_variables(node.forms[0], pinned):
                    yield inner, form.substituted({variable: written})

    def _drawn(self, variable: int) -> tuple[Family, tuple[Form, ...], tuple[Any, ...]] | None:
        """The family of a variable, with its scale and shapes over some forms, if it has one."""
        kinds, node = self.graph.kinds, self.defined.get(variable)
        if kinds[variable] is Kind.NOISE:
            return GAUSS, (), (1.0,)
        if node is None or node.guard is not None:
            return None
        if type(node) is Draw and kinds[variable] is not Kind.MIXED:
            improper = getattr(node.family, "improper", False)
            return None if improper else (node.family, node.forms, node.parameters)
        return self._scaled_noise(node) if type(node) is Product else None

    def _scaled_noise(self, node: Node) -> tuple[Family, tuple[Form, ...], tuple[Any, ...]] | None:
        """`sigma * gauss(0, 1)`."""
        for noise, scale in (node.forms, node.forms[::-1]):
            if len(noise.terms) == 1 and not noise.const and not self.graph.is_discrete(scale):
                ((variable, slope),) = noise.terms.items()
                fresh = self.readers[variable] == 1 and variable not in scale.terms
                if fresh and self.graph.kinds[variable] is Kind.NOISE:
                    return GAUSS, (scale.scaled(slope),), (Call(np.abs, (Argument(0),)),)
        return None

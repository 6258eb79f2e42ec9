"""Rates and shares that can be tinier than any float, drawn and used in logarithms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from soga.distributions.families import BETA, GAMMA
from soga.distributions.logarithms import LOG_GAMMA, LOGIT_BETA
from soga.graph.dataflow import changed, sliced
from soga.graph.forms import Argument, Call, Expression, Form, leaves, rewritten
from soga.graph.nodes import Apply, Assign, Draw, Graph, Kind, Node, Product
from soga.graph.sticks import complement

_SMALL_SHAPE = 0.5
"""With a smaller one, a draw rounds to the end of its range too often to ignore."""


def _may_be_small(shape: Expression) -> bool:
    if isinstance(shape, Argument):
        return shape.bounds[0] < _SMALL_SHAPE
    return isinstance(shape, Call) or bool(shape < _SMALL_SHAPE)


def _may_underflow(node: Node) -> bool:
    if type(node) is not Draw or node.family not in (GAMMA, BETA):
        return False
    return any(map(_may_be_small, node.parameters[1:]))


class _Logarithms:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.nodes = graph, list[Node]()
        self.logs: dict[Any, Form] = {}
        """The logarithms of forms, by their keys. Those that nothing reads are dropped again."""

    def _defined(self, like: Node, function: Callable[..., Any], form: Form) -> Form:
        out = self.graph.variable(Kind.DENSITY)
        self.nodes.append(Apply(like.site, None, out, (form,), Call(function, (Argument(0),))))
        return Form({out: 1.0})

    def _log(self, form: Form) -> Form | None:
        if form.is_array or len(form.terms) != 1:
            return None
        size = abs(next(iter(form.terms.values())))
        log = self.logs.get(form.scaled(1 / size).key())
        return log and log.scaled(1.0, math.log(size))

    def _draw(self, node: Draw) -> None:
        (scale, *shapes), is_rate = node.parameters, node.family is GAMMA
        own, value = self.graph.variable(Kind.DENSITY), Form({node.out: 1.0})
        family, inverse = (LOG_GAMMA, np.exp) if is_rate else (LOGIT_BETA, special.expit)
        self.nodes.append(changed(node, out=own, family=family, parameters=(1.0, *shapes)))
        drawn, standard = Form({own: 1.0}), Call(inverse, (Argument(len(node.forms)),))
        expression = Call(np.multiply, (standard, scale)) if scale != 1.0 else standard
        self.nodes.append(Apply(node.site, node.guard, node.out, (*node.forms, drawn), expression))
        log = drawn if is_rate else self._defined(node, special.log_expit, drawn)
        if scale != 1.0:
            out = self.graph.variable(Kind.DENSITY)
            self.nodes.append(Apply(node.site, None, out, node.forms, Call(np.log, (scale,))))
            log = log.plus(Form({out: 1.0}))
        elif not is_rate:
            rest = self._defined(node, special.log_expit, drawn.scaled(-1.0))
            self.logs[complement(value).key()] = rest
        self.logs[value.key()] = log

    def _with_logs(self, expression: Expression, forms: list[Form]) -> Expression:
        if not isinstance(expression, Call):
            return expression
        function, (first, *_) = expression
        if function in (np.log, np.log1p) and isinstance(first, Argument):
            if log := self._log(forms[first.position].scaled(1.0, float(function is np.log1p))):
                forms.append(log)
                return Argument(len(forms) - 1)
        return Call(function, tuple([self._with_logs(own, forms) for own in expression.arguments]))

    def add(self, node: Node) -> None:
        if isinstance(node, Draw) and _may_underflow(node):
            return self._draw(node)
        logs, key = [self._log(form) for form in node.forms], Form({node.out: 1.0}).key()
        if type(node) is Assign and logs[0]:
            self.logs[key] = logs[0]
        elif type(node) is Product and any(logs) and all(map(self._is_positive, node.forms)):
            pairs = zip(logs, node.forms, strict=True)
            left, right = (log or self._defined(node, np.log, form) for log, form in pairs)
            self.logs[key] = left.plus(right)
        elif type(node) is Apply:
            forms = list(node.forms)
            expression = self._with_logs(node.expression, forms)
            if len(forms) > len(node.forms):
                read = sorted({leaf.position for leaf in leaves(expression)})
                own = rewritten(expression, lambda a: a._replace(position=read.index(a.position)))
                node = changed(node, forms=tuple([forms[place] for place in read]), expression=own)
        return self.nodes.append(node)

    def _is_positive(self, form: Form) -> bool:
        low = self.graph.bounds.get(form.variable or -1, (-1.0,))[0]
        return self._log(form) is not None or low >= 0


def in_logarithms(graph: Graph) -> Graph:
    if not any(map(_may_underflow, graph.nodes)):
        return graph
    rewrite = _Logarithms(graph)
    for node in graph.nodes:
        rewrite.add(node)
    return sliced(graph.with_nodes(rewrite.nodes))

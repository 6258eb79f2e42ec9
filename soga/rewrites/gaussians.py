"""Draws and likelihoods written in terms of Gaussian ones, which can be eliminated."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import special

from soga.decompositions import upper_factor
from soga.distributions.families import (
    BETA,
    GAUSS,
    LOG_SQRT_2PI,
    LOG_WEIGHT,
    LOGNORMAL,
    Continuous,
    tabulated,
)
from soga.graph.dataflow import ancestors
from soga.graph.forms import AT_ZERO, Argument, Array, Call, Form, Table, affine, leaves
from soga.graph.nodes import (
    NO_OUTPUT,
    Apply,
    Assign,
    Draw,
    Given,
    Graph,
    Kind,
    Node,
    Observe,
    Product,
    Weigh,
)
from soga.graph.sticks import complement
from soga.rewrites import rows

_DRAWS, _MAX_DRAWN = 2**15, 2**23
_MAX_REDUCED = 2**25
"""The most coefficients that are decomposed."""


def lognormals_as_exponentials(graph: Graph) -> Graph:
    nodes: list[Node] = []
    for node in graph.nodes:
        if type(node) is not Draw or node.family is not LOGNORMAL or node.parameters[0] != 1.0:
            nodes.append(node)
            continue
        _, mu, sigma = node.parameters
        if isinstance(mu, Call) or isinstance(sigma, Call):
            nodes.append(node)
            continue
        centre = node.forms[mu.position] if isinstance(mu, Argument) else Form({}, mu)
        if isinstance(sigma, Argument):
            noise = Form({(out := graph.variable(Kind.DENSITY)): 1.0})
            nodes.append(
                Draw(node.site, None, out, (node.forms[sigma.position],), GAUSS, (Argument(0),))
            )
        else:
            noise = Form({graph.variable(Kind.NOISE): sigma})
        nodes.append(
            Apply(
                node.site, node.guard, node.out, (centre.plus(noise),), Call(np.exp, (Argument(0),))
            )
        )
    return graph.with_nodes(nodes)


def observed_lognormals(graph: Graph) -> Graph:
    """Lognormal data as Gaussian measurements of their logarithms."""
    return graph.with_nodes([new for node in graph.nodes for new in _in_logs(node)])


def _in_logs(node: Node) -> list[Node]:
    if type(node) is not Weigh or node.family is not LOGNORMAL or (node.counts != 1).any():
        return [node]
    values, scale, mu, sigma = node.parameters
    if not isinstance(mu, Argument) or isinstance(sigma, Call) or leaves(values) or leaves(scale):
        return [node]
    mean, values = node.forms[mu.position], np.broadcast_to(values, node.counts.shape)
    noise = node.forms[sigma.position] if isinstance(sigma, Argument) else Form({}, 1.0)
    spread = 1.0 if isinstance(sigma, Argument) else sigma
    if noise.is_array or not (np.all(values > 0) and np.all(np.minimum(spread, scale) > 0)):
        return [node]
    logs = np.log(values / scale)
    residual = mean.scaled(1.0, -logs if mean.is_array or len(logs) > 1 else -float(logs[0]))
    jacobian = -float(np.log(values).sum())
    return [
        Observe(node.site, node.guard, NO_OUTPUT, (residual, noise), AT_ZERO, spread),
        Weigh(node.site, node.guard, NO_OUTPUT, (), LOG_WEIGHT, (jacobian, 1.0)),
    ]


def reduced_measurements(graph: Graph) -> Graph:
    """Many measurements of few values as few with the same sum of squares, by QR."""
    return graph.with_nodes([new for node in graph.nodes for new in _reduced(graph, node)])


def _reduced(graph: Graph, node: Node) -> list[Node]:
    if not isinstance(node, Observe) or not rows.is_measurement(node) or node.guard is not None:
        return [node]
    (form, scale), count = node.forms, rows.row_count(node)
    size = len(form.terms) + 1
    entries = form.coefficients.nnz if form.is_sparse else count * size  # type: ignore[attr-defined]
    if 2 * size**2 > entries or count * size > _MAX_REDUCED or np.min(node.spread) <= 0:
        return [node]
    if any(graph.kinds[v] < Kind.DENSITY for v in (*form.terms, *scale.terms)):
        return [node]
    spread = np.broadcast_to(node.spread, count)
    columns = np.column_stack([form.matrix(), form.const - node.region.low])
    *coefficients, const = upper_factor(columns / spread[:, None]).T.copy()
    own = Form(dict(zip(form.terms, coefficients, strict=True)), const)
    constant = -(count - size) * LOG_SQRT_2PI - float(np.log(spread).sum())
    log = Call(affine, (Call(np.log, (Argument(0),)), float(size - count), constant))
    return [
        Observe(node.site, None, NO_OUTPUT, (own, scale), AT_ZERO),
        Weigh(node.site, None, NO_OUTPUT, (scale,), LOG_WEIGHT, (log, 1.0)),
    ]


def _against_standard(z: Array) -> Array:
    return np.asarray(-GAUSS.log_density(z))


def priors_as_likelihoods(graph: Graph, draws: Collection[Draw]) -> Graph:
    """Some draws as Gaussians, times the ratio of their own density to the Gaussian one."""
    nodes, chosen = list[Node](), set(draws)
    for node in graph.nodes:
        if not isinstance(node, Draw) or node not in chosen:
            nodes.append(node)
            continue
        assert isinstance(node.family, Continuous)
        scale, *shapes = node.parameters
        typical = [np.clip(5.0, *leaves(s)[0].bounds) if leaves(s) else s for s in shapes]
        low, high = node.family.at_score(np.array([-2.0, 2.0]), *typical)
        centre, spread = float(low + high) / 2, float(high - low) / 3
        noise = Form({graph.variable(Kind.NOISE): 1.0})
        standard, score = noise.scaled(spread, centre), Argument(len(node.forms))
        density = Call(
            node.family.log_likelihood, (Call(affine, (score, spread, centre)), 1.0, *shapes)
        )
        ratio = Call(
            affine,
            (Call(np.add, (density, Call(_against_standard, (score,)))), 1.0, np.log(spread)),
        )
        nodes.append(
            Weigh(node.site, None, NO_OUTPUT, (*node.forms, noise), LOG_WEIGHT, (ratio, 1.0))
        )
        if isinstance(scale, Argument):
            nodes.append(Product(node.site, None, node.out, (node.forms[scale.position], standard)))
        elif isinstance(scale, Call):
            factor = graph.variable(Kind.DENSITY)
            nodes.append(Apply(node.site, None, factor, node.forms, scale))
            nodes.append(Product(node.site, None, node.out, (Form({factor: 1.0}), standard)))
        else:
            nodes.append(Assign(node.site, None, node.out, (standard.scaled(scale),)))
    return graph.with_nodes(nodes)


def earlier_posteriors_as_draws(graph: Graph) -> Graph:
    """Each as a choice of a component, Gaussian noise, and the curves that give its shapes; or, if
    no data bear on it, as a choice among its draws."""
    if not any(type(node) is Given for node in graph.nodes):
        return graph
    nodes, observed = list[Node](), set(ancestors(graph.nodes, (), (Observe, Weigh)))
    for node in graph.nodes:
        if type(node) is not Given:
            nodes.append(node)
        elif (shares := node.mixture.as_shares(node.sources)) is not None:
            nodes += _broken_stick(graph, node, *shares)
        elif node in observed or node.mixture.is_exact_mixture or len(node.outs) == 1:
            nodes += _drawn(graph, node)
        else:
            nodes += _joint_draws(graph, node)
    return graph.with_nodes(nodes)


def _joint_draws(graph: Graph, node: Given) -> list[Node]:
    """One of many true draws. They keep all dependence, but are too sparse to take more data."""
    count = int(np.clip(_MAX_DRAWN // len(node.outs), _DRAWS // 4, _DRAWS))
    values = node.mixture.sample(node.sources, count, np.random.default_rng(0))
    place = Call(np.multiply, (Call(special.ndtr, (Argument(0),)), float(count)))
    score, out = Form({graph.variable(Kind.NOISE): 1.0}), graph.variable(Kind.DENSITY, (0, count))
    nodes: list[Node] = [Apply(node.site, None, out, (score,), place)]
    return nodes + [
        Apply(node.site, None, own, (Form({out: 1.0}),), Call(Table(column), (Argument(0),)))
        for own, column in zip(node.outs, values.T.copy(), strict=True)
    ]


def _broken_stick(graph: Graph, node: Given, alpha: Array, matrix: Array) -> list[Node]:
    """Sums of the shares of a Dirichlet vector, from beta fractions."""
    nodes: list[Node] = []

    def defined(kind: Any, forms: tuple[Form, ...], *labels: Any) -> Form:
        out = graph.variable(Kind.DENSITY, (0.0, 1.0))
        nodes.append(kind(node.site, None, out, forms, *labels))
        return Form({out: 1.0})

    shares, rest = [], Form({}, 1.0)
    for own, later in zip(alpha.tolist(), np.cumsum(alpha[:0:-1])[::-1].tolist(), strict=False):
        fraction = defined(Draw, (), BETA, (1.0, own, later))
        share, rest = (
            defined(Product, (rest, part)) if rest.terms else part
            for part in (fraction, complement(fraction))
        )
        shares.append(share)
    values = dict(enumerate([*shares, rest]))
    for out, row in zip(node.outs, matrix.tolist(), strict=True):
        form = Form({place: c for place, c in enumerate(row) if c}).substituted(values)
        nodes.append(Assign(node.site, None, out, (form,)))
    return nodes


def _drawn(graph: Graph, node: Given) -> list[Node]:
    (log_weights, means, factors), curves = node.mixture.as_prior(node.sources)
    nodes, site, choice = (
        list[Node](),
        node.site,
        graph.variable(Kind.INTEGER, (0.0, len(means) - 1.0)),
    )
    if len(means) > 1:
        nodes.append(Draw(site, None, choice, (), tabulated(np.exp(log_weights)[None]), (1.0, 0.0)))

    def defined(kind: Any, value: Kind, forms: tuple[Form, ...], *labels: Any) -> Form:
        nodes.append(kind(site, None, graph.variable(value), forms, *labels))
        return Form({nodes[-1].out: 1.0})

    def looked_up(table: Array) -> Form:
        if (table == table[0]).all():
            return Form({}, float(table[0]))
        return defined(
            Apply, Kind.DISCRETE, (Form({choice: 1.0}),), Call(Table(table), (Argument(0),))
        )

    noises = [graph.variable(Kind.NOISE) for _ in range(factors.shape[2])]
    for place, (out, curve) in enumerate(zip(node.outs, curves, strict=True)):
        value, terms = looked_up(means[:, place]), dict[int, Any]()
        for column in np.flatnonzero(factors[:, place].any(axis=0)):
            slope, noise = looked_up(factors[:, place, column]), Form({noises[column]: 1.0})
            terms |= (
                defined(Product, Kind.MIXED, (slope, noise))
                if slope.terms
                else noise.scaled(slope.const)
            ).terms
        value = value.plus(Form(terms))
        if curve is None:
            nodes.append(Assign(site, None, out, (value,)))
        else:
            nodes.append(Apply(site, None, out, (value,), Call(curve, (Argument(0),))))
    return nodes

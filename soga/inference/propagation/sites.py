"""The true likelihoods of the sites, and the moments that each gives its form."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.density.cells import Cells, total
from soga.density.lowering.compiler import Compiler, Settings
from soga.density.lowering.kernels import NoDensity
from soga.graph.dataflow import changed
from soga.graph.forms import Array, Form
from soga.graph.nodes import Graph, Kind, Node, Observe
from soga.inference.exact.elimination.roles import Roles, Site
from soga.inference.propagation import groups
from soga.inference.propagation.groups import Groups
from soga.semantics.truncation import hermite, standardised_moments, truncate

_TILTING, _SPREADING = 0.03, 0.004
"""Microseconds for NumPy's work on one site at one node, and on one of its rows."""
_POINTS_PER_FIT, _FITS = 40, 200
"""About how often the sites are evaluated in one fit, and the fits if there are outer unknowns."""


class Tilt(NamedTuple):
    """What a true site does to the Gaussian marginal of its form, in place of its factor.

    Each is `(S, N)`: the log of the mass, and then standardised moments.
    """

    log_mass: Array
    shift: Array
    ratio: Array
    """Of variances."""
    skewness: Array
    kurtosis: Array


def _is_cut(site: Site, own: Groups | None) -> bool:
    """Whether a site says that its form, with Gaussian noise or none, lies in an interval. With
    noise, the rows of a group are better taken together."""
    node: Any = site.nodes[0]
    if len(site.nodes) > 1 or type(node) is not Observe or node.guard is not None:
        return False
    if own is not None and (node.forms[1].terms or node.forms[1].const):
        return False
    fixed_noise = site.form.terms.keys().isdisjoint(node.forms[1].terms)
    return node.region.low < node.region.high and not node.region.outside and fixed_noise


def _reading(node: Node, site: Site, variable: int, own: Groups | None) -> Node:
    """A node that reads the site's form from a variable."""
    if site.form.is_array:
        form = Form({variable: 1.0}, np.zeros(len(site.form.const)))
        form = form if own is None else own.offsets.plus(form)
        return changed(node, forms=tuple([form if f is site.form else f for f in node.forms]))
    first, coefficient = next(iter(site.form.terms.items()))
    forms = []
    for form in node.forms:
        if first in form.terms:
            rest = {v: c for v, c in form.terms.items() if v not in site.form.terms}
            form = Form(rest | {variable: form.terms[first] / coefficient}, form.const)
        forms.append(form)
    return changed(node, forms=tuple(forms))


class Sites:
    """General sites come first. The last `cuts` rows are truncations, which have a closed form."""

    def __init__(self, graph: Graph, roles: Roles, settings: Settings) -> None:
        cuts: list[Any] = []
        general, grouped = list[Site](), list[Groups | None]()
        for site in roles.sites:
            found = groups.of(site.form, roles.linear) if site.form.is_array else None
            if _is_cut(site, found):
                cuts.append(site.nodes[0])
            else:
                general.append(site)
                grouped.append(found)
        self.forms = [(found or site).form for site, found in zip(general, grouped, strict=True)]
        self.general = sum([np.size(form.const) for form in self.forms])
        self._spread, self._members = groups.joined(self.forms, grouped)
        self.rows = sum([np.size(site.form.const) for site in general])
        self.forms += [node.forms[0] for node in cuts]
        self.lines = list(dict.fromkeys(site.nodes[-1].site for site in roles.sites))
        sizes = [np.size(node.forms[0].const) for node in cuts]
        self.count = self.general + sum(sizes)
        self._low, self._high = (
            np.repeat([n.region[i] for n in cuts], sizes)[:, None] for i in (0, 1)
        )
        spreads = [np.broadcast_to(n.spread, size) for n, size in zip(cuts, sizes, strict=True)]
        self._spreads = np.concatenate([np.zeros(0), *spreads])[:, None]
        self._noise_of = np.repeat(np.arange(len(cuts)), sizes)

        compiler = self.compiler = Compiler(graph, settings)
        variables = [graph.variable(Kind.DENSITY) for _ in general]
        for site, variable in zip(general, variables, strict=True):
            compiler.input(variable, len(site.form.const) if site.form.is_array else None)
        bodies = [
            [_reading(node, site, variable, found) for node in site.nodes]
            for site, variable, found in zip(general, variables, grouped, strict=True)
        ]
        own = {
            *variables,
            *settings.summed,
            *(v for body in bodies for n in body for v in n.outputs()),
        }
        given = list({v: None for body in bodies for n in body for v in n.inputs() if v not in own})
        self._given = len(given)
        self.needs = [Form({v: 1.0}) for v in given] + [node.forms[1] for node in cuts]
        """The forms over the outer program's variables that every method takes, as `given`."""
        for variable in given:
            compiler.input(variable)
        for compiler.tag, body in enumerate(bodies):
            compiler.add(body)
        if compiler.coordinates:  # A draw that only a site reads is none of the unknowns.
            raise NoDensity
        compiler.sum_out()
        logs: list[list[Cells]] = [[Cells(0.0, compiler.values[v].axes)] for v in variables]
        for table in compiler.tables:
            logs[table.tag].append(table.cells)
        points = _POINTS_PER_FIT * (_FITS if roles.outer else 1)
        self._evaluate = compiler.evaluator([total(own) for own in logs], points=points)
        self.cost = self._evaluate.cost + _TILTING * self.count + _SPREADING * self.rows
        self.slots = self._evaluate.program.slots

    def logs(self, values: Array, given: Array) -> Array:
        """`(general, Q, N)`: the general sites' log likelihoods at `values (general, Q, N)`."""
        count, nodes, _ = values.shape
        if not count:
            return values
        inputs, values = (
            np.empty((self.rows + self._given, *values.shape[1:])),
            values.reshape(count, -1),
        )
        inputs[self.rows :] = given[: self._given, None]
        inputs = inputs.reshape(len(inputs), -1)
        inputs[: self.rows] = values if self._spread is None else self._spread @ values
        (logs,) = self._evaluate(inputs)
        logs = logs if self._members is None else self._members @ logs
        return np.asarray(np.fmax(logs, -1e300).reshape(count, nodes, -1))

    def cut_logs(self, values: Array, given: Array) -> Array:
        """The same for the truncations, at `values (cuts, Q, N)`."""
        noise = np.maximum(self._noise(given), 1e-300)[:, None]
        low, high = ((end[:, None] - values) / noise for end in (self._low, self._high))
        return np.asarray(
            np.log(special.ndtr(high) - special.ndtr(low))
            if np.isfinite(self._high).any()
            else special.log_ndtr(-low)
        )

    def _noise(self, given: Array) -> Array:
        return np.asarray(np.abs(given[self._given + self._noise_of]) * self._spreads)

    def tilt(
        self, mean: Array, variance: Array, factors: Array, given: Array, count: int, shape: bool
    ) -> Tilt:
        """For marginals `(S, N)` and `factors (2, S, N)`, by Gauss-Hermite with `count` nodes.

        Skewness and kurtosis are worked out only with `shape`.
        """
        result, rows = np.zeros((5, *mean.shape)), slice(self.general)
        precision, pull = factors
        own = pull * mean - 0.5 * precision * mean * mean
        slope, bend = (pull - precision * mean) * np.sqrt(variance), precision * variance
        if self.general:
            nodes, weights = hermite(count)
            x = nodes[:, None]
            logs = self.logs(mean[rows, None] + np.sqrt(variance[rows, None]) * x, given)
            logs -= (slope[rows, None] - 0.5 * bend[rows, None] * x) * x
            top = logs.max(axis=1)
            logs -= top[:, None]
            powers = weights * nodes ** np.arange(5 if shape else 3)[:, None]
            mass, *raw = (powers @ np.exp(logs, out=logs)).swapaxes(0, 1)
            shift, second, *higher = (moment / mass for moment in raw)
            ratio = np.maximum(second - shift * shift, 1e-12)
            result[:3, rows] = top + np.log(mass), shift, ratio
            if shape:
                third = higher[0] - shift * (3 * second - 2 * shift**2)
                fourth = higher[1] - shift * (4 * higher[0] - shift * (6 * second - 3 * shift**2))
                result[3:, rows] = third / ratio**1.5, fourth / ratio**2 - 3
        if self.count > self.general:
            rows = slice(self.general, None)
            result[:, rows] = self._cut(
                mean[rows], variance[rows], slope[rows], bend[rows], given, shape
            )
        result[0] -= own
        return Tilt(*result)

    def _cut(
        self, mean: Array, variance: Array, slope: Array, bend: Array, given: Array, shape: bool
    ) -> Array:
        """In the marginal's standard units, the cavity has precision `1 - bend`."""
        free, unit = np.maximum(1 - bend, 1e-12), np.sqrt(variance)
        centre, spread = -slope / free, free**-0.5
        whole = np.maximum(np.hypot(spread * unit, self._noise(given)), 1e-150)
        low, high = (
            ((end - mean - centre * unit) / whole).ravel() for end in (self._low, self._high)
        )
        log_mass, shift, ratio = (own.reshape(mean.shape) for own in truncate(low, high))
        share = spread * unit / whole
        kept = 1 - share**2 + (share * ratio) ** 2
        result = np.zeros((5, *mean.shape))
        log_cavity = 0.5 * (slope * slope / free - np.log(free))
        result[:3] = log_mass + log_cavity, centre + spread * shift * share, kept / free
        if shape:
            strong = np.flatnonzero((share > 0.1) & (log_mass < -1e-6))
            moments = standardised_moments(low[strong], high[strong], 4)
            visible = (share * ratio / np.sqrt(kept)).ravel()[strong]
            result[3].flat[strong] = moments[:, 3] * visible**3
            result[4].flat[strong] = (moments[:, 4] - 3) * visible**4
        return result

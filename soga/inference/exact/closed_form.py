"""Parts that need no integration: one draw or one Dirichlet vector, as a conjugate update leaves
them, and counts of which only a total is observed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from soga.distributions.families import BETA, Continuous
from soga.graph.forms import Array, Form
from soga.graph.nodes import Assign, Draw, Graph, Kind, Product
from soga.graph.sticks import complement
from soga.inference.exact.elimination import convolution
from soga.inference.importance.quadrature import check
from soga.inference.importance.quadrature.nodes import normals
from soga.inference.solution import Solution, Trouble
from soga.mixtures.cloud import Cloud
from soga.mixtures.dirichlet import Dirichlet
from soga.mixtures.part import pooled
from soga.reasons import Note, Reason

_SCORES = np.linspace(-9, 9, 181)
_WEIGHTS = special.softmax(-0.5 * _SCORES**2)
"""The trapezoid rule in normal scores, which converges geometrically for any smooth quantiles."""


def _with_moments(values: Array, mean: float, variance: float) -> Array:
    """Weights that are exact for a density with a kink too."""
    scores = (values - mean) / np.sqrt(variance)
    if not abs(_WEIGHTS @ scores**2 - 1) < 0.01:
        return np.asarray(_WEIGHTS)
    return check.calibrated(_WEIGHTS, np.array([scores, scores**2]), np.array([0.0, 1.0]))


def solve(graph: Graph) -> Solution | None:
    return _one_draw(graph) or _dirichlet(graph) or convolution.solve(graph)


def _dirichlet(graph: Graph) -> Solution | None:
    """Beta fractions that break a stick. The pieces are Dirichlet if the two shapes of each
    fraction add up to the shape of the piece that it breaks."""
    shapes: dict[int, Any] = {}
    for node in graph.nodes:
        if type(node) is Draw and node.family is BETA and not node.forms:
            shapes[node.out] = node.parameters
        elif type(node) not in (Product, Assign):
            return None
        if node.guard is not None:
            return None
    if len(shapes) < 2 or any(scale != 1 for scale, _, _ in shapes.values()):
        return None
    # Piece `2 * i + 1` is what the i-th fraction takes, and `2 * i + 2` is what it leaves.
    alpha = np.array([0.0, *[shape for own in shapes.values() for shape in own[1:]]])
    sides: dict[object, int] = {}
    for place, variable in enumerate(shapes):
        fraction = Form({variable: 1.0})
        sides |= {fraction.key(): 2 * place + 1, complement(fraction).key(): 2 * place + 2}
    pieces = {key: piece for key, piece in sides.items() if piece <= 2}
    parents, made = {0: 0}, {next(iter(shapes)): 1}
    for node in graph.nodes:
        if type(node) is Product:
            whole, part = sorted((form.key() for form in node.forms), key=lambda k: k not in pieces)
            if whole not in pieces or sides.get(part, 0) <= 2:
                return None
            pieces[Form({node.out: 1.0}).key()] = made[node.out] = sides[part]
            if parents.setdefault((sides[part] - 1) // 2, pieces[whole]) != pieces[whole]:
                return None
    if len(set(parents.values())) < len(shapes):
        return None
    leaves = np.setdiff1d(np.arange(len(alpha)), list(parents.values()))
    sums = np.equal.outer(np.arange(len(alpha)), leaves) + 0.0
    for place, parent in reversed(parents.items()):
        halves = slice(2 * place + 1, 2 * place + 3)
        sums[parent] = sums[halves].sum(axis=0)
        if parent and not math.isclose(alpha[parent], alpha[halves].sum(), rel_tol=1e-12):
            return None
    rows = {variable: sums[piece] for variable, piece in made.items()}
    for node in graph.nodes:
        if type(node) is Assign:
            (form,) = node.forms
            if not form.terms.keys() <= rows.keys():
                return None
            rows[node.out] = sum([c * rows[v] for v, c in form.terms.items()], sums[0] * form.const)
    if not (returned := graph.returned()) or not returned <= rows.keys():
        return None
    found = Dirichlet(alpha[leaves], {v: rows[v] for v in sorted(returned)}, normals)
    return Solution(dict.fromkeys(returned, found), 0.0, "closed form")


def _one_draw(graph: Graph) -> Solution | None:
    node: Any = graph.nodes[0] if len(graph.nodes) == 1 else None
    if type(node) is not Draw or node.inputs() or not isinstance(node.family, Continuous):
        return None
    family, parameters = node.family, list[Any](node.parameters)
    scale, *shapes = parameters
    if family.improper or not all(isinstance(value, float) for value in node.parameters):
        return None
    values = scale * family.at_score(_SCORES, *shapes)
    mean, variance = pooled(_WEIGHTS, values)
    error, heavy = (
        0.0,
        not (_WEIGHTS * (values - mean) ** 2)[[0, 1, -2, -1]].sum() < 1e-9 * variance,
    )
    if heavy:  # The variance lies further out, if there is one.
        scores = np.linspace(-30, 30, 601)
        far, weights = scale * family.at_score(scores, *shapes), special.softmax(-0.5 * scores**2)
        mean, variance = pooled(weights, far)
        edges = (weights * (far - mean) ** 2)[(np.abs(scores) > 27) | (np.abs(far) >= 1e99 * scale)]
        error = float(edges.sum() / variance) if np.isfinite(family.moments(*shapes)[1]) else np.inf
    if heavy and error < 0.01:
        values = far
    else:
        weights = _WEIGHTS if heavy else _with_moments(values / scale, *family.moments(*shapes))
    cloud = Cloud(weights, values[None], {node.out: Kind.DENSITY}, rough=False)
    low, high = family.support if family.base is None else np.clip(shapes[-2:], *family.support)
    cloud.bounds[node.out] = float(low * scale), float(high * scale)
    notes = [Note(node.site, Reason.DRAW, family.name)]
    error = error + 1e-4 if error < 0.01 else np.inf
    return Solution(
        {node.out: cloud}, 0.0, "closed form", notes, error, trouble=Trouble.NO_VARIANCE
    )

"""A draw that nothing else depends on, as a conjugate update leaves it: its own family."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from soga.distributions.families import Continuous
from soga.graph.forms import Array
from soga.graph.nodes import Draw, Graph, Kind
from soga.inference.quadrature import check
from soga.inference.solution import Solution, Trouble
from soga.mixtures.cloud import Cloud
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

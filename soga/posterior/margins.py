"""Formulas that read one number of an approximate joint, made to read its marginal instead.

A marginal is known better than any joint mixture that holds it, and is quicker to work with.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from soga.graph.forms import Form
from soga.graph.nodes import Inferred, Kind
from soga.mixtures.cloud import Cloud
from soga.posterior import joint
from soga.tracer.primitives.priors import Affine, Term

_SCORES = np.linspace(-7, 7, 281)
"""The normal scores of the quantiles that stand for a marginal."""


def with_margins(
    inferred: Inferred, terms: Sequence[Term], leaves: list[Affine]
) -> tuple[Inferred, list[Term]]:
    """The same terms, over only the variables that they need. `leaves` are all their forms."""
    parts = {v: inferred.parts[v] for leaf in leaves for v in leaf.form.terms}
    renamed: dict[Affine, Affine] = {}
    for part, places, forms in list(joint.readers(inferred, [leaf.form for leaf in leaves])):
        first = leaves[places[0]]
        alike = len({form.direction()[0] for form in forms}) == 1
        within = all(inferred.parts[variable] is part for variable in first.form.terms)
        if part.is_exact_mixture or not (alike and within):
            continue
        own = part.univariate(*first)
        if len(own.points):
            continue
        variable, values = next(iter(first.form.terms)), own.ppf(special.ndtr(_SCORES))
        weights = special.softmax(-0.5 * _SCORES**2)
        parts[variable] = cloud = Cloud(weights, values[None], {variable: Kind.DENSITY}, False)
        cloud.bounds[variable] = first.bounds
        for leaf in (leaves[place] for place in places):
            ratio = leaf.form.terms[variable] / first.form.terms[variable]
            form = Form({variable: ratio}, leaf.form.const - ratio * first.form.const)
            renamed[leaf] = leaf._replace(form=form)

    @cache
    def rewritten(term: Term) -> Term:
        if isinstance(term, Affine):
            return renamed.get(term, term)
        return replace(term, operands=tuple(map(rewritten, term.operands)))

    return inferred._replace(parts=parts), list(map(rewritten, terms))

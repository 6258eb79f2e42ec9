"""Rows that read the Gaussian unknowns through one form, as those of a group do, are one site.

Propagation errs where two sites are strongly correlated. With one site for each group it is the
quadrature of each group's own effect, and has no such error.
"""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from soga.graph.forms import Array, Form
from soga.graph.nodes import Observe
from soga.graph.sparse import SparseForm
from soga.inference.exact.elimination.roles import Roles

_MAX_SHARED = 24
"""Groups that share more Gaussian draws than this may be tied closely, as a series' steps are."""


class Groups(NamedTuple):
    """Row `r` is `offsets[r] + (spread @ form)[r]`."""

    form: Form
    spread: Any
    members: Any
    """`(groups, rows)`, of ones and zeros."""
    offsets: Form


def _columns(form: SparseForm, chosen: Array, const: Array) -> SparseForm:
    matrix = form.coefficients[:, np.flatnonzero(chosen)]
    matrix.eliminate_zeros()
    return SparseForm(form.variables[chosen], matrix, const)


def _linear_part(form: SparseForm, linear: set[int]) -> tuple[SparseForm, SparseForm]:
    """And the rest."""
    is_linear = np.isin(form.variables, list(linear))
    return _columns(form, is_linear, 0 * form.const), _columns(form, ~is_linear, form.const)


def of(form: Form, linear: set[int]) -> Groups | None:
    """For a form with rows. `None` if no two are multiples of each other in the `linear` terms."""
    own, offsets = _linear_part(SparseForm.of(form), linear)
    weights = np.random.default_rng(0).uniform(1, 2, (len(own.variables), 2))
    factors, others = (own.coefficients @ weights).T
    rows = np.flatnonzero(factors)
    keys = np.round(others[rows] / factors[rows], 13)
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    first, shape = rows[first], (len(factors), len(first))
    if not 0 < len(first) < len(rows):
        return None
    spread = sparse.csr_array((factors[rows] / factors[first][codes], (rows, codes)), shape)
    if abs(spread @ own.coefficients[first] - own.coefficients).max() > 1e-9 * abs(factors).max():
        return None
    homes = np.zeros(len(factors), np.intp)
    homes[rows] = codes
    members = sparse.csr_array((np.ones(len(homes)), (homes, np.arange(len(homes)))), shape[::-1])
    return Groups(
        own.rows(first), spread, members, offsets if offsets.terms else Form({}, form.const)
    )


def joined(forms: list[Form], groups: list[Groups | None]) -> tuple[Any, Any]:
    """The `spread` and the `members` of several sites together; `None` if none has groups."""
    if not any(groups):
        return None, None
    pairs = [
        (own.spread, own.members) if own else (sparse.eye_array(np.size(form.const)),) * 2
        for form, own in zip(forms, groups, strict=True)
    ]
    spread, members = (sparse.block_diag(own, "csr") for own in zip(*pairs, strict=True))
    return spread, members


def splitting(roles: Roles) -> set[int] | None:
    """If each row has the effect of one independent group: the other Gaussian variables that differ
    between the rows of a group, such as the slope of a covariate."""
    if any(type(node) is Observe for node in roles.linear_nodes):
        return None
    form = _linear_part(_all_rows(roles), roles.linear)[0]
    matrix, starts = form.coefficients, form.coefficients.indptr
    counts = np.bincount(matrix.indices, minlength=matrix.shape[1])
    rows = np.flatnonzero(np.diff(starts))
    ranks = counts[matrix.indices] * matrix.shape[1] + matrix.indices
    effects = np.minimum.reduceat(ranks, starts[rows]) % matrix.shape[1]
    scaled = sparse.diags_array(1 / matrix[rows, effects]) @ matrix[rows]
    distinct, first, codes = np.unique(effects, return_index=True, return_inverse=True)
    gaps = abs(scaled - scaled[first[codes]]).sum(axis=0)
    is_splitting = gaps > 1e-9 * abs(scaled).sum(axis=0)
    is_own = np.isin(np.arange(matrix.shape[1]), distinct)
    if not _are_independent(roles, form.variables[is_own], form.variables[~is_own]):
        return None
    return set(form.variables[is_splitting].tolist())


def _all_rows(roles: Roles) -> SparseForm:
    entries, count = [], 0
    for form, _ in roles.sites:
        rows, *rest = (SparseForm.of(form) if form.is_array else SparseForm.stack([form])).entries()
        entries.append((rows + count, *rest))
        count += np.size(form.const)
    rows, variables, values = map(np.concatenate, zip(*entries, strict=True))
    return SparseForm.from_entries(rows, variables, values, np.zeros(count))


def _are_independent(roles: Roles, effects: Array, others: Array) -> bool:
    """Whether some variables are independent, given a few of the draws that they are made of."""
    draws: dict[int, set[int]] = {}
    for node in roles.linear_nodes:
        read = [draws.get(v, {v}) for v in node.inputs() if v in roles.linear]
        draws[node.out] = set[int]().union(*read) or {node.out}
        if len(draws[node.out]) > _MAX_SHARED:
            return False
    readers = Counter(draw for v in effects.tolist() for draw in draws.get(v, {v}))
    shared = {draw for draw, count in readers.items() if count > 1}
    shared.update(*[draws.get(v, {v}) for v in others.tolist()])
    return len(shared) <= _MAX_SHARED

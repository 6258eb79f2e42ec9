"""Shares that were made by breaking a stick, as a Dirichlet draw makes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from soga.graph.forms import ZERO, Form
from soga.graph.nodes import Node, Product


def complement(form: Form) -> Form:
    return form.scaled(-1.0, 1.0)


def fractions_of(defined: Mapping[int, Node], shares: Sequence[Form]) -> list[Form] | None:
    """The fraction of the rest that each share but the last takes, if they were made so."""

    def factors(form: Form) -> tuple[Form, ...]:
        node = None if form.variable is None else defined.get(form.variable)
        return node.forms if type(node) is Product else (ZERO, ZERO)

    if len(shares) < 2 or any(share.is_array or not share.terms for share in shares):
        return None
    rest, fractions = shares[-1], []
    for share in shares[-2:0:-1]:
        (whole, fraction), (same, left) = factors(share), factors(rest)
        if not whole.terms or whole.key() != same.key() or left.key() != complement(fraction).key():
            return None
        rest = whole
        fractions.append(fraction)
    return [shares[0], *fractions[::-1]] if rest.key() == complement(shares[0]).key() else None

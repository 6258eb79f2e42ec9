"""Which observed rows each variable affects."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from soga.graph.forms import Array, Form
from soga.graph.nodes import Node
from soga.graph.sparse import SparseForm

SHARED = -1
"""Stands for more than one row."""


def reached_rows(nodes: list[Node], rows: Mapping[Node, Array]) -> dict[int, int]:
    """For each variable that affects any, its one row or `SHARED`. `rows` has those of each node
    that observes."""
    reached: dict[int, int] = {}

    def add(variables: Iterable[int], row: int) -> None:
        for variable in variables:
            reached[variable] = row if reached.get(variable, row) == row else SHARED

    for node in reversed(nodes):
        own = rows.get(node)
        if own is None:
            for row in {reached[variable] for variable in node.outputs() if variable in reached}:
                add(node.inputs(), row)
            continue
        for form in [*node.forms, *filter(None, [node.guard])]:
            if len(own) == 1:
                add(form.terms, int(own[0]))
            elif not form.is_array or len(form.const) != len(own):
                add(form.terms, SHARED)
            else:
                for variable, row in _rows_of_terms(form, own):
                    add([variable], row)
    return reached


def _rows_of_terms(form: Form, rows: Array) -> list[tuple[int, int]]:
    """The variables of an array-valued form, each with its one row or `SHARED`."""
    matrix = form.coefficients if isinstance(form, SparseForm) else form.matrix()
    places, columns = (matrix != 0).nonzero()
    counts = np.bincount(columns, minlength=matrix.shape[1])
    found = np.full(matrix.shape[1], SHARED)
    found[columns] = rows[places]
    found[counts > 1] = SHARED
    triples = zip(form.terms, found.tolist(), counts.tolist(), strict=True)
    return [(variable, row) for variable, row, count in triples if count]

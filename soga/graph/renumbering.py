"""Nodes with all their variables numbered higher, so that one graph can join another."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from soga.graph.dataflow import changed
from soga.graph.forms import Form
from soga.graph.loops import Case, Scan
from soga.graph.nodes import NO_OUTPUT, Multiple, Node


def _form(form: Any, offset: int) -> Form:
    if form.is_sparse:
        renamed: Form = form.renamed(form.variables + offset, form.const)
        return renamed
    return Form({variable + offset: own for variable, own in form.terms.items()}, form.const)


def _variables(variables: Iterable[int], offset: int) -> tuple[int, ...]:
    return tuple([variable + offset for variable in variables])


def _case(case: Case, offset: int) -> Case:
    return Case(
        case.turns,
        [shifted(node, offset) for node in case.body],
        {variable + offset: column for variable, column in case.columns.items()},
        _variables(case.variables, offset),
        _variables(case.state, offset),
        tuple([_form(form, offset) for form in case.following]),
    )


def shifted(node: Node, offset: int) -> Node:
    """For any node but a `Loop`."""
    fields: dict[str, object] = {
        "guard": None if node.guard is None else _form(node.guard, offset),
        "out": NO_OUTPUT if node.out == NO_OUTPUT else node.out + offset,
        "forms": tuple([_form(form, offset) for form in node.forms]),
    }
    if isinstance(node, Multiple):
        fields["outs"] = _variables(node.outs, offset)
    if isinstance(node, Scan):
        fields["cases"] = tuple([_case(case, offset) for case in node.cases])
        fields["outside"] = _variables(node.outside, offset)
    return changed(node, **fields)

"""Returned values, as the results of a graph."""

from __future__ import annotations

import dataclasses
import math
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.labels import labels_of
from soga.distributions.parameters import Gap
from soga.errors import ModelError
from soga.graph.forms import Form
from soga.graph.nodes import Kind, Result
from soga.tracer.values import choices, conditions, indexing, operations
from soga.tracer.values.arrays import is_array, objects
from soga.tracer.values.symbolic import NUMERIC, UNKNOWN_TEXT, Choice, Maybe, Scalar, has_random

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer


def opened(tracer: Tracer, value: Any) -> Any:
    """A choice among tuples, lists, dicts or dataclasses as one of them, holding choices."""
    value = tracer.sequence(tracer.resolved(value))
    if type(value) is Choice and all(_fields(v) == _fields(value.values[0]) for v in value.values):
        if fields := _fields(value.values[0]):
            read = indexing.item if isinstance(value.values[0], dict) else operations.attribute
            value = {field: read(tracer, value, field) for field in fields}
    if isinstance(value, dict):
        return {key: opened(tracer, item) for key, item in value.items()}
    return tuple(opened(tracer, item) for item in value) if type(value) is tuple else value


def _fields(value: Any) -> list[Any]:
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    return list(value) if isinstance(value, dict) else []


def result(tracer: Tracer, name: str, value: Any) -> Result:
    """One result: numbers, or labels such as strings, alone or in an array."""
    b = tracer.builder
    value = tracer.sequence(tracer.resolved(value))
    if type(value) is Maybe:
        value = tracer.defined(value, name)
    if tracer.is_ragged(value):
        raise ModelError(
            f"the result `{name}` is a list of random length",
            "Return its length, its sum or some of its items.",
        )
    items = objects(value)
    flat = items.ravel().tolist()
    labels: list[Any] | None = None
    if not all(issubclass(kind, NUMERIC) for kind in set(map(type, flat))):
        if gaps := [item for item in flat if isinstance(item, Gap)]:
            raise gaps[0].error
        labels = []
        flat = [_coded(tracer, name, item, labels) for item in flat]
    forms = [item if type(item) is Scalar else conditions.as_form(b, item) for item in flat]
    constants = np.array([form.const for form in forms], float)
    if not np.isfinite(constants).all():
        raise ModelError(f"the result `{name}` is NaN or infinite", "Return finite numbers.")
    bounds = [b.bounds(form) for form in forms]
    terms = [form.terms for form in forms]
    kinds = map(b.kinds.__getitem__, chain.from_iterable(terms))
    plain = list(map(Form, terms, constants.tolist()))
    if max(map(len, terms), default=0) > 1 and (len(forms) <= 64 or min(kinds) < Kind.DENSITY):
        assigned = [b.assign(form) if len(form.terms) > 1 else form for form in forms]
        plain = [Form(form.terms, float(form.const)) for form in assigned]
    names = labels_of(value)
    return Result(
        items.shape,
        plain,
        bounds,
        None if labels is None else tuple(labels),
        None if names is None else names.names,
    )


def _coded(tracer: Tracer, name: str, item: Any, labels: list[Any]) -> Any:
    """The place of an item among `labels`, which grow as needed."""
    values = item.values if type(item) is Choice else [item]
    if has_random(values) or any(
        is_array(v) or getattr(v, "__hash__", None) is None for v in values
    ):
        raise ModelError(
            f"the result `{name}` is a number on some paths and something else on others, "
            "or is no number, label or array at all",
            "Return the same kind of value on every path.",
        )
    if any(isinstance(value, str) and UNKNOWN_TEXT in value for value in values):
        raise ModelError(
            f"the result `{name}` is the text of a value with too many outcomes",
            "Return the number itself, or round it first.",
        )
    labels.extend(value for value in dict.fromkeys(values) if value not in labels)
    codes = [labels.index(value) for value in values]
    return choices.pick(tracer.builder, item.index, codes) if type(item) is Choice else codes[0]


def numeric_locals(tracer: Tracer, scope: dict[str, Any]) -> dict[str, Result]:
    """The results of a model with no `return`: the numeric locals that all paths define."""
    results = {}
    for name, value in scope.items():
        value = tracer.sequence(value)
        if name.startswith("_") or (name in tracer.arguments and not has_random(value)):
            continue
        if conditions.needs_density(tracer.builder, value) and conditions.is_plain(value):
            continue  # Testing this equality now would change what observing it later means.
        if isinstance(value, NUMERIC) or (is_array(value) and has_random(value)):
            try:
                found = result(tracer, name, value)
            except ModelError:
                continue
            if found.labels is None:
                results[name] = found
        elif isinstance(value, list | tuple | np.ndarray) and _is_small_table(value):
            results[name] = result(tracer, name, value)
    return results


def _is_small_table(value: Any) -> bool:
    return 0 < len(value) <= 64 and all(isinstance(v, NUMERIC) and math.isfinite(v) for v in value)

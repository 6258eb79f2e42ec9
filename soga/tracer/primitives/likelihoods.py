"""An observed array of draws as one node, whatever its length."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.families import BERNOULLI, GAUSS, Continuous, Discrete
from soga.graph.forms import (
    ABOVE_ZERO,
    AT_ZERO,
    ZERO,
    Array,
    Call,
    Form,
)
from soga.graph.nodes import NO_OUTPUT, Kind, Observe, Weigh
from soga.tracer.builder import ONE
from soga.tracer.primitives.draws import Drawn
from soga.tracer.primitives.row_parameters import (
    RowParameters,
    has_own_causes,
    is_lazy,
    is_never_zero,
    variables_in,
)
from soga.tracer.values import affine, conditions
from soga.tracer.values.affine import flat, form_of, is_large
from soga.tracer.values.arrays import (
    Mapped,
    Rows,
    bounds_of,
    each,
    is_data,
)
from soga.tracer.values.broadcasting import has_gaps
from soga.tracer.values.symbolic import Scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_FEW_LINEAR = 6
"""So many Gaussian unknowns may hide in a curved location: integrating over them costs less than
a product for each row. More are kept in view, so that inference can eliminate them..."""
_MAX_PRODUCT_ROWS = 5000
"""...up to this many rows, beyond which the products themselves cost too much."""

_SIGNS = {np.greater: 1.0, np.greater_equal: 1.0, np.less: -1.0, np.less_equal: -1.0}


def observe_draws(tracer: Tracer, comparison: Mapped) -> bool:
    """Observe a comparison of an array of draws in one node, if it has a shape that allows it."""
    if comparison.function in _SIGNS:
        return _observe_signs(tracer, comparison, 1.0)
    if comparison.function is not np.equal:
        return False
    for side, other in (comparison.operands, comparison.operands[::-1]):
        if is_lazy(side) and side.function in _SIGNS and side.shape == comparison.shape:
            return is_data(other) and _observe_signs(tracer, side, other)
    shape, sides = comparison.shape, [comparison.operands[::-1], comparison.operands]
    found = [(*f, pair[1]) for pair in sides if (f := _solved(tracer, shape, *pair))]
    # Of two arrays of draws, the newer is the one that may have been given the other.
    for draws, value, factor, outcome in sorted(found, key=lambda f: -f[0].depth):
        # In `draws + offsets == 0` it is the offsets that hold the observed data.
        missing = _missing(outcome if getattr(outcome, "shape", ()) else value, shape)
        if missing is not None and _observe_values(tracer, draws, value, factor, missing):
            return True
    return False


def _is_free(value: Any, shape: tuple[int, ...]) -> bool:
    return type(value) is Drawn and value.shape == shape and value.is_free


def _minus(shape: tuple[int, ...], left: Any, right: Any) -> Any:
    if is_data(left) and is_data(right):
        return left - right
    return (
        left if is_data(right) and not np.any(right) else Mapped(shape, np.subtract, (left, right))
    )


def _times(shape: tuple[int, ...], left: Any, right: Any) -> Any:
    if is_data(left) and is_data(right):
        return left * right
    return (
        right if is_data(left) and np.all(left == 1) else Mapped(shape, np.multiply, (left, right))
    )


def _solved(tracer: Tracer, shape: tuple[int, ...], side: Any, other: Any) -> Any:
    """`side == other` as `factor * draws == value`. Gives `(draws, value, factor)`, or `None`."""
    large = is_large(tracer, shape)
    if not (large or is_data(other)):
        return None
    if _is_free(side, shape):
        return side, other, 1.0
    if not is_lazy(side) or side.function not in (np.add, np.multiply):
        return None
    for inner, rest in (side.operands[::-1], side.operands):
        if side.function is np.add and (large or type(inner) is Drawn):
            if found := _solved(tracer, shape, inner, other):
                return found[0], _minus(shape, found[1], rest), found[2]
        elif large and _is_free(inner, shape) and isinstance(inner.family, Continuous):
            location = inner.operands[0]
            if is_data(location) and not np.any(location) and bounds_of(rest)[0] >= 0:
                return inner, other, rest
    return None


def _missing(value: Any, shape: tuple[int, ...]) -> Array | None:
    """The rows in which an outcome is missing. `None` if it is computed from data with gaps, so
    that only its items can tell."""
    if is_data(value):
        return np.asarray(np.isnan(flat(value, shape)))
    return None if has_gaps(value) else np.zeros(math.prod(shape), bool)


def _observe_values(tracer: Tracer, draws: Drawn, value: Any, factor: Any, missing: Array) -> bool:
    """Observe `factor * draws == value`."""
    b, shape, family = tracer.builder, draws.shape, draws.family
    location, scale, *shapes = draws.operands
    scaled = not is_data(factor) or np.ndim(factor) > 0 or factor != 1
    if scaled:
        scale = _times(shape, scale, factor)
    if scaled and missing.any():
        return False  # The draws of the missing rows could not be told from the others.
    rows = RowParameters(tracer, shape, missing, (value, *draws.operands))
    if is_data(value) and np.isinf(value).any():
        return False
    noise = _noise(tracer, scale, shape) if family is GAUSS else None
    if not (noise and noise[0].terms) and (rows.general or is_data(scale)):
        if not is_never_zero(tracer, scale):
            return False
    if family is GAUSS and noise is None and (not rows.general or _reads_discrete(tracer, scale)):
        return False
    fixed = None
    if rows.general and _stays_curved(tracer, family, shape, value, location):
        residual: Any = _minus(shape, value, location)
    else:
        fixed, centre = form_of(tracer, value, shape), form_of(tracer, location, shape)
        if fixed is None or centre is None:
            return False
        # The Gaussian is symmetric, so its large form need not be negated.
        first, second = (centre, fixed) if family is GAUSS else (fixed, centre)
        form = first.plus(second, -1.0)
        if isinstance(family, Discrete) and not b.graph.is_discrete(form):
            return False
        residual = Rows(shape, form) if form.terms or noise else form.const.reshape(shape)
    labels: tuple[Any, ...]
    if noise and fixed is not None:
        labels = Observe, (rows.form(residual.form), noise[0]), AT_ZERO, rows.data(noise[1])
    else:
        parameters = [rows.parameter(p) for p in (residual, scale, *shapes)]
        if any(parameter is None for parameter in parameters):
            return False
        if rows.general and any(has_own_causes(tracer, form) for form in rows.forms):
            return False
        counts = np.ones(int((~missing).sum()))
        labels = Weigh, tuple(rows.forms), family, tuple(parameters), counts
    if not _is_free(draws, shape):
        return False  # They occur on both sides.
    if not missing.all():
        b.add(*labels)
    draws.is_observed = True
    tracer.skipped(int(missing.sum()))
    if fixed is not None and not scaled:
        draws.observed = fixed
    elif is_data(value) and not scaled:
        draws.observed = Form({}, flat(value, shape))
    elif missing.any():
        draws.instead = partial(_partly_fixed, tracer, draws, value)
    else:
        draws.instead = partial(each, partial(tracer.operate, np.divide), shape, value, factor)
    return True


def _partly_fixed(tracer: Tracer, draws: Drawn, value: Any) -> Array:
    draws.observed = form_of(tracer, value, draws.shape)
    return draws.compute()


def _stays_curved(tracer: Tracer, family: Any, shape: tuple[int, ...], *sides: Any) -> bool:
    """Whether a location that is not affine should be computed inside the node."""
    if isinstance(family, Discrete) or all(map(affine.is_affine, sides)):
        return False
    if family is not GAUSS or math.prod(shape) >= _MAX_PRODUCT_ROWS:
        return True
    few = sum(_linear_unknowns(tracer, side) for side in sides) <= _FEW_LINEAR
    return few and not _reads_discrete(tracer, *sides)


def _linear_unknowns(tracer: Tracer, value: Any) -> int:
    """About how many unknowns on the whole line an operand is linear in, given the others."""
    if is_lazy(value):
        operands = value.operands[: 1 if value.function is np.divide else None]
        linear = value.function in affine.LINEAR
        return sum(_linear_unknowns(tracer, operand) for operand in operands) if linear else 0
    if is_data(value):
        return 0
    if type(value) is Drawn and value.done is None:
        return math.prod(value.shape) if value.family is GAUSS else 0
    return len(variables_in(value) - tracer.builder.graph.bounds.keys())


def _reads_discrete(tracer: Tracer, *values: Any) -> bool:
    """Given such variables a Gaussian may be exact, which a node that hides them would lose."""
    kinds = tracer.builder.kinds
    return any(kinds[v] <= Kind.DISCRETE for value in values for v in variables_in(value))


def _noise(tracer: Tracer, scale: Any, shape: tuple[int, ...]) -> tuple[Form, Array] | None:
    """A scale as one scalar times data, if it is that."""
    if is_data(scale):
        return ONE, np.broadcast_to(scale, shape)
    if type(scale) is Scalar:
        return scale, np.ones(shape)
    if isinstance(scale, Rows) and is_large(tracer, shape) and len(scale.form.terms) == 1:
        ((variable, coefficient),) = scale.form.terms.items()
        spread = np.broadcast_to(
            flat(coefficient, (len(scale.form.const),)).reshape(scale.shape), shape
        )
        if not np.nan_to_num(scale.form.const).any() and not (spread <= 0).any():
            return Form({variable: 1.0}), spread
    return None


@lru_cache(maxsize=256)
def _tail(family: Continuous) -> Callable[..., Any]:
    """The probability that `scale * family(*shapes)` is above a value, or with `side < 0` below."""

    def tail(side: Any, value: Any, scale: Any, *shapes: Any) -> Any:
        x, valid = np.clip(value / scale, *family.support), family.clipped(shapes)
        if not np.ndim(side):
            return (family.sf if side > 0 else family.cdf)(x, *valid)
        return np.where(side > 0, family.sf(x, *valid), family.cdf(x, *valid))

    return tail


def _observe_signs(tracer: Tracer, comparison: Mapped, holds: Any) -> bool:
    """Observe `(draws > bound) == holds`, or another inequality, as one node."""
    b, shape = tracer.builder, comparison.shape
    if not is_large(tracer, shape) or b.path.journal is not None:
        return False
    (draws, bound), sign = comparison.operands, _SIGNS[comparison.function]
    if not _is_free(draws, shape):
        draws, bound, sign = bound, draws, -sign
    if not _is_free(draws, shape) or (missing := _missing(bound, shape)) is None:
        return False
    family, (location, scale, *shapes) = draws.family, draws.operands
    if not isinstance(family, Continuous) or family.improper or not is_never_zero(tracer, scale):
        return False
    holds = flat(holds, shape)
    missing = missing | np.isnan(holds)
    if not np.isin(holds[~missing], (0, 1)).all() or (is_data(bound) and np.isinf(bound).any()):
        return False
    sides, rows = sign * (2 * holds - 1), RowParameters(tracer, shape, missing, ())
    place = b.site, b.path.guard, NO_OUTPUT
    node: Observe | Weigh
    if family is GAUSS and (noise := _noise(tracer, scale, shape)):
        centre, edge = form_of(tracer, location, shape), form_of(tracer, bound, shape)
        if centre is None or edge is None:
            return False
        form = rows.form(centre.plus(edge, -1.0).scaled(sides))
        node = Observe(*place, (form, noise[0]), ABOVE_ZERO, rows.data(noise[1]))
    else:
        side = sign if holds.all() else sides.reshape(shape)
        operands = side, _minus(shape, bound, location), scale, *shapes
        arguments = [a for a in map(rows.parameter, operands) if a is not None]
        if len(arguments) < len(operands) or any(has_own_causes(tracer, f) for f in rows.forms):
            return False
        parameters = 1.0, 1.0, Call(_tail(family), tuple(arguments))
        node = Weigh(*place, tuple(rows.forms), BERNOULLI, parameters, np.ones((~missing).sum()))
    if not _is_free(draws, shape):
        return False
    if not missing.all():
        b.emit(node)
    tracer.skipped(int(missing.sum()))

    def item_by_item() -> Array:
        """The draws are read after all, so the node cannot stand for them. It is made void."""
        if isinstance(node, Observe):
            node.forms, node.spread = (ONE, ZERO), 1.0
        else:
            node.forms, node.parameters, node.counts = (), (1.0, 1.0, 1.0), np.ones(1)
        items = draws.compute()
        gaps = each(partial(tracer.operate, np.subtract), shape, items, bound).ravel()
        for gap, wanted in zip(gaps[~missing], sides[~missing].tolist(), strict=True):
            b.emit(Observe(*place, (conditions.as_form(b, gap * wanted), ZERO), ABOVE_ZERO))
        return np.asarray(items)

    draws.instead, draws.is_observed = item_by_item, True
    return True

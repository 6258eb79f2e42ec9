"""The distribution of one result."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.parameters import REAL, to_numbers
from soga.graph.forms import UNBOUNDED, Array, Bounds, Form
from soga.graph.nodes import Inferred, Prior, Result
from soga.mixtures.univariate import Univariate, folded
from soga.posterior import joint
from soga.semantics.block import norms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Marginal(Prior):
    """Reads like a frozen `scipy.stats` distribution. An array result gives arrays, item by item.

    Marginals of one posterior add, subtract and scale, keeping their dependence. Passed to another
    model, they are its prior.
    """

    __array_ufunc__ = None  # So that `array * marginal` comes to `__rmul__`.

    def __init__(self, inferred: Inferred, result: Result, name: str, bounded: bool) -> None:
        self._inferred, self._result, self._bounded = inferred, result, bounded
        self.name = name

    @property
    def shape(self) -> tuple[int, ...]:
        return self._result.shape

    # Moments

    def mean(self) -> Any:
        return self._shaped(self._moments[0])

    def var(self) -> Any:
        return self._shaped(self._moments[1])

    def std(self) -> Any:
        return self._shaped(np.sqrt(self._moments[1]))

    def moment(self, r: int) -> Any:
        """The raw moment `E[x**r]`."""
        if operator.index(r) < 0:
            raise ValueError(f"the order of a moment must be 0 or more, but is {r}")
        self._check_numeric()
        return self._shaped(np.array([own.moment(r) for own in self._univariates]))

    def median(self) -> Any:
        return self.ppf(0.5)

    def mode(self) -> Any:
        """The heaviest point mass or, if there is none, the peak of the density."""
        found = [own.mode(self._smooth) for own in self._univariates]
        return self._decoded(np.array(found).reshape(self.shape))

    # Functions

    def pdf(self, x: Any) -> Any:
        """The density of all but the point masses."""
        return self._at("pdf", x)

    def pmf(self, x: Any) -> Any:
        """The probability of exactly `x`, which may be a label such as "rain"."""
        labels = self._result.labels
        if labels is None:
            return self._at("pmf", x)
        code = np.vectorize(
            lambda label: labels.index(label) if label in labels else -1, otypes=[float]
        )
        return self._at("pmf", code(np.array(x, object)), numeric=False)

    def cdf(self, x: Any) -> Any:
        return self._at("cdf", x)

    def sf(self, x: Any) -> Any:
        """`1 - cdf(x)`, accurate in the tail."""
        return self._at("sf", x)

    def ppf(self, q: Any) -> Any:
        """The least value whose `cdf` is `q` or more."""
        return self._at("ppf", _probabilities("q", q))

    def interval(self, confidence: Any = 0.95) -> tuple[Any, Any]:
        """The central interval that holds this probability."""
        confidence = _probabilities("confidence", confidence)
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def sample(self, n: int, seed: Any = None) -> Array:
        """`n` draws, along the first axis."""
        return self._finished(joint.sample(self._inferred, self._result.forms, n, seed))

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """The density as a curve and point masses as stems; for an array, a credible band.

        Options: `components=True`, `prior=` a marginal or posterior, `confidence=`, `x=`,
        `band=`, and matplotlib's `color=` and `label=`.
        """
        from soga.display import plots

        axes: Axes = plots.marginal(self, ax, **options)
        return axes

    # Items and arithmetic

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"`{self.name}` is a single value, and has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("a distribution has no truth value; use `.pmf(1)` or `.sf(0)`")

    def __iter__(self) -> Iterator[Marginal]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Marginal:
        result = self._result
        places = np.asarray(np.arange(len(result.forms)).reshape(self.shape)[index])
        forms, bounds = ([row[i] for i in places.flat] for row in (result.forms, result.bounds))
        text = ", ".join(map(str, index)) if isinstance(index, tuple) else index
        name = self.name if places.ndim else f"{self.name}[{text}]"
        return Marginal(
            self._inferred, Result(places.shape, forms, bounds, result.labels), name, self._bounded
        )

    def __add__(self, other: Any) -> Marginal:
        return self._combined(1.0, other, 1.0, f"{self.name} + {_name(other)}")

    def __radd__(self, other: Any) -> Marginal:
        return self._combined(1.0, other, 1.0, f"{_name(other)} + {self.name}")

    def __sub__(self, other: Any) -> Marginal:
        return self._combined(1.0, other, -1.0, f"{self.name} - {_operand(other)}")

    def __rsub__(self, other: Any) -> Marginal:
        return self._combined(-1.0, other, 1.0, f"{_name(other)} - {_operand(self)}")

    def __neg__(self) -> Marginal:
        return self._combined(-1.0, 0.0, 1.0, f"-{_operand(self)}")

    def __mul__(self, factor: Any) -> Marginal:
        return self._combined(_number(factor), 0.0, 1.0, f"{_name(factor)} * {_operand(self)}")

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Marginal:
        if not np.all(_number(divisor)):
            raise ZeroDivisionError("a marginal is divided by zero")
        return self._combined(
            1 / _number(divisor), 0.0, 1.0, f"{_operand(self)} / {_name(divisor)}"
        )

    def _combined(self, factor: Any, other: Any, sign: float, name: str) -> Marginal:
        """`factor * self + sign * other`."""
        self._check_numeric()
        if isinstance(other, Marginal):
            other._check_numeric()
            if other._inferred is not self._inferred:
                raise ValueError(
                    "these marginals come from different posteriors, so their dependence is "
                    "unknown; pass both to one model, which takes them as independent"
                )
            right = other._result
        else:
            values = np.asarray(_number(other))
            forms = [Form({}, value) for value in values.ravel().tolist()]
            right = Result(values.shape, forms, [(form.const, form.const) for form in forms])
        left = self._result
        places = [np.arange(len(side.forms)).reshape(side.shape) for side in (left, right)]
        forms, bounds, together = [], [], np.broadcast(*places, factor)
        for i, j, scale in together:
            scale = float(scale)
            own = left.forms[i].scaled(scale) if scale else Form({})
            forms.append(own.plus(right.forms[j], sign))
            first = sorted(end * scale for end in left.bounds[i]) if scale else [0.0, 0.0]
            second = sorted(end * sign for end in right.bounds[j])
            bounds.append((first[0] + second[0], first[1] + second[1]))
        return Marginal(self._inferred, Result(together.shape, forms, bounds), name, self._bounded)

    def __repr__(self) -> str:
        from soga.display.text import marginal_text

        return marginal_text(self)

    def _repr_html_(self) -> str:
        from soga.display.html import table_html

        return table_html([self])

    # Internals

    @property
    def _smooth(self) -> bool:
        return self._bounded and not self._inferred.exact

    @property
    def _bounds(self) -> list[Bounds]:
        """At an integer order, a mixture is shown as the paper's semantics leaves it."""
        return self._result.bounds if self._smooth else [UNBOUNDED] * len(self._result.forms)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        self._check_numeric()
        return joint.moments(self._inferred, self._result.forms)

    @cached_property
    def _mixtures(self) -> list[tuple[Array, Array, Array]]:
        blocks = [joint.mixture(self._inferred, [form]) for form in self._result.forms]
        return [(np.exp(b.log_weights), b.means[:, 0], norms(b.factors[:, 0])) for b in blocks]

    @cached_property
    def _univariates(self) -> list[Univariate]:
        pairs = zip(self._result.forms, self._bounds, strict=True)
        return [joint.univariate(self._inferred, form, bounds) for form, bounds in pairs]

    def _check_numeric(self) -> None:
        if self._result.labels is not None:
            raise TypeError(
                f"`{self.name}` takes the values {list(self._result.labels)}, which are not "
                "numbers; use `.pmf(value)`, `.mode()` or `.sample(n)`"
            )

    def _shaped(self, values: Array) -> Any:
        return values.reshape(self.shape).copy() if self.shape else float(values[0])

    def _at(self, method: str, x: Any, numeric: bool = True) -> Any:
        if numeric:
            self._check_numeric()
        x = to_numbers(x, "the argument")
        if np.isnan(x).any():
            raise ValueError("a distribution cannot be evaluated at NaN")
        places, x = np.broadcast_arrays(np.arange(len(self._result.forms)).reshape(self.shape), x)
        values = np.empty(x.shape)
        order = np.argsort(places, axis=None, kind="stable").reshape(
            len(self._result.forms) or 1, -1
        )
        for own, univariate in zip(order, self._univariates, strict=False):
            values.flat[own] = getattr(univariate, method)(x.flat[own])
        return values if values.ndim else float(values)

    def _decoded(self, values: Array) -> Any:
        if self._result.labels is not None:
            labels = np.empty(len(self._result.labels), object)
            labels[:] = self._result.labels
            return labels[np.rint(values).astype(int)]
        return values if values.ndim else float(values)

    def _finished(self, draws: Array) -> Array:
        """Draws `(n, size)` of the forms, as values of this result."""
        for place, bounds in enumerate(self._bounds):
            draws[:, place] = folded(draws[:, place], bounds)
        return np.asarray(self._decoded(draws.reshape(len(draws), *self.shape)))


def _probabilities(name: str, values: Any) -> Array:
    numbers = to_numbers(values, name)
    if not np.all((numbers >= 0) & (numbers <= 1)):
        raise ValueError(f"{name} must be between 0 and 1, but is {values!r}")
    return numbers


def _number(value: Any) -> Any:
    if isinstance(value, Marginal):
        raise TypeError("marginals only add, subtract and scale; return their product from a model")
    return REAL.checked("a number combined with a marginal", value)


def _name(value: Any) -> str:
    return (
        value.name if isinstance(value, Marginal) else "array" if np.ndim(value) else f"{value:g}"
    )


def _operand(value: Any) -> str:
    return f"({_name(value)})" if " " in _name(value) else _name(value)


def sample_together(marginals: list[Marginal], n: int, seed: Any) -> list[Array]:
    """Joint draws of marginals of one posterior."""
    forms = [form for marginal in marginals for form in marginal._result.forms]
    draws = joint.sample(marginals[0]._inferred, forms, n, seed)
    ends = np.cumsum([len(marginal._result.forms) for marginal in marginals])
    return [
        m._finished(part)
        for m, part in zip(marginals, np.split(draws, ends[:-1], axis=1), strict=True)
    ]


def sampled_priors(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Arguments with each marginal among them replaced by one joint draw."""
    groups: dict[int, list[Marginal]] = {}
    for value in (*args, *kwargs.values()):
        if isinstance(value, Marginal):
            groups.setdefault(id(value._inferred), []).append(value)
    drawn = {
        id(marginal): draws[0]
        for group in groups.values()
        for marginal, draws in zip(
            group, sample_together(group, 1, np.random.randint(2**31)), strict=True
        )
    }
    return [drawn.get(id(v), v) for v in args], {k: drawn.get(id(v), v) for k, v in kwargs.items()}

"""The distribution of one result."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from soga.distributions.labels import Labels
from soga.distributions.parameters import REAL, to_numbers
from soga.errors import ModelError
from soga.graph.forms import UNBOUNDED, Array, Bounds
from soga.graph.nodes import Inferred, Result
from soga.mixtures.univariate import Univariate
from soga.options import Options
from soga.posterior import formulas, intervals, joint
from soga.posterior.operators import Operators, name_of
from soga.posterior.terms import array_of, constant, each, reduced, sampled
from soga.semantics.block import norms
from soga.tracer.primitives.priors import Affine, Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Marginal(Operators):
    """Reads like a frozen `scipy.stats` distribution. An array result gives arrays, item by item.

    Arithmetic, comparisons and ufuncs on marginals of one posterior keep their dependence. Passed
    to another model, they are its prior.
    """

    def __init__(self, inferred: Inferred, result: Result, name: str, options: Options) -> None:
        self._inferred, self._result, self._options = inferred, result, options
        self.name = name

    @property
    def shape(self) -> tuple[int, ...]:
        return self._result.shape

    @property
    def error(self) -> float | None:
        """As `Posterior.error`, for this result alone. For an array, that of its worst item."""
        whole, own = self._inferred.error, self._inferred.errors
        if self._formulas is not None and whole is not None:
            return max(whole, *[item.inferred.error or 0.0 for item in self._solved])
        if not whole or not own:
            return whole
        return max([own[v] for form in self._result.forms for v in form.terms], default=0.0)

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
        found = [
            own.mode(self._options.order == "auto" and not item.inferred.exact)
            for own, item in zip(self._univariates, self._solved, strict=True)
        ]
        return self._decoded(np.array(found).reshape(self.shape))

    # Functions

    def pdf(self, x: Any) -> Any:
        """The density of all but the point masses."""
        return self._at("pdf", x)

    def logpdf(self, x: Any) -> Any:
        """The logarithm of `pdf`, accurate where that underflows."""
        return self._at("logpdf", x)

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

    def hdi(self, confidence: Any = 0.95) -> tuple[Any, Any]:
        """The shortest interval that holds this probability."""
        self._check_numeric()
        places, levels = np.broadcast_arrays(self._places, _probabilities("confidence", confidence))
        pairs = zip(places.flat, levels.flat, strict=True)
        found = [intervals.shortest(self._univariates[place], level) for place, level in pairs]
        low, high = np.reshape(found, (-1, 2)).T.reshape(2, *places.shape)
        return self._decoded(low), self._decoded(high)

    def sample(self, n: int, seed: Any = None) -> Array:
        """`n` draws, along the first axis."""
        return sample_together([self], n, seed)[0]

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """The density as a curve and point masses as stems; for an array, intervals or a band.

        Options: `kind="cdf"` or `"sf"`, `shade=0.9`, `components=True`,
        `prior=` a marginal or posterior, `confidence=`, `x=`,
        `band=`, `log=`, and matplotlib's `color=` and `label=`.
        """
        from soga.display import plots

        axes: Axes = plots.marginal(self, ax, **options)
        return axes

    # Items and arithmetic

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"`{self.name}` is a single value, and has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Marginal]:
        return (self._taken(place) for place in range(len(self)))

    def __getitem__(self, index: Any) -> Marginal:
        try:
            return self._taken(self._labels.located(index) if self._labels else index)
        except ModelError as error:
            raise KeyError(error.cause.replace("this draw", f"`{self.name}`")) from None

    def _taken(self, index: Any) -> Marginal:
        """The items at some positions."""
        places, name, names = np.asarray(self._places[index]), self.name, self._result.names
        parts = index if isinstance(index, tuple) else (index,)
        if self.shape and not places.ndim:
            name = self._item_name(np.unravel_index(int(places), self.shape), parts)
        if names is not None and places.ndim and places.size:
            rows = places.reshape(len(places), -1) // math.prod(self.shape[1:])
            one_row = bool(parts) and isinstance(parts[0], int | np.integer)
            whole = (rows == rows[:, :1]).all() and len(set(rows[:, 0])) == len(rows)
            names = tuple(names[row] for row in rows[:, 0]) if whole and not one_row else None
        terms = [self._terms[place] for place in places.flat]
        return self._made(
            terms,
            places.shape,
            name,
            names if places.ndim and places.size else None,
            self._result.labels,
        )

    def _item_name(self, position: Sequence[Any], written: Sequence[Any]) -> str:
        names = self._result.names
        parts = written if names is None else [names[position[0]], *position[1:]]
        return f"{self.name}[{', '.join(map(str, parts))}]"

    def _made(
        self,
        terms: list[Term],
        shape: tuple[int, ...],
        name: str,
        names: tuple[Any, ...] | None,
        labels: tuple[Any, ...] | None = None,
    ) -> Marginal:
        """Another marginal of the same posterior."""
        plain = [term for term in terms if isinstance(term, Affine)]
        kept = plain if len(plain) == len(terms) else []
        result = Result(shape, [t.form for t in kept], [t.bounds for t in kept], labels, names)
        made = Marginal(self._inferred, result, name, self._options)
        made._formulas = None if kept is plain else terms
        return made

    def _operand(self, value: Any) -> Array:
        """A marginal or some numbers, as an array of terms."""
        if isinstance(value, Marginal):
            value._check_numeric()
            if value._inferred is not self._inferred:
                raise ValueError(
                    "these marginals come from different posteriors, so their dependence is "
                    "unknown; pass both to one model, which takes them as independent"
                )
            return array_of(value._terms, value.shape)
        numbers = np.asarray(REAL.checked("a number combined with a marginal", value), float)
        return array_of(list(map(constant, numbers.ravel().tolist())), numbers.shape)

    def _applied(self, ufunc: Any, operands: tuple[Any, ...]) -> Marginal:
        arrays = list(map(self._operand, operands))
        if ufunc is np.matmul:
            left, right = arrays
            shape = np.matmul(np.zeros(left.shape), np.zeros(right.shape)).shape
            left, right = np.atleast_2d(left), right if right.ndim > 1 else right[:, None]
            products = each(np.multiply, left[..., None], right[..., None, :, :])
            terms, names = reduced(np.add, products, -2).reshape(shape), None
        elif getattr(ufunc, "signature", None) is None:
            terms = each(ufunc, *arrays)
            names = _common_names(operands, terms.shape)
        else:
            raise TypeError(f"marginals do not take `{ufunc.__name__}`; use it in the model")
        return self._made(list(terms.flat), terms.shape, name_of(ufunc, operands), names)

    def _reduced(self, ufunc: np.ufunc, axis: Any) -> Marginal:
        terms = self._operand(self)
        np.zeros(self.shape).max(axis)  # NumPy's own errors, for a wrong axis or an empty one.
        axes = np.arange(terms.ndim)[slice(None) if axis is None else np.atleast_1d(axis)]
        for own in sorted(axes, reverse=True):
            terms = reduced(ufunc, terms, int(own))
        names = None if 0 in axes else self._result.names
        return self._made(
            list(terms.flat), terms.shape, f"{ufunc.__name__}.reduce({self.name})", names
        )

    def __repr__(self) -> str:
        from soga.display.text import marginal_text

        return marginal_text(self)

    def _repr_html_(self) -> str:
        from soga.display.html import table_html

        return table_html([self])

    # Internals

    @property
    def _smooth(self) -> bool:
        return self._options.order == "auto" and not self._inferred.exact

    @property
    def _bounds(self) -> list[Bounds]:
        """At an integer order, a mixture is shown as the paper's semantics leaves it."""
        folds = self._options.order == "auto"
        return [s.bounds if folds and not s.inferred.exact else UNBOUNDED for s in self._solved]

    @cached_property
    def _labels(self) -> Labels | None:
        return None if self._result.names is None else Labels(self._result.names)

    @cached_property
    def _places(self) -> Array:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    @cached_property
    def _terms(self) -> list[Term]:
        return self._formulas or list(map(Affine, self._result.forms, self._result.bounds))

    @cached_property
    def _solved(self) -> list[formulas.Solved]:
        return formulas.solved(self._inferred, self._terms, self._options)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        self._check_numeric()
        if self._formulas is None:
            means, variances = joint.moments(self._inferred, self._result.forms)
        else:
            means, variances = np.hstack(
                [joint.moments(s.inferred, [s.form]) for s in self._solved]
            )
        if self._formulas is not None or self._smooth:
            means = np.clip(means, *np.reshape(self._bounds, (-1, 2)).T)
        return means, variances

    @cached_property
    def _mixtures(self) -> list[tuple[Array, Array, Array]]:
        blocks = [joint.mixture(item.inferred, [item.form]) for item in self._solved]
        return [(np.exp(b.log_weights), b.means[:, 0], norms(b.factors[:, 0])) for b in blocks]

    @cached_property
    def _univariates(self) -> list[Univariate]:
        pairs = zip(self._solved, self._bounds, strict=True)
        return [joint.univariate(item.inferred, item.form, bounds) for item, bounds in pairs]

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
        if not self.shape:
            values = np.asarray(getattr(self._univariates[0], method)(x.ravel()), float)
            return values.reshape(x.shape) if x.ndim else float(values[0])
        places, x = np.broadcast_arrays(self._places, x)
        values = np.empty(x.shape)
        order = np.argsort(places, axis=None, kind="stable").reshape(self._places.size or 1, -1)
        for own, univariate in zip(order, self._univariates, strict=False):
            values.flat[own] = getattr(univariate, method)(x.flat[own])
        return values if values.ndim else float(values)

    def _decoded(self, values: Array) -> Any:
        if self._result.labels is not None:
            labels = np.empty(len(self._result.labels), object)
            labels[:] = self._result.labels
            return labels[np.rint(values).astype(int)]
        return values if values.ndim else float(values)


def _probabilities(name: str, values: Any) -> Array:
    numbers = to_numbers(values, name)
    if not np.all((numbers >= 0) & (numbers <= 1)):
        raise ValueError(f"{name} must be between 0 and 1, but is {values!r}")
    return numbers


def _common_names(operands: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[Any, ...] | None:
    """The labels of an elementwise result: those of the operands that span its first axis."""
    found = {
        own._result.names
        for own in operands
        if isinstance(own, Marginal) and (len(own.shape), own.shape[:1]) == (len(shape), shape[:1])
    } - {None}
    if len(found) > 1:
        raise ValueError(
            "these marginals have different labels, which would be paired by position; "
            "look both up by one list of labels"
        )
    return found.pop() if found else None


def sample_together(marginals: list[Marginal], n: int, seed: Any) -> list[Array]:
    """Joint draws of marginals of one posterior."""
    terms = [term for marginal in marginals for term in marginal._terms]
    draws = sampled(marginals[0]._inferred, terms, n, seed, marginals[0]._smooth)
    ends = np.cumsum([len(marginal._terms) for marginal in marginals])
    return [
        np.asarray(m._decoded(part.reshape(len(part), *m.shape)))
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

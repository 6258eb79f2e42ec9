"""The control-flow graph: plain data, and all that the tracer and the semantics share.

The graph is a list of nodes in static single assignment form. Control flow is carried by guards:
a node acts only on the components in which its guard, a form worth 0 or 1, is 1. Elsewhere its
output is 0. The arms of a test are guarded by its output, and `Select` joins them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from soga.distributions.families import Continuous, Family
from soga.errors import Site, SogaError
from soga.graph.forms import UNBOUNDED, Array, Bounds, Expression, Form, Region, rows_of

if TYPE_CHECKING:
    from soga.mixtures.part import Part


class Kind(IntEnum):
    """What is known of a variable before inference."""

    INTEGER = 0
    DISCRETE = 1
    MIXED = 2
    """It may have both point masses and a density."""
    DENSITY = 3
    NOISE = 4
    """An independent standard normal. No node defines it: it exists from its first use."""


# Looking up a member of an enumeration is slow, and these are needed for every node.
_INTEGER, _DISCRETE, _DENSITY = Kind.INTEGER, Kind.DISCRETE, Kind.DENSITY


def kind_of(form: Form, kinds: Sequence[Kind]) -> Kind:
    """The kind of a scalar form."""
    kind = _DISCRETE if form.const % 1 else _INTEGER
    for variable, coefficient in form.terms.items():
        term = kinds[variable]
        if term >= _DENSITY:
            return _DENSITY
        kind = max(kind, term, _DISCRETE if coefficient % 1 else _INTEGER)
    return kind


NO_OUTPUT = -1


@dataclass(slots=True, eq=False)
class Node:
    site: Site
    guard: Form | None
    out: int
    forms: tuple[Form, ...]

    def inputs(self) -> Collection[int]:
        """The variables read, each once."""
        terms = self.guard.terms if self.guard is not None else {}
        for form in self.forms:
            if form.terms:
                terms = terms | form.terms if terms else form.terms
        return terms.keys()

    def outputs(self) -> Sequence[int]:
        return () if self.out == NO_OUTPUT else (self.out,)


@dataclass(slots=True, eq=False)
class Assign(Node):
    """`out = forms[0]`."""


@dataclass(slots=True, eq=False)
class Select(Node):
    """`out = forms[1 + forms[0]]`."""


@dataclass(slots=True, eq=False)
class Product(Node):
    """`out = forms[0] * forms[1]`."""


@dataclass(slots=True, eq=False)
class Floor(Node):
    """`out = floor(forms[0])`."""


@dataclass(slots=True, eq=False)
class Apply(Node):
    """`out = expression(forms)`."""

    expression: Expression


@dataclass(slots=True, eq=False)
class Test(Node):
    """`out = forms[0] in region`. With `dense`, an equality holds by its density."""

    region: Region
    dense: bool = False


@dataclass(slots=True, eq=False)
class Draw(Node):
    """`out = scale * family(*shapes)`, where `parameters` is `(scale, *shapes)` over `forms`."""

    family: Family
    parameters: tuple[Expression, ...]
    components: int | None = None
    is_weighed: bool = False
    """For a flat draw: whether a later node gives it a proper density."""

    @property
    def is_improper(self) -> bool:
        return isinstance(self.family, Continuous) and self.family.improper


def improper_draws(nodes: Iterable[Node]) -> list[Draw]:
    return [node for node in nodes if type(node) is Draw and node.is_improper]


@dataclass(slots=True, eq=False)
class Observe(Node):
    """Condition on `forms[0] + forms[1] * spread * noise in region`, row by row.

    `forms[1]` is a scalar, and each row has a standard normal noise of its own.
    """

    region: Region
    spread: Any = 1.0

    def rows(self, index: Any) -> Observe:
        """Some rows of an array-valued node, or one as a scalar node."""
        spread = self.spread[index] if np.ndim(self.spread) else self.spread
        return replace(self, forms=(self.forms[0].rows(index), self.forms[1]), spread=spread)


@dataclass(slots=True, eq=False)
class Weigh(Node):
    """Weigh by the density of `scale * family(*shapes)` at `value`, row by row.

    `parameters` is `(value, scale, *shapes)` over `forms`. Row `i` counts `counts[i]` times.
    """

    family: Family
    parameters: tuple[Expression, ...]
    counts: Array = field(default_factory=lambda: np.ones(1))

    def rows(self, index: Any) -> Weigh:
        """Some rows of an array-valued node, or one as a scalar node."""
        return replace(
            self,
            forms=tuple(form.rows(index) if form.is_array else form for form in self.forms),
            parameters=tuple(rows_of(parameter, index) for parameter in self.parameters),
            counts=np.atleast_1d(self.counts[index]),
        )


@dataclass(slots=True, eq=False)
class Prune(Node):
    """Merge down to `size` components."""

    size: int


@dataclass(slots=True, eq=False)
class Require(Node):
    """Raise `error(value)` unless `forms[0]` lies in `region`.

    `certain` says that the true distribution is known to reach outside the region, so that mass
    found there cannot be put down to the tails of an approximation.
    """

    region: Region
    error: Callable[[str], SogaError]
    certain: bool = False


@dataclass(slots=True, eq=False)
class Abandon(Node):
    """Drop the paths that are still in a loop or recursion when unrolling stops."""


@dataclass(slots=True, eq=False)
class Multiple(Node):
    """A node with several outputs."""

    outs: tuple[int, ...]

    def outputs(self) -> Sequence[int]:
        return self.outs


@dataclass(slots=True, eq=False)
class ApplyVector(Multiple):
    """`outs = function(forms)`, for a function from `(N, len(forms))` to `(N, len(outs))`.

    Each of the `N` rows is one point. Where the function is undefined it gives NaN. It may be
    given a symbolic array, and must then trace or raise `UntraceableError`.
    """

    function: Callable[[Array], Array]
    name: str
    work: float
    """About how many additions one point is worth, if the function cannot be traced."""
    error: SogaError | None = None
    """What to raise if the function is undefined where the posterior lies."""
    errors: tuple[float, float] = (0.0, 0.0)
    """For a solver: how far an output may be off, relatively and absolutely."""


@dataclass(slots=True, eq=False)
class Given(Multiple):
    """`outs` are the variables `sources` of an earlier posterior, whose error was `error`."""

    mixture: Part
    sources: tuple[int, ...]
    exact: bool
    error: float | None


# The node below is made by a rewrite, never by the tracer.


@dataclass(slots=True, eq=False)
class Linear(Multiple):
    """`outs = forms[0] + noise @ independent standard normals`."""

    noise: Array


OBSERVATIONS = (Observe, Weigh, Abandon)


class Result(NamedTuple):
    """A returned value, flattened. With `labels`, a form is worth an index into them."""

    shape: tuple[int, ...]
    forms: list[Form]
    bounds: list[Bounds]
    labels: tuple[Any, ...] | None = None
    names: tuple[Any, ...] | None = None
    """The names of the items along the first axis, for a draw that was given `labels=`."""


@dataclass
class Graph:
    nodes: list[Node]
    kinds: list[Kind]
    bounds: dict[int, Bounds]
    results: dict[str, Result]
    site: Site
    """The model's definition."""

    def variable(self, kind: Kind, bounds: Bounds = UNBOUNDED) -> int:
        """Number a new variable."""
        self.kinds.append(kind)
        if bounds != UNBOUNDED:
            self.bounds[len(self.kinds) - 1] = bounds
        return len(self.kinds) - 1

    def is_discrete(self, form: Form) -> bool:
        for variable in form.terms:
            if self.kinds[variable] > _DISCRETE:
                return False
        return True

    def returned(self) -> set[int]:
        """The variables that the results read."""
        return {v for result in self.results.values() for form in result.forms for v in form.terms}

    def with_nodes(self, nodes: list[Node]) -> Graph:
        return Graph(nodes, self.kinds, self.bounds, self.results, self.site)

    def returning(self, nodes: list[Node], variables: Sequence[int]) -> Graph:
        """A graph of other nodes, whose one result is an array of these variables."""
        forms = [Form({variable: 1.0}) for variable in variables]
        results = {"": Result((len(forms),), forms, [UNBOUNDED] * len(forms))}
        return Graph(nodes, self.kinds, self.bounds, results, self.site)

    def copy(self) -> Graph:
        """A graph whose variables can be redefined without harm to this one."""
        return Graph(self.nodes, self.kinds.copy(), self.bounds.copy(), self.results, self.site)


class Factor(NamedTuple):
    """A mixture over some variables, independent of all others: `means + factors @ normals`."""

    columns: dict[int, int]
    log_weights: Array
    means: Array
    factors: Array


class Inferred(NamedTuple):
    """What inference returns: the distribution of the variables that the results read."""

    parts: dict[int, Part]
    """For each variable, the mixture that holds it."""
    exact: bool
    error: float | None
    errors: Mapping[int, float] | None = None
    """For the variables whose own error is known."""


class Prior:
    """A result of an earlier inference, which a model can take as a prior."""

    _inferred: Inferred
    _result: Result
    _formulas: list[Any] | None = None
    """For a function of such results, its items. `_result` then has no forms."""

"""The graph under construction, and what is known on the path being traced."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from soga.distributions.labels import MissingLabels
from soga.errors import ModelError, Site, SogaError, over_limit
from soga.graph.forms import INF, ROUNDING, UNBOUNDED, ZERO, Bounds, Form, Region
from soga.graph.nodes import NO_OUTPUT, Assign, Graph, Kind, Node, Require, kind_of
from soga.options import Options

ONE = Form({}, 1.0)
_FACT_DEPTH = 24
"""Facts are looked up in this many enclosing paths, and the outermost. Loops nest thousands."""
_MAX_COMPARED = 4
"""An inequality in up to this many variables bounds each of them. The cost is their square."""


class Journal:
    """The variables made while native code is replayed, so that a rerun makes the same ones."""

    def __init__(self, parent: Journal | None) -> None:
        self.parent = parent
        self.variables: list[int] = []
        self.position = 0
        self.repeating = False


_MAX_ARMS = 64
"""Up to so many arms of one choice are known to make up their whole path when they meet again."""


class Path:
    """Where the tracer is: a guard, and the bounds that the tests on the way here imply."""

    __slots__ = ("comparisons", "computed", "facts", "guard", "journal", "parent")

    def __init__(self, guard: Form | None, parent: Path | None) -> None:
        self.guard = guard
        self.parent = parent
        self.facts: dict[Hashable, Bounds] = {}
        self.comparisons: dict[int, list[tuple[Form, Region]]] = {}
        """Inequalities on this path, under each variable whose bounds they would pass on."""
        self.computed: dict[Hashable, Form] = {}
        self.journal: Journal | None = parent.journal if parent else None

    @property
    def depth(self) -> int:
        """How many forks lie on the way here."""
        depth, path = 0, self
        while path.parent is not None:
            depth, path = depth + (path.guard is not path.parent.guard), path.parent
        return depth if self.guard is not None else 0


class Builder:
    def __init__(self, site: Site, options: Options) -> None:
        self.graph = Graph([], [], {}, {}, site)
        self.kinds = self.graph.kinds
        self.options = options
        self.site = site
        self.order = 0
        self.path = self.root = Path(None, None)
        self.definitions: dict[int, Node] = {}
        self._guard_sums: dict[int, Form] = {}
        """What the variables that stand for long guards are sums of."""
        self.missing_labels: dict[int, MissingLabels] = {}
        """The gaps in columns that were looked up, so that a row's error can give its cause."""
        self._has_facts = False
        self._max_variables = 3 * options.max_nodes

    @property
    def literal(self) -> bool:
        """Whether the paper's semantics applies here, with no shortcuts from known bounds."""
        return bool(self.order) or self.options.order != "auto"

    @property
    def knows_bounds(self) -> bool:
        return self._has_facts or bool(self.graph.bounds)

    @contextmanager
    def at(self, path: Path, site: Site) -> Iterator[None]:
        """Build where a lazy value was made, so that it holds wherever that value does."""
        saved = self.path, self.site
        self.path, self.site = path, site
        try:
            yield
        finally:
            self.path, self.site = saved

    def variable(self, kind: Kind, bounds: Bounds = UNBOUNDED) -> int:
        if self.path.journal is not None:
            return self._journalled(self.path.journal, kind, bounds)
        number = len(self.kinds)
        if number > self._max_variables:
            raise self._too_large()
        self.kinds.append(kind)
        if bounds is not UNBOUNDED and bounds != UNBOUNDED:
            self.graph.bounds[number] = bounds
        return number

    def _journalled(self, journal: Journal | None, kind: Kind, bounds: Bounds) -> int:
        if journal is None:
            return self.graph.variable(kind, bounds)
        if not journal.repeating:
            journal.variables.append(self._journalled(journal.parent, kind, bounds))
        elif journal.position >= len(journal.variables):
            raise ModelError(
                "code without source did something else when it was run again",
                "Keep it free of side effects, or define it in a file or with `soga.from_source`.",
            )
        journal.position += 1
        return journal.variables[journal.position - 1]

    def emit(self, node: Node) -> None:
        journal = self.path.journal
        while journal is not None:
            if journal.repeating:
                return
            journal = journal.parent
        if self.order:
            node.site = node.site._replace(order=self.order)
        self.graph.nodes.append(node)
        self.definitions[node.out] = node
        if len(self.graph.nodes) > self.options.max_nodes:
            raise self._too_large()

    def _too_large(self) -> SogaError:
        return over_limit(
            "the unrolled model is too large",
            "max_nodes",
            self.options.max_nodes,
            "Check that this loop ends, or observe whole arrays at once.",
        )

    def define(
        self, make: Callable[..., Node], kind: Kind, bounds: Bounds, *labels: object
    ) -> Form:
        """Emit a node of the class `make` on this path, and return its output."""
        out = self.variable(kind, bounds)
        self.emit(make(self.site, self.path.guard, out, *labels))
        return Form({out: 1.0})

    def define_once(self, key: Hashable, *definition: Any) -> Form:
        """Like `define`, but a pure function that this path has computed is not computed again."""
        if self.path.journal is not None:
            return self.define(*definition)
        if key not in self.path.computed:
            self.path.computed[key] = self.define(*definition)
        return self.path.computed[key]

    def add(self, make: Callable[..., Node], *labels: object) -> None:
        """Emit a node with no output on this path."""
        self.emit(make(self.site, self.path.guard, NO_OUTPUT, *labels))

    def assign(self, form: Form) -> Form:
        return Form({self.name(form): 1.0})

    def name(self, form: Form) -> int:
        """Give a form a variable of its own, so that its terms can die."""
        if not math.isfinite(form.const):
            raise not_finite(form.const)
        out = self.variable(kind_of(form, self.kinds), self.bounds(form))
        self.emit(Assign(self.site, self.path.guard, out, (form,)))
        return out

    # What is known

    def bounds(self, form: Form, path: Path | None = None) -> Bounds:
        """An interval that holds a scalar form on a path, by default the current one."""
        if not self._has_facts and not self.graph.bounds:
            return UNBOUNDED if form.terms else (form.const, form.const)
        path = path or self.path
        if len(form.terms) == 1 and not form.const:  # The commonest form, which has no rounding.
            ((variable, coefficient),) = form.terms.items()
            if coefficient == 1:
                return self._of_variable(variable, path)
        low = high = form.const
        low_size = high_size = abs(low)
        for variable, coefficient in form.terms.items():
            ends = self._of_variable(variable, path)
            if ends is UNBOUNDED and not self._has_facts:
                return UNBOUNDED
            least, most = ends[0] * coefficient, ends[1] * coefficient
            if coefficient < 0:
                least, most = most, least
            low, low_size = low + least, low_size + abs(least)
            high, high_size = high + most, high_size + abs(most)
        if abs(low) < min(ROUNDING * low_size, 0.5):
            low = 0.0
        if abs(high) < min(ROUNDING * high_size, 0.5):
            high = 0.0
        return self._known((low, high), form, path) if self._has_facts else (low, high)

    def _of_variable(self, variable: int, path: Path) -> Bounds:
        ends = self.graph.bounds.get(variable, UNBOUNDED)
        if self._has_facts:
            ends = self._narrowed(ends, variable, 1.0, 0.0, path)
            definition = self.definitions.get(variable)
            if type(definition) is Assign:
                return self._known(ends, definition.forms[0], path)
        return ends

    def _known(self, bounds: Bounds, form: Form, path: Path) -> Bounds:
        if len(form.terms) < 2:
            return bounds
        return self._narrowed(bounds, *form.direction(), form.const, path)

    def _narrowed(
        self, bounds: Bounds, key: Hashable, factor: float, shift: float, path: Path | None
    ) -> Bounds:
        for _ in range(_FACT_DEPTH):
            if path is None or key in path.facts:
                break
            path = path.parent
        fact = (path or self.root).facts.get(key) or self.root.facts.get(key)
        if fact is None:
            return bounds
        low, high = sorted((fact[0] * factor + shift, fact[1] * factor + shift))
        low, high = (0.0 if abs(x) < min(ROUNDING * abs(shift), 0.5) else x for x in (low, high))
        return max(bounds[0], low), min(bounds[1], high)

    def learn(self, form: Form, region: Region, path: Path) -> None:
        """Record that `form` lies in `region` on `path`."""
        if region.outside or not form.terms:
            return
        self._record(form, region, path)
        waiting = []
        if len(form.terms) == 1:
            waiting = path.comparisons.pop(next(iter(form.terms)), [])
        elif len(form.terms) <= _MAX_COMPARED and region.low < region.high:
            waiting = [(form, region)]
            for variable in form.terms:
                path.comparisons.setdefault(variable, []).append((form, region))
        while waiting:  # Each is looked at again once for each variable, so that this ends.
            form, region = waiting.pop()
            for variable, coefficient in form.terms.items():
                one, rest = Form({variable: coefficient}), form.without(variable)
                if self._compare(one, rest, region, path):
                    waiting += path.comparisons.pop(variable, [])
                if len(rest.terms) > 1:
                    self._compare(rest, one, region, path)

    def _compare(self, form: Form, other: Form, region: Region, path: Path) -> bool:
        """Bound `form` by `other`, their sum being in `region`. Gives whether that was news."""
        least, most = self.bounds(other, path)
        low, high = region.low - most, region.high - least
        if kind_of(form, self.kinds) is not Kind.DENSITY:  # Rounding must not cut off a point mass.
            low -= ROUNDING * (abs(region.low) + abs(most))
            high += ROUNDING * (abs(region.high) + abs(least))
        known = self.bounds(form, path)
        if is_news := low > known[0] or high < known[1]:
            self._record(form, Region(low, high, True, True), path)
        return is_news

    def _record(self, form: Form, region: Region, path: Path) -> None:
        low, high = region.low, region.high
        if kind_of(form, self.kinds) is Kind.INTEGER:
            low, high = whole_ends(region)
        known = self.bounds(form, path)
        low, high = max(low, known[0]), min(high, known[1])
        if low <= high:
            key, factor = form.direction()
            least, most = sorted(((low - form.const) / factor, (high - form.const) / factor))
            path.facts[key] = (least, most)
            self._has_facts = True

    def decided(self, form: Form, region: Region) -> bool | None:
        """Whether `form` lies in `region`, if its bounds settle that."""
        low, high = self.bounds(form)
        if low == -INF and high == INF:
            return None
        inside = region._replace(outside=False) if region.outside else region
        if low < high and region.low < region.high and kind_of(form, self.kinds) is Kind.DENSITY:
            low, high = math.nextafter(low, INF), math.nextafter(high, -INF)
        low, high = max(low, -1e308), min(high, 1e308)
        if inside.holds(low) and inside.holds(high):
            return not region.outside
        below = high < region.low or (high == region.low and not region.has_low)
        above = low > region.high or (low == region.high and not region.has_high)
        return region.outside if below or above else None

    def require(self, form: Form, region: Region, error: Callable[[str], SogaError]) -> None:
        """Have inference raise `error` unless `form` lies in `region` on this path."""
        if self.decided(form, region):
            return
        only = self.definitions.get(next(iter(form.terms))) if len(form.terms) == 1 else None
        certain = only is not None and not only.forms and not self._has_facts
        self.add(Require, (form,), region, error, certain)
        self.learn(form, region, self.path)

    def fail(self, error: SogaError) -> None:
        """Have inference raise `error` if this path is ever taken."""
        error.at(self.site)
        self.add(Require, (ZERO,), Region(0.0, INF), lambda _: error)

    # Paths

    def fork(self, indicator: Form) -> tuple[Path, Path]:
        """The parts of this path on which `indicator` is 1, and 0."""
        path, guard = self.path, self.path.guard
        if guard is None:
            yes = indicator
        elif all(self._is_masked(variable) for variable in indicator.terms):
            yes = (
                Form(indicator.terms).plus(guard, indicator.const) if indicator.const else indicator
            )
        else:
            yes = self.define(Assign, Kind.INTEGER, (0.0, 1.0), (indicator,))
        no = (ONE if guard is None else guard).plus(yes, -1.0)
        return Path(self._compact(yes), path), Path(self._compact(no), path)

    def _is_masked(self, variable: int) -> bool:
        guard, here = getattr(self.definitions.get(variable), "guard", None), self.path.guard
        return guard is here or (
            guard is not None and here is not None and guard.key() == here.key()
        )

    def _compact(self, guard: Form) -> Form:
        if len(guard.terms) < 3:
            return guard
        out = self.variable(Kind.INTEGER, (0.0, 1.0))
        self.emit(Assign(self.site, None, out, (guard,)))
        if len((whole := guard.substituted(self._guard_sums)).terms) <= _MAX_ARMS:
            self._guard_sums[out] = whole
        return Form({out: 1.0})

    def union(self, first: Path, second: Path, within: Path) -> Path:
        """Two disjoint parts of the path `within`, as one."""
        if first.parent is second.parent and first.parent is not None:
            return first.parent
        if first.guard is None or second.guard is None:
            return within
        guard = first.guard.plus(second.guard)
        rest = guard.plus(within.guard or Form({}, 1.0), -1.0).substituted(self._guard_sums)
        if not rest.terms and not rest.const:
            return within
        # A private parent: the union is no sibling of the paths that were forked from `within`.
        everywhere = not guard.terms and guard.const == 1
        return Path(None if everywhere else self._compact(guard), Path(within.guard, within))


def whole_ends(region: Region) -> Bounds:
    """The least and greatest whole number in an interval."""
    low, high = region.low, region.high
    if low > -INF:
        low = math.ceil(low) if region.has_low else math.floor(low) + 1
    if high < INF:
        high = math.floor(high) if region.has_high else math.ceil(high) - 1
    return low, high


def not_finite(value: float) -> ModelError:
    return ModelError(
        f"a random value is combined with {value}, which is not a finite number",
        "Only observed data may be missing. Drop or fill those entries.",
    )

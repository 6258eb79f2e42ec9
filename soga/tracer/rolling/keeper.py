"""Turning the remaining turns of a loop into one node, or else leaving everything as it was."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from soga.errors import Site
from soga.graph.forms import UNBOUNDED, Array, Bounds, Form
from soga.graph.loops import Case, can_repeat, new_loop
from soga.graph.nodes import Assign, Kind, kind_of
from soga.tracer.python.control import ENDED, PathEnded
from soga.tracer.python.frames import Closure, Frame
from soga.tracer.python.heap import Scope, Snapshot, read
from soga.tracer.rolling.data import Datum, Peel, Split, Unroll, has_data, parts, replaced
from soga.tracer.rolling.hooks import Hooks
from soga.tracer.rolling.state import (
    DataLeaf,
    RandomLeaf,
    Slot,
    flattened,
    opened,
    rebuilt,
)
from soga.tracer.rolling.tables import Remainder
from soga.tracer.rolling.tapes import Deepen, Tape
from soga.tracer.values.arrays import RandomArray, wrapped
from soga.tracer.values.symbolic import NUMBERS, Choice, Maybe, Random, Scalar

if TYPE_CHECKING:
    from soga.tracer.tracer import Tracer

_MAX_CASES = 64
_TURNS_PER_CASE = 6
"""Tracing a case costs about as much as unrolling this many turns."""
_MAX_ROUNDS = 10
"""How often the body is traced again, while what is known of the carried state still changes."""
_OPEN = (list, tuple, dict, np.ndarray, RandomArray, range)


class _Series(NamedTuple):
    """A random leaf of an appended item."""

    form: Form
    kind: Kind
    bounds: Bounds
    make: Callable[[Any], Any]


class Traced(NamedTuple):
    case: Case
    names: dict[str, Any]
    """The names that a turn sets for its own use, as the case's last turn leaves them."""
    slots: list[Any]
    appended: list[list[tuple[Any, list[Any]]]]
    """For each tape, the layout and the leaves of each new item."""
    missing: list[tuple[Site, int]]


class Keeper:
    """One attempt. `own` are the names that a turn is taken to set before it reads them.

    The `carried` names and `tapes` are a first guess at the state. The rest is found by
    running the body, and looking at what it changed.
    """

    def __init__(
        self,
        frame: Frame,
        turn: Callable[[Any], Any],
        remainder: Remainder,
        own: frozenset[str],
        carried: frozenset[str],
        tapes: dict[int, Tape],
    ) -> None:
        self.tracer: Tracer = frame.tracer
        self.scope, self.turn, self.remainder, self.own = frame.scope, turn, remainder, own
        self.b, self.heap, self.hooks = self.tracer.builder, self.tracer.heap, Hooks(self.tracer)
        self.slots: dict[tuple[int, Any], Slot] = {}
        self.groups = [np.arange(remainder.length)]
        self.is_settled = False
        for name in sorted(carried):
            if type(value := self.scope.get(name)) is Scalar:
                self._slot(self.scope, name, value).notice(self.b, 0, None, remainder.length)
        self.hooks.tapes.update(tapes)

    def _slot(self, holder: Any, key: Any, value: Any) -> Slot:
        slot = self.slots[id(holder), key] = Slot(holder, key, value)
        return slot

    def traced(self) -> list[Traced]:
        """The cases of the loop. Whether this succeeds or raises, the state is left as it was."""
        had_facts = self.b._has_facts
        try:
            return self._settled()
        except BaseException:
            self.b._has_facts = had_facts or bool(self.b.root.facts)
            raise

    def _settled(self) -> list[Traced]:
        for _ in range(_MAX_ROUNDS):
            first = len(self.b.kinds)
            try:
                with self.hooks.installed():
                    found = self._round()
            except Deepen:
                self.is_settled = False
            except BaseException:
                self._forget(first)
                raise
            if self.is_settled:
                return found
            self._forget(first)
        raise Unroll

    def _forget(self, first: int) -> None:
        """Drop the variables from `first` on, unless values from before the loop now use some."""
        b = self.b
        if max(self.hooks.outer_variables, default=-1) < first:
            for variable in range(first, len(b.kinds)):
                b.definitions.pop(variable, None)
                b.graph.bounds.pop(variable, None)
            del b.kinds[first:]

    def _round(self) -> list[Traced]:
        self.is_settled, found = True, list[Traced]()
        for tape in self.hooks.tapes.values():
            for lag in range(-tape.depth, 0):
                if (id(tape.items), lag) not in self.slots:
                    self._slot(tape.items, lag, tape.before[lag])
        most = min(_MAX_CASES, self.remainder.length // _TURNS_PER_CASE)
        while len(found) < len(self.groups):
            turns, first = self.groups[len(found)], len(self.b.kinds)
            self.tracer.advance(len(self.b.graph.nodes), 0)
            try:
                found.append(self._case(turns))
            except Split as split:
                self._forget(first)
                codes = np.unique(split.codes)
                if len(codes) < 2 or len(self.groups) + len(codes) - 1 > most:
                    raise Unroll from None
                self.groups[len(found) : len(found) + 1] = [turns[split.codes == c] for c in codes]
        for slot in self.slots.values():
            for leaf in slot.leaves:
                if type(leaf) is DataLeaf and leaf.improve():
                    self.is_settled = False
        if self.is_settled and not all(can_repeat(traced.case, self.b.graph) for traced in found):
            raise Unroll
        for place, tape in enumerate(self.hooks.tapes.values() if self.is_settled else ()):
            if tape.is_counted and any(len(traced.appended[place]) != 1 for traced in found):
                raise Unroll
        return found

    def _case(self, turns: Array) -> Traced:
        """Trace the body for some turns, and undo all that it did."""
        tracer, b, heap, hooks = self.tracer, self.b, self.heap, self.hooks
        nodes, first, skipped = len(b.graph.nodes), len(b.kinds), len(tracer.missing)
        saved = tracer.frame, tracer.observing, tracer.replay, b.path, b.site, heap.has_ragged
        warnings, advanced = dict(tracer.warnings), dict(tracer.advanced)
        depth, snapshot = len(heap.snapshots), heap.snapshot(self.scope)
        hooks.begin(turns)
        try:
            b.path = hooks.path
            state = self._enter(turns)
            if self.turn(self.remainder.items(hooks.tables, turns)) is ENDED:
                raise Unroll
            if b.path.guard is not None or tracer.warnings != warnings:
                raise Unroll
            if heap.has_ragged != saved[-1]:
                raise Unroll
            following, slots = self._leave(turns)
            appended = [list(map(self._appended, tape.added())) for tape in hooks.tapes.values()]
            self._find_changes(snapshot)
            names = {name: self._last(self.scope[name]) for name in self.own if name in self.scope}
            body = [node for node in b.graph.nodes[nodes:] if node not in hooks.outer_nodes]
            variables = tuple(
                v for v in range(first, len(b.kinds)) if v not in hooks.outer_variables
            )
            case = Case(turns, body, hooks.columns, variables, state, following)
            missing = [(site, count * len(turns)) for site, count in tracer.missing[skipped:]]
            return Traced(case, names, slots, appended, missing)
        except PathEnded:
            raise Unroll from None
        finally:
            del heap.snapshots[depth:], tracer.missing[skipped:]
            heap.restore(snapshot)
            b.graph.nodes[nodes:] = [n for n in b.graph.nodes[nodes:] if n in hooks.outer_nodes]
            tracer.frame, tracer.observing, tracer.replay, b.path, b.site, heap.has_ragged = saved
            tracer.warnings, tracer.advanced = warnings, advanced

    def _enter(self, turns: Array) -> tuple[int, ...]:
        """Put the state of any turn in place. Gives its variables."""
        state = []
        for name in self.own:
            self.scope.pop(name, None)
        for tape in self.hooks.tapes.values():
            tape.shorten(self.heap)
        for slot in self.slots.values():
            values = list(slot.initial)
            for place, leaf in enumerate(slot.leaves):
                if isinstance(leaf, RandomLeaf):
                    state.append(self.b.variable(leaf.kind, leaf.bounds))
                    values[place] = leaf.value(state[-1])
                elif leaf is not None:
                    values[place] = leaf.value(turns)
            slot.put(self.heap, rebuilt(slot.layout, iter(values)))
        return tuple(state)

    def _leave(self, turns: Array) -> tuple[tuple[Form, ...], list[Any]]:
        """The forms that a turn leaves for the next, and the slots after the last turn."""
        b, following, ends = self.b, [], []
        for slot in self.slots.values():
            values: list[Any] = []
            slot.containers = []
            if flattened(self.tracer.resolved(slot.get()), values, slot.containers) != slot.layout:
                raise Peel
            for place, value in enumerate(values):
                if type(value) is Choice or type(slot.leaves[place]) is RandomLeaf:
                    value = self.hooks.lifted(value)
                self.is_settled &= not slot.notice(b, place, value, self.remainder.length)
                leaf = slot.leaves[place]
                if isinstance(leaf, RandomLeaf):
                    following.append(form := leaf.form(b, value))
                    self.is_settled &= not leaf.widen(kind_of(form, b.kinds), b.bounds(form))
                elif leaf is not None:
                    leaf.leave(turns, value)
            ends.append(self._last(slot.get()))
        return tuple(following), ends

    def _find_changes(self, snapshot: Snapshot) -> None:
        """Make a slot or a tape of whatever else the turn changed."""
        known = len(self.slots), len(self.hooks.tapes), self.own
        carried = {id(inner) for slot in self.slots.values() for inner in slot.containers}
        for target, before in list(snapshot.saved.values()):
            if type(target) is Scope and target is not self.scope:
                continue
            if id(target) in carried:
                raise Unroll
            if target is not self.scope and self.hooks.tables.reads(target):
                raise Unroll
            if id(target) in self.hooks.tapes or self._is_tape(target):
                continue
            if isinstance(target, np.ndarray):
                raise Unroll
            after = read(target)
            if isinstance(target, list):
                if len(after) > len(before) and all(map(operator.is_, before, after)):
                    self.hooks.tapes[id(target)] = Tape(target, before)
                    continue
                before, after = dict(enumerate(before)), dict(enumerate(after))
            if target is self.scope:
                # A name that only some paths set keeps, on the others, what earlier turns left.
                self.own -= {name for name in self.own if type(after.get(name)) is Maybe}
                after = {name: value for name, value in after.items() if name not in self.own}
            elif before.keys() != after.keys():
                raise Peel
            for key, value in after.items():
                if key not in before:
                    raise Peel
                if value is not before[key] and (id(target), key) not in self.slots:
                    self._slot(target, key, self.tracer.resolved(before[key]))
        if len(self.slots) > _MAX_CASES:
            raise Unroll
        self.is_settled &= known == (len(self.slots), len(self.hooks.tapes), self.own)

    def _is_tape(self, holder: Any) -> bool:
        return any(holder is tape.items for tape in self.hooks.tapes.values())

    def _last(self, value: Any) -> Any:
        """A value as it is in the last of the turns being traced."""

        def last(item: Any) -> Any:
            return self.hooks.lifted(item) if type(item) is Choice else item.at(-1)

        if type(value) is Maybe:
            return Maybe(value.present, self._last(value.value))
        if id(value) in self.hooks.tapes:
            return value
        self._check_closed(value)
        return wrapped(replaced(value, last)) if has_data(value) else value

    def _check_closed(self, value: Any) -> None:
        """Refuse a new object that may hide data, or the variables of one turn, inside it."""
        if type(value) is Closure or (
            self.heap.is_newer(value, self.hooks.time) and not isinstance(value, _OPEN)
        ):
            raise Unroll
        if type(value) is RandomArray and value.recipe is None and has_data(value.items):
            raise Unroll
        for part in parts(value) if self.heap.is_newer(value, self.hooks.time) else ():
            self._check_closed(part)

    def _appended(self, item: Any) -> tuple[Any, list[Any]]:
        b, leaves, containers = self.b, list[Any](), list[Any]()
        layout = flattened(self.tracer.resolved(item), leaves, containers)
        if any(type(inner) is Maybe for inner in containers):
            raise Unroll
        if any(type(c) in (list, dict) and not self.hooks.is_new(c) for c in containers):
            raise Unroll  # All the turns would append the same object.
        for place, leaf in enumerate(leaves):
            if isinstance(leaf, Random):
                form, make = opened(b, self.hooks.lifted(leaf))
                leaves[place] = _Series(form, kind_of(form, b.kinds), b.bounds(form), make)
                if leaves[place].kind is Kind.DISCRETE:
                    raise Unroll  # Its outcomes could no longer be listed.
            elif not (isinstance(leaf, (Datum, str, *NUMBERS))):
                raise Unroll
        return layout, leaves

    def commit(self, found: list[Traced]) -> None:
        """Emit the node, and leave the state as the last turn would."""
        b, tapes = self.b, self.hooks.tapes
        collected: list[list[tuple[Form, Array]]] = [[] for _ in found]
        for place, tape in enumerate(tapes.values()):
            items, turns = [], []
            for traced, own in zip(found, collected, strict=True):
                for layout, leaves in traced.appended[place]:
                    columns = [self._column(leaf, len(traced.case.turns), own) for leaf in leaves]
                    rows = zip(*columns, strict=True) if columns else [()] * len(traced.case.turns)
                    items += (
                        columns[0] if layout is None else [rebuilt(layout, iter(r)) for r in rows]
                    )
                    turns.append(traced.case.turns)
            if len(turns) > 1:
                items = [items[i] for i in np.concatenate(turns).argsort(kind="stable").tolist()]
            tape.extend(self.heap, items)
        cases = [t.case._replace(collected=tuple(c)) for t, c in zip(found, collected, strict=True)]
        for traced in sorted(found, key=lambda traced: traced.case.turns[0]):
            self.tracer.missing += traced.missing
        for traced in sorted(found, key=lambda traced: traced.case.turns[-1]):
            self.scope.update(traced.names)
            for slot, value in zip(self.slots.values(), traced.slots, strict=True):
                if not self._is_tape(slot.holder):
                    slot.put(self.heap, value)
            for variable, values in traced.case.columns.items():
                b.definitions[variable] = Assign(b.site, None, variable, (Form({}, values[-1]),))
        leaves = [leaf for slot in self.slots.values() for leaf in slot.leaves]
        initial = [leaf.initial for leaf in leaves if isinstance(leaf, RandomLeaf)]
        if any(case.body or case.variables or case.collected for case in cases):
            b.emit(new_loop(b.site, initial, self.remainder.length, cases))
        self.remainder.skip()

    def _column(self, leaf: Any, count: int, collected: list[tuple[Form, Array]]) -> list[Any]:
        """A leaf of an appended item, in each turn."""
        if type(leaf) is not _Series:
            return leaf.tolist() if type(leaf) is Datum else [leaf] * count
        b = self.b
        variables = range(len(b.kinds), len(b.kinds) + count)
        b.kinds += [leaf.kind] * count
        b._max_variables += count
        if leaf.bounds != UNBOUNDED:
            b.graph.bounds.update(dict.fromkeys(variables, leaf.bounds))
        collected.append((leaf.form, np.arange(variables.start, variables.stop)))
        return [leaf.make(Scalar({variable: 1.0})) for variable in variables]

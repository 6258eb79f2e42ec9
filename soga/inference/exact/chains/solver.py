"""Choosing the filter for a chain, and computing the results from the states that it finds."""

from __future__ import annotations

from typing import Any

import numpy as np

from soga.decompositions import covariance_root
from soga.graph.folding import PURE, affine_value
from soga.graph.forms import Array, Form
from soga.graph.loops import Loop, around, trimmed
from soga.graph.nodes import Assign, Factor, Graph, Select
from soga.inference.budget import Advance
from soga.inference.exact.chains import discrete, gaussian
from soga.inference.exact.chains.branches import (
    Branch,
    NotAChainError,
    branches,
    comparable,
    selected,
)
from soga.inference.exact.chains.gaussian import Join, Steps, steps_of
from soga.inference.exact.chains.layout import Layout
from soga.inference.exact.chains.switching import Filter, Mixtures
from soga.inference.exact.chains.trajectories import DiscreteTrajectory, GaussianTrajectory, Places
from soga.inference.solution import Solution, Trouble
from soga.mixtures.dense import Dense
from soga.mixtures.part import Part
from soga.options import Options
from soga.reasons import Note, Reason

_MAX_SIZE = 64
"""The most components of a Gaussian state."""
_MAX_OTHER_TURNS = 2048
"""Other loops, such as a forecast, are expanded up to this many turns."""
_FEW_RESULTS = 64
"""Up to this many Gaussian results are stored as a dense joint."""
_COMPONENTS = 64
"""The size of a Gaussian-sum filter, unless `max_components` is lower."""
_COPIES = 4
"""About how many arrays as large as its input a filter holds at once."""


def solve(graph: Graph, options: Options, advance: Advance) -> Solution | None:
    """The posterior of a graph whose work is one chain with fixed parameters. Else `None`."""
    if not any(type(node) is Loop and node.initial for node in graph.nodes):
        return None
    graph = trimmed(graph)
    loops = [node for node in graph.nodes if type(node) is Loop]
    loop = max(loops, key=lambda node: node.turns, default=None)
    if loop is None or not loop.initial:
        return None
    if sum(node.turns for node in loops) - loop.turns > _MAX_OTHER_TURNS:
        return None
    graph = around(graph, loop)
    (loop,) = [node for node in graph.nodes if type(node) is Loop]
    try:
        with np.errstate(all="ignore"):
            solution = _solved(Layout(graph, loop), options, advance)
    except (NotAChainError, np.linalg.LinAlgError):
        return None
    return solution if np.isfinite([solution.log_evidence or 0.0, solution.error]).all() else None


def _solved(layout: Layout, options: Options, advance: Advance) -> Solution:
    cells = options.max_memory // (8 * _COPIES)
    if all(layout.is_discrete):
        return _discrete(layout, cells, advance)
    if layout.size > _MAX_SIZE or layout.size * layout.turns > cells:
        raise NotAChainError
    found = [stage.branches(gaussian.unknown_state(layout.size)) for stage in layout.stages]
    for stage, own in zip(layout.stages, found, strict=True):
        comparable(own)
        forms = [form for branch in own for form in (*branch.equations, *branch.results)]
        varies = any(np.ndim(c) for form in forms for c in form.terms.values())
        if not own or varies * len(stage.times) * (3 * layout.size) ** 2 > cells:
            raise NotAChainError
    if all(len(own) == 1 for own in found):
        return _gaussian(layout, [own[0] for own in found], advance)
    return _switching(layout, found, options, advance)


def _gaussian(layout: Layout, found: list[Branch], advance: Advance) -> Solution:
    parts, log = [], 0.0
    for stage, branch in zip(layout.stages, found, strict=True):
        steps, logs = steps_of(branch, layout.size, len(stage.times))
        parts.append((stage.times, steps))
        log += float(logs.sum())
    steps = gaussian.in_order(parts)
    del parts
    if layout.needs_last_only:
        mean, factor, more = gaussian.filtered(steps, None, advance)
        last, rest = _finished(layout, np.zeros(1), mean[None], factor[None])
        return Solution(last, log + more + rest, "Kalman filter")
    direct = layout.times[layout.returned] >= 0
    later = np.array(layout.returned, np.intp)[~direct].tolist()
    after = branches(layout.after, {}, [Form({variable: 1.0}) for variable in later])
    if len(after) != 1 or after[0].equations or after[0].log_weight:
        raise NotAChainError
    joins: list[Join] = []
    log += gaussian.filtered(gaussian.with_rest(steps), joins, advance)[2]
    derived = dict(zip(later, after[0].results, strict=True))
    places = Places(layout.returned, layout.times, layout.components, derived)
    part: Any = GaussianTrajectory(layout.returned, places, joins)
    if not np.isfinite(part.means).all() or not all(np.isfinite(j.maps).all() for j in joins):
        raise NotAChainError
    if len(layout.returned) <= _FEW_RESULTS:
        columns = {variable: place for place, variable in enumerate(layout.returned)}
        part = Dense(
            Factor(columns, *part.mixture([Form({variable: 1.0}) for variable in columns]))
        )
    return Solution(dict.fromkeys(layout.returned, part), log, "Kalman smoother")


def _discrete(layout: Layout, cells: int, advance: Advance) -> Solution:
    states, weights = discrete.tabulated(layout, cells)
    if layout.needs_last_only:
        logs, log = discrete.filtered(weights, advance)
        last, rest = _finished(layout, logs, states, np.zeros((*states.shape, 0)))
        return Solution(last, log + rest, "forward algorithm")
    tables, derived = _tables(layout, list(states.T))
    marginals, moves, log = discrete.smoothed(weights, advance)
    places = Places(layout.returned, layout.times, layout.components, derived)
    part = DiscreteTrajectory(layout.returned, places, tables, marginals, moves)
    return Solution(dict.fromkeys(layout.returned, part), log, "forward-backward algorithm")


def _tables(layout: Layout, tables: list[Array]) -> tuple[Array, dict[int, Form]]:
    """Follow the nodes after a discrete chain. A function of one time's state becomes one more
    component, and a sum over several times stays a form."""
    derived: dict[int, Form] = {}
    times, components = layout.times, layout.components
    for node in layout.after:
        if type(node) not in PURE:
            raise NotAChainError
        where = Form({}, 1.0) if node.guard is None else node.guard
        forms = [form.substituted(derived) for form in (where, *node.forms)]
        read = {int(times[variable]) for form in forms for variable in form.terms}
        if -1 in read or (len(read) > 1 and (type(node) is not Assign or where.terms)):
            raise NotAChainError
        if len(read) > 1:
            derived[node.out] = forms[1]
            continue
        zero = np.zeros(len(tables[0]))
        guard, *values = [
            Form({}, sum((c * tables[components[v]] for v, c in f.terms.items()), zero + f.const))
            for f in forms
        ]
        value = selected(values) if type(node) is Select else affine_value(node, values)
        if value is None:
            raise NotAChainError
        times[node.out], components[node.out] = max(read, default=0), len(tables)
        tables.append(value.const * guard.const)
    returned = np.array(layout.returned, np.intp)
    if not derived.keys() >= set(returned[times[returned] < 0].tolist()):
        raise NotAChainError
    return np.array(tables), derived


def _switching(
    layout: Layout, found: list[list[Branch]], options: Options, advance: Advance
) -> Solution:
    d, (first, *stages) = layout.size, found
    width = max(map(len, stages))
    if not layout.needs_last_only or any(layout.is_discrete[: layout.carried]) or width < 2:
        raise NotAChainError
    starts = [steps_of(branch, 0, 1) for branch in first]
    logs = np.concatenate([log for _, log in starts])
    log = float(np.logaddexp.reduce(logs))
    start = Mixtures(
        logs[None] - log,
        np.stack([steps.vectors for steps, _ in starts], axis=1),
        np.stack([steps.noise @ steps.noise.swapaxes(1, 2) for steps, _ in starts], axis=1),
    )
    ways: list[tuple[Steps, Array]] = []
    for way in range(width):
        parts, logs = [], np.empty(layout.turns)
        for stage, own in zip(layout.stages[1:], stages, strict=True):
            steps, weights = steps_of(own[min(way, len(own) - 1)], d, len(stage.times))
            parts.append((stage.times - 1, steps))
            logs[stage.times - 1] = weights if way < len(own) else -np.inf
        ways.append((gaussian.in_order(parts), logs))
    most = min(options.max_components or _COMPONENTS, _COMPONENTS)
    last, more, error = Filter(start, ways, advance).estimate(most)
    factors = covariance_root(last.covariances[0])
    factors[:, layout.is_discrete] = 0.0
    results, rest = _finished(layout, last.log_weights[0], last.means[0], factors)
    sites = tuple(dict.fromkeys(site for own in stages for branch in own for site in branch.sites))
    notes = [Note(site, Reason.MERGED) for site in sites or (layout.site,)]
    return Solution(
        results, log + more + rest, "Gaussian-sum filter", notes, error, False, Trouble.MERGING
    )


def _finished(
    layout: Layout, log_weights: Array, means: Array, factors: Array
) -> tuple[dict[int, Part], float]:
    """The results, from a mixture over the last state, and the log weight of the nodes after."""
    wanted, found = [Form({variable: 1.0}) for variable in layout.returned], []
    noises = range(len(layout.times), len(layout.times) + factors.shape[2])
    places = dict(zip(layout.needed.tolist(), layout.components[layout.needed], strict=True))
    for log, mean, factor in zip(log_weights, means.tolist(), factors.tolist(), strict=True):
        state = [
            Form({noise: c for noise, c in zip(noises, row, strict=True) if c}, const)
            for const, row in zip(mean, factor, strict=True)
        ]
        values = {variable: state[place] for variable, place in places.items()}
        for branch in branches(layout.after, values, wanted) if log > -np.inf else ():
            branch.log_weight += log
            found.append(branch)
    comparable(found)
    if not found:
        raise NotAChainError
    ends = [steps_of(branch, 0, 1) for branch in found]
    logs = np.concatenate([log for _, log in ends])
    means = np.concatenate([steps.vectors for steps, _ in ends])
    factors = np.zeros((*means.shape, max(steps.noise.shape[2] for steps, _ in ends)))
    for own, (steps, _) in zip(factors, ends, strict=True):
        own[:, : steps.noise.shape[2]] = steps.noise[0]
    if not (np.isfinite(means).all() and np.isfinite(factors).all()):
        raise NotAChainError
    total = float(np.logaddexp.reduce(logs))
    columns = {variable: place for place, variable in enumerate(layout.returned)}
    part = Dense(Factor(columns, logs - total, means, factors[:, :, factors.any(axis=(0, 1))]))
    return dict.fromkeys(columns, part), total

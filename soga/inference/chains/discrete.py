"""A chain with finitely many states: the forward and backward algorithms, as trees of products.

Weights have the turns along their last axis: `(S, S, N)`, from a state to the next.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from soga.distributions.families import LOG_SQRT_2PI
from soga.graph.forms import Array, Form, variables_of
from soga.inference.chains.branches import Branch, NotAChainError, comparable
from soga.inference.chains.gaussian import steps_of
from soga.inference.chains.layout import Layout, Stage

MAX_STATES = 256
_TREE_STATES = 10
"""A product costs the cube of the states. With more of them, turns are taken one by one."""
_SAFE = 1e-150
"""The product of two weights above this cannot underflow."""

Advance = Callable[[int, int], None]


def _log_weight(branch: Branch, count: int) -> Any:
    """The weight of a branch, with its Gaussian noise integrated out."""
    equations, log = branch.equations, branch.log_weight
    if len(variables_of(equations)) != sum(len(form.terms) for form in equations):
        return steps_of(Branch({}, log, equations), 0, count)[1]
    for form in equations:
        scale = np.sqrt(sum(coefficient**2 for coefficient in form.terms.values()))
        if not np.all(scale):
            raise NotAChainError
        log = np.square(form.const) * (-0.5 / scale**2) + (log - np.log(scale) - LOG_SQRT_2PI)
    return log


def _moves(stage: Stage, found: list[Branch]) -> dict[tuple[float, ...], Any]:
    """The log weight of going to each state."""
    moves: dict[tuple[float, ...], Any] = {}
    for branch in found:
        if any(form.terms for form in branch.results):
            raise NotAChainError
        values, log = [form.const for form in branch.results], _log_weight(branch, len(stage.times))
        ends = [(values, log)]
        if any(map(np.ndim, values)):
            table = np.column_stack(np.broadcast_arrays(*values))
            rows, places = np.unique(table, axis=0, return_inverse=True)
            if len(rows) > MAX_STATES:
                raise NotAChainError
            ends = [(row, np.where(places == i, log, -np.inf)) for i, row in enumerate(rows)]
        for row, weight in ends:
            state = tuple(map(float, row))
            moves[state] = np.logaddexp(moves[state], weight) if state in moves else weight
    return moves


def tabulated(layout: Layout, max_cells: int) -> tuple[Array, Array]:
    """The states that can be reached, `(S, size)`, and the log weights of the steps to each time.

    The step to time 0 is the same from every state.
    """
    first, *stages = layout.stages
    comparable(found := first.branches([]))
    start = _moves(first, found)
    states = list(start)
    moves: dict[tuple[float, ...], list[dict[tuple[float, ...], Any]]] = {}
    examples: list[list[Branch]] = [[] for _ in stages]
    for state in states:
        if (key := state[: layout.carried]) not in moves:
            moves[key] = []
            for stage, seen in zip(stages, examples, strict=True):
                found = stage.branches([Form({}, value) for value in key])
                comparable([*seen, *found])
                seen[:] = found[:1] or seen
                moves[key].append(_moves(stage, found))
                states += [new for new in moves[key][-1] if new not in states]
            if len(states) > MAX_STATES or len(states) ** 2 * layout.turns > max_cells:
                raise NotAChainError
    if not states:
        raise NotAChainError
    number = {state: place for place, state in enumerate(states)}
    weights = np.full((len(states), len(states), layout.turns + 1), -np.inf)
    for state, log in start.items():
        weights[:, number[state], 0] = log
    for state, place in number.items():
        for stage, own in zip(stages, moves[state[: layout.carried]], strict=True):
            times = stage.times if len(stages) > 1 else slice(1, None)
            for new, log in own.items():
                weights[place, number[new], times] = log
    return np.array(states), weights


def _product(first: Array, second: Array) -> Array:
    """`log(exp(first) @ exp(second))`, for `(I, J, N)` and `(J, K, N)`."""
    if first.shape[2] == 1:
        terms = first[:, :, None] + second
        top = np.maximum(terms.max(axis=1), -1e308)
        return np.asarray(top + np.log(np.exp(terms - top[:, None]).sum(axis=1)))
    top = np.full((len(first), *second.shape[1:]), -1e308)
    for j in range(len(second)):
        np.maximum(top, first[:, j, None] + second[j], out=top)
    total = sum(np.exp(first[:, j, None] + second[j] - top) for j in range(len(second)))
    return np.asarray(top + np.log(total))


def _lowered(logs: Array) -> tuple[Array, float]:
    """Lower log weights in place, so that each turn's largest is 0. Also gives the total taken."""
    top = logs.max(axis=(0, 1))
    if not np.isfinite(top).all():
        raise NotAChainError  # The general method names the observation that is impossible.
    logs -= top
    return logs, float(top.sum())


def _even(weights: Array, identity: Array) -> Array:
    return (
        np.concatenate([weights, identity[:, :, None]], axis=2) if weights.shape[2] % 2 else weights
    )


def _shortened(logs: Array) -> tuple[Array, float]:
    """Fewer steps with the same product, found without logs for as long as that is safe."""
    logs, total = _lowered(logs)
    least = np.log(_SAFE)
    if len(logs) > 3 * _TREE_STATES or logs.min(where=logs > -np.inf, initial=0) < least:
        return logs, total
    weights = np.exp(logs, out=logs)
    while weights.shape[2] > 1:
        pairs, odd = divmod(weights.shape[2], 2)
        first, second = (weights[:, :, start : 2 * pairs : 2].copy() for start in (0, 1))
        joined = np.empty((*weights.shape[:2], pairs + odd))
        np.einsum("ijn,jkn->ikn", first, second, out=joined[:, :, :pairs])
        joined[:, :, pairs:] = weights[:, :, 2 * pairs :]
        weights, top = joined, joined.max(axis=(0, 1))
        if not top.all():
            raise NotAChainError
        weights /= top
        total += float(np.log(top).sum())
        if weights.min() < _SAFE and weights.min(where=weights > 0, initial=1) < _SAFE:
            break
    return np.log(weights), total


def _tree(logs: Array, advance: Advance) -> tuple[list[Array], float]:
    """The products of pairs, of pairs of those and so on, and the log of their common factor."""
    levels, total, identity = [logs], 0.0, np.log(np.eye(len(logs)))
    while levels[-1].shape[2] > 1:
        advance(logs.shape[2] - levels[-1].shape[2], logs.shape[2])
        level = levels[-1] = _even(levels[-1], identity)
        level, more = _lowered(_product(level[:, :, ::2], level[:, :, 1::2]))
        levels.append(level)
        total += more
    return levels, total


def _one_by_one(logs: Array, advance: Advance) -> tuple[Array, float]:
    """The log weights of the states after each step, `(S, N)`, and of their common factor."""
    found, vector, total = np.empty(logs.shape[1:]), np.zeros((1, len(logs), 1)), 0.0
    for time in range(logs.shape[2]):
        if not time % 1024:
            advance(time, logs.shape[2])
        vector, more = _lowered(_product(vector, logs[:, :, time, None]))
        found[:, time], total = vector[0, :, 0], total + more
    return found, total


def _forward(logs: Array, advance: Advance) -> tuple[Array, float]:
    """As `_one_by_one`. The factor is that of the last step's weights."""
    if len(logs) > _TREE_STATES:
        return _one_by_one(logs, advance)
    levels, total = _tree(logs, advance)
    before = np.zeros((1, len(logs), 1))
    last = _product(before, levels[-1])
    for level in levels[-2::-1]:
        before = before[:, :, : level.shape[2] // 2]
        middle = _lowered(_product(before, level[:, :, ::2]))[0]
        before = np.stack([before, middle], axis=3).reshape(1, len(logs), -1)
    return np.concatenate([before[0, :, 1 : logs.shape[2]], last[0]], axis=1), total


def _normalised(logs: Array, axis: int) -> Array:
    weights = np.exp(logs - np.maximum(logs.max(axis=axis, keepdims=True), -1e308))
    return np.asarray(weights / np.maximum(weights.sum(axis=axis, keepdims=True), 1.0))


def filtered(logs: Array, advance: Advance) -> tuple[Array, float]:
    """The log probabilities of the last state, and the log evidence."""
    logs, total = _shortened(logs)
    if len(logs) > _TREE_STATES:
        found, more = _one_by_one(logs, advance)
        last, more = found[:, -1], more - np.log(len(logs))
    else:
        levels, more = _tree(logs, advance)
        last = levels[-1][0, :, 0]
    rest = np.logaddexp.reduce(last)
    return last - rest, float(total + more + rest)


def smoothed(logs: Array, advance: Advance) -> tuple[Array, Array, float]:
    """The posterior as a Markov chain, and the log evidence.

    That is the probabilities of the states at each time, `(N, S)`, and of going on from each to
    each, `(N - 1, S, S)`.
    """
    ahead, total = _forward(logs, advance)
    behind = _forward(logs[:, :, :0:-1].swapaxes(0, 1), advance)[0][:, ::-1]
    behind = np.concatenate([behind, np.zeros((len(logs), 1))], axis=1)
    moves = _normalised(logs[:, :, 1:] + behind[:, 1:], axis=1).transpose(2, 0, 1)
    evidence = total + np.logaddexp.reduce(ahead[:, -1]) - np.log(len(logs))
    return _normalised(ahead + behind, axis=0).T.copy(), moves.copy(), float(evidence)

"""A chain with finitely many states: the forward and backward algorithms, as trees of products.

Weights have the turns along their last axis: `(S, S, N)`, from a state to the next.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from soga.distributions.families import LOG_SQRT_2PI
from soga.graph.forms import Array, Form, variables_of
from soga.inference.exact.chains.branches import Branch, NotAChainError, comparable
from soga.inference.exact.chains.gaussian import steps_of
from soga.inference.exact.chains.layout import Layout, Stage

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
        raise NotAChainError  # Elimination names the observation that is impossible.
    logs -= top
    return logs, float(top.sum())


def _even(weights: Array, identity: Array) -> Array:
    return (
        np.concatenate([weights, identity[:, :, None]], axis=2) if weights.shape[2] % 2 else weights
    )


class _Weights:
    """Plain weights are quick. They raise `FloatingPointError` where they could underflow."""

    @staticmethod
    def from_logs(logs: Array) -> Array:
        if logs.min(where=logs > -np.inf, initial=0) < np.log(_SAFE):
            raise FloatingPointError
        return np.asarray(np.exp(logs))

    @staticmethod
    def logs(weights: Array) -> Array:
        return np.asarray(np.log(weights))

    @staticmethod
    def product(first: Array, second: Array) -> tuple[Array, float]:
        """For `(I, J, N)` and `(J, K, N)`, scaled down; and the log of the factors taken out."""
        weights = np.einsum("ijn,jkn->ikn", first.copy(), second.copy())
        top = weights.max(axis=(0, 1))
        if not top.all():
            raise NotAChainError  # Elimination names the observation that is impossible.
        weights /= top
        if weights.min() < _SAFE and weights.min(where=weights > 0, initial=1) < _SAFE:
            raise FloatingPointError
        return weights, float(np.log(top).sum())


class _Logs:
    """The same in logs, which never underflow."""

    from_logs = logs = staticmethod(np.asarray)

    @staticmethod
    def product(first: Array, second: Array) -> tuple[Array, float]:
        return _lowered(_product(first, second))


def _by_tree(logs: Array, advance: Advance, numbers: Any, both: bool) -> tuple[Array, Array, float]:
    """From the products of pairs, of pairs of those and so on. See `_sweeps`."""
    size, _, count = logs.shape
    levels, total = [numbers.from_logs(logs)], 0.0
    identity = numbers.from_logs(np.log(np.eye(size)))
    while levels[-1].shape[2] > 1:
        advance(count - levels[-1].shape[2], count)
        level = _even(levels.pop(), identity)
        product, more = numbers.product(level[:, :, ::2], level[:, :, 1::2])
        levels += [level, product] if both else [product]
        total += more
    last = levels.pop()[0]  # The first step is the same from every state.
    before, after = (numbers.from_logs(np.zeros(shape)) for shape in [(1, size, 1), (size, 1, 1)])
    for level in reversed(levels):
        first, second = level[:, :, ::2], level[:, :, 1::2]
        before, after = before[:, :, : first.shape[2]], after[:, :, : first.shape[2]]
        before = np.stack([before, numbers.product(before, first)[0]], axis=3).reshape(1, size, -1)
        after = np.stack([numbers.product(second, after)[0], after], axis=3).reshape(size, 1, -1)
    ahead = np.concatenate([before[0, :, 1:count], last], axis=1)
    return numbers.logs(ahead), numbers.logs(after[:, 0, :count]), total


def _one_by_one(logs: Array, advance: Advance) -> tuple[Array, float]:
    """The log weights of the states after each step, `(S, N)`, and of their common factor."""
    found, vector, total = np.empty(logs.shape[1:]), np.zeros((1, len(logs), 1)), 0.0
    for time in range(logs.shape[2]):
        if not time % 1024:
            advance(time, logs.shape[2])
        vector, more = _lowered(_product(vector, logs[:, :, time, None]))
        found[:, time], total = vector[0, :, 0], total + more
    return found, total


def _sweeps(logs: Array, advance: Advance, both: bool) -> tuple[Array, Array, float]:
    """The log weights of the states after each step, `(S, N)`, from the steps up to it and from
    those after it; and of the factor that the very last lack. Without `both`, only those count."""
    logs, total = _lowered(logs)
    if len(logs) <= (_TREE_STATES if both else 3 * _TREE_STATES):
        with suppress(FloatingPointError):
            ahead, behind, more = _by_tree(logs, advance, _Weights, both)
            return ahead, behind, total + more
    if len(logs) <= _TREE_STATES:
        ahead, behind, more = _by_tree(logs, advance, _Logs, both)
        return ahead, behind, total + more
    (ahead, more), behind = _one_by_one(logs, advance), np.zeros(logs.shape[1:])
    if both:
        behind[:, :-1] = _one_by_one(logs[:, :, :0:-1].swapaxes(0, 1), advance)[0][:, ::-1]
    return ahead, behind, total + more - np.log(len(logs))


def _normalised(logs: Array, axis: int) -> Array:
    weights = np.exp(logs - np.maximum(logs.max(axis=axis, keepdims=True), -1e308))
    return np.asarray(weights / np.maximum(weights.sum(axis=axis, keepdims=True), 1.0))


def filtered(logs: Array, advance: Advance) -> tuple[Array, float]:
    """The log probabilities of the last state, and the log evidence."""
    ahead, _, total = _sweeps(logs, advance, both=False)
    rest = np.logaddexp.reduce(ahead[:, -1])
    return ahead[:, -1] - rest, float(total + rest)


def smoothed(logs: Array, advance: Advance) -> tuple[Array, Array, float]:
    """The posterior as a Markov chain, and the log evidence.

    That is the probabilities of the states at each time, `(N, S)`, and of going on from each to
    each, `(N - 1, S, S)`.
    """
    ahead, behind, total = _sweeps(logs, advance, both=True)
    moves = _normalised(logs[:, :, 1:] + behind[:, 1:], axis=1).transpose(2, 0, 1)
    evidence = total + np.logaddexp.reduce(ahead[:, -1])
    return _normalised(ahead + behind, axis=0).T.copy(), moves.copy(), float(evidence)

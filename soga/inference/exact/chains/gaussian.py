"""A linear-Gaussian chain, by joining neighbouring steps in a tree.

A step takes the state `x` to `A x + b + L e`, for standard normal `e`, and weighs it by
`exp(-|Z x + z|^2 / 2)`. Two steps make one of the same shape. Only square roots and orthogonal
transformations are used, so noise may be zero and priors very wide. Steps of one *kind* share
their matrices, which are then joined once for all of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from soga.decompositions import upper_factor
from soga.distributions.families import LOG_SQRT_2PI
from soga.graph.forms import ROUNDING, Array, Form, variables_of
from soga.inference.exact.chains.branches import Branch, NotAChainError


class Steps(NamedTuple):
    """`N` steps of `K` kinds."""

    kinds: Array
    """`(N,)`."""
    transition: Array
    """`A`, `(K, d, d)`."""
    noise: Array
    """`L`, `(K, d, d)`."""
    rows: Array
    """`Z`, `(K, d, d)`."""
    vectors: Array
    """`b` and then `z`, `(N, 2 d)`."""


class Join(NamedTuple):
    """How the `(x, e)` of two steps follow from those of their join, and fresh noise `f`."""

    kinds: Array
    maps: Array
    """`(K, 4 d, 3 d)`: from `(x, e, f)` to the first step's `(x, e)` and then the second's."""
    shifts: Array
    """`(N, 4 d)`."""


def unknown_state(size: int) -> list[Form]:
    """Forms for the components of a state, under numbers that no variable has."""
    return [Form({-1 - component: 1.0}) for component in range(size)]


def applied(matrices: Array, kinds: Array, vectors: Array) -> Array:
    """`matrices[kinds[i]] @ vectors[i]` for each `i`."""
    counts = np.bincount(kinds, minlength=1)
    common = np.flatnonzero(counts > max(len(kinds) // 4, 64))
    if not len(common):
        return np.asarray(np.einsum("nij,nj->ni", matrices[kinds], vectors))
    result: Array = vectors @ np.ascontiguousarray(matrices[counts.argmax()].T)
    rest = np.flatnonzero(kinds != counts.argmax())
    if len(rest):
        result[rest] = applied(matrices, kinds[rest], vectors[rest])
    return result


def triangular(factors: Array) -> Array:
    """Square roots of the same covariances, with no more columns than rows."""
    return upper_factor(factors.swapaxes(-1, -2)).swapaxes(-1, -2)


def _absorbed(on_noise: Array, on_state: Array, more: Array) -> tuple[Array, ...]:
    """Condition standard normal noise on rows that read it and the state, beside `more` rows that
    read the state alone. Then the noise is `root @ (e - cross @ x - r)`, for a new `e`.

    Gives `root`, `cross`, the rows left on the state, the log determinant of `root`, and the map
    from the rows' constants to `r`, the new constants and the residuals.
    """
    (count, rows, n), d = on_noise.shape, on_state.shape[2]
    stacked = np.zeros((count, rows + d + n, n + d))
    stacked[:, :rows, :n], stacked[:, :rows, n:] = on_noise, on_state
    stacked[:, rows : rows + n, :n], stacked[:, rows + n :, n:] = np.eye(n), more
    q, r = np.linalg.qr(stacked, "complete")
    mixing = np.concatenate([q[:, :rows], q[:, rows + n :]], axis=1).swapaxes(1, 2)
    log_root = -np.log(np.abs(np.diagonal(r[:, :n, :n], axis1=1, axis2=2))).sum(axis=1)
    return np.linalg.inv(r[:, :n, :n]), r[:, :n, n:], r[:, n : n + d, n:], log_root, mixing


def _eliminated(matrix: Array, constants: Array, equations: int, n: int) -> Any:
    """Solve each equation for its largest noise, whose prior becomes that row. In place.

    Gives the log of the constant factors of their densities.
    """
    log, every = 0.0, np.arange(len(matrix))
    sizes = np.abs(matrix[:, :equations, :n]) * ROUNDING
    for row in range(equations):
        column = np.abs(matrix[:, row, :n]).argmax(axis=1)
        pivot = matrix[every, row, column]
        if (np.abs(pivot) <= sizes[every, row, column]).any():
            raise NotAChainError  # It fixes part of the state before, exactly.
        solved, value = matrix[:, row] / pivot[:, None], constants[:, row] / pivot
        shares = matrix[every, :, column]
        matrix -= shares[:, :, None] * solved[:, None]
        constants -= shares * value[:, None]
        solved[every, column] = 0.0
        matrix[:, row], constants[:, row] = solved, value
        log = log - np.log(np.abs(pivot)) - LOG_SQRT_2PI
    return log


def steps_of(branch: Branch, size: int, count: int) -> tuple[Steps, Array]:
    """A branch in each of `count` turns, as steps from a state of `size` components.

    Also gives the log of each step's constant weight.
    """
    forms, equations = [*branch.equations, *branch.results], len(branch.equations)
    if count == 1 and not size and not any(form.terms for form in forms):
        point = np.array([[form.const for form in forms]], float)
        empty = np.zeros((1, len(forms), 0))
        return Steps(np.zeros(1, np.intp), empty, empty, empty, point), np.full(
            1, branch.log_weight
        )
    noise = [variable for variable in variables_of(forms) if variable >= 0]
    n = max(len(noise), 1)
    columns = {v: i for i, v in enumerate(noise)} | {-1 - i: n + i for i in range(size)}
    varies = any(np.ndim(c) for form in forms for c in form.terms.values())
    matrix = np.zeros((count if varies else 1, len(forms), n + size))
    constants = np.empty((len(forms), count)).T
    for row, form in enumerate(forms):
        constants[:, row] = form.const
        for variable, coefficient in form.terms.items():
            matrix[:, row, columns[variable]] = coefficient
    log = branch.log_weight + _eliminated(matrix, constants, equations, n)
    seen, left = matrix[:, :equations], matrix[:, equations:]
    nothing = np.zeros((len(matrix), size, size))
    root, cross, rows, log_root, mixing = _absorbed(seen[:, :, :n], seen[:, :, n:], nothing)
    kinds = np.arange(count) if varies else np.zeros(count, np.intp)
    gain, mixing = left[:, :, :n] @ root, mixing[:, :, :equations]
    maps = np.concatenate([-gain @ mixing[:, :n], mixing[:, n:]], axis=1)
    vectors, width = applied(maps, kinds, constants[:, :equations]), left.shape[1]
    vectors[:, :width] += constants[:, equations:]
    residuals = vectors[:, width + size :]
    log = log + log_root - 0.5 * np.einsum("ni,ni->n", residuals, residuals)
    factor = np.zeros((len(matrix), width, width if size else min(width, n)))
    factor[:, :, : min(width, n)] = triangular(gain)
    transition = left[:, :, n:] - gain @ cross
    return Steps(kinds, transition, factor, rows, vectors[:, : width + size]), log


def in_order(parts: Sequence[tuple[Array, Steps]]) -> Steps:
    """Steps that each come at their own times, as one sequence."""
    count = sum(len(times) for times, _ in parts)
    kinds, vectors = np.empty(count, np.intp), np.empty((count, parts[0][1].vectors.shape[1]))
    first = 0
    for times, steps in parts:
        whole = times[-1] - times[0] == len(times) - 1
        place = slice(times[0], times[-1] + 1) if whole else times
        kinds[place], vectors[place] = steps.kinds + first, steps.vectors
        first += len(steps.transition)
    matrices = [np.concatenate([steps[field] for _, steps in parts]) for field in (1, 2, 3)]
    return Steps(kinds, matrices[0], matrices[1], matrices[2], vectors)


def with_rest(steps: Steps) -> Steps:
    """With one more step, which changes nothing."""
    d = steps.transition.shape[1]
    zero = np.zeros((1, d, d))
    return Steps(
        np.append(steps.kinds, len(steps.transition)),
        np.concatenate([steps.transition, np.eye(d)[None]]),
        np.concatenate([steps.noise, zero]),
        np.concatenate([steps.rows, zero]),
        np.concatenate([steps.vectors, np.zeros((1, 2 * d))]),
    )


def _pairs(kinds: Array, count: int) -> tuple[Array, Array, Array]:
    """The distinct pairs of neighbouring kinds, and which of them each pair is."""
    codes = kinds[::2] * count + kinds[1::2]
    if count * count <= len(codes):
        occurs = np.bincount(codes) > 0
        distinct, places = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]
    else:
        distinct, places = np.unique(codes, return_inverse=True)
    return distinct // count, distinct % count, places


def _joined(steps: Steps, joins: list[Join] | None) -> tuple[Steps, float]:
    """Each pair of neighbours as one step, and the log of the weight that this sets free."""
    first, second, kinds = _pairs(steps.kinds, len(steps.transition))
    a1, l1, z1 = steps.transition[first], steps.noise[first], steps.rows[first]
    a2, l2, z2 = steps.transition[second], steps.noise[second], steps.rows[second]
    count, d = a1.shape[:2]
    root, cross, rows, log_root, mixing = _absorbed(z2 @ l1, z2 @ a1, z1)
    gain = l1 @ root
    middle = a1 - gain @ cross
    both = np.concatenate([a2 @ gain, l2], axis=2).swapaxes(1, 2)
    q, r = np.linalg.qr(both, "complete")
    # Maps from (b1, z1, b2, z2): to (r, z, residual), to the middle's shift, and to b.
    on_second, on_first, zero = mixing[:, :, :d], mixing[:, :, d:], np.zeros((count, 3 * d, d))
    mixed = np.concatenate([on_second @ z2, on_first, zero, on_second], axis=2)
    shift = np.eye(d, 4 * d) - gain @ mixed[:, :d]
    maps = np.concatenate([a2 @ shift + np.eye(d, 4 * d, 2 * d), mixed[:, d:]], axis=1)
    pairs = steps.vectors.reshape(-1, 4 * d)
    vectors = applied(maps, kinds, pairs)
    log = log_root[kinds].sum() - 0.5 * np.square(vectors[:, 2 * d :]).sum()
    if joins is not None:
        down, shifts = np.zeros((count, 4 * d, 3 * d)), np.zeros((count, 4 * d, 4 * d))
        down[:, :d, :d] = np.eye(d)
        down[:, d : 2 * d] = root @ np.concatenate([-cross, q[:, :d]], axis=2)
        down[:, 2 * d : 3 * d] = np.concatenate([middle, gain @ q[:, :d]], axis=2)
        down[:, 3 * d :, d:] = q[:, d:]
        shifts[:, d : 2 * d], shifts[:, 2 * d : 3 * d] = -root @ mixed[:, :d], shift
        joins.append(Join(kinds, down, applied(shifts, kinds, pairs)))
    noise = r[:, :d].swapaxes(1, 2)
    return Steps(kinds, a2 @ middle, noise, rows, vectors[:, : 2 * d]), float(log)


def filtered(
    steps: Steps, joins: list[Join] | None, advance: Callable[[int, int], None]
) -> tuple[Array, Array, float]:
    """The mean and a square root of the covariance of the last state, and the log of the weight.

    The first step must not read its state. The tree is added to `joins`, leaves first.
    """
    log, total = 0.0, len(steps.kinds)
    while len(steps.kinds) > 1:
        advance(total - len(steps.kinds), total)
        steps, more = _joined(with_rest(steps) if len(steps.kinds) % 2 else steps, joins)
        log += more
    mean, rest = np.split(steps.vectors[0], 2)
    return mean, steps.noise[steps.kinds[0]], log - 0.5 * float(rest @ rest)

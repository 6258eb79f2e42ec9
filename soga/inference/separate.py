"""Many results, each integrated over its own few draws alone, and all in one run.

Wider nodes reach the tails that hold a variance. A result is weighed only for the draws that it
reads, so the other results cost it nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from soga.graph.forms import Array
from soga.graph.nodes import Kind
from soga.inference.budget import Budget
from soga.inference.importance.quadrature import check, nodes
from soga.inference.results import Program
from soga.mixtures.cloud import Margin

_MAX_DRAWS = 6
_WIDTHS = (1.5, 1.5, 2.0)
"""How much wider than its prior each draw is taken, round by round."""
_MAX_CELLS = 2**24


def _draws_behind(program: Program) -> dict[int, frozenset[int]]:
    """For each variable that reads few draws and no table, which those are."""
    behind = {variable: frozenset([variable]) for variable in (*program.linear, *program.draws)}
    crowded = set(program.tabled)
    for node in program.nodes:
        read = frozenset[int]().union(*[behind.get(v, ()) for v in (*node.inputs(), node.out)])
        # Two forms of the Gaussian unknowns depend on each other, which separate draws would lose.
        if (
            len(read) > _MAX_DRAWS
            or len(program.linear.keys() & read) > 1
            or not crowded.isdisjoint(node.inputs())
        ):
            crowded.update(node.outputs())
        behind.update(dict.fromkeys(node.outputs(), frozenset() if node.out in crowded else read))
    return {variable: own for variable, own in behind.items() if variable not in crowded}


def margins(
    program: Program,
    kinds: Sequence[Kind],
    variables: list[int],
    chosen: Callable[[Array], tuple[Array, Array]],
    gaussian: tuple[Array, Array] | None,
    budget: Budget,
) -> tuple[dict[int, Margin], float]:
    """The margins of those variables that it suits, and their error.

    `chosen` maps normal scores to values of the outer unknowns, and to columns of `gaussian`, which
    has the means and variances of the forms that the program takes.
    """
    behind, rows = _draws_behind(program), {v: row for row, v in enumerate(program.targets)}
    variables = [variable for variable in variables if variable in behind]
    if not variables:
        return {}, 0.0
    met: dict[int, set[int]] = {}
    for own in {behind[variable] for variable in variables}:
        for draw in own:
            met.setdefault(draw, set()).update(own)
    # Draws that no result reads together can share a dimension, and the first are the most even.
    colours: dict[int, int] = {}
    for draw in sorted(met, key=lambda draw: -len(met[draw])):
        taken = {colours.get(other) for other in met[draw]}
        colours[draw] = next(colour for colour in count() if colour not in taken)
    dimension = max(colours.values(), default=0) + 1
    reads = np.zeros((len(variables), dimension))
    for row, variable in enumerate(variables):
        reads[row, [colours[draw] for draw in behind[variable]]] = 1.0
    size, most = (
        2048,
        nodes.power_of_two(_MAX_CELLS / (len(rows) + len(program.draws)), 1024, 2**16),
    )
    for width in _WIDTHS:
        size = min(size, most)
        normals = nodes.normals(dimension + 1, size)
        (outer, at), scores = chosen(normals[-1]), width * normals[:-1]
        inputs = scores[[colours.get(variable, 0) for variable in program.linear]]
        if gaussian is not None:
            inputs = gaussian[0][:, at] + np.sqrt(gaussian[1])[:, at] * inputs
        draws = scores[[colours.get(variable, 0) for variable in program.draws]]
        values = program(np.vstack([inputs, np.zeros((len(program.tabled), size)), outer, draws]))[
            0
        ]
        values = values[[rows[variable] for variable in variables]]
        weights = np.exp(reads @ (0.5 * (normals[:-1] ** 2 - scores**2))) * (values == values)
        weights /= weights.sum(axis=1, keepdims=True)
        values = np.clip(np.nan_to_num(values), -1e150, 1e150)
        error = float(check.errors(values, weights, np.arange(len(values))).worst.max())
        budget.spend(size * (program.cost + 0.1 * len(rows)))
        if error < budget.tolerance / 2 or (error < budget.tolerance and size * len(rows) > 2**19):
            break
        size *= 4
    found = zip(variables, weights, values, strict=True)
    return {
        v: Margin(w, own, kind=min(kinds[v], Kind.DENSITY), rough=True) for v, w, own in found
    }, error

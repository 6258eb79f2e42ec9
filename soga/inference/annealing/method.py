"""Which models annealing can take, how long it goes on, and what is said of its result."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from soga.graph.forms import Array
from soga.graph.nodes import Kind, Observe, Weigh
from soga.inference import results
from soga.inference.annealing import check, schedule
from soga.inference.annealing.population import Population
from soga.inference.density import Density
from soga.inference.general.problem import Problem
from soga.inference.quadrature.fit import true_density
from soga.inference.results import Sort
from soga.inference.solution import Solution, Trouble
from soga.mixtures.quantiles import repeated
from soga.reasons import Note, Reason

_UNKNOWNS = range(13, 601)
"""With fewer, quadrature did not fail for their number. With more, no frame can be learnt."""
_FIRST_MOVES, _GROWTH = 24, 1.3
"""The error is first looked at after this many moves, and then whenever they have grown so."""
_OVERTIME = 1.5
"""So many times the allowed work may be spent, while that is on course to meet the tolerance."""
_MAX_CELLS = 2**24
"""The most values of results that are kept. Past it, every other move is dropped."""
_BRIDGE = 2048
"""The points on each side of the bridge that gives the evidence."""


def solve(problem: Problem) -> Solution | None:
    """For a plan that eliminates no Gaussians. `None` if it does not suit, or costs too much."""
    graph, roles, budget = problem.graph, problem.roles, problem.budget
    jumps = any(graph.kinds[variable] <= Kind.DISCRETE for variable in roles.outer)
    if problem.dimension not in _UNKNOWNS or jumps or problem.settings.penalised:
        return None
    density = Density(graph, roles, problem.settings, budget)
    plan = results.planned(graph, roles, on_grids=False)
    tabled: dict[int, Sort] = {v: sort for v, sort in plan.sorts.items() if sort is Sort.TABLED}
    late = results.Program(graph, roles, plan._replace(sorts=tabled), list(plan.results), True)
    gradient = density.gradient
    if late.tabled or late.improper or density.cuts:
        return None
    if schedule.least_work(density, gradient) > budget.left:
        return None
    try:
        walk = schedule.Walk(density, gradient)
    except np.linalg.LinAlgError:  # The points are stuck, or have run away.
        return None
    values, valid, error, apart, last = _gathered(walk, late)
    if not valid.any():
        return None
    problem.suspects |= late.suspects
    for variable, row in zip(late.targets, values, strict=True):
        if graph.kinds[variable] is Kind.MIXED:
            _part_repeats(row)
    cloud = problem.cloud(valid.ravel() / valid.sum(), values.reshape(-1, valid.size), late.targets)
    lines = [node.site for node in graph.nodes if type(node) in (Observe, Weigh)]
    steps = ["variable elimination"] * bool(roles.summed)
    steps += [f"annealing and Hamiltonian Monte Carlo over {problem.dimension} unknowns"]
    return Solution(
        dict.fromkeys(late.targets, cloud),
        None if problem.improper else _log_evidence(walk.population, last),
        ", ".join(steps),
        [Note(site, Reason.MOVED) for site in dict.fromkeys(lines)],
        error,
        trouble=Trouble.TOO_MANY_UNKNOWNS if apart else Trouble.WORK,
    )


def _gathered(
    walk: schedule.Walk, late: results.Program
) -> tuple[Array, Array, float, bool, Array]:
    """The results `(R, moves, N)` and which are valid; their error; whether the points keep apart;
    and the last points."""
    population, budget = walk.population, walk.population.density.budget
    ranges, start = check.Ranges(population.points), budget.spent
    kept: list[tuple[Array, Array]] = []
    last: list[Array] = []
    moves, stride, due, limit = 0, 1, float(_FIRST_MOVES), budget.allowed
    while True:
        walk.move()
        moves += 1
        ranges.add(population.points)
        last = [population.points, *last][: _BRIDGE // population.count]
        if moves % stride == 0:
            fresh = population.generator.standard_normal((len(late.draws), population.count))
            own, allowed, _ = late(np.vstack([population.points, fresh]))
            budget.spend(late.overhead + late.cost * population.count)
            kept.append((own, allowed & ~np.isnan(own).any(axis=0)))
            if len(kept) * own.size > _MAX_CELLS and len(kept) > _FIRST_MOVES:
                kept, stride = kept[1::2], 2 * stride
        if moves < due and (moves < _FIRST_MOVES / 2 or budget.spent < limit):
            continue
        values, valid = (np.stack(part, axis=-2) for part in zip(*kept, strict=True))
        apart = ranges.are_apart
        error = check.error(values, valid, apart) if valid.any() else np.inf
        budget.spend(0.05 * values.size)
        each = (budget.spent - start) / moves
        needed = start + each * moves * (error / budget.tolerance) ** 2
        limit = budget.allowed * (_OVERTIME if needed < _OVERTIME * budget.allowed else 1)
        if error <= budget.tolerance or budget.spent + 4 * each > limit:
            return values, valid, error, apart, np.hstack(last)
        due = min(moves * _GROWTH, (limit - start) / each)


def _part_repeats(values: Array) -> None:
    """In `(moves, N)`, a refused path repeats a value, which would pass for a point mass."""
    arrivals = values[np.diff(values, axis=0, prepend=np.nan) != 0]
    is_atom = np.isin(values, arrivals[repeated(arrivals)])
    values += np.where(is_atom, 0.0, np.spacing(values) * np.arange(len(values))[:, None])


def _log_evidence(population: Population, points: Array) -> float:
    """By bridge sampling between some points of the posterior and the frame's Gaussian."""
    frame, density = population.frame, population.density

    def log_ratios(points: Array, own: Array) -> Array:
        logs = true_density(density)(points) + frame.log_volume(points)
        logs += 0.5 * (own**2 - points**2).sum(axis=0)
        return np.asarray(np.fmax(logs, -np.inf))

    normals = population.generator.standard_normal(points.shape)
    density.check_defined(frame.placed(0.8 * normals)[0])
    drawn = log_ratios(frame.placed(normals)[0], normals)
    moved = log_ratios(points, frame.coordinates(points))

    def balance(log: float) -> float:
        return float(special.expit(drawn - log).sum() - special.expit(log - moved).sum())

    return float(optimize.brentq(balance, moved.min() - 1e3, moved.max() + 1e3))

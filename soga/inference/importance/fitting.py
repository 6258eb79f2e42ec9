"""Finding the posterior of the outer unknowns, with endless counts cut far enough out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from soga.decompositions import principal_axes
from soga.density.builder import TooDenseError
from soga.graph.forms import Array
from soga.inference.audit import degeneracy
from soga.inference.audit.degeneracy import undetermined
from soga.inference.density import Density, Extras
from soga.inference.importance.problem import Problem
from soga.inference.importance.quadrature import nodes, proposal, scouts, search
from soga.inference.importance.quadrature.fit import Fit, NothingFound, true_density
from soga.inference.memory import PROBES, Memory
from soga.mixtures.clustering import Gaussians

_MUCH_WORK = 5000
"""Scouts would take most of the time for a density of so many additions. They are sent out only
if the search has left a doubt."""
_MAX_RESOLUTION = 8
_ENDLESS = 150.0
"""A flat positive draw whose logarithm spreads this far is held back only by overflow."""
_RESOLVED = 1e-13
_FAR_OUT = 5.0
"""A scale that has vanished has a normal score beyond this."""


def fitted(problem: Problem) -> Fit:
    """With endless counts made longer until that changes nothing."""
    while True:
        try:
            fit = _search(problem)
        except NothingFound:
            if not problem.lean.cuts or problem.settings.resolution >= _MAX_RESOLUTION:
                if problem.improper and problem.lean.model and problem.lean.model.improper:
                    raise undetermined(problem.lean.model.improper) from None
                problem.lean.check_defined(nodes.normals(problem.dimension, 64))
                raise
            problem.settings = problem.settings._replace(resolution=problem.settings.resolution + 2)
            problem.compile()
            continue
        if np.abs(fit.core.means).max(initial=0.0) > _FAR_OUT:
            degeneracy.noise_check(problem.graph, problem.lean.compiler)(fit.core.means.T)
        count = nodes.power_of_two(2e4 / problem.lean.cost, 16, 64) if problem.dimension else 1
        is_scanned = fit.scouts is not None  # A line is defined wherever it has any mass.
        if not problem.lean.cuts and (is_scanned or not problem.lean.compiler.functions):
            return fit
        points = proposal.mapped(
            fit.core._replace(covariances=fit.core.covariances * 0.7),
            nodes.normals(problem.dimension + 1, count),
        )[0]
        problem.lean.check_defined(points)
        if not problem.lean.cuts or _resolves(problem, points):
            return fit
        problem.compile()


def remembered(problem: Problem) -> list[Memory]:
    """The fit, if it was dear. Of its densities, only a surrogate holds no compiled code."""
    fit = problem.fit
    if not problem.dimension or problem.lean.cuts or problem.lean.cost < search.COSTLY:
        return []
    problem.budget.limit = np.inf
    probes = proposal.mapped(fit.core, nodes.normals(problem.dimension + 1, PROBES))[0]
    own = fit if fit.interpolated else fit._replace(log_density=np.sum, cost=0.0)
    return [Memory(probes, problem.lean(probes)[0], own, False)]


def recalled(problem: Problem, memories: Sequence[Memory]) -> Fit | None:
    lean = problem.lean
    for memory in memories:
        if not memory.is_sampled and len(memory.probes) == problem.dimension:
            if memory.matches(lean(memory.probes)[0], 0.1 if lean.noisy else 1e-5):
                fit: Fit = memory.content
                return (
                    fit
                    if fit.interpolated
                    else fit._replace(log_density=true_density(lean), cost=lean.cost)
                )
    return None


def scouts_of(problem: Problem) -> Gaussians | None:
    """They see summed draws as unknowns: in a sum, a wide branch would hide a narrow one."""
    roles, lean, dimension = problem.roles, problem.lean, problem.dimension
    fit, has_branches = problem.fit, bool(roles.summed or lean.compiler.tests)
    if problem.improper or roles.sites or not 0 < dimension <= scouts.MAX_DIMENSION:
        return None
    if lean.cost > search.COSTLY or (fit.is_simple and lean.work > _MUCH_WORK):
        return fit.scouts
    if fit.scouts and not has_branches:
        return fit.scouts
    settings = problem.settings
    if dimension + len(roles.summed) <= scouts.MAX_DIMENSION:
        roles = roles._replace(outer=[*roles.outer, *sorted(roles.summed)])
        settings = settings._replace(summed=())
    if len(roles.outer) > dimension or lean.compiler.tests:
        lean = Density(problem.graph, roles, settings, problem.budget, Extras(tests=True))
    weights, means, covariances = scouts.scouted(lean, lean.constraints)
    return Gaussians(weights, means[:, :dimension], covariances[:, :dimension, :dimension])


def _search(problem: Problem) -> Fit:
    if problem.dimension:
        return search.fitted(problem.lean, problem.budget, not problem.improper)
    problem.only = problem.full.inner(np.zeros((0, 1)))
    if problem.only.logs[0] == -np.inf or problem.only.distances.any():
        raise NothingFound
    return Fit(
        proposal.standard(0),
        None,
        lambda points: np.full(points.shape[1], problem.only.logs[0]),
        0.01,
    )


def _resolves(problem: Problem, points: Array) -> bool:
    """Whether the resolution is fine enough at some points. If not, it is raised."""
    logs, start = problem.lean(points)[0], problem.settings.resolution
    while True:
        finer = problem.settings._replace(resolution=problem.settings.resolution + 1)
        try:
            density = Density(problem.graph, problem.roles, finer, problem.budget)
        except TooDenseError:
            density = None
        if (
            density is None
            or finer.resolution > _MAX_RESOLUTION
            or problem.budget.left < density.cost * points.shape[1]
        ):
            # Counts with fixed parameters are cut so far out that only data could pull them there.
            problem.error += 0.0 if not problem.dimension and density is None else np.inf
            return True
        better = density(points)[0]
        gaps = np.nan_to_num(better - logs, nan=0.0, posinf=9, neginf=9)
        gap = float(gaps.std() + np.abs(gaps).mean() / 4)
        if gap < (1e-7 if not problem.dimension else problem.budget.tolerance / 4):
            problem.error += gap * (problem.settings.resolution == start)
            return problem.settings.resolution == start
        problem.settings, logs = finer, better


def has_collapsed(fit: Fit) -> bool:
    """Whether the posterior is too narrow for floating point, which rounding error can fake."""
    (means,), (covariance,) = proposal.whole(fit.core)[1:]
    return bool((np.diag(covariance) < (_RESOLVED * means) ** 2).any())


def runs_away(problem: Problem) -> bool:
    """Whether the posterior of a flat draw is as high far out as where the search left it."""
    core = proposal.whole(problem.fit.core)
    logs = {node.out for node in problem.improper if node.family.support[0] == 0}
    reach = np.abs(core.means[0]) + 2 * np.sqrt(np.diag(core.covariances[0]))
    if any(far > _ENDLESS for v, far in zip(problem.roles.outer, reach, strict=False) if v in logs):
        return True
    if problem.error <= problem.budget.tolerance:
        return False
    axes = principal_axes(core.covariances[0])
    axes *= np.sqrt(np.abs(np.diag(axes.T @ core.covariances[0] @ axes)))
    steps = np.hstack([np.zeros((problem.dimension, 1)), 100 * axes, -100 * axes])
    points = core.means[0][:, None] + steps
    heights = problem.lean(points)[0] - 0.5 * (points**2).sum(axis=0)
    return bool(
        heights[1:].max(initial=-np.inf) > heights[0] - 5
        or np.abs(core.means).max(initial=0) > 1e12
    )

"""Short ways to write a model and to state what it must give."""

import itertools
import math
import textwrap

import numpy as np
import pytest
from scipy import special, stats

import soga
from soga.density.machine import jit

NAMES = {"np": np, "math": math, "stats": stats, "special": special, "itertools": itertools}

TRACED = {"max_paths": 4000}
"""With a limit set, a model that cannot be traced is refused, and not run as plain Python."""

CAN_COMPILE = jit.obstacle() is None
needs_compiler = pytest.mark.skipif(not CAN_COMPILE, reason="llvmlite does not work here")


def program(body, **names):
    """A model with no arguments and this body, whose first line is line 2."""
    body = textwrap.indent(textwrap.dedent(body).strip("\n"), "    ")
    return soga.from_source(f"def program():\n{body}", NAMES | names)


def only(posterior):
    """The one result of a posterior."""
    (name,) = posterior.names
    return posterior[name]


def exactly(value):
    return pytest.approx(value, rel=1e-9, abs=1e-12)


def assert_near(marginal, mean, std, tolerance=0.05):
    """The accuracy that the default options promise."""
    assert np.all(np.abs(marginal.mean() - mean) <= tolerance * std), (marginal.mean(), mean, std)
    assert np.all(np.abs(marginal.std() - std) <= tolerance * std), (marginal.std(), std)


def on_grid(log_density, *axes):
    """Means, standard deviations and log integral of a density, by the trapezoid rule."""
    grids = np.meshgrid(*axes, indexing="ij", sparse=True)
    log = log_density(*grids)
    weights = np.exp(log - log.max())
    total = weights.sum()
    means = np.array([(weights * grid).sum() / total for grid in grids])
    squares = [(weights * (grid - m) ** 2).sum() for grid, m in zip(grids, means, strict=True)]
    cell = math.prod(axis[1] - axis[0] for axis in axes)
    return means, np.sqrt(squares / total), log.max() + math.log(total * cell)


def cells(low, high, count):
    """The midpoints of equal cells."""
    return low + (np.arange(count) + 0.5) * (high - low) / count

"""Each primitive: machine code against NumPy, and derivatives against differences."""

import numpy as np
import pytest
from scipy import special

from soga.density import scheduling
from soga.density.builder import Builder
from soga.density.evaluation import Evaluator, using
from soga.density.formulas import looked_up, patched, traced
from soga.density.gradients import with_gradient
from soga.density.primitives import COMPOSITES, PRIMITIVES
from soga.distributions import families
from soga.distributions.truncation import truncated
from soga.options import Options
from tests.support import CAN_COMPILE, needs_compiler

ARITIES = {np.where: 3, np.clip: 3, np.zeros_like: 1}
BITWISE = {np.bitwise_and: np.logical_and, np.bitwise_or: np.logical_or, np.invert: np.logical_not}
FUNCTIONS = list(PRIMITIVES | COMPOSITES)
EDGES = [
    np.nan,
    np.inf,
    0.0,
    1.0,
    0.5,
    1.5,
    2.5,
    5e-324,
    1e-310,
    1e-17,
    709.7,
    710,
    745,
    2.0**52,
    1e308,
]
FAMILIES = [own for own in vars(families).values() if isinstance(own, families.Family)]
FAMILIES += [truncated(families.GAUSS), truncated(families.GAMMA), truncated(families.UNIFORM)]


def arity(function):
    return ARITIES.get(function) or function.nin


def name(function):
    return getattr(function, "name", None) or function.__name__


def evaluated(function, operands, compile, gradient=False):
    builder = Builder()
    value = builder.call(function, *[builder.input() for _ in operands])
    program = scheduling.program(builder, [[value]])
    with using(Options(compile=compile)), np.errstate(all="ignore"):
        outputs = Evaluator(
            with_gradient(program, np.arange(program.inputs)) if gradient else program, 1
        )(operands)
    return outputs[1] if gradient else outputs[0][0]


def awkward(count):
    """Every combination of edge values, and numbers of all sizes."""
    rng, edges = np.random.default_rng(0), np.r_[EDGES, np.negative(EDGES)]
    grid = np.reshape(np.meshgrid(*[edges] * count), (count, -1))
    sizes = rng.choice([-1, 1], (count, 2000)) * 10 ** rng.uniform(-12, 3, (count, 2000))
    return np.hstack([grid, sizes, rng.uniform(-4, 4, (count, 2000))])


def assert_equal_to_numpy(function):
    operands = awkward(arity(function))
    with np.errstate(all="ignore"):
        expected = BITWISE.get(function, function)(*operands) + 0.0
    # A sum of logs can cancel, which leaves it the rounding of its terms.
    floor = 3e-16 if function is np.logaddexp else 1e-305
    for compile in False, True:
        found = evaluated(function, operands, compile)
        np.testing.assert_allclose(found, expected, rtol=2e-15, atol=floor)


@needs_compiler
@pytest.mark.parametrize("function", FUNCTIONS, ids=name)
def test_both_back_ends_give_numpys_values_with_nan_and_overflow(function):
    if function in (special.betaincinv, special.betainc, special.stdtrit):
        assert PRIMITIVES[function].machine is None  # NumPy runs these, and they are slow to fail.
    else:
        assert_equal_to_numpy(function)


@needs_compiler
@pytest.mark.parametrize("features", ["+avx2,+fma", "+sse2"])
def test_older_processors_give_the_same_values(features, older_processor):
    older_processor(features)
    for function, primitive in PRIMITIVES.items():
        if callable(primitive.machine) or function is np.sin:
            assert_equal_to_numpy(function)


def differences(function, operands):
    steps = 1e-6 * np.eye(len(operands))[:, :, None]
    with np.errstate(all="ignore"):
        rises = [function(*(operands + s)) * 1.0 - function(*(operands - s)) for s in steps]
    return np.array(rises) / 2e-6


def assert_slopes(function, operands, reference=None, tolerance=2e-6):
    expected = differences(reference or function, operands)
    is_defined = np.isfinite(expected).all(axis=0)
    assert is_defined.sum() > 10
    for compile in False, CAN_COMPILE:
        found = evaluated(function, operands, compile, gradient=True)[:, is_defined]
        np.testing.assert_allclose(found, expected[:, is_defined], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("function", FUNCTIONS, ids=name)
def test_derivatives_equal_differences(function):
    operands = np.random.default_rng(1).uniform(-1.5, 2.5, (arity(function), 300))
    assert_slopes(function, operands, BITWISE.get(function), 1e-5)


@pytest.mark.parametrize("family", FAMILIES, ids=name)
def test_a_familys_density_is_written_in_primitives_and_has_exact_slopes(family):
    rng, count = np.random.default_rng(2), len(family.shapes)
    is_discrete = isinstance(family, families.Discrete)
    shapes = rng.uniform(0.1, 0.9, (count, 200))
    if getattr(family, "base", None):
        shapes[-2:] = 0.05 * shapes[-2], 1 + shapes[-1]
    if family in (families.BINOMIAL, families.RANDINT):
        shapes[0] += 4

    def log_likelihood(value, *rest):
        return family.log_likelihood(1.0 if is_discrete else value, *rest)

    assert not traced(family.log_likelihood, (None,) * (2 + count)).has_callback
    operands = np.vstack([rng.uniform(0.1, 0.9, 200), rng.uniform(1, 2, 200), shapes])
    assert_slopes(log_likelihood, operands)


def test_an_arm_that_is_not_taken_adds_nothing_to_a_slope():
    def function(x):
        return np.where(x > 0, np.sqrt(x) * np.log(x), x * x)

    assert_slopes(function, np.linspace(-2, 2, 40)[None])


def test_patches_tables_and_callbacks_have_values_and_slopes():
    def black_box(x):
        return np.asarray(x) ** 3

    def function(x, y):
        curved = patched(x > y, x * y, lambda a, b: np.exp(a) / b, x, y)
        return curved * looked_up(np.array([3.0, 5.0, 7.0]), 3 * x) + special.j0(y)

    operands = np.random.default_rng(3).uniform(-2, 2, (2, 200))
    assert_slopes(function, operands)
    assert_slopes(black_box, operands[:1])


@needs_compiler
def test_a_look_up_stays_within_its_table_whatever_the_index():
    indices = np.array([[np.nan, -np.inf, -1, 0.5, 1, 2.9, 3, 1e300, np.inf]])
    found = evaluated(lambda x: looked_up(np.array([3.0, 5.0, 7.0]), x), indices, True)
    assert found.tolist() == [3, 3, 3, 3, 5, 7, 7, 7, 7]

"""What must hold of every program. `make test-deep` runs each on 5,000 fresh ones."""

import ast
import re
from collections import Counter

import numpy as np
import pytest
from hypothesis import assume, example, given, reject
from hypothesis import strategies as st

import soga
from soga import gauss, gm, observe, prune
from soga.inference import driver, node_by_node
from soga.rewrites.pipeline import OPTIONAL
from soga.testing import assert_agrees, enumerate_exact, monte_carlo
from soga.testing.agreement import compare
from soga.testing.strategies import discrete_programs, linear_gaussian_programs, mixed_programs
from tests.paths import sum_over_paths

pytestmark = pytest.mark.filterwarnings("ignore::soga.SogaWarning")

orders = st.sampled_from([2, "auto"])
passes = st.one_of(
    st.just(OPTIONAL), st.just(frozenset()), st.frozensets(st.sampled_from(sorted(OPTIONAL)))
)
numbers = st.integers(-20, 20).map(lambda n: n / 10)
deviations = st.integers(1, 20).map(lambda n: n / 10)


def infer(model, order, chosen=OPTIONAL):
    return driver.infer(model.options(order=order)._request((), {}), chosen)


def joint_probabilities(posterior):
    weights, points, covariances = posterior.mixture()
    assert not covariances.any()
    table = Counter()
    for weight, point in zip(weights, points.round(9).tolist(), strict=True):
        table[tuple(point)] += weight
    return dict(table)


def moments(posterior):
    return np.hstack(list(posterior.mean().values())), posterior.cov(), posterior.log_evidence


def assert_same_moments(found, expected, tolerance=1e-7):
    scale = np.sqrt(np.abs(np.diag(expected[1]))) + 1e-3 * np.abs(expected[0]) + 1e-3
    assert found[0] / scale == pytest.approx(expected[0] / scale, abs=tolerance)
    square = np.outer(scale, scale)
    assert found[1] / square == pytest.approx(expected[1] / square, abs=tolerance)
    assert found[2] == pytest.approx(expected[2], rel=tolerance, abs=tolerance)


class InOtherUnits(ast.NodeTransformer):
    """Keeps `x` in `stored`, which holds it in another unit, and compares in that unit too."""

    def __init__(self, unit):
        self.unit = ast.Constant(unit)

    def visit_Name(self, node):
        return ast.Name("stored.x") if node.id == "x" else node

    def visit_Compare(self, node):
        self.generic_visit(node)
        if not isinstance(node.ops[0], ast.Eq):  # A density would change with the unit.
            sides = node.left, *node.comparators
            node.left, *node.comparators = (ast.BinOp(s, ast.Mult(), self.unit) for s in sides)
        return node


def edited(model, *replacements):
    text = str(model)
    for pattern, new in replacements:
        text = re.sub(pattern, new, text)
    return soga.from_source(text)


@given(discrete_programs(), orders, passes)
def test_discrete_programs_equal_enumeration(model, order, chosen):
    posterior, oracle = infer(model, order, chosen), enumerate_exact(model)
    assert posterior.exact
    assert posterior.names == oracle.names
    assert joint_probabilities(posterior) == pytest.approx(joint_probabilities(oracle), abs=1e-10)
    assert posterior.log_evidence == pytest.approx(oracle.log_evidence, abs=1e-10)


IMPOSSIBLE_PATH_COMES_LAST = """
from soga import bernoulli, model, observe

@model
def program():
    a, c = bernoulli(0.5), bernoulli(0.5)
    b = -2 * a
    for i in range(2):
        observe((a, b) == (a, -1) or bernoulli(0.5))
        observe(a == c or ("p" if a else "q") == "p")
    return a, b, c
"""


@example(soga.from_source(IMPOSSIBLE_PATH_COMES_LAST))
@given(discrete_programs())
def test_programs_without_source_equal_enumeration(model):
    scope, oracle = {"model": soga.model}, enumerate_exact(model)
    assume(oracle.n_components < 300)
    exec(str(model), scope)
    try:
        posterior = scope["program"].options(max_paths=100).posterior()
    except soga.LimitError:
        reject()  # Replay cannot tell which paths are impossible, so it may follow very many.
    assert posterior.names == oracle.names
    assert joint_probabilities(posterior) == pytest.approx(joint_probabilities(oracle), abs=1e-10)


@given(linear_gaussian_programs(), orders, passes)
def test_linear_gaussian_programs_equal_the_closed_form(model, order, chosen):
    posterior = infer(model, order, chosen)
    assert posterior.exact
    assert_same_moments(moments(posterior), sum_over_paths(model))


@given(st.one_of(discrete_programs(), linear_gaussian_programs()))
def test_elimination_equals_the_node_by_node_pass(model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(node_by_node, "exact_moments", lambda *_: None)
        eliminated = infer(model, "auto")
    assume("elimination" in eliminated.method and eliminated.exact)
    assert_same_moments(moments(eliminated), moments(infer(model, 2)))


@given(mixed_programs(paper_only=True), passes)
def test_merging_as_you_go_equals_the_sum_over_paths(model, chosen):
    expected = sum_over_paths(model)
    assume(expected is not None)
    assert_same_moments(moments(infer(model, 2, chosen)), expected)


@given(mixed_programs(), st.sampled_from([2, 2, 4, "auto"]), passes)
def test_results_are_finite_and_those_marked_exact_agree_with_monte_carlo(model, order, chosen):
    posterior = infer(model, order, chosen)
    mean, covariance, log_evidence = moments(posterior)
    assert np.isfinite([*mean, *covariance.flat, log_evidence]).all()
    if posterior.exact:
        oracle = monte_carlo(model, samples=50_000)
        assert max(row.error for row in compare(posterior, oracle)) < 0.02


@given(st.tuples(numbers, numbers, numbers, numbers), deviations, deviations, st.booleans())
def test_one_truncation_or_product_has_the_monte_carlo_moments(constants, first, second, cut):
    @soga.model(order=2)
    def model(a, b, c, d):
        x = gauss(a, first)
        y = gauss(b * x + c, second)
        if cut:
            spread = np.hypot((1 + d * b) * first, d * second)
            observe(x + d * y > a + d * (a * b + c) + spread * c)
        z = x - y if cut else (x + d) * y
        return x, y, z, x + z, y + z, x + y

    assert_agrees(model, *constants, tolerance=0.002, samples=40_000)


@given(
    st.lists(st.tuples(deviations, numbers, deviations), min_size=2, max_size=6),
    st.integers(1, 8),
    orders,
)
def test_pruning_keeps_weight_mean_and_covariance(components, size, order):
    weights, means, sigmas = np.transpose(components)

    @soga.model(order=order)
    def model(pruned):
        x = gm(weights / weights.sum(), means, sigmas)
        y = x + gm([0.5, 0.5], [0, 3], [0, 1])
        observe(gauss(y, 2) == 1)
        if pruned:
            prune(size)
        return x, y

    posterior = model.posterior(True)
    assert posterior.n_components <= size
    assert_same_moments(moments(posterior), sum_over_paths(lambda: model(False)))


@given(mixed_programs(), st.sampled_from([2, 2, 3, "auto"]))
def test_renaming_and_unrelated_variables_change_nothing(model, order):
    unrelated = "\\g<0>\n    huge = gauss(1e15, 1e15) * gm([0.5, 0.5], [0, 1e9], [1, 0])"
    changed = edited(
        model, (r"\bx\b", "zebra"), (r"\bz\b", "aardvark"), (r"def program\(\):", unrelated)
    )
    assert_same_moments(moments(infer(changed, order)), moments(infer(model, order)), 1e-9)


MERGES_THAT_TIE = """
def program():
    x, y = gauss(0, 1), gauss(0, 1)
    for i in range(2):
        if x > 0:
            x += gauss(0, 1)
            x = x * y
            x = x * y
    return (x, y)
"""


@example(soga.from_source(MERGES_THAT_TIE), 1e12, 4)
@given(
    mixed_programs(paper_only=True),
    st.sampled_from([1e12, 1e-12, 2.0**20]),
    st.sampled_from([2, 4]),
)
def test_changing_the_unit_of_a_variable_changes_nothing(model, unit, order):
    tree = InOtherUnits(unit).visit(ast.parse(str(model)))
    stored = f"property(lambda s: s.raw / {unit}, lambda s, x: setattr(s, 'raw', x * {unit}))"
    text = ast.unparse(tree).replace("return (stored.x", "return (stored.raw")
    text = text.replace("def program():", "def program():\n    stored = Stored()")
    scaled = soga.from_source(f"class Stored:\n    x = {stored}\n{text}")
    mean, covariance, log_evidence = moments(infer(scaled, order))
    units = np.append(unit, np.ones(len(mean) - 1))
    found = mean / units, covariance / np.outer(units, units), log_evidence
    assert_same_moments(found, moments(infer(model, order)), 1e-6)

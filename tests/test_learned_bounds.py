"""An observed inequality passes the bounds of one side on to the other."""

import pytest

import soga
from soga.graph.nodes import Require
from soga.inference import driver
from tests.support import exactly, only, program

START = "a, b, c = gauss([0, 3, 1], 1)\n"


def requires(body):
    graph = driver.traced(program(START + body)._request((), {})).graph
    return any(type(node) is Require for node in graph.nodes)


@pytest.mark.parametrize(
    "body",
    [
        "observe(0 < a < b)\nreturn exponential(b)",
        "observe(0 < a < b < c)\nreturn exponential(c)",
        "observe(b < a < 0)\nreturn exponential(-b)",
        "observe(a < b < c and a > 0)\nreturn exponential(c)",
        "observe(b > 2 * exponential(1) + 1)\nreturn exponential(b - 1)",
        "observe(0 < a < b + c)\nreturn exponential(b + c)",
        "observe(0 < a + c < b)\nreturn exponential(b)",
        "return exponential(b) if b > uniform(0, 1) else 0",
    ],
)
def test_what_follows_from_an_inequality_is_not_required_again(body):
    assert not requires(body)


@pytest.mark.parametrize(
    "body",
    [
        "observe(a < b)\nreturn exponential(b - 3)",
        "observe(a > 0 and c < a)\nreturn exponential(c)",
        "observe(0 < a < c or b > 3)\nreturn exponential(c)",
        "if b > 3:\n    observe(0 < a < c)\nreturn exponential(c)",
        "observe(0 < a < b + c)\nreturn exponential(c)",
        "k = randint(-2, 2)\nobserve(k >= bernoulli(0.5))\nreturn exponential(k)",
    ],
)
def test_what_does_not_follow_is_still_refused(body):
    with pytest.raises(soga.ModelError, match="exponential"):
        program(START + body).posterior()


def test_rounding_does_not_cut_off_a_whole_number():
    body = "k, j = randint(0, 5), randint(3, 4)\nobserve(0.1 * k >= 0.1 * j)\nreturn k == 3"
    assert only(program(body).posterior()).mean() == exactly(1 / 5)

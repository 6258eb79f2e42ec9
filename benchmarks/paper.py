"""The paper's models, at order 2 and by default, and the cost of higher orders."""

from functools import partial

import soga
from benchmarks.timing import FailedError, first_call, heading, in_turn, moments, row, shown


def timed(model, arguments, order):
    work = partial(model.options(order=order).posterior, *arguments)
    try:
        first_call(work)
    except FailedError as failure:
        return str(failure)
    return shown(*in_turn(lambda: moments(work()), seconds=0.15))


def paper(words):
    from examples.catalogue import PAPER  # It imports scipy.stats, which other parts must not.

    heading("model", "order 2", "default")
    for case in PAPER:
        if not words or any(word in case.name for word in words):
            row(case.name, *(timed(case.model, case.arguments, order) for order in (2, "auto")))


@soga.model
def half_normal():
    x = soga.gauss(0, 1)
    soga.observe(x > 0)
    return x


def cuts(_words):
    orders = (2, 4, 8, 12)
    heading("one cut of one Gaussian", *(f"order {order}" for order in orders))
    row("whole call", *(timed(half_normal, (), order) for order in orders))

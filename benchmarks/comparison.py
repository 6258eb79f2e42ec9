"""One piece of work, done by soga and by a peer. A ratio is shown only if their answers agree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.timing import FailedError, apart, first_call, heading, in_turn, once, row, shown

ACCURATE = 0.05
"""The error that soga's default tolerance allows, in standard deviations."""


class Contest(NamedTuple):
    ours: Callable
    """Calls soga, and reads its marginals into an array."""
    peer: Callable
    """Imports and sets up the peer, and returns a function that gives the same array."""
    tolerance: float = 1e-6
    in_deviations: bool = False
    """Whether the array is means and standard deviations, to be compared in the latter."""
    truth: Callable | None = None
    """Where the peer is only approximate: gives the true array, which soga must match closely."""


def ratio(own, other):
    if own < other:
        return f"{float(f'{other / own:.3g}'):g}x faster"
    return f"{float(f'{own / other:.3g}'):g}x its time"


def measured(set_up, compiles):
    """The cells of one row. soga goes first, before the peer has imported anything for it."""
    contest = set_up()
    own_first, own = first_call(contest.ours)
    theirs = contest.peer()
    other_first, other = once(theirs)
    references = [("the peer", other, contest.tolerance)]
    if contest.truth:
        references.append(("the truth", contest.truth(), ACCURATE))
    for name, expected, tolerance in references:
        gap = np.max(np.abs(own - expected) / (expected[1] if contest.in_deviations else 1))
        if not gap <= tolerance:
            raise FailedError(f"soga differs from {name} by {gap:.2g}")
    own_warm, other_warm = in_turn(contest.ours, theirs)
    warm = [shown(own_warm), shown(other_warm), ratio(own_warm, other_warm)]
    if compiles:
        return [shown(own_first), shown(other_first), ratio(own_first, other_first), *warm]
    return [shown(own_first), *warm]


def table(titles, contests, words, compiles=False):
    """Print a row for each contest whose name holds one of `words`, each from a fresh process."""
    heading(*titles)
    for names, set_up in contests.items():
        if words and not any(word in " ".join(names) for word in words):
            continue
        try:
            cells = apart(measured, set_up, compiles)
        except FailedError as failure:
            cells = [str(failure)]
        row(*names, *cells, *[""] * (len(titles) - len(names) - len(cells)))

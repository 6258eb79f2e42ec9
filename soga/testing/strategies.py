"""Hypothesis strategies whose examples are `Model`s, with no arguments, that print as source."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from soga.errors import ZeroEvidenceError, optional
from soga.model import Model
from soga.testing.enumeration import enumerate_exact
from soga.testing.grammars import DiscreteWriter, LinearGaussianWriter, MixedWriter, PaperWriter
from soga.testing.grid import on_grid
from soga.testing.hard_grammars import LargeWriter, SmallWriter
from soga.testing.programs import Writer
from soga.testing.sampler import monte_carlo
from soga.testing.studies import Study, study
from soga.testing.weighted import CannotJudgeError

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

__all__ = ["discrete_programs", "linear_gaussian_programs", "mixed_programs", "statistical_studies"]

_strategies = optional(
    "hypothesis.strategies", "soga.testing.strategies", "hypothesis astunparse", "testing"
)


def _programs(grammar: type[Writer], oracle: Any = None) -> SearchStrategy[Model]:
    def is_possible(model: Model) -> bool:
        try:
            return oracle is None or bool(oracle(model))
        except (CannotJudgeError, ZeroEvidenceError):
            return False

    def written(draw: Any) -> Model:
        return grammar(lambda low, high: draw(_strategies.integers(low, high))).program()

    return _strategies.composite(written)().filter(is_possible)  # type: ignore[no-any-return]


def discrete_programs() -> SearchStrategy[Model]:
    """Programs of discrete draws, which `enumerate_exact` can judge. They use branches, loops,
    helpers, recursion, `match`, arrays, sets, counters and draws without replacement."""
    return _programs(DiscreteWriter, enumerate_exact)


def linear_gaussian_programs() -> SearchStrategy[Model]:
    """Programs of Gaussian draws, affine maps and observed equalities, whose posterior is exact."""
    return _programs(LinearGaussianWriter)


def mixed_programs(paper_only: bool = False, *, hard: bool = False) -> SearchStrategy[Model]:
    """Programs that mix point masses with densities, which `monte_carlo` can judge.

    With `paper_only`, they use only Gaussian mixtures, affine maps, products and comparisons.
    With `hard`, they add functions of two values, windows, precise or surprising data, long tails
    and many results, and some can be judged only by the grid that `assert_agrees` falls back on.
    """
    sampled = partial(monte_carlo, samples=2000)
    if paper_only or not hard:
        return _programs(PaperWriter if paper_only else MixedWriter, sampled)
    return _programs(SmallWriter, partial(on_grid, points=12_000)) | _programs(LargeWriter, sampled)


def statistical_studies() -> SearchStrategy[Study]:
    """Models of 5 to 500 unknowns, each with its `model`, the `rows` that were drawn from it, and
    the `truth` behind those: groups, mixtures, switches, series, heavy tails and signs."""
    return _strategies.integers(0, 2**32).map(study)  # type: ignore[no-any-return]

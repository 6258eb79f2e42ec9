"""What every method of inference gives."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from soga.errors import Site
from soga.graph.forms import ROUNDING, Array, Form, variables_of
from soga.graph.nodes import Result
from soga.inference.memory import Memory
from soga.mixtures.part import Part, combined
from soga.reasons import Note


class Trouble(Enum):
    """Why an error is large, which decides the advice."""

    WORK = auto()
    NO_VARIANCE = auto()
    TOO_MANY_UNKNOWNS = auto()
    MODES = auto()
    DIVERGENCE = auto()
    TOO_DENSE = auto()
    UNSOLVED_EQUATION = auto()
    MERGING = auto()
    FIXED_BY_HAND = auto()
    PRIOR = auto()
    BEYOND_PRIOR = auto()
    RARE_EVENT = auto()
    FEW_RUNS = auto()


@dataclass
class Solution:
    parts: dict[int, Part]
    """For each returned variable, the distribution that holds it."""
    log_evidence: float | None
    method: str
    notes: list[Note] = field(default_factory=list)
    """The lines that approximated, the likeliest to blame first. With none, it is exact."""
    error: float = 0.0
    checked: bool = True
    """Whether the error rests on the model's true density."""
    trouble: Trouble = Trouble.WORK
    abandoned: dict[Site, float] = field(default_factory=dict)
    """The share of the mass that was still looping, or lay beyond the end of a count."""
    outweighed: Site | None = None
    """An observation whose path lost, by the rule of densities, to one that observed less."""
    errors: dict[int, float] = field(default_factory=dict)
    """For each returned variable, if their errors are known apart."""
    evidence_error: float = 0.0
    reaches_events: bool = True
    """Whether the method itself has searched for rare outcomes."""
    repeats: float = 1.0
    """How many of its points are worth an independent one."""
    memories: list[Memory] = field(default_factory=list)

    @property
    def mendable(self) -> float:
        """The error of the results that have a variance, which another method might lessen."""
        if self.trouble is not Trouble.NO_VARIANCE:
            return self.error
        return max([own for own in self.errors.values() if own < math.inf], default=0.0)

    def count(self, error: float, trouble: Trouble, variables: Iterable[int] | None = None) -> None:
        """An error that was found afterwards: in some variables, or else in all."""
        self.errors = {variable: self.errors.get(variable, self.error) for variable in self.parts}
        for variable in self.parts if variables is None else variables:
            self.errors[variable] = max(self.errors[variable], error)
        if error > self.error:
            self.error, self.trouble = error, trouble

    def draws(self, forms: Sequence[Form], count: int, generator: np.random.Generator) -> Array:
        """`(F, count)` joint draws."""
        found = np.array([form.const for form in forms], float).reshape(-1, 1) + np.zeros(count)
        for part, places in self._readers(forms):
            own = [forms[place] for place in places]
            columns = {
                v: i for i, v in enumerate(v for v in variables_of(own) if v in part.variables)
            }
            found[places] += combined(own, columns, part.sample(list(columns), count, generator).T)
        return np.asarray(found)

    def _readers(self, forms: Sequence[Form]) -> Iterable[tuple[Part, list[int]]]:
        """Each part that some forms read, with the places of those that do."""
        readers: dict[int, tuple[Part, list[int]]] = {}
        for place, form in enumerate(forms):
            for part in {id(self.parts[v]): self.parts[v] for v in form.terms}.values():
                readers.setdefault(id(part), (part, []))[1].append(place)
        return readers.values()

    def error_of(self, variable: int) -> float:
        return max(self.errors.get(variable, self.error), ROUNDING) if self.notes else 0.0

    def moments(self, forms: Sequence[Form]) -> Array:
        """`(2, F)`: means and standard deviations."""
        found = np.array([[form.const for form in forms], [0.0] * len(forms)])
        for part, places in self._readers(forms):
            found[:, places] += part.moments([forms[place] for place in places])
        return np.array([found[0], np.sqrt(found[1])])


class Answer(NamedTuple):
    solution: Solution
    results: dict[str, Result]

    def moments(self) -> Array:
        return self.solution.moments([form for own in self.results.values() for form in own.forms])


def distance(first: Array, second: Array) -> float:
    """The largest difference between two sets of `moments`, in standard deviations."""
    if first.shape != second.shape:
        return np.inf
    scales = np.maximum(first[1], second[1]) + 1e-12 * np.abs(first[0])
    return float(
        np.max(np.abs(first - second).max(axis=0) / np.maximum(scales, 1e-300), initial=0.0)
    )


def together(solutions: list[Solution]) -> Solution:
    """The solutions of independent parts, as one."""
    if len(solutions) == 1:
        return solutions[0]
    solutions = sorted(solutions, key=lambda own: (-own.error, not own.notes))
    logs = [own.log_evidence for own in solutions]
    methods = [own.method for own in solutions if own.parts] or [own.method for own in solutions]
    return Solution(
        {variable: part for own in solutions for variable, part in own.parts.items()},
        None if None in logs else sum(filter(None, logs), 0.0),
        "; ".join(list(dict.fromkeys(methods))[:3]),
        [note for own in solutions for note in own.notes],
        solutions[0].error,
        all(own.checked for own in solutions),
        solutions[0].trouble,
        {site: mass for own in solutions for site, mass in own.abandoned.items()},
        next((own.outweighed for own in solutions if own.outweighed), None),
        {variable: own.error_of(variable) for own in solutions for variable in own.parts},
        math.hypot(*[own.evidence_error for own in solutions]),
        memories=[memory for own in solutions for memory in own.memories],
    )

"""The numbers by which two evaluations of one model are compared."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soga.graph.forms import Array
from soga.semantics.block import norms
from soga.semantics.engine import Outcome


class Summary(NamedTuple):
    means: Array
    deviations: Array
    log_evidence: float
    far_share: float
    """The largest share of a variance that is owed to components of all but no weight."""

    @staticmethod
    def of(outcome: Outcome) -> Summary:
        """The moments of every result. Labels count by their codes."""
        moments = []
        for result in outcome.run.graph.results.values():
            for form in result.forms:
                mean, variance, far = form.const, 0.0, 0.0
                for part in {id(outcome.parts[v]): outcome.parts[v] for v in form.terms}.values():
                    means, rows = part.projected(form)
                    weights = np.exp(part.log_weights)
                    centre = weights @ means
                    mean += centre
                    squares = weights * ((means - centre) ** 2 + norms(rows) ** 2)
                    variance, far = variance + squares.sum(), far + squares[weights < 1e-10].sum()
                moments.append((mean, np.sqrt(variance), far / max(variance, 1e-300)))
        means, deviations, shares = np.array(moments).reshape(-1, 3).T
        return Summary(means, deviations, outcome.log_evidence, shares.max(initial=0.0))

    def distance(self, other: Summary) -> float:
        """The largest difference of a mean or a standard deviation, in standard deviations."""
        if len(self.means) != len(other.means):
            return np.inf
        gaps = np.maximum(abs(self.means - other.means), abs(self.deviations - other.deviations))
        scales = np.maximum(self.deviations, other.deviations) + 1e-12 * np.abs(self.means)
        return float(np.max(gaps / np.maximum(scales, 1e-300), initial=0.0))

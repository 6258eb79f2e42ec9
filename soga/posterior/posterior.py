"""The result of inference."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from soga.errors import Site
from soga.graph.forms import ROUNDING, Array, Form
from soga.graph.nodes import Inferred
from soga.inference.solution import Answer
from soga.mixtures import modes
from soga.mixtures.part import check_cells
from soga.options import DEFAULT_COMPONENTS, Options
from soga.posterior import joint
from soga.posterior.calls import KeptCall
from soga.posterior.marginal import Marginal, sample_together
from soga.semantics.block import Block

if TYPE_CHECKING:
    import pandas as pd


class Approximation(NamedTuple):
    """A source line that approximated, and how."""

    line: int
    source: str
    reason: str
    file: str


class Posterior:
    """The joint distribution of a model's results. `post[name]` is one of them."""

    def __init__(self, answer: Answer, options: Options) -> None:
        solution, by_default = answer.solution, options.order == "auto"
        error = (
            (max(float(solution.error), ROUNDING) if by_default else None)
            if solution.notes
            else 0.0
        )
        errors = {variable: solution.error_of(variable) for variable in solution.errors}
        self._inferred = Inferred(solution.parts, not solution.notes, error, errors)
        self._answer, self._call = answer, KeptCall(None)
        self._remarks: list[tuple[Site, str]] = []
        """What the printed result says of some lines, beside how they approximated."""
        self._options, self._checked = options, solution.checked
        self._marginals = {
            name: Marginal(self._inferred, result, name, options)
            for name, result in answer.results.items()
        }
        self.log_evidence = solution.log_evidence
        """The log probability, or density, of the observations; `None` under a flat prior."""
        self.method = solution.method
        """How it was computed, for people to read."""
        lines = (
            Approximation(n.site.line, n.site.source, n.text, n.site.file) for n in solution.notes
        )
        self.approximations = list(dict.fromkeys(lines))
        """Each source line that approximated, and how."""

    @property
    def names(self) -> list[str]:
        return list(self._marginals)

    @property
    def exact(self) -> bool:
        """Whether no step approximated."""
        return self._inferred.exact

    @property
    def error(self) -> float | None:
        """The estimated error of means, standard deviations and quantiles, in standard deviations.

        It is 0 if the result is exact, and `None` at an integer order, which does not estimate it.
        """
        return self._inferred.error

    def __getitem__(self, name: str) -> Marginal:
        if name not in self._marginals:
            for known, marginal in self._marginals.items():
                if known.replace(" ", "") == str(name).replace(" ", ""):
                    return marginal
            raise KeyError(f"there is no result {name!r}; the results are {self.names}")
        return self._marginals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._marginals)

    def __len__(self) -> int:
        return len(self._marginals)

    def mean(self) -> dict[str, Any]:
        """The mean of each numeric result."""
        return {marginal.name: marginal.mean() for marginal in self._numeric}

    def std(self) -> dict[str, Any]:
        """The standard deviation of each numeric result."""
        return {marginal.name: marginal.std() for marginal in self._numeric}

    def cov(self) -> Array:
        """The covariance of the numeric results, in the order of `names`, arrays flattened."""
        return joint.covariance(self._inferred, _forms(self._numeric))

    def corr(self) -> Array:
        """The correlations that go with `cov`. A constant is correlated with nothing else."""
        covariance = self.cov()
        deviations = np.sqrt(np.diag(covariance))
        deviations[deviations == 0] = np.inf
        correlation = np.clip(covariance / deviations / deviations[:, None], -1.0, 1.0)
        np.fill_diagonal(correlation, 1.0)
        return np.asarray(correlation)

    def map(self, method: Literal["mode", "heaviest"] = "mode") -> dict[str, Any]:
        """The joint mode; or, as in the paper, the mean of the heaviest component."""
        if method not in ("mode", "heaviest"):
            raise ValueError(f'method must be "mode" or "heaviest", but is {method!r}')
        marginals = list(self._marginals.values())
        forms = _forms(marginals)
        point = np.array([form.const for form in forms], float)
        bounds = np.array([ends for marginal in marginals for ends in marginal._bounds]).reshape(
            -1, 2
        )
        for places, block in joint.projections(self._inferred, forms):
            if method == "heaviest":
                point[places] += block.means[block.log_weights.argmax()]
            elif len(places) == 1 and len(forms[places[0]].terms) == 1:
                own = joint.univariate(self._inferred, forms[places[0]], tuple(bounds[places[0]]))
                point[places] = own.mode(marginals[0]._smooth)
            else:
                alone = np.array([len(forms[place].terms) == 1 for place in places])
                ends = np.where(
                    alone[:, None], bounds[places] - point[places, None], [-np.inf, np.inf]
                )
                point[places] += modes.mode(
                    block.log_weights, block.means, block.factors, ends, marginals[0]._smooth
                )
        ends = np.cumsum([len(marginal._result.forms) for marginal in marginals])
        parts = np.split(point, ends[:-1])
        return {
            m.name: m._decoded(part.reshape(m.shape))
            for m, part in zip(marginals, parts, strict=False)
        }

    def sample(self, n: int, seed: Any = None) -> dict[str, Array]:
        """`n` joint draws of each result."""
        marginals = list(self._marginals.values())
        return dict(
            zip(self.names, sample_together(marginals, n, seed) if marginals else [], strict=True)
        )

    def predict(self, /, *args: Any, **kwargs: Any) -> Posterior:
        """The fitted model, run on other arguments. It conditions on none of their data.

        Its results are the model's own, and the replicated data of each observing line.
        """
        prediction: Posterior = self._call.call.model._predicted(self, args, kwargs)
        return prediction

    def mixture(self) -> tuple[Array, Array, Array]:
        """`(weights, means, covariances)`, of shapes `(C,)`, `(C, n)` and `(C, n, n)`.

        The columns are those of `cov`.
        """
        size, what = len(_forms(self._numeric)), "the covariances of this mixture"
        check_cells(size**2, what)
        block = self._joint
        check_cells(len(block) * size**2, what)
        return (
            np.exp(block.log_weights),
            block.means.copy(),
            block.factors @ block.factors.swapaxes(1, 2),
        )

    @property
    def n_components(self) -> int:
        """The number of components in `mixture()`."""
        count = math.prod(self._sizes)
        too_many = self.exact and count > DEFAULT_COMPONENTS and len(self._sizes) > 1
        return (
            count if too_many or count == 1 else len(self._joint if self._numeric else range(count))
        )

    def summary(self, confidence: float = 0.95) -> str:
        """A table of the results, and whether they are exact."""
        from soga.display.text import Text, posterior_text

        return Text(posterior_text(self, confidence))

    def plot(self, *names: str | Marginal, ax: Any = None, **options: Any) -> Any:
        """Plot each result, or the named ones. Two names with `joint=True` are drawn jointly.

        `ax` is one matplotlib axes for each plot. The other options are those of `Marginal.plot`.
        """
        from soga.display import panels

        return panels.posterior(self, names, ax, **options)

    def to_pandas(self, confidence: float = 0.95) -> pd.DataFrame:
        """A summary with one row for each number: mean, std, median and a central interval."""
        from soga.posterior import exports

        return exports.to_pandas(self, confidence)

    def to_arviz(
        self, draws: int = 1000, chains: int = 4, seed: Any = 0, *, observations: bool = False
    ) -> Any:
        """Independent draws from the posterior, in ArviZ's own container.

        `observations` adds `observed_data`, `log_likelihood` and `posterior_predictive`.
        """
        from soga.posterior import exports

        return exports.to_arviz(self, draws, chains, seed, observations)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from soga.display.html import posterior_html

        return posterior_html(self)

    @property
    def _numeric(self) -> list[Marginal]:
        return [m for m in self._marginals.values() if m._result.labels is None]

    @property
    def _sizes(self) -> list[int]:
        """The sizes of the independent mixtures that have more than one component."""
        parts = {id(part): part.size for part in self._inferred.parts.values()}
        return [size for size in parts.values() if size > 1]

    @cached_property
    def _joint(self) -> Block:
        return joint.mixture(self._inferred, _forms(self._numeric), self._options.max_components)


def _forms(marginals: list[Marginal]) -> list[Form]:
    return [form for marginal in marginals for form in marginal._result.forms]

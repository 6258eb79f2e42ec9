"""Statistical models of 5 to 500 unknowns, each with data that were drawn from it.

One text serves twice: with NumPy's draws it makes the data, and with soga's it is the model.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soga.graph.forms import Array
from soga.model import Model, from_source


class _Term(NamedTuple):
    """A part of the predictor of the rows `d`."""

    draws: tuple[str, ...]
    """Each is `name = ...`. A second spelling follows after ` | `."""
    value: str


def _terms(pick: Callable[..., Any]) -> dict[str, _Term]:
    slopes, groups, steps = pick(3, 6, 12), pick(6, 20, 60, 400), pick(10, 40)
    scale, switched = pick("half_normal(1)", "exponential(2)", "lognormal(-0.5, 0.5)"), pick(4, 6)
    prior = pick("gauss(0, 0.5", "gauss(0, 0.5", "laplace(0, 0.3", "student_t(4, 0, 0.3")
    effects = f"a = gauss(0, tau, size={groups}) | tau * gauss(0, 1, size={groups})"
    walk = f"walk = np.cumsum(gauss(0, step, size={steps}))"
    walk += f" | step * np.cumsum(gauss(0, 1, size={steps}))"
    return {
        "slopes": _Term((f"b = {prior}, size={slopes})",), f"d.x[:, :{slopes}] @ b"),
        "groups": _Term((f"tau = {scale}", effects), f"a[d.first % {groups}]"),
        "crossed": _Term(
            ("rho = half_normal(0.7)", "c = gauss(0, rho, size=7)"), "c[d.second % 7]"
        ),
        "series": _Term(("step = half_normal(0.3)", walk), f"walk[d.second % {steps}]"),
        "switch": _Term(
            ("on = bernoulli(0.5)", f"e = gauss(0, {pick(0.2, 1)}, size={switched})"),
            f"(d.x[:, -{switched}:] @ e if on else 0)",
        ),
        "sign": _Term(
            (f"s = gauss({pick(0, 0, 0.1)}, 0.5, size=3)",), "(d.x[:, 12:15] @ s) ** 2 / 2"
        ),
        "curve": _Term(
            ("height = gauss(0, 1)", "rate = lognormal(0, 0.5)", "bend = gauss(0, 0.5)"),
            "height * np.tanh(rate * d.x[:, 15] + bend)",
        ),
    }


_NOISE = "sigma = lognormal(-0.5, 0.4)"
_OUTCOMES = {
    "gauss": ((_NOISE,), "gauss(eta, sigma)"),
    "heavy": ((_NOISE,), "student_t(4, eta, sigma)"),
    "yes or no": ((), "bernoulli(expit(eta))"),
    "counts": ((), "poisson(np.exp(4 * np.tanh(eta / 4)))"),
    "trials": ((), "binomial(10, expit(eta))"),
    "outliers": ((_NOISE,), "gauss(eta, np.where(bernoulli(0.1, size=len(d.x)), 5, sigma))"),
}


class Rows(NamedTuple):
    x: Array
    first: Array
    second: Array
    y: Array

    def part(self, rows: slice) -> Rows:
        return Rows(*[column[rows] for column in self])


@dataclass(frozen=True)
class Study:
    """`model(rows)` and `respelt(rows)` mean the same. `update(results, rows)` takes more rows."""

    text: str
    model: Model
    respelt: Model
    update: Model
    rows: Rows
    truth: dict[str, Any]

    def __repr__(self) -> str:
        return f"# {len(self.rows.y)} rows\n{self.text}"


def _namespace(generator: np.random.Generator) -> dict[str, Any]:
    """The draws, with none of soga's arithmetic."""
    g = generator
    return {
        "gauss": g.normal,
        "laplace": g.laplace,
        "lognormal": g.lognormal,
        "poisson": g.poisson,
        "binomial": g.binomial,
        "dirichlet": g.dirichlet,
        "half_normal": lambda scale: abs(g.normal(0, scale)),
        "exponential": lambda rate: g.exponential(1 / rate),
        "bernoulli": lambda p, size=None: g.binomial(1, p, size),
        "categorical": lambda p, size: g.choice(len(p), size, p=p),
        "student_t": lambda df, m, s, size=None: m + s * g.standard_t(df, size or np.shape(m)),
    }


def _ingredients(pick: Callable[..., Any]) -> tuple[list[str], str, int]:
    """The draws, the outcome of the rows, and their number."""
    if not pick(*range(7)):
        count, width = pick(2, 3, 3, 4), pick(3, 10)
        means = f"gauss(0, {width}, size={count})"
        draws = [
            f"mu = {pick(means, f'np.sort({means})')}",
            f"w = dirichlet(np.full({count}, 4.0))",
        ]
        draws += [_NOISE, "level = gauss(0, 0.2)"]
        return draws, "gauss(level + mu[categorical(w, size=len(d.x))], sigma)", pick(60, 120)
    terms = _terms(pick)
    chosen = dict.fromkeys([pick("slopes", "groups", "groups", "series", "switch")])
    chosen |= dict.fromkeys([pick(*terms) for _ in range(pick(0, 1, 1, 2))])
    own, outcome = _OUTCOMES[kind := pick(*_OUTCOMES)]
    draws = ["level = gauss(0, 1)", *[d for name in chosen for d in terms[name].draws], *own]
    eta = " + ".join(["level + 0 * d.x[:, 0]", *[terms[name].value for name in chosen]])
    rows = pick(40, 100) if kind == "outliers" else pick(40, 150, 600)
    return draws, outcome.replace("eta", f"({eta})"), rows


def _text(draws: list[str], outcome: str, spelling: int) -> str:
    names = [draw.partition(" = ")[0] for draw in draws]
    values = [draw.partition(" = ")[2].split(" | ")[spelling] for draw in draws]
    lines = "\n    ".join(map(" = ".join, zip(names, values, strict=True)))
    return textwrap.dedent("""\
        def unknowns():
            {lines}
            return dict({pairs})
        def outcome(d, {names}):
            return {outcome}
        def update(u, d):
            observe(outcome(d, **u) == d.y)
            return u
        def study(d):
            return update(unknowns(), d)
        """).format(
        lines=lines,
        pairs=", ".join(f"{name}={name}" for name in names),
        names=", ".join(names),
        outcome=outcome,
    )


def study(seed: Any) -> Study:
    """Groups, series, switches, signs, curves or a mixture, under one of several likelihoods."""
    generator = np.random.default_rng(seed)
    draws, outcome, count = _ingredients(lambda *own: own[generator.integers(len(own))])
    text, shared = _text(draws, outcome, 0), {"np": np, "expit": special.expit}
    world = shared | _namespace(generator)
    exec(text, world)
    first, second = generator.integers(2400, size=(2, count))
    rows, truth = (
        Rows(generator.normal(size=(count, 22)), first, second, first),
        world["unknowns"](),
    )
    return Study(
        text,
        from_source(text, shared),
        from_source(_text(draws, outcome, -1), shared),
        from_source(text.partition("def study")[0], shared),
        rows._replace(y=world["outcome"](rows, **truth)),
        truth,
    )

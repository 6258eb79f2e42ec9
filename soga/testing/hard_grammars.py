"""Grammars of programs that are hard for inference, however short they are."""

from __future__ import annotations

import ast
import math
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from soga.distributions.families import Continuous, Discrete
from soga.runtime import Handler, handling
from soga.testing import reference
from soga.testing.grammars import MixedWriter
from soga.testing.programs import Writer, names_in_scope

_REAL = [
    *("gauss(0, 1)", "gauss(C, S)", "uniform(-1, N)", "laplace(C, S)", "student_t(DF, C, S)"),
    *("gauss(4, 1)", "gauss(100, 5)", "cauchy(C, S)", "draw(stats.gumbel_r(C, S))"),
    *("gauss(C, S, high=N)", "student_t(3, C, S, low=-1)", "flat(-2, N)"),
]
_POSITIVE = [
    *("exponential(S)", "uniform(0.5, 1 + N)", "gamma(SHAPE, S)", "lognormal(C, WIDTH)"),
    *("half_normal(S)", "beta(SHAPE, SHAPE)", "weibull(SHAPE, S)", "half_cauchy(S)"),
    *("gauss(C, S, low=0)", "draw(stats.invgamma(5, scale=S))"),
]
_REAL_GIVEN = ["gauss(V, S)", "gauss(C, POS)", "laplace(V, S)", "uniform(V1, V1 + N)"]
_POSITIVE_GIVEN = ["exponential(POS)", "gamma(2, scale=POS)", "lognormal(tanh(V), S)"]
_FUNCTIONS = [
    *("X + Y", "X * Y", "X / Y", "X - A * Y", "atan2(X, Y)", "hypot(X, Y)", "min(X, Y)"),
    *(
        "max(X, Y)",
        "(X + Y) / POS",
        "POS ** tanh(V)",
        "POS ** A + V",
        "X ** 2 + Y",
        "X * X - Y * Y",
    ),
    *("X", "X ** 3 + Y", "abs(X - Y)", "sin(X) + Y", "log(POS) + V", "sqrt(POS) * V"),
    *("X * exp(tanh(Y))", "logaddexp(X, Y)", "X if X > Y else Y / 2", "X / (abs(X) + abs(Y))"),
]
_NOISY = [
    "observe(gauss({f}, {noise}) == {seen})",
    "observe({f} + gauss(0, {noise}) == {seen})",
    "observe(gauss({f}, {noise}) == {seen})",
    "observe(laplace({f}, {noise}) == {seen})",
    "observe(student_t(3, {f}, {noise}) == {seen})",
    "observe(cauchy({f}, {noise}) == {seen})",
    "observe(gauss({f}, {noise}, size=3) == [{low}, {seen}, {high}])",
    "for seen in [{high}, {low}]:\n observe(gauss({f}, {noise}) == seen)",
    "observe(gauss({f}, {noise} * (0.1 + tanh(POS))) == {seen})",
    "observe(gauss({f}, {noise} * (10 if bernoulli(0.1) else 1)) == {seen})",
    "observe(gauss({f}, {noise}, low={low}) == {seen})",
    "observe(draw(stats.logistic({f}, {noise})) == {seen})",
    "factor(-abs({f} - {seen}) / {noise})",
]
_WINDOWS = [
    "observe({low} < {f} < {high})",
    "observe(abs({f} - {seen}) < {noise})",
    "observe(({f} - {seen}) ** 2 < {noise} ** 2)",
    "observe(max({f} - {high}, {low} - {f}) < 0)",
    "observe({f} > {low})\nobserve({f} <= {high})",
    "observe(not ({f} < {low} or {f} > {high}))",
    "observe(round({f} / {noise}) == {nearest})",
    "observe(rint({f} / {noise}) == {nearest})",
    "observe(floor({f} / {noise}) == {below})",
    "observe(ceil({f} / {noise}) == {below} + 1)",
    "observe({f} // {noise} == {below})",
    "observe(round(gauss({f}, {noise}) / {noise}) == {nearest})",
    "observe({f} > {seen})",
    "observe({f} < {seen})",
    "observe(gauss({f}, {noise}) > {seen})",
    "observe(clip(gauss({f}, {noise}), {low}, {high}) >= {high})",
]
_COUNTS = [
    "observe(poisson(20 * {chance}) == {count})",
    "observe(binomial(20, {chance}) == {count})",
    "observe(bernoulli({chance}, size=3) == [1, 0, 1])",
    "observe(geometric(0.01 + 0.9 * {chance}) == N)",
    "observe(negative_binomial(3, mean=0.1 + 20 * {chance}) == {count})",
]
_RESULTS = [
    "return UNKNOWNS",
    "return UNKNOWNS",
    "value = {f}\nreturn x, y, value",
    "value = {f}\nreturn value",
    "event = {f} > {seen}\nreturn event",
    "event = {low} < {f} < {high}\nreturn x, event",
    "curve = exp(tanh(x) * arange(1, 9) / 2) * y\nreturn curve",
    "curve = maximum(x + y * arange(-6, 6), C)\nreturn curve",
]
_PILOT = 48
"""Points of the prior from which a function's spread is taken."""


class _AtScores(Handler):
    """Gives each draw its quantiles at some normal scores."""

    def __init__(self, scores: Any) -> None:
        self.scores = scores

    def draw(
        self,
        family: Continuous | Discrete,
        location: Any,
        scale: Any,
        shapes: tuple[Any, ...],
        size: Any,
        components: int | None = None,
    ) -> Any:
        return location + scale * reference.at_scores(family, self.scores, list(shapes))


class SmallWriter(Writer):
    """Two or three continuous unknowns, and at most two observations, for the grid to judge.

    Data come from one point of the prior, which may be far out in it. Noise and windows range from
    a hundredth of the spread of what is observed to all of it.
    """

    leaves: ClassVar[dict[str, int]] = {}
    rules: ClassVar[dict[str, list[Any]]] = {
        **MixedWriter.rules,
        "DF": [5, 3, 8],
        "SHAPE": [2, 5, 1, 0.5],
        "WIDTH": [0.5, 1, 0.25, 2],
    }

    def body(self) -> list[ast.stmt]:
        self.positive: list[str] = []
        self.values: dict[str, Any] = {}
        """Each unknown at the point that the data come from, then at points of the prior."""
        count = self.pick([2, 2, 2, 3])
        far = self.pick([None, None, None, self.integer(0, count - 1)])
        body = [self._unknown("xyz"[place], place == far) for place in range(count)]
        for _ in range(self.pick([1, 1, 1, 1, 0, 2])):
            rule = self.pick(self.pick([_NOISY, _WINDOWS, _NOISY, _WINDOWS, _NOISY, _COUNTS]))
            if count == 3 and rule in _WINDOWS and "gauss" in rule:
                rule = _WINDOWS[0]  # That noise would be a fourth unknown.
            body += self._about_a_function(rule)
        return body + self._about_a_function(self.pick(_RESULTS))

    def _text(self, rule: str) -> str:
        return ast.unparse(self.filled(rule)[0].value)

    def _unknown(self, name: str, far: bool) -> ast.stmt:
        positive, given = self.integer(0, 1), self.defined and self.integer(0, 4) == 4
        rules = [[_REAL, _POSITIVE], [_REAL_GIVEN, _POSITIVE_GIVEN]][bool(given)][positive]
        text = self._text(self.pick(rules))
        scores = special.ndtri((np.arange(_PILOT) + 0.5) / _PILOT)
        scores = np.random.default_rng(len(self.defined)).permutation(scores)
        own = self.pick([3, -3, 4, -4, 5] if far else [0.1, 0.6, -0.7, 1.2, -1.3, 1.9, -2.1])
        with handling(_AtScores(np.r_[own, scores])), np.errstate(all="ignore"):
            self.values[name] = eval(text, names_in_scope() | {"tanh": np.tanh} | self.values)
        self.defined.append(name)
        self.positive += [name] * positive
        return ast.parse(f"{name} = {text}").body[0]

    def _about_a_function(self, rule: str) -> list[ast.stmt]:
        """A rule, with a function of the unknowns and numbers that suit it."""
        first = self.integer(0, len(self.defined) - 1)
        self.pair = self.defined[first], self.defined[first - 1]
        text = self._text(self.pick(_FUNCTIONS))
        if len(self.defined) == 3 and self.integer(0, 1):
            text = f"({text}) {self.pick('+*-')} {self.defined[first - 2]}"
        function = eval(f"lambda {', '.join(self.defined)}: {text}", names_in_scope())
        true, *others = map(function, *(column.tolist() for column in self.values.values()))
        spread = stats.iqr(others, scale="normal") or np.std(others) or 1.0
        # Data far out in a long tail are read to a like share of their size.
        spread = max(spread, abs(true - np.median(others)) / 10)
        noise = float(f"{spread * self.pick([0.3, 1, 0.1, 0.03, 0.01]):.1g}")
        digits = 1 - math.floor(math.log10(noise))
        seen = round(float(true), digits)
        return self.filled(
            rule.format(
                f=f"({text})",
                noise=noise,
                seen=seen,
                low=round(seen - noise, digits),
                high=round(seen + noise, digits),
                nearest=round(true / noise),
                below=math.floor(true / noise),
                chance=f"(0.5 + 0.5 * tanh((({text}) - {seen}) / {spread:.2g}))",
                count=self.pick([10, 4, 17, 0]),
            )
        )

    def x(self) -> ast.expr:
        return ast.Name(self.pair[0])

    def y(self) -> ast.expr:
        return ast.Name(self.pair[1])

    def pos(self) -> Any:
        """A positive value."""
        text = self.pick(self.positive) if self.positive else "0.5 + abs(V)"
        return self.filled(text)[0].value

    def unknowns(self) -> ast.expr:
        return self.results()


class LargeWriter(MixedWriter):
    """Mixed programs with more of everything, for Monte Carlo to judge."""

    variables = "xyzw"
    rules: ClassVar[dict[str, list[Any]]] = {
        **MixedWriter.rules,
        "DRAW": [
            *MixedWriter.rules["DRAW"],
            *("weibull(1 + N, S)", "gauss(V, S, low=C)", "laplace(C, S, low=-1, high=N)"),
            *("geometric(0.6)", "negative_binomial(N, 0.7)", "lognormal(0, 1)", "flat(-1, N)"),
            *("dirichlet([1, 2, N])[0]", "multinomial(3, [0.2, 0.3, 0.5])[1]", "lkj(2, N)[0, 1]"),
            "multivariate_gauss([V, C], [[1, 0.5], [0.5, 2]]).prod()",
            "draw(stats.gumbel_r(V, S))",
        ],
        "E": [
            *MixedWriter.rules["E"],
            *("V / gamma(6, 5)", "atan2(V, gauss(C, S))", "hypot(V, V)", "min(V, V)", "V * DRAW"),
            *("(1 + abs(V)) ** tanh(V)", "round(V + gauss(0, S))", "floor(gauss(V, S))"),
            "clip(V, -1, N)",
        ],
        "TEST": [
            *MixedWriter.rules["TEST"],
            *("abs(V - C) < S", "round(gauss(V, S)) == N - 1", "hypot(V, V) < N", "V * V > C"),
        ],
        "STATEMENT": [
            *MixedWriter.rules["STATEMENT"],
            *("observe(cauchy(V, S) == C)", "factor(-abs(V - V))", "factor(cos(V))"),
            "observe(weibull(2, 0.5 + abs(V)) == N)",
            "observe(negative_binomial(2, mean=1 + abs(V)) == N)",
            "observe(gauss(V * V, S) == C)",
        ],
    }

    def results(self) -> ast.expr:
        if self.integer(0, 3) < 3:
            return super().results()
        extra = self.pick(["TEST", "exp(gauss(tanh(V), 0.5, size=8))", "V * V"])
        pairs = [f"{name!r}: {name}" for name in self.defined]
        return self.filled(f"{{{', '.join(pairs)}, 'extra': {extra}}}")[0].value  # type: ignore[no-any-return]

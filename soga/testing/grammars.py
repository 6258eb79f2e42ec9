"""The grammars of discrete, linear-Gaussian and mixed programs."""

from __future__ import annotations

from typing import Any, ClassVar

from soga.testing.programs import Writer

_MAX_DRAWS = 5
"""The draws written in a discrete program. Loops repeat them, and paths multiply."""
_NUMBERS: dict[str, list[Any]] = {
    "P": [0.5, 0.25, 0.9, 0.1, 0.7],
    "C": [0, 1, -1, 0.5, 2, -0.25, -1.5],
    "A": [1, -1, 0.5, 2, -0.75],
    "S": [1, 0.5, 2, 0.25],
    "N": [2, 1, 3],
}


class DiscreteWriter(Writer):
    variables = "abc"
    leaves: ClassVar[dict[str, int]] = {"E": 3, "TEST": 5, "STATEMENT": 6}
    rules: ClassVar[dict[str, list[Any]]] = {
        **_NUMBERS,
        "K": [0, 1, 2, -1, 3],
        "RANDOM": [
            *("bernoulli(P)", "randint(0, 2)", "categorical([0.2, 0.3, 0.5])", "binomial(2, P)"),
            *(
                "bernoulli(P if V else P)",
                "randint(V1, V1 + 1)",
                "gm([0.25, 0.75], [-1, 2], [0, 0])",
            ),
            "categorical([[0.5, 0.5], [0.1, 0.9]][int(V) % 2])",
            "sum(bernoulli(P, size=2))",
            *("choice([K, 1, V], [1, 2, 1])", "permutation([0, 1, V])[1]"),
            "sum(choice([0, 0, 1, 2], size=2, replace=False))",
        ],
        "E": [
            *("V", "K", "DRAW", "E + E", "E - E", "V * V % 5", "V * K", "-V", "V // 2", "E % 3"),
            *("abs(E)", "min(E, E)", "max(V, E, K)", "E if TEST else E", "int(TEST)", "V or E"),
            *("V and E", "int(V / 2)", "sorted([V, V, E])[1]", "[V, K, V][int(V) % 3]"),
            *("sum(v * 2 for v in (V, V) if v > K)", "len([v for v in (V, V, V) if v])"),
            *("{'x': V, 'y': K}['x' if TEST else 'y']", "helper(E)", "helper(V, step=V)"),
            *(
                "countdown(int(V) % 3)",
                "(lambda v: v + V)(E)",
                "int(array([1, 2]) @ array([V, V]))",
            ),
            *("int(cumsum([V, V, V])[int(V) % 3])", "int(where(array([V, V]) > K, V, K)[1])"),
            *("len(set([V, V, K]))", "max(Counter([V, V, K]).values())"),
        ],
        "TEST": [
            *("V > K", "V == V", "bool(V)", "DRAW == K", "V != K", "E <= E", "K <= V < K"),
            *("V >= K", "V < V"),
            *("TEST and TEST", "TEST or TEST", "not TEST", "V in (K, V)", "(V, V) == (V, K)"),
            *("any(v > K for v in (V, V))", "all([V, V])", "('p' if V else 'q') == 'p'"),
        ],
        "STATEMENT": [
            *(
                "V = E",
                "V += DRAW",
                "observe(TEST)",
                "observe(TEST or DRAW > 0)",
                "V, V = V, E",
                "V -= E",
            ),
            "if TEST:\n BLOCK",
            "if TEST:\n BLOCK\nelse:\n BLOCK",
            "if TEST:\n STATEMENT\nelif TEST:\n STATEMENT\nelse:\n STATEMENT",
            "for i in range(2):\n BLOCK",
            "for i in range(int(V) % 3):\n V += i\n STATEMENT",
            "for i in range(2):\n if TEST:\n  break\n STATEMENT\nelse:\n V += 1",
            "for i in range(2):\n if TEST:\n  continue\n STATEMENT",
            "n = 0\nwhile n < 2 and TEST:\n n += 1\n V += DRAW\nV += n",
            "if TEST:\n return RESULTS",
            "match V:\n case 0:\n  STATEMENT\n case 1 | 2 if TEST:\n  STATEMENT\n case _:\n  V = E",
            "xs = [V, K]\nys = xs\nif TEST:\n ys[int(V) % 2] = E\nV = xs[0] - xs[1]",
            "xs = [V]\nif TEST:\n xs += [E]\nV = sum(xs) + len(xs) * xs[-1]",
            "table = {'k': V}\nif TEST:\n table['k'] += E\nV = table['k']",
        ],
    }
    preamble = (
        "def helper(v, step=1):\n if v > 1:\n  return v - step\n return 2 * v",
        "def countdown(k):\n return 0 if k <= 0 else k + countdown(k - 1)",
    )
    draws = 0

    def hole(self, name: str) -> Any:
        if name != "DRAW":
            return super().hole(name)
        self.draws += 1
        return super().hole("RANDOM" if self.draws <= _MAX_DRAWS else "V")


class PlainWriter(DiscreteWriter):
    """Discrete programs with statements that have no graph, or only one of many paths."""

    leaves: ClassVar[dict[str, int]] = DiscreteWriter.leaves | {"STATEMENT": 12}
    rules: ClassVar[dict[str, list[Any]]] = {
        **DiscreteWriter.rules,
        "STATEMENT": [
            "seen = {V, K}\nseen.add(E)\nV = len(seen) + max(seen)",
            "tally = Counter()\nfor v in (V, V, E):\n tally[v] += 1\nV = tally[1] + len(tally)",
            "xs = [K, V, V]\nV = xs.pop(int(V) % 3) - xs.pop()",
            "text = 'a' * (int(V) % 3)\nif TEST:\n text += 'b'\nV = text.find('b')",
            "try:\n V = 6 // E\nexcept ZeroDivisionError:\n STATEMENT",
            "xs = permutation({V, V, 5})\nV = xs[0] + len(xs)",
            *DiscreteWriter.rules["STATEMENT"],
        ],
    }


class LinearGaussianWriter(Writer):
    variables = "xyzw"
    leaves: ClassVar[dict[str, int]] = {"E": 3, "STATEMENT": 6}
    rules: ClassVar[dict[str, list[Any]]] = {
        **_NUMBERS,
        "DRAW": ["gauss(C, S)", "gauss(A * V, S)", "gauss(V + V, S)", "gauss(C, 0)"],
        "E": [
            *("V", "A * V + C", "DRAW", "E + E", "E - E", "E / 2", "sum([V, V, E])", "step(E)"),
            *("array([A, A]) @ array([V, V])", "cumsum(gauss(V, S, size=3))[2]"),
        ],
        "STATEMENT": [
            *("V = E", "V += DRAW", "observe(gauss(E, S) == C)", "V, V = V, E"),
            "V1 = gauss(E, S)\nobserve(V1 == C)",
            "observe(gauss(V + V * array([A, A, A]), S) == [C, C, C])",
            "for i in range(N):\n BLOCK",
            "for i in range(15):\n V1 = V1 / 2 + gauss(0, S)\n observe(gauss(V1 + V, S) == i % 3)",
        ],
    }
    preamble = ("def step(v, noise=1):\n return 0.5 * v + gauss(0, noise)",)


class PaperWriter(Writer):
    """The paper's own language: Gaussian mixtures, affine maps, products and comparisons."""

    variables = "xyz"
    leaves: ClassVar[dict[str, int]] = {"STATEMENT": 7}
    rules: ClassVar[dict[str, list[Any]]] = {
        **_NUMBERS,
        "DRAW": [
            "gauss(C, S)",
            "gauss(A * V, S)",
            "gm([0.3, 0.7], [C, C], [S, S])",
            "gm([0.5, 0.5], [C, C], [0, S])",
        ],
        "E": ["V + DRAW", "A * V + C", "V - A * V", "V * V", "DRAW", "C"],
        "TEST": ["V > C", "bernoulli(P)", "V < V + gauss(C, S)", "V + A * V <= C"],
        "STATEMENT": [
            *(
                "V = E",
                "observe(TEST)",
                "V += DRAW",
                "observe(gauss(V, S) > C)",
                "V = E",
                "V, V = V, E",
            ),
            "V1 = V1 + gauss(0, S)\nif V1 > C:\n V = E",
            "if TEST:\n BLOCK",
            "if TEST:\n STATEMENT\nelse:\n STATEMENT",
            "if TEST:\n observe(gauss(V, S) == C1)\nelse:\n observe(gauss(C, S) == C1)",
            "for i in range(2):\n STATEMENT",
        ],
    }

    def hole(self, name: str) -> Any:
        if name == "STATEMENT" and not self.depths.get(name) and self.pick(range(5)) == 4:
            return self.filled("observe(gauss(V + A * V, S) == C)")
        return super().hole(name)


_HARD_OBSERVATIONS = [
    "observe(laplace(V, S) == C)",
    "observe(student_t(3, V, S) == 3 * C)",  # A heavy tail.
    "observe(gauss(V1 * V1, S) == N)",  # A sign that the data cannot tell.
    "observe(gauss(V, 1) == 4)",  # Data in conflict with the prior.
    "for i in range(4):\n observe(gauss(V1, 0.2 + half_normal(S)) == i - 1)",  # Many scales.
    "observe(gauss(V, exponential(1) + 0.1, size=3) == [C, C, C])",
    "observe(gauss(V + V * array([A, A, A]), S) > [C, C, C])",
    "observe(laplace(V1, 2, size=3) == [C, C, C])\nobserve(gauss(V1, S, size=2) < [N, N])",
    "observe(poisson(exp(tanh(V1)), size=3) == [N, 0, N])\nobserve(student_t(5, V1, 2) == C)",
    "observe(bernoulli(1 / (1 + exp(-V - V * array([A, A, A, A])))) == [1, 0, 1, 1])",
    "for i in range(11):\n observe(gauss(V if bernoulli(P) else 0, 3) == i % 3)",
]


class MixedWriter(PaperWriter):
    rules: ClassVar[dict[str, list[Any]]] = {
        **PaperWriter.rules,
        "DRAW": [
            *PaperWriter.rules["DRAW"],
            *("uniform(-1, N)", "exponential(S)", "laplace(V, S)", "beta(2, N)", "bernoulli(P)"),
            *("gamma(2, 2)", "half_normal(S)", "lognormal(0, 0.5)", "student_t(8, C, S)"),
            *("gauss(V, 0.5 + half_normal(S))", "binomial(2, beta(2, 2))"),
        ],
        "E": [
            *PaperWriter.rules["E"],
            *("abs(V)", "max(V, V)", "min(V, C)", "tanh(V)", "sin(V)", "exp(tanh(V) + DRAW / 8)"),
            *(
                "log(1 + V1 * V1)",
                "sqrt(abs(V))",
                "V / (1 + abs(V))",
                "V if TEST else DRAW",
                "fold(V)",
            ),
        ],
        "TEST": [
            *PaperWriter.rules["TEST"],
            "-1 < V < N",
            "V > C and V < V + 1",
            "V > C or V < C",
            "abs(V) < N",
        ],
        "STATEMENT": [
            *PaperWriter.rules["STATEMENT"],
            "observe(bernoulli(1 / (1 + exp(-V / 2))) == N % 2)",
            "observe(poisson(1 + abs(V)) == N)",
            "for i in range(3):\n if TEST:\n  break\n V += DRAW",
            "n = 0\nwhile n < 2 and TEST:\n n += 1\n V -= DRAW",
        ],
    }
    preamble = ("def fold(v):\n if v > 1:\n  return 2 - v\n return v",)

    def hole(self, name: str) -> Any:
        if name == "STATEMENT" and not self.depths.get(name) and self.pick(range(4)) == 3:
            return self.filled(self.pick(_HARD_OBSERVATIONS))
        return super().hole(name)

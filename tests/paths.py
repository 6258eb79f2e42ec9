"""The paper's path semantics in the plainest way: one path, and one dense covariance, at a time.

The function runs as plain Python, once for each way through its tests and mixtures. Nothing is
merged, dropped or reordered, and nothing here comes from `soga.semantics` or the tracer.
"""

import math
from numbers import Real

import numpy as np
from scipy import stats

from soga.distributions.families import GAUSS
from soga.runtime import Handler, handling

_NO_VARIANCE = 1e-11


class Impossible(BaseException):
    """This path has no weight."""


class Value:
    """`const + coefficients . variables`."""

    def __init__(self, path, coefficients, const=0.0):
        self.path, self._coefficients, self.const = path, coefficients, const

    @property
    def coefficients(self):
        missing = len(self.path.mean) - len(self._coefficients)
        return np.append(self._coefficients, np.zeros(missing))

    def __add__(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = self.path.value(other)
        return Value(self.path, self.coefficients + other.coefficients, self.const + other.const)

    def __mul__(self, other):
        if isinstance(other, Real):
            return Value(self.path, self.coefficients * other, self.const * other)
        return self.path.product(self, other) if isinstance(other, Value) else NotImplemented

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * (1 / other)

    def __gt__(self, other):
        return Comparison(self - other, ">")

    def __ge__(self, other):
        return Comparison(self - other, ">=")

    def __lt__(self, other):
        return Comparison(other - self, ">")

    def __le__(self, other):
        return Comparison(other - self, ">=")

    def __eq__(self, other):
        return Comparison(self - other, "==")


class Comparison:
    """`value > 0`, `value >= 0` or `value == 0`."""

    def __init__(self, value, relation):
        self.value, self.relation = value, relation

    def __bool__(self):
        path = self.value.path
        mean, variance = path.moments(self.value)
        if not variance:
            return {">": mean > 0, ">=": mean >= 0, "==": mean == 0}[self.relation]
        holds = bool(path.choose([1, 1]))
        path.truncate(self.value if holds else -self.value)
        return holds


class Rows(np.ndarray):
    """An array of values, whose comparison stays a list of comparisons."""

    def __eq__(self, other):
        return [a == b for a, b in zip(self, other, strict=True)]


class Path(Handler):
    def __init__(self, script):
        self.script, self.made, self.others = script, [], []
        self.log_weight, self.densities = 0.0, 0
        self.mean, self.covariance = np.zeros(0), np.zeros((0, 0))

    def choose(self, weights):
        """The scripted choice, or else the first, with the others noted for later."""
        if len(self.made) < len(self.script):
            choice = self.script[len(self.made)]
        else:
            choice = 0
            self.others += [[*self.made, other] for other in range(1, len(weights))]
        self.made.append(choice)
        if not weights[choice]:
            raise Impossible
        self.log_weight += math.log(weights[choice])
        return choice

    def value(self, number):
        return number if isinstance(number, Value) else Value(self, [], float(number))

    def variable(self, mean, variance, covariances):
        self.mean = np.append(self.mean, mean)
        self.covariance = np.block(
            [[self.covariance, covariances[:, None]], [covariances, np.array(variance)]]
        )
        return Value(self, np.eye(len(self.mean))[-1])

    def moments(self, value):
        a = value.coefficients
        mean, variance = a @ self.mean + value.const, a @ self.covariance @ a
        scale = np.abs(a) @ np.abs(self.covariance) @ np.abs(a)
        mean *= abs(mean) > 1e-13 * (np.abs(a) @ np.abs(self.mean))
        return float(mean), float(variance if variance > _NO_VARIANCE * scale else 0)

    def product(self, x, y):
        (mx, vx), (my, vy) = self.moments(x), self.moments(y)
        with_x, with_y = self.covariance @ x.coefficients, self.covariance @ y.coefficients
        c = with_x @ y.coefficients
        variance = mx**2 * vy + my**2 * vx + 2 * mx * my * c + vx * vy + c**2
        return self.variable(mx * my + c, variance, mx * with_y + my * with_x)

    def update(self, value, new_mean, new_variance):
        mean, variance = self.moments(value)
        gain = self.covariance @ value.coefficients / variance
        self.mean = self.mean + gain * (new_mean - mean)
        rest = np.eye(len(gain)) - np.outer(gain, value.coefficients)
        self.covariance = rest @ self.covariance @ rest.T + np.outer(gain, gain) * new_variance

    def truncate(self, value):
        mean, variance = self.moments(value)
        score = -mean / math.sqrt(variance)
        if score > 25:
            raise Impossible
        hazard = math.exp(stats.norm._logpdf(score) - stats.norm._logsf(score))
        self.log_weight += stats.norm._logsf(score)
        self.update(
            value, mean + math.sqrt(variance) * hazard, variance * (1 - hazard * (hazard - score))
        )

    # What a model calls

    def parameter(self, name, value, domain):
        return np.array(value) if isinstance(value, list) else value

    def categorical(self, name, probabilities, size):
        return self.choose(probabilities)

    def draw(self, family, location, scale, shapes, size, components=None):
        if family is not GAUSS:
            assert family.name == "bernoulli"
            return self.choose([1 - shapes[0], shapes[0]])
        if size or np.ndim(location):
            locations = np.broadcast_to(np.array(location, object), size or len(location))
            return np.array([self.draw(family, m, scale, (), None) for m in locations]).view(Rows)
        location = self.value(location)
        mean, variance = self.moments(location)
        return self.variable(mean, variance + scale**2, self.covariance @ location.coefficients)

    def observe(self, condition):
        if isinstance(condition, list):
            for item in condition:
                self.observe(item)
        elif not isinstance(condition, Comparison) or not self.moments(condition.value)[1]:
            if not condition:
                raise Impossible
        elif condition.relation == "==":
            mean, variance = self.moments(condition.value)
            self.log_weight += -(mean**2) / variance / 2 - math.log(2 * math.pi * variance) / 2
            self.densities += 1
            self.update(condition.value, 0.0, 0.0)
        else:
            self.truncate(condition.value)


def sum_over_paths(model, max_paths=2000):
    """The mean, covariance and log evidence of what a model returns; `None` if it is too large."""
    pending, found = [[]], []
    for _ in range(max_paths):
        path = Path(pending.pop())
        try:
            with handling(path):
                values = [path.value(value) for value in model()]
            a = np.array([value.coefficients for value in values])
            mean = a @ path.mean + [value.const for value in values]
            found.append((path.densities, path.log_weight, mean, a @ path.covariance @ a.T))
        except Impossible:
            pass
        pending += path.others
        if not pending:
            break
    else:
        return None
    densities, log_weights, means, covariances = map(np.array, zip(*found, strict=True))
    log_weights[densities > densities.min()] = -np.inf
    log_evidence = np.logaddexp.reduce(log_weights)
    weights = np.exp(log_weights - log_evidence)
    offsets = means - weights @ means
    covariance = np.tensordot(weights, covariances, 1) + (offsets.T * weights) @ offsets
    return weights @ means, covariance, log_evidence

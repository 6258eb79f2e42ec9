"""The general method: eliminate, integrate what is left, check, and store the result."""

from soga.inference.general.method import solve
from soga.inference.general.problem import Problem

__all__ = ["Problem", "solve"]

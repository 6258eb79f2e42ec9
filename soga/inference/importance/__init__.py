"""Importance sampling on fixed points: eliminate, integrate what is left, check, and store."""

from soga.inference.importance.method import solve
from soga.inference.importance.problem import Problem

__all__ = ["Problem", "solve"]

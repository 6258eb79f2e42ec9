"""Filters and smoothers for a graph whose work is one kept loop with fixed parameters."""

from soga.inference.chains.solver import Solution, solve

__all__ = ["Solution", "solve"]

"""Filters and smoothers for a graph whose work is one kept loop with fixed parameters."""

from soga.inference.exact.chains.solver import solve

__all__ = ["solve"]

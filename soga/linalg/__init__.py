"""Sparse least squares, for many values of the outer unknowns at once.

In shapes, `N` counts those values, `n` Gaussian unknowns, and `R` rows.
"""

"""Integrating out exactly, for many values of the outer unknowns at once.

`roles` decides which draws go which way. `tables` sums out the discrete ones. `linear` writes the
Gaussian ones as rows of a least-squares problem, which `gaussian` solves.
"""

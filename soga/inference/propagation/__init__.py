"""Expectation propagation: Gaussian unknowns under likelihoods that are not Gaussian.

Each such likelihood is a *site*, a function of one linear form `t`. It is replaced by the factor
`exp(pull * t - precision * t**2 / 2)` that, with all others in place, gives the moments of `t`
that it gives itself. `S` counts sites, and `N` values of the outer unknowns.
"""

"""Integrating over the outer unknowns, against the model's true density.

Unknowns are in normal scores, so their prior is standard normal. `search` fits a `proposal`, a
Gaussian mixture, to the posterior. `integration` weighs fixed quasi-random `nodes` from it by the
true density, and `check` reads the error from those weights. Points are columns: `(d, N)`.
"""

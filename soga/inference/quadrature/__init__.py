"""Integrating over the outer unknowns, against the model's true density.

Unknowns are in normal scores, so their prior is standard normal. `search` finds the posterior's
`modes` within its `constraints`, and gives a `fit`: a Gaussian mixture as a `proposal`, with a
`surrogate` if the density is costly. `integration` weighs fixed quasi-random `nodes` from it by
the density, and `check` reads the error from those weights. Points are columns: `(d, N)`.
"""

"""Integrating over the outer unknowns, against the model's true density.

Unknowns are in normal scores, so their prior is standard normal. `search` finds the posterior's
`modes` within its `constraints`, and gives a `fit`: a Gaussian mixture as a `proposal`, with a
`surrogate` if the density is costly. `weighing` maps fixed quasi-random `nodes` through it, and
`check` reads the error from their weights. `integration` repeats that, with components for long
`tails` and for whatever the `scouts` find that the fit has lost. Points are columns: `(d, N)`.
"""

"""Many unknowns that multiply each other: points that move from the prior to the posterior.

`frame` has their coordinates, `population` their moves, and `schedule` the order of those. `check`
judges the points, and `method` makes a solution of them.
"""

"""The sampler: Hamiltonian Monte Carlo, with chains in lockstep, one in each vector lane.

`target` gives a graph coordinates without bounds, and `method` turns draws into a solution.
Everything between them sees only a log density and its gradient. Chains are columns.
"""

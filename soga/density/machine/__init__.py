"""The machine back end: LLVM code with one point in each vector lane.

`lanes` writes the code, and `elementary` has `exp`, `log` and their kin in it. `kernels` and `ode`
turn steps into functions, which `jit` compiles and keeps. A `segment` runs them for many points.
"""

"""From a Python function to a control-flow graph. It knows no probability.

A partial evaluator: whatever involves no random value is just Python. `values` defines the random
ones and `builder` collects their nodes. `python` runs the function's `ast`, `primitives` has soga's
own statements, `libraries` the rules for NumPy, SciPy and pandas, and `rolling` keeps loops whole.
They ask each other through `tracer`, whose operations `interpreter` binds.
"""

"""From a Python function to a control-flow graph. It knows no probability.

A partial evaluator: whatever involves no random value is just Python. `values` defines the random
ones, `builder` collects their nodes, `statements` and `expressions` run the function's `ast`, and
`control` follows both arms of a random branch. They ask each other through `tracer`, whose
operations `interpreter` binds.
"""

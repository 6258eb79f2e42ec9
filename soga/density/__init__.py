"""The true density of a model, compiled to run at thousands of points at once.

    graph --lowering--> operations --scheduling--> program --evaluation--> numbers
                                                   `--gradients--> program

`primitives` is the closed set of operations, and `formulas` traces NumPy code into it. A program
runs on the `reference` back end, which is NumPy, or as `machine` code. Points are columns.
"""

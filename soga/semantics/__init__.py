"""From a control-flow graph to a Gaussian mixture. It knows no Python syntax.

`engine` walks the graph, `rules` and `conditioning` say what each node does to a `block`, and the
other modules are the numerical kernels that they call. In shapes, `C` counts components, `n`
variables, `k` independent normals, `N` rows of data and `Q` quadrature nodes.
"""

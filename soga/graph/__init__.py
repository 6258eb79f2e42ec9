"""The graph that the tracer makes and inference reads: nodes, forms, and analyses of them."""

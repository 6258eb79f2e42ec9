"""From graph to graph: rewrites that keep the true posterior, and make it quicker or closer.

At an integer order only those run that also keep the paper's numbers. `pipeline` has their order.
"""

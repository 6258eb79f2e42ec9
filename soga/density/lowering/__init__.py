"""From a graph's nodes to operations on cells, with an axis for each discrete unknown that is
still to be summed out."""

"""A graph, compiled to run at thousands of points at once.

`compiler` turns nodes into `cells`: affine functions of numbered slots, with an axis for each
discrete unknown still to be summed out. `stages` batches the operations that fill the slots.
"""

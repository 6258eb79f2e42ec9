"""Random values, and the operators on them."""

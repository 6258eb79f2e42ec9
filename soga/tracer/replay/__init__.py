"""Code that cannot be interpreted: it runs natively, once for each of its paths."""

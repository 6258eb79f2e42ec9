"""Plain Python that cannot be traced. It is run down every path, or many times from a seed."""

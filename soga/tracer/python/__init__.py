"""The interpreter: Python's syntax, calls, control flow and mutable state."""

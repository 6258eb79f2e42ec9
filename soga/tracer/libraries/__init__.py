"""Rules for the functions of the standard library, NumPy, SciPy and pandas."""

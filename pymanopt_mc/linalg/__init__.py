"""Linear algebra on thin factors, with NumPy and SciPy alone."""

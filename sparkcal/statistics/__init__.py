"""Sums to statistics, with NumPy and SciPy alone."""

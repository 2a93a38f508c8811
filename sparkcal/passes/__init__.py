"""Scores the rows and reduces them to sums, in two passes. Imports no pyspark."""

"""The public functions that run on Spark."""
